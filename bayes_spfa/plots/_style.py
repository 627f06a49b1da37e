"""Colours, line styles and the marks that several plots share."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from bayes_spfa._results import Fitted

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

#: A legend's entries.
Key = dict[str, Any]


def line_style(number: int) -> dict[str, Any]:
    return {"color": COLOURS[number % len(COLOURS)], "linestyle": _DASHES[number % len(_DASHES)]}


def sample(style: dict[str, Any]) -> Line2D:
    """A legend's picture of a line or marker."""
    return Line2D([], [], **style)


def swatch(colour: str = GREY) -> Patch:
    """A legend's picture of a band."""
    return Patch(**{**BAND, "color": colour})


def fits_key(fits: Mapping[str, Fitted], what: str, level: float) -> Key:
    """The legend of `banded_line`: ``what`` the curve of a lone fit is, or the names of an overlay."""
    overlay = len(fits) > 1
    key: Key = {name if overlay else what: sample(line_style(number)) for number, name in enumerate(fits)}
    if any(fit.n_draws for fit in fits.values()):
        key[f"{percent(level)} pointwise band"] = swatch(GREY if overlay else BLUE)
    return key


def coverage_notes(fits: Mapping[str, Fitted]) -> list[str]:
    """For a plot that shows intervals: which of them are known not to cover."""
    short = [shorten(name) for name, fit in fits.items() if fit._interval_note]
    whose = f" of {', '.join(short)}" if len(fits) > 1 else ""
    return [f"The intervals{whose} cover less often than stated: see the fit's notes."] if short else []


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


def name_ticks(axis: Axis, names: Sequence[str], most: int = 25) -> list[str]:
    """Label the positions 0, 1, … with item names. Returns a note if there is no room for all."""
    step = math.ceil(len(names) / most)
    shown = [shorten(name, 16) for name in names[::step]]
    size, rotation = (8 if len(shown) <= 20 else 7), (90 if axis is axis.axes.xaxis else 0)
    axis.set_ticks(np.arange(0, len(names), step), shown, fontsize=size, rotation=rotation, **VERBATIM)
    return [f"One item in {step} is labelled."] if step > 1 else []
