"""Logistic-density times and spline item response functions.

log f(y | x) = ψ(y)ᵀ(α + Bφ(x)) − log normaliser(x). A variable's coefficients are first differences along y
(or from one category to the next): column 0 holds those of α, the other columns those of B, differenced along
x too. Any such array meets the side conditions, and the variable is monotone when the columns of B are ≥ 0.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.linalg import block_diag

from bayes_spfa._basics.compiled import compiled
from bayes_spfa._basics.lanes import WIDTH, exp, load, store
from bayes_spfa._basics.quadrature import Rule, gauss_legendre, normal_rule
from bayes_spfa._basics.splines import basis, centred_cumulator, cumulator, differences
from bayes_spfa._basics.types import Array
from bayes_spfa._families.base import Evaluation, Items, OutcomeRule
from bayes_spfa._families.priors import Prior, PriorContext
from bayes_spfa._families.registry import register

#: Standard deviations of the weak priors, along unit vectors of the unpenalized directions.
TIME_PRIOR_SD = 30.0
RESPONSE_PRIOR_SD = 5.0
#: About the SD of a time on its splines' axis, which runs from 0 to 1.
_TIME_SD = 0.2


class SplineConstants(NamedTuple):
    """The arguments of `spline_table` after the coefficients."""

    steps: Array  # from the coefficients' steps to the table's rows
    terms: Array  # the factor's splines at its nodes
    features: Array
    masses: Array


@dataclass(frozen=True, eq=False)
class LogLinear(Items):
    """Variables whose log-density is linear in the coefficients, but for its normaliser."""

    @cached_property
    def steps_to_rows(self) -> Array:
        """(rows, rows − 1): sums the differences along y."""
        return cumulator(self.rows)

    @abstractmethod
    def terms(self, rule: Rule) -> Array:
        """What each column of the coefficients is multiplied by at the nodes, (nodes, columns). The first is 1."""

    def constants(self, rule: Rule) -> SplineConstants:
        _, masses, features = self.outcomes
        return SplineConstants(self.steps_to_rows, self.terms(rule), features, masses)

    def evaluate(self, coefficients: Array, grid: Rule) -> Evaluation:
        steps, terms, features, _ = constants = self.constants(grid)
        table, chances = spline_table(self._boxed(coefficients), *constants)
        return Evaluation(
            table, lambda counts: _gradient(counts, chances, steps, terms, features).reshape(len(table), -1)
        )

    def probabilities(self, coefficients: Array, rule: Rule) -> Array:
        return spline_table(self._boxed(coefficients), *self.constants(rule))[1]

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

    def mirrored(self, coefficients: Array, axis: int) -> Array | None:
        if axis != self.kind:
            return coefficients
        if self.monotone:
            return None
        boxed = self._boxed(coefficients)
        return np.concatenate([boxed[..., :1], -boxed[..., :0:-1]], axis=-1).reshape(coefficients.shape)

    @cached_property
    def nonnegative(self) -> Array:
        return np.tile((np.arange(self.shape[1]) > 0) & self.monotone, self.rows - 1)

    def _boxed(self, coefficients: Array) -> Array:
        return np.ascontiguousarray(coefficients).reshape(-1, *self.shape)


@dataclass(frozen=True, eq=False)
class SplineItems(LogLinear):
    basis_size: int

    UNIFORM_NODES = True

    def terms(self, rule: Rule) -> Array:
        return _uniform_terms(rule, self.basis_size)

    def _bends_of_factor(self, count: int) -> Array:
        """Coefficients (count, columns) that make the factor's spline 1, and then of ever higher degree."""
        rule = normal_rule(41, 2.5)
        shapes = legvander(2 * rule.uniform - 1, count - 1) * np.sqrt(2 * np.arange(count) + 1)
        return np.linalg.lstsq(self.terms(rule), shapes)[0].T

    def _term_labels(self) -> list[str]:
        return ["level", *(f"step {k}" for k in range(1, self.basis_size))]


@register("responses", "spline", "uniform")
@dataclass(frozen=True, eq=False)
class SplineResponses(SplineItems):
    SMOOTHING: ClassVar[tuple[str, ...]] = ("responses",)

    @property
    def axes(self) -> dict[str, list[Any]]:
        return {f"category_step_of_{self.rows}": list(range(1, self.rows)), "term": self._term_labels()}

    @cached_property
    def deviations(self) -> tuple[Array, Array]:
        """Each log-odds may shift, and change its slope and curvature."""
        steps, bends = np.eye(self.rows - 1), self._bends_of_factor(3)
        return np.kron(steps, bends[:1]), np.kron(steps, bends[1:] * [[1], [0.5]])

    @cached_property
    def penalties(self) -> dict[str, Array]:
        """‖B Eᵀ‖², the rows of B being log-odds against the first category."""
        return {"responses": np.kron(_gram(self.steps_to_rows), block_diag(0, _bends(self.basis_size - 1)))}

    @cached_property
    def weak_precision(self) -> Array:
        return _gram(self.unpenalized.T) / RESPONSE_PRIOR_SD**2


@register("times", "spline", "uniform")
@dataclass(frozen=True, eq=False)
class SplineTimes(SplineItems):
    time_rule: tuple[int, int]  # Gauss–Legendre points, in each of so many spans
    printed_penalty: bool

    SMOOTHING: ClassVar[tuple[str, ...]] = ("times",)

    @property
    def axes(self) -> dict[str, list[Any]]:
        return {"time_step": list(range(1, self.rows)), "term": self._term_labels()}

    @cached_property
    def steps_to_rows(self) -> Array:
        return centred_cumulator(self.rows)

    @cached_property
    def outcomes(self) -> OutcomeRule:
        values, masses = gauss_legendre(*self.time_rule)
        return OutcomeRule(values, masses, basis(values, self.rows))

    @cached_property
    def deviations(self) -> tuple[Array, Array]:
        """The log-density may tilt, which shifts the time, and change in spread and skew; each along the factor."""
        values, _, features = self.outcomes
        standard = (values - 0.5) / _TIME_SD
        shapes = np.column_stack([standard, (standard**2 - 1) / 4, (standard**3 - 3 * standard) / 16])
        splines = np.column_stack([features @ self.steps_to_rows, np.ones(len(values))])
        along_time = np.linalg.lstsq(splines, shapes)[0]
        directions = np.kron(along_time[:-1].T, self._bends_of_factor(4) * [[1], [1], [0.7], [0.5]])
        return directions[:1], directions[1:]

    @cached_property
    def penalties(self) -> dict[str, Array]:
        """‖Eα‖² + ‖E B Dᵀ‖² + ‖D B Eᵀ‖², or as printed ‖Eα‖² + ‖E B‖² + ‖B Eᵀ‖²."""
        bend = _bends(self.rows - 1)
        across = _gram(self.steps_to_rows) if self.printed_penalty else np.eye(self.rows - 1)
        along_y = np.kron(bend, block_diag(1, across))
        return {"times": along_y + np.kron(across, block_diag(0, _bends(self.basis_size - 1)))}

    @cached_property
    def weak_precision(self) -> Array:
        return _gram(self.unpenalized.T) / TIME_PRIOR_SD**2

    def prior(self, context: PriorContext) -> Prior:
        """Unless a time is monotone, a stretch of the slowness scale can be reversed at little cost, and the
        posterior has a mode for each such reversal. The default prior then keeps the *average* time rising."""
        prior = super().prior(context)
        if context.paper or self.monotone or len(self.names) < len(context.time_names):
            return prior
        # The share of all times that lies at each variable's steps of y, so that slopes count where the data are.
        cells, centres = context.times, np.linspace(0, 1, 101)
        slots = cells.variable * len(centres) + np.rint(cells.value * (len(centres) - 1)).astype(int)
        counts = np.bincount(slots, context.weights[cells.person], cells.n_variables * len(centres))
        mass = counts.reshape(-1, len(centres)) @ basis(centres, self.rows)
        shares = (mass[:, 1:] + mass[:, :-1]) / (mass[:, 1:] + mass[:, :-1]).sum()
        return replace(prior, order=shares[[context.time_names.index(name) for name in self.names]])


def outer_rows(matrix: Array) -> Array:
    """The flattened outer product of each row with itself."""
    return (matrix[..., :, None] * matrix[..., None, :]).reshape(*matrix.shape[:-1], -1)


def _gram(matrix: Array) -> Array:
    return matrix.T @ matrix


def _bends(steps: int) -> Array:
    """The squared changes in a spline's slope, as a matrix on its steps."""
    return _gram(differences(steps, 1))


@lru_cache(maxsize=32)
def _uniform_terms(rule: Rule, size: int) -> Array:
    return np.column_stack([np.ones(len(rule)), basis(rule.uniform, size) @ centred_cumulator(size)])


@compiled
def exponentiate(values: Array) -> None:
    """In place, for values that do not overflow. Below −340 it stops falling."""
    whole = len(values) - len(values) % WIDTH
    for at in range(0, whole, WIDTH):
        store(values, at, exp(load(values, at)))
    for at in range(whole, len(values)):
        values[at] = np.exp(values[at])


@compiled
def spline_table(
    coefficients: Array, steps: Array, terms: Array, features: Array, masses: Array
) -> tuple[Array, Array]:
    """Tables (variables, rows, nodes) with the normaliser taken off, as the rows' multipliers sum to 1, and
    the probabilities of the outcomes (variables, values, nodes)."""
    values, nodes = len(masses), len(terms)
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
        exponentiate(chances[j].reshape(-1))
        for y in range(values):
            for q in range(nodes):
                chances[j, y, q] *= masses[y]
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
def _gradient(counts: Array, chances: Array, steps: Array, terms: Array, features: Array) -> Array:
    """Observed minus expected counts, carried back to the coefficients."""
    variables, rows, nodes = counts.shape
    gradient = np.empty((variables, rows - 1, terms.shape[1]))
    residual, persons = np.empty((rows, nodes)), np.empty(nodes)
    for j in range(variables):
        np.dot(features.T, chances[j], residual)
        persons[:] = 0.0
        for row in range(rows):
            for q in range(nodes):
                persons[q] += counts[j, row, q]
        for row in range(rows):
            for q in range(nodes):
                residual[row, q] = counts[j, row, q] - persons[q] * residual[row, q]
        np.dot(steps.T, np.dot(residual, terms), gradient[j])
    return gradient
