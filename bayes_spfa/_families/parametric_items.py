"""Normal log times with polynomial means, and the logistic item response models."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from bayes_spfa._basics.quadrature import Rule, gauss_legendre, simpson
from bayes_spfa._basics.splines import basis, monomials
from bayes_spfa._basics.types import Array
from bayes_spfa._families.base import LEVELS, SLOPES, SPREAD, Evaluation, Items, OutcomeRule, Request
from bayes_spfa._families.factors import TIMES
from bayes_spfa._families.formula import CategoryFormula, fisher_information, jacobian
from bayes_spfa._families.hierarchy import Layer, Pooling, Typical, linear_layer
from bayes_spfa._families.registry import register
from bayes_spfa._families.spline_items import LogLinear

_SPANS = 64  # of the rule for a truncated density's mass
_LEAST_CHANCE = 1e-12


@register("times", "lognormal")
@dataclass(frozen=True, eq=False)
class NormalTimes(Items):
    """y ~ N(Σ_k γ_k x^k, σ²). Its log-density is quadratic in y, which the B-splines express exactly.

    After trimming, a time is seen only within its range, and the density is that of a truncated normal.
    """

    degree: int = 1
    truncated: bool = False

    @property
    def axes(self) -> dict[str, list[Any]]:
        return {"time_parameter": ["log_sd", "intercept", *(f"x^{k}" for k in range(1, self.degree + 1))]}

    @property
    def neutral(self) -> Array:
        return np.array([-1.5, 0.5, *np.zeros(self.degree)])

    @property
    def nonnegative(self) -> Array:
        return (np.arange(self.size) == 2) & self.monotone

    @property
    def weak_precision(self) -> Array:
        return np.diag([1 / 9, *np.ones(self.size - 1)])

    @property
    def support(self) -> tuple[int, int]:
        return (0, 1) if self.truncated else (-1, 2)  # a normal time reaches past the observed range

    @property
    def deviations(self) -> tuple[Array, Array]:
        """The mean may shift; the SD, and the slope if it is not bound, may change."""
        directions = (np.eye(3, self.size) * [[0.5], [0.15], [0.15]])[: 3 - self.monotone]
        return directions[1:2], np.delete(directions, 1, axis=0)

    def layer(self, pooling: Pooling) -> Layer | None:
        """In natural logs of the time, and only if there are features."""
        if not pooling.has_features:
            return None
        axes, (log_sd, intercept, slope) = pooling.axes(self.names), np.eye(3, self.size)
        width = axes.width[:, None]
        directions = {LEVELS[TIMES]: intercept / width, SLOPES[TIMES]: slope / width, SPREAD: log_sd[None]}
        offsets = (0.5 - axes.centre[:, None] / width) * intercept - axes.relative_width[:, None] * log_sd
        typical = Typical(("level", "slope", "spread"), np.array([0, 0, self.neutral[0]]), np.eye(3))
        features = pooling.features(TIMES, self.names)
        return linear_layer(typical, directions, features, self.weak_precision, offsets=offsets)

    @cached_property
    def outcomes(self) -> OutcomeRule:
        values, masses = gauss_legendre(4, 17 if self.truncated else 50)
        low, high = self.support
        values = low + (high - low) * values
        return OutcomeRule(values, (high - low) * masses, basis(values, self.rows))

    def usual_parameters(self, coefficients: Array) -> Array | None:
        usual = np.column_stack([coefficients[:, 1:], np.exp(coefficients[:, 0])])
        return usual if self.degree == 1 else None

    def mean(self, coefficients: Array, x: Array) -> Array:
        """(variables, nodes)."""
        return coefficients[:, 1:] @ np.vander(x, self.degree + 1, increasing=True).T

    def evaluate(self, coefficients: Array, grid: Rule) -> Evaluation:
        """From the factors of 1, y and y² in the log-density. The table is analytic, for `jacobian`."""
        mean, log_sd = self.mean(coefficients, grid.normal), coefficients[:, :1]
        precision, factors = np.exp(-2 * log_sd), np.empty((len(mean), 3, len(grid)), mean.dtype)
        log_mass, bias, spread = (
            _within_range(mean, precision) if self.truncated else (log_sd + np.log(2 * np.pi) / 2, 0, 1)
        )
        factors[:, 1], factors[:, 2] = precision * mean, -precision / 2
        factors[:, 0] = -factors[:, 1] * mean / 2 - log_mass

        def gradient(counts: Array) -> Array:
            persons, sums, squares = (monomials(self.rows) @ counts).transpose(1, 0, 2)
            residuals = sums - persons * mean
            slopes = self._by_mean(coefficients, grid, (residuals - persons * bias) * precision)
            slopes[:, 0] = ((squares - (sums + residuals) * mean) * precision - persons * spread).sum(axis=1)
            return slopes

        return Evaluation(monomials(self.rows).T @ factors, gradient)

    def _by_mean(self, coefficients: Array, grid: Rule, by_means: Array) -> Array:
        """Derivatives by the means at the nodes, as those by the coefficients."""
        return np.column_stack([np.zeros(len(by_means)), by_means @ _powers(grid, self.degree)])

    def means(self, coefficients: Array, rule: Rule, scores: Array) -> Array:
        if self.truncated:
            return super().means(coefficients, rule, scores)
        return self.mean(coefficients, rule.normal)

    def information(self, coefficients: Array, grid: Rule, counts: Array) -> Array:
        persons = counts.sum(axis=1)
        if self.truncated:  # a cut-off tail tells less about the mean and the SD than a whole one
            slopes = self.outcomes.features @ jacobian(self.table, coefficients, grid)
            return fisher_information(slopes, self.probabilities(coefficients, grid) * persons[:, None])
        slopes = jacobian(self.mean, coefficients, grid.normal)
        information = fisher_information(slopes, persons * np.exp(-2 * coefficients[:, :1]))
        information[:, 0, 0] += 2 * persons.sum(axis=1)
        return information

    def mirrored(self, coefficients: Array, axis: int) -> Array | None:
        if axis != self.kind:
            return coefficients
        return None if self.monotone else coefficients * [1, *(-1) ** np.arange(self.degree + 1)]


@register("times", "quintic")
@dataclass(frozen=True, eq=False)
class MonotoneQuinticTimes(NormalTimes):
    """The mean's slope is ω Π_k ((1 − υ_k x)² + τ_k x²), k = 1, 2, with ω, τ_k ≥ 0."""

    @classmethod
    def build(cls, request: Request) -> Items:
        batch = request.label, request.role, request.names, request.rows, request.monotone
        return (cls if request.monotone else NormalTimes)(*batch, 5, request.truncated)

    @property
    def axes(self) -> dict[str, list[Any]]:
        names = ["log_sd", "intercept", "omega", "upsilon_1", "tau_1", "upsilon_2", "tau_2"]
        return {"monotone_time_parameter": names}

    @property
    def neutral(self) -> Array:
        return np.array([-1.5, 0.5, 0.05, 0.2, 0.05, -0.2, 0.05])  # equal factors would never part

    @property
    def nonnegative(self) -> Array:
        return np.isin(np.arange(self.size), [2, 4, 6])

    def mean(self, coefficients: Array, x: Array) -> Array:
        intercept, omega, u1, t1, u2, t2 = (coefficients[:, k, None] for k in range(1, 7))
        a1, b1, a2, b2 = -2 * u1, u1 * u1 + t1, -2 * u2, u2 * u2 + t2
        slope = [a1 + a2, b1 + b2 + a1 * a2, a1 * b2 + a2 * b1, b1 * b2]
        return intercept + omega * sum((term * x**k / k for k, term in enumerate(slope, 2)), start=x)

    def _by_mean(self, coefficients: Array, grid: Rule, by_means: Array) -> Array:
        slopes = jacobian(self.mean, coefficients, grid.normal)
        return np.einsum("jpq,jq->jp", slopes, by_means)


@register("responses", "2pl")
@dataclass(frozen=True, eq=False)
class NominalResponses(LogLinear):
    """The log-odds of each category against the one before are linear in ability. Two categories: the 2PL."""

    @property
    def axes(self) -> dict[str, list[Any]]:
        steps = list(range(1, self.rows))
        return {f"category_step_of_{self.rows}": steps, "line_parameter": ["intercept", "slope"]}

    @property
    def weak_precision(self) -> Array:
        return np.eye(self.size) / 25

    @property
    def deviations(self) -> tuple[Array, Array]:
        """The intercepts may shift, and the slopes change."""
        directions = np.eye(self.size)
        return directions[0::2], directions[1::2]

    def usual_parameters(self, coefficients: Array) -> Array | None:
        return logistic_parameters(coefficients[:, 1], coefficients[:, 0]) if self.rows == 2 else None

    def terms(self, rule: Rule) -> Array:
        return _powers(rule, 1)


@register("responses", "4pl")
@dataclass(frozen=True, eq=False)
class FourParameterResponses(CategoryFormula, Items):
    """P(1) = (g + logistic(a + b x)) / (1 + g + s), g, s ≥ 0.

    The asymptotes are g / (1 + g + s) and 1 − s / (1 + g + s), so the lower never passes the upper.
    """

    @classmethod
    def build(cls, request: Request) -> Items:
        return super().build(request) if request.rows == 2 else NominalResponses.build(request)

    @property
    def axes(self) -> dict[str, list[Any]]:
        return {"logistic_parameter": ["intercept", "slope", "guessing", "slipping"]}

    @property
    def neutral(self) -> Array:
        return np.array([0.0, 1.0, 0.02, 0.02])

    @property
    def nonnegative(self) -> Array:
        return np.array([False, self.monotone, True, True])

    @property
    def weak_precision(self) -> Array:
        return np.diag(1 / np.array([5, 5, 0.3, 0.3]) ** 2)

    @property
    def deviations(self) -> tuple[Array, Array]:
        """The intercept may shift, and the slope change."""
        return np.eye(self.size)[:1], np.eye(self.size)[1:2]

    def usual_parameters(self, coefficients: Array) -> Array:
        intercept, slope, guess, slip = coefficients.T
        total = 1 + guess + slip
        return logistic_parameters(slope, intercept, guess / total, 1 - slip / total)

    def formula(self, coefficients: Array, grid: Rule) -> Array:
        intercept, slope, guess, slip = coefficients.T[:, :, None]
        unknown, known = logistic_pair(intercept + slope * grid.normal)
        return np.log(np.stack([slip + unknown, guess + known], axis=1) / (1 + guess + slip)[:, None])

    def mirrored(self, coefficients: Array, axis: int) -> Array | None:
        if axis != self.kind:
            return coefficients
        return None if self.monotone else coefficients * [1, -1, 1, 1]


def logistic_pair(logits: Array) -> tuple[Array, Array]:
    """logistic(−x) and logistic(x), in a form that can neither overflow nor reach 0."""
    centred = np.tanh(logits / 2) * (0.5 - _LEAST_CHANCE)
    return 0.5 - centred, 0.5 + centred


def logistic_parameters(slopes: Array, intercepts: Array, lower: Any = 0.0, upper: Any = 1.0) -> Array:
    """`Items.usual_parameters` of responses with these asymptotes."""
    with np.errstate(divide="ignore", invalid="ignore"):  # a monotone item's slope may be 0
        return np.column_stack(np.broadcast_arrays(slopes, -intercepts / slopes, lower, upper))


def _within_range(mean: Array, precision: Array) -> tuple[Array, Array, Array]:
    """For a density exp(−precision · e² / 2) with e = y − mean, on [0, 1]: its log mass, E e, and precision · E e².

    The rule holds both ends, where a mean far outside the range puts all the mass. Without them, the shortest and the
    longest time could have any density.
    """
    times, weights = simpson(_SPANS)
    errors = times - mean[:, :, None]
    logs = -0.5 * errors**2 * precision[:, :, None]
    top = logs.max(axis=2)  # it cancels, so the whole stays analytic
    densities = np.exp(logs - top[:, :, None])
    mass = densities @ weights
    return top + np.log(mass), (densities * errors) @ weights / mass, -2 * (densities * logs) @ weights / mass


@lru_cache(maxsize=32)
def _powers(rule: Rule, degree: int) -> Array:
    """Of the nodes, (nodes, degree + 1)."""
    return np.vander(rule.normal, degree + 1, increasing=True)
