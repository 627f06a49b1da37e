"""Whether persons rushed the late items of a test.

A person *rushed* if their late items went worse and faster than their early ones predict, by ``predictions``. Real
persons change their speed as they go, so some of them seem to rush any stretch of a test. The late items are
therefore set beside earlier stretches of the same length, and the test is called speeded only if more persons rushed
them than chance gives, and than rushed those.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.stats import binom

from bayes_spfa._analysis.conduct.predictions import Predictions, Surprise, joint_p_value
from bayes_spfa._basics.types import Array
from bayes_spfa._families import KINDS
from bayes_spfa._likelihood import Sample

LEVEL = 0.01
_MOST_STRETCHES = 4


class Excess(NamedTuple):
    share: float  # of the persons who rushed
    expected: float
    p_value: float


class Rushing(NamedTuple):
    late: list[Surprise]  # of each kind
    p_value: Array
    earlier: Array  # (stretches, persons): the same p-values of the earlier stretches
    early: Sample  # without the late cells

    def tested(self, chosen: Array) -> Excess:
        """Whether more of the chosen persons rushed than is to be expected.

        The p-value is the larger of two binomial tests' (Berger, 1982): against the level, and against the earlier
        stretches.
        """
        late, earlier = (
            own[..., chosen][~np.isnan(own[..., chosen])] for own in (self.p_value, self.earlier)
        )
        count, before = (late <= LEVEL).sum(), (earlier <= LEVEL).sum()
        tests = [binom.sf(count - 1, len(late), LEVEL)]
        if len(earlier):
            tests.append(binom.sf(count - 1, count + before, len(late) / (len(late) + len(earlier))))
        return Excess(count / len(late), max(LEVEL, before / max(len(earlier), 1)), float(max(tests)))


def rushing(
    predictions: Predictions, persons: Sample, ranks: list[Array], late: float | list[Array]
) -> Rushing:
    """``ranks`` give each kind's variables their place in the test, or −1 for none. ``late`` is a share of each
    person's items, or marks the variables."""
    persons = persons.having(*(own >= 0 for own in ranks))
    marks = [late] * len(KINDS) if isinstance(late, float) else late
    stretches = [_stretches(persons, kind, ranks[kind], marks[kind]) for kind in KINDS]
    found = predictions.surprises(persons, [own == 0 for own in stretches])
    early, stretches = (
        persons.selected(*(own != 0 for own in stretches)),
        [own[own != 0] for own in stretches],
    )
    count = min(_MOST_STRETCHES, max(own.max(initial=0) for own in stretches))
    earlier = [predictions.surprises(early, [own == k for own in stretches]) for k in range(1, count + 1)]
    first, *others = (joint_p_value(*(-own.z for own in each)) for each in (found, *earlier))
    return Rushing(found, first, np.reshape(others, (count, len(first))), early)


def _stretches(persons: Sample, kind: int, ranks: Array, late: float | Array) -> Array:
    """For each cell, 0 if it is late, and then 1, 2, … back through the test. A short rest at the start gets −1."""
    cells = persons.cells(kind)
    owners, counts = cells.person, cells.per_person
    if isinstance(late, float):
        lengths, places = np.maximum(np.rint(late * counts), 1).astype(int), ranks[cells.variable]
    else:
        lengths = np.bincount(owners, late[cells.variable], len(counts)).astype(int)
        places = np.where(late, np.inf, ranks)[cells.variable]
    from_end = np.empty(len(owners), dtype=int)
    from_end[np.lexsort((-places, owners))] = np.arange(len(owners)) - cells.starts[owners]
    stretches = from_end // np.maximum(lengths, 1)[owners]
    is_whole = (lengths[owners] > 0) & ((stretches + 1) * lengths[owners] <= counts[owners])
    return np.where(is_whole, stretches, -1)
