"""Groups, and how their items differ."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from bayes_spfa._families import ABILITY, SLOWNESS
from bayes_spfa._parts import Anchors
from bayes_spfa._results import Fitted
from bayes_spfa._view.ensemble import LEVEL
from bayes_spfa.plots import _clouds
from bayes_spfa.plots._arguments import Items, chosen_groups, chosen_items, page_of, single
from bayes_spfa.plots._items import time_axis
from bayes_spfa.plots._panels import Panels
from bayes_spfa.plots._style import (
    BLUE,
    DOT,
    GREY,
    RED,
    REFERENCE,
    VERBATIM,
    banded_curve,
    line_style,
    name_ticks,
    percent,
    shorten,
)

#: With more groups than this, only those with a flag get a colour of their own.
_MOST_COLOURS = 6

#: A group's curve ends where this share of its persons is left, as at 3 SDs.
_TAIL = 0.00135
_WHOLE = REFERENCE | {"color": RED}


def side_by_side(fit: Fitted, groups: Items, page: int, level: float, ax: Any) -> np.ndarray:
    """The panels of `latent_density` for a fit with groups."""
    fits, span = single("latent_density", fit, "times", "responses"), fit._span(3.5, SLOWNESS, ABILITY)
    grid = np.linspace(*span, 57)
    curves, whole = fit.group_curves(grid, level), fit.ability_given_slowness(grid)["estimate"]
    labels = list(map(str, fit.data.recipe.groups))
    names, notes = page_of(chosen_groups(groups, labels), groups, page, "group")
    panels = Panels(fits, ax, len(names), (2.9, 2.7) if len(names) < 7 else (2.4, 2.1))
    for panel, position in zip(panels.axes, map(labels.index, names), strict=True):
        panel.set(xticks=(-2, 0, 2), yticks=(-2, 0, 2), xlim=span, ylim=span)
        if np.isnan(eta2 := fit._group_eta2[position]):
            panel.text(0.5, 0.5, "No data on a factor", transform=panel.transAxes, ha="center", size=8)
            continue
        curve = curves.isel(group=position)
        _clouds.contours(panel, grid, grid, curve["density"].to_numpy(), colors=GREY)
        panel.plot(grid, whole, **_WHOLE)
        margin = curve["density"].sum("ability").to_numpy()
        shares = np.cumsum(margin) / margin.sum()
        inhabited = (shares > _TAIL) & (shares - margin / margin.sum() < 1 - _TAIL)
        banded_curve(panel, curve.isel(slowness=inhabited), line_style(0))
        panel.text(0.04, 0.96, f"η² = {eta2:.2f}", transform=panel.transAxes, va="top", size=8)
    panels.label_items(names, "Slowness", "Ability")
    key = panels.fits_key("The group's mean ability", level) | {"The whole's": _WHOLE} | _clouds.contour_key()
    return panels.finish(key, notes + panels.coverage_notes)


def groups(fit: Fitted, *, level: float = LEVEL, ax: Any = None) -> np.ndarray:
    """Each group's mean on each factor, with its interval, in the order of the first factor.

    Parameters
    ----------
    fit : Fit
        Of data with a ``group``.
    level : float
        Of the intervals.
    ax : Figure or axes, optional
        Where to draw.

    Returns
    -------
    numpy.ndarray
        The axes, one for each factor. Domains take the place of the general ability.
    """
    fits = single("groups", fit)
    table = fit.groups(level)
    abilities = [f"ability_{domain}" for domain in fit.data.domains] or ["ability"]
    factors = [name for name in (*abilities, "slowness") if table[f"{name}_mean"].notna().any()]
    notes, table = [table.attrs.get("note", "")], table.sort_values(f"{factors[0]}_mean")
    panels = Panels(fits, ax, len(factors), (3.8, min(1.2 + 0.16 * len(table), 11)))
    places = np.arange(len(table))
    for panel, factor in zip(panels.axes, factors, strict=True):
        panel.axvline(0, **REFERENCE)
        panel.hlines(places, table[f"{factor}_mean_lower"], table[f"{factor}_mean_upper"], BLUE, linewidth=1)
        panel.plot(table[f"{factor}_mean"], places, **DOT)
        notes += name_ticks(panel.yaxis, list(map(str, table["group"])), 70)
        unit = "on the anchors' scale" if Anchors.of(fit._structure) else "in SDs of the whole"
        panel.set_xlabel(f"Mean {factor}, {unit}", **VERBATIM)
        panel.set_ylim(-0.7, len(table) - 0.3)
    key = {"Group": DOT, f"{percent(level)} interval": {"color": BLUE, "linewidth": 1}}
    return panels.finish(key, filter(None, notes))


def dif(
    fit: Fitted, *, variables: str | Iterable[str] | None = None, page: int = 1, ax: Any = None
) -> np.ndarray:
    """Each variable's curve in every group, on the groups' common scale.

    Parameters
    ----------
    fit : Fit
        Of data with a ``group``.
    variables : str or list of str, optional
        ``ITEM:response``, ``ITEM:time``, or an item for both. By default all, the flagged first, 24 to a ``page``.
    page : int
        Counted from 1.
    ax : Figure or axes, optional
        Where to draw.

    Returns
    -------
    numpy.ndarray
        The axes, one for each variable.
    """
    fits = single("dif", fit)
    table, curves = fit.dif(), fit.dif_curves()["own"]
    worst = table.groupby("variable")[["flagged", "rmsd"]].max()
    names = list(worst.sort_values(["flagged", "rmsd"], ascending=False).index)
    if variables is not None:
        items = {name: name.rpartition(":")[0] for name in names}
        asked = chosen_items(variables, [*items, *items.values()], fits)
        names = [name for choice in asked for name, item in items.items() if choice in (name, item)]
    names, notes = page_of(list(dict.fromkeys(names)), variables, page, "variable")
    labels, panels = list(map(str, fit.data.recipe.groups)), Panels(fits, ax, len(names))
    few = len(labels) <= _MOST_COLOURS
    for panel, name in zip(panels.axes, names, strict=True):
        flags, curve = table.loc[table["variable"] == name, "flagged"].to_numpy(), curves.sel(variable=name)
        for k, (heights, flagged) in enumerate(zip(curve.to_numpy(), flags, strict=True)):
            in_crowd = {"color": RED if flagged else GREY, "linewidth": 0.7, "zorder": 2 + flagged}
            panel.plot(curve["level"], heights, **(line_style(k) if few else in_crowd))
        is_time = name.endswith(":time")
        panel.set(xlim=(-3, 3), xticks=(-2, 0, 2), xlabel="Slowness" if is_time else "Ability")
        panel.set_ylabel("Seconds" if is_time else "Share of the top score", fontsize=8)
        if is_time and curve.notnull().any():
            time_axis(panel, "seconds")
        elif not is_time:
            panel.set(ylim=(-0.04, 1.04), yticks=(0, 0.5, 1))
        title = shorten(name) + (" (flagged)" if flags.any() else "")
        panel.set_title(title, fontsize=9, color=RED if flags.any() else "black", **VERBATIM)
    key = {name: line_style(k) for k, name in enumerate(labels)}
    if not few:
        key = {"A group": {"color": GREY}, "A flagged group": {"color": RED}}
    return panels.finish(key, notes)
