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
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import stats

from bayes_spfa._analysis.items.dif import FEWEST_PERSONS, curve_gaps, hotelling, person_slopes, tilted_curves
from bayes_spfa._analysis.populations.design import SurveyDesign
from bayes_spfa._basics.types import Array
from bayes_spfa._parts.anchors.linking import DRAWS, Link
from bayes_spfa._view.variables import variable_numbers
from bayes_spfa._view.view import View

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


def drift(view: View, design: SurveyDesign, links: dict[int, Link]) -> Iterator[Drift]:
    view, design = view.in_fit(), replace(design, groups=0 * design.groups)
    sample, persons = view.sample, person_slopes(view, view.sample)
    slopes = persons.slopes[:, -2 * len(view.outcomes.chances) :]
    centred = sample.weights[:, None] * (slopes - np.average(slopes, axis=0, weights=sample.weights))
    sums = np.vstack([sample.weights @ slopes, design.deviations_within(0, centred)])
    sums = np.pad(sums.reshape(len(sums), -1, 2), ((0, 0), (0, 0), (0, 1)))  # a loading is not tested
    for kind, link in links.items():
        variables = variable_numbers(view.structure, kind)
        steps = (np.linalg.pinv(link.information, hermitian=True) @ sums[:, variables, :, None])[..., 0]
        seen, anchors = persons.seen[:, variables], np.flatnonzero(link.used)
        mass = (seen.T * sample.weights)[anchors] @ persons.posteriors[kind] + 1e-300
        judged = seen.sum(axis=0)[anchors] >= FEWEST_PERSONS
        while True:
            deltas, statistics = _wald(link, steps, anchors)
            p_value = hotelling(statistics, max(design.group_freedom[0], 2))
            with_and_without = np.stack([deltas * judged[:, None], np.zeros(deltas.shape)], axis=1)
            curves = np.array([*map(partial(tilted_curves, view), variables[anchors], with_and_without)])
            mean, rmsd = curve_gaps(curves[:, 0], curves[:, 1], mass / mass.sum(axis=1, keepdims=True))
            rates = stats.false_discovery_control(np.where(judged, p_value, 1))
            flagged = (rates <= FALSE_DISCOVERY_RATE) & (rmsd >= LEAST_RMSD[kind])
            new = statistics * (flagged & link.used[anchors])
            if not new.any() or 2 * (link.used.sum() - 1) < len(anchors):
                break
            link = replace(link, used=link.used & (np.arange(len(variables)) != anchors[new.argmax()]))
        values = np.where(judged, [rmsd, mean, p_value], np.nan)
        yield from map(Drift, variables[anchors], *values, flagged, seen.sum(axis=0)[anchors])


def _wald(link: Link, steps: Array, anchors: Array) -> tuple[Array, Array]:
    """The anchors' δs and Wald statistics. The first of ``steps`` is the estimate, and the squares of the others sum
    to its variance."""
    left = link.rest(np.vstack([steps, link.errors / np.sqrt(DRAWS - 1)]))[:, anchors]
    deltas, variances = left[0], left[1:].transpose(1, 2, 0) @ left[1:].transpose(1, 0, 2)
    return deltas, np.einsum("ja,jab,jb->j", deltas, np.linalg.pinv(variances, hermitian=True), deltas)
