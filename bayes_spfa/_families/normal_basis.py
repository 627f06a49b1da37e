"""Splines of a standard normal variable, and their roughness.

Cubic B-splines cover ±3 and go on as straight lines. A spline is 0 at 0, and its coefficients are those of its
*slope*: equal coefficients make a straight line, and a spline rises wherever they are positive. Roughnesses are
scaled as integrals, so that a smoothing parameter means the same whatever the size of the basis.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy.interpolate import BSpline
from scipy.special import factorial, ndtr, ndtri

from bayes_spfa._basics.quadrature import Rule, normal_rule
from bayes_spfa._basics.types import Array

SPLINE_REACH = 3.0
#: A factor's knots are quantiles of a normal distribution with this SD, and so closer where the persons are.
_KNOT_SD = 2.0
#: The prior SD of a slope about its mean, at the factor's centre. It falls with the density of the persons.
_DEPARTURE_SD = 50.0


@dataclass(frozen=True, eq=False)
class SlopeBasis:
    """On knots from −3 to 3. There is one coefficient more than there are knots."""

    knots: Array

    @cached_property
    def _slopes(self) -> BSpline:
        """The quadratic B-splines. Their knots run past both ends, at the outermost gaps."""
        first, *_, last = np.diff(self.knots).repeat(2)
        knots = np.r_[
            self.knots[0] - first * np.array([2, 1]), self.knots, self.knots[-1] + last * np.array([1, 2])
        ]
        return BSpline(knots, np.eye(len(knots) - 3), 2)

    @cached_property
    def sites(self) -> Array:
        """Where each coefficient stands (its Greville abscissa)."""
        return (self._slopes.t[1:-2] + self._slopes.t[2:-1]) / 2

    def at(self, points: Array) -> Array:
        """What each coefficient is multiplied by, (points, coefficients)."""
        inside, integrals = np.clip(points, self.knots[0], self.knots[-1]), self._slopes.antiderivative()
        return integrals(inside) - integrals(0.0) + (points - inside)[:, None] * self._slopes(inside)

    @cached_property
    def mean_slope(self) -> Array:
        """The coefficients that give the mean slope in the population: E f′(z) = E z f(z)."""
        rule = normal_rule(241, 6.0)
        return (rule.masses * rule.normal) @ self.at(rule.normal)

    def roughness(self, order: int) -> Array:
        """The matrix of the integrated square of the slope (order 0) or of its derivative of that order."""
        changes, sites = np.eye(len(self.sites)), self.sites
        for _ in range(order):
            changes, sites = np.diff(changes, axis=0) / np.diff(sites)[:, None], (sites[1:] + sites[:-1]) / 2
        return (changes.T * self._lengths(sites)) @ changes

    @cached_property
    def end_precision(self) -> Array:
        """The precision of a prior that returns the slope to its mean where there are hardly any persons.

        Under a roughness penalty alone the slope is a random walk, and is at its freest at the ends. A handful of
        unusual persons can then bend the curves to suit themselves. Pooled items do without it, as they follow the
        typical item there; it belongs to the model of fits whose items are not pooled.
        """
        departures = np.eye(len(self.sites)) - self.mean_slope
        # In a small basis an outer coefficient stands far out, yet concerns a large share of the persons.
        sds = _DEPARTURE_SD * np.maximum(np.exp(-(self.sites**2) / 2), self.mean_slope)
        return (departures.T * self._lengths(self.sites) / sds**2) @ departures

    def _lengths(self, points: Array) -> Array:
        """The stretch of the axis that a value at each point stands for."""
        return np.interp(points, (self.sites[1:] + self.sites[:-1]) / 2, np.diff(self.sites))


@cache
def factor_basis(size: int) -> SlopeBasis:
    """From ``size`` cubic B-splines."""
    tail = ndtr(-SPLINE_REACH / _KNOT_SD)
    return SlopeBasis(_KNOT_SD * ndtri(np.linspace(tail, 1 - tail, size - 2)))


@cache
def time_basis(size: int) -> SlopeBasis:
    """The equally spaced splines of a transformed time, with its range counted as ±3."""
    return SlopeBasis(np.linspace(-SPLINE_REACH, SPLINE_REACH, size - 2))


@lru_cache(maxsize=32)
def at_nodes(rule: Rule, size: int) -> Array:
    """A factor's splines, (nodes, size − 1)."""
    return np.ascontiguousarray(factor_basis(size).at(rule.normal))


def hermite(points: Array, degree: int) -> Array:
    """The polynomials up to that degree, each with a mean square of 1 under a standard normal: (points, degree + 1)."""
    return hermevander(points, degree) / np.sqrt(factorial(np.arange(degree + 1)))


def surface_roughness(first: SlopeBasis, second: SlopeBasis) -> tuple[Array, Array]:
    """For the mixed derivative of a surface, the integrated square of its derivative along each axis."""
    return np.kron(first.roughness(1), second.roughness(0)), np.kron(first.roughness(0), second.roughness(1))
