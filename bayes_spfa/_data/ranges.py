"""Putting times on the ranges of another data set, as the curves of anchors need."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayes_spfa._basics.errors import InputError
from bayes_spfa._data.cells import CENSORED, RAPID
from bayes_spfa._data.censoring import time_bounds
from bayes_spfa._data.contents import AnyContents
from bayes_spfa._data.labels import how_many
from bayes_spfa._data.recipe import TimeVariable
from bayes_spfa._data.report import Notes, warn

#: A few times of a new sample always lie outside. It warns if more than this share of an item's do, and this many.
_USUAL_SHARE, _USUAL_COUNT = 0.05, 5


def on_ranges(data: AnyContents, ranges: Mapping[str, TimeVariable]) -> AnyContents:
    """A time outside its range counts as the nearest end, as a new person's does. The data report says how many."""
    times, notes, values = list(data.recipe.times), Notes(), data.times.value.copy()
    marks = None if data.times.marks is None else data.times.marks.copy()
    for k, time in enumerate(times):
        anchor = ranges.get(time.name, time)
        if (anchor.low, anchor.high) == (time.low, time.high):
            continue
        start, length = np.array([time.low - anchor.low, time.high - time.low]) / (anchor.high - anchor.low)
        cells, span = data.times.variable == k, f"{10**anchor.low:.4g} to {10**anchor.high:.4g} s"
        moved = start + length * values[cells]
        longest = start + length * time.limits[-1] if time.limits else 1.0
        bounds = time_bounds(values[cells], np.zeros(len(moved), bool), time.rounding)
        lower, upper = start + length * np.array(bounds)
        outside = int(((upper < -1e-12) | (lower > 1 + 1e-12)).sum())
        if 2 * outside > len(moved):
            raise InputError(
                f"Most times of the anchor {time.name!r} lie outside the range that it was calibrated on, {span}. "
                f'Check time_unit, or release it with anchors_except=["{time.name}:time"].'
            )
        if marks is not None and len(time.limits) == 1 and longest >= 1:
            message = "The anchor was calibrated without time-outs, so these count as its longest time."
            timeouts = (cells & (marks & CENSORED > 0)).sum()
            notes.add("unseen_timeout", time.name, timeouts, message, warning=True)
            time, longest, marks[cells] = replace(time, limits=()), 1.0, marks[cells] & RAPID
        if time.limits and not 0 < longest < 1:
            raise InputError(
                f"The time limit of the anchor {time.name!r} lies outside the range that it was calibrated on, {span}. "
                f'Release it with anchors_except=["{time.name}:time"].'
            )
        values[cells] = moved.clip(0, longest)
        limits = np.linspace(0, longest, len(time.limits)) if len(time.limits) != 1 else [longest]
        times[k] = replace(anchor, limits=tuple(map(float, limits)), clock=time.clock, piles=time.piles)
        message = (
            f"{how_many(outside, 'time lies', 'times lie')} outside the range that the anchor was calibrated on, "
            f"{span}; its nearest end is used instead."
        )
        unusual = outside > max(_USUAL_SHARE * len(moved), _USUAL_COUNT)
        notes.add("outside_anchor", time.name, outside, message, warning=unusual)
    if tuple(times) == data.recipe.times:
        return data
    warn(notes)
    data = replace(data, recipe=replace(data.recipe, times=tuple(times)), notes=(*data.notes, *notes))
    return replace(data, times=replace(data.times, value=values, marks=marks))
