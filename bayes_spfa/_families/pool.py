"""The coefficients that items share: see ``hierarchy``."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from bayes_spfa._basics.types import Array
from bayes_spfa._families.base import Evaluation, Further, Items
from bayes_spfa._families.borrowing import Population
from bayes_spfa._families.hierarchy import Layer

#: The prior SD of the effect of one SD of a feature, on a log-odds, a log time or a slope.
_EFFECT_SD = 1.0


def of_families(name: str) -> str:
    """The smoothing parameter of the differences between families, for that of the differences within them."""
    return f"{name}_families"


@dataclass(frozen=True, eq=False)
class Pool(Further):
    """The typical item, and then each parameter's effects. They reach the likelihood only through the items."""

    layers: Mapping[Items | Population, Layer]
    terms: tuple[str, ...]
    is_family: Array  # for each term

    OF_ITEMS = True

    @property
    def _first(self) -> Layer:
        """All have the same typical item and parameters."""
        return next(iter(self.layers.values()))

    @property
    def axes(self) -> dict[str, list[Any]]:
        parameters = (name.partition("_")[2] for name in self._first.directions)
        effects = [f"{parameter}: {term}" for parameter in parameters for term in self.terms]
        return {f"{self.label}_parameter": [*self._first.typical.labels, *effects]}

    @cached_property
    def prior_mean(self) -> Array:
        return np.r_[self._first.typical.mean, np.zeros(len(self._first.directions) * len(self.terms))]

    @property
    def neutral(self) -> Array:
        return self.prior_mean

    @cached_property
    def weak_precision(self) -> Array:
        effects = np.tile(~self.is_family / _EFFECT_SD**2, len(self._first.directions))
        return block_diag(self._first.typical.precision, np.diag(effects))

    @cached_property
    def penalties(self) -> dict[str, Array]:
        """A family's effect is random (Glas & van der Linden, 2003)."""
        names, typical = list(self._first.directions), np.zeros(len(self._first.typical.labels))
        return {
            of_families(name): np.diag(np.r_[typical, np.kron(chosen, self.is_family)])
            for name, chosen in zip(names, np.eye(len(names)), strict=True)
            if self.is_family.any()
        } | {
            name: np.pad(matrix, (0, self.size - len(matrix)))
            for name, matrix in self._first.typical.penalties.items()
        }

    def evaluate(self, coefficients: Array, grid: Any) -> Evaluation:
        return Evaluation(np.zeros(0), lambda counts: np.zeros(coefficients.shape))

    def information(self, coefficients: Array, grid: Any, counts: Array) -> Array:
        return np.zeros((1, self.size, self.size))

    def mirrored(self, coefficients: Array, axis: int) -> Array | None:
        """The typical item turns as its items do, and an effect as the direction in which it moves them."""
        family, layer = next(iter(self.layers.items()))
        rows = np.vstack([layer.from_typical[0], *(step[0] for step in layer.directions.values())])
        if axis != family.kind:
            return coefficients
        if not isinstance(family, Items) or (images := family.mirrored(rows, axis)) is None:
            return None
        count = len(layer.typical.labels)
        signs = np.sign((images * rows).sum(axis=1)[count:]).repeat(len(self.terms))
        return coefficients @ block_diag(images[:count] @ np.linalg.pinv(rows[:count]), np.diag(signs))
