"""A fit's tables on the test as a whole, and what all of its results share. They wrap ``_analysis`` in labels."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_spfa._analysis.checks import residuals
from bayes_spfa._analysis.checks.predictive import predictive_checks
from bayes_spfa._analysis.scores import estimates as scores
from bayes_spfa._analysis.scores.measured import Measured
from bayes_spfa._basics.arguments import formerly, seed_of, whole
from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._data import Data
from bayes_spfa._data.recipe import Term
from bayes_spfa._families import KIND_NAMES, RESPONSES, TIMES
from bayes_spfa._parts.pacing import summaries as pacing
from bayes_spfa._results.monotonicity import order_warnings
from bayes_spfa._view import association
from bayes_spfa._view.ensemble import BOUNDS, LEVEL, Ensemble
from bayes_spfa._view.simulation import new_persons

_PREDICTION_DRAWS = 200


def add_note(result: Any, *sentences: str) -> Any:
    """To a table's ``attrs["note"]``."""
    if sentences:
        result.attrs["note"] = " ".join([result.attrs.get("note", ""), *sentences]).strip()
    return result


class Results:
    """What a `Fit` can tell. Its subclasses add the curves, and the tables of items, persons and populations."""

    @property
    def data(self) -> Data:
        raise NotImplementedError

    @property
    def _ensemble(self) -> Ensemble:
        raise NotImplementedError

    @property
    def _interval_note(self) -> str:
        raise NotImplementedError

    def eta2(self, level: float = LEVEL) -> pd.Series:
        """The correlation ratio η²: the share of the variance of ability that slowness explains.

        It is Var(E[ability | slowness]) / Var(ability). For a linear relation it is the squared correlation.

        Parameters
        ----------
        level : float
            Of the interval, which is NaN without draws.

        Returns
        -------
        pandas.Series
            ``estimate``, ``lower`` and ``upper``.

        Examples
        --------
        >>> import bayes_spfa as bs
        >>> data = bs.read_data(bs.simulate(300, 6), id="id", responses="y_*", times="t_*")
        >>> fit = bs.Model(data, family="baseline").fit()
        >>> eta2 = fit.laplace(50).eta2()
        >>> bool(eta2["lower"] < eta2["upper"])
        True
        """
        return self._association("eta2", level)

    def correlation(self, level: float = LEVEL) -> pd.Series:
        """The linear correlation of ability and slowness.

        Parameters
        ----------
        level : float
            Of the interval, which is NaN without draws.

        Returns
        -------
        pandas.Series
            ``estimate``, ``lower`` and ``upper``.
        """
        return self._association("correlation", level)

    def variance_explained(self, level: float = LEVEL) -> pd.DataFrame:
        """The shares of the variance of ability that the times and their factors explain, each by itself.

        They overlap, and do not add up.

        Parameters
        ----------
        level : float
            Of the intervals, which are NaN without draws.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``lower`` and ``upper`` for each ``source``. That of "slowness" is `eta2`. That of "pacing",
            if the model has it, is its squared correlation with ability. Both are of the factors, which no test
            measures exactly; "times" is what a person's own observed times predict, apart from what a dependent time
            gives away about its own response.

        Examples
        --------
        >>> import bayes_spfa as bs
        >>> data = bs.read_data(bs.simulate(600, 8, pacing=True), id="id", responses="y_*", times="t_*")
        >>> bs.Model(data, basis=6).fit().variance_explained()["source"].tolist()
        ['slowness', 'pacing', 'times']
        """
        self._needs("variance_explained", TIMES, RESPONSES)
        rows = [("slowness", *self.eta2(level))]
        rows += [(source, *self._ensemble.bounds(*own, level)) for source, own in self._explained.items()]
        return self._if_related(pd.DataFrame(rows, columns=["source", *BOUNDS]))

    def reliability(self) -> pd.Series:
        """The empirical reliability of the EAP scores: their variance over itself plus the mean posterior variance.

        Returns
        -------
        pandas.Series
            A value for each of ``ability``, ``slowness``, ``ability_responses_only`` and ``pacing`` that the model has,
            and for the domains' scores.
        """
        return scores.reliability(self._scores, self._ensemble.sample.weights)

    def precision(self) -> pd.DataFrame:
        """How exact the ability scores are, as 1 / posterior variance, without and with the times.

        Returns
        -------
        pandas.DataFrame
            The rows ``responses_only`` and ``with_times``, with the persons' ``mean``, ``lower_quartile``, ``median``
            and ``upper_quartile``.
        """
        self._needs("precision", RESPONSES)
        return scores.precision_table(self._scores, self._ensemble.sample.weights)

    def precision_by_quintile(self) -> pd.DataFrame:
        """The mean precision of ability in the fifths of the sample by slowness and by ability.

        Returns
        -------
        pandas.DataFrame
            A row per factor and fifth: ``responses_only``, ``with_times`` and ``gain_percent``.
        """
        self._needs("precision_by_quintile", TIMES, RESPONSES)
        return scores.precision_by_quintile(self._scores, self._ensemble.sample.weights)

    def residual_correlations(
        self, level: float = LEVEL, *, threshold: float = residuals.THRESHOLD, seed: int | None = 0
    ) -> pd.DataFrame:
        """Observed minus model-implied correlations, which show local dependence.

        They stay valid under routing. A response counts as its category's score.

        Parameters
        ----------
        level : float
            Of the intervals. Without draws they are those of the observed correlations, by a formula that respects
            weights and clusters, and are somewhat wider than the bootstrap's.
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
        key = level, threshold, seed_of(seed)
        if key not in self._residuals:
            self._residuals[key] = residuals.residual_table(self._ensemble, self.data.clusters, *key)
        return self._residuals[key].copy()

    @formerly(draws="replicates")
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
        structure, rng = self._ensemble.structure, np.random.default_rng(seed_of(seed))
        fitted = self._ensemble.sample
        sample, truth = new_persons(
            structure, self._ensemble.point, fitted, whole("persons", persons, 1), rng
        )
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
        factors = sorted(structure.factors, key=lambda factor: factor.axis)
        truths = pd.DataFrame({f"true_{factor.name}": truth[factor.axis] for factor in factors}, ids)
        return pd.concat([truths, frame], axis=1)

    @cached_property
    def _scores(self) -> pd.DataFrame:
        return scores.score_table(self._ensemble, replace(self._ensemble.sample, conditioned=False))

    @cached_property
    def _measured(self) -> dict[str, Measured]:
        """By the factor's name."""
        return {
            factor.name: Measured.of(self._ensemble.sample, factor)
            for factor in self._ensemble.structure.factors
        }

    def _terms_known(self, factor: str) -> list[tuple[Term, bool]]:
        """Each term of the regression, and whether it has data on the factor. That of a missing value needs none."""
        terms = (term for term in self.data.recipe.terms if term.kind != "reference")
        pairs = zip(terms, self._measured[factor].terms, strict=True)
        return [(term, bool(known) or term.kind == "missing") for term, known in pairs]

    @cached_property
    def _order_warnings(self) -> list[str]:
        return order_warnings(self._ensemble)

    @cached_property
    def _residuals(self) -> dict[Any, pd.DataFrame]:
        return {}

    @cached_property
    def _associations(self) -> tuple[Array, Array]:
        return self._ensemble.values(partial(association.measures, self._ensemble.structure))

    @cached_property
    def _explained(self) -> dict[str, tuple[Array, Array]]:
        ensemble, structure, found = self._ensemble, self._ensemble.structure, {}
        if structure.tilting:
            found["pacing"] = ensemble.values(lambda draw: pacing.with_ability(structure, draw) ** 2)
        by_times = scores.predicted_by_times(structure, ensemble.sample)
        return found | {"times": ensemble.thinned(_PREDICTION_DRAWS).values(by_times)}

    def _association(self, name: str, level: float) -> pd.Series:
        self._needs(name, TIMES, RESPONSES)
        bounds = self._ensemble.bounds(*self._associations, level)[:, association.MEASURES.index(name)]
        return self._if_related(pd.Series(bounds, BOUNDS, name=name))

    @property
    def _relates_factors(self) -> bool:
        """Whether any person has both a response and a time."""
        sample = self._ensemble.sample
        return bool((sample.weights * sample.times.per_person * sample.responses.per_person).any())

    def _if_related(self, result: Any) -> Any:
        """A result on how ability goes with the times, which without such a person would be the prior's."""
        if self._relates_factors:
            return self._noted(result)
        result[list(BOUNDS)] = np.nan
        result.attrs["note"] = "Nobody has both a response and a time, so their relation is not estimated."
        return result

    def _noted(self, result: Any) -> Any:
        if self._interval_note:
            result.attrs["note"] = self._interval_note
        return result

    def _needs(self, name: str, *kinds: int) -> None:
        for kind in kinds:
            if kind not in self._ensemble.structure.kinds:
                raise InputError(f"{name} needs {KIND_NAMES[kind]}s, and this model has none.")
