"""Which groups and covariates the data say anything about, factor by factor.

The model gives a group without times a mean slowness all the same, from its prior and from the group's ability. Its
standard error would then hold only the uncertainty of that ability. So such values are not reported.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayes_spfa._basics.types import Array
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
    terms: Array  # whether the persons with data identify the slope of each term of the regression

    @classmethod
    def of(cls, sample: Sample, factor: Factor) -> Measured:
        inside = sample.weights > 0
        groups = np.zeros(inside.sum(), dtype=int) if sample.groups is None else sample.groups[inside]
        informed = has_data(sample, factor)[inside]
        measured = np.bincount(groups, informed) >= np.minimum(_ENOUGH, np.bincount(groups) / 2)
        if sample.covariates is None:
            return cls(measured, np.zeros(0, dtype=bool))
        values = sample.covariates[inside]
        return cls(measured, _identified(values[informed] / values.std(axis=0), groups[informed]))


def _identified(values: Array, groups: Array) -> Array:
    """Whether each column's slope within the groups is estimable: no direction without variance involves it."""
    sizes = np.bincount(groups).clip(1)
    means = np.array([np.bincount(groups, column) / sizes for column in values.T]).T
    centred = values - means[groups]
    variances, directions = np.linalg.eigh(centred.T @ centred / max(len(values), 1))
    return (directions[:, variances < 1e-10] ** 2).sum(axis=1) < 1e-6
