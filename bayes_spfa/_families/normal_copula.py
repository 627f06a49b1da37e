"""The copula on the normal scale: a log-linear spline surface, scaled to standard normal margins.

The node masses are exp(u(z₁, z₂) + a(z₁) + b(z₂)), where u = φ(z₁)ᵀ U φ(z₂) and the offsets a and b are whatever
gives the margins. So any U is a copula. U holds the local dependence ∂²u / ∂z₁∂z₂ of Holland & Wang (1987), which
is constant for a normal copula, at ρ / (1 − ρ²).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_spfa._basics.compiled import compiled
from bayes_spfa._basics.quadrature import NORMAL_REACH, normal_rule
from bayes_spfa._basics.types import Array
from bayes_spfa._families.base import MEAN_DEPENDENCE, Evaluation, Latent, Request
from bayes_spfa._families.latent import Grid
from bayes_spfa._families.normal_basis import at_nodes, factor_basis, surface_roughness
from bayes_spfa._families.registry import register
from bayes_spfa._families.spline_items import exponentiate, outer_rows

#: The SD of the weak prior on the mean local dependence, which is 4.7 for a correlation of 0.9.
DEPENDENCE_SD = 5.0
#: The least mass of a pair of nodes, so that no person's likelihood underflows in single precision.
_LEAST_MASS = 1e-25
_MARGIN_TOLERANCE = 1e-14
_SWEEPS, _ROUNDS = 25, 200


@register("latent", "copula", "normal")
@dataclass(frozen=True, eq=False)
class NormalScaleCopula(Latent):
    basis_size: int
    hierarchical: bool = False  # whether the prior of the mean local dependence has a smoothing parameter too

    SMOOTHING = ("copula", "copula_ability", MEAN_DEPENDENCE)
    roughness_names = "copula", "copula_ability"
    prior_is_penalty = True

    @classmethod
    def build(cls, request: Request) -> Latent:
        return cls("copula", "copula", ("copula",), request.basis_size, request.hierarchical)

    @property
    def axes(self) -> dict[str, list[Any]]:
        return {name: list(range(self.basis_size - 1)) for name in ("slowness_basis", "ability_basis")}

    @cached_property
    def penalties(self) -> dict[str, Array]:
        """The integrated squared derivative of the local dependence, along slowness and along ability."""
        basis = factor_basis(self.basis_size)
        penalties = dict(zip(self.roughness_names, surface_roughness(basis, basis), strict=True))
        return (
            penalties | {MEAN_DEPENDENCE: DEPENDENCE_SD**2 * self.weak_precision}
            if self.hierarchical
            else penalties
        )

    @cached_property
    def weak_precision(self) -> Array:
        mean = np.kron(*[factor_basis(self.basis_size).mean_slope] * 2)
        return np.outer(mean, mean) / DEPENDENCE_SD**2

    def _splines(self, grid: Grid) -> list[Array]:
        """Of each factor, at its nodes."""
        return [at_nodes(rule, self.basis_size) for rule in grid]

    def evaluate(self, coefficients: Array, grid: Grid) -> Evaluation:
        splines = self._splines(grid)
        masses = _node_masses(self._boxed(coefficients), *splines, grid[0].masses, grid[1].masses)
        return Evaluation(
            masses[None],
            lambda counts: _gradient(np.ascontiguousarray(counts[0]), masses, *splines).reshape(1, -1),
        )

    def information(self, coefficients: Array, grid: Grid, counts: Array) -> Array:
        """n times the covariance of the surface's terms, less what sums of a row and a column effect explain."""
        masses, (first, second) = self.table(coefficients, grid)[0], self._splines(grid)
        squares = outer_rows(first).T @ masses @ outer_rows(second)
        squares = squares.reshape(self.shape * 2).transpose(0, 2, 1, 3).reshape(self.size, self.size)
        by_row = (first[:, :, None] * (masses @ second)[:, None]).reshape(len(first), -1)
        by_column = ((masses.T @ first)[:, :, None] * second[:, None]).reshape(len(second), -1)
        rows, columns = _additive_fit(masses, by_row, by_column)
        return (np.vdot(counts[0], masses) * (squares - by_row.T @ rows - by_column.T @ columns))[None]

    def dependence(self, coefficients: Array, grid: Grid) -> Array:
        """The offsets are found on a fine grid, and the equations that they solve extend them to any points."""
        fine, boxed = normal_rule(96, NORMAL_REACH), self._boxed(coefficients)
        splines, (first, second) = at_nodes(fine, self.basis_size), self._splines(grid)
        rows, columns, _ = _balance(splines @ boxed @ splines.T, fine.masses, fine.masses)
        logs = first @ boxed @ second.T
        logs -= _log_row_sums(first @ boxed @ splines.T + columns)[:, None]
        logs -= _log_row_sums(second @ boxed.T @ splines.T + rows)
        return np.exp(logs)

    def joint_masses(self, coefficients: Array, grid: Grid) -> Array:
        return self.dependence(coefficients, grid) * np.outer(grid[0].masses, grid[1].masses)

    def mirrored(self, coefficients: Array, axis: int) -> Array:
        return -np.flip(coefficients.reshape(self.shape), axis=axis).reshape(1, -1)

    def _boxed(self, coefficients: Array) -> Array:
        return np.array(coefficients, order="C").reshape(self.shape)


def _log_row_sums(logs: Array) -> Array:
    """SciPy's ``logsumexp`` takes several times as long on arrays this small."""
    tops = logs.max(axis=1)
    return tops + np.log(np.exp(logs - tops[:, None]).sum(axis=1))


@compiled
def _margins(mass: Array) -> tuple[Array, Array]:
    """The row sums and the column sums, each as a column. A product is faster than Numba's ``sum``."""
    rows, columns = mass.shape
    return np.dot(mass, np.ones(columns)).reshape(-1, 1), np.dot(np.ones(rows), mass).reshape(-1, 1)


@compiled
def _additive_fit(masses: Array, row_sums: Array, column_sums: Array) -> tuple[Array, Array]:
    """The row and column effects whose weighted sums are the given ones, for each of several right-hand sides.

    The rows are eliminated first. A ridge settles the constant that can move between the two.
    """
    row_mass, column_mass = _margins(masses)
    given_row = masses / row_mass
    system = -np.dot(masses.T, given_row) / column_mass
    for column in range(len(system)):
        system[column, column] += 1 + 1e-12
    targets = (column_sums - np.dot(given_row.T, row_sums)) / column_mass
    if not np.isfinite(system.sum() + targets.sum()):  # LAPACK would raise, where a sampler needs NaN
        return row_sums * np.nan, column_sums * np.nan
    columns = np.ascontiguousarray(np.linalg.solve(system, targets))
    return row_sums / row_mass - np.dot(given_row, columns), columns


@compiled
def _balance(surface: Array, first: Array, second: Array) -> tuple[Array, Array, Array]:
    """Row and column offsets that give exp(surface + offsets) the two margins, and those masses.

    1. Sweeps of iterative proportional fitting (Sinkhorn, 1967) scale the columns and the rows in turn.
    2. The scalings go into the offsets, so that they cannot overflow.
    3. Sweeps are slow under a strong dependence, so a bounded Newton step follows, and then step 1 again.

    The masses are NaN if the margins are never met.
    """
    rows, columns = np.zeros(len(first)), np.log(second)
    masses, tops = np.empty_like(surface), np.full(len(second), -np.inf)
    for row in range(len(first)):
        top = -np.inf
        for column in range(len(second)):
            top = max(top, surface[row, column] + columns[column])
        rows[row] = np.log(first[row]) - top
        for column in range(len(second)):
            tops[column] = max(tops[column], surface[row, column] + rows[row])
    columns -= tops
    by_row, by_column = np.empty(len(first)), np.empty(len(second))
    for attempt in range(_ROUNDS):
        for row in range(len(first)):
            for column in range(len(second)):
                logged = surface[row, column] + rows[row] + columns[column]
                masses[row, column] = min(max(logged, -200.0), 200.0)
        exponentiate(masses.reshape(-1))
        by_row[:] = 1.0
        for _ in range(_SWEEPS):
            np.dot(by_row, masses, by_column)
            for column in range(len(second)):
                by_column[column] = second[column] / by_column[column]
            np.dot(masses, by_column, by_row)
            for row in range(len(first)):
                by_row[row] = first[row] / by_row[row]
        rows, columns = rows + np.log(by_row), columns + np.log(by_column)
        for row in range(len(first)):
            for column in range(len(second)):
                masses[row, column] *= by_row[row] * by_column[column]
        gaps = second - np.dot(np.ones(len(first)), masses)
        error = np.abs(gaps).max()
        if error < _MARGIN_TOLERANCE * (1 + attempt) ** 2:
            return rows, columns, masses
        if not np.isfinite(error):
            break
        row_step, column_step = _additive_fit(masses, np.zeros((len(first), 1)), gaps.reshape(-1, 1))
        length = min(1.0, 5.0 / np.abs(column_step).max())
        rows, columns = rows + length * row_step[:, 0], columns + length * column_step[:, 0]
    return rows, columns, masses * np.nan


@compiled
def _node_masses(
    coefficients: Array, first: Array, second: Array, first_margin: Array, second_margin: Array
) -> Array:
    """The node masses, (slowness nodes, ability nodes)."""
    surface = np.dot(first, np.dot(coefficients, second.T))
    return _balance(surface, first_margin, second_margin)[2] + _LEAST_MASS


@compiled
def _gradient(counts: Array, masses: Array, first: Array, second: Array) -> Array:
    """The derivative of Σ counts · masses by U. The offsets take back whatever would change the margins."""
    mass = counts * (masses - _LEAST_MASS)
    rows, columns = _additive_fit(masses, *_margins(mass))
    return np.dot(first.T, np.dot(mass - masses * (rows + columns.T), second))
