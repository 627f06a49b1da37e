"""From the times' slots, and the nodes of their factors, to the times as people take them."""

from __future__ import annotations

import numpy as np

from bayes_spfa._basics.quadrature import Rule
from bayes_spfa._basics.types import Array
from bayes_spfa._families import ABILITY, RESPONSES, SLOWNESS, TIMES
from bayes_spfa._likelihood import Slots
from bayes_spfa._structure import Structure
from bayes_spfa._view import association


def slot_means(structure: Structure, coefficients: Array, rule: Rule, tilts: Array | None = None) -> Array:
    """The mean rescaled log time, (points, slots, nodes), at some points of the model's `Tilting`, or else at 0."""
    batches = []
    for family, values, _ in Slots.of(structure, TIMES).batches(coefficients):
        scores = structure.outcome_scores(family).repeat(family.versions, axis=0)
        chances, exp_tilts = family.all_probabilities(values, rule), np.ones(scores[:, None].shape)
        if structure.tilting and tilts is not None:
            by_variable = structure.tilting.exp_tilts(coefficients, family, tilts)
            exp_tilts = by_variable.repeat(family.versions, axis=0)
        batches.append((exp_tilts * scores[:, None]) @ chances / (exp_tilts @ chances))
    return np.vstack(batches).swapaxes(0, 1)


def over_responses(
    structure: Structure, coefficients: Array, given: int, points: Array, by_slot: Array
) -> Array:
    """From the times' slots to the times, (times, …, points), at points of slowness or of ability.

    A dependent time is mixed over its responses by their chances there. Its central version would not do: that lies
    midway between the answers, however rare one of them is.
    """
    layout = Slots.of(structure, TIMES)
    by_time = by_slot[layout.first]
    if not structure.dependent:
        return by_time
    if given == SLOWNESS:
        ability = structure.grid[ABILITY]
        at_points = association.conditional_masses(structure, coefficients, given, points).T
    else:
        ability, at_points = association.rule_for(structure, coefficients, given, points), np.eye(len(points))
    part = structure.part_with_factors(RESPONSES)
    transitions = part.given_ability(structure, coefficients, ability) if part else None
    chances: dict[int, Array] = {}
    for family, values in structure.items_of(coefficients, RESPONSES):
        positions = structure.positions(family)
        batch = family.probabilities(values, ability if transitions is None else structure.grid[RESPONSES])
        batch = batch if transitions is None else batch @ transitions[structure.specific_of[positions]]
        chances |= dict(zip(positions.tolist(), batch @ at_points, strict=True))
    for time in np.flatnonzero(layout.partners >= 0):
        shares, first = chances[layout.partners[time]], layout.first[time] + 1
        by_time[time] = np.einsum("c...p,cp->...p", by_slot[first : first + len(shares)], shares)
    return by_time
