"""The persons of one fit, with their weights."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from bayes_spfa._basics.types import Array, Tables
from bayes_spfa._data.cells import Cells
from bayes_spfa._data.contents import Contents, guessed_shares
from bayes_spfa._families import KINDS, RESPONSES, TIMES, Factor
from bayes_spfa._likelihood.cells import SortedCells
from bayes_spfa._likelihood.kernel import BLOCK
from bayes_spfa._likelihood.marginal import Likelihood, Part
from bayes_spfa._likelihood.posteriors import Posteriors
from bayes_spfa._likelihood.reading import Reading
from bayes_spfa._likelihood.slots import Slots
from bayes_spfa._likelihood.terms import own_terms, shared_terms
from bayes_spfa._parts.domains.terms import DomainCells
from bayes_spfa._parts.pacing.normaliser_reading import NormaliserReading
from bayes_spfa._structure import Structure

#: The most persons in a part. It is fixed so that sums do not depend on the number of threads.
CHUNK = 36 * BLOCK
#: A thread is worth waking for so many persons, so many under pacing, so many times, or so many persons' domains.
_THREAD_PERSONS, _THREAD_PACED, _THREAD_TIMES, _THREAD_DOMAINS = 1000, 200, 25_000, 5000
#: A chunk has fewer persons if their posteriors would hold more numbers than this.
_MOST_VALUES = 8_000_000
#: In place of a group's number, for persons of none whose guesses set their prior.
_BY_GUESSES = -2


@dataclass(frozen=True, eq=False)
class Sample:
    """``weights`` sum to the number of persons in the fit; a person outside it has weight 0."""

    times: Cells
    responses: Cells
    weights: Array
    groups: Array | None = None
    covariates: Array | None = None
    conditioned: bool = True  # whether these two set the persons' priors
    own_curves: bool = True  # whether a free item is read by the group's own curves
    guessed: Array | None = None  # each person's share of rapid guesses, which is a part of their background
    by_guesses: bool = False  # whether it sets their prior even if they are not ``conditioned``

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
        return cls.of(data.times, data.responses, weights, **background)

    def _like(self, times: Cells, responses: Cells, weights: Array) -> Sample:
        weights = Sample.of(times, responses, weights, guessed=self.guessed).weights
        return replace(self, times=times, responses=responses, weights=weights)

    def take(self, persons: Array) -> Sample:
        """The given persons, with their weights as they are."""
        rows = {
            name: values[persons]
            for name in ("weights", "groups", "covariates", "guessed")
            if (values := getattr(self, name)) is not None
        }
        return replace(self, times=self.times.take(persons), responses=self.responses.take(persons), **rows)

    def selected(self, times: Array, responses: Array) -> Sample:
        """With the cells that two boolean masks select."""
        return replace(self, times=self.times.select(times), responses=self.responses.select(responses))

    def having(self, times: Array, responses: Array) -> Sample:
        """The same by masks of the variables."""
        return self.selected(times[self.times.variable], responses[self.responses.variable])

    def without_cells(self) -> Sample:
        """Persons whose posterior is their prior."""
        times, responses = (
            own.select(np.zeros(len(own.value), dtype=bool)) for own in (self.times, self.responses)
        )
        return replace(self, times=times, responses=responses)

    @property
    def n(self) -> float:
        return float(self.weights.sum())

    def cells(self, kind: int) -> Cells:
        return self.times if kind == TIMES else self.responses

    def subset(self, chosen: Array) -> Sample:
        return self._like(self.times, self.responses, self.weights * chosen)

    def resampled(self, repeats: Array) -> Sample:
        """Each person as often as ``repeats`` says, with the same total weight."""
        weights = self.weights * repeats
        return replace(self, weights=weights * (self.n / weights.sum()))

    def only(self, part: str) -> Sample:
        nothing = Cells.from_dense(np.zeros((len(self.weights), 0)))
        times, responses = (self.times, nothing) if part == "times" else (nothing, self.responses)
        return self._like(times, responses, self.weights)

    def measuring(self, factor: Factor) -> Sample:
        """Without the responses that belong to other domains, if it is a domain's ability."""
        if len(factor.positions) == self.cells(factor.kind).n_variables:
            return self
        return replace(
            self, responses=self.responses.select(np.isin(self.responses.variable, factor.positions))
        )

    def slots(self, structure: Structure, kind: int) -> Array:
        """That of each of a kind's cells."""
        groups = self.groups if self.own_curves else None
        return Slots.of(structure, kind).of_cells(self.cells(kind), self.responses, groups)

    def reading(self, structure: Structure, kind: int) -> Reading:
        return Reading.of(structure, kind, self.cells(kind), self.slots(structure, kind))

    def likelihood(
        self, structure: Structure, threads: int = 1, persons: Array | None = None, *, shareable: bool = True
    ) -> Likelihood:
        """Of the given persons, or else of those in the fit.

        Its parts do not depend on ``threads``. Work that never gets a second thread need not be ``shareable``.
        """
        persons = np.flatnonzero(self.weights) if persons is None else persons
        groups, parts = self._populations(structure)[persons], []
        if (
            structure.allows_for_guesses
            and self.guessed is not None
            and (self.conditioned or self.by_guesses)
        ):
            groups = np.where((groups < 0) & ~np.isnan(self.guessed[persons]), _BY_GUESSES, groups)
        # The work, in threads that are worth waking; and whether it is enough to halve a lone part.
        by_times = self.times.per_person[persons].sum() / _THREAD_TIMES
        by_persons = len(persons) / (_THREAD_PACED if structure.pacing else _THREAD_PERSONS)
        by_domains = len(persons) * len(structure.domains) / _THREAD_DOMAINS
        work = max(by_times, by_persons, by_domains)
        halved = shareable and max(by_times, by_domains, by_persons * bool(structure.pacing)) > 2
        time_slots = np.unique(self.take(persons).slots(structure, TIMES) if structure.pacing else 0)
        for group, members in self._alike(structure, persons, groups):
            members = self._by_pattern(structure, persons, members)
            count = max(-(-len(members) // CHUNK), 2 if halved and len(members) == len(persons) > 1 else 1)
            for places in np.array_split(members, count):
                own = self.take(persons[places])
                cells, by_domain = own._sorted_cells(structure, time_slots)
                guessed = None if group == -1 else own.guessed
                terms = own_terms(structure, max(group, -1), len(places), own.covariates, guessed, by_domain)
                parts.append(Part(places, cells, own.weights, terms))
        return Likelihood(
            tuple(parts), shared_terms(structure, time_slots), threads if work >= len(parts) > 1 else 1
        )

    def _alike(self, structure: Structure, persons: Array, groups: Array) -> Iterator[tuple[int, Array]]:
        """Each group's places. Its persons who never guessed come apart if they share one prior, which is quicker."""
        for group in np.unique(groups).tolist():
            members = np.flatnonzero(groups == group)
            if (
                structure.allows_for_guesses
                and self.guessed is not None
                and self.covariates is None
                and group >= 0
            ):
                earnest = self.guessed[persons[members]] == 0
                if BLOCK <= earnest.sum() < len(members):
                    yield group, members[earnest]
                    members = members[~earnest]
            yield group, members

    def _by_pattern(self, structure: Structure, persons: Array, places: Array) -> Array:
        """Under pacing, persons who have the same times go together, and share their normalisers."""
        if not structure.pacing:
            return places
        times = self.times.take(persons[places])
        keys = np.sqrt(Slots.of(structure, TIMES).first[times.variable] + np.pi)
        return places[np.argsort(np.bincount(times.person, keys, len(places)), kind="stable")]

    def _sorted_cells(
        self, structure: Structure, time_slots: Array
    ) -> tuple[SortedCells, DomainCells | None]:
        """The kernel's cells, and the responses if domains take those over."""
        (times, responses), by_domain = (self.reading(structure, kind) for kind in KINDS), None
        if structure.domains:
            by_domain = DomainCells.of(structure, responses)
            responses = self.without_cells().reading(structure, RESPONSES)
        cells = SortedCells.build(times, responses)
        if not structure.pacing:
            return cells, by_domain
        normalisers = NormaliserReading.of(
            Slots.of(structure, TIMES), self.times, self.slots(structure, TIMES), times, time_slots
        )
        return cells._replace(normalisers=normalisers), by_domain

    def _populations(self, structure: Structure) -> Array:
        """Each person's group. Those who lack the group or the covariates that the model has belong to none, −1."""
        if self.conditioned and structure.groups and self.groups is not None:
            return self.groups
        slopes, regressed = structure.slopes, False
        if self.conditioned and slopes and not structure.groups:
            regressed = (self.covariates if slopes.stated else self.guessed) is not None
        return np.full(len(self.weights), 0 if regressed else -1)

    def backgrounds(self, structure: Structure) -> Iterator[tuple[int, Array, Array | None]]:
        """Each group, or −1 for none, with the places of its persons and their whitened covariates, if those count."""
        groups = self._populations(structure)
        for group in np.unique(groups).tolist():
            own, whitened = np.flatnonzero(groups == group), None
            if group >= 0 and structure.slopes:
                covariates, guessed = (
                    None if rows is None else rows[own] for rows in (self.covariates, self.guessed)
                )
                whitened = structure.slopes.whitened(covariates, guessed, group)
            yield group, own, whitened

    def pacing_tilts(self, structure: Structure, tables: Tables) -> Array:
        """By how much each person's group and covariates tilt their pacing."""
        tilts = np.zeros(len(self.weights))
        for group, own, whitened in self.backgrounds(structure):
            if structure.shifts and group >= 0:
                tilts[own] = structure.shifts.background(group, whitened) @ tables.shifts
        return tilts

    def by_slot(self, structure: Structure, kind: int, values: Array) -> sparse.csr_array:
        """A value for each of a kind's cells, as (persons, slots)."""
        shape = len(self.weights), len(Slots.of(structure, kind).variable)
        return sparse.csr_array((values, self.slots(structure, kind), self.cells(kind).starts), shape)

    def chunks(self, structure: Structure, threads: int = 1) -> Iterator[tuple[slice, Likelihood]]:
        """All persons, in order, a chunk at a time."""
        values = max(structure.kind_size(TIMES), 3 * len(structure.domains) * structure.kind_size(RESPONSES))
        size = max(BLOCK, min(CHUNK, _MOST_VALUES // values))
        for first in range(0, len(self.weights), size):
            persons = np.arange(first, min(first + size, len(self.weights)))
            yield slice(first, first + size), self.likelihood(structure, threads, persons)

    def posteriors(
        self, structure: Structure, tables: Tables, *, joint: bool = False
    ) -> Iterator[tuple[slice, Posteriors]]:
        """Of all persons, likewise."""
        return ((place, own.posteriors(tables, joint=joint)) for place, own in self.chunks(structure))

    def person_loglik(self, structure: Structure, draws: Array) -> Array:
        """Unweighted, (draws, persons)."""
        result = np.empty((len(draws), len(self.weights)))
        chunks = list(self.chunks(structure))
        for row, coefficients in zip(result, draws, strict=True):
            tables = structure.tables(coefficients)
            for place, likelihood in chunks:
                row[place] = likelihood.loglik(tables)
        return result
