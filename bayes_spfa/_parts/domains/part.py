"""Domains as a part of a model. ``families`` has the model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bayes_spfa._basics.quadrature import Rule
from bayes_spfa._basics.types import Array, Tables
from bayes_spfa._data import Data
from bayes_spfa._data.labels import listing
from bayes_spfa._families import ABILITY, RESPONSES
from bayes_spfa._families.base import Further
from bayes_spfa._likelihood import Sample
from bayes_spfa._likelihood.posteriors import pick
from bayes_spfa._likelihood.sample import CHUNK, WHOLE, Cohort
from bayes_spfa._likelihood.terms import Term
from bayes_spfa._parts.background.covariates import backgrounds
from bayes_spfa._parts.background.priors import GroupPriors
from bayes_spfa._parts.background.shifts import background_terms
from bayes_spfa._parts.domains import terms
from bayes_spfa._parts.domains.families import DomainLinks, DomainShifts
from bayes_spfa._parts.domains.priors import DomainPriors
from bayes_spfa._structure import Factor, Part, Structure

#: A thread is worth waking for so many persons' domains.
_THREAD_DOMAINS = 5000


@dataclass(frozen=True, eq=False)
class Domains(Part):
    responses: dict[str, tuple[str, ...]]  # of each domain

    NAME, FACTOR_KIND = "domains", RESPONSES

    @classmethod
    def for_data(cls, data: Data, sample: Sample) -> Domains | None:
        return cls(dict(data.domains)) if data.domains else None

    @property
    def identity(self) -> tuple[Any, ...]:
        return (self.subtests(),)

    def describe(self) -> list[str]:
        return [f"domains {listing(self.responses)}"]

    def subtests(self) -> tuple[tuple[str, tuple[str, ...]], ...]:
        return tuple(self.responses.items())

    def families(self, structure: Structure) -> tuple[Further, ...]:
        names, background = tuple(self.responses), background_terms(structure)
        shifts = DomainShifts("domain_shifts", "domain_shifts", ("domain shifts",), *background, names)
        return DomainLinks("domain_links", "domain_links", ("domain links",), names), *[shifts] * bool(
            shifts.terms
        )

    def factors(self, structure: Structure, first_axis: int) -> tuple[Factor, ...]:
        factors = []
        for axis, (domain, responses) in enumerate(self.responses.items(), first_axis):
            positions = np.flatnonzero(np.isin(structure.response_names, responses))
            names = tuple(structure.response_names[position] for position in positions)
            factors.append(
                Factor(f"ability_{domain}", axis, structure.grid[ABILITY], RESPONSES, names, positions)
            )
        return tuple(factors)

    def shared_terms(self, structure: Structure, persons: Sample) -> list[Term]:
        return [partial(terms.priors, structure)]

    def extend(self, structure: Structure, cohort: Cohort) -> None:
        persons, covariates = len(cohort.persons.weights), cohort.covariates
        if covariates is not None:
            covariates = np.resize(covariates, (persons, covariates.shape[1]))
        cells = terms.DomainCells.of(structure, cohort.responses)
        cohort.terms.append(
            partial(terms.responses, cells, max(cohort.population, WHOLE), persons, covariates)
        )
        cohort.responses = cohort.persons.without_cells().reading(structure, RESPONSES)

    def threads_of_work(self, persons: int) -> float:
        return persons * len(self.responses) / _THREAD_DOMAINS

    def draw_nodes(
        self, structure: Structure, tables: Tables, persons: Sample, ability: Array, rng: np.random.Generator
    ) -> Array:
        priors, points = DomainPriors(structure, tables), structure.grid[ABILITY].normal
        shares = rng.random((len(self.responses), len(ability)))
        nodes = np.empty(shares.shape, dtype=np.int64)
        for group, members, covariates in backgrounds(structure, persons):
            transitions, tilts = priors.transitions(group), priors.tilts(covariates)
            for domain, first in np.ndindex(len(nodes), -(-len(members) // CHUNK)):
                chunk = slice(first * CHUNK, (first + 1) * CHUNK)
                mass = transitions[domain].T[ability[members[chunk]]]
                mass = mass * np.exp(np.outer(tilts[domain, chunk], points)) if tilts.size else mass
                nodes[domain, members[chunk]] = pick(mass, shares[domain, members[chunk]])
        return nodes

    def given_ability(self, structure: Structure, coefficients: Array, ability: Rule) -> Array:
        return DomainPriors(structure, structure.latent_tables(coefficients)).transitions(WHOLE, ability)

    def group_moments(self, structure: Structure, coefficients: Array, tables: Tables) -> Array:
        groups, nodes = GroupPriors(structure, tables), structure.grid[ABILITY].normal
        priors, margins = DomainPriors(structure, tables, groups), groups.densities_on_grid.sum(axis=1)
        mean, square = (margins @ nodes[:, None] ** power for power in (1, 2))
        intercept, slope, sd = (field[:WHOLE] for field in priors.lines[:3])
        crossed = groups.with_background(ABILITY)[len(margins) :] @ priors.effects
        variance = (
            slope**2 * (square - mean**2) + 2 * slope * crossed + (priors.effects**2).sum(axis=0) + sd**2
        )
        return np.dstack([intercept + slope * mean, np.sqrt(variance)]).reshape(len(margins), -1)

    def prior_means(
        self, structure: Structure, coefficients: Array, tables: Tables, persons: Sample, ability: Array
    ) -> Array:
        priors, general = DomainPriors(structure, tables), ability @ structure.grid[ABILITY].normal
        means = np.empty((len(general), len(self.responses)))
        for group, places, covariates in backgrounds(structure, persons):
            means[places] = priors.lines.slope[group] * general[places, None] + covariates @ priors.effects
        return means
