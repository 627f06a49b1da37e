"""A data set, ready to be fitted or scored."""

from __future__ import annotations

import html
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Number
from operator import attrgetter
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._data import pooling, reading, storage
from bayes_spfa._data.cells import CENSORED
from bayes_spfa._data.columns.references import find_times
from bayes_spfa._data.contents import Contents, every_time, only, rescaled_times, restrict, with_guesses
from bayes_spfa._data.describe import by_variable, describe_responses, describe_times
from bayes_spfa._data.labels import how_many, listing
from bayes_spfa._data.report import by_cause, report_frame, warn
from bayes_spfa._data.spec import DataSpec
from bayes_spfa._data.too_quick import describe_rapid

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False, repr=False)
class Data(Contents):
    """Responses and response times, with the recipe that made them. Build it with `read_data`.

    Attributes
    ----------
    ids : pandas.Index
        The persons, in input order.
    responses : Cells
        The fitted ones, as positions among each variable's ``recipe.responses[j].categories``.
    times : Cells
        The fitted ones, as log10 seconds rescaled to [0, 1] by ``recipe.times[j].low`` and ``high``.
    weights : ndarray or None
        Sampling weights as given.
    clusters : ndarray or None
        Each person's cluster, numbered from 0.
    groups : ndarray or None
        Each person's group, numbered from 0 in the order of `Fit.groups`; −1 for a group that is not fitted.
    covariates : ndarray or None
        (persons, terms), in the order of `Fit.regression`.
    replicate_weights : ndarray or None
        (persons, replicates).
    item_features : ItemFeatures or None
        The items' features: their ``terms``, and with ``of(names)`` the (items, terms) values.
    recipe : Recipe
        What `read_new` applies to other persons.
    """

    @property
    def n_persons(self) -> int:
        """The rows that were read, with or without data."""
        return len(self.ids)

    @property
    def response_items(self) -> tuple[str, ...]:
        """The items and testlets whose response is fitted."""
        return tuple(variable.name for variable in self.recipe.responses)

    @property
    def time_items(self) -> tuple[str, ...]:
        """The items and testlets whose time is fitted."""
        return tuple(variable.name for variable in self.recipe.times)

    @property
    def domains(self) -> dict[str, tuple[str, ...]]:
        """Each domain's `response_items`. It is empty unless there are several."""
        return dict(self.recipe.domains)

    @property
    def has_data(self) -> Array:
        """Whether each person has any response or time that is fitted."""
        return self.responses.per_person + self.times.per_person > 0

    @property
    def report(self) -> pd.DataFrame:
        """What was set aside, recoded or suspicious: kind, item, count, message, warning.

        A cause that touches many items has one line for them all: over 3 if it warns, and otherwise over 20.
        """
        return report_frame(by_cause(self.notes))

    @property
    def report_details(self) -> pd.DataFrame:
        """As `report`, with a line for each item that a cause touches, and where they are few, the ``persons``."""
        return report_frame(self.notes).assign(persons=[", ".join(note.persons) for note in self.notes])

    def describe(self) -> dict[str, pd.DataFrame]:
        """Unweighted descriptive statistics of the fitted variables, with the cells that ``rapid`` sets aside.

        Returns
        -------
        dict of pandas.DataFrame
            A row per item, under "times", "responses" and, if ``rapid`` has thresholds, "rapid". Moments are of the
            rescaled log times, and a normal variable has kurtosis 3. ``corr_total`` is the correlation with the sum
            of the times, or of the category scores, that a person has. "rapid" has the guesses' threshold, count
            and accuracy beside the others'; and, if there are any, the thresholds and counts of the ``short`` times,
            whose answers are kept, and of quick skips (``skip``).
        """
        tables = {
            "times": describe_times(rescaled_times(self), self.recipe.times),
            "responses": describe_responses(with_guesses(self), self.recipe.responses),
        }
        if self.recipe.thresholds.exist:
            tables["rapid"] = describe_rapid(self)
        return tables

    def pool(
        self, values: Any, statistic: Callable[[Any, Array], Any] | None = None
    ) -> pd.Series | pd.DataFrame:
        """A statistic of plausible values, with a standard error that respects the survey's design.

        The sampling variance comes from the replicate weights or, without them, from a jackknife over the clusters
        or persons. The variance among the plausible values is added by the rules of Rubin (1987).

        Parameters
        ----------
        values : DataFrame or array, shape (persons, plausible values)
            In the order of ``ids``, or indexed by them. Persons with a missing value are left out.
        statistic : callable, optional
            Takes one plausible value and the weights, each with a value for every person, and returns a number,
            an array or a Series. By default the weighted mean.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            ``estimate`` and ``se``; as columns, if the statistic has several values.
        """
        return pooling.pool(self, values, statistic)

    def without_times(self, items: str | Iterable[str]) -> Data:
        """The data as ``drop_times`` would have given it.

        Parameters
        ----------
        items : str or list of str
            Names or globs of items or testlets.

        Returns
        -------
        Data
            Those times are gone, and trimming stays as it was.
        """
        given = DataSpec.from_keys({"drop_times": items}).drop_times
        return restrict(self, drop_times=find_times(given, self.recipe.items, self.recipe.spec))

    def only(self, kind: str) -> Data:
        """The same persons with one kind of variable alone.

        Parameters
        ----------
        kind : {"times", "responses"}
            What to keep.

        Returns
        -------
        Data
            For a model of one factor.
        """
        return only(self, kind)

    def read_new(self, new: NewPersons = None, **overrides: Any) -> Data:
        """Read other persons by this data's recipe, to score them.

        Columns match by name, and a person's cells never depend on who else is read.

        Parameters
        ----------
        new : path, DataFrame or Data, optional
            A source as for `read_data`, or data that were read by this recipe. By default these data.
        **overrides
            How the new source differs: ``id``, ``item``, ``responses``, ``times``, ``time_unit``, ``missing``,
            ``recode``, ``key``, ``repeats``, ``group``, ``covariates``, ``join``, ``skip_rows`` and the file options.

        Returns
        -------
        Data
            Every person keeps their row.
        """
        if isinstance(new, Number):
            raise InputError(
                f"new takes other persons, as a path, a DataFrame or Data, and not {new!r}. Give a number by its "
                f"keyword, as in plausible_values(draws={new!r})."
            )
        if isinstance(new, Data):
            parts = attrgetter("responses", "constants", "times", "groups", "terms")
            if overrides or parts(new.recipe) != parts(self.recipe):
                raise InputError(
                    "Pass the file or DataFrame itself, so that it is read by the fitted data's recipe."
                )
            return new
        if new is None and not overrides:
            return self
        contents = reading.read_new(self.recipe, new, overrides)
        data = Data(**vars(replace(contents, item_features=self.item_features)))
        warn(data.notes)
        return data

    def to_frame(self) -> pd.DataFrame:
        """The cleaned values, a row per person: those that are fitted, and those that ``rapid`` sets aside.

        Returns
        -------
        pandas.DataFrame
            ``ITEM:response`` holds categories and ``ITEM:time`` seconds. Where they apply: ``ITEM:timeout`` for
            limits that differ between persons, the group, and the terms of the regression.
        """
        columns, recipe, n = {}, self.recipe, self.n_persons
        for k, (persons, values) in enumerate(by_variable(with_guesses(self))):
            response = recipe.responses[k]
            text = any(isinstance(label, str) for label in response.categories)
            labels = np.array(response.categories, dtype=object if text else np.float64)
            columns[f"{response.name}:response"] = column = np.full(n, np.nan, dtype=labels.dtype)
            column[persons] = labels[values.astype(np.intp)]
        timeouts = self.times.select(self.times.marked(CENSORED))
        for k, (persons, values) in enumerate(by_variable(every_time(self))):
            time = recipe.times[k]
            columns[f"{time.name}:time"] = column = np.full(n, np.nan)
            column[persons] = values
            if len(time.limits) > 1:
                late = timeouts.person[timeouts.variable == k]
                columns[f"{time.name}:timeout"] = np.isin(np.arange(n), late)
        if self.groups is not None:
            columns[str(recipe.spec.group)] = np.array([*recipe.groups, None], dtype=object)[self.groups]
        if self.covariates is not None:
            columns |= dict(zip(self.recipe.term_names, self.covariates.T, strict=True))
        return pd.DataFrame(columns, index=self.ids, copy=False)

    def _to_storage(self) -> tuple[dict[str, Any], xr.Dataset]:
        """Plain JSON values and arrays, from which `_from_storage` rebuilds the data exactly."""
        return storage.pack(self)

    @classmethod
    def _from_storage(cls, meta: Mapping[str, Any], dataset: xr.Dataset) -> Data:
        """Rebuild what `_to_storage` gave. Damaged content raises `InputError`."""
        return cls(**vars(storage.unpack(meta, dataset)))

    def _headline(self) -> str:
        parts = [how_many(self.n_persons, "person"), f"{len(self.recipe.responses)} responses"]
        parts.append(f"{len(self.recipe.times)} times")
        if self.weights is not None:
            parts.append("weighted")
        if self.clusters is not None:
            parts.append(f"{self.clusters.max() + 1:,} clusters")
        for word, names in (("group", self.recipe.groups), ("covariate term", self.recipe.term_names)):
            parts += [how_many(len(names), word)] if names else []
        if self.item_features:
            parts.append(how_many(len(self.item_features.features), "item feature"))
        if self.replicate_weights is not None:
            parts.append(f"{self.replicate_weights.shape[1]} replicate weights")
        report = self.report
        return f"{', '.join(parts)}; report lines: {len(report)}, warnings: {report['warning'].sum()}"

    def __repr__(self) -> str:
        return f"<Data: {self._headline()}>"

    def _repr_html_(self) -> str:
        features = self.item_features.features if self.item_features else ()
        items = (("Responses", self.response_items), ("Times", self.time_items), ("Item features", features))
        lines = [f"<br>{title}: {html.escape(listing(names, 20))}" for title, names in items if names]
        report = self.report.sort_values("warning", ascending=False, kind="stable")
        with pd.option_context("display.max_colwidth", None):
            table = report.head(20).to_html(index=False, escape=True, border=0) if len(report) else ""
        if len(report) > 20:
            table += f"<p><code>report</code> has {how_many(len(report) - 20, 'more line')}.</p>"
        return f"<div><p><strong>Data</strong>: {self._headline()}{''.join(lines)}</p>{table}</div>"


#: The persons to be scored, as `Data.read_new` takes them.
NewPersons: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Sequence[Any] | Data | None
