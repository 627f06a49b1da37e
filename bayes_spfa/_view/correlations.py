"""Pearson's correlations of the variables in the data, each over the persons who have both.

1. For each pair (x, y), add up those persons' weights w, and w x, w x² and w xy. With 0 for what is missing, each is
   one product of matrices. A block of persons is taken at a time, so that memory stays bounded.
2. The sums give the pair's own means and variances, and so its correlation.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._likelihood import Sample
from bayes_spfa._structure import Structure
from bayes_spfa._view.variables import score_matrix

#: A pair seen together in fewer persons has no correlation to speak of.
FEWEST_PERSONS = 10
_BLOCK = 8192


def person_blocks(weights: Array) -> list[Array]:
    """The persons who have a weight, at most `_BLOCK` at a time."""
    persons = np.flatnonzero(weights)
    return np.array_split(persons, -(-len(persons) // _BLOCK))


def pairwise_correlations(weights: Array, rows_of: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Weighted correlations of the columns that ``rows_of(persons)`` gives, and the weight behind each."""
    sums = np.zeros((4, 1, 1))
    for persons in person_blocks(weights):
        scores, mass = rows_of(persons), weights[persons, None]
        seen = ~np.isnan(scores)
        if not seen.all():  # or else every pair has the same persons, and one column of weights serves
            scores, mass = np.where(seen, scores, 0), seen * mass
        of_block = seen.T @ mass, scores.T @ mass, (scores**2).T @ mass, scores.T @ (scores * mass)
        sums = sums + np.array(np.broadcast_arrays(*of_block))
    with np.errstate(divide="ignore", invalid="ignore"):
        means, squares, products = sums[1:] / sums[0]  # of the row's variable; the transpose has the column's
        variances = squares - means**2
        variances[variances < 1e-12] = np.nan
        return (products - means * means.T) / np.sqrt(variances * variances.T), sums[0]


def observed_correlations(structure: Structure, sample: Sample) -> Array:
    return pairwise_correlations(sample.weights, lambda rows: score_matrix(structure, sample.take(rows)))[0]


def pair_sizes(structure: Structure, sample: Sample) -> Array:
    """The number of persons who have both variables."""
    blocks = (score_matrix(structure, sample.take(persons)) for persons in person_blocks(sample.weights))
    return np.asarray(sum(seen.T @ seen for seen in (1.0 * ~np.isnan(block) for block in blocks))).astype(int)
