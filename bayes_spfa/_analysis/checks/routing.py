"""Residuals that stay valid when what a person sees depends on their earlier answers.

The persons who got an item are then not the population, and an item that routes is tied to the later ones. But
whether a variable is observed never depends on its own value. So with e = y − E(y | factors), the sum of e times
anything that was known before has mean 0, in whatever order the items came. The factors are drawn from each
person's posterior, which is right under any such design (Mislevy & Wu, 1996).

On complete data, observed minus implied covariance is the mean of e₁e₂ + e₁p₂ + p₁e₂, with p = E(y | factors),
plus a term for the latent density. Here the first product is averaged over the persons who have both variables,
and the others over all who have the one whose e it holds.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import ndtri

from bayes_spfa._basics.types import Array
from bayes_spfa._families import KINDS
from bayes_spfa._likelihood import Nodes, Sample
from bayes_spfa._structure import Structure
from bayes_spfa._view.correlations import ROWS
from bayes_spfa._view.outcomes import Outcomes
from bayes_spfa._view.variables import score_matrix, version_matrix

#: A variable, and a function of its score.
Feature = tuple[int, Callable[[Array], Array]]

#: A design is selective if the persons who have some variable differ from all by so many SDs, and significantly.
_LEAST_SHIFT, _LEVEL = 0.05, 0.01


def is_selective(structure: Structure, coefficients: Array, sample: Sample) -> bool:
    """Whether who has a variable goes with the factors, as under routing and unlike in rotated booklets."""
    sample = sample.take(np.flatnonzero(sample.weights))
    n, tables = len(sample.weights), structure.tables(coefficients)
    counts = np.concatenate(
        [np.bincount(own.variable, minlength=own.n_variables) for own in (sample.times, sample.responses)]
    )
    if (counts == n).all():
        return False
    scores = np.empty((len(structure.factors), n))
    for place, found in sample.posteriors(structure, tables):
        for own, factor in zip(scores, structure.factors, strict=True):
            own[place] = found.margins[factor.axis] @ structure.node_scores(coefficients, factor.axis)[0]
    counts, critical = np.maximum(counts, 1), -ndtri(_LEVEL / (4 * len(counts)))
    for own in scores:
        own = own - own.mean()
        sums = [
            np.bincount(cells.variable, own[cells.person], cells.n_variables)
            for cells in (sample.times, sample.responses)
        ]
        squares = [
            np.bincount(c.variable, own[c.person] ** 2, c.n_variables)
            for c in (sample.times, sample.responses)
        ]
        errors = np.sqrt(np.maximum(np.concatenate(squares) / counts, own.var()) * (1 / counts - 1 / n))
        if (np.abs(np.concatenate(sums)) / counts > np.maximum(_LEAST_SHIFT, critical * errors)).any():
            return True
    return False


def plain_features(structure: Structure) -> list[Feature]:
    return [(k, np.asarray) for k in range(len(structure.time_names) + len(structure.response_names))]


def feature_matrix(features: Sequence[Feature], scores: Array) -> Array:
    """(persons, features), NaN where the variable is missing."""
    columns = np.column_stack([function(scores[:, variable]) for variable, function in features])
    return np.where(np.isnan(scores[:, [variable for variable, _ in features]]), np.nan, columns)


def conditional_residuals(
    outcomes: Outcomes, features: Sequence[Feature], samples: Sequence[Sample], nodes: Nodes
) -> Array:
    """The residual correlations of the features, (samples, features, features), for samples of the same persons.

    All are in units of the first sample's SDs.
    """
    structure, owners = outcomes.structure, [variable for variable, _ in features]
    tables = [outcomes.expected(*feature) for feature in features]
    firsts = np.cumsum([0, *map(len, tables)])[:-1]
    width = max(map(structure.kind_size, KINDS))
    table = np.vstack([np.pad(own, ((0, 0), (0, width - own.shape[1]))) for own in tables])
    persons, size = np.flatnonzero(samples[0].weights), len(features)
    pairs, seen_sums, powers = np.zeros((size, size)), np.zeros((size, size)), np.zeros((2, size))
    products, crossed, sums = *np.zeros((2, len(samples), size, size)), np.zeros((len(samples), size, 1))
    for part in np.array_split(persons, -(-len(persons) // ROWS)):
        at = np.vstack([structure.variable_nodes(nodes[:, part], kind) for kind in KINDS])[owners].T
        central, weights = table[firsts, at], samples[0].weights[part, None]
        for k, sample in enumerate(samples):
            values = feature_matrix(features, score_matrix(structure, sample.take(part)))
            has_versions = len(table) > size
            own = (
                table[firsts + version_matrix(structure, sample.take(part))[:, owners], at]
                if has_versions
                else central
            )
            errors = np.nan_to_num(values - own)
            products[k] += errors.T @ (errors * weights)
            crossed[k] += errors.T @ (central * weights)
            sums[k] += errors.T @ weights
            if not k:
                mass = ~np.isnan(values) * weights
                pairs += mass.T @ ~np.isnan(values)
                seen_sums += mass.T @ central
                powers += [np.nansum(mass * values**power, axis=0) for power in (1, 2)]
    with np.errstate(divide="ignore", invalid="ignore"):
        counts = pairs.diagonal()[:, None]
        one_sided = (crossed - sums * seen_sums / counts) / counts
        sds = np.sqrt(powers[1] / counts[:, 0] - (powers[0] / counts[:, 0]) ** 2)
        return (products / pairs + one_sided + one_sided.transpose(0, 2, 1)) / np.outer(sds, sds)
