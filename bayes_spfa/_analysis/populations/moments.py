"""The groups' means, SDs and dependence, and the latent regression, for one set of coefficients."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bayes_spfa._basics.types import Array, Tables
from bayes_spfa._families import ABILITY, PACING, SLOWNESS
from bayes_spfa._likelihood import Sample
from bayes_spfa._parts.background.priors import GroupPriors
from bayes_spfa._parts.domains.priors import WHOLE, DomainPriors
from bayes_spfa._parts.pacing.terms import tilted_links
from bayes_spfa._structure import Structure
from bayes_spfa._view import association

GROUP_MEASURES = ("ability_mean", "ability_sd", "slowness_mean", "slowness_sd", "eta2")
#: The regression is summarised over so many persons, and the most extreme few on each term.
_PERSONS, _EXTREMES = 4000, 20


def measure_names(structure: Structure) -> tuple[str, ...]:
    of_domains = (f"{factor.name}_{name}" for factor in structure.domain_factors for name in ("mean", "sd"))
    return *GROUP_MEASURES, *["pacing_mean"] * bool(structure.pacing), *of_domains


def group_masses(structure: Structure, tables: Tables) -> list[tuple[Array, Array]]:
    """Each group's part of the node masses, and its distribution of pacing given ability, or a 1 without pacing."""
    priors = GroupPriors(structure, tables)
    nodes, links = (priors.shares[:, None] * priors.densities).reshape(-1, *tables.nodes.shape), None
    if structure.shifts:
        tilts = (
            np.vstack([structure.shifts.background(group, None) for group in range(len(nodes))])
            @ tables.shifts
        )
        links = tilted_links(tables.link[0], structure.rules[PACING].normal, tilts)
    return [(own, np.ones((1, 1)) if links is None else links[group]) for group, own in enumerate(nodes)]


def whole_masses(structure: Structure, coefficients: Array) -> Array:
    """As `Tables.by_kind`, with the groups' differences in pacing."""
    tables = structure.tables(coefficients)
    if not (structure.groups and structure.pacing):
        return tables.by_kind
    return np.sum(
        [
            tables._replace(nodes=own, link=link[None]).by_kind
            for own, link in group_masses(structure, tables)
        ],
        0,
    )


def group_measures(structure: Structure, coefficients: Array) -> Array:
    """(groups, `measure_names`), on the scale of the whole. Those of a factor that is not fitted are NaN."""
    tables = structure.latent_tables(coefficients)
    priors = GroupPriors(structure, tables)
    densities = priors.densities.reshape(-1, *tables.nodes.shape)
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
    if structure.pacing:
        scores = structure.node_scores(coefficients, PACING)[0]
        columns.append(
            [scores @ link @ own.sum(axis=0) / own.sum() for own, link in group_masses(structure, tables)]
        )
    if structure.domains:
        columns += list(_domain_moments(structure, tables, priors))
    return np.column_stack(columns)


def _domain_moments(structure: Structure, tables: Tables, priors: GroupPriors) -> Array:
    """Each domain's mean and then its SD in the groups, (2 × domains, groups)."""
    found, nodes = DomainPriors(structure, tables, priors), structure.grid[ABILITY].normal
    margins = priors.densities.reshape(-1, *tables.nodes.shape).sum(axis=1)
    mean, square = (margins @ nodes[:, None] ** power for power in (1, 2))
    intercept, slope, sd = (own[:WHOLE] for own in found.lines[:3])
    crossed = priors.with_background(ABILITY)[len(margins) :] @ found.effects
    variance = slope**2 * (square - mean**2) + 2 * slope * crossed + (found.effects**2).sum(axis=0) + sd**2
    return np.dstack([intercept + slope * mean, np.sqrt(variance)]).reshape(len(margins), -1).T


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
    family, values = next(each for each in structure.split(coefficients) if each[0] is structure.groups)
    return np.exp(family.table(values, grid)) / np.array(family.shares)[:, None, None]


def regression_slopes(structure: Structure, sample: Sample) -> Callable[[Array], Array]:
    """A function from coefficients to the slopes (terms, axes), in SDs of the whole per unit of each term.

    They are the least-squares slopes, within groups, of the persons' prior means on their covariates. So what a
    covariate does by way of guessing is a part of its slope.
    """
    assert structure.slopes is not None
    sample = sample.take(np.flatnonzero(sample.weights))
    assert sample.covariates is not None
    groups = np.zeros(len(sample.weights), dtype=int) if sample.groups is None else sample.groups
    centred = sample.covariates - structure.slopes.centres[groups, : structure.slopes.stated]
    extremes = np.argsort(-np.abs(centred), axis=0)[:_EXTREMES]
    chosen = np.union1d(np.arange(0, len(groups), -(-len(groups) // _PERSONS)), extremes)
    groups, centred, weights = groups[chosen], centred[chosen], sample.weights[chosen]
    persons = sample.take(chosen)
    members = [np.flatnonzero(groups == group) for group in range(groups.max() + 1)]
    whitened = structure.slopes.whitened(persons.covariates, persons.guessed, groups)
    assert whitened is not None
    design = np.column_stack([centred, groups[:, None] == np.unique(groups)]) * np.sqrt(weights)[:, None]
    solver = (np.linalg.pinv(design / np.abs(design).max(axis=0)).T / np.abs(design).max(axis=0)).T * np.sqrt(
        weights
    )

    def slopes(coefficients: Array) -> Array:
        tables, axes = structure.latent_tables(coefficients), len(structure.rules)
        means = np.empty((len(groups), axes + len(structure.domains)))
        scores = [structure.node_scores(coefficients, axis)[0] for axis in (SLOWNESS, ABILITY)]
        tilts = whitened @ tables.slopes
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
        if structure.pacing:
            paced = np.exp(np.outer(persons.pacing_tilts(structure, tables), structure.rules[PACING].normal))
            sums = (paced * structure.node_scores(coefficients, PACING)[0]) @ tables.link[0]
            means[:, PACING] = (ability * sums / (paced @ tables.link[0])).sum(axis=1)
        if structure.domains:
            found, general = DomainPriors(structure, tables), ability @ structure.grid[ABILITY].normal
            means[:, axes:] = found.lines.slope[groups] * general[:, None] + whitened @ found.effects
        return solver[: centred.shape[1]] @ means

    return slopes
