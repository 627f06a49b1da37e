"""Excel and OpenDocument workbooks.

calamine reads them quickly, but lays out each sheet as a full rectangle, and gives an error cell such as
``#DIV/0!`` as empty. An .xlsx file with a far stray cell or an error cell is streamed by openpyxl instead.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_spfa._basics.errors import InputError
from bayes_spfa._data.files.extents import needs_streaming
from bayes_spfa._data.files.table import (
    HEADER_ROWS,
    Column,
    Header,
    Request,
    Table,
    find_header,
    header_number,
    keeps_blank_rows,
    note_skipped,
    pick,
)
from bayes_spfa._data.labels import tidy

#: Gives a sheet's rows from the first, all or only so many.
Sheet = Callable[[int | None], Iterable[Sequence[Any]]]


def read_workbook(path: Path, name: str, request: Request) -> Table:
    with (_streamed if needs_streaming(path, name) else _laid_out)(path) as sheets:
        headers = {title: _header(sheet, request) for title, sheet in sheets.items()}
        title = pick("sheet", {key: own.score if own else -1 for key, own in headers.items()}, name, request)
        if (header := headers[title]) is None:
            given = header_number(request)
            place = f"row {given}" if given else f"its first {HEADER_ROWS} rows"
            raise InputError(f"Sheet {title!r} of {name} has no column names in {place}.")
        return _table(sheets[title](None), header, f"{name} (sheet {title!r})", request)


@contextmanager
def _laid_out(path: Path) -> Iterator[dict[str, Sheet]]:
    from python_calamine import CalamineWorkbook

    def reader(sheet: Any) -> Sheet:
        return lambda count: sheet.to_python(False, nrows=count) if sheet.height else []

    with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
        yield {
            title: reader(book.get_sheet_by_name(title, load_merged_cells=False))
            for title in book.sheet_names
        }


@contextmanager
def _streamed(path: Path) -> Iterator[dict[str, Sheet]]:
    import openpyxl

    def reader(sheet: Any) -> Sheet:
        sheet.reset_dimensions()  # some programs state them wrongly
        return lambda count: sheet.iter_rows(max_row=count, values_only=True)

    with path.open("rb") as file, warnings.catch_warnings():
        # They concern styles and extensions. A cell that cannot be read arrives as an error's text.
        warnings.filterwarnings("ignore", module="openpyxl")
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
            yield {sheet.title: reader(sheet) for sheet in book.worksheets}


def _header(sheet: Sheet, request: Request) -> Header | None:
    given = header_number(request)
    top = [[tidy(cell) if _filled(cell) else "" for cell in row] for row in sheet(given or HEADER_ROWS)]
    if not any(map(any, top if given is None else top[given - 1 :])):
        return None
    return find_header(top, request, None if given is None else given - 1)


def _table(rows: Iterable[Sequence[Any]], header: Header, name: str, request: Request) -> Table:
    chosen = set(request.choose(header.names, name))
    named = [k for k, column in enumerate(header.names) if column]
    cells: dict[int, dict[int, Any]] = {k: {} for k in named if header.names[k] in chosen}
    filled = []
    for number, row in enumerate(rows, 1):
        if number > header.row + 1 and row and any(_filled(row[k]) for k in named if k < len(row)):
            filled.append(number)
            for k, column in cells.items():
                if k < len(row) and _filled(row[k]):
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
    return bool(cell.strip()) if isinstance(cell, str) else cell is not None
