"""Times that are known only to lie in an interval: beyond a limit, or about a rounded or piled reading.

Each interval of each slot has a further row below the families' own in the time table (Heitjan, 1989). A limit's holds
the log of the chance of outlasting it. A reading's holds the log of the *mean* density in its interval, which differs
from its chance by a constant, and becomes the log-density of an exact time as the clock gets finer.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayes_spfa._basics.quadrature import gauss_legendre
from bayes_spfa._basics.splines import basis
from bayes_spfa._basics.types import Array
from bayes_spfa._data.cells import CENSORED, Cells
from bayes_spfa._structure import Structure

TAIL_POINTS = 32
ROWS_READ = 4  # by the kernel, for each time
#: An interval's rule has fewer points if it is at most so long on the splines' axis, where a time's SD is 0.1 to 0.2.
_SHORTER_RULES = {4: 0.08, 8: 0.3}


class Bundle(NamedTuple):
    """Further rows whose rules have the same number of points."""

    rows: Array  # among the further ones
    slots: Array
    features: Array  # (rows, points, basis): the B-splines at the points
    masses: Array  # (rows, points)


class FurtherReading(NamedTuple):
    """As a `Reading`, for the cells that read further rows."""

    cells: Array
    rows: Array
    multipliers: Array
    constants: Array  # of each cell


@dataclass(frozen=True, eq=False)
class Intervals:
    """A slot's further rows are those of its variable's limits, and then those of its readings."""

    structure: Structure
    variable: Array  # of each slot
    family_rows: int  # the number of those above
    first: Array  # each slot's first further row, among those; the last entry is their number
    starts: Array  # of each further row's interval, on the splines' axis
    ends: Array
    bundles: tuple[Bundle, ...]

    @classmethod
    def of(cls, structure: Structure, variable: Array, family_rows: int) -> Intervals:
        by_variable = [_intervals(structure, k) for k in range(len(structure.time_names))]
        starts, ends, scales = np.hstack([by_variable[k] for k in variable])
        counts = [by_variable[k].shape[1] for k in variable]
        slots, lengths = np.repeat(np.arange(len(variable)), counts), ends - starts
        is_tail = ends == structure.items[0].support[1]
        short = [~is_tail & (lengths <= most) for most in _SHORTER_RULES.values()]
        sizes, bundles = np.select(short, list(_SHORTER_RULES), TAIL_POINTS), []
        for size in np.unique(sizes).tolist():
            rows, (points, masses) = np.flatnonzero(sizes == size), gauss_legendre(size)
            places = starts[rows, None] + lengths[rows, None] * points
            features = basis(places.ravel(), structure.basis_size)
            masses = (lengths / scales)[rows, None] * masses
            bundles.append(Bundle(rows, slots[rows], features.reshape(len(rows), size, -1), masses))
        return cls(structure, variable, family_rows, np.cumsum([0, *counts]), starts, ends, tuple(bundles))

    def __len__(self) -> int:
        return len(self.starts)

    def reading(self, cells: Cells, slots: Array) -> FurtherReading:
        rows, constants = np.full(len(slots), -1), np.zeros(len(slots))
        censored = cells.marked(CENSORED)
        for k, rounding in enumerate(self.structure.rounding):
            if rounding:
                chosen = np.flatnonzero((cells.variable == k) & ~censored)
                places = rounding.interval_of(cells.value[chosen])
                chosen, places = chosen[places >= 0], places[places >= 0]
                lengths = np.diff(self.structure.rounding_edges(k).clip(0, 1), axis=0)[0]
                mean_slopes = lengths / (rounding.ends.clip(0, 1) - rounding.starts.clip(0, 1))
                rows[chosen] = len(self.structure.limits[k]) + places
                constants[chosen] = np.log(np.maximum(mean_slopes, 1e-300))[places]
        chosen = np.flatnonzero((rows >= 0) | censored)
        multipliers = np.tile(np.eye(ROWS_READ)[0], (len(chosen), 1))
        if censored.any():
            rows[censored], multipliers[censored[chosen]] = self._at_limits(cells.select(censored))
        rows = self.family_rows + self.first[slots[chosen]] + rows[chosen]
        return FurtherReading(chosen, rows, multipliers, constants[chosen])

    def _at_limits(self, cells: Cells) -> tuple[Array, Array]:
        """The first rows within the slots, and the multipliers. On a grid of limits they interpolate by a cubic."""
        limits = self.structure.limits
        steps = np.array([len(grid) - 1 for grid in limits])[cells.variable]
        longest = np.array([grid[-1] if grid else 1.0 for grid in limits])[cells.variable]
        places = cells.value * steps / longest
        first = np.clip(np.floor(places) - 1, 0, np.maximum(steps - 3, 0)).astype(np.int64)
        nodes = np.arange(ROWS_READ)
        lagrange = np.vander(places - first, ROWS_READ) @ np.linalg.inv(np.vander(nodes))
        return first, np.where(steps[:, None] > 0, lagrange, nodes == 0)

    def extended(self, table: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The table with the further rows, and the way back for its counts.

        That way shares a cell out over the times that it could have been, as EM would.
        """
        by_slot = table.reshape(len(self.variable), self.structure.basis_size, -1)
        further, shares = np.zeros((len(self) + ROWS_READ - 1, table.shape[1])), []
        for bundle in self.bundles:
            logs = bundle.features @ by_slot[bundle.slots]
            tops = logs.max(axis=1, keepdims=True)
            mass = np.exp(logs - tops) * bundle.masses[:, :, None]
            sums = mass.sum(axis=1, keepdims=True)
            further[bundle.rows] = (tops + np.log(sums))[:, 0]
            shares.append(mass / sums)

        def gathered(counts: Array) -> Array:
            total = counts[: len(table)].reshape(by_slot.shape).copy()
            for bundle, share in zip(self.bundles, shares, strict=True):
                spread = share * counts[len(table) + bundle.rows, None]
                add_by_slot(total, bundle.slots, bundle.features.transpose(0, 2, 1) @ spread)
            return total.reshape(table.shape)

        return np.vstack([table, further]), gathered


def add_by_slot(total: Array, slots: Array, values: Array) -> None:
    """``np.add.at`` for slots in rising order, which is several times as fast."""
    present, firsts = np.unique(slots, return_index=True)
    total[present] += np.add.reduceat(values, firsts)


def _intervals(structure: Structure, variable: int) -> Array:
    """(3, further rows): their starts and ends on the splines' axis, and what their chances are divided by."""
    limits, rounding = np.array(structure.limits[variable]), structure.rounding_of(variable)
    # A time that is rounded up to the limit counts as having reached it.
    if rounding and len(limits) == 1 and (place := rounding.interval_of(limits).item()) >= 0:
        limits = (rounding.ends if rounding.values[place] < limits[0] - 1e-9 else rounding.starts)[[place]]
    starts = structure.to_spline_axis(np.array(variable), limits)[0]
    tails = np.array([starts, np.full(len(starts), structure.items[0].support[1]), np.ones(len(starts))])
    if rounding is None:
        return tails
    edges = structure.rounding_edges(variable)
    return np.hstack([tails, [*edges, np.maximum(np.diff(edges.clip(0, 1), axis=0)[0], 1e-300)]])
