"""The priors, as plain arrays.

Every family has the same kind: a zero-mean Gaussian with precision n λ S (second-order random walks) plus a
weak precision on what S leaves free, cut to the family's constraints.

Cutting the copula's walk to Ξ ≥ 0 pushes about one person's worth of mass into every cell that the data would
leave empty, which weakens the dependence. By default the walk therefore runs on, below 0, as a field of free
values, and Ξ is its softplus. Where Ξ is well above 0 the two priors agree.

A part whose weight was chosen, not given, takes its matrices from ``normal_scale``.

Unless a time is monotone, a stretch of the slowness scale can be reversed at little cost, and the posterior has
a mode for each such fold. The default prior then adds a soft wall that keeps the *average* time rising.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.linalg import null_space
from scipy.special import log_expit

from bayes_spfa._bayes import normal_scale
from bayes_spfa._bayes.maps import Bounds, Margins
from bayes_spfa._families import Family
from bayes_spfa._families.latent import SplineCopula
from bayes_spfa._families.spline_items import SplineItems, SplineTimes
from bayes_spfa._likelihood import Sample
from bayes_spfa._pml.objective import Objective
from bayes_spfa._splines import basis, integrals
from bayes_spfa._types import Array

#: The SD of the weak prior on the field's bilinear direction, which has no roughness.
FIELD_PRIOR_SD = 20.0
#: The width of the wall that keeps the average time rising, in steps of B.
ORDER_SOFTNESS = 0.05


@dataclass(frozen=True, eq=False)
class Prior:
    """The prior of one family's coefficients, and the map that frees them of their constraints."""

    family: Family
    penalty: Array  # n λ S
    weak: Array
    map: Bounds
    order: Array = field(
        default_factory=lambda: np.zeros((0, 0))
    )  # (variables, steps of y): the wall's weights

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

    @property
    def truncated(self) -> bool:
        return bool(self.family.nonnegative.any())

    @cached_property
    def rank(self) -> int:
        """Of the roughness."""
        return int(np.linalg.matrix_rank(self.penalty, hermitian=True))

    def free(self, coefficients: Array) -> Array:
        """Free values close to feasible coefficients (variables, size), which may lie on their bounds."""
        if isinstance(self.map, Margins):
            return self.map.inverse(0.98 * coefficients + 0.02)
        return self.map.inverse(
            np.maximum(coefficients, np.where(self.map.scales > 0, self.map.scales / 3, -np.inf))
        )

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
        return (values.shape[-2] * self.rank * np.log(factor) - factor * rough - weak) / 2 + self._wall(
            values
        )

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
        """Hamiltonian paths of a Gaussian are ellipses, so they can be followed exactly from bound to bound."""
        bounded, covariance = np.flatnonzero(self.family.nonnegative), self._root.T @ self._root
        centre = self.family.neutral * isinstance(self.map, Margins)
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
    """The default prior of the copula. Its random variable is the free values themselves."""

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


def make_priors(
    objective: Objective, sample: Sample, coefficients: Array, *, paper: bool, chosen: tuple[str, ...]
) -> tuple[Prior, ...]:
    """The M-step Hessians at ``coefficients`` scale the maps of bounded items; no prior depends on them."""
    priors = []
    hessians = objective.information(objective(coefficients))
    for family, penalty, hessian in zip(
        objective.structure.families, objective.penalties, hessians, strict=True
    ):
        weak = family.weak_precision
        if isinstance(family, SplineItems) and family.part in chosen:
            roughness, weak = normal_scale.item_matrices(
                family, objective.n / max(sample.times.n_variables, 1)
            )
            penalty = objective.n * objective.smoothing[family.part] * roughness
        if not isinstance(family, SplineCopula):
            scales = family.nonnegative / np.sqrt(hessian.diagonal(axis1=1, axis2=2))
            prior = Prior(family, penalty, weak, Bounds(np.ascontiguousarray(scales)))
            if (
                isinstance(family, SplineTimes)
                and len(family.names) == sample.times.n_variables
                and not (paper or family.monotone)
            ):
                prior = replace(
                    prior, order=_order_weights(sample, family.rows)[objective.structure.positions(family)]
                )
            priors.append(prior)
        elif paper:
            mass = integrals(family.basis_size)
            stiffness = objective.n * np.kron(mass, mass) + np.sqrt(penalty.diagonal())
            priors.append(Prior(family, penalty, weak, Margins(3 / stiffness[None])))
        elif family.part in chosen:
            roughness, weak, margins = normal_scale.field_matrices(family.basis_size)
            priors.append(
                FieldPrior(family, objective.n * objective.smoothing[family.part] * roughness, weak, margins)
            )
        else:
            priors.append(_field_prior(family, penalty))
    return tuple(priors)


def _order_weights(sample: Sample, size: int) -> Array:
    """The share of all times that lies at each variable's steps of y, so that slopes count where the data are."""
    cells, centres = sample.times, np.linspace(0, 1, 101)
    slots = cells.variable * len(centres) + np.rint(cells.value * (len(centres) - 1)).astype(int)
    counts = np.bincount(slots, sample.weights[cells.person], cells.n_variables * len(centres))
    mass = counts.reshape(-1, len(centres)) @ basis(centres, size)
    return (mass[:, 1:] + mass[:, :-1]) / (mass[:, 1:] + mass[:, :-1]).sum()


def _field_prior(family: SplineCopula, penalty: Array) -> FieldPrior:
    """The softplus bends over two conditional SDs of the walk."""
    margins = Margins(np.full((1, family.size), 2 * penalty.diagonal().max() ** -0.5))
    contrasts = np.kron(margins.constants[1], margins.constants[1])
    flat = contrasts @ family.unpenalized
    return FieldPrior(family, contrasts @ penalty @ contrasts.T, flat @ flat.T / FIELD_PRIOR_SD**2, margins)


def _root(precision: Array) -> Array:
    """R with RᵀR the covariance."""
    return np.linalg.inv(np.linalg.cholesky(precision))
