"""Starting values: one E-step under a crude linear model, then a full M-step."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes_spfa._basics.splines import monomials
from bayes_spfa._basics.types import Array, Tables
from bayes_spfa._families import ABILITY, RESPONSES, SLOWNESS, TIMES
from bayes_spfa._likelihood import Sample, Slots
from bayes_spfa._pml.em import Ascent
from bayes_spfa._pml.objective import Objective
from bayes_spfa._structure import Structure

#: The tolerance per person of a climb's first steps, and their most iterations.
_CRUDE, _CRUDE_ITERATIONS = 1e-2, 20
#: The same for the steps before a skew is held.
_NEARLY, _NEAR_ITERATIONS = 1.0, 100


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
    times, responses = _time_table(structure, sample, rng), _response_table(structure, sample, rng)
    crude = structure.tables(neutral)._replace(times=times, responses=responses)
    counts = objective.likelihood(crude)[1]
    further = {family.role: counts.further[family.role] * family.HAS_COUNTS for family in structure.further}
    counts = counts._replace(further=further)
    mass = counts.nodes * crude.nodes

    def expected_loglik(tables: Tables) -> tuple[float, Tables]:
        nodes = tables.nodes + 1e-300
        items = np.vdot(counts.times, tables.times) + np.vdot(counts.responses, tables.responses)
        items += sum(np.vdot(counts.further[role], table) for role, table in tables.further.items())
        return float(items + np.vdot(mass, np.log(nodes))), counts._replace(nodes=mass / nodes)

    return _crudely_climbed(objective.unheld(expected_loglik), neutral)


def begun(objective: Objective, sample: Sample, rng: np.random.Generator | None) -> Ascent:
    """The beginning of a climb. The first steps leave the scale free, as crude curves need wild multipliers.

    A skew is held last: far from the optimum, its multiplier can trap the persons at one end of the grid.
    """
    start = starting_values(objective, sample, rng)
    start = _crudely_climbed(objective.unheld(), start) if objective.held else start
    if (without_skews := objective.without_skews()).held != objective.held:
        point = Ascent(without_skews, start).climb(_NEARLY, _NEAR_ITERATIONS).point
        objective, start = objective.with_multipliers(point.multipliers), point.coefficients
    return Ascent(objective, start)


def _crudely_climbed(objective: Objective, start: Array) -> Array:
    return Ascent(objective, start).climb(_CRUDE * objective.n, _CRUDE_ITERATIONS).point.coefficients


def _loadings(sample: Sample, kind: int, rng: np.random.Generator | None) -> Array:
    """Random loadings go to the variables in an order that their values set, and not their names or columns."""
    cells = sample.cells(kind)
    if rng is None:
        return np.full(cells.n_variables, 0.55)
    # Equally easy items still differ in who got them right.
    kinds = sample.times, sample.responses
    totals = sum(np.bincount(of_kind.person, of_kind.value, of_kind.n_persons) for of_kind in kinds)
    weights = cells.value * (sample.weights * totals**2)[cells.person]
    keys = np.bincount(cells.variable, weights, cells.n_variables)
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
    places = structure.to_spline_axis(sample.times.variable, sample.times.value)[0]
    by_time = *_mean_and_sd(sample, TIMES, places), _loadings(sample, TIMES, rng)
    mean, sd, loading = np.array(by_time)[:, :, None, None]
    centre = mean + sd * loading * nodes
    table = -(quadratic - 2 * linear * centre + centre**2) / (2 * sd**2 * (1 - loading**2))
    return table[Slots.of(structure, TIMES).variable].reshape(-1, len(nodes))


def _response_table(structure: Structure, sample: Sample, rng: np.random.Generator | None) -> Array:
    nodes, cells = structure.grid[ABILITY].normal, sample.responses
    rows = np.cumsum([0, *map(len, structure.category_scores)])[:-1]
    scores = np.concatenate([np.zeros(0), *structure.category_scores])
    moments = _mean_and_sd(sample, RESPONSES, scores[rows[cells.variable] + cells.value.astype(int)])
    loadings = _loadings(sample, RESPONSES, rng)
    tables = []
    for item_scores, mean, sd, loading in zip(structure.category_scores, *moments, loadings, strict=True):
        standard = (np.array(item_scores)[:, None] - mean) / sd
        tables.append(-((standard - loading * nodes) ** 2) / (2 * (1 - loading**2)))
    by_slot = [tables[variable] for variable in Slots.of(structure, RESPONSES).variable]
    return np.vstack([np.zeros((0, len(nodes))), *by_slot])
