"""Gradients of the items' reported quantities by the splines' coefficients, so that a prior can be put on them.

Each function takes the derivatives of some scalar by a quantity, and adds its derivatives by the coefficients to
``gradient``: reverse-mode differentiation by hand (Griewank & Walther, 2008). Curves are at the nodes of `POPULATION`.
"""

from __future__ import annotations

import numpy as np
from scipy.special import expit

from bayes_spfa._analysis.items.parameters import AT_THREES, AT_ZERO, LINE, POPULATION
from bayes_spfa._basics.quadrature import Rule
from bayes_spfa._basics.types import Array
from bayes_spfa._families import ABILITY, RESPONSES, SLOWNESS, TIMES, Family, Items
from bayes_spfa._families.spline_items import SplineItems
from bayes_spfa._likelihood import Slots
from bayes_spfa._structure import Structure
from bayes_spfa._view import association
from bayes_spfa._view.variables import score_ranges


def differentiated(structure: Structure, kind: int) -> list[Family]:
    """The families whose whole gradient these functions give, for the quantities of that kind of variable."""
    kinds = (kind,) if structure.specific_factors else (kind, RESPONSES)
    splines = [f for f in structure.families if _is_spline(f) and f.kind in kinds]  # type: ignore[attr-defined]
    return splines + [structure.latent] * (kind == TIMES and has_plain_scale(structure))


def has_plain_scale(structure: Structure) -> bool:
    """Whether the reported scale is that of the nodes."""
    return not (structure.populations or structure.latent.OWN_SCALE)


def by_response_parameters(
    structure: Structure, coefficients: Array, parameters: Array, by_parameters: Array, gradient: Array
) -> None:
    """Both are (responses, `RESPONSE_PARAMETERS`). The nearest 2PL solves its score equations, so it moves with the
    curve as the inverse of its information says."""
    (slope, difficulty), (by_slope, by_difficulty) = parameters.T[:2], by_parameters.T[:2]
    fitted = expit(slope[:, None] * (POPULATION.normal - difficulty[:, None]))
    information = (LINE.T * (fitted * (1 - fitted) * POPULATION.masses)[:, None]) @ LINE + 1e-12 * np.eye(2)
    by_line = np.column_stack([-by_difficulty / slope, by_slope - by_difficulty * difficulty / slope])
    by_shares = np.linalg.solve(information, by_line[:, :, None])[:, :, 0] @ LINE.T * POPULATION.masses
    by_shares[:, AT_THREES] += by_parameters[:, 2:]
    lowest, highest = np.array(score_ranges(structure))[:, :, None]
    by_expected_scores(
        structure, coefficients, by_shares / np.where(highest > lowest, highest - lowest, 1), gradient
    )


def by_expected_scores(structure: Structure, coefficients: Array, by_scores: Array, gradient: Array) -> None:
    """From (responses, nodes)."""
    rule = association.curve_rule(structure, coefficients, RESPONSES, POPULATION.normal)
    for family, values in structure.items_of(coefficients, RESPONSES):
        by_chances = (
            structure.outcome_scores(family)[:, :, None] * by_scores[structure.positions(family), None]
        )
        _by_central_chances(structure, family, values, rule, by_chances, gradient)


def by_time_parameters(
    structure: Structure,
    coefficients: Array,
    means: Array,
    parameters: Array,
    by_parameters: Array,
    gradient: Array,
) -> None:
    """Likewise for `TIME_PARAMETERS`. The ``means`` are the rescaled log times', (times, nodes)."""
    unit = np.log(10) * np.array(structure.decades)
    (seconds, _, sd), (by_seconds, by_slope, by_sd) = parameters.T, by_parameters.T
    by_squares = np.outer(by_sd * unit**2 / (2 * sd), POPULATION.masses)
    by_means = np.outer(by_slope * unit, POPULATION.masses * POPULATION.normal) - 2 * means * by_squares
    by_means[:, AT_ZERO] += by_seconds * seconds * unit
    by_time_moments(structure, coefficients, np.stack([by_means, by_squares], axis=1), gradient)


def by_time_moments(structure: Structure, coefficients: Array, by_moments: Array, gradient: Array) -> None:
    """From (times, 2, nodes), as `curves.time_moments` gives them."""
    rule = association.rule_for(structure, coefficients, SLOWNESS, POPULATION.normal)
    layout, batches = Slots.of(structure, TIMES), []
    for family, values, place in layout.batches(coefficients):
        scores = structure.outcome_scores(family).repeat(family.versions, axis=0)
        by_chances = np.stack([scores, scores**2], axis=2) @ by_moments[layout.variable[place]]
        batches.append((family, values, place, family.all_probabilities(values, rule), by_chances))
    shares = np.zeros((len(layout.variable), len(rule)))  # of each slot in its time
    shares[layout.first[layout.partners < 0]] = 1
    if structure.dependent:
        by_shares = np.vstack([(chances * by_chances).sum(axis=1) for *_, chances, by_chances in batches])
        _mix_responses(structure, coefficients, shares, by_shares, gradient)
    for family, values, place, chances, by_chances in batches:
        _by_chances(structure, family, values, rule, chances, by_chances * shares[place, None], gradient)


def by_conditional_masses(
    structure: Structure, coefficients: Array, by_masses: Array, gradient: Array
) -> None:
    """From those of ability at each node of slowness, on a plain scale. The latent family's table on these nodes
    stands in for `association.conditional_masses`, to within the quadrature's error."""
    grid = POPULATION, structure.grid[ABILITY]
    (joint,), by_table = structure.latent.evaluate(structure.latent_coefficients(coefficients), grid)
    margin = joint.sum(axis=1, keepdims=True)
    by_joint = (by_masses - (by_masses * joint).sum(axis=1, keepdims=True) / margin) / margin
    structure.latent_coefficients(gradient)[:] += by_table(by_joint[None])


def _mix_responses(
    structure: Structure, coefficients: Array, shares: Array, by_shares: Array, gradient: Array
) -> None:
    """Fill in the dependent slots' ``shares``, as `over_responses` has them, and follow those back."""
    layout, ability = Slots.of(structure, TIMES), structure.grid[ABILITY]
    masses = association.conditional_masses(structure, coefficients, SLOWNESS, POPULATION.normal)
    part, by_masses = structure.part_with_factors(RESPONSES), np.zeros(masses.shape)
    first_slots = dict(zip(layout.partners.tolist(), layout.first + 1, strict=True))
    for family, values in structure.items_of(coefficients, RESPONSES):
        chances, positions = family.probabilities(values, ability), structure.positions(family)
        if part:
            chances = (
                chances
                @ part.given_ability(structure, coefficients, ability)[structure.specific_of[positions]]
            )
        rows = [row for row, position in enumerate(positions) if position in first_slots]
        slots = np.array([first_slots[k] for k in positions[rows]], int)[:, None] + np.arange(
            chances.shape[1]
        )
        shares[slots] = chances[rows] @ masses.T
        by_masses += np.tensordot(by_shares[slots], chances[rows], ((0, 1), (0, 1)))
        if not part:
            by_chances = np.zeros(chances.shape)
            by_chances[rows] = by_shares[slots] @ masses
            _by_central_chances(structure, family, values, ability, by_chances, gradient)
    if has_plain_scale(structure):
        by_conditional_masses(structure, coefficients, by_masses, gradient)


def _by_central_chances(
    structure: Structure, family: Items, values: Array, rule: Rule, by_central: Array, gradient: Array
) -> None:
    chances = family.all_probabilities(values, rule)
    by_chances = np.zeros(chances.shape)
    by_chances[:: family.versions] = by_central
    _by_chances(structure, family, values, rule, chances, by_chances, gradient)


def _by_chances(
    structure: Structure,
    family: Items,
    values: Array,
    rule: Rule,
    chances: Array,
    by_chances: Array,
    gradient: Array,
) -> None:
    """Of every version. They are the softmax of the table's rows, weighted by the outcomes' features."""
    if _is_spline(family):
        by_logs = chances * (by_chances - (chances * by_chances).sum(axis=1, keepdims=True))
        counts = family.outcomes.features[:, : family.rows // family.versions].T @ by_logs
        by_values = family.evaluate(values, rule).gradient(counts.reshape(len(values), family.rows, -1))
        gradient[structure.place(family)] += by_values.ravel()


def _is_spline(family: Family) -> bool:
    return bool(family.size) and isinstance(getattr(family, "base", family), SplineItems)
