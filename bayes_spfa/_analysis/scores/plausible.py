"""Plausible values: draws from each person's posterior (Mislevy, 1991)."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_spfa._basics.types import Array
from bayes_spfa._families import KINDS
from bayes_spfa._likelihood import Sample
from bayes_spfa._structure import Structure
from bayes_spfa._view.ensemble import Ensemble
from bayes_spfa._view.view import View

_TIME_DIGITS = 6  # of a rescaled time that enter a person's stream, so that its unit does not


def plausible_values(
    ensemble: Ensemble, persons: Sample, ids: pd.Index, count: int, seed: int
) -> pd.DataFrame:
    """Joint draws of the factors from each person's posterior, each set under its own draw of the model."""
    structure, rng = ensemble.structure, np.random.default_rng(seed)
    nodes = tuple(max(96, 2 * len(rule)) for rule in structure.grid)
    tilt_nodes = max(48, structure.quadrature.tilt_nodes)
    fine = structure.with_quadrature(nodes=nodes, tilt_nodes=tilt_nodes, paper=False)
    chosen = rng.choice(len(ensemble.draws), count, replace=count > len(ensemble.draws))
    values = factor_draws(ensemble, persons, ids, chosen, rng, fine)
    columns = {f"{f.name}_{k + 1}": values[f.axis, k] for f in structure.factors for k in range(count)}
    return pd.DataFrame(columns, ids)


def factor_draws(
    ensemble: Ensemble,
    persons: Sample,
    ids: pd.Index,
    chosen: Array,
    rng: np.random.Generator,
    fine: Structure,
) -> Array:
    """(axes, the chosen draws of the model, persons), from the posteriors on that structure's grid."""
    axes, count = len(fine.axes), len(chosen)
    salts, keys = rng.integers(2**63, size=(count, 2 * axes, 1), dtype=np.uint64), _person_keys(persons, ids)
    values = np.empty((axes, count, len(persons.weights)))
    for place, likelihood in persons.chunks(fine):
        for number, draw in enumerate(chosen):
            if not number or draw != chosen[number - 1]:
                view = View(fine, ensemble.draws[draw], ensemble.sample)
                posteriors = likelihood.posteriors(view.tables, joint=True)
            shares = (_mixed(keys[place] + salts[number]) >> np.uint64(11)) / 2.0**53
            for axis, picked in enumerate(posteriors.draw(shares[:axes])):
                mean, sd = fine.location(view.coefficients, axis)
                standard = _within_nodes(view.margin(axis), picked, shares[axes + axis])
                values[axis, number, place] = mean + sd * standard
    return values


def _within_nodes(margin: Array, nodes: Array, shares: Array) -> Array:
    """Normal scores spread evenly over the share of the population that each person's node stands for."""
    below = (np.cumsum(margin)[nodes] - margin[nodes] * shares) / margin.sum()
    return ndtri(np.clip(below, 1e-12, 1 - 1e-12))


def _person_keys(persons: Sample, ids: pd.Index) -> Array:
    """A hash of each person's id and data. Their random numbers come from it, whoever else is in the batch."""
    keys = pd.util.hash_array(np.array(list(map(str, ids)), dtype=object))
    for kind in KINDS:
        cells = persons.cells(kind)
        variables = _mixed(2 * cells.variable.astype(np.uint64) + np.uint64(kind))
        digits = np.rint(cells.value * 10**_TIME_DIGITS).astype(np.uint64)
        np.add.at(keys, cells.person, _mixed(variables + digits))
    return _mixed(keys)


def _mixed(values: Array) -> Array:
    """The output function of SplitMix64 (Steele, Lea & Flood, 2014), which NumPy does not offer for arrays of keys."""
    values = values + np.uint64(0x9E3779B97F4A7C15)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        values = (values ^ (values >> np.uint64(shift))) * np.uint64(multiplier)
    return values ^ (values >> np.uint64(31))
