"""What the anchors' own calibration error does to a new population, and whether an anchor has drifted.

An error of a curve is measured as ``dif`` measures a difference: by the tilt exp(score · (δ₀ + δ₁ x)) that changes the
mean score alike. A third value is the error of a time's loading on pacing. Each draw of the earlier fit gives a set.

The part of a draw's errors that a shift and a stretch of the scale explain moves the new population: that is the link
error (cf. Monseur & Berezner, 2007). The rest widens the test of each anchor.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from bayes_spfa._analysis import dif
from bayes_spfa._analysis.association import curve_rule
from bayes_spfa._analysis.design import SurveyDesign
from bayes_spfa._analysis.outcomes import Outcomes, bounded_score
from bayes_spfa._analysis.simulation import limit_table
from bayes_spfa._basics.quadrature import normal_rule
from bayes_spfa._basics.types import Array
from bayes_spfa._families import KINDS, PACING, TIMES, Structure
from bayes_spfa._likelihood import Sample

#: The draws of the errors that an anchor keeps.
DRAWS = 200
#: A flag needs this RMSD, in natural logs of a time and in shares of the top score. Both are about a quarter of a
#: usual item's residual SD or logit. The rate is the expected share of false flags.
LEAST_RMSD, FALSE_DISCOVERY_RATE = (0.1, 0.05), 0.05
_POPULATION = normal_rule(21, 3.5)
_NUDGE = 1e-3


class _Curves:
    """Those of one kind's variables under one set of coefficients, over the population."""

    def __init__(self, structure: Structure, coefficients: Array, kind: int) -> None:
        self._structure, self._coefficients, self._kind = structure, coefficients, kind
        mean, sd = structure.location(coefficients, kind)
        self._points = mean + sd * _POPULATION.normal
        self._lines = np.vander(self._points, 2, increasing=True)
        means, squares = self._moments(coefficients, self._points)
        mass = (squares - means**2) * _POPULATION.weights
        #: One person's, on δ₀ and δ₁: (variables, 2, 2).
        self.information = np.einsum("jq,qa,qb->jab", mass, self._lines, self._lines) + 1e-12 * np.eye(2)

    def errors(self, draws: Array) -> Array:
        """(draws, variables, 3), about their mean."""
        tilts = [self._tilts(self._moments(draw, self._points)[0]) for draw in draws]
        found = np.dstack([tilts, [self._loadings(draw) for draw in draws]])
        return found - found.mean(axis=0)

    def directions(self) -> Array:
        """The errors that move the scale, (variables, 3, 4): a shift and a stretch of the factor, and of pacing."""
        below, above = (self._moments(self._coefficients, self._points + h)[0] for h in (-_NUDGE, _NUDGE))
        slopes, found = (above - below) / (2 * _NUDGE), np.zeros((len(below), 3, 4))
        found[:, :2, 0], found[:, :2, 1] = self._tilts(slopes), self._tilts(slopes * self._points)
        if self._kind == TIMES and (pacing := self._structure.pacing):
            found[:, 2, 3] = self._loadings(self._coefficients)
            found[:, 0, 2] = found[:, 2, 3] / pacing.sd[self._structure.sorted_times]
        return found

    def _tilts(self, changes: Array) -> Array:
        sums = (changes * _POPULATION.weights) @ self._lines
        return np.linalg.solve(self.information, sums[:, :, None])[:, :, 0]

    def _loadings(self, coefficients: Array) -> Array:
        if self._kind == TIMES and self._structure.pacing:
            return self._structure.pacing_loadings(coefficients)
        return np.zeros(len(self.information))

    def _moments(self, coefficients: Array, points: Array) -> Array:
        """The mean and the mean square of each `bounded_score`, (2, variables, points)."""
        structure, kind = self._structure, self._kind
        rule = curve_rule(structure, coefficients, kind, points)
        found, first = (
            np.empty((2, len(structure.names(kind)), len(points))),
            kind * len(structure.time_names),
        )
        for family, values in structure.items_of(coefficients, kind):
            positions, scores = structure.positions(family), family.outcomes[0][None]
            if kind != TIMES:
                pairs = zip(first + positions, structure.outcome_scores(family), strict=True)
                scores = np.array([bounded_score(structure, *pair) for pair in pairs])
            powers = np.stack([scores, scores**2], axis=1)
            found[:, positions] = (powers @ family.probabilities(values, rule)).swapaxes(0, 1)
        return found


class LinkErrors(NamedTuple):
    """Of one kind's anchors."""

    moves: Array  # (draws, 4): of the scale, in the order of `_Curves.directions`
    variances: Array  # (variables, 2, 2): of what is left of each anchor's δ, measured against the others


def link_errors(structure: Structure, coefficients: Array, sample: Sample, kind: int) -> LinkErrors:
    """By weighted least squares over the anchors."""
    anchors, names, cells = structure.anchored(kind), structure.names(kind), sample.cells(kind)
    errors, weights = np.zeros((DRAWS, len(names), 3)), np.zeros((len(names), 3, 3))
    curves = _Curves(structure, coefficients, kind)
    weights[:, :2, :2], weights[:, 2, 2] = curves.information, 1
    persons = np.bincount(cells.variable, sample.weights[cells.person], len(names))
    weights *= (persons * [name in anchors for name in names])[:, None, None]
    for k, name in enumerate(names):
        if name in anchors and (own := anchors[name].errors) is not None:
            errors[:, k] = own
    directions = curves.directions()
    loaded = directions.swapaxes(1, 2) @ weights
    solver = np.linalg.pinv((loaded @ directions).sum(axis=0), hermitian=True) @ loaded
    moves = np.einsum("jma,kja->km", solver, errors)
    left = errors - np.einsum("jam,km->kja", directions, moves)
    left = np.einsum("jab,kjb->kja", np.linalg.pinv(np.eye(3) - directions @ solver), left)[:, :, :2]
    return LinkErrors(moves, np.einsum("kja,kjb->jab", left, left) / (DRAWS - 1))


def calibration_errors(structure: Structure, point: Array, draws: Array, sample: Sample, kind: int) -> Array:
    """Of a fit's own variables, (variables, `DRAWS`, 3). If it has anchors itself, its link error is included."""
    curves = _Curves(structure, point, kind)
    errors = curves.errors(draws)[np.arange(DRAWS) % len(draws)]
    if kind in structure.populations:
        moves = link_errors(structure, point, sample, kind).moves
        errors += np.einsum("jam,km->kja", curves.directions(), moves)
    return errors.swapaxes(0, 1).astype(np.float32)


def population_errors(structure: Structure, coefficients: Array, links: dict[int, LinkErrors]) -> Array:
    """The link's standard errors of each factor's mean and SD, (factors, 2)."""
    found = np.zeros((len(structure.factors), 2))
    for row, factor in zip(found, structure.factors, strict=True):
        if factor.kind in links:
            shifts, stretches = np.split(links[factor.kind].moves.T, 2)[factor.axis == PACING]
            mean, sd = structure.location(coefficients, factor.axis)
            row[:] = np.std([shifts + stretches * mean, stretches * sd], axis=1, ddof=1)
    return found


class Drift(NamedTuple):
    """Arrays and lists over the anchors, times first."""

    variables: Array
    persons: Array
    rmsd: Array
    mean_difference: Array
    p_value: Array
    flagged: Array
    #: The nodes, and there the curve in these data and the fixed one, as `dif.tilted_curves` gives them.
    curves: list[tuple[Array, Array, Array]]


def drift(
    structure: Structure,
    coefficients: Array,
    sample: Sample,
    design: SurveyDesign,
    links: dict[int, LinkErrors],
) -> Drift:
    """The test of ``dif``, for one group against the fixed curves. New items cannot show the scale, and are left out.

    The clearest flags are released in turn, so that the scale which they bent does not accuse the others.
    """
    sample = sample.take(np.flatnonzero(sample.weights))
    outcomes = Outcomes(structure, coefficients, limit_table(structure, sample))
    kept = [
        np.array([name in structure.anchored(kind) for name in structure.names(kind)], bool) for kind in KINDS
    ]
    times, responses = (sample.cells(kind).select(kept[kind][sample.cells(kind).variable]) for kind in KINDS)
    sample, design = (
        replace(sample, times=times, responses=responses),
        replace(design, groups=0 * design.groups),
    )
    sums, variables = (
        dif.group_sums(outcomes, coefficients, sample, design),
        np.flatnonzero(np.concatenate(kept)),
    )
    earlier = np.concatenate(
        [links[kind].variances if kind in links else np.zeros((len(kept[kind]), 2, 2)) for kind in KINDS]
    )
    earlier /= np.maximum(sums.narrowing, 1e-12)[:, None, None] ** 2
    kinds = np.array([outcomes.kind(k) for k in range(len(earlier))])
    judged, freedom = sums.persons >= dif.FEWEST_PERSONS, max(design.group_freedom[0], 2)
    released = np.zeros(judged.shape, dtype=bool)
    while True:
        deltas, _, variances = dif.in_group(sums, 0, released[:, 0])
        statistics = (deltas * np.linalg.solve(variances + earlier, deltas[:, :, None])[:, :, 0]).sum(axis=1)
        p_value = stats.f.sf(statistics * (freedom - 1) / (2 * freedom), 2, freedom - 1)
        mean, rmsd, curves = np.full(len(kinds), np.nan), np.full(len(kinds), np.nan), []
        for k in variables.tolist():
            tilts = np.array([sums.narrowing[k] * deltas[k] * judged[k], np.zeros(2)])
            own, fixed = dif.tilted_curves(outcomes, coefficients, k, tilts)
            curves.append((structure.node_points(coefficients, outcomes.axis(k)), own, fixed))
            if judged[k]:
                mass = sums.densities[k][0]
                mean[k], rmsd[k] = mass @ (own - fixed), np.sqrt(mass @ (own - fixed) ** 2)
        flagged = np.zeros(judged.shape, dtype=bool)
        flagged[judged] = stats.false_discovery_control(p_value[judged[:, 0]]) <= FALSE_DISCOVERY_RATE
        flagged[:, 0] &= rmsd >= np.array(LEAST_RMSD)[kinds]
        clearest = dif.clearest_flags(statistics[:, None] * (flagged & ~released), released, judged, kinds)
        if not clearest.any():
            found = sums.persons[:, 0], rmsd, mean, np.where(judged[:, 0], p_value, np.nan), flagged[:, 0]
            persons, rmsd, mean, p_value, flagged = (own[variables] for own in found)
            return Drift(variables, persons, rmsd, mean, p_value, flagged, curves)
        released |= clearest
