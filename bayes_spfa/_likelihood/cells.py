"""The data in the order in which the kernel reads it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayes_spfa._basics.compiled import compiled
from bayes_spfa._basics.types import Array
from bayes_spfa._families import ABILITY, PACING, SLOWNESS
from bayes_spfa._likelihood.kernel import BLOCK, NO_OFFSETS, sweep
from bayes_spfa._likelihood.paced_kernel import paced_sweep
from bayes_spfa._likelihood.reading import Reading
from bayes_spfa._likelihood.values import Values


class Pass(NamedTuple):
    """What the kernel returns."""

    loglik: Array
    counts: dict[str, Array]  # the derivatives by the tables that it read
    margins: tuple[Array, ...]  # each person's weight times their posterior, along each axis
    response_likelihood: Array
    pairs: Array = np.zeros((0, 0))  # the same over the pairs of a pacing and a slowness node, if asked for

    def derivatives(self, weights: Array) -> dict[str, Array]:
        """Of the weighted sum, by all that the kernel read."""
        offsets = {f"offsets {axis}": margin for axis, margin in enumerate(self.margins)}
        return self.counts | offsets | {"constants": weights}


class SortedCells(NamedTuple):
    """Cells sorted by block of persons and then by table row.

    A run is (row, first cell, end cell): the cells of one block that use one row. ``*_blocks[b]`` is block
    b's first run. ``*_person`` is a cell's person within the block.
    """

    time_blocks: Array
    time_runs: Array
    time_person: Array
    time_basis: Array  # (cells, 4)
    response_blocks: Array
    response_runs: Array
    response_person: Array
    constants: Array  # per person: the part of the log-likelihood that no table holds
    normalisers: tuple[Array, ...] = ()  # under pacing, the arrays of `pacing.normaliser_reading`

    @classmethod
    def build(cls, times: Reading, responses: Reading) -> SortedCells:
        *time_index, order = sort_cells(times.starts, times.rows)
        *response_index, _ = sort_cells(responses.starts, responses.rows)
        cells = (*time_index, np.take(times.multipliers, order, axis=0), *response_index)
        return cls(*cells, times.constants + responses.constants)  # type: ignore[call-arg]

    def in_single_precision(self) -> SortedCells:
        return self._replace(time_basis=self.time_basis.astype(np.float32))

    def sweep(
        self,
        values: Values,
        weights: Array,
        *,
        with_counts: bool = False,
        with_posteriors: bool = False,
        with_pairs: bool = False,
    ) -> Pass:
        axes = (SLOWNESS, ABILITY, PACING) if self.normalisers else (SLOWNESS, ABILITY)
        offsets = [values.get(f"offsets {axis}", NO_OFFSETS) for axis in axes]
        wanted = with_counts, with_posteriors or (with_counts and any(map(len, offsets)))
        names, (*cells, normalisers) = ["times", "responses", "nodes"], self
        tables = [values[name] for name in names]
        if normalisers:
            names += ["link", "pace", "normalisers"]
            tables += [
                values["link"][0],
                values["pace"],
                values["normalisers"],
                values["grid"][PACING].normal,
            ]
            loglik, *found = paced_sweep(
                *tables, *cells, *normalisers, weights, *offsets, *wanted, with_pairs
            )
            found[names.index("link")] = found[names.index("link")][None]
        else:
            loglik, *found = sweep(*tables, *cells, weights, *offsets, *wanted)
        counts, found = dict(zip(names, found, strict=False)), found[len(names) :]
        return Pass(loglik + values["constants"], counts, tuple(found[: len(axes)]), *found[len(axes) :])


@compiled
def sort_cells(starts: Array, rows: Array) -> tuple[Array, Array, Array, Array]:
    """A counting sort within each block: the blocks, runs, persons and the cells' old positions."""
    n = len(starts) - 1
    blocks = np.zeros(-(-n // BLOCK) + 1, np.int64)
    runs = np.empty((len(rows), 3), np.int64)
    person, order = np.empty(len(rows), np.uint8), np.empty(len(rows), np.int64)
    slot = np.zeros(rows.max() + 1 if len(rows) else 0, np.int64)
    found = 0
    for block in range(len(blocks) - 1):
        first, last = block * BLOCK, min(n, (block + 1) * BLOCK)
        slot[:] = 0
        for cell in range(starts[first], starts[last]):
            slot[rows[cell]] += 1
        position = starts[first]
        for row in range(len(slot)):
            count, slot[row] = slot[row], position
            if count:
                runs[found, 0], runs[found, 1], runs[found, 2] = row, position, position + count
                found += 1
                position += count
        for owner in range(first, last):
            for cell in range(starts[owner], starts[owner + 1]):
                person[slot[rows[cell]]], order[slot[rows[cell]]] = owner - first, cell
                slot[rows[cell]] += 1
        blocks[block + 1] = found
    return blocks, runs[:found].copy(), person, order
