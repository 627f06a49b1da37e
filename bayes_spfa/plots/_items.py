"""Curves of single items."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from matplotlib.ticker import FixedLocator, LogLocator, MaxNLocator, NullLocator, StrMethodFormatter

from bayes_spfa._basics.arguments import choice
from bayes_spfa._bayes.extension import PLAIN
from bayes_spfa._data.recipe import TimeVariable
from bayes_spfa._families import RESPONSES, TIMES
from bayes_spfa._results import Fitted
from bayes_spfa._view.ensemble import LEVEL
from bayes_spfa.plots import _clouds
from bayes_spfa.plots._arguments import Fits, Items, chosen_items, named, page_of_items, single
from bayes_spfa.plots._panels import Panels
from bayes_spfa.plots._style import (
    BLUE,
    DOT,
    GREY,
    REFERENCE,
    VERBATIM,
    Key,
    banded_curve,
    line_style,
    shorten,
    swatch,
)

_SCALES = {"seconds": "Seconds", "rescaled": "Rescaled log time"}
_FACTOR_TICKS = (-2, 0, 2)
_NAMED_LINES = 5
#: How far a drawn log time may lie from the median, in multiples of the distance to the outer 1% on its side.
_REACH = 2


def time_curves(
    fits: Fits,
    *,
    items: Items = None,
    page: int = 1,
    factor: str = "slowness",
    scale: str = "seconds",
    density: bool = True,
    level: float = LEVEL,
    ax: Any = None,
) -> np.ndarray:
    """Each item's mean log time along a factor, over the conditional density of its time.

    In seconds the curve is the geometric mean. The shades end at 5, 25, 50 and 75% of the density's peak at that value
    of the factor, and the axis leaves out outlying times.

    Parameters
    ----------
    fits : Fit or dict of Fit
        Several are overlaid, by name.
    items : str or list of str, optional
        The items to draw. By default all, 24 to a ``page``.
    page : int
        Counted from 1.
    factor : {"slowness", "ability"}
        The factor to condition on.
    scale : {"seconds", "rescaled"}
        Seconds on a log axis, or log time on the fitted [0, 1] scale.
    density : bool
        Shade the density of the log time. An overlay shades that of its first fit with the item.
    level : float
        Of the pointwise bands.
    ax : Figure or axes, optional
        Where to draw: an empty figure, or your own axes, one for each panel. By default a new figure.

    Returns
    -------
    numpy.ndarray
        The axes, one for each item.
    """
    fits = named(fits)
    choice("scale", scale, tuple(_SCALES))
    curves = [fit.time_curves(level=level, factor=factor, scale=scale) for fit in fits.values()]
    names, notes = page_of_items(fits, TIMES, items, page)
    panels = Panels(fits, ax, len(names))
    key = panels.fits_key("Mean log time", level)
    unshaded = set(names if density else ())
    shown: dict[Axes, tuple[float, float]] = {}
    for number, ((label, fit), curve) in enumerate(zip(fits.items(), curves, strict=True)):
        if shaded := unshaded.intersection(fit.data.time_items):
            source = fit if fit._is_posterior else fit.penalized  # the same estimate, without the bands
            densities = source.time_densities(factor=factor)
            key["Density of log time" + (f" ({label})" if len(fits) > 1 else "")] = swatch()
            unshaded -= shaded
        for panel, name in zip(panels.axes, names, strict=True):
            if name in shaded:
                _shade(panel, densities.sel(item=name), factor, scale)
                shown[panel] = _usual_range(fit, name, scale)
            if name in fit.data.time_items:
                banded_curve(panel, curve.sel(item=name), line_style(number))
                variable = fit.data.recipe.times[fit.data.time_items.index(name)]
                if len(variable.limits) == 1:
                    panel.axhline(_on_scale(variable.limits[0], variable, scale), **REFERENCE)
                    key["Time limit"] = REFERENCE
    for panel in panels.axes:
        panel.set(xlim=(-3, 3), xticks=_FACTOR_TICKS)
        if panel in shown:  # the shading covers the whole fitted range, and would set the axis
            heights = np.concatenate([shown[panel], *(line.get_ydata() for line in panel.lines)])
            panel.set_ylim(np.nanmin(heights), np.nanmax(heights))
        time_axis(panel, scale)
    panels.label_items(names, factor.capitalize(), _SCALES[scale])
    return panels.finish(key, notes + panels.coverage_notes)


def times_by_ability(
    fit: Fitted, *, items: Items = None, page: int = 1, scale: str = "seconds", ax: Any = None
) -> np.ndarray:
    """Each item's observed times against the persons' ability scores, with a smooth trend.

    The model's of_item version of this is ``time_curves(fit, factor="ability")``.

    Parameters
    ----------
    fit : Fit
        Of any method.
    items : str or list of str, optional
        The items to draw. By default all, 24 to a ``page``.
    page : int
        Counted from 1.
    scale : {"seconds", "rescaled"}
        Seconds on a log axis, or the log time on the fitted [0, 1] scale.
    ax : Figure or axes, optional
        Where to draw: an empty figure, or your of_item axes, one for each panel. By default a new figure.

    Returns
    -------
    numpy.ndarray
        The axes, one for each item.
    """
    fits = single("times_by_ability", fit, "times", "responses")
    choice("scale", scale, tuple(_SCALES))
    names, notes = page_of_items(fits, TIMES, items, page)
    cells, ability, weights = fit.data.times, fit.scores()["ability"].to_numpy(), _clouds.weights_of(fit)
    panels, owners = Panels(fits, ax, len(names)), cells.person
    counted, outlying = weights[owners] > 0, 0
    notes += [] if counted.all() else ["Persons of weight zero are not shown."]
    for panel, name in zip(panels.axes, names, strict=True):
        position = fit.data.time_items.index(name)
        of_item, variable = (cells.variable == position) & counted, fit.data.recipe.times[position]
        x, y = ability[owners[of_item]], cells.value[of_item]
        heights, (low, high) = _on_scale(y, variable, scale), _usual_range(fit, name, scale)
        usual = (low <= heights) & (heights <= high)
        notes += _clouds.scatter(panel, x[usual], heights[usual])
        outlying += int((~usual).sum())
        points, means = _clouds.trend(x, y, weights[owners[of_item]])
        panel.plot(points, _on_scale(means, variable, scale), color=BLUE)
        time_axis(panel, scale)
    notes += [f"Outlying times that count in the trends but are not drawn: {outlying:,}."] * bool(outlying)
    panels.label_items(names, "Ability score", _SCALES[scale])
    key = {"Person": {**DOT, "color": GREY}, "Trend of log time": {"color": BLUE}}
    return panels.finish(key, notes)


def response_curves(
    fits: Fits,
    *,
    items: Items = None,
    page: int = 1,
    observed: bool = True,
    level: float = LEVEL,
    ax: Any = None,
) -> np.ndarray:
    """Item response functions, each marked with its category. Of two categories only the upper is drawn.

    The observed proportions share each person out by their posterior, and so lean on the model: `item_fit` is
    stricter.

    Parameters
    ----------
    fits : Fit or dict of Fit
        Several are overlaid, by name.
    items : str or list of str, optional
        The items to draw. By default all, 24 to a ``page``.
    page : int
        Counted from 1.
    observed : bool
        Add `Fit.observed_proportions` as dots whose area grows with the persons behind them. An overlay
        shows those of its first fit with the item.
    level : float
        Of the pointwise bands.
    ax : Figure or axes, optional
        Where to draw: an empty figure, or your own axes, one for each panel. By default a new figure.

    Returns
    -------
    numpy.ndarray
        The axes, one for each item.
    """
    fits = named(fits)
    curves = [fit.response_curves(level=level) for fit in fits.values()]
    names, notes = page_of_items(fits, RESPONSES, items, page)
    panels = Panels(fits, ax, len(names))
    key = panels.fits_key("Probability of the marked category", level)
    unmarked = set(names)
    for number, ((label, fit), curve) in enumerate(zip(fits.items(), curves, strict=True)):
        marked = unmarked.intersection(fit.data.response_items)
        unmarked -= marked
        dotted = marked if observed and fit._likelihood == PLAIN else set()
        if dotted:
            proportions = fit.observed_proportions()
            key["Observed" + (f" ({label})" if len(fits) > 1 else "")] = {**DOT, "color": GREY}
        for panel, name in zip(panels.axes, names, strict=True):
            if name in fit.data.response_items:
                styles = _categories(panel, curve.sel(item=name), number if len(fits) > 1 else None)
                if len(fits) > 1 and len(styles) > 1:
                    notes.append("With several categories, colour tells the category and line style the fit.")
                if name in marked:
                    _mark_categories(panel, curve.sel(item=name), styles)
                if name in dotted:
                    _proportions(panel, proportions.sel(item=name), styles)
    for panel in panels.axes:
        panel.set(xlim=(-3, 3), ylim=(-0.04, 1.04), xticks=_FACTOR_TICKS, yticks=[0, 0.5, 1])
    by_domain = any(fit.data.domains for fit in fits.values())
    panels.label_items(names, "Ability in the item's domain" if by_domain else "Ability", "Probability")
    return panels.finish(key, notes + panels.coverage_notes)


def information(
    fits: Fits, *, factor: str | None = None, items: Items = None, level: float = LEVEL, ax: Any = None
) -> np.ndarray:
    """The Fisher information of the whole test, and in a second panel that of each item of the first fit.

    Parameters
    ----------
    fits : Fit or dict of Fit
        Several are overlaid, by name.
    factor : {"ability", "slowness"}, optional
        Ability by default, unless the fit has only times.
    items : str or list of str, optional
        The items to pick out by name. By default the five with the highest peaks.
    level : float
        Of the pointwise bands.
    ax : Figure or axes, optional
        Where to draw: an empty figure, or your own axes, one for each panel. By default a new figure.

    Returns
    -------
    numpy.ndarray
        The axes, the test's and the items'.
    """
    fits = named(fits)
    first_name, first = next(iter(fits.items()))
    if factor is None:
        factor = "ability" if first.data.response_items else "slowness"
    curves = [fit.information(level=level, factor=factor) for fit in fits.values()]
    grid, by_item = curves[0][factor].to_numpy(), curves[0]["estimate"].to_pandas()
    best = by_item.max(axis=1).nlargest(_NAMED_LINES).index
    picked = list(best) if items is None else chosen_items(items, by_item.index, fits)
    panels = Panels(fits, ax, 2, (4.6, 3.2))
    of_test, of_items = panels.axes
    tests: Key = {}
    for name, curve in zip(fits, curves, strict=True):
        for domain in curve["domain"].to_numpy() if "domain" in curve.dims else [None]:
            style = line_style(len(tests))
            banded_curve(of_test, curve if domain is None else curve.sel(domain=domain), style, "test_")
            tests[", ".join(map(str, [name] * (len(fits) > 1) + [domain] * (domain is not None)))] = style
    key: Key = {name: line_style(number) for number, name in enumerate(picked)}
    for name, style in key.items():
        of_items.plot(grid, by_item.loc[name], **style)
    if len(others := by_item.drop(index=picked)):
        of_items.plot(grid, others.to_numpy().T, color=GREY, linewidth=0.6, alpha=0.4, zorder=1)
        key[f"{len(others)} more"] = {"color": GREY, "linewidth": 0.6}
    panels.legend_beside(of_items, key)
    for panel, title in (
        (of_test, "Each domain's items together" if len(tests) > len(fits) else "All items together"),
        (of_items, "Each item" + f" ({shorten(first_name)})" * (len(fits) > 1)),
    ):
        panel.set(xlabel=factor.capitalize(), ylabel="Information", xlim=(-3, 3), ylim=(0, None))
        panel.set_title(title, fontsize=10, **VERBATIM)
    key = panels.fits_key("Test information", level)
    if len(tests) > len(fits):  # the lines are the domains', and only the band's entry stays
        key = tests | dict(list(key.items())[len(fits) :])
    return panels.finish(key, panels.coverage_notes)


def _on_scale(rescaled: Any, variable: TimeVariable, scale: str) -> Any:
    return variable.seconds(rescaled) if scale == "seconds" else rescaled


def _usual_range(fit: Fitted, name: str, scale: str) -> tuple[float, float]:
    """Of an item's times, without those that lie far beyond the middle 98% and would squeeze its panel."""
    position = fit.data.time_items.index(name)
    values = np.sort(fit.data.times.value[fit.data.times.variable == position])
    outer = min(math.ceil(len(values) / 100), len(values) // 4)
    median, variable = np.median(values), fit.data.recipe.times[position]
    low, high = median + _REACH * (values[[outer, -1 - outer]] - median)
    usual = values[(low <= values) & (values <= high)] if high > low else values
    # The curves of a censored time go on beyond its limit.
    first, last = _on_scale(np.array([usual[0], 1 if variable.limits else usual[-1]]), variable, scale)
    return first, last


def time_axis(ax: Axes, scale: str) -> None:
    """Plain numbers on a log axis, as many as its span has room for."""
    if scale != "seconds":
        return
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    decades = np.log10(high / low)
    steps = (1,) if decades > 3 else (1, 3) if decades > 1.7 else (1, 2, 5)
    locator = LogLocator(subs=steps, numticks=99) if decades > 0.8 else MaxNLocator(4, steps=[1, 2, 5, 10])
    ticks = np.asarray(locator.tick_values(low, high))
    ticks = ticks[(ticks >= low) & (ticks <= high)]
    ax.yaxis.set_major_locator(FixedLocator(list(ticks)))
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ax.yaxis.set_minor_locator(NullLocator())


def _shade(ax: Axes, density: xr.Dataset, factor: str, scale: str) -> None:
    """Shades in steps of each column's own peak, so that one sharp end does not fade the rest."""
    values = density["estimate"].to_numpy()
    heights = density["seconds" if scale == "seconds" else "time"].to_numpy()
    shades = [(0.5, 0.5, 0.5, alpha) for alpha in (0.1, 0.2, 0.32, 0.45)]
    levels = [0.05, 0.25, 0.5, 0.75, 1.01]
    ax.contourf(density[factor].to_numpy(), heights, values / values.max(axis=0), levels, colors=shades)


def _categories(ax: Axes, curve: xr.Dataset, fit_number: int | None) -> dict[int, dict[str, Any]]:
    """Draw one item, and return each category's style. ``fit_number`` is the fit's place in an overlay."""
    count = int(curve["estimate"][:, 0].count())
    dashes = {} if fit_number is None else {"linestyle": line_style(fit_number)["linestyle"]}
    styles = {k: line_style(k) | dashes for k in range(count)}
    styles = {1: line_style(fit_number or 0)} if count == 2 else styles
    for category, style in styles.items():
        banded_curve(ax, curve.isel(category=category), style)
    return styles


def _mark_categories(ax: Axes, curve: xr.Dataset, styles: dict[int, dict[str, Any]]) -> None:
    """Write each category on its curve, where that is high and clear of the others."""
    inner = curve.sel(ability=slice(-2.65, 2.65))
    heights, labels = inner["estimate"].to_numpy(), inner["label"].to_numpy()
    text = {"size": 8, "weight": "bold", "ha": "center", "va": "center", "in_layout": False, **VERBATIM}
    for category, style in styles.items():
        rivals = heights[[other for other in styles if other != category]]
        clearance = np.abs(rivals - heights[category]).min(axis=0, initial=0.15)
        at = int(np.argmax(clearance + 0.1 * heights[category]))
        place = float(inner["ability"][at]), heights[category, at]
        halo = [withStroke(linewidth=3.5, foreground="white")]
        ax.text(*place, shorten(labels[category], 10), color=style["color"], path_effects=halo, **text)


def _proportions(ax: Axes, observed: xr.Dataset, styles: dict[int, dict[str, Any]]) -> None:
    persons, shares = observed["n"].to_numpy(), observed["proportion"].to_numpy()
    sizes = 14 * persons / persons.max()
    for category, style in styles.items():
        ax.scatter(observed["ability"], shares[category], sizes, style["color"], linewidths=0, zorder=2.5)
