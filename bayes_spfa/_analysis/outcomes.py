"""What each variable is expected to show at each node, as it is recorded: a time stops at its limit."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._families import KINDS, RESPONSES, TIMES, Structure
from bayes_spfa._likelihood import Sample, Slots


class Outcomes:
    """Under one set of coefficients. Variables are numbered times first, and ``limits`` come from `limit_table`."""

    def __init__(self, structure: Structure, coefficients: Array, limits: Array) -> None:
        self.structure, self._limits = structure, limits
        self._scores: dict[int, Array] = {}
        self.chances: dict[int, Array] = {}  # (versions, values, nodes)
        for kind in structure.kinds:
            for family, values in structure.items_of(coefficients, kind):
                variables = (structure.positions(family) + kind * len(limits)).tolist()
                chances = family.all_probabilities(values, structure.grid[kind])
                self._scores |= dict(zip(variables, structure.outcome_scores(family), strict=True))
                self.chances |= dict(zip(variables, np.split(chances, len(variables)), strict=True))

    def kind(self, variable: int) -> int:
        return TIMES if variable < len(self._limits) else RESPONSES

    def recorded(self, variable: int, function: Callable[[Array], Array] = np.asarray) -> Array:
        """A function of the recorded score, at each of the variable's values."""
        if self.kind(variable) == RESPONSES:
            return function(self._scores[variable])
        return function(np.minimum(self._scores[variable][:, None], self._limits[variable])).mean(axis=1)

    def expected(self, variable: int, function: Callable[[Array], Array] = np.asarray) -> Array:
        """The mean of that function, (versions, nodes)."""
        return self.recorded(variable, function) @ self.chances[variable]


def bounded_score(structure: Structure, variable: int, values: Array, power: int = 1) -> Array:
    """A response's share of its range, or a time's place on its splines' axis."""
    if variable < len(structure.time_names):
        return structure.to_spline_axis(np.array(variable), values)[0] ** power
    scores = structure.category_scores[variable - len(structure.time_names)]
    return ((values - min(scores)) / (np.ptp(scores) or 1)) ** power


def version_matrix(structure: Structure, sample: Sample) -> Array:
    """Each cell's version, (persons, variables); 0 where there is no cell."""
    parts = []
    for kind in KINDS:
        cells = sample.cells(kind)
        versions = np.zeros((cells.n_persons, cells.n_variables), dtype=np.int64)
        first = Slots.of(structure, kind).first[cells.variable]
        versions[cells.person, cells.variable] = sample.slots(structure, kind) - first
        parts.append(versions)
    return np.hstack(parts)
