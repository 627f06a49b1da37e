"""Variables with several distributions: a time for each of its item's responses, or an item for each group.

A version's coefficients are the central ones plus a deviation. The deviations sum to 0 over the responses and over
the groups, lie in the few directions that the family offers, and have a normal prior whose parameters are chosen like
any others. So where the data show no difference, the versions are one (cf. Bolsinova, De Boeck & Tijmstra, 2017).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy.linalg import block_diag, helmert

from bayes_spfa._basics.quadrature import Rule
from bayes_spfa._basics.types import Array
from bayes_spfa._families.base import DEPENDENCE, FREE, Evaluation, Items, OutcomeRule
from bayes_spfa._families.factors import RESPONSES
from bayes_spfa._families.hierarchy import Layer, Pooling


@dataclass(frozen=True, eq=False)
class Versions(Items):
    """Version g · (categories + 1) + c is that of group g and response c, each counted from 1; 0 stands for any.

    A variable's coefficients are the central ones, and then a deviation for each contrast.
    """

    base: Items
    categories: int  # 0 unless the time depends on its response
    groups: int  # 0 unless the item is free

    @classmethod
    def of(cls, base: Items, categories: int, groups: int) -> Versions:
        rows = base.rows * (categories + 1) * (groups + 1)
        return cls(base.label, base.role, base.names, rows, base.monotone, base, categories, groups)

    @property
    def versions(self) -> int:
        return (self.categories + 1) * (self.groups + 1)

    @cached_property
    def _contrasts(self) -> Array:
        """(versions, contrasts): those of the responses, and then those of the groups."""
        by_response, by_group = (
            np.vstack([np.zeros(count - 1), helmert(count).T]) if count else np.zeros((1, 0))
            for count in (self.categories, self.groups)
        )
        return np.hstack(
            [np.tile(by_response, (len(by_group), 1)), by_group.repeat(len(by_response), axis=0)]
        )

    @cached_property
    def _directions(self) -> Array:
        return np.vstack(self.base.deviations)

    @cached_property
    def _smoothing_names(self) -> list[str]:
        """The name of the smoothing parameter on each coefficient of the deviations."""
        pairs = [DEPENDENCE] * max(self.categories - 1, 0) + [FREE] * max(self.groups - 1, 0)
        counts = [len(directions) for directions in self.base.deviations]
        return [
            name for pair in pairs for name, count in zip(pair, counts, strict=True) for _ in range(count)
        ]

    @property
    def axes(self) -> dict[str, list[Any]]:
        central = [", ".join(map(str, place)) for place in product(*self.base.axes.values())]
        deviations = [f"{name} {k + 1}" for k, name in enumerate(self._smoothing_names)]
        return {f"{self.label}_parameter": central + deviations}

    @property
    def prior_is_penalty(self) -> bool:
        return self.base.prior_is_penalty

    @property
    def roughness_names(self) -> tuple[str, ...]:
        return self.base.roughness_names

    @property
    def neutral(self) -> Array:
        return np.r_[self.base.neutral, np.zeros(len(self._smoothing_names))]

    @property
    def prior_mean(self) -> Array:
        return np.r_[self.base.prior_mean, np.zeros(len(self._smoothing_names))]

    @cached_property
    def nonnegative(self) -> Array:
        return np.r_[self.base.nonnegative, np.zeros(len(self._smoothing_names), dtype=bool)]

    @cached_property
    def penalties(self) -> dict[str, Array]:
        central = {name: self._widened(matrix) for name, matrix in self.base.penalties.items()}
        owners = np.array([""] * self.base.size + self._smoothing_names)
        return central | {
            name: np.diag(1.0 * (owners == name)) for name in dict.fromkeys(self._smoothing_names)
        }

    @cached_property
    def weak_precision(self) -> Array:
        return self._widened(self.base.weak_precision)

    def layer(self, pooling: Pooling) -> Layer | None:
        layer = self.base.layer(pooling)
        return layer and layer.followed_by(np.zeros((len(self._smoothing_names),) * 2))

    @property
    def support(self) -> tuple[int, int]:
        return self.base.support

    @cached_property
    def outcomes(self) -> OutcomeRule:
        values, masses, features = self.base.outcomes
        return OutcomeRule(values, masses, np.pad(features, ((0, 0), (0, self.rows - self.base.rows))))

    def unlabelled_axes(self, coefficients: Array) -> Array | None:
        """The contrasts of the groups, were those in the order of their first deviations."""
        if not self.groups:
            return None
        contrasts, width = helmert(self.groups), len(self._directions)
        first = self.size - len(contrasts) * width
        ranks = np.argsort(np.argsort(coefficients[:, first::width].sum(axis=0) @ contrasts))
        return block_diag(np.eye(first), np.kron(contrasts[:, ranks] @ contrasts.T, np.eye(width)))

    def evaluate(self, coefficients: Array, grid: Rule) -> Evaluation:
        table, gradient = self.base.evaluate(self._spread(coefficients), grid)
        return Evaluation(
            table.reshape(len(coefficients), self.rows, -1),
            lambda counts: self._gathered(gradient(self._by_version(counts))),
        )

    def probabilities(self, coefficients: Array, rule: Rule) -> Array:
        return self.base.probabilities(self._central(coefficients), rule)

    def usual_parameters(self, coefficients: Array) -> Array | None:
        return self.base.usual_parameters(self._central(coefficients))

    def all_probabilities(self, coefficients: Array, rule: Rule) -> Array:
        return self.base.probabilities(self._spread(coefficients), rule)

    def information(self, coefficients: Array, grid: Rule, counts: Array) -> Array:
        """A time's version that nobody reads, as is usual for the central one, adds nothing and is passed over."""
        counts, spread = self._by_version(counts), self._spread(coefficients)
        if self.kind == RESPONSES or not (read := counts.any(axis=(1, 2))).any():
            return self._joined(self.base.information(spread, grid, counts))
        blocks = np.zeros((len(spread), self.base.size, self.base.size))
        blocks[read] = self.base.information(spread[read], grid, counts[read])
        return self._joined(blocks)

    def _joined(self, blocks: Array) -> Array:
        """The versions' information matrices, as this family's."""
        count, size, contrasts = len(blocks) // self.versions, self.base.size, self._contrasts
        blocks = blocks.reshape(count, self.versions, size, size)
        half = blocks @ self._directions.T
        across = np.einsum("vk,jvad->jakd", contrasts, half, optimize=True).reshape(count, size, -1)
        inner = np.einsum("vk,vl,jvde->jkdle", contrasts, contrasts, self._directions @ half, optimize=True)
        inner = inner.reshape(count, len(self._smoothing_names), -1)
        return np.block([[blocks.sum(axis=1), across], [across.transpose(0, 2, 1), inner]])

    def mirrored(self, coefficients: Array, axis: int) -> Array | None:
        central = self.base.mirrored(self._central(coefficients), axis)
        directions = self.base.mirrored(self._directions, axis)
        if central is None or directions is None:
            return None
        turned = directions @ np.linalg.pinv(self._directions)
        return np.hstack([central, (self._deviations(coefficients) @ turned).reshape(len(coefficients), -1)])

    def _widened(self, matrix: Array) -> Array:
        return block_diag(matrix, np.zeros((len(self._smoothing_names),) * 2))

    def _central(self, coefficients: Array) -> Array:
        return np.ascontiguousarray(coefficients[:, : self.base.size])

    def _deviations(self, coefficients: Array) -> Array:
        """(variables, contrasts, directions)."""
        return coefficients[:, self.base.size :].reshape(len(coefficients), -1, len(self._directions))

    def _spread(self, coefficients: Array) -> Array:
        """Every version's own coefficients, (variables × versions, the base's size)."""
        moves = self._contrasts @ self._deviations(coefficients) @ self._directions
        return (self._central(coefficients)[:, None] + moves).reshape(-1, self.base.size)

    def _gathered(self, gradients: Array) -> Array:
        """A gradient by the versions' coefficients, as one by this family's."""
        by_versions = gradients.reshape(-1, self.versions, self.base.size)
        by_deviations = self._contrasts.T @ by_versions @ self._directions.T
        return np.hstack([by_versions.sum(axis=1), by_deviations.reshape(len(by_versions), -1)])

    def _by_version(self, counts: Array) -> Array:
        return np.ascontiguousarray(counts).reshape(-1, self.base.rows, counts.shape[-1])
