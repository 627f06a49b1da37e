"""Batches of variables whose coefficients are held elsewhere: those of anchors, and those of Rasch items.

Such a batch is among a model's items, but its rows come from the `Population` of its kind. With anchors a node z stands
for the point mean + SD · z of the fixed scale, and an anchor's curve is read there. That mean and that SD are the
anchors' only coefficients.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_spfa._basics.quadrature import Rule, rule_at
from bayes_spfa._basics.types import Array
from bayes_spfa._families.base import Evaluation, Further, Items, OutcomeRule
from bayes_spfa._families.factors import FACTORS, TIMES

#: The SDs of the weak priors of a population's mean, and of the log of its SD.
MEAN_SD, LOG_SD_SD = 3.0, 1.0
_NUDGE = 1e-5


@dataclass(frozen=True, eq=False)
class Borrowing(Items):
    """A batch that has no coefficients, and takes those of the `Population` that holds its rows in their place."""

    base: Items

    @abstractmethod
    def base_coefficients(self, coefficients: Array) -> Array:
        """(variables, the base's size)."""

    def base_rule(self, coefficients: Array, rule: Rule) -> Rule:
        """Where the base's curves are read."""
        return rule

    @property
    def axes(self) -> dict[str, list[Any]]:
        return {"parameter": []}

    @property
    def weak_precision(self) -> Array:
        return np.zeros((0, 0))

    @property
    def versions(self) -> int:
        return self.base.versions

    @property
    def support(self) -> tuple[int, int]:
        return self.base.support

    @cached_property
    def outcomes(self) -> OutcomeRule:
        return self.base.outcomes

    def evaluate(self, coefficients: Array, grid: Rule) -> Evaluation:
        """The gradient is by `base_coefficients`."""
        return self.base.evaluate(*self._for_base(coefficients, grid))

    def probabilities(self, coefficients: Array, rule: Rule) -> Array:
        return self.base.probabilities(*self._for_base(coefficients, rule))

    def all_probabilities(self, coefficients: Array, rule: Rule) -> Array:
        return self.base.all_probabilities(*self._for_base(coefficients, rule))

    def means(self, coefficients: Array, rule: Rule, scores: Array) -> Array:
        return self.base.means(*self._for_base(coefficients, rule), scores)

    def information(self, coefficients: Array, grid: Rule, counts: Array) -> Array:
        raise NotImplementedError("It has no coefficients.")

    def mirrored(self, coefficients: Array, axis: int) -> None:
        return None

    def _for_base(self, coefficients: Array, rule: Rule) -> tuple[Array, Rule]:
        return self.base_coefficients(coefficients), self.base_rule(coefficients, rule)


@dataclass(frozen=True, eq=False)
class Anchored(Borrowing):
    """A batch of anchors."""

    fixed: Array  # the base's coefficients
    mean: float  # of the population in which they were calibrated, on the fixed scale
    sd: float

    def base_coefficients(self, coefficients: Array) -> Array:
        return self.fixed

    def base_rule(self, coefficients: Array, rule: Rule) -> Rule:
        mean, sd = self._line(coefficients)
        with np.errstate(invalid="ignore"):  # far out the masses underflow, and no table reads them
            return rule_at(mean + sd * rule.normal)

    def usual_parameters(self, coefficients: Array) -> Array | None:
        usual, (mean, sd) = self.base.usual_parameters(self.fixed), self._line(coefficients)
        return None if usual is None else on_other_scale(usual, self.kind, -mean / sd, 1 / sd)

    def _line(self, coefficients: Array) -> tuple[float, float]:
        """The population's mean and SD on the scale of the base's own nodes."""
        mean, log_sd = coefficients[0, -2:]
        return (mean - self.mean) / self.sd, np.exp(log_sd) / self.sd


@dataclass(frozen=True, eq=False)
class Population(Further):
    """The mean and the log SD of a factor on the fixed scale. Its table holds the rows of that factor's anchors."""

    kind: int
    anchored: tuple[Anchored, ...]

    @classmethod
    def of(cls, kind: int, batches: tuple[Anchored, ...]) -> Population:
        label = f"{FACTORS[kind]}_population"
        return cls(label, label, (label.replace("_", " "),), kind, batches)

    @property
    def batches(self) -> tuple[Borrowing, ...]:
        """In the order of their rows."""
        return self.anchored

    @property
    def axes(self) -> dict[str, list[Any]]:
        return {"population_parameter": ["mean", "log_sd"]}

    @property
    def weak_precision(self) -> Array:
        return np.diag(np.array([MEAN_SD, LOG_SD_SD]) ** -2.0)

    @cached_property
    def rows(self) -> int:
        return sum(batch.rows * len(batch.names) for batch in self.batches)

    def evaluate(self, coefficients: Array, grid: Rule) -> Evaluation:
        """The curves' slopes come from central differences, which serve every family."""
        nudged = _either_side(grid)
        rows = [batch.table(coefficients, nudged).reshape(-1, len(nudged)) for batch in self.batches]
        below, above = np.split(np.vstack(rows)[None], 2, axis=2)

        def gradient(counts: Array) -> Array:
            by_nodes = np.einsum("jrq,jrq->q", counts, above - below) / (2 * _NUDGE)
            return (self._moves(coefficients, grid) @ by_nodes)[None]

        return Evaluation((below + above) / 2, gradient)

    def information(self, coefficients: Array, grid: Rule, counts: Array) -> Array:
        """At each node, the persons there times their anchors' Fisher information."""
        at_nodes = np.zeros(len(grid))
        for batch, batch_counts in self._with_counts(counts):
            below, above = np.split(np.sqrt(batch.all_probabilities(coefficients, _either_side(grid))), 2, 2)
            persons = np.maximum(batch_counts.reshape(len(below), -1, len(grid)).sum(axis=1), 0)
            at_nodes += (persons * (((above - below) / _NUDGE) ** 2).sum(axis=1)).sum(axis=0)
        moves = self._moves(coefficients, grid)
        return ((moves * at_nodes) @ moves.T)[None]

    def mirrored(self, coefficients: Array, axis: int) -> Array | None:
        return None if axis == self.kind else coefficients

    def _with_counts(self, counts: Array) -> Iterator[tuple[Any, Array]]:
        """Each batch with its share of the counts, in the shape of its table."""
        start = 0
        for batch in self.batches:
            rows = counts[0, start : (start := start + batch.rows * len(batch.names))]
            yield batch, np.ascontiguousarray(rows).reshape(len(batch.names), batch.rows, -1)

    @staticmethod
    def _moves(coefficients: Array, grid: Rule) -> Array:
        """The step of each node that is as good as a unit of each coefficient, (2, nodes)."""
        return np.array([np.full(len(grid), np.exp(-coefficients[0, 1])), grid.normal])


def on_other_scale(usual: Array, kind: int, mean: float, sd: float) -> Array:
    """`Items.usual_parameters` for the factor mean + SD · z, from those for z."""
    rescaled = usual.copy()
    if kind == TIMES:
        rescaled[:, 0], rescaled[:, 1] = usual[:, 0] - usual[:, 1] * mean / sd, usual[:, 1] / sd
    else:
        rescaled[:, 0], rescaled[:, 1] = usual[:, 0] / sd, mean + sd * usual[:, 1]
    return rescaled


def _either_side(rule: Rule) -> Rule:
    return rule_at(np.r_[rule.normal - _NUDGE, rule.normal + _NUDGE])
