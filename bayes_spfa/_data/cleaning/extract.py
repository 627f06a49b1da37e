"""From a table to persons, and each item's cells as the source wrote them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._data.cleaning.long import from_long
from bayes_spfa._data.cleaning.parsing import distinct_labels, single_values
from bayes_spfa._data.cleaning.rows import person_rows
from bayes_spfa._data.cleaning.source import Source, as_given, kept_cells, named_persons, one_attempt
from bayes_spfa._data.columns.layout import Layout
from bayes_spfa._data.files.table import Column, Table
from bayes_spfa._data.labels import caseless, listing, tidy
from bayes_spfa._data.recipe import Item
from bayes_spfa._data.report import Notes


def extract(table: Table, layout: Layout, notes: Notes) -> Source:
    if table.n_rows == 0:
        raise InputError(f"{table.name} has column names but no rows. Check that it was saved in full.")
    kept = _filter_rows(table, layout, person_rows(table, layout, notes), notes)
    if repeats := layout.spec.repeats:
        table = _with_single_values(table, layout.measures(), repeats, notes)
    return (from_long if layout.spec.item else _wide)(table, layout, kept, notes)


def _with_single_values(table: Table, names: set[str], repeats: str, notes: Notes) -> Table:
    singled = {
        k: single_values(table.load(k), repeats) for k, name in enumerate(table.header) if name in names
    }
    count = sum(changed for _, changed in singled.values())
    notes.tally("several_values", "", count, "cell lists", f"several values; the {repeats} is kept.")
    return replace(table, load=lambda k: singled[k][0] if k in singled else table.load(k))


def _filter_rows(table: Table, layout: Layout, kept: Array, notes: Notes) -> Array:
    for given, name in layout.where.items():
        column, wanted = table.column(name), layout.spec.where[given]
        codes, labels = distinct_labels(column, table, name)
        compared, accepted = list(map(caseless, labels)), set(map(caseless, wanted))
        hit = np.zeros(table.n_rows, dtype=bool)
        hit[column.rows] = np.array([label in accepted for label in compared], dtype=bool)[codes]
        if not (kept & hit).any():
            raise InputError(
                f"No row of {table.name} is left by where: {name} = {listing(wanted)}. "
                f"The column holds {listing(labels)}."
            )
        message = f"left out because {name} is not {listing(wanted)}."
        notes.tally("where", "", (kept & ~hit).sum(), "row is", message)
        unused = [label for label in wanted if caseless(label) not in compared]
        notes.add("where_unmatched", "", len(unused), f"{name} is never {listing(unused)}.", warning=True)
        kept &= hit
    return kept


def _wide(table: Table, layout: Layout, kept: Array, notes: Notes) -> Source:
    if layout.id_parts:
        codes, names = named_persons(table, layout, kept, notes)
        kept = codes >= 0
        if repeats := layout.spec.repeats:
            kept &= one_attempt(codes, repeats, notes)
        ids = names[codes[kept]]
    elif table.index is None and table.owners is not None and len(set(table.owners[kept])) == kept.sum():
        ids = pd.Index(table.owners[kept].tolist())
    elif table.index is None:
        ids = pd.Index(np.flatnonzero(kept) + 1)
    elif isinstance(table.index, pd.MultiIndex):
        ids = pd.Index(["/".join(map(tidy, levels)) for levels in table.index[kept]])
    else:
        ids = table.index[kept]
    if not len(ids):
        raise InputError(f"{table.name} has no row with an id or data. Check that it was saved in full.")
    ids = ids if layout.id_parts else as_given(ids, table, None)
    if not ids.is_unique:
        repeated = ids[ids.duplicated()]
        message = (
            f"an id ({listing(repeated.unique().tolist(), 3)}). Each row is kept as a person of its own; if rows are "
            'person–item pairs, name the item column with item; if they are attempts, set repeats = "first" or "last".'
        )
        notes.tally("duplicate_id", "", len(repeated), "row repeats", message, warning=True)
    person = np.where(kept, np.cumsum(kept, dtype=np.int32) - 1, -1).astype(np.int32)

    def cells(item: Item, name: str) -> Column:
        return kept_cells(table.coded(name) if name == item.response_column else table.column(name), person)

    return Source(table, ids, person, layout.items, cells, lambda _: np.flatnonzero(kept))
