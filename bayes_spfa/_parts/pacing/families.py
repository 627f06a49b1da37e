"""Pacing, the second factor of the times: on which items a person spends them.

    log f(t | slowness, pacing) = log f(t | slowness, 0) + loading · x(t) · pacing − log normaliser
    pacing | ability ~ Normal(ρ · ability, 1 − ρ²), whatever the slowness

Here x is the time on its splines' axis, in residual SDs. So a loading is about the number of those by which a unit of
pacing moves the time, and for a log-normal time that is all it does. The loadings are centred, so that pacing leaves
the mean log time alone. That identifies it, and makes slowness the level. Unlike loadings on ability itself
(Bolsinova & Tijmstra, 2018), the one correlation ρ bounds what any number of times can say about ability.

Anchored times keep their loadings, which identifies pacing without any centring. Its mean and SD are then free.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayes_spfa._basics.quadrature import Rule
from bayes_spfa._basics.splines import monomials
from bayes_spfa._basics.types import Array
from bayes_spfa._families.base import Evaluation, Further
from bayes_spfa._families.borrowing import LOG_SD_SD, MEAN_SD
from bayes_spfa._families.factors import ABILITY
from bayes_spfa._families.formula import Formula, fisher_information, jacobian
from bayes_spfa._families.latent import Grid, link_slopes

#: Its axis, and the smoothing parameter that shrinks its loadings.
PACING, LOADINGS = 2, "pacing"
#: The SD of the prior of atanh ρ.
_LINK_SD = 1.0


class Learnt(NamedTuple):
    """What is learnt from a rough fit and then stays fixed. Each array has a value for each time, by sorted name."""

    mean: Array  # on the splines' axis
    sd: Array  # the same, given the factors
    share: Array  # of the persons who have the time
    effect: Array  # on the natural log of the time, of a loading of 1
    loadings: Array  # where a fit starts, and which way pacing runs
    link: float  # the start of atanh ρ
    #: (dimensions, times): other dimensions, as shifts on that axis, which pacing is not to measure.
    avoided: Array


@dataclass(frozen=True, eq=False)
class Loadings(Further):
    """The table holds loading · x as B-spline coefficients, (times, basis).

    The part of the coefficients that would move the mean log time, or lies along an avoided dimension, is taken off,
    and is left to its prior.
    """

    times: tuple[str, ...]
    learnt: Learnt
    basis_size: int

    PER_PERSON = OF_ITEMS = True

    @property
    def axes(self) -> dict[str, list[Any]]:
        return {"pacing_item": list(self.times)}

    @property
    def neutral(self) -> Array:
        return self.centred(self.learnt.loadings)

    @cached_property
    def penalties(self) -> dict[str, Array]:
        return {LOADINGS: np.eye(self.size)}

    @property
    def weak_precision(self) -> Array:
        return np.zeros((self.size, self.size))

    @cached_property
    def _excluded(self) -> Array:
        """Orthonormal rows: the direction in which the loadings move the mean log time, and the avoided ones."""
        directions = np.vstack([self.learnt.share * self.learnt.effect, self.learnt.avoided / self.learnt.sd])
        return np.linalg.qr(directions.T)[0].T

    @cached_property
    def _standard_times(self) -> Array:
        return (monomials(self.basis_size)[1] - self.learnt.mean[:, None]) / self.learnt.sd[:, None]

    def centred(self, values: Array) -> Array:
        return values - values @ self._excluded.T @ self._excluded

    def of_times(self, coefficients: Array) -> Array:
        """The loadings, (1, times)."""
        return self.centred(coefficients)

    def evaluate(self, coefficients: Array, grid: Grid) -> Evaluation:
        table = self.of_times(coefficients).T * self._standard_times
        return Evaluation(
            table, lambda counts: self.centred((counts * self._standard_times).sum(axis=1))[None]
        )

    def information(self, coefficients: Array, grid: Grid, counts: Array) -> Array:
        """Both x and pacing have a variance of about 1."""
        return self.centred(self.centred(np.diag(self.learnt.share)).T)[None]

    def mirrored(self, coefficients: Array, axis: int) -> Array:
        return coefficients


@dataclass(frozen=True, eq=False)
class AnchoredLoadings(Loadings):
    """The anchors' loadings are the learnt ones, and the coefficients are those of the other times."""

    anchors: frozenset[str]

    @cached_property
    def _is_new(self) -> Array:
        return np.array([name not in self.anchors for name in self.times])

    @property
    def axes(self) -> dict[str, list[Any]]:
        return {"pacing_item": [name for name in self.times if name not in self.anchors]}

    def centred(self, values: Array) -> Array:
        """From a value for each time to one for each coefficient."""
        return values[..., self._is_new]

    def of_times(self, coefficients: Array) -> Array:
        loadings = self.learnt.loadings[None].copy()
        loadings[:, self._is_new] = coefficients
        return loadings


@dataclass(frozen=True, eq=False)
class Link(Formula, Further):
    """The table holds the distribution of pacing at each node of ability, (1, pacing nodes, ability nodes)."""

    start: float
    rule: Rule  # the nodes of pacing
    least_mass: float  # of a node

    PER_PERSON = True

    @property
    def axes(self) -> dict[str, list[Any]]:
        return {"link_parameter": ["atanh_correlation"]}

    @property
    def neutral(self) -> Array:
        return np.array([self.start])

    @property
    def weak_precision(self) -> Array:
        return np.eye(1) / _LINK_SD**2

    def formula(self, coefficients: Array, grid: Grid) -> Array:
        pacing, residual = self.rule, self._residual(coefficients[:, :, None, None], grid)
        logs = (np.log(pacing.masses) + pacing.normal**2 / 2)[:, None] - residual * residual / 2
        mass = np.exp(logs - logs.max(axis=1, keepdims=True))  # the maximum cancels, so this is analytic
        return mass / mass.sum(axis=1, keepdims=True) + self.least_mass

    def _residual(self, coefficients: Array, grid: Grid) -> Array:
        """Of pacing given ability, in its SDs."""
        link = coefficients[:, 0]
        return self.rule.normal[:, None] * np.cosh(link) - grid[1].normal * np.sinh(link)

    def evaluate(self, coefficients: Array, grid: Grid) -> Evaluation:
        """The gradient of a softmax, which is several times as fast as the formula's."""
        table, link = self.formula(coefficients, grid), coefficients.item()

        def gradient(counts: Array) -> Array:
            chances = table[0] - self.least_mass
            mass, slopes = counts[0] * chances, link_slopes(link, grid[1].normal, self.rule.normal[:, None])
            return np.full((1, 1), np.vdot(mass - chances * mass.sum(axis=0), slopes))

        return Evaluation(table, gradient)

    def information(self, coefficients: Array, grid: Grid, counts: Array) -> Array:
        """Over a standard normal ability. The counts would not do: under `Shifts` they sum to 0 at each node."""
        slopes = jacobian(self.formula, coefficients, grid)
        return fisher_information(slopes, grid[1].masses / self.table(coefficients, grid))

    def mirrored(self, coefficients: Array, axis: int) -> Array:
        return -coefficients if axis == ABILITY else coefficients


@dataclass(frozen=True, eq=False)
class AnchoredLink(Link):
    """Its last coefficients are the mean and the log SD of pacing. Without ability it has no others."""

    is_joint: bool

    @property
    def axes(self) -> dict[str, list[Any]]:
        return {"link_parameter": ["atanh_correlation"] * self.is_joint + ["mean", "log_sd"]}

    @property
    def neutral(self) -> Array:
        return np.array([self.start, 0, 0])[-self.size :]

    @property
    def weak_precision(self) -> Array:
        return np.diag(np.array([_LINK_SD, MEAN_SD, LOG_SD_SD])[-self.size :] ** -2.0)

    def _residual(self, coefficients: Array, grid: Grid) -> Array:
        standard = (self.rule.normal[:, None] - coefficients[:, -2]) * np.exp(-coefficients[:, -1])
        link = coefficients[:, 0] * float(self.is_joint)
        return standard * np.cosh(link) - grid[1].normal * np.sinh(link)

    def evaluate(self, coefficients: Array, grid: Grid) -> Evaluation:
        return Formula.evaluate(self, coefficients, grid)

    def mirrored(self, coefficients: Array, axis: int) -> Array:
        return coefficients * np.array([-1 if axis == ABILITY else 1, 1, 1])[-self.size :]
