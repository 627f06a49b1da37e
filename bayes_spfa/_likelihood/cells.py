"""The data in the order in which the kernel reads it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from bayes_spfa._basics.compiled import compiled
from bayes_spfa._basics.types import Array
from bayes_spfa._families import ABILITY, SLOWNESS
from bayes_spfa._likelihood.kernel import BLOCK, NO_OFFSETS, KernelCells, sweep
from bayes_spfa._likelihood.posteriors import Tilted
from bayes_spfa._likelihood.reading import Reading
from bayes_spfa._likelihood.terms import Derivatives, Inputs


class Pass(NamedTuple):
    """What a kernel returns."""

    loglik: Array
    by: Derivatives  # whose ``offsets`` are the posteriors, if the weights are 1
    response_likelihood: Array
    tilted: Tilted | None = None


class Sorted(NamedTuple):
    """The cells of one kind, as `KernelCells` describes them."""

    blocks: Array
    runs: Array
    person: Array
    order: Array  # the cells' old positions


@dataclass(frozen=True, eq=False)
class SortedCells:
    """A cohort's cells with the kernel that reads them. A part with a third axis has a subclass."""

    cells: KernelCells

    @classmethod
    def build(cls, times: Reading, responses: Reading, **fields: Any) -> Self:
        of_times = sort_cells(times.starts, times.rows)
        of_responses = sort_cells(responses.starts, responses.rows)
        basis = np.take(times.multipliers, of_times.order, axis=0)
        constants = times.constants + responses.constants
        return cls(KernelCells._make((*of_times[:3], basis, *of_responses[:3], constants)), **fields)

    def in_single_precision(self) -> Self:
        return replace(self, cells=self.cells._replace(time_basis=self.cells.time_basis.astype(np.float32)))

    def sweep(self, inputs: Inputs, weights: Array, *, counts: bool, posteriors: bool, pairs: bool) -> Pass:
        """The flags say what is wanted besides the likelihood. ``pairs`` is for a third axis."""
        offsets = (inputs.offsets.get(axis, NO_OFFSETS) for axis in (SLOWNESS, ABILITY))
        tables = inputs.times, inputs.responses, inputs.nodes
        swept = sweep(*tables, self.cells, weights, *offsets, counts, posteriors)
        margins = swept.slowness, swept.ability
        by = Derivatives(swept.by_times, swept.by_responses, swept.by_nodes, {}, margins, weights)
        return Pass(swept.loglik + inputs.constants, by, swept.response_likelihood)


@compiled
def sort_cells(starts: Array, rows: Array) -> Sorted:
    """A counting sort within each block."""
    n = len(starts) - 1
    blocks = np.zeros(-(-n // BLOCK) + 1, np.int64)
    runs = np.empty((len(rows), 3), np.int64)
    person, order = np.empty(len(rows), np.uint8), np.empty(len(rows), np.int64)
    slot = np.zeros(rows.max() + 1 if len(rows) else 0, np.int64)
    n_runs = 0
    for block in range(len(blocks) - 1):
        first, last = block * BLOCK, min(n, (block + 1) * BLOCK)
        slot[:] = 0
        for cell in range(starts[first], starts[last]):
            slot[rows[cell]] += 1
        position = starts[first]
        for row in range(len(slot)):
            count, slot[row] = slot[row], position
            if count:
                runs[n_runs, 0], runs[n_runs, 1], runs[n_runs, 2] = row, position, position + count
                n_runs += 1
                position += count
        for owner in range(first, last):
            for cell in range(starts[owner], starts[owner + 1]):
                person[slot[rows[cell]]], order[slot[rows[cell]]] = owner - first, cell
                slot[rows[cell]] += 1
        blocks[block + 1] = n_runs
    return Sorted(blocks, runs[:n_runs].copy(), person, order)
