"""Intervals for the observed correlations, from the data alone.

1. Put both variables, x and y, in SDs. Their correlation r is then the ratio of the weighted sums of u = xy and of
   s = (x² + y²) / 2, over the persons who have both.
2. The interval holds each c for which the sum of u − c·s lies within z times the root of the sum of its squares
   (Fieller, 1954). For many persons that is the delta method's interval, whatever the distributions. Unlike that, it
   stays wide where a few persons make the correlation, as with two rare answers or two long breaks.
3. The data may by chance hold none of those persons, so the interval is at least that for normal variables (Fisher,
   1921), at the effective number of persons (Kish, 1965).
4. With clusters, z² is multiplied by the pair's design effect.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from bayes_spfa._basics.types import Array
from bayes_spfa._families import KINDS
from bayes_spfa._likelihood import Sample
from bayes_spfa._structure import Structure
from bayes_spfa._view.correlations import person_blocks
from bayes_spfa._view.variables import cell_scores, score_matrix

#: The design effects come from at most so many clusters, evenly spaced.
_CLUSTERS = 500

#: From persons to their scores in SDs, with 0 where one is missing, and to 1 where it is not: (persons, variables).
_StandardScores = Callable[[Array], tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class CorrelationErrors:
    """Each array has a value for each pair."""

    observed: Array
    effective_persons: Array
    squares: Array  # Σ w² u², Σ w² us and Σ w² s², each over (Σ w)²
    design_effects: Array

    @classmethod
    def of(
        cls,
        structure: Structure,
        sample: Sample,
        pairs: tuple[Array, Array],
        observed: Array,
    ) -> CorrelationErrors:
        """``pairs`` are the numbers of the first variables and of the second, and ``observed`` their correlations."""
        variables, places = np.unique(pairs, return_inverse=True)
        first, second = places.reshape(2, -1)
        standard_scores, weights = _standard_scores(structure, sample, variables), sample.weights
        sums = np.zeros((5, len(variables), len(variables)))  # of w and w², and the `_fourth_powers`
        for persons in person_blocks(weights):
            scores, seen = standard_scores(persons)
            mass = weights[persons, None] * seen
            sums[:2] += mass.T @ seen, mass.T @ mass
            sums[2:] += _fourth_powers(scores, mass)
        total, of_squared_weights = sums[:2, first, second]
        squared_total = np.where(total > 0, total, np.nan) ** 2
        effects = np.ones(len(observed))
        if (clusters := sample.clusters) is not None:
            correlations = np.zeros(sums.shape[1:])
            correlations[first, second] = observed
            effects = _design_effects(standard_scores, weights, clusters, correlations)[first, second]
        squares = _squares(sums[2:])[:, first, second] / squared_total
        return cls(observed, squared_total / of_squared_weights, squares, effects)

    def interval(self, level: float) -> Array:
        """The ends, (2, pairs). They are NaN where so few persons make a correlation that it could be any."""
        squared_z, r = ndtri((1 - level) / 2) ** 2 * self.design_effects, self.observed
        (uu, us, ss), signs = self.squares, np.array([[-1], [1]])
        # Fieller's ends solve (r − c)² = z² (uu − 2c us + c² ss), or a c² − 2b c + k = 0.
        a, b, k = 1 - squared_z * ss, r - squared_z * us, r**2 - squared_z * uu
        with np.errstate(divide="ignore", invalid="ignore"):
            fieller = (b + signs * np.sqrt(np.maximum(b**2 - a * k, 0))) / np.where(a > 0, a, np.nan)
            reach = np.sqrt(squared_z / (self.effective_persons - 3))
            fisher = np.tanh(np.arctanh(r.clip(-1, 1)) + signs * reach)
        return np.array([np.minimum(fieller[0], fisher[0]), np.maximum(fieller[1], fisher[1])]).clip(-1, 1)


def _standard_scores(structure: Structure, sample: Sample, variables: Array) -> _StandardScores:
    """A variable's mean and SD are those of all who have it, whatever the pair."""
    sums = []
    for kind in KINDS:
        cells, scores = sample.cells(kind), cell_scores(structure, sample, kind)
        weights = sample.weights[cells.person]
        sums.append([np.bincount(cells.variable, weights * scores**k, cells.n_variables) for k in range(3)])
    total, of_scores, of_squares = np.hstack(sums)[:, variables]
    means = of_scores / (total + 1e-300)
    sds = np.sqrt(np.maximum(of_squares / (total + 1e-300) - means**2, 1e-12))

    def of_persons(persons: Array) -> tuple[Array, Array]:
        scores = (score_matrix(structure, sample.take(persons))[:, variables] - means) / sds
        seen = ~np.isnan(scores)
        return np.where(seen, scores, 0), 1.0 * seen

    return of_persons


def _fourth_powers(scores: Array, mass: Array) -> list[Array]:
    """Σ w² x²y², Σ w² x³y and Σ w² x⁴, over the persons who have both. ``mass`` is w where there is a score."""
    squares = mass * scores**2
    return [squares.T @ squares, (squares * scores).T @ (mass * scores), (squares * scores**2).T @ mass]


def _squares(fourth_powers: Array) -> Array:
    """From those to Σ w² u², Σ w² us and Σ w² s²."""
    uu, us, of_one = (fourth_powers + fourth_powers.swapaxes(1, 2)) / 2
    return np.array([uu, us, (uu + of_one) / 2])


def _design_effects(
    standard_scores: _StandardScores, weights: Array, clusters: Array, correlations: Array
) -> Array:
    """The squares of the clusters' sums of u − r·s, over those of the persons' own values; at least 1."""
    persons = np.flatnonzero(weights)
    persons = persons[np.argsort(clusters[persons], kind="stable")]
    members = np.split(persons, np.flatnonzero(np.diff(clusters[persons])) + 1)
    by_cluster, fourth_powers = np.zeros(correlations.shape), np.zeros((3, *correlations.shape))
    for cluster in members[:: -(-len(members) // _CLUSTERS)]:
        scores, seen = standard_scores(cluster)
        mass = weights[cluster, None] * seen
        halves = (mass * scores**2).T @ seen / 2
        by_cluster += ((mass * scores).T @ scores - correlations * (halves + halves.T)) ** 2
        fourth_powers += _fourth_powers(scores, mass)
    uu, us, ss = _squares(fourth_powers)
    by_person = uu - 2 * correlations * us + correlations**2 * ss
    # The sums are around their own mean, which takes one cluster's worth of their squares.
    return np.fmax(by_cluster * len(members) / max(len(members) - 1, 1) / np.maximum(by_person, 1e-9), 1)
