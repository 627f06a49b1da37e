"""Data drawn from a model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes_spfa._basics.compiled import compiled
from bayes_spfa._basics.splines import basis
from bayes_spfa._basics.types import Array, Tables
from bayes_spfa._data.cells import CENSORED
from bayes_spfa._data.censoring import limit_quantiles
from bayes_spfa._families import ABILITY, KINDS, RESPONSES, TIMES
from bayes_spfa._likelihood import Nodes, Sample, Slots
from bayes_spfa._structure import Structure

#: A time's density is taken as constant within bins, so many to the observed range.
_BINS, _STRETCHES = 200, 20
_LIMITS = 200


def nodes_at(structure: Structure, tables: Tables, persons: Sample, shares: Array) -> Array:
    """Draws from the posteriors by uniform numbers, both (draws, axes, persons)."""
    nodes = np.empty(shares.shape, dtype=np.int64)
    for place, posteriors in persons.posteriors(structure, tables, joint=True):
        nodes[:, :, place] = [posteriors.draw(of_draw[:, place]) for of_draw in shares]
    return nodes


def limit_table(structure: Structure, sample: Sample) -> Array:
    """Equally likely limits for each time, (times, limits); infinite for none.

    Where limits differ between persons, they are taken to be independent of the times.
    """
    table = np.full((len(structure.time_names), 1), np.inf)
    if any(len(limits) > 1 for limits in structure.limits):
        table = table.repeat(_LIMITS, axis=1)
    for time, limits in enumerate(structure.limits):
        if len(limits) > 1:
            cells = sample.times.select(sample.times.variable == time)
            table[time] = limit_quantiles(cells.value, cells.marked(CENSORED), _LIMITS)
        elif limits:
            table[time] = limits[0]
    return table


def prior_nodes(
    structure: Structure, coefficients: Array, pattern: Sample, rng: np.random.Generator
) -> Nodes:
    """The general factors come first, and then each part's, given ability."""
    plain = structure.with_one_factor()
    if plain.priors_differ:
        general = coefficients if plain is structure else plain.carried_over(structure, coefficients)
        shares = rng.random((1, len(plain.axes), len(pattern.weights)))
        nodes = nodes_at(plain, plain.tables(general), pattern.without_cells(), shares)[0]
    else:
        masses = np.maximum(structure.node_masses(coefficients), 0)
        pairs = rng.choice(masses.size, len(pattern.weights), p=masses.ravel() / masses.sum())
        nodes = np.array(np.divmod(pairs, masses.shape[1]))
    for part in structure.parts_with_factors:
        tables = structure.latent_tables(coefficients)
        nodes = np.vstack([nodes, part.draw_nodes(structure, tables, pattern, nodes[ABILITY], rng)])
    return nodes


def simulated(
    structure: Structure,
    coefficients: Array,
    pattern: Sample,
    nodes: Nodes,
    limits: Array,
    rng: np.random.Generator,
) -> Sample:
    """The responses come first, as a time may depend on its own."""
    shares = [rng.random(len(pattern.cells(kind).value)) for kind in KINDS]
    categories = np.floor(_drawn(structure, coefficients, RESPONSES, pattern, nodes, shares[RESPONSES]))
    sample = replace(pattern, responses=replace(pattern.responses, value=categories, marks=None))
    places = _drawn(structure, coefficients, TIMES, sample, nodes, shares[TIMES])
    variables = pattern.times.variable
    times, marks = structure.from_spline_axis(variables, places), None
    for k, rounding in enumerate(structure.rounding):
        if rounding:
            times[variables == k] = rounding.recorded(times[variables == k])
    if any(structure.limits):
        stops = limits[variables, rng.integers(limits.shape[1], size=len(times))]
        times, marks = np.minimum(times, stops), (CENSORED * (times >= stops - 1e-12)).astype(np.uint8)
    return replace(sample, times=replace(pattern.times, value=times, marks=marks))


def _drawn(
    structure: Structure, coefficients: Array, kind: int, sample: Sample, nodes: Nodes, shares: Array
) -> Array:
    """For each cell, a place on its splines' axis, or a number whose whole part is its category."""
    slots, persons = sample.slots(structure, kind), sample.cells(kind).person
    cell_nodes = nodes[structure.curve_axes(kind)[sample.cells(kind).variable], persons]
    values, rule, layout = np.empty(len(slots)), structure.grid[kind], Slots.of(structure, kind)
    for family, batch, batch_slots in layout.batches(coefficients):
        cells = np.flatnonzero((slots >= batch_slots.start) & (slots < batch_slots.stop))
        # In the order of the slots, whose masses then stay in the cache. Short integers sort in linear time.
        cells = cells[np.argsort(slots[cells].astype(np.uint16), kind="stable")]
        # Only the pairs of a slot and a node that some cell has get a row of masses.
        first, count = batch_slots.start, batch_slots.stop - batch_slots.start
        pairs = (slots[cells] - first) * len(rule) + cell_nodes[cells]
        is_used = np.bincount(pairs, minlength=count * len(rule)) > 0
        used_slots, used_nodes = np.divmod(np.flatnonzero(is_used), len(rule))
        logs = family.table(batch, rule).reshape(count, -1, len(rule))[used_slots, :, used_nodes]
        rows, (low, high) = (np.cumsum(is_used) - 1)[pairs], family.support
        if kind == TIMES:
            bins = basis(low + (np.arange((high - low) * _BINS) + 0.5) / _BINS, structure.basis_size).T
            logs = logs @ bins
        logs -= logs.max(axis=1, keepdims=True)
        mass = np.ascontiguousarray(np.exp(logs, out=logs))
        if tilting := structure.tilting_of(kind):
            slopes = tilting.slopes(coefficients)[structure.positions(family)] @ bins
            exp_tilts = np.exp(tilting.rule.normal[:, None] * slopes[:, None])
            variables = (slots[cells] - first) // family.versions
            tilt_nodes = nodes[tilting.axis, persons[cells]]
            drawn = _invert_tilted(mass, rows, exp_tilts, variables, tilt_nodes, shares[cells])
        else:
            drawn = _invert(np.cumsum(mass, axis=1), rows, shares[cells])
        values[cells] = low + drawn / _BINS if kind == TIMES else drawn
    return values


@compiled
def _invert(cumulative: Array, rows: Array, shares: Array) -> Array:
    """The bin that holds each share, plus how far into that bin it lies."""
    places = np.empty(len(shares))
    for cell in range(len(shares)):
        row = cumulative[rows[cell]]
        target, reached, span = shares[cell] * row[-1], 0, len(row)
        while span > 1:
            half = span // 2
            reached += half * (row[reached + half - 1] <= target)
            span -= half
        below = row[reached - 1] if reached else 0.0
        places[cell] = reached + min((target - below) / (row[reached] - below), 1 - 1e-9)
    return places


@compiled
def _invert_tilted(
    mass: Array, rows: Array, exp_tilts: Array, variables: Array, tilt_nodes: Array, shares: Array
) -> Array:
    """The same for the product of two rows, first among stretches of bins, whose sums run side by side."""
    places, length = np.empty(len(shares)), mass.shape[1] // _STRETCHES
    sums = np.empty(_STRETCHES)
    for cell in range(len(shares)):
        row, variable, node, whole = rows[cell], variables[cell], tilt_nodes[cell], 0.0
        for stretch in range(_STRETCHES):
            of_stretch = 0.0
            for k in range(np.uint64(stretch * length), np.uint64((stretch + 1) * length)):
                of_stretch += mass[row, k] * exp_tilts[variable, node, k]
            sums[stretch], whole = of_stretch, whole + of_stretch
        target, stretch = shares[cell] * whole, 0
        while stretch < _STRETCHES - 1 and target >= sums[stretch]:
            target, stretch = target - sums[stretch], stretch + 1
        for reached in range(stretch * length, (stretch + 1) * length):
            of_bin = mass[row, reached] * exp_tilts[variable, node, reached]
            places[cell] = reached + min(target / of_bin, 1 - 1e-9)
            if (target := target - of_bin) < 0:
                break
    return places
