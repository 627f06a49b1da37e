"""The coefficients of any kind of fit, and intervals of statistics over them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real

import numpy as np

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._execution.parallel import using_threads
from bayes_spfa._likelihood import Sample
from bayes_spfa._structure import Structure
from bayes_spfa._view.view import View

LEVEL = 0.9
BOUNDS = ("estimate", "lower", "upper")


@dataclass(frozen=True, eq=False)
class Ensemble:
    structure: Structure
    sample: Sample
    draws: Array  # (draws, coefficients); one row for a penalized fit
    estimate: Array | None  # the penalized estimate, or None for a posterior, whose estimates are means
    repeats: Array | None = None  # (draws, persons): how often each bootstrap replicate drew each person

    @property
    def point(self) -> Array:
        """One set of coefficients, for results that cannot be averaged over draws."""
        return self.draws.mean(axis=0) if self.estimate is None else self.estimate

    @cached_property
    def view(self) -> View:
        """At `point`. All results that need it share it."""
        return View(self.structure, self.point, self.sample)

    def views(self, count: int | None = None) -> Iterator[View]:
        """One for each draw in turn; or ``count`` of them, evenly spaced, in which a draw may recur."""
        view, last = None, None
        for number in range(len(self.draws)) if count is None else _spaced(len(self.draws), count):
            if view is None or number != last:
                view, last = self.view.at(self.draws[number]), number
            yield view

    @property
    def has_draws(self) -> bool:
        return len(self.draws) > 1

    @property
    def at_point(self) -> Ensemble:
        """With `point` as its only draw."""
        return replace(self, draws=self.point[None], repeats=None)

    def thinned(self, most: int) -> Ensemble:
        """At most so many draws, evenly spaced."""
        if len(self.draws) <= most:
            return self
        kept = _spaced(len(self.draws), most)
        repeats = None if self.repeats is None else self.repeats[kept]
        return replace(self, draws=self.draws[kept], repeats=repeats)

    def interval(self, statistic: Callable[[Array], Array | float], level: float = LEVEL) -> Array:
        """The estimate and the ends of the central interval, (3, …). The ends are NaN without draws."""
        return self.bounds(*self.values(statistic), level)

    def values(self, statistic: Callable[[Array], Array | float]) -> tuple[Array, Array]:
        """The statistic's estimate, and its value at each draw."""
        with using_threads():
            values = np.array([statistic(draw) for draw in self.draws], dtype=float)
        return values.mean(axis=0) if self.estimate is None else np.asarray(statistic(self.estimate)), values

    @staticmethod
    def bounds(centre: Array, values: Array, level: float) -> Array:
        return np.array([centre, *central_interval(values, level)])


def _spaced(length: int, count: int) -> Array:
    return np.linspace(0, length - 1, count).round().astype(int)


def checked_level(level: float) -> float:
    if not (isinstance(level, Real) and 0 < level < 1):
        raise InputError(f"level must lie between 0 and 1, such as 0.9, not {level!r}.")
    return level


def central_interval(values: Array, level: float = LEVEL) -> Array:
    """Over the first axis, (2, …).

    The quantiles are those that a further draw falls beyond with the stated chance; the usual linear ones
    would make the 90% interval of 100 replicates an 88% one. They are NumPy's "weibull" ones, but its `nanquantile`
    takes a column at a time, and up to ten times as long.
    """
    level = checked_level(level)
    if len(values) < 2:
        return np.full((2, *values.shape[1:]), np.nan)
    # A statistic that some draws lack, such as a correlation in a resample without spread, uses the others.
    ordered, known = np.sort(values, axis=0), (~np.isnan(values)).sum(axis=0)
    ends = []
    for share in ((1 - level) / 2, (1 + level) / 2):
        place = np.clip(share * (known + 1) - 1, 0, np.maximum(known - 1, 0))[None]
        below, above = (np.take_along_axis(ordered, at(place).astype(int), 0) for at in (np.floor, np.ceil))
        ends.append((below + (above - below) * (place % 1))[0])
    return np.array(ends)
