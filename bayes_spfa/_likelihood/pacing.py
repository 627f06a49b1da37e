"""The terms that pacing adds to the likelihood. ``_families.pacing`` has the model.

Tilting a density by exp(d(t) · pacing) divides it by E exp(d(t) · pacing), whose log is the cumulant generating
function of d. Every time reads that of its slot, with the sign −. A censored time also reads that of its tail.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from bayes_spfa._basics.types import Array
from bayes_spfa._data.cells import CENSORED, Cells
from bayes_spfa._families import ABILITY, PACING
from bayes_spfa._families.spline_items import exponentiate
from bayes_spfa._likelihood.reading import Reading
from bayes_spfa._likelihood.slots import ROWS_READ, Slots
from bayes_spfa._likelihood.values import Back, Values


def normaliser_reading(layout: Slots, cells: Cells, slots: Array, reading: Reading) -> sparse.csr_array:
    """(persons, rows of the normalisers), from the cells' slots and their reading of the time table."""
    own = sparse.csr_array(
        (-np.ones(len(slots)), slots, cells.starts), (cells.n_persons, len(layout.variable))
    )
    if layout.survival is None:
        return own
    censored = cells.marked(CENSORED)
    tails = Reading(
        cells.select(censored).starts,
        reading.rows[censored] - layout.row[-1],
        reading.multipliers[censored],
        reading.constants,
    ).matrix(len(layout.survival.sources) + ROWS_READ - 1)
    both = sparse.hstack([own, tails], format="csr")
    both.eliminate_zeros()
    return both


def normalisers(layout: Slots, values: Values) -> Back:
    """Adds ``pace``, the B-spline coefficients of each slot's d, and ``normalisers``, (rows, pacing, slowness)."""
    structure, survival, nodes = layout.structure, layout.survival, values["grid"][PACING].normal
    owners, shape = structure.sorted_times[layout.variable], values["loadings"].shape
    pace = values["loadings"][owners]
    table, (_, weights, features) = values["times"].reshape(*pace.shape, -1), structure.items[0].outcomes
    found, whole_back = _cumulants(table, pace, features[:, : shape[1]], weights, nodes)
    values["pace"], values["normalisers"] = pace.ravel(), found
    if survival is not None:
        slots = survival.sources[:, 0] // shape[1]
        tails, tail_back = _cumulants(
            table[slots], pace[slots], survival.features, np.exp(survival.log_weights[:, :, 0]), nodes
        )
        values["pace"] = np.r_[pace.ravel(), np.zeros(len(tails) + ROWS_READ - 1)]
        values["normalisers"] = np.concatenate([found, tails])

    def back(by: Values) -> None:
        by_table, by_pace = whole_back(by["normalisers"][: len(found)])
        if survival is not None:
            for whole, own in zip(
                (by_table, by_pace), tail_back(by["normalisers"][len(found) :]), strict=True
            ):
                np.add.at(whole, slots, own)
        by["times"], by["loadings"] = by["times"] + by_table.reshape(pace.size, -1), np.zeros(shape)
        np.add.at(by["loadings"], owners, by_pace + by["pace"][: pace.size].reshape(pace.shape))

    return back


def _cumulants(
    table: Array, pace: Array, features: Array, weights: Array, nodes: Array
) -> tuple[Array, Callable[[Array], tuple[Array, Array]]]:
    """log E exp(d · node) under each row's density on a rule's points, and the way back to its table and its d."""
    mass, with_zero, back = features @ table, np.r_[nodes, 0.0][:, None], features.swapaxes(-1, -2)
    exponentiate(mass.reshape(-1))
    tilts = np.exp(with_zero * (pace[:, None] @ back)) * weights[..., None, :]
    sums = tilts @ mass

    def backward(by_logs: Array) -> tuple[Array, Array]:
        by_sums = np.concatenate([by_logs, -by_logs.sum(axis=1, keepdims=True)], axis=1) / sums
        by_mass, by_tilts = tilts.swapaxes(1, 2) @ by_sums, by_sums @ mass.swapaxes(1, 2)
        by_mass *= mass
        return back @ by_mass, (with_zero.T @ (by_tilts * tilts) @ features)[:, 0]

    return np.log(sums[:, :-1] / sums[:, -1:]), backward


def tilted_links(link: Array, nodes: Array, tilts: Array) -> Array:
    """The distribution of pacing given ability under each tilt, (tilts, pacing nodes, ability nodes)."""
    mass = np.exp(np.outer(tilts, nodes))[:, :, None] * link
    return mass / mass.sum(axis=1, keepdims=True)


def tables_by_node(layout: Slots, table: Array, rows: Array, nodes: Array | None = None) -> Array:
    """The time table at each node of pacing, (nodes, rows, slowness nodes), from `Structure.pacing_rows`."""
    structure, pace = layout.structure, rows[layout.variable]
    nodes = structure.rules[PACING].normal if nodes is None else nodes
    _, weights, features = structure.items[0].outcomes
    boxed = table.reshape(*pace.shape, -1)
    logs = _cumulants(boxed, pace, features[:, : pace.shape[1]], weights, nodes)[0].swapaxes(0, 1)
    return (boxed + np.multiply.outer(nodes, pace)[..., None] - logs[:, :, None]).reshape(
        len(nodes), *table.shape
    )


def shifts(background: Array, persons: int, values: Values) -> Back:
    """Each person's distribution of pacing is tilted, and scaled to sum to 1 at every node of ability."""
    nodes, link = values["grid"][PACING].normal, values["link"][0]
    offsets = np.outer(background @ values["shifts"], nodes)
    tilts, on_ability = np.exp(offsets), f"offsets {ABILITY}"
    sums = tilts @ link
    values[f"offsets {PACING}"] = offsets + np.zeros((persons, 1))
    values[on_ability] = values.get(on_ability, np.zeros((persons, 1))) - np.log(sums)

    def back(by: Values) -> None:
        pacing, ability = by[f"offsets {PACING}"], by[on_ability]
        if len(background) < persons:
            pacing, ability = pacing.sum(axis=0, keepdims=True), ability.sum(axis=0, keepdims=True)
        shares = ability / sums
        by["shifts"] = ((pacing - shares @ link.T * tilts) @ nodes) @ background
        by["link"] = by["link"] - tilts.T @ shares

    return back
