"""Items that learn from each other, and from their features.

    an item's coefficients = the typical item's + its features' effects + its deviation

The penalties act on the deviations, so each smoothing parameter says how far items differ in one respect. The typical
item and the effects are the coefficients of a `Pool`, and have a fixed prior. With features this is the linear logistic
test model with error (De Boeck, 2008), and its counterpart for times (Klein Entink et al., 2009).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from bayes_spfa._basics.types import Array
from bayes_spfa._families.gaussian import Gaussian


class Typical(NamedTuple):
    """The coefficients of the typical item, with their prior."""

    labels: tuple[str, ...]
    mean: Array
    precision: Array
    penalties: Mapping[str, Array] = {}  # which add to that precision


class TimeAxes(NamedTuple):
    """Where a batch's times lie, as far as their coefficients do not say. Each has an axis from 0 to 1."""

    centre: Array  # the log time at its middle, less the mean of that over the times
    width: Array  # the rise of the log time along it, at its middle
    relative_width: Array  # the log of that, less its mean over the times
    precision: float  # of a time on it, among one person's times


class Pooling(ABC):
    """What a family may ask, to make its `Layer`."""

    @property
    @abstractmethod
    def has_features(self) -> bool: ...

    @abstractmethod
    def features(self, kind: int, names: Sequence[str]) -> Array:
        """(variables, terms), centred."""

    @abstractmethod
    def axes(self, names: Sequence[str]) -> TimeAxes: ...


@dataclass(frozen=True, eq=False)
class Layer:
    """How one batch hangs on its pool. An array's first axis may have one entry for all variables."""

    typical: Typical
    from_typical: Array  # (variables, typical, size)
    #: For each parameter that features move, the step that raises it by 1: (variables, size). Its key is that of the
    #: smoothing parameter of its residuals.
    directions: Mapping[str, Array]
    features: Array
    penalties: Mapping[str, Array]  # beside the family's
    weak: Array  # in place of the family's
    weights: Mapping[str, Array] = field(default_factory=dict)  # see `Gaussian`
    offsets: Array | float = 0.0  # what a variable's mean has apart from the pool: (variables, size)
    whole_design: Array | None = None  # `design`, if the above do not give it

    @cached_property
    def design(self) -> csr_array:
        """From the pool's coefficients to the batch's means: (variables × size, the pool's size)."""
        if self.whole_design is not None:
            return csr_array(self.whole_design)
        count, size = len(self.features), len(self.weak)
        typical = np.broadcast_to(self.from_typical, (count, *self.from_typical.shape[1:])).swapaxes(1, 2)
        effects = [step[:, :, None] * self.features[:, None] for step in self.directions.values()]
        return csr_array(np.concatenate([typical, *effects], axis=2).reshape(count * size, -1))

    @cached_property
    def _transposed(self) -> csr_array:
        return self.design.T.tocsr()

    def means(self, shared: Array) -> Array:
        """What the pool's coefficients, a vector or rows of them, add to the batch's means: (…, variables × size)."""
        return (self.design @ shared.T).T

    def gathered(self, by_means: Array) -> Array:
        """Derivatives by those means, as derivatives by the pool's coefficients."""
        return (self._transposed @ by_means.T).T

    def applied_to(self, prior: Gaussian, smoothing: Mapping[str, float], n: float) -> Gaussian:
        """The prior of the deviations, from the family's."""
        penalties = {name: n * smoothing[name] * matrix for name, matrix in self.penalties.items()}
        return Gaussian(prior.mean + self.offsets, {**prior.penalties, **penalties}, self.weak, self.weights)

    def followed_by(self, weak: Array) -> Layer:
        """For a family that has further coefficients after these, with that weak precision."""
        extra = len(weak)

        def padded(rows: Array) -> Array:
            return np.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, extra)])

        return replace(
            self,
            from_typical=padded(self.from_typical),
            directions={name: padded(step) for name, step in self.directions.items()},
            penalties={name: np.pad(matrix, (0, extra)) for name, matrix in self.penalties.items()},
            weak=block_diag(self.weak, weak),
            offsets=padded(self.offsets) if isinstance(self.offsets, np.ndarray) else self.offsets,
        )


def along(reading: Array) -> Array:
    """The matrix of the square of one linear function of the coefficients."""
    return np.outer(reading, reading)


def loosened(precision: Array, step: Array) -> Array:
    """The precision after a standard normal multiple of the step is added (Sherman & Morrison, 1950)."""
    pull = precision @ step
    return precision - along(pull) / (1 + pull @ step)


def linear_layer(
    typical: Typical, directions: Mapping[str, Array], features: Array, weak: Array, **further: Any
) -> Layer:
    """For a parametric family, whose typical item has just the parameters that these directions move."""
    steps = np.stack(np.broadcast_arrays(*directions.values()), axis=1)
    penalties, weights = {}, {}
    for name, step in directions.items():
        squares = (step**2).sum(axis=1)
        penalties[name] = along(step[0] / squares[0])
        if len(step) > 1:
            weights[name] = squares[0] / squares
    return Layer(typical, steps, directions, features, penalties, weak, weights, **further)
