"""Item response models with one slope an item: partial credit, graded responses, and the 3PL.

They go by the order of the categories' scores, so a testlet's patterns with one total share their slope.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_spfa._basics.quadrature import Rule
from bayes_spfa._basics.types import Array
from bayes_spfa._families.base import Evaluation, Items, Request
from bayes_spfa._families.formula import CategoryFormula
from bayes_spfa._families.parametric_items import NominalResponses, logistic_pair, logistic_parameters
from bayes_spfa._families.registry import register


@dataclass(frozen=True, eq=False)
class OneSlope(Items):
    """A coefficient for each step between categories, then the slope, and then any that the model adds."""

    partial_credit: tuple[int, ...]

    BY_SCORE = True

    @property
    def ranks(self) -> tuple[int, ...]:
        """Each category's place among the distinct scores."""
        return self.partial_credit or tuple(range(self.rows))

    @property
    def slope_place(self) -> int:
        return self.rows - 1

    @property
    def axes(self) -> dict[str, list[Any]]:
        steps = [f"intercept {step}" for step in range(1, self.rows)]
        return {f"parameter_of_{self.rows}_categories": [*steps, "slope"]}

    @property
    def neutral(self) -> Array:
        return np.eye(self.size)[self.slope_place]

    @property
    def nonnegative(self) -> Array:
        return (np.arange(self.size) == self.slope_place) & self.monotone

    @property
    def weak_precision(self) -> Array:
        return np.eye(self.size) / 25

    @property
    def deviations(self) -> tuple[Array, Array]:
        """The intercepts may shift, and the slope change."""
        directions = np.eye(self.size)
        return directions[: self.slope_place], directions[[self.slope_place]]

    @property
    def level_and_slope(self) -> tuple[Array, Array]:
        level = np.pad(1.0 * np.diff(self.ranks), (0, self.size - self.slope_place))
        return level, self.deviations[1].sum(axis=0)

    def mirrored(self, coefficients: Array, axis: int) -> Array | None:
        if axis != self.kind:
            return coefficients
        return None if self.monotone else coefficients * (1 - 2 * np.eye(self.size)[self.slope_place])


@register("responses", "gpcm")
@dataclass(frozen=True, eq=False)
class PartialCredit(OneSlope):
    """The generalized partial credit model (Muraki, 1992): a nominal item whose log-odds rise by one slope with each
    step of the score. Two categories: the 2PL."""

    @cached_property
    def _nominal(self) -> NominalResponses:
        return NominalResponses(self.label, self.role, self.names, self.rows, self.monotone)

    @cached_property
    def _to_nominal(self) -> Array:
        """(size, the nominal item's size)."""
        matrix = np.zeros((self.size, self._nominal.size))
        matrix[:-1, 0::2], matrix[-1, 1::2] = np.eye(self.rows - 1), np.diff(self.ranks)
        return matrix

    def evaluate(self, coefficients: Array, grid: Rule) -> Evaluation:
        table, gradient = self._nominal.evaluate(coefficients @ self._to_nominal, grid)
        return Evaluation(table, lambda counts: gradient(counts) @ self._to_nominal.T)

    def information(self, coefficients: Array, grid: Rule, counts: Array) -> Array:
        information = self._nominal.information(coefficients @ self._to_nominal, grid, counts)
        return self._to_nominal @ information @ self._to_nominal.T

    def usual_parameters(self, coefficients: Array) -> Array | None:
        """The difficulty is where the lowest and the highest score are equally likely: the mean of the steps'."""
        intercepts = np.pad(coefficients[:, :-1], ((0, 0), (1, 0))).cumsum(axis=1)
        ranks = np.array(self.ranks)
        bottom, top = (np.logaddexp.reduce(intercepts[:, ranks == end], axis=1) for end in (0, ranks.max()))
        return logistic_parameters(coefficients[:, -1], (top - bottom) / ranks.max())


@register("responses", "graded")
@dataclass(frozen=True, eq=False)
class Graded(OneSlope, CategoryFormula):
    """The graded response model (Samejima, 1969): the log-odds of reaching each score are parallel lines.

    The coefficients are the first line's intercept, the logs of the gaps down to the next ones, and the slope.
    Categories that share a score have no order, so such an item gets partial credit.
    """

    @classmethod
    def build(cls, request: Request) -> Items:
        has_ties = len(set(request.partial_credit)) < len(request.partial_credit)
        return PartialCredit.build(request) if has_ties or request.rows == 2 else super().build(request)

    @property
    def axes(self) -> dict[str, list[Any]]:
        gaps = [f"log gap {step}" for step in range(1, self.rows - 1)]
        return {f"graded_parameter_of_{self.rows}": ["intercept", *gaps, "slope"]}

    @property
    def weak_precision(self) -> Array:
        return np.diag(1 / np.array([5, *[2] * (self.rows - 2), 5]) ** 2)

    @property
    def level_and_slope(self) -> tuple[Array, Array]:
        return np.eye(self.size)[0], np.eye(self.size)[-1]

    def _intercepts(self, coefficients: Array) -> Array:
        """Of the lines, (variables, steps)."""
        gaps_above = np.triu(np.ones((self.rows - 2, self.rows - 1)), 1)
        return coefficients[:, :1] - np.exp(coefficients[:, 1:-1]) @ gaps_above

    def formula(self, coefficients: Array, grid: Rule) -> Array:
        """logistic(u) − logistic(v) is logistic(u) logistic(−v) (1 − exp(v − u)), which loses no digits."""
        logits = self._intercepts(coefficients)[:, :, None] + coefficients[:, -1:, None] * grid.normal
        below, above = (np.log(chance) for chance in logistic_pair(logits))
        between = np.log(1 - np.exp(-np.exp(coefficients[:, 1:-1])))[:, :, None]
        by_score = [below[:, :1], above[:, :-1] + below[:, 1:] + between, above[:, -1:]]
        return np.concatenate(by_score, axis=1)[:, np.array(self.ranks)]

    def usual_parameters(self, coefficients: Array) -> Array | None:
        """The difficulty is the mean of the thresholds."""
        return logistic_parameters(coefficients[:, -1], self._intercepts(coefficients).mean(axis=1))


@register("responses", "3pl")
@dataclass(frozen=True, eq=False)
class ThreeParameter(OneSlope, CategoryFormula):
    """P(right) = c + (1 − c) logistic(intercept + slope · ability) (Birnbaum, 1968).

    The third coefficient is the odds c / (1 − c), unless c is fixed. More than two categories get partial credit.
    """

    guessing: float = 0.0  # the fixed c, or 0 if it is estimated

    @classmethod
    def build(cls, request: Request) -> Items:
        return super().build(request) if request.rows == 2 else PartialCredit.build(request)

    @property
    def axes(self) -> dict[str, list[Any]]:
        return {"logistic_parameter": ["intercept", "slope", *["guessing"] * (not self.guessing)]}

    @property
    def neutral(self) -> Array:
        return np.array([0.0, 1.0, 0.1])[: self.size]

    @property
    def nonnegative(self) -> Array:
        return np.array([False, self.monotone, True])[: self.size]

    @property
    def weak_precision(self) -> Array:
        return np.diag(1 / np.array([5, 5, 0.5])[: self.size] ** 2)

    def _lower_asymptotes(self, coefficients: Array) -> Any:
        return self.guessing or coefficients[:, 2:] / (1 + coefficients[:, 2:])

    def formula(self, coefficients: Array, grid: Rule) -> Array:
        unknown, known = logistic_pair(coefficients[:, :1] + coefficients[:, 1:2] * grid.normal)
        lower = self._lower_asymptotes(coefficients)
        by_score = (1 - lower) * unknown, lower + (1 - lower) * known
        return np.log(np.stack([by_score[rank] for rank in self.ranks], axis=1))

    def usual_parameters(self, coefficients: Array) -> Array | None:
        lower = np.ravel(self._lower_asymptotes(coefficients))
        return logistic_parameters(coefficients[:, 1], coefficients[:, 0], lower)
