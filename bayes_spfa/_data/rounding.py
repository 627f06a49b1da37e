"""Recorded times that stand for intervals: the readings of a coarse clock, and values on which many times pile up."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayes_spfa._basics.types import Array

#: The end of an interval that has none, in seconds. JSON cannot hold infinity.
FOREVER = 1e300


class Clock(NamedTuple):
    """The readings that count as rounded to the nearest, in seconds: from ``first`` to ``last``, in steps."""

    step: float
    first: float
    last: float

    @property
    def reaches_zero(self) -> bool:
        """Whether its first interval does. Many clocks show one step for anything shorter, so that reading's does."""
        return self.first <= self.step

    @property
    def zero(self) -> float:
        """What a cell holds for a reading of 0, which has no logarithm: the middle of its interval."""
        return self.step / 4

    def intervals(self) -> Array:
        """Rows like a `Pile`."""
        readings = self.first + self.step * np.arange(round((self.last - self.first) / self.step) + 1)
        edges = np.r_[0.0 if self.reaches_zero else self.first - self.step / 2, readings + self.step / 2]
        return np.column_stack([edges[:-1], edges[1:], np.where(readings, readings, self.zero)])


class Pile(NamedTuple):
    """In seconds."""

    start: float
    end: float
    value: float


class Rounding(NamedTuple):
    """The intervals of one time, in rising order. A time outside them counts as exact."""

    starts: Array
    ends: Array
    values: Array  # what is recorded for each

    @classmethod
    def of(cls, clock: Clock | None, piles: Sequence[Pile]) -> Rounding | None:
        """In log10 seconds. A pile's interval takes in those that it overlaps."""
        rows = clock.intervals() if clock else np.zeros((0, 3))
        for start, end, value in piles:
            met = (rows[:, 1] > start * (1 + 1e-9)) & (rows[:, 0] < end * (1 - 1e-9))
            merged = rows[met, 0].min(initial=start), rows[met, 1].max(initial=end), value
            rows = np.vstack([rows[~met], merged])
        with np.errstate(divide="ignore"):
            logs = np.where(rows < FOREVER, np.log10(rows), np.inf)
        return cls(*logs[np.argsort(rows[:, 0])].T) if len(rows) else None

    def rescaled(self, low: float, high: float) -> Rounding | None:
        """On the scale of cells with that range. An interval that reaches one of its ends is open on that side."""
        starts, ends, values = ((logs - low) / (high - low) for logs in self)
        edges = np.array([starts, ends])
        starts, ends = np.select([edges < 1e-9, edges > 1 - 1e-9], [-np.inf, np.inf], edges)
        inside = starts < ends
        return Rounding(starts[inside], ends[inside], values[inside].clip(0, 1)) if inside.any() else None

    def interval_of(self, times: Array) -> Array:
        """−1 for none."""
        places = np.searchsorted(self.starts, times, side="right") - 1
        return np.where(times < self.ends[places], places, -1)

    def recorded(self, times: Array) -> Array:
        places = self.interval_of(times)
        return np.where(places < 0, times, self.values[places])

    def bounds(self, times: Array) -> tuple[Array, Array]:
        """Between which each recorded time really lay."""
        places = self.interval_of(times)
        exact = places < 0
        return np.where(exact, times, self.starts[places]), np.where(exact, times, self.ends[places])
