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
from bayes_spfa._families.base import Evaluation, Items, Request
from bayes_spfa._families.hierarchy import Layer, Pooling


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

    def layer(self, pooling: Pooling) -> Layer | None:
        """That of the score."""
        layer, first = self.stages[0].layer(pooling), self.stages[0].size
        return layer and layer.followed_by(self.weak_precision[first:, first:])

    def evaluate(self, coefficients: Array, grid: Rule) -> Evaluation:
        stages = [
            (members, *stage.evaluate(coefficients[:, place], grid))
            for stage, members, place in self._placed()
        ]
        return Evaluation(
            np.sum([members @ table for members, table, _ in stages], axis=0),
            lambda counts: np.hstack([gradient(members.T @ counts) for members, _, gradient in stages]),
        )

    def information(self, coefficients: Array, grid: Rule, counts: Array) -> Array:
        information = np.zeros((len(coefficients), self.size, self.size))
        for stage, members, place in self._placed():
            information[:, place, place] = stage.information(coefficients[:, place], grid, members.T @ counts)
        return information

    def mirrored(self, coefficients: Array, axis: int) -> Array | None:
        return None if axis == self.kind else coefficients

    def _placed(self) -> Iterator[tuple[Items, Array, slice]]:
        start = 0
        for stage, members in zip(self.stages, self.members, strict=True):
            yield stage, members, slice(start, start + stage.size)
            start += stage.size
