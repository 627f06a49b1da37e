"""The priors, as plain arrays.

Every family has the same kind: a `Gaussian` with precision Σ n λ S (random walks) plus a weak precision, which covers
what S leaves free, cut to the family's constraints. `Family.prior` makes one.
"""

from __future__ import annotations

from collections.abc import Container
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.linalg import null_space
from scipy.special import expit, log_expit

from bayes_spfa._basics.types import Array
from bayes_spfa._data.cells import Cells
from bayes_spfa._families.gaussian import Gaussian
from bayes_spfa._families.hyperprior import leader
from bayes_spfa._families.maps import Bounds
from bayes_spfa._families.space import Space
from bayes_spfa._families.spectrum import Spectrum

#: The width of the wall that keeps the average time rising, in steps of B.
ORDER_SOFTNESS = 0.05


@dataclass(frozen=True, eq=False)
class PriorContext:
    """What a family may need to make its prior."""

    gaussian: Gaussian  # before any constraint
    n: float
    paper: bool  # the setting prior="paper"
    hessians: Array  # of the M-step at the estimate. They scale the maps; no prior depends on them.
    times: Cells
    time_names: tuple[str, ...]
    weights: Array


@dataclass(frozen=True, eq=False)
class Prior:
    """The prior of one family's coefficients, and the map that frees them of their constraints."""

    family: Space
    gaussian: Gaussian
    map: Bounds
    #: (variables, steps of y): the shares in the wall that keeps the average time rising on the uniform scale.
    order: Array = field(default_factory=lambda: np.zeros((0, 0)))
    #: The smoothing parameters that are random. Methods take the logs of the factors by which those are multiplied.
    random: tuple[str, ...] = ()

    #: Whether the random variable is the coefficients, and not the free values that they are made from.
    OF_COEFFICIENTS: ClassVar[bool] = True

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

    @cached_property
    def truncated(self) -> bool:
        return self.is_mapped and self.OF_COEFFICIENTS

    def with_random(self, names: Container[str]) -> Prior:
        """But a truncated prior's normalising constant depends on λ in no closed form, so its λ stay fixed."""
        random = (
            ()
            if self.is_mapped
            else tuple(name for name in self.gaussian.penalties if name in names and leader(name) in names)
        )
        return replace(self, random=random)

    @cached_property
    def spectrum(self) -> Spectrum:
        return Spectrum.of(self.gaussian, self.random)

    def at(self, log_factors: Array) -> Gaussian:
        return self.gaussian.scaled(dict(zip(self.random, np.exp(log_factors), strict=True)))

    def free(self, coefficients: Array) -> Array:
        """Free values close to feasible coefficients (variables, size), which may lie on their bounds."""
        return self.map.inverse(self.map.interior(coefficients))

    def variable(self, free: Array) -> Array:
        """The random variable's value, (variables, size), at given free values."""
        return self.map.forward(free)[0] if self.truncated else free

    def admits(self, values: Array) -> bool:
        """Whether the random variable's values meet its constraints."""
        if not self.truncated:
            return True
        bounded, rows, targets = self._constraints
        is_off_plane = len(rows) and np.abs(values @ rows.T - targets).max() > 1e-6
        return not (is_off_plane or np.count_nonzero(values * bounded < 0))

    @cached_property
    def _constraints(self) -> tuple[Array, Array, Array]:
        return 1.0 * self.family.nonnegative, *self.family.equalities

    def evaluate(self, values: Array, log_factors: Array) -> tuple[float, Array, Array]:
        """The log-density of admissible deviations, up to a constant, and its derivatives by both arguments."""
        log_density, gradient, by_factors = (
            self.spectrum.evaluate(values, log_factors)
            if self.random
            else (*self.gaussian.evaluate(values), np.zeros(len(log_factors)))
        )
        if self.order.size:
            wall, push = self._wall(values)
            log_density, gradient = log_density + wall, gradient + push
        return log_density, gradient, by_factors

    def _wall(self, values: Array) -> tuple[float, Array]:
        """(variables / 2) Σ_k log logistic(mean slope at step k / softness), which is at most 0, and its gradient."""
        shares, weight = self.order.ravel() / ORDER_SOFTNESS, len(values) / 2
        slopes = shares @ values.reshape(len(shares), -1)
        slopes[0] = np.inf  # the first column holds the levels, which have no wall
        gradient = shares[:, None] * (weight * expit(-slopes))
        return weight * log_expit(slopes).sum(), gradient.reshape(values.shape)

    def free_hessians(self, coefficients: Array, information: Array, log_factors: Array) -> Array:
        """The log-posterior's curvature by the free values as it stands at a mode, from the likelihood's by the
        coefficients."""
        hessians = information + self.at(log_factors).blocks
        if not self.truncated:
            return hessians
        slopes, inner = self.map.slopes(coefficients), self.map.inner_jacobian(coefficients)
        walls = np.divide(1 - slopes, self.map.scales**2, out=np.zeros(slopes.shape), where=slopes < 1)
        outer = slopes[:, :, None] * hessians * slopes[:, None, :]
        return inner.T @ (outer + walls[:, :, None] * np.eye(self.family.size)) @ inner

    def draw(self, rng: np.random.Generator, log_factors: Array, shared: Array | float = 0.0) -> Array:
        """Of the random variable, to whose mean a pool adds ``shared``. Exact without truncation; with it, the end of a
        fresh Markov chain."""
        if self.truncated:
            roots = np.broadcast_to(self._root, (len(self.gaussian.mean), *self._root.shape[-2:]))
            pairs = zip(self.gaussian.mean + shared, roots, strict=True)
            return np.array([self._reflected_draw(mean, root, rng) for mean, root in pairs])
        gaussian = self.at(log_factors)
        while True:
            values = gaussian.draw(rng) + shared
            if np.log(rng.random()) <= (self._wall(values)[0] if self.order.size else 0):
                return values

    @cached_property
    def _root(self) -> Array:
        """The Gaussian's, within the plane of the equalities."""
        if not len(rows := self.family.equalities[0]):
            return self.gaussian.root
        # The cut copula's one flat direction is bounded within ±10, where this precision changes nothing visible.
        plane = null_space(rows)
        precision = plane.T @ self.gaussian.block @ plane + 1e-4 * np.eye(plane.shape[1])
        return np.linalg.inv(np.linalg.cholesky(precision)) @ plane.T

    def _reflected_draw(self, centre: Array, root: Array, rng: np.random.Generator) -> Array:
        """One variable's draw of the truncated Gaussian, by exact Hamiltonian Monte Carlo (Pakman & Paninski, 2014).

        1. Draw a velocity from the untruncated Gaussian.
        2. Follow the path, which is an ellipse, until it meets a bound or a quarter period is over.
        3. At a bound reflect the velocity, and go on with step 2. Six such paths make a draw.
        """
        bounded, covariance = np.flatnonzero(self.family.nonnegative), root.T @ root
        position = self.family.nonnegative * (centre <= 0) * (np.sqrt(covariance.diagonal()) - centre)
        for _ in range(6):
            velocity, remaining = rng.standard_normal(len(root)) @ root, np.pi / 2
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

    OF_COEFFICIENTS = False

    @property
    def name(self) -> str:
        return "copula_field"

    @property
    def coordinates(self) -> dict[str, list[object]]:
        contrasts: list[object] = list(range(1, self.family.shape[0]))
        return {"slowness_contrast": contrasts, "ability_contrast": contrasts}

    def free_hessians(self, coefficients: Array, information: Array, log_factors: Array) -> Array:
        jacobian = self.map.slopes(coefficients).T * self.map.inner_jacobian(coefficients)
        return jacobian.T @ information @ jacobian + self.gaussian.block
