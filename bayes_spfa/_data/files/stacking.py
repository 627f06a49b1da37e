"""A folder, a glob or a list of files as one table. Columns match by name, and rows follow one another."""

from __future__ import annotations

import glob
import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.files import is_litter
from bayes_spfa._data.files.opening import JSON_SUFFIXES, SUFFIXES, open_file
from bayes_spfa._data.files.table import Codebook, Column, Request, Table, merged
from bayes_spfa._data.labels import Label, caseless, how_many, listing
from bayes_spfa._data.report import Notes

_TABLES = {".csv", ".tsv", ".txt", ".dat", *JSON_SUFFIXES, *SUFFIXES}
_EMPTY = 5  # bytes: a byte-order mark and a line break
_NO_CELLS = Column(np.empty(0, dtype=np.int32), pd.Series([], dtype=object))


class _Unwanted(InputError):
    """Stops a reader that has found none of the wanted columns."""


def open_table(source: Any, request: Request, frame_name: str = "The DataFrame") -> Table:
    given = list(source) if isinstance(source, list | tuple) else [source]
    if not all(isinstance(each, str | os.PathLike | pd.DataFrame) for each in given):
        return open_file(source, request)  # which says what is wrong
    notes = Notes()
    sources = [own for each in given for own in _expanded(each, notes)]
    if not sources:
        raise InputError("The list of data files is empty. Check the folder or the pattern that made it.")
    if len(sources) == 1 and sources[0] is given[0]:
        return open_file(given[0], request, frame_name)
    single = len(given) == 1 and not isinstance(given[0], pd.DataFrame)
    return _stacked(
        sources, os.fspath(given[0]) if single else f"The list of {len(sources)} files", request, notes
    )


def files_of(sources: Sequence[Any]) -> list[Path]:
    return [Path(own) for each in sources for own in _expanded(each, Notes())]


def _expanded(source: Any, notes: Notes) -> list[Any]:
    """A folder gives its tables or, if it has none, those of the folders in it."""
    if isinstance(source, pd.DataFrame):
        return [source]
    path = Path(source).expanduser()
    if os.path.isdir(path):
        files = _visible(path.iterdir())
        if not any(map(_is_table, files)):
            files = _visible(
                own for own in path.rglob("*") if "/." not in f"/{own.relative_to(path).as_posix()}"
            )
        tables = list(filter(_is_table, files)) or files
        others = [own.name for own in files if not _is_table(own)] * (len(tables) < len(files))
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
    files = [
        own
        for own in paths
        if own.is_file() and not (is_litter(own.name) or own.name.startswith((".", "~$")))
    ]
    return sorted(files, key=lambda own: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(own)))


def _stacked(sources: list[Any], name: str, request: Request, notes: Notes) -> Table:
    spelt: dict[Label, str] = {}  # every column, as the first file that has it writes it

    def choose(header: Sequence[str], _: str) -> list[str]:
        for column in header:
            spelt.setdefault(caseless(column), column)
        if not (wanted := [column for column in header if column and request.wants(column)]):
            raise _Unwanted
        return wanted

    labels, parts = _labels(sources), {}
    for label, source in zip(labels, sources, strict=True):
        try:
            if isinstance(source, pd.DataFrame) or not (
                os.path.isfile(source) and os.path.getsize(source) <= _EMPTY
            ):
                parts[label] = open_file(source, replace(request, choose=choose), f"DataFrame {label}")
        except _Unwanted:
            continue
    header = [column for column in spelt.values() if column]
    chosen = request.choose(header, name)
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
    for column in (each for each in header if each in chosen):
        lacking = [label for label, part in parts.items() if column not in part.header]
        message = f"Column {column!r} is missing in {how_many(len(lacking), 'file')}: {listing(lacking, 3)}."
        notes.add("column_absent", "", len(lacking), message, warning=True)
    notes.add(
        "stacked", "", len(parts), f"{how_many(len(parts), 'file is', 'files are')} stacked, by column name."
    )
    return _table(name, header, parts, notes)


def _labels(sources: list[Any]) -> list[str]:
    """What tells the files apart: their names without the extension, or failing that their paths."""
    paths = [Path(str(k) if isinstance(own, pd.DataFrame) else own) for k, own in enumerate(sources, 1)]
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
        moved = [
            Column(own.rows + start, own.values) for own, start in zip(columns, starts, strict=False) if own
        ]
        return merged(moved or [_NO_CELLS])

    @cache
    def load(k: int) -> Column:
        return stacked([part.column(header[k]) if header[k] in part.header else None for part in tables])

    def locate(row: int) -> str:
        k = int(np.searchsorted(starts, row, side="right")) - 1
        return tables[k].locate(row - starts[k])

    table = Table(
        name, header, starts[-1], load, locate, separator=tables[0].separator, notes=notes, parts=tables
    )
    table.typed, table.events = all(part.typed for part in tables), True
    indexes = [part.index for part in tables if part.index is not None]
    if len(indexes) == len(tables) and (index := indexes[0].append(indexes[1:])).is_unique:
        table.index = index
    table.owners = np.concatenate([_owners(label, part) for label, part in parts.items()])
    for column in {column for part in tables for column in part.codebooks}:
        books = [part.codebook(column) for part in tables]
        absent, labels = (
            stacked([book.absent for book in books]),
            {k: v for own in books for k, v in own.labels.items()},
        )
        table.codebooks[column] = Codebook(
            max(book.title for book in books), labels, absent if len(absent.rows) else None
        )
    notes += [replace(note, message=f"{part.name}: {note.message}") for part in tables for note in part.notes]
    return table


def _owners(label: str, part: Table) -> Any:
    if part.owners is None or len(set(part.owners)) == 1:
        return np.full(part.n_rows, label, dtype=object)
    return np.array([f"{label}/{own}" for own in part.owners], dtype=object)
