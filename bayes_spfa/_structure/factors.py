"""A model's latent factors. Each has an axis: the general ones first, then a `Tilting`, then any specific ones."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from bayes_spfa._basics.quadrature import Rule
from bayes_spfa._basics.types import Array, Tables
from bayes_spfa._families import Items

#: The most that a kernel sums over. A *specific* factor lies beyond them: it hangs on ability, and a term sums it out.
KERNEL_AXES = 3


@dataclass(frozen=True, eq=False)
class Factor:
    """Standard normal on its nodes. `Structure` works out the scales of the general ones itself."""

    name: str
    axis: int
    rule: Rule  # its nodes
    kind: int  # of the variables that measure it
    variables: tuple[str, ...]
    positions: Array  # of those among their kind's

    #: The values that a person must have, for them to say anything about it.
    FEWEST_VALUES: ClassVar[int] = 1
    #: Which of its moments differ between groups.
    GROUP_MOMENTS: ClassVar[tuple[str, ...]] = ("mean", "sd")

    def location(self, coefficients: Array) -> tuple[float, float]:
        """Its mean and SD on the reported scale."""
        return 0.0, 1.0

    def scores(self, coefficients: Array) -> tuple[Array, Array]:
        """What its nodes count as in a mean, and in a mean square, on the reported scale."""
        return self.rule.score, self.rule.square

    def points(self, coefficients: Array) -> Array:
        """Where its nodes lie on that scale."""
        return self.rule.normal

    def margin(self, tables: Tables) -> Array:
        """The whole population's masses on the nodes of those tables."""
        return tables.grid[self.kind].masses


@dataclass(frozen=True, eq=False)
class Tilting(Factor, ABC):
    """A second factor z of the times, on the kernel's third axis. It depends on the others through ability alone.

    It multiplies each time's density by exp(d(t) · z), and scales that to a sum of 1. So a time's curve is its
    distribution at z = 0.
    """

    MOST_NODES: ClassVar[int] = 96

    @property
    @abstractmethod
    def sharpness(self) -> float:
        """The root of a person's posterior precision, given ability. The nodes that it needs grow with that."""

    @property
    @abstractmethod
    def is_standard(self) -> bool:
        """Whether its variance is 1 in the whole population."""

    @abstractmethod
    def slopes(self, coefficients: Array) -> Array:
        """Each time's d, as B-spline coefficients: (times, basis)."""

    @abstractmethod
    def exp_tilts(self, coefficients: Array, family: Items, points: Array | None = None) -> Array:
        """exp(d · z) for a batch's outcomes, at its nodes or at other points: (variables, points, values)."""

    @abstractmethod
    def log_normalisers(self, coefficients: Array, table: Array) -> Array:
        """From the times' table to log E exp(d · z): (its nodes, slots, the table's nodes)."""

    @abstractmethod
    def tilted_tables(self, coefficients: Array, table: Array) -> Array:
        """The times' table at each of its nodes, (its nodes, rows, the table's nodes)."""

    @abstractmethod
    def given_ability(self, tables: Tables, group: int | None = None) -> Array:
        """Its distribution, (its nodes, ability nodes), in a group or at the average background."""
