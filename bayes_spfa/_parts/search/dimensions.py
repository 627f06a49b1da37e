"""What a fit leaves in the residuals of the times: a further dimension, and a relation to ability.

If the model holds, the product of two times' residuals has a posterior mean whose expectation is 0. So the sums of
those products over the persons, each divided by its standard error, make a symmetric matrix of noise. Its largest
eigenvalue then has the distribution of Tracy & Widom (1996), as in parallel analysis (Horn, 1965; Johnstone, 2001).
A further factor adds a matrix of rank one, and the eigenvalue stands out. Likewise a residual is uncorrelated with any
function of the responses.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import null_space
from scipy.stats import chi2

from bayes_spfa._basics.types import Array
from bayes_spfa._families import ABILITY, SLOWNESS, TIMES
from bayes_spfa._likelihood import Sample
from bayes_spfa._structure import Structure
from bayes_spfa._view.correlations import FEWEST_PERSONS, pairwise_correlations
from bayes_spfa._view.variables import bounded_score
from bayes_spfa._view.view import Chunk, View

#: The level of the tests, and the centile of the Tracy–Widom distribution for it.
_LEVEL, _CENTILE = 0.01, 2.02
#: A dimension counts if a person's times give this much information on it, which is a reliability of a sixth.
_LEAST_INFORMATION = 0.2
#: Times are nearly the same above this correlation, among at least so many persons.
_TWINS, _TWINS_PERSONS = 0.9, 50
#: From this correlation with the score on, a dimension goes with ability.
_RELATED = 0.3
_MOST_SHARE = 0.8  # of a time's residual variance that is put down to the dimension


class Dimension(NamedTuple):
    stands_out: bool  # from what noise reaches
    is_spread: bool  # whether it does so even without the time that has the largest loading
    information: float  # the sum of the squared loadings of a person's times
    with_score: float  # its correlation with the score from the responses, without the sign
    loadings: Array  # in SDs of what they leave, for the times in the data's order

    @property
    def is_shown(self) -> bool:
        """A dimension that hangs on one time is the local dependence of a pair, unless it goes with ability."""
        counts = self.is_spread or (self.stands_out and self.with_score >= _RELATED)
        return counts and self.information >= _LEAST_INFORMATION


class Relation(NamedTuple):
    correlations: Array  # of each time's residual with the score from the responses; 0 if there are none
    excess: float  # of their χ² over its mean; 0 unless it is significant

    @property
    def points_the_way(self) -> bool:
        """Whether they hold twice as much truth as noise, so that the true direction is no rival of their own."""
        return self.excess > 2 * len(self.correlations)


class _Pairs(NamedTuple):
    """Matrices over the pairs of times."""

    sums: Array  # of the products of their residuals
    mass: Array  # the weight of the persons who have both
    persons: Array
    usable: Array
    standard: Array  # the sums over their standard errors; 0 where they are not usable


def twins(structure: Structure, sample: Sample) -> tuple[str, str] | None:
    """Two times that are nearly the same. A second factor would take those, and leave them no variance."""
    variables = np.arange(len(structure.time_names))
    correlations, mass = pairwise_correlations(
        sample.weights,
        lambda persons: structure.to_spline_axis(variables, sample.times.take(persons).dense())[0],
    )
    first, second = np.nonzero(np.triu((correlations > _TWINS) & (mass >= _TWINS_PERSONS), 1))
    return (structure.time_names[first[0]], structure.time_names[second[0]]) if len(first) else None


def booklet_contrasts(sample: Sample) -> Array:
    """Rows that span how the persons differ in which times they have, beyond what scattered gaps would give.

    They are principal components of the indicators, less the first, in which all times are alike. Independent gaps
    give eigenvalues up to the edge of Marchenko & Pastur (1967), and a block of times gives about its size.
    """
    seen = 1.0 * ~np.isnan(sample.times.dense())
    roots = np.sqrt(sample.weights @ seen + 1e-300)
    values, vectors = np.linalg.eigh((seen.T * sample.weights) @ seen / np.outer(roots, roots))
    edge = (1 + np.sqrt(seen.shape[1] * (sample.weights @ sample.weights)) / sample.n) ** 2
    return vectors.T[values > 2 * edge][:-1] / roots


@dataclass(frozen=True, eq=False)
class Residuals:
    """Of the times on their splines' axis. Arrays are (persons, times), and 0 where there is no time."""

    sample: Sample  # the persons of the fit who have a time
    seen: Array
    means: Array  # over each person's posterior
    slopes: Array  # their change over a posterior SD of slowness
    unmodelled: Array  # the part of that which the fit's curves lack
    ability: Array  # (persons,), from the responses
    agreement: float  # the correlation of slowness with the mean of a person's standardised times

    @classmethod
    def of(cls, structure: Structure, coefficients: Array, sample: Sample) -> Residuals:
        """What follows slowness is the misfit of a curve that is held from falling, and is taken off."""
        sample = sample.take(np.flatnonzero(sample.weights * sample.times.per_person))
        view = View(structure, coefficients, sample)
        weights = sample.weights[:, None]
        times = sample.times.dense()
        expected = view.outcomes.by_slot(TIMES, partial(bounded_score, structure)).T
        by_chunk = [_posterior_moments(view, expected, chunk) for chunk in view.chunks(joint=True)]
        means, slopes, slowness, slowness_sd, ability = map(np.concatenate, zip(*by_chunk, strict=True))
        places = pd.DataFrame(structure.to_spline_axis(np.arange(times.shape[1]), times)[0])
        agreement = float(pd.Series(slowness).corr(((places - places.mean()) / places.std()).mean(axis=1)))
        seen = 1.0 * ~np.isnan(times)
        centres, spreads = seen * slowness[:, None], seen * slowness_sd[:, None]
        products = (weights * (means * centres - slopes * spreads)).sum(axis=0)
        misfit = products / ((weights * (centres**2 + spreads**2)).sum(axis=0) + 1e-300)
        unmodelled = misfit * spreads
        return cls(
            sample, seen, means - misfit * centres, slopes + unmodelled, unmodelled, ability, agreement
        )

    def within_groups(self) -> Residuals:
        """What differs by group is DIF, and no evidence of a further factor or of dependence."""
        if self.sample.groups is None:
            return self
        means = self.means.copy()
        for group in np.unique(self.sample.groups):
            weights = self._weights * self.seen * (self.sample.groups == group)[:, None]
            means -= (weights > 0) * (weights * self.means).sum(axis=0) / (weights.sum(axis=0) + 1e-300)
        return replace(self, means=means)

    @property
    def _weights(self) -> Array:
        return self.sample.weights[:, None]

    @cached_property
    def _mass(self) -> Array:
        return (self._weights * self.seen).sum(axis=0) + 1e-300

    @cached_property
    def _squares(self) -> Array:
        return self._weights * (self.means**2 + self.slopes**2)

    @cached_property
    def _sds(self) -> Array:
        return np.sqrt(self._squares.sum(axis=0) / self._mass) + 1e-150

    @property
    def _design_effect(self) -> float:
        """Of the sums of products, as those of each time with its neighbour show it."""
        return self.sample.design_effect(self._weights * self.means * np.roll(self.means, 1, axis=1))

    @cached_property
    def _pairs(self) -> _Pairs:
        products, changes, mass = (a.T @ (self._weights * a) for a in (self.means, self.slopes, self.seen))
        # A time whose curve is held flat has no say in the posterior, so its residual keeps the error of slowness.
        by_error = self.unmodelled.T @ (self._weights * self.slopes)
        sums, persons = products + changes - by_error - by_error.T, self.seen.T @ self.seen
        usable = (persons >= FEWEST_PERSONS) & ~np.eye(len(sums), dtype=bool)
        standard = usable * sums / np.sqrt(self._squares.T @ self._squares * self._design_effect + 1e-300)
        return _Pairs(sums, mass, persons, usable, standard)

    def rivals_of(self, direction: Array) -> Array:
        """The larger dimensions that are orthogonal to it, as shifts on the splines' axis: (dimensions, times)."""
        standard, unit = self._pairs.standard, direction / np.linalg.norm(direction)
        others = null_space(unit[None])
        values, vectors = np.linalg.eigh(others.T @ standard @ others)
        return (others @ vectors).T[values > max(unit @ standard @ unit, 0)] * self._sds

    def dimension(self) -> Dimension:
        """The largest. The fit must have one factor of the times."""
        sums, mass, persons, usable, standard = self._pairs
        values, vectors = np.linalg.eigh(standard)
        vector, stands_out = vectors[:, -1], bool(values[-1] > _noise(usable, persons))
        others = np.ix_(*[np.arange(len(vector)) != np.abs(vector).argmax()] * 2)
        is_spread = bool(np.linalg.eigvalsh(standard[others])[-1] > _noise(usable[others], persons[others]))
        # The multiple of the vector's products that lies nearest to the correlations.
        scaled = vector / self._sds
        size = scaled @ (usable * sums) @ scaled / (vector**2 @ (usable * mass) @ vector**2 + 1e-300)
        shares = np.minimum(max(size, 0) * vector**2, _MOST_SHARE)
        information = self._mass @ shares / self._weights.sum()
        correlations = np.sign(vector) * np.sqrt(shares)
        with_score = abs(correlations @ self.relation().correlations) / (shares.sum() + 1e-300)
        loadings = correlations / np.sqrt(1 - shares)
        return Dimension(stands_out, is_spread, float(information), float(with_score), loadings)

    def relation(self) -> Relation:
        ability = self.ability - np.average(self.ability, weights=self._weights[:, 0])
        terms = ability[:, None] * self._weights * self.means
        sums, freedom = terms.sum(axis=0), terms.shape[1] - 1
        statistic = (sums**2 / ((terms**2).sum(axis=0) + 1e-300)).sum() / self.sample.design_effect(terms)
        excess = float(statistic - freedom) if statistic > chi2.isf(_LEVEL, freedom) else 0.0
        return Relation(sums / (self._mass * self._sds * (ability.std() + 1e-12)), excess)


def _noise(usable: Array, persons: Array) -> float:
    """What the largest eigenvalue passes once in 100, or less often. The last term allows for few persons."""
    if not usable.any():
        return np.inf
    partners = usable.sum(axis=1).max()
    return 2 * partners**0.5 + _CENTILE * partners ** (-1 / 6) + partners / np.median(persons[usable]) ** 0.5


def _posterior_moments(view: View, expected: Array, chunk: Chunk) -> tuple[Array, ...]:
    """The ``means`` and ``slopes`` of `Residuals`, the posterior mean and SD of slowness, and the ``ability``.

    The times are ``expected`` at these places on their splines' axis, (nodes, slots).
    """
    structure, cells = view.structure, chunk.persons.times
    nodes = np.resize(structure.grid[SLOWNESS].normal, len(expected))
    posterior = chunk.posteriors.of_variables(*structure.curve_factors(TIMES))
    slowness = posterior @ nodes
    apart = nodes - slowness[:, None]
    spread = np.sqrt((posterior * apart**2).sum(axis=1) + 1e-12)
    apart /= spread[:, None]
    means, slopes = np.zeros((2, cells.n_persons, cells.n_variables))
    read, written = (cells.person, chunk.persons.slots(structure, TIMES)), (cells.person, cells.variable)
    means[written] = structure.to_spline_axis(cells.variable, cells.value)[0] - (posterior @ expected)[read]
    slopes[written] = (posterior * apart @ expected)[read]
    alone = chunk.posteriors.from_responses(view.margin(ABILITY))
    return means, slopes, slowness, spread, alone.means(ABILITY, structure.grid[ABILITY].normal[None])[:, 0]
