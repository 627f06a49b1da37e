"""How well the model reproduces the data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from bayes_spfa._analysis.checks.predictive import FLAG_LEVEL
from bayes_spfa._analysis.checks.residuals import THRESHOLD
from bayes_spfa._basics.errors import InputError
from bayes_spfa._families import RESPONSES
from bayes_spfa._results import Fitted
from bayes_spfa._view.ensemble import LEVEL
from bayes_spfa.plots._arguments import Items, chosen_items, page_of_items, single
from bayes_spfa.plots._panels import Panels
from bayes_spfa.plots._style import BAND, DOT, FLAG, GREY, REFERENCE, Key, name_ticks, percent, swatch

Tables = Mapping[str, pd.DataFrame]

_TITLES = {
    "residuals": "Correlations of pairs",
    "nonlinear": "Nonlinear dependence of pairs",
    "times": "Moments and quantiles of times",
    "categories": "Shares of the categories",
    "total_score": "Total score",
    "item_fit": "Item means in fifths of ability",
}
_BLOCKS = {
    ("time", "time"): "Times with times",
    ("response", "response"): "Responses with responses",
    ("time", "response"): "Times (rows) with responses",
}
_LEAST_RANGE = 0.15
_FEW_ITEMS = 20
_CROSS = {**FLAG, "marker": "X", "color": "black", "markeredgecolor": "white"}  # shows on any cell
_EMPTY = "#BBBBBB"
_KEY = {"Observed": DOT, "Observed, flagged": FLAG, "Interval of simulated data": swatch()}


def residual_correlations(
    fit: Fitted, *, items: Items = None, level: float = LEVEL, ax: Any = None
) -> np.ndarray:
    """Heat maps of observed minus implied correlations. A cross marks a flagged pair.

    Parameters
    ----------
    fit : Fit
        Of any method.
    items : str or list of str, optional
        Zoom in on these items.
    level : float
        Of the intervals behind the flags.
    ax : Figure or axes, optional
        Where to draw: an empty figure, or your own axes, one for each panel. By default a new figure.

    Returns
    -------
    numpy.ndarray
        The axes, among times, among responses and between them; one map for a model of one factor.
    """
    fits, data = single("residual_correlations", fit), fit.data
    chosen = chosen_items(items, data.response_items + data.time_items, fits)
    names = {"time": list(data.time_items), "response": list(data.response_items)}
    if items is not None:
        names = {kind: [name for name in chosen if name in names[kind]] for kind in names}
    table = fit.residual_correlations(level)
    both = pd.concat([table, table.rename(columns={"first": "second", "second": "first"})])
    wide = both.set_index(["first", "second"])
    residuals, flags = wide["residual"].unstack(), wide["flagged"].astype(float).unstack()
    blocks = {}
    for kinds in _BLOCKS:
        down, across = ([f"{name}:{kind}" for name in names[kind]] for kind in kinds)
        if down and across:
            blocks[kinds] = residuals.loc[down, across].to_numpy(), flags.loc[down, across].to_numpy()
    limit = max(np.nanmax(np.abs(values), initial=_LEAST_RANGE) for values, _ in blocks.values())
    roomy = len(blocks) == 1 or max(map(len, names.values())) > _FEW_ITEMS
    panels = Panels(fits, ax, len(blocks), (5.2, 4.8) if roomy else (3.8, 3.3), 2 if roomy else 3)
    key: Key = {}
    notes = [f"A pair is flagged only if its {percent(level)} interval lies wholly beyond ±{THRESHOLD:g}."]
    colours = colormaps["RdBu_r"].with_extremes(bad=_EMPTY)
    for panel, ((rows, columns), (values, flagged)) in zip(panels.axes, blocks.items(), strict=True):
        image = panel.imshow(values, colours, vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest")
        if (flagged == 1).any():
            size = float(np.clip(240 / max(values.shape), 3, 8))
            cross = _CROSS | {"markersize": size, "markeredgewidth": size / 16}
            panel.plot(*np.nonzero(flagged == 1)[::-1], **cross)
            key["Flagged"] = _CROSS | {"markersize": 8}
        if np.isnan(values).sum() > len(values) * (rows == columns):
            key["Too few persons in common"] = Patch(color=_EMPTY)
        notes += name_ticks(panel.yaxis, names[rows], 40) + name_ticks(panel.xaxis, names[columns], 40)
        panel.set_title(_BLOCKS[rows, columns], fontsize=10)
    bar = panel.figure.colorbar(image, ax=panel, label="Observed − implied correlation")
    bar.ax.tick_params(labelsize=8)
    return panels.finish(key, notes)


def checks(fit: Fitted, tables: Tables | None = None, *, ax: Any = None) -> np.ndarray:
    """A panel per predictive check, with the flagged statistics as crosses.

    Parameters
    ----------
    fit : Fit
        Of any method.
    tables : dict, optional
        The result of `Fit.checks`, or some of its entries. By default it is computed, which takes seconds.
    ax : Figure or axes, optional
        Where to draw: an empty figure, or your own axes, one for each panel. By default a new figure.

    Returns
    -------
    numpy.ndarray
        The axes, one for each check.
    """
    fits = single("checks", fit)
    tables = _tables(fit, tables)
    panels, notes = Panels(fits, ax, len(tables), (3.7, 3.1), 2 if len(tables) == 4 else 3), _rules(tables)
    for panel, (name, table) in zip(panels.axes, tables.items(), strict=True):
        if table.empty:
            panel.text(0.5, 0.5, "Too little data", ha="center", transform=panel.transAxes)
        elif name == "total_score":
            _along(panel, table, "total")
            panel.set(xlabel="Total score", ylabel="Share of persons")
            panel.locator_params("x", integer=True)
        elif name in ("times", "item_fit"):
            notes += _by_item(panel, table)
        else:
            _differences(panel, table)
        panel.set_title(_TITLES[name], fontsize=10)
    return panels.finish(_KEY, notes)


def item_fit(
    fit: Fitted, tables: Tables | None = None, *, items: Items = None, page: int = 1, ax: Any = None
) -> np.ndarray:
    """Each item's mean score in fifths of ability, against what the model expects.

    Parameters
    ----------
    fit : Fit
        Of any method.
    tables : dict, optional
        The result of `Fit.checks`, or some of its entries. By default it is computed, which takes seconds.
    items : str or list of str, optional
        The items to draw. By default all, 24 to a ``page``.
    page : int
        Counted from 1.
    ax : Figure or axes, optional
        Where to draw: an empty figure, or your own axes, one for each panel. By default a new figure.

    Returns
    -------
    numpy.ndarray
        The axes, one for each item.
    """
    fits = single("item_fit", fit, "responses")
    names, notes = page_of_items(fits, RESPONSES, items, page)
    if (table := _tables(fit, tables).get("item_fit")) is None:
        raise InputError("tables has no entry 'item_fit'. Pass the whole result of fit.checks().")
    panels = Panels(fits, ax, len(names))
    for panel, name in zip(panels.axes, names, strict=True):
        _along(panel, table[table["item"] == name], "ability_group")
        panel.set_xticks(sorted(set(table["ability_group"])))
    panels.label_items(names, "Fifth of the rest score", "Mean score")
    return panels.finish(_KEY, notes)


def _tables(fit: Fitted, tables: Tables | None) -> Tables:
    if tables is None:
        return fit.checks()
    if not isinstance(tables, Mapping) or not tables or not set(tables) <= set(_TITLES):
        given = list(tables) if isinstance(tables, Mapping) else type(tables).__name__
        raise InputError(f"tables must be the result of fit.checks(), or some of its entries, not {given}.")
    return tables


def _rules(tables: Tables) -> list[str]:
    """Why a dot outside its interval need not be flagged."""
    by_size = (
        f"A pair's correlation is flagged by its size: only if it lies over {THRESHOLD:g} beyond its bar. With many "
        "persons a bar is so short that misfits too small to matter leave it."
    )
    by_test = f"{'Other' if 'residuals' in tables else 'The'} statistics are flagged at p ≤ {FLAG_LEVEL:g}."
    return [by_size] * ("residuals" in tables) + [by_test] * bool(set(tables) - {"residuals"})


def _observed(ax: Axes, x: Any, y: Any, table: pd.DataFrame) -> None:
    x, y, flagged = np.asarray(x), np.asarray(y), table["flagged"].to_numpy(dtype=bool)
    shrink = float(np.clip(np.sqrt(200 / (len(x) + 1)), 0.4, 1))
    for rows, style in ((~flagged, DOT), (flagged, FLAG)):
        size = {"markersize": shrink * style["markersize"], "markeredgewidth": shrink}
        ax.plot(x[rows], y[rows], rasterized=len(x) > 1000, **(style | size))


def _along(ax: Axes, table: pd.DataFrame, column: str) -> None:
    ax.fill_between(table[column], table["lower"], table["upper"], **BAND)
    ax.plot(table[column], table["expected"], color=GREY, linewidth=0.9)
    _observed(ax, table[column], table["observed"], table)


def _differences(ax: Axes, table: pd.DataFrame) -> None:
    expected = table["expected"]
    ends = table["lower"] - expected, table["upper"] - expected
    ax.vlines(expected, *ends, "#D5D5D5", linewidth=1.5, zorder=1, rasterized=len(table) > 1000)
    ax.axhline(0, **REFERENCE)
    _observed(ax, expected, table["observed"] - expected, table)
    ax.set(xlabel="Expected", ylabel="Observed − expected")


def _by_item(ax: Axes, table: pd.DataFrame) -> list[str]:
    """Statistics of unlike sizes share an axis on which each one's own interval runs from −1 to 1."""
    position, names = pd.factorize(table["item"])
    within = table.groupby("item", sort=False).cumcount().to_numpy()
    half = (table["upper"] - table["lower"]) / 2
    half = half.where(half > 0, half[half > 0].min())  # a statistic that never varied in the simulations
    distance = (table["observed"] - (table["upper"] + table["lower"]) / 2) / half
    ax.axhspan(-1, 1, **BAND)
    _observed(ax, position + 0.5 * (within / max(within.max(), 1) - 0.5), distance, table)
    ax.set_ylabel("Misfit (interval = ±1)")
    return name_ticks(ax.xaxis, list(names))
