"""Intervals for the observed correlations, from the data alone.

With x and y in SDs, a correlation is the ratio of the sums of u = xy and s = (x² + y²) / 2. Its interval holds each c
for which the sum of u − c·s lies within z times the root of the sum of its squares (Fieller, 1954). For many persons
that is the delta method's interval, whatever the distributions. Unlike that, it stays wide where a few persons make
the correlation, as with two rare answers or two long breaks.

The data may by chance hold none of those persons, so the interval is at least that for normal variables (Fisher, 1921).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from bayes_spfa._basics.types import Array
from bayes_spfa._families import RESPONSES
from bayes_spfa._likelihood import Sample
from bayes_spfa._structure import Structure
from bayes_spfa._view.correlations import in_parts
from bayes_spfa._view.variables import cell_scores, score_matrix

#: The design effects come from at most so many clusters, evenly spaced.
_CLUSTERS = 500

#: From persons to their scores in SDs, with 0 where one is missing, and to 1 where it is not: (persons, variables).
_Rows = Callable[[Array], tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class CorrelationErrors:
    """Each array has a value for each pair. The sums have squared weights, and are over the squared sum of weights."""

    observed: Array
    ones: Array  # the sum of 1, and so the reciprocal of the effective number of persons (Kish, 1965)
    uu: Array
    us: Array
    ss: Array
    design_effects: Array

    @classmethod
    def of(
        cls,
        structure: Structure,
        sample: Sample,
        clusters: Array | None,
        pairs: tuple[Array, Array],
        observed: Array,
    ) -> CorrelationErrors:
        """``pairs`` are the numbers of the first variables and of the second, and ``observed`` their correlations."""
        variables, places = np.unique(pairs, return_inverse=True)
        first, second = places.reshape(2, -1)
        rows, sums = (
            _standard_rows(structure, sample, variables),
            np.zeros((5, len(variables), len(variables))),
        )
        for part in in_parts(sample.weights):
            (scores, seen), weights = rows(part), sample.weights[part, None]
            squares = scores**2
            weighted_seen, weighted_squares = weights * seen, weights * squares
            sums[0] += weighted_seen.T @ seen
            sums[1] += weighted_seen.T @ weighted_seen
            sums[2] += weighted_squares.T @ weighted_squares
            sums[3] += (weighted_squares * scores).T @ (weights * scores)
            sums[4] += (weighted_squares * squares).T @ weighted_seen
        total, *means = (sums[:, first, second] + sums[:, second, first]) / 2
        ones, uu, us, fourth_powers = means / np.where(total > 0, total, np.nan) ** 2
        effects = np.ones(len(observed))
        if clusters is not None:
            correlations = np.zeros(sums.shape[1:])
            correlations[first, second] = observed
            effects = _design_effects(rows, sample.weights, clusters, correlations)[first, second]
        return cls(observed, ones, uu, us, (uu + fourth_powers) / 2, effects)

    def interval(self, level: float) -> Array:
        """The ends, (2, pairs). They are NaN where so few persons make a correlation that it could be any."""
        squared_z, r = ndtri((1 - level) / 2) ** 2 * self.design_effects, self.observed
        signs = np.array([[-1], [1]])
        # The ends solve (r − c)² = z² (uu − 2c us + c² ss), or a c² − 2b c + k = 0.
        a, b, k = 1 - squared_z * self.ss, r - squared_z * self.us, r**2 - squared_z * self.uu
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = (b + signs * np.sqrt(np.maximum(b**2 - a * k, 0))) / np.where(a > 0, a, np.nan)
            normal = np.tanh(np.arctanh(r.clip(-1, 1)) + signs * np.sqrt(squared_z / (1 / self.ones - 3)))
        return np.array([np.minimum(ratio[0], normal[0]), np.maximum(ratio[1], normal[1])]).clip(-1, 1)


def _standard_rows(structure: Structure, sample: Sample, variables: Array) -> _Rows:
    """A variable's mean and SD are those of all who have it, whatever the pair."""
    sums = []
    for cells, values in (
        (sample.times, sample.times.value),
        (sample.responses, cell_scores(structure, sample, RESPONSES)),
    ):
        weights = sample.weights[cells.person]
        sums.append([np.bincount(cells.variable, weights * values**k, cells.n_variables) for k in range(3)])
    total, first, second = np.hstack(sums)[:, variables]
    means = first / (total + 1e-300)
    sds = np.sqrt(np.maximum(second / (total + 1e-300) - means**2, 1e-12))

    def rows(persons: Array) -> tuple[Array, Array]:
        scores = (score_matrix(structure, sample.take(persons))[:, variables] - means) / sds
        seen = ~np.isnan(scores)
        return np.where(seen, scores, 0), 1.0 * seen

    return rows


def _design_effects(rows: _Rows, weights: Array, clusters: Array, correlations: Array) -> Array:
    """The squares of the clusters' sums of u − r·s, over those of the persons' own values; at least 1."""
    persons = np.flatnonzero(weights)
    persons = persons[np.argsort(clusters[persons], kind="stable")]
    members = np.split(persons, np.flatnonzero(np.diff(clusters[persons])) + 1)
    by_cluster, uu, us, ss = np.zeros((4, *correlations.shape))
    for cluster in members[:: -(-len(members) // _CLUSTERS)]:
        (scores, seen), weight = rows(cluster), weights[cluster, None]
        squares = weight * scores**2
        halves = squares.T @ seen / 2
        by_cluster += ((weight * scores).T @ scores - correlations * (halves + halves.T)) ** 2
        uu += squares.T @ squares
        us += (squares * scores).T @ (weight * scores)
        ss += (squares**2).T @ seen
    by_person = uu - correlations * (us + us.T) + correlations**2 * (ss + ss.T + 2 * uu) / 4
    # The sums are around their own mean, which takes one cluster's worth of their squares.
    return np.fmax(by_cluster * len(members) / max(len(members) - 1, 1) / np.maximum(by_person, 1e-9), 1)
