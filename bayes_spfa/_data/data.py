"""A data set, ready to be fitted or scored."""

from __future__ import annotations

import html
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Number
from operator import attrgetter
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._data import pooling, reading, storage
from bayes_spfa._data.cells import CENSORED
from bayes_spfa._data.columns.references import find_times
from bayes_spfa._data.contents import Contents, every_time, only, rescaled_times, restrict, with_guesses
from bayes_spfa._data.describe import by_variable, describe_responses, describe_times
from bayes_spfa._data.files.sources import source_files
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
        data = Data(**vars(reading.read_new(self.recipe, new, overrides)))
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
        if self.replicate_weights is not None:
            parts.append(f"{self.replicate_weights.shape[1]} replicate weights")
        report = self.report
        return f"{', '.join(parts)}; report lines: {len(report)}, warnings: {report['warning'].sum()}"

    def __repr__(self) -> str:
        return f"<Data: {self._headline()}>"

    def _repr_html_(self) -> str:
        items = (("Responses", self.response_items), ("Times", self.time_items))
        lines = [f"<br>{title}: {html.escape(listing(names, 20))}" for title, names in items if names]
        report = self.report.sort_values("warning", ascending=False, kind="stable")
        with pd.option_context("display.max_colwidth", None):
            table = report.head(20).to_html(index=False, escape=True, border=0) if len(report) else ""
        if len(report) > 20:
            table += f"<p><code>report</code> has {how_many(len(report) - 20, 'more line')}.</p>"
        return f"<div><p><strong>Data</strong>: {self._headline()}{''.join(lines)}</p>{table}</div>"


#: The persons to be scored, as `Data.read_new` takes them.
NewPersons: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Sequence[Any] | Data | None


def read_data(
    source: str | os.PathLike[str] | pd.DataFrame | Sequence[Any] | None = None,
    *,
    responses: str | Iterable[Any] | None = None,
    times: str | Iterable[Any] | None = None,
    time_unit: str | None = None,
    id: str | Iterable[Any] | None = None,
    item: str | Iterable[str] | None = None,
    preset: Literal["pisa", "timss"] | None = None,
    domain: str | Iterable[str] | None = None,
    domains: str | Mapping[str, str | Iterable[str]] | None = None,
    join: str | os.PathLike[str] | pd.DataFrame | Sequence[Any] | None = None,
    where: str | Mapping[str, Any] | None = None,
    skip_rows: int | Iterable[int] | None = None,
    repeats: Literal["first", "last"] | None = None,
    complete_cases: bool = False,
    drop_all_zero: bool = False,
    missing: Mapping[str, Any] | None = None,
    omitted: Literal["wrong", "missing"] | None = None,
    not_reached: Literal["wrong", "missing"] | None = None,
    recode: Mapping[Any, Any] | None = None,
    key: str | Iterable[Any] | Mapping[str, Any] | None = None,
    bins: int | Iterable[float] | Mapping[str, int | Iterable[float]] | None = None,
    category_scores: Mapping[Any, Any] | None = None,
    reverse: str | Iterable[str] | None = None,
    testlets: Mapping[str, str | Iterable[str]] | None = None,
    trim: float = 0.0,
    drop_times: str | Iterable[str] | None = None,
    time_limit: float | Mapping[str, float] | str | Sequence[str] | None = None,
    timeouts: str | Iterable[float | str] | None = None,
    timeout_response: Literal["keep", "wrong", "missing"] | None = None,
    rapid: str | float | Mapping[str, float] | None = None,
    rapid_cap: float | None = None,
    weight: str | Iterable[float] | None = None,
    cluster: str | Iterable[Any] | None = None,
    group: str | Iterable[Any] | None = None,
    covariates: str | Iterable[Any] | None = None,
    replicate_weights: str | Iterable[Any] | None = None,
    replication: Literal["fay", "brr", "jk1", "jk2"] | None = None,
    fay_factor: float | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
    sheet: str | int | None = None,
    object: str | None = None,
    header: int | bool | None = None,
    **unknown: Any,
) -> Data:
    """Read item responses and response times.

    The keywords are also the keys of a specification's ``[data]`` section. An item is referred to by its name, one of
    its columns, a pattern or a range such as "Q01..Q12", in any letter case. Text with commas serves as a list.

    Parameters
    ----------
    source : path, DataFrame or list, optional
        A delimited text, Excel, Parquet, SPSS, Stata, SAS, R or JSON file, or a frame. The files of a folder, a glob
        or a list are stacked by column name. Leave it out to give ``responses`` and ``times`` as (persons, items)
        arrays.
    responses, times : str, list or array
        The columns, as a list or a pattern with ``*``, ``?`` or ``[1-8]``. Either may be left out. Lists of unequal
        length pair by name and, failing that, by position with a warning.
    time_unit : str
        "s" (the default), "ms" or "min"; "ln" or "log10" for logs of seconds; "ln_ms", "log10_min" and so on.
    id : str or list of str
        The columns that name the person. By default a DataFrame's index, the row's number from 1, or a stacked file's
        name.
    item : str or list of str
        In long data, the columns that name the item. Items follow their numbers, or else their first appearance.
    preset : {"pisa", "timss"}
        Sets the columns, the unit and the codes of those surveys' files.
    domain : str or list of str
        With a preset: "math", "reading", "science" or "financial". By default all that the file has.
    domains : dict or str
        The items of each ability; in long data also their column. A testlet's members share one.
    join : list
        Further files or DataFrames with a row per person, matched on ``id``, and looked for beside the first file
        too. Where several fill a cell, the earliest counts, with a warning if they differ.
    where : dict or str
        Keep the rows in which each column has the value, or one of the values: ``{"BOOKID": 43}``.
    skip_rows : int or list of int
        Rows that are not persons: so many first rows, or if negative last ones; or their numbers in the file, from 1.
        By default they are detected.
    repeats : {"first", "last"}
        Which to keep of a person's several rows, or of several values in a cell.
    complete_cases : bool
        Keep only the persons who have every selected column that is not wholly empty.
    drop_all_zero : bool
        Leave out the persons whose every response is 0, as absentees. New persons are scored as they stand.
    missing : dict
        Codes for no value, as the file writes them, under "responses", "times", "covariates", "omitted" and
        "not_reached".
    omitted, not_reached : {"wrong", "missing"}
        How such items are scored. Wrong is the item's lowest score.
    recode : dict
        From old responses to new ones, or to "missing". A nested dictionary applies to one item, and "" names the
        empty cell.
    key : dict, list or str
        The right answers, which score 1: by item, or in order as in "BADC"; in long data also their column.
    bins : int, list of float or dict
        For shares and other fine scales, for all items or by item: so many categories of like size, where an item has
        more, or the cut points. A response scores the number of cuts that it reaches. New persons get the same cuts.
    category_scores : dict
        By item or testlet, a list of its categories' scores, or a score for each label. That also orders text.
    reverse : list of str
        Items whose score becomes their lowest plus their highest, less itself.
    testlets : dict
        The items that are fitted as one. Its score and time are their sums, but a time that all carry counts once. It
        is missing if any member is. Its category reads theirs as a mixed-radix number: first + 2 × second.
    trim : float
        The share of each item's times that is cut from each tail, with their responses, by unweighted quantiles.
    drop_times : list of str
        Items whose time is not fitted.
    time_limit : float, dict or str
        Times at it are censored, and those beyond it count as at it. Give seconds, for all or by item or testlet; or
        the columns that flag time-outs, which are then censored at their own times.
    timeouts : list or "empty"
        The codes that stand for a time-out in place of a time, or an empty time on an item that was presented. It is
        censored at the limit or, with flags, at the median of the item's other time-outs.
    timeout_response : {"keep", "wrong", "missing"}
        The response of a time-out.
    rapid : str, float or dict
        Which cells are too quick to be fitted. "auto", the default, finds the times under which answers say nothing
        of ability, and sets those guesses aside; they still count in totals, decisions and ``ability_responses_only``.
        Unless ``trim`` is given, it also sets aside the times of quick skips, and short times that are far too many for
        the others, whose answers stay. "none" keeps all. Or give the thresholds of guesses: seconds, for all or by
        item, or "nt5" to "nt45" percent of the item's mean time, without the times over ten times its ninth decile.
    rapid_cap : float
        The longest threshold of a guess, in seconds.
    weight, cluster, group : str
        The columns of sampling weights, of primary sampling units, and of the groups to compare. Persons of weight 0
        have no part in any quantile, range or list of categories.
    covariates : str or list of str
        The columns of a latent regression. Text has a term for each level, against the first in sorted order.
    replicate_weights : str or list of str
        Their columns, which need ``weight``. Two of which one has "zone" in its name are jackknife zones and halves.
    replication : {"fay", "brr", "jk1", "jk2"}
        How they were made. PISA's preset takes "fay", and with TIMSS's "jk2" alone selects JKZONE and JKREP.
    fay_factor : float
        0.5 by default.
    encoding, separator, decimal : str
        Of a text file, if they cannot be detected, as Latin code pages other than cp1252 cannot. A joined file takes
        them only where it leaves a doubt.
    sheet, object : str
        A workbook's sheet, also by its position from 1; an R file's data frame or ``name$element``; the path of the
        records in JSON. By default the one with the wanted columns.
    header : int or False
        The row of the column names, from 1. Without one the columns are V1, V2 and so on.
    **unknown
        A misspelt keyword is refused with the nearest valid one.

    Returns
    -------
    Data
        Its ``report`` lists everything that was set aside, recoded or looks wrong.

    Raises
    ------
    InputError
        If the source or a key cannot be used.

    Warns
    -----
    DataWarning
        Once, if anything is suspicious or was set aside without being asked for.

    Notes
    -----
    The keys apply in this order: ``join``; ``skip_rows``, ``where`` and ``repeats``; ``missing``, ``recode`` or the
    preset, and ``key``; ``drop_all_zero``; ``bins`` and ``reverse``; ``omitted`` and ``not_reached``;
    ``complete_cases``; ``time_limit`` and ``rapid``; ``testlets``; ``trim``; and last ``drop_times``, so a dropped time
    still trims its response.

    Examples
    --------
    >>> import bayes_spfa as bs
    >>> data = bs.read_data(bs.simulate(300, 6), id="id", responses="y_*", times="t_*")
    >>> data.n_persons, data.time_items[:2]
    (300, ('Q01', 'Q02'))
    """
    arguments = locals()
    keys = {name: arguments[name] for name in DataSpec.declared()} | unknown
    data = Data(**vars(replace(reading.read_fitted(source, keys), _files=source_files(source, join))))
    warn(data.notes)
    return data
