"""The chosen columns of a source, each holding only its filled cells."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._data.labels import NA_SPELLINGS, Label, caseless, how_many, listing, tidy, to_label
from bayes_spfa._data.report import Note, Notes

HEADER_ROWS = 100  # how far down a file the column names may stand


class StopReading(InputError):
    """Raised by a `Request.choose` for which the header was enough. Readers pass it on like any refusal."""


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

    def in_order(self, ranks: Array) -> Column:
        """The cells by the rank of their rows."""
        order = np.argsort(ranks[self.rows], kind="stable")
        return Column(self.rows[order], self.values.take(order).reset_index(drop=True))


@dataclass(frozen=True, eq=False)
class Codebook:
    """What a file says about one of its columns."""

    title: str = ""  # the variable label
    labels: dict[Label, str] = field(default_factory=dict)  # the value labels
    absent: Column | None = None  # the cells that it declares missing, with their codes

    @property
    def missing_codes(self) -> list[Label]:
        return [] if self.absent is None else [to_label(code) for code in self.absent.values.unique()]


@dataclass(frozen=True)
class Request:
    """What a reader needs to know about the wanted columns.

    ``score`` grows with the wanted names in a row, which finds the header, the sheet and the separator.
    ``choose`` picks from the header the names to read, and raises if some are absent.
    ``options`` are the user's file options; ``usual`` those of the fitted file, used only where
    the new file leaves a doubt.
    """

    score: Callable[[Sequence[str]], int]
    choose: Callable[[Sequence[str], str], list[str]]
    options: dict[str, str | int] = field(default_factory=dict)
    usual: dict[str, str | int] = field(default_factory=dict)
    wants: Callable[[str], bool] = bool  # whether a column could be chosen, whatever the others are
    measures: Callable[[], set[str]] = set  # the responses and times among those chosen, in either form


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
    events: bool = False  # whether rows are records of their own, so that not each need be a trial
    above: int = 0  # how many rows of the file stand above the column names
    numbers: Callable[[], Array] | None = None  # each row's number in the file, if not 1, 2, …
    codebooks: dict[str, Codebook] = field(default_factory=dict)
    #: For a column that was joined on: its own table, and the row there of each row here.
    origins: dict[str, tuple[Table, Array]] = field(default_factory=dict)
    #: Each row's person, where a file, a line or an outer record holds one person's rows.
    owners: Array | None = None
    #: The files that were stacked, with their columns named as here.
    parts: list[Table] = field(default_factory=list)

    def row_numbers(self) -> Array:
        return np.arange(1, self.n_rows + 1) if self.numbers is None else self.numbers()

    def codebook(self, name: str) -> Codebook:
        return self.codebooks.get(name, Codebook())

    def declare(
        self, name: str, column: Column, absent: Array, title: str, labels: dict[Label, str]
    ) -> Column:
        """Record what the file says of a column, and return it without the cells declared missing."""
        codes, present = column.select(absent), column.select(~absent)
        self.codebooks[name] = Codebook(title, labels, codes if absent.any() else None)
        message = (
            f"In column {name!r}, {how_many(len(codes.rows), 'value is', 'values are')} declared missing "
            f"by the file: {listing(self.codebooks[name].missing_codes)}."
        )
        self.notes.add("declared_missing", "", len(codes.rows), message)
        return Column(present.rows, present.values.infer_objects())

    def coded(self, name: str) -> Column:
        """A column with the codes that the file declares missing put back, so that they can be recoded."""
        column, absent = self.column(name), self.codebook(name).absent
        return column if absent is None else merged([column, absent])

    def column(self, name: str) -> Column:
        """A column by name. One that is repeated must be the same each time."""
        first, *copies = [self.load(k) for k, heading in enumerate(self.header) if heading == name]
        for copy in copies:
            if not (np.array_equal(first.rows, copy.rows) and first.values.equals(copy.values)):
                raise InputError(
                    f"{self.name} has {len(copies) + 1} columns named {name!r}, with different values. "
                    "Rename or remove all but one."
                )
        message = f"Column {name!r} is repeated with the same values; it is used once."
        if copies and (note := Note("duplicate_column", "", len(copies), message, True)) not in self.notes:
            self.notes.append(note)
        return first

    def error(self, column: str, row: int, problem: str) -> InputError:
        if column in self.origins and (origin := self.origins[column])[1][row] >= 0:
            return origin[0].error(column, origin[1][row], problem)
        return InputError(f"{self.name}, {self.locate(int(row))}, column {column!r}: {problem}")


def merged(parts: Sequence[Column]) -> Column:
    """The cells of several columns as one. In a row that several fill, the first has its way."""
    parts = [part for part in parts if len(part.rows)] or parts[:1]
    if len(parts) == 1:
        return parts[0]
    alike = len({part.values.dtype for part in parts}) == 1
    values = pd.concat([part.values if alike else part.values.astype(object) for part in parts])
    rows, first = np.unique(np.concatenate([part.rows for part in parts]), return_index=True)
    return Column(rows, values.take(first).reset_index(drop=True))


def frame_table(frame: pd.DataFrame, name: str, request: Request) -> Table:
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

    return Table(
        name, header, len(frame), load, lambda row: f"the row labelled {frame.index[row]}", frame.index
    )


def keeps_blank_rows(header: Sequence[str], request: Request) -> bool:
    """Whether a row of empty cells is a person: only if no other column could have said so."""
    return {name for name in header if name} <= request.measures()


@dataclass(frozen=True)
class Header:
    """The column names of a sheet or a text, and how many of the wanted ones are among them."""

    names: list[str]
    score: int
    row: int  # counted from 0; -1 if the file has no names, and these are made up


def find_header(rows: Sequence[Sequence[str]], request: Request, given: int | None = None) -> Header | None:
    """The ``given`` row, else the one with the most wanted names, else the first that is well filled.

    Without a row of names the columns are V1, V2, …, as in R. A file of numbers is taken to have none if
    those are the names asked for. Empty rows give None.
    """
    if not any(map(any, rows if given is None else rows[given : given + 1])):
        return None
    if given is not None:
        return Header(list(rows[given]), request.score(rows[given]), given)
    filled = [sum(map(bool, row)) for row in rows]
    first = next(k for k, count in enumerate(filled) if 2 * count >= max(filled))
    made_up = [f"V{k + 1}" for k in range(max(map(len, rows)))]
    headless = Header(made_up, request.score(made_up), -1)
    if request.options.get("header") is False:
        return headless
    scores = [request.score(row) for row in rows[:HEADER_ROWS]]
    if max(scores):
        best = scores.index(max(scores))
        return Header(list(rows[best]), scores[best], best)
    if headless.score and "header" not in request.options and holds_numbers(rows[first]):
        return headless
    return Header(list(rows[first]), 0, first)


def choose_named(header: Sequence[str], source: str, request: Request) -> set[str]:
    """The wanted columns of a sheet or a text, whose first row may be data."""
    try:
        return set(request.choose(header, source))
    except InputError as error:
        if not holds_numbers(header):
            raise
        advice = "If the file has no row of column names, set header = false: they are then V1, V2, …"
        raise type(error)(f"{error} {advice}") from None


def header_number(request: Request) -> int | None:
    """The row or line of the column names, counted from 1, if the user gave it."""
    given = request.options.get("header")
    return given if isinstance(given, int) and not isinstance(given, bool) else None


def holds_numbers(row: Sequence[str]) -> bool:
    """Whether a row looks like data, not like names."""
    cells = [to_label(cell) for cell in row[:100] if caseless(cell) not in NA_SPELLINGS]
    return 2 * sum(not isinstance(cell, str) for cell in cells) > len(cells)


def note_skipped(table: Table, header: Header, empty: int, word: str) -> None:
    """Report on the rows, or lines, of a sheet or a text that hold no person."""
    message = "The file is read as having no column names, so they are V1, V2, and so on."
    table.notes.add("no_header", "", header.row < 0, message)
    above = how_many(table.above, f"{word} is", f"{word}s are")
    table.notes.add("above_header", "", table.above, f"{above} skipped above the column names.")
    skipped = how_many(empty, f"empty {word} is", f"empty {word}s are")
    table.notes.add("empty_rows", "", empty, f"{skipped} skipped.")


def pick(option: str, scores: dict[str, int], name: str, request: Request) -> str:
    """The sheet or object that the user named, else the only one with the wanted columns."""
    titles = list(scores)

    def named(given: Any) -> str | None:
        matches = [title for title in titles if title == given]
        matches += [title for title in titles if caseless(tidy(title)) == caseless(tidy(given))]
        if option == "sheet" and str(given).isdecimal() and 1 <= int(given) <= len(titles):
            matches.insert(0 if isinstance(given, int) else len(matches), titles[int(given) - 1])
        return matches[0] if matches else None

    if option in request.options:
        if (title := named(request.options[option])) is None:
            raise InputError(
                f"{name} has no {option} {request.options[option]!r}. Choose from {listing(titles, 20)}."
            )
        return title
    best = [title for title in titles if scores[title] == max(scores.values())]
    if (usual := named(request.usual.get(option, ""))) and scores[usual] > 0:
        return usual
    if len(best) > 1 and scores[best[0]] > 0:
        raise InputError(
            f"In {name}, each of {listing(best)} has the wanted columns. Choose one with {option}."
        )
    return best[0]
