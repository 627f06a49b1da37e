"""A folder, a glob or a list of files as one table. Columns match by name, and rows follow one another."""

from __future__ import annotations

import glob
import os
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.files import is_litter
from bayes_spfa._data.files.opening import JSON_SUFFIXES, SUFFIXES, open_file
from bayes_spfa._data.files.table import Codebook, Column, Request, StopReading, Table, choose_named, merged
from bayes_spfa._data.labels import Label, caseless, how_many, listing
from bayes_spfa._data.report import Notes

_TABLES = {".csv", ".tsv", ".txt", ".dat", *JSON_SUFFIXES, *SUFFIXES}
_EMPTY = 5  # bytes: a byte-order mark and a line break
_NO_CELLS = Column(np.empty(0, dtype=np.int32), pd.Series([], dtype=object))


def open_table(source: Any, request: Request, frame_name: str = "The DataFrame") -> Table:
    given = list(source) if isinstance(source, list | tuple) else [source]
    if not all(isinstance(entry, str | os.PathLike | pd.DataFrame) for entry in given):
        return open_file(source, request)  # which says what is wrong
    notes = Notes()
    sources = [file for entry in given for file in _expanded(entry, notes)]
    if not sources:
        raise InputError("The list of data files is empty. Check the folder or the pattern that made it.")
    if len(sources) == 1 and sources[0] is given[0]:
        return open_file(given[0], request, frame_name)
    single = len(given) == 1 and not isinstance(given[0], pd.DataFrame)
    name = os.fspath(given[0]) if single else f"The list of {len(sources)} files"
    return _stacked(sources, name, request, notes)


def files_of(sources: Sequence[Any]) -> list[Path]:
    return [Path(file) for source in sources for file in _expanded(source, Notes())]


def _expanded(source: Any, notes: Notes) -> list[Any]:
    """A folder gives its tables or, if it has none, those of the folders in it."""
    if isinstance(source, pd.DataFrame):
        return [source]
    path = Path(source).expanduser()
    if os.path.isdir(path):
        files = _visible(path.iterdir())
        if not any(map(_is_table, files)):
            inner = (file.relative_to(path) for file in path.rglob("*"))
            files = _visible(path / file for file in inner if "/." not in f"/{file.as_posix()}")
        tables = list(filter(_is_table, files)) or files
        others = [file.name for file in files if not _is_table(file)] * (len(tables) < len(files))
        message = f"{how_many(len(others), 'file is', 'files are')} not read, by the extension: {listing(others, 3)}."
        notes.add("file_not_read", "", len(others), message)
    elif not os.path.exists(path) and re.search(r"[*?[]", os.fspath(source)):
        tables = _visible(map(Path, glob.glob(str(path), recursive=True)))
    else:
        return [source]
    if not tables:
        raise InputError(f"{os.fspath(source)} is a folder or a pattern without any file. Check the path.")
    return tables


def _is_table(path: Path) -> bool:
    return bool(_TABLES & {suffix.lower() for suffix in path.suffixes[-2:]})


def _visible(paths: Any) -> list[Path]:
    """In the order of their names, with 2 before 10."""
    shown = (path for path in paths if not (is_litter(path.name) or path.name.startswith((".", "~$"))))
    files = filter(Path.is_file, shown)
    return sorted(files, key=lambda file: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(file)))


def _stacked(sources: list[Any], name: str, request: Request, notes: Notes) -> Table:
    spelt: dict[Label, str] = {}  # every column, as the first file that has it writes it

    def choose(header: Sequence[str], _: str) -> list[str]:
        for column in header:
            spelt.setdefault(caseless(column), column)
        if not (wanted := [column for column in header if column and request.wants(column)]):
            raise StopReading
        return wanted

    labels, parts = _labels(sources), {}
    for label, source in zip(labels, sources, strict=True):
        if isinstance(source, pd.DataFrame) or not os.path.isfile(source) or os.path.getsize(source) > _EMPTY:
            with suppress(StopReading):
                parts[label] = open_file(source, replace(request, choose=choose), f"DataFrame {label}")
    header = [column for column in spelt.values() if column]
    has_frames = any(isinstance(source, pd.DataFrame) for source in sources)
    chosen = request.choose(header, name) if has_frames else choose_named(header, name, request)
    parts = {label: _renamed(part, spelt) for label, part in parts.items()}
    measures = request.measures()
    parts = {
        label: part
        for label, part in parts.items()
        if part.n_rows and (measures & {*part.header} or not measures)
    }
    skipped = [label for label in labels if label not in parts]
    message = (
        f"Unused, for lack of responses and times: {how_many(len(skipped), 'file')}, {listing(skipped)}."
    )
    notes.add("file_without_data", "", len(skipped), message, warning=True)
    if not parts:
        raise InputError(f"{name} has no file with data. Check that they were saved in full.")
    for column in (column for column in header if column in chosen):
        lacking = [label for label, part in parts.items() if column not in part.header]
        message = f"Column {column!r} is missing in {how_many(len(lacking), 'file')}: {listing(lacking, 3)}."
        notes.add("column_absent", "", len(lacking), message, warning=True)
    message = f"{how_many(len(parts), 'file is', 'files are')} stacked, by column name."
    notes.add("stacked", "", len(parts), message)
    return _table(name, header, parts, notes)


def _labels(sources: list[Any]) -> list[str]:
    """What tells the files apart: their names without the extension, or failing that their paths."""
    paths = [
        Path(str(k) if isinstance(source, pd.DataFrame) else source) for k, source in enumerate(sources, 1)
    ]
    for form in (lambda path: path.stem, lambda path: path.parent.name, Path.as_posix):
        if len(set(labels := list(map(form, paths)))) == len(paths):
            return labels
    raise InputError(
        f"The data lists {Counter(labels).most_common(1)[0][0]} more than once. List each file once."
    )


def _renamed(part: Table, spelt: dict[Label, str]) -> Table:
    return replace(
        part,
        header=[spelt[caseless(column)] for column in part.header],
        codebooks={spelt[caseless(column)]: book for column, book in part.codebooks.items()},
        locate=lambda row: f"{part.name}, {part.locate(row)}",
    )


def _table(name: str, header: list[str], parts: dict[str, Table], notes: Notes) -> Table:
    tables = list(parts.values())
    starts = np.cumsum([0, *(part.n_rows for part in tables)]).tolist()

    def stacked(columns: list[Column | None]) -> Column:
        pairs = zip(columns, starts, strict=False)
        moved = [Column(column.rows + start, column.values) for column, start in pairs if column]
        return merged(moved or [_NO_CELLS])

    @cache
    def load(k: int) -> Column:
        return stacked([part.column(header[k]) if header[k] in part.header else None for part in tables])

    def locate(row: int) -> str:
        k = int(np.searchsorted(starts, row, side="right")) - 1
        return tables[k].locate(row - starts[k])

    table = Table(name, header, starts[-1], load, locate, None, tables[0].separator, notes, parts=tables)
    table.typed, table.events = all(part.typed for part in tables), True
    indexes = [part.index for part in tables if part.index is not None]
    if len(indexes) == len(tables) and (index := indexes[0].append(indexes[1:])).is_unique:
        table.index = index
    table.owners = np.concatenate([_owners(label, part) for label, part in parts.items()])
    for column in {column for part in tables for column in part.codebooks}:
        books = [part.codebook(column) for part in tables]
        absent = stacked([book.absent for book in books])
        labels = {code: text for book in books for code, text in book.labels.items()}
        title = max(book.title for book in books)
        table.codebooks[column] = Codebook(title, labels, absent if len(absent.rows) else None)
    notes += [replace(note, message=f"{part.name}: {note.message}") for part in tables for note in part.notes]
    return table


def _owners(label: str, part: Table) -> Any:
    if part.owners is None or len(set(part.owners)) == 1:
        return np.full(part.n_rows, label, dtype=object)
    return np.array([f"{label}/{owner}" for owner in part.owners], dtype=object)
