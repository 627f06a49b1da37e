"""Which of the times' normalisers each person reads under pacing, arranged so that persons share most of the sum.

A normaliser is a whole table over pacing and slowness, so adding up a long test's for every person would cost several
times the rest of the pass. Each time has a *usual* slot, the one that most of the persons read. A person's *pattern*
is the usual slots of their times and of all that most persons have; whoever repeats the pattern of the person before
takes over its sum. Their *departures* put that right: a rarer answer, a missing time, or an interval.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayes_spfa._basics.compiled import compiled
from bayes_spfa._basics.types import Array
from bayes_spfa._data.cells import Cells
from bayes_spfa._likelihood.intervals import ROWS_READ
from bayes_spfa._likelihood.reading import Reading
from bayes_spfa._likelihood.slots import Slots


class SparseRows(NamedTuple):
    """A matrix (persons, rows of a table) in compressed rows."""

    starts: Array
    rows: Array
    multipliers: Array

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> SparseRows:
        matrix.eliminate_zeros()
        return cls(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.data)


class NormaliserRows(NamedTuple):
    """The combinations of normalisers that each person reads."""

    patterns: SparseRows
    repeats: Array  # for each person, and one after the last, whether their pattern is that of the one before
    departures: SparseRows


class NormaliserReading(NamedTuple):
    """A person's normalisers sum to (patterns + departures) · combinations · the table of `terms.normalisers`."""

    #: The usual slots, the others less those, and the intervals: all that are read.
    combinations: sparse.csr_array
    rows: NormaliserRows

    @classmethod
    def of(
        cls, layout: Slots, cells: Cells, slots: Array, reading: Reading, tabled: Array
    ) -> NormaliserReading:
        """From the cells' slots, their reading of the time table, and the slots that have normalisers."""
        n, n_slots = cells.n_persons, len(layout.variable)
        n_rows = n_slots + len(layout.intervals or ())
        by_readers = np.lexsort((-np.bincount(slots, minlength=n_slots), layout.variable))
        usual = by_readers[np.searchsorted(layout.variable[by_readers], np.arange(cells.n_variables))]
        is_common = 2 * np.bincount(cells.variable, minlength=cells.n_variables) > n

        def reading_of(rows: Array, chosen: Array) -> sparse.csr_array:
            """Of a row for each chosen cell. A density is divided by its normaliser, so it has the sign −."""
            entries = -np.ones(np.count_nonzero(chosen)), (cells.person[chosen], rows[chosen])
            return sparse.csr_array(entries, (n, n_rows))

        common, usual_slots = usual[is_common], usual[cells.variable]
        of_everyone = sparse.csr_array(
            (-np.ones(n * len(common)), np.tile(common, n), len(common) * np.arange(n + 1)), (n, n_rows)
        )
        patterns = of_everyone + reading_of(usual_slots, ~is_common[cells.variable])
        departures = reading_of(slots, slots != usual_slots) + _of_intervals(layout, cells, reading, n_rows)
        departures += reading_of(usual_slots, is_common[cells.variable]) - of_everyone
        others = np.setdiff1d(np.arange(n_slots), usual)
        less_usual = sparse.csr_array(
            (np.ones(len(others)), (others, usual[layout.variable[others]])), (n_rows, n_rows)
        )
        read = np.union1d(patterns.indices, departures.indices)
        in_patterns = SparseRows.of(patterns[:, read].sorted_indices())
        repeats = _repeats(in_patterns.starts, in_patterns.rows)
        return cls(
            (sparse.csr_array(sparse.identity(n_rows)) - less_usual)[read][:, np.r_[tabled, n_slots:n_rows]],
            NormaliserRows(in_patterns, repeats, SparseRows.of(departures[:, read])),
        )


def _of_intervals(layout: Slots, cells: Cells, reading: Reading, n_rows: int) -> sparse.csr_array:
    """A censored or rounded time also reads its interval's row, which stands below the slots'."""
    vague = reading.rows >= layout.row[-1]
    rows = reading.rows[vague] - layout.row[-1] + len(layout.variable)
    further = Reading(cells.select(vague).starts, rows, reading.multipliers[vague], reading.constants)
    return further.matrix(n_rows + ROWS_READ - 1)[:, :n_rows]


@compiled
def _repeats(starts: Array, rows: Array) -> Array:
    repeats = np.zeros(len(starts), np.bool_)
    for person in range(1, len(starts) - 1):
        first, count = starts[person], starts[person + 1] - starts[person]
        if count == first - starts[person - 1]:
            differences = 0
            for entry in range(np.uint64(first), np.uint64(first + count)):
                differences += rows[entry] != rows[entry - np.uint64(count)]
            repeats[person] = differences == 0
    return repeats
