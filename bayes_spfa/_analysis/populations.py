"""The groups' means, SDs and dependence, and the latent regression, for one set of coefficients."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bayes_spfa._analysis import association
from bayes_spfa._basics.types import Array
from bayes_spfa._families import ABILITY, SLOWNESS, Structure
from bayes_spfa._likelihood import Sample
from bayes_spfa._likelihood.priors import GroupPriors

GROUP_MEASURES = ("ability_mean", "ability_sd", "slowness_mean", "slowness_sd", "eta2")
#: The regression is summarised over so many persons, and the most extreme few on each term.
_PERSONS, _EXTREMES = 4000, 20


def group_measures(structure: Structure, coefficients: Array) -> Array:
    """(groups, `GROUP_MEASURES`), on the scale of the whole. Those of a factor that is not fitted are NaN."""
    tables = structure.tables(coefficients)
    densities = GroupPriors(structure, tables).densities.reshape(-1, *tables.nodes.shape)
    found = {}
    for axis in (ABILITY, SLOWNESS):
        mean, square = np.array(structure.node_scores(coefficients, axis)) @ densities.sum(axis=2 - axis).T
        found[axis] = np.array([mean, np.sqrt(np.abs(square - mean**2))]) + (
            0 if axis in structure.kinds else np.nan
        )
    margins = densities.sum(axis=2)
    means = densities @ structure.node_scores(coefficients, ABILITY)[0] / (margins + 1e-300)
    between = (margins * (means - found[ABILITY][0][:, None]) ** 2).sum(axis=1)
    return np.column_stack(
        [*found[ABILITY], *found[SLOWNESS], between / found[ABILITY][1] ** 2 + 0 * found[SLOWNESS][0]]
    )


def group_densities(structure: Structure, coefficients: Array, points: Array) -> Array:
    """(groups, slowness, ability), on the reported scale."""
    rules = [association.rule_for(structure, coefficients, axis, points) for axis in (SLOWNESS, ABILITY)]
    return association.joint_density(structure, coefficients, points) * _ratios(
        structure, coefficients, *rules
    )


def group_regressions(structure: Structure, coefficients: Array, points: Array) -> Array:
    """Mean ability given slowness, (groups, points)."""
    rule = association.rule_for(structure, coefficients, SLOWNESS, points)
    weights = association.conditional_weights(structure, coefficients, SLOWNESS, points)
    weights = weights * _ratios(structure, coefficients, rule, structure.grid[ABILITY])
    return weights @ structure.node_scores(coefficients, ABILITY)[0] / weights.sum(axis=2)


def _ratios(structure: Structure, coefficients: Array, *grid: object) -> Array:
    """Each group's density over the whole's."""
    family, values = next(each for each in structure.split(coefficients) if each[0] is structure.groups)
    return np.exp(family.table(values, grid)) / np.array(family.shares)[:, None, None]


def regression_slopes(structure: Structure, sample: Sample) -> Callable[[Array], Array]:
    """A function from coefficients to the slopes (terms, 2), in SDs of the whole per unit of each term.

    They are the least-squares slopes, within groups, of the persons' prior means on their covariates.
    """
    assert structure.slopes is not None
    sample = sample.take(np.flatnonzero(sample.weights))
    assert sample.covariates is not None
    groups = np.zeros(len(sample.weights), dtype=int) if sample.groups is None else sample.groups
    centred = sample.covariates - structure.slopes.centres[groups]
    extremes = np.argsort(-np.abs(centred), axis=0)[:_EXTREMES]
    chosen = np.union1d(np.arange(0, len(groups), -(-len(groups) // _PERSONS)), extremes)
    groups, centred, weights = groups[chosen], centred[chosen], sample.weights[chosen]
    members = [np.flatnonzero(groups == group) for group in range(groups.max() + 1)]
    whitened = centred @ structure.slopes.whitening
    design = np.column_stack([centred, groups[:, None] == np.unique(groups)]) * np.sqrt(weights)[:, None]
    solver = (np.linalg.pinv(design / np.abs(design).max(axis=0)).T / np.abs(design).max(axis=0)).T * np.sqrt(
        weights
    )

    def slopes(coefficients: Array) -> Array:
        tables, means = structure.tables(coefficients), np.empty((len(groups), 2))
        scores = [structure.node_scores(coefficients, axis)[0] for axis in (SLOWNESS, ABILITY)]
        tilts = whitened @ tables.slopes
        slow, able = (
            np.exp(np.outer(tilts[:, axis], rule.normal)) for axis, rule in enumerate(structure.grid)
        )
        for own, prior in zip(members, GroupPriors(structure, tables).node_weights, strict=False):
            margins = (able[own] @ prior.T) * slow[own], (slow[own] @ prior) * able[own]
            means[own] = np.column_stack(
                [margin @ z / margin.sum(axis=1) for margin, z in zip(margins, scores, strict=True)]
            )
        return solver[: centred.shape[1]] @ means

    return slopes
