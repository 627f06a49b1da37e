"""What each variable is expected to show at each node, as it is recorded: a time is rounded, and stops at its limit."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._families import KINDS, RESPONSES, TIMES
from bayes_spfa._likelihood import Sample, Slots
from bayes_spfa._structure import Structure


class Outcomes:
    """Under one set of coefficients. Variables are numbered times first, and ``limits`` come from `limit_table`."""

    def __init__(self, structure: Structure, coefficients: Array, limits: Array) -> None:
        self.structure, self._limits = structure, limits
        self._scores: dict[int, Array] = {}
        self.chances: dict[int, Array] = {}  # (versions, values, nodes), without any tilt
        self.exp_tilts: dict[
            int, Array
        ] = {}  # (nodes of a `Tilting`, values), for the variables that it moves
        for kind in structure.kinds:
            for family, values in structure.items_of(coefficients, kind):
                variables = (structure.positions(family) + kind * len(limits)).tolist()
                chances = family.all_probabilities(values, structure.grid[kind])
                self._scores |= dict(zip(variables, structure.outcome_scores(family), strict=True))
                self.chances |= dict(zip(variables, np.split(chances, len(variables)), strict=True))
                if tilting := structure.tilting_of(kind):
                    exp_tilts = tilting.exp_tilts(coefficients, family)
                    self.exp_tilts |= dict(zip(variables, exp_tilts, strict=True))

    def kind(self, variable: int) -> int:
        return TIMES if variable < len(self._limits) else RESPONSES

    def axis(self, variable: int) -> int:
        """That of the factor along which its curve runs."""
        kind = self.kind(variable)
        return int(self.structure.curve_axes(kind)[variable - kind * len(self._limits)])

    def recorded(self, variable: int, function: Callable[[Array], Array] = np.asarray) -> Array:
        """A function of the recorded score, at each of the variable's values."""
        if self.kind(variable) == RESPONSES:
            return function(self._scores[variable])
        exact = self._stopped(variable, self._scores[variable], function)
        if (rounding := self.structure.rounding_of(variable)) is None:
            return exact
        shares = self.structure.outcome_shares(*self.structure.rounding_edges(variable))
        return self._stopped(variable, rounding.values, function) @ shares + (1 - shares.sum(axis=0)) * exact

    def _stopped(self, variable: int, times: Array, function: Callable[[Array], Array]) -> Array:
        return function(np.minimum(times[:, None], self._limits[variable])).mean(axis=1)

    def expected(self, variable: int, function: Callable[[Array], Array] = np.asarray) -> Array:
        """The mean of that function, (versions, nodes of the variable's kind)."""
        values, chances = self.recorded(variable, function), self.chances[variable]
        if (exp_tilts := self.exp_tilts.get(variable)) is None:
            return values @ chances
        return ((exp_tilts * values) @ chances / (exp_tilts @ chances)).reshape(len(chances), -1)

    def by_slot(self, kind: int, function: Callable[[int, Array], Array] | None = None) -> Array:
        """The same for all of a kind's slots, (slots, nodes). The function takes the variable first."""
        layout = Slots.of(self.structure, kind)
        variables = np.argsort(layout.first) + kind * len(self._limits)
        return np.vstack(
            [self.expected(k, partial(function, k) if function else np.asarray) for k in variables.tolist()]
        )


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
