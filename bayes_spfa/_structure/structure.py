"""A whole model as a function of its coefficients: its tables, its moments and its orientation."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_spfa._basics.quadrature import Rule, rule_at
from bayes_spfa._basics.types import Array, Tables
from bayes_spfa._data.rounding import Rounding
from bayes_spfa._families.base import Items
from bayes_spfa._families.factors import KINDS, SLOWNESS, TIMES
from bayes_spfa._families.space import Space
from bayes_spfa._families.versions import Versions
from bayes_spfa._structure.layout import Layout


@dataclass(frozen=True, eq=False)
class Structure(Layout):
    def table(self, coefficients: Array, kind: int, rule: Rule) -> Array:
        """One kind's table, (rows, nodes), on any rule."""
        batches = self.items_of(coefficients, kind)
        tables = [family.table(values, rule).reshape(-1, len(rule)) for family, values in batches]
        return np.concatenate([np.zeros((0, len(rule))), *tables])

    def node_masses(self, coefficients: Array) -> Array:
        return self.latent.table(self.latent_coefficients(coefficients), self.grid)[0]

    def tables(self, coefficients: Array) -> Tables:
        times, responses = (self.table(coefficients, kind, rule) for kind, rule in enumerate(self.grid))
        return self.latent_tables(coefficients)._replace(times=times, responses=responses)

    def latent_tables(self, coefficients: Array) -> Tables:
        """Without the items' own, which take most of the work."""
        further = {f.role: f.table(self.of_family(f, coefficients), self.grid) for f in self.further}
        return Tables(np.zeros(0), np.zeros(0), self.node_masses(coefficients), further, self.rules)

    def evaluate(self, batches: Iterable[Array]) -> tuple[Tables, Callable[[Tables], list[Array]]]:
        """The tables of each family's coefficients, and the way back from counts to each family's gradient."""
        evaluations = {
            family: family.evaluate(values, grid)
            for family, values, grid in zip(self.families, batches, self._grids, strict=True)
        }
        stacked = []
        for kind, rule in enumerate(self.grid):
            rows = [evaluations[f].table.reshape(-1, len(rule)) for f in self.of_rows if f.kind == kind]
            stacked.append(rows[0] if len(rows) == 1 else np.concatenate([np.zeros((0, len(rule))), *rows]))
        latent = evaluations.get(self.latent)
        nodes = latent.table[0] if latent else self.node_masses(np.zeros(self.size))
        further = {family.role: evaluations[family].table for family in self.further}

        def gradients(counts: Tables) -> list[Array]:
            pairs = zip(evaluations.values(), self.split_counts(counts), strict=True)
            return [evaluation.gradient(family_counts) for evaluation, family_counts in pairs]

        return Tables(stacked[0], stacked[1], nodes, further, self.rules), gradients

    @cached_property
    def _grids(self) -> list[Any]:
        return [self.grid_of(family) for family in self.families]

    def margin(self, tables: Tables, axis: int) -> Array:
        """The whole population's distribution along an axis."""
        return tables.nodes.sum(axis=1 - axis) if axis in KINDS else self.axes[axis].margin(tables)

    def kind_masses(self, tables: Tables, group: int | None = None) -> Array:
        """The node masses as (nodes of the times, ability nodes): see `kind_size`. A group shifts a `Tilting`."""
        if not self.tilting:
            return tables.nodes
        masses = self.tilting.given_ability(tables, group)[:, None] * tables.nodes
        return masses.reshape(-1, tables.nodes.shape[1])

    def carried_over(self, other: Layout, coefficients: Array) -> Array:
        """Another model's coefficients for the families that it has too, and neutral ones for the rest."""
        known = {(f.label, f.names, f.size): values for f, values in other.split(coefficients)}
        times = {  # which are in other batches if only one of the models has them depend on their answers
            name: row
            for family, values in other.split(coefficients)
            if family in other.items and family.kind == TIMES
            for name, row in zip(family.names, values, strict=True)
        }
        batches = []
        for family in self.families:
            if (values := known.get((family.label, family.names, family.size))) is None:
                values = np.tile(family.neutral, (len(family.names), 1))
                if isinstance(family, Items) and family.kind == TIMES and times:
                    central = family.base.size if isinstance(family, Versions) else family.size
                    values[:, :central] = [times[name][:central] for name in family.names]
            batches.append(values.ravel())
        return np.concatenate(batches)

    def of_family(self, family: Space | None, coefficients: Array) -> Array:
        """Its coefficients, (…, variables, size)."""
        places = (values for candidate, values in self.split(coefficients) if candidate is family)
        return next(places, np.zeros((1, 0)))

    def location(self, coefficients: Array, axis: int) -> tuple[float, float]:
        """A factor's mean and SD on the reported scale. They are 0 and 1, unless anchors fix that scale."""
        if axis not in self.populations:
            return self.axes[axis].location(coefficients)
        mean, log_sd = self.of_family(self.populations[axis], coefficients)[0, -2:]
        return float(mean), float(np.exp(log_sd))

    def node_scores(self, coefficients: Array, axis: int) -> tuple[Array, Array]:
        """What a factor's nodes count as in a mean, and in a mean square, on the reported scale."""
        if axis not in KINDS:
            return self.axes[axis].scores(coefficients)
        scores, squares = self.latent.to_normal(self.latent_coefficients(coefficients), axis, self.grid[axis])
        mean, sd = self.location(coefficients, axis)
        return mean + sd * scores, mean**2 + 2 * mean * sd * scores + sd**2 * squares

    def node_points(self, coefficients: Array, axis: int) -> Array:
        """Where a factor's nodes lie on the reported scale. On the uniform scale `node_scores` differ from that."""
        if axis not in KINDS:
            return self.axes[axis].points(coefficients)
        latent, (mean, sd) = self.latent_coefficients(coefficients), self.location(coefficients, axis)
        return mean + sd * self.latent.to_normal(latent, axis, rule_at(self.grid[axis].normal))[0]

    def variable_nodes(self, nodes: Array, kind: int) -> Array:
        """From each person's node on every axis, the one at which each of a kind's variables is read, (variables,
        persons): see `kind_size`."""
        on_curves, tilting = nodes[self.curve_axes(kind)], self.tilting_of(kind)
        return nodes[tilting.axis] * len(self.grid[SLOWNESS]) + on_curves if tilting else on_curves

    def split_counts(self, counts: Tables) -> Iterator[Array]:
        """The counts of each family, in the shape of its table."""
        starts = [0, 0]
        for family in self.of_rows:
            first, table = starts[family.kind], (counts.times, counts.responses)[family.kind]
            starts[family.kind] += family.rows * len(family.names)
            yield table[first : starts[family.kind]].reshape(len(family.names), family.rows, -1)
        yield from (counts.further[family.role] for family in self.further)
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

    @property
    def has_intervals(self) -> bool:
        """Whether any time is censored or rounded."""
        return any(self.limits) or any(self.rounding)

    def rounding_of(self, variable: int) -> Rounding | None:
        return self.rounding[variable] if self.rounding else None

    def rounding_edges(self, variable: int) -> Array:
        """The starts and the ends of a time's intervals on its splines' axis. An open one ends with the density."""
        rounding = self.rounding[variable]
        assert rounding is not None
        edges = np.array([rounding.starts, rounding.ends])
        places = self.to_spline_axis(np.array(variable), edges.clip(0, 1))[0]
        return np.where(np.isinf(edges), edges.clip(*self.items[0].support), places)

    def outcome_shares(self, starts: Array, ends: Array) -> Array:
        """How much of what each point of the times' rule stands for lies in each interval, (intervals, points)."""
        masses = self.items[0].outcomes.masses
        tops = self.items[0].support[0] + np.cumsum(masses)
        above_start, above_end = (np.clip((tops - edge[:, None]) / masses, 0, 1) for edge in (starts, ends))
        return above_start - above_end

    def outcome_scores(self, family: Items) -> Array:
        """The score of each outcome, (variables, values): the rescaled log time, or the category's score."""
        return self._outcome_scores[family.label]

    @cached_property
    def _outcome_scores(self) -> dict[str, Array]:
        return {
            family.label: self.from_spline_axis(self.positions(family)[:, None], family.outcomes.values)
            if family.kind == TIMES
            else np.array([self.category_scores[position] for position in self.positions(family)])
            for family in self.items
        }

    def moments(self, coefficients: Array, kind: int, rule: Rule) -> tuple[Array, Array]:
        """The mean and the mean square of each variable's score, both (variables, nodes), without any tilt."""
        result = np.empty((2, len(self.names(kind)), len(rule)))
        for family, values in self.items_of(coefficients, kind):
            scores = self.outcome_scores(family)
            moments = np.stack([scores, scores**2], axis=1) @ family.probabilities(values, rule)
            result[:, self.positions(family)] = moments.transpose(1, 0, 2)
        return result[0], result[1]

    def runs_backwards(self, coefficients: Array, kind: int) -> bool:
        rule = self.grid[kind]
        batches = self.items_of(coefficients, kind)
        means = sum(
            family.means(values, rule, self.outcome_scores(family)).sum(axis=0) for family, values in batches
        )
        return bool(means @ (rule.masses * rule.score) < 0)

    def oriented(self, coefficients: Array) -> Array:
        """The mirror image, if need be, in which slowness rises with the times and ability with the scores.

        Anchors leave no choice.
        """
        for kind in self.kinds:
            if not self.rises(kind) and self.runs_backwards(coefficients, kind):
                images = [family.mirrored(values, kind) for family, values in self.split(coefficients)]
                if all(image is not None for image in images):
                    coefficients = np.concatenate([image.ravel() for image in images])
        for part in self.parts:
            coefficients = part.oriented(self, coefficients)
        return coefficients

    @property
    def stored_type(self) -> type:
        """Draws on the normal scale keep seven digits, so that a saved fit holds them exactly in half the space.

        On the uniform scale that would break the copula's equalities.
        """
        return np.float32 if self.on_normal_scale else float

    def as_stored(self, draws: Array) -> Array:
        return draws.astype(self.stored_type).astype(float)
