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

import numpy as np
from scipy.linalg import block_diag

from bayes_spfa._basics.types import Array
from bayes_spfa._pml.curvature import Curvature
from bayes_spfa._pml.metric import Blocks
from bayes_spfa._pml.resampling import Refit

_NUDGE = 1e-5
#: From a statistic's row and column to each person's influence on it.
Influences = Callable[[int, int], Array]


@dataclass(frozen=True, eq=False)
class Linearisation:
    refit: Refit
    curvature: Curvature | None = None  # with it the item curves follow too

    @cached_property
    def _moving(self) -> tuple[Array, Array]:
        """The positions of the coefficients that are not held, and their prior's precision."""
        structure, objective = self.refit.structure, self.refit.objective()
        places, precisions = [], []
        for family, place, penalty in zip(
            structure.families, structure.slices, objective.penalties, strict=True
        ):
            of_items = family in structure.items or (family in structure.further and family.OF_ITEMS)
            if not of_items and not family.nonnegative.any():
                places.append(np.arange(place.start, place.stop))
                precisions.append(penalty)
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
        values, vectors = np.linalg.eigh(
            (hessian + hessian.T) / 2 - prior
        )  # the data's share, which is not negative
        return (vectors * np.maximum(values, 1e-9)) @ vectors.T + prior

    def covariances(
        self,
        statistic: Callable[[Array], Array],
        deviations: Sequence[Callable[[Array], Array]],
        direct: Influences | None = None,
    ) -> Array:
        """For a statistic of the shape (rows, columns), those within each column: (columns, rows, rows).

        ``deviations`` has a function for each row, from the persons' influences to independent deviations.
        ``direct`` influences do not pass through the coefficients.
        """
        structure, sample, start = self.refit.structure, self.refit.sample, self.refit.start
        persons, places = np.flatnonzero(sample.weights), self._moving[0]
        prior = Blocks.repeating(self.refit.objective().penalties, structure.families)
        weights, likelihood = (
            sample.weights[persons],
            sample.likelihood(structure),
        )
        centre, estimates = likelihood.loglik(structure.tables(start)), statistic(start)

        def influences(direction: Array) -> Array:
            moved, step = start.copy(), _NUDGE / (np.abs(direction).max() + 1e-300)
            moved += step * direction
            slopes = (likelihood.loglik(structure.tables(moved)) - centre) / step
            return weights * (slopes - np.average(slopes, weights=weights))

        solved, gradients = np.zeros((len(start), estimates.size)), np.nan_to_num(self._slopes(statistic))
        solved[places] = gradients if self.curvature else np.linalg.solve(self._hessian, gradients)
        solved = self.curvature.solve(solved.T).T if self.curvature else solved
        found = []
        for column, directions in enumerate(solved.reshape(-1, *estimates.shape).T):
            spread = np.array(
                [
                    deviate(influences(directions[row]) + (direct(row, column) if direct else 0))
                    for row, deviate in enumerate(deviations)
                ]
            )
            found.append(spread @ spread.T + prior(directions) @ directions.T)
        return np.array(found) + 0 * estimates.T[:, :, None]


def with_direct_influences(
    draws: Array, deviations: Sequence[Callable[[Array], Array]], direct: Influences, rng: np.random.Generator
) -> Array:
    """A statistic's draws (draws, rows, columns), plus normal errors for what its coefficients' draws leave out."""
    errors = []
    for column in range(draws.shape[2]):
        spread = np.nan_to_num([deviate(direct(row, column)) for row, deviate in enumerate(deviations)])
        errors.append(
            rng.multivariate_normal(np.zeros(len(spread)), spread @ spread.T, len(draws), method="eigh")
        )
    return draws + np.dstack(errors)
