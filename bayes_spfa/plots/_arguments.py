"""Checking the arguments that plots share."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from numbers import Integral

from bayes_spfa._basics.errors import InputError, suggestion
from bayes_spfa._data.labels import listing
from bayes_spfa._results import Fitted
from bayes_spfa._settings.selection import items_of_setting

PAGE = 24

Fits = Fitted | Mapping[str, Fitted]
Items = str | Iterable[str] | None


def named(fits: Fits) -> dict[str, Fitted]:
    """A lone fit goes by the name of its method."""
    if isinstance(fits, Fitted):
        return {fits._method_name: fits}
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fitted) for fit in fits.values()):
        raise InputError(
            f'Give a Fit, or fits by name as in {{"spline": one, "baseline": another}}, not this '
            f"{type(fits).__name__}."
        )
    return {str(name): fit for name, fit in fits.items()}


def single(plot: str, fit: Fitted, *needs: str) -> dict[str, Fitted]:
    """Check for one fit whose data has the "times" or "responses" that the plot needs."""
    if not isinstance(fit, Fitted):
        raise InputError(f"{plot} draws one Fit, not a {type(fit).__name__}. Call it once for each fit.")
    for kind in needs:
        if not getattr(fit.data.recipe, kind):
            raise InputError(f"{plot} needs {kind}, and this model has none. Fit data that has them.")
    return named(fit)


def chosen_items(items: Items, known: Iterable[str], fits: dict[str, Fitted]) -> list[str]:
    """The items asked for, as anywhere else, or all."""
    names = dict.fromkeys(known)
    if items is None:
        return list(names)
    recipe = max((fit.data.recipe for fit in fits.values()), key=lambda recipe: len(recipe.items))
    if chosen := items_of_setting("items", items, recipe, names, "an item of this plot"):
        return list(chosen)
    raise InputError("items is empty. Name at least one item, or leave it out.")


def page_of_items(fits: dict[str, Fitted], kind: int, items: Items, page: int) -> tuple[list[str], list[str]]:
    """`page_of` the `chosen_items`, among those of which any fit has a variable of that kind."""
    known = (name for fit in fits.values() for name in fit._structure.names(kind))
    return page_of(chosen_items(items, known, fits), items, page)


def chosen_groups(groups: Items, labels: list[str]) -> list[str]:
    """The groups asked for, or all."""
    if groups is None:
        return labels
    asked = [groups] if isinstance(groups, str) or not isinstance(groups, Iterable) else groups
    chosen = list(dict.fromkeys(map(str, asked)))
    if not chosen:
        raise InputError("groups is empty. Name at least one group, or leave it out.")
    for name in chosen:
        if name not in labels:
            raise InputError(
                f"This plot has no group {name!r}.{suggestion(name, labels)} It has {listing(labels)}."
            )
    return chosen


def page_of(names: list[str], asked: Items, page: int, what: str = "item") -> tuple[list[str], list[str]]:
    """Those of the names that get a panel, and a note if others do not. Names that were ``asked`` for make one page."""
    size = PAGE if asked is None else len(names)
    pages = math.ceil(len(names) / size)
    if not isinstance(page, Integral) or not 1 <= page <= pages:
        raise InputError(f"page must be a whole number from 1 to {pages}, not {page!r}.")
    first, last = (page - 1) * size, min(page * size, len(names))
    note = f"{what.capitalize()}s {first + 1}–{last} of {len(names)} (page {page} of {pages})."
    return names[first:last], [note] if pages > 1 else []
