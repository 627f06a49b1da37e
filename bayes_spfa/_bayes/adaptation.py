"""What earlier draws add to the whitening.

The curvature at the mode misjudges a posterior that is skewed or has a flat end. Draws z and their gradients g show
where, as g + z is 0 everywhere under a standard normal. The new coordinates are those that make it least in mean
square, which is the Fisher divergence (Seyboldt, Carlson & Carpenter, 2026):

1. Take the directions in which g + z varies most.
2. Within them, the covariance C solves C Cov(g) C = Cov(z).
3. The centre is the mean of z + C g.

For a normal posterior steps 2 and 3 are exact however the draws fell, so a few correlated ones are of use.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._bayes.whitening import Density, stretched

#: The curvature at the mode counts as so many draws.
_PRIOR_DRAWS = 50
_MOST_DIRECTIONS = 300
#: A direction is left alone if the log of its scale would change by less.
_LEAST_CHANGE = 0.08


@dataclass(frozen=True, eq=False)
class Adaptation:
    """whitened = centre + y + Σ_k stretch_k (y · v_k) v_k, for orthonormal directions v."""

    centre: Array
    directions: Array
    stretch: Array

    @classmethod
    def none(cls, size: int) -> Adaptation:
        return cls(np.zeros(size), np.zeros((0, size), np.float32), np.zeros(0, np.float32))

    @classmethod
    def learn(cls, positions: Array, gradients: Array) -> Adaptation:
        """From draws in whitened coordinates and the log-density's gradients there, both (draws, size)."""
        means = positions.mean(axis=0, dtype=float), gradients.mean(axis=0, dtype=float)
        positions, gradients = positions - means[0], gradients - means[1]
        span = _leading_directions(positions + gradients, min(len(positions) // 2, _MOST_DIRECTIONS))  # 1
        spread, curvature = (
            part.T @ part + _PRIOR_DRAWS * np.eye(len(span))
            for part in (positions @ span.T, gradients @ span.T)
        )
        root, inverse_root = _power(curvature, 0.5), _power(curvature, -0.5)
        variances, rotation = np.linalg.eigh(
            inverse_root @ _power(root @ spread @ root, 0.5) @ inverse_root
        )  # 2
        directions = rotation.T @ span
        centre = means[0] + stretched(means[1], directions, variances - 1)  # 3
        kept = np.abs(np.log(variances)) / 2 > _LEAST_CHANGE
        stretch = np.sqrt(variances[kept]) - 1
        return cls(centre, directions[kept].astype(np.float32), stretch.astype(np.float32))

    def to_whitened(self, y: Array) -> Array:
        return self.centre + stretched(y, self.directions, self.stretch)

    def from_whitened(self, z: Array) -> Array:
        return self.unstretched(z - self.centre)

    def unstretched(self, vector: Array) -> Array:
        """This also takes a gradient by y to that by the whitened coordinates."""
        return stretched(vector, self.directions, 1 / (1 + self.stretch) - 1)

    def density(self, whitened: Density) -> Density:
        def adapted(y: Array) -> tuple[float, Array]:
            with np.errstate(all="ignore"):  # a diverging path overflows, which the sampler notices by itself
                value, gradient = whitened(self.to_whitened(y))
                return value, stretched(gradient, self.directions, self.stretch)

        return adapted


def _leading_directions(rows: Array, most: int) -> Array:
    """The first right singular vectors, as rows. The Gram matrix gives them far sooner than a full SVD."""
    values, vectors = np.linalg.eigh(rows @ rows.T)
    kept = np.flatnonzero(values > 1e-6 * len(rows))[-most:]
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ rows


def _power(matrix: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values**exponent) @ vectors.T
