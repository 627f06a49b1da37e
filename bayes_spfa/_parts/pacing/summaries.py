"""What pacing does to each time, and how it goes with ability, for one set of coefficients."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes_spfa._basics.quadrature import normal_rule
from bayes_spfa._basics.types import Array
from bayes_spfa._families import ABILITY, SLOWNESS
from bayes_spfa._parts.background.priors import GroupPriors
from bayes_spfa._parts.pacing.part import pacing_of
from bayes_spfa._structure import Structure
from bayes_spfa._view.association import rule_for
from bayes_spfa._view.times import over_responses, slot_means

#: A slope over a standard normal variable is exact for a cubic between these points.
_ENDS = np.array([-1, 1]) * 3**0.5


def loadings(structure: Structure, coefficients: Array) -> Array:
    """The rise in each time's mean natural log for an SD of pacing, over a standard normal slowness."""
    rule = population = normal_rule(17, 4.0)
    if structure.populations:
        rule = replace(rule_for(structure, coefficients, SLOWNESS, rule.normal), masses=rule.masses)
    centre, sd = pacing_of(structure).node_scale(coefficients)
    below, above = slot_means(structure, coefficients, rule, centre + sd * _ENDS)
    by_time = over_responses(
        structure, coefficients, SLOWNESS, population.normal, (above - below) / np.ptp(_ENDS)
    )
    return np.log(10) * np.array(structure.decades) * (by_time @ rule.masses)


def with_ability(structure: Structure, coefficients: Array) -> float:
    """The correlation of pacing and ability among all persons. The link's own is that within a background."""
    factor, tables = pacing_of(structure), structure.latent_tables(coefficients)
    within, sd = np.tanh(factor.atanh_correlation(coefficients)), factor.location(coefficients)[1]
    if structure.latent.OWN_SCALE:
        joint = factor.given_ability(tables) * structure.margin(tables, ABILITY)
        within = factor.points(coefficients) @ joint @ structure.node_scores(coefficients, ABILITY)[0]
        sd = factor.node_scale(coefficients)[1]
    if not factor.shifts:
        return float(within)
    # A tilt moves a normal variable by its variance, here in SDs of the untilted pacing.
    moves = sd * (1 - within**2) * tables.further["shifts"]
    with_moves = GroupPriors(structure, tables).with_background(ABILITY)[: len(moves)] @ moves
    variance = 1 + 2 * within * with_moves + moves @ factor.shifts.covariance @ moves
    return float((within + with_moves) / np.sqrt(variance))
