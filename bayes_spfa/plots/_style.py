"""Colours, line styles and the marks that several plots share."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.patches import Patch

from bayes_spfa._view.ensemble import BOUNDS

#: Okabe and Ito's palette for colour-blind readers, without its yellow. Line styles repeat what colour says.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
BLUE, RED = COLOURS[:2]
GREY = "#808080"
_DASHES = ("solid", "dashed", "dashdot", (0, (1, 1)), (0, (5, 1, 1, 1, 1, 1)))
#: Keywords that keep a user's dollar signs and backslashes as they are.
VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}
FLAG: dict[str, Any] = {"marker": "x", "color": RED, "linestyle": "none", "markersize": 5}
DOT: dict[str, Any] = {"marker": "o", "color": BLUE, "linestyle": "none", "markersize": 3}
REFERENCE: dict[str, Any] = {"color": GREY, "linestyle": "dashed", "linewidth": 0.9}
BAND: dict[str, Any] = {"color": GREY, "alpha": 0.25, "linewidth": 0}
_BAR: dict[str, Any] = {"color": BLUE, "alpha": 0.4, "linewidth": 1}

#: A legend's entries: each an artist, or the style of a line or marker.
Key = dict[str, Any]


def line_style(number: int) -> dict[str, Any]:
    return {"color": COLOURS[number % len(COLOURS)], "linestyle": _DASHES[number % len(_DASHES)]}


def swatch(colour: str = GREY) -> Patch:
    """A legend's picture of a band."""
    return Patch(**{**BAND, "color": colour})


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def shorten(name: object, most: int = 24) -> str:
    """On one line, and with an ellipsis in the middle if it is long."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    return text if len(text) <= most else f"{text[: most // 2]}…{text[most // 2 + 1 - most :]}"


def banded_line(ax: Axes, x: Any, bounds: Any, style: dict[str, Any]) -> None:
    """A curve from its estimate, lower and upper ``bounds``. The band is left out if it is NaN."""
    estimate, lower, upper = bounds
    if np.isfinite(lower).any():
        ax.fill_between(x, lower, upper, **{**BAND, "color": style["color"]})
    ax.plot(x, estimate, linewidth=1.6, **style)


def banded_curve(ax: Axes, curve: xr.Dataset, style: dict[str, Any], prefix: str = "") -> None:
    """The same from a fit's curve, which has one dimension left."""
    (factor,) = curve[f"{prefix}estimate"].dims
    banded_line(
        ax,
        curve[factor].to_numpy(),
        [np.asarray(curve.get(prefix + bound, np.nan)) for bound in BOUNDS],
        style,
    )


def interval_dots(ax: Axes, x: pd.Series, table: pd.DataFrame, level: float) -> Key:
    """A table's estimates, with any intervals. Returns the legend's entry for those."""
    if has_intervals := "lower" in table:
        ax.vlines(x, table["lower"], table["upper"], **_BAR)
    ax.plot(x, table["estimate"], **DOT)
    return {f"{percent(level)} interval": _BAR} if has_intervals else {}


def name_ticks(axis: Axis, names: Sequence[str], most: int = 25) -> list[str]:
    """Label the positions 0, 1, … with item names. Returns a note if there is no room for all."""
    step = math.ceil(len(names) / most)
    shown = [shorten(name, 16) for name in names[::step]]
    size, rotation = (8 if len(shown) <= 20 else 7), (90 if axis is axis.axes.xaxis else 0)
    axis.set_ticks(np.arange(0, len(names), step), shown, fontsize=size, rotation=rotation, **VERBATIM)
    return [f"One item in {step} is labelled."] if step > 1 else []
