"""Item response models with one slope an item: partial credit, graded responses, and the 3PL.

They go by the order of the categories' scores, so a testlet's patterns with one total share their slope.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayes_spfa._basics.quadrature import Rule
from bayes_spfa._basics.types import Array
from bayes_spfa._families.base import Evaluation, Items, Request
from bayes_spfa._families.formula import Formula, category_information
from bayes_spfa._families.parametric_items import NominalResponses
from bayes_spfa._families.registry import register

#: Keeps a chance from reaching 0.
_LEAST_CHANCE = 1e-12


@dataclass(frozen=True, eq=False)
class OneSlope(Formula, Items):
    """A coefficient for each step between categories, then the slope, and then any that the model adds."""

    ranks: tuple[int, ...]  # each category's place among the distinct scores

    BY_SCORE = True

    @classmethod
    def build(cls, request: Request) -> Items:
        ranks = request.partial_credit or tuple(range(request.rows))
        return cls(request.label, request.role, request.names, request.rows, request.monotone, ranks)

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

    def information(self, coefficients: Array, grid: Rule, counts: Array) -> Array:
        return category_information(self, coefficients, grid, counts)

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

    def formula(self, xp: Any, coefficients: Any, grid: Rule) -> Any:
        return self._nominal.formula(xp, coefficients @ self._to_nominal, grid)

    def evaluate(self, coefficients: Array, grid: Rule) -> Evaluation:
        table, gradient = self._nominal.evaluate(coefficients @ self._to_nominal, grid)
        return Evaluation(table, lambda counts: gradient(counts) @ self._to_nominal.T)

    def usual_parameters(self, coefficients: Array) -> Array | None:
        """The difficulty is where the lowest and the highest score are equally likely: the mean of the steps'."""
        intercepts = np.pad(coefficients[:, :-1], ((0, 0), (1, 0))).cumsum(axis=1)
        ranks = np.array(self.ranks)
        bottom, top = (np.logaddexp.reduce(intercepts[:, ranks == end], axis=1) for end in (0, ranks.max()))
        return _usual(coefficients[:, -1], (top - bottom) / ranks.max())


@register("responses", "graded")
@dataclass(frozen=True, eq=False)
class Graded(OneSlope):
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

    def _intercepts(self, xp: Any, coefficients: Any) -> Any:
        """Of the lines, (variables, steps)."""
        gaps_above = np.triu(np.ones((self.rows - 2, self.rows - 1)), 1)
        return coefficients[:, :1] - xp.exp(coefficients[:, 1:-1]) @ gaps_above

    def formula(self, xp: Any, coefficients: Any, grid: Rule) -> Any:
        """logistic(u) − logistic(v) is logistic(u) logistic(−v) (1 − exp(v − u)), which loses no digits."""
        logits = self._intercepts(xp, coefficients)[:, :, None] + coefficients[:, -1:, None] * grid.normal
        below, above = (xp.log(chance) for chance in _logistic_pair(xp, logits))
        between = xp.log(1 - xp.exp(-xp.exp(coefficients[:, 1:-1])))[:, :, None]
        by_score = [below[:, :1], above[:, :-1] + below[:, 1:] + between, above[:, -1:]]
        return xp.concatenate(by_score, axis=1)[:, np.array(self.ranks)]

    def usual_parameters(self, coefficients: Array) -> Array | None:
        """The difficulty is the mean of the thresholds."""
        return _usual(coefficients[:, -1], self._intercepts(np, coefficients).mean(axis=1))


@register("responses", "3pl")
@dataclass(frozen=True, eq=False)
class ThreeParameter(OneSlope):
    """P(right) = c + (1 − c) logistic(intercept + slope · ability) (Birnbaum, 1968).

    The third coefficient is the odds c / (1 − c), unless c is fixed. More than two categories get partial credit.
    """

    guessing: float = 0.0  # the fixed c, or 0 if it is estimated

    @classmethod
    def build(cls, request: Request) -> Items:
        if request.rows > 2:
            return PartialCredit.build(request)
        return replace(super().build(request), guessing=request.guessing)  # type: ignore[call-arg]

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

    def _lower_asymptotes(self, coefficients: Any) -> Any:
        return self.guessing or coefficients[:, 2:] / (1 + coefficients[:, 2:])

    def formula(self, xp: Any, coefficients: Any, grid: Rule) -> Any:
        unknown, known = _logistic_pair(xp, coefficients[:, :1] + coefficients[:, 1:2] * grid.normal)
        lower = self._lower_asymptotes(coefficients)
        by_score = (1 - lower) * unknown, lower + (1 - lower) * known
        return xp.log(xp.stack([by_score[rank] for rank in self.ranks], axis=1))

    def usual_parameters(self, coefficients: Array) -> Array | None:
        return _usual(coefficients[:, 1], coefficients[:, 0], np.ravel(self._lower_asymptotes(coefficients)))


def _logistic_pair(xp: Any, logits: Any) -> tuple[Any, Any]:
    """logistic(−x) and logistic(x), in a form that cannot overflow."""
    centred = xp.tanh(logits / 2) * (0.5 - _LEAST_CHANCE)
    return 0.5 - centred, 0.5 + centred


def _usual(slopes: Array, intercepts: Array, lower: Array | float = 0.0) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):  # a monotone item's slope may be 0
        return np.column_stack(np.broadcast_arrays(slopes, -intercepts / slopes, lower, 1.0))
