"""How good the decisions on a cohort are, and how they fall on its groups.

Accuracy and consistency are those of Livingston & Lewis (1995), taken over the real persons as in Lee (2010): each
actual decision is set against that person's true ability, and against a second sitting.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import optimize, stats

from bayes_spfa._analysis.programme.decisions import Decision, base_scorings, by_pattern
from bayes_spfa._analysis.programme.totals import nearest_rows, total_chances
from bayes_spfa._basics.types import Array
from bayes_spfa._execution.parallel import using_threads
from bayes_spfa._families import RESPONSES
from bayes_spfa._families.normal_basis import hermite
from bayes_spfa._likelihood import Sample
from bayes_spfa._parts.anchors.scoring import Scoring, for_decisions
from bayes_spfa._view.ensemble import Ensemble
from bayes_spfa._view.simulation import like_these, replicate

#: The simulated second sittings: so many, unless they would have more cells than this.
_SITTINGS, _MOST_CELLS, _CELLS_AT_ONCE = 100_000, 8_000_000, 2_000_000
#: Each person has at least so many of them. A larger cohort is sampled.
_SITTINGS_EACH = 5
#: The cohort's distribution is free in so many moments, as is the beta distribution of Livingston & Lewis.
_MOMENTS = 4
#: Two ways of scoring part in a group if a test says so at this level, over all groups.
_PARTING_LEVEL = 0.01
RATE_COLUMNS = ["group", "n", "above", "share_above", "change", "parting"]


@using_threads()
def quality(
    ensemble: Ensemble, persons: Sample, decided: pd.DataFrame, decision: Decision, seed: int
) -> dict[str, float]:
    """``decided`` has the decisions on those ``persons``, of whom each has one and a weight."""
    above, weights = decided["above"].to_numpy(bool), persons.weights
    share_above = float(np.average(above, weights=weights))
    model = for_decisions(ensemble.structure, with_times=decision.form.has_times)
    cohort = Scoring.in_cohort(model, model.carried_over(ensemble.structure, ensemble.point))
    if decision.total is None:
        rng = np.random.default_rng(seed)
        sampled, truth, again = _by_patterns(ensemble, cohort, decision.counted(persons), decision, rng)
        above, weights = above[sampled], weights[sampled]
    else:
        truth, again = _by_totals(cohort, decided["total"].to_numpy(), weights, decision)
    false_positives, false_negatives, consistency, share_again = np.average(
        [above * (1 - truth), ~above * truth, np.where(above, again, 1 - again), again],
        axis=1,
        weights=weights,
    )
    by_chance = share_above * share_again + (1 - share_above) * (1 - share_again)
    return {
        "accuracy": 1 - false_positives - false_negatives,
        "consistency": consistency,
        "kappa": (consistency - by_chance) / (1 - by_chance) if by_chance < 1 else np.nan,
        "false_positives": false_positives,
        "false_negatives": false_negatives,
        "share_above": share_above,
        "cut": decision.cut,
    }


def _by_totals(cohort: Scoring, observed: Array, weights: Array, decision: Decision) -> tuple[Array, Array]:
    """Each person's chance of truly lying above the cut, and of passing a second sitting. Both are exact sums."""
    axis, (totals, chances) = decision.form.axis(cohort.model), total_chances(cohort, decision.form)
    held, rows = np.unique(nearest_rows(totals, observed), return_inverse=True)
    posteriors = _normalised(chances[held] * cohort.prior(axis))
    posteriors = _normalised(posteriors * _reshaping(cohort, axis, posteriors, np.bincount(rows, weights)))
    passing = chances[totals >= decision.total].sum(axis=0)
    return (posteriors @ cohort.beyond(axis, decision.cut))[rows], (posteriors @ passing)[rows]


def _by_patterns(
    ensemble: Ensemble, cohort: Scoring, persons: Sample, decision: Decision, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """The same by simulation, in which each sits their own items again; after the persons who are sampled for it."""
    model, form, n = cohort.model, decision.form, len(persons.weights)
    axis, length = form.axis(model), (len(persons.responses.value) + len(persons.times.value)) / n
    count = int(min(_SITTINGS, _MOST_CELLS / length))
    sampled = np.sort(rng.permutation(n)[: count // _SITTINGS_EACH])
    persons = persons.take(sampled)
    posteriors = np.vstack([part.margins[axis] for _, part in persons.posteriors(model, cohort.tables())])
    ratios = _reshaping(cohort, axis, posteriors, persons.weights)
    donors, nodes = like_these(model, cohort.curves, persons, count, rng)
    judge, passed = base_scorings(ensemble.at_point, form, 1), []
    for part in np.array_split(np.arange(len(donors)), int(np.ceil(len(donors) * length / _CELLS_AT_ONCE))):
        sitting = replicate(model, cohort.curves, persons.take(donors[part]), rng, nodes[:, part])
        passed.append(by_pattern(judge, form, sitting)["ability"].to_numpy() >= decision.cut)
    importance = ratios[nodes[axis]]
    again = np.bincount(donors, importance * np.concatenate(passed)) / np.bincount(donors, importance)
    return sampled, _normalised(posteriors * ratios) @ cohort.beyond(axis, decision.cut), again


def _normalised(masses: Array) -> Array:
    return masses / masses.sum(axis=-1, keepdims=True)


def _reshaping(cohort: Scoring, axis: int, posteriors: Array, weights: Array) -> Array:
    """At each node, the cohort's own density over the model's normal one, up to a constant.

    Its log is a polynomial in ability (cf. Xu & von Davier, 2008), by maximum likelihood from the persons' posteriors.
    The polynomials have variance 1, and their coefficients a standard normal prior.
    """
    features = hermite(cohort.model.grid[RESPONSES].normal, _MOMENTS)[:, 1:]
    masses, counts = np.vstack([posteriors, cohort.prior(axis)]), np.r_[weights, -weights.sum()]

    def ratios(coefficients: Array) -> Array:
        logs = features @ coefficients
        return np.exp(logs - logs.max()) + 1e-200  # a trial step must leave every person some mass

    def loss(coefficients: Array) -> tuple[float, Array]:
        at_nodes = ratios(coefficients)
        sums = masses @ at_nodes
        gradient = ((counts / sums) @ masses * at_nodes) @ features - coefficients
        return (
            coefficients @ coefficients / 2 - counts @ np.log(sums)
        ) / weights.sum(), -gradient / weights.sum()

    return ratios(optimize.minimize(loss, np.zeros(_MOMENTS), jac=True, method="BFGS").x)


def pass_rates(
    decided: pd.DataFrame, rival: Array, groups: Array, weights: Array, labels: tuple[object, ...]
) -> pd.DataFrame:
    """By group, of the persons who have a decision and a weight.

    ``rival`` is their score by the other way, total or pattern, or NaN. Among those who have one, as many pass by it as
    did, ties in equal parts. ``change`` is what that would add to the group's share, and McNemar's (1947) exact test
    says whether the two ways are ``parting`` there.
    """
    above, compared = decided["above"].to_numpy(bool), ~np.isnan(rival)
    scores = -rival[compared].round(6)  # so that patterns which the model scores alike are tied
    better, no_worse = stats.rankdata(scores, "min") - 1, stats.rankdata(scores, "max")
    changes = np.zeros(len(above))
    changes[compared] = (
        np.clip((above[compared].sum() - better) / (no_worse - better), 0, 1) - above[compared]
    )
    rows = []
    for number, label in enumerate(labels):
        members = groups == number
        if members.any():
            gained, lost = (round(np.clip(sign * changes[members], 0, 1).sum()) for sign in (1, -1))
            p_value = stats.binomtest(gained, gained + lost).pvalue if gained + lost else 1.0
            share, change = np.average([above[members], changes[members]], axis=1, weights=weights[members])
            parting = p_value <= _PARTING_LEVEL / len(labels)
            rows.append((label, members.sum(), above[members].sum(), share, change, parting))
    return pd.DataFrame(rows, columns=RATE_COLUMNS)
