"""Delimited text as people save it. Arrow parses it in blocks, of which only the wanted, filled cells are kept."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from bayes_spfa._basics.errors import InputError
from bayes_spfa._data import limits
from bayes_spfa._data.files.dialects import Dialect, find_dialect, next_line, records, standard_quotes
from bayes_spfa._data.files.encoding import OpenText
from bayes_spfa._data.files.table import Column, Request, Table, choose_named, keeps_blank_rows, note_skipped
from bayes_spfa._data.labels import how_many

_BLOCK = 1 << 22  # characters
#: Several words, such as END OF FILE, or only marks; and so not the start of a row that was cut off.
_REMARK = re.compile(r"\W+|\D*\w +\w\D*")


def read_delimited(open_text: OpenText, name: str, request: Request) -> Table:
    with open_text() as file:
        dialect = find_dialect(file, name, request)
    chosen = choose_named(dialect.header, name, request)
    wanted = [k for k, column in enumerate(dialect.header) if column in chosen]
    blank = _blank_lines(dialect.separator, keeps_blank_rows(dialect.header, request))

    def locate(row: int) -> str:
        return f"line {next(itertools.islice(_line_numbers(open_text, dialect, blank), row, None), '?')}"

    def refusal(row: int, problem: str) -> InputError:
        return InputError(f"{name}, {locate(n_rows + row)}: {problem}")

    rows: dict[int, list[Any]] = {k: [np.empty(0, dtype=np.int32)] for k in wanted}
    text: dict[int, list[Any]] = {k: [] for k in wanted}
    short: list[int] = []
    n_rows = cells = skipped = 0
    with open_text() as file:
        for block in _blocks(file, name, dialect.skip):
            skipped += block.count("\n")
            if not (block := blank.sub("", "\n" + block)[1:]):
                continue
            skipped -= block.count("\n")
            parsed, short_rows = _parse(_unpadded(block, dialect.separator), dialect, wanted, refusal)
            short += [n_rows + row for row in short_rows]
            for k, column in zip(wanted, parsed.columns, strict=False):
                filled = np.flatnonzero(np.array(column.is_valid()))
                rows[k].append((filled + n_rows).astype(np.int32))
                text[k] += column.drop_null().chunks
                cells += len(filled)
            limits.check_cells(cells, name)
            n_rows += parsed.num_rows
    columns = {}
    for k in wanted:
        values = pd.arrays.ArrowExtensionArray(pa.chunked_array(text[k], pa.string()))
        columns[k] = Column(np.concatenate(rows.pop(k)), pd.Series(values))
    table = Table(name, dialect.header, n_rows, columns.__getitem__, locate, separator=dialect.separator)
    table.typed, table.above = False, dialect.above
    table.numbers = lambda: np.fromiter(_line_numbers(open_text, dialect, blank), dtype=np.int64)
    note_skipped(table, dialect.heading, skipped, "line")
    message = "Each row has one field more than the header; the first is read as a row name, as R writes it."
    table.notes.add("row_names", "", dialect.row_names, message)
    if short:
        message = (
            f"{how_many(len(short), 'row has', 'rows have')} fewer fields than the header (first: {locate(short[0])}). "
            "The last columns are read as missing; check that the file is complete and that no value has shifted."
        )
        table.notes.add("short_rows", "", len(short), message, warning=True)
    return table


def _blank_lines(separator: str, keep_separators: bool) -> re.Pattern[str]:
    """Matches lines to skip, each with the line break before it."""
    spaces = " \t\xa0\x1a"
    marks = spaces.replace(separator, "") if keep_separators and separator != " " else f'{spaces}"{separator}'
    return re.compile(f"(?:\n[{re.escape(marks)}]*+(?=\n))++")


def _line_numbers(open_text: OpenText, dialect: Dialect, blank: re.Pattern[str]) -> Iterator[int]:
    """The line on which each row starts."""
    numbers: list[int] = []

    def lines(file: IO[str]) -> Iterator[str]:
        for number, line in enumerate(file, 1):
            if number > dialect.skip and not blank.match(f"\n{line}\n"):
                numbers.append(number)
                yield line

    try:
        with open_text() as file:
            for _ in records(lines(file), dialect.separator):
                yield numbers[0]
                numbers.clear()
    except csv.Error:
        yield numbers[0]


def _blocks(file: IO[str], name: str, skip: int) -> Iterator[str]:
    """Runs of whole lines that do not end inside quotes, after the first so many lines."""
    for _ in range(skip):
        file.readline()
    while block := file.read(_BLOCK):
        parts = [standard_quotes(block + next_line(file, name))]
        quotes, room = parts[0].count('"'), limits.MAX_LINE
        while quotes % 2 and room > 0 and (line := standard_quotes(next_line(file, name))):
            parts.append(line)
            room -= len(line)
            quotes += line.count('"')
        yield "".join(parts).removesuffix("\n") + "\n"


def _unpadded(block: str, separator: str) -> str:
    """Without the spaces that align columns or stand before a quote, which Arrow would take for text."""
    if separator == " ":
        return re.sub(r'("[^"]*")|(?<![^\n ]) +| +(?=\n)', r"\1", block.replace("\t", " "))
    if f'{separator} "' in block or block.startswith(' "'):
        return re.sub(rf'(?<![^\n{re.escape(separator)}]) *((?:"[^"]*")+)', r"\1", block)
    return block


def _parse(
    block: str, dialect: Dialect, wanted: list[int], refusal: Callable[[int, str], InputError]
) -> tuple[pa.Table, list[int]]:
    """The wanted columns, and the rows that end too early. Those are filled, and empty surplus fields go."""
    separator, width, uneven = dialect.separator, len(dialect.header), []

    def set_aside(row: Any) -> str:
        uneven.append(row)
        return "skip"

    table = _columns(block, dialect, wanted, set_aside)
    if table.num_rows + len(uneven) != block.count("\n") or block.count('"') % 2:
        _refuse_stray_quotes(block, dialect, refusal)
    if not uneven:
        return table, []
    needed = max(k for k, column in enumerate(dialect.header) if column) + 1
    places, lines, short = [row.number - 1 for row in uneven], [], []
    for place, row in zip(places, uneven, strict=True):
        surplus = row.actual_columns - width
        fields = row.text.rsplit(separator, max(surplus, 0))
        if any(field.strip().strip('"') for field in fields[1:]):
            raise refusal(
                place,
                f"{row.actual_columns} fields under {width} column names. Put quotes around values that contain "
                f"{separator!r}, such as numbers with a decimal comma.",
            )
        lines.append(fields[0] + separator * -surplus + "\n")
        if row.actual_columns < needed and not (row.actual_columns == 1 and _REMARK.fullmatch(row.text)):
            short.append(place)
    order = np.argsort(np.r_[np.delete(np.arange(table.num_rows + len(places)), places), places])
    return pa.concat_tables([table, _columns("".join(lines), dialect, wanted)]).take(order), short


def _columns(block: str, dialect: Dialect, wanted: list[int], on_uneven_row: Any = None) -> pa.Table:
    names, content = [str(k) for k in range(len(dialect.header))], block.encode()
    return pyarrow.csv.read_csv(
        pa.BufferReader(content),
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(content) + 1),
        pyarrow.csv.ParseOptions(
            delimiter=dialect.separator, newlines_in_values=True, invalid_row_handler=on_uneven_row
        ),
        pyarrow.csv.ConvertOptions(
            include_columns=[names[k] for k in wanted],
            column_types=dict.fromkeys(names, pa.string()),
            null_values=[""],
            strings_can_be_null=True,
        ),
    )


def _refuse_stray_quotes(block: str, dialect: Dialect, refusal: Callable[[int, str], InputError]) -> None:
    """A value may span lines, but not the rest of the file, nor as many separators as a row has."""
    inner_breaks = 0
    for quoted in re.finditer(rf'(?<![^\n{re.escape(dialect.separator)}])"(?:[^"]++|"")*+("?)', block):
        if not quoted[1] or (
            "\n" in quoted[0] and quoted[0].count(dialect.separator) >= len(dialect.header) - 1 > 1
        ):
            row = block.count("\n", 0, quoted.start()) - inner_breaks
            raise refusal(row, 'a quote (") is not closed. Close or remove it.')
        inner_breaks += quoted[0].count("\n")
