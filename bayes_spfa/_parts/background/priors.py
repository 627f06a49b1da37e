"""Each person's prior over the nodes, given their group and covariates.

1. A group's node masses are the whole's, times the chance of the group at each node, over the group's share.
2. Covariates tilt them by exp(tᵀz), with t = βᵀx. That alone would spread the group out. So its node masses are
   first narrowed, by exp(−(z − m)ᵀQ(z − m) / 2), to what the covariates leave unexplained.

For a normal density with the covariance R within groups, and tilts with the covariance Ω, that remainder Σ solves
Σ + ΣΩΣ = R. Then Q = Σ⁻¹ − R⁻¹ = (√(I + 4ΩR) − I) R⁻¹ / 2, and the persons together have the covariance R again.
"""

from __future__ import annotations

from functools import cached_property, lru_cache

import numpy as np

from bayes_spfa._basics.quadrature import Rule
from bayes_spfa._basics.types import Array, Tables
from bayes_spfa._families import ABILITY
from bayes_spfa._families.formula import jacobian
from bayes_spfa._structure import Structure


def group_shares(structure: Structure) -> Array:
    return np.array(structure.of_parts["groups"].shares if structure.n_groups else [1.0])


class GroupPriors:
    """The groups' node masses under one set of tables. Without groups there is one.

    Arrays run over (groups, pairs of nodes).
    """

    def __init__(self, structure: Structure, tables: Tables) -> None:
        self._kinds, self._shape, self._whole = structure.kinds, tables.nodes.shape, tables.nodes.ravel()
        self._has_groups = "groups" in tables.further
        self._slopes = tables.further.get("slopes", np.zeros((0, 2)))
        self.points, self._products = _points_and_products(tables.grid[:2])
        self.shares = group_shares(structure)
        chances = np.exp(tables.further["groups"]) if self._has_groups else np.ones(self._shape)
        ratios = chances.reshape(len(self.shares), -1) / self.shares[:, None]
        self._mass = ratios @ self._whole  # near 1
        self._ratios = ratios / self._mass[:, None]
        self.log_mass = np.log(self._mass)
        #: The groups' densities, with the covariates averaged out.
        self.densities = self._ratios * self._whole
        self._narrowing = np.exp(-self._quadratic(self._precision) / 2) if self._slopes.size else 1.0

    @property
    def densities_on_grid(self) -> Array:
        return self.densities.reshape(-1, *self._shape)

    @cached_property
    def node_masses(self) -> Array:
        """What a person's tilt multiplies, (groups, slowness nodes, ability nodes)."""
        return (self.densities * self._narrowing).reshape(-1, *self._shape)

    def with_background(self, axis: int) -> Array:
        """The covariance of a factor with each group's indicator, and then with each whitened covariate.

        The latter is βΣ, which like the narrowing is exact for a normal density.
        """
        means = self._means[:, axis]
        by_group = self.shares * (means - self.shares @ means) if self._has_groups else []
        return np.r_[by_group, self._slopes @ self._residual[:, axis] if self._slopes.size else []]

    def backward(
        self, by_masses: Array, by_log_mass: Array, by_covariances: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """From derivatives by `node_masses`, `log_mass` and ability's `with_background` to those by the tables of
        the nodes, the groups and the slopes."""
        by_densities = by_masses.reshape(self.densities.shape) * self._narrowing
        by_logs = by_densities * self.densities
        by_slopes: Array = np.zeros(self._slopes.shape)
        if by_covariances is not None and self._has_groups:
            by_groups = by_covariances[: len(self.shares)]
            by_densities += np.outer(
                self.shares * (by_groups - self.shares @ by_groups), self.points[:, ABILITY]
            )
        if self._slopes.size:
            by_inverse = np.zeros((2, 2))  # by Σ⁻¹ = R⁻¹ + Q
            if by_covariances is not None:
                by_slopes = np.outer(by_covariances[-len(by_slopes) :], self._residual[ABILITY])
                by_inverse = -self._residual @ self._slopes.T @ by_slopes
            by_precision = by_inverse - self._second_moments(by_logs).sum(axis=0) / 2
            slopes = jacobian(_residual_precision, self._covariances.reshape(1, -1))[0]
            by_within, by_tilts = (slopes * by_precision).sum(axis=(1, 2)).reshape(2, 2, 2)
            by_within -= self._inverse_within @ by_inverse @ self._inverse_within
            by_means = (
                by_logs @ self.points - by_logs.sum(axis=1, keepdims=True) * self._means
            ) @ self._precision
            by_densities += by_means @ self.points.T + self.shares[:, None] * self._quadratic(by_within)
            by_slopes += self._slopes @ (by_tilts + by_tilts.T)
        by_densities += (by_log_mass - (by_densities * self.densities).sum(axis=1))[:, None]
        by_nodes = by_densities * self._ratios
        by_groups = (by_nodes * self._whole).reshape(-1, *self._shape) if self._has_groups else np.zeros(0)
        return by_nodes.sum(axis=0).reshape(self._shape), by_groups, by_slopes

    @cached_property
    def _means(self) -> Array:
        return self.densities @ self.points

    @cached_property
    def _covariances(self) -> Array:
        """R and Ω. A factor that the model lacks gets a variance of 1, and no tilt."""
        within = np.tensordot(self.shares, self._second_moments(self.densities), 1)
        within += np.diag([axis not in self._kinds for axis in range(2)])
        return np.array([within, self._slopes.T @ self._slopes])

    @cached_property
    def _precision(self) -> Array:
        return _residual_precision(self._covariances.reshape(1, -1))[0]

    @cached_property
    def _inverse_within(self) -> Array:
        return _inverses(self._covariances[:1])[0]

    @cached_property
    def _residual(self) -> Array:
        """Σ."""
        return _inverses((self._inverse_within + self._precision)[None])[0]

    def _second_moments(self, mass: Array) -> Array:
        """Σ mass · (z − m)(z − m)ᵀ for each group, (groups, 2, 2)."""
        points, means = self.points, self._means
        squares = (mass @ self._products).reshape(-1, 2, 2)
        crossed = (mass @ points)[:, :, None] * means[:, None]
        centres = mass.sum(axis=1)[:, None, None] * means[:, :, None] * means[:, None]
        return squares - crossed - crossed.transpose(0, 2, 1) + centres

    def _quadratic(self, matrix: Array) -> Array:
        """(z − m)ᵀ matrix (z − m)."""
        points, means = self.points, self._means
        squares = self._products @ matrix.ravel() + ((means @ matrix) * means).sum(axis=1)[:, None]
        return squares - means @ (matrix + matrix.T) @ points.T


@lru_cache(maxsize=16)
def _points_and_products(grid: tuple[Rule, ...]) -> tuple[Array, Array]:
    """z and z zᵀ at the pairs of nodes: (pairs, 2) and (pairs, 4)."""
    points = np.stack(np.meshgrid(*(rule.normal for rule in grid), indexing="ij"), -1).reshape(-1, 2)
    return points, (points[:, :, None] * points[:, None]).reshape(-1, 4)


def _residual_precision(covariances: Array) -> Array:
    """Q, (…, 2, 2), from rows that hold R and Ω. A 2 × 2 matrix A has the root (A + √|A| I) / √(tr A + 2√|A|)."""
    within, tilts = covariances.reshape(-1, 2, 2, 2).transpose(1, 0, 2, 3)
    square = np.eye(2) + 4 * tilts @ within
    determinant_root = np.sqrt(_determinants(square))
    scale = np.sqrt(np.trace(square, axis1=1, axis2=2)[:, None, None] + 2 * determinant_root)
    return ((square + determinant_root * np.eye(2)) / scale - np.eye(2)) @ _inverses(within) / 2


def _inverses(matrices: Array) -> Array:
    """Unlike LAPACK it does not raise an error where a trial step has left the range of the numbers."""
    return matrices[:, ::-1, ::-1].transpose(0, 2, 1) * [[1, -1], [-1, 1]] / _determinants(matrices)


def _determinants(matrices: Array) -> Array:
    return (matrices[:, 0, 0] * matrices[:, 1, 1] - matrices[:, 0, 1] * matrices[:, 1, 0])[:, None, None]
