"""Persons' posteriors over the factors. An analysis asks them for margins and draws, and need not know the grid."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._families import ABILITY, SLOWNESS, TIMES
from bayes_spfa._structure import Factor

#: A node for each person on each axis, (axes, persons).
Nodes = Array


class SpecificLikelihoods(NamedTuple):
    """Of the specific factors, for the persons of one cohort, up to constants."""

    specific: Array  # (factors, persons, their nodes), with the person's tilt if covariates give one
    lifted: Array  # (factors, persons, nodes of ability): the same, times ``transitions``
    transitions: Array  # (factors, their nodes, nodes of ability): their distribution given ability


class Tilted(NamedTuple):
    """What a `Tilting` adds to the posteriors."""

    pairs: (
        Array  # (persons, its nodes × those of slowness); without rows unless a joint posterior was asked for
    )
    given_ability: Array  # its prior, (its nodes, nodes of ability)


@dataclass(frozen=True, eq=False)
class Posteriors:
    """Every array has a row for each person, but for the node masses, which persons share."""

    general: tuple[Array, ...]  # the margins on the kernel's axes
    response_likelihood: Array  # up to a constant, and with the person's own tilt if covariates give one
    node_masses: Array  # (cohorts, slowness nodes, ability nodes)
    cohort: Array  # whose node masses each person has
    tilted: Tilted | None
    specific: tuple[tuple[Array, SpecificLikelihoods], ...]  # for each cohort, with the places of its persons

    @cached_property
    def margins(self) -> tuple[Array, ...]:
        """Over the nodes of each axis."""
        ability = self.general[ABILITY]
        margins = np.empty((len(self.specific[0][1].lifted) if self.specific else 0, *ability.shape))
        for places, (specific, lifted, transitions) in self.specific:
            margins[:, places] = specific * ((ability[places] / lifted) @ transitions.swapaxes(1, 2))
        return *self.general, *margins

    def from_responses(self, prior: Array) -> Self:
        """The abilities' margins from the responses alone, under a prior over the nodes of the general ability."""
        mass = self.response_likelihood * prior
        general = list(self.general)
        general[ABILITY] = mass / np.einsum("iq->i", mass)[:, None]
        return replace(self, general=tuple(general))

    def of_variables(self, factor: Factor) -> Array:
        """Over the nodes at which the variables of one of `Layout.curve_factors` are read: see `Layout.kind_size`."""
        return self.tilted.pairs if self.tilted and factor.kind == TIMES else self.margins[factor.axis]

    def means(self, axis: int, values: Array) -> Array:
        """Of some functions of a factor, given as (functions, nodes): (persons, functions)."""
        # einsum, unlike BLAS, sums a row in the same order wherever it stands in the batch.
        return np.einsum("iq,mq->im", self.margins[axis], values)

    def draw(self, shares: Array) -> Nodes:
        """A joint draw of the factors, by a uniform number for each axis and person.

        Slowness comes first, then a `Tilting` given that, ability given both, and the specific factors given ability.
        """
        nodes, axes = np.empty(shares.shape, dtype=np.int64), len(self.general)
        slowness = nodes[SLOWNESS] = pick(self.general[SLOWNESS], shares[SLOWNESS])
        ability = self.node_masses[self.cohort, slowness] * self.response_likelihood
        if self.tilted:
            pairs = self.tilted.pairs.reshape(len(slowness), len(self.tilted.given_ability), -1)
            nodes[axes - 1] = pick(pairs[np.arange(len(slowness)), :, slowness], shares[axes - 1])
            ability = ability * self.tilted.given_ability[nodes[axes - 1]]
        nodes[ABILITY] = pick(ability, shares[ABILITY])
        for places, (specific, _, transitions) in self.specific:
            for axis, (likelihood, transition) in enumerate(zip(specific, transitions, strict=True), axes):
                mass = likelihood * transition.T[nodes[ABILITY, places]]
                nodes[axis, places] = pick(mass, shares[axis, places])
        return nodes


def pick(mass: Array, shares: Array) -> Array:
    """For each row, the column at which it reaches a share of its sum."""
    cumulative = np.cumsum(mass, axis=1)
    return (cumulative < shares[:, None] * cumulative[:, -1:]).sum(axis=1)
