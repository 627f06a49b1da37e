"""The persons of a fit by group, and least squares within the groups. Without groups all are in one."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._likelihood import Sample
from bayes_spfa._parts.background.guess_terms import group_means

FIFTHS = 5


def groups_in_fit(sample: Sample) -> Array:
    """The group of each person who has a weight."""
    inside = sample.weights > 0
    return np.zeros(inside.sum(), dtype=int) if sample.groups is None else sample.groups[inside]


def centred(values: Array, groups: Array, weights: Array) -> Array:
    """Each column of (persons, columns) less its mean in the person's group."""
    return values - group_means(values, groups, weights)[groups]


def slope_solver(covariates: Array, groups: Array, weights: Array) -> Array:
    """From the persons' values to their least-squares slopes within the groups, (terms, persons)."""
    covariates = centred(covariates, groups, weights)
    sizes, roots = np.abs(covariates).max(axis=0), np.sqrt(weights)
    return np.linalg.pinv(covariates / sizes * roots[:, None]) * roots / sizes[:, None]


def subgroups(
    counted: Array, fifths: Mapping[str, Array | None], groups: Array | None, labels: Iterable[Any]
) -> dict[tuple[str, Any], Array]:
    """Who is in each row of a table, under its ``by`` and ``level``: all, the fifths by each measure, the groups."""
    rows = {("all", "all"): counted}
    for measure, bins in fifths.items():
        rows |= {(measure, f"fifth {k + 1}"): counted & (bins == k) for k in range(FIFTHS)}
    return rows | {("group", label): counted & (groups == k) for k, label in enumerate(labels)}
