"""Values that far more of an item's times have than their neighbours, as at a limit that nobody declared.

No density explains a pile, and one that tries grows a spike without bound. So, like a heaped value (Heitjan & Rubin,
1991), it stands for an interval, and so does every other time in that.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from bayes_spfa._basics.types import Array
from bayes_spfa._data.rounding import FOREVER, Clock, Pile

#: A pile has this share of the times, and this multiple of those at any of the two nearest values on each side, and so
#: many more. A spike costs the penalties far less at an end of the range than within.
_AT_AN_END, _WITHIN, _MORE = (0.02, 2), (0.1, 4), 5
#: A coarse clock's readings of up to so many steps are wide enough to hold any share.
_WIDE_READINGS = 3
#: Across a gap, an interval ends so many SDs from the nearest other time.
_GAP = 0.25
#: A cluster's times differ by at most this share. So many are looked for.
_JITTER, _MOST_CLUSTERS = 0.01, 3
_LEAST_SD = 0.1  # of the natural log


def with_clusters_tied(seconds: Array) -> Array:
    """A limit's times often differ by the clock's delay. Those of such a cluster all get its median."""
    ordered = np.sort(seconds[seconds > 0])
    logs, least = np.log(ordered), _AT_AN_END[0] * len(seconds)
    sizes = np.searchsorted(logs, logs + _JITTER) - np.arange(len(logs))
    for _ in range(_MOST_CLUSTERS if len(logs) else 0):
        first = sizes.argmax()
        flanks = np.diff(np.searchsorted(logs, logs[first] + _JITTER * np.arange(-3, 5)))[[0, 1, 5, 6]]
        if sizes[first] >= max(least, _WITHIN[1] * flanks.max() + 2 * _MORE):
            members = ordered[first : first + sizes[first]]
            inside = (seconds >= members[0]) & (seconds <= members[-1])
            seconds = np.where(inside, members[len(members) // 2], seconds)
        sizes[np.abs(logs - logs[first]) < 2 * _JITTER] = 0
    return seconds


def find_piles(seconds: Array, weights: Array, clock: Clock | None, *, limited: bool) -> tuple[Pile, ...]:
    """A great weight is a pile too; ``weights`` have a mean of 1. If ``limited``, the longest time is no end."""
    values, places = np.unique(seconds, return_inverse=True)
    if len(values) < 2:
        return ()
    counts = np.bincount(places, weights)
    around = np.pad(counts, 2)
    nearby = np.max([around[:-4], around[1:-3], around[3:-1], around[4:]], axis=0)
    is_shortest, is_longest = values == values[0], (values == values[-1]) & (not limited)
    share, multiple = np.where(is_shortest | is_longest, np.c_[[*_AT_AN_END]], np.c_[[*_WITHIN]])
    piled = (counts >= share * counts.sum()) & (counts >= multiple * nearby + _MORE)
    piled &= values > (_WIDE_READINGS * clock.step if clock else 0)
    if not piled.any():
        return ()
    logs = np.log(np.where(values > 0, values, values[1] / 4))
    others = logs[places[~piled[places]]]
    sd = max(np.ptp(np.quantile(others, [0.25, 0.75])) / (2 * ndtri(0.75)) if len(others) else 0.0, _LEAST_SD)
    gaps = np.diff(logs)
    reaches = np.r_[0, np.maximum(gaps / 2, gaps - _GAP * sd), 0]  # across the gap below each value
    piles, at = [], np.flatnonzero(piled)
    fences = np.r_[-np.inf, (logs[at[1:]] + logs[at[:-1]]) / 2, np.inf]  # midway between piles
    for k, lowest, highest in zip(at, fences[:-1], fences[1:], strict=True):
        # It is as wide as the middle of a normal distribution that holds its share. At an end of the range it is
        # open, as at a limit, unless a gap shows that the other times did not run into it.
        half = sd * ndtri(0.5 + counts[k] / counts.sum() / 2)
        below, above = max(reaches[k], half), max(reaches[k + 1], half)
        if is_shortest[k]:
            below, above = (np.inf, reaches[1]) if gaps[0] < sd else (max(half, sd), above)
        elif is_longest[k]:
            below, above = (reaches[k], np.inf) if gaps[-1] < sd else (below, max(half, sd))
        start, end = np.exp([max(logs[k] - below, lowest), min(logs[k] + above, highest)]).clip(0, FOREVER)
        piles.append(Pile(float(start), float(end), float(values[k])))
    return tuple(piles)
