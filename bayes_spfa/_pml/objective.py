"""The penalized log-likelihood."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_spfa._families import Structure
from bayes_spfa._likelihood import Sample
from bayes_spfa._parallel import available_threads
from bayes_spfa._types import Array, Tables

Smoothing = Mapping[str, float]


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
        return [
            np.zeros((family.size, family.size))
            if family.roughness is None
            else self.n * self.smoothing[family.part] * family.roughness
            for family in self.structure.families
        ]

    def __call__(self, coefficients: Array) -> Point:
        """The value is NaN or −inf where a trial step has left the range of the numbers."""
        structure, slopes, penalty = self.structure, [], 0.0
        with np.errstate(all="ignore"):
            loglik, counts = self.likelihood(structure.tables(coefficients))
            for (family, values), own, matrix in zip(
                structure.split(coefficients), structure.split_counts(counts), self.penalties, strict=True
            ):
                pull = values @ matrix
                penalty += float(np.vdot(values, pull)) / 2
                slopes.append((family.gradient(values, structure.grid_of(family), own) - pull).ravel())
        return Point(coefficients, loglik - penalty, loglik, np.concatenate(slopes), counts)

    def information(self, point: Point) -> list[Array]:
        """The penalized M-step Hessians, negated: (variables, size, size) for each family.

        The weak prior's precision damps the steps in directions that the data hardly determine.
        """
        structure = self.structure
        return [
            family.information(values, structure.grid_of(family), own) + (matrix + family.weak_precision)
            for (family, values), own, matrix in zip(
                structure.split(point.coefficients),
                structure.split_counts(point.counts),
                self.penalties,
                strict=True,
            )
        ]
