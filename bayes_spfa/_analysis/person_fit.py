"""Person fit: is this person's log-likelihood lower than the model expects at their level?

At a node, the log-likelihood ℓ and its slope s in the factor are sums of independent terms whose cumulants are
known. The statistic is ℓ − c s, with c the regression of ℓ on s: without that, the person's level would adapt to
their pattern and hide it. A shifted gamma with the statistic's first three cumulants gives the chance of a
lower value, and the p-value is that chance averaged over the person's posterior.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtr, softmax

from bayes_spfa._families import ABILITY, SLOWNESS, Structure
from bayes_spfa._likelihood import Reading, Sample
from bayes_spfa._quadrature import rule_at
from bayes_spfa._types import Array

_ROWS = 16_384
_NUDGE = 1e-4
_PRIOR_INFORMATION = 1.0  # of the standard normal, which holds back that share of the adaptation


def person_fit(structure: Structure, coefficients: Array, persons: Sample) -> pd.DataFrame:
    tables, columns, n = structure.tables(coefficients), {}, len(persons.weights)
    for factor, name in ((ABILITY, "responses"), (SLOWNESS, "times")):
        if factor not in structure.factors:
            continue
        rule = structure.grid[factor]
        below, above = (
            structure.table(coefficients, factor, rule_at(rule.normal + h)) for h in (-_NUDGE, _NUDGE)
        )
        slopes = (above - below) / (2 * _NUDGE)
        moments = _moments(structure, coefficients, factor, tables[factor], slopes)
        log_prior = np.log(tables.nodes.sum(axis=1 - factor) + 1e-300)
        found = np.empty((2, n))
        for rows in np.array_split(np.arange(n), -(-n // _ROWS)):
            cells = persons.cells(factor).take(rows)
            multipliers = Reading.of(structure, factor, cells).matrix(len(slopes))
            seen = sparse.csr_array(
                (np.ones(len(cells.value)), cells.variable, cells.starts), (len(rows), cells.n_variables)
            )
            mean, ll, ls, ss, lll, lls, lss, sss = (seen @ moment for moment in moments)
            loglik, c = multipliers @ tables[factor], ls / (ss + _PRIOR_INFORMATION)
            sd = np.sqrt(np.maximum(ll - 2 * c * ls + c**2 * ss, 1e-100))
            standard = (loglik - mean - c * (multipliers @ slopes)) / sd
            chance = _lower_tail(standard, (lll - 3 * c * lls + 3 * c**2 * lss - c**3 * sss) / sd**3)
            averages = (softmax(loglik + log_prior, axis=1) * [standard, chance]).sum(axis=2)
            found[:, rows] = np.where(cells.per_person > 0, averages, np.nan)
        columns[f"{name}_z"], columns[f"{name}_p_value"] = found
    return pd.DataFrame(columns)


def _moments(structure: Structure, coefficients: Array, factor: int, table: Array, slopes: Array) -> Array:
    """(8, variables, nodes): the mean of ℓ, then the central moments of ℓ and s of orders two and three."""
    rule, firsts = structure.grid[factor], structure.first_rows(factor)
    result = np.empty((8, len(firsts), len(rule)))
    for family, values in structure.items_of(coefficients, factor):
        rows = firsts[structure.positions(family), None] + np.arange(family.rows)
        logs, slope = (family.outcomes[2] @ own[rows] for own in (table, slopes))
        chances = family.probabilities(values, rule)
        mean = (chances * logs).sum(axis=1)
        logs = logs - mean[:, None]
        central = [
            (chances * logs ** (order - k) * slope**k).sum(axis=1)
            for order in (2, 3)
            for k in range(order + 1)
        ]
        result[:, structure.positions(family)] = mean, *central
    return result


def _lower_tail(standard: Array, skew: Array) -> Array:
    """The Wilson–Hilferty form of the gamma distribution function."""
    skew = np.where(np.abs(skew) < 1e-4, 1e-4, skew)
    return ndtr(6 / skew * (np.cbrt(1 + skew * standard / 2) - 1) + skew / 6)
