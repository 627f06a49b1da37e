"""The penalized log-likelihood."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_spfa._families import Family, Items, Structure
from bayes_spfa._likelihood import Sample
from bayes_spfa._parallel import available_threads
from bayes_spfa._types import Array, Tables

Smoothing = Mapping[str, float]

_FENCE_STIFFNESS = 25.0
_ENOUGH = 100  # persons; the fence is closer for an item that fewer answered


class Point(NamedTuple):
    """The objective at some coefficients."""

    coefficients: Array
    value: float
    loglik: float
    gradient: Array
    counts: Tables


@dataclass(frozen=True, eq=False)
class Objective:
    """log-likelihood − (n/2) Σ λ · roughness."""

    structure: Structure
    likelihood: Callable[[Tables], tuple[float, Tables]]
    n: float
    smoothing: Smoothing

    @classmethod
    def of(cls, structure: Structure, sample: Sample, smoothing: Smoothing) -> Objective:
        return cls(structure, sample.likelihood(structure, available_threads()), sample.n, smoothing)

    @cached_property
    def penalties(self) -> list[Array]:
        """n λ S for each family; zeros for one without roughness."""
        return [family.penalty(self.smoothing, self.n) for family in self.structure.families]

    def __call__(self, coefficients: Array) -> Point:
        """The value is NaN or −inf where a trial step has left the range of the numbers."""
        structure, slopes, penalty = self.structure, [], 0.0
        with np.errstate(all="ignore"):
            loglik, counts = self.likelihood(structure.tables(coefficients))
            for family, values, own, matrix in self._batches(coefficients, counts):
                pull = values @ matrix
                penalty += float(np.vdot(values, pull)) / 2
                excess, radius = _beyond_fence(family, values, own)
                if excess.any():
                    penalty += _FENCE_STIFFNESS * float(excess @ excess) / 2
                    pull += (
                        _FENCE_STIFFNESS
                        * (excess / (excess + radius))[:, None]
                        * (values @ family.weak_precision)
                    )
                slopes.append((family.gradient(values, structure.grid_of(family), own) - pull).ravel())
        return Point(coefficients, loglik - penalty, loglik, np.concatenate(slopes), counts)

    def information(self, point: Point) -> list[Array]:
        """The penalized M-step Hessians, negated: (variables, size, size) for each family.

        The weak prior's precision damps the steps in directions that the data hardly determine.
        """
        hessians = []
        for family, values, own, matrix in self._batches(point.coefficients, point.counts):
            hessian = family.information(values, self.structure.grid_of(family), own)
            hessian += matrix + family.weak_precision
            hessian[_beyond_fence(family, values, own)[0] > 0] += _FENCE_STIFFNESS * family.weak_precision
            hessians.append(hessian)
        return hessians

    def fenced(self, point: Point) -> list[Array]:
        """For each family, which of its variables the fence holds back."""
        return [_beyond_fence(*batch[:3])[0] > 0 for batch in self._batches(point.coefficients, point.counts)]

    def _batches(self, coefficients: Array, counts: Tables) -> Iterator[tuple[Family, Array, Array, Array]]:
        splits = self.structure.split(coefficients), self.structure.split_counts(counts), self.penalties
        return ((*batch, own, matrix) for batch, own, matrix in zip(*splits, strict=True))


def _beyond_fence(family: Family, values: Array, counts: Array) -> tuple[Array, Array]:
    """How far each variable's unpenalized coefficients lie beyond the fence, and its radius, in weak prior SDs.

    An item that separates the persons perfectly, or that a handful answered, has no finite optimum in those
    directions. The fence gives it one, and leaves every other item's estimate exactly as it is.
    """
    persons = np.round(counts.sum(axis=(1, 2)), 6) if isinstance(family, Items) else np.full(1, _ENOUGH)
    radius = (2 + np.sqrt(family.unpenalized.shape[1])) * np.sqrt(np.clip(persons, 1, _ENOUGH) / _ENOUGH)
    distance = np.sqrt(np.abs(((values @ family.weak_precision) * values).sum(axis=1)))
    return np.maximum(distance - radius, 0), radius
