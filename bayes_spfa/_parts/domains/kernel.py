"""The pass over the responses of a model with domains, before and after that of ``kernel``.

A person's responses in a domain give a likelihood L over the nodes of its ability. With T the distribution of that
ability given the general one, TᵀL is a likelihood over the general ability, and the domains' multiply. So the cost is
linear in the number of domains (Gibbons & Hedeker, 1992; Rijmen, 2010).

Covariates tilt T by E = exp(t θ), person by person, and the likelihood is then Tᵀ(L E) / TᵀE. As E spans much of the
range of the numbers, the pass always works in double precision.
"""

from typing import NamedTuple

import numpy as np

from bayes_spfa._basics.compiled import compiled
from bayes_spfa._basics.lanes import (
    NO_SUBNORMALS,
    WIDTH,
    add,
    exp,
    float_mode,
    load,
    multiply,
    set_float_mode,
    splat,
    store,
)
from bayes_spfa._basics.types import Array
from bayes_spfa._likelihood.kernel import (
    BLOCK,
    add_responses,
    aligned,
    count_responses,
    exponentiate_rows,
    keep,
    padded,
    product,
    trimmed,
)


@compiled
def _times(out: Array, left: Array, right: Array) -> None:
    """Elementwise."""
    for at in range(0, out.size, WIDTH):
        store(out, at, multiply(load(left, at), load(right, at)))


@compiled
def _over(out: Array, left: Array, right: Array) -> None:
    flat, above, below = out.reshape(-1), left.reshape(-1), right.reshape(-1)
    for at in range(len(flat)):
        flat[at] = above[at] / below[at]


@compiled
def _product(out: Array, left: Array, right: Array) -> None:
    """out = left @ right, for a block of persons."""
    product(out, left, right, (0, BLOCK), (0, len(right)), (0, out.shape[1]), False)


@compiled
def _add_outer(out: Array, left: Array, right: Array) -> None:
    """out += leftᵀ @ right."""
    product(out, left, right, (0, len(out)), (0, BLOCK), (0, out.shape[1]), True)


@compiled
def _tilted(out: Array, tilts: Array, first: int, nodes: Array) -> None:
    """E for the block's persons, and 1 in its spare rows."""
    width = out.shape[1]
    for person in range(BLOCK):
        tilt = splat(tilts[first + person] if first + person < len(tilts) else 0.0)
        for lane in range(0, width, WIDTH):
            store(out, person * width + lane, exp(multiply(tilt, load(nodes, lane))))


class Lifted(NamedTuple):
    """``specific`` and ``lifted`` have padded columns, and the rows of whole blocks for each domain in turn."""

    likelihood: Array
    logs: Array  # of the factor that the likelihood lacks
    specific: Array  # L E
    lifted: Array  # Tᵀ(L E)


class ByArguments(NamedTuple):
    """Of the weighted log-likelihood, by the arguments of `to_ability`."""

    table: Array
    offsets: Array
    transitions: Array
    tilts: Array


@compiled
def to_ability(
    table: Array,
    offsets: Array,
    transitions: Array,
    nodes: Array,
    tilts: Array,
    edges: Array,
    runs: Array,
    person: Array,
    n: int,
) -> Lifted:
    """Each person's likelihood of all their responses at the nodes of the general ability.

    ``offsets``, (domains, their nodes), are added to every person's log L.
    ``transitions`` is T, (domains, their nodes, nodes of the general ability). ``tilts`` is (domains, persons), and has
    no columns without covariates. ``runs`` and ``person`` are as in ``KernelCells``, and the runs of block b and domain
    d begin at ``edges[b * domains + d]``.
    """
    domains, size, blocks = len(transitions), len(nodes), -(-n // BLOCK)
    responses, places = padded(table, True, table), padded(nodes.reshape(1, -1), True, table)
    forward, first_rows = padded(transitions.reshape(-1, size), True, table), padded(offsets, True, table)
    specific = aligned(domains * blocks * BLOCK, size, table)
    lifted = aligned(domains * blocks * BLOCK, size, table)
    whole, tilted = aligned(BLOCK, size, table), aligned(BLOCK, size, table)
    sums = aligned(BLOCK, size, table)
    likelihood, logs, shift = np.empty((n, size)), np.zeros(blocks * BLOCK), np.empty(BLOCK)
    usual = float_mode()
    set_float_mode(usual | NO_SUBNORMALS)
    for block in range(blocks):
        first = block * BLOCK
        whole.reshape(-1)[:] = 1.0
        for domain in range(domains):
            start, k = (domain * blocks + block) * BLOCK, block * domains + domain
            in_domain, above = specific[start : start + BLOCK], lifted[start : start + BLOCK]
            transition = forward[domain * size : (domain + 1) * size]
            for at in range(0, in_domain.size, in_domain.shape[1]):
                for lane in range(0, in_domain.shape[1], WIDTH):
                    store(in_domain, at + lane, load(first_rows, domain * in_domain.shape[1] + lane))
            add_responses(in_domain, responses, runs[edges[k] : edges[k + 1]], person)
            exponentiate_rows(in_domain, shift)
            for row in range(BLOCK):
                logs[first + row] += shift[row]
            if tilts.shape[1]:
                _tilted(tilted, tilts[domain], first, places)
                _times(in_domain, in_domain, tilted)
            _product(above, in_domain, transition)
            if tilts.shape[1]:
                _product(sums, tilted, transition)
                _over(tilted, above, sums)
            _times(whole, whole, tilted if tilts.shape[1] else above)
        keep(likelihood, first, whole, min(BLOCK, n - first))
    set_float_mode(usual)
    return Lifted(likelihood, logs[:n], specific, lifted)


@compiled
def from_ability(
    posterior: Array,
    specific: Array,
    lifted: Array,
    rows: int,
    transitions: Array,
    nodes: Array,
    tilts: Array,
    edges: Array,
    runs: Array,
    person: Array,
) -> ByArguments:
    """The way back, from each person's weight times their posterior over the general ability.

    ``specific`` and ``lifted`` are from `to_ability`, whose table has so many ``rows``.
    """
    (n, size), domains, width = posterior.shape, len(transitions), specific.shape[1]
    blocks, places = -(-n // BLOCK), padded(nodes.reshape(1, -1), True, specific)
    forward = padded(transitions.reshape(-1, size), True, specific)
    backward = padded(transitions.transpose(0, 2, 1).copy().reshape(-1, size), False, specific)
    counts, by_transitions = aligned(rows, size, specific), aligned(domains * width, size, specific)
    pooled = aligned(domains, size, specific)
    able = aligned(BLOCK, size, specific)
    shares = aligned(BLOCK, size, specific)
    margin = aligned(BLOCK, size, specific)
    tilted = aligned(BLOCK, size, specific)
    sums = aligned(BLOCK, size, specific)
    by_tilts = np.zeros(tilts.shape)
    usual = float_mode()
    set_float_mode(usual | NO_SUBNORMALS)
    for block in range(blocks):
        first = block * BLOCK
        persons = min(BLOCK, n - first)
        for row in range(BLOCK):
            for node in range(size):
                able[row, node] = posterior[first + row, node] if row < persons else 0.0
        for domain in range(domains):
            start, k = (domain * blocks + block) * BLOCK, block * domains + domain
            in_domain = specific[start : start + BLOCK]
            by_transition = by_transitions[domain * width :][:width]
            transposed = backward[domain * size : (domain + 1) * size]
            _over(shares, able, lifted[start : start + BLOCK])
            _add_outer(by_transition, in_domain, shares)
            _product(margin, shares, transposed)
            _times(margin, margin, in_domain)
            count_responses(counts, margin, runs[edges[k] : edges[k + 1]], person)
            for lane in range(0, width, WIDTH):
                running = load(pooled, domain * width + lane)
                for row in range(BLOCK):
                    running = add(running, load(margin, row * width + lane))
                store(pooled, domain * width + lane, running)
            if not tilts.shape[1]:
                continue
            # The same for TᵀE, with the other sign.
            _tilted(tilted, tilts[domain], first, places)
            _product(sums, tilted, forward[domain * size : (domain + 1) * size])
            _over(shares, able, sums)
            shares *= -1.0
            _add_outer(by_transition, tilted, shares)
            _product(sums, shares, transposed)
            for row in range(persons):
                slope = 0.0
                for node in range(size):
                    slope += nodes[node] * (margin[row, node] + sums[row, node] * tilted[row, node])
                by_tilts[domain, first + row] = slope
    set_float_mode(usual)
    return ByArguments(
        trimmed(counts, size),
        trimmed(pooled, size),
        trimmed(by_transitions, size).reshape(domains, width, size),
        by_tilts,
    )
