"""Smooth one-to-one maps from free values onto the constraint sets, with their Jacobians.

Both build on g(v) = s log(1 + exp(v / s)), which is linear well above 0 and so keeps a Gaussian Gaussian
there. Its slope is g′ = 1 − exp(−g / s). The scale s is an array: every coefficient has its own, and a scale
of 0 marks a coefficient without a bound.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import helmert

from bayes_spfa._basics.compiled import compiled
from bayes_spfa._basics.splines import integrals
from bayes_spfa._basics.types import Array


@compiled
def _softplus(value: float, scale: float) -> tuple[float, float]:
    """g and log g′."""
    ratio = value / scale
    tail = np.log1p(np.exp(-abs(ratio)))
    return scale * (max(ratio, 0.0) + tail), min(ratio, 0.0) - tail


@compiled
def bounds_forward(free: Array, scales: Array) -> tuple[Array, float]:
    """Coefficients (variables, size) and log|Jacobian|."""
    values, log_jacobian = free.copy(), 0.0
    for j in range(free.shape[0]):
        for k in range(free.shape[1]):
            if scales[j, k] > 0:
                values[j, k], log_slope = _softplus(free[j, k], scales[j, k])
                log_jacobian += log_slope
    return values, log_jacobian


@compiled
def bounds_backward(values: Array, by_values: Array, by_jacobian: float, scales: Array) -> Array:
    """Derivatives by the free values, from those by both results of ``bounds_forward``."""
    by_free = by_values.copy()
    for j in range(values.shape[0]):
        for k in range(values.shape[1]):
            if scales[j, k] > 0:
                slope = -np.expm1(-values[j, k] / scales[j, k])
                by_free[j, k] = by_values[j, k] * slope + by_jacobian * (1 - slope) / scales[j, k]
    return by_free


@compiled
def _margin_system(mass: Array) -> Array:
    """R diag(mass) Rᵀ, for the row and column indicators R without the last column's."""
    size = len(mass)
    system = np.zeros((2 * size - 1, 2 * size - 1))
    for k in range(size):
        for m in range(size):
            system[k, k] += mass[k, m]
            if m < size - 1:
                system[size + m, size + m] += mass[k, m]
                system[k, size + m] = system[size + m, k] = mass[k, m]
    return system


@compiled
def _margin_sums(cells: Array) -> Array:
    size = len(cells)
    sums = np.zeros(2 * size)
    for k in range(size):
        for m in range(size):
            sums[k] += cells[k, m]
            sums[size + m] += cells[k, m]
    return sums[:-1]


@compiled
def _spread(offsets: Array) -> Array:
    """Rᵀ offsets, as a matrix."""
    size = (len(offsets) + 1) // 2
    cells = np.empty((size, size))
    for k in range(size):
        for m in range(size):
            cells[k, m] = offsets[k] + (offsets[size + m] if m < size - 1 else 0.0)
    return cells


@compiled
def _invert(system: Array) -> tuple[Array, float]:
    """The inverse and log-determinant of a positive definite matrix. LAPACK would raise on a singular one,
    where a sampler needs NaN."""
    inverse, log_determinant = system.copy(), 0.0
    for k in range(len(inverse)):
        pivot = inverse[k, k]
        log_determinant += np.log(pivot)
        inverse[k, k] = 1.0
        for m in range(len(inverse)):
            inverse[k, m] /= pivot
        for row in range(len(inverse)):
            if row != k:
                factor, inverse[row, k] = inverse[row, k], 0.0
                for m in range(len(inverse)):
                    inverse[row, m] -= factor * inverse[k, m]
    return inverse, log_determinant


@compiled
def _balance_state(inner: Array, scales: Array, cell_mass: Array) -> tuple[Array, Array, Array]:
    """Ξ, log g′, and what its margins lack."""
    values, log_slopes = np.empty_like(inner), np.empty_like(inner)
    for k in range(len(inner)):
        for m in range(len(inner)):
            values[k, m], log_slopes[k, m] = _softplus(inner[k, m], scales[k, m])
    return values, log_slopes, _margin_sums(cell_mass * (1 - values))


@compiled
def margins_forward(free: Array, scales: Array, contrasts: Array, cell_mass: Array) -> tuple[Array, float]:
    """Ξ (1, K²) and log|Jacobian|, up to a constant, from free values (1, (K − 1)²).

    ξ_kl = g(z_kl + a_k + b_l). ``contrasts`` (K − 1, K) are orthonormal and turn the free values into the
    doubly centred z; damped Newton steps find the offsets that make the margins uniform. ``cell_mass`` is κκᵀ.
    """
    size = len(cell_mass)
    scales = scales.reshape(size, size)
    inner = np.dot(contrasts.T, np.dot(free.reshape(size - 1, size - 1), contrasts)) + 1.0
    values, log_slopes, gaps = _balance_state(inner, scales, cell_mass)
    margin_mass = _margin_sums(cell_mass)
    for _ in range(200):
        system = _margin_system(cell_mass * np.exp(log_slopes))
        error = np.abs(gaps / margin_mass).max()
        if error < 1e-12:
            return values.reshape(1, -1), log_slopes.sum() - _invert(system)[1]
        if not np.isfinite(error):
            break
        for k in range(len(system)):
            system[k, k] += 1e-4 * min(error, 1.0) * margin_mass[k]
        offsets = np.dot(_invert(system)[0], gaps)
        move, promised = _spread(offsets), np.dot(gaps, offsets)
        for _ in range(60):  # the gaps are the gradient of a concave function: do not pass its peak by much
            values, log_slopes, gaps = _balance_state(inner + move, scales, cell_mass)
            if np.dot(gaps, offsets) > -0.5 * promised:
                break
            move *= 0.5
        inner += move
    return np.full((1, size * size), np.nan), np.nan


@compiled
def margins_backward(
    values: Array, by_values: Array, by_jacobian: float, scales: Array, contrasts: Array, cell_mass: Array
) -> Array:
    """Derivatives by the free values, by the implicit function theorem."""
    size = len(cell_mass)
    slopes = -np.expm1(-values / scales).reshape(size, size)
    mass = cell_mass * slopes
    inverse = _invert(_margin_system(mass))[0]
    by_inner = by_values.reshape(size, size) * slopes
    for k in range(size):
        for m in range(size):
            leverage = inverse[k, k]
            if m < size - 1:
                leverage += 2 * inverse[k, size + m] + inverse[size + m, size + m]
            bend = (1 - slopes[k, m]) / scales[0, k * size + m]
            by_inner[k, m] += by_jacobian * bend * (1 - mass[k, m] * leverage)
    by_centred = by_inner - mass * _spread(np.dot(inverse, _margin_sums(by_inner)))
    return np.dot(contrasts, np.dot(by_centred, contrasts.T)).reshape(1, -1)


@dataclass(frozen=True, eq=False)
class Bounds:
    """Onto coefficients of which some are non-negative. ``scales`` is (variables, size)."""

    scales: Array
    name = "bounds"

    @property
    def free_size(self) -> int:
        return self.scales.shape[1]

    def forward(self, free: Array) -> tuple[Array, float]:
        return bounds_forward(free, self.scales)

    def backward(self, values: Array, by_values: Array, by_jacobian: float) -> Array:
        return bounds_backward(values, by_values, by_jacobian, self.scales)

    def inverse(self, values: Array) -> Array:
        """g⁻¹."""
        bounded = self.scales > 0
        ratio = np.where(bounded, values, 1.0) / np.where(bounded, self.scales, 1.0)
        return values + self.scales * np.log(-np.expm1(-ratio))

    def interior(self, values: Array) -> Array:
        """Feasible values, moved off their bounds."""
        return np.maximum(values, np.where(self.scales > 0, self.scales / 3, -np.inf))

    def free_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape

    def slopes(self, values: Array) -> Array:
        """g′, and 1 for coefficients without a bound."""
        ratio = np.divide(values, self.scales, out=np.full(values.shape, np.inf), where=self.scales > 0)
        return -np.expm1(-ratio)

    def inner_jacobian(self, values: Array) -> Array:
        """The derivatives of g's argument by the free values, (size, free size)."""
        return np.eye(self.free_size)


@dataclass(frozen=True, eq=False)
class Margins(Bounds):
    """Onto non-negative copula coefficients with uniform margins. ``scales`` is (1, K²)."""

    name = "margins"

    @cached_property
    def contrasts(self) -> Array:
        return np.ascontiguousarray(helmert(round(self.scales.size**0.5)))

    @cached_property
    def _cell_mass(self) -> Array:
        mass = integrals(len(self.contrasts) + 1)
        return np.outer(mass, mass)

    @property
    def free_size(self) -> int:
        return len(self.contrasts) ** 2

    def forward(self, free: Array) -> tuple[Array, float]:
        return margins_forward(free, self.scales, self.contrasts, self._cell_mass)

    def backward(self, values: Array, by_values: Array, by_jacobian: float) -> Array:
        return margins_backward(values, by_values, by_jacobian, self.scales, self.contrasts, self._cell_mass)

    def inverse(self, values: Array) -> Array:
        return super().inverse(values) @ np.kron(self.contrasts, self.contrasts).T

    def interior(self, values: Array) -> Array:
        return 0.98 * values + 0.02

    def free_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(size - 1 for size in shape)

    def inner_jacobian(self, values: Array) -> Array:
        identity, ones = np.eye(len(self._cell_mass)), np.ones(len(self._cell_mass))
        indicators = np.vstack([np.kron(identity, ones), np.kron(ones, identity)])[:-1]
        weighted = indicators * self._cell_mass.ravel() * self.slopes(values)
        centred = np.kron(self.contrasts, self.contrasts).T
        return centred - indicators.T @ np.linalg.solve(weighted @ indicators.T, weighted @ centred)
