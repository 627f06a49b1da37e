"""The items that a setting or an argument refers to. One grammar serves them all: see `select_items`."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

from bayes_spfa._basics.errors import InputError, suggestion
from bayes_spfa._data.columns.pairing import glob_pattern, is_glob
from bayes_spfa._data.keys import EVERY_ITEM
from bayes_spfa._data.labels import Label, caseless, listing, tidy
from bayes_spfa._data.recipe import Item
from bayes_spfa._data.spec import DataSpec

Testlets = Mapping[str, tuple[str, ...]]


def references(key: str, given: Any, names: Collection[str]) -> list[str]:
    """The entries of a list, of text with commas, or of a text file. Text that is one of the ``names`` is just that."""
    if isinstance(given, str) and given in names:
        return [given]
    if isinstance(given, os.PathLike) or (isinstance(given, str) and os.path.isfile(given)):
        try:
            given = ",".join(Path(given).expanduser().read_text(encoding="utf-8-sig").splitlines())
        except (OSError, UnicodeDecodeError) as error:
            raise InputError(
                f"Cannot read {key} from {given}: {error}. Give UTF-8 text, an item a line."
            ) from None
    if isinstance(given, str | Integral):
        given = str(given).split(",")
    if not isinstance(given, Iterable) or isinstance(given, Mapping):
        raise InputError(f"{key} must be a list of items, not {given!r}.")
    return [name for name in map(tidy, given) if name]


def select_items(key: str, given: Any, items: Sequence[Item], testlets: Testlets | None = None) -> list[str]:
    """The names of the items that are meant, in the order given, and each once.

    ``given`` is a list, text with commas, or a text file. Each entry is an item's name or column, a pattern, a range
    such as "Q01..Q12" in the order of the data, or "all". With ``testlets``, a testlet's name stands for its members.
    """
    if isinstance(given, tuple) and len(given) == 1:  # the data's keys make a list even of a file's name
        given = given[0] if os.path.isfile(str(given[0])) else given
    entries = references(key, given, {*(item.name for item in items), *(testlets or ())})
    return list(dict.fromkeys(name for entry in entries for name in find_items(entry, items, key, testlets)))


def find_items(
    reference: str, items: Sequence[Item], key: str, testlets: Testlets | None = None
) -> list[str]:
    """Those of one entry."""
    names = [item.name for item in items]
    members: dict[str, tuple[str, ...]] = {name: (name,) for name in names}
    members |= {name: parts for name, parts in (testlets or {}).items() if parts[0] in members}
    candidates = [*items, *(Item(name, None, None) for name in list(members)[len(names) :])]

    def named(entry: str) -> list[str]:
        return list(dict.fromkeys(part for name in _matching(entry, candidates) for part in members[name]))

    if selected := named(reference):
        return selected
    if caseless(reference) == "all" and names:
        return names
    first, dots, last = (part.strip() for part in reference.partition(".."))
    starts, ends = ([names.index(name) for name in named(end)] for end in (first, last))
    if dots and starts and ends:
        span = names[min(starts + ends) : max(starts + ends) + 1]
        return span if min(starts) <= min(ends) else span[::-1]
    unknown = reference if not dots else last if starts else first
    raise InputError(
        f"{key} names {unknown!r}, which is not one of the items it can apply to."
        f"{suggestion(unknown, members)} Those are: {listing(members, 20)}."
    )


def _matching(entry: str, items: Sequence[Item]) -> list[str]:
    """A name outranks a column, an exact spelling one in other letter case, and all of those a pattern."""

    def having(test: Callable[[str], Any]) -> list[str]:
        by_name = [item.name for item in items if test(item.name)]
        return by_name or [item.name for item in items if any(map(test, item.columns))]

    for test in (entry.__eq__, lambda name: caseless(name) == caseless(entry)):
        if len(matches := having(test)) == 1:
            return matches
    return having(glob_pattern(entry).fullmatch) if is_glob(entry) and ".." not in entry else []


def as_variables(key: str, names: Sequence[str], testlets: Testlets) -> list[str]:
    """Each testlet in the place of its members, which must all be there."""
    for testlet, members in testlets.items():
        named = [member for member in members if member in names]
        if 0 < len(named) < len(members):
            raise InputError(
                f"{key} names {listing(named)}, which is part of the testlet {testlet!r} ({listing(members)}). "
                "Name the testlet instead, or none of its items."
            )
    testlet_of = {member: testlet for testlet, members in testlets.items() for member in members}
    return list(dict.fromkeys(testlet_of.get(name, name) for name in names))


def find_times(given: Any, items: Sequence[Item], spec: DataSpec) -> tuple[str, ...]:
    """The time variables that ``drop_times`` refers to."""
    names = select_items("drop_times", given, [item for item in items if item.time_column], spec.testlets)
    return tuple(as_variables("drop_times", names, spec.testlets))


def resolve(spec: DataSpec, items: Sequence[Item]) -> DataSpec:
    """The same settings with every item spelt as its name."""
    answered = [item for item in items if item.response_column]
    timed = [item for item in items if item.time_column]
    if not timed and (spec.time_limit or spec.rapid not in (None, "auto", "none")):
        raise InputError(
            "time_limit and rapid need times. Name their columns with times, or leave those keys out."
        )
    spec = replace(spec, testlets=_testlets(spec, items))
    testlets = [Item(name, None, None) for name in spec.testlets if all(name != item.name for item in items)]
    return replace(
        resolve_coding(spec, items),
        reverse=tuple(select_items("reverse", spec.reverse, answered, spec.testlets)),
        drop_times=find_times(spec.drop_times, items, spec),
        time_limit=_per_time(spec.time_limit, timed + testlets, "time_limit"),
        rapid=_per_time(spec.rapid, timed, "rapid"),
        bins=_by_item(spec.bins, answered, "bins"),
        category_scores=_by_item(spec.category_scores, answered + testlets, "category_scores"),
    )


def resolve_coding(spec: DataSpec, items: Sequence[Item]) -> DataSpec:
    answered = [item for item in items if item.response_column]
    key = spec.key
    if isinstance(key, tuple):
        if len(key) == 1 and len(str(key[0])) == len(answered):  # "BADC"
            key = tuple(str(key[0]))
        if key and len(key) != len(answered):
            raise InputError(
                f"key lists {len(key)} answers for {len(answered)} items. Give one for each, in the order "
                f"{listing(item.name for item in answered)}, or a table of item = answer. In long data, key may also "
                "name the column of the right answers."
            )
        key = {item.name: (right,) for item, right in zip(answered, key, strict=False)}
    return replace(spec, key=_by_item(key, answered, "key"), recode=_by_item(spec.recode, answered, "recode"))


def _per_time(value: Any, items: Sequence[Item], key: str) -> Any:
    return _by_item(value, items, key) if isinstance(value, dict) else value


def _by_item(table: dict[str, Any], items: Sequence[Item], key: str) -> dict[str, Any]:
    names = {EVERY_ITEM, *(item.name for item in items)}
    return {
        name: value
        for reference, value in sorted(table.items(), key=lambda entry: not _is_for_several(entry[0]))
        for name in ([reference] if reference in names else find_items(reference, items, key))
    }


def _is_for_several(reference: str) -> bool:
    return is_glob(reference) or ".." in reference or reference == "all"


def _testlets(spec: DataSpec, items: Sequence[Item]) -> dict[str, tuple[str, ...]]:
    by_name = {item.name: item for item in items}
    owner: dict[Label, str] = {}
    testlets = {}
    for name, listed in spec.testlets.items():
        members = tuple(select_items(f"Testlet {name!r}", listed, items))
        if len(members) < 2:
            raise InputError(f"Testlet {name!r} has only {list(members)}. List two or more items.")
        for member in members:
            if member in owner:
                raise InputError(
                    f"Item {member!r} is listed in testlet {owner[member]!r} and again in {name!r}. List "
                    "it once."
                )
            owner[member] = name
        if name in by_name:
            raise InputError(f"Testlet {name!r} has the name of an item. Give it another name.")
        for kind in ("response", "time"):
            lacking = [member for member in members if not getattr(by_name[member], f"{kind}_column")]
            if 0 < len(lacking) < len(members):
                raise InputError(
                    f"Testlet {name!r}: {listing(lacking)} has no {kind} column, but the other members do. "
                    "Select that column too, or take the item out of the testlet."
                )
        testlets[name] = members
    return testlets
