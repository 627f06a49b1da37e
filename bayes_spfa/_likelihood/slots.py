"""Where each distribution of the times, or of the responses, stands in their table.

A *slot* is one version of one variable; most variables have only one. Censored and rounded times have further
rows below the families' own: see ``intervals``.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._data.cells import Cells
from bayes_spfa._families import TIMES, Items
from bayes_spfa._likelihood.intervals import Intervals
from bayes_spfa._structure import Structure


@dataclass(frozen=True, eq=False)
class Slots:
    structure: Structure
    kind: int
    first: Array  # each variable's first slot, that of its central version
    variable: Array  # each slot's variable
    row: Array  # each slot's first row; the last entry is the number of the families' rows

    @staticmethod
    @lru_cache(maxsize=16)
    def of(structure: Structure, kind: int) -> Slots:
        first, heights = np.zeros(len(structure.names(kind)), dtype=np.int64), [0]
        variables: list[int] = []
        for family in (batch for batch in structure.items if batch.kind == kind):
            positions = structure.positions(family)
            first[positions] = len(variables) + family.versions * np.arange(len(positions))
            variables += positions.repeat(family.versions).tolist()
            heights += [family.rows // family.versions] * (len(positions) * family.versions)
        return Slots(structure, kind, first, np.array(variables, dtype=np.int64), np.cumsum(heights))

    def batches(self, coefficients: Array) -> Iterator[tuple[Items, Array, slice]]:
        """Each family with its coefficients and its slots."""
        start = 0
        for family, values in self.structure.items_of(coefficients, self.kind):
            yield family, values, slice(start, start := start + len(family.names) * family.versions)

    @cached_property
    def categories(self) -> Array:
        """For each variable, those of the response on which it depends, or 0."""
        dependent = dict(self.structure.dependent) if self.kind == TIMES else {}
        return np.array([dependent.get(name, 0) for name in self.structure.names(self.kind)], dtype=np.int64)

    @cached_property
    def partners(self) -> Array:
        """For each variable, the position of the response on which it depends, or −1."""
        responses = {name: k for k, name in enumerate(self.structure.response_names)}
        positions = [responses.get(name, -1) for name in self.structure.names(self.kind)]
        return np.where(self.categories > 0, np.array(positions, dtype=np.int64), -1)

    @cached_property
    def _is_free(self) -> Array:
        return np.array([name in self.structure.free for name in self.structure.names(self.kind)], dtype=bool)

    def number(self, variables: Array, categories: Array | int = -1, groups: Array | int = -1) -> Array:
        """The slots for a response and a group, either of which is −1 if it is not known."""
        by_response = (self.categories[variables] > 0) * np.add(categories, 1)
        by_group = self._is_free[variables] * np.add(groups, 1) * (self.categories[variables] + 1)
        return self.first[variables] + by_response + by_group

    def of_cells(self, cells: Cells, responses: Cells, groups: Array | None) -> Array:
        """Each cell's slot. A time without a response has the central version, midway between the responses'."""
        if len(self.variable) == len(self.first):
            return self.first[cells.variable]
        categories, partners = np.full(len(cells.value), -1), self.partners[cells.variable]
        if (partners >= 0).any() and len(responses.value):
            keys = responses.person.astype(np.int64) * responses.n_variables + responses.variable
            wanted = cells.person.astype(np.int64) * responses.n_variables + partners
            places = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
            categories = np.where(
                (partners >= 0) & (keys[places] == wanted), responses.value[places], -1
            ).astype(int)
        return self.number(cells.variable, categories, -1 if groups is None else groups[cells.person])

    @cached_property
    def intervals(self) -> Intervals | None:
        if self.kind != TIMES or not self.structure.has_intervals:
            return None
        return Intervals.of(self.structure, self.variable, int(self.row[-1]))


def whole_table(structure: Structure, kind: int, table: Array) -> Array:
    """With every row that a cell can read."""
    intervals = Slots.of(structure, kind).intervals
    return table if intervals is None else intervals.extended(table)[0]
