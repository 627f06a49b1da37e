"""The coefficients by which a person's background moves a factor other than the general ones."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._families.base import Evaluation, Further
from bayes_spfa._families.latent import Grid
from bayes_spfa._parts.background.covariates import Covariates
from bayes_spfa._parts.background.groups import Groups
from bayes_spfa._structure import Structure

#: The SD of the prior of a shift by a group, or by an SD of a covariate.
_SHIFT_SD = 2.0


def background_terms(structure: Structure) -> tuple[tuple[str, ...], tuple[float, ...]]:
    """The ``terms`` and the ``shares`` of `Shifts`."""
    groups, covariates = Groups.of(structure), Covariates.of(structure)
    terms = [f"group {label}" for label in groups.labels] if groups else []
    terms += [f"whitened {term}" for term in covariates.terms] if covariates else []
    return tuple(terms), groups.shares if groups else ()


@dataclass(frozen=True, eq=False)
class Shifts(Further):
    """The table holds a coefficient for each term of the background, which is the indicator of the group less the
    groups' shares, and then the whitened covariates."""

    terms: tuple[str, ...]
    shares: tuple[float, ...]  # of the groups, if there are any
    dimension: str = field(default="background_term", kw_only=True)  # the name of the terms' axis

    PER_PERSON = True

    @property
    def axes(self) -> dict[str, list[Any]]:
        return {self.dimension: list(self.terms)}

    @property
    def weak_precision(self) -> Array:
        return np.eye(self.size) / _SHIFT_SD**2

    def background(self, group: int, covariates: Array | None) -> Array:
        """(persons, terms), or without covariates one row for all."""
        rows = np.zeros((1 if covariates is None else len(covariates), len(self.terms)))
        rows[:, : len(self.shares)] = (np.arange(len(self.shares)) == group) - np.array(self.shares)
        if covariates is not None:
            rows[:, len(self.shares) :] = covariates[:, : len(self.terms) - len(self.shares)]
        return rows

    @cached_property
    def covariance(self) -> Array:
        """Of the background."""
        covariance, shares = np.eye(len(self.terms)), np.array(self.shares)
        covariance[: len(shares), : len(shares)] = np.diag(shares) - np.outer(shares, shares)
        return covariance

    def evaluate(self, coefficients: Array, grid: Grid) -> Evaluation:
        return Evaluation(coefficients[0], lambda counts: counts[None])

    def information(self, coefficients: Array, grid: Grid, counts: Array) -> Array:
        """The background's covariance, times the most that the factor's variance can be."""
        return self.covariance[None]

    def mirrored(self, coefficients: Array, axis: int) -> Array:
        return coefficients
