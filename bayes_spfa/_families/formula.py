"""Families that give one formula, from which their derivatives follow."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._families.base import Evaluation, Family

COMPLEX_STEP = 1e-30


class Formula(Family):
    """A family whose table is one expression.

    Its derivatives come from complex steps, which are exact to rounding, so the expression must be analytic:
    no ``abs``, ``max`` or comparisons.
    """

    @abstractmethod
    def formula(self, coefficients: Array, grid: Any) -> Array:
        """The table."""

    def evaluate(self, coefficients: Array, grid: Any) -> Evaluation:
        return Evaluation(
            self.formula(coefficients, grid),
            lambda counts: np.einsum("jprq,jrq->jp", jacobian(self.formula, coefficients, grid), counts),
        )


class CategoryFormula(Formula):
    """A formula for log-chances, (variables, categories, nodes), such as a response's."""

    def information(self, coefficients: Array, grid: Any, counts: Array) -> Array:
        expected = np.exp(self.formula(coefficients, grid)) * counts.sum(axis=1, keepdims=True)
        return fisher_information(jacobian(self.formula, coefficients, grid), expected)


def jacobian(function: Callable[..., Array], coefficients: Array, *arguments: Any) -> Array:
    """Derivatives (variables, size, …) of a function that maps (variables, size) to (variables, …)."""
    count, size = coefficients.shape
    shifted = (coefficients[:, None] + 1j * COMPLEX_STEP * np.eye(size)).reshape(-1, size)
    slopes = function(shifted, *arguments).imag / COMPLEX_STEP
    return slopes.reshape(count, size, *slopes.shape[1:])


def fisher_information(slopes: Array, mass: Array) -> Array:
    """Σ mass · slope slopeᵀ, from slopes (variables, size, …) and mass (variables, …)."""
    flat = slopes.reshape(*slopes.shape[:2], -1)
    return (flat * mass.reshape(len(mass), 1, -1)) @ flat.transpose(0, 2, 1)
