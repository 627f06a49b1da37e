"""Further files with a row per person, whose columns are added to the main table by the persons' ids."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._data.files.stacking import open_table
from bayes_spfa._data.files.table import Column, Request, StopReading, Table, merged
from bayes_spfa._data.labels import caseless, find_column, how_many, is_missing, listing, tidy, to_label


@dataclass(frozen=True)
class JoinKey:
    """The columns by which persons are matched."""

    names: Callable[[Sequence[str]], Sequence[str]]  # of those that every file needs, given its header
    country: str | None = None  # a further one, used where both files have it

    def columns(self, header: Sequence[str], source: str, *, with_country: bool = False) -> list[str]:
        """As a file spells them."""
        columns = [self.country_column(header, source)] if with_country else []
        for name in self.names(header):
            columns.append(find_column(name, header, source))
            if columns[-1] is None:
                raise InputError(
                    f"{source} has no column {name!r}, by which join matches persons. Set id to a column that "
                    f"every file has. Its columns are {listing(header, 12)}."
                )
        return [column for column in columns if column]

    def country_column(self, header: Sequence[str], source: str) -> str | None:
        return find_column(self.country, header, source) if self.country else None


def open_joined(source: Any, others: Sequence[Any], request: Request, key: JoinKey, *, long: bool) -> Table:
    """The main table with the wanted columns of the ``others``."""
    others = [beside(source, other) for other in others]
    names = [f"Joined DataFrame {k + 1}" for k in range(len(others))]
    side = replace(request, options={}, usual=request.usual | request.options, measures=set)
    headers = [_header(other, side, key, name) for other, name in zip(others, names, strict=True)]
    header: list[str] = []
    chosen: set[str] = set()

    def choose(main_header: Sequence[str], name: str) -> list[str]:
        main_key = key.columns(main_header, name, with_country=True)
        matched_on = set(map(caseless, main_key))
        extra = (column for names in headers for column in names if caseless(column) not in matched_on)
        header[:] = [*main_header, *(column for column in dict.fromkeys(extra) if column not in main_header)]
        chosen.update(request.choose(header, name), main_key)
        return [column for column in main_header if column in chosen]

    def choose_joined(joined_header: Sequence[str], name: str) -> list[str]:
        wanted = [column for column in joined_header if column in chosen]
        return key.columns(joined_header, name, with_country=True) + wanted

    main = open_table(source, replace(request, choose=choose))
    table = replace(main, header=header, codebooks=dict(main.codebooks))
    parts = {name: [main.column(name)] for name in main.header if name in chosen}
    #: Files with the same columns are parts of one, as when each country has its own. By those columns: the files'
    #: names, and the ids that none of them has.
    unmatched: dict[frozenset[str], tuple[list[str], pd.Series]] = {}
    for other, name in zip(others, names, strict=True):
        joined = open_table(other, replace(side, choose=choose_joined), name)
        table.notes += [replace(note, message=f"{joined.name}: {note.message}") for note in joined.notes]
        with_country = all(key.country_column(file.header, file.name) for file in (main, joined))
        ids = _ids(main, key.columns(main.header, main.name, with_country=with_country), once=not long)
        its_key = key.columns(joined.header, joined.name, with_country=with_country)
        rows = _match(table, ids, joined, _ids(joined, its_key, once=True))
        added = [name for name in dict.fromkeys(joined.header) if name in chosen and name not in its_key]
        _add_columns(table, parts, joined, rows, added)
        files, alone = unmatched.get(frozenset(added), ([], ids))
        unmatched[frozenset(added)] = [*files, joined.name], alone[rows[alone.index] < 0]
    for files, alone in unmatched.values():
        _note_unmatched(table, alone.unique(), files)
    columns = {name: merged(versions) for name, versions in parts.items()}
    table.load = lambda k: columns[header[k]]
    return table


def beside(source: Any, other: Any) -> Any:
    """A file that is not found as named is looked for in the folder of the main one."""
    source = source[0] if isinstance(source, list | tuple) and source else source
    if isinstance(source, str | os.PathLike) and isinstance(other, str | os.PathLike):
        near = Path(source).expanduser().parent / other
        if not Path(other).expanduser().exists() and near.exists():
            return near
    return other


def _header(source: Any, request: Request, key: JoinKey, frame_name: str) -> list[str]:
    names: list[str] = []

    def stop(header: Sequence[str], name: str) -> list[str]:
        key.columns(header, name)
        names.extend(header)
        raise StopReading

    with suppress(StopReading):
        open_table(source, replace(request, choose=stop), frame_name)
    return names


def _spelt(column: Column) -> pd.Series:
    codes, values = pd.factorize(column.values)
    spelt = [" ".join(tidy(value).split()).removesuffix(".0") for value in values]
    text = pd.Series(np.array(spelt, dtype=object)[codes], column.rows, dtype=object)
    return text[text != ""]


def _ids(table: Table, columns: list[str], *, once: bool) -> pd.Series:
    """The ids as text, by row, with a slash between their parts. A row that lacks a part has none."""
    ids = _spelt(table.column(columns[0]))
    for name in columns[1:]:
        ids = (ids + "/" + _spelt(table.column(name))).dropna()
    if once and (repeats := ids[ids.duplicated()]).size:
        first = ids.index[ids == repeats.iloc[0]][0]
        problem = (
            f"the id {repeats.iloc[0]} is repeated (also {table.locate(int(first))}), so join cannot tell which "
            "row is meant. Keep one row for each person, or set id to the columns that together tell them apart. "
            "Files of different persons are not joined: give them as the data, in a list or a folder."
        )
        raise table.error(columns[-1], repeats.index[0], problem)
    return ids


def _match(table: Table, ids: pd.Series, joined: Table, joined_ids: pd.Series) -> Array:
    """The joined table's row for each row of the main one, or -1."""
    places = pd.Index(joined_ids).get_indexer(ids)
    if (places < 0).any():  # one of the files may have lost the ids' leading zeros
        bare, joined_bare = (text.str.replace(r"(^|/)0+", r"\1", regex=True) for text in (ids, joined_ids))
        if joined_bare.is_unique and bare.nunique() == ids.nunique():
            places = pd.Index(joined_bare).get_indexer(bare)
    if (places < 0).all():
        raise InputError(
            f"No id of {table.name} ({listing(ids, 3)}) is in {joined.name} ({listing(joined_ids, 3)}). "
            "Check that id names the same number in both. Files of different persons are not joined: give them as the "
            "data, in a list or a folder."
        )
    unused = joined.n_rows - len(np.unique(places[places >= 0]))
    message = f"{how_many(unused, 'row', 'rows')} of {joined.name} matched no person, and went unused."
    table.notes.add("join_unused", "", unused, message)
    rows = np.full(table.n_rows, -1)
    rows[ids.index[places >= 0]] = joined_ids.index[places[places >= 0]]
    return rows


def _note_unmatched(table: Table, ids: Sequence[str], files: list[str]) -> None:
    place = files[0] if len(files) == 1 else f"any of {listing(files, 3)}"
    message = (
        f"{how_many(len(ids), 'person has', 'persons have')} no row in {place} ({listing(ids, 3)}); "
        "its columns are missing for them."
    )
    table.notes.add("join_unmatched", "", len(ids), message, warning=True)


def _add_columns(
    table: Table, parts: dict[str, list[Column]], joined: Table, rows: Array, names: list[str]
) -> None:
    def moved(column: Column) -> Column:
        position = np.full(joined.n_rows + 1, -1)  # the last stands for no row
        position[column.rows] = np.arange(len(column.rows))
        filled = np.flatnonzero(position[rows] >= 0).astype(np.int32)
        return Column(filled, column.values.take(position[rows[filled]]).reset_index(drop=True))

    message = f"No column of {joined.name} is used. Name one, such as weight, or leave the file out of join."
    table.notes.add("join_idle", "", not names, message)
    for name in names:
        column, book = moved(joined.column(name)), joined.codebook(name)
        if name in parts:
            _note_conflict(table, name, merged(parts[name]), column, joined.name)
            if book.absent:
                earlier = table.codebook(name)
                absent = merged([*filter(None, [earlier.absent]), moved(book.absent)])
                table.codebooks[name] = replace(earlier, absent=absent)
        else:
            table.origins[name] = joined, rows
            table.codebooks[name] = replace(book, absent=book.absent and moved(book.absent))
        parts.setdefault(name, []).append(column)


def _note_conflict(table: Table, name: str, first: Column, second: Column, source: str) -> None:
    _, in_first, in_second = np.intersect1d(first.rows, second.rows, return_indices=True)
    pairs = zip(first.values.take(in_first), second.values.take(in_second), strict=True)
    count = sum(old != new and to_label(old) != to_label(new) and not is_missing(new) for old, new in pairs)
    message = (
        f"Column {name!r} of {source} differs in {how_many(count, 'row')} from that of an earlier file, whose "
        "values are used. Check that the files are of the same persons."
    )
    table.notes.add("join_conflict", "", count, message, warning=True)
