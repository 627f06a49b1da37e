"""The axes of a plot, and what goes around them: labels, legend, notes and the convergence mark."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bayes_spfa._basics.errors import InputError
from bayes_spfa._results import Fitted
from bayes_spfa.plots._arguments import Fits, named
from bayes_spfa.plots._style import BLUE, GREY, RED, VERBATIM, Key, line_style, percent, shorten, swatch

_ITEM_PANEL = (2.4, 1.9)
_NOTE_LETTERS_PER_INCH = 15
_LEGEND_LETTERS, _LEGEND_INCHES_PER_LETTER = 50, 0.068


class Panels:
    """``count`` axes for some fits: the caller's, or new ones of ``size`` inches each in a figure that we lay out."""

    def __init__(
        self, fits: Fits, ax: Any, count: int, size: tuple[float, float] = _ITEM_PANEL, columns: int = 0
    ) -> None:
        self._fits = named(fits)
        self._columns = min(count, columns or (3 if count in (5, 6, 9) else 4))
        self._figure: Figure | None = None
        if ax is None:
            import matplotlib.pyplot as plt  # only here, so that a caller with a Figure needs no display

            ax = plt.figure()
        if isinstance(ax, Figure):
            self._figure, ax = ax, self._fill(ax, count, size)
        given = np.array(ax, dtype=object).ravel()
        if not all(isinstance(panel, Axes) for panel in given):
            raise InputError(f"ax must be matplotlib axes or an empty Figure, not {shorten(repr(ax), 60)}.")
        if len(given) < count:
            raise InputError(
                f"This plot has {count} panels, and ax holds {len(given)}. Pass {count}, or leave ax out."
            )
        self.axes: np.ndarray = given[:count]

    def _fill(self, figure: Figure, count: int, size: tuple[float, float]) -> list[Axes]:
        if figure.axes:
            raise InputError("The Figure given as ax already has axes. Pass an empty one, or the axes.")
        rows = math.ceil(count / self._columns)
        figure.set_size_inches(max(self._columns * size[0] + 0.4, 4.5), rows * size[1] + 0.9)
        figure.set_layout_engine("constrained")
        grid = figure.add_gridspec(rows, self._columns)
        axes = [figure.add_subplot(grid[number]) for number in range(count)]
        for ax in axes:
            ax.spines[["top", "right"]].set_visible(False)
            ax.tick_params(labelsize=8)
        return axes

    def label_items(self, names: Iterable[str], x: str, y: str) -> None:
        """Title each panel. In a grid of ours, only the outer panels get the axis labels."""
        for number, (ax, name) in enumerate(zip(self.axes, names, strict=True)):
            ax.set_title(shorten(name), fontsize=9, y=1, pad=4, **VERBATIM)
            if self._figure is None or number + self._columns >= len(self.axes):
                ax.set_xlabel(x)
            if self._figure is None or number % self._columns == 0:
                ax.set_ylabel(y)

    def fits_key(self, what: str, level: float) -> Key:
        """The legend of `banded_line`: ``what`` the curve of a lone fit is, or the names of an overlay."""
        overlay = len(self._fits) > 1
        key: Key = {name if overlay else what: line_style(number) for number, name in enumerate(self._fits)}
        if any(fit.n_draws for fit in self._fits.values()):
            key[f"{percent(level)} pointwise band"] = swatch(GREY if overlay else BLUE)
        return key

    def remark(self, applies: Callable[[Fitted], Any], sentence: str) -> list[str]:
        """The sentence, if it applies to any fit. In an overlay their names fill its braces."""
        names = [shorten(name) for name, fit in self._fits.items() if applies(fit)]
        return [sentence.format(f" of {', '.join(names)}" * (len(self._fits) > 1))] if names else []

    @property
    def coverage_notes(self) -> list[str]:
        """For a plot that shows intervals: which of them are known not to cover."""
        sentence = "The intervals{} cover less often than stated: see the fit's notes."
        return self.remark(lambda fit: fit._interval_note, sentence)

    def finish(self, key: Key, notes: Iterable[str] = ()) -> np.ndarray:
        """Returns the axes."""
        if failed := [shorten(name) for name, fit in self._fits.items() if not fit.converged]:
            self._stamp("NOT CONVERGED" + f": {', '.join(failed)}" * (len(self._fits) > 1))
        if key:
            self._legend(key)
        sentence = "The scores{} are out of order: see the fit's notes."
        if text := " ".join(dict.fromkeys([*self.remark(lambda fit: fit._order_warnings, sentence), *notes])):
            self._note(text)
        return self.axes

    def _stamp(self, text: str) -> None:
        """On every panel, so that no crop loses it."""
        box = {"facecolor": "white", "edgecolor": RED, "alpha": 0.85, "pad": 2}
        style = {"color": RED, "weight": "bold", "size": 8, "bbox": box, "in_layout": False, **VERBATIM}
        for ax in self.axes:
            ax.text(0.97, 0.04, text, transform=ax.transAxes, ha="right", va="bottom", zorder=10, **style)

    def legend_beside(self, ax: Axes, key: Key) -> None:
        """A legend for one panel alone. Among the caller's axes there is no room beside it."""
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False} if self._figure else {}
        _add_legend(ax, key, fontsize=8, **place)

    def legend_within(self, ax: Axes, key: Key) -> None:
        _add_legend(ax, key, fontsize=8, loc="best", frameon=False)

    def _legend(self, key: Key) -> None:
        if self._figure is None:
            _add_legend(self.axes[0], key, fontsize=7, loc="upper left")
            return
        widths = [0.6 + _LEGEND_INCHES_PER_LETTER * min(len(label), _LEGEND_LETTERS) for label in key]
        room = self._figure.get_figwidth()
        columns = len(key) if sum(widths) <= room else max(1, int(room / max(widths)))
        _add_legend(self._figure, key, fontsize=9, loc="outside lower center", ncols=columns, frameon=False)

    def _note(self, text: str) -> None:
        if self._figure is None:
            first = self.axes[0]
            style = {"size": 7, "va": "bottom", "in_layout": False, **VERBATIM}
            first.text(0.02, 0.14, textwrap.fill(text, 40), transform=first.transAxes, **style)
        else:
            width = int(_NOTE_LETTERS_PER_INCH * self._figure.get_figwidth())
            self._figure.suptitle(textwrap.fill(text, width), x=0.01, ha="left", fontsize=8, **VERBATIM)


def _add_legend(owner: Axes | Figure, key: Key, **options: Any) -> None:
    """The labels are set afterwards, as matplotlib would skip one that starts with an underscore."""
    handles = [Line2D([], [], **entry) if isinstance(entry, dict) else entry for entry in key.values()]
    legend = owner.legend(handles, ["-"] * len(key), **options)
    for text, label in zip(legend.get_texts(), key, strict=True):
        text.set(text=shorten(label, _LEGEND_LETTERS), **VERBATIM)
