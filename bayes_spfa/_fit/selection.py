"""The items that an argument names."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from bayes_spfa._analysis.pacing import owners
from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._data import Recipe
from bayes_spfa._data.columns.references import find_items, variables
from bayes_spfa._data.labels import tidy
from bayes_spfa._families import KINDS, Structure


def named_items(key: str, given: Any, recipe: Recipe) -> list[str]:
    """In the order given: names, columns, globs and ranges such as "1..170"; or a text file that lists them."""
    fitted = {own.name for own in recipe.responses} | {own.name for own in recipe.times}
    items = [item for item in variables(recipe.items, recipe.spec.testlets) if item.name in fitted]
    names, found = [item.name for item in items], []
    for reference in _references(key, given, fitted):
        first, dots, last = reference.partition("..")
        if reference in fitted:
            found.append(reference)
        elif dots:
            start, end = (names.index(find_items(own.strip(), items, key)[0]) for own in (first, last))
            found += names[start : end + 1] if start <= end else names[end : start + 1][::-1]
        else:
            found += find_items(reference, items, key)
    if not found:
        raise InputError(f"{key} is empty. Name at least one item.")
    return list(dict.fromkeys(found))


def _references(key: str, given: Any, fitted: set[str]) -> list[str]:
    if isinstance(given, os.PathLike) or (
        isinstance(given, str) and given not in fitted and os.path.isfile(given)
    ):
        try:
            given = ",".join(Path(given).expanduser().read_text(encoding="utf-8-sig").splitlines())
        except (OSError, UnicodeDecodeError) as error:
            raise InputError(
                f"Cannot read {key} from {given}: {error}. Give UTF-8 text, an item a line."
            ) from None
    if isinstance(given, str | Integral):
        given = [given] if str(given) in fitted else str(given).split(",")
    if not isinstance(given, Iterable) or isinstance(given, Mapping):
        raise InputError(f"{key} must be a list of items, not {given!r}.")
    return [name for name in map(tidy, given) if name]


def ranks_of(names: list[str], structure: Structure) -> list[Array]:
    """For each kind, each variable's place among the names, or −1. A screen's time goes with its responses."""
    places = {name: k for k, name in enumerate(names)}
    times, responses = (
        np.array([places.get(name, -1) for name in structure.names(kind)], int) for kind in KINDS
    )
    for response, screen in enumerate(owners(structure)):
        if screen >= 0 and responses[response] < 0:
            responses[response] = places.get(structure.time_names[screen], -1)
        elif screen >= 0 and times[screen] < 0:
            times[screen] = responses[response]
    return [times, responses]


def chosen_variables(key: str, given: Any, recipe: Recipe, structure: Structure) -> list[Array]:
    """For each kind, whether each variable is named. None names all."""
    if given is None:
        return [np.ones(len(structure.names(kind)), dtype=bool) for kind in KINDS]
    return [ranks >= 0 for ranks in ranks_of(named_items(key, given, recipe), structure)]
