"""Anchors from a table of item parameters. ``table_conventions`` says what its columns mean."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import pandas as pd

from bayes_spfa._basics.errors import DataWarning, InputError, suggestion, warn_user
from bayes_spfa._basics.types import Array
from bayes_spfa._data import Data, ResponseVariable, TimeVariable
from bayes_spfa._data.files.opening import open_file
from bayes_spfa._data.files.table import Request
from bayes_spfa._data.labels import NA_SPELLINGS, Label, caseless, how_many, listing, tidy, to_label
from bayes_spfa._families import RESPONSES, TIMES
from bayes_spfa._parts.anchors import table_conventions as conventions
from bayes_spfa._parts.anchors.matching import names_in
from bayes_spfa._parts.anchors.parametric import Parametric
from bayes_spfa._parts.anchors.part import Anchor, Anchors, Calibration
from bayes_spfa._parts.anchors.step_models import likelier_reading
from bayes_spfa._parts.anchors.table_conventions import LogTime, Row, spelling

#: The spellings of the column that names the items; the last ones are what row names become in a file.
_NAME_COLUMNS = ("item", "item_id", "item_name", "id", "name", "", "unnamed_0")
_POSITIVE = ("typical_time", "time_residual_sd", "sigma2")
_EXACT = "Anchors from a table count as exact, so their calibration error is left out."
_LNIRT = (
    "LNIRT's parameters are read as with its defaults, par1 = FALSE and WL = FALSE, and its normal ogives as the "
    "nearest logistic curves."
)


def anchors_of_table(
    source: pd.DataFrame | str | os.PathLike[str], data: Data, ignored: str | Iterable[str] | None = None
) -> Anchors:
    """Under the names that the data have for them. ``docs/other-tools.md`` describes the columns."""
    name, table = _opened(source)
    table = _without_summaries(name, table.drop(columns=_ignored_columns(name, table, ignored)))
    rows, readings, times = list(_rows(name, table, data)), {}, {}
    names = names_in(data, {row.item: () for row in rows})
    for row in rows:
        if time := row.time():
            times[names[row.item]] = time
        if curves := row.response():
            readings[names[row.item]] = curves
        row.check_all_read()
    if not readings and not times:
        raise InputError(
            f"{name} holds no item parameters. It needs a row for each item, and columns such as a and b, or mirt's a1 "
            "and d, or typical_time, time_discrimination and time_residual_sd."
        )
    with_parameters = {*readings, *times}
    if empty := [item for item, in_data in names.items() if in_data not in with_parameters]:
        warn_user(f"{name} has no parameters for {listing(empty)}, so they are no anchors.", DataWarning)
    responses, caveats = likelier_reading(name, readings, data)
    caveats += [_LNIRT] * (rows[0].greek == "lnirt")
    fitted = {*data.recipe.scored_names, *data.time_items}
    if unused := [item for item, in_data in names.items() if in_data not in fitted]:
        caveats.append(
            f"Of {name}, {how_many(len(unused), 'item is', 'items are')} not in the fit: {listing(unused)}."
        )
    anchors = (*(_time(item, time) for item, time in times.items()), *_responses(responses))
    kinds = tuple(sorted({anchor.kind for anchor in anchors}))
    return Anchors(name, anchors, kinds, "normal", (_EXACT, *caveats))


def _opened(source: Any) -> tuple[str, pd.DataFrame]:
    """With the items as the index: a column that names them, or else the row names."""
    if isinstance(source, pd.DataFrame):
        name, table = "the table of anchors", source.rename(columns=tidy)
    else:
        opened = open_file(source, Request(_known_names, lambda header, _: list(header)))
        # Only a text file's reader gives a column that has no name.
        headings = {k: heading for k, heading in enumerate(opened.header) if heading or opened.separator}
        columns = {k: opened.load(k) for k in headings}
        cells = {k: column.values.astype(object).set_axis(column.rows) for k, column in columns.items()}
        table = pd.DataFrame(cells, range(opened.n_rows)).rename(columns=headings)
        name, table = opened.name, table if opened.index is None else table.set_axis(opened.index)
    if len(repeated := table.columns[table.columns.duplicated()]):
        raise InputError(f"{name} has several columns {repeated[0]!r}. Keep one.")
    naming = [column for key in _NAME_COLUMNS for column in table if spelling(column) == key]
    has_row_names = not isinstance(table.index, pd.RangeIndex)
    listed = [table[column] for column in naming] + [table.index] * has_row_names
    candidates = [list(map(tidy, names)) for names in listed]
    if not candidates:
        raise InputError(f"{name} does not name its items. Give it a column item; it has {listing(table)}.")
    if "item" not in map(spelling, naming):  # numbers may be those of the rows, so words come first
        candidates.sort(key=lambda names: all(map(str.isdecimal, names)))
    table = table.drop(columns=naming).set_axis(candidates[0])
    if len(repeated := table.index[table.index.duplicated()]):
        raise InputError(f"In {name}, item {repeated[0]!r} has several rows. Keep one.")
    return name, table


def _known_names(header: Iterable[str]) -> int:
    keys = conventions.column_keys(list(header)).values()
    return sum(key == "item" or conventions.is_parameter(key) for key in keys)


def _ignored_columns(source: str, table: pd.DataFrame, ignored: str | Iterable[str] | None) -> list[str]:
    patterns = ignored.split(",") if isinstance(ignored, str) else ignored or ()
    columns = []
    for pattern in map(tidy, patterns):
        if not (matches := [column for column in table if column == pattern or fnmatchcase(column, pattern)]):
            raise InputError(
                f"anchors_ignore names {pattern!r}, which is no column of {source}.{suggestion(pattern, table)} It has "
                f"{listing(table, 20)}."
            )
        columns += matches
    return columns


def _without_summaries(source: str, table: pd.DataFrame) -> pd.DataFrame:
    """For a spline, the asymptotes in our own item table are its values at −3 and +3, and no parameters."""
    asymptotes = [column for column in ("lower_asymptote", "upper_asymptote") if column in table]
    upper = pd.to_numeric(table.get("upper_asymptote", pd.Series()), errors="coerce")
    if "response_family" not in table and (upper < 1).any():
        raise InputError(
            f"In {source}, lower_asymptote and upper_asymptote could be parameters, or the summaries that items() "
            "gives of a spline. If they are parameters, name them g and u. Otherwise give the fit itself."
        )
    is_spline = table.get("response_family", pd.Series("", table.index)) == "spline"
    splines = "splines become the nearest 2PL items, without their lower_asymptote and upper_asymptote"
    losses = [splines] if is_spline.any() else []
    losses += ["pacing becomes a part of the times' residual SD"] * ("pacing_loading" in table)
    if losses:
        warn_user(
            f"In {source}, {'; and '.join(losses)}. To keep a fit's curves exactly, give the fit itself.",
            DataWarning,
        )
    return table.assign(**{column: table[column].mask(is_spline) for column in asymptotes})


def _rows(source: str, table: pd.DataFrame, data: Data) -> Iterator[Row]:
    keys = conventions.column_keys(list(table))
    read = [column for column, key in keys.items() if conventions.is_parameter(key)]
    harmless = [column for column, key in keys.items() if conventions.changes_no_curve(key)]
    others = (column for column in keys if column not in read + harmless)
    if unknown := [column for column in others if _is_numeric(table[column])]:
        raise InputError(
            f"{source} has numbers under {listing(unknown, 20)}, which is not understood, and may change the curves. "
            "Name a slope a, a difficulty b, the asymptotes g and u, and a scaling constant D; of TAM, give $item. "
            f"Pass over what is no parameter with anchors_ignore={unknown!r}."
        )
    greek = conventions.alpha_and_beta(source, set(keys.values()), bool(data.response_items))
    positive = (*_POSITIVE, *["alpha"] * (greek == "time"))
    types = [column for column, key in keys.items() if key == "itemtype"]
    for item, cells in table.iterrows():
        itemtype = next((tidy(cells[column]) for column in types if not _is_empty(cells[column])), "")
        row = Row(source, str(item), {}, {keys[column]: column for column in read}, itemtype, greek)
        for column in (column for column in read if not _is_empty(cells[column])):
            key, value = keys[column], _value(cells[column])
            is_number = not isinstance(value, str) and (np.isfinite(value) or key in ("logit_g", "logit_u"))
            if not is_number or (key in positive and float(value) <= 0):
                raise InputError(
                    f"In {source}, the {column} of item {item!r} is {cells[column]!r}. It must be a "
                    f"{'positive ' * (key in positive)}number."
                )
            if row.cells.setdefault(key, float(value)) != value:
                row.refuse(
                    f"has both {row.columns[key]} and {column}, which name one parameter and differ. Keep one."
                )
            row.columns[key] = column
        yield row


def _is_empty(cell: Any) -> bool:
    return bool(pd.isna(cell)) or caseless(tidy(cell)) in NA_SPELLINGS


def _value(cell: Any) -> Label:
    """No parameter reaches a thousand, so a comma is a decimal mark."""
    return to_label(cell.replace(",", ".") if isinstance(cell, str) else cell)


def _is_numeric(column: pd.Series) -> bool:
    """Whether most of what it holds is numbers."""
    cells = [cell for cell in column if not _is_empty(cell)]
    words = sum(isinstance(_value(cell), str) or caseless(tidy(cell)) in ("true", "false") for cell in cells)
    return 2 * words < len(cells)


def _responses(curves: dict[str, Parametric]) -> list[Anchor]:
    """Those that the table's family can hold have it, and come last, as new items take that of the last anchor."""
    calibration, anchors = _calibration(list(curves.values())), []
    for item, curve in curves.items():
        fits = len(curve.lines) == 2 or calibration.family in _FAMILIES_OF[curve.model]
        suited = calibration if fits else Calibration(_FAMILIES_OF[curve.model][0])
        variable = ResponseVariable(item, (), tuple(map(float, range(len(curve.lines)))))
        anchors.append(Anchor(variable, RESPONSES, suited, _coefficients(curve, suited)))
    return sorted(anchors, key=lambda anchor: anchor.calibration == calibration)


#: The families that hold an item of more than two categories as that model.
_FAMILIES_OF = {"gpcm": ("gpcm", "rasch", "3pl"), "graded": ("graded",), "nominal": ("2pl", "4pl")}


def _calibration(curves: list[Parametric]) -> Calibration:
    """The narrowest family for all. What all items share was held equal: a slope, or a guessing level."""
    models = {curve.model for curve in curves}
    if "4PL" in models:
        return Calibration("4pl")
    if "3PL" in models:
        levels = [curve.asymptotes[0] for curve in curves if len(curve.lines) == 2]
        return Calibration("3pl", guessing=levels[0] if len(levels) > 1 and not np.ptp(levels) else 0.0)
    if "graded" in models or "nominal" in models:
        return Calibration("graded" if "graded" in models else "2pl")
    slopes = [curve.lines[1, 1] for curve in curves]
    if len(slopes) > 1 and np.allclose(slopes, slopes[0], rtol=1e-6):
        return Calibration("rasch")
    return Calibration("gpcm" if "gpcm" in models else "2pl")


def _coefficients(curve: Parametric, calibration: Calibration) -> Array:
    steps, (lower, upper), family = np.diff(curve.lines, axis=0), curve.asymptotes, calibration.family
    if curve.graded:
        return np.r_[steps[0, 0], np.log(-steps[1:, 0]), steps[0, 1]]
    if len(steps) > 1:
        return steps.ravel() if family in _FAMILIES_OF["nominal"] else np.r_[steps[:, 0], steps[:, 1].mean()]
    odds = np.array([lower, 1 - upper]) / (upper - lower)
    asymptotes = 2 if family == "4pl" else int(family == "3pl" and not calibration.guessing)  # that are free
    return np.r_[steps[0], odds[:asymptotes]]


def _time(item: str, time: LogTime) -> Anchor:
    """Its coefficients are those of a normal log10 time, until it gets a range."""
    mean, slope, sd = np.array(time) / np.log(10)
    variable = TimeVariable(item, np.nan, np.nan)
    return Anchor(variable, TIMES, Calibration("lognormal"), np.array([np.log(sd), mean, slope]))
