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
    trimmed,
)
from bayes_spfa._parts.pacing.normaliser_reading import SparseRows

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
        own_first, own_end = reaching(load(values, lane), filled(values, least))
        first = min(first, lane + own_first if own_end else nodes)
        end = lane + own_end if own_end else end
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


@inlined
def _pair_logs(
    out: Array,
    slow: Array,
    person: int,
    pace: Array,
    normalisers: Array,
    log_prior: Array,
    by_slowness: Array,
    by_pacing: Array,
) -> tuple[float, float]:
    """The log of E; and the maxima of its sum with the log prior over pacing, and over each lane of slowness.

    Returns the maximum of each of the two.
    """
    width, never = out.shape[1], filled(out, _NEVER)
    top = best = never
    for lane in range(0, width, WIDTH):
        own, highest = load(slow, person * width + lane), never
        for node in range(len(by_pacing)):
            at = node * width + lane
            value = add(add(own, repeated(pace, node)), load(normalisers, at))
            store(out, at, value)
            top, value = maximum(top, value), add(value, load(log_prior, at))
            highest = maximum(highest, value)
            store(by_pacing, node * WIDTH, maximum(load(by_pacing, node * WIDTH), value) if lane else value)
        store(by_slowness, lane, highest)
        best = maximum(best, highest)
    return largest(top), largest(best)


@inlined
def _with_prior(out: Array, able: Array, person: int, prior: Array) -> float:
    """The likelihood of the responses times the prior of ability, and its maximum."""
    most = zeros(out)
    for lane in range(0, out.size, WIDTH):
        value = multiply(load(able, person * out.size + lane), load(prior, lane))
        store(out, lane, value)
        most = maximum(most, value)
    return largest(most)


class PacedSweep(NamedTuple):
    """As `kernel.Sweep`."""

    loglik: Array
    by_times: Array
    by_responses: Array
    by_nodes: Array
    by_link: Array
    by_pace: Array
    by_normalisers: Array
    slowness: Array
    ability: Array
    pacing: Array
    response_likelihood: Array
    pairs: Array  # the same over pacing and slowness together, if ``with_pairs``


@compiled
def paced_sweep(
    time_table: Array,
    response_table: Array,
    node_masses: Array,
    link: Array,
    pace_rows: Array,
    normaliser_table: Array,
    pacing_nodes: Array,
    time_blocks: Array,
    time_runs: Array,
    time_person: Array,
    time_basis: Array,
    response_blocks: Array,
    response_runs: Array,
    response_person: Array,
    constants: Array,
    patterns: SparseRows,
    repeats: Array,
    departures: SparseRows,
    weights: Array,
    slow_offsets: Array,
    able_offsets: Array,
    pace_offsets: Array,
    with_counts: bool,
    with_posteriors: bool,
    with_pairs: bool,
) -> PacedSweep:
    """As `kernel.sweep`, with three more tables and a third axis.

    ``pace_rows`` has a number for each row of the time table. ``normaliser_table`` is (rows, pacing nodes, slowness
    nodes), and the persons read it by ``patterns``, ``repeats`` and ``departures``, those of a `NormaliserReading`.
    """
    n, like = len(weights), time_basis
    (slow_nodes, able_nodes), pace_nodes = node_masses.shape, len(link)
    times, responses = padded(time_table, True, like), padded(response_table, True, like)
    slow_width, able_width, height = times.shape[1], responses.shape[1], pace_nodes + ROWS
    forward, backward = padded(node_masses, False, like), padded(node_masses.T.copy(), False, like)
    given, normalisers = (
        padded(link, False, like),
        padded(normaliser_table.reshape(-1, slow_nodes), True, like),
    )
    able_prior, log_prior = aligned(1, able_nodes, like), aligned(pace_nodes, slow_nodes, like)
    for s in range(slow_width):
        for p in range(pace_nodes):
            mass = 1e-300
            for a in range(able_nodes if s < slow_nodes else 0):
                mass += link[p, a] * node_masses[s, a]
            log_prior[p, s] = np.log(mass) if s < slow_nodes else _NEVER
        for a in range(able_nodes if s < slow_nodes else 0):
            able_prior[0, a] += node_masses[s, a]

    time_counts = aligned(len(times), slow_nodes, like)
    response_counts = aligned(len(responses), able_nodes, like)
    node_counts, link_counts = aligned(slow_width, able_nodes, like), aligned(pace_nodes, able_nodes, like)
    normaliser_counts, pace_counts = aligned(len(normalisers), slow_nodes, like), np.zeros(len(pace_rows))
    slow, slow_posterior = aligned(BLOCK, slow_nodes, like), aligned(BLOCK, slow_nodes, like)
    able, able_posterior = aligned(BLOCK, able_nodes, like), aligned(BLOCK, able_nodes, like)
    # One pattern's normalisers and their counts. One person's normalisers and posterior over the pairs; log E, E, and
    # the sum of the rest of each term; Σ E W, and G a₂. Those in products have spare rows, whose values are never used.
    pattern, pattern_counts = aligned(pace_nodes, slow_nodes, like), aligned(pace_nodes, slow_nodes, like)
    departed, pair_posterior = aligned(pace_nodes, slow_nodes, like), aligned(pace_nodes, slow_nodes, like)
    logs = aligned(pace_nodes, slow_nodes, like)
    pairs, rest = aligned(height, slow_nodes, like), aligned(height, slow_nodes, like)
    sums, scaled_given = aligned(height, able_nodes, like), aligned(height, able_nodes, like)
    by_slowness, by_ability = aligned(1, slow_nodes, like), aligned(1, able_nodes, like)
    by_pacing, pace = aligned(pace_nodes, WIDTH, like), np.zeros(pace_nodes, like.dtype)
    able_shift, pace_sums, pace_means = np.empty(BLOCK, like.dtype), np.empty(BLOCK), np.empty(BLOCK)
    loglik, kept = np.empty(n), n if with_posteriors else 0
    slowness, ability = np.empty((kept, slow_nodes)), np.empty((kept, able_nodes))
    pacing, alone = np.zeros((kept, pace_nodes)), np.empty((kept, able_nodes))
    joint = np.zeros((n if with_pairs else 0, pace_nodes * slow_nodes))
    left_out = _LEFT_OUT if like.itemsize == 8 else _LEFT_OUT_SINGLE
    used = (pace_nodes, 0)  # the rows of the pattern's counts

    usual = float_mode()
    set_float_mode(usual | NO_SUBNORMALS)
    for block in range(-(-n // BLOCK)):
        first = block * BLOCK
        persons = min(BLOCK, n - first)
        these_times = time_runs[time_blocks[block] : time_blocks[block + 1]]
        these_responses = response_runs[response_blocks[block] : response_blocks[block + 1]]
        begin(slow, slow_offsets, first)
        add_times(slow, times, these_times, time_person, time_basis)
        begin(able, able_offsets, first)
        add_responses(able, responses, these_responses, response_person)
        exponentiate_rows(able, able_shift)
        _add_pace(pace_sums, pace_rows, these_times, time_person, time_basis)
        clear(slow_posterior)
        clear(able_posterior)
        for person in range(persons):
            place = first + person
            if not repeats[place]:  # 1
                clear(pattern)
                _add_normalisers(pattern, pattern, normalisers, patterns, place)
            departs = departures.starts[place + 1] > departures.starts[place]
            if departs:
                _add_normalisers(departed, pattern, normalisers, departures, place)
            own = departed if departs else pattern
            for p in range(pace_nodes):  # 2
                pace[p] = pacing_nodes[p] * pace_sums[person]
            for p in range(pace_offsets.shape[1]):
                pace[p] += pace_offsets[place, p]
            top, best = _pair_logs(logs, slow, person, pace, own, log_prior, by_slowness, by_pacing)
            guess = best - top + np.log(_with_prior(by_ability, able, person, able_prior))
            for again in (False, True):  # 3
                least = guess + left_out
                on_p, on_s = (
                    _window_of_rows(by_pacing, least + top),
                    _window(by_slowness, slow_nodes, least + top),
                )
                on_a = _window(by_ability, able_nodes, np.exp(least))
                s_lanes, a_lanes = _covering(on_s, WIDTH, slow_width), _covering(on_a, WIDTH, able_width)
                p_rows = _covering(on_p, ROWS, height)
                for lane in range(s_lanes[0], s_lanes[1], WIDTH):
                    for p in range(on_p[0], on_p[1]):
                        at = p * slow_width + lane
                        store(pairs, at, exp(add(load(logs, at), filled(logs, -top))))
                product(sums, pairs, forward, p_rows, on_s, a_lanes, False)
                whole = 0.0
                for lane in range(a_lanes[0], a_lanes[1], WIDTH):
                    running = zeros(sums)
                    for p in range(on_p[0], on_p[1]):
                        at = p * able_width + lane
                        running = fma(load(sums, at), load(given, at), running)
                    running = multiply(running, load(able, person * able_width + lane))
                    store(able_posterior, person * able_width + lane, running)
                    whole += total(running)
                log_whole = np.log(whole)
                if again or not log_whole < guess - _SURPRISE:
                    break
                guess = log_whole
                for lane in range(a_lanes[0], a_lanes[1], WIDTH):
                    store(able_posterior, person * able_width + lane, zeros(able))
            loglik[place] = log_whole + top + able_shift[person] + constants[place]
            if not (with_counts or with_posteriors):
                continue
            share = filled(able, weights[place] / whole)  # 4
            for lane in range(a_lanes[0], a_lanes[1], WIDTH):
                at = person * able_width + lane
                store(able_posterior, at, multiply(load(able_posterior, at), share))
                scaled = multiply(load(able, at), share)
                for p in range(on_p[0], on_p[1]):
                    at = p * able_width + lane
                    store(scaled_given, at, multiply(load(given, at), scaled))
                    store(link_counts, at, fma(load(sums, at), scaled, load(link_counts, at)))
            product(rest, scaled_given, backward, p_rows, on_a, s_lanes, False)
            if with_counts:  # 5
                s_rows = _covering(on_s, ROWS, s_lanes[1])
                product(node_counts, pairs, scaled_given, s_rows, on_p, a_lanes, True)
            mean = zeros(rest)
            for lane in range(s_lanes[0], s_lanes[1], WIDTH):
                running = zeros(rest)
                for p in range(on_p[0], on_p[1]):
                    at = p * slow_width + lane
                    value = multiply(load(pairs, at), load(rest, at))
                    store(pattern_counts, at, add(load(pattern_counts, at), value))
                    store(pair_posterior, at, value)
                    running, mean = add(running, value), fma(filled(rest, pacing_nodes[p]), value, mean)
                    if with_posteriors:
                        pacing[place, p] += total(value)
                store(slow_posterior, person * slow_width + lane, running)
            pace_means[person] = total(mean)
            for p in range(on_p[0], on_p[1] if with_pairs else 0):
                for s in range(s_lanes[0], min(s_lanes[1], slow_nodes)):
                    joint[place, p * slow_nodes + s] = pairs[p, s] * rest[p, s]
            used = min(used[0], on_p[0]), max(used[1], on_p[1])
            if with_counts and departs:
                _count_normalisers(normaliser_counts, pair_posterior, departures, place, on_p, s_lanes)
            if with_counts and not repeats[place + 1]:
                _count_normalisers(normaliser_counts, pattern_counts, patterns, place, used, (0, slow_width))
                clear(pattern_counts)
                used = (pace_nodes, 0)
        if with_counts:
            count_responses(response_counts, able_posterior, these_responses, response_person)
            count_times(time_counts, slow_posterior, these_times, time_person, time_basis)
            _count_pace(pace_counts, pace_means, these_times, time_person, time_basis)
        if with_posteriors:
            keep(slowness, first, slow_posterior, persons)
            keep(ability, first, able_posterior, persons)
            keep(alone, first, able, persons)
    set_float_mode(usual)

    by_normalisers = trimmed(normaliser_counts, slow_nodes).reshape(-1, pace_nodes, slow_nodes)
    return PacedSweep(
        loglik,
        trimmed(time_counts, slow_nodes),
        trimmed(response_counts, able_nodes),
        trimmed(node_counts[:slow_nodes], able_nodes),
        trimmed(link_counts, able_nodes),
        pace_counts,
        by_normalisers,
        slowness,
        ability,
        pacing,
        alone,
        joint,
    )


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
