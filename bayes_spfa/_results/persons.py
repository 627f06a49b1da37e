"""A fit's tables that have a row per person."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import wraps
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from bayes_spfa._analysis.programme.decisions import base_scorings, by_pattern
from bayes_spfa._analysis.programme.totals import Form
from bayes_spfa._analysis.scores.estimates import SCORE_DRAWS, predictive_loglik, score_table
from bayes_spfa._analysis.scores.measured import has_data
from bayes_spfa._analysis.scores.plausible import plausible_values
from bayes_spfa._basics.arguments import seed_of, whole
from bayes_spfa._basics.errors import DataWarning, InputError, warn_user
from bayes_spfa._basics.types import Array
from bayes_spfa._data import Data
from bayes_spfa._data.anchor_categories import on_categories, shared_codings, with_constants_fitted
from bayes_spfa._data.cells import RAPID
from bayes_spfa._data.contents import every_response
from bayes_spfa._data.labels import how_many
from bayes_spfa._data.ranges import on_ranges
from bayes_spfa._execution.parallel import using_threads
from bayes_spfa._families import RESPONSES, TIMES
from bayes_spfa._likelihood import Sample
from bayes_spfa._parts import Anchors
from bayes_spfa._parts.anchors.matching import response_codings, time_ranges
from bayes_spfa._results.effort import effort_table
from bayes_spfa._results.results import Results, add_note


def _with_sds(scores: Iterable[str]) -> list[str]:
    return [name + end for name in scores for end in ("", "_sd")]


def with_every_response(persons: Sample, data: Data) -> Sample:
    """Where no time counts, neither a trimmed time nor a rapid one takes its response along."""
    return replace(persons, responses=every_response(data))


def _also_with_the_number_first(method: Callable[..., pd.DataFrame]) -> Callable[..., pd.DataFrame]:
    """Releases 0.1 and 0.2 had ``plausible_values(count, new)``. No source is a number, so the order shows."""

    @wraps(method)
    def call(fit: Any, *arguments: Any, **keywords: Any) -> pd.DataFrame:
        if arguments and isinstance(arguments[0], Number):
            return method(fit, *arguments[1:], draws=arguments[0], **keywords)
        return method(fit, *arguments, **keywords)

    return call


class PersonResults(Results):
    """Each takes ``new``, other persons as a path or a DataFrame, and the ``overrides`` of `Data.read_new`."""

    def scores(self, new: Any = None, *, conditioned: bool = False, **overrides: Any) -> pd.DataFrame:
        """Each person's EAP scores, the means of their posterior, with its SDs, on the normal scale.

        With draws, a person's posterior is mixed over them, so the SDs carry the model's uncertainty too. A person
        without data gets the prior. With ``anchors``, the prior of ``ability_responses_only`` is the population that
        defined the scale, so the same answers get the same score in every year; the other scores take this cohort's.

        Parameters
        ----------
        new : path or DataFrame, optional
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
        data, persons = self._persons(new, overrides)
        plain = replace(persons, conditioned=False)
        table = self._scores.copy() if data is self.data else score_table(self._ensemble, plain)
        if conditioned:
            own = _with_sds(factor.name for factor in self._ensemble.structure.factors)
            table[own] = score_table(self._ensemble, self._with_background(persons))[own]
        if RESPONSES in self._ensemble.structure.populations:
            table[_with_sds(["ability_responses_only"])] = self._in_base_population(
                with_every_response(plain, data)
            )
        elif data._trimmed is not None:
            given = with_every_response(plain, data)
            alone = [
                f"{factor.name}_responses_only" for factor in self._ensemble.structure.factors_of(RESPONSES)
            ]
            self._rescore(table, dict(zip(alone, alone, strict=True)), given, data._trimmed.per_person)
        if data.recipe.rapid_seconds and data.recipe.responses and data.recipe.spec.rapid != "auto":
            source = self._with_background(persons) if conditioned else plain
            times, responses = (own.select(~own.marked(RAPID)) for own in (data.times, data.responses))
            lost = data.times.per_person + data.responses.per_person - times.per_person - responses.per_person
            moderated = {
                f"{own.name}_effort_moderated": own.name
                for own in self._ensemble.structure.factors_of(RESPONSES)
            }
            table[_with_sds(moderated)] = table[_with_sds(moderated.values())]
            self._rescore(table, moderated, replace(source, times=times, responses=responses), lost)
        table = add_note(self._of_persons(table, data), *self._notes_on_predictions(persons))
        return self._without_guesses(table, persons, ("", "_sd")) if conditioned else table

    def log_likelihood(self, new: Any = None, **overrides: Any) -> pd.Series:
        """Each person's marginal log-likelihood: of their responses and times, given their group and covariates.

        For persons who were not fitted it is a held-out log score, by which models of the same data can be compared.
        A posterior averages the likelihood over its draws; other fits take the penalized estimate.

        Parameters
        ----------
        new : path or DataFrame, optional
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
        data, persons = self._persons(new, overrides)
        found = predictive_loglik(self._ensemble, self._with_background(persons))
        return pd.Series(found, data.ids, name="log_likelihood")

    @_also_with_the_number_first
    def plausible_values(
        self, new: Any = None, draws: int = 10, *, seed: int | None = 0, **overrides: Any
    ) -> pd.DataFrame:
        """Draws from each person's joint posterior, given their answers, group, covariates and share of guesses.

        Parameters
        ----------
        new : path or DataFrame, optional
            Other persons, read by the fitted data's recipe.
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
        data, persons = self._persons(new, overrides)
        arguments = self._with_background(persons), data.ids, whole("draws", draws, 1), seed_of(seed)
        table = self._of_persons(plausible_values(self._ensemble, *arguments), data)
        return self._without_guesses(table, persons, [f"_{k + 1}" for k in range(arguments[2])])

    def effort(self, new: Any = None, *, by: str | list[str] = "person", **overrides: Any) -> pd.DataFrame:
        """Response time effort: the share of the timed items that were not rapid (Wise & Kong, 2005).

        A person's item counts if it has a time, answered or not, and even if that time is trimmed or dropped from the
        fit. The tables by item are of the times that are neither.

        Parameters
        ----------
        new : path or DataFrame, optional
            Other persons, marked by the fitted data's thresholds.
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
        return effort_table(self._persons(new, overrides)[0], by)

    def _notes_on_predictions(self, persons: Sample) -> list[str]:
        lacking = {
            factor.name: (~has_data(persons, factor)).sum() for factor in self._ensemble.structure.factors
        }
        counts = ", ".join(f"{count:,} on {name}" for name, count in lacking.items() if count)
        note = (
            f"Some persons have no data on a factor: {counts}. Their score on it is no measurement, but what the "
            "population and their other factors predict, and its SD says how little that is."
        )
        return [note] * bool(counts)

    def _without_guesses(self, table: pd.DataFrame, persons: Sample, endings: Iterable[str]) -> pd.DataFrame:
        """NaN where a value would be conditioned on a group or a covariate of which the factor has no data."""
        for factor in self._ensemble.structure.factors:
            unknown = np.zeros(len(table), dtype=bool)
            if persons.groups is not None:
                unknown |= (persons.groups >= 0) & ~self._measured[factor.name].groups[persons.groups]
            if persons.covariates is not None:
                unknown |= not all(known for _, known in self._terms_known(factor.name))
            if (unknown := unknown & ~has_data(persons, factor)).any():
                table.loc[unknown, [factor.name + ending for ending in endings]] = np.nan
                add_note(
                    table,
                    f"For {how_many(unknown.sum(), 'person')} {factor.name} is NaN: they have no data on it, and the "
                    "fit has next to none for their group or a covariate.",
                )
        return table

    @using_threads()
    def _in_base_population(self, persons: Sample) -> Array:
        """Ability and its SD by the responses alone, (persons, 2)."""
        times, responses = (
            np.zeros(persons.times.n_variables, bool),
            np.ones(persons.responses.n_variables, bool),
        )
        form = Form("ability", times, responses, np.zeros(0, bool), 0.0)
        table = by_pattern(
            base_scorings(self._ensemble, form, SCORE_DRAWS), form, persons.having(times, responses)
        )
        return table[["ability", "ability_sd"]].to_numpy()

    def _of_persons(self, scores: pd.DataFrame, data: Data) -> pd.DataFrame:
        return self._with_order_note(scores.set_axis(data.ids))

    def _with_order_note(self, table: Any) -> Any:
        if self._order_warnings:
            table.attrs["note"] = " ".join(self._order_warnings)
        return table

    def _rescore(self, table: pd.DataFrame, sources: dict[str, str], persons: Sample, changed: Array) -> None:
        """Fill columns with their ``sources`` among the scores from other cells, for the persons whose cells differ."""
        if len(rows := np.flatnonzero(changed)):
            found = score_table(self._ensemble, persons.take(rows))
            table.loc[rows, _with_sds(sources)] = found[_with_sds(sources.values())].to_numpy()

    def _with_background(self, persons: Sample) -> Sample:
        recipe = self.data.recipe
        if (recipe.groups and persons.groups is None) or (recipe.terms and persons.covariates is None):
            warn_user(
                "The new persons lack the fit's group or covariates, so their values are not conditioned on those, "
                "and differences by them will be too small. Add the columns.",
                DataWarning,
            )
        return persons

    def _persons(self, new: Any, overrides: dict[str, Any]) -> tuple[Data, Sample]:
        if isinstance(new, Data) and (anchors := Anchors.of(self._ensemble.structure)):
            codings = response_codings(anchors)
            new = with_constants_fitted(on_ranges(new, time_ranges(anchors)), codings)
            new = on_categories(new, shared_codings(codings.values(), new.recipe))
        data = new if isinstance(new, Data) else self.data
        if isinstance(new, Data):
            parts = ("responses", "constants", "times", "groups", "terms")
            if overrides or any(
                getattr(self.data.recipe, part) != getattr(new.recipe, part) for part in parts
            ):
                raise InputError(
                    "Pass the file or DataFrame itself, so that it is read by the fitted data's recipe."
                )
        elif new is not None or overrides:
            data = self.data.read_new(new, **overrides)
        return data, Sample.of_data(data)
