"""SPSS, Stata and SAS files: the wanted columns as codes, with their labels and declared missing values."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_spfa._data.files.table import Column, Request, Table
from bayes_spfa._data.labels import Label, tidy, to_label

_READERS = {".zsav": "sav", ".xpt": "xport"}  # the others have the name of their extension
_CELLS_AT_ONCE = 20_000_000
#: The display formats of durations, with the unit in which they are stored. pyreadstat would turn such a
#: column into times of day, which wrap at midnight.
_DURATIONS = {
    r"([DM]?TIME|HHMM|MMSS|HOUR|TOD|E8601TM|IS8601TM)[\d.]*": "s",
    r"%-?t[cC](HH|Hh|hH|hh|MM|mm)(?!.*(DD|YY|NN|Mon))(.*)": "ms",
}


def read_statistical(path: Path, name: str, request: Request) -> Table:
    import pyreadstat

    suffix = path.suffix.lower()
    read = getattr(pyreadstat, f"read_{_READERS.get(suffix, suffix[1:])}")
    options: dict[str, Any] = {} if suffix in (".por", ".xpt") else {"user_missing": True}
    if "encoding" in request.options and suffix != ".por":
        options["encoding"] = request.options["encoding"]
    _, meta = read(str(path), metadataonly=True, **options)
    stored = list(meta.column_names)
    header = [tidy(column) for column in stored]
    chosen = set(request.choose(header, name))
    formats = meta.original_variable_types
    units = {k: _unit(formats.get(stored[k]) or "") for k, column in enumerate(header) if column in chosen}
    step = max(1, _CELLS_AT_ONCE // max(1, meta.number_rows or 1))
    columns: dict[int, Column] = {}
    table = Table(name, header, meta.number_rows or 1, columns.__getitem__, lambda row: f"row {row + 1}")
    for raw in (False, True):
        wanted = [k for k, unit in units.items() if bool(unit) == raw]
        for start in range(0, len(wanted), step):
            group = wanted[start : start + step]
            names = [stored[k] for k in group]
            frame, meta = read(str(path), usecols=names, disable_datetime_conversion=raw, **options)
            table.n_rows = len(frame)
            for k in group:
                column = _declared(table, header[k], Column.from_series(frame[stored[k]]), meta, stored[k])
                if units[k]:
                    column = Column(column.rows, pd.to_timedelta(column.values.astype(float), units[k]))
                columns[k] = column
    return table


def _unit(display_format: str) -> Any:
    return next((unit for form, unit in _DURATIONS.items() if re.fullmatch(form, display_format)), None)


def _declared(table: Table, name: str, column: Column, meta: Any, stored: str) -> Column:
    """SAS's and Stata's special missing values arrive as letters, and get their dot back."""
    special = column.values.isin(meta.missing_user_values.get(stored, [])).to_numpy()
    absent = np.array(special)
    for span in meta.missing_ranges.get(stored, []):
        absent |= column.values.between(span["lo"], span["hi"]).to_numpy()
    if special.any():
        column = Column(column.rows, column.values.mask(special, "." + column.values[special].astype(str)))
    labels: dict[Label, str] = {
        to_label(code): tidy(text) for code, text in meta.variable_value_labels.get(stored, {}).items()
    }
    return table.declare(name, column, absent, meta.column_names_to_labels.get(stored) or "", labels)
