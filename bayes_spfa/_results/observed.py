"""The association of score and time as the data show it, beside what the fit makes of it."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_spfa._analysis.checks import observed
from bayes_spfa._basics.arguments import formerly, seed_of, whole
from bayes_spfa._families import RESPONSES, TIMES
from bayes_spfa._pml.subsample import subsample
from bayes_spfa._results.results import Results
from bayes_spfa._view.ensemble import LEVEL, central_interval

_REPLICATES = 10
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


class ObservedResults(Results):
    @formerly(draws="replicates")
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
        self._needs("observed_association", TIMES, RESPONSES)
        found, simulated = self._tenths(whole("draws", draws, 20), seed_of(seed))
        means = np.array([each.score for each in simulated])
        columns = {
            "tenth": np.arange(1, observed.TENTHS + 1),
            "n": found.persons,
            "time": 10 ** (found.log_time + np.mean([time.low for time in self.data.recipe.times])),
            "observed": found.score,
            "expected": means.mean(axis=0),
        }
        return pd.DataFrame(
            columns | dict(zip(("lower", "upper"), central_interval(means, level), strict=True))
        )

    def _tenths(self, replicates: int, seed: int) -> tuple[observed.Tenths, list[observed.Tenths]]:
        ensemble = replace(self._ensemble, sample=subsample(self._ensemble.sample))
        found = observed.tenths(ensemble.structure, ensemble.sample)
        return found, observed.simulated_tenths(ensemble, replicates, seed)

    @cached_property
    def _support(self) -> Support:
        found, simulated = self._tenths(_REPLICATES, 0)
        expected = float(np.mean([each.explained for each in simulated]))
        share = np.clip(expected, 0, 1)
        variance = 4 * share * (1 - share) ** 2 / max(found.size, 1)  # of an R² (Olkin & Finn, 1995)
        error = float(np.sqrt(variance * (1 + 1 / _REPLICATES)))
        return Support(self.eta2()["estimate"], found.explained, expected, error)

    @property
    def _support_note(self) -> str:
        """That η² is far above what the data show, or nothing."""
        if not self._relates_factors or not (support := self._support).falls_short:
            return ""
        return (
            f"eta2 is {support.eta2:.2f}, far above the {support.supported:.2f} that the observed mean log time "
            f"supports: it explains {max(support.observed, 0):.0%} of the variance of the score, where the model "
            f"expects {support.expected:.0%}. So slowness also stands for something else, such as the items on which a "
            "person dwells. Do not read eta2 as the share that speed explains; see observed_association()."
        )
