"""The pass over the data of a model with pacing.

A person's likelihood is Σ E(p, s) W(s, a) G(p, a) a₂(a) over the nodes of pacing, slowness and ability, where G is the
distribution of pacing given ability. The log of E is a sum of three things: the log-likelihood of the times at
pacing 0, as in ``kernel``; the node of pacing times one number, which is a weighted sum of the times; and the times'
normalisers. Those depend on which times a person has and not on their values, so a person who has the same ones as
the person before takes them over.

The sum runs only over the person's *window*: the nodes whose prior weight times likelihood could add more than a
small share to it. The likelihood's bound on the other axes is 1, so that is known before the sum is taken.

For each person:

1. Add up the normalisers, unless they are those of the person before.
2. Find the log of E, and guess the largest term of the sum.
3. Find the window, and sum over slowness and then over pacing. That leaves the posterior of ability, and its sum is
   the likelihood. If the times and the responses conflict, the guess was too high, and this step is taken again.
4. Sum over ability instead, for the posterior of the pairs of a pacing and a slowness node.
5. Sum over pacing instead, for the derivative by W. Pass the pairs' posterior to the normalisers.
"""

import numpy as np

from bayes_spfa._basics.compiled import compiled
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
    set_float_mode,
    splat,
    store,
    total,
    zeros,
)
from bayes_spfa._basics.types import Array
from bayes_spfa._likelihood.kernel import (
    BLOCK,
    add_responses,
    add_times,
    aligned,
    begin,
    count_responses,
    count_times,
    exponentiate_rows,
    keep,
    padded,
    trimmed,
)

#: The log of the share of a person's largest term below which a node is left out, in double and in single precision.
_LEFT_OUT, _LEFT_OUT_SINGLE = -18.0, -11.0
#: If the sum falls short of the guess at its largest term by more than this, in logs, the window is widened.
_SURPRISE = 3.0
_NEVER = -1e30


@compiled
def _product(
    out: Array,
    left: Array,
    transposed: bool,
    right: Array,
    rows: tuple,
    terms: tuple,
    lanes: tuple,
    adding: bool,
) -> None:
    """out = left @ right, or leftᵀ @ right, over ranges of the rows, the terms and the columns."""
    flat, width = left.ravel(), out.shape[1]
    across = np.uint64(1 if transposed else left.shape[1])
    along = np.uint64(left.shape[1] if transposed else 1)
    for lane in range(lanes[0], lanes[1], WIDTH):
        for row in range(rows[0], rows[1]):
            at = row * width + lane
            r0 = load(out, at) if adding else zeros(out)
            first = np.uint64(row) * across + np.uint64(terms[0]) * along
            for term in range(terms[0], terms[1]):
                value = load(right, term * width + lane)
                r0 = fma(splat(flat[first]), value, r0)
                first += along
            store(out, at, r0)


@compiled
def _window(values: Array, least: float) -> tuple[int, int]:
    """The range of the values that reach the least."""
    first, end = 0, len(values)
    while first < end - 1 and values[first] < least:
        first += 1
    while end > first + 1 and values[end - 1] < least:
        end -= 1
    return first, end


@compiled
def _lanes(window: tuple[int, int], width: int) -> tuple[int, int]:
    """Whole lanes that cover a window."""
    length = -(-(window[1] - window[0]) // WIDTH) * WIDTH
    first = min(window[0], width - length)
    return first, first + length


@compiled
def _is_like_the_one_before(person: int, starts: Array, rows: Array, multipliers: Array) -> bool:
    count = starts[person + 1] - starts[person]
    if person == 0 or count != starts[person] - starts[person - 1]:
        return False
    for entry in range(starts[person], starts[person + 1]):
        if rows[entry] != rows[entry - count] or multipliers[entry] != multipliers[entry - count]:
            return False
    return True


@compiled
def _add_multiple(out: Array, out_first: int, source: Array, source_first: int, size: int, by: Array) -> None:
    """Add ``by[0]`` times a stretch of one array to a stretch of another."""
    factor = splat(by[0])
    for at in range(0, size, WIDTH):
        store(out, out_first + at, fma(factor, load(source, source_first + at), load(out, out_first + at)))


@compiled
def _pair_logs(
    out: Array,
    slow: Array,
    pace: Array,
    normalisers: Array,
    log_prior: Array,
    by_slowness: Array,
    by_pacing: Array,
) -> float:
    """The log of E and its maximum, and along each of its axes the maximum of its sum with the log prior."""
    width, top = out.shape[1], splat(by_pacing[0])
    by_slowness[:] = _NEVER
    for node in range(len(out)):
        best = top
        for lane in range(0, width, WIDTH):
            at = node * width + lane
            value = add(add(load(slow, lane), splat(pace[node])), load(normalisers, at))
            store(out, at, value)
            top = maximum(top, value) if at else value
            value = add(value, load(log_prior, at))
            best = maximum(best, value) if lane else value
            store(by_slowness, lane, maximum(load(by_slowness, lane), value))
        by_pacing[node] = largest(best)
    return largest(top)


@compiled
def paced_sweep(
    time_table: Array,
    response_table: Array,
    node_weights: Array,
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
    starts: Array,
    rows: Array,
    multipliers: Array,
    weights: Array,
    slow_offsets: Array,
    able_offsets: Array,
    pace_offsets: Array,
    with_counts: bool,
    with_posteriors: bool,
    with_pairs: bool,
) -> tuple[Array, ...]:
    """As `kernel.sweep`, with three more tables and a third axis.

    ``pace_rows`` has a number for each row of the time table. ``normaliser_table`` is (rows, pacing nodes, slowness
    nodes), and ``starts``, ``rows`` and ``multipliers`` are the sparse matrix by which the persons read it. The
    results end with each person's weight times their posterior over those two axes, if ``with_pairs``.
    """
    n, like = len(weights), time_basis
    (slow_nodes, able_nodes), pace_nodes = node_weights.shape, len(link)
    times, responses = padded(time_table, True, like), padded(response_table, True, like)
    slow_width, able_width = times.shape[1], responses.shape[1]
    forward, backward = padded(node_weights, False, like), padded(node_weights.T.copy(), False, like)
    given, normalisers = (
        padded(link, False, like),
        padded(normaliser_table.reshape(-1, slow_nodes), True, like),
    )
    able_prior, prior = np.dot(np.ones(slow_nodes), node_weights), np.dot(link, node_weights.T)
    log_prior = aligned(pace_nodes, slow_nodes, like)
    log_prior[:] = _NEVER
    for p in range(pace_nodes):
        for s in range(slow_nodes):
            log_prior[p, s] = np.log(prior[p, s] + 1e-300)
    size = pace_nodes * slow_width

    time_counts, response_counts = (
        aligned(len(times), slow_nodes, like),
        aligned(len(responses), able_nodes, like),
    )
    node_counts, link_counts = aligned(slow_nodes, able_nodes, like), aligned(pace_nodes, able_nodes, like)
    normaliser_counts, pace_counts = aligned(len(normalisers), slow_nodes, like), np.zeros(len(pace_rows))
    slow, slow_posterior = aligned(BLOCK, slow_nodes, like), aligned(BLOCK, slow_nodes, like)
    able, able_posterior = aligned(BLOCK, able_nodes, like), aligned(BLOCK, able_nodes, like)
    # One person's: the normalisers and their counts; log E, E, and the sum of the rest of each term; Σ E W, and G a₂.
    own, own_counts = aligned(pace_nodes, slow_nodes, like), aligned(pace_nodes, slow_nodes, like)
    logs, pairs, rest = (
        aligned(pace_nodes, slow_nodes, like),
        aligned(pace_nodes, slow_nodes, like),
        aligned(pace_nodes, slow_nodes, like),
    )
    sums, weighed = aligned(pace_nodes, able_nodes, like), aligned(pace_nodes, able_nodes, like)
    by_slowness, by_ability = aligned(1, slow_nodes, like)[0], np.zeros(able_nodes)
    by_pacing, pace = np.zeros(pace_nodes, like.dtype), np.zeros(pace_nodes, like.dtype)
    able_shift, number = np.empty(BLOCK, like.dtype), np.empty(1, like.dtype)
    pace_sums, pace_means = np.empty(BLOCK), np.empty(BLOCK)
    loglik, kept = np.empty(n), n if with_posteriors else 0
    slowness, ability = np.empty((kept, slow_nodes)), np.empty((kept, able_nodes))
    pacing, alone = np.zeros((kept, pace_nodes)), np.empty((kept, able_nodes))
    joint = np.zeros((n if with_pairs else 0, pace_nodes * slow_nodes))
    left_out = _LEFT_OUT if like.itemsize == 8 else _LEFT_OUT_SINGLE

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
        slow_posterior[:], able_posterior[:], pace_means[:] = 0, 0, 0
        for person in range(persons):
            place = first + person
            if not _is_like_the_one_before(place, starts, rows, multipliers):  # 1
                own[:] = 0
                for entry in range(starts[place], starts[place + 1]):
                    number[0] = multipliers[entry]
                    _add_multiple(own, 0, normalisers, rows[entry] * size, size, number)
            for p in range(pace_nodes):  # 2
                pace[p] = pacing_nodes[p] * pace_sums[person]
                if len(pace_offsets):
                    pace[p] += pace_offsets[place, p]
            top = _pair_logs(logs, slow[person], pace, own, log_prior, by_slowness, by_pacing)
            most = 0.0
            for a in range(able_nodes):
                by_ability[a] = able[person, a] * able_prior[a]
                most = max(most, by_ability[a])
            guess = by_pacing.max() - top + np.log(most)
            for _ in range(2):  # 3
                least = guess + left_out
                on_p, on_s = _window(by_pacing, least + top), _window(by_slowness[:slow_nodes], least + top)
                on_a = _window(by_ability, np.exp(least))
                s_lanes, a_lanes = _lanes(on_s, slow_width), _lanes(on_a, able_width)
                number[0] = -top
                for p in range(on_p[0], on_p[1]):
                    for at in range(p * slow_width + s_lanes[0], p * slow_width + s_lanes[1], WIDTH):
                        store(pairs, at, exp(add(load(logs, at), splat(number[0]))))
                _product(sums, pairs, False, forward, on_p, on_s, a_lanes, False)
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
                if not log_whole < guess - _SURPRISE:
                    break
                guess = log_whole
                able_posterior[person] = 0
            loglik[place] = log_whole + top + able_shift[person] + constants[place]
            if not (with_counts or with_posteriors):
                continue
            number[0] = weights[place] / whole  # 4
            for lane in range(a_lanes[0], a_lanes[1], WIDTH):
                at = person * able_width + lane
                store(able_posterior, at, multiply(load(able_posterior, at), splat(number[0])))
                scaled = multiply(load(able, at), splat(number[0]))
                for p in range(on_p[0], on_p[1]):
                    at = p * able_width + lane
                    store(weighed, at, multiply(load(given, at), scaled))
                    store(link_counts, at, fma(load(sums, at), scaled, load(link_counts, at)))
            _product(rest, weighed, False, backward, on_p, on_a, s_lanes, False)
            for p in range(on_p[0], on_p[1]):
                running = zeros(rest)
                for lane in range(s_lanes[0], s_lanes[1], WIDTH):
                    at, own_at = p * slow_width + lane, person * slow_width + lane
                    value = multiply(load(pairs, at), load(rest, at))
                    store(rest, at, value)
                    store(own_counts, at, add(load(own_counts, at), value))
                    store(slow_posterior, own_at, add(load(slow_posterior, own_at), value))
                    running = add(running, value)
                mass = total(running)
                pace_means[person] += mass * pacing_nodes[p]
                if with_posteriors:
                    pacing[place, p] = mass
                if with_pairs:
                    for s in range(s_lanes[0], min(s_lanes[1], slow_nodes)):
                        joint[place, p * slow_nodes + s] = rest[p, s]
            if with_counts:  # 5
                _product(node_counts, pairs, True, weighed, on_s, on_p, a_lanes, True)
                if place == n - 1 or not _is_like_the_one_before(place + 1, starts, rows, multipliers):
                    for entry in range(starts[place], starts[place + 1]):
                        number[0] = multipliers[entry]
                        _add_multiple(normaliser_counts, rows[entry] * size, own_counts, 0, size, number)
                    own_counts[:] = 0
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
    return (
        loglik,
        trimmed(time_counts, slow_nodes),
        trimmed(response_counts, able_nodes),
        trimmed(node_counts, able_nodes),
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
