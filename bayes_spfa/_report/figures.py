"""The report's figures, drawn without pyplot and embedded as PNG."""

from __future__ import annotations

import base64
import io
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from bayes_spfa import plots
from bayes_spfa._parts import Anchors
from bayes_spfa._report.evidence import Evidence

MOST_PANELS = 40
#: Clouds of dots make heavy images, so that figure gets fewer.
_MOST_CLOUDS = 16
_DPI, _CSS_PIXELS_PER_INCH = 120, 96
_MISSING_LETTER = r"Glyph \d+ .*missing from|Matplotlib currently does not support \w+ natively"

Plan = tuple[str, str, Callable[..., Any]]


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    png: str  # base64
    width: int
    height: int


def pictures(evidence: Evidence) -> list[Picture]:
    return [drawn(*plan) for plans in (_persons, _groups, _items, _diagnostics) for plan in plans(evidence)]


def _persons(evidence: Evidence) -> Iterator[Plan]:
    fit = evidence.fit
    if not evidence.joint:
        yield "Scores", "Each person's posterior SD against their score.", partial(plots.scores, fit)
        return
    caption = "The model's population. η² is the share of the variance of ability that the curve has."
    yield "Ability and slowness", caption, partial(plots.latent_density, fit, groups=False)
    caption = "The same relation without a model. If slowness is speed, the dots follow the band."
    yield "Score and time in the data", caption, partial(plots.observed_association, fit)
    caption = "Each person's posterior means. Being shrunk, they scatter less than the factors themselves do."
    yield "Scores", caption, partial(plots.scores, fit)
    caption = (
        "On the right, a person above the diagonal is measured more precisely when their times are used."
    )
    yield "With and without times", caption, partial(plots.precision, fit)


def _groups(evidence: Evidence) -> Iterator[Plan]:
    fit = evidence.fit
    if fit.data.groups is None:
        return
    whole = "On the scale of the whole population, which is standard normal."
    yield (
        "Groups",
        "On the anchors' scale." if Anchors.of(fit._structure) else whole,
        partial(plots.groups, fit),
    )
    if evidence.joint:
        caption = "Small groups are shrunk towards the whole."
        yield "Ability and slowness in each group", caption, partial(plots.latent_density, fit)
    yield "Differential item functioning", "Without DIF the groups' curves coincide.", partial(plots.dif, fit)


def _items(evidence: Evidence) -> Iterator[Plan]:
    fit, data = evidence.fit, evidence.fit.data
    if data.response_items:
        items, selection = _selection(evidence, "response", data.response_items, MOST_PANELS)
        caption = f"The chance of each category along ability; of two categories, the upper.{selection}"
        yield "Item response functions", caption, partial(plots.response_curves, fit, items=items)
    if data.time_items:
        items, selection = _selection(evidence, "time", data.time_items, MOST_PANELS)
        yield (
            "Times given slowness",
            f"The typical time (the geometric mean) should rise with slowness. Shades are relative to the "
            f"density's peak at each slowness.{selection}",
            partial(plots.time_curves, fit, items=items),
        )
    if evidence.joint:
        items, selection = _selection(evidence, "time", data.time_items, _MOST_CLOUDS)
        caption = f"Observed times against ability scores.{selection}"
        yield "Times against ability", caption, partial(plots.times_by_ability, fit, items=items)
    if data.item_features is not None:
        caption = "How each feature moves the items' parameters when the other features stay as they are."
        yield "Effects of the items' features", caption, partial(plots.item_regression, fit)
    if fit.pacing:
        yield (
            "Pacing",
            "How much longer a person who is one SD higher in pacing takes on each item; 0.1 is about 10%. "
            "The position is the order of the columns.",
            partial(plots.pacing, fit),
        )
    if fit._structure.dependent:
        caption = (
            "A point for each item. Above 1, right answers take longer than wrong ones at the same slowness."
        )
        yield (
            "Times of right and wrong answers",
            caption,
            partial(plots.dependence, fit, against="difficulty"),
        )
    source = "responses measure ability" if data.response_items else "times measure slowness"
    yield "Information", f"Where on its scale the {source} best.", partial(plots.information, fit)


def _diagnostics(evidence: Evidence) -> Iterator[Plan]:
    fit = evidence.fit
    caption = "Red pairs go together more than the model implies, and blue ones less."
    yield "Residual correlations", caption, partial(plots.residual_correlations, fit)
    if evidence.checks:
        yield (
            "Predictive checks",
            "The data's statistics against the 90% intervals of 200 data sets simulated from the fit. Even "
            "if the model is right, one in ten may lie outside.",
            partial(plots.checks, fit, evidence.checks),
        )
    if len(fit.risks):
        caption = "The smoothest fit whose cross-validated risk is within one SE of the lowest is chosen."
        yield "Choice of smoothing", caption, partial(plots.risks, fit)


def _selection(evidence: Evidence, kind: str, names: tuple[str, ...], most: int) -> tuple[list[str], str]:
    """The items to draw, in the data's order, and a sentence if they are not all."""
    if len(names) <= most:
        return list(names), ""
    pairs = evidence.pairs.sort_values("flagged", ascending=False, kind="stable")
    labels = [*evidence.fit._falls["variable"], *pairs[["first", "second"]].to_numpy().ravel()]
    ranked = [label.removesuffix(f":{kind}") for label in labels if label.endswith(f":{kind}")]
    kept = list(dict.fromkeys([*ranked, *names]))[:most]
    reason = "a curve that falls, then a flagged pair, then the largest residuals"
    sentence = (
        f" Shown are {most} of the {len(names)} items: first those with {reason}. bs.plots draws any others."
    )
    return [name for name in names if name in kept], sentence


def drawn(title: str, caption: str, plot: Callable[..., Any]) -> Picture:
    figure, buffer = Figure(dpi=_DPI), io.BytesIO()
    canvas = FigureCanvasAgg(figure)
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", _MISSING_LETTER)
        plot(ax=figure)
        canvas.print_png(buffer)
    lacking = [warning for warning in caught if re.match(_MISSING_LETTER, str(warning.message))]
    for warning in caught:
        if warning not in lacking:
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
    if lacking:
        caption += " The plotting font lacks some letters of the names; items keep the order of the tables."
    width, height = (round(_CSS_PIXELS_PER_INCH * inches) for inches in figure.get_size_inches())
    return Picture(title, caption, base64.b64encode(buffer.getvalue()).decode("ascii"), width, height)
