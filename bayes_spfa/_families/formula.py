"""Families that give one formula, from which their derivatives follow."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._families.base import Backend, Family


class Formula(Family):
    """A family whose table is one expression, valid for NumPy and for PyTensor.

    Its derivatives come from complex steps, which are exact to rounding, so the expression must be analytic:
    no ``abs``, ``max`` or comparisons.
    """

    @abstractmethod
    def formula(self, xp: Any, coefficients: Any, grid: Any) -> Any:
        """The table, written with the functions of the array module ``xp``."""

    def table(self, coefficients: Array, grid: Any) -> Array:
        return self.formula(np, coefficients, grid)

    def symbolic(self, backend: Backend, coefficients: Any, grid: Any) -> Any:
        return self.formula(backend.xp, coefficients.reshape((len(self.names), self.size)), grid)

    def gradient(self, coefficients: Array, grid: Any, counts: Array) -> Array:
        slopes = jacobian(lambda shifted: self.table(shifted, grid), coefficients)
        return np.einsum("jprq,jrq->jp", slopes, counts)


def jacobian(function: Any, coefficients: Array) -> Array:
    """Derivatives (variables, size, …) of a function that maps (variables, size) to (variables, …)."""
    count, size = coefficients.shape
    step = 1e-30
    shifted = (coefficients[:, None] + 1j * step * np.eye(size)).reshape(-1, size)
    values = function(shifted).imag / step
    return values.reshape(count, size, *values.shape[1:])


def fisher_information(slopes: Array, mass: Array) -> Array:
    """Σ mass · slope slopeᵀ, from slopes (variables, size, …) and mass (variables, …)."""
    flat = slopes.reshape(*slopes.shape[:2], -1)
    return (flat * mass.reshape(len(mass), 1, -1)) @ flat.transpose(0, 2, 1)


def category_information(family: Family, coefficients: Array, grid: Any, counts: Array) -> Array:
    """That of responses whose table holds their categories' log-chances, for the persons at each node."""
    slopes = jacobian(lambda shifted: family.table(shifted, grid), coefficients)
    expected = np.exp(family.table(coefficients, grid)) * counts.sum(axis=1, keepdims=True)
    return fisher_information(slopes, expected)
