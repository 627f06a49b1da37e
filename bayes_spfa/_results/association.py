"""How ability goes with the times: in the fit, and as the data show it."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_spfa._analysis.checks import observed
from bayes_spfa._analysis.populations.relation import no_relation_p_value
from bayes_spfa._analysis.scores.estimates import predicted_by_times
from bayes_spfa._basics.arguments import seed_of, whole
from bayes_spfa._basics.types import Array
from bayes_spfa._bayes.extension import CHANGED, PLAIN
from bayes_spfa._families import RESPONSES, TIMES
from bayes_spfa._parts.pacing.summaries import with_ability
from bayes_spfa._pml.subsample import subsample
from bayes_spfa._results.results import Results
from bayes_spfa._view import association
from bayes_spfa._view.ensemble import BOUNDS, LEVEL, Ensemble, central_interval

_REPLICATES, _PREDICTION_DRAWS = 10, 200
#: η² is far above its support if that is below this share of it, lower by this much, and by so many SEs.
_LEAST_SHARE, _LEAST_GAP, _LEAST_ERRORS = 0.75, 0.05, 2.0


class Support(NamedTuple):
    """What the observed mean log time says about η². The shares are of the score's variance."""

    eta2: float
    observed: float  # the share that its tenths explain
    expected: float  # the same in data simulated from the fit
    error: float  # the SE of their difference

    @property
    def supported(self) -> float:
        """The observed share, corrected for the attenuation that the fit's own measurement errors cause."""
        return self.eta2 * max(self.observed, 0) / self.expected if self.expected > 0 else np.nan

    @property
    def falls_short(self) -> bool:
        far = self.supported < min(_LEAST_SHARE * self.eta2, self.eta2 - _LEAST_GAP)
        return bool(far and self.expected - self.observed > _LEAST_ERRORS * self.error)


class AssociationResults(Results):
    def eta2(self, level: float = LEVEL) -> pd.Series:
        """The correlation ratio η²: the share of the variance of ability that slowness explains.

        It is Var(E[ability | slowness]) / Var(ability). For a linear relation it is the squared correlation.

        Parameters
        ----------
        level : float
            Of the interval, which needs draws.

        Returns
        -------
        pandas.Series
            ``estimate``, ``lower`` and ``upper``; and the ``p_value`` against no relation, of a score test for a line
            and three bends. No draw of η² is 0, so the interval is extended to 0 where that test does not reject at
            1 − ``level``. It always holds the estimate. A changed likelihood has no test.

        Examples
        --------
        >>> import bayes_spfa as bs
        >>> data = bs.read_data(bs.simulate(300, 6), id="id", responses="y_*", times="t_*")
        >>> fit = bs.Model(data, family="baseline").fit()
        >>> eta2 = fit.laplace(50).eta2()
        >>> bool(eta2["lower"] < eta2["upper"])
        True
        """
        table = self._association("eta2", level)
        if self._relates_factors and self._likelihood != CHANGED:
            table["p_value"] = self._no_relation
        if "lower" in table:
            lower = 0.0 if table.get("p_value", 0) > 1 - level else table["lower"]
            table[["lower", "upper"]] = np.sort([lower, table["estimate"], table["upper"]])[[0, -1]]
        return table

    def correlation(self, level: float = LEVEL) -> pd.Series:
        """The linear correlation of ability and slowness.

        Parameters
        ----------
        level : float
            Of the interval, which needs draws.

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
            Of the intervals, which need draws.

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
        bounds = [
            self.eta2(level).reindex(BOUNDS),
            *(Ensemble.bounds(*shares, level) for shares in self._explained.values()),
        ]
        return self._if_related(self._table(np.transpose(bounds), source=["slowness", *self._explained]))

    def observed_association(
        self, draws: int = 100, level: float = LEVEL, *, seed: int | None = 0
    ) -> pd.DataFrame:
        """The mean score in tenths of the observed mean log time, beside what the model predicts for it.

        It shows in the data themselves what `eta2` claims of the factors. Where persons took different items, a
        score and a time count by how far they lie from their items' means. From 40,000 persons on, a random part
        of them may be used.

        Parameters
        ----------
        draws : int
            The data sets that are simulated from the fit, in the same cells.
        level : float
            Of the interval of the simulated means.
        seed : int or None
            The same seed gives the same result. None takes a fresh one.

        Returns
        -------
        pandas.DataFrame
            A row per ``tenth``, from the fastest: its ``n`` persons, their typical ``time`` on an item in seconds,
            their ``observed`` share of the top score, and the simulated one: ``expected``, ``lower`` and ``upper``.

        Examples
        --------
        >>> import bayes_spfa as bs
        >>> data = bs.read_data(bs.simulate(300, 6), id="id", responses="y_*", times="t_*")
        >>> fit = bs.Model(data, family="baseline").fit()
        >>> list(fit.observed_association().columns)
        ['tenth', 'n', 'time', 'observed', 'expected', 'lower', 'upper']
        """
        self._needs_plain_likelihood("observed_association")
        self._needs("observed_association", TIMES, RESPONSES)
        seen, simulated = self._tenths(whole("draws", draws, 20), seed_of(seed))
        means = np.array([tenths.score for tenths in simulated])
        columns = {
            "tenth": np.arange(1, observed.TENTHS + 1),
            "n": seen.persons,
            "time": 10 ** (seen.log_time + np.mean([time.low for time in self.data.recipe.times])),
            "observed": seen.score,
            "expected": means.mean(axis=0),
        }
        lower, upper = central_interval(means, level)
        return pd.DataFrame(columns).assign(lower=lower, upper=upper)

    @cached_property
    def _associations(self) -> tuple[Array, Array]:
        return self._ensemble.values(partial(association.measures, self._structure))

    @cached_property
    def _no_relation(self) -> float:
        return no_relation_p_value(self._ensemble.view, self._uncertainty.design)

    @cached_property
    def _explained(self) -> dict[str, tuple[Array, Array]]:
        """By each source but slowness."""
        ensemble, structure, shares = self._ensemble, self._structure, {}
        if structure.tilting:
            shares[structure.tilting.name] = ensemble.values(lambda draw: with_ability(structure, draw) ** 2)
        if self._likelihood == CHANGED:
            return shares
        by_times = predicted_by_times(structure, ensemble.sample)
        return shares | {"times": ensemble.thinned(_PREDICTION_DRAWS).values(by_times)}

    def _association(self, name: str, level: float) -> pd.Series:
        self._needs(name, TIMES, RESPONSES)
        bounds = Ensemble.bounds(*self._associations, level)[:, association.MEASURES.index(name)]
        return self._if_related(self._noted(pd.Series(bounds, BOUNDS, name=name)))

    def _if_related(self, table: Any) -> Any:
        """One on how ability goes with the times, which without such a person would be the prior's."""
        if not self._relates_factors:
            table[[name for name in BOUNDS if name in table]] = np.nan
            table.attrs["note"] = "Nobody has both a response and a time, so their relation is not estimated."
        return table

    def _tenths(self, replicates: int, seed: int) -> tuple[observed.Tenths, list[observed.Tenths]]:
        ensemble = replace(self._ensemble, sample=subsample(self._ensemble.sample))
        seen = observed.tenths(ensemble.structure, ensemble.sample)
        return seen, observed.simulated_tenths(ensemble, replicates, seed)

    @cached_property
    def _support(self) -> Support:
        seen, simulated = self._tenths(_REPLICATES, 0)
        expected = float(np.mean([tenths.explained for tenths in simulated]))
        share = np.clip(expected, 0, 1)
        variance = 4 * share * (1 - share) ** 2 / max(seen.size, 1)  # of an R² (Olkin & Finn, 1995)
        error = float(np.sqrt(variance * (1 + 1 / _REPLICATES)))
        return Support(self.eta2()["estimate"], seen.explained, expected, error)

    @property
    def _support_note(self) -> str:
        """That η² is far above what the data show, or nothing."""
        if (
            self._likelihood != PLAIN
            or not self._relates_factors
            or not (support := self._support).falls_short
        ):
            return ""
        return (
            f"eta2 is {support.eta2:.2f}, far above the {support.supported:.2f} that the observed mean log time "
            f"supports: it explains {max(support.observed, 0):.0%} of the variance of the score, where the model "
            f"expects {support.expected:.0%}. So slowness also stands for something else, such as the items on which a "
            "person dwells. Do not read eta2 as the share that speed explains; see observed_association()."
        )
