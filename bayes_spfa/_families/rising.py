"""Spline items that rise with their factor by construction.

A spline's slopes are a positive function of its coefficients, as in Pya & Wood (2015). Theirs is the exponential;
here it is the softplus g(v) = log(1 + exp(v)), which grows no faster than v, so that a wide draw stays tame. The
coefficients v have the penalties and priors of a free spline's slopes. Where the data would have a curve fall, they
go on below 0 and the curve levels off. No coefficient has a bound, so every method treats them as it does free ones.

The slopes are those of a log-likelihood ratio: of a higher score against a lower, or of a longer time against a
shorter. So the whole distribution moves up with the factor, and a higher value never lowers a person's score
(cf. Grayson, 1988).
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np

from bayes_spfa._basics.quadrature import Rule
from bayes_spfa._basics.splines import cumulator
from bayes_spfa._basics.types import Array
from bayes_spfa._families.base import Evaluation
from bayes_spfa._families.formula import COMPLEX_STEP
from bayes_spfa._families.maps import Bounds
from bayes_spfa._families.spline_items import SplineItems

#: Taken off a slope to leave it out of a maximum.
_FAR_BELOW = 1e6


@dataclass(frozen=True, eq=False)
class Rising(SplineItems):
    """Goes before a family of free splines, and hands it the slopes in place of the coefficients."""

    #: Each variable's categories' places among its distinct scores; nothing if all are in the order of their scores.
    ranks: tuple[tuple[int, ...], ...] = field(default=(), kw_only=True)

    @cached_property
    def nonnegative(self) -> Array:
        return np.zeros(self.size, dtype=bool)

    def probabilities(self, coefficients: Array, rule: Rule) -> Array:
        return super().probabilities(self.slopes(coefficients), rule)

    def evaluate(self, coefficients: Array, grid: Rule) -> Evaluation:
        slopes = self.slopes(coefficients)
        free = super().evaluate(slopes, grid)
        return Evaluation(
            free.table, lambda counts: self._back(self._jacobian(coefficients, slopes), free.gradient(counts))
        )

    def information(self, coefficients: Array, grid: Rule, counts: Array) -> Array:
        """That of the slopes, carried back, and the softplus's own curvature where the data press a slope down."""
        slopes = self.slopes(coefficients)
        jacobian = self._jacobian(coefficients, slopes)
        information = super().information(slopes, grid, counts)
        for _ in range(2):
            information = self._back(jacobian, information).transpose(0, 2, 1)
        rates = np.einsum("jaak->jak", jacobian).reshape(slopes.shape) if self.ranks else jacobian
        pressure = np.maximum(-super().evaluate(slopes, grid).gradient(counts), 0)
        information, diagonal = np.ascontiguousarray(information), np.arange(self.size)
        information[:, diagonal, diagonal] += pressure * np.abs(rates * (1 - rates))
        return information

    def slopes(self, coefficients: Array) -> Array:
        """The coefficients of the free splines that have the same curves, (variables, size)."""
        if self.ranks:
            return self._by_score(self._boxed(coefficients)).reshape(coefficients.shape)
        return self._softplus(len(coefficients)).forward(np.ascontiguousarray(coefficients))[0]

    def _softplus(self, count: int) -> Bounds:
        return _softplus(count, self.rows - 1, self.basis_size)

    def _by_score(self, boxed: Array) -> Array:
        """For categories that share a score or are out of order, such as a testlet's patterns.

        Score by score, each category's slope is kept above a soft maximum of those with the next lower score, and
        carries on what they were raised by. With one category to a score, that is the softplus of each step.
        """
        ranks = np.repeat(self.ranks, len(boxed) // len(self.ranks), axis=0)[:, :, None]
        slopes = free = (cumulator(self.rows)[None, :, :, None] * boxed[:, None, :, 1:]).sum(axis=2)
        for rank in range(1, ranks.max() + 1):
            is_below = 1.0 * (ranks == rank - 1)
            apart = _FAR_BELOW * (1 - is_below)
            shares = is_below / np.maximum(is_below.sum(axis=1, keepdims=True), 1)
            top = (slopes - apart).max(axis=1, keepdims=True)  # maxima cancel, so the whole stays analytic
            floor = top + np.log(np.exp(slopes - apart - top).sum(axis=1, keepdims=True))
            wanted = free + (shares * (slopes - free)).sum(axis=1, keepdims=True)
            top = np.maximum(floor, wanted)
            raised = top + np.log(np.exp(floor - top) + np.exp(wanted - top))
            slopes = slopes + (ranks == rank) * (raised - slopes)
        return np.concatenate([boxed[:, :, :1], slopes[:, 1:] - slopes[:, :-1]], axis=2)

    def _jacobian(self, coefficients: Array, slopes: Array) -> Array:
        """Of the slopes: its diagonal, or with ranks (variables, step moved, step, column), as columns do not mix."""
        if not self.ranks:
            return np.where(self._softplus(len(slopes)).scales, -np.expm1(-np.abs(slopes)), 1.0)
        steps = self.rows - 1
        moved = self._boxed(coefficients)[:, None] + 1j * COMPLEX_STEP * np.eye(steps)[:, :, None]
        return self._by_score(moved.reshape(-1, *self.shape)).imag.reshape(moved.shape) / COMPLEX_STEP

    def _back(self, jacobian: Array, by_slopes: Array) -> Array:
        """Derivatives (variables, size), or rows of them, by the slopes, as those by the coefficients."""
        if not self.ranks:
            return by_slopes * (jacobian if by_slopes.ndim == 2 else jacobian[:, None])
        boxed = by_slopes.reshape(len(jacobian), -1, *self.shape)
        return np.einsum("jabk,jmbk->jmak", jacobian, boxed).reshape(by_slopes.shape)


@lru_cache(maxsize=32)
def _softplus(variables: int, steps: int, columns: int) -> Bounds:
    """Of every column but the first, which holds the levels."""
    return Bounds(np.tile(1.0 * (np.arange(columns) > 0), (variables, steps)))
