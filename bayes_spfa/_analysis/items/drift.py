"""Item parameter drift: does an anchor still work as it did, on the scale that the other anchors hold?

1. As in ``dif``, each person has a slope of their log-likelihood by the tilt δ of each anchor. An EM step gives δ.
2. What a move of the scale explains is taken off, as in ``linking``.
3. A Wald test takes the variance from the persons' slopes, by the survey's design, and adds the calibration's.
4. The clearest flag no longer counts towards the scale, so that it does not accuse the others. Steps 2 to 4 repeat
   until no flag is new, or half the anchors are out.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from bayes_spfa._analysis.items.dif import FEWEST_PERSONS, person_slopes, tilted_curves
from bayes_spfa._analysis.populations.design import SurveyDesign
from bayes_spfa._basics.types import Array
from bayes_spfa._likelihood import Sample
from bayes_spfa._parts.anchors.linking import DRAWS, Link
from bayes_spfa._structure import Structure
from bayes_spfa._view.outcomes import Outcomes
from bayes_spfa._view.simulation import limit_table

#: A flag needs this RMSD: in natural logs of a time, and in shares of the top score, where it is about 0.25 logits.
LEAST_RMSD = 0.1, 0.05
FALSE_DISCOVERY_RATE = 0.05


class Drift(NamedTuple):
    """Of one anchor."""

    variable: int  # counted times first
    rmsd: float
    mean_difference: float
    p_value: float
    flagged: bool
    n: int


def drift(
    structure: Structure, coefficients: Array, sample: Sample, design: SurveyDesign, links: dict[int, Link]
) -> Iterator[Drift]:
    sample, design = sample.take(np.flatnonzero(sample.weights)), replace(design, groups=0 * design.groups)
    outcomes = Outcomes(structure, coefficients, limit_table(structure, sample))
    persons = person_slopes(outcomes, coefficients, sample)
    slopes = persons.slopes[:, -2 * len(outcomes.chances) :]
    centred = sample.weights[:, None] * (slopes - np.average(slopes, axis=0, weights=sample.weights))
    sums = np.vstack([sample.weights @ slopes, design.deviations_within(0, centred)])
    sums = np.pad(sums.reshape(len(sums), -1, 2), ((0, 0), (0, 0), (0, 1)))  # a loading is not tested
    for kind, link in links.items():
        variables = kind * len(structure.time_names) + np.arange(len(link.used))
        steps = (np.linalg.pinv(link.information, hermitian=True) @ sums[:, variables, :, None])[..., 0]
        seen, anchors = persons.seen[:, variables], np.flatnonzero(link.used)
        mass = (seen.T * sample.weights) @ persons.posteriors[kind] + 1e-300
        judged = seen.sum(axis=0)[anchors] >= FEWEST_PERSONS
        while True:
            deltas, statistics, p_value = (
                own[anchors] for own in _tests(link, steps, design.group_freedom[0])
            )
            curves = np.array(
                [
                    tilted_curves(outcomes, coefficients, k, np.outer([1, 0], own))
                    for k, own in zip(variables[anchors], deltas * judged[:, None], strict=True)
                ]
            )
            mean, square = (np.average((curves[:, 0] - curves[:, 1]) ** p, 1, mass[anchors]) for p in (1, 2))
            rates = stats.false_discovery_control(np.where(judged, p_value, 1))
            flagged = (rates <= FALSE_DISCOVERY_RATE) & (np.sqrt(square) >= LEAST_RMSD[kind])
            new = statistics * (flagged & link.used[anchors])
            if not new.any() or 2 * (link.used.sum() - 1) < len(anchors):
                break
            link = replace(link, used=link.used & (np.arange(len(variables)) != anchors[new.argmax()]))
        values = np.where(judged, [np.sqrt(square), mean, p_value], np.nan)
        yield from map(Drift, variables[anchors], *values, flagged, seen.sum(axis=0)[anchors])


class _Tests(NamedTuple):
    deltas: Array
    wald: Array
    p_value: Array


def _tests(link: Link, steps: Array, freedom: float) -> _Tests:
    """The first of ``steps`` is the estimate, and the squares of the others sum to its variance."""
    left, freedom = link.rest(np.vstack([steps, link.errors / np.sqrt(DRAWS - 1)])), max(freedom, 2)
    deltas, variances = left[0], left[1:].transpose(1, 2, 0) @ left[1:].transpose(1, 0, 2)
    statistics = np.einsum("ja,jab,jb->j", deltas, np.linalg.pinv(variances, hermitian=True), deltas)
    return _Tests(deltas, statistics, stats.f.sf(statistics * (freedom - 1) / (2 * freedom), 2, freedom - 1))
