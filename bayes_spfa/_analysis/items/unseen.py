"""Each parameter's regression on the scale that suits it, and the parameters of items that nobody has taken."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtri
from scipy.stats import truncnorm

from bayes_spfa._analysis.items.regression import Design, Regression, regress
from bayes_spfa._basics.types import Array
from bayes_spfa._view.ensemble import central_interval

_ROWS_AT_ONCE = 200
_ROUNDING = 1e-9


class Link(NamedTuple):
    """To the scale of a regression, and back. A new item's value is cut to ``ends`` there, as a truncated normal."""

    to: Callable[[Array], Array] = np.asarray
    back: Callable[[Array], Array] = np.asarray
    ends: tuple[float, float] = (-np.inf, np.inf)


LINEAR, POSITIVE, LOG = Link(), Link(ends=(0.0, np.inf)), Link(np.log, np.exp)


def share_link(draws: Array) -> Link:
    """The logit, unless the family lets a share reach 0 or 1."""
    return Link(logit, expit) if ((draws > 0) & (draws < 1)).all() else Link(ends=(0.0, 1.0))


@dataclass(frozen=True, eq=False)
class Parameter:
    """One column of the table of items."""

    design: Design
    draws: Array  # (draws, items)
    link: Link
    seed: int
    #: For a difficulty, the discrimination. A difficulty is −intercept / slope, so whatever moves the intercept moves
    #: it by 1 / slope: its residual has the variance σ₁² + σ₂² / slope², and a flat item's wild value has no say.
    divisor: Parameter | None = None

    @property
    def is_shared(self) -> bool:
        """Whether all items have one value, as the asymptotes of a 2PL do."""
        return self.draws.shape[1] > 1 and bool((np.ptp(self.draws, axis=1) <= _ROUNDING).all())

    @cached_property
    def regression(self) -> Regression:
        inflation = self.divisor.inflation(self.divisor.draws) if self.divisor else None
        return regress(
            self.design, self.link.to(self.draws), np.random.default_rng([self.seed, 0]), inflation
        )

    def inflation(self, slopes: Array) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            return np.mean(self.draws**2) / slopes**2

    def predicted(self, rows: Array, level: float) -> Array:
        """The median and the ends of the central predictive interval, (3, rows); NaN where the items do not tell."""
        bounds = np.full((3, len(rows)), np.nan)
        if self.is_shared:
            shared = self.draws[:, :1]
            return np.broadcast_to(
                [np.median(shared, axis=0), *central_interval(shared, level)], bounds.shape
            )
        distinct, places = np.unique(rows, axis=0, return_inverse=True)
        bounds, known = bounds[:, : len(distinct)], np.flatnonzero(self.design.determines(distinct))
        for start in range(0, len(known), _ROWS_AT_ONCE):
            chunk = known[start : start + _ROWS_AT_ONCE]
            means, sds = self._moments(distinct[chunk])
            median = self._quantile(np.array(0.5), means.mean(axis=0), np.median(sds, axis=0))
            bounds[:, chunk] = median, *central_interval(self._new_values(means, sds), level)
        with np.errstate(over="ignore"):
            return self.link.back(bounds[:, places.ravel()])

    def _moments(self, rows: Array) -> tuple[Array, Array]:
        if (divisor := self.divisor) is None:
            return self.regression.predictive(rows)
        if divisor.is_shared:
            slopes = divisor.draws[self.regression.sources, :1]
        else:
            slopes = divisor._new_values(*divisor._moments(rows))
        return self.regression.predictive(rows, divisor.inflation(slopes))

    def _new_values(self, means: Array, sds: Array) -> Array:
        """All rows get the same evenly spread chances, so that no prediction depends on the others."""
        ranks = np.random.default_rng([self.seed, 1]).permutation(len(means))
        return self._quantile((ranks[:, None] + 0.5) / len(means), means, sds)

    def _quantile(self, chances: Array, means: Array, sds: Array) -> Array:
        if np.isinf(self.link.ends).all():
            return means + sds * ndtri(chances)
        low, high = ((end - means) / sds for end in self.link.ends)
        return truncnorm.ppf(chances, low, high, means, sds)
