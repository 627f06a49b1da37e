"""What pacing is, in this test."""

from __future__ import annotations

from typing import Any

import numpy as np

from bayes_spfa._basics.errors import InputError
from bayes_spfa._results import Fitted
from bayes_spfa._view.ensemble import LEVEL
from bayes_spfa.plots._arguments import single
from bayes_spfa.plots._panels import Panels
from bayes_spfa.plots._style import DOT, REFERENCE, interval_dots, name_ticks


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
    columns = {"Difficulty (share of the points that are missed)": "difficulty", "Position": "position"}
    columns = {label: column for label, column in columns.items() if table[column].notna().any()}
    panels, key = Panels(fits, ax, len(columns), (4.0, 3.0)), {"Loading": DOT}
    for panel, (label, column) in zip(panels.axes, columns.items(), strict=True):
        panel.axhline(0, **REFERENCE)
        key |= interval_dots(panel, table[column], table, level)
        panel.set(xlabel=label, ylabel="Log time per SD of pacing")
    notes = name_ticks(panels.axes[-1].xaxis, list(table.index))
    return panels.finish(key, notes + panels.coverage_notes)
