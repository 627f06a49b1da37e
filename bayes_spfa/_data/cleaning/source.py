"""A table as persons and items, and what its wide and long forms share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayes_spfa._basics.types import Array
from bayes_spfa._data.cleaning.parsing import as_names, factorize
from bayes_spfa._data.columns.layout import Layout
from bayes_spfa._data.files.table import Column, Table
from bayes_spfa._data.labels import SPACES, is_missing, tidy
from bayes_spfa._data.recipe import Item
from bayes_spfa._data.report import Notes


@dataclass(eq=False)
class OwnedRows:
    """A table, and whom each of its rows describes."""

    table: Table
    ids: pd.Index
    person: Array  # of each row of the table; -1 for a row that is left out
    unit: str = field(default="person", kw_only=True)  # "item" if items take the persons' place


@dataclass(eq=False)
class Source(OwnedRows):
    """A table seen as persons and items, whatever its form."""

    items: list[Item]
    cells: Callable[[Item, str], Column]  # an item's part of a column, in the rows that are kept
    rows: Callable[[Item], Array]  # an item's rows that are kept, filled or not
    long: bool = False


def one_attempt(keys: Array, repeats: str, notes: Notes) -> Array:
    """Whether each row stays, of those that share a key. A negative key is none."""
    lost = pd.Series(keys).duplicated(repeats).to_numpy() & (keys >= 0)
    message = f"left out, as only the {repeats} attempt is kept."
    notes.tally("repeated_attempt", "", lost.sum(), "row is", message)
    return ~lost


def kept_cells(column: Column, person: Array) -> Column:
    return column.select(person[column.rows] >= 0)


def row_names(table: Table, name: str, kept: Array) -> tuple[Array, pd.Index]:
    """Each row's position among the column's names (-1 for none), and the names by first appearance."""
    column = table.column(name)
    column = column.select(kept[column.rows])
    codes, values = factorize(column, table, name)
    names = as_names(values)
    blank = np.asarray(names == "") if names.dtype.kind not in "if" else np.zeros(len(names), dtype=bool)
    merged = np.full(len(names), -1, dtype=np.int32)
    merged[~blank], names = _distinct_names(as_names(names[~blank]) if blank.any() else names)
    position = np.full(table.n_rows, -1, dtype=np.int32)
    position[column.rows] = merged[codes]
    return position, names


def _distinct_names(names: pd.Index) -> tuple[Array, pd.Index]:
    """Pasted text may have other spaces than typed text. Names that differ only so are one, with plain spaces."""
    codes, spellings = pd.factorize(names)
    if names.dtype.kind in "if" or not len(names):
        return codes, spellings
    merged, plain = pd.factorize(spellings.str.replace(SPACES, " ", regex=True))
    first = spellings[np.unique(merged, return_index=True)[1]]
    return merged[codes], first.where(np.bincount(merged) == 1, plain)


def combined_names(table: Table, columns: Sequence[str], kept: Array) -> tuple[Array, pd.Index]:
    """As `row_names`. What several columns name is called by their values, with a slash between."""
    position, labels = row_names(table, columns[0], kept)
    for name in columns[1:]:
        part, names = row_names(table, name, kept)
        named = np.flatnonzero((position >= 0) | (part >= 0))
        codes, pairs = pd.MultiIndex.from_arrays([position[named], part[named]]).factorize()
        position[named] = codes
        first, second = ([*map(tidy, part_names), ""] for part_names in (labels, names))
        labels = pd.Index([f"{first[left]}/{second[right]}".strip("/") for left, right in pairs])
    return position, labels


def named_persons(table: Table, layout: Layout, kept: Array, notes: Notes) -> tuple[Array, pd.Index]:
    """Each row's position among the ids (-1 for none), and the ids. Of several countries, they begin with it."""
    columns = layout.id_parts
    for name in columns:
        position, ids = row_names(table, name, kept)
        drop_nameless(table, name, kept & (position < 0), sorted(layout.measures()), notes)
        kept = position >= 0
    if (country := layout.roles.get("country")) and len(row_names(table, country, kept)[1]) > 1:
        columns = [country, *columns]
    if len(columns) == 1:
        return position, as_given(ids, table, columns[0])
    position, ids = combined_names(table, columns, kept)
    return position, ids.rename("id")


def drop_nameless(table: Table, name: str, nameless: Array, columns: list[str], notes: Notes) -> None:
    """Rows without a name may go only if they hold no data."""
    if not nameless.any():
        return
    for measure in columns:
        column = table.column(measure)
        column = column.select(nameless[column.rows])
        for row, value in zip(column.rows, column.values, strict=True):
            if not is_missing(value):
                problem = (
                    "the cell is empty, but the row has data. Fill it in. If such rows are not persons or trials, "
                    "select the others with where, or leave them out with skip_rows."
                )
                raise table.error(name, row, problem)
    notes.tally("empty_rows", "", nameless.sum(), "row is", f"skipped, with no {name!r} and no data.")


def as_given(ids: pd.Index, table: Table, name: str | None) -> pd.Index:
    """Ids in a type that can be stored. What a typed source calls text stays text, even "12"."""
    if table.typed and (name or table.index is not None):
        values = ids if name is None else table.column(name).values
        if isinstance(values.dtype, pd.CategoricalDtype):
            values = values.dtype.categories
        if pd.api.types.infer_dtype(values) == "string":
            return pd.Index(list(map(str, ids.tolist())), name="id")
    return (as_names(ids) if name is None else ids).rename("id")
