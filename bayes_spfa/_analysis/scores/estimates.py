"""Person scores, and their precision."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from bayes_spfa._basics.types import Array
from bayes_spfa._execution.parallel import using_threads
from bayes_spfa._families import ABILITY, FACTORS, RESPONSES
from bayes_spfa._likelihood import Likelihood, Posteriors, Sample
from bayes_spfa._parts import allows_for_guesses
from bayes_spfa._structure import Structure
from bayes_spfa._view.ensemble import Ensemble
from bayes_spfa._view.quantiles import quantile_bins, weighted_quantiles
from bayes_spfa._view.view import View

#: Scores average over at most this many draws, which leaves a Monte Carlo error far below their SDs.
SCORE_DRAWS = 400
#: The scores that every table has.
SCORES = ("ability", "slowness", "ability_responses_only")
#: What the times predict is taken over at most so many persons.
_PREDICTED_PERSONS = 2000


def with_sds(scores: Iterable[str]) -> list[str]:
    return [name + ending for name in scores for ending in ("", "_sd")]


def mean_and_sd(name: str, mean: Array, square: Array) -> dict[str, Array]:
    """A score's two columns."""
    return {name: mean, f"{name}_sd": np.sqrt(np.maximum(square - mean**2, 0))}


@using_threads()
def over_draws(views: Sequence[View], persons: Sample, means: Callable[[Any, Posteriors], Array]) -> Array:
    """Some means of each person's posterior, (persons, …), mixed over the views of one structure."""
    return _mixed(views, (likelihood for _, likelihood in persons.chunks(views[0].structure)), means)


def _mixed(
    views: Sequence[View], chunks: Iterable[Likelihood], means: Callable[[Any, Posteriors], Array]
) -> Array:
    by_chunk = []
    for likelihood in chunks:
        copies = map(replace, views) if len(views) > 1 else views  # or all draws' tables would be kept
        by_chunk.append(sum(means(view, likelihood.posteriors(view.tables)) for view in copies))
    return np.concatenate(by_chunk) / len(views)


def score_table(ensemble: Ensemble, persons: Sample) -> pd.DataFrame:
    """Means and SDs of each person's posterior, mixed over the draws. A factor that is not fitted is NaN.

    For the scores from the responses alone, the persons must not be conditioned on their backgrounds. The other
    scores always take account of a person's share of guesses and of any `Evidence`, which are parts of their record.
    """
    views = list(ensemble.thinned(SCORE_DRAWS).views())
    plain, *full = (posterior_scores(views, read) for read in _readings(ensemble.structure, persons))
    for table in full:
        columns = with_sds(factor.name for factor in ensemble.structure.factors)
        plain[columns] = table[columns]
    return plain


def reliabilities(structure: Structure, persons: Sample) -> Callable[[View], dict[str, float]]:
    """A function that gives the `reliability` of those scores under one set of coefficients. It is for many calls."""
    chunks = [
        [likelihood for _, likelihood in read.chunks(structure)] for read in _readings(structure, persons)
    ]
    names = _score_names(structure)

    def of_view(view: View) -> dict[str, float]:
        moments = [_mixed([view], likelihoods, _moments) for likelihoods in chunks]
        moments[0][..., : len(structure.factors)] = moments[-1][..., : len(structure.factors)]
        scores = zip(names, moments[0].T, strict=True)
        return {
            name: _reliability(mean, square - mean**2, persons.weights) for name, (mean, square) in scores
        }

    return of_view


def _readings(structure: Structure, persons: Sample) -> list[Sample]:
    """The persons for the scores from the responses alone; and for the others, if those know more of them."""
    by_guesses = allows_for_guesses(structure) and not persons.conditioned
    fuller = [replace(persons, by_guesses=by_guesses)] if by_guesses or persons.evidence else []
    return [replace(persons, evidence=()), *fuller]


def posterior_scores(views: Sequence[View], persons: Sample) -> pd.DataFrame:
    """As `score_table`, under the priors that ``persons`` have."""
    columns: dict[str, Any] = dict.fromkeys(with_sds(SCORES), np.nan)
    moments = over_draws(views, persons, _moments).T
    for name, (mean, square) in zip(_score_names(views[0].structure), moments, strict=True):
        columns |= mean_and_sd(name, mean, square)
    return pd.DataFrame(columns)


def _score_names(structure: Structure) -> list[str]:
    return [f.name for f in structure.factors] + [
        f"{f.name}_responses_only" for f in structure.factors_of(RESPONSES)
    ]


def _moments(view: View, posteriors: Posteriors) -> Array:
    """(persons, the mean and the mean square, `_score_names`)."""
    factors, abilities = view.structure.factors, view.structure.factors_of(RESPONSES)
    powers = {factor: np.array(view.node_scores(factor.axis)) for factor in factors}
    alone = posteriors.from_responses(view.structure.margin(view.tables, ABILITY))
    means = [posteriors.means(factor.axis, powers[factor]) for factor in factors]
    return np.dstack(means + [alone.means(factor.axis, powers[factor]) for factor in abilities])


@using_threads()
def predictive_loglik(ensemble: Ensemble, persons: Sample) -> Array:
    """At the penalized estimate; for a posterior, the log of the mean likelihood over its draws."""
    if ensemble.estimate is not None:
        return persons.person_loglik(ensemble.structure, ensemble.estimate[None])[0]
    draws = ensemble.thinned(SCORE_DRAWS).draws
    return logsumexp(persons.person_loglik(ensemble.structure, draws), axis=0) - np.log(len(draws))


def reliability(scores: pd.DataFrame, weights: Array) -> pd.Series:
    """The variance of the scores over itself plus the mean posterior variance."""
    shares = {
        name: _reliability(scores[name], scores[f"{name}_sd"] ** 2, weights) for name in scores.columns[::2]
    }
    return pd.Series(shares, name="reliability").dropna()


def _reliability(scores: Array, variances: Array, weights: Array) -> float:
    deviations, size = scores - np.average(scores, weights=weights), np.count_nonzero(weights)
    spread = np.average(deviations**2, weights=weights) * size / (size - 1)
    return float(spread / (spread + np.average(variances, weights=weights)))


def precision_table(scores: pd.DataFrame, weights: Array) -> pd.DataFrame:
    """The mean and quartiles of 1 / variance of ability, without and with the times."""
    rows = {}
    for name, precision in _precisions(scores).items():
        quartiles = weighted_quantiles(precision, weights, [0.25, 0.5, 0.75])
        rows[name] = [np.average(precision, weights=weights), *quartiles]
    columns = ["mean", "lower_quartile", "median", "upper_quartile"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("ability_from")


def precision_by_quintile(scores: pd.DataFrame, weights: Array) -> pd.DataFrame:
    """Mean precisions in the fifths of the sample by slowness and by ability."""
    rows, precisions = {}, _precisions(scores)
    for factor in FACTORS:
        fifths = quantile_bins(scores[factor].to_numpy(), 5, weights)
        for fifth in np.unique(fifths[weights > 0]):
            inside = weights * (fifths == fifth)
            rows[factor, fifth + 1] = {name: np.average(p, weights=inside) for name, p in precisions.items()}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["grouped_by", "quintile"])
    return table.assign(gain_percent=100 * (table["with_times"] / table["responses_only"] - 1))


def _precisions(scores: pd.DataFrame) -> dict[str, Array]:
    columns = {"responses_only": "ability_responses_only_sd", "with_times": "ability_sd"}
    return {name: scores[column].to_numpy() ** -2 for name, column in columns.items()}


def predicted_by_times(structure: Structure, sample: Sample) -> Callable[[Array], float]:
    """A function from coefficients to the share of the variance of ability that the persons' own times predict.

    It is the reliability of the scores that they would get from their times alone. Groups and covariates do not
    count. A time that depends on its response is read given that response, whose own evidence is left out. So what
    the time gives away about its answer neither adds to the share nor blurs it.
    """
    timed = np.flatnonzero(sample.weights * sample.times.per_person)
    persons = sample.take(timed[:: -(-len(timed) // _PREDICTED_PERSONS)])
    likelihood = replace(persons, conditioned=False).likelihood(structure.with_one_factor(RESPONSES))

    def share(coefficients: Array) -> float:
        scores = np.array(structure.node_scores(coefficients, ABILITY))
        tables = structure.tables(coefficients)
        posteriors = likelihood.posteriors(tables._replace(responses=np.zeros_like(tables.responses)))
        means, squares = posteriors.means(ABILITY, scores).T
        between = np.cov(means, aweights=persons.weights, ddof=0)
        return float(between / (between + np.average(squares - means**2, weights=persons.weights)))

    return share
