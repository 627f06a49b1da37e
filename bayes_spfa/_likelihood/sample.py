"""The persons of one fit, with their weights."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bayes_spfa._data.cells import Cells
from bayes_spfa._families import ABILITY, SLOWNESS, Structure
from bayes_spfa._likelihood.design import CHUNK, Design, Likelihood
from bayes_spfa._likelihood.reading import Reading
from bayes_spfa._types import Array

#: With more times than this, even one chunk of persons is worth sharing between two threads.
_SHARED_TIMES = 50_000


@dataclass(frozen=True, eq=False)
class Sample:
    """``weights`` sum to the number of persons in the fit; a person outside it has weight 0."""

    times: Cells
    responses: Cells
    weights: Array

    @classmethod
    def of(cls, times: Cells, responses: Cells, weights: Array | None = None) -> Sample:
        """Persons without data are left out, and the weights of the others scaled to a mean of 1."""
        has_data = times.per_person + responses.per_person > 0
        weights = has_data * (1.0 if weights is None else weights)
        return cls(times, responses, weights * (np.count_nonzero(weights) / (weights.sum() or 1)))

    @property
    def n(self) -> float:
        return float(self.weights.sum())

    def cells(self, factor: int) -> Cells:
        return self.times if factor == SLOWNESS else self.responses

    def subset(self, chosen: Array) -> Sample:
        return Sample.of(self.times, self.responses, self.weights * chosen)

    def resampled(self, repeats: Array) -> Sample:
        """Each person as often as ``repeats`` says, with the same total weight."""
        weights = self.weights * repeats
        return replace(self, weights=weights * (self.n / weights.sum()))

    def only(self, part: str) -> Sample:
        nothing = Cells.from_dense(np.zeros((len(self.weights), 0)))
        times, responses = (self.times, nothing) if part == "times" else (nothing, self.responses)
        return Sample.of(times, responses, self.weights)

    def design(self, structure: Structure, persons: Array, weights: Array) -> Design:
        times, responses = (
            Reading.of(structure, f, self.cells(f).take(persons)) for f in (SLOWNESS, ABILITY)
        )
        return Design.build(times, responses, weights)

    def chunks(self, structure: Structure) -> Iterator[tuple[slice, Design]]:
        """All persons, in order and unweighted, a chunk at a time."""
        for first in range(0, len(self.weights), CHUNK):
            persons = np.arange(first, min(first + CHUNK, len(self.weights)))
            yield slice(first, first + CHUNK), self.design(structure, persons, np.ones(len(persons)))

    def likelihood(self, structure: Structure, threads: int = 1) -> Likelihood:
        persons = np.flatnonzero(self.weights)
        count = -(-len(persons) // CHUNK)
        if count == 1 and len(self.times.value) > _SHARED_TIMES and len(persons) > 1:
            count = 2
        parts = np.array_split(persons, count)
        return Likelihood(tuple(self.design(structure, part, self.weights[part]) for part in parts), threads)

    def person_loglik(self, structure: Structure, draws: Array) -> Array:
        """Unweighted, (draws, persons)."""
        result = np.empty((len(draws), len(self.weights)))
        designs = list(self.chunks(structure))
        for row, coefficients in zip(result, draws, strict=True):
            tables = structure.tables(coefficients)
            for place, design in designs:
                row[place] = design.loglik(tables)
        return result
