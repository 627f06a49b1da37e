"""Read the items' features: from a table with a row per item, or from the columns of long data."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._data.cleaning.background import read_covariate
from bayes_spfa._data.cleaning.parsing import NumberReader
from bayes_spfa._data.cleaning.source import OwnedRows, Source, combined_names
from bayes_spfa._data.columns.layout import Layout
from bayes_spfa._data.columns.pairing import entries, expand, glob_pattern, is_glob, need_column
from bayes_spfa._data.files.stacking import open_table
from bayes_spfa._data.files.table import Request, Table
from bayes_spfa._data.labels import Label, caseless, find_column, how_many, is_missing, listing, tidy
from bayes_spfa._data.recipe import Item
from bayes_spfa._data.report import Notes
from bayes_spfa._data.spec import DataSpec

ITEM = "item"
#: The headings of row names, as R and pandas write them, and as pandas reads them back.
_ROW_NAMES = ("", "Unnamed: 0")


@dataclass(frozen=True)
class Conventions:
    """What the fitted data say of how a table of items is to be read."""

    item_columns: tuple[str, ...]  # of long data, which may stand in place of `ITEM`
    missing: tuple[Label, ...]
    usual: dict[str, Any]  # the file options, which count only where the table leaves a doubt

    @classmethod
    def of(cls, spec: DataSpec) -> Conventions:
        usual = {key: value for key in ("encoding", "separator", "decimal") if (value := getattr(spec, key))}
        return cls(entries(spec.item), spec.missing.get("item_covariates", ()), usual)

    def naming_columns(self, header: Sequence[str], source: str) -> list[str]:
        """Those that name the items, if the header has any."""
        for names in (self.item_columns, (ITEM,)):
            columns = [column for name in names if (column := find_column(name, header, source))]
            if columns and len(columns) == len(names):
                return columns
        return []


@dataclass(frozen=True, eq=False)
class ItemTable:
    """A row per item, by name. A categorical feature holds labels, and None where it is missing."""

    source: str
    frame: pd.DataFrame


def from_long(source: Source, layout: Layout, reader: NumberReader) -> ItemTable:
    """A row may leave a cell empty, if another row of its item does not."""
    owner = np.full(source.table.n_rows, -1)
    for k, item in enumerate(source.items):
        owner[source.rows(item)] = k
    kinds = dict.fromkeys(layout.lists["item_covariates"])
    names = [item.name for item in source.items]
    return _read(source.table, names, owner, kinds, Conventions.of(layout.spec), reader)


def from_item_data(item_data: Any, items: Sequence[Item], spec: DataSpec, notes: Notes) -> ItemTable:
    """The rows of the data's items and testlets, under their names in the data."""
    conventions = Conventions.of(spec)

    def features(header: Sequence[str], source: str) -> list[str]:
        naming = {*conventions.naming_columns(header, source), find_column(ITEM, header, source), *_ROW_NAMES}
        others = [name for name in dict.fromkeys(header) if name not in naming]
        given = entries(spec.item_covariates, header)
        return expand(given, others, source, "item_covariates") if given else others

    wanted = entries(spec.item_covariates)
    table, columns, reader = _open(item_data, "The DataFrame item_data", conventions, wanted, features)
    written = _written_names(table, conventions, columns, numbered=False)
    if not columns:
        raise InputError(f"{table.name} names the items, but has no feature. Add a column for each feature.")
    meant = _matched(written, items, spec)
    names = list(dict.fromkeys(filter(None, meant)))
    unknown = sorted({name for name, item in zip(written, meant, strict=True) if name and not item})
    if not names:
        raise InputError(
            f"No item of {table.name} ({listing(unknown, 3)}) is in the data "
            f"({listing((item.name for item in items), 3)}). Name them as the data do, or by their columns."
        )
    message = (
        f"{table.name} has features of {how_many(len(unknown), 'item')} that the data lack: {listing(unknown)}. "
        "They are not used. Check their spelling; for items that nobody has taken, call predict_items on the fit."
    )
    notes.add("unknown_featured_item", "", len(unknown), message, warning=True)
    if not spec.item_covariates:
        message = f"The items' features are all other columns of {table.name}: {listing(columns, 50)}."
        notes.add("item_features", "", len(columns), message)
    owner = pd.Index(names).get_indexer(meant)
    features_read = _read(table, names, owner, dict.fromkeys(columns), conventions, reader)
    notes += _own_notes(table)
    return features_read


def of_new_items(source: Any, kinds: Mapping[str, bool], conventions: Conventions, notes: Notes) -> ItemTable:
    """Every row is an item. ``kinds`` tells of each fitted feature whether it is categorical."""

    def features(header: Sequence[str], name: str) -> list[str]:
        return [need_column(feature, header, name, "item_covariates in the fit") for feature in kinds]

    if not isinstance(source, str | os.PathLike | pd.DataFrame):
        raise InputError(
            f"The new items must be a DataFrame or a path, with a row for each and the columns {listing(kinds)}, "
            f"not {type(source).__name__}."
        )
    table, columns, reader = _open(source, "The DataFrame of new items", conventions, list(kinds), features)
    written = _written_names(table, conventions, columns, numbered=True)
    named = np.array(list(map(bool, written)))
    owner, spelt = np.where(named, np.cumsum(named) - 1, -1), dict(zip(columns, kinds.values(), strict=True))
    new = _read(table, list(filter(None, written)), owner, spelt, conventions, reader)
    notes += _own_notes(table)
    return replace(new, frame=new.frame.set_axis(list(kinds), axis=1))


def _open(
    source: Any,
    frame_name: str,
    conventions: Conventions,
    wanted: Sequence[str],
    features: Callable[[Sequence[str], str], list[str]],
) -> tuple[Table, list[str], NumberReader]:
    """The table, its columns of features, and the reader of their numbers. ``wanted`` helps to find the header."""
    names = set(map(caseless, [ITEM, *conventions.item_columns, *wanted]))
    patterns = [glob_pattern(name) for name in wanted if is_glob(name)]

    def score(row: Sequence[str]) -> int:
        met = sum(any(map(pattern.fullmatch, row)) for pattern in patterns)
        return met + len(names.intersection(map(caseless, row)))

    def choose(header: Sequence[str], name: str) -> list[str]:
        naming = conventions.naming_columns(header, name) or [
            head for head in header[:1] if head in _ROW_NAMES
        ]
        return [*naming, *features(header, name)]

    request = Request(score, choose, usual=conventions.usual)
    table = open_table(source, request, frame_name)
    if not table.n_rows:
        raise InputError(f"{table.name} has column names but no rows. It needs a row for each item.")
    columns = features(table.header, table.name)
    return table, columns, NumberReader(table, request, columns)


def _written_names(
    table: Table, conventions: Conventions, features: list[str], *, numbered: bool
) -> list[str]:
    """Each row's item, or "" for an empty row. Row names serve if they are words or, with ``numbered``, in any case."""
    columns = conventions.naming_columns(table.header, table.name)
    if columns:
        codes, labels = combined_names(table, columns, np.ones(table.n_rows, dtype=bool))
        names = np.array([*map(tidy, labels), ""], dtype=object)[codes].tolist()
    else:
        names = _row_names(table)
        if not numbered and all(re.fullmatch(r"\d*", name) for name in names):
            raise InputError(
                f"{table.name} has no column {ITEM!r}. Give that name to the column of the items' names. Its "
                f"columns are {listing(table.header, 12)}."
            )
    nameless = np.array([not name for name in names])
    for feature in features if nameless.any() else ():
        column = table.column(feature)
        column = column.select(nameless[column.rows])
        for row in column.rows[[not is_missing(value) for value in column.values]][:1]:
            problem = "the item has no name, but the row has features. Fill it in, or remove the row."
            if table.index is not None:
                problem += ' pandas reads words such as "null" as missing: give the path of the file instead.'
            raise table.error(columns[0] if columns else ITEM, row, problem)
    if nameless.all():
        raise InputError(f"{table.name} has only empty rows. It needs a row for each item.")
    return names


def _row_names(table: Table) -> list[str]:
    """From a first column without a heading, else from a frame's index, else the rows' numbers."""
    if table.header[0] in _ROW_NAMES:
        column = table.load(0)
        written = dict(zip(column.rows.tolist(), map(tidy, column.values), strict=True))
        return [written.get(row, "") for row in range(table.n_rows)]
    index = range(1, table.n_rows + 1) if table.index is None else table.index
    return ["/".join(map(tidy, name)) if isinstance(name, tuple) else tidy(name) for name in index]


def _matched(written: Sequence[str], items: Sequence[Item], spec: DataSpec) -> list[str]:
    """The item or testlet that each name means, or "": by name, else by column, else however either is spelt."""
    names = {name: name for name in [*(item.name for item in items), *spec.testlets]}
    columns = {} if spec.item else {column: item.name for item in items for column in item.columns}
    exact = columns | names
    loose: dict[Label, str] = {}
    for spelling, name in exact.items():
        if loose.setdefault(_loosely(spelling), name) != name:
            loose[_loosely(spelling)] = ""  # it could be either
    return [exact.get(name) or loose.get(_loosely(name), "") for name in written]


def _loosely(name: str) -> Label:
    """Without case, and a number without the zeros that a spreadsheet drops or adds. "true" is no number here."""
    number = re.fullmatch(r"0*(\d+)(\.0+)?", name)
    return number[1] if number else caseless(name)


def _read(
    table: Table,
    names: list[str],
    owner: Array,
    kinds: Mapping[str, bool | None],
    conventions: Conventions,
    reader: NumberReader,
) -> ItemTable:
    """``owner`` is each row's position among the names, or −1. A kind is as `read_covariate` takes it."""
    source = OwnedRows(table, pd.Index(names), owner, unit=ITEM)
    columns = {
        name: read_covariate(source, name, conventions.missing, reader, kind) for name, kind in kinds.items()
    }
    return ItemTable(table.name, pd.DataFrame(columns).set_axis(source.ids))


def _own_notes(table: Table) -> Notes:
    return Notes(replace(note, message=f"{table.name}: {note.message}") for note in table.notes)
