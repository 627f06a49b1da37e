"""Times that depend on their item's response."""

from __future__ import annotations

from typing import Any

import numpy as np

from bayes_spfa._analysis.ensemble import BOUNDS, LEVEL
from bayes_spfa._basics.errors import InputError
from bayes_spfa._fit import Fitted
from bayes_spfa.plots._arguments import Items, chosen_items, page_of, single
from bayes_spfa.plots._panels import Panels
from bayes_spfa.plots._style import REFERENCE, banded_line, coverage_notes, fits_key, line_style, sample

_REACH = 2.5  # beyond it few persons give both answers


def dependence(
    fit: Fitted, *, items: Items = None, page: int = 1, level: float = LEVEL, ax: Any = None
) -> np.ndarray:
    """The time of a right answer over that of a wrong one, along slowness.

    Parameters
    ----------
    fit : Fit
        Of a model with ``dependent`` items.
    items : str or list of str, optional
        The items to draw. By default all dependent ones, 24 to a ``page``.
    page : int
        Counted from 1.
    level : float
        Of the pointwise bands.
    ax : Figure or axes, optional
        Where to draw.

    Returns
    -------
    numpy.ndarray
        The axes, one for each item.
    """
    fits, grid = single("dependence", fit, "times", "responses"), np.linspace(-_REACH, _REACH, 51)
    curves = fit.dependence_curves(grid, level)
    if not curves.sizes["item"]:
        raise InputError(
            'No time of this fit depends on its response. Fit a model with dependent="all", or a list.'
        )
    names, notes = page_of(chosen_items(items, curves["item"].to_numpy().tolist(), fits), items, page)
    panels = Panels(ax, len(names))
    for panel, name in zip(panels.axes, names, strict=True):
        panel.axhline(1, **REFERENCE)
        banded_line(panel, grid, [curves[bound].sel(item=name).to_numpy() for bound in BOUNDS], line_style(0))
        panel.set(xlim=(-_REACH, _REACH), xticks=(-2, 0, 2))
    panels.label_items(names, "Slowness", "Time ratio")
    key = fits_key(fits, "Right over wrong", level) | {"No dependence": sample(REFERENCE)}
    panels.finish(fits, key, notes + coverage_notes(fits))
    return panels.axes
