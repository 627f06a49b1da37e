"""The data in the order in which the kernel reads it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayes_spfa._basics.compiled import compiled
from bayes_spfa._basics.types import Array
from bayes_spfa._families import ABILITY, PACING, SLOWNESS
from bayes_spfa._likelihood.kernel import BLOCK, NO_OFFSETS, sweep
from bayes_spfa._likelihood.reading import Reading
from bayes_spfa._likelihood.values import Values
from bayes_spfa._parts.pacing.kernel import paced_sweep
from bayes_spfa._parts.pacing.normaliser_reading import NormaliserReading

#: Added to the masses of pacing in single precision, so that no person's likelihood underflows.
_LEAST_LINK_IN_SINGLE = 1e-12


class Pass(NamedTuple):
    """What the kernel returns."""

    loglik: Array
    counts: dict[str, Array]  # the derivatives by the tables that it read
    margins: tuple[Array, ...]  # each person's weight times their posterior, along each axis
    response_likelihood: Array
    pairs: Array  # the same over the pairs of a pacing and a slowness node, if asked for

    def derivatives(self, weights: Array) -> dict[str, Array]:
        """Of the weighted sum, by all that the kernel read."""
        offsets = {f"offsets {axis}": margin for axis, margin in enumerate(self.margins)}
        return self.counts | offsets | {"constants": weights}


class Sorted(NamedTuple):
    """The cells of one kind, as `SortedCells` describes them."""

    blocks: Array
    runs: Array
    person: Array
    order: Array  # the cells' old positions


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
    normalisers: NormaliserReading | None = None  # under pacing

    @classmethod
    def build(cls, times: Reading, responses: Reading) -> SortedCells:
        of_times, of_responses = (sort_cells(own.starts, own.rows) for own in (times, responses))
        return cls(
            time_blocks=of_times.blocks,
            time_runs=of_times.runs,
            time_person=of_times.person,
            time_basis=np.take(times.multipliers, of_times.order, axis=0),
            response_blocks=of_responses.blocks,
            response_runs=of_responses.runs,
            response_person=of_responses.person,
            constants=times.constants + responses.constants,
        )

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
        slow, able, pace = (values.get(f"offsets {axis}", NO_OFFSETS) for axis in (SLOWNESS, ABILITY, PACING))
        arguments = self._asdict() | {
            "time_table": values["times"],
            "response_table": values["responses"],
            "node_masses": values["nodes"],
            "weights": weights,
            "slow_offsets": slow,
            "able_offsets": able,
            "with_counts": with_counts,
            "with_posteriors": with_posteriors or (with_counts and any(map(len, (slow, able, pace)))),
        }
        del arguments["normalisers"]
        if self.normalisers:
            combinations, patterns, repeats, departures = self.normalisers
            rows, *nodes = values["normalisers"].shape
            n_pairs = nodes[0] * nodes[1]
            combined = combinations @ values["normalisers"].reshape(rows, n_pairs)
            found = paced_sweep(
                **arguments,
                patterns=patterns,
                repeats=repeats,
                departures=departures,
                link=values["link"][0] + _LEAST_LINK_IN_SINGLE * (self.time_basis.dtype == np.float32),
                pace_rows=values["pace"],
                normaliser_table=combined.reshape(-1, *nodes),
                pacing_nodes=values["grid"][PACING].normal,
                pace_offsets=pace,
                with_pairs=with_pairs,
            )
            counts = {"link": found.by_link[None], "pace": found.by_pace}
            if with_counts:
                by_combination = found.by_normalisers.reshape(-1, n_pairs)
                counts["normalisers"] = (combinations.T @ by_combination).reshape(rows, *nodes)
            margins, pairs = [found.slowness, found.ability, found.pacing], found.pairs
        else:
            found = sweep(**arguments)
            counts, margins, pairs = {}, [found.slowness, found.ability], np.zeros((0, 0))
        counts |= {"times": found.by_times, "responses": found.by_responses, "nodes": found.by_nodes}
        return Pass(
            found.loglik + values["constants"], counts, tuple(margins), found.response_likelihood, pairs
        )


@compiled
def sort_cells(starts: Array, rows: Array) -> Sorted:
    """A counting sort within each block."""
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
    return Sorted(blocks, runs[:found].copy(), person, order)
