"""Logistic-density times and spline item response functions.

log f(y | x) = ψ(y)ᵀ(α + Bφ(x)) − log normaliser(x). A variable's coefficients are first differences along y
(or from one category to the next): column 0 holds those of α, the other columns those of B, differenced along
x too. Any such array meets the side conditions, and the variable is monotone when the columns of B are ≥ 0.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from bayes_spfa._compiled import compiled
from bayes_spfa._families.base import Items
from bayes_spfa._lanes import WIDTH, exp, load, store
from bayes_spfa._quadrature import Rule, gauss_legendre
from bayes_spfa._splines import basis, centred_cumulator, cumulator, differences
from bayes_spfa._types import Array

#: Standard deviations of the weak priors, along unit vectors of the unpenalized directions.
TIME_PRIOR_SD = 30.0
RESPONSE_PRIOR_SD = 5.0


@dataclass(frozen=True, eq=False)
class SplineItems(Items):
    basis_size: int

    @cached_property
    def steps_to_rows(self) -> Array:
        """(rows, rows − 1): sums the differences along y."""
        return cumulator(self.rows)

    def constants(self, rule: Rule) -> tuple[Array, Array, Array, Array]:
        """The arguments that ``spline_table`` and ``spline_gradient`` take after the coefficients."""
        return self.steps_to_rows, _terms(rule, self.basis_size), self.outcomes[2], self.outcomes[1]

    def table(self, coefficients: Array, grid: Rule) -> Array:
        return spline_table(self._boxed(coefficients), *self.constants(grid))[0]

    def gradient(self, coefficients: Array, grid: Rule, counts: Array) -> Array:
        constants = self.constants(grid)
        probabilities = spline_table(self._boxed(coefficients), *constants)[1]
        return spline_gradient(counts, probabilities, *constants[:3]).reshape(coefficients.shape)

    def information(self, coefficients: Array, grid: Rule, counts: Array) -> Array:
        """Σ_q N_q Cov_q(ψ) ⊗ φ_q φ_qᵀ, in the coordinates of the differences."""
        steps, terms, features, _ = constants = self.constants(grid)
        chances = spline_table(self._boxed(coefficients), *constants)[1].transpose(0, 2, 1)
        features = features @ steps
        means = chances @ features
        covariance = chances @ outer_rows(features) - outer_rows(means)
        weighted = covariance * counts.sum(axis=1)[:, :, None]
        blocks = weighted.transpose(0, 2, 1) @ outer_rows(terms)
        rows, columns = self.shape
        blocks = blocks.reshape(-1, rows, rows, columns, columns).transpose(0, 1, 3, 2, 4)
        return blocks.reshape(-1, self.size, self.size)

    def mirrored(self, coefficients: Array, factor: int) -> Array | None:
        if factor != self.factor:
            return coefficients
        if self.monotone:
            return None
        boxed = self._boxed(coefficients)
        return np.concatenate([boxed[..., :1], -boxed[..., :0:-1]], axis=-1).reshape(coefficients.shape)

    @cached_property
    def nonnegative(self) -> Array:
        return np.tile((np.arange(self.basis_size) > 0) & self.monotone, self.rows - 1)

    @cached_property
    def roughness(self) -> Array:
        return self.roughness_over(np.ones(self.basis_size - 1), 1.0)

    @abstractmethod
    def roughness_over(self, lengths: Array, stiffness: float) -> Array:
        """The roughness, its bends along x taken over steps of these lengths and weighted by the stiffness."""

    def _boxed(self, coefficients: Array) -> Array:
        return np.ascontiguousarray(coefficients).reshape(-1, *self.shape)

    def _term_labels(self) -> list[str]:
        return ["level", *(f"step {k}" for k in range(1, self.basis_size))]


@dataclass(frozen=True, eq=False)
class SplineResponses(SplineItems):
    @property
    def axes(self) -> dict[str, list[Any]]:
        return {f"category_step_of_{self.rows}": list(range(1, self.rows)), "term": self._term_labels()}

    @cached_property
    def outcomes(self) -> tuple[Array, Array, Array]:
        return super().outcomes

    def roughness_over(self, lengths: Array, stiffness: float) -> Array:
        """‖B Eᵀ‖², the rows of B being log-odds against the first category."""
        return np.kron(_gram(self.steps_to_rows), block_diag(0, stiffness * _bends(lengths)))

    @cached_property
    def weak_precision(self) -> Array:
        return _gram(self.unpenalized.T) / RESPONSE_PRIOR_SD**2


@dataclass(frozen=True, eq=False)
class SplineTimes(SplineItems):
    time_rule: tuple[int, int]  # Gauss–Legendre points, in each of so many spans
    printed_penalty: bool

    @property
    def axes(self) -> dict[str, list[Any]]:
        return {"time_step": list(range(1, self.rows)), "term": self._term_labels()}

    @cached_property
    def steps_to_rows(self) -> Array:
        return centred_cumulator(self.rows)

    @cached_property
    def outcomes(self) -> tuple[Array, Array, Array]:
        values, weights = gauss_legendre(*self.time_rule)
        return values, weights, basis(values, self.rows)

    def roughness_over(self, lengths: Array, stiffness: float) -> Array:
        """‖Eα‖² + ‖E B Dᵀ‖² + ‖D B Eᵀ‖², or as printed ‖Eα‖² + ‖E B‖² + ‖B Eᵀ‖²."""
        bend = _bends(np.ones(self.rows - 1))
        across = _gram(self.steps_to_rows) if self.printed_penalty else np.eye(self.rows - 1)
        along_y = np.kron(bend, block_diag(1, across))
        return along_y + np.kron(across, block_diag(0, stiffness * _bends(lengths)))

    @cached_property
    def weak_precision(self) -> Array:
        return _gram(self.unpenalized.T) / TIME_PRIOR_SD**2


def outer_rows(matrix: Array) -> Array:
    """The flattened outer product of each row with itself."""
    return (matrix[..., :, None] * matrix[..., None, :]).reshape(*matrix.shape[:-1], -1)


def _gram(matrix: Array) -> Array:
    return matrix.T @ matrix


def _bends(lengths: Array) -> Array:
    """The squared changes in a spline's slope, as a matrix on its steps."""
    return _gram(differences(len(lengths), 1) / lengths)


@lru_cache(maxsize=32)
def _terms(rule: Rule, size: int) -> Array:
    """What each column of the coefficients is multiplied by at the nodes, (nodes, size)."""
    return np.column_stack([np.ones(len(rule)), basis(rule.uniform, size) @ centred_cumulator(size)])


@compiled
def _exponentiate(values: Array) -> None:
    """In place, for values ≤ 0."""
    whole = len(values) - len(values) % WIDTH
    for at in range(0, whole, WIDTH):
        store(values, at, exp(load(values, at)))
    for at in range(whole, len(values)):
        values[at] = np.exp(values[at])


@compiled
def spline_table(
    coefficients: Array, steps: Array, terms: Array, features: Array, weights: Array
) -> tuple[Array, Array]:
    """Tables (variables, rows, nodes) with the normaliser folded in, as the rows' multipliers sum to 1, and
    the probabilities of the outcomes (variables, values, nodes)."""
    values, nodes = len(weights), len(terms)
    table = np.empty((len(coefficients), len(steps), nodes))
    chances = np.empty((len(coefficients), values, nodes))
    top, mass = np.empty(nodes), np.empty(nodes)
    for j in range(len(coefficients)):
        np.dot(steps, np.dot(coefficients[j], terms.T), table[j])
        np.dot(features, table[j], chances[j])
        top[:], mass[:] = -np.inf, 0.0
        for y in range(values):
            for q in range(nodes):
                top[q] = max(top[q], chances[j, y, q])
        for y in range(values):
            for q in range(nodes):
                chances[j, y, q] -= top[q]
        _exponentiate(chances[j].reshape(-1))
        for y in range(values):
            for q in range(nodes):
                chances[j, y, q] *= weights[y]
                mass[q] += chances[j, y, q]
        for q in range(nodes):
            top[q], mass[q] = top[q] + np.log(mass[q]), 1 / mass[q]
        for y in range(values):
            for q in range(nodes):
                chances[j, y, q] *= mass[q]
        for row in range(len(steps)):
            for q in range(nodes):
                table[j, row, q] -= top[q]
    return table, chances


@compiled
def spline_gradient(counts: Array, chances: Array, steps: Array, terms: Array, features: Array) -> Array:
    """Observed minus expected counts, carried back to the coefficients."""
    variables, rows, nodes = counts.shape
    gradient = np.empty((variables, rows - 1, terms.shape[1]))
    for j in range(variables):
        residual = np.dot(features.T, chances[j])
        for q in range(nodes):
            persons = 0.0
            for row in range(rows):
                persons += counts[j, row, q]
            for row in range(rows):
                residual[row, q] = counts[j, row, q] - persons * residual[row, q]
        np.dot(steps.T, np.dot(residual, terms), gradient[j])
    return gradient
