"""The terms that pacing adds to the likelihood. ``families`` has the model.

Tilting a density by exp(d(t) · pacing) divides it by E exp(d(t) · pacing), whose log is the cumulant generating
function of d. Every time reads that of its slot, with the sign −. A censored or rounded one also reads its interval's.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np

from bayes_spfa._basics.compiled import compiled
from bayes_spfa._basics.types import Array, Tables
from bayes_spfa._families import ABILITY, SLOWNESS
from bayes_spfa._families.spline_items import exponentiate
from bayes_spfa._likelihood.cells import Pass, SortedCells
from bayes_spfa._likelihood.intervals import ROWS_READ, add_by_slot
from bayes_spfa._likelihood.kernel import NO_OFFSETS
from bayes_spfa._likelihood.posteriors import Tilted
from bayes_spfa._likelihood.slots import Slots
from bayes_spfa._likelihood.terms import Back, Derivatives, Inputs
from bayes_spfa._parts.pacing.families import PACING
from bayes_spfa._parts.pacing.kernel import PacedTables, paced_sweep
from bayes_spfa._parts.pacing.normaliser_reading import NormaliserReading

#: Added to the masses of pacing in single precision, so that no person's likelihood underflows.
_LEAST_LINK_IN_SINGLE = 1e-12
#: The exponent stops rising here, as `exponentiate` cannot overflow. Only a wild trial step gets there.
_MOST_EXPONENT = 700.0


@dataclass(frozen=True, eq=False)
class PacedCells(SortedCells):
    normalisers: NormaliserReading

    def sweep(self, inputs: Inputs, weights: Array, *, counts: bool, posteriors: bool, pairs: bool) -> Pass:
        (combinations, reading), table = self.normalisers, inputs.further["normalisers"]
        link, (rows, *nodes) = inputs.further["link"][0], table.shape
        combined = (combinations @ table.reshape(rows, nodes[0] * nodes[1])).reshape(-1, nodes[1])
        floor = _LEAST_LINK_IN_SINGLE * (self.cells.time_basis.dtype == np.float32)
        tables = PacedTables(
            inputs.times, inputs.responses, inputs.nodes, link + floor, inputs.further["pace"], combined
        )
        offsets = tuple(inputs.offsets.get(axis, NO_OFFSETS) for axis in (SLOWNESS, ABILITY, PACING))
        points = inputs.tables.grid[PACING].normal
        swept = paced_sweep(tables, points, self.cells, reading, weights, offsets, counts, posteriors, pairs)
        further: dict[Hashable, Array] = {"link": swept.by.link[None], "pace": swept.by.pace}
        if counts:
            by_combination = swept.by.normalisers.reshape(-1, nodes[0] * nodes[1])
            further["normalisers"] = (combinations.T @ by_combination).reshape(table.shape)
        margins = swept.slowness, swept.ability, swept.pacing
        by = Derivatives(swept.by.times, swept.by.responses, swept.by.nodes, further, margins, weights)
        return Pass(swept.loglik + inputs.constants, by, swept.response_likelihood, Tilted(swept.pairs, link))


def link_table(tables: Tables) -> Array:
    """A model without ability or anchors has no `Link`, and pacing is standard normal."""
    return tables.further.get("link", tables.grid[PACING].masses[None, :, None])


def normalisers(layout: Slots, read: Array, fixed_loadings: Array | None, inputs: Inputs) -> Back:
    """Adds ``pace``, the B-spline coefficients of each slot's d, and ``normalisers``, (rows, pacing, slowness).

    Their rows are the slots that are ``read``, and then the intervals. The loadings are fixed if all times
    are anchors.
    """
    inputs.further["link"] = link_table(inputs.tables)
    loadings = inputs.further["loadings"] if fixed_loadings is None else fixed_loadings
    structure, intervals = layout.structure, layout.intervals
    owners, nodes = structure.sorted_times[layout.variable], inputs.tables.grid[PACING].normal
    pace, (_, masses, features) = loadings[owners], structure.items[0].outcomes
    table = inputs.times.reshape(*pace.shape, -1)
    logs, whole_back = _cumulants(table[read], pace[read], features[:, : pace.shape[1]], masses, nodes)
    inputs.further |= {"pace": pace.ravel(), "normalisers": logs}
    ways_back = []
    if intervals:
        logs = np.concatenate([logs, np.empty((len(intervals), *logs.shape[1:]))])
        inputs.further |= {
            "pace": np.r_[pace.ravel(), np.zeros(len(intervals) + ROWS_READ - 1)],
            "normalisers": logs,
        }
        for bundle in intervals.bundles:
            logs[len(read) + bundle.rows], bundle_back = _cumulants(
                table[bundle.slots], pace[bundle.slots], bundle.features, bundle.masses, nodes
            )
            ways_back.append((bundle, bundle_back))

    def back(by: Derivatives) -> None:
        by_table, by_pace = by.times.reshape(table.shape).copy(), np.zeros(pace.shape)
        by_logs, by_loadings = by.further["normalisers"], np.zeros(loadings.shape)
        by_read, by_pace[read] = whole_back(by_logs[: len(read)])
        by_table[read] += by_read
        for bundle, bundle_back in ways_back:
            by_bundle = bundle_back(by_logs[len(read) + bundle.rows])
            for total, addend in zip((by_table, by_pace), by_bundle, strict=True):
                add_by_slot(total, bundle.slots, addend)
        np.add.at(by_loadings, owners, by_pace + by.further["pace"][: pace.size].reshape(pace.shape))
        by.times, by.further["loadings"] = by_table.reshape(pace.size, -1), by_loadings

    return back


def _cumulants(
    table: Array, pace: Array, features: Array, masses: Array, nodes: Array
) -> tuple[Array, Callable[[Array], tuple[Array, Array]]]:
    """log E exp(d · node) under each row's density on a rule's points, and the way back to its table and its d.

    The rule's B-splines and masses are one for all rows, or one for each.
    """
    features = np.ascontiguousarray(features).reshape(-1, *features.shape[-2:])
    table, pace, nodes = map(np.ascontiguousarray, (table, pace, nodes))
    mass, exp_tilts, ratios = _tilted_mass(table, pace, features, np.atleast_2d(masses), nodes)

    def backward(by_logs: Array) -> tuple[Array, Array]:
        return _tilted_mass_back(np.ascontiguousarray(by_logs), mass, exp_tilts, ratios, features, nodes)

    return np.log(ratios), backward


@compiled
def _tilted_mass(
    table: Array, pace: Array, features: Array, masses: Array, nodes: Array
) -> tuple[Array, Array, Array]:
    """For each row: the chances of the points at each node of slowness, exp(tilt · pacing) at each, and its means."""
    (count, _, width), points = table.shape, features.shape[1]
    mass, exp_tilts = np.empty((count, points, width)), np.empty((count, len(nodes), points))
    ratios, sums = np.empty((count, len(nodes), width)), np.empty(width)
    for row in range(count):
        rule, chances = row if len(features) > 1 else 0, mass[row]
        np.dot(features[rule], table[row], chances)
        exponentiate(chances.reshape(-1))
        np.dot(masses[rule], chances, sums)
        for node in range(width):
            sums[node] = 1 / sums[node]
        for point in range(points):
            for node in range(width):
                chances[point, node] *= masses[rule, point] * sums[node]
        slopes = np.dot(features[rule], pace[row])
        for node in range(len(nodes)):
            for point in range(points):
                exp_tilts[row, node, point] = min(nodes[node] * slopes[point], _MOST_EXPONENT)
        exponentiate(exp_tilts[row].reshape(-1))
        np.dot(exp_tilts[row], chances, ratios[row])
    return mass, exp_tilts, ratios


@compiled
def _tilted_mass_back(
    by_logs: Array, mass: Array, exp_tilts: Array, ratios: Array, features: Array, nodes: Array
) -> tuple[Array, Array]:
    (count, points, width), size = mass.shape, features.shape[2]
    by_table, by_pace = np.empty((count, size, width)), np.empty((count, size))
    by_ratios, by_sums = np.empty((len(nodes), width)), np.empty(width)
    by_mass = np.empty((points, width))
    by_exp_tilts = np.empty((len(nodes), points))
    by_slopes = np.empty(points)
    for row in range(count):
        by_sums[:], by_slopes[:] = 0.0, 0.0
        for node in range(len(nodes)):
            for column in range(width):
                by_ratios[node, column] = by_logs[row, node, column] / ratios[row, node, column]
                by_sums[column] += by_logs[row, node, column]
        np.dot(exp_tilts[row].T, by_ratios, by_mass)
        for point in range(points):
            for column in range(width):
                by_mass[point, column] = (by_mass[point, column] - by_sums[column]) * mass[row, point, column]
        np.dot(by_ratios, mass[row].T, by_exp_tilts)
        for node in range(len(nodes)):
            for point in range(points):
                by_slopes[point] += nodes[node] * by_exp_tilts[node, point] * exp_tilts[row, node, point]
        rule = features[row if len(features) > 1 else 0]
        np.dot(rule.T, by_mass, by_table[row])
        np.dot(by_slopes, rule, by_pace[row])
    return by_table, by_pace


def log_normalisers(layout: Slots, table: Array, slopes: Array, nodes: Array) -> Array:
    """(nodes of pacing, slots, slowness nodes), from the times' table and `Tilting.slopes`."""
    pace, (_, masses, features) = slopes[layout.variable], layout.structure.items[0].outcomes
    boxed = table.reshape(*pace.shape, -1)
    return _cumulants(boxed, pace, features[:, : pace.shape[1]], masses, nodes)[0].swapaxes(0, 1)


def shifts(background: Array, persons: int, inputs: Inputs) -> Back:
    """Each person's distribution of pacing is tilted, and scaled to sum to 1 at every node of ability."""
    nodes, link = inputs.tables.grid[PACING].normal, inputs.further["link"][0]
    offsets = np.outer(background @ inputs.further["shifts"], nodes)
    tilts, everyone = np.exp(offsets), np.zeros((persons, 1))  # one row of background may serve all
    sums = tilts @ link
    inputs.add_offsets(PACING, everyone + offsets)
    inputs.add_offsets(ABILITY, everyone - np.log(sums))

    def back(by: Derivatives) -> None:
        pacing, ability = by.offsets[PACING], by.offsets[ABILITY]
        if len(background) < persons:
            pacing, ability = pacing.sum(axis=0, keepdims=True), ability.sum(axis=0, keepdims=True)
        shares = ability / sums
        by.further["shifts"] = ((pacing - shares @ link.T * tilts) @ nodes) @ background
        by.further["link"] = by.further["link"] - tilts.T @ shares

    return back


def hold(inputs: Inputs) -> Back:
    """A hold on pacing goes into its link."""
    if not inputs.holds:
        return lambda by: None
    factors = np.exp(inputs.holds[PACING])[:, None]
    link = inputs.further["link"] = inputs.further["link"] * factors

    def back(by: Derivatives) -> None:
        by.holds[PACING] = (by.further["link"] * link).sum(axis=(0, 2))
        by.further["link"] = by.further["link"] * factors

    return back
