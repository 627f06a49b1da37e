"""Anchors: variables that keep the curves of an earlier calibration, and so fix the factors' scale.

The model's own factors stay standard normal in the new population, so everything else is fitted as it always is. A
node z stands for the point mean + SD · z of the fixed scale, and an anchor's curve is read there. That mean and that SD
are the anchors' only coefficients. This is fixed-parameter calibration with a free population (Kim, 2006).

Were the nodes on the fixed scale instead, the penalties of many new items would outweigh a few anchors, and stretch the
population. Pacing does have its nodes there, as every time's curve is stated at pacing 0: see ``pacing``.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayes_spfa._basics.quadrature import Rule, rule_at
from bayes_spfa._basics.types import Array
from bayes_spfa._data import ResponseVariable, TimeVariable
from bayes_spfa._families.base import Backend, Evaluation, Further, Items, OutcomeRule
from bayes_spfa._families.factors import FACTORS, TIMES

#: The SDs of the weak priors of a population's mean, and of the log of its SD.
MEAN_SD, LOG_SD_SD = 3.0, 1.0
_NUDGE = 1e-5


class Calibration(NamedTuple):
    """What the variables of one kind had in common in the fit that made their curves. Most are fields of `Layout`."""

    family: str
    scale: str = "normal"
    basis_size: int = 8
    by_score: bool = True
    bounded: bool = False
    monotone_by_default: bool = False
    partial_credit: bool = False
    truncated: bool = False
    guessing: float = 0.0
    #: Of that fit's population, on the fixed scale.
    mean: float = 0.0
    sd: float = 1.0


@dataclass(frozen=True, eq=False)
class Anchor:
    variable: TimeVariable | ResponseVariable
    kind: int
    calibration: Calibration
    coefficients: Array
    monotone: bool = False
    categories: int = 0  # of the response on which a time depends, or 0
    warp: tuple[float, ...] = ()  # the fields of `Warp`, if the time has one
    pacing: tuple[float, ...] = ()  # the time's ``loadings``, ``mean`` and ``sd`` in `Pacing`, if it has them
    #: (draws, 3): how far the calibration may be off, as ``_analysis.linking`` measures it. None if that is not known.
    errors: Array | None = None

    @property
    def name(self) -> str:
        return self.variable.name


@dataclass(frozen=True, eq=False, repr=False)
class Anchors:
    source: str  # for messages
    variables: tuple[Anchor, ...]
    kinds: tuple[int, ...]  # of which the source has variables, here or not
    latent: str  # the source's latent family
    caveats: tuple[str, ...] = ()  # what their errors leave out
    #: How ability went with the times in the population that defined the scale, if that is known: the coefficients of
    #: the latent family, its basis, and atanh of the correlation with pacing.
    base_relation: tuple[float, ...] = ()
    base_copula_basis: int | None = None
    base_link: float = 0.0

    def of(self, kind: int) -> dict[str, Anchor]:
        return {own.name: own for own in self.variables if own.kind == kind}

    @property
    def have_pacing(self) -> bool:
        return any(own.pacing for own in self.variables)

    @property
    def parts(self) -> list[Any]:
        """All that a fingerprint needs."""
        return [part for own in self.variables for part in (own.name, own.calibration, own.coefficients)]

    def __repr__(self) -> str:
        return f"<{len(self.variables)} anchored variables from {self.source}>"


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

    @property
    def outcomes(self) -> OutcomeRule:
        return self.base.outcomes

    def table(self, coefficients: Array, grid: Rule) -> Array:
        return self.base.table(*self._for_base(coefficients, grid))

    def probabilities(self, coefficients: Array, rule: Rule) -> Array:
        return self.base.probabilities(*self._for_base(coefficients, rule))

    def all_probabilities(self, coefficients: Array, rule: Rule) -> Array:
        return self.base.all_probabilities(*self._for_base(coefficients, rule))

    def means(self, coefficients: Array, rule: Rule, scores: Array) -> Array:
        return self.base.means(*self._for_base(coefficients, rule), scores)

    def symbolic(self, backend: Backend, coefficients: Any, grid: Rule) -> Any:
        raise NotImplementedError("Its table is a part of its population's.")

    def gradient(self, coefficients: Array, grid: Rule, counts: Array) -> Array:
        raise NotImplementedError("It has no coefficients.")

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
    calibration: Calibration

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
        (mean, log_sd), own = coefficients[0, -2:], self.calibration
        return (mean - own.mean) / own.sd, np.exp(log_sd) / own.sd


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

    def table(self, coefficients: Array, grid: Rule) -> Array:
        return np.vstack([own.table(coefficients, grid).reshape(-1, len(grid)) for own in self.batches])[None]

    def symbolic(self, backend: Backend, coefficients: Any, grid: Rule) -> Any:
        return backend.evaluated(self, coefficients, grid, (self.rows, len(grid)))

    def evaluate(self, coefficients: Array, grid: Rule) -> Evaluation:
        """The curves' slopes come from central differences, which serve every family."""
        below, above = np.split(self.table(coefficients, _either_side(grid)), 2, axis=2)

        def gradient(counts: Array) -> Array:
            by_nodes = np.einsum("jrq,jrq->q", counts, above - below) / (2 * _NUDGE)
            return (self._moves(coefficients, grid) @ by_nodes)[None]

        return Evaluation((below + above) / 2, gradient)

    def gradient(self, coefficients: Array, grid: Rule, counts: Array) -> Array:
        return self.evaluate(coefficients, grid).gradient(counts)

    def information(self, coefficients: Array, grid: Rule, counts: Array) -> Array:
        """At each node, the persons there times their anchors' Fisher information."""
        at_nodes = np.zeros(len(grid))
        for batch, own in self._with_counts(counts[0]):
            below, above = np.split(np.sqrt(batch.all_probabilities(coefficients, _either_side(grid))), 2, 2)
            persons = np.maximum(own.reshape(len(below), -1, len(grid)).sum(axis=1), 0)
            at_nodes += (persons * (((above - below) / _NUDGE) ** 2).sum(axis=1)).sum(axis=0)
        moves = self._moves(coefficients, grid)
        return ((moves * at_nodes) @ moves.T)[None]

    def mirrored(self, coefficients: Array, axis: int) -> Array | None:
        return None if axis == self.kind else coefficients

    def _with_counts(self, counts: Array) -> Iterator[tuple[Borrowing, Array]]:
        ends = np.cumsum([batch.rows * len(batch.names) for batch in self.batches])
        return zip(self.batches, np.split(counts, ends[:-1]), strict=True)

    @staticmethod
    def _moves(coefficients: Array, grid: Rule) -> Array:
        """The step of each node that is as good as a unit of each coefficient, (2, nodes)."""
        return np.array([np.full(len(grid), np.exp(-coefficients[0, 1])), grid.normal])


def on_other_scale(usual: Array, kind: int, mean: float, sd: float) -> Array:
    """`Items.usual_parameters` for the factor mean + SD · z, from those for z."""
    found = usual.copy()
    if kind == TIMES:
        found[:, 0], found[:, 1] = usual[:, 0] - usual[:, 1] * mean / sd, usual[:, 1] / sd
    else:
        found[:, 0], found[:, 1] = usual[:, 0] / sd, mean + sd * usual[:, 1]
    return found


def _either_side(rule: Rule) -> Rule:
    return rule_at(np.r_[rule.normal - _NUDGE, rule.normal + _NUDGE])
