"""Sparse storage of a persons × variables table."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from bayes_spfa._basics.types import Array

#: The bits of a cell's mark.
CENSORED = 1  # a time that ran into a limit
RAPID = 2  # a time under its item's threshold for guesses, and an answer given in such a time
SHORT = 4  # a time that is too short to be fitted, though its answer is
UNANSWERED = 8  # a response that a rule scored as wrong, for want of an answer


@dataclass(frozen=True, eq=False)
class Cells:
    """The observed cells, person by person and, within a person, by rising variable.

    Person ``i`` owns the cells ``starts[i]:starts[i + 1]``.
    """

    starts: Array  # int64, (persons + 1,)
    variable: Array  # int32, (cells,)
    value: Array  # float64, (cells,): a rescaled log time, or a category's position
    n_variables: int
    marks: Array | None = None  # uint8, (cells,); None if no cell can have one

    @classmethod
    def from_dense(cls, table: Array) -> Cells:
        """Keep the cells of a (persons, variables) array that are not NaN."""
        seen = ~np.isnan(table)
        variable = np.broadcast_to(np.arange(table.shape[1], dtype=np.int32), table.shape)[seen]
        return cls(_starts(seen.sum(axis=1)), variable, table[seen].astype(np.float64), table.shape[1])

    @property
    def n_persons(self) -> int:
        return len(self.starts) - 1

    @property
    def per_person(self) -> Array:
        """How many cells each person has."""
        return np.diff(self.starts)

    @property
    def person(self) -> Array:
        """The owner of each cell."""
        return np.repeat(np.arange(self.n_persons, dtype=np.int32), self.per_person)

    def marked(self, mark: int) -> Array:
        """Whether each cell has that mark."""
        return np.zeros(len(self.value), dtype=bool) if self.marks is None else self.marks & mark > 0

    def places(self) -> list[Array]:
        """For each variable, the positions of its cells."""
        order = np.argsort(self.variable.astype(np.int16), kind="stable")
        ends = _starts(np.bincount(self.variable, minlength=self.n_variables))
        return [order[start:end] for start, end in pairwise(ends)]

    def dense(self) -> Array:
        """The (persons, variables) array, NaN where nothing was observed."""
        table = np.full((self.n_persons, self.n_variables), np.nan)
        table[self.person, self.variable] = self.value
        return table

    def take(self, persons: Array) -> Cells:
        """The given rows, in the given order."""
        counts = self.starts[persons + 1] - self.starts[persons]
        starts = _starts(counts)
        cells = np.repeat(self.starts[persons] - starts[:-1], counts) + np.arange(starts[-1])
        return self._chosen(starts, cells)

    def select(self, kept: Array) -> Cells:
        """The cells that a boolean mask selects."""
        return self._chosen(_starts(kept)[self.starts], kept)

    def of_variables(self, marked: Array) -> Cells:
        """The cells of the variables that a boolean mask selects. All variables keep their numbers."""
        return self.select(marked[self.variable])

    def joined(self, other: Cells | None) -> Cells:
        """These cells and others of the same persons and variables."""
        if other is None:
            return self
        variable, value = np.r_[self.variable, other.variable], np.r_[self.value, other.value]
        marks = np.r_[self._all_marks(), other._all_marks()]
        starts = self.starts + other.starts
        both = Cells(starts, variable, value, self.n_variables, marks)
        # The keys are two rising runs, which a stable sort merges in one pass.
        keys = np.r_[self.person, other.person].astype(np.int64) * self.n_variables + variable
        return both._chosen(starts, np.argsort(keys, kind="stable"))

    def keep(self, variables: Array) -> Cells:
        """The variables that a boolean mask selects, renumbered."""
        kept, position = self.select(variables[self.variable]), (np.cumsum(variables) - 1).astype(np.int32)
        return replace(kept, variable=position[kept.variable], n_variables=int(variables.sum()))

    def renumbered(self, numbers: Array, n_variables: int) -> Cells:
        """With each variable under its new number."""
        moved = replace(self, variable=numbers[self.variable].astype(np.int32), n_variables=n_variables)
        return moved._chosen(self.starts, np.lexsort((moved.variable, self.person)))

    def _all_marks(self) -> Array:
        return np.zeros(len(self.value), np.uint8) if self.marks is None else self.marks

    def _chosen(self, starts: Array, cells: Array) -> Cells:
        marks = None if self.marks is None else self.marks[cells]
        return Cells(starts, self.variable[cells], self.value[cells], self.n_variables, marks)


def _starts(counts: Array) -> Array:
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)
