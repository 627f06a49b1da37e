"""Which groups and covariates the data say anything about, factor by factor.

The model gives a group without times a mean slowness all the same, from its prior and from the group's ability. Its
standard error would then hold only the uncertainty of that ability. So such values are not reported.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayes_spfa._analysis.populations.grouping import centred, groups_in_fit
from bayes_spfa._basics.types import Array
from bayes_spfa._data import Recipe
from bayes_spfa._likelihood import Sample
from bayes_spfa._structure import Factor

#: A group is measured by so many persons with data, or else by half of its own.
_ENOUGH = 10


def has_data(persons: Sample, factor: Factor) -> Array:
    """Whether each person has enough values to measure the factor."""
    return persons.measuring(factor).cells(factor.kind).per_person >= factor.FEWEST_VALUES


@dataclass(frozen=True, eq=False)
class Measured:
    """Of one factor."""

    groups: Array  # whether each group is; a single True without groups
    #: Whether the persons with data identify the slope of each of `Recipe.term_names`. A missing value's needs none.
    terms: Array

    @classmethod
    def of(cls, sample: Sample, factor: Factor, recipe: Recipe) -> Measured:
        inside, groups = sample.weights > 0, groups_in_fit(sample)
        informed = has_data(sample, factor)[inside]
        measured = np.bincount(groups, informed) >= np.minimum(_ENOUGH, np.bincount(groups) / 2)
        if sample.covariates is None:
            return cls(measured, np.zeros(0, dtype=bool))
        values = sample.covariates[inside]
        of_missing = np.array([term.kind == "missing" for term in recipe.terms if term.kind != "reference"])
        return cls(
            measured, _identified(values[informed] / values.std(axis=0), groups[informed]) | of_missing
        )

    def lacks_background(self, persons: Sample) -> Array:
        """Whether each person's prior on the factor rests on a group or a covariate that is not measured."""
        unmeasured = np.full(len(persons.weights), persons.covariates is not None and not self.terms.all())
        if persons.groups is not None:
            unmeasured |= (persons.groups >= 0) & ~self.groups[persons.groups]
        return unmeasured


def _identified(values: Array, groups: Array) -> Array:
    """Whether each column's slope within the groups is estimable: no direction without variance involves it."""
    values = centred(values, groups, np.ones(len(groups)))
    variances, directions = np.linalg.eigh(values.T @ values / max(len(values), 1))
    return (directions[:, variances < 1e-10] ** 2).sum(axis=1) < 1e-6
