"""The one pass over the data that every method uses.

A person's log-likelihood at the nodes of a factor is a sum of rows of its variables' table: four weighted rows
per time and one row per response. With a₁ and a₂ their shifted exponentials and W the node masses, the
person's likelihood is a₁ᵀ W a₂. The same pass gives the derivatives of the weighted log-likelihood by both
tables and by W, which are the E-step's expected counts.

Persons go in blocks that fit the processor's cache. Within a block the cells are sorted by table row, so a
row is read, and its count written, once a block. Nodes are padded to a multiple of the lane width.

The pass works in the precision of the cells' basis values. Its inputs and results are always doubles.
"""

from typing import NamedTuple

import numpy as np

from bayes_spfa._basics.compiled import compiled, inlined
from bayes_spfa._basics.lanes import (
    NO_SUBNORMALS,
    WIDTH,
    add,
    exp,
    float_mode,
    fma,
    largest,
    load,
    maximum,
    multiply,
    repeated,
    set_float_mode,
    splat,
    store,
    total,
    zeros,
)
from bayes_spfa._basics.types import Array

BLOCK, ROWS = 128, 4
#: The first index, and the end.
Span = tuple[int, int]
NO_OFFSETS = np.zeros((0, 0))


class KernelCells(NamedTuple):
    """Cells sorted by block of persons and then by table row.

    A run is (row, first cell, end cell): the cells of one block that use one row. ``*_blocks[b]`` is block
    b's first run. ``*_person`` is a cell's person within the block.
    """

    time_blocks: Array
    time_runs: Array
    time_person: Array
    time_basis: Array  # (cells, 4)
    response_blocks: Array
    response_runs: Array
    response_person: Array
    constants: Array  # per person: the part of the log-likelihood that no table holds


@compiled
def aligned(rows: int, nodes: int, like: Array) -> Array:
    """Zeros with padded columns that start on a cache line."""
    columns = -(-nodes // WIDTH) * WIDTH
    raw = np.zeros(rows * columns + 16, like.dtype)
    skip = (-np.int64(raw.ctypes.data) % 64) // raw.itemsize
    return raw[skip : skip + rows * columns].reshape(rows, columns)


@compiled
def padded(table: Array, repeat_last: bool, like: Array) -> Array:
    rows, nodes = table.shape
    result = aligned(rows, nodes, like)
    for row in range(rows):
        for node in range(nodes):
            result[row, node] = table[row, node]
        for node in range(nodes, result.shape[1] if repeat_last else nodes):
            result[row, node] = table[row, nodes - 1]
    return result


@compiled
def trimmed(table: Array, nodes: int) -> Array:
    if table.itemsize == 8 and table.shape[1] == nodes:
        return table.view(np.float64)
    result = np.empty((table.shape[0], nodes))
    for row in range(table.shape[0]):
        for node in range(nodes):
            result[row, node] = table[row, node]
    return result


@compiled
def add_times(out: Array, table: Array, runs: Array, person: Array, basis: Array) -> None:
    width = table.shape[1]
    for lane in range(0, width, WIDTH):
        for run in range(len(runs)):
            row = runs[run, 0] * width + lane
            r0, r1 = load(table, row), load(table, row + width)
            r2, r3 = load(table, row + 2 * width), load(table, row + 3 * width)
            for cell in range(np.uint64(runs[run, 1]), np.uint64(runs[run, 2])):
                at = person[cell] * width + lane
                value = fma(splat(basis[cell, 0]), r0, load(out, at))
                value = fma(splat(basis[cell, 1]), r1, value)
                value = fma(splat(basis[cell, 2]), r2, value)
                store(out, at, fma(splat(basis[cell, 3]), r3, value))


@compiled
def count_times(counts: Array, posterior: Array, runs: Array, person: Array, basis: Array) -> None:
    width = counts.shape[1]
    for lane in range(0, width, WIDTH):
        for run in range(len(runs)):
            row = runs[run, 0] * width + lane
            r0, r1 = load(counts, row), load(counts, row + width)
            r2, r3 = load(counts, row + 2 * width), load(counts, row + 3 * width)
            for cell in range(np.uint64(runs[run, 1]), np.uint64(runs[run, 2])):
                value = load(posterior, person[cell] * width + lane)
                r0 = fma(splat(basis[cell, 0]), value, r0)
                r1 = fma(splat(basis[cell, 1]), value, r1)
                r2 = fma(splat(basis[cell, 2]), value, r2)
                r3 = fma(splat(basis[cell, 3]), value, r3)
            store(counts, row, r0)
            store(counts, row + width, r1)
            store(counts, row + 2 * width, r2)
            store(counts, row + 3 * width, r3)


@compiled
def add_responses(out: Array, table: Array, runs: Array, person: Array) -> None:
    width = table.shape[1]
    for lane in range(0, width, WIDTH):
        for run in range(len(runs)):
            row = load(table, runs[run, 0] * width + lane)
            for cell in range(np.uint64(runs[run, 1]), np.uint64(runs[run, 2])):
                at = person[cell] * width + lane
                store(out, at, add(row, load(out, at)))


@compiled
def count_responses(counts: Array, posterior: Array, runs: Array, person: Array) -> None:
    width = counts.shape[1]
    for lane in range(0, width, WIDTH):
        for run in range(len(runs)):
            at = runs[run, 0] * width + lane
            row = load(counts, at)
            for cell in range(np.uint64(runs[run, 1]), np.uint64(runs[run, 2])):
                row = add(row, load(posterior, person[cell] * width + lane))
            store(counts, at, row)


@compiled
def clear(values: Array) -> None:
    for at in range(0, values.size, WIDTH):
        store(values, at, zeros(values))


@compiled
def runs_of(cells: KernelCells, block: int) -> tuple[Array, Array]:
    """A block's runs of times, and of responses."""
    times = cells.time_runs[cells.time_blocks[block] : cells.time_blocks[block + 1]]
    return times, cells.response_runs[cells.response_blocks[block] : cells.response_blocks[block + 1]]


@compiled
def begin(values: Array, offsets: Array, first: int) -> None:
    """Zeros, or the offsets of the block's persons if there are any."""
    clear(values)
    for person in range(min(BLOCK, len(offsets) - first)):
        for node in range(values.shape[1]):
            values[person, node] = offsets[first + person, min(node, offsets.shape[1] - 1)]


@compiled
def exponentiate_rows(values: Array, shift: Array) -> None:
    """Replace each row by exp(row − its maximum), and record the maximum."""
    width = values.shape[1]
    for person in range(BLOCK):
        top = load(values, person * width)
        for lane in range(WIDTH, width, WIDTH):
            top = maximum(top, load(values, person * width + lane))
        shift[person] = largest(top)
    for person in range(BLOCK):
        for at in range(person * width, (person + 1) * width, WIDTH):
            store(values, at, exp(add(load(values, at), splat(-shift[person]))))


@inlined
def product(
    out: Array, left: Array, right: Array, rows: Span, terms: Span, lanes: Span, transposed: bool
) -> None:
    """out = left @ right, or out += leftᵀ @ right, over spans of the rows, the terms and the columns.

    It takes `ROWS` rows at a time, so their span must hold a multiple of that.
    """
    width = out.shape[1]
    across, along = (1, left.shape[1]) if transposed else (left.shape[1], 1)
    for lane in range(lanes[0], lanes[1], WIDTH):
        for row in range(rows[0], rows[1], ROWS):
            at = row * width + lane
            r0 = r1 = r2 = r3 = zeros(out)
            if transposed:
                r0, r1 = load(out, at), load(out, at + width)
                r2, r3 = load(out, at + 2 * width), load(out, at + 3 * width)
            first = row * across + terms[0] * along
            for term in range(terms[0], terms[1]):
                value = load(right, term * width + lane)
                r0 = fma(repeated(left, first), value, r0)
                r1 = fma(repeated(left, first + across), value, r1)
                r2 = fma(repeated(left, first + 2 * across), value, r2)
                r3 = fma(repeated(left, first + 3 * across), value, r3)
                first += along
            store(out, at, r0)
            store(out, at + width, r1)
            store(out, at + 2 * width, r2)
            store(out, at + 3 * width, r3)


@compiled
def _multiply_and_sum(values: Array, by: Array, sums: Array) -> None:
    """Multiply elementwise in place, and record each row's sum."""
    width = values.shape[1]
    for person in range(BLOCK):
        running = zeros(values)
        for at in range(person * width, (person + 1) * width, WIDTH):
            value = multiply(load(values, at), load(by, at))
            store(values, at, value)
            running = add(running, value)
        sums[person] = total(running)


@compiled
def _scale(values: Array, factors: Array) -> None:
    width = values.shape[1]
    for person in range(BLOCK):
        for at in range(person * width, (person + 1) * width, WIDTH):
            store(values, at, multiply(load(values, at), splat(factors[person])))


@compiled
def keep(out: Array, first: int, values: Array, persons: int) -> None:
    for person in range(persons):
        for node in range(out.shape[1]):
            out[first + person, node] = values[person, node]


class Sweep(NamedTuple):
    """The derivatives are of the weighted sum, and zero unless ``with_counts``. The rest needs ``with_posteriors``."""

    loglik: Array  # each person's
    by_times: Array
    by_responses: Array
    by_nodes: Array
    slowness: Array  # each person's weight times their posterior over that factor's nodes
    ability: Array
    response_likelihood: Array  # of the responses alone, shifted


@compiled
def sweep(
    time_table: Array,
    response_table: Array,
    node_masses: Array,
    cells: KernelCells,
    weights: Array,
    slow_offsets: Array,
    able_offsets: Array,
    with_counts: bool,
    with_posteriors: bool,
) -> Sweep:
    """Integrate both factors out for ``len(weights)`` persons.

    The offsets, (persons, nodes), are added to the persons' log-likelihoods. Without any they have no rows.
    """
    n, like = len(weights), cells.time_basis
    slow_nodes, able_nodes = node_masses.shape
    times, responses = padded(time_table, True, like), padded(response_table, True, like)
    forward, backward = padded(node_masses, False, like), padded(node_masses.T.copy(), False, like)
    time_counts = aligned(len(times), slow_nodes, like)
    response_counts = aligned(len(responses), able_nodes, like)
    slow_width, able_width = times.shape[1], responses.shape[1]
    node_counts = aligned(slow_width, able_nodes, like)
    slow, slow_posterior = aligned(BLOCK, slow_nodes, like), aligned(BLOCK, slow_nodes, like)
    able, able_posterior = aligned(BLOCK, able_nodes, like), aligned(BLOCK, able_nodes, like)
    slow_shift, able_shift = np.empty(BLOCK, like.dtype), np.empty(BLOCK, like.dtype)
    share = np.empty(BLOCK, like.dtype)
    loglik = np.empty(n)
    kept = n if with_posteriors else 0
    slowness, ability = np.empty((kept, slow_nodes)), np.empty((kept, able_nodes))
    alone = np.empty((kept, able_nodes))

    # Products of far tails are subnormal in single precision. They add nothing, and x86 takes long over them.
    usual = float_mode()
    set_float_mode(usual | NO_SUBNORMALS)
    for block in range(-(-n // BLOCK)):
        first = block * BLOCK
        persons = min(BLOCK, n - first)
        time_runs, response_runs = runs_of(cells, block)
        begin(slow, slow_offsets, first)
        add_times(slow, times, time_runs, cells.time_person, cells.time_basis)
        exponentiate_rows(slow, slow_shift)
        begin(able, able_offsets, first)
        add_responses(able, responses, response_runs, cells.response_person)
        exponentiate_rows(able, able_shift)
        product(able_posterior, slow, forward, (0, BLOCK), (0, slow_nodes), (0, able_width), False)
        _multiply_and_sum(able_posterior, able, share)
        for person in range(persons):
            loglik[first + person] = (
                np.float64(np.log(share[person])) + slow_shift[person] + able_shift[person]
            ) + cells.constants[first + person]
        if not (with_counts or with_posteriors):
            continue
        for person in range(BLOCK):
            share[person] = weights[first + person] / share[person] if person < persons else 0.0
        _scale(able_posterior, share)
        if with_counts:
            count_responses(response_counts, able_posterior, response_runs, cells.response_person)
        _scale(slow, share)
        product(slow_posterior, able, backward, (0, BLOCK), (0, able_nodes), (0, slow_width), False)
        _multiply_and_sum(slow_posterior, slow, share)
        if with_counts:
            count_times(time_counts, slow_posterior, time_runs, cells.time_person, cells.time_basis)
            product(node_counts, slow, able, (0, slow_width), (0, persons), (0, able_width), True)
        if with_posteriors:
            keep(slowness, first, slow_posterior, persons)
            keep(ability, first, able_posterior, persons)
            keep(alone, first, able, persons)
    set_float_mode(usual)

    return Sweep(
        loglik,
        trimmed(time_counts, slow_nodes),
        trimmed(response_counts, able_nodes),
        trimmed(node_counts[:slow_nodes], able_nodes),
        slowness,
        ability,
        alone,
    )
