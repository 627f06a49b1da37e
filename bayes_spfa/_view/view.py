"""One set of coefficients, evaluated on some persons. The analyses are functions of this."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_spfa._basics.types import Array, Tables
from bayes_spfa._data import Cells
from bayes_spfa._families import KINDS
from bayes_spfa._likelihood import Nodes, Posteriors, Sample
from bayes_spfa._structure import Structure
from bayes_spfa._view.outcomes import Outcomes
from bayes_spfa._view.simulation import limit_table, nodes_at, prior_nodes, simulated

_FINE_NODES = 384


class Chunk(NamedTuple):
    """As many persons as have room for their posteriors."""

    rows: Array  # among the view's persons
    persons: Sample
    posteriors: Posteriors


@dataclass(frozen=True, eq=False)
class View:
    """What does not depend on the persons' cells is computed once, when it is first asked for. Nobody may change it."""

    structure: Structure
    coefficients: Array
    sample: Sample  # the fitted persons, whose times also tell the limits

    @cached_property
    def tables(self) -> Tables:
        return self.structure.tables(self.coefficients)

    @cached_property
    def latent_tables(self) -> Tables:
        """Without the items' own, which take most of the work."""
        return self.structure.latent_tables(self.coefficients)

    @cached_property
    def limits(self) -> Array:
        return limit_table(self.structure, self.sample)

    @cached_property
    def outcomes(self) -> Outcomes:
        """What each variable is expected to show at each node."""
        return Outcomes(self.structure, self.coefficients, self.limits)

    def at(self, coefficients: Array) -> View:
        """The same persons under other coefficients."""
        view = replace(self, coefficients=coefficients)
        vars(view)["limits"] = self.limits  # where a cached property is kept
        return view

    def on(self, persons: Sample) -> View:
        """The same coefficients on other persons, who take the place of the fitted ones."""
        if persons is self.sample:
            return self
        view = replace(self, sample=persons)
        vars(view)["tables"] = self.tables
        if self.limits.shape[1] == 1:  # no limit differs between persons
            vars(view)["outcomes"] = self.outcomes
        return view

    def in_fit(self) -> View:
        """Without the persons of weight 0."""
        weights = self.sample.weights
        return self if weights.all() else self.on(self.sample.take(np.flatnonzero(weights)))

    def margin(self, axis: int) -> Array:
        """The whole population's distribution over a factor's nodes."""
        return self.structure.margin(self.latent_tables, axis)

    def node_scores(self, axis: int) -> tuple[Array, Array]:
        """What those count as in a mean, and in a mean square, on the reported scale."""
        return self.structure.node_scores(self.coefficients, axis)

    def chunks(self, persons: Sample | None = None, *, joint: bool = False) -> Iterator[Chunk]:
        """The posteriors of the fitted persons, or of others, in order."""
        persons = self.sample if persons is None else persons
        rows = np.arange(len(persons.weights))
        for place, posteriors in persons.posteriors(self.structure, self.tables, joint=joint):
            yield Chunk(rows[place], persons.take(rows[place]), posteriors)

    def posterior_margins(self, persons: Sample | None = None) -> list[Array]:
        """For each axis, (persons, its nodes)."""
        chunks = [chunk.posteriors.margins for chunk in self.chunks(persons)]
        return [np.concatenate(margins) for margins in zip(*chunks, strict=True)]

    def posterior_nodes(self, rng: np.random.Generator) -> Nodes:
        """A draw of each person's factors from their posterior."""
        shares = rng.random((1, len(self.structure.axes), len(self.sample.weights)))
        return nodes_at(self.structure, self.tables, self.sample, shares)[0]

    def donors(self, persons: Sample, count: int, rng: np.random.Generator) -> tuple[Array, Nodes]:
        """About so many of those persons, each equally often, with a draw from their posterior every time.

        With their weights they stand for the population, and keep whatever shape it has that the model's own lacks.
        """
        rows = np.flatnonzero(persons.weights)
        rows = np.sort(rng.choice(rows, count, replace=False)) if len(rows) > count else rows
        shares = rng.random((count // len(rows), len(self.structure.axes), len(rows)))
        nodes = nodes_at(self.structure, self.tables, persons.take(rows), shares)
        return np.tile(rows, len(nodes)), np.hstack(list(nodes))

    def replicate(
        self, rng: np.random.Generator, nodes: Nodes | None = None, pattern: Sample | None = None
    ) -> Sample:
        """New persons in the cells, and with the weights and backgrounds, of the fitted ones or of ``pattern``.

        Their factors are drawn from the prior, unless ``nodes`` are given.
        """
        limits = self.limits if pattern is None else limit_table(self.structure, pattern)
        pattern = self.sample if pattern is None else pattern
        nodes = prior_nodes(self.structure, self.coefficients, pattern, rng) if nodes is None else nodes
        return simulated(self.structure, self.coefficients, pattern, nodes, limits, rng)

    def new_persons(self, count: int, rng: np.random.Generator) -> tuple[Sample, Array]:
        """Complete data from factors that are as good as continuous, and the true scores, (axes, persons).

        Groups and covariates are those of persons drawn from the fitted ones.
        """
        fine = self.structure.with_quadrature(nodes=(_FINE_NODES,) * 2, tilt_nodes=_FINE_NODES, paper=False)
        times, responses = (Cells.from_dense(np.zeros((count, len(fine.names(kind))))) for kind in KINDS)
        pattern = Sample.of(times, responses)
        if fine.priors_differ:
            shares = self.sample.weights / self.sample.n
            donors = self.sample.take(rng.choice(len(shares), count, p=shares))
            background = {name: getattr(donors, name) for name in ("groups", "covariates", "guessed")}
            pattern = replace(pattern, **background)
        nodes = prior_nodes(fine, self.coefficients, pattern, rng)
        truths = [fine.node_points(self.coefficients, axis)[on_axis] for axis, on_axis in enumerate(nodes)]
        return simulated(fine, self.coefficients, pattern, nodes, self.limits, rng), np.array(truths)
