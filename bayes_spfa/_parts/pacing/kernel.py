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


@compiled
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


@compiled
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
    normalisers: Array  # (rows, pacing nodes, slowness nodes)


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


class _Work(NamedTuple):
    """One person's. Those in products have spare rows, whose values are never used."""

    pace: Array  # what pacing adds to the log of E at each of its nodes
    logs: Array  # of E
    by_slowness: Array  # the greatest log of E times the prior, at each node
    by_pacing: Array  # the same, for each lane of slowness
    by_ability: Array  # the likelihood of the responses times the prior
    pairs: Array  # E
    sums: Array  # Σ E W
    scaled_link: Array  # G a₂, times the weight over the likelihood
    rest: Array  # the sum over ability of the rest of each term
    posterior: Array  # over the pairs


class _Window(NamedTuple):
    pacing: Span
    slowness: Span
    ability: Span
    pacing_rows: Span  # the same, widened to whole sets of rows or lanes
    slow_lanes: Span
    able_lanes: Span


@compiled
def _priors(node_masses: Array, link: Array, like: Array) -> _Priors:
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
    return _Priors(forward, backward, padded(link, False, like), of_ability, log_of_pairs)


@compiled
def _workspace(pace_nodes: int, slow_nodes: int, able_nodes: int, like: Array) -> _Work:
    return _Work(
        np.zeros(pace_nodes, like.dtype),
        aligned(pace_nodes, slow_nodes, like),
        aligned(1, slow_nodes, like),
        aligned(pace_nodes, WIDTH, like),
        aligned(1, able_nodes, like),
        aligned(pace_nodes + ROWS, slow_nodes, like),
        aligned(pace_nodes + ROWS, able_nodes, like),
        aligned(pace_nodes + ROWS, able_nodes, like),
        aligned(pace_nodes + ROWS, slow_nodes, like),
        aligned(pace_nodes, slow_nodes, like),
    )


@inlined
def _guess(
    work: _Work, priors: _Priors, slow: Array, able: Array, person: int, normalisers: Array
) -> tuple[float, float]:
    """Step 2. Returns the greatest log of E, and the guess at the log of the largest term over that."""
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
            store(
                work.by_pacing,
                node * WIDTH,
                maximum(load(work.by_pacing, node * WIDTH), value) if lane else value,
            )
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
    slow_lanes = _covering(slowness, WIDTH, work.by_slowness.size)
    able_lanes = _covering(ability, WIDTH, work.by_ability.size)
    return _Window(
        pacing, slowness, ability, _covering(pacing, ROWS, len(work.pairs)), slow_lanes, able_lanes
    )


@inlined
def _sum_to_ability(
    out: Array, work: _Work, priors: _Priors, able: Array, person: int, window: _Window, top: float
) -> float:
    """Step 3. The person's row of ``out`` gets the terms along ability, whose sum is returned."""
    slow_width, able_width, (first, end) = work.logs.shape[1], able.shape[1], window.pacing
    for lane in range(window.slow_lanes[0], window.slow_lanes[1], WIDTH):
        for at in range(first * slow_width + lane, end * slow_width, slow_width):
            store(work.pairs, at, exp(add(load(work.logs, at), filled(able, -top))))
    product(
        work.sums, work.pairs, priors.forward, window.pacing_rows, window.slowness, window.able_lanes, False
    )
    whole = 0.0
    for lane in range(window.able_lanes[0], window.able_lanes[1], WIDTH):
        running = zeros(able)
        for p in range(first, end):
            at = p * able_width + lane
            running = fma(load(work.sums, at), load(priors.link, at), running)
        running = multiply(running, load(able, person * able_width + lane))
        store(out, person * able_width + lane, running)
        whole += total(running)
    return whole


@inlined
def _sum_over_ability(
    posterior: Array,
    by_link: Array,
    work: _Work,
    priors: _Priors,
    able: Array,
    person: int,
    window: _Window,
    share: float,
) -> None:
    """Step 4. ``share`` is the person's weight over their likelihood, and scales their ``posterior`` of ability."""
    width, factor = able.shape[1], filled(able, share)
    for lane in range(window.able_lanes[0], window.able_lanes[1], WIDTH):
        at = person * width + lane
        store(posterior, at, multiply(load(posterior, at), factor))
        scaled = multiply(load(able, at), factor)
        for p in range(window.pacing[0], window.pacing[1]):
            at = p * width + lane
            store(work.scaled_link, at, multiply(load(priors.link, at), scaled))
            store(by_link, at, fma(load(work.sums, at), scaled, load(by_link, at)))
    product(
        work.rest,
        work.scaled_link,
        priors.backward,
        window.pacing_rows,
        window.ability,
        window.slow_lanes,
        False,
    )


@inlined
def _pair_posterior(
    slowness: Array, pattern_counts: Array, work: _Work, person: int, window: _Window, nodes: Array
) -> float:
    """The rest of step 4: the posterior of the pairs, its margin in ``slowness``, and its mean of pacing."""
    width, mean = slowness.shape[1], zeros(slowness)
    for lane in range(window.slow_lanes[0], window.slow_lanes[1], WIDTH):
        running = zeros(slowness)
        for p in range(window.pacing[0], window.pacing[1]):
            at = p * width + lane
            value = multiply(load(work.pairs, at), load(work.rest, at))
            store(pattern_counts, at, add(load(pattern_counts, at), value))
            store(work.posterior, at, value)
            running, mean = add(running, value), fma(filled(slowness, nodes[p]), value, mean)
        store(slowness, person * width + lane, running)
    return total(mean)


@inlined
def _keep_pacing(margins: Array, pairs: Array, place: int, posterior: Array, window: _Window) -> None:
    """A person's margin of pacing, and their posterior of the pairs if that has a row for them."""
    width, slow_nodes = posterior.shape[1], pairs.shape[1] // margins.shape[1]
    for p in range(window.pacing[0], window.pacing[1]):
        for lane in range(window.slow_lanes[0], window.slow_lanes[1], WIDTH):
            margins[place, p] += total(load(posterior, p * width + lane))
        for s in range(window.slow_lanes[0], min(window.slow_lanes[1], slow_nodes if len(pairs) else 0)):
            pairs[place, p * slow_nodes + s] = posterior[p, s]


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
    n, like = len(weights), cells.time_basis
    (slow_nodes, able_nodes), pace_nodes = tables.nodes.shape, len(nodes)
    times, responses = padded(tables.times, True, like), padded(tables.responses, True, like)
    normalisers = padded(tables.normalisers.reshape(-1, slow_nodes), True, like)
    priors, work = (
        _priors(tables.nodes, tables.link, like),
        _workspace(pace_nodes, slow_nodes, able_nodes, like),
    )
    by_times, by_responses = aligned(len(times), slow_nodes, like), aligned(len(responses), able_nodes, like)
    by_nodes, by_link = aligned(times.shape[1], able_nodes, like), aligned(pace_nodes, able_nodes, like)
    by_normalisers, by_pace = aligned(len(normalisers), slow_nodes, like), np.zeros(len(tables.pace))
    slow, slow_posterior = aligned(BLOCK, slow_nodes, like), aligned(BLOCK, slow_nodes, like)
    able, able_posterior = aligned(BLOCK, able_nodes, like), aligned(BLOCK, able_nodes, like)
    # The sum of one pattern's normalisers, its counts, and the same sum after one person's departures.
    pattern, by_pattern = aligned(pace_nodes, slow_nodes, like), aligned(pace_nodes, slow_nodes, like)
    departed = aligned(pace_nodes, slow_nodes, like)
    able_shift, pace_sums, pace_means = np.empty(BLOCK, like.dtype), np.empty(BLOCK), np.empty(BLOCK)
    loglik, kept = np.empty(n), n if with_posteriors else 0
    slowness, ability = np.empty((kept, slow_nodes)), np.empty((kept, able_nodes))
    pacing, alone = np.zeros((kept, pace_nodes)), np.empty((kept, able_nodes))
    pairs = np.zeros((n if with_pairs else 0, pace_nodes * slow_nodes))
    left_out = _LEFT_OUT if like.itemsize == 8 else _LEFT_OUT_SINGLE
    used = (pace_nodes, 0)  # the rows of the pattern's counts

    usual = float_mode()
    set_float_mode(usual | NO_SUBNORMALS)
    for block in range(-(-n // BLOCK)):
        first = block * BLOCK
        persons = min(BLOCK, n - first)
        time_runs, response_runs = runs_of(cells, block)
        begin(slow, offsets[0], first)
        add_times(slow, times, time_runs, cells.time_person, like)
        begin(able, offsets[1], first)
        add_responses(able, responses, response_runs, cells.response_person)
        exponentiate_rows(able, able_shift)
        _add_pace(pace_sums, tables.pace, time_runs, cells.time_person, like)
        clear(slow_posterior)
        clear(able_posterior)
        for person in range(persons):
            place = first + person
            if not reading.repeats[place]:  # 1
                clear(pattern)
                _add_normalisers(pattern, pattern, normalisers, reading.patterns, place)
            departs = reading.departures.starts[place + 1] > reading.departures.starts[place]
            if departs:
                _add_normalisers(departed, pattern, normalisers, reading.departures, place)
            for p in range(pace_nodes):  # 2
                work.pace[p] = nodes[p] * pace_sums[person]
            for p in range(offsets[2].shape[1]):
                work.pace[p] += offsets[2][place, p]
            top, guess = _guess(work, priors, slow, able, person, departed if departs else pattern)
            for again in (False, True):  # 3
                window = _find_window(work, priors, guess + left_out, top)
                whole = _sum_to_ability(able_posterior, work, priors, able, person, window, top)
                log_whole = np.log(whole)
                if again or not log_whole < guess - _SURPRISE:
                    break
                guess = log_whole
                able_posterior[person] = 0
            loglik[place] = log_whole + top + able_shift[person] + cells.constants[place]
            if not (with_counts or with_posteriors):
                continue
            share = weights[place] / whole  # 4
            _sum_over_ability(able_posterior, by_link, work, priors, able, person, window, share)
            pace_means[person] = _pair_posterior(slow_posterior, by_pattern, work, person, window, nodes)
            if with_posteriors:
                _keep_pacing(pacing, pairs, place, work.posterior, window)
            if not with_counts:
                continue
            slow_rows = _covering(window.slowness, ROWS, window.slow_lanes[1])  # 5
            product(by_nodes, work.pairs, work.scaled_link, slow_rows, window.pacing, window.able_lanes, True)
            used = min(used[0], window.pacing[0]), max(used[1], window.pacing[1])
            if departs:
                spans = window.pacing, window.slow_lanes
                _count_normalisers(by_normalisers, work.posterior, reading.departures, place, *spans)
            if not reading.repeats[place + 1]:
                _count_normalisers(
                    by_normalisers, by_pattern, reading.patterns, place, used, (0, slow.shape[1])
                )
                clear(by_pattern)
                used = (pace_nodes, 0)
        if with_counts:
            count_responses(by_responses, able_posterior, response_runs, cells.response_person)
            count_times(by_times, slow_posterior, time_runs, cells.time_person, like)
            _count_pace(by_pace, pace_means, time_runs, cells.time_person, like)
        if with_posteriors:
            keep(slowness, first, slow_posterior, persons)
            keep(ability, first, able_posterior, persons)
            keep(alone, first, able, persons)
    set_float_mode(usual)

    by = PacedTables(
        trimmed(by_times, slow_nodes),
        trimmed(by_responses, able_nodes),
        trimmed(by_nodes[:slow_nodes], able_nodes),
        trimmed(by_link, able_nodes),
        by_pace,
        trimmed(by_normalisers, slow_nodes).reshape(-1, pace_nodes, slow_nodes),
    )
    return PacedSweep(loglik, by, slowness, ability, pacing, alone, pairs)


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
