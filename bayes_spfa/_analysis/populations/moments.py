"""The groups' means, SDs and dependence, and the latent regression, for one set of coefficients."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayes_spfa._analysis.populations.grouping import groups_in_fit, slope_solver
from bayes_spfa._basics.types import Array, Tables
from bayes_spfa._families import ABILITY, KINDS, SLOWNESS
from bayes_spfa._likelihood import Sample
from bayes_spfa._parts import Covariates
from bayes_spfa._parts.background.priors import GroupPriors
from bayes_spfa._structure import Factor, Structure
from bayes_spfa._view import association

#: The place of η² among the `measures_of` any model.
ETA2 = 4
#: The regression is summarised over so many persons, and the most extreme few on each term.
_PERSONS, _EXTREMES = 4000, 20


def group_masses(structure: Structure, tables: Tables) -> list[Array]:
    """Each group's part of `Structure.kind_masses`."""
    priors = GroupPriors(structure, tables)
    nodes = priors.shares[:, None, None] * priors.densities_on_grid
    return [structure.kind_masses(tables._replace(nodes=masses), group) for group, masses in enumerate(nodes)]


class Measure(NamedTuple):
    """A column of `group_measures`."""

    name: str
    moment: str  # "mean", "sd" or "eta2"
    factors: tuple[Factor, ...]  # that it is about


def measures_of(structure: Structure) -> list[Measure]:
    general = structure.axes[ABILITY], structure.axes[SLOWNESS]
    moments = [
        Measure(f"{factor.name}_{moment}", moment, (factor,))
        for factor in (*general, *structure.axes[len(KINDS) :])
        for moment in factor.GROUP_MOMENTS
    ]
    return [*moments[:ETA2], Measure("eta2", "eta2", general), *moments[ETA2:]]


def group_measures(structure: Structure, coefficients: Array) -> Array:
    """(groups, `measures_of`), on the scale of the whole. Those of a factor that is not fitted are NaN."""
    tables = structure.latent_tables(coefficients)
    densities = GroupPriors(structure, tables).densities_on_grid
    moments, eta2 = np.full((len(KINDS), 2, len(densities)), np.nan), np.full(len(densities), np.nan)
    for axis in structure.kinds:
        mean, square = np.array(structure.node_scores(coefficients, axis)) @ densities.sum(axis=2 - axis).T
        moments[axis] = mean, np.sqrt(np.abs(square - mean**2))
    if structure.is_joint:
        (mean, sd), margins = moments[ABILITY], densities.sum(axis=2)
        given_slowness = densities @ structure.node_scores(coefficients, ABILITY)[0] / (margins + 1e-300)
        eta2 = (margins * (given_slowness - mean[:, None]) ** 2).sum(axis=1) / sd**2
    further = [part.group_moments(structure, coefficients, tables) for part in structure.parts_with_factors]
    return np.column_stack([*moments[ABILITY], *moments[SLOWNESS], eta2, *further])


def group_densities(structure: Structure, coefficients: Array, points: Array) -> Array:
    """(groups, slowness, ability), on the reported scale."""
    rules = [association.rule_for(structure, coefficients, axis, points) for axis in (SLOWNESS, ABILITY)]
    whole = association.joint_density(structure, coefficients, points)
    return whole * _ratios(structure, coefficients, *rules)


def group_regressions(structure: Structure, coefficients: Array, points: Array) -> Array:
    """Mean ability given slowness, (groups, points)."""
    rule = association.rule_for(structure, coefficients, SLOWNESS, points)
    masses = association.conditional_masses(structure, coefficients, SLOWNESS, points)
    masses = masses * _ratios(structure, coefficients, rule, structure.grid[ABILITY])
    return masses @ structure.node_scores(coefficients, ABILITY)[0] / masses.sum(axis=2)


def _ratios(structure: Structure, coefficients: Array, *grid: object) -> Array:
    """Each group's density over the whole's."""
    groups = structure.of_parts["groups"]
    log_ratios = groups.table(structure.of_family(groups, coefficients), grid)
    return np.exp(log_ratios) / np.array(groups.shares)[:, None, None]


def regression_slopes(structure: Structure, sample: Sample) -> Callable[[Array], Array]:
    """A function from coefficients to the slopes (terms, axes), in SDs of the whole per unit of each term.

    They are the least-squares slopes, within groups, of the persons' prior means on their covariates. So what a
    covariate does by way of guessing is a part of its slope.
    """
    covariates, inside = Covariates.of(structure), np.flatnonzero(sample.weights)
    assert covariates is not None
    assert sample.covariates is not None
    groups = groups_in_fit(sample)
    stated = sample.covariates[inside] - covariates.centres[groups, : covariates.stated]
    extremes = np.argsort(-np.abs(stated), axis=0)[:_EXTREMES]
    chosen = np.union1d(np.arange(0, len(groups), -(-len(groups) // _PERSONS)), extremes)
    groups, persons = groups[chosen], sample.take(inside[chosen])
    members = [np.flatnonzero(groups == group) for group in range(groups.max() + 1)]
    whitened = covariates.whitened(persons.covariates, persons.guessed, groups)
    solver = slope_solver(stated[chosen], groups, persons.weights)

    def slopes(coefficients: Array) -> Array:
        tables, means = structure.latent_tables(coefficients), np.empty((len(groups), len(KINDS)))
        scores = [structure.node_scores(coefficients, axis)[0] for axis in (SLOWNESS, ABILITY)]
        tilts = whitened @ tables.further["slopes"]
        slow, able = (np.exp(np.outer(tilts[:, k], rule.normal)) for k, rule in enumerate(structure.grid))
        ability = np.empty(able.shape)
        for rows, prior in zip(members, GroupPriors(structure, tables).node_masses, strict=False):
            margins = (able[rows] @ prior.T) * slow[rows], (slow[rows] @ prior) * able[rows]
            ability[rows] = margins[ABILITY] / margins[ABILITY].sum(axis=1, keepdims=True)
            for axis, margin in enumerate(margins):
                means[rows, axis] = margin @ scores[axis] / margin.sum(axis=1)
        for part in structure.parts_with_factors:
            means = np.hstack([means, part.prior_means(structure, coefficients, tables, persons, ability)])
        return solver @ means

    return slopes
