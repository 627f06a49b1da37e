"""Persons' posteriors over the factors. An analysis asks them for margins and draws, and need not know the grid."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._families import ABILITY, PACING, SLOWNESS, TIMES

#: A node for each person on each axis, (axes, persons).
Nodes = Array


@dataclass(frozen=True, eq=False)
class Posteriors:
    """Every array has a row for each person, but for the node weights, which persons share."""

    margins: tuple[Array, ...]  # over the nodes of each axis
    response_likelihood: Array  # up to a constant, and with the person's own tilt if covariates give one
    node_weights: Array  # (parts, slowness nodes, ability nodes)
    part: Array  # whose node weights each person has
    link: Array  # as in `Tables`
    pairs: (
        Array | None
    )  # over the pairs of a pacing and a slowness node, if there are such and they were asked for

    def of_kind(self, kind: int) -> Array:
        """Over the combinations of the nodes of its factors, in the order of `Layout.kind_size`."""
        if kind != TIMES or not self.link.size:
            return self.margins[kind]
        assert self.pairs is not None
        return self.pairs

    def means(self, axis: int, values: Array) -> Array:
        """Of some functions of a factor, given as (functions, nodes): (persons, functions)."""
        # einsum, unlike BLAS, sums a row in the same order wherever it stands in the batch.
        return np.einsum("iq,mq->im", self.margins[axis], values)

    def means_from_responses(self, prior: Array, values: Array) -> Array:
        """Likewise for ability, from the responses alone and a prior over its nodes."""
        sums = np.einsum("iq,mq->im", self.response_likelihood, np.vstack([values * prior, prior]))
        return sums[:, :-1] / sums[:, -1:]

    def draw(self, shares: Array) -> Nodes:
        """A joint draw of the factors, by a uniform number for each axis and person."""
        slowness = pick(self.margins[SLOWNESS], shares[SLOWNESS])
        given = self.node_weights[self.part, slowness] * self.response_likelihood
        if not self.link.size:
            return np.array([slowness, pick(given, shares[ABILITY])])
        pairs = self.of_kind(TIMES).reshape(len(slowness), self.link.shape[1], -1)
        pacing = pick(pairs[np.arange(len(slowness)), :, slowness], shares[PACING])
        return np.array([slowness, pick(given * self.link[0, pacing], shares[ABILITY]), pacing])


def pick(mass: Array, shares: Array) -> Array:
    """For each row, the column at which it reaches a share of its sum."""
    cumulative = np.cumsum(mass, axis=1)
    return (cumulative < shares[:, None] * cumulative[:, -1:]).sum(axis=1)
