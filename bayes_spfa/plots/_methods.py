"""How a fit was made: the choice of smoothing, and the method behind its intervals."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bayes_spfa._basics.errors import InputError
from bayes_spfa._results import Fitted
from bayes_spfa._view.ensemble import BOUNDS, LEVEL
from bayes_spfa.plots._arguments import named, single
from bayes_spfa.plots._panels import Panels
from bayes_spfa.plots._style import BAND, BLUE, DOT, FLAG, VERBATIM, line_style, percent, shorten, swatch

_MINIMUM = {**DOT, "markersize": 12, "markerfacecolor": "none"}
_CHOSEN = {**DOT, "markersize": 7}


def risks(fit: Fitted, *, ax: Any = None) -> np.ndarray:
    """The cross-validated risk along each smoothing parameter, with the band of one SE around its minimum.

    Parameters
    ----------
    fit : Fit
        Of a model with ``smoothing="cv"``.
    ax : Figure or axes, optional
        Where to draw: an empty figure, or your own axes, one for each panel. By default a new figure.

    Returns
    -------
    numpy.ndarray
        The axes, one for each smoothing parameter.
    """
    fits = single("risks", fit)
    if fit.risks.empty:
        raise InputError('This fit has no risks to draw. Fit a spline model with smoothing="cv".')
    parts = fit.risks.groupby("part", sort=False)
    panels = Panels(fits, ax, parts.ngroups, (3.5, 2.9))
    key = {"Lowest risk": _MINIMUM, "Chosen": _CHOSEN, "Within one SE of the lowest": swatch()}
    for panel, (part, table) in zip(panels.axes, parts, strict=True):
        table = table.assign(x=np.log10(table["smoothing"])).sort_values("x")
        for risk, error in table.loc[table["minimum"], ["risk", "se"]].to_numpy():
            panel.axhspan(risk - error, risk + error, **BAND)
        panel.errorbar(table["x"], table["risk"], table["se"], color=BLUE, linewidth=1.2, elinewidth=0.7)
        marks = (table["minimum"], _MINIMUM), (table["chosen"], _CHOSEN), (~table["converged"], FLAG)
        for rows, style in marks:
            panel.plot(table["x"][rows], table["risk"][rows], **style)
        if not table["converged"].all():
            key["A fold did not converge"] = FLAG
        panel.set(xlabel="log₁₀ of the smoothing parameter", ylabel="Risk ± SE")
        panel.set_title(str(part).capitalize(), fontsize=10)
    return panels.finish(key)


def compare_methods(fits: Mapping[str, Fitted], *, level: float = LEVEL, ax: Any = None) -> np.ndarray:
    """Fits side by side, such as the penalized one, bootstrap, Laplace and posterior.

    The panels show η², the mean of ability given slowness, and the mean width of the bands of the response
    curves and of the time curves. Those that need a factor which some fit lacks are left out.

    Parameters
    ----------
    fits : dict of Fit
        Fits to the same persons, variables and sampling weights, by name.
    level : float
        Of the central intervals.
    ax : Figure or axes, optional
        Where to draw: an empty figure, or your own axes, one for each panel. By default a new figure.

    Returns
    -------
    numpy.ndarray
        The axes, one for each panel.
    """
    fits = named(fits)
    responses = all(fit.data.response_items for fit in fits.values())
    times = all(fit.data.time_items for fit in fits.values())
    drawers = [_eta2, _regressions] * (responses and times)
    drawers += [_response_widths] * responses + [_time_widths] * times
    if not drawers:
        raise InputError(f"The fits {list(fits)} share no factor. Compare fits to the same data.")
    panels = Panels(fits, ax, len(drawers), (4.4, 3.0), 2)
    for panel, draw in zip(panels.axes, drawers, strict=True):
        panel.set_title(draw(panel, fits, level), fontsize=10)
    notes = [f"Intervals and bands are at {percent(level)}.", *panels.coverage_notes]
    if bare := [shorten(name) for name, fit in fits.items() if not fit.n_draws]:
        notes.append(f"Without draws, and so without intervals: {', '.join(bare)}.")
    return panels.finish({name: line_style(number) for number, name in enumerate(fits)}, notes)


def _eta2(ax: Axes, fits: Mapping[str, Fitted], level: float) -> str:
    for number, fit in enumerate(fits.values()):
        (estimate, *ends), colour = fit.eta2(level).reindex(BOUNDS), line_style(number)["color"]
        ax.plot(ends, [number, number], color=colour, linewidth=2)
        ax.plot(estimate, number, "o", color=colour)
    ax.set_yticks(range(len(fits)), [shorten(name) for name in fits], fontsize=9, **VERBATIM)
    ax.set(ylim=(len(fits) - 0.5, -0.5), xlabel="η²")
    return "Share of ability's variance explained"


def _regressions(ax: Axes, fits: Mapping[str, Fitted], level: float) -> str:
    for number, fit in enumerate(fits.values()):
        curve, style = fit.ability_given_slowness(level=level), line_style(number)
        ax.plot(curve["slowness"], curve["estimate"], linewidth=1.8, **style)
        if fit.n_draws:
            ax.plot(curve["slowness"], np.c_[curve["lower"], curve["upper"]], linewidth=0.6, **style)
    ax.set(xlabel="Slowness", ylabel="Mean ability")
    return "Ability given slowness (thin: band)"


def _response_widths(ax: Axes, fits: Mapping[str, Fitted], level: float) -> str:
    _widths(ax, [fit.response_curves(level=level) for fit in fits.values()], "ability")
    ax.set_ylabel("Mean width (probability)")
    return "Bands of the response curves"


def _time_widths(ax: Axes, fits: Mapping[str, Fitted], level: float) -> str:
    _widths(ax, [fit.time_curves(level=level) for fit in fits.values()], "slowness")
    ax.set_ylabel("Mean width (rescaled log time)")
    return "Bands of the time curves"


def _widths(ax: Axes, curves: list[Any], factor: str) -> None:
    for number, curve in enumerate(curves):
        if "lower" not in curve:
            continue
        widths = (curve["upper"] - curve["lower"]).to_numpy().reshape(-1, curve.sizes[factor])
        if (banded := np.isfinite(widths).all(axis=1)).any():
            ax.plot(curve[factor], widths[banded].mean(axis=0), **line_style(number))
    if not ax.lines:
        ax.text(0.5, 0.5, "No fit has draws", ha="center", transform=ax.transAxes)
    ax.set(xlabel=factor.capitalize(), ylim=(0, 1.08 * ax.get_ylim()[1]))
