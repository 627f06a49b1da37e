"""A `Gaussian` whose smoothing parameters are random, in a basis that diagonalises all its penalties at once.

The penalties either act on different directions or are Kronecker products of the same two matrices, so such a basis
nearly always exists (cf. Rodríguez-Álvarez et al., 2015). It is found as the eigenvectors of an arbitrary sum of them.
The few coordinates that it leaves *tangled*, as a partial credit item has, are handled as a dense block.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._families.gaussian import Gaussian

#: Among matrices that add up to the identity, an entry below this is rounding.
_NOTHING = 1e-9


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The components of the precision are the random penalties, the fixed ones, and the weak precision."""

    mean: Array
    basis: Array  # from departures to coordinates, (size, size)
    weights: Array  # (variables, components)
    diagonals: Array  # (components, size); 0 where tangled
    tangled: Array  # the places of those coordinates
    dense: Array  # (components, tangled, tangled)

    @classmethod
    def of(cls, gaussian: Gaussian, random: tuple[str, ...]) -> Spectrum:
        names = [*random, *(name for name in gaussian.penalties if name not in random)]
        components = np.array([*(gaussian.penalties[name] for name in names), gaussian.weak])
        sizes = np.abs(components).max(axis=(1, 2), keepdims=True) + 1e-300
        components = components / sizes
        totals, directions = np.linalg.eigh(components.sum(axis=0))
        root = directions / np.sqrt(np.where(totals > 1e-13 * totals.max(), totals, totals.max()))
        arbitrary = np.tensordot(np.sqrt(np.arange(2, len(components) + 2)), components, 1)
        root = root @ np.linalg.eigh(root.T @ arbitrary @ root)[1]
        rotated = root.T @ components @ root
        rotated[np.abs(rotated) < _NOTHING] = 0
        is_tangled = (np.abs(rotated).sum(axis=0) * (1 - np.eye(len(root)))).max(axis=0) > _NOTHING**0.5
        rotated, tangled, ones = sizes * rotated, np.flatnonzero(is_tangled), np.ones(len(gaussian.mean))
        return cls(
            gaussian.mean,
            np.linalg.inv(root).T,
            np.column_stack([*(gaussian.weights.get(name, ones) * ones for name in names), ones]),
            rotated.diagonal(axis1=1, axis2=2) * ~is_tangled,
            tangled,
            rotated[:, tangled[:, None], tangled],
        )

    def evaluate(self, values: Array, log_factors: Array) -> tuple[float, Array, Array]:
        """With each random λ multiplied by a factor: the log-density, and its derivatives by both arguments.

        It equals that of the `Gaussian` when all factors are 1.
        """
        factors = np.exp(np.concatenate([log_factors, np.zeros(len(self.diagonals) - len(log_factors))]))
        coordinates, weights = (values - self.mean) @ self.basis, self.weights * factors
        precisions, is_elsewhere = weights @ self.diagonals, ~self.diagonals.any(axis=0)
        pulls, variances = precisions * coordinates, 1 / (precisions + is_elsewhere)
        growth = -np.log(variances * (self.weights @ self.diagonals + is_elsewhere)).sum()
        slopes = (weights * ((variances - coordinates**2) @ self.diagonals.T)).sum(axis=0)
        if self.tangled.size:
            inside, precision = coordinates[:, self.tangled], np.tensordot(factors, self.dense, 1)
            if not np.isfinite(precision).all() or (change := np.linalg.slogdet(precision))[0] <= 0:
                return np.nan, values * np.nan, log_factors * np.nan  # as on a diverging path
            pulls[:, self.tangled] = inside @ precision
            growth += len(values) * (change[1] - np.linalg.slogdet(self.dense.sum(axis=0))[1])
            slopes += factors * np.tensordot(
                self.dense, len(values) * np.linalg.inv(precision) - inside.T @ inside
            )
        return (
            (growth - np.vdot(pulls, coordinates)) / 2,
            -pulls @ self.basis.T,
            slopes[: len(log_factors)] / 2,
        )
