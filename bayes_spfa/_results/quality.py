"""How exact a fit's scores are, and how well its model reproduces the data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_spfa._analysis.checks import residuals
from bayes_spfa._analysis.checks.predictive import predictive_checks
from bayes_spfa._analysis.populations.score_errors import ScoreErrors
from bayes_spfa._analysis.scores import estimates
from bayes_spfa._basics.arguments import seed_of, whole
from bayes_spfa._basics.types import Array
from bayes_spfa._families import RESPONSES, TIMES
from bayes_spfa._results.results import Results
from bayes_spfa._view.ensemble import LEVEL


class QualityResults(Results):
    def reliability(self) -> pd.Series:
        """The empirical reliability of the EAP scores: their variance over itself plus the mean posterior variance.

        Returns
        -------
        pandas.Series
            A value for each of ``ability``, ``slowness``, ``ability_responses_only`` and ``pacing`` that the model has,
            and for the domains' scores. `summary` has their intervals.
        """
        self._needs_posteriors("reliability")
        return estimates.reliability(self._scores, self._ensemble.sample.weights)

    def precision(self, level: float = LEVEL) -> pd.DataFrame:
        """How exact the ability scores are, as 1 / posterior variance, without and with the times.

        Parameters
        ----------
        level : float
            Of the intervals, which need draws.

        Returns
        -------
        pandas.DataFrame
            The rows ``responses_only`` and ``with_times``, with the persons' ``mean``, ``lower_quartile``, ``median``
            and ``upper_quartile``, each with its ``_lower`` and ``_upper``.
        """
        self._needs_posteriors("precision")
        self._needs("precision", RESPONSES)
        return self._of_scores(estimates.precision_table, level)

    def precision_by_quintile(self, level: float = LEVEL) -> pd.DataFrame:
        """The mean precision of ability in the fifths of the sample by slowness and by ability.

        Parameters
        ----------
        level : float
            Of the intervals, which need draws.

        Returns
        -------
        pandas.DataFrame
            A row per factor and fifth: ``responses_only``, ``with_times`` and ``gain_percent``, each with its
            ``_lower`` and ``_upper``.
        """
        self._needs_posteriors("precision_by_quintile")
        self._needs("precision_by_quintile", TIMES, RESPONSES)
        return self._of_scores(estimates.precision_by_quintile, level)

    def residual_correlations(
        self, level: float = LEVEL, *, threshold: float = residuals.THRESHOLD, seed: int | None = 0
    ) -> pd.DataFrame:
        """Observed minus model-implied correlations, which show local dependence.

        They stay valid under routing. A response counts as its category's score.

        Parameters
        ----------
        level : float
            Of the intervals. Without draws, or with clusters, they are those of the observed correlations, by a
            formula that respects the design, and are somewhat wider than the bootstrap's.
        threshold : float
            A pair is flagged if its interval lies wholly beyond ± this.
        seed : int or None
            The same seed gives the same result. None takes a fresh one.

        Returns
        -------
        pandas.DataFrame
            A row per pair of variables: ``first``, ``second``, ``residual``, ``lower``, ``upper``, ``flagged``,
            ``observed``, ``implied`` and ``n``, the persons who have both. With fewer than 10 a pair is NaN. So is
            an interval without draws if the correlation rests on one or two persons.
        """
        self._needs_plain_likelihood("residual_correlations")
        key = level, threshold, seed_of(seed)
        if key not in self._residuals:
            self._residuals[key] = residuals.residual_table(self._ensemble, *key)
        return self._residuals[key].copy()

    def checks(
        self, draws: int = 200, level: float = LEVEL, *, seed: int | None = 0
    ) -> dict[str, pd.DataFrame]:
        """Predictive checks: statistics of the data beside those of data simulated from the fit, in the same cells.

        Parameters
        ----------
        draws : int
            The simulated data sets. A flag takes at least 200.
        level : float
            Of the interval of the simulated statistics.
        seed : int or None
            The same seed gives the same result. None takes a fresh one.

        Returns
        -------
        dict of pandas.DataFrame
            Under "residuals", "nonlinear", "times", "categories", "total_score" and "item_fit", where they apply.
            Each has its labels, ``observed``, ``expected``, ``lower``, ``upper``, ``p_value`` and ``flagged``, at p ≤
            0.01. In "residuals" a flag follows the rule of `residual_correlations`.

        Notes
        -----
        "nonlinear" correlates each pair with one or both replaced by the squared distance of its rank from the middle,
        which shows a U-shaped mean or a shared spread. "times" has four moments and five quantiles. "item_fit" has each
        item's mean score in fifths of the rest score. The p-values of statistics that the model fits are conservative.

        A design counts as adaptive if those who have some variable differ clearly, and by 0.05 SD, from all persons.
        Omissions can cause that too. The factors are then drawn from each person's posterior, and "item_fit" is a
        Lagrange multiplier test in fifths of ability.

        Examples
        --------
        >>> import bayes_spfa as bs
        >>> data = bs.read_data(bs.simulate(300, 6), id="id", responses="y_*", times="t_*")
        >>> fit = bs.Model(data, family="baseline").fit()
        >>> list(fit.checks(20)["categories"].columns[:4])
        ['item', 'category', 'observed', 'expected']
        """
        self._needs_plain_likelihood("checks")
        categories = [variable.categories for variable in self.data.recipe.responses]
        return predictive_checks(self._ensemble, categories, whole("draws", draws, 20), level, seed_of(seed))

    def simulate(self, persons: int, *, seed: int | None = 0) -> pd.DataFrame:
        """Simulate persons from the estimated model.

        Parameters
        ----------
        persons : int
            How many.
        seed : int or None
            The same seed gives the same result. None takes a fresh one.

        Returns
        -------
        pandas.DataFrame
            ``true_slowness``, ``true_ability`` and any ``true_pacing`` and ``true_ability_<domain>``, and then the
            columns of `Data.to_frame`.
        """
        self._needs_plain_likelihood("simulate")
        rng = np.random.default_rng(seed_of(seed))
        sample, truth = self._ensemble.view.new_persons(whole("persons", persons, 1), rng)
        ids = pd.RangeIndex(1, persons + 1, name="id")
        frame = replace(
            self.data,
            ids=ids,
            times=sample.times,
            responses=sample.responses,
            groups=sample.groups,
            covariates=sample.covariates,
            _trimmed=None,
            _short_times=None,
        ).to_frame()
        factors = sorted(self._structure.factors, key=lambda factor: factor.axis)
        truths = pd.DataFrame({f"true_{factor.name}": truth[factor.axis] for factor in factors}, ids)
        return pd.concat([truths, frame], axis=1)

    def _of_scores(
        self, statistic: Callable[[pd.DataFrame, Array], pd.DataFrame], level: float
    ) -> pd.DataFrame:
        """A table from the scores and the weights. With draws, the ends of each column's intervals follow."""
        table = statistic(self._scores, self._ensemble.sample.weights)
        if self._draws is None:
            return table
        reach = self._score_errors.reach(statistic, level)
        ends = {
            f"{name}_{end}": table[name] + sign * reach[:, k]
            for k, name in enumerate(table)
            for end, sign in (("lower", -1), ("upper", 1))
        }
        return table.assign(**ends)

    @cached_property
    def _score_errors(self) -> ScoreErrors:
        persons = replace(self._with_evidence(self._ensemble.sample), conditioned=False)
        return ScoreErrors.of(self._ensemble, persons, self._scores, self._uncertainty.design)

    @cached_property
    def _residuals(self) -> dict[Any, pd.DataFrame]:
        return {}
