"""Monotone responses whose categories are not in the order of their scores, such as a testlet's patterns.

The chance of a category is that of its score times that of the category given the score. The score is a monotone
response; the choice among the categories that share it is a free one. Both come from the model's response family.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from bayes_spfa._basics.quadrature import Rule
from bayes_spfa._basics.types import Array
from bayes_spfa._families.base import Backend, Items, Request


@dataclass(frozen=True, eq=False)
class OrderedByScore(Items):
    """The coefficients are those of the score, and then those of each choice."""

    stages: tuple[Items, ...]
    members: tuple[Array, ...]  # for each stage, (categories, its rows): 1 where a category reads a row

    @classmethod
    def of(cls, build: Callable[[Request], Any], request: Request, ranks: tuple[int, ...]) -> OrderedByScore:
        """``ranks`` give each category's place among the distinct scores."""
        by_score = np.eye(max(ranks) + 1)[list(ranks)]
        rows, credit = max(ranks) + 1, bool(request.partial_credit)
        stages = [
            build(replace(request, label="score", rows=rows, partial_credit=tuple(range(rows)) * credit))
        ]
        members = [by_score]
        for rank in np.flatnonzero(by_score.sum(axis=0) > 1):
            members.append(np.eye(len(ranks))[:, by_score[:, rank] > 0])
            rows = members[-1].shape[1]
            tie = replace(
                request, label=f"tie {rank}", rows=rows, monotone=False, partial_credit=(0,) * rows * credit
            )
            stages.append(build(tie))
        return cls(
            request.label, request.role, request.names, request.rows, True, tuple(stages), tuple(members)
        )

    @property
    def axes(self) -> dict[str, list[Any]]:
        labels = [
            ", ".join(map(str, (stage.label, *place)))
            for stage in self.stages
            for place in product(*stage.axes.values())
        ]
        return {f"{self.label}_parameter": labels}

    @property
    def prior_is_penalty(self) -> bool:
        return self.stages[0].prior_is_penalty

    @property
    def roughness_names(self) -> tuple[str, ...]:
        return self.stages[0].roughness_names

    @property
    def neutral(self) -> Array:
        return np.concatenate([stage.neutral for stage in self.stages])

    @cached_property
    def nonnegative(self) -> Array:
        return np.concatenate([stage.nonnegative for stage in self.stages])

    @cached_property
    def penalties(self) -> dict[str, Array]:
        names = self.stages[0].penalties
        return {name: block_diag(*(stage.penalties[name] for stage in self.stages)) for name in names}

    @cached_property
    def weak_precision(self) -> Array:
        return block_diag(*(stage.weak_precision for stage in self.stages))

    def table(self, coefficients: Array, grid: Rule) -> Array:
        return np.sum(
            [members @ stage.table(coefficients[:, own], grid) for stage, members, own in self._each()], 0
        )

    def symbolic(self, backend: Backend, coefficients: Any, grid: Rule) -> Any:
        tables = []
        for stage, members, own in self._each():
            table = stage.symbolic(backend, coefficients[:, own].reshape(stage.labelled_shape), grid)
            spread = backend.constant(np.kron(np.eye(len(self.names)), members))
            tables.append(backend.xp.dot(spread, table.reshape((-1, len(grid)))))
        return sum(tables[1:], tables[0])

    def gradient(self, coefficients: Array, grid: Rule, counts: Array) -> Array:
        return np.hstack(
            [
                stage.gradient(coefficients[:, own], grid, members.T @ counts)
                for stage, members, own in self._each()
            ]
        )

    def information(self, coefficients: Array, grid: Rule, counts: Array) -> Array:
        result = np.zeros((len(coefficients), self.size, self.size))
        for stage, members, own in self._each():
            result[:, own, own] = stage.information(coefficients[:, own], grid, members.T @ counts)
        return result

    def mirrored(self, coefficients: Array, axis: int) -> Array | None:
        return None if axis == self.kind else coefficients

    def _each(self) -> Iterator[tuple[Items, Array, slice]]:
        start = 0
        for stage, members in zip(self.stages, self.members, strict=True):
            yield stage, members, slice(start, start + stage.size)
            start += stage.size
