"""The time transform: from a rescaled log time to the axis on which its splines lie.

Knots that are spread between the two most extreme times follow those two, and not the data. The transform is
nearly the identity over the bulk of an item's times and levels off beyond it, on each side at its own distance. So
an outlying time, however far out, counts as a very short or a very long one and no more.

With d the distance from the median and R the reach on that side, it is d / (1 + |d / R|⁴)^¼, rescaled to [0, 1].
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import truncnorm

from bayes_spfa._basics.types import Array
from bayes_spfa._data.cells import CENSORED, Cells
from bayes_spfa._data.censoring import interval_normal, time_bounds
from bayes_spfa._data.rounding import Rounding

_POWER = 4  # which the code takes as two squares, or two roots, for speed
#: The reach in SDs, were the times log-normal, and the share of them in each tail from which it is measured.
_REACH, _TAIL = 2.3, 0.025
#: Beyond so many reaches the transform has under 1% of its slope, and no longer tells times apart.
_OUTLYING = 2.5
#: The transform of the most extreme of some thousand log-normal times, in reaches.
_USUAL_END = 0.96


class Warp(NamedTuple):
    """The transforms of several times, or of many cells: each array has a value for each."""

    median: Array
    reach_below: Array
    reach_above: Array

    @classmethod
    def learn(cls, times: Cells, weights: Array, rounding: Sequence[Rounding | None]) -> Warp:
        """From the weighted quantiles of each variable."""
        order = np.argsort(times.variable, kind="stable")
        ends = np.cumsum(np.bincount(times.variable, minlength=times.n_variables))[:-1]
        cells = times.value, weights[times.person], times.marked(CENSORED)
        variables = zip(*(np.split(column[order], ends) for column in cells), rounding, strict=True)
        low, median, high = np.array([_quantiles(*variable) for variable in variables]).T
        # Times that pile up at a limit, or on one value, leave a side without any spread of its own.
        width = np.where(high > low, high - low, 1.0)
        sides = (np.maximum(side, width / 4) for side in (median - low, high - median))
        below, above = (side * _REACH / ndtri(1 - _TAIL) for side in sides)
        # Where an open interval holds just the short tail, there is no outlier to bound. And the density within the
        # wide intervals there is whatever the penalties make it, which is normal on this axis. So it hardly bends.
        open_to = [r.ends[0] if r and np.isinf(r.starts[0]) else np.inf for r in rounding]
        below = np.where(open_to < (low + median) / 2, np.maximum(below, 2 * median), below)
        return cls(median, below, above)

    @property
    def spread(self) -> Array:
        """The SD of the rescaled log times, were they normal."""
        return (self.reach_below + self.reach_above) / (2 * _REACH)

    def take(self, variables: Array) -> Warp:
        return Warp(*(values[variables] for values in self))

    def forward(self, times: Array) -> tuple[Array, Array]:
        """The places on the splines' axis, and the log of the transform's slope there."""
        low, high = self._ends()
        levelled, log_slope = self._levelled(times)
        return (levelled - low) / (high - low), log_slope - np.log(high - low)

    def inverse(self, places: Array) -> Array:
        low, high = self._ends()
        levelled = low + places * (high - low)
        return self.median + levelled / np.sqrt(np.sqrt(1 - self._ratio(levelled)))

    def is_outlying(self, times: Array) -> Array:
        """Whether each time lies where the transform has levelled off."""
        return self._ratio(times - self.median) > _OUTLYING**_POWER

    def _ends(self) -> tuple[Array, Array]:
        return self._levelled(np.zeros(1))[0], self._levelled(np.ones(1))[0]

    def _levelled(self, times: Array) -> tuple[Array, Array]:
        distance = times - self.median
        log_shrinkage = -np.log1p(self._ratio(distance)) / _POWER
        return distance * np.exp(log_shrinkage), (_POWER + 1) * log_shrinkage

    def _ratio(self, distance: Array) -> Array:
        return np.square(np.square(distance / np.where(distance < 0, self.reach_below, self.reach_above)))


def lognormal_departures(points: Array, end: float, precision: float) -> tuple[Array, Array]:
    """How log-normal times differ from times that are normal on the transformed axis, at points between ±``end``.

    With d the log time in units of that axis: the log of d′, and what the slope of the log-density gains.
    """
    reach = end / _USUAL_END
    levelled = np.clip(points, -end, end) / reach
    room = 1 - levelled**_POWER
    by_jacobian = (_POWER + 1) * levelled ** (_POWER - 1) / (room * reach)
    by_square = precision * reach * levelled * (room ** (-1 - 2 / _POWER) - 1)
    return -(1 + 1 / _POWER) * np.log(room), by_jacobian - by_square


def _quantiles(values: Array, weights: Array, censored: Array, rounding: Rounding | None) -> Array:
    """Those that a limit or the rounding hides are taken from a normal distribution."""
    # The nudge keeps a share off the steps of the distribution function, where rounding would decide.
    shares = np.array([_TAIL, 0.5, 1 - _TAIL]) + 1e-9
    given = weights if weights.any() else None
    quantiles = np.quantile(values, shares, weights=given, method="inverted_cdf")
    if not (censored.any() or rounding):
        return quantiles
    lower, upper = time_bounds(values, censored, rounding)
    hidden = quantiles >= values.min(where=censored, initial=np.inf)
    if rounding:
        starts, ends = rounding.bounds(quantiles)
        # Times beyond the outer quantiles count as censored there, so that no outlier has a say.
        short, long = upper <= starts[0], lower >= ends[-1]
        lower = np.select([short, long], [-np.inf, ends[-1]], lower)
        upper = np.select([short, long], [starts[0], np.inf], upper)
    mean, sd = interval_normal(values, lower, upper, given)
    for k in np.flatnonzero((starts < ends) & ~hidden) if rounding else ():
        below, through = (np.average(values < edge, weights=given) for edge in (starts[k], ends[k]))
        ends_in_sds = (starts[k] - mean) / sd, (ends[k] - mean) / sd
        share_within = (shares[k] - below) / (through - below)
        quantiles[k] = truncnorm.ppf(share_within, *ends_in_sds, mean, sd).clip(0, 1)
    return np.where(hidden, np.maximum(quantiles, mean + sd * ndtri(shares)), quantiles)
