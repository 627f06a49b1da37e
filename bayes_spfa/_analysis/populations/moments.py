"""The groups' means, SDs and dependence, and the latent regression, for one set of coefficients."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bayes_spfa._basics.types import Array, Tables
from bayes_spfa._families import ABILITY, KINDS, SLOWNESS
from bayes_spfa._likelihood import Sample
from bayes_spfa._parts import Covariates
from bayes_spfa._parts.background.priors import GroupPriors
from bayes_spfa._structure import Structure
from bayes_spfa._view import association

GROUP_MEASURES = ("ability_mean", "ability_sd", "slowness_mean", "slowness_sd", "eta2")
#: The regression is summarised over so many persons, and the most extreme few on each term.
_PERSONS, _EXTREMES = 4000, 20


def group_masses(structure: Structure, tables: Tables) -> list[Array]:
    """Each group's part of `Structure.kind_masses`."""
    priors = GroupPriors(structure, tables)
    nodes = priors.shares[:, None, None] * priors.densities_on_grid
    return [structure.kind_masses(tables._replace(nodes=masses), group) for group, masses in enumerate(nodes)]


def whole_masses(structure: Structure, coefficients: Array) -> Array:
    """As `Structure.kind_masses`, with the groups' differences in a `Tilting`."""
    tables = structure.latent_tables(coefficients)
    if structure.n_groups and structure.tilting:
        return np.sum(group_masses(structure, tables), axis=0)
    return structure.kind_masses(tables)


def measure_names(structure: Structure) -> tuple[str, ...]:
    further = structure.axes[len(KINDS) :]
    return *GROUP_MEASURES, *(
        f"{factor.name}_{moment}" for factor in further for moment in factor.GROUP_MOMENTS
    )


def group_measures(structure: Structure, coefficients: Array) -> Array:
    """(groups, `measure_names`), on the scale of the whole. Those of a factor that is not fitted are NaN."""
    tables = structure.latent_tables(coefficients)
    densities = GroupPriors(structure, tables).densities_on_grid
    found = {}
    for axis in (ABILITY, SLOWNESS):
        mean, square = np.array(structure.node_scores(coefficients, axis)) @ densities.sum(axis=2 - axis).T
        found[axis] = np.array([mean, np.sqrt(np.abs(square - mean**2))]) + (
            0 if axis in structure.kinds else np.nan
        )
    margins = densities.sum(axis=2)
    means = densities @ structure.node_scores(coefficients, ABILITY)[0] / (margins + 1e-300)
    between = (margins * (means - found[ABILITY][0][:, None]) ** 2).sum(axis=1)
    columns = [*found[ABILITY], *found[SLOWNESS], between / found[ABILITY][1] ** 2 + 0 * found[SLOWNESS][0]]
    columns += [part.group_moments(structure, coefficients, tables) for part in structure.parts_with_factors]
    return np.column_stack(columns)


def group_densities(structure: Structure, coefficients: Array, points: Array) -> Array:
    """(groups, slowness, ability), on the reported scale."""
    rules = [association.rule_for(structure, coefficients, axis, points) for axis in (SLOWNESS, ABILITY)]
    return association.joint_density(structure, coefficients, points) * _ratios(
        structure, coefficients, *rules
    )


def group_regressions(structure: Structure, coefficients: Array, points: Array) -> Array:
    """Mean ability given slowness, (groups, points)."""
    rule = association.rule_for(structure, coefficients, SLOWNESS, points)
    masses = association.conditional_masses(structure, coefficients, SLOWNESS, points)
    masses = masses * _ratios(structure, coefficients, rule, structure.grid[ABILITY])
    return masses @ structure.node_scores(coefficients, ABILITY)[0] / masses.sum(axis=2)


def _ratios(structure: Structure, coefficients: Array, *grid: object) -> Array:
    """Each group's density over the whole's."""
    groups = structure.of_parts["groups"]
    return (
        np.exp(groups.table(structure.of_family(groups, coefficients), grid))
        / np.array(groups.shares)[:, None, None]
    )


def regression_slopes(structure: Structure, sample: Sample) -> Callable[[Array], Array]:
    """A function from coefficients to the slopes (terms, axes), in SDs of the whole per unit of each term.

    They are the least-squares slopes, within groups, of the persons' prior means on their covariates. So what a
    covariate does by way of guessing is a part of its slope.
    """
    covariates = Covariates.of(structure)
    assert covariates is not None
    sample = sample.take(np.flatnonzero(sample.weights))
    assert sample.covariates is not None
    groups = np.zeros(len(sample.weights), dtype=int) if sample.groups is None else sample.groups
    centred = sample.covariates - covariates.centres[groups, : covariates.stated]
    extremes = np.argsort(-np.abs(centred), axis=0)[:_EXTREMES]
    chosen = np.union1d(np.arange(0, len(groups), -(-len(groups) // _PERSONS)), extremes)
    groups, centred, weights = groups[chosen], centred[chosen], sample.weights[chosen]
    persons = sample.take(chosen)
    members = [np.flatnonzero(groups == group) for group in range(groups.max() + 1)]
    whitened = covariates.whitened(persons.covariates, persons.guessed, groups)
    assert whitened is not None
    design = np.column_stack([centred, groups[:, None] == np.unique(groups)]) * np.sqrt(weights)[:, None]
    solver = (np.linalg.pinv(design / np.abs(design).max(axis=0)).T / np.abs(design).max(axis=0)).T * np.sqrt(
        weights
    )

    def slopes(coefficients: Array) -> Array:
        tables, means = structure.latent_tables(coefficients), np.empty((len(groups), len(KINDS)))
        scores = [structure.node_scores(coefficients, axis)[0] for axis in (SLOWNESS, ABILITY)]
        tilts = whitened @ tables.further["slopes"]
        slow, able = (
            np.exp(np.outer(tilts[:, axis], rule.normal)) for axis, rule in enumerate(structure.grid)
        )
        ability = np.empty(able.shape)
        for own, prior in zip(members, GroupPriors(structure, tables).node_masses, strict=False):
            margins = (able[own] @ prior.T) * slow[own], (slow[own] @ prior) * able[own]
            ability[own] = margins[ABILITY] / margins[ABILITY].sum(axis=1, keepdims=True)
            means[own, :2] = np.column_stack(
                [margin @ z / margin.sum(axis=1) for margin, z in zip(margins, scores, strict=True)]
            )
        for part in structure.parts_with_factors:
            means = np.hstack([means, part.prior_means(structure, coefficients, tables, persons, ability)])
        return solver[: centred.shape[1]] @ means

    return slopes
