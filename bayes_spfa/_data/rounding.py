"""Times that a coarse clock recorded. Each stands for the interval of the times that are nearest to it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayes_spfa._basics.types import Array


class Rounding(NamedTuple):
    """Adjoining intervals of one time, on the scale of its cells. A time outside them counts as exact.

    An interval that reaches an end of the range is open on that side.
    """

    edges: Array  # (intervals + 1,)
    values: Array  # (intervals,): what a cell holds for each

    def interval_of(self, times: Array) -> Array:
        """−1 for none."""
        places = np.searchsorted(self.edges, times, side="right") - 1
        return np.where(places < len(self.values), places, -1)

    def recorded(self, times: Array) -> Array:
        places = self.interval_of(times)
        return np.where(places < 0, times, self.values[places])

    def bounds(self, times: Array) -> tuple[Array, Array]:
        """Between which each recorded time really lay."""
        places = self.interval_of(times)
        return np.where(places < 0, times, self.edges[places]), np.where(
            places < 0, times, self.edges[places + 1]
        )


class Clock(NamedTuple):
    """The readings that count as rounded, in seconds: from ``first`` to ``last``, in steps."""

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

    def rounding(self, low: float, high: float) -> Rounding | None:
        """For cells whose range is from ``low`` to ``high`` in log10 seconds; None if no interval lies in it."""
        readings = self.first + self.step * np.arange(round((self.last - self.first) / self.step) + 1)
        bottom = 0.0 if self.reaches_zero else self.first - self.step / 2
        with np.errstate(divide="ignore"):
            edges, values = (
                (np.log10(seconds) - low) / (high - low)
                for seconds in (
                    np.r_[bottom, readings + self.step / 2],
                    np.where(readings, readings, self.zero),
                )
            )
        edges = np.select([edges < 1e-9, edges > 1 - 1e-9], [-np.inf, np.inf], edges)
        inside = np.flatnonzero(edges[:-1] < edges[1:])
        return Rounding(edges[inside[0] : inside[-1] + 2], values[inside].clip(0, 1)) if len(inside) else None
