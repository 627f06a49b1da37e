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
from bayes_spfa._view.correlations import person_blocks
from bayes_spfa._view.outcomes import Outcomes
from bayes_spfa._view.variables import score_matrix, variable_items, version_matrix
from bayes_spfa._view.view import View

#: A variable, and a function of its score.
Feature = tuple[int, Callable[[Array], Array]]

#: A design is selective if the persons who have some variable differ from all by so many SDs, and significantly.
_LEAST_SHIFT, _LEVEL = 0.05, 0.01


def is_selective(view: View) -> bool:
    """Whether who has a variable goes with the factors, as under routing and unlike in rotated booklets."""
    sample, factors = view.sample.take(np.flatnonzero(view.sample.weights)), view.structure.factors
    n, kinds = len(sample.weights), (sample.times, sample.responses)
    if all(len(cells.value) == n * cells.n_variables for cells in kinds):
        return False

    def sums(by_person: Array) -> Array:
        """For each variable, over the persons who have it."""
        return np.hstack([np.bincount(c.variable, by_person[c.person], c.n_variables) for c in kinds])

    counts, factor_scores = np.maximum(sums(np.ones(n)), 1), np.empty((len(factors), n))
    for rows, _, posteriors in view.chunks(sample):
        factor_scores[:, rows] = [posteriors.margins[f.axis] @ view.node_scores(f.axis)[0] for f in factors]
    critical = -ndtri(_LEVEL / (4 * len(counts)))
    for centred in factor_scores - factor_scores.mean(axis=1, keepdims=True):
        errors = np.sqrt(np.maximum(sums(centred**2) / counts, centred.var()) * (1 / counts - 1 / n))
        if (np.abs(sums(centred)) / counts > np.maximum(_LEAST_SHIFT, critical * errors)).any():
            return True
    return False


def plain_features(structure: Structure) -> list[Feature]:
    return [(k, np.asarray) for k in range(len(variable_items(structure)))]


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
    structure, variables, size = outcomes.structure, [variable for variable, _ in features], len(features)
    curves = [outcomes.expected(*feature) for feature in features]  # p, each (versions, nodes)
    firsts, width = np.cumsum([0, *map(len, curves)])[:-1], max(map(structure.kind_size, KINDS))
    table = np.vstack([np.pad(versions, ((0, 0), (0, width - versions.shape[1]))) for versions in curves])
    # Weighted sums. Of the first sample: of 1 over each pair, of p₂ over who has the first, and of y and y².
    pairs, seen_sums, powers = np.zeros((size, size)), np.zeros((size, size)), np.zeros((2, size))
    # Of each sample: of e₁e₂, e₁p₂ and e₁.
    products, crossed, sums = *np.zeros((2, len(samples), size, size)), np.zeros((len(samples), size, 1))
    for rows in person_blocks(samples[0].weights):
        at = np.vstack([structure.variable_nodes(nodes[:, rows], kind) for kind in KINDS])[variables].T
        central, weights = table[firsts, at], samples[0].weights[rows, None]
        for k, persons in enumerate(sample.take(rows) for sample in samples):
            values, expected = feature_matrix(features, score_matrix(structure, persons)), central
            if len(table) > size:  # some variable has several versions
                expected = table[firsts + version_matrix(structure, persons)[:, variables], at]
            errors = np.nan_to_num(values - expected)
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
