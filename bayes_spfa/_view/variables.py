"""The variables of both kinds in one list, times first, and the persons' scores on them.

A time's score is its rescaled log, and a response's is that of its category.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._families import KINDS, RESPONSES, TIMES
from bayes_spfa._likelihood import Sample, Slots
from bayes_spfa._structure import Factor, Structure
from bayes_spfa._structure.batches import variable_label


def variable_numbers(structure: Structure, kind: int) -> Array:
    """The places of a kind's variables in that list."""
    return np.arange(len(structure.names(kind))) + (len(structure.time_names) if kind == RESPONSES else 0)


def kind_and_position(structure: Structure, variable: int) -> tuple[int, int]:
    """The reverse: a variable's kind, and its place among that kind's."""
    times = len(structure.time_names)
    return (TIMES, variable) if variable < times else (RESPONSES, variable - times)


def variable_items(structure: Structure) -> Array:
    """The name of each variable's item."""
    return np.array(structure.time_names + structure.response_names, dtype=object)


def variable_labels(structure: Structure) -> Array:
    labels = [variable_label(name, kind) for kind in structure.kinds for name in structure.names(kind)]
    return np.array(labels, dtype=object)


def curve_factors(structure: Structure) -> list[Factor]:
    """Those along which any variable's curve runs."""
    return [factor for kind in structure.kinds for factor in structure.curve_factors(kind)]


def score_ranges(structure: Structure) -> tuple[Array, Array]:
    """The lowest and the highest score of each response."""
    scores = structure.category_scores
    return np.array([*map(min, scores)]), np.array([*map(max, scores)])


def bounded_score(structure: Structure, variable: int, values: Array, power: int = 1) -> Array:
    """A response's share of its range, or a time's place on its splines' axis."""
    kind, position = kind_and_position(structure, variable)
    if kind == TIMES:
        return structure.to_spline_axis(np.array(position), values)[0] ** power
    scores = structure.category_scores[position]
    return ((values - min(scores)) / (np.ptp(scores) or 1)) ** power


def cell_scores(structure: Structure, persons: Sample, kind: int) -> Array:
    """The score in each of a kind's cells."""
    cells = persons.cells(kind)
    if kind == TIMES:
        return cells.value
    firsts = np.cumsum([0, *map(len, structure.category_scores)])
    flat = np.array([score for scores in structure.category_scores for score in scores])
    return flat[firsts[cells.variable] + cells.value.astype(int)]


def score_matrix(structure: Structure, persons: Sample) -> Array:
    """(persons, variables), NaN where missing."""
    return _matrix(structure, persons, cell_scores, np.nan)


def version_matrix(structure: Structure, persons: Sample) -> Array:
    """Each cell's version, (persons, variables); 0 where there is no cell."""
    return _matrix(structure, persons, cell_versions, 0)


def cell_versions(structure: Structure, persons: Sample, kind: int) -> Array:
    """Which of its variable's slots each of a kind's cells reads. The central one is 0."""
    return persons.slots(structure, kind) - Slots.of(structure, kind).first[persons.cells(kind).variable]


def _matrix(structure: Structure, persons: Sample, of_cells: Callable[..., Array], missing: float) -> Array:
    matrix = np.full((len(persons.weights), len(variable_items(structure))), missing)
    for kind, columns in zip(KINDS, np.hsplit(matrix, [len(structure.time_names)]), strict=True):
        cells = persons.cells(kind)
        columns[cells.person, cells.variable] = of_cells(structure, persons, kind)
    return matrix
