"""The priors, as plain arrays.

Every family has the same kind: a zero-mean Gaussian with precision Σ n λ S (random walks) plus a
weak precision, which covers what S leaves free, cut to the family's constraints.

`Family.prior` makes one.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.special import log_expit

from bayes_spfa._basics.types import Array
from bayes_spfa._data.cells import Cells
from bayes_spfa._families.maps import Bounds
from bayes_spfa._families.space import Space

#: The width of the wall that keeps the average time rising, in steps of B.
ORDER_SOFTNESS = 0.05


@dataclass(frozen=True, eq=False)
class PriorContext:
    """What a family may need to make its prior."""

    smoothing: Mapping[str, float]
    n: float
    paper: bool  # the setting prior="paper"
    hessians: Array  # of the M-step at the estimate. They scale the maps; no prior depends on them.
    times: Cells
    time_names: tuple[str, ...]
    weights: Array


class WalkConstants(NamedTuple):
    """The arguments of ``_bayes.kernels.random_walk`` after the values and the factor."""

    scales: Array
    penalty: Array
    free: Array
    margins: Array
    shares: Array
    order: Array


@dataclass(frozen=True, eq=False)
class Prior:
    """The prior of one family's coefficients, and the map that frees them of their constraints."""

    family: Space
    penalty: Array  # n λ S
    weak: Array
    map: Bounds
    #: (variables, steps of y): the shares in the wall that keeps the average time rising on the uniform scale.
    order: Array = field(default_factory=lambda: np.zeros((0, 0)))

    @property
    def name(self) -> str:
        """Of the random variable."""
        return self.family.label

    @property
    def coordinates(self) -> dict[str, list[object]]:
        return self.family.coordinates

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for labels in self.coordinates.values())

    @cached_property
    def is_mapped(self) -> bool:
        """Whether the coefficients differ from the free values."""
        return bool(self.family.nonnegative.any())

    @property
    def truncated(self) -> bool:
        return self.is_mapped

    @cached_property
    def constants(self) -> WalkConstants:
        size = len(self.penalty)
        precisions, directions = np.linalg.eigh(self.weak)
        weak = (directions * np.sqrt(np.abs(precisions))).T[precisions > 1e-12]
        scales = self.map.scales if self.truncated else np.zeros((len(self.family.names), size))
        margins = self.family.equalities[0] if self.truncated else np.zeros((0, size))
        arrays = scales, self.penalty, weak, margins, self.shares, self.order
        return WalkConstants._make(np.array(own, order="C") for own in arrays)

    @cached_property
    def shares(self) -> Array:
        """The roughness's share of the precision, in each direction in which it has one.

        With λ times ρ, the determinant of the precision grows by the product of 1 + (ρ − 1) · share.
        """
        precisions, directions = np.linalg.eigh(self.penalty + self.weak)
        proper = precisions > 1e-13 * precisions.max(initial=0)
        root = directions[:, proper] / np.sqrt(precisions[proper])
        shares = np.minimum(np.linalg.eigvalsh(root.T @ self.penalty @ root), 1)
        if not self.family.prior_is_penalty:  # the weak prior lies only where the roughness does not
            shares = np.round(shares)
        return shares[shares > 1e-9]

    def free(self, coefficients: Array) -> Array:
        """Free values close to feasible coefficients (variables, size), which may lie on their bounds."""
        return self.map.inverse(self.map.interior(coefficients))

    @property
    def is_of_coefficients(self) -> bool:
        """Whether the random variable is the coefficients, and not the free values that they are made from."""
        return True

    @property
    def allows_random_smoothing(self) -> bool:
        """A truncated prior's normalising constant depends on λ in no closed form, and a copula does not mix
        together with its λ."""
        return self.shares.size > 0 and not self.truncated and self.family.role != "copula"

    def variable(self, free: Array) -> Array:
        """The random variable's value, (variables, size), at given free values."""
        return self.map.forward(free)[0]

    def log_density(self, values: Array, factor: float | Array = 1.0) -> Array:
        """Of the random variable's values (…, variables, size), summed over variables, up to a constant.

        ``factor`` (…) multiplies λ; its share of the normalising constant is right only without truncation.
        """
        rough, weak = (
            ((values @ matrix) * values).sum(axis=(-1, -2)) for matrix in (self.penalty, self.weak)
        )
        growth = np.log(1 - self.shares + np.multiply.outer(factor, self.shares)).sum(axis=-1)
        return (values.shape[-2] * growth - factor * rough - weak) / 2 + self._wall(values)

    def _wall(self, values: Array) -> Array | float:
        """(variables / 2) Σ_k log logistic(mean slope at step k / softness), which is at most 0."""
        if not self.order.size:
            return 0.0
        slopes = np.einsum(
            "jl,...jlk->...k", self.order, values.reshape(*values.shape[:-1], *self.family.shape)
        )
        return len(self.order) / 2 * log_expit(slopes[..., 1:] / ORDER_SOFTNESS).sum(axis=-1)

    def free_hessians(self, coefficients: Array, information: Array) -> Array:
        """The log-posterior's curvature by the free values as it stands at a mode, from the likelihood's by the
        coefficients."""
        hessians = information + self.penalty + self.weak
        if not self.truncated:
            return hessians
        slopes, inner = self.map.slopes(coefficients), self.map.inner_jacobian(coefficients)
        walls = np.divide(1 - slopes, self.map.scales**2, out=np.zeros(slopes.shape), where=slopes < 1)
        outer = slopes[:, :, None] * hessians * slopes[:, None, :] + walls[:, :, None] * np.eye(
            self.family.size
        )
        return inner.T @ outer @ inner

    def draw(self, rng: np.random.Generator, factor: float = 1.0) -> Array:
        """Of the random variable. Exact without truncation; with it, the end of a fresh Markov chain."""
        if self.truncated:
            return np.array([self._reflected_draw(rng) for _ in self.family.names])
        root = self._root if factor == 1 else _root(factor * self.penalty + self.weak)
        while True:
            values = rng.standard_normal((len(self.family.names), len(root))) @ root
            if np.log(rng.random()) <= self._wall(values):
                return values

    @cached_property
    def _root(self) -> Array:
        rows = self.family.equalities[0]
        if not (self.truncated and len(rows)):
            return _root(self.penalty + self.weak)
        # The cut copula's one flat direction is bounded within ±10, where this precision changes nothing visible.
        plane = null_space(rows)
        return _root(plane.T @ self.penalty @ plane + 1e-4 * np.eye(plane.shape[1])) @ plane.T

    def _reflected_draw(self, rng: np.random.Generator) -> Array:
        """A draw of the truncated Gaussian, by exact Hamiltonian Monte Carlo (Pakman & Paninski, 2014).

        1. Draw a velocity from the untruncated Gaussian.
        2. Follow the path, which is an ellipse, until it meets a bound or a quarter period is over.
        3. At a bound reflect the velocity, and go on with step 2. Six such paths make a draw.
        """
        bounded, covariance = np.flatnonzero(self.family.nonnegative), self._root.T @ self._root
        centre = np.full(self.family.size, self.map.centre)
        position = self.family.nonnegative * (centre == 0) * np.sqrt(covariance.diagonal())
        for _ in range(6):
            velocity, remaining = rng.standard_normal(len(self._root)) @ self._root, np.pi / 2
            while remaining > 0:
                depth = centre[bounded] / np.hypot(position, velocity)[bounded]
                hits = np.arctan2(velocity, position)[bounded] + np.arccos(-np.minimum(depth, 1))
                hits = np.where(depth < 1, np.maximum(hits, 0), np.inf)
                wall, lapse = bounded[hits.argmin()], min(hits.min(), remaining)
                cos, sin = np.cos(lapse), np.sin(lapse)
                position, velocity = cos * position + sin * velocity, cos * velocity - sin * position
                remaining -= lapse
                if remaining > 0:
                    velocity -= 2 * velocity[wall] / covariance[wall, wall] * covariance[wall]
        return centre + position


@dataclass(frozen=True, eq=False)
class FieldPrior(Prior):
    """A prior on the free values themselves: the default for the copula on the uniform scale.

    Cutting the copula's walk to Ξ ≥ 0 pushes about one person's worth of mass into every cell that the data would
    leave empty, which weakens the dependence. Here the walk runs on, below 0, as a field of free values, and Ξ is
    its softplus. Where Ξ is well above 0 the two priors agree.
    """

    @property
    def is_of_coefficients(self) -> bool:
        return False

    @property
    def name(self) -> str:
        return "copula_field"

    @property
    def coordinates(self) -> dict[str, list[object]]:
        contrasts: list[object] = list(range(1, self.family.shape[0]))
        return {"slowness_contrast": contrasts, "ability_contrast": contrasts}

    @property
    def truncated(self) -> bool:
        return False

    def variable(self, free: Array) -> Array:
        return free

    def free_hessians(self, coefficients: Array, information: Array) -> Array:
        jacobian = self.map.slopes(coefficients).T * self.map.inner_jacobian(coefficients)
        return jacobian.T @ information @ jacobian + self.penalty + self.weak


def _root(precision: Array) -> Array:
    """R with RᵀR the covariance."""
    return np.linalg.inv(np.linalg.cholesky(precision))
