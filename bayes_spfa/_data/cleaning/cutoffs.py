"""Turn the evidence against each item's quickest cells into thresholds, item by item as far as it allows.

Evidence is a log-likelihood ratio, summed from the shortest time upwards. It rises while the cells are unusual and
falls after that, so its peak is the change point (Page, 1954). Among ordinary cells it reaches a height h with a chance
of at most exp(−h), wherever one looks (Wald, 1947).
"""

from __future__ import annotations

import numpy as np

from bayes_spfa._basics.types import Array

#: The rungs of the ladder on which a threshold stands: natural logs of shares of the item's median time, up to a half.
STEP = 0.05
RUNGS = np.log(0.5) + STEP * np.arange(-140, 1)
CONVINCING = 7.0  # so about one test in a thousand is misjudged
#: The items' common threshold goes with these powers of their median: the same seconds, the same share, or between.
_POWERS = (1.0, 0.5, 0.0)
_SPREAD = 0.3  # the prior SD of an item's log threshold about the common one
_EXEMPT = 2.0  # the evidence that an item needs to have no threshold where the others have one
#: Of each cell by which an item departs from the common threshold. The models behind the evidence are rough, and in a
#: large sample their small errors would otherwise add up to any height.
_DOUBT = 0.1


def below_rungs(items: Array, shares: Array, n_items: int, values: Array | None = None) -> Array:
    """The count, or the sum of ``values``, of each item's cells under each rung, (items, rungs). The first has none."""
    places = np.searchsorted(RUNGS, shares, side="right").clip(1)
    table = np.bincount(items * (len(RUNGS) + 1) + places, values, n_items * (len(RUNGS) + 1))
    return table.reshape(n_items, -1)[:, :-1].cumsum(axis=1)


def cutoffs(evidence: Array, counts: Array, log_medians: Array, pooled: Array | None = None) -> Array:
    """Each item's rung, of which 0 means none. The tables are as from `below_rungs`, or its first rungs.

    The common threshold comes from the ``pooled`` evidence, if that differs from what each item is judged by.
    """
    rungs, alone = np.arange(evidence.shape[1]), CONVINCING + np.log(len(evidence))
    common = _common_rungs(unless_exempt(evidence if pooled is None else pooled), log_medians)[:, None]
    prior = np.maximum(np.where(common > 0, -0.5 * ((rungs - common) * STEP / _SPREAD) ** 2, -np.inf), -alone)
    prior -= _DOUBT * np.abs(counts - np.take_along_axis(counts, common, axis=1))
    prior[:, 0] = np.where(common[:, 0] > 0, -_EXEMPT, 0)
    return (evidence + prior).argmax(axis=1)


def unless_exempt(evidence: Array) -> Array:
    """As an item may be exempt, it can say only so much against the others."""
    return np.logaddexp(evidence + np.log1p(-np.exp(-_EXEMPT)), -_EXEMPT)


def _common_rungs(evidence: Array, log_medians: Array) -> Array:
    """Where the sum of the items' evidence peaks, if that convinces. In a gap between times it is the middle."""
    size, best, chosen = evidence.shape[1], CONVINCING, np.zeros(len(evidence), dtype=np.intp)
    for power in _POWERS:
        shifts = np.rint((1 - power) * (log_medians.min() - log_medians) / STEP).astype(np.intp)
        candidates = (np.arange(size - shifts.min()) + shifts[:, None]).clip(0, size - 1)
        totals = np.take_along_axis(evidence, candidates, axis=1).sum(axis=0)
        if totals.max() > best:
            best, posterior = totals.max(), np.exp(totals - totals.max()).cumsum()
            chosen = candidates[:, np.searchsorted(posterior, posterior[-1] / 2)]
    return chosen
