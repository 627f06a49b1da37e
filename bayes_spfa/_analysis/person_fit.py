"""Person fit: is this person's log-likelihood lower than the model expects at their level?

At a node, the log-likelihood is a sum of independent terms whose first three cumulants are known, and a
shifted gamma with those cumulants gives the chance of a lower one. The p-value is that chance averaged over
the person's posterior, which makes it somewhat conservative.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtr, softmax

from bayes_spfa._data import Cells
from bayes_spfa._families import ABILITY, SLOWNESS, Structure
from bayes_spfa._likelihood import Sample
from bayes_spfa._splines import local_basis
from bayes_spfa._types import Array

_ROWS = 16_384


def person_fit(structure: Structure, coefficients: Array, persons: Sample) -> pd.DataFrame:
    tables, columns, n = structure.tables(coefficients), {}, len(persons.weights)
    for factor, name in ((ABILITY, "responses"), (SLOWNESS, "times")):
        if factor not in structure.factors:
            continue
        cumulants = _cumulants(structure, coefficients, factor)
        log_prior = np.log(tables.nodes.sum(axis=1 - factor) + 1e-300)
        found = np.empty((2, n))
        for rows in np.array_split(np.arange(n), -(-n // _ROWS)):
            cells = persons.cells(factor).take(rows)
            loglik = _multipliers(structure, cells, factor, len(tables[factor])) @ tables[factor]
            seen = sparse.csr_array(
                (np.ones(len(cells.value)), cells.variable, cells.starts), (len(rows), cells.n_variables)
            )
            mean, variance, third = (seen @ cumulant for cumulant in cumulants)
            sd = np.sqrt(variance) + 1e-100
            standard, posterior = (loglik - mean) / sd, softmax(loglik + log_prior, axis=1)
            chance = _lower_tail(standard, third / sd**3)
            found[:, rows] = np.where(
                cells.per_person > 0, (posterior * [standard, chance]).sum(axis=2), np.nan
            )
        columns[f"{name}_z"], columns[f"{name}_p_value"] = found
    return pd.DataFrame(columns)


def _cumulants(structure: Structure, coefficients: Array, factor: int) -> Array:
    """Of each variable's log-density at each node, (3, variables, nodes)."""
    rule = structure.grid[factor]
    result = np.empty((3, len(structure.names(factor)), len(rule)))
    for family, values in structure.items_of(coefficients, factor):
        logs, chances = family.outcomes[2] @ family.table(values, rule), family.probabilities(values, rule)
        mean = (chances * logs).sum(axis=1)
        central = [(chances * (logs - mean[:, None]) ** power).sum(axis=1) for power in (2, 3)]
        result[:, structure.positions(family)] = mean, *central
    return result


def _multipliers(structure: Structure, cells: Cells, factor: int, rows: int) -> sparse.csr_array:
    """(persons, table rows): times this, a table gives the log-likelihoods at the nodes."""
    if factor == SLOWNESS:
        offset, values = local_basis(cells.value, structure.basis_size)
    else:
        offset, values = cells.value.astype(int), np.ones((len(cells.value), 1))
    width = values.shape[1]
    columns = (structure.first_rows(factor)[cells.variable] + offset)[:, None] + np.arange(width)
    return sparse.csr_array((values.ravel(), columns.ravel(), cells.starts * width), (cells.n_persons, rows))


def _lower_tail(standard: Array, skew: Array) -> Array:
    """The Wilson–Hilferty form of the gamma distribution function."""
    skew = np.where(np.abs(skew) < 1e-4, 1e-4, skew)
    return ndtr(6 / skew * (np.cbrt(1 + skew * standard / 2) - 1) + skew / 6)
