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
    banded_line,
    coverage_notes,
    fits_key,
    line_style,
    percent,
    sample,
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
    if (
        isinstance(fits, Fitted)
        and groups is not False
        and (fits.data.groups is not None or groups is not True)
    ):
        return side_by_side(fits, None if groups is True else groups, page, level, ax)
    fits = named(fits)
    spans = np.array([fit._span(3.5, SLOWNESS, ABILITY) for fit in fits.values()])
    grid = np.linspace(spans.min(), spans.max(), 71)
    densities = [fit.latent_density(grid)["estimate"].to_numpy() for fit in fits.values()]
    curves = [
        fit.ability_given_slowness(np.linspace(*fit._span(3, SLOWNESS), 61), level) for fit in fits.values()
    ]
    panels = Panels(ax, 1, _SQUARE)
    (panel,) = panels.axes
    for number, (density, curve) in enumerate(zip(densities, curves, strict=True)):
        style = line_style(number)
        faint = {"colors": style["color"], "linestyles": [style["linestyle"]], "alpha": 0.4}
        _clouds.contours(panel, grid, grid, density, **(faint if len(fits) > 1 else {"colors": GREY}))
        bounds = [curve[bound].to_numpy() for bound in BOUNDS]
        banded_line(panel, curve["slowness"].to_numpy(), bounds, style)
    panel.set(xlabel="Slowness", ylabel="Ability")
    if len(fits) > 1:
        key = {
            f"{shorten(name)}: {_eta2(fit, level)}": sample(line_style(number))
            for number, (name, fit) in enumerate(fits.items())
        }
        panels.finish(
            fits,
            key,
            [
                f"Mean ability and η², with {percent(level)} intervals where there are draws.",
                *_support_notes(fits),
                *coverage_notes(fits),
            ],
        )
    else:
        panel.set_title(_eta2(next(iter(fits.values())), level), fontsize=10)
        contour = {_clouds.CONTOUR_LABEL: sample({"color": GREY, "linewidth": 0.8})}
        key = fits_key(fits, "Mean ability given slowness", level) | contour
        panels.finish(fits, key, [*_support_notes(fits), *coverage_notes(fits)])
    return panel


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
    panels, dots = Panels(ax, 1, _SQUARE), {**DOT, "color": RED, "markersize": 5}
    (panel,) = panels.axes
    banded_line(panel, table["tenth"], table[["expected", "lower", "upper"]].to_numpy().T, line_style(0))
    panel.plot(table["tenth"], table["observed"], **dots)
    panel.set_xticks(table["tenth"], [f"{seconds:.{2 if seconds < 10 else 0}f}" for seconds in table["time"]])
    panel.set(xlabel="Tenths of the persons, by their typical time (s)", ylabel="Share of the top score")
    if np.isfinite(support.observed):
        shares = f"{max(support.observed, 0):.0%} observed, {max(support.expected, 0):.0%} in the model"
        panel.set_title(f"Variance explained: {shares}", fontsize=10)
    key = {"Observed": sample(dots), "Model": sample(line_style(0)), f"{percent(level)} band": swatch(BLUE)}
    panels.finish(fits, key)
    return panel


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
    panels = Panels(ax, 1, _SQUARE)
    (panel,) = panels.axes
    notes = _clouds.scatter(panel, x, y, BLUE) + _clouds.left_out(inside)
    panel.plot(*_clouds.trend(x, y, weights[inside]), color=RED, linewidth=1.8)
    key = {"Person": sample(DOT), "Trend": sample({"color": RED})}
    if joint:
        _clouds.contours(panel, *_clouds.kernel_density(x, y, weights[inside]), colors="#555555")
        key[_clouds.CONTOUR_LABEL] = sample({"color": "#555555", "linewidth": 0.8})
    panel.set(xlabel=f"{across.capitalize()} score", ylabel="Ability score" if joint else "Posterior SD")
    panels.finish(fits, key, notes)
    return panel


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
    table, panels, notes = fit.scores()[inside], Panels(ax, 2, (4.4, 3.7)), _clouds.left_out(inside)
    values = {
        "Ability score": table[["ability_responses_only", "ability"]].to_numpy(),
        "Precision of ability (1 / variance)": table[["ability_responses_only_sd", "ability_sd"]].to_numpy()
        ** -2,
    }
    for panel, (title, pairs) in zip(panels.axes, values.items(), strict=True):
        notes += _clouds.scatter(panel, pairs[:, 0], pairs[:, 1], BLUE)
        ends = pairs.min(), pairs.max()
        panel.plot(ends, ends, **REFERENCE)
        panel.set(xlabel="From responses alone", ylabel="From responses and times")
        panel.set_title(title, fontsize=10)
    panels.finish(fits, {"Person": sample(DOT), "Times change nothing": sample(REFERENCE)}, notes)
    return panels.axes


def _support_notes(fits: dict[str, Fitted]) -> list[str]:
    inflated = [shorten(name) for name, fit in fits.items() if fit._support_note]
    whose = f" of {', '.join(inflated)}" if len(fits) > 1 else ""
    return [f"The η²{whose} is far above what the observed mean log time supports."] * bool(inflated)


def _eta2(fit: Fitted, level: float) -> str:
    estimate, lower, upper = fit.eta2(level)
    return f"η² = {estimate:.2f}" + (f" [{lower:.2f}, {upper:.2f}]" if fit.n_draws else "")
