"""The public call that reads a data set, with the description of every key. ``reading`` does the work."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import pandas as pd

from bayes_spfa._data import reading
from bayes_spfa._data.data import Data
from bayes_spfa._data.files.sources import source_files
from bayes_spfa._data.report import warn
from bayes_spfa._data.spec import DataSpec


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
    item_data: str | os.PathLike[str] | pd.DataFrame | None = None,
    item_covariates: str | Iterable[str] | None = None,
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
        Sets the columns, the unit and the codes of those surveys' files. A column that is named like an item and is
        not read gets a line in the report.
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
        By default a second header, units, means, instruction screens and the like are recognised by what they hold;
        0 keeps all.
    repeats : {"first", "last"}
        Which to keep of a person's several rows, or of several values in a cell.
    complete_cases : bool
        Keep only the persons who have every selected column that is not wholly empty.
    drop_all_zero : bool
        Leave out the persons whose every response is 0, as absentees. New persons are scored as they stand.
    missing : dict
        Codes for no value, as the file writes them, under "responses", "times", "covariates", "item_covariates",
        "omitted" and "not_reached".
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
    item_data : path or DataFrame
        The items' features, with a row per item and a column ``item`` (or the long data's own) that has its name or
        one of its columns. A file is looked for beside the data too. A testlet or a shared screen without a row
        takes the mean of its members. An item that lacks a feature stays, with a warning and a term for lacking it.
    item_covariates : str or list of str
        The features that the items' parameters are regressed on: columns of ``item_data``, by default all, or without
        it of long data. Text and categoricals have a term for each level, against the first in sorted order. With six
        or more levels they are *families*, whose effects are random.
    replicate_weights : str or list of str
        Their columns, which need ``weight``. Two of which one has "zone" in its name are jackknife zones and halves.
    replication : {"fay", "brr", "jk1", "jk2"}
        How they were made, which gives the multiplier of their R squared deviations: Fay's method,
        1 / (R (1 − ``fay_factor``)²); balanced repeated replication, 1 / R; the delete-one jackknife, (R − 1) / R; or
        the paired jackknife, 1, or ½ with two replicates for each zone, as in TIMSS. PISA's preset takes "fay", and
        with TIMSS's "jk2" alone selects JKZONE and JKREP.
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
    contents = reading.read_fitted(source, keys)
    data = Data(**vars(replace(contents, _files=source_files(source, join, item_data))))
    warn(data.notes)
    return data
