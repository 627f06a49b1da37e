"""Excel and OpenDocument workbooks."""

from __future__ import annotations

import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, CellError

from bayes_spfa._basics.errors import InputError
from bayes_spfa._data import limits
from bayes_spfa._data.files.table import (
    HEADER_ROWS,
    Column,
    Header,
    Request,
    Table,
    choose_named,
    find_header,
    header_number,
    keeps_blank_rows,
    note_skipped,
    pick,
)
from bayes_spfa._data.labels import how_many, tidy

#: In an .ods file, Excel stores an error as the number 0, and only shows its text. calamine gives the number.
_ERROR_AS_ZERO = re.compile(rb'office:value="0"[^<>]*><text:p>#[A-Z]')


def read_workbook(path: Path, name: str, request: Request) -> Table:
    hidden_errors = 0
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            size = sum(part.file_size for part in archive.infolist())
            limits.check_expansion(size, path.stat().st_size, name)
            if "content.xml" in archive.namelist():
                hidden_errors = len(_ERROR_AS_ZERO.findall(archive.read("content.xml")))
    with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
        try:
            sheets = {
                title: book.get_sheet_by_name(title, load_merged_cells=False) for title in book.sheet_names
            }
        except CalamineError as error:
            raise InputError(
                f"Cannot read a sheet of {name}: {error}. If it has a stray cell far from the table, delete that "
                "(Ctrl+End finds it). Otherwise save the table as CSV."
            ) from error
    headers = {title: _header(sheet, request) for title, sheet in sheets.items()}
    scores = {title: header.score if header else -1 for title, header in headers.items()}
    title = pick("sheet", scores, name, request)
    if (header := headers[title]) is None:
        given = header_number(request)
        place = f"row {given}" if given else f"its first {HEADER_ROWS} rows"
        raise InputError(f"Sheet {title!r} of {name} has no column names in {place}.")
    table = _table(_rows(sheets[title]), header, f"{name} (sheet {title!r})", request)
    message = f"The file has {how_many(hidden_errors, 'error cell')}, stored and read as 0. Save it as .xlsx."
    table.notes.add("error_cells", "", hidden_errors, message, warning=True)
    return table


def _rows(sheet: CalamineSheet) -> Iterator[list[Any]]:
    """From the cell A1. An error is its text, such as #DIV/0!."""
    if sheet.start:
        for row in sheet.iter_rows(preserve_errors=True):
            yield [""] * sheet.start[1] + [cell.value if type(cell) is CellError else cell for cell in row]


def _header(sheet: CalamineSheet, request: Request) -> Header | None:
    given = header_number(request)
    top = [list(map(tidy, row)) for row in islice(_rows(sheet), given or HEADER_ROWS)]
    return find_header(top, request, None if given is None else given - 1)


def _table(rows: Iterable[Sequence[Any]], header: Header, name: str, request: Request) -> Table:
    chosen = choose_named(header.names, name, request)
    named = [k for k, column in enumerate(header.names) if column]
    cells: dict[int, dict[int, Any]] = {k: {} for k in named if header.names[k] in chosen}
    filled = []
    for number, row in enumerate(rows, 1):
        if number > header.row + 1 and any(_filled(row[k]) for k in named):
            filled.append(number)
            for k, column in cells.items():
                if _filled(row[k]):
                    column[number] = row[k]
    spanned = np.arange(header.row + 2, max(filled, default=0) + 1)
    numbers = spanned if keeps_blank_rows(header.names, request) else np.array(filled, dtype=np.int64)
    columns = {}
    for k, column in cells.items():
        values = pd.Series(list(column.values()), dtype=object)
        if all(type(cell) in (float, int) for cell in values):
            values = values.infer_objects()
        columns[k] = Column(np.searchsorted(numbers, list(column)).astype(np.int32), values)
    table = Table(name, header.names, len(numbers), columns.__getitem__, lambda row: f"row {numbers[row]}")
    table.typed, table.above, table.numbers = False, max(header.row, 0), lambda: numbers
    note_skipped(table, header, len(spanned) - len(numbers), "row")
    return table


def _filled(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(cell.strip())
