"""Finding out whether an item's times are rounded so coarsely that it matters, and whether its zeros are times."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from bayes_spfa._basics.types import Array
from bayes_spfa._data.censoring import interval_normal
from bayes_spfa._data.rounding import Clock

#: So many of the times besides the commonest lie so many steps or fewer from a reading. A few may be imputed.
_ON_GRID, _SLACK = 0.9, 0.05
_DECIMALS = 5  # of a second; a difference of two time stamps has noise beyond them
#: In SDs of the log time. Rounding to a width w adds w² / 12 to the variance (Sheppard, 1898). So it is ignored if the
#: intervals' root mean square is below the first, which adds 0.3%. Otherwise those below the second count as points.
_NEGLIGIBLE, _POINT = 0.2, 0.1
#: Short times count as points from so many SDs below the mean, which bounds the number of intervals.
_FARTHEST = 10.0
#: The share of each tail that has no say in the SD.
_TAIL = 0.025
#: Zeros are times up to this multiple of those that a log-normal time gives, plus this share of the readings of one
#: step, plus this number. Real times have a heavier tail.
_ZERO_MULTIPLE, _ZERO_SHARE, _ZERO_COUNT = 3.0, 0.1, 2


def coarse_clock(seconds: Array, longest: float = 0.0) -> Clock | None:
    """The clock of times that are not negative, if it is coarse. Its readings go on to a limit at ``longest``."""
    readings, counts = np.unique(seconds.round(_DECIMALS), return_counts=True)
    if not 2 <= len(readings) <= len(seconds) / 2 or not (step := _step(readings, counts)):
        return None
    positive = np.where(seconds, seconds, step / 4)
    logs = np.log(positive)
    logs = logs.clip(*np.quantile(logs, [_TAIL, 1 - _TAIL]))
    sd = max(logs.std(), step / np.exp(logs.mean()) / np.sqrt(12))
    if np.mean(np.minimum(step / (positive * sd), 1) ** 2) < _NEGLIGIBLE**2:
        return None
    shortest = max(readings[0], np.exp(logs.mean() - _FARTHEST * sd) - step)
    longest = min(max(readings[-1], longest), max(step / (_POINT * sd), shortest))
    usual = readings[counts.argmax()]
    origin = 0.0 if _is_whole(usual / step) else usual % step
    first, last = (origin + step * max(round((end - origin) / step), 0) for end in (shortest, longest))
    return Clock(step, float(first), float(last))


def zeros_are_times(seconds: Array) -> bool:
    """Whether a reading of 0 is a time under half a step, and not a code for no time.

    The test is whether the other readings lead one to expect about so many zeros.
    """
    clock = coarse_clock(seconds)
    if clock is None or not clock.reaches_zero:
        return False
    steps = np.rint(seconds / clock.step)
    zeros, ones = np.count_nonzero(seconds == 0), np.count_nonzero(steps == 1)
    if not ones or 2 * np.count_nonzero(steps <= 1) > len(steps):  # too few are left to extrapolate from
        return bool(ones > _ZERO_SHARE * np.count_nonzero(steps))
    # Zeros and ones are pooled, so that their split has no say in what is expected.
    readings, counts = np.unique(np.maximum(steps, 1), return_counts=True)
    lower = np.where(readings > 1, np.log(readings - 0.5), -np.inf)
    mean, sd = interval_normal(np.log(readings), lower, np.log(readings + 0.5), counts)
    expected = len(steps) * ndtr((np.log(0.5) - mean) / sd)
    return bool(zeros <= _ZERO_MULTIPLE * expected + _ZERO_SHARE * ones + _ZERO_COUNT)


def _step(readings: Array, counts: Array) -> float:
    """The longest step of a grid through the commonest reading that holds the others; 0 if there is none."""
    usual, gaps = counts.argmax(), np.diff(readings)
    others = np.delete(readings, usual) - readings[usual]
    for gap in sorted({*gaps[max(usual - 1, 0) : usual + 1], gaps.min(), np.median(gaps)}, reverse=True):
        step = float(f"{gap:.4g}")
        on_grid = _is_whole(others / step)
        is_apart = 2 * len(np.unique(np.rint(others[on_grid] / step))) > on_grid.sum()  # not one far cluster
        if is_apart and np.average(on_grid, weights=np.delete(counts, usual)) >= _ON_GRID:
            return step
    return 0.0


def _is_whole(steps: Array) -> Array:
    return np.abs(steps - np.rint(steps)) <= _SLACK
