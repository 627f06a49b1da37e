"""What pacing does to each time, and how much of ability the times explain, for one set of coefficients."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bayes_spfa._analysis.items.curves import over_responses
from bayes_spfa._basics.quadrature import normal_rule
from bayes_spfa._basics.types import Array
from bayes_spfa._families import ABILITY, PACING, RESPONSES, SLOWNESS, TIMES
from bayes_spfa._likelihood import Sample, Slots
from bayes_spfa._parts.background.priors import GroupPriors
from bayes_spfa._structure import Structure
from bayes_spfa._view.association import rule_for

#: A slope over a standard normal variable is exact for a cubic between these points.
_ENDS = np.array([-1, 1]) * 3**0.5
#: What the times predict is taken over at most so many persons.
_PERSONS = 2000


def loadings(structure: Structure, coefficients: Array) -> Array:
    """The rise in each time's mean natural log for an SD of pacing, over a standard normal slowness."""
    rule = population = normal_rule(17, 4.0)
    if structure.anchors:
        rule = replace(rule_for(structure, coefficients, SLOWNESS, rule.normal), masses=rule.masses)
    centre, sd = structure.pacing_scale(coefficients)
    slopes = []
    for family, values, _ in Slots.of(structure, TIMES).batches(coefficients):
        chances = family.all_probabilities(values, rule)
        exp_tilts = structure.exp_tilts(coefficients, family, centre + sd * _ENDS).repeat(
            family.versions, axis=0
        )
        scores = structure.outcome_scores(family).repeat(family.versions, axis=0)
        means = (exp_tilts * scores[:, None]) @ chances / (exp_tilts @ chances)
        slopes.append((means[:, 1] - means[:, 0]) / np.ptp(_ENDS))
    by_time = over_responses(structure, coefficients, SLOWNESS, population.normal, np.vstack(slopes))
    return np.log(10) * np.array(structure.decades) * (by_time @ rule.masses)


def difficulties(structure: Structure, coefficients: Array, timed: Array) -> Array:
    """For each time, the share of its responses' points that the population misses; NaN if it has no response.

    ``timed`` is `Recipe.time_of_responses`.
    """
    if RESPONSES not in structure.kinds:
        return np.full(len(structure.time_names), np.nan)
    margin = structure.latent_tables(coefficients).margins[structure.curve_axes(RESPONSES)[0]]
    means = structure.moments(coefficients, RESPONSES, structure.grid[ABILITY])[0] @ margin
    lowest, highest = (np.array([end(own) for own in structure.category_scores]) for end in (min, max))
    missed, points = (
        np.bincount(timed[timed >= 0], own[timed >= 0], len(structure.time_names))
        for own in (highest - means, highest - lowest)
    )
    return missed / np.where(points > 0, points, np.nan)


def with_ability(structure: Structure, coefficients: Array) -> float:
    """The correlation of pacing and ability among all persons. The link's own is that within a background."""
    assert structure.link is not None
    link, tables = structure.of_family(structure.link, coefficients), structure.latent_tables(coefficients)
    within, sd = np.tanh(link[0, 0]), structure.location(coefficients, PACING)[1]
    if structure.latent.OWN_SCALE:
        pacing, ability = (structure.node_scores(coefficients, axis)[0] for axis in (PACING, ABILITY))
        within = pacing @ (tables.link[0] * tables.nodes.sum(axis=0)) @ ability
        sd = structure.pacing_scale(coefficients)[1]
    if not structure.shifts:
        return float(within)
    # A tilt moves a normal variable by its variance, here in SDs of the untilted pacing.
    moves = sd * (1 - within**2) * tables.shifts
    with_moves = GroupPriors(structure, tables).with_background(ABILITY)[: len(moves)] @ moves
    variance = 1 + 2 * within * with_moves + moves @ structure.shifts.covariance @ moves
    return float((within + with_moves) / np.sqrt(variance))


def predicted_by_times(structure: Structure, sample: Sample) -> Callable[[Array], float]:
    """A function from coefficients to the share of the variance of ability that the persons' own times predict.

    It is the reliability of the scores that they would get from their times alone. Groups and covariates do not
    count. A time that depends on its response is read given that response, whose own evidence is left out. So what
    the time gives away about its answer neither adds to the share nor blurs it.
    """
    timed, plain = np.flatnonzero(sample.weights * sample.times.per_person), structure.without_domains
    persons = sample.take(timed[:: -(-len(timed) // _PERSONS)])
    likelihood = replace(persons, conditioned=False).likelihood(plain)

    def share(coefficients: Array) -> float:
        scores = np.array(structure.node_scores(coefficients, ABILITY))
        tables = structure.tables(coefficients)
        posteriors = likelihood.posteriors(tables._replace(responses=np.zeros_like(tables.responses)))
        means, squares = posteriors.means(ABILITY, scores).T
        between = np.cov(means, aweights=persons.weights, ddof=0)
        return float(between / (between + np.average(squares - means**2, weights=persons.weights)))

    return share
