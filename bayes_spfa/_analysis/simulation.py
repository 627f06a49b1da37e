"""Data drawn from a model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes_spfa._compiled import compiled
from bayes_spfa._data import Cells
from bayes_spfa._families import ABILITY, SLOWNESS, Structure
from bayes_spfa._likelihood import Sample
from bayes_spfa._quadrature import rule_at
from bayes_spfa._splines import basis
from bayes_spfa._types import Array

#: A time's density is taken as constant within bins, so many to the observed range.
_BINS = 200
_FINE_NODES = 384


def replicate(structure: Structure, coefficients: Array, pattern: Sample, rng: np.random.Generator) -> Sample:
    """New persons in the cells, and with the weights, of ``pattern``."""
    return _simulate(structure, coefficients, pattern, rng)[0]


def new_persons(
    structure: Structure, coefficients: Array, n: int, rng: np.random.Generator
) -> tuple[Sample, Array]:
    """Complete data from factors that are as good as continuous, and the true scores, (2, n)."""
    fine = structure.with_quadrature(nodes=(_FINE_NODES, _FINE_NODES), paper=False)
    times, responses = (Cells.from_dense(np.zeros((n, len(structure.names(f))))) for f in (SLOWNESS, ABILITY))
    sample, nodes = _simulate(fine, coefficients, Sample.of(times, responses), rng)
    latent = structure.latent_coefficients(coefficients)
    scales = (fine.latent.to_normal(latent, f, rule_at(rule.normal))[0] for f, rule in enumerate(fine.grid))
    return sample, np.array([scale[own] for scale, own in zip(scales, nodes, strict=True)])


def _simulate(
    structure: Structure, coefficients: Array, pattern: Sample, rng: np.random.Generator
) -> tuple[Sample, tuple[Array, ...]]:
    weights = np.maximum(structure.node_weights(coefficients), 0)
    pairs = rng.choice(weights.size, len(pattern.weights), p=weights.ravel() / weights.sum())
    nodes = np.unravel_index(pairs, weights.shape)
    cells = []
    for factor in (SLOWNESS, ABILITY):
        own = pattern.cells(factor)
        values, shares, at = np.empty(len(own.value)), rng.random(len(own.value)), nodes[factor][own.person]
        for family, batch in structure.items_of(coefficients, factor):
            logs = family.table(batch, structure.grid[factor]).transpose(0, 2, 1)
            low, high = family.support
            if factor == SLOWNESS:
                logs = logs @ basis(low + (np.arange((high - low) * _BINS) + 0.5) / _BINS, family.rows).T
            cumulative = np.cumsum(np.exp(logs - logs.max(axis=2, keepdims=True)), axis=2)
            within = np.full(own.n_variables, -1)
            within[structure.positions(family)] = np.arange(len(family.names))
            mine = np.flatnonzero(within[own.variable] >= 0)
            drawn = _invert(
                np.ascontiguousarray(cumulative), within[own.variable[mine]], at[mine], shares[mine]
            )
            if factor == SLOWNESS:
                values[mine] = structure.from_spline_axis(own.variable[mine], low + drawn / _BINS)
            else:
                values[mine] = np.floor(drawn)
        cells.append(replace(own, value=values))
    return Sample(cells[0], cells[1], pattern.weights), nodes


@compiled
def _invert(cumulative: Array, variable: Array, node: Array, shares: Array) -> Array:
    """The bin that holds each share, plus how far into that bin it lies."""
    result = np.empty(len(shares))
    for cell in range(len(shares)):
        own = cumulative[variable[cell], node[cell]]
        target, found, span = shares[cell] * own[-1], 0, len(own)
        while span > 1:
            half = span // 2
            found += half * (own[found + half - 1] <= target)
            span -= half
        below = own[found - 1] if found else 0.0
        result[cell] = found + min((target - below) / (own[found] - below), 1 - 1e-9)
    return result
