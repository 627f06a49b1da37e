"""Normal log times with polynomial means, and the logistic item response models."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from bayes_spfa._basics.quadrature import Rule, gauss_legendre, simpson
from bayes_spfa._basics.splines import basis, cumulator, monomials
from bayes_spfa._basics.types import Array
from bayes_spfa._families.base import Evaluation, Items, OutcomeRule, Request
from bayes_spfa._families.formula import Formula, category_information, fisher_information, jacobian
from bayes_spfa._families.registry import register
from bayes_spfa._families.spline_items import spline_gradient, spline_table

_SPANS = 64  # of the rule for a truncated density's mass


@register("times", "lognormal")
@dataclass(frozen=True, eq=False)
class NormalTimes(Formula, Items):
    """y ~ N(Σ_k γ_k x^k, σ²). Its log-density is quadratic in y, which the B-splines express exactly.

    After trimming, a time is seen only within its range, and the density is that of a truncated normal.
    """

    degree: int = 1
    truncated: bool = False

    @classmethod
    def build(cls, request: Request) -> Items:
        return replace(super().build(request), truncated=request.truncated)  # type: ignore[call-arg]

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
        directions = (
            np.eye(self.size)[: 3 - self.monotone] * np.array([[0.5], [0.15], [0.15]])[: 3 - self.monotone]
        )
        return directions[1:2], np.delete(directions, 1, axis=0)

    @cached_property
    def outcomes(self) -> OutcomeRule:
        values, masses = gauss_legendre(4, 17 if self.truncated else 50)
        low, high = self.support
        values = low + (high - low) * values
        return OutcomeRule(values, (high - low) * masses, basis(values, self.rows))

    def usual_parameters(self, coefficients: Array) -> Array | None:
        return (
            np.column_stack([coefficients[:, 1:], np.exp(coefficients[:, 0])]) if self.degree == 1 else None
        )

    def mean(self, coefficients: Any, x: Array) -> Any:
        """(variables, nodes)."""
        return coefficients[:, 1:] @ np.vander(x, self.degree + 1, increasing=True).T

    def formula(self, xp: Any, coefficients: Any, grid: Rule) -> Any:
        mean, log_sd = self.mean(coefficients, grid.normal)[:, None, :], coefficients[:, 0, None, None]
        _, linear, quadratic = monomials(self.rows)[:, :, None]
        squared_error = mean * mean - 2 * mean * linear + quadratic
        table = -0.5 * squared_error * xp.exp(-2 * log_sd) - log_sd - 0.5 * np.log(2 * np.pi)
        if not self.truncated:
            return table
        # The rule holds both ends, where a mean far outside the range puts all the mass. Without them, the
        # shortest and the longest time could have any density.
        values, masses = (own[:, None] for own in simpson(_SPANS))
        logs = -0.5 * (values - mean) ** 2 * xp.exp(-2 * log_sd)
        top = logs.max(axis=1, keepdims=True)  # it cancels, so the whole stays analytic
        log_mass = top + xp.log((masses * xp.exp(logs - top)).sum(axis=1, keepdims=True))
        return -0.5 * squared_error * xp.exp(-2 * log_sd) - log_mass

    def evaluate(self, coefficients: Array, grid: Rule) -> Evaluation:
        """From the factors of 1, y and y² in the log-density, which is several times as fast as the formula."""
        if self.truncated:
            return super().evaluate(coefficients, grid)
        mean, log_sd = self.mean(coefficients, grid.normal), coefficients[:, :1]
        precision, factors = np.exp(-2 * log_sd), np.empty((len(mean), 3, len(grid)))
        factors[:, 1], factors[:, 2] = precision * mean, -precision / 2
        factors[:, 0] = -factors[:, 1] * mean / 2 - (log_sd + np.log(2 * np.pi) / 2)

        def gradient(counts: Array) -> Array:
            persons, sums, squares = (monomials(self.rows) @ counts).transpose(1, 0, 2)
            residuals = sums - persons * mean
            found = self._by_mean(coefficients, grid, residuals * precision)
            found[:, 0] = ((squares - (sums + residuals) * mean) * precision - persons).sum(axis=1)
            return found

        return Evaluation(monomials(self.rows).T @ factors, gradient)

    def _by_mean(self, coefficients: Array, grid: Rule, by_means: Array) -> Array:
        """Derivatives by the means at the nodes, as those by the coefficients."""
        return np.column_stack([np.zeros(len(by_means)), by_means @ _powers(grid, self.degree)])

    def means(self, coefficients: Array, rule: Rule, scores: Array) -> Array:
        return (
            super().means(coefficients, rule, scores)
            if self.truncated
            else self.mean(coefficients, rule.normal)
        )

    def information(self, coefficients: Array, grid: Rule, counts: Array) -> Array:
        persons = counts.sum(axis=1)
        if self.truncated:  # a cut-off tail tells less about the mean and the SD than a whole one
            slopes = self.outcomes.features @ jacobian(
                lambda shifted: self.table(shifted, grid), coefficients
            )
            return fisher_information(slopes, self.probabilities(coefficients, grid) * persons[:, None])
        slopes = jacobian(lambda shifted: self.mean(shifted, grid.normal), coefficients)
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
        kind = cls if request.monotone else NormalTimes
        return kind(
            request.label, request.role, request.names, request.rows, request.monotone, 5, request.truncated
        )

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

    def mean(self, coefficients: Any, x: Array) -> Any:
        intercept, omega, u1, t1, u2, t2 = (coefficients[:, k, None] for k in range(1, 7))
        a1, b1, a2, b2 = -2 * u1, u1 * u1 + t1, -2 * u2, u2 * u2 + t2
        slope = [a1 + a2, b1 + b2 + a1 * a2, a1 * b2 + a2 * b1, b1 * b2]
        return intercept + omega * sum((term * x**k / k for k, term in enumerate(slope, 2)), start=x)

    def _by_mean(self, coefficients: Array, grid: Rule, by_means: Array) -> Array:
        slopes = jacobian(lambda shifted: self.mean(shifted, grid.normal), coefficients)
        return np.einsum("jpq,jq->jp", slopes, by_means)


@register("responses", "2pl")
@dataclass(frozen=True, eq=False)
class NominalResponses(Formula, Items):
    """The log-odds of each category against the one before are linear in ability. Two categories: the 2PL."""

    @property
    def axes(self) -> dict[str, list[Any]]:
        steps = list(range(1, self.rows))
        return {f"category_step_of_{self.rows}": steps, "line_parameter": ["intercept", "slope"]}

    @property
    def nonnegative(self) -> Array:
        return np.tile([False, self.monotone], self.rows - 1)

    @property
    def weak_precision(self) -> Array:
        return np.eye(self.size) / 25

    @property
    def deviations(self) -> tuple[Array, Array]:
        """The intercepts may shift, and the slopes change."""
        directions = np.eye(self.size)[: 2 * (self.rows - 1)]
        return directions[0::2], directions[1::2]

    def usual_parameters(self, coefficients: Array) -> Array | None:
        if self.rows > 2:
            return None
        intercept, slope, guess, slip = np.pad(coefficients, ((0, 0), (0, 4 - self.size))).T
        with np.errstate(divide="ignore", invalid="ignore"):  # a monotone item's slope may be 0
            return np.column_stack(
                [slope, -intercept / slope, guess / (1 + guess + slip), 1 - slip / (1 + guess + slip)]
            )

    def formula(self, xp: Any, coefficients: Any, grid: Rule) -> Any:
        sums = cumulator(self.rows).T
        intercepts, slopes = coefficients[:, 0::2] @ sums, coefficients[:, 1::2] @ sums
        logits = intercepts[:, :, None] + slopes[:, :, None] * grid.normal
        logits = logits - logits.max(axis=1, keepdims=True)  # it cancels, so the whole stays analytic
        return logits - xp.log(xp.exp(logits).sum(axis=1, keepdims=True))

    def evaluate(self, coefficients: Array, grid: Rule) -> Evaluation:
        """They are splines whose only terms are 1 and ability, and those have a faster gradient than the formula's."""
        terms = _powers(grid, 1)
        constants, boxed = (
            (cumulator(self.rows), terms, np.eye(self.rows)),
            coefficients.reshape(-1, *self.shape),
        )
        table, chances = spline_table(np.ascontiguousarray(boxed), *constants, np.ones(self.rows))
        return Evaluation(
            table, lambda counts: spline_gradient(counts, chances, *constants).reshape(len(table), -1)
        )

    def probabilities(self, coefficients: Array, rule: Rule) -> Array:
        return np.exp(self.evaluate(coefficients, rule).table)

    def information(self, coefficients: Array, grid: Rule, counts: Array) -> Array:
        return category_information(self, coefficients, grid, counts)

    def mirrored(self, coefficients: Array, axis: int) -> Array | None:
        if axis != self.kind:
            return coefficients
        return None if self.monotone else coefficients * np.tile([1, -1], self.rows - 1)


@register("responses", "4pl")
@dataclass(frozen=True, eq=False)
class FourParameterResponses(NominalResponses):
    """P(1) = (g + logistic(a + b x)) / (1 + g + s), g, s ≥ 0.

    The asymptotes are g / (1 + g + s) and 1 − s / (1 + g + s), so the lower never passes the upper.
    """

    @classmethod
    def build(cls, request: Request) -> Items:
        return super().build(request) if request.rows == 2 else NominalResponses.build(request)

    @property
    def axes(self) -> dict[str, list[Any]]:
        return {"logistic_parameter": ["intercept", "slope", "guessing", "slipping"]}

    def evaluate(self, coefficients: Array, grid: Rule) -> Evaluation:
        return Formula.evaluate(self, coefficients, grid)

    @property
    def neutral(self) -> Array:
        return np.array([0.0, 1.0, 0.02, 0.02])

    @property
    def nonnegative(self) -> Array:
        return np.array([False, self.monotone, True, True])

    @property
    def weak_precision(self) -> Array:
        return np.diag(1 / np.array([5, 5, 0.3, 0.3]) ** 2)

    def formula(self, xp: Any, coefficients: Any, grid: Rule) -> Any:
        intercept, slope, guess, slip = (coefficients[:, k, None] for k in range(4))
        centred = xp.tanh((intercept + slope * grid.normal) / 2) * (0.5 - 1e-12)  # cannot overflow or reach 0
        shares = xp.stack([slip + (0.5 - centred), guess + (0.5 + centred)], axis=1)
        return xp.log(shares / (1 + guess + slip)[:, None, :])

    def mirrored(self, coefficients: Array, axis: int) -> Array | None:
        if axis != self.kind:
            return coefficients
        return None if self.monotone else coefficients * [1, -1, 1, 1]


@lru_cache(maxsize=32)
def _powers(rule: Rule, degree: int) -> Array:
    """Of the nodes, (nodes, degree + 1)."""
    return np.vander(rule.normal, degree + 1, increasing=True)
