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
    for k, own in enumerate(times):
        other = ranges.get(own.name, own)
        if (other.low, other.high) == (own.low, own.high):
            continue
        start, length = np.array([own.low - other.low, own.high - own.low]) / (other.high - other.low)
        mine, span = data.times.variable == k, f"{10**other.low:.4g} to {10**other.high:.4g} s"
        moved, longest = start + length * values[mine], start + length * own.limits[-1] if own.limits else 1.0
        lower, upper = (
            start + length * bound
            for bound in time_bounds(values[mine], np.zeros(len(moved), bool), own.rounding)
        )
        outside = int(((upper < -1e-12) | (lower > 1 + 1e-12)).sum())
        if 2 * outside > len(moved):
            raise InputError(
                f"Most times of the anchor {own.name!r} lie outside the range that it was calibrated on, {span}. Check "
                f'time_unit, or release it with anchors_except=["{own.name}:time"].'
            )
        if marks is not None and len(own.limits) == 1 and longest >= 1:
            message = "The anchor was calibrated without time-outs, so these count as its longest time."
            notes.add(
                "unseen_timeout", own.name, (mine & (marks & CENSORED > 0)).sum(), message, warning=True
            )
            own, longest, marks[mine] = replace(own, limits=()), 1.0, marks[mine] & RAPID
        if own.limits and not 0 < longest < 1:
            raise InputError(
                f"The time limit of the anchor {own.name!r} lies outside the range that it was calibrated on, {span}. "
                f'Release it with anchors_except=["{own.name}:time"].'
            )
        values[mine] = moved.clip(0, longest)
        limits = (
            np.linspace(0, longest, len(own.limits)).tolist() if len(own.limits) > 1 else [float(longest)]
        )
        times[k] = replace(other, limits=tuple(limits) * bool(own.limits), clock=own.clock, piles=own.piles)
        message = (
            f"{how_many(outside, 'time lies', 'times lie')} outside the range that the anchor was calibrated on, "
            f"{span}; its nearest end is used instead."
        )
        unusual = outside > max(_USUAL_SHARE * len(moved), _USUAL_COUNT)
        notes.add("outside_anchor", own.name, outside, message, warning=unusual)
    if tuple(times) == data.recipe.times:
        return data
    warn(notes)
    recipe = replace(data.recipe, times=tuple(times))
    return replace(
        data, times=replace(data.times, value=values, marks=marks), recipe=recipe, notes=(*data.notes, *notes)
    )
