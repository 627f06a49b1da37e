"""How good the decisions on a cohort are, and how they fall on its groups.

Accuracy and consistency are those of Livingston & Lewis (1995), taken over the real persons as in Lee (2010): each
actual decision is set against that person's true ability, and against a second sitting.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import optimize, stats

from bayes_spfa._analysis.populations.design import SurveyDesign
from bayes_spfa._analysis.populations.score_errors import REPLICATES, Perturbations, Weighted
from bayes_spfa._analysis.programme.decisions import Decision
from bayes_spfa._analysis.programme.totals import cut_of_total, nearest_rows, total_chances
from bayes_spfa._analysis.scores.reported import by_pattern
from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._data import Data
from bayes_spfa._execution.parallel import using_threads
from bayes_spfa._families import RESPONSES
from bayes_spfa._families.normal_basis import hermite
from bayes_spfa._likelihood import Sample
from bayes_spfa._parts.anchors.scoring import Scoring

#: The simulated second sittings: so many, unless they would have more cells than this.
_SITTINGS, _MOST_CELLS, _CELLS_AT_ONCE = 100_000, 8_000_000, 2_000_000
#: Each person has at least so many of them. A larger cohort is sampled.
_SITTINGS_PER_PERSON = 5
#: The cohort's distribution is free in so many moments, as is the beta distribution of Livingston & Lewis.
_MOMENTS = 4
#: Two ways of scoring part in a group if a test says so at this level, over all groups.
_PARTING_LEVEL = 0.01
_RATE_COLUMNS = ["group", "n", "above", "share_above", "change", "parting"]


@using_threads()
def quality(
    decision: Decision, data: Data, decided: pd.DataFrame, seed: int, design: SurveyDesign, level: float
) -> pd.Series:
    """Of the persons who have a weight, and a decision in ``decided``, which is their `Decision.table`.

    With draws, the ends of each number's interval follow.
    """
    persons = decision.persons(data)
    counted = np.flatnonzero(decided["above"].notna().to_numpy() & (persons.weights > 0))
    if not len(counted):
        raise InputError("No person in the data has all of these items. Name those of one form with items.")
    weights, passed = (
        persons.weights * np.isin(np.arange(len(decided)), counted),
        decided["above"].fillna(False),
    )
    judge, above = decision.form.scoring_at_point(decision.ensemble), passed.to_numpy(bool)
    cohort = replace(judge, population=judge.coefficients)
    if decision.total is None:
        sampled, truth, again = _by_patterns(judge, cohort, persons.take(counted), decision.cut, seed)
        counted = counted[sampled]
    else:
        truth, again = _by_totals(cohort, decided["total"].to_numpy()[counted], weights[counted], decision)
    shares = _shares(above[counted], truth, again, weights[counted], np.average(above, weights=weights))
    groups = {} if data.groups is None else {k: data.groups == k for k in np.unique(data.groups[weights > 0])}

    def by_group(weights: Array) -> list[float]:
        return [(above * members) @ weights / (members @ weights) for members in groups.values()]

    labels = [*shares, "cut", *(f"share_above[{data.recipe.groups[k]}]" for k in groups)]
    table = pd.Series([*shares.values(), decision.cut, *by_group(weights)], labels)
    if not decision.ensemble.has_draws:
        return table
    perturbations = Perturbations.of(decision.ensemble, design, counted)
    at_point, unmoved = _quickly(decision, judge, persons, decided, counted), np.zeros(len(groups))
    at_draws = (
        _quickly(decision, replace(scoring), persons, decided, perturbations.rows)
        for scoring in decision.form.scorings(decision.ensemble, REPLICATES)
    )
    reach = perturbations.reach(
        lambda weights: np.r_[at_point(weights[counted]), by_group(weights)],
        (lambda weights, at=at: np.r_[at(weights), unmoved] for at in at_draws),  # type: ignore[misc]
        weights,
        level,
    )
    ends = pd.DataFrame({"lower": table - reach, "upper": table + reach})
    is_share = ~table.index.isin(["cut", "kappa"])
    ends[is_share] = ends[is_share].clip(0, 1)
    labels = [f"{label}_{end}" for label in labels for end in ends]
    return pd.concat([table, pd.Series(ends.to_numpy().ravel(), labels)])


def _shares(above: Array, truth: Array, again: Array, weights: Array, share_above: float) -> dict[str, float]:
    """From each person's decision, and their chances of truly lying above and of passing a second sitting."""
    chances = [above * (1 - truth), ~above * truth, np.where(above, again, 1 - again), again]
    false_positives, false_negatives, consistency, share_again = np.array(chances) @ weights / weights.sum()
    by_chance = share_above * share_again + (1 - share_above) * (1 - share_again)
    return {
        "accuracy": 1 - false_positives - false_negatives,
        "consistency": consistency,
        "kappa": (consistency - by_chance) / (1 - by_chance) if by_chance < 1 else np.nan,
        "false_positives": false_positives,
        "false_negatives": false_negatives,
        "share_above": share_above,
    }


def _quickly(
    decision: Decision, judge: Scoring, persons: Sample, decided: pd.DataFrame, rows: Array
) -> Weighted:
    """The `_shares` and the cut for the same decisions on those rows, to measure how they change.

    Simulated sittings would add noise. So by patterns, the chance of passing at a node is the share of those who passed
    in the persons' posteriors there.
    """
    cohort, decided = replace(judge, population=judge.coefficients), decided.iloc[rows]
    above = decided["above"].to_numpy(bool)
    if decision.total is None:
        plain = np.vstack(
            [chunk.posteriors.margins[cohort.axis] for chunk in cohort.chunks(persons.take(rows))]
        )
    else:
        decision = replace(decision, cut=cut_of_total(judge, decision.form, decision.total))

    def shares(weights: Array) -> Array:
        if not weights.any():
            return np.full(7, np.nan)
        if decision.total is None:
            posteriors = _normalised(plain * _reshaping(cohort, plain, weights))
            passing = (weights * above) @ posteriors / (weights @ posteriors + 1e-300)
            truth, again = posteriors @ cohort.beyond(decision.cut), posteriors @ passing
        else:
            truth, again = _by_totals(cohort, decided["total"].to_numpy(), weights, decision)
        return np.r_[
            *_shares(above, truth, again, weights, above @ weights / weights.sum()).values(), decision.cut
        ]

    return shares


def _by_totals(cohort: Scoring, observed: Array, weights: Array, decision: Decision) -> tuple[Array, Array]:
    """Each person's chance of truly lying above the cut, and of passing a second sitting. Both are exact sums."""
    totals, chances = total_chances(cohort, decision.form)
    held, rows = np.unique(nearest_rows(totals, observed), return_inverse=True)
    posteriors = _normalised(chances[held] * cohort.prior)
    posteriors = _normalised(posteriors * _reshaping(cohort, posteriors, np.bincount(rows, weights)))
    passing = chances[totals >= decision.total].sum(axis=0)
    return (posteriors @ cohort.beyond(decision.cut))[rows], (posteriors @ passing)[rows]


def _by_patterns(
    judge: Scoring, cohort: Scoring, persons: Sample, cut: float, seed: int
) -> tuple[Array, ...]:
    """The same by simulation, in which each sits their own items again; after the persons who are sampled for it."""
    rng, n = np.random.default_rng(seed), len(persons.weights)
    length = (len(persons.responses.value) + len(persons.times.value)) / n
    count = int(min(_SITTINGS, _MOST_CELLS / length))
    sampled = np.sort(rng.permutation(n)[: count // _SITTINGS_PER_PERSON])
    persons = persons.take(sampled)
    posteriors = np.vstack([chunk.posteriors.margins[cohort.axis] for chunk in cohort.chunks(persons)])
    ratios = _reshaping(cohort, posteriors, persons.weights)
    (donors, nodes), passed = cohort.donors(persons, count, rng), []
    for part in np.array_split(np.arange(len(donors)), int(np.ceil(len(donors) * length / _CELLS_AT_ONCE))):
        sitting = cohort.replicate(rng, nodes[:, part], persons.take(donors[part]))
        passed.append(by_pattern([judge], sitting)["ability"].to_numpy() >= cut)
    importance = ratios[nodes[cohort.axis]]
    again = np.bincount(donors, importance * np.concatenate(passed)) / np.bincount(donors, importance)
    return sampled, _normalised(posteriors * ratios) @ cohort.beyond(cut), again


def _normalised(masses: Array) -> Array:
    return masses / masses.sum(axis=-1, keepdims=True)


def _reshaping(cohort: Scoring, posteriors: Array, weights: Array) -> Array:
    """At each node, the cohort's own density over the model's normal one, up to a constant.

    Its log is a polynomial in ability (cf. Xu & von Davier, 2008), by maximum likelihood from the persons' posteriors.
    The polynomials have variance 1, and their coefficients a standard normal prior.
    """
    features = hermite(cohort.structure.grid[RESPONSES].normal, _MOMENTS)[:, 1:]
    masses, counts = np.vstack([posteriors, cohort.prior]), np.r_[weights, -weights.sum()]

    def ratios(coefficients: Array) -> Array:
        logs = features @ coefficients
        return np.exp(logs - logs.max()) + 1e-200  # a trial step must leave every person some mass

    def loss(coefficients: Array) -> tuple[float, Array]:
        at_nodes = ratios(coefficients)
        sums = masses @ at_nodes
        gradient = ((counts / sums) @ masses * at_nodes) @ features - coefficients
        log_posterior = counts @ np.log(sums) - coefficients @ coefficients / 2
        return -log_posterior / weights.sum(), -gradient / weights.sum()

    return ratios(optimize.minimize(loss, np.zeros(_MOMENTS), jac=True, method="BFGS").x)


def pass_rates(decision: Decision, data: Data, decided: pd.DataFrame) -> pd.DataFrame:
    """By group, of the persons who have a decision and a weight. It is empty without groups.

    Among those who have one of the `Decision.rival_scores`, as many pass by it as did, ties in equal parts. ``change``
    is what that would add to the group's share, and McNemar's (1947) exact test says whether the two ways are
    ``parting`` there.
    """
    if data.groups is None:
        return pd.DataFrame(columns=_RATE_COLUMNS)
    weights, labels = np.ones(data.n_persons) if data.weights is None else data.weights, data.recipe.groups
    counted = decided["above"].notna().to_numpy() & (weights > 0)
    rival, groups, weights = decision.rival_scores(data)[counted], data.groups[counted], weights[counted]
    above, compared = decided["above"][counted].to_numpy(bool), ~np.isnan(rival)
    scores = -rival[compared].round(6)  # so that patterns which the model scores alike are tied
    better, no_worse = stats.rankdata(scores, "min") - 1, stats.rankdata(scores, "max")
    would_pass = np.clip((above[compared].sum() - better) / (no_worse - better), 0, 1)
    changes = np.zeros(len(above))
    changes[compared] = would_pass - above[compared]
    rows = []
    for number, label in enumerate(labels):
        if (members := groups == number).any():
            gained, lost = (round(np.clip(sign * changes[members], 0, 1).sum()) for sign in (1, -1))
            p_value = stats.binomtest(gained, gained + lost).pvalue if gained + lost else 1.0
            share, change = np.average([above[members], changes[members]], axis=1, weights=weights[members])
            parting = p_value <= _PARTING_LEVEL / len(labels)
            rows.append((label, members.sum(), above[members].sum(), share, change, parting))
    return pd.DataFrame(rows, columns=_RATE_COLUMNS)
