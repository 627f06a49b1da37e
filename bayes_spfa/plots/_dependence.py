"""Times that depend on their item's response."""

from __future__ import annotations

from typing import Any

import numpy as np

from bayes_spfa._analysis.items.parameters import difficulties
from bayes_spfa._basics.arguments import choice
from bayes_spfa._basics.errors import InputError
from bayes_spfa._results import Fitted
from bayes_spfa._view.ensemble import LEVEL
from bayes_spfa.plots._arguments import Items, chosen_items, page_of, single
from bayes_spfa.plots._panels import Panels
from bayes_spfa.plots._style import DOT, REFERENCE, VERBATIM, banded_curve, interval_dots, line_style, shorten

_REACH = 2.5  # beyond it few persons give both answers
_NAMED = 3


def dependence(
    fit: Fitted,
    *,
    items: Items = None,
    against: str = "slowness",
    page: int = 1,
    level: float = LEVEL,
    ax: Any = None,
) -> np.ndarray:
    """The time of a right answer over that of a wrong one.

    Parameters
    ----------
    fit : Fit
        Of a model with ``dependent`` items.
    items : str or list of str, optional
        The items to draw. By default all dependent ones, 24 to a ``page``.
    against : {"slowness", "difficulty"}
        A curve for each item; or one panel with a point for each, however many they are, and the farthest named.
    page : int
        Counted from 1.
    level : float
        Of the pointwise bands, or of the intervals.
    ax : Figure or axes, optional
        Where to draw.

    Returns
    -------
    numpy.ndarray
        The axes: one for each item, or one in all.
    """
    fits, grid = single("dependence", fit, "times", "responses"), np.linspace(-_REACH, _REACH, 51)
    against = choice("against", against, ("slowness", "difficulty"))
    if not fit._structure.dependent:
        raise InputError(
            'No time of this fit depends on its response. Fit a model with dependent="all", or a list.'
        )
    names = chosen_items(items, [name for name, _ in fit._structure.dependent], fits)
    if against == "difficulty":
        return _against_difficulty(fit, names, level, ax)
    curves, (names, notes) = fit.dependence_curves(grid, level), page_of(names, items, page)
    panels = Panels(fits, ax, len(names))
    for panel, name in zip(panels.axes, names, strict=True):
        panel.axhline(1, **REFERENCE)
        banded_curve(panel, curves.sel(item=name), line_style(0))
        panel.set(xlim=(-_REACH, _REACH), xticks=(-2, 0, 2))
    panels.label_items(names, "Slowness", "Time ratio")
    key = panels.fits_key("Right over wrong", level) | {"No dependence": REFERENCE}
    return panels.finish(key, notes + panels.coverage_notes)


def _against_difficulty(fit: Fitted, names: list[str], level: float, ax: Any) -> np.ndarray:
    structure, table = fit._structure, fit.dependence(level).set_index("item").loc[names]
    missed = difficulties(fit._ensemble.view, fit.data.recipe.time_of_responses)
    table["difficulty"] = [missed[structure.time_names.index(name)] for name in names]
    panels = Panels(fit, ax, 1, (5.6, 3.4))
    panel, key = panels.axes[0], {"Right over wrong": DOT, "No dependence": REFERENCE}
    panel.axhline(1, **REFERENCE)
    key |= interval_dots(panel, table["difficulty"], table, level)
    for name in np.log(table["estimate"]).abs().nlargest(_NAMED).index:
        place = table.loc[name, "difficulty"], table.loc[name, "estimate"]
        panel.annotate(shorten(name), place, (4, 2), textcoords="offset points", fontsize=7, **VERBATIM)
    panel.set(xlabel="Difficulty (share of the points that are missed)", ylabel="Time ratio")
    return panels.finish(key, panels.coverage_notes)
