"""The Gaussian under every prior and every penalty. Nothing else knows its mean, or how its density is computed."""

from __future__ import annotations

from collections.abc import Container, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayes_spfa._basics.types import Array


@dataclass(frozen=True, eq=False)
class Gaussian:
    """Over one family's coefficients, (variables, size), less what they take from a pool. The variables are
    independent. The precision is Σ n λ S plus a weak one, and may be singular."""

    mean: Array
    penalties: Mapping[str, Array]  # n λ S, by the name of λ
    weak: Array
    #: By name, what each variable's penalty is multiplied by, as a unit of its coefficients means more or less. Only a
    #: penalty that has a direction to itself may have them, so that they change no share of the precision.
    weights: Mapping[str, Array] = field(default_factory=dict)

    @cached_property
    def block(self) -> Array:
        """The precision without the weights, (size, size)."""
        return sum(self.penalties.values(), np.zeros(self.weak.shape)) + self.weak

    @property
    def blocks(self) -> Array:
        """Each variable's precision, (variables, size, size), or `block` if that serves all."""
        return sum((more[:, :, None] * matrix for more, matrix in self._weighted), self.block)

    @cached_property
    def _weighted(self) -> list[tuple[Array, Array]]:
        names = (name for name in self.weights if name in self.penalties)
        return [(self.weights[name][:, None] - 1, self.penalties[name]) for name in names]

    @cached_property
    def _directions(self) -> tuple[Array, Array]:
        """Each weighted penalty is the square of one row. Those rows, and the weights less 1: (variables, rows)."""
        tops = [(matrix, matrix.diagonal().argmax()) for _, matrix in self._weighted]
        rows = [matrix[top] / np.sqrt(matrix[top, top]) for matrix, top in tops]
        return np.array(rows), np.hstack([more for more, _ in self._weighted])

    def times(self, moves: Array) -> Array:
        """Moves (…, variables, size) times the precision."""
        product = (moves.reshape(-1, len(self.block)) @ self.block).reshape(moves.shape)
        if self._weighted:
            rows, more = self._directions
            product += ((moves @ rows.T) * more) @ rows
        return product

    def traces(self, covariances: Array) -> Array:
        """Of each variable's precision times its covariance."""
        traces = covariances.reshape(len(covariances), -1) @ self.block.ravel()
        if self._weighted:
            rows, more = self._directions
            traces += (((rows @ covariances) * rows).sum(axis=2) * more).sum(axis=1)
        return traces

    def evaluate(self, values: Array) -> tuple[float, Array]:
        """The log-density, which is 0 at the mean, and its gradient."""
        to_mean = self.mean - values
        gradient = self.times(to_mean)
        return -float(np.vdot(to_mean, gradient)) / 2, gradient

    def draw(self, rng: np.random.Generator) -> Array:
        return self.mean + (rng.standard_normal(self.mean.shape)[:, None] @ self.root)[:, 0]

    @cached_property
    def root(self) -> Array:
        """R with RᵀR a variable's covariance, in the shape of `blocks`."""
        return np.linalg.inv(np.linalg.cholesky(self.blocks))

    def only(self, names: Container[str]) -> Gaussian:
        """With the named penalties for its whole precision."""
        penalties = {name: matrix for name, matrix in self.penalties.items() if name in names}
        return replace(self, penalties=penalties, weak=np.zeros(self.weak.shape))

    def scaled(self, factors: Mapping[str, float]) -> Gaussian:
        """With the named λ multiplied by their factors."""
        scaled = {name: factor * self.penalties[name] for name, factor in factors.items()}
        return replace(self, penalties={**self.penalties, **scaled}) if factors else self
