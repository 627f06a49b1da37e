"""What the items' features do to their parameters."""

from __future__ import annotations

from typing import Any

import numpy as np

from bayes_spfa._results import Fitted
from bayes_spfa._results.item_regression import REGRESSED
from bayes_spfa._view.ensemble import LEVEL
from bayes_spfa.plots._arguments import single
from bayes_spfa.plots._panels import Panels
from bayes_spfa.plots._style import BLUE, DOT, REFERENCE, VERBATIM, percent, shorten

_MOST_LEVELS = 30
_BAR: dict[str, Any] = {"color": BLUE, "linewidth": 1}


def item_regression(fit: Fitted, *, level: float = LEVEL, ax: Any = None) -> np.ndarray:
    """Each feature's effect on each of the items' parameters, with its interval.

    So that features in different units can be compared, a numeric one's effect is that of one SD among the items.

    Parameters
    ----------
    fit : Fit
        Of data with item features.
    level : float
        Of the intervals.
    ax : Figure or axes, optional
        Where to draw.

    Returns
    -------
    numpy.ndarray
        The axes, one for each parameter. Of more than 30 families, those with the largest effects on the first are
        shown.
    """
    fits = single("item_regression", fit)
    table, features = fit.item_regression(level), fit._features("item_regression")
    by_parameter = {str(name): rows.iloc[1:] for name, rows in table.groupby("parameter", sort=False)}
    is_numeric = np.equal(features.terms, features.columns)  # any other term has brackets
    units = np.where(is_numeric, features.values.std(axis=0), 1.0)
    sizes = next(iter(by_parameter.values()))["estimate"].abs().to_numpy()
    levels = np.flatnonzero(features.is_family)
    shown = np.setdiff1d(np.arange(len(units)), levels[np.argsort(-sizes[levels])[_MOST_LEVELS:]])
    notes = [f"Shown are the {_MOST_LEVELS} of {len(levels)} families with the largest effects."]
    notes *= len(levels) > _MOST_LEVELS
    labels = [shorten(features.terms[k]) + ", per SD" * bool(is_numeric[k]) for k in shown]
    panels = Panels(fits, ax, len(by_parameter), (4.2, 1.4 + 0.16 * len(shown)), columns=2)
    places = np.arange(len(shown))
    for panel, (name, rows) in zip(panels.axes, by_parameter.items(), strict=True):
        estimate, lower, upper = (units * rows[["estimate", "lower", "upper"]].to_numpy().T)[:, shown]
        panel.axvline(0, **REFERENCE)
        panel.hlines(places, lower, upper, **_BAR)
        panel.plot(estimate, places, **DOT)
        panel.set_yticks(places, labels, fontsize=8, **VERBATIM)
        panel.set(ylim=(len(shown) - 0.3, -0.7), xlabel=f"Effect, in {REGRESSED[name]}")
        panel.locator_params(axis="x", nbins=5)
        explained, title = rows["explained"].iloc[0], name.replace("_", " ").capitalize()
        panel.set_title(title if np.isnan(explained) else f"{title}: {explained:.0%} explained", fontsize=9)
    return panels.finish({"Effect": DOT, f"{percent(level)} interval": _BAR}, notes + panels.coverage_notes)
