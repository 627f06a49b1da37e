"""The persons of one fit, with their weights."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_spfa._basics.types import Array, Tables
from bayes_spfa._data.cells import Cells
from bayes_spfa._data.contents import Contents, guessed_shares, sampled_clusters
from bayes_spfa._families import RESPONSES, TIMES
from bayes_spfa._likelihood.cells import SortedCells
from bayes_spfa._likelihood.kernel import BLOCK
from bayes_spfa._likelihood.marginal import Likelihood, Task
from bayes_spfa._likelihood.posteriors import Posteriors
from bayes_spfa._likelihood.reading import Reading
from bayes_spfa._likelihood.slots import Slots
from bayes_spfa._likelihood.terms import Evidence, Term, interval_rows
from bayes_spfa._structure import Factor, Structure

#: The most persons in a cohort. It is fixed so that sums do not depend on the number of threads.
CHUNK = 36 * BLOCK
#: The population of persons whose background is not known, or does not count. Those of the groups count from 0.
WHOLE = -1
#: A thread is worth waking for so many persons, or so many times.
_THREAD_PERSONS, _THREAD_TIMES = 1000, 25_000
#: A chunk has fewer persons if their posteriors would hold more numbers than this.
_MOST_VALUES = 8_000_000


class Division(NamedTuple):
    """Persons who can share their terms."""

    population: int
    places: Array


@dataclass(eq=False)
class Cohort:
    """At most `CHUNK` persons of a division, while the model's parts put their likelihood together."""

    population: int
    persons: Sample
    everyone: Sample  # of the likelihood
    times: Reading  # what the kernel is to read
    responses: Reading
    terms: list[Term] = field(default_factory=list)
    sort: Callable[[Reading, Reading], SortedCells] = SortedCells.build  # which chooses the kernel
    covariates: Array | None = None  # whitened, if they count; one row if all have the same
    predicted_background: Array | None = None  # of persons who lack theirs, if anything predicts it


@dataclass(frozen=True, eq=False)
class Sample:
    """``weights`` sum to the number of persons in the fit; a person outside it has weight 0."""

    times: Cells
    responses: Cells
    weights: Array
    groups: Array | None = None
    covariates: Array | None = None
    conditioned: bool = True  # whether these two set the persons' priors
    free_curves: bool = True  # whether a free item is read by the group's own curves
    guessed: Array | None = None  # each person's share of rapid guesses, which is a part of their background
    by_guesses: bool = False  # whether it sets their prior even if they are not ``conditioned``
    evidence: tuple[Evidence, ...] = ()  # from the terms of an extended model
    clusters: Array | None = None  # each person's, if they were not sampled singly

    @classmethod
    def of(cls, times: Cells, responses: Cells, weights: Array | None = None, **background: Any) -> Sample:
        """Persons without data are left out, and the weights of the others scaled to a mean of 1.

        Those who only guessed stay, as their group would look better without them.
        """
        has_data = times.per_person + responses.per_person > 0
        if (guessed := background.get("guessed")) is not None:
            has_data |= guessed > 0
        weights = has_data * (1.0 if weights is None else weights)
        return cls(
            times, responses, weights * (np.count_nonzero(weights) / (weights.sum() or 1)), **background
        )

    @classmethod
    def of_data(cls, data: Contents, weights: Array | None = None) -> Sample:
        """With the persons' backgrounds."""
        background = {"groups": data.groups, "covariates": data.covariates, "guessed": guessed_shares(data)}
        return cls.of(data.times, data.responses, weights, clusters=sampled_clusters(data), **background)

    def _like(self, times: Cells, responses: Cells, weights: Array) -> Sample:
        weights = Sample.of(times, responses, weights, guessed=self.guessed).weights
        return replace(self, times=times, responses=responses, weights=weights)

    def take(self, persons: Array) -> Sample:
        """The given persons, with their weights as they are."""
        rows = {
            name: values[persons]
            for name in ("weights", "groups", "covariates", "guessed", "clusters")
            if (values := getattr(self, name)) is not None
        }
        rows["evidence"] = tuple(replace(term, logliks=term.logliks[persons]) for term in self.evidence)
        return replace(self, times=self.times.take(persons), responses=self.responses.take(persons), **rows)

    def selected(self, times: Array, responses: Array) -> Sample:
        """With the cells that two boolean masks select."""
        return replace(self, times=self.times.select(times), responses=self.responses.select(responses))

    def having(self, times: Array, responses: Array) -> Sample:
        """The same by masks of the variables."""
        return self.selected(times[self.times.variable], responses[self.responses.variable])

    def without_cells(self) -> Sample:
        """Persons whose posterior is their prior."""
        return self.selected(np.zeros(len(self.times.value), bool), np.zeros(len(self.responses.value), bool))

    @property
    def n(self) -> float:
        return float(self.weights.sum())

    @property
    def kinds(self) -> tuple[int, ...]:
        """Those of which it has variables."""
        return tuple(kind for kind in (TIMES, RESPONSES) if self.cells(kind).n_variables)

    def cells(self, kind: int) -> Cells:
        return self.times if kind == TIMES else self.responses

    def subset(self, chosen: Array) -> Sample:
        return self._like(self.times, self.responses, self.weights * chosen)

    def resampled(self, repeats: Array) -> Sample:
        """Each person as often as ``repeats`` says, with the same total weight."""
        weights = self.weights * repeats
        return replace(self, weights=weights * (self.n / weights.sum()))

    def design_effect(self, terms: Array, persons: Array | slice = slice(None)) -> float:
        """How many times the variance of the sum of these persons' terms is raised by the clusters; at least once.

        With several columns of terms it is that of all their variances together (Rao & Scott, 1981).
        """
        if self.clusters is None:
            return 1.0
        deviations, clusters = pd.DataFrame(terms - terms.mean(axis=0)), self.clusters[persons]
        sums = deviations.groupby(clusters).sum().to_numpy()
        variance = np.vdot(sums, sums) * len(sums) / max(len(sums) - 1, 1)
        return max(float(variance / (np.vdot(deviations, deviations) + 1e-300)), 1.0)

    def only(self, kind: int) -> Sample:
        nothing = Cells.from_dense(np.zeros((len(self.weights), 0)))
        times, responses = (self.times, nothing) if kind == TIMES else (nothing, self.responses)
        return self._like(times, responses, self.weights)

    def measuring(self, factor: Factor) -> Sample:
        """Without the responses of the other specific factors, if it is one."""
        if len(factor.positions) == self.cells(factor.kind).n_variables:
            return self
        return replace(
            self, responses=self.responses.select(np.isin(self.responses.variable, factor.positions))
        )

    def slots(self, structure: Structure, kind: int) -> Array:
        """That of each of a kind's cells."""
        groups = self.groups if self.free_curves else None
        return Slots.of(structure, kind).of_cells(self.cells(kind), self.responses, groups)

    def reading(self, structure: Structure, kind: int) -> Reading:
        return Reading.of(structure, kind, self.cells(kind), self.slots(structure, kind))

    def likelihood(
        self, structure: Structure, threads: int = 1, persons: Array | None = None, *, shareable: bool = True
    ) -> Likelihood:
        """Of the given persons, or else of those in the fit.

        Its tasks do not depend on ``threads``. Work that never gets a second thread need not be ``shareable``.
        """
        persons = np.flatnonzero(self.weights) if persons is None else persons
        sample = (
            replace(self) if np.array_equal(persons, np.arange(len(self.weights))) else self.take(persons)
        )
        # The work, in threads that are worth waking. That of the plain kernel is never enough to halve a lone cohort.
        of_parts = [part.threads_of_work(len(persons)) for part in structure.parts]
        work = max([len(sample.times.value) / _THREAD_TIMES, *of_parts])
        tasks = tuple(sample._tasks(structure, halved=shareable and work > 2))
        shared = [term for part in structure.parts for term in part.shared_terms(structure, sample)]
        if intervals := Slots.of(structure, TIMES).intervals:
            shared.append(partial(interval_rows, intervals))
        is_worth_threads = max(work, len(persons) / _THREAD_PERSONS) >= len(tasks) > 1
        return Likelihood(tasks, tuple(shared), threads if is_worth_threads else 1)

    def divisions(self, structure: Structure) -> list[Division]:
        divisions = [Division(WHOLE, np.arange(len(self.weights)))]
        for part in structure.parts:
            divisions = [
                division for division in part.divide(structure, self, divisions) if len(division.places)
            ]
        return divisions

    def _tasks(self, structure: Structure, *, halved: bool) -> Iterator[Task]:
        for population, members in self.divisions(structure):
            fewest = 2 if halved and len(members) == len(self.weights) > 1 else 1
            for places in np.array_split(members, max(-(-len(members) // CHUNK), fewest)):
                persons = self.take(places)
                times, responses = persons.reading(structure, TIMES), persons.reading(structure, RESPONSES)
                cohort = Cohort(population, persons, self, times, responses, list(persons.evidence))
                for part in structure.parts:
                    part.extend(structure, cohort)
                cells = cohort.sort(cohort.times, cohort.responses)
                yield Task(places, cells, persons.weights, tuple(cohort.terms))

    def time_slots(self, structure: Structure) -> Array:
        """Those that anyone reads."""
        if structure not in self._time_slots:
            self._time_slots[structure] = np.unique(self.slots(structure, TIMES))
        return self._time_slots[structure]

    @cached_property
    def _time_slots(self) -> dict[Structure, Array]:
        return {}

    def by_slot(self, structure: Structure, kind: int, values: Array) -> sparse.csr_array:
        """A value for each of a kind's cells, as (persons, slots)."""
        shape = len(self.weights), len(Slots.of(structure, kind).variable)
        return sparse.csr_array((values, self.slots(structure, kind), self.cells(kind).starts), shape)

    def chunks(self, structure: Structure, threads: int = 1) -> Iterator[tuple[slice, Likelihood]]:
        """All persons, in order, a chunk at a time."""
        specific = 3 * len(structure.specific_factors) * structure.kind_size(RESPONSES)
        values = max(structure.kind_size(TIMES), specific)
        size = max(BLOCK, min(CHUNK, _MOST_VALUES // values))
        for first in range(0, len(self.weights), size):
            persons = np.arange(first, min(first + size, len(self.weights)))
            yield slice(first, first + size), self.likelihood(structure, threads, persons)

    def posteriors(
        self, structure: Structure, tables: Tables, *, joint: bool = False
    ) -> Iterator[tuple[slice, Posteriors]]:
        """Of all persons, likewise."""
        for place, likelihood in self.chunks(structure):
            yield place, likelihood.posteriors(tables, joint=joint)

    def person_loglik(self, structure: Structure, draws: Array) -> Array:
        """Unweighted, (draws, persons)."""
        result = np.empty((len(draws), len(self.weights)))
        chunks = list(self.chunks(structure))
        for row, coefficients in zip(result, draws, strict=True):
            tables = structure.tables(coefficients)
            for place, likelihood in chunks:
                row[place] = likelihood.loglik(tables)
        return result
