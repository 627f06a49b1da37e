"""Data drawn from a model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes_spfa._basics.compiled import compiled
from bayes_spfa._basics.splines import basis
from bayes_spfa._basics.types import Array, Tables
from bayes_spfa._data import Cells
from bayes_spfa._data.cells import CENSORED
from bayes_spfa._data.censoring import limit_quantiles
from bayes_spfa._families import ABILITY, KINDS, RESPONSES, TIMES
from bayes_spfa._likelihood import Nodes, Sample, Slots
from bayes_spfa._structure import Structure

#: A time's density is taken as constant within bins, so many to the observed range.
_BINS, _STRETCHES = 200, 20
FINE_NODES = 384
_LIMITS = 200


def replicate(
    structure: Structure,
    coefficients: Array,
    pattern: Sample,
    rng: np.random.Generator,
    nodes: Nodes | None = None,
) -> Sample:
    """New persons in the cells, and with the weights and backgrounds, of ``pattern``; at its ``nodes``, if given."""
    nodes = prior_nodes(structure, coefficients, pattern, rng) if nodes is None else nodes
    return simulated(structure, coefficients, pattern, nodes, limit_table(structure, pattern), rng)


def new_persons(
    structure: Structure, coefficients: Array, fitted: Sample, n: int, rng: np.random.Generator
) -> tuple[Sample, Array]:
    """Complete data from factors that are as good as continuous, and the true scores, (axes, n).

    Groups and covariates are those of persons drawn from the ``fitted`` sample, which also sets the time limits.
    """
    fine = structure.with_quadrature(nodes=(FINE_NODES, FINE_NODES), tilt_nodes=FINE_NODES, paper=False)
    times, responses = (Cells.from_dense(np.zeros((n, len(structure.names(kind))))) for kind in KINDS)
    pattern = Sample.of(times, responses)
    if structure.priors_differ:
        donors = fitted.take(rng.choice(len(fitted.weights), n, p=fitted.weights / fitted.n))
        pattern = replace(pattern, groups=donors.groups, covariates=donors.covariates, guessed=donors.guessed)
    nodes = prior_nodes(fine, coefficients, pattern, rng)
    sample = simulated(fine, coefficients, pattern, nodes, limit_table(structure, fitted), rng)
    return sample, np.array([fine.node_points(coefficients, axis)[own] for axis, own in enumerate(nodes)])


def posterior_nodes(structure: Structure, tables: Tables, persons: Sample, rng: np.random.Generator) -> Nodes:
    """Nodes for each person, drawn from their posterior."""
    return _nodes_at(structure, tables, persons, rng.random((1, len(structure.axes), len(persons.weights))))[
        0
    ]


def _nodes_at(structure: Structure, tables: Tables, persons: Sample, shares: Array) -> Array:
    """Draws from the posteriors by uniform numbers, both (draws, axes, persons)."""
    nodes = np.empty(shares.shape, dtype=np.int64)
    for place, posteriors in persons.posteriors(structure, tables, joint=True):
        nodes[:, :, place] = [posteriors.draw(of_draw[:, place]) for of_draw in shares]
    return nodes


def like_these(
    structure: Structure, coefficients: Array, sample: Sample, count: int, rng: np.random.Generator
) -> tuple[Array, Nodes]:
    """About so many of the sample's persons, each equally often, with a draw from their posterior every time.

    With their weights they stand for the population, and keep whatever shape it has that the model's own lacks.
    """
    persons = np.flatnonzero(sample.weights)
    persons = np.sort(rng.choice(persons, count, replace=False)) if len(persons) > count else persons
    shares = rng.random((count // len(persons), len(structure.axes), len(persons)))
    nodes = _nodes_at(structure, structure.tables(coefficients), sample.take(persons), shares)
    return np.tile(persons, len(nodes)), np.hstack(list(nodes))


def limit_table(structure: Structure, sample: Sample) -> Array:
    """Equally likely limits for each time, (times, limits); infinite for none.

    Where limits differ between persons, they are taken to be independent of the times.
    """
    varying = [k for k, own in enumerate(structure.limits) if len(own) > 1]
    table = np.full((len(structure.time_names), _LIMITS if varying else 1), np.inf)
    for k, own in enumerate(structure.limits):
        if k in varying:
            cells = sample.times.select(sample.times.variable == k)
            table[k] = limit_quantiles(cells.value, cells.marked(CENSORED), _LIMITS)
        elif own:
            table[k] = own[0]
    return table


def prior_nodes(
    structure: Structure, coefficients: Array, pattern: Sample, rng: np.random.Generator
) -> Nodes:
    """The general factors come first, and then each part's, given ability."""
    plain = structure.with_one_factor()
    if plain.priors_differ:
        general = coefficients if plain is structure else plain.carried_over(structure, coefficients)
        nodes = posterior_nodes(plain, plain.tables(general), pattern.without_cells(), rng)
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
    places, variables = (
        _drawn(structure, coefficients, TIMES, sample, nodes, shares[TIMES]),
        pattern.times.variable,
    )
    times, marks = structure.from_spline_axis(variables, places), None
    for k, rounding in enumerate(structure.rounding):
        if rounding:
            times[variables == k] = rounding.recorded(times[variables == k])
    if any(structure.limits):
        own = limits[variables, rng.integers(limits.shape[1], size=len(times))]
        times, marks = np.minimum(times, own), (CENSORED * (times >= own - 1e-12)).astype(np.uint8)
    return replace(sample, times=replace(pattern.times, value=times, marks=marks))


def _drawn(
    structure: Structure, coefficients: Array, kind: int, sample: Sample, nodes: Nodes, shares: Array
) -> Array:
    """For each cell, a place on its splines' axis, or a number whose whole part is its category."""
    slots, persons = sample.slots(structure, kind), sample.cells(kind).person
    at = nodes[structure.curve_axes(kind)[sample.cells(kind).variable], persons]
    values, rule, layout = np.empty(len(slots)), structure.grid[kind], Slots.of(structure, kind)
    for family, batch, own in layout.batches(coefficients):
        mine = np.flatnonzero((slots >= own.start) & (slots < own.stop))
        # In the order of the slots, whose masses then stay in the cache. Short integers sort in linear time.
        mine = mine[np.argsort(slots[mine].astype(np.uint16), kind="stable")]
        # Only the pairs of a slot and a node that some cell has get a row of masses.
        pairs, count = (slots[mine] - own.start) * len(rule) + at[mine], own.stop - own.start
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
            variables = (slots[mine] - own.start) // family.versions
            drawn = _invert_tilted(
                mass, rows, exp_tilts, variables, nodes[tilting.axis, persons[mine]], shares[mine]
            )
        else:
            drawn = _invert(np.cumsum(mass, axis=1), rows, shares[mine])
        values[mine] = low + drawn / _BINS if kind == TIMES else drawn
    return values


@compiled
def _invert(cumulative: Array, rows: Array, shares: Array) -> Array:
    """The bin that holds each share, plus how far into that bin it lies."""
    result = np.empty(len(shares))
    for cell in range(len(shares)):
        own = cumulative[rows[cell]]
        target, found, span = shares[cell] * own[-1], 0, len(own)
        while span > 1:
            half = span // 2
            found += half * (own[found + half - 1] <= target)
            span -= half
        below = own[found - 1] if found else 0.0
        result[cell] = found + min((target - below) / (own[found] - below), 1 - 1e-9)
    return result


@compiled
def _invert_tilted(
    mass: Array, rows: Array, exp_tilts: Array, variables: Array, tilt_nodes: Array, shares: Array
) -> Array:
    """The same for the product of two rows, first among stretches of bins, whose sums run side by side."""
    result, length = np.empty(len(shares)), mass.shape[1] // _STRETCHES
    sums = np.empty(_STRETCHES)
    for cell in range(len(shares)):
        row, variable, by, whole = rows[cell], variables[cell], tilt_nodes[cell], 0.0
        for stretch in range(_STRETCHES):
            own = 0.0
            for k in range(np.uint64(stretch * length), np.uint64((stretch + 1) * length)):
                own += mass[row, k] * exp_tilts[variable, by, k]
            sums[stretch], whole = own, whole + own
        target, stretch = shares[cell] * whole, 0
        while stretch < _STRETCHES - 1 and target >= sums[stretch]:
            target, stretch = target - sums[stretch], stretch + 1
        for found in range(stretch * length, (stretch + 1) * length):
            own = mass[row, found] * exp_tilts[variable, by, found]
            result[cell] = found + min(target / own, 1 - 1e-9)
            if (target := target - own) < 0:
                break
    return result
