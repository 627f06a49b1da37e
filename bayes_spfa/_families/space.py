"""A family's coefficients apart from what they mean: their axes, constraints and penalties."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.linalg import null_space

from bayes_spfa._basics.types import Array
from bayes_spfa._families.gaussian import Gaussian


@dataclass(frozen=True, eq=False)
class Space(ABC):
    label: str  # the coefficients' name in PyMC, ArviZ and saved fits
    role: str  # "times", "responses", "copula", or the key of its table in `Tables.further`
    names: tuple[str, ...]

    #: The keys of ``penalties``, which are those of the setting ``smoothing``.
    SMOOTHING: ClassVar[tuple[str, ...]] = ()

    @property
    @abstractmethod
    def axes(self) -> dict[str, list[Any]]:
        """The named coordinates of one variable's coefficients."""

    @property
    def prior_is_penalty(self) -> bool:
        """Whether the penalized estimate takes the whole prior, the weak precision too, as on the normal scale."""
        return False

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for labels in self.axes.values())

    @cached_property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def coordinates(self) -> dict[str, list[Any]]:
        """The named coordinates of the whole batch."""
        return self.axes

    @cached_property
    def labelled_shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for labels in self.coordinates.values())

    @property
    def neutral(self) -> Array:
        """Feasible coefficients for a first M-step to start from, (size,)."""
        return np.zeros(self.size)

    @property
    def nonnegative(self) -> Array:
        """Which coefficients are bounded below by 0, (size,)."""
        return np.zeros(self.size, dtype=bool)

    @property
    def equalities(self) -> tuple[Array, Array]:
        """Independent rows A and values b with A θ = b."""
        return np.zeros((0, self.size)), np.zeros(0)

    def unlabelled_axes(self, coefficients: Array) -> Array | None:
        """Orthonormal rows, (size, size), that follow the coefficients when items or groups get other names.

        None if no name has a say in the layout of a variable's coefficients.
        """
        return None

    @property
    def penalties(self) -> dict[str, Array]:
        """For each of ``SMOOTHING``, the matrix S of a roughness θᵀ S θ."""
        return {}

    @property
    def roughness_names(self) -> tuple[str, ...]:
        """The smoothing parameters that move together under cross-validation."""
        return tuple(self.penalties)

    def gaussian(self, smoothing: Mapping[str, float], n: float) -> Gaussian:
        """The prior, before any constraint."""
        penalties = {name: n * smoothing[name] * matrix for name, matrix in self.penalties.items()}
        return Gaussian(np.tile(self.prior_mean, (len(self.names), 1)), penalties, self.weak_precision)

    @property
    def prior_mean(self) -> Array:
        """Towards which the penalties and the weak prior pull, (size,)."""
        return np.zeros(self.size)

    @cached_property
    def unpenalized(self) -> Array:
        """An orthonormal basis of the directions that have no roughness, (size, directions)."""
        return null_space(sum(self.penalties.values()), 1e-11) if self.penalties else np.eye(self.size)

    @property
    @abstractmethod
    def weak_precision(self) -> Array:
        """The precision of the prior without a λ, (size, size). It covers those directions."""
