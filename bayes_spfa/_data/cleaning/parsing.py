"""Turn a column's cells into numbers, labels or names."""

from __future__ import annotations

import contextlib
import datetime
import numbers
import re
from collections.abc import Callable, Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_spfa._basics.types import Array
from bayes_spfa._data.files.table import Column, Request, Table
from bayes_spfa._data.labels import INVISIBLE, NA_SPELLINGS, Label, caseless, how_many, tidy, to_label

_PLAIN = r"^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$"
_BRACKETED = r"^\s*\(([\d.,' ]*\d)\)\s*$"
_SECONDS = r"[0-5]\d([.,]\d+)?"
_MINUTES = rf"^\d{{1,4}}:{_SECONDS}$"
#: 0:01:13, with the days that pandas and Python put before it, or PT1M13S of ISO 8601.
_CLOCK = rf"^(-?\d+ days?,? \+?)?\d{{1,4}}:[0-5]\d:{_SECONDS}$|^p(\d+d)?t(\d+([.,]\d+)?[hms]){{1,3}}$"
_SPACES = " \t\r\n\xa0\u202f\u2009\u3000" + INVISIBLE
#: A cell in which a program lists every key press, or its time.
SEVERAL = re.compile(r"\[\s*([^\[\],]+?)\s*,(?:[^\[\]]*,)?\s*([^\[\],]+?)\s*\]")
SEVERAL_ADVICE = (
    'holds several values, as of several key presses. Set repeats = "first" or "last" to keep one.'
)
_LISTS = 'its cells hold lists. Put one value in each, or set repeats = "first" or "last".'
#: By what a row describes.
_NOT_A_NUMBER = {
    "person": "Correct it, or list it under missing if it stands for no value. If the row is not a person, "
    "leave it out with skip_rows.",
    "item": "Correct it, or empty the cell if it stands for no value. If the feature has categories, "
    "give them all names that begin with a letter.",
}
_OTHER = {".": ",", ",": "."}


def factorize(column: Column, table: Table, name: str) -> tuple[Array, pd.Index]:
    """Each cell's position among the column's distinct values, and those values."""
    try:
        codes, values = pd.factorize(column.values)
    except (TypeError, NotImplementedError):
        raise table.error(name, column.rows[0], _LISTS) from None
    return codes.astype(np.int32), values


def distinct_labels(column: Column, table: Table, name: str) -> tuple[Array, list[Label]]:
    """The same with each value as a label, for columns with few distinct values."""
    codes, values = factorize(column, table, name)
    return codes, list(map(to_label, values.to_numpy()))


def single_values(column: Column, repeats: str) -> tuple[Column, int]:
    """With the first or the last value of each cell that lists several, and how many did."""
    if column.values.dtype.kind in "iufbmM" or isinstance(column.values.dtype, pd.CategoricalDtype):
        return column, 0
    end, values, count = -(repeats == "last"), column.values.to_numpy(dtype=object, copy=True), 0
    for k, value in enumerate(values):
        if isinstance(value, str) and value[:1] == "[" and (listed := SEVERAL.fullmatch(value.strip())):
            values[k], count = listed.groups()[end].strip("'\""), count + 1
        elif isinstance(value, list | tuple | np.ndarray) and len(value):
            values[k], count = value[end], count + (len(value) > 1)
    return Column(column.rows, pd.Series(values, dtype=object)), count


def as_names(values: pd.Series | pd.Index) -> pd.Index:
    """Ids as integers if that loses nothing ("007" stays text), else as they are written."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(values.dtype.categories.dtype)
    if values.dtype.kind in "iuf" and not pd.isna(values).any():
        array = values.to_numpy()
        if len(array) == 0 or (np.abs(array).max() < 2**63 and (array == np.trunc(array)).all()):
            return pd.Index(array.astype(np.int64))
        if values.dtype.kind == "f":
            return pd.Index(array.astype(np.float64))
    if pd.api.types.infer_dtype(values) == "string" and not pd.isna(values).any():
        text = pc.utf8_trim(pa.array(values.array, pa.large_string()), _SPACES)
    else:
        text = pa.array([tidy(value) for value in values], pa.string())
    if pc.all(pc.match_substring_regex(text, r"^(0|-?[1-9]\d{0,17})$")).as_py():
        return pd.Index(np.array(pc.cast(text, pa.int64())))
    return pd.Index(text.to_pylist())


class NumberReader:
    """Reads the numeric columns of a table. Those of one file have one decimal mark."""

    def __init__(self, table: Table, request: Request, columns: Iterable[str]) -> None:
        self._table = table
        self._request = request
        self._columns = list(columns)
        self._marks: dict[Table, str] = {}
        if "decimal" in request.options:
            self._marks[table] = str(request.options["decimal"])

    def read(
        self,
        name: str,
        column: Column,
        missing: Iterable[Label] = (),
        seconds: Callable[[Array], Array] | None = None,
        unit: str = "person",
    ) -> tuple[Array, Array]:
        """Each cell's number (NaN if absent), and whether it is one of the ``missing`` codes.

        ``seconds`` converts durations to the column's unit; without it they are refused.
        """
        numbers_, durations, is_text, text = self._split(name, column)
        declared = np.zeros(len(numbers_), dtype=bool)
        if len(text):
            words = [str(caseless(code)) for code in missing if isinstance(code, str)]
            text = text if seconds else self._unbracketed(name, text)
            parsed = self._parse(name, column.rows[is_text], text, words, unit)
            numbers_[is_text], declared[is_text], durations[is_text] = parsed
        codes = np.array([code for code in missing if not isinstance(code, str)], dtype=np.float64)
        if column.values.dtype == np.float32:
            codes = codes.astype(np.float32)
        declared |= np.isin(numbers_, codes)
        numbers_[declared] = np.nan
        if durations.any():
            if seconds is None:
                raise self._table.error(name, column.rows[durations.argmax()], "a duration is not a number.")
            self._note_whole_minutes(name, numbers_[durations & ~declared])
            numbers_[durations] = seconds(numbers_[durations])
        return numbers_, declared

    def _unbracketed(self, name: str, text: Any) -> Any:
        """Spreadsheets write a negative number in brackets."""
        count = _where(text, _BRACKETED).sum()
        message = f"In column {name!r}, brackets are read as a minus sign in {how_many(count, 'value')}."
        self._table.notes.add("bracketed_negative", "", count, message)
        return pc.replace_substring_regex(text, _BRACKETED, r"-\1") if count else text

    def _note_whole_minutes(self, name: str, seconds: Array) -> None:
        message = (
            f"In column {name!r}, every duration is a whole number of minutes. A spreadsheet takes 01:13 for "
            "hours and minutes; if minutes and seconds were meant, store the times as numbers."
        )
        suspect = len(np.unique(seconds)) > 5 and not (seconds.round(3) % 60).any()
        self._table.notes.add("whole_minutes", "", suspect * len(seconds), message, warning=True)

    def _split(self, name: str, column: Column) -> tuple[Array, Array, Array, Any]:
        """A column's ready numbers, which of them are durations, which cells are text, and that text."""
        values, n = column.values, len(column.rows)
        if isinstance(values.dtype, pd.CategoricalDtype):
            values = values.astype(values.dtype.categories.dtype)
        durations, is_text = np.zeros(n, dtype=bool), np.zeros(n, dtype=bool)
        if values.dtype.kind in "iufb":
            return values.to_numpy(dtype=np.float64, copy=True), durations, is_text, []
        if values.dtype.kind == "m":
            return values.dt.total_seconds().to_numpy(dtype=np.float64, copy=True), ~durations, is_text, []
        numbers_ = np.full(n, np.nan)
        if values.dtype != object and pd.api.types.is_string_dtype(values.dtype):
            return numbers_, durations, ~is_text, pa.array(values)
        text = []
        for k, value in enumerate(values.to_numpy(dtype=object)):
            if isinstance(value, datetime.time):
                value = datetime.datetime.combine(datetime.date.min, value) - datetime.datetime.min
            if isinstance(value, datetime.timedelta | np.timedelta64):
                numbers_[k], durations[k] = pd.Timedelta(value).total_seconds(), True
            elif isinstance(value, numbers.Real | Decimal):
                numbers_[k] = float(value)
            elif isinstance(value, datetime.date):
                problem = f"{value} is a date. Store it as a number; a spreadsheet may have converted it."
                raise self._table.error(name, column.rows[k], problem)
            else:
                is_text[k] = True
                text.append(value if isinstance(value, str) else tidy(value))
        return numbers_, durations, is_text, pa.array(text, pa.string())

    def _parse(
        self, name: str, rows: Array, text: Any, missing: list[str], unit: str
    ) -> tuple[Array, Array, Array]:
        nothing = np.zeros(len(text), dtype=bool)
        mark = self._decimal_mark(name)
        if mark == ".":
            with contextlib.suppress(pa.ArrowInvalid):  # most columns hold nothing but plain numbers
                values = np.array(pc.cast(text, pa.float64()))
                if np.isfinite(values).all():
                    return values, nothing, nothing
        original, text = text, _clean(text)
        declared = np.array(pc.is_in(text, pa.array(missing, pa.string())))
        absent = declared | np.array(pc.is_in(text, pa.array(sorted(NA_SPELLINGS))))
        minutes = _where(text, _MINUTES)
        message = f"In column {name!r}, values such as 01:13 are read as minutes and seconds."
        self._table.notes.add("minutes_seconds", "", minutes.sum(), message)
        clock = _where(text, _CLOCK) | minutes
        group = f"[{_OTHER[mark]} '’]"
        grouped = pc.match_substring_regex(text, rf"^[+-]?[1-9]\d{{0,2}}({group}\d{{3}})+([{mark}]\d*)?$")
        plain = pc.if_else(grouped, pc.replace_substring_regex(text, group, ""), text)
        count = pc.sum(grouped).as_py()
        message = f"In column {name!r}, {how_many(count, 'value is')} read with marks between thousands."
        self._table.notes.add("thousands", "", count, message)
        stray = _where(plain, f"[{_OTHER[mark]}]")
        plain = pc.replace_substring(plain, ",", ".")
        good = _where(plain, _PLAIN) & ~stray
        bad = ~(good | absent | clock)
        if bad.any():
            k = int(bad.argmax())
            if SEVERAL.fullmatch(text[k].as_py()):
                raise self._table.error(name, rows[k], f"{original[k].as_py()[:60]!r} {SEVERAL_ADVICE}")
            advice = (
                f"The decimal mark here is {mark!r}; use one mark throughout."
                if stray[k] and _where(plain, _PLAIN)[k]
                else _NOT_A_NUMBER[unit]
            )
            raise self._table.error(name, rows[k], f"{original[k].as_py()[:60]!r} is not a number. {advice}")
        values = np.full(len(text), np.nan)
        values[good] = np.array(pc.cast(plain.filter(pa.array(good)), pa.float64()))
        if clock.any():
            values[clock] = list(map(_duration, text.filter(pa.array(clock)).to_pylist()))
        return values, declared, clock

    def _file(self, name: str) -> Table:
        return self._table.origins[name][0] if name in self._table.origins else self._table

    def _decimal_mark(self, name: str) -> str:
        file = self._file(name)
        if file not in self._marks:
            self._marks[file] = self._detect_mark(file)
            has_comma = self._marks[file] == ","
            self._table.notes.add("decimal_comma", "", has_comma, "Numbers have a decimal comma.")
        return self._marks[file]

    def _detect_mark(self, file: Table) -> str:
        """The mark of the first value that can be read only one way; "1,234" alone is refused."""
        doubt = None
        for name in (name for name in self._columns if self._file(name) is file):
            column = self._table.column(name)
            _, _, is_text, text = self._split(name, column)
            if not len(text) or not _where(text, "[.,]").any():
                continue
            for part in (text[:1000], text):
                part = pc.utf8_trim(_clean(part), "()")
                unclear = _where(part, r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$")
                votes = {mark: (_where(part, _only_with(mark)) & ~unclear).sum() for mark in _OTHER}
                if any(votes.values()):
                    return max(votes, key=votes.__getitem__)
            commas = unclear & _where(part, "," if file.separator != ";" else "[.,]")
            if doubt is None and commas.any():
                k = int(commas.argmax())
                doubt = name, column.rows[is_text][k], part[k].as_py()
        if doubt and "decimal" in self._request.usual:
            return str(self._request.usual["decimal"])
        if doubt:
            name, row, value = doubt
            readings = f"{value.replace(',', '.')} or {value.replace(',', '').replace('.', '')}"
            problem = f'{value!r} could be {readings}. Set decimal = "," or decimal = "." to say which.'
            raise self._table.error(name, row, problem)
        return "."


def _duration(text: str) -> float:
    """The seconds in a text that matches `_CLOCK` or `_MINUTES`."""
    text = re.sub(r",(?=\d)", ".", text)
    if text.startswith("p"):
        units = {"d": 86_400, "h": 3600, "m": 60, "s": 1}
        return sum(float(count) * units[unit] for count, unit in re.findall(r"([\d.]+)([dhms])", text))
    *days, clock = text.split()
    parts = reversed(clock.split(":"))
    return 86_400 * int(days[0] if days else 0) + sum(float(part) * 60**k for k, part in enumerate(parts))


def _only_with(mark: str) -> str:
    """The numbers that make sense with this decimal mark."""
    other = _OTHER[mark]
    return (
        rf"^[+-]?(\d*[{mark}]\d+(e[+-]?\d+)?|\d{{1,3}}([{other} '’]\d{{3}})+[{mark}]\d+"
        rf"|\d{{1,3}}([{other}]\d{{3}}){{2,}})$"
    )


def _clean(text: Any) -> Any:
    """Without spaces, capitals, and the brackets in which some programs list a single number."""
    text = pc.utf8_lower(pc.utf8_trim(text, _SPACES))
    text = pc.replace_substring_regex(text, r"^\[\s*([^\[\],\s]*)\s*\]$", r"\1")
    if not pc.all(pc.string_is_ascii(text)).as_py():
        text = pc.replace_substring(pc.utf8_normalize(text, "NFKC"), "−", "-")
    return text


def _where(text: Any, pattern: str) -> Array:
    return np.array(pc.match_substring_regex(text, pattern), dtype=bool)
