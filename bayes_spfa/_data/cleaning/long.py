"""From a table with a row for each person and item to persons, and each item's cells."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._data import limits
from bayes_spfa._data.cleaning.parsing import factorize
from bayes_spfa._data.cleaning.source import (
    Source,
    combined_names,
    drop_nameless,
    named_persons,
    one_attempt,
    row_names,
)
from bayes_spfa._data.columns.layout import Layout
from bayes_spfa._data.files.table import Column, Table
from bayes_spfa._data.labels import Label, caseless, is_missing, listing, tidy
from bayes_spfa._data.recipe import Item
from bayes_spfa._data.report import Notes

_TRIALS_ADVICE = "To say which records are trials, use where."


def from_long(table: Table, layout: Layout, kept: Array, notes: Notes) -> Source:
    roles = layout.roles
    readers = {"responses": table.coded, "times": table.column}
    columns = {roles[key]: read(roles[key]) for key, read in readers.items() if key in roles}
    flags = next(iter(layout.lists["time_limit"]), None)
    heading = "/".join(layout.item_parts)
    if table.events and "responses" in roles:
        kept = _only_trials(table, kept, layout.item_parts[0], roles, notes)
    person, ids = _persons(table, layout, kept, notes)
    item, labels = combined_names(table, layout.item_parts, person >= 0)
    drop_nameless(table, heading, (person >= 0) & (item < 0), list(columns), notes)
    if table.events and "responses" in roles and not layout.where:
        item, labels = _without_screens(table, layout, item, labels, notes)
    limits.check_items(len(labels), f"Column {heading!r} of {table.name}")
    if not len(labels):
        raise InputError(f"{table.name} has no row with both an id and an item. Check those two columns.")
    names = [tidy(label) for label in labels]
    item = _merge_spellings(item, names, person, notes)
    present = np.unique(item[item >= 0]).tolist()
    if all(names[k].isdecimal() for k in present):
        present.sort(key=lambda k: int(names[k]))
    pairs = np.where(item < 0, -1, person.astype(np.int64) * len(names) + item)
    if repeats := layout.spec.repeats:
        item[~one_attempt(pairs, repeats, notes)] = -1
    else:
        item[_repeated_rows(table, columns, pairs, ids, names, notes)] = -1
    del pairs

    order = np.argsort(item.astype(np.int64) * len(ids) + person, kind="stable").astype(np.int32)
    edges = np.searchsorted(item[order], np.arange(len(names) + 1))
    item_rows = {names[k]: order[edges[k] : edges[k + 1]] for k in present}  # by rising person
    columns |= {name: table.column(name) for name in (flags, roles.get("key")) if name}
    places = {name: np.full(table.n_rows, -1, dtype=np.int32) for name in columns}  # of each row's cell
    for name, column in columns.items():
        places[name][column.rows] = np.arange(len(column.rows))

    def cells(item: Item, name: str) -> Column:
        picked = places[name][item_rows[item.name]]
        picked = picked[picked >= 0]
        return Column(columns[name].rows[picked], columns[name].values.take(picked).reset_index(drop=True))

    items = [Item(names[k], roles.get("responses"), roles.get("times"), flag_column=flags) for k in present]
    return Source(table, ids, person, items, cells, lambda item: item_rows[item.name], long=True)


def _persons(table: Table, layout: Layout, kept: Array, notes: Notes) -> tuple[Array, pd.Index]:
    """Each row's person in long data, and their ids."""
    if layout.id_parts:
        return named_persons(table, layout, kept, notes)
    if table.owners is None:
        raise InputError(
            f"Long data (item is given) needs id, the column that names the person. Those of {table.name} are "
            f"{listing(table.header, 12)}."
        )
    person = np.full(table.n_rows, -1, dtype=np.int32)
    person[kept], owners = pd.factorize(table.owners[kept])
    message = (
        f"With no id, each file, line or outer record is a person, named as {listing(owners.tolist(), 2)}."
    )
    notes.add("no_id", "", len(owners), message)
    return person, pd.Index(owners.tolist(), name="id")


def _only_trials(table: Table, kept: Array, item: str, roles: dict[str, str], notes: Notes) -> Array:
    """A log of events also has records of instructions and pauses, with no item and no response. Some have a time."""
    response = roles["responses"]
    trial = (row_names(table, item, kept)[0] >= 0) | (row_names(table, response, kept)[0] >= 0)
    timed = "times" in roles and not all(map(is_missing, row_names(table, roles["times"], kept & ~trial)[1]))
    message = f"neither {item!r} nor {response!r}, and went unused. {_TRIALS_ADVICE}"
    notes.tally("not_trials", "", (kept & ~trial).sum(), "record has", message, warning=timed)
    return trial


def _without_screens(
    table: Table, layout: Layout, item: Array, labels: pd.Index, notes: Notes
) -> tuple[Array, pd.Index]:
    """Instructions, fixation crosses and feedback have a stimulus too, but never a response."""
    codes, values = row_names(table, layout.roles["responses"], item >= 0)
    answered = np.array([*(not is_missing(value) for value in values), False])[codes]
    fitted = {caseless(known.name) for known in layout.fitted or ()}
    kept = np.bincount(item[answered], minlength=len(labels)) > 0
    kept |= np.array([caseless(tidy(label)) in fitted for label in labels], dtype=bool)
    if not kept.any():
        return item, labels
    screens = listing(labels[~kept].tolist(), 3)
    message = f"Left out as screens other than trials, since they never have a response: {screens}."
    notes.add("not_trials", "", (~kept).sum(), f"{message} {_TRIALS_ADVICE}", warning=True)
    return np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1).astype(np.int32)[item], labels[kept]


def _merge_spellings(item: Array, names: list[str], person: Array, notes: Notes) -> Array:
    """Items that differ only in letter case, or as 3 and 3.0, are one, unless a person has both."""
    first: dict[Label, int] = {}
    for k, name in enumerate(names):
        j = first.setdefault(caseless(re.sub(r"^(\d+)\.0$", r"\1", name)), k)
        if j != k and not np.isin(person[item == k], person[item == j]).any():
            notes.add("item_spelling", names[j], (item == k).sum(), f"{name!r} is read as {names[j]!r}.")
            item = np.where(item == k, j, item)
    return item


def _repeated_rows(
    table: Table, columns: dict[str, Column], pairs: Array, ids: pd.Index, names: list[str], notes: Notes
) -> Array:
    """The rows that repeat a person–item pair with the same values. Any other repeat is refused."""
    order = np.argsort(pairs, kind="stable")[np.count_nonzero(pairs < 0) :]
    repeats = np.flatnonzero(np.diff(pairs[order]) == 0)
    earlier, later = order[repeats], order[repeats + 1]
    if not len(later):
        return later
    person, item = np.divmod(pairs[later], len(names))
    for name, column in columns.items():
        codes = np.full(table.n_rows, -1)
        codes[column.rows] = factorize(column, table, name)[0]
        if (differs := codes[earlier] != codes[later]).any():
            k = differs.argmax()
            problem = (
                f"person {ids[person[k]]} has item {names[item[k]]!r} twice, with different values (also "
                f'{table.locate(int(earlier[k]))}). Keep one row per person and item: set repeats = "first" or "last", '
                "or select an attempt with where."
            )
            raise table.error(name, later[k], problem)
    example = f"person {ids[person[0]]}, item {names[item[0]]}"
    message = f"a person–item pair with the same values ({example}); each pair counts once."
    notes.tally("repeated_pair", "", len(later), "row repeats", message, warning=True)
    return later
