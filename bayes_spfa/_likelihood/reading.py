"""Which table rows a cell reads.

The data know variables and values; the kernel knows rows of a table. This is the one place where the first
become the second.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayes_spfa._basics.splines import local_basis
from bayes_spfa._basics.types import Array
from bayes_spfa._data.cells import Cells
from bayes_spfa._families import TIMES
from bayes_spfa._likelihood.slots import Slots
from bayes_spfa._structure import Structure


class Reading(NamedTuple):
    """A cell's log-density at the nodes is Σ_k multipliers[k] · table[rows + k], plus a constant.

    Person ``i`` owns the cells ``starts[i]:starts[i + 1]``.
    """

    starts: Array  # (persons + 1,)
    rows: Array  # (cells,): the first row
    multipliers: Array  # (cells, 4) for times, (cells, 1) for responses
    constants: Array  # (persons,): the sum of each person's constants

    @classmethod
    def of(
        cls, structure: Structure, kind: int, cells: Cells, slots: Array | None = None, *, exact: bool = False
    ) -> Reading:
        """A time reads the four B-splines that are not zero at it, and a response its category's row.

        A censored or rounded time reads its interval's row, unless all are ``exact``. ``slots`` are the central ones by
        default.
        """
        layout = Slots.of(structure, kind)
        slots = layout.first[cells.variable] if slots is None else slots
        first_rows = layout.row[slots]
        if kind != TIMES:
            ones = np.broadcast_to(1.0, (len(first_rows), 1))
            return cls(
                cells.starts, first_rows + cells.value.astype(np.int64), ones, np.zeros(cells.n_persons)
            )
        places, log_jacobians = structure.to_spline_axis(cells.variable, cells.value)
        spans, splines = local_basis(places, structure.basis_size)
        rows = first_rows + spans
        if layout.intervals and not exact:
            further, log_jacobians = layout.intervals.reading(cells, slots), log_jacobians.copy()
            rows[further.cells], splines[further.cells] = further.rows, further.multipliers
            log_jacobians[further.cells] = further.constants
        return cls(
            cells.starts,
            rows,
            splines,
            np.bincount(cells.person, log_jacobians, cells.n_persons).astype(float),
        )

    def of_cells(self, cells: Array) -> Reading:
        """The given cells, each as if it were a person's only one."""
        return Reading(
            np.arange(len(cells) + 1), self.rows[cells], self.multipliers[cells], np.zeros(len(cells))
        )

    def matrix(self, table_rows: int) -> sparse.csr_array:
        """(persons, table rows): times a table, this gives the log-likelihoods at the nodes, less ``constants``."""
        width = self.multipliers.shape[1]
        columns = self.rows[:, None] + np.arange(width)
        shape = len(self.constants), table_rows
        return sparse.csr_array((self.multipliers.ravel(), columns.ravel(), self.starts * width), shape)
