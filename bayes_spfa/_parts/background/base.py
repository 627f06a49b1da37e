"""What the parts of groups and of covariates share."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from bayes_spfa._families.base import Further
from bayes_spfa._likelihood import Sample
from bayes_spfa._likelihood.sample import Cohort
from bayes_spfa._likelihood.terms import Back, Derivatives, Inputs, Term
from bayes_spfa._parts.background.priors import GroupPriors
from bayes_spfa._structure import Part, Structure


@dataclass(frozen=True, eq=False)
class Background(Part, Further):
    """A part that is its own family. The first that a model has gives each population its node masses."""

    factor_axes: tuple[int, ...]  # those of the general factors that the model has

    SETS_PRIORS = True

    def only(self, kind: int) -> Self:
        return replace(self, factor_axes=(kind,))

    def families(self, structure: Structure) -> tuple[Further, ...]:
        return (self,)

    def shared_terms(self, structure: Structure, persons: Sample) -> list[Term]:
        return [partial(_all_populations, structure)] if Background.of(structure) is self else []

    def extend(self, structure: Structure, cohort: Cohort) -> None:
        if Background.of(structure) is self and cohort.population >= 0:
            cohort.terms.append(partial(_one_population, cohort.population))


def _all_populations(structure: Structure, inputs: Inputs) -> Back:
    priors = inputs.further["group priors"] = GroupPriors(structure, inputs.tables)
    groups, nothing = range(len(priors.shares)), np.zeros(inputs.nodes.shape)

    def back(by: Derivatives) -> None:
        by_nodes, by.further["groups"], by_slopes = priors.backward(
            np.array([by.further.get(("nodes", group), nothing) for group in groups]),
            np.array([by.further.get(("log mass", group), 0.0) for group in groups]),
            by.further.get("with ability"),
        )
        by.nodes, by.further["slopes"] = by_nodes + by.nodes, by_slopes + by.further.get("slopes", 0)

    return back


def _one_population(group: int, inputs: Inputs) -> Back:
    priors: GroupPriors = inputs.further["group priors"]
    inputs.nodes, inputs.constants = priors.node_masses[group], inputs.constants + priors.log_mass[group]

    def back(by: Derivatives) -> None:
        by.further |= {("nodes", group): by.nodes, ("log mass", group): by.constants.sum()}
        by.nodes = np.zeros(())

    return back
