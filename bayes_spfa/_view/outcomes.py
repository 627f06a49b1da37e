"""What each variable is expected to show at each node, as it is recorded: a time is rounded, and stops at its limit."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from copy import copy
from functools import partial

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._families import RESPONSES
from bayes_spfa._likelihood import Slots
from bayes_spfa._structure import Structure
from bayes_spfa._view.variables import kind_and_position, variable_numbers


class Outcomes:
    """Under one set of coefficients. The analyses share that of a `View`, so its arrays are read-only."""

    def __init__(self, structure: Structure, coefficients: Array, limits: Array) -> None:
        self.structure, self._limits = structure, limits
        self._scores: dict[int, Array] = {}
        #: By variable, (versions, values, nodes), without any tilt.
        self.chances: Mapping[int, Array] = {}
        #: For the variables that a `Tilting` moves, (its nodes, values).
        self.exp_tilts: dict[int, Array] = {}
        for kind in structure.kinds:
            for family, values in structure.items_of(coefficients, kind):
                variables = variable_numbers(structure, kind)[structure.positions(family)].tolist()
                chances = family.all_probabilities(values, structure.grid[kind])
                chances.flags.writeable = False
                self._scores |= dict(zip(variables, structure.outcome_scores(family), strict=True))
                self.chances |= dict(zip(variables, np.split(chances, len(variables)), strict=True))
                if tilting := structure.tilting_of(kind):
                    exp_tilts = tilting.exp_tilts(coefficients, family)
                    self.exp_tilts |= dict(zip(variables, exp_tilts, strict=True))

    def with_chances(self, chances: Mapping[int, Array]) -> Outcomes:
        """A copy in which some variables have other chances."""
        changed = copy(self)
        changed.chances = {**self.chances, **chances}
        return changed

    def kind(self, variable: int) -> int:
        return kind_and_position(self.structure, variable)[0]

    def axis(self, variable: int) -> int:
        """That of the factor along which its curve runs."""
        kind, position = kind_and_position(self.structure, variable)
        return int(self.structure.curve_axes(kind)[position])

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
        variables = variable_numbers(self.structure, kind)[np.argsort(Slots.of(self.structure, kind).first)]
        return np.vstack(
            [self.expected(k, partial(function, k) if function else np.asarray) for k in variables.tolist()]
        )
