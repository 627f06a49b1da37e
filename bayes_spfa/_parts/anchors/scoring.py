"""The population in which persons are scored.

A fit with anchors estimates its own cohort's distribution on the fixed scale. Were that the prior of a score, the
same answers would count for less in a weaker year. So decisions take the *base population* instead: the one that
defined the scale, which is standard normal on it however many fits lie between.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_spfa._basics.quadrature import Rule, rule_at
from bayes_spfa._basics.types import Array, Tables
from bayes_spfa._families import ABILITY, KINDS, SLOWNESS, TIMES
from bayes_spfa._parts.anchors.part import Anchors
from bayes_spfa._structure import Structure
from bayes_spfa._view.ensemble import Ensemble
from bayes_spfa._view.view import View

#: The least nodes of ability. A probability beyond a cut needs more than a mean does.
_NODES = 192


def for_decisions(structure: Structure, *, with_times: bool) -> Structure:
    """On a finer grid, and with the latent family of the base population."""
    nodes = len(structure.grid[SLOWNESS]), max(len(structure.grid[ABILITY]), _NODES)
    model = structure.with_quadrature(nodes=nodes, paper=False)
    if not with_times:  # then every fit on a scale has the same nodes
        return model.with_one_factor(TIMES).with_quadrature(tapered=False, midpoints=True)
    if (anchors := Anchors.of(model)) and anchors.base_relation:
        family = {**model.family, "latent": anchors.latent}
        model = replace(model, family=family, copula_basis_size=anchors.base_copula_basis)
    return model


def knows_base_relation(model: Structure) -> bool:
    """Whether the anchors say how ability went with the times in the base population. A table does not."""
    anchors = Anchors.of(model)
    return bool(
        anchors and len(model.populations) == len(KINDS) and len(anchors.base_relation) == model.latent.size
    )


def base_scorings(
    ensemble: Ensemble, most: int, factor: str = "ability", *, with_times: bool = False
) -> list[Scoring]:
    """Of at most so many draws, in the base population. Without anchors that is the cohort."""
    model = for_decisions(ensemble.structure, with_times=with_times)
    axis = next(ability.axis for ability in model.factors if ability.name == factor)
    draws = (model.carried_over(ensemble.structure, draw) for draw in ensemble.thinned(most).draws)
    return [Scoring(model, draw, ensemble.sample, _base_population(model, draw), axis) for draw in draws]


def _base_population(model: Structure, coefficients: Array) -> Array:
    population = coefficients.copy()
    link = model.of_parts.get("link")  # of a `Tilting`: atanh ρ, and with anchored times its mean and log SD
    for family in (*model.populations.values(), *([link] if link and TIMES in model.populations else [])):
        model.of_family(family, population)[:, -2:] = 0  # the mean and the log SD
    if (anchors := Anchors.of(model)) and knows_base_relation(model):
        model.latent_coefficients(population)[:] = anchors.base_relation
        if link:
            model.of_family(link, population)[:, 0] = anchors.base_link
    return population


@dataclass(frozen=True, eq=False)
class Scoring(View):
    """A view's curves, at the nodes of the population that other coefficients describe."""

    population: Array
    axis: int  # of the ability that is scored

    def rule(self, kind: int) -> Rule:
        """The population's nodes, as the curves take them: in SDs of the cohort."""
        grid = self.structure.grid[kind]
        if kind not in self.structure.populations:
            return grid
        mean, sd = self.structure.location(self.population, kind)
        cohort_mean, cohort_sd = self.structure.location(self.coefficients, kind)
        return rule_at((mean + sd * grid.normal - cohort_mean) / cohort_sd)

    @cached_property
    def latent_tables(self) -> Tables:
        return self.structure.latent_tables(self.population)

    @cached_property
    def tables(self) -> Tables:
        times, responses = (self.structure.table(self.coefficients, kind, self.rule(kind)) for kind in KINDS)
        return self.latent_tables._replace(times=times, responses=responses)

    def node_scores(self, axis: int) -> tuple[Array, Array]:
        return self.structure.node_scores(self.population, axis)

    @property
    def prior(self) -> Array:
        masses = self.margin(self.axis)
        return masses / masses.sum()

    @property
    def points(self) -> Array:
        """Where the ability's nodes lie on the reported scale."""
        return self.structure.node_points(self.population, self.axis)

    def beyond(self, cut: float) -> Array:
        """The share of each node's stretch of the scale that lies above a cut."""
        points = self.points
        return np.clip(0.5 + (points - cut) / np.gradient(points), 0, 1)

    def summaries(self, cut: float) -> Array:
        """The functions whose posterior means give a score, its SD and the probability above a cut: (3, nodes)."""
        return np.array([*self.node_scores(self.axis), self.beyond(cut)])
