"""The jobs of a testing programme: drift, decisions, time limits and suspected items."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.stats import norm

from bayes_spfa._analysis.conduct.speededness import FLAG_LEVEL
from bayes_spfa._analysis.items.drift import LEAST_RMSD
from bayes_spfa._analysis.populations.grouping import FIFTHS
from bayes_spfa._analysis.programme.testing_time import Totals
from bayes_spfa._basics.arguments import number
from bayes_spfa._families import KIND_NAMES
from bayes_spfa._results import Fitted
from bayes_spfa._results.conduct import LATE
from bayes_spfa.plots._arguments import single
from bayes_spfa.plots._panels import Panels
from bayes_spfa.plots._style import (
    BAND,
    BLUE,
    DOT,
    FLAG,
    GREY,
    REFERENCE,
    banded_line,
    line_style,
    name_ticks,
    swatch,
)

_PANEL = (4.2, 3.2)
_MOST_DOTS, _MOST_GROUPS = 5000, 6
_CLOUD: dict[str, Any] = {**DOT, "markersize": 2.5, "alpha": 0.35, "markeredgewidth": 0}
_OBSERVED: dict[str, Any] = {"color": "black", "linewidth": 1}
_DRIFTS = {"response": "Change in the share of the top score", "time": "Change in the log time"}


def drift(fit: Fitted, *, ax: Any = None) -> np.ndarray:
    """How much easier, or longer, each anchor is in these data than its fixed curve says.

    Parameters
    ----------
    fit : Fit
        With ``anchors``.
    ax : Figure or axes, optional
        Where to draw.

    Returns
    -------
    numpy.ndarray
        The axes: of the responses, and of the times, where they are anchored.
    """
    fits, table = single("drift", fit), fit.drift()
    names = table["variable"].str.rpartition(":")
    kinds = [kind for kind in KIND_NAMES[::-1] if (names[2] == kind).any()]
    panels, notes = Panels(fits, ax, len(kinds), _PANEL), []
    for panel, kind in zip(panels.axes, kinds, strict=True):
        anchors = table[names[2] == kind].reset_index(drop=True)
        panel.axhline(0, **REFERENCE)
        panel.axhspan(-(least := LEAST_RMSD[KIND_NAMES.index(kind)]), least, **{**BAND, "alpha": 0.12})
        for rows, style in ((~anchors["flagged"], DOT), (anchors["flagged"], FLAG)):
            panel.plot(anchors.index[rows], anchors["mean_difference"][rows], **style)
        panel.set(xlabel="Anchor", ylabel=_DRIFTS[kind])
        notes += name_ticks(panel.xaxis, list(names[0][names[2] == kind]))
    notes.append("An anchor outside the band is flagged only if its change is also beyond chance.")
    if table["flagged"].any():
        notes.append("A flagged anchor within the band has changed its slope.")
    return panels.finish({"An anchor": DOT, "Flagged": FLAG, "Too small to matter": swatch()}, notes)


def score_table(fit: Fitted, items: Any = None, *, factor: str = "ability", ax: Any = None) -> Axes:
    """The scale score of each total.

    Parameters
    ----------
    fit : Fit
        With responses.
    items : str, list or path, optional
        The form, as in `Fit.score_table`.
    factor : str
        With domains, which ability.
    ax : Figure or axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        What was drawn on.
    """
    fits, table = single("score_table", fit, "responses"), fit.score_table(items, factor=factor)
    panels, mean, sd = Panels(fits, ax, 1, _PANEL), table["ability"], table["ability_sd"]
    banded_line(panels.axes[0], table["total"], (mean, mean - sd, mean + sd), line_style(0))
    panels.axes[0].set(xlabel="Total score", ylabel="Ability")
    return panels.finish({"Scale score": line_style(0), "± 1 SD": swatch(BLUE)})[0]


def classify(fit: Fitted, cut: float | None = None, *, ax: Any = None, **options: Any) -> Axes:
    """Each person's probability of lying above a cut, against the score that decides.

    Parameters
    ----------
    fit : Fit
        With responses.
    cut : float, optional
        On the ability scale.
    ax : Figure or axes, optional
        Where to draw.
    **options
        The other arguments of `Fit.classify`, such as ``total``.

    Returns
    -------
    matplotlib.axes.Axes
        What was drawn on.
    """
    fits, table = single("classify", fit, "responses"), fit.classify(cut, **options)
    by_total, panels = "total" in table, Panels(fits, ax, 1, _PANEL)
    shown, notes = _thinned(table.dropna(subset="above"))
    panels.axes[0].axvline(options["total"] if by_total else cut, **REFERENCE)
    panels.axes[0].plot(shown["total" if by_total else "ability"], shown["probability"], **_CLOUD)
    panels.axes[0].set(
        xlabel="Total score" if by_total else "Ability", ylabel="Probability of lying above the cut"
    )
    return panels.finish({"Person": DOT, "The cut": REFERENCE}, notes)[0]


def testing_time(fit: Fitted, items: Any = None, limit: float | None = None, *, ax: Any = None) -> np.ndarray:
    """The share of the persons who would still be working, along the time.

    Parameters
    ----------
    fit : Fit
        With times.
    items : str, list or path, optional
        The form, as in `Fit.testing_time`.
    limit : float, optional
        In seconds.
    ax : Figure or axes, optional
        Where to draw.

    Returns
    -------
    numpy.ndarray
        The axes: of all persons, beside the observed totals; and, where they apply, by ability and by group.
    """
    fits = single("testing_time", fit, "times")
    predicted, observed = fit._predicted_totals(form := fit._timed_form(items), 0), form.observed()
    splits = {}
    if predicted.fifths is not None:
        ends = {"Least able fifth": 0, "Middle fifth": FIFTHS // 2, "Ablest fifth": FIFTHS - 1}
        splits["By ability"] = {name: predicted.fifths == k for name, k in ends.items()}
    if groups := fit.data.recipe.groups:
        splits["By group"] = {str(name): predicted.groups == k for k, name in enumerate(groups)}
    span = list(np.quantile(predicted.seconds, [0.002, 0.995]))
    span += [] if limit is None else [number("limit", limit, 0)]
    unit, word = (60, "minutes") if span[1] > 600 else (1, "seconds")
    seconds = np.linspace(0.95 * min(span), 1.05 * max(span), 300)
    panels = Panels(fits, ax, 1 + len(splits), (3.6, 3.2))
    key = {"Predicted": line_style(0)}
    panels.axes[0].plot(seconds / unit, _working(predicted, True, seconds), **line_style(0))
    if observed.weights.any():
        panels.axes[0].plot(seconds / unit, _working(observed, True, seconds), **_OBSERVED)
        key["Observed"] = _OBSERVED
    for panel, members in zip(panels.axes[1:], splits.values(), strict=True):
        few = len(members) <= _MOST_GROUPS
        thin = {"color": GREY, "linewidth": 0.6}
        styles = {name: line_style(k + 1) if few else thin for k, name in enumerate(members)}
        for name, chosen in members.items():
            panel.plot(seconds / unit, _working(predicted, chosen, seconds), **styles[name])
        if few:
            panels.legend_within(panel, styles)
    for panel, title in zip(panels.axes, ["All", *splits], strict=True):
        panel.set(xlabel=f"Total time in {word}", ylabel="Share still working", ylim=(0, 1.02))
        panel.set_title(title, fontsize=9)
        if limit is not None:
            panel.axvline(limit / unit, **REFERENCE)
    return panels.finish(key | ({} if limit is None else {"The limit": REFERENCE}))


def rushing(fit: Fitted, order: Any = None, late: Any = LATE, *, ax: Any = None) -> Axes:
    """How each person did on the late items, against their early ones. Those who rushed are at the lower left.

    Parameters
    ----------
    fit : Fit
        With responses, times or both.
    order : str, list or path, optional
        The items as they were given, as in `Fit.speededness`.
    late : float, or str, list or path
        The share of the items that are late, or those items.
    ax : Figure or axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        What was drawn on.
    """
    return _surprises(single("rushing", fit), fit.rushing(order, late), "late", ax)


def preknowledge(fit: Fitted, items: Any, *, ax: Any = None) -> Axes:
    """How each person did on suspected items, against their others. Better and faster is at the upper left.

    Parameters
    ----------
    fit : Fit
        With responses, times or both.
    items : str, list or path
        As in `Fit.preknowledge`.
    ax : Figure or axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        What was drawn on.
    """
    return _surprises(single("preknowledge", fit), fit.preknowledge(items), "suspected", ax)


def _surprises(fits: dict[str, Fitted], table: pd.DataFrame, word: str, ax: Any) -> Axes:
    """With one kind alone it is a normal quantile plot."""
    labels = {"times_z": f"Time on the {word} items (z)", "responses_z": f"Score on the {word} items (z)"}
    table, panels = table.dropna(subset="p_value"), Panels(fits, ax, 1, (4.6, 3.8))
    (panel,), columns = panels.axes, [name for name in labels if table[name].notna().any()]
    if len(columns) < 2:
        ranks = table["times_z"].fillna(table["responses_z"]).rank()
        table = table.assign(expected=norm.ppf((ranks - 0.5) / max(len(table), 1)))
        labels, columns = labels | {"expected": "Normal quantile"}, ["expected", *(columns or ["times_z"])]
    flagged = table["p_value"] <= FLAG_LEVEL
    others, notes = _thinned(table[~flagged])
    panel.axhline(0, **REFERENCE)
    panel.axvline(0, **REFERENCE)
    for rows, style in ((others, _CLOUD), (table[flagged], FLAG)):
        panel.plot(*(rows[name] for name in columns), **style)
    panel.set(xlabel=labels[columns[0]], ylabel=labels[columns[1]])
    return panels.finish({"Person": DOT, f"p ≤ {FLAG_LEVEL}, which is no proof": FLAG}, notes)[0]


def _working(totals: Totals, chosen: Any, seconds: np.ndarray) -> np.ndarray:
    steps = np.searchsorted(seconds, totals.seconds)
    done = np.bincount(steps, totals.weights * chosen, len(seconds) + 1).cumsum()
    return 1 - done[:-1] / (done[-1] or np.nan)


def _thinned(table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    step = -(-len(table) // _MOST_DOTS) or 1
    return table[::step], [f"One person in {step} is drawn as a dot."] * (step > 1)
