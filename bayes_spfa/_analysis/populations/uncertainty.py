"""The standard errors, intervals and tests of a fit's statistics of the population.

1. `Uncertainty.source` says where they come from: the fit's draws, or a linearisation by the survey's design.
2. `Uncertainty.spread` takes a statistic's covariances from there.
3. `Uncertainty.estimates` adds the design's degrees of freedom, and widens the errors to match.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import stats

from bayes_spfa._analysis.populations.design import SurveyDesign
from bayes_spfa._analysis.populations.survey import Deviations, Linearisation, Statistic
from bayes_spfa._basics.types import Array
from bayes_spfa._data import Data
from bayes_spfa._execution.parallel import using_threads
from bayes_spfa._parts import Anchors
from bayes_spfa._pml.curvature import CURVATURE_STEPS
from bayes_spfa._pml.resampling import Refit
from bayes_spfa._view.ensemble import Ensemble, central_interval, checked_level

DRAWS = 400


class Spread(NamedTuple):
    values: Array  # (rows, columns)
    covariances: Array  # within each column, (columns, rows, rows)
    draws: Array | None = None  # (draws, rows, columns), if the covariances are theirs


class Estimates(NamedTuple):
    values: Array  # (rows, columns)
    errors: Array
    freedom: Array  # of each row; NaN where its error cannot be estimated
    widening: Array  # of each row, which its errors include
    draws: Array | None

    @property
    def p_values(self) -> Array:
        return 2 * stats.t.sf(np.abs(self.values) / self.errors, self.freedom[:, None])

    def interval(self, level: float) -> Array:
        """(2, rows, columns): a t interval, or the draws' own, stretched as much as that (cf. Hesterberg, 2015)."""
        reach = stats.t.ppf((1 + checked_level(level)) / 2, self.freedom)[:, None]
        if self.draws is None:
            return self.values + np.multiply.outer([-1, 1], reach * self.errors)
        stretch = self.widening[:, None] * reach / stats.norm.ppf((1 + level) / 2)
        return self.values + (central_interval(self.draws, level) - self.values) * stretch


@dataclass(frozen=True, eq=False)
class Uncertainty:
    ensemble: Ensemble
    refit: Refit
    data: Data
    method: str  # of the fit

    @cached_property
    def design(self) -> SurveyDesign:
        return SurveyDesign.of(self.data, self.ensemble.sample)

    @property
    def has_design(self) -> bool:
        return self.data.weights is not None or self.data.clusters is not None

    @property
    def source(self) -> str:
        if self.data.replicate_weights is not None:
            return "replicate weights"
        from_draws = {} if self.has_design else {"nuts": "posterior", "bootstrap": "bootstrap"}
        return from_draws.get(self.method, "sandwich")

    @property
    def uses_draws(self) -> bool:
        return self.source in ("bootstrap", "posterior")

    @cached_property
    def _linearisation(self) -> Linearisation:
        """Under anchors a mean's error includes that of the whole, which new items absorb if their curves are held."""
        return Linearisation(self.refit, CURVATURE_STEPS if Anchors.of(self.refit.structure) else 0)

    @using_threads()
    def spread(self, statistic: Statistic, deviations: Deviations | None = None) -> Spread:
        """By default each row deviates as the groups' means do."""
        values = statistic.function(self.ensemble.point)
        deviations = deviations or [self.design.deviations_by_group] * len(values)
        if self.uses_draws or self.method == "nuts":  # whose estimates are means over the draws
            values, draws = self.ensemble.thinned(DRAWS).values(statistic.function)
        if not self.uses_draws:
            return Spread(values, self._linearisation.covariances(statistic, deviations))
        if direct := statistic.direct:  # which the coefficients' draws leave out: add normal errors for them
            rng, zeros = np.random.default_rng(0), np.zeros(len(values))
            for column in range(values.shape[1]):
                moves = np.nan_to_num([deviate(direct(k, column)) for k, deviate in enumerate(deviations)])
                draws[..., column] += rng.multivariate_normal(
                    zeros, moves @ moves.T, len(draws), method="eigh"
                )
        about_mean = (draws - draws.mean(axis=0)).T
        return Spread(values, about_mean @ about_mean.swapaxes(1, 2) / (len(draws) - 1), draws)

    def estimates(
        self, spread: Spread, freedom: Array | float, inflation: Array | float = 1, rows: Array | None = None
    ) -> Estimates:
        """Of the spread's values, or of ``rows @`` those. A row's variances are multiplied by its ``inflation``."""
        rows = np.eye(len(spread.values)) if rows is None else rows
        if self.source == "posterior":
            freedom, inflation = np.inf, 1
        freedom = np.broadcast_to(np.where(freedom > 0, freedom, np.nan), len(rows))
        values, widening = rows @ spread.values, np.where(np.isnan(freedom), np.nan, np.sqrt(inflation))
        errors = np.sqrt((rows @ spread.covariances * rows).sum(axis=2).T) * widening[:, None]
        draws = None if spread.draws is None else rows @ spread.draws
        return Estimates(values, np.where(np.isnan(values), np.nan, errors), freedom, widening, draws)

    def of_groups(self, spread: Spread) -> Estimates:
        """Each group's values are relative to the whole, so their errors rest on all groups."""
        shares = np.bincount(self.design.groups, self.design.weights) / self.design.weights.sum()
        freedom, inflation = self.design.of_combinations(np.eye(len(shares)) - shares)
        return self.estimates(spread, freedom * (self.design.group_freedom > 0), inflation)

    def of_pairs(self, spread: Spread, first: Array, second: Array) -> Estimates:
        """The first groups' values less the second ones'."""
        groups, testable = np.eye(len(spread.values)), self.design.group_freedom > 0
        freedom, inflation = self.design.of_combinations(pairs := groups[first] - groups[second])
        return self.estimates(spread, freedom * (testable[first] & testable[second]), inflation, pairs)

    def of_slopes(self, statistic: Statistic) -> Estimates:
        sample = self.ensemble.sample
        assert sample.covariates is not None
        corrections = self.design.of_slopes(sample.covariates[sample.weights > 0])
        spread = self.spread(statistic, [correction.deviations for correction in corrections])
        return self.estimates(spread, np.array([correction.freedom for correction in corrections]))
