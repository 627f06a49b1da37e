"""Person scores, and their precision."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from bayes_spfa._basics.types import Array
from bayes_spfa._execution.parallel import using_threads
from bayes_spfa._families import ABILITY, FACTORS, RESPONSES
from bayes_spfa._likelihood import Sample
from bayes_spfa._parts import allows_for_guesses
from bayes_spfa._structure import Structure
from bayes_spfa._view.ensemble import Ensemble

#: Scores average over at most this many draws, which leaves a Monte Carlo error far below their SDs.
SCORE_DRAWS = 400
#: The scores that every table has.
#: What the times predict is taken over at most so many persons.
_PREDICTED_PERSONS = 2000
SCORES = ("ability", "slowness", "ability_responses_only")


@using_threads()
def score_table(ensemble: Ensemble, persons: Sample) -> pd.DataFrame:
    """Means and SDs of each person's posterior, mixed over the draws. A factor that is not fitted is NaN.

    For the scores from the responses alone, the persons must not be conditioned on their backgrounds. The other
    scores always take account of a person's share of guesses, which is a part of their own record.
    """
    table, structure = _score_table(ensemble, persons), ensemble.structure
    if allows_for_guesses(structure) and not persons.conditioned:
        columns = [factor.name + ending for factor in structure.factors for ending in ("", "_sd")]
        table[columns] = _score_table(ensemble, replace(persons, by_guesses=True))[columns]
    return table


def _score_table(ensemble: Ensemble, persons: Sample) -> pd.DataFrame:
    structure, draws = ensemble.structure, ensemble.thinned(SCORE_DRAWS).draws
    moments = {name: np.full((len(persons.weights), 2), np.nan) for name in SCORES}
    alone = {f"{factor.name}_responses_only": factor for factor in structure.factors_of(RESPONSES)}
    for name in [factor.name for factor in structure.factors] + list(alone):
        moments[name] = np.zeros((len(persons.weights), 2))
    for place, likelihood in persons.chunks(structure):
        for draw in draws:
            tables = structure.tables(draw)
            found = likelihood.posteriors(tables)
            scores = {
                factor: np.array(structure.node_scores(draw, factor.axis)) for factor in structure.factors
            }
            for factor, own in scores.items():
                moments[factor.name][place] += found.means(factor.axis, own)
            found = found.from_responses(structure.margin(tables, ABILITY))
            for name, factor in alone.items():
                moments[name][place] += found.means(factor.axis, scores[factor])
    columns = {}
    for name, own in moments.items():
        mean, square = own.T / len(draws)
        columns[name], columns[f"{name}_sd"] = mean, np.sqrt(np.maximum(square - mean**2, 0))
    return pd.DataFrame(columns)


@using_threads()
def predictive_loglik(ensemble: Ensemble, persons: Sample) -> Array:
    """At the penalized estimate; for a posterior, the log of the mean likelihood over its draws."""
    if ensemble.estimate is not None:
        return persons.person_loglik(ensemble.structure, ensemble.estimate[None])[0]
    draws = ensemble.thinned(SCORE_DRAWS).draws
    return logsumexp(persons.person_loglik(ensemble.structure, draws), axis=0) - np.log(len(draws))


def reliability(scores: pd.DataFrame, weights: Array) -> pd.Series:
    """The variance of the scores over itself plus the mean posterior variance."""
    result, size = {}, np.count_nonzero(weights)
    for name in scores.columns[::2]:
        deviations = scores[name] - np.average(scores[name], weights=weights)
        spread = np.average(deviations**2, weights=weights) * size / (size - 1)
        result[name] = spread / (spread + np.average(scores[f"{name}_sd"] ** 2, weights=weights))
    return pd.Series(result, name="reliability").dropna()


def precision_table(scores: pd.DataFrame, weights: Array) -> pd.DataFrame:
    """The mean and quartiles of 1 / variance of ability, without and with the times."""
    rows = {}
    for name, precision in _precisions(scores).items():
        quartiles = weighted_quantiles(precision, weights, [0.25, 0.5, 0.75])
        rows[name] = [np.average(precision, weights=weights), *quartiles]
    return pd.DataFrame(rows, index=["mean", "lower_quartile", "median", "upper_quartile"]).T.rename_axis(
        "ability_from"
    )


def precision_by_quintile(scores: pd.DataFrame, weights: Array) -> pd.DataFrame:
    """Mean precisions in the fifths of the sample by slowness and by ability."""
    rows, precisions = {}, _precisions(scores)
    for factor in FACTORS:
        values = scores[factor].to_numpy()
        groups = np.searchsorted(weighted_quantiles(values, weights, [0.2, 0.4, 0.6, 0.8]), values)
        for group in np.unique(groups[weights > 0]):
            inside = weights * (groups == group)
            rows[factor, group + 1] = {name: np.average(p, weights=inside) for name, p in precisions.items()}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["grouped_by", "quintile"])
    return table.assign(gain_percent=100 * (table["with_times"] / table["responses_only"] - 1))


def weighted_quantiles(values: Array, weights: Array, shares: list[float]) -> Array:
    return np.quantile(values, shares, weights=weights, method="inverted_cdf")


def _precisions(scores: pd.DataFrame) -> dict[str, Array]:
    columns = {"responses_only": "ability_responses_only_sd", "with_times": "ability_sd"}
    return {name: scores[column].to_numpy() ** -2 for name, column in columns.items()}


def predicted_by_times(structure: Structure, sample: Sample) -> Callable[[Array], float]:
    """A function from coefficients to the share of the variance of ability that the persons' own times predict.

    It is the reliability of the scores that they would get from their times alone. Groups and covariates do not
    count. A time that depends on its response is read given that response, whose own evidence is left out. So what
    the time gives away about its answer neither adds to the share nor blurs it.
    """
    timed, plain = (
        np.flatnonzero(sample.weights * sample.times.per_person),
        structure.with_one_factor(RESPONSES),
    )
    persons = sample.take(timed[:: -(-len(timed) // _PREDICTED_PERSONS)])
    likelihood = replace(persons, conditioned=False).likelihood(plain)

    def share(coefficients: Array) -> float:
        scores = np.array(structure.node_scores(coefficients, ABILITY))
        tables = structure.tables(coefficients)
        posteriors = likelihood.posteriors(tables._replace(responses=np.zeros_like(tables.responses)))
        means, squares = posteriors.means(ABILITY, scores).T
        between = np.cov(means, aweights=persons.weights, ddof=0)
        return float(between / (between + np.average(squares - means**2, weights=persons.weights)))

    return share
