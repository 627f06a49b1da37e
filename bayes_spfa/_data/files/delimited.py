"""Delimited text as people save it, read in blocks that keep only the wanted, filled cells."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._data import limits
from bayes_spfa._data.files.dialects import Dialect, records, sniff
from bayes_spfa._data.files.encoding import choose_encoding
from bayes_spfa._data.files.table import Column, Request, Table, keeps_blank_rows, note_skipped
from bayes_spfa._data.labels import how_many
from bayes_spfa._data.report import Notes

_BLOCK = 1 << 22  # characters
#: A quote after a backslash, where it can neither close a field nor be one of a doubled pair.
_ESCAPED_QUOTE = re.compile(r'\\"[^,;\t| \n"]')


class _Text(io.TextIOWrapper):
    """Whole lines, in which quotes that are escaped by a backslash are doubled instead."""

    def read(self, size: int | None = -1, /) -> str:
        return self._standard(super().read(size) + super().readline())

    def readline(self, size: int = -1, /) -> str:  # type: ignore[override]
        return self._standard(super().readline(size))

    @staticmethod
    def _standard(text: str) -> str:
        if "\\" in text and _ESCAPED_QUOTE.search(text):
            return re.sub(r'\\([\\"])', lambda found: '""' if found[1] == '"' else "\\", text)
        return text


def read_delimited(open_bytes: Callable[[], IO[bytes]], name: str, request: Request) -> Table:
    encoding, guessed = choose_encoding(open_bytes, name, request)

    def open_text() -> IO[str]:
        return _Text(open_bytes(), encoding=encoding, newline=None)

    try:
        return _read(open_text, name, request, encoding if guessed else None)
    except UnicodeError as error:
        raise InputError(
            f"{name} cannot be decoded as {encoding} ({error}). Set encoding to the one it was saved in."
        ) from error


def _read(open_text: Callable[[], IO[str]], name: str, request: Request, guess: str | None) -> Table:
    with open_text() as file:
        dialect = sniff(file, name, request)
    chosen = set(request.choose(dialect.header, name))
    wanted = [k for k, column in enumerate(dialect.header) if column in chosen]
    blank = _blank_line(dialect.separator, keeps_blank_rows(dialect.header, request))

    def locate(row: int) -> str:
        with open_text() as file:
            return f"line {next(itertools.islice(_line_numbers(file, dialect, blank), row, None), '?')}"

    def numbers() -> Array:
        with open_text() as file:
            return np.fromiter(_line_numbers(file, dialect, blank), dtype=np.int64)

    rows: dict[int, list[Any]] = {k: [] for k in wanted}
    text: dict[int, list[Any]] = {k: [] for k in wanted}
    short: list[int] = []
    n_rows = cells = skipped = 0
    with open_text() as file:
        for _ in range(dialect.skip):
            file.readline()
        for block in _blocks(file):
            skipped += block.count("\n") + 1
            block = blank.sub("", "\n" + block)
            skipped -= block.count("\n")
            if not block[1:]:
                continue
            columns = _parse_fast(block[1:], dialect, wanted)
            if columns is None:
                columns = _parse_ragged(block[1:], dialect, wanted, short, n_rows, name, locate)
            for k, column in zip(wanted, columns, strict=True):
                filled = np.flatnonzero(np.array(column.is_valid()))
                rows[k].append((filled + n_rows).astype(np.int32))
                text[k] += column.drop_null().chunks
                cells += len(filled)
            limits.check_cells(cells, name)
            n_rows += len(columns[0]) if columns else 1
    loaded = {
        k: Column(
            np.concatenate(rows.pop(k) or [np.empty(0, dtype=np.int32)]),
            pd.Series(pd.arrays.ArrowExtensionArray(pa.chunked_array(text[k], pa.string()))),
        )
        for k in wanted
    }
    table = Table(name, dialect.header, n_rows, loaded.__getitem__, locate, separator=dialect.separator)
    table.typed, table.above, table.numbers = False, dialect.above, numbers
    note_skipped(table, dialect.found, skipped, "line")
    notes = table.notes
    message = "Each row has one field more than the header; the first is read as a row name, as R writes it."
    notes.add("row_names", "", dialect.row_names, message)
    if short:
        message = (
            f"{how_many(len(short), 'row has', 'rows have')} fewer fields than the header (first: {locate(short[0])}). "
            "The last columns are read as missing; check that the file is complete and that no value has shifted."
        )
        notes.add("short_rows", "", len(short), message, warning=True)
    if guess:
        _note_guess(guess, sorted(chosen), loaded, notes)
    return table


def _note_guess(encoding: str, names: list[str], columns: dict[int, Column], notes: Notes) -> None:
    """A guessed code page matters only if text outside ASCII is used."""
    examples = [name for name in names if not name.isascii()]
    for column in columns.values():
        text = pa.array(column.values)
        examples += text.filter(pc.invert(pc.string_is_ascii(text)))[:1].to_pylist()
    message = f"The file is not UTF-8 and is read as {encoding}"
    if examples:
        message += f", a guess. If {examples[0]!r} is misspelt, set encoding."
    notes.add("encoding", "", 1, message if examples else f"{message}.", warning=bool(examples))


def _blank_line(separator: str, keep_separators: bool) -> re.Pattern[str]:
    """Matches lines to skip, each with the line break before it."""
    marks = (
        " \t\xa0\x1a".replace(separator, "")
        if keep_separators and separator != " "
        else f' \t\xa0\x1a"{separator}'
    )
    return re.compile(f"(?:\n[{re.escape(marks)}]*+(?=\n))++")


def _line_numbers(file: IO[str], dialect: Dialect, blank: re.Pattern[str]) -> Iterator[int]:
    """The line on which each row starts."""
    numbers: list[int] = []

    def lines() -> Iterator[str]:
        for number, line in enumerate(file, 1):
            if number > dialect.skip and not blank.match(f"\n{line}\n"):
                numbers.append(number)
                yield line

    try:
        for _ in records(lines(), dialect.separator):
            yield numbers[0]
            numbers.clear()
    except csv.Error:
        yield numbers[0]


def _blocks(file: IO[str]) -> Iterator[str]:
    """Runs of whole lines that do not end inside quotes."""
    while block := file.read(_BLOCK):
        parts = [block, file.readline()]
        quotes = block.count('"') + parts[1].count('"')
        room = limits.MAX_LINE
        while quotes % 2 and room > 0 and len(parts) < 10_000 and (line := file.readline()):
            parts.append(line)
            room -= len(line)
            quotes += line.count('"')
        block = "".join(parts)
        yield block if block.endswith("\n") else block + "\n"


def _parse_fast(block: str, dialect: Dialect, wanted: list[int]) -> list[Any] | None:
    """The wanted columns of a regular block, or None if it needs more care."""
    if (
        dialect.separator == " "
        or block.count('"') % 2
        or f'{dialect.separator} "' in block
        or ' "' in block[:2]
    ):
        return None
    names = [str(k) for k in range(len(dialect.header))]
    include = [names[k] for k in wanted]
    content = block.encode()
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(content),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(content) + 1),
            pyarrow.csv.ParseOptions(delimiter=dialect.separator, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(
                include_columns=include,
                column_types=dict.fromkeys(include or names, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
    except pa.ArrowInvalid:
        return None
    # a row that spans lines is rare, and may be a stray quote that swallowed its neighbours
    return [table[name] for name in include] if table.num_rows == block.count("\n") else None


def _parse_ragged(
    block: str,
    dialect: Dialect,
    wanted: list[int],
    short: list[int],
    first_row: int,
    name: str,
    locate: Callable[[int], str],
) -> list[Any]:
    """The same for a block with rows of other lengths or loose quotes. Adds the short rows to ``short``."""
    width = len(dialect.header)
    needed = max(k for k, column in enumerate(dialect.header) if column) + 1
    columns: list[list[str | None]] = [[] for _ in wanted]
    row = first_row
    unclosed = 'a quote (") is not closed. Close or remove it.'
    try:
        for record in records(io.StringIO(block), dialect.separator, strict=block.count('"') % 2 == 1):
            if any(cell.count(dialect.separator) >= width - 1 > 1 for cell in record if "\n" in cell):
                raise InputError(f"{name}, {locate(row)}: {unclosed}")
            if any(cell.strip() for cell in record[width:]):
                raise InputError(
                    f"{name}, {locate(row)}: {len(record)} fields under {width} column names. Put quotes "
                    f"around values that contain {dialect.separator!r}, such as numbers with a decimal comma."
                )
            if len(record) < needed and not (len(record) == 1 and _is_remark(record[0])):
                short.append(row)
            for k, column in zip(wanted, columns, strict=True):
                column.append(record[k] or None if k < len(record) else None)
            row += 1
    except csv.Error as error:
        raise InputError(f"{name}, {locate(row)}: {unclosed}") from error
    return [pa.chunked_array([pa.array(column, pa.string())]) for column in columns]


def _is_remark(field: str) -> bool:
    """Several words, such as END OF FILE, or only marks; and so not the start of a row that was cut off."""
    return bool(re.fullmatch(r"\W+|\D*\w +\w\D*", field))
