"""The pass over the data of a model with pacing.

A person's likelihood is Σ E(p, s) W(s, a) G(p, a) a₂(a) over the nodes of pacing, slowness and ability, where G is the
distribution of pacing given ability. The log of E is a sum of three things: the log-likelihood of the times at
pacing 0, as in ``kernel``; the node of pacing times one number, which is a weighted sum of the times; and the times'
normalisers. Those do not depend on the times' values, so persons share most of their sum: see ``normaliser_reading``.

The sum runs only over the person's *window*: the nodes whose prior mass times likelihood could add more than a
small share to it. The likelihood's bound on the other axes is 1, so that is known before the sum is taken.

For each person:

1. Add up the normalisers of their pattern, unless it is that of the person before, and then their departures.
2. Find the log of E, and guess the largest term of the sum.
3. Find the window, and sum over slowness and then over pacing. That leaves the posterior of ability, and its sum is
   the likelihood. If the times and the responses conflict, the guess was too high, and this step is taken again.
4. Sum over ability instead, for the posterior of the pairs of a pacing and a slowness node.
5. Sum over pacing instead, for the derivative by W. Pass the pairs' posterior to the normalisers.
"""

from typing import NamedTuple

import numpy as np

from bayes_spfa._basics.compiled import compiled, inlined
from bayes_spfa._basics.lanes import (
    NO_SUBNORMALS,
    WIDTH,
    add,
    exp,
    filled,
    float_mode,
    fma,
    largest,
    load,
    maximum,
    multiply,
    reaching,
    repeated,
    set_float_mode,
    store,
    total,
    zeros,
)
from bayes_spfa._basics.types import Array
from bayes_spfa._likelihood.kernel import (
    BLOCK,
    ROWS,
    KernelCells,
    Span,
    add_responses,
    add_times,
    aligned,
    begin,
    clear,
    count_responses,
    count_times,
    exponentiate_rows,
    keep,
    padded,
    product,
    runs_of,
    trimmed,
)
from bayes_spfa._parts.pacing.normaliser_reading import NormaliserRows, SparseRows

#: The log of the share of a person's largest term below which a node is left out, in double and in single precision.
_LEFT_OUT, _LEFT_OUT_SINGLE = -18.0, -11.0
#: If the sum falls short of the guess at its largest term by more than this, in logs, the window is widened.
_SURPRISE = 3.0
_NEVER = -1e30


@inlined
def _window(values: Array, nodes: int, least: float) -> Span:
    """Of the nodes whose values reach the least."""
    first, end = nodes - 1, 0
    for lane in range(0, values.size, WIDTH):
        lane_first, lane_end = reaching(load(values, lane), filled(values, least))
        first = min(first, lane + lane_first if lane_end else nodes)
        end = lane + lane_end if lane_end else end
    return first, max(min(end, nodes), first + 1)


@inlined
def _window_of_rows(values: Array, least: float) -> Span:
    """Of the rows in which any lane reaches the least."""
    first, end = len(values) - 1, 0
    for row in range(len(values)):
        reached = reaching(load(values, row * WIDTH), filled(values, least))[1] > 0
        first = min(first, row if reached else first)
        end = row + 1 if reached else end
    return first, max(end, first + 1)


@inlined
def _covering(window: Span, multiple: int, size: int) -> Span:
    """A span whose length is a multiple, and that lies within the size."""
    length = (window[1] - window[0] + multiple - 1) // multiple * multiple
    first = min(window[0], size - length)
    return first, first + length


@inlined
def _add_normalisers(out: Array, start: Array, table: Array, reading: SparseRows, person: int) -> None:
    """``start`` plus the rows that the person reads. Four go at a time, as the stores would take longest."""
    starts, rows, multipliers = reading
    last, size = starts[person + 1] - 1, out.size
    for entry in range(starts[person], last + 1, 4):
        second, third, fourth = min(entry + 1, last), min(entry + 2, last), min(entry + 3, last)
        r0, r1, r2, r3 = rows[entry] * size, rows[second] * size, rows[third] * size, rows[fourth] * size
        m0, m1 = filled(out, multipliers[entry]), filled(out, multipliers[second] * (second > entry))
        m2 = filled(out, multipliers[third] * (third > second))
        m3 = filled(out, multipliers[fourth] * (fourth > third))
        for at in range(0, size, WIDTH):
            value = fma(m1, load(table, r1 + at), fma(m0, load(table, r0 + at), load(start, at)))
            store(out, at, fma(m3, load(table, r3 + at), fma(m2, load(table, r2 + at), value)))
        start = out


@inlined
def _count_normalisers(
    counts: Array, posterior: Array, reading: SparseRows, person: int, on_pacing: Span, lanes: Span
) -> None:
    """Pass a window of a posterior over the pairs to the rows that the person reads."""
    (starts, rows, multipliers), width = reading, posterior.shape[1]
    for entry in range(starts[person], starts[person + 1]):
        factor, start = filled(posterior, multipliers[entry]), rows[entry] * posterior.size
        for lane in range(lanes[0], lanes[1], WIDTH):
            for at in range(on_pacing[0] * width + lane, on_pacing[1] * width, width):
                store(counts, start + at, fma(factor, load(posterior, at), load(counts, start + at)))


class PacedTables(NamedTuple):
    """What the pass reads, or the derivatives by it."""

    times: Array
    responses: Array
    nodes: Array  # W
    link: Array  # G
    pace: Array  # a number for each row of the times' table
    normalisers: Array  # (rows × pacing nodes, slowness nodes)


class PacedSweep(NamedTuple):
    """As `kernel.Sweep`."""

    loglik: Array
    by: PacedTables
    slowness: Array
    ability: Array
    pacing: Array
    response_likelihood: Array
    pairs: Array  # the same over pacing and slowness together, if ``with_pairs``


class _Priors(NamedTuple):
    """Padded to whole lanes."""

    forward: Array  # W
    backward: Array  # its transpose
    link: Array
    of_ability: Array
    log_of_pairs: Array
    nodes: Array  # of pacing


class _Block(NamedTuple):
    """A row for each of its persons."""

    slow: Array  # the log-likelihood of the times at pacing 0
    slow_posterior: Array
    able: Array  # the likelihood of the responses, over its maximum
    able_posterior: Array
    able_shift: Array  # the log of that maximum
    pace_sums: Array  # what pacing multiplies
    pace_means: Array  # its posterior mean, times the weight


class _Work(NamedTuple):
    """One person's. Those from ``pairs`` on are in products, and have spare rows, whose values are never used."""

    pace: Array  # what pacing adds to the log of E at each of its nodes
    by_slowness: Array  # the greatest log of E times the prior, at each node
    by_pacing: Array  # the same, for each lane of slowness
    by_ability: Array  # the likelihood of the responses times the prior
    pattern: Array  # the sum of their pattern's normalisers
    by_pattern: Array  # its counts, from all who share it
    departed: Array  # the same sum after their departures
    logs: Array  # of E
    posterior: Array  # over the pairs
    pairs: Array  # E
    rest: Array  # the sum over ability of the rest of each term
    sums: Array  # Σ E W
    scaled_link: Array  # G a₂, times the weight over the likelihood


class _Window(NamedTuple):
    pacing: Span
    slowness: Span
    ability: Span
    pacing_rows: Span  # the same, widened to whole sets of rows or lanes
    slow_lanes: Span
    able_lanes: Span


@compiled
def _priors(node_masses: Array, link: Array, nodes: Array, like: Array) -> _Priors:
    slow_nodes, able_nodes = node_masses.shape
    of_ability, log_of_pairs = aligned(1, able_nodes, like), aligned(len(link), slow_nodes, like)
    log_of_pairs[:] = _NEVER
    for s in range(slow_nodes):
        for p in range(len(link)):
            mass = 1e-300
            for a in range(able_nodes):
                mass += link[p, a] * node_masses[s, a]
            log_of_pairs[p, s] = np.log(mass)
        for a in range(able_nodes):
            of_ability[0, a] += node_masses[s, a]
    forward, backward = padded(node_masses, False, like), padded(node_masses.T.copy(), False, like)
    return _Priors(forward, backward, padded(link, False, like), of_ability, log_of_pairs, nodes)


@compiled
def _buffers(pace_nodes: int, slow_nodes: int, able_nodes: int, like: Array) -> tuple[_Block, _Work]:
    def slow(rows: int) -> Array:
        return aligned(rows, slow_nodes, like)

    def able(rows: int) -> Array:
        return aligned(rows, able_nodes, like)

    numbers = np.empty(BLOCK, like.dtype), np.empty(BLOCK), np.empty(BLOCK)
    vectors = np.zeros(pace_nodes, like.dtype), slow(1), aligned(pace_nodes, WIDTH, like), able(1)
    on_pairs = slow(pace_nodes), slow(pace_nodes), slow(pace_nodes), slow(pace_nodes), slow(pace_nodes)
    in_products = (
        slow(pace_nodes + ROWS),
        slow(pace_nodes + ROWS),
        able(pace_nodes + ROWS),
        able(pace_nodes + ROWS),
    )
    block = _Block(slow(BLOCK), slow(BLOCK), able(BLOCK), able(BLOCK), *numbers)
    return block, _Work(*(vectors + on_pairs + in_products))


@inlined
def _guess(
    work: _Work, priors: _Priors, block: _Block, person: int, normalisers: Array
) -> tuple[float, float]:
    """Step 2. Returns the greatest log of E, and the guess at the log of the largest term over that."""
    slow, able, by_pacing = block.slow, block.able, work.by_pacing
    width, never = slow.shape[1], filled(slow, _NEVER)
    top = best = never
    for lane in range(0, width, WIDTH):
        at_zero, highest = load(slow, person * width + lane), never
        for node in range(len(work.pace)):
            at = node * width + lane
            value = add(add(at_zero, repeated(work.pace, node)), load(normalisers, at))
            store(work.logs, at, value)
            top, value = maximum(top, value), add(value, load(priors.log_of_pairs, at))
            highest = maximum(highest, value)
            store(by_pacing, node * WIDTH, maximum(load(by_pacing, node * WIDTH), value) if lane else value)
        store(work.by_slowness, lane, highest)
        best = maximum(best, highest)
    most = zeros(able)
    for lane in range(0, able.shape[1], WIDTH):
        value = multiply(load(able, person * able.shape[1] + lane), load(priors.of_ability, lane))
        store(work.by_ability, lane, value)
        most = maximum(most, value)
    return largest(top), largest(best) - largest(top) + np.log(largest(most))


@inlined
def _find_window(work: _Work, priors: _Priors, least: float, top: float) -> _Window:
    pacing = _window_of_rows(work.by_pacing, least + top)
    slowness = _window(work.by_slowness, len(priors.forward), least + top)
    ability = _window(work.by_ability, len(priors.backward), np.exp(least))
    lanes = _covering(slowness, WIDTH, work.by_slowness.size), _covering(ability, WIDTH, work.by_ability.size)
    return _Window(pacing, slowness, ability, _covering(pacing, ROWS, len(work.pairs)), *lanes)


@inlined
def _integrate(
    work: _Work, priors: _Priors, block: _Block, person: int, window: _Window, top: float
) -> float:
    """Step 3. The person's posterior of ability gets the terms, whose sum is returned."""
    (first, end), slowness, _, rows, slow_lanes, able_lanes = window
    able, slow_width, able_width = block.able, block.slow.shape[1], block.able.shape[1]
    for lane in range(slow_lanes[0], slow_lanes[1], WIDTH):
        for p in range(first, end):
            at = p * slow_width + lane
            store(work.pairs, at, exp(add(load(work.logs, at), filled(able, -top))))
    product(work.sums, work.pairs, priors.forward, rows, slowness, able_lanes, False)
    whole = 0.0
    for lane in range(able_lanes[0], able_lanes[1], WIDTH):
        running = zeros(able)
        for p in range(first, end):
            at = p * able_width + lane
            running = fma(load(work.sums, at), load(priors.link, at), running)
        running = multiply(running, load(able, person * able_width + lane))
        store(block.able_posterior, person * able_width + lane, running)
        whole += total(running)
    return whole


@inlined
def _posteriors(
    work: _Work, priors: _Priors, block: _Block, person: int, window: _Window, share: float, by_link: Array
) -> None:
    """Step 4. ``share`` is the person's weight over their likelihood."""
    (first, end), _, ability, rows, slow_lanes, able_lanes = window
    able, slow_width, able_width = block.able, block.slow.shape[1], block.able.shape[1]
    factor, mean = filled(able, share), zeros(able)
    for lane in range(able_lanes[0], able_lanes[1], WIDTH):
        at = person * able_width + lane
        store(block.able_posterior, at, multiply(load(block.able_posterior, at), factor))
        scaled = multiply(load(able, at), factor)
        for p in range(first, end):
            at = p * able_width + lane
            store(work.scaled_link, at, multiply(load(priors.link, at), scaled))
            store(by_link, at, fma(load(work.sums, at), scaled, load(by_link, at)))
    product(work.rest, work.scaled_link, priors.backward, rows, ability, slow_lanes, False)
    for lane in range(slow_lanes[0], slow_lanes[1], WIDTH):
        running = zeros(able)
        for p in range(first, end):
            at = p * slow_width + lane
            value = multiply(load(work.pairs, at), load(work.rest, at))
            store(work.by_pattern, at, add(load(work.by_pattern, at), value))
            store(work.posterior, at, value)
            running, mean = add(running, value), fma(filled(able, priors.nodes[p]), value, mean)
        store(block.slow_posterior, person * slow_width + lane, running)
    block.pace_means[person] = total(mean)


@inlined
def _keep_pacing(out: PacedSweep, place: int, posterior: Array, window: _Window) -> None:
    """A person's margin of pacing, and their posterior of the pairs if that is wanted."""
    width, slow_nodes, (first, end) = posterior.shape[1], out.slowness.shape[1], window.slow_lanes
    for p in range(window.pacing[0], window.pacing[1]):
        for lane in range(first, end, WIDTH):
            out.pacing[place, p] += total(load(posterior, p * width + lane))
        for s in range(first, min(end, slow_nodes if len(out.pairs) else 0)):
            out.pairs[place, p * slow_nodes + s] = posterior[p, s]


@inlined
def _persons(
    out: PacedSweep,
    places: Span,
    buffers: tuple[_Block, _Work, _Priors],
    normalisers: Array,
    reading: NormaliserRows,
    weights: Array,
    offsets: Array,
    with_counts: bool,
    used: Span,
) -> Span:
    """The five steps for each of a block's persons. ``used`` spans the rows of ``by_pattern`` that hold counts."""
    (block, work, priors), (patterns, repeats, departures), by = buffers, reading, out.by
    left_out = _LEFT_OUT if work.logs.itemsize == 8 else _LEFT_OUT_SINGLE
    with_posteriors = len(out.pacing) > 0
    for person, place in enumerate(range(places[0], places[1])):
        if not repeats[place]:  # 1
            clear(work.pattern)
            _add_normalisers(work.pattern, work.pattern, normalisers, patterns, place)
        departs = departures.starts[place + 1] > departures.starts[place]
        if departs:
            _add_normalisers(work.departed, work.pattern, normalisers, departures, place)
        for p in range(len(work.pace)):  # 2
            work.pace[p] = priors.nodes[p] * block.pace_sums[person]
        for p in range(offsets.shape[1]):
            work.pace[p] += offsets[place, p]
        top, guess = _guess(work, priors, block, person, work.departed if departs else work.pattern)
        for again in (False, True):  # 3
            window = _find_window(work, priors, guess + left_out, top)
            whole = _integrate(work, priors, block, person, window, top)
            log_whole = np.log(whole)
            if again or not log_whole < guess - _SURPRISE:
                break
            guess = log_whole
            clear(block.able_posterior[person])
        out.loglik[place] += log_whole + top + block.able_shift[person]
        if with_counts or with_posteriors:  # 4
            _posteriors(work, priors, block, person, window, weights[place] / whole, by.link)
        if with_posteriors:
            _keep_pacing(out, place, work.posterior, window)
        if not with_counts:
            continue
        on_pacing, slow_rows = window.pacing, _covering(window.slowness, ROWS, window.slow_lanes[1])  # 5
        product(by.nodes, work.pairs, work.scaled_link, slow_rows, on_pacing, window.able_lanes, True)
        used = min(used[0], on_pacing[0]), max(used[1], on_pacing[1])
        if departs:
            _count_normalisers(
                by.normalisers, work.posterior, departures, place, on_pacing, window.slow_lanes
            )
        if not repeats[place + 1]:
            _count_normalisers(by.normalisers, work.by_pattern, patterns, place, used, (0, len(by.nodes)))
            clear(work.by_pattern)
            used = (len(work.pace), 0)
    return used


@compiled
def paced_sweep(
    tables: PacedTables,
    nodes: Array,
    cells: KernelCells,
    reading: NormaliserRows,
    weights: Array,
    offsets: tuple[Array, Array, Array],
    with_counts: bool,
    with_posteriors: bool,
    with_pairs: bool,
) -> PacedSweep:
    """As `kernel.sweep`, with a third axis, whose ``nodes`` are those of pacing."""
    n, like, (slow_nodes, able_nodes) = len(weights), cells.time_basis, tables.nodes.shape
    times, responses = padded(tables.times, True, like), padded(tables.responses, True, like)
    normalisers = padded(tables.normalisers, True, like)
    priors = _priors(tables.nodes, tables.link, nodes, like)
    block, work = _buffers(len(nodes), slow_nodes, able_nodes, like)
    by = PacedTables(
        aligned(len(times), slow_nodes, like),
        aligned(len(responses), able_nodes, like),
        aligned(times.shape[1], able_nodes, like),
        aligned(len(nodes), able_nodes, like),
        np.zeros(len(tables.pace)),
        aligned(len(normalisers), slow_nodes, like),
    )
    kept, used = n if with_posteriors else 0, (len(nodes), 0)
    margins = np.empty((kept, slow_nodes)), np.empty((kept, able_nodes)), np.zeros((kept, len(nodes)))
    joint = np.empty((kept, able_nodes)), np.zeros((n if with_pairs else 0, len(nodes) * slow_nodes))
    out, buffers = PacedSweep(cells.constants.copy(), by, *(margins + joint)), (block, work, priors)

    usual = float_mode()
    set_float_mode(usual | NO_SUBNORMALS)
    for first in range(0, n, BLOCK):
        persons, (time_runs, response_runs) = min(BLOCK, n - first), runs_of(cells, first // BLOCK)
        begin(block.slow, offsets[0], first)
        add_times(block.slow, times, time_runs, cells.time_person, like)
        begin(block.able, offsets[1], first)
        add_responses(block.able, responses, response_runs, cells.response_person)
        exponentiate_rows(block.able, block.able_shift)
        _add_pace(block.pace_sums, tables.pace, time_runs, cells.time_person, like)
        clear(block.slow_posterior)
        clear(block.able_posterior)
        places = first, first + persons
        used = _persons(out, places, buffers, normalisers, reading, weights, offsets[2], with_counts, used)
        if with_counts:
            count_responses(by.responses, block.able_posterior, response_runs, cells.response_person)
            count_times(by.times, block.slow_posterior, time_runs, cells.time_person, like)
            _count_pace(by.pace, block.pace_means, time_runs, cells.time_person, like)
        if with_posteriors:
            keep(out.slowness, first, block.slow_posterior, persons)
            keep(out.ability, first, block.able_posterior, persons)
            keep(out.response_likelihood, first, block.able, persons)
    set_float_mode(usual)

    of_variables = trimmed(by.times, slow_nodes), trimmed(by.responses, able_nodes)
    of_priors = trimmed(by.nodes[:slow_nodes], able_nodes), trimmed(by.link, able_nodes)
    unpadded = PacedTables(*(of_variables + of_priors + (by.pace, trimmed(by.normalisers, slow_nodes))))
    return PacedSweep(out.loglik, unpadded, *(margins + joint))


@compiled
def _add_pace(out: Array, table: Array, runs: Array, person: Array, basis: Array) -> None:
    out[:] = 0
    for run in range(len(runs)):
        row = runs[run, 0]
        r0, r1, r2, r3 = table[row], table[row + 1], table[row + 2], table[row + 3]
        for cell in range(np.uint64(runs[run, 1]), np.uint64(runs[run, 2])):
            out[person[cell]] += (basis[cell, 0] * r0 + basis[cell, 1] * r1) + (
                basis[cell, 2] * r2 + basis[cell, 3] * r3
            )


@compiled
def _count_pace(counts: Array, means: Array, runs: Array, person: Array, basis: Array) -> None:
    for run in range(len(runs)):
        r0 = r1 = r2 = r3 = 0.0
        for cell in range(np.uint64(runs[run, 1]), np.uint64(runs[run, 2])):
            mean = means[person[cell]]
            r0, r1 = r0 + basis[cell, 0] * mean, r1 + basis[cell, 1] * mean
            r2, r3 = r2 + basis[cell, 2] * mean, r3 + basis[cell, 3] * mean
        row = runs[run, 0]
        counts[row] += r0
        counts[row + 1] += r1
        counts[row + 2] += r2
        counts[row + 3] += r3
