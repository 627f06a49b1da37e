"""The chosen columns of a source, each holding only its filled cells."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayes_spfa._data.labels import listing, tidy
from bayes_spfa._data.report import Notes
from bayes_spfa._errors import InputError
from bayes_spfa._types import Array

HEADER_ROWS = 100  # how far down a file the column names may stand


@dataclass(frozen=True, eq=False)
class Column:
    """The filled cells of a column: ``values[k]`` stands in row ``rows[k]``."""

    rows: Array
    values: pd.Series

    @classmethod
    def from_series(cls, series: pd.Series) -> Column:
        if isinstance(series.dtype, pd.SparseDtype):
            series = series.sparse.to_dense()
        rows = np.flatnonzero(series.notna().to_numpy()).astype(np.int32)
        values = series.array if len(rows) == len(series) else series.array.take(rows)
        return cls(rows, pd.Series(values, dtype=series.dtype, copy=False))

    def select(self, mask: Array) -> Column:
        return self if mask.all() else Column(self.rows[mask], self.values[mask].reset_index(drop=True))


@dataclass(frozen=True)
class Request:
    """What a reader needs to know about the wanted columns.

    ``score`` counts the wanted names in a row, which finds the header, the sheet and the separator.
    ``choose`` picks from the header the names to read, and raises if some are absent.
    ``options`` are the user's file options; ``usual`` those of the fitted file, used only where
    the new file leaves a doubt.
    """

    score: Callable[[Sequence[str]], int]
    choose: Callable[[Sequence[str], str], list[str]]
    options: dict[str, str | int] = field(default_factory=dict)
    usual: dict[str, str | int] = field(default_factory=dict)
    item_columns: Callable[[], set[str]] = set  # the responses and times among those chosen


@dataclass(eq=False)
class Table:
    """A source after reading. ``load`` gives the column at a position of ``header``."""

    name: str
    header: list[str]
    n_rows: int
    load: Callable[[int], Column]
    locate: Callable[[int], str]  # a row as the user would look it up: "line 12"
    index: pd.Index | None = None  # a DataFrame's own
    separator: str | None = None
    notes: Notes = field(default_factory=Notes)
    typed: bool = True  # whether the format tells text from numbers

    def column(self, name: str) -> Column:
        """A column by name. One that is repeated must be the same each time."""
        first, *copies = [self.load(k) for k, each in enumerate(self.header) if each == name]
        for copy in copies:
            if not (np.array_equal(first.rows, copy.rows) and first.values.equals(copy.values)):
                raise InputError(
                    f"{self.name} has {len(copies) + 1} columns named {name!r}, with different values. "
                    "Rename or remove all but one."
                )
        message = f"Column {name!r} is repeated with the same values; it is used once."
        if copies and all(note.message != message for note in self.notes):
            self.notes.add("duplicate_column", "", len(copies), message, warning=True)
        return first

    def error(self, column: str, row: int, problem: str) -> InputError:
        return InputError(f"{self.name}, {self.locate(int(row))}, column {column!r}: {problem}")


def frame_table(frame: pd.DataFrame, name: str, request: Request, *, own_index: bool) -> Table:
    """Wrap a frame without copying it. Named index levels count as columns."""
    if isinstance(frame.columns, pd.MultiIndex):
        raise InputError(
            f"{name} has several levels of column names, such as {listing(frame.columns, 1)}. Flatten them "
            "into one, or pass the two parts as responses= and times=."
        )
    header = [tidy(column) for column in frame.columns]
    width = len(header)
    levels = [level for level in frame.index.names if level is not None and tidy(level) not in header]
    header += map(tidy, levels)
    request.choose(header, name)

    def load(k: int) -> Column:
        series = frame.iloc[:, k] if k < width else pd.Series(frame.index.get_level_values(levels[k - width]))
        return Column.from_series(series)

    def locate(row: int) -> str:
        return f"the row labelled {frame.index[row]}" if own_index else f"row {row + 1}"

    return Table(name, header, len(frame), load, locate, frame.index if own_index else None)


def keeps_blank_rows(header: Sequence[str], request: Request) -> bool:
    """Whether a row of empty cells is a person: only if no other column could have said so."""
    return {name for name in header if name} <= request.item_columns()


def find_header(rows: Sequence[Sequence[str]], request: Request) -> tuple[int, int]:
    """The row with the most wanted names, and their number; failing any, the first well-filled row."""
    scores = [request.score(row) for row in rows[:HEADER_ROWS]]
    if max(scores):
        return scores.index(max(scores)), max(scores)
    filled = [sum(map(bool, row)) for row in rows]
    return next(k for k, count in enumerate(filled) if 2 * count >= max(filled)), 0
