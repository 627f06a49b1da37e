"""Joint distributions of slowness and ability. Their tables are node masses, (1, slowness, ability)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy.special import expit, ndtr, ndtri

from bayes_spfa._basics.quadrature import Rule
from bayes_spfa._basics.splines import basis, differences, integrals
from bayes_spfa._basics.types import Array
from bayes_spfa._families.base import Evaluation, Latent, Request
from bayes_spfa._families.formula import Formula, fisher_information, jacobian
from bayes_spfa._families.gaussian import Gaussian
from bayes_spfa._families.maps import Margins
from bayes_spfa._families.priors import FieldPrior, Prior, PriorContext
from bayes_spfa._families.registry import register
from bayes_spfa._families.spline_items import outer_rows

Grid = tuple[Rule, Rule]

#: Added to the copula in the M-step's information, which would otherwise hold an empty region empty for ever.
_DENSITY_FLOOR = 0.05
#: The SD of the weak prior on the field's bilinear direction, which has no roughness.
FIELD_PRIOR_SD = 20.0


@register("latent", "copula", "uniform")
@dataclass(frozen=True, eq=False)
class SplineCopula(Latent):
    """c(x₁, x₂) = φ(x₁)ᵀ Ξ φ(x₂), with Ξ ≥ 0 and Ξκ = Ξᵀκ = 1."""

    basis_size: int

    SMOOTHING = ("copula",)
    UNIFORM_NODES = True

    @classmethod
    def build(cls, request: Request) -> Latent:
        return cls("copula", "copula", ("copula",), request.basis_size)

    @property
    def axes(self) -> dict[str, list[Any]]:
        return {"slowness_basis": list(range(self.basis_size)), "ability_basis": list(range(self.basis_size))}

    @property
    def neutral(self) -> Array:
        return np.ones(self.size)

    @property
    def nonnegative(self) -> Array:
        return np.ones(self.size, dtype=bool)

    @cached_property
    def equalities(self) -> tuple[Array, Array]:
        identity, mass = np.eye(self.basis_size), integrals(self.basis_size)
        margins = np.vstack([np.kron(identity, mass), np.kron(mass, identity)])[:-1]
        return margins, np.ones(len(margins))

    @cached_property
    def penalties(self) -> dict[str, Array]:
        """‖EΞ‖² + ‖ΞEᵀ‖²."""
        second, identity = differences(self.basis_size, 2), np.eye(self.basis_size)
        return {"copula": np.kron(second.T @ second, identity) + np.kron(identity, second.T @ second)}

    @property
    def weak_precision(self) -> Array:
        return np.zeros((self.size, self.size))  # the constraint set is bounded

    def prior(self, context: PriorContext) -> Prior:
        walk = context.gaussian
        penalty = walk.block
        if context.paper:
            mass = integrals(self.basis_size)
            stiffness = context.n * np.kron(mass, mass) + np.sqrt(penalty.diagonal())
            # The walk is level along a constant, which the margins set to 1.
            return Prior(self, replace(walk, mean=self.neutral[None]), Margins(3 / stiffness[None]))
        # The softplus bends over two conditional SDs of the walk.
        margins = Margins(np.full((1, self.size), 2 * penalty.diagonal().max() ** -0.5))
        contrasts = np.kron(margins.contrasts, margins.contrasts)
        flat = contrasts @ self.unpenalized
        penalties, weak = {"copula": contrasts @ penalty @ contrasts.T}, flat @ flat.T / FIELD_PRIOR_SD**2
        return FieldPrior(self, Gaussian(walk.mean @ contrasts.T, penalties, weak), margins)

    def bases_by_mass(self, grid: Grid) -> tuple[Array, Array]:
        """(nodes, basis) for each factor: the node masses are first · Ξ · secondᵀ."""
        first, second = (_basis_at(rule, self.basis_size) * rule.masses[:, None] for rule in grid)
        return first, second

    def dependence(self, coefficients: Array, grid: Grid) -> Array:
        first, second = (_basis_at(rule, self.basis_size) for rule in grid)
        return first @ coefficients.reshape(self.shape) @ second.T

    def evaluate(self, coefficients: Array, grid: Grid) -> Evaluation:
        first, second = self.bases_by_mass(grid)
        masses = first @ coefficients.reshape(self.shape) @ second.T
        return Evaluation(masses[None], lambda counts: (first.T @ counts[0] @ second).reshape(1, -1))

    def information(self, coefficients: Array, grid: Grid, counts: Array) -> Array:
        first, second = (outer_rows(_basis_at(rule, self.basis_size)) for rule in grid)
        mass = counts[0] * np.outer(grid[0].masses, grid[1].masses)
        blocks = first.T @ (mass / (self.dependence(coefficients, grid) + _DENSITY_FLOOR)) @ second
        return blocks.reshape(self.shape * 2).transpose(0, 2, 1, 3).reshape(1, self.size, self.size)

    def mirrored(self, coefficients: Array, axis: int) -> Array:
        return np.flip(coefficients.reshape(self.shape), axis=axis).reshape(1, -1)


@dataclass(frozen=True, eq=False)
class _Parametric(Formula, Latent):
    """A density on the normal scale; its rules are equally spaced."""

    def density(self, coefficients: Array, slowness: Array, ability: Array) -> Array:
        raise NotImplementedError

    def formula(self, coefficients: Array, grid: Grid) -> Array:
        density = self.density(coefficients[:, :, None, None], grid[0].normal[:, None], grid[1].normal)
        return density / density.sum(axis=(1, 2), keepdims=True)

    def information(self, coefficients: Array, grid: Grid, counts: Array) -> Array:
        masses = self.table(coefficients, grid)
        slopes = jacobian(self.formula, coefficients, grid)
        return fisher_information(slopes, (counts * masses).sum() / (masses + 1e-100))

    def margin(self, coefficients: Array, axis: int, points: Array) -> Array:
        return _normal(points)

    def dependence(self, coefficients: Array, grid: Grid) -> Array:
        slowness, ability = (rule.normal for rule in grid)
        joint = self.density(coefficients[:, :, None, None], slowness[:, None], ability)[0]
        return joint / np.outer(self.margin(coefficients, 0, slowness), self.margin(coefficients, 1, ability))


@register("latent", "normal")
@dataclass(frozen=True, eq=False)
class BivariateNormal(_Parametric):
    @property
    def axes(self) -> dict[str, list[Any]]:
        return {"latent_parameter": ["atanh_correlation"]}

    @property
    def weak_precision(self) -> Array:
        return np.eye(1)

    def density(self, coefficients: Array, slowness: Array, ability: Array) -> Array:
        return _bivariate(slowness, ability, coefficients[:, 0])

    def evaluate(self, coefficients: Array, grid: Grid) -> Evaluation:
        """The gradient of a softmax, which is several times as fast as the formula's."""
        table, link = self.formula(coefficients, grid), coefficients.item()

        def gradient(counts: Array) -> Array:
            mass = counts[0] * table[0]
            slopes = link_slopes(link, grid[0].normal[:, None], grid[1].normal)
            return np.full((1, 1), np.vdot(mass - table[0] * mass.sum(), slopes))

        return Evaluation(table, gradient)

    def mirrored(self, coefficients: Array, axis: int) -> Array:
        return -coefficients


@register("latent", "mixture")
@dataclass(frozen=True, eq=False)
class NormalMixture(_Parametric):
    """Two bivariate normals. The first has fixed means and SDs, which set the factors' scale."""

    OWN_SCALE = True
    FIRST_MEANS = (1.0, 0.5)
    FIRST_SDS = (0.5, 0.75)

    @property
    def axes(self) -> dict[str, list[Any]]:
        first = ["logit_share_1", "atanh_correlation_1"]
        second = ["slowness_mean_2", "ability_mean_2", "log_slowness_sd_2", "log_ability_sd_2"]
        return {"latent_parameter": [*first, *second, "atanh_correlation_2"]}

    @property
    def neutral(self) -> Array:
        return np.array([0.0, 0.0, -0.5, -0.3, -0.2, -0.2, 0.0])

    @property
    def weak_precision(self) -> Array:
        return np.diag(1 / np.array([1.5, 0.5, 1.5, 1.5, 0.5, 0.5, 0.5]) ** 2)

    def density(self, coefficients: Array, slowness: Array, ability: Array) -> Array:
        logit, first_link, mean_1, mean_2, log_sd_1, log_sd_2, second_link = coefficients.swapaxes(0, 1)
        (at_1, at_2), (sd_1, sd_2) = self.FIRST_MEANS, self.FIRST_SDS
        first = _bivariate((slowness - at_1) / sd_1, (ability - at_2) / sd_2, first_link) / (sd_1 * sd_2)
        standard = (slowness - mean_1) * np.exp(-log_sd_1), (ability - mean_2) * np.exp(-log_sd_2)
        second = _bivariate(*standard, second_link) * np.exp(-log_sd_1 - log_sd_2)
        return (np.exp(logit) * first + second) / (1 + np.exp(logit))

    def mirrored(self, coefficients: Array, axis: int) -> None:
        return None

    def margin(self, coefficients: Array, axis: int, points: Array) -> Array:
        shares, standard, sds = self._components(coefficients, axis, points)
        return _normal(standard) @ (shares / sds)

    def to_normal(self, coefficients: Array, axis: int, rule: Rule) -> tuple[Array, Array]:
        scores = self._scores(coefficients, axis, rule.normal)
        return scores, scores**2

    def from_normal(self, coefficients: Array, axis: int, points: Array) -> Array:
        nodes = np.linspace(-12, 12, 4801)
        return np.interp(points, self._scores(coefficients, axis, nodes), nodes)

    def _components(self, coefficients: Array, axis: int, points: Array) -> tuple[Array, Array, Array]:
        values = coefficients[0]
        means = np.array([self.FIRST_MEANS[axis], values[2 + axis]])
        sds = np.array([self.FIRST_SDS[axis], np.exp(values[4 + axis])])
        return expit([values[0], -values[0]]), (points[:, None] - means) / sds, sds

    def _scores(self, coefficients: Array, axis: int, points: Array) -> Array:
        shares, standard, _ = self._components(coefficients, axis, points)
        below, above = ndtr(standard) @ shares, ndtr(-standard) @ shares
        return np.sign(above - below) * ndtri(np.maximum(np.minimum(below, above), 1e-300))


@dataclass(frozen=True, eq=False)
class OneFactor(Formula, Latent):
    """No dependence and no coefficients: a model of responses alone, or of times alone."""

    UNIFORM_NODES = True

    @property
    def axes(self) -> dict[str, list[Any]]:
        return {"latent_parameter": []}

    @property
    def weak_precision(self) -> Array:
        return np.zeros((0, 0))

    def formula(self, coefficients: Array, grid: Grid) -> Array:
        return np.outer(grid[0].masses, grid[1].masses)[None]

    def information(self, coefficients: Array, grid: Grid, counts: Array) -> Array:
        return np.zeros((1, 0, 0))

    def dependence(self, coefficients: Array, grid: Grid) -> Array:
        return np.ones((len(grid[0]), len(grid[1])))

    def mirrored(self, coefficients: Array, axis: int) -> Array:
        return coefficients


@lru_cache(maxsize=32)
def _basis_at(rule: Rule, size: int) -> Array:
    return basis(rule.uniform, size)


def _normal(x: Array) -> Array:
    return np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)


def _bivariate(first: Array, second: Array, link: Array) -> Array:
    """The standard bivariate normal density with correlation tanh(link)."""
    residual = second * np.cosh(link) - first * np.sinh(link)
    return np.exp(-(first * first + residual * residual) / 2) * np.cosh(link) / (2 * np.pi)


def link_slopes(link: float, given: Array, other: Array) -> Array:
    """The derivative of the log of that density by the link, but for a constant."""
    cosh, sinh = np.cosh(link), np.sinh(link)
    return (other * cosh - given * sinh) * (given * cosh - other * sinh)
