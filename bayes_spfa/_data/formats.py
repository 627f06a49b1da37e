"""Readers for spreadsheets and the files of statistical packages. Each imports its library on use."""

from __future__ import annotations

import functools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_spfa._data.labels import fold, how_many, listing, tidy
from bayes_spfa._data.table import (
    HEADER_ROWS,
    Column,
    Request,
    Table,
    find_header,
    frame_table,
    keeps_blank_rows,
)
from bayes_spfa._errors import InputError

_CELLS_AT_ONCE = 20_000_000


def read_excel(path: Path, name: str, request: Request) -> Table:
    from python_calamine import CalamineWorkbook

    with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
        sheets = {title: book.get_sheet_by_name(title) for title in book.sheet_names}
        tops = {
            title: [[tidy(cell) for cell in row] for row in sheet.to_python(False, nrows=HEADER_ROWS)]
            for title, sheet in sheets.items()
            if sheet.height
        }
        headers = {title: find_header(top, request) for title, top in tops.items() if any(map(any, top))}
        scores = {title: headers[title][1] if title in headers else -1 for title in sheets}
        title = _pick("sheet", scores, name, request)
        if title not in headers:
            raise InputError(
                f"Sheet {title!r} of {name} has no column names in its first {HEADER_ROWS} rows."
            )
        rows = sheets[title].to_python(False)
    for row, column, text in _error_cells(path, title):
        rows[row][column] = text
    above = headers[title][0]
    header, name = tops[title][above], f"{name} (sheet {title!r})"
    request.choose(header, name)
    keep = keeps_blank_rows(header, request)
    numbers = [k for k in range(above + 1, len(rows)) if keep or any(map(_filled, rows[k]))]

    def load(column: int) -> Column:
        cells = [rows[k][column] for k in numbers]
        filled = [k for k, cell in enumerate(cells) if _filled(cell)]
        values = pd.Series([cells[k] for k in filled], dtype=object)
        if all(isinstance(cell, float) for cell in values):
            values = values.astype(np.float64)
        return Column(np.array(filled, dtype=np.int32), values)

    table = Table(name, header, len(numbers), load, lambda row: f"row {numbers[row] + 1}", typed=False)
    skipped = len(rows) - above - 1 - len(numbers)
    table.notes.add(
        "above_header", "", above, f"{how_many(above, 'row is', 'rows are')} skipped above the column names."
    )
    table.notes.add(
        "empty_rows", "", skipped, f"{how_many(skipped, 'empty row is', 'empty rows are')} skipped."
    )
    return table


def _error_cells(path: Path, title: str) -> Iterator[tuple[int, int, str]]:
    """The row, column and text of each cell such as ``#DIV/0!`` in an .xlsx sheet, which calamine gives as empty."""
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        sheets = [name for name in archive.namelist() if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name)]
        if not any(re.search(rb"""t=["']e["']""", archive.read(name)) for name in sheets):
            return
    import openpyxl  # many times slower than calamine, so only for a workbook that has such cells

    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which are not used
        sheet = openpyxl.load_workbook(file, read_only=True, data_only=True)[title]
        sheet.reset_dimensions()  # some programs state them wrongly
        errors = [cell for row in sheet.iter_rows() for cell in row if cell.data_type == "e" and cell.value]
    yield from ((cell.row - 1, cell.column - 1, cell.value) for cell in errors)


def _filled(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(cell.strip())


def _pick(option: str, scores: dict[str, int], name: str, request: Request) -> str:
    """The sheet or object that the user named, else the only one with the wanted columns."""
    titles = list(scores)

    def named(given: Any) -> str | None:
        found = [title for title in titles if title == given]
        found += [title for title in titles if fold(tidy(title)) == fold(tidy(given))]
        if option == "sheet" and str(given).isdecimal() and 1 <= int(given) <= len(titles):
            found.insert(0 if isinstance(given, int) else len(found), titles[int(given) - 1])
        return found[0] if found else None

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


def read_parquet(path: Path, name: str, request: Request) -> Table:
    import pyarrow.parquet as pq

    with pq.ParquetFile(path) as file:
        stored, n_rows = file.schema_arrow.names, file.metadata.num_rows
        header = [tidy(column) for column in stored]
        chosen = set(request.choose(header, name))
        columns = {}
        for k, column in enumerate(stored):
            if header[k] in chosen:
                values = file.read([column], use_threads=False).column(stored[:k].count(column))
                rows = np.flatnonzero(np.array(values.is_valid())).astype(np.int32)
                dense = Column.from_series(values.drop_null().to_pandas())  # NaN is a value to Parquet
                columns[k] = Column(rows[dense.rows], dense.values)
    return Table(name, header, n_rows, columns.__getitem__, lambda row: f"row {row + 1}")


def read_spss(path: Path, name: str, request: Request) -> Table:
    import pyreadstat

    if path.suffix.lower() == ".por":
        return _read_stat(pyreadstat.read_por, path, name, request, {})
    return _read_stat(pyreadstat.read_sav, path, name, request, {"user_missing": True, **_encoding(request)})


def read_stata(path: Path, name: str, request: Request) -> Table:
    import pyreadstat

    return _read_stat(pyreadstat.read_dta, path, name, request, {"user_missing": True, **_encoding(request)})


def read_sas(path: Path, name: str, request: Request) -> Table:
    import pyreadstat

    if path.suffix.lower() == ".xpt":
        return _read_stat(pyreadstat.read_xport, path, name, request, _encoding(request))
    return _read_stat(
        pyreadstat.read_sas7bdat, path, name, request, {"user_missing": True, **_encoding(request)}
    )


def _encoding(request: Request) -> dict[str, Any]:
    return {"encoding": request.options["encoding"]} if "encoding" in request.options else {}


def _read_stat(
    read: Callable[..., Any], path: Path, name: str, request: Request, options: dict[str, Any]
) -> Table:
    """Read the wanted columns, as codes rather than value labels, without the declared missing values."""
    _, meta = read(str(path), metadataonly=True, **options)
    stored = list(meta.column_names)
    header = [tidy(column) for column in stored]
    chosen = set(request.choose(header, name))
    wanted = [k for k, column in enumerate(header) if column in chosen]
    step = max(1, _CELLS_AT_ONCE // max(1, meta.number_rows or 1))
    columns: dict[int, Column] = {}
    table = Table(name, header, meta.number_rows or 1, columns.__getitem__, lambda row: f"row {row + 1}")
    for start in range(0, len(wanted), step):
        group = wanted[start : start + step]
        frame, meta = read(str(path), usecols=[stored[k] for k in group], **options)
        table.n_rows = len(frame)
        for k in group:
            column = Column.from_series(frame[stored[k]])
            declared = column.values.isin(meta.missing_user_values.get(stored[k], [])).to_numpy(copy=True)
            for span in meta.missing_ranges.get(stored[k], []):
                declared |= column.values.between(span["lo"], span["hi"]).to_numpy()
            _note_declared(table, k, column.values[declared].tolist())
            column = column.select(~declared)
            columns[k] = Column(column.rows, column.values.infer_objects())
    return table


def read_r(path: Path, name: str, request: Request) -> Table:
    import rdata

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about classes, such as tibble, that are read as their base class
        constructors = {**rdata.conversion.DEFAULT_CLASS_MAP, "haven_labelled_spss": _mark_declared}
        encoding = request.options.get("encoding")
        content = rdata.conversion.convert(
            rdata.parser.parse_file(path),
            constructors,
            default_encoding=str(encoding or "utf-8"),
            force_default_encoding=encoding is not None,
        )
    frames = _frames(content, "")
    if not frames:
        raise InputError(
            f"{name} holds no data frame, nor a matrix with column names. Save one with saveRDS()."
        )
    scores = {
        title: request.score([tidy(column) for column in frame.columns]) for title, frame in frames.items()
    }
    title = _pick("object", scores, name, request)
    frame = frames[title]
    own_names = frame.index.dtype.kind not in "iu"
    table = frame_table(frame, f"{name} (object {title!r})" if title else name, request, own_index=own_names)
    load = table.load

    @functools.cache
    def load_undeclared(k: int) -> Column:
        column = load(k)
        if column.values.dtype != object:
            return column
        declared = np.array([isinstance(value, _Declared) for value in column.values], dtype=bool)
        codes = [value.code for value in column.values[declared]]
        _note_declared(table, k, codes)
        column = column.select(~declared)
        return Column(column.rows, column.values.infer_objects())

    table.load = load_undeclared
    return table


@dataclass(frozen=True)
class _Declared:
    """A value that the file says stands for no value."""

    code: Any


def _mark_declared(values: Any, attributes: Any) -> Any:
    """A column that haven read from SPSS along with its user-defined missing values."""
    series = pd.Series(values)
    declared = series.isin(np.asarray(attributes.get("na_values", [])))
    if "na_range" in attributes:
        declared |= series.between(*attributes["na_range"])
    marked = series.to_numpy(dtype=object, copy=True)
    marked[declared.to_numpy()] = [_Declared(code) for code in series[declared].tolist()]
    return pd.arrays.NumpyExtensionArray(marked)  # rdata takes a plain object array for text


def _note_declared(table: Table, k: int, codes: list[Any]) -> None:
    message = (
        f"In column {table.header[k]!r}, {how_many(len(codes), 'value is', 'values are')} declared missing "
        f"by the file: {listing(dict.fromkeys(codes))}."
    )
    table.notes.add("declared_missing", "", len(codes), message)


def _frames(content: Any, title: str) -> dict[str, pd.DataFrame]:
    """The tables in an R object; those inside a list are named ``list$element``."""
    if isinstance(content, pd.DataFrame):
        return {title: content}
    if isinstance(content, dict):
        parts = (_frames(each, f"{title}${key}" if title else str(key)) for key, each in content.items())
        return {key: frame for part in parts for key, frame in part.items()}
    if hasattr(content, "to_pandas") and content.ndim == 2:
        return {title: content.to_pandas()}
    return {}
