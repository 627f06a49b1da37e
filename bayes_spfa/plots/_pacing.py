"""What pacing is, in this test."""

from __future__ import annotations

from typing import Any

import numpy as np

from bayes_spfa._basics.errors import InputError
from bayes_spfa._results import Fitted
from bayes_spfa._view.ensemble import LEVEL
from bayes_spfa.plots._arguments import single
from bayes_spfa.plots._panels import Panels
from bayes_spfa.plots._style import BLUE, DOT, REFERENCE, coverage_notes, name_ticks, percent, sample

_BAR: dict[str, Any] = {"color": BLUE, "alpha": 0.4, "linewidth": 1}


def pacing(fit: Fitted, *, level: float = LEVEL, ax: Any = None) -> np.ndarray:
    """Each time's loading on pacing, against its item's difficulty and against its position.

    Parameters
    ----------
    fit : Fit
        With pacing.
    level : float
        Of the intervals.
    ax : Figure or axes, optional
        Where to draw.

    Returns
    -------
    numpy.ndarray
        The two axes; or only that of the position, if no time has a response. The position is the order of the
        columns, which need not be the order in which the items were given.
    """
    fits = single("pacing", fit, "times")
    if not fit.pacing:
        raise InputError(
            'This fit has no pacing. With pacing="auto" that means that the times do not show it; pacing=True adds it.'
        )
    table = fit._loading_table(level)
    places = {
        "Difficulty (share of the points that are missed)": table["difficulty"],
        "Position": table["position"],
    }
    places = {label: own for label, own in places.items() if own.notna().any()}
    panels = Panels(ax, len(places), (4.0, 3.0))
    for panel, (label, own) in zip(panels.axes, places.items(), strict=True):
        panel.axhline(0, **REFERENCE)
        if fit.n_draws:
            panel.vlines(own, table["lower"], table["upper"], **_BAR)
        panel.plot(own, table["estimate"], **DOT)
        panel.set(xlabel=label, ylabel="Log time per SD of pacing")
    notes = name_ticks(panels.axes[-1].xaxis, list(table.index))
    key = {"Loading": sample(DOT)} | ({f"{percent(level)} interval": sample(_BAR)} if fit.n_draws else {})
    panels.finish(fits, key, notes + coverage_notes(fits))
    return panels.axes
