"""A whole model as a function of its coefficients: its tables, its moments and its orientation."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from bayes_spfa._basics.quadrature import Rule
from bayes_spfa._basics.types import Array, Tables
from bayes_spfa._families.base import Evaluation, Family, Items
from bayes_spfa._families.factors import TIMES
from bayes_spfa._families.layout import Layout


@dataclass(frozen=True, eq=False)
class Structure(Layout):
    def table(self, coefficients: Array, kind: int, rule: Rule) -> Array:
        """One kind's table, (rows, nodes), on any rule."""
        batches = self.items_of(coefficients, kind)
        tables = [family.table(values, rule).reshape(-1, len(rule)) for family, values in batches]
        return np.concatenate([np.zeros((0, len(rule))), *tables])

    def node_weights(self, coefficients: Array) -> Array:
        return self.latent.table(self.latent_coefficients(coefficients), self.grid)[0]

    def tables(self, coefficients: Array) -> Tables:
        times, responses = (self.table(coefficients, kind, rule) for kind, rule in enumerate(self.grid))
        further = {
            family.part: family.table(values, self.grid)
            for family, values in self.split(coefficients)
            if family in self.further
        }
        return Tables(times, responses, self.node_weights(coefficients), grid=self.grid, **further)

    def tables_of(self, found: Mapping[Family, Evaluation]) -> Tables:
        """The same from each family's evaluation."""
        stacked = []
        for kind, rule in enumerate(self.grid):
            own = [found[f].table.reshape(-1, len(rule)) for f in self.items if f.kind == kind]
            stacked.append(own[0] if len(own) == 1 else np.concatenate([np.zeros((0, len(rule))), *own]))
        nodes = found[self.latent].table[0] if self.latent.size else self.node_weights(np.zeros(self.size))
        further = {family.part: found[family].table for family in self.further}
        return Tables(stacked[0], stacked[1], nodes, grid=self.grid, **further)

    def node_scores(self, coefficients: Array, axis: int) -> tuple[Array, Array]:
        """What a factor's nodes count as in a mean, and in a mean square, on the normal scale."""
        return self.latent.to_normal(self.latent_coefficients(coefficients), axis, self.grid[axis])

    def split_counts(self, counts: Tables) -> Iterator[Array]:
        """The counts of each family, in the shape of its table."""
        starts = [0, 0]
        for family in self.items:
            first, table = starts[family.kind], (counts.times, counts.responses)[family.kind]
            starts[family.kind] += family.rows * len(family.names)
            yield table[first : starts[family.kind]].reshape(len(family.names), family.rows, -1)
        yield from (getattr(counts, family.part) for family in self.further)
        if self.latent.size:
            yield counts.nodes[None]

    def to_spline_axis(self, variables: Array, times: Array) -> tuple[Array, Array]:
        """Where rescaled log times lie among their variables' B-splines, and the log-Jacobian of that map."""
        if self.warp is None:
            shape = np.broadcast_shapes(variables.shape, times.shape)
            return np.broadcast_to(times, shape), np.broadcast_to(0.0, shape)
        return self.warp.take(variables).forward(times)

    def from_spline_axis(self, variables: Array, places: Array) -> Array:
        if self.warp is None:
            return places + np.zeros(variables.shape)
        return self.warp.take(variables).inverse(places)

    def outcome_scores(self, family: Items) -> Array:
        """The score of each outcome, (variables, values): the rescaled log time, or the category's score."""
        if family.kind == TIMES:
            return self.from_spline_axis(self.positions(family)[:, None], family.outcomes[0])
        return np.array([self.category_scores[position] for position in self.positions(family)])

    def moments(self, coefficients: Array, kind: int, rule: Rule) -> tuple[Array, Array]:
        """The mean and the mean square of each variable's score at each node, both (variables, nodes)."""
        result = np.empty((2, len(self.names(kind)), len(rule)))
        for family, values in self.items_of(coefficients, kind):
            scores = self.outcome_scores(family)
            moments = np.stack([scores, scores**2], axis=1) @ family.probabilities(values, rule)
            result[:, self.positions(family)] = moments.transpose(1, 0, 2)
        return result[0], result[1]

    def runs_backwards(self, coefficients: Array, kind: int) -> bool:
        rule = self.grid[kind]
        return bool((self.moments(coefficients, kind, rule)[0] @ (rule.weights * rule.score)).sum() < 0)

    def oriented(self, coefficients: Array) -> Array:
        """The mirror image, if need be, in which slowness rises with the times and ability with the scores."""
        for kind in self.kinds:
            if not self.rises(kind) and self.runs_backwards(coefficients, kind):
                parts = [family.mirrored(values, kind) for family, values in self.split(coefficients)]
                if all(part is not None for part in parts):
                    coefficients = np.concatenate([part.ravel() for part in parts])
        return coefficients

    def as_stored(self, draws: Array) -> Array:
        """Draws on the normal scale keep seven digits, so that a saved fit holds them exactly in half the space.

        On the uniform scale that would break the copula's equalities.
        """
        return draws.astype(np.float32).astype(float) if self.on_normal_scale else draws
