"""The Gaussian under every prior and every penalty. Nothing else knows its mean, or how its density is computed."""

from __future__ import annotations

from collections.abc import Container, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_spfa._basics.types import Array


@dataclass(frozen=True, eq=False)
class Gaussian:
    """Over one family's coefficients, (variables, size). Its precision is Σ n λ S plus a weak one, and may be singular.

    `times` applies the precision, and `block` is what it has on each variable. They are the same while the variables
    are independent. A low-rank term that ties them together belongs in `times` and `draw`.
    """

    mean: Array
    penalties: Mapping[str, Array]  # n λ S, by the name of λ
    weak: Array

    @cached_property
    def block(self) -> Array:
        """(size, size)."""
        return sum(self.penalties.values(), np.zeros(self.weak.shape)) + self.weak

    def times(self, moves: Array) -> Array:
        """Moves (…, variables, size) times the precision."""
        return moves @ self.block

    def evaluate(self, values: Array) -> tuple[float, Array]:
        """The log-density, which is 0 at the mean, and its gradient."""
        to_mean = self.mean - values
        gradient = self.times(to_mean)
        return -float(np.vdot(to_mean, gradient)) / 2, gradient

    def draw(self, rng: np.random.Generator) -> Array:
        return self.mean + rng.standard_normal(self.mean.shape) @ self.root

    @cached_property
    def root(self) -> Array:
        """R with RᵀR a variable's covariance."""
        return np.linalg.inv(np.linalg.cholesky(self.block))

    def only(self, names: Container[str]) -> Gaussian:
        """With the named penalties for its whole precision."""
        penalties = {name: matrix for name, matrix in self.penalties.items() if name in names}
        return replace(self, penalties=penalties, weak=np.zeros(self.weak.shape))

    def scaled(self, names: Container[str], factor: float) -> Gaussian:
        """With the named λ multiplied by the factor."""
        scaled = {name: factor * matrix for name, matrix in self.only(names).penalties.items()}
        return replace(self, penalties={**self.penalties, **scaled})
