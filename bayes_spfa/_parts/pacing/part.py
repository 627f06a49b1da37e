"""Pacing as a part of a model, and as a factor. ``families`` has the model, and ``choice`` decides on it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from bayes_spfa._basics.quadrature import PAPER_NODES, Rule, tapered_rule
from bayes_spfa._basics.types import Array, Tables
from bayes_spfa._families import SLOWNESS, TIMES, Items
from bayes_spfa._families.base import Further
from bayes_spfa._likelihood import Sample, Slots
from bayes_spfa._likelihood.posteriors import pick
from bayes_spfa._likelihood.sample import CHUNK, WHOLE, Cohort, Division
from bayes_spfa._likelihood.terms import Term
from bayes_spfa._parts.background.covariates import Covariates, backgrounds
from bayes_spfa._parts.background.priors import GroupPriors
from bayes_spfa._parts.background.shifts import Shifts, background_terms
from bayes_spfa._parts.pacing import terms
from bayes_spfa._parts.pacing.families import (
    LOADINGS,
    PACING,
    AnchoredLink,
    AnchoredLoadings,
    Learnt,
    Link,
    Loadings,
)
from bayes_spfa._parts.pacing.normaliser_reading import NormaliserReading
from bayes_spfa._structure import Part, Structure, Tilting
from bayes_spfa._structure.batches import natural_order

#: A thread is worth waking for so many persons.
_THREAD_PERSONS = 200


@dataclass(frozen=True, eq=False)
class Pacing(Part):
    """A background tilts a person's distribution of pacing, given their ability, by exp(backgroundᵀγ · pacing).
    Without that, groups who pace themselves differently would seem to differ in ability."""

    learnt: Learnt

    NAME, SMOOTHING, FACTOR_KIND = "pacing", (LOADINGS,), TIMES
    REMEDY = "If pacing leaves one time almost no residual SD in items(), set pacing=False."
    #: Of a node. A person's background multiplies it too, by e³⁰ at an extreme covariate, so it is far smaller.
    LEAST_MASS = 1e-40

    def state(self) -> dict[str, Any]:
        return {name: np.asarray(values).tolist() for name, values in self.learnt._asdict().items()}

    @classmethod
    def restored(cls, state: dict[str, Any], structure: Structure) -> Pacing:
        arrays: dict[str, Any] = {name: np.array(values, dtype=float) for name, values in state.items()}
        learnt, times = Learnt(**arrays), len(structure.time_names)
        if any(np.shape(values) != (times,) for values in learnt[: Learnt._fields.index("link")]):
            raise ValueError("its pacing does not match its times")
        return cls(learnt._replace(link=float(learnt.link), avoided=learnt.avoided.reshape(-1, times)))

    def families(self, structure: Structure) -> tuple[Further, ...]:
        times, anchored = tuple(sorted(structure.time_names, key=natural_order)), structure.anchored(TIMES)
        loadings = "pacing_coefficients", "loadings", ("pacing",), times, self.learnt, structure.basis_size
        link = "pacing_link", "link", ("pacing link",), self.learnt.link, _rule(structure)
        families: list[Further]
        if anchored:
            families = [AnchoredLoadings(*loadings, frozenset(anchored))]
            families += [AnchoredLink(*link, self.LEAST_MASS, structure.is_joint)]
        else:
            families = [Loadings(*loadings), *[Link(*link, self.LEAST_MASS)] * structure.is_joint]
        shifts = Shifts("pacing_shifts", "shifts", ("pacing shifts",), *background_terms(structure))
        # The terms of guessing, which come last, shift nothing. A tilt moves pacing by 1 − ρ² times itself, so each
        # further γ makes the posterior more of a funnel, and draws ρ towards 1. Domains keep those terms, and with them
        # the axis's usual name.
        if (covariates := Covariates.of(structure)) and covariates.guess_terms:
            shifts = replace(
                shifts, terms=shifts.terms[: -len(covariates.guess_terms)], dimension="stated_term"
            )
        return *families, *[shifts] * bool(shifts.terms)

    def factors(self, structure: Structure, first_axis: int) -> tuple[PacingFactor]:
        times, families = structure.time_names, structure.of_parts
        factor = self.NAME, PACING, _rule(structure), TIMES, times, np.arange(len(times))
        return (
            PacingFactor(
                *factor, structure, families["loadings"], families.get("link"), families.get("shifts")
            ),
        )

    def oriented(self, structure: Structure, coefficients: Array) -> Array:
        """It runs as it did where the fit began."""
        factor = pacing_of(structure)
        if (
            factor.is_anchored
            or structure.of_family(factor.loadings, coefficients)[0] @ factor.loadings.neutral >= 0
        ):
            return coefficients
        return factor.reversed(coefficients)

    def divide(self, structure: Structure, persons: Sample, divisions: list[Division]) -> list[Division]:
        """Persons who have the same times go together, and share their normalisers."""
        times = persons.times
        # Sums of these roots differ for different sets of times.
        roots = np.sqrt(Slots.of(structure, TIMES).first[times.variable] + np.pi)
        patterns = np.bincount(times.person, roots, times.n_persons)
        return [
            Division(population, places[np.argsort(patterns[places], kind="stable")])
            for population, places in divisions
        ]

    def shared_terms(self, structure: Structure, persons: Sample) -> list[Term]:
        layout, loadings = Slots.of(structure, TIMES), pacing_of(structure).loadings
        fixed = None if loadings.size else loadings.table(np.zeros((1, 0)), structure.grid)
        return [partial(terms.normalisers, layout, persons.time_slots(structure), fixed)]

    def extend(self, structure: Structure, cohort: Cohort) -> None:
        persons, shifts = cohort.persons, pacing_of(structure).shifts
        if shifts and cohort.population != WHOLE:
            background = cohort.predicted_background
            if background is None:
                background = shifts.background(cohort.population, cohort.covariates)
            cohort.terms.append(partial(terms.shifts, background[:, : shifts.size], len(persons.weights)))
        cohort.terms.append(terms.hold)
        slots, tabled = persons.slots(structure, TIMES), cohort.everyone.time_slots(structure)
        reading = NormaliserReading.of(Slots.of(structure, TIMES), persons.times, slots, cohort.times, tabled)
        cohort.sort = partial(terms.PacedCells.build, normalisers=reading)

    def threads_of_work(self, persons: int) -> float:
        return persons / _THREAD_PERSONS

    def draw_nodes(
        self, structure: Structure, tables: Tables, persons: Sample, ability: Array, rng: np.random.Generator
    ) -> Array:
        factor, shares = pacing_of(structure), rng.random(len(ability))
        link, tilts = factor.given_ability(tables).T, factor.tilts(tables, persons)
        chunks = (slice(first, first + CHUNK) for first in range(0, len(ability), CHUNK))
        nodes = [
            pick(link[ability[c]] * np.exp(np.outer(tilts[c], factor.rule.normal)), shares[c]) for c in chunks
        ]
        return np.concatenate(nodes)[None]

    def given_ability(self, structure: Structure, coefficients: Array, ability: Rule) -> Array:
        link = structure.of_parts["link"]
        return link.table(structure.of_family(link, coefficients), (structure.grid[SLOWNESS], ability))

    def group_moments(self, structure: Structure, coefficients: Array, tables: Tables) -> Array:
        factor, margins = pacing_of(structure), GroupPriors(structure, tables).densities_on_grid.sum(axis=1)
        scores = factor.scores(coefficients)[0]
        means = [
            scores @ factor.given_ability(tables, k) @ margin / margin.sum()
            for k, margin in enumerate(margins)
        ]
        return np.array(means)[:, None]

    def prior_means(
        self, structure: Structure, coefficients: Array, tables: Tables, persons: Sample, ability: Array
    ) -> Array:
        factor = pacing_of(structure)
        link = factor.given_ability(tables)
        tilted = np.exp(np.outer(factor.tilts(tables, persons), factor.rule.normal))
        sums = (tilted * factor.scores(coefficients)[0]) @ link
        return (ability * sums / (tilted @ link)).sum(axis=1, keepdims=True)


@dataclass(frozen=True, eq=False)
class PacingFactor(Tilting):
    structure: Structure
    loadings: Loadings
    link: Link | None  # None without ability or anchors
    shifts: Shifts | None

    FEWEST_VALUES = 2  # as it is a contrast among the times
    GROUP_MOMENTS = ("mean",)

    @property
    def is_anchored(self) -> bool:
        return isinstance(self.link, AnchoredLink)

    @property
    def is_standard(self) -> bool:
        """Groups and covariates spread it out."""
        return not (self.shifts or self.is_anchored)

    @property
    def sharpness(self) -> float:
        learnt = self.loadings.learnt
        return float(np.sqrt(learnt.share @ learnt.loadings**2 + np.cosh(learnt.link) ** 2))

    def location(self, coefficients: Array) -> tuple[float, float]:
        if not self.is_anchored:
            return 0.0, 1.0
        mean, log_sd = self.structure.of_family(self.link, coefficients)[0, -2:]
        return float(mean), float(np.exp(log_sd))

    def node_scale(self, coefficients: Array) -> tuple[float, float]:
        """Its mean and SD on its nodes' scale, which follows that of ability."""
        structure, nodes = self.structure, self.rule.normal
        if not (self.link and structure.latent.OWN_SCALE):
            return 0.0, 1.0
        margin = self.margin(structure.latent_tables(coefficients))
        return float(margin @ nodes), np.sqrt(margin @ nodes**2 - (margin @ nodes) ** 2)

    def points(self, coefficients: Array) -> Array:
        mean, sd = self.node_scale(coefficients)
        return (self.rule.normal - mean) / sd

    def scores(self, coefficients: Array) -> tuple[Array, Array]:
        points = self.points(coefficients)
        return points, points**2

    def margin(self, tables: Tables) -> Array:
        return self.given_ability(tables) @ tables.nodes.sum(axis=0)

    def given_ability(self, tables: Tables, group: int | None = None) -> Array:
        link = terms.link_table(tables)[0]
        if group is None or not self.shifts:
            return link
        tilt = self.shifts.background(group, None)[0] @ tables.further["shifts"]
        mass = np.exp(tilt * tables.grid[PACING].normal)[:, None] * link
        return mass / mass.sum(axis=0)

    def tilts(self, tables: Tables, persons: Sample) -> Array:
        """By how much each person's group and covariates tilt their pacing."""
        tilts = np.zeros(len(persons.weights))
        for group, places, covariates in backgrounds(self.structure, persons):
            if self.shifts and group != WHOLE:
                tilts[places] = self.shifts.background(group, covariates) @ tables.further["shifts"]
        return tilts

    def atanh_correlation(self, coefficients: Array) -> float:
        """With ability, within a background."""
        return float(self.structure.of_family(self.link, coefficients)[0, 0]) if self.link else 0.0

    def of_times(self, coefficients: Array) -> Array:
        """Each time's loading, in residual SDs on its splines' axis."""
        values = self.structure.of_family(self.loadings, coefficients)
        return self.loadings.of_times(values)[0, self.structure.sorted_times]

    def slopes(self, coefficients: Array) -> Array:
        values = self.structure.of_family(self.loadings, coefficients)
        return self.loadings.table(values, self.structure.grid)[self.structure.sorted_times]

    def exp_tilts(self, coefficients: Array, family: Items, points: Array | None = None) -> Array:
        splines = family.outcomes.features[:, : self.structure.basis_size]
        slopes = self.slopes(coefficients)[self.structure.positions(family)] @ splines.T
        return np.exp((self.rule.normal if points is None else points)[:, None] * slopes[:, None])

    def log_normalisers(self, coefficients: Array, table: Array) -> Array:
        layout = Slots.of(self.structure, TIMES)
        return terms.log_normalisers(layout, table, self.slopes(coefficients), self.rule.normal)

    def tilted_tables(self, coefficients: Array, table: Array) -> Array:
        pace = self.slopes(coefficients)[Slots.of(self.structure, TIMES).variable]
        tilted = table.reshape(*pace.shape, -1) + np.multiply.outer(self.rule.normal, pace)[..., None]
        return (tilted - self.log_normalisers(coefficients, table)[:, :, None]).reshape(-1, *table.shape)

    def reversed(self, coefficients: Array) -> Array:
        families, batches = (self.loadings, self.link, self.shifts), self.structure.split(coefficients)
        return np.concatenate([(-values if f in families else values).ravel() for f, values in batches])


def pacing_of(structure: Structure) -> PacingFactor:
    """Of a structure that has it."""
    return cast(PacingFactor, structure.tilting)


def _rule(structure: Structure) -> Rule:
    return tapered_rule(PAPER_NODES if structure.quadrature.paper else structure.quadrature.tilt_nodes)
