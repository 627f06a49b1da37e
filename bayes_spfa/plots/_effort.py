"""Where answers become guesses, and who makes them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from scipy.special import ndtri

from bayes_spfa._analysis.conduct.effort import FEWEST_ANSWERS, TimedAnswers, effort_table
from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._results import Fitted
from bayes_spfa._view.ensemble import LEVEL
from bayes_spfa.plots._arguments import Items, chosen_items, single
from bayes_spfa.plots._panels import Panels
from bayes_spfa.plots._style import BLUE, COLOURS, GREY, RED, REFERENCE, Key, line_style, percent, swatch

#: The edges of the bands, in medians of the item's time. The outer bands take all that lies beyond them.
_EDGES = 2.0 ** np.arange(-7, 3.5, 0.5)
_MIDDLES = np.sqrt(_EDGES[1:] * _EDGES[:-1])
_OBSERVED: dict[str, Any] = {"color": BLUE, "marker": "o", "markersize": 3, "linewidth": 1.4}
_THRESHOLD: dict[str, Any] = {"color": RED, "linewidth": 1.2}
_MOST_GROUPS, _MOST_POSITIONS, _FEWEST_IN_GROUP = 6, 20, 20


def effort(fit: Fitted, items: Items = None, *, ax: Any = None) -> np.ndarray:
    """The answers against their times, with the thresholds of rapid guesses; and the guesses by position.

    A threshold is sound if the answers to its left say nothing about the person, and those to its right do.

    Parameters
    ----------
    fit : Fit
        With responses and their times. It need not have any threshold.
    items : str or list, optional
        Those whose times are pooled, each in units of its median; by default all. A single one is shown in seconds.
    ax : Figure or axes, optional
        Where to draw.

    Returns
    -------
    numpy.ndarray
        The axes of the number of answers, of their accuracy, and of their information: their slope on the person's
        other answers, over the usual slope. If there are guesses, a fourth has their share by position and group.
    """
    fits, names = single("effort", fit, "times", "responses"), fit.data.time_items
    chosen = np.isin(names, chosen_items(items, names, fits))
    answers, table = TimedAnswers.of(fit.data), effort_table(fit.data, "item")
    answers = answers.select(chosen[answers.time])
    if not len(answers.time):
        raise InputError("effort needs answers that have a time, and these items have none.")
    medians = pd.Series(answers.seconds).groupby(answers.time).median().reindex(range(len(names))).to_numpy()
    medians = np.maximum(medians, answers.seconds[answers.seconds > 0].min())  # a coarse clock may read 0
    unit = medians[chosen][0] if chosen.sum() == 1 else 1.0
    bands = np.digitize(answers.seconds / medians[answers.time], _EDGES[1:-1])
    thresholds = table["threshold_seconds"].to_numpy() / medians * unit
    thresholds = thresholds[np.isfinite(thresholds)]

    has_guesses = bool(table["n_rapid"].any())
    panels = Panels(fits, ax, 4, (4.0, 2.7), 2) if has_guesses else Panels(fits, ax, 3, (3.2, 2.7))
    _counts(panels.axes[0], bands, answers.guessed, unit)
    key = _quality(panels.axes[1], panels.axes[2], answers.by_band(bands), unit)
    for panel in panels.axes[:3]:
        key |= _thresholds(panel, thresholds)
        panel.set(xscale="log", xlabel="Seconds" if chosen.sum() == 1 else "Time over the item's median")
        panel.set_xlim(unit * _EDGES[bands.min()], unit * _EDGES[bands.max() + 1])
        panel.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        panel.xaxis.set(major_formatter=FuncFormatter(lambda x, _: f"{x:g}"), minor_formatter=NullFormatter())
    notes = ["No threshold is set for these items."] * (not len(thresholds))
    notes += [f"Bands with under {FEWEST_ANSWERS} answers have no point."]
    if has_guesses:
        notes += _by_position(panels, fit, table)
    return panels.finish(key, notes)


def _counts(ax: Axes, bands: Array, guessed: Array, unit: float) -> None:
    for counted, colour in ((bands, GREY), (bands[guessed], RED)):
        counts = np.bincount(counted, minlength=len(_MIDDLES))
        ax.stairs(counts, unit * _EDGES, fill=True, color=colour, alpha=0.45)
    ax.set(yscale="log", ylabel="Answers" + " (guesses in red)" * bool(guessed.any()))
    ax.set_ylim(bottom=0.7)


def _quality(accuracy: Axes, information: Axes, table: pd.DataFrame, unit: float) -> Key:
    places, reach = unit * _MIDDLES[table.index], ndtri((1 + LEVEL) / 2)
    for ax, name in ((accuracy, "accuracy"), (information, "information")):
        ax.errorbar(places, table[name], reach * table[f"{name}_se"], elinewidth=0.7, **_OBSERVED)
    accuracy.plot(places, table["usual"], **REFERENCE)
    accuracy.set(ylabel="Accuracy", ylim=(0, 1))
    information.axhline(1, **REFERENCE)
    information.axhline(0, color=GREY, linewidth=0.6)
    information.set(ylabel="Information (0 for guesses)", ylim=(-0.6, 1.8))
    return {f"Observed, with {percent(LEVEL)} interval": _OBSERVED, "Usual for those items": REFERENCE}


def _thresholds(ax: Axes, thresholds: Array) -> Key:
    if not len(thresholds):
        return {}
    ax.axvline(np.median(thresholds), **_THRESHOLD)
    if len(thresholds) == 1:
        return {"Threshold": _THRESHOLD}
    ax.axvspan(thresholds.min(), thresholds.max(), color=RED, alpha=0.12, linewidth=0)
    return {"Median threshold": _THRESHOLD, "Range of thresholds": swatch(RED)}


def _by_position(panels: Panels, fit: Fitted, table: pd.DataFrame) -> list[str]:
    ax, notes = panels.axes[3], ["The position is the order of the columns."]
    lines = {"Everybody": (table, {"color": COLOURS[-1], "linewidth": 1.8})}
    if fit.data.groups is not None:
        by_group, groups = effort_table(fit.data, ["group", "item"]), effort_table(fit.data, "group")
        worst = groups.loc[groups["n"] >= _FEWEST_IN_GROUP, "effort"].dropna().sort_values()
        for number, label in enumerate(worst.index[:_MOST_GROUPS]):
            lines[f"Group {label}"] = by_group.loc[label], {**line_style(number), "linewidth": 1}
        notes += [f"The {_MOST_GROUPS} groups that guess most are drawn."] * (len(worst) > _MOST_GROUPS)
        if len(worst) < len(fit.data.recipe.groups):
            notes.append(f"Groups of under {_FEWEST_IN_GROUP} persons with times are not drawn.")
    length = -(-len(table) // _MOST_POSITIONS)
    notes += [f"Positions are pooled in runs of {length}."] * (length > 1)
    for rows, style in lines.values():
        stretches, timed = (rows["position"].to_numpy() - 1) // length, rows["n_answers"].to_numpy()
        totals, rapid = (np.bincount(stretches, timed * share) for share in (1, 1 - rows["effort"].fillna(1)))
        shares = rapid / np.where(totals, totals, np.nan)
        ax.plot(np.bincount(stretches, rows["position"]) / np.bincount(stretches), shares, **style)
    ax.set(xlabel="Position", ylabel="Rapid guesses and skips", ylim=(0, 1.25 * ax.get_ylim()[1]))
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.yaxis.set_major_formatter(FuncFormatter(lambda share, _: percent(share)))
    if len(lines) > 1:
        panels.legend_within(ax, {name: style for name, (_, style) in lines.items()})
    return notes
