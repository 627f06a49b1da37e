"""The population, and the persons' scores."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bayes_spfa._families import ABILITY, SLOWNESS
from bayes_spfa._results import Fitted
from bayes_spfa._view.ensemble import BOUNDS, LEVEL
from bayes_spfa.plots import _clouds
from bayes_spfa.plots._arguments import Fits, Items, named, single
from bayes_spfa.plots._groups import side_by_side
from bayes_spfa.plots._panels import Panels
from bayes_spfa.plots._style import (
    BLUE,
    DOT,
    GREY,
    RED,
    REFERENCE,
    banded_curve,
    banded_line,
    line_style,
    percent,
    shorten,
    swatch,
)

_SQUARE = (4.7, 4.2)


def latent_density(
    fits: Fits, *, groups: Items | bool = True, page: int = 1, level: float = LEVEL, ax: Any = None
) -> Axes | np.ndarray:
    """The joint density of slowness and ability, with the mean of ability given slowness, and η².

    Parameters
    ----------
    fits : Fit or dict of Fit
        Several are overlaid, by name.
    groups : bool, str or list of str
        A lone fit with groups gets a panel for each, or for those named. False draws the whole population.
    page : int
        Counted from 1, with 24 groups to a page.
    level : float
        Of the band and of η²'s interval.
    ax : Figure or axes, optional
        Where to draw.

    Returns
    -------
    Axes or numpy.ndarray
        The axes; an array of them for groups.
    """
    if isinstance(fits, Fitted) and (fits.data.groups is not None if groups is True else groups is not False):
        return side_by_side(fits, None if isinstance(groups, bool) else groups, page, level, ax)
    fits = named(fits)
    spans = np.array([fit._span(3.5, SLOWNESS, ABILITY) for fit in fits.values()])
    grid = np.linspace(spans.min(), spans.max(), 71)
    densities = [fit.latent_density(grid)["estimate"].to_numpy() for fit in fits.values()]
    curves = [
        fit.ability_given_slowness(np.linspace(*fit._span(3, SLOWNESS), 61), level) for fit in fits.values()
    ]
    panels = Panels(fits, ax, 1, _SQUARE)
    (panel,) = panels.axes
    for number, (density, curve) in enumerate(zip(densities, curves, strict=True)):
        style = line_style(number)
        faint = {"colors": style["color"], "linestyles": [style["linestyle"]], "alpha": 0.4}
        _clouds.contours(panel, grid, grid, density, **(faint if len(fits) > 1 else {"colors": GREY}))
        banded_curve(panel, curve, style)
    panel.set(xlabel="Slowness", ylabel="Ability")
    inflated = "The η²{} is far above what the observed mean log time supports."
    notes = panels.remark(lambda fit: fit._support_note, inflated) + panels.coverage_notes
    if len(fits) > 1:
        key = {f"{shorten(name)}: {_eta2(fits[name], level)}": line_style(k) for k, name in enumerate(fits)}
        notes.insert(0, f"Mean ability and η², with {percent(level)} intervals where there are draws.")
    else:
        panel.set_title(_eta2(next(iter(fits.values())), level), fontsize=10)
        key = panels.fits_key("Mean ability given slowness", level) | _clouds.contour_key()
    return panels.finish(key, notes)[0]


def observed_association(fit: Fitted, *, level: float = LEVEL, ax: Any = None) -> Axes:
    """The mean score in tenths of the observed mean log time, against the band of data simulated from the fit.

    Parameters
    ----------
    fit : Fit
        Of any method.
    level : float
        Of the band.
    ax : Figure or axes, optional
        Where to draw: an empty figure, or your own axes. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    fits = single("observed_association", fit, "times", "responses")
    table, support = fit.observed_association(level=level).query("n > 0"), fit._support
    panels, dots = Panels(fits, ax, 1, _SQUARE), {**DOT, "color": RED, "markersize": 5}
    (panel,) = panels.axes
    banded_line(panel, table["tenth"], table[["expected", "lower", "upper"]].to_numpy().T, line_style(0))
    panel.plot(table["tenth"], table["observed"], **dots)
    panel.set_xticks(table["tenth"], [f"{seconds:.{2 if seconds < 10 else 0}f}" for seconds in table["time"]])
    panel.set(xlabel="Tenths of the persons, by their typical time (s)", ylabel="Share of the top score")
    if np.isfinite(support.observed):
        shares = f"{max(support.observed, 0):.0%} observed, {max(support.expected, 0):.0%} in the model"
        panel.set_title(f"Variance explained: {shares}", fontsize=10)
    key = {"Observed": dots, "Model": line_style(0), f"{percent(level)} band": swatch(BLUE)}
    return panels.finish(key)[0]


def scores(fit: Fitted, *, ax: Any = None) -> Axes:
    """Ability scores against slowness scores, with their kernel density and a smooth trend.

    A model of one factor has its score's posterior SD drawn against the score instead.

    Parameters
    ----------
    fit : Fit
        Of any method.
    ax : Figure or axes, optional
        Where to draw: an empty figure, or your own axes, one for each panel. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    fits, weights = single("scores", fit), _clouds.weights_of(fit)
    inside, joint = weights > 0, bool(fit.data.time_items and fit.data.response_items)
    across = "slowness" if fit.data.time_items else "ability"
    x, y = fit.scores().loc[inside, [across, "ability" if joint else f"{across}_sd"]].to_numpy().T
    panels = Panels(fits, ax, 1, _SQUARE)
    (panel,) = panels.axes
    notes = _clouds.scatter(panel, x, y, BLUE) + _clouds.left_out(inside)
    panel.plot(*_clouds.trend(x, y, weights[inside]), color=RED, linewidth=1.8)
    key = {"Person": DOT, "Trend": {"color": RED}}
    if joint:
        _clouds.contours(panel, *_clouds.kernel_density(x, y, weights[inside]), colors="#555555")
        key |= _clouds.contour_key("#555555")
    panel.set(xlabel=f"{across.capitalize()} score", ylabel="Ability score" if joint else "Posterior SD")
    return panels.finish(key, notes)[0]


def precision(fit: Fitted, *, ax: Any = None) -> np.ndarray:
    """Ability scores, and in a second panel their precisions (1 / variance), with times against without.

    Parameters
    ----------
    fit : Fit
        Of any method.
    ax : Figure or axes, optional
        Where to draw: an empty figure, or your own axes, one for each panel. By default a new figure.

    Returns
    -------
    numpy.ndarray
        The axes, the scores' and the precisions'.
    """
    fits, inside = single("precision", fit, "times", "responses"), _clouds.weights_of(fit) > 0
    table, panels, notes = fit.scores()[inside], Panels(fits, ax, 2, (4.4, 3.7)), _clouds.left_out(inside)
    means = table[["ability_responses_only", "ability"]].to_numpy()
    sds = table[["ability_responses_only_sd", "ability_sd"]].to_numpy()
    values = {"Ability score": means, "Precision of ability (1 / variance)": sds**-2}
    for panel, (title, pairs) in zip(panels.axes, values.items(), strict=True):
        notes += _clouds.scatter(panel, pairs[:, 0], pairs[:, 1], BLUE)
        ends = pairs.min(), pairs.max()
        panel.plot(ends, ends, **REFERENCE)
        panel.set(xlabel="From responses alone", ylabel="From responses and times")
        panel.set_title(title, fontsize=10)
    return panels.finish({"Person": DOT, "Times change nothing": REFERENCE}, notes)


def _eta2(fit: Fitted, level: float) -> str:
    estimate, lower, upper = fit.eta2(level).reindex(BOUNDS)
    return f"η² = {estimate:.2f}" + (f" [{lower:.2f}, {upper:.2f}]" if fit.n_draws else "")
