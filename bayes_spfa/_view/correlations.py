"""Correlations of the variables in the data, over the persons who have both.

Variables are in the order times, then responses. A response counts as its category's score.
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
ROWS = 8192  # persons at a time


def in_parts(weights: Array) -> list[Array]:
    """The persons who have a weight, `ROWS` at a time."""
    persons = np.flatnonzero(weights)
    return np.array_split(persons, -(-len(persons) // ROWS))


def pairwise_correlations(weights: Array, rows_of: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Weighted correlations of the columns that ``rows_of(persons)`` gives, and the weight behind each."""
    sums = np.zeros((4, 1, 1))
    for part in in_parts(weights):
        values = rows_of(part)
        seen = ~np.isnan(values)
        if seen.all():  # then every pair has the same persons
            mass = weights[part, None]
        else:
            values, mass = np.where(seen, values, 0), seen * weights[part, None]
        found = seen.T @ mass, values.T @ mass, (values**2).T @ mass, values.T @ (values * mass)
        sums = sums + np.array(np.broadcast_arrays(*found))
    total, first, second, cross = sums
    with np.errstate(divide="ignore", invalid="ignore"):
        means = first / total
        variances = second / total - means**2
        variances[variances < 1e-12] = np.nan
        return (cross / total - means * means.T) / np.sqrt(variances * variances.T), total


def observed_correlations(structure: Structure, sample: Sample) -> Array:
    return pairwise_correlations(
        sample.weights, lambda persons: score_matrix(structure, sample.take(persons))
    )[0]


def pair_sizes(structure: Structure, sample: Sample) -> Array:
    """The persons who have both variables."""
    seen = (1.0 * ~np.isnan(score_matrix(structure, sample.take(part))) for part in in_parts(sample.weights))
    return np.asarray(sum(part.T @ part for part in seen)).astype(int)
