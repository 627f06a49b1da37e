"""Standard errors, intervals and tests of a table of estimates, from draws or from covariances."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import stats

from bayes_spfa._basics.types import Array
from bayes_spfa._view.ensemble import central_interval


@dataclass(frozen=True, eq=False)
class Spread:
    """Of a statistic with the shape (rows, columns): either its draws, or the covariances within each column."""

    draws: Array | None = None  # (draws, rows, columns)
    covariances: Array | None = None  # (columns, rows, rows)
    combinations: Array | None = None  # of the covariances' rows

    def combined(self, combinations: Array) -> Spread:
        """That of ``combinations @ statistic``."""
        return (
            replace(self, combinations=combinations)
            if self.draws is None
            else Spread(combinations @ self.draws)
        )

    @property
    def variances(self) -> Array:
        if self.draws is not None:
            return self.draws.var(axis=0, ddof=1)
        assert self.covariances is not None
        combinations = np.eye(self.covariances.shape[1]) if self.combinations is None else self.combinations
        return (combinations @ self.covariances * combinations).sum(axis=2).T


@dataclass(frozen=True, eq=False)
class Estimates:
    values: Array  # (rows, columns)
    spread: Spread
    freedom: Array  # of each row; NaN where its error cannot be estimated
    widening: Array  # of each row's errors

    @cached_property
    def errors(self) -> Array:
        return np.sqrt(self.spread.variances) * self.widening[:, None]

    @property
    def p_values(self) -> Array:
        return 2 * stats.t.sf(np.abs(self.values) / self.errors, self.freedom[:, None])

    def interval(self, level: float) -> Array:
        """(2, rows, columns): a t interval, or the draws' own, stretched as much as that (cf. Hesterberg, 2015)."""
        draws = self.spread.draws
        ends = central_interval(np.zeros((1, 1, 1)) if draws is None else draws, level)  # it checks the level
        reach = stats.t.ppf((1 + level) / 2, self.freedom)[:, None]
        if draws is None:
            return self.values + np.multiply.outer([-1, 1], reach * self.errors)
        stretch = self.widening[:, None] * reach / stats.norm.ppf((1 + level) / 2)
        return self.values + (ends - self.values) * stretch
