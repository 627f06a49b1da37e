"""Starting values: one E-step under a crude linear model, then a full M-step."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes_spfa._basics.splines import monomials
from bayes_spfa._basics.types import Array, Tables
from bayes_spfa._families import ABILITY, RESPONSES, SLOWNESS, TIMES
from bayes_spfa._likelihood import Sample, Slots
from bayes_spfa._pml.em import Ascent, maximise
from bayes_spfa._pml.objective import NO_MULTIPLIERS, Objective
from bayes_spfa._structure import Structure

#: The tolerance per person of a climb's first steps, and their most iterations.
_CRUDE, _CRUDE_ITERATIONS = 1e-2, 20


def starting_values(objective: Objective, sample: Sample, rng: np.random.Generator | None) -> Array:
    """Equal loadings, or random ones if a generator is given."""
    structure = objective.structure
    # Further factors know their own starts, and a dependence that is estimated starts from none.
    anchored = tuple(pair for pair in structure.dependent if pair[0] in structure.anchored(TIMES))
    if structure.with_one_factor() is not structure or anchored != structure.dependent:
        simpler = replace(structure.with_one_factor(), dependent=anchored)
        plain = Objective.of(simpler, sample, objective.smoothing)
        return structure.carried_over(plain.structure, starting_values(plain, sample, rng))
    neutral = np.concatenate([np.tile(family.neutral, len(family.names)) for family in structure.families])
    crude = structure.tables(neutral)._replace(
        times=_time_table(structure, sample, rng), responses=_response_table(structure, sample, rng)
    )
    counts = objective.likelihood(crude)[1]
    counts = counts._replace(
        further={f.role: counts.further[f.role] * f.HAS_COUNTS for f in structure.further}
    )
    mass = counts.nodes * crude.nodes

    def expected_loglik(tables: Tables) -> tuple[float, Tables]:
        nodes = tables.nodes + 1e-300
        items = np.vdot(counts.times, tables.times) + np.vdot(counts.responses, tables.responses)
        items += sum(np.vdot(counts.further[role], table) for role, table in tables.further.items())
        return float(items + np.vdot(mass, np.log(nodes))), counts._replace(nodes=mass / nodes)

    surrogate = replace(objective, likelihood=expected_loglik, multipliers=NO_MULTIPLIERS, holds_scale=False)
    return maximise(
        surrogate, neutral, tolerance=_CRUDE * objective.n, max_iterations=_CRUDE_ITERATIONS
    ).coefficients


def begun(objective: Objective, sample: Sample, rng: np.random.Generator | None) -> Ascent:
    """The beginning of a climb. The first steps leave the scale free, as crude curves need wild multipliers."""
    start = starting_values(objective, sample, rng)
    if objective.holds_scale:
        free = replace(objective, multipliers=NO_MULTIPLIERS, holds_scale=False)
        start = Ascent(free, start).climb(_CRUDE * objective.n, _CRUDE_ITERATIONS).point.coefficients
    return Ascent(objective, start)


def _loadings(sample: Sample, kind: int, rng: np.random.Generator | None) -> Array:
    """Random loadings go to the variables in an order that their values set, and not their names or columns."""
    cells = sample.cells(kind)
    if rng is None:
        return np.full(cells.n_variables, 0.55)
    # Equally easy items still differ in who got them right.
    totals = sum(
        np.bincount(own.person, own.value, own.n_persons) for own in (sample.times, sample.responses)
    )
    keys = np.bincount(
        cells.variable, cells.value * (sample.weights * totals**2)[cells.person], cells.n_variables
    )
    return (0.9 * rng.beta(0.5, 0.5, cells.n_variables))[np.argsort(np.argsort(keys))]


def _mean_and_sd(sample: Sample, kind: int, values: Array) -> tuple[Array, Array]:
    cells = sample.cells(kind)
    weights = sample.weights[cells.person]
    total, first, second = (
        np.bincount(cells.variable, weights * values**power, cells.n_variables) for power in range(3)
    )
    total = np.maximum(total, 1e-12)
    return first / total, np.sqrt(np.maximum(second / total - (first / total) ** 2, 1e-4))


def _time_table(structure: Structure, sample: Sample, rng: np.random.Generator | None) -> Array:
    nodes, size = structure.grid[SLOWNESS].normal, structure.basis_size
    _, linear, quadratic = monomials(size)[:, :, None]
    table = np.empty((len(structure.time_names) * size, len(nodes)))
    moments = _mean_and_sd(
        sample, TIMES, structure.to_spline_axis(sample.times.variable, sample.times.value)[0]
    )
    loadings = _loadings(sample, TIMES, rng)
    for row, mean, sd, loading in zip(size * np.arange(len(loadings)), *moments, loadings, strict=True):
        centre = mean + sd * loading * nodes
        table[row : row + size] = -(quadratic - 2 * linear * centre + centre**2) / (
            2 * sd**2 * (1 - loading**2)
        )
    return table.reshape(-1, size, len(nodes))[Slots.of(structure, TIMES).variable].reshape(-1, len(nodes))


def _response_table(structure: Structure, sample: Sample, rng: np.random.Generator | None) -> Array:
    nodes, cells = structure.grid[ABILITY].normal, sample.responses
    rows = np.cumsum([0, *map(len, structure.category_scores)])[:-1]
    scores = np.empty(sum(map(len, structure.category_scores)))
    for row, own in zip(rows, structure.category_scores, strict=True):
        scores[row : row + len(own)] = own
    moments = _mean_and_sd(sample, RESPONSES, scores[rows[cells.variable] + cells.value.astype(int)])
    loadings = _loadings(sample, RESPONSES, rng)
    tables = []
    for own, mean, sd, loading in zip(structure.category_scores, *moments, loadings, strict=True):
        standard = (np.array(own)[:, None] - mean) / sd
        tables.append(-((standard - loading * nodes) ** 2) / (2 * (1 - loading**2)))
    return np.vstack(
        [np.zeros((0, len(nodes))), *(tables[k] for k in Slots.of(structure, RESPONSES).variable)]
    )
