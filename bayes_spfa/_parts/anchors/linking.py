"""What the anchors' own calibration error does to a new population.

An error of a curve is measured as ``dif`` measures a difference: by the tilt exp(score · (δ₀ + δ₁ x)) that changes the
mean score alike. A third value is the error of a time's loading on pacing. Each draw of the earlier fit gives a set.

The part of a draw's errors that a shift and a stretch of the scale explain moves the new population: that is the link
error (cf. Monseur & Berezner, 2007). The rest widens the test of each anchor.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_spfa._basics.quadrature import normal_rule
from bayes_spfa._basics.types import Array
from bayes_spfa._execution.parallel import using_threads
from bayes_spfa._families import TIMES
from bayes_spfa._parts.pacing.part import pacing_of
from bayes_spfa._view.association import curve_rule
from bayes_spfa._view.variables import bounded_score, variable_numbers
from bayes_spfa._view.view import View

#: The draws of the errors that an anchor keeps.
DRAWS = 200
_POPULATION = normal_rule(21, 3.5)
_NUDGE = 1e-3


class _Curves:
    """Those of one kind's variables under one set of coefficients, over the population."""

    def __init__(self, view: View, kind: int) -> None:
        self._structure, self._coefficients, self._kind = view.structure, view.coefficients, kind
        mean, sd = view.structure.location(view.coefficients, kind)
        self._points = mean + sd * _POPULATION.normal
        self._lines = np.vander(self._points, 2, increasing=True)
        means, squares = self._moments(view.coefficients, self._points)
        mass = (squares - means**2) * _POPULATION.masses
        #: One person's, on δ₀ and δ₁: (variables, 2, 2).
        self.information = np.einsum("jq,qa,qb->jab", mass, self._lines, self._lines) + 1e-12 * np.eye(2)

    def errors(self, draws: Array) -> Array:
        """(draws, variables, 3), about their mean."""
        tilts = [self._tilts(self._moments(draw, self._points)[0]) for draw in draws]
        errors = np.dstack([tilts, [self._loadings(draw) for draw in draws]])
        return errors - errors.mean(axis=0)

    def directions(self) -> Array:
        """The errors that move the scale, (variables, 3, 4): a shift and a stretch of the factor, and of pacing."""
        below, above = (self._moments(self._coefficients, self._points + h)[0] for h in (-_NUDGE, _NUDGE))
        slopes, moves = (above - below) / (2 * _NUDGE), np.zeros((len(below), 3, 4))
        moves[:, :2, 0], moves[:, :2, 1] = self._tilts(slopes), self._tilts(slopes * self._points)
        if self._structure.tilting_of(self._kind):
            sds = pacing_of(self._structure).loadings.learnt.sd[self._structure.sorted_times]
            moves[:, 2, 3] = loadings = self._loadings(self._coefficients)
            moves[:, 0, 2] = loadings / sds
        return moves

    def _tilts(self, changes: Array) -> Array:
        sums = (changes * _POPULATION.masses) @ self._lines
        return np.linalg.solve(self.information, sums[:, :, None])[:, :, 0]

    def _loadings(self, coefficients: Array) -> Array:
        if self._structure.tilting_of(self._kind):
            return pacing_of(self._structure).of_times(coefficients)
        return np.zeros(len(self.information))

    def _moments(self, coefficients: Array, points: Array) -> Array:
        """The mean and the mean square of each `bounded_score`, (2, variables, points)."""
        structure, kind = self._structure, self._kind
        rule, variables = curve_rule(structure, coefficients, kind, points), variable_numbers(structure, kind)
        moments = np.empty((2, len(structure.names(kind)), len(points)))
        for family, values in structure.items_of(coefficients, kind):
            positions, scores = structure.positions(family), family.outcomes.values[None]
            if kind != TIMES:
                pairs = zip(variables[positions], structure.outcome_scores(family), strict=True)
                scores = np.array([bounded_score(structure, *pair) for pair in pairs])
            powers = np.stack([scores, scores**2], axis=1)
            moments[:, positions] = (powers @ family.probabilities(values, rule)).swapaxes(0, 1)
        return moments


@dataclass(frozen=True, eq=False)
class Link:
    """The weighted least squares that part errors (…, variables, 3) of one kind into moves of the scale, and a rest."""

    directions: Array  # of `_Curves`
    information: Array  # (variables, 3, 3), of all persons
    used: Array  # whether each variable holds the scale
    errors: Array  # (draws, variables, 3), of the anchors' calibration

    @classmethod
    def of(cls, view: View, kind: int) -> Link:
        structure, sample, curves = view.structure, view.sample, _Curves(view, kind)
        anchors, names, cells = structure.anchored(kind), structure.names(kind), sample.cells(kind)
        errors, information = np.zeros((DRAWS, len(names), 3)), np.zeros((len(names), 3, 3))
        information[:, :2, :2], information[:, 2, 2] = curves.information, 1
        information *= np.bincount(cells.variable, sample.weights[cells.person], len(names))[:, None, None]
        for k, name in enumerate(names):
            if name in anchors and anchors[name].errors is not None:
                errors[:, k] = anchors[name].errors
        return cls(curves.directions(), information, np.array([name in anchors for name in names]), errors)

    def moves(self, errors: Array) -> Array:
        """(…, 4), in the order of the directions."""
        return np.tensordot(errors, self._solver, ([-2, -1], [0, 2]))

    def rest(self, errors: Array) -> Array:
        """Each variable's δ, measured against the scale that the others hold: (…, variables, 2)."""
        left = errors - np.tensordot(self.moves(errors), self.directions, (-1, -1))
        return (np.linalg.pinv(np.eye(3) - self.directions @ self._solver) @ left[..., None])[..., :2, 0]

    @cached_property
    def _solver(self) -> Array:
        loaded = self.directions.swapaxes(1, 2) @ self.information * self.used[:, None, None]
        return np.linalg.pinv((loaded @ self.directions).sum(axis=0), hermitian=True) @ loaded


@using_threads()
def calibration_errors(view: View, draws: Array, kind: int) -> dict[str, Array]:
    """Of a fit's variables by name, (`DRAWS`, 3). If it has anchors itself, its link error is included."""
    errors = _Curves(view, kind).errors(draws)[np.arange(DRAWS) % len(draws)]
    if kind in view.structure.populations:
        link = Link.of(view, kind)
        errors += np.tensordot(link.moves(link.errors), link.directions, (-1, -1))
    return dict(zip(view.structure.names(kind), errors.swapaxes(0, 1).astype(np.float32), strict=True))


def population_errors(view: View, links: dict[int, Link]) -> Array:
    """The link's standard errors of each factor's mean and SD, (factors, 2)."""
    structure, errors = view.structure, np.zeros((len(view.structure.factors), 2))
    for row, factor in zip(errors, structure.factors, strict=True):
        if link := links.get(factor.kind):
            moves = link.moves(link.errors).T
            shifts, stretches = moves[2:] if factor is structure.tilting else moves[:2]
            mean, sd = structure.location(view.coefficients, factor.axis)
            row[:] = np.std([shifts + stretches * mean, stretches * sd], axis=1, ddof=1)
    return errors
