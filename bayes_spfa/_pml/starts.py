"""Starting values: one E-step under a crude linear model, then a full M-step."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes_spfa._families import ABILITY, SLOWNESS, Structure
from bayes_spfa._likelihood import Sample
from bayes_spfa._pml.em import maximise
from bayes_spfa._pml.objective import Objective
from bayes_spfa._splines import monomials
from bayes_spfa._types import Array, Tables


def starting_values(objective: Objective, sample: Sample, rng: np.random.Generator | None) -> Array:
    """Equal loadings, or random ones if a generator is given."""
    structure = objective.structure
    neutral = np.concatenate([np.tile(family.neutral, len(family.names)) for family in structure.families])
    crude = Tables(
        _time_table(structure, sample, rng),
        _response_table(structure, sample, rng),
        structure.node_weights(neutral),
    )
    counts = objective.likelihood(crude)[1]
    mass = counts.nodes * crude.nodes

    def expected_loglik(tables: Tables) -> tuple[float, Tables]:
        nodes = tables.nodes + 1e-300
        items = np.vdot(counts.times, tables.times) + np.vdot(counts.responses, tables.responses)
        return float(items + np.vdot(mass, np.log(nodes))), counts._replace(nodes=mass / nodes)

    surrogate = replace(objective, likelihood=expected_loglik)
    return maximise(surrogate, neutral, tolerance=1e-2 * objective.n, max_iterations=20).coefficients


def _loadings(names: tuple[str, ...], rng: np.random.Generator | None) -> Array:
    """Random loadings go to the items in the order of their names, whatever the order of the columns."""
    if rng is None:
        return np.full(len(names), 0.55)
    return (0.9 * rng.beta(0.5, 0.5, len(names)))[np.argsort(np.argsort(names))]


def _mean_and_sd(sample: Sample, factor: int, values: Array) -> tuple[Array, Array]:
    cells = sample.cells(factor)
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
    moments = _mean_and_sd(sample, SLOWNESS, sample.times.value)
    loadings = _loadings(structure.time_names, rng)
    for row, mean, sd, loading in zip(structure.first_rows(SLOWNESS), *moments, loadings, strict=True):
        centre = mean + sd * loading * nodes
        table[row : row + size] = -(quadratic - 2 * linear * centre + centre**2) / (
            2 * sd**2 * (1 - loading**2)
        )
    return table


def _response_table(structure: Structure, sample: Sample, rng: np.random.Generator | None) -> Array:
    nodes, cells = structure.grid[ABILITY].normal, sample.responses
    rows = structure.first_rows(ABILITY)
    scores = np.empty(sum(map(len, structure.category_scores)))
    for row, own in zip(rows, structure.category_scores, strict=True):
        scores[row : row + len(own)] = own
    moments = _mean_and_sd(sample, ABILITY, scores[rows[cells.variable] + cells.value.astype(int)])
    loadings = _loadings(structure.response_names, rng)
    table = np.empty((len(scores), len(nodes)))
    for row, own, mean, sd, loading in zip(rows, structure.category_scores, *moments, loadings, strict=True):
        standard = (np.array(own)[:, None] - mean) / sd
        table[row : row + len(own)] = -((standard - loading * nodes) ** 2) / (2 * (1 - loading**2))
    return table
