"""The terms that pacing adds to the likelihood. ``_families.pacing`` has the model.

Tilting a density by exp(d(t) · pacing) divides it by E exp(d(t) · pacing), whose log is the cumulant generating
function of d. Every time reads that of its slot, with the sign −. A censored or rounded one also reads its interval's.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bayes_spfa._basics.compiled import compiled
from bayes_spfa._basics.types import Array
from bayes_spfa._families import ABILITY, PACING
from bayes_spfa._families.spline_items import exponentiate
from bayes_spfa._likelihood.intervals import ROWS_READ, add_by_slot
from bayes_spfa._likelihood.slots import Slots
from bayes_spfa._likelihood.values import Back, Values

#: The exponent stops rising here, as `exponentiate` cannot overflow. Only a wild trial step gets there.
_MOST_EXPONENT = 700.0


def normalisers(layout: Slots, read: Array, values: Values) -> Back:
    """Adds ``pace``, the B-spline coefficients of each slot's d, and ``normalisers``, (rows, pacing, slowness).

    Their rows are the slots that are ``read``, and then the intervals.
    """
    structure, intervals, nodes = layout.structure, layout.intervals, values["grid"][PACING].normal
    owners, shape = structure.sorted_times[layout.variable], values["loadings"].shape
    pace = values["loadings"][owners]
    table, (_, masses, features) = values["times"].reshape(*pace.shape, -1), structure.items[0].outcomes
    found, whole_back = _cumulants(table[read], pace[read], features[:, : shape[1]], masses, nodes)
    values["pace"], values["normalisers"] = pace.ravel(), found
    backs = []
    if intervals:
        values["pace"] = np.r_[pace.ravel(), np.zeros(len(intervals) + ROWS_READ - 1)]
        values["normalisers"] = np.concatenate([found, np.empty((len(intervals), *found.shape[1:]))])
        for bundle in intervals.bundles:
            values["normalisers"][len(found) + bundle.rows], bundle_back = _cumulants(
                table[bundle.slots], pace[bundle.slots], bundle.features, bundle.masses, nodes
            )
            backs.append((bundle, bundle_back))

    def back(by: Values) -> None:
        by_table, by_pace = by["times"].reshape(table.shape).copy(), np.zeros(pace.shape)
        of_table, by_pace[read] = whole_back(by["normalisers"][: len(found)])
        by_table[read] += of_table
        for bundle, bundle_back in backs:
            parts = bundle_back(by["normalisers"][len(found) + bundle.rows])
            for total, part in zip((by_table, by_pace), parts, strict=True):
                add_by_slot(total, bundle.slots, part)
        by["times"], by["loadings"] = by_table.reshape(pace.size, -1), np.zeros(shape)
        np.add.at(by["loadings"], owners, by_pace + by["pace"][: pace.size].reshape(pace.shape))

    return back


def _cumulants(
    table: Array, pace: Array, features: Array, masses: Array, nodes: Array
) -> tuple[Array, Callable[[Array], tuple[Array, Array]]]:
    """log E exp(d · node) under each row's density on a rule's points, and the way back to its table and its d.

    The rule's B-splines and masses are one for all rows, or one for each.
    """
    features = np.ascontiguousarray(features).reshape(-1, *features.shape[-2:])
    table, pace, nodes = (np.ascontiguousarray(own) for own in (table, pace, nodes))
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
        rule, own = row if len(features) > 1 else 0, mass[row]
        np.dot(features[rule], table[row], own)
        exponentiate(own.reshape(-1))
        np.dot(masses[rule], own, sums)
        for node in range(width):
            sums[node] = 1 / sums[node]
        for point in range(points):
            for node in range(width):
                own[point, node] *= masses[rule, point] * sums[node]
        slopes = np.dot(features[rule], pace[row])
        for node in range(len(nodes)):
            for point in range(points):
                exp_tilts[row, node, point] = min(nodes[node] * slopes[point], _MOST_EXPONENT)
        exponentiate(exp_tilts[row].reshape(-1))
        np.dot(exp_tilts[row], own, ratios[row])
    return mass, exp_tilts, ratios


@compiled
def _tilted_mass_back(
    by_logs: Array, mass: Array, exp_tilts: Array, ratios: Array, features: Array, nodes: Array
) -> tuple[Array, Array]:
    (count, points, width), size = mass.shape, features.shape[2]
    by_table, by_pace = np.empty((count, size, width)), np.empty((count, size))
    by_ratios, by_sums = np.empty((len(nodes), width)), np.empty(width)
    by_mass, by_exp_tilts, by_slopes = (
        np.empty((points, width)),
        np.empty((len(nodes), points)),
        np.empty(points),
    )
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


def tilted_links(link: Array, nodes: Array, tilts: Array) -> Array:
    """The distribution of pacing given ability under each tilt, (tilts, pacing nodes, ability nodes)."""
    mass = np.exp(np.outer(tilts, nodes))[:, :, None] * link
    return mass / mass.sum(axis=1, keepdims=True)


def log_normalisers(layout: Slots, table: Array, rows: Array, nodes: Array) -> Array:
    """(nodes of pacing, slots, slowness nodes), from the time table and `Structure.pacing_rows`."""
    pace, (_, masses, features) = rows[layout.variable], layout.structure.items[0].outcomes
    boxed = table.reshape(*pace.shape, -1)
    return _cumulants(boxed, pace, features[:, : pace.shape[1]], masses, nodes)[0].swapaxes(0, 1)


def tables_by_node(layout: Slots, table: Array, rows: Array, nodes: Array | None = None) -> Array:
    """The time table at each node of pacing, (nodes, rows, slowness nodes), from the same."""
    nodes = layout.structure.rules[PACING].normal if nodes is None else nodes
    pace, logs = rows[layout.variable], log_normalisers(layout, table, rows, nodes)
    tilted = table.reshape(*pace.shape, -1) + np.multiply.outer(nodes, pace)[..., None]
    return (tilted - logs[:, :, None]).reshape(len(nodes), *table.shape)


def shifts(background: Array, persons: int, values: Values) -> Back:
    """Each person's distribution of pacing is tilted, and scaled to sum to 1 at every node of ability."""
    nodes, link = values["grid"][PACING].normal, values["link"][0]
    offsets = np.outer(background @ values["shifts"], nodes)
    tilts, on_ability = np.exp(offsets), f"offsets {ABILITY}"
    sums = tilts @ link
    values[f"offsets {PACING}"] = offsets + np.zeros((persons, 1))
    values[on_ability] = values.get(on_ability, np.zeros((persons, 1))) - np.log(sums)

    def back(by: Values) -> None:
        pacing, ability = by[f"offsets {PACING}"], by[on_ability]
        if len(background) < persons:
            pacing, ability = pacing.sum(axis=0, keepdims=True), ability.sum(axis=0, keepdims=True)
        shares = ability / sums
        by["shifts"] = ((pacing - shares @ link.T * tilts) @ nodes) @ background
        by["link"] = by["link"] - tilts.T @ shares

    return back
