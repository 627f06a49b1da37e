"""The fitted variables that an argument or a model's setting names."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._data import Recipe
from bayes_spfa._data.columns.references import as_variables, find_items, references, select_items
from bayes_spfa._data.labels import listing
from bayes_spfa._families import KIND_NAMES, KINDS
from bayes_spfa._structure import Structure


def named_items(key: str, given: Any, recipe: Recipe) -> list[str]:
    """Items and testlets in the order given, whether or not they are fitted."""
    testlets = recipe.spec.testlets
    names = as_variables(key, select_items(key, given, recipe.items, testlets), testlets)
    if not names:
        raise InputError(f"{key} is empty. Name at least one item.")
    return names


def items_of_setting(
    key: str, given: Any, recipe: Recipe, valid: Collection[str], what: str
) -> tuple[str, ...]:
    """Those among the ``valid`` names, which may include sides such as "Q01:time".

    A pattern or a range takes the valid ones that it covers, and must cover some. "Q0*:time" takes that side of each.
    """
    if given is None:
        return ()
    testlets, selected = recipe.spec.testlets, []
    meant: dict[str, list[str]] = {}  # by side, so that a list can name a testlet by its members
    known = {*valid, *(item.name for item in recipe.items), *testlets}
    for entry in references(key, given, known):
        if entry in valid:
            selected.append(entry)
            continue
        stem, _, side = entry.rpartition(":")
        is_side = bool(stem) and side in KIND_NAMES and entry not in known
        reference, ending = (stem, f":{side}") if is_side else (entry, "")
        names = find_items(reference, recipe.items, key, testlets)
        covered = [name + ending for name in recipe.spec.variables_of(names) if name + ending in valid]
        if not covered and entry != "all":
            raise InputError(f"{key} names {entry!r}, which is not {what}. Those are: {listing(valid, 20)}.")
        meant.setdefault(ending, []).extend(names)
        selected += covered
    for names in meant.values():
        as_variables(key, names, testlets)  # it refuses a part of a testlet
    return tuple(dict.fromkeys(selected))


def ranks_of(names: list[str], recipe: Recipe, structure: Structure) -> list[Array]:
    """For each kind, each variable's place among the names, or −1.

    A screen's time goes with any of its responses. A screen that is named by itself stands for all of them.
    """
    places = {name: k for k, name in enumerate(names)}
    times, responses = (
        np.array([places.get(name, -1) for name in structure.names(kind)], int) for kind in KINDS
    )
    holders = recipe.time_of_responses
    for time in np.unique(holders[holders >= 0]):
        on_screen = holders == time
        if (named := responses[on_screen & (responses >= 0)]).size:
            times[time] = named[0] if times[time] < 0 else times[time]
        else:
            responses[on_screen] = times[time]
    return [times, responses]


def chosen_variables(key: str, given: Any, recipe: Recipe, structure: Structure) -> list[Array]:
    """For each kind, whether each variable is named. None names all."""
    if given is None:
        return [np.ones(len(structure.names(kind)), dtype=bool) for kind in KINDS]
    return variables_named(key, named_items(key, given, recipe), recipe, structure)


def variables_named(key: str, names: list[str], recipe: Recipe, structure: Structure) -> list[Array]:
    """The same from `named_items`."""
    chosen = [ranks >= 0 for ranks in ranks_of(names, recipe, structure)]
    if not any(map(np.any, chosen)):
        raise InputError(
            f"{key} names only {listing(names)}, which the fit left out; the data report says why. Name others."
        )
    return chosen
