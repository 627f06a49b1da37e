"""Recognise the rows of a wide table that summarise other rows.

A row is a summary if it holds one statistic of the other rows, or of the run of rows before it, in nearly all
its columns, and these are values that persons do not have. A name such as "Mean" counts as further evidence.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_spfa._basics.types import Array
from bayes_spfa._data.files.table import Column

UNLIKE = "holds values that no person has"
NAMED = "is named like a summary or an answer key"
Title = Callable[[int], str]  # what a row is called

_EDGE = 10  # rows at either end that are always looked at
_MOST_INNER = 2000
_FEWEST_PERSONS = 5
_NAME = re.compile(
    r"(.* )?(totals?|sums?|means?|averages?|avg|median|minimum|maximum|sd|std|stdev|variance|count"
    r"|summe|gesamt|\w*durchschnitt|mittelwert|moyenne|promedio|média|gemiddelde)( .*)?"
    r"|(answer )?key|correct answers?|points possible|max\w*\.? (points|score|marks)"
)
_ORDER_NAME = re.compile(r"median|minimum|maximum|points possible|max\w*\.? (points|score|marks)")
_SHORT_NAMES = ("min", "max", "n", "25%", "50%", "75%", "")  # a summary's only beside another summary
_CODE = re.compile(r"-?(\d|9+[5-9]|7+|8+)")
#: Each is given a column's numbers, and the number of rows, in which a skipped item may count as 0.
_STATISTICS: dict[str, Callable[[Array, int], list[float]]] = {
    "means": lambda values, n: [values.mean(), values.sum() / n, 100 * values.mean(), 100 * values.sum() / n],
    "sums": lambda values, n: [values.sum()],
    "standard deviations": lambda values, n: [values.std(), values.std(ddof=1)],
    "variances": lambda values, n: [values.var(), values.var(ddof=1)],
    "counts": lambda values, n: [len(values)],
}
#: These are values that a person could have, so they count only where a row's name asks for them.
_ORDER_STATISTICS: dict[str, Callable[[Array, int], list[float]]] = {
    "medians": lambda values, n: [float(np.median(values))],
    "quartiles": lambda values, n: np.quantile(values, [0.25, 0.75]).tolist(),
    "maxima": lambda values, n: [values.max()],
    "minima": lambda values, n: [values.min()],
}


@dataclass(frozen=True)
class _Numbers:
    """A column's cells that are numbers. ``odd`` marks those that fit no category of a response."""

    rows: Array
    values: Array
    odd: Array
    is_response: bool


def place_of(rows: Array, row: int) -> int | None:
    """Among a column's rows."""
    k = int(np.searchsorted(rows, row))
    return k if k < len(rows) and rows[k] == row else None


def _cells(numbers: list[_Numbers], row: int) -> list[tuple[_Numbers, float, bool]]:
    """The columns in which a row has a number, that number, and whether it is odd."""
    places = ((column, place_of(column.rows, row)) for column in numbers)
    return [(column, column.values[k], column.odd[k]) for column, k in places if k is not None]


def find(columns: dict[str, Column], responses: set[str], title: Title, kept: Array) -> dict[int, str]:
    """The statistic that each summary row holds; `UNLIKE` or `NAMED` for a row that is in doubt."""
    rows = np.flatnonzero(kept)
    if len(rows) <= _FEWEST_PERSONS:
        return {}
    numbers = [_numbers(column, kept, name in responses) for name, column in columns.items()]
    unlike = _unlike(numbers, len(kept))
    is_fine_scale = _is_fine_scale(numbers, unlike)
    persons = kept.copy() if is_fine_scale else kept & ~unlike
    summaries: dict[int, str] = {}
    edge = min(_EDGE, len(rows) - _FEWEST_PERSONS)
    for run, side in ((rows[-edge:], 1), (rows[:edge][::-1], -1)):  # each from the inside out
        for row in run.tolist():
            inward = persons & (side * (np.arange(len(kept)) - row) < 0)
            if row not in summaries and (statistic := _statistic(numbers, row, inward, title(row))):
                summaries[row], persons[row] = statistic, False
    _add_subtotals(numbers, unlike, persons & ~unlike, summaries)
    # A summary of rows that are not in the file cannot be checked, but its name and values agree.
    for row in np.r_[np.flatnonzero(unlike), rows[[0, -1]]].tolist():
        if row not in summaries and _NAME.fullmatch(title(row)):
            summaries[row] = "summaries" if unlike[row] else NAMED
    _add_neighbours(numbers, title, persons, summaries)
    if is_fine_scale:
        return summaries
    return {row: UNLIKE for row in np.flatnonzero(unlike).tolist() if _is_unique(numbers, row)} | summaries


def _numbers(column: Column, kept: Array, is_response: bool) -> _Numbers:
    column = column.select(kept[column.rows])
    if column.values.dtype.kind in "iufb":
        values = column.values.to_numpy(dtype=np.float64)
    else:
        try:
            codes, written = pd.factorize(column.values)
        except (TypeError, NotImplementedError):  # lists, which are refused later
            return _Numbers(column.rows[:0], np.empty(0), np.empty(0, dtype=bool), is_response)
        text = pd.Series(written).astype(str).str.replace(",", ".").str.strip(" %\xa0")
        values = pd.to_numeric(text, errors="coerce").to_numpy(dtype=np.float64, na_value=np.nan)[codes]
    rows, values = column.rows[np.isfinite(values)], values[np.isfinite(values)]
    odd = np.zeros(len(rows), dtype=bool)
    if is_response and len(rows):
        codes, distinct = pd.factorize(values)
        counts = np.bincount(codes)
        common = counts >= max(2, 0.02 * len(rows))
        if counts[common].sum() >= 0.7 * len(rows):  # the column has categories
            nearest = np.clip(distinct, distinct[common].min(), distinct[common].max())
            fits = (distinct % 1 == 0) & (abs(distinct - nearest) < 3)
            odd = (~common & ~fits)[codes]
    return _Numbers(rows, values, odd, is_response)


def _unlike(numbers: list[_Numbers], n_rows: int) -> Array:
    """The rows in which most responses fit no category, and are not just codes for no answer."""
    filled, odd = np.zeros(n_rows, dtype=np.int16), np.zeros(n_rows, dtype=np.int16)
    for column in numbers:
        if column.is_response:
            filled[column.rows] += 1
            odd[column.rows[column.odd]] += 1
    unlike = (odd >= 2) & (2 * odd >= filled)
    for row in np.flatnonzero(unlike)[:_MOST_INNER]:
        unlike[row] = not all(_CODE.fullmatch(f"{value:g}") for _, value, odd in _cells(numbers, row) if odd)
    return unlike if unlike.sum() < _MOST_INNER else np.zeros(n_rows, dtype=bool)


def _is_fine_scale(numbers: list[_Numbers], unlike: Array) -> bool:
    """Whether ordinary rows have rare values too, as with shares. A row of several is then a person like others."""
    scattered = sum(
        not _CODE.fullmatch(f"{value:g}")
        for column in numbers
        for value in column.values[column.odd & ~unlike[column.rows]][:_MOST_INNER]
    )
    gathered = sum(int((column.odd & unlike[column.rows]).sum()) for column in numbers)
    return scattered >= max(_FEWEST_PERSONS, gathered / 4)


def _is_unique(numbers: list[_Numbers], row: int) -> bool:
    """Whether a row has three or more different odd values, each of which no other row has."""
    cells = _cells(numbers, row)
    return len({value for column, value, odd in cells if odd and (column.values == value).sum() == 1}) >= 3


def _statistic(numbers: list[_Numbers], row: int, others: Array, title: str = "?") -> str | None:
    """The statistic of the ``others`` that the row holds in four fifths of its columns."""
    cells, named = _cells(numbers, row), bool(_NAME.fullmatch(title))
    statistics = _STATISTICS | (_ORDER_STATISTICS if _ORDER_NAME.fullmatch(title) else {})
    responses = [
        (column.values[:1000] == value).sum() > 2 for column, value, _ in cells if column.is_response
    ]
    if not named and len(responses) >= 3 and all(responses):
        return None  # a row of ordinary responses
    misses, n_rows = dict.fromkeys(statistics, 0), int(others.sum())
    new, seen = 0, 0
    for column, value, _ in cells:
        values = column.values[others[column.rows]]
        if len(values) < 2:
            continue
        seen, new = seen + 1, new + (value not in values)
        decimals = next((k for k in range(6) if abs(round(value, k) - value) < 1e-9), 6)
        tolerance = min(0.501 * 10.0**-decimals, max(0.01 * abs(value), 0.00501))
        for name in list(misses):
            misses[name] += not (abs(np.array(statistics[name](values, n_rows)) - value) <= tolerance).any()
            if misses[name] > len(cells) / 5:
                del misses[name]
        if not misses:
            return None
    if seen < (2 if named else 3) or (not named and new < 2):
        return None
    return min(misses, key=misses.__getitem__)


def _add_subtotals(numbers: list[_Numbers], unlike: Array, persons: Array, summaries: dict[int, str]) -> None:
    """Summaries of the run of persons before a row, or after it."""
    ends = [-1, *np.flatnonzero(unlike).tolist(), len(persons)]
    for before, row, after in zip(ends, ends[1:-1], ends[2:], strict=False):
        for run in (slice(before + 1, row), slice(row + 1, after), slice(None)):
            others = np.zeros(len(persons), dtype=bool)
            others[run] = persons[run]
            if row not in summaries and (statistic := _statistic(numbers, row, others)):
                summaries[row] = statistic


def _add_neighbours(numbers: list[_Numbers], title: Title, persons: Array, summaries: dict[int, str]) -> None:
    """Extremes and medians are values that a person could have, and go only beside another summary."""
    waiting = [row for row, statistic in summaries.items() if statistic != NAMED]
    while waiting:
        middle = waiting.pop()
        for row in (middle - 1, middle + 1):
            fits = 0 <= row < len(persons) and row not in summaries and title(row) in _SHORT_NAMES
            if fits and (statistic := _statistic(numbers, row, persons, "median")):
                summaries[row] = statistic
                waiting.append(row)
