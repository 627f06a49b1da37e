"""What passes from the families' tables through the terms to the kernel, and back.

A term changes some of the `Inputs` in place, and returns its way back. That takes the `Derivatives` by the inputs as
the term left them, and changes them in place into those by the inputs as it got them. So a chain of terms is
reverse-mode differentiation by hand (Griewank & Walther, 2008).
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bayes_spfa._basics.types import Array, Tables
from bayes_spfa._families import ABILITY, SLOWNESS
from bayes_spfa._likelihood.intervals import Intervals
from bayes_spfa._likelihood.posteriors import SpecificLikelihoods


@dataclass(eq=False)
class Inputs:
    """Of the kernel. They begin as the model's ``tables``."""

    tables: Tables
    times: Array
    responses: Array
    nodes: Array
    further: dict[str, Any]  # the parts' tables, and what their terms derive from them
    #: If the scale is held (``_pml.holding``), what is added to the log-integrand at the nodes of each axis.
    holds: Sequence[Array] = ()
    #: By axis, what is added to each person's log-integrand: (persons, nodes).
    offsets: dict[int, Array] = field(default_factory=dict)
    constants: Array | float = 0.0  # added to each person's log-likelihood
    specific: SpecificLikelihoods | None = None  # from a term that sums out specific factors

    @classmethod
    def of(cls, tables: Tables, holds: Sequence[Array] = ()) -> Inputs:
        return cls(tables, tables.times, tables.responses, tables.nodes, dict(tables.further), holds)

    def copy(self) -> Inputs:
        return replace(self, further=dict(self.further), offsets=dict(self.offsets))

    def add_offsets(self, axis: int, offsets: Array) -> None:
        self.offsets[axis] = self.offsets[axis] + offsets if axis in self.offsets else offsets


@dataclass(eq=False)
class Derivatives:
    """Of the weighted log-likelihood, by the `Inputs` of the same names."""

    times: Array
    responses: Array
    nodes: Array
    further: dict[Hashable, Any]
    #: Each person's weight times their posterior along each of the kernel's axes, if they have any offsets.
    offsets: tuple[Array, ...]
    constants: Array  # the persons' weights
    holds: dict[int, Array] = field(default_factory=dict)  # by axis: the persons' pooled posterior

    def add(self, other: Derivatives) -> None:
        """Those by other persons, as far as the inputs are shared."""
        self.times, self.responses = self.times + other.times, self.responses + other.responses
        self.nodes = self.nodes + other.nodes
        self.further |= {key: self.further.get(key, 0) + more for key, more in other.further.items()}
        self.holds |= {axis: self.holds.get(axis, 0) + more for axis, more in other.holds.items()}


Back = Callable[[Derivatives], None]
Term = Callable[[Inputs], Back]


def through(terms: Iterable[Term], inputs: Inputs) -> Back:
    """The terms in turn, as one."""
    ways_back = [term(inputs) for term in terms]

    def back(by: Derivatives) -> None:
        for way_back in reversed(ways_back):
            way_back(by)

    return back


def hold(inputs: Inputs) -> Back:
    """The holds on the general factors go into the node masses. A part's terms apply those on its own factors."""
    factors = np.outer(np.exp(inputs.holds[SLOWNESS]), np.exp(inputs.holds[ABILITY]))
    nodes = inputs.nodes = inputs.nodes * factors

    def back(by: Derivatives) -> None:
        pooled = by.nodes * nodes
        by.nodes = by.nodes * factors
        by.holds |= {SLOWNESS: pooled.sum(axis=1), ABILITY: pooled.sum(axis=0)}

    return back


def interval_rows(intervals: Intervals, inputs: Inputs) -> Back:
    """Censored and rounded times get their rows."""
    inputs.times, gathered = intervals.extended(inputs.times)

    def back(by: Derivatives) -> None:
        by.times = gathered(by.times)

    return back


@dataclass(frozen=True, eq=False)
class Evidence:
    """What else is known of each person's factor, as a log-likelihood that no coefficient changes."""

    axis: int
    nodes: Array
    logliks: Array  # (persons, those nodes)

    def __call__(self, inputs: Inputs) -> Back:
        """On other nodes it is interpolated."""
        wanted = inputs.tables.grid[self.axis].normal
        shares = np.array([np.interp(wanted, self.nodes, unit) for unit in np.eye(len(self.nodes))])
        inputs.add_offsets(self.axis, self.logliks @ shares)
        return lambda by: None
