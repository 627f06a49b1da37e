"""The term by which covariates tilt a person's prior."""

from __future__ import annotations

from functools import partial

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._families import ABILITY, SLOWNESS
from bayes_spfa._likelihood.terms import Back, Derivatives, Inputs, Term


def tilt(covariates: Array, rows: Array) -> Term:
    """Each person has one of the ``rows`` of the whitened covariates."""
    return partial(_by_person, covariates, rows) if len(covariates) > 1 else partial(_alike, covariates[0])


def _alike(covariates: Array, inputs: Inputs) -> Back:
    """The persons share their tilt, so it goes into the node masses, and the kernel needs no offsets."""
    scores = [rule.normal for rule in inputs.tables.grid]
    tilts = covariates @ inputs.further["slopes"]
    ratios = np.outer(*(np.exp(tilts[axis] * scores[axis]) for axis in (SLOWNESS, ABILITY)))
    ratios /= (inputs.nodes * ratios).sum()
    prior = inputs.nodes = inputs.nodes * ratios

    def back(by: Derivatives) -> None:
        surplus = by.nodes - (by.nodes * prior).sum()
        gains = surplus * prior
        by_tilts = [gains.sum(axis=1) @ scores[SLOWNESS], gains.sum(axis=0) @ scores[ABILITY]]
        by.nodes, by.further["slopes"] = surplus * ratios, np.outer(covariates, by_tilts)

    return back


def _by_person(covariates: Array, rows: Array, inputs: Inputs) -> Back:
    """A tilted prior no longer sums to 1, so the person's likelihood is divided by its sum.

    A tilt and the narrowed node masses offset each other by more than single precision's range. So the masses'
    fall along each axis moves into the offsets too.
    """
    prior, tilts = inputs.nodes, covariates @ inputs.further["slopes"]
    scores = [rule.normal for rule in inputs.tables.grid]
    offsets = [np.outer(tilts[:, axis], scores[axis]) for axis in (SLOWNESS, ABILITY)]
    slow, able = map(np.exp, offsets)
    able_prior = (slow @ prior) * able
    sums = able_prior.sum(axis=1)
    slow_fall = prior.max(axis=1, keepdims=True) + 1e-150
    able_fall = (prior / slow_fall).max(axis=0) + 1e-150
    inputs.nodes, inputs.constants = prior / (slow_fall * able_fall), inputs.constants - np.log(sums)[rows]
    inputs.add_offsets(SLOWNESS, (offsets[SLOWNESS] + np.log(slow_fall.T))[rows])
    inputs.add_offsets(ABILITY, (offsets[ABILITY] + np.log(able_fall))[rows])

    def back(by: Derivatives) -> None:
        shares = np.bincount(rows, by.constants) / sums
        expected = (able @ prior.T) * slow, able_prior
        gains = [
            np.bincount(rows, by.offsets[axis] @ scores[axis]) - shares * (expected[axis] @ scores[axis])
            for axis in (SLOWNESS, ABILITY)
        ]
        by.further["slopes"] = covariates.T @ np.column_stack(gains)
        by.nodes = by.nodes / (slow_fall * able_fall) - slow.T @ (able * shares[:, None])

    return back
