"""A fit's tables that have a row per person."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from bayes_spfa._analysis.conduct.effort import effort_table
from bayes_spfa._analysis.populations.measured import has_data
from bayes_spfa._analysis.scores.estimates import predictive_loglik, score_table
from bayes_spfa._analysis.scores.plausible import plausible_values
from bayes_spfa._analysis.scores.reported import complete
from bayes_spfa._basics.arguments import seed_of, whole
from bayes_spfa._basics.errors import DataWarning, InputError, warn_user
from bayes_spfa._data import Data
from bayes_spfa._data.data import NewPersons
from bayes_spfa._data.labels import how_many
from bayes_spfa._families import TIMES
from bayes_spfa._likelihood import Sample
from bayes_spfa._results.results import Results, add_note


class PersonResults(Results):
    def scores(self, new: NewPersons = None, *, conditioned: bool = False, **overrides: Any) -> pd.DataFrame:
        """Each person's EAP scores, the means of their posterior, with its SDs, on the normal scale.

        With draws, a person's posterior is mixed over them, so the SDs carry the model's uncertainty too. A person
        without data gets the prior. An extended model's terms in the factors count, but for ``ability_responses_only``.
        With ``anchors``, the prior of ``ability_responses_only`` is the population that
        defined the scale, so the same answers get the same score in every year; the other scores take this cohort's.

        Parameters
        ----------
        new : path, DataFrame or Data, optional
            Other persons, read by the fitted data's recipe. By default those of the fit.
        conditioned : bool
            Whether a person's group and covariates count. By default they do not, so that the same answers get the
            same score. Their share of rapid guesses counts either way, as far as it goes with the factors in the fit.
            ``ability_responses_only`` uses none of these.
        **overrides
            How ``new`` differs from the fitted source; see `Data.read_new`.

        Returns
        -------
        pandas.DataFrame
            By id: ``ability``, which uses the times too, and ``slowness``; ``ability_responses_only``, which uses no
            time, from every response given, even a rapid guess or one whose time was trimmed; ``pacing``, if the
            model has it; with thresholds of your own for ``rapid``, ``ability_effort_moderated``, which like
            ``ability`` leaves out the guesses; and for each its ``_sd``. With domains, ``ability`` is the general one,
            and each ``ability_<domain>`` has the same columns. It draws on the other domains' responses too.

        Examples
        --------
        >>> import bayes_spfa as bs
        >>> data = bs.read_data(bs.simulate(300, 6), id="id", responses="y_*", times="t_*")
        >>> fit = bs.Model(data, family="baseline").fit()
        >>> list(fit.scores().columns[:4])
        ['ability', 'ability_sd', 'slowness', 'slowness_sd']
        """
        self._needs_posteriors("scores", new)
        data = self._persons(new, overrides)
        persons = self._with_background(data) if conditioned else Sample.of_data(data)
        plain = replace(persons, conditioned=False)
        table = self._scores.copy() if data is self.data else score_table(self._ensemble, plain)
        complete(table, self._ensemble, data, self._with_evidence(replace(persons, conditioned=conditioned)))
        table = add_note(table.set_axis(data.ids), *self._order_warnings)
        lacking = {factor.name: (~has_data(persons, factor)).sum() for factor in self._structure.factors}
        if counts := ", ".join(f"{count:,} on {name}" for name, count in lacking.items() if count):
            add_note(
                table,
                f"Some persons have no data on a factor: {counts}. Their score on it is no measurement, but what the "
                "population and their other factors predict, and its SD says how little that is.",
            )
        return self._without_unmeasured(table, persons, ["", "_sd"]) if conditioned else table

    def log_likelihood(self, new: NewPersons = None, **overrides: Any) -> pd.Series:
        """Each person's marginal log-likelihood: of their responses and times, given their group and covariates.

        For persons who were not fitted it is a held-out log score, by which models of the same data can be compared.
        A posterior averages the likelihood over its draws; other fits take the penalized estimate.

        Parameters
        ----------
        new : path, DataFrame or Data, optional
            Other persons, read by the fitted data's recipe. By default those of the fit.
        **overrides
            How ``new`` differs from the fitted source; see `Data.read_new`.

        Returns
        -------
        pandas.Series
            By id, without sampling weights, and with the times on the [0, 1] scale of `loglik`. It is 0 for a
            person without data.

        Examples
        --------
        >>> import bayes_spfa as bs
        >>> data = bs.read_data(bs.simulate(300, 6), id="id", responses="y_*", times="t_*")
        >>> fit = bs.Model(data, family="baseline").fit()
        >>> round(float(fit.log_likelihood().sum()) - fit.loglik, 6) == 0
        True
        """
        data = self._persons(new, overrides)
        if new is not None:
            self._needs_plain_likelihood("log_likelihood of other persons")
        if (recorded := self._recorded_loglik()) is None:
            loglik = predictive_loglik(self._ensemble, self._with_background(data))
        else:
            loglik = logsumexp(recorded, axis=0) - np.log(len(recorded))
        return pd.Series(loglik, data.ids, name="log_likelihood")

    def plausible_values(
        self, new: NewPersons = None, draws: int = 10, *, seed: int | None = 0, **overrides: Any
    ) -> pd.DataFrame:
        """Draws from each person's joint posterior, given their answers, group, covariates and share of guesses.

        Parameters
        ----------
        new : path, DataFrame or Data, optional
            Other persons, read by the fitted data's recipe. By default those of the fit.
        draws : int
            How many for each person.
        seed : int or None
            A person's random numbers come from it, their id and their data, and not from their place in the batch.
        **overrides
            How ``new`` differs from the fitted source; see `Data.read_new`.

        Returns
        -------
        pandas.DataFrame
            By id: ``ability_1``, which goes with ``slowness_1`` and any ``pacing_1`` and ``ability_<domain>_1``,
            and so on. `Data.pool` combines statistics of them.

        Examples
        --------
        >>> import bayes_spfa as bs
        >>> data = bs.read_data(bs.simulate(300, 6), id="id", responses="y_*", times="t_*")
        >>> fit = bs.Model(data, family="baseline").fit()
        >>> values = fit.plausible_values(draws=5).filter(like="ability")
        >>> list(data.pool(values).index)
        ['estimate', 'se']
        """
        self._needs_posteriors("plausible_values", new)
        data, count = self._persons(new, overrides), whole("draws", draws, 1)
        persons = self._with_evidence(self._with_background(data))
        table = plausible_values(self._ensemble, persons, data.ids, count, seed_of(seed))
        add_note(table, *self._order_warnings)
        return self._without_unmeasured(table, persons, [f"_{k + 1}" for k in range(count)])

    def effort(
        self, new: NewPersons = None, *, by: str | list[str] = "person", **overrides: Any
    ) -> pd.DataFrame:
        """Response time effort: the share of the timed items that were not rapid (Wise & Kong, 2005).

        A person's item counts if it has a time, answered or not, and even if that time is trimmed or dropped from the
        fit. The tables by item are of the times that are neither.

        Parameters
        ----------
        new : path, DataFrame or Data, optional
            Other persons, read by the fitted data's recipe. By default those of the fit.
        by : {"person", "group", "item"} or ["group", "item"]
            What the rows are. The shares of groups and items use the sampling weights.
        **overrides
            How ``new`` differs from the fitted source; see `Data.read_new`.

        Returns
        -------
        pandas.DataFrame
            ``effort``, which is NaN without times; ``n_rapid``; and ``n_answers``, the timed items. By group, it is
            the mean of ``n`` persons, of whom ``share_guessers`` guessed at all and ``share_low_effort`` have under
            0.9. Items have their ``position`` among the columns and, if not by group, ``threshold_seconds``,
            ``accuracy_rapid`` and ``accuracy_others``.

        Examples
        --------
        >>> import bayes_spfa as bs
        >>> frame = bs.simulate(300, 6)
        >>> frame.loc[:14, "t_Q06"] = 1.0
        >>> data = bs.read_data(frame, responses="y_*", times="t_*", rapid=2)
        >>> bs.Model(data, family="baseline").fit().effort(by="item")["n_rapid"].tolist()
        [0, 0, 0, 0, 0, 15]
        """
        if self.data.recipe.spec.rapid in (None, "none"):
            raise InputError(
                'effort needs a rule for rapid guesses. Read the data with rapid="auto", or seconds.'
            )
        if not self.data.recipe.rapid_seconds:
            self._needs("effort", TIMES)
        return effort_table(self._persons(new, overrides), by)

    def _without_unmeasured(self, table: pd.DataFrame, persons: Sample, endings: list[str]) -> pd.DataFrame:
        """NaN where a value would be conditioned on a group or a covariate of which the factor has no data."""
        for factor in self._structure.factors:
            unknown = self._measured[factor.name].lacks_background(persons) & ~has_data(persons, factor)
            if unknown.any():
                table.loc[unknown, [factor.name + ending for ending in endings]] = np.nan
                add_note(
                    table,
                    f"For {how_many(unknown.sum(), 'person')} {factor.name} is NaN: they have no data on it, and the "
                    "fit has next to none for their group or a covariate.",
                )
        return table

    def _with_background(self, data: Data) -> Sample:
        recipe = self.data.recipe
        if (recipe.groups and data.groups is None) or (recipe.terms and data.covariates is None):
            warn_user(
                "The new persons lack the fit's group or covariates, so their values are not conditioned on those, "
                "and differences by them will be too small. Add the columns.",
                DataWarning,
            )
        return Sample.of_data(data)
