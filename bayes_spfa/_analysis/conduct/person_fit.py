"""Person fit by responses: is this person's log-likelihood lower than the model expects at their ability?

At a node, the log-likelihood ℓ and its slope s in the factor are sums of independent terms whose cumulants are
known. The statistic is ℓ − c s, with c the regression of ℓ on s: without that, the person's level would adapt to
their pattern and hide it (Snijders, 2001). A shifted gamma with the statistic's first three cumulants gives the
chance of a lower value.

That chance, averaged over the person's posterior, is a posterior predictive p-value, and is conservative (Meng, 1994).
With domains, the statistic is the sum of theirs, each at its own ability.

A long test also shows that persons differ in how consistently they answer. `excess_variance` measures that, and the
p-values allow for it. ``time_fit`` has the test of the times, and the flags of both are counted here.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, softmax
from scipy.stats import binom

from bayes_spfa._basics.quadrature import rule_at
from bayes_spfa._basics.types import Array
from bayes_spfa._families import RESPONSES, TIMES
from bayes_spfa._likelihood import Sample, Slots
from bayes_spfa._structure import Structure
from bayes_spfa._view.view import View

_VALUES = 800_000  # persons times nodes, at a time
_NUDGE = 1e-4
_PRIOR_INFORMATION = 1.0  # of the standard normal, which holds back that share of the adaptation
#: In a normal sample, the SE of the distance from the median to the quantile 1 SD above it, times the root of the size.
_DISTANCE_SE = 1.48
#: Flags are counted at these levels.
LEVELS = (0.01, 0.05)


def response_fit(view: View, persons: Sample, excess: float = 0.0) -> Array:
    """Each person's standardised statistic and its p-value, (2, persons). ``excess`` is from `excess_variance`."""
    structure, table, n = view.structure, view.tables.responses, len(persons.weights)
    rule, factors = structure.grid[RESPONSES], structure.curve_factors(RESPONSES)
    nudged = rule_at(rule.normal - _NUDGE), rule_at(rule.normal + _NUDGE)
    below, above = (structure.table(view.coefficients, RESPONSES, nodes) for nodes in nudged)
    slopes = (above - below) / (2 * _NUDGE)
    moments = _moments(structure, table, slopes)
    prior = rule.masses if len(factors) > 1 else structure.kind_masses(view.tables).sum(axis=TIMES)
    z, p_value = np.empty((2, n))
    for rows in np.array_split(np.arange(n), min(n, -(-n * len(prior) * len(factors) // _VALUES))):
        parts = map(persons.take(rows).measuring, factors)
        by_factor = [_at_nodes(structure, part, table, slopes, moments, prior) for part in parts]
        z[rows], p_value[rows] = _of_sum(np.array(by_factor)) if len(factors) > 1 else _averaged(by_factor[0])
    counts = persons.responses.per_person
    if excess:
        p_value = ndtr(ndtri(p_value) / np.sqrt(1 + excess * counts))
    return np.where(counts > 0, [z, p_value], np.nan)


def excess_variance(view: View, fitted: Sample) -> float:
    """What each response adds to the variance of 1 that the p-values' normal scores should have.

    This is an empirical null (Efron, 2004). Its SD is read off the persons who fit better than the median one, among
    whom no aberrant person is, and counts if it lies 2 SEs above 1. All the ``fitted`` have responses.
    """
    if not len(fitted.weights):
        return 0.0
    p_values = response_fit(view, fitted)[1]
    median, upper = ndtri(np.quantile(p_values, ndtr([0, 1])).clip(1e-15, 1 - 1e-15))
    if (sd := upper - median) < 1 + 2 * _DISTANCE_SE / np.sqrt(len(p_values)):
        return 0.0
    return float((sd**2 - 1) / fitted.responses.per_person.mean())


def flag_counts(table: pd.DataFrame) -> pd.DataFrame:
    """For each kind and level, the persons who are flagged, and how many chance would flag."""
    rows = [
        (kind, level, p_values.count(), (p_values <= level).sum(), level * p_values.count())
        for kind in ("responses", "times")
        if (p_values := table.get(f"{kind}_p_value")) is not None and p_values.count()
        for level in LEVELS
    ]
    return pd.DataFrame(rows, columns=["kind", "level", "n", "flagged", "expected"])


def is_excessive(counts: pd.DataFrame) -> bool:
    """Whether, at the strictest level, clearly over twice as many are flagged as chance would."""
    strict = counts[counts["level"] == LEVELS[0]]
    return bool((binom.sf(strict["flagged"] - 1, strict["n"], 2 * LEVELS[0]) < 0.05).any())


def flag_note(counts: pd.DataFrame) -> str:
    sentences = [
        f"At the {row.level:.0%} level the {row.kind} flag {row.flagged:,} of {row.n:,} persons, where chance "
        f"would flag {row.expected:,.0f}."
        for row in counts[counts["level"] == LEVELS[0]].itertuples()
    ]
    excess = (
        "So some persons work unlike the rest, as when they guess at a part of the test. A flag marks such a pattern, "
        "and does not tell its cause."
    )
    return " ".join(sentences + [excess] * is_excessive(counts))


class _AtNodes(NamedTuple):
    """Of the statistic, each (persons, nodes)."""

    excess: Array  # over its mean
    variance: Array
    third: Array  # cumulant
    posterior: Array


def _at_nodes(
    structure: Structure, persons: Sample, table: Array, slopes: Array, moments: Array, prior: Array
) -> _AtNodes:
    multipliers = persons.reading(structure, RESPONSES).matrix(len(slopes))
    seen = persons.by_slot(structure, RESPONSES, np.ones(len(persons.responses.value)))
    mean, ll, ls, ss, lll, lls, lss, sss = (seen @ moment for moment in moments)
    loglik, c = multipliers @ table, ls / (ss + _PRIOR_INFORMATION)
    return _AtNodes(
        loglik - mean - c * (multipliers @ slopes),
        np.maximum(ll - 2 * c * ls + c**2 * ss, 1e-100),
        lll - 3 * c * lls + 3 * c**2 * lss - c**3 * sss,
        softmax(loglik + np.log(prior + 1e-300), axis=1),
    )


def _of_sum(domains: Array) -> tuple[Array, Array]:
    """As `_averaged`, from each domain's `_at_nodes`. The statistic's posterior variance widens its distribution."""
    excess, variance, third, posterior = domains.swapaxes(0, 1)
    mean, square, variance, third = (posterior * [excess, excess**2, variance, third]).sum(axis=3)
    total, sd = mean.sum(axis=0), np.sqrt((variance + np.abs(square - mean**2)).sum(axis=0))
    return total / np.sqrt(variance.sum(axis=0)), lower_tail(total / sd, third.sum(axis=0) / sd**3)


def _averaged(at_nodes: _AtNodes) -> Array:
    """The posterior means of the standardised statistic, and of the chance of a lower one."""
    standard, skew = at_nodes.excess / np.sqrt(at_nodes.variance), at_nodes.third / at_nodes.variance**1.5
    return (at_nodes.posterior * [standard, lower_tail(standard, skew)]).sum(axis=2)


def _moments(structure: Structure, table: Array, slopes: Array) -> Array:
    """(8, slots, nodes): the mean of ℓ, then the central moments of ℓ and s of orders two and three."""
    edges, chances = Slots.of(structure, RESPONSES).row, np.exp(table)  # a slot has a row for each category
    mean = np.add.reduceat(chances * table, edges[:-1])
    logs = table - mean.repeat(np.diff(edges), axis=0)
    powers = (logs ** (order - k) * slopes**k for order in (2, 3) for k in range(order + 1))
    return np.array([mean, *(np.add.reduceat(chances * power, edges[:-1]) for power in powers)])


def lower_tail(standard: Array, skew: Array) -> Array:
    """The Wilson–Hilferty form of the gamma distribution function."""
    skew = np.where(np.abs(skew) < 1e-4, 1e-4, skew)
    return ndtr(6 / skew * (np.cbrt(1 + skew * standard / 2) - 1) + skew / 6)
