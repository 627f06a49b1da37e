"""Standard errors that respect a survey's design, for statistics of the latent density, with the item curves held.

A replicate's estimate is one Newton step from the full sample's. So each person has an *influence* on a statistic
(Binder, 1983): their weight, times the slope of their log-likelihood along H⁻¹g, where g is the statistic's gradient
and H the Hessian. A replicate moves the statistic by the sum of the influences, each times the change of its weight.
Without replicate weights, the influences are summed by cluster. ``design`` does both.

The prior's share of the variance is added, so that the intervals of shrunk groups cover.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from bayes_spfa._basics.types import Array
from bayes_spfa._pml.curvature import Curvature
from bayes_spfa._pml.resampling import Refit

_NUDGE = 1e-5
#: For each row of a statistic, a function from the persons' influences to independent deviations.
Deviations = Sequence[Callable[[Array], Array]]


class Statistic(NamedTuple):
    function: Callable[[Array], Array]  # from coefficients to (rows, columns)
    #: From a row and a column to the persons' influences that do not pass through the coefficients.
    direct: Callable[[int, int], Array] | None = None


@dataclass(frozen=True, eq=False)
class Linearisation:
    refit: Refit
    curvature_steps: int = 0  # of Lanczos; with any, the item curves follow too

    @cached_property
    def _curvature(self) -> Curvature:
        return Curvature(self.refit.objective(), self.refit.start, self.curvature_steps)

    @cached_property
    def _moving(self) -> tuple[Array, Array]:
        """The positions of the coefficients that are not held, and their prior's precision."""
        structure, priors = self.refit.structure, self.refit.objective().prior.gaussians.values()
        places, precisions = [], []
        for family, place, prior in zip(structure.families, structure.slices, priors, strict=True):
            of_items = family in structure.items or (family in structure.further and family.OF_ITEMS)
            if not of_items and not family.nonnegative.any():
                places.append(np.arange(place.start, place.stop))
                precisions.append(prior.block)
        return np.concatenate(places), block_diag(*precisions)

    def _slopes(self, function: Callable[[Array], Array]) -> Array:
        """The function's derivatives by the moving coefficients, (coefficients, values)."""
        start, rows = self.refit.start, []
        centre = function(start).ravel()
        for place in self._moving[0]:
            moved = start.copy()
            moved[place] += _NUDGE
            rows.append((function(moved).ravel() - centre) / _NUDGE)
        return np.array(rows)

    @cached_property
    def _hessian(self) -> Array:
        objective, (places, prior) = self.refit.objective(), self._moving
        hessian = -self._slopes(lambda coefficients: objective(coefficients).gradient[places])
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2 - prior)  # of the data, so not negative
        return (vectors * np.maximum(values, 1e-9)) @ vectors.T + prior

    def covariances(self, statistic: Statistic, deviations: Deviations) -> Array:
        """Those within each column, (columns, rows, rows). They mean nothing for a value that is NaN."""
        structure, sample, start = self.refit.structure, self.refit.sample, self.refit.start
        prior = self.refit.objective().prior
        weights, likelihood = sample.weights[sample.weights > 0], sample.likelihood(structure)
        centre, shape = likelihood.loglik(structure.tables(start)), statistic.function(start).shape

        def influences(direction: Array, row: int, column: int) -> Array:
            step = _NUDGE / (np.abs(direction).max() + 1e-300)
            slopes = (likelihood.loglik(structure.tables(start + step * direction)) - centre) / step
            direct = statistic.direct(row, column) if statistic.direct else 0
            return weights * (slopes - np.average(slopes, weights=weights)) + direct

        solved, places = np.zeros((len(start), np.prod(shape))), self._moving[0]
        solved[places] = np.nan_to_num(self._slopes(statistic.function))  # g, and then H⁻¹g
        if self.curvature_steps:
            solved = self._curvature.solve(solved.T).T
        else:
            solved[places] = np.linalg.solve(self._hessian, solved[places])
        by_column = []
        for column, directions in enumerate(solved.reshape(-1, *shape).T):
            moves = [deviate(influences(directions[k], k, column)) for k, deviate in enumerate(deviations)]
            by_column.append(np.inner(moves, moves) + prior(directions) @ directions.T)
        return np.array(by_column)
