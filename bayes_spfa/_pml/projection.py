"""One set of coefficients whose items' curves are a posterior's mean curves.

The mean coefficients do not have those, as a curve is not linear in them: a rising one would be too flat. So the
curves are fitted to the mean chances, as if to endless data, which is their Kullback–Leibler projection (Goutis &
Robert, 1998).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bayes_spfa._basics.quadrature import Rule
from bayes_spfa._basics.types import Array, Tables
from bayes_spfa._families import Items
from bayes_spfa._pml.em import maximise
from bayes_spfa._pml.resampling import Refit
from bayes_spfa._structure import Structure

#: The data count so many times the sample, so that the penalties only settle what no curve shows.
_ENDLESS = 1000
_TOLERANCE, _MOST_ITERATIONS = 0.1, 100


def projected(refit: Refit, draws: Array, nodes_of: Callable[[Array, int], Rule]) -> Array:
    """``nodes_of`` takes a draw and a kind, and gives that draw's nodes for the points of the grid.

    The coefficients that are no item's are the draws' means.
    """
    structure, mean = refit.structure, draws.mean(axis=0)
    like = structure.tables(mean)
    further = {role: 0 * table for role, table in like.further.items()}
    counts = Tables(0 * like.times, 0 * like.responses, 0 * like.nodes, further)
    for kind in structure.kinds:
        of_kind = (counts.times, counts.responses)[kind]
        masses = np.sqrt(structure.grid[kind].masses)  # the tails count too
        for draw in draws:
            of_kind += _expected_rows(structure, draw, kind, nodes_of(draw, kind))
        of_kind *= _ENDLESS * refit.sample.n / len(draws) * masses / masses.sum()

    def expected_loglik(tables: Tables) -> tuple[float, Tables]:
        loglik = np.vdot(counts.times, tables.times) + np.vdot(counts.responses, tables.responses)
        return float(loglik), counts

    surrogate = refit.objective().unheld(expected_loglik)
    fitted = maximise(surrogate, mean, tolerance=_TOLERANCE, max_iterations=_MOST_ITERATIONS).coefficients
    for family, place in zip(structure.families, structure.slices, strict=True):
        if isinstance(family, Items):
            mean[place] = fitted[place]
    return mean


def _expected_rows(structure: Structure, coefficients: Array, kind: int, rule: Rule) -> Array:
    """The counts of one person at each node, in the shape of the kind's table."""
    rows = []
    for family, values in structure.items_of(coefficients, kind):
        features = family.outcomes.features[:, : family.rows // family.versions]
        rows.append((features.T @ family.all_probabilities(values, rule)).reshape(-1, len(rule)))
    return np.vstack(rows)
