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

_VALUES = 800_000  # persons times nodes, at a time
_NUDGE = 1e-4
_PRIOR_INFORMATION = 1.0  # of the standard normal, which holds back that share of the adaptation
#: In a normal sample, the SE of the distance from the median to the quantile 1 SD above it, times the root of the size.
_DISTANCE_SE = 1.48
#: Flags are counted at these levels.
LEVELS = (0.01, 0.05)


def response_fit(structure: Structure, coefficients: Array, persons: Sample, excess: float = 0.0) -> Array:
    """Each person's standardised statistic and its p-value, (2, persons). ``excess`` is from `excess_variance`."""
    rule, factors, n = structure.grid[RESPONSES], structure.curve_factors(RESPONSES), len(persons.weights)
    below, table, above = (
        structure.table(coefficients, RESPONSES, own)
        for own in (rule_at(rule.normal - _NUDGE), rule, rule_at(rule.normal + _NUDGE))
    )
    slopes = (above - below) / (2 * _NUDGE)
    moments = _moments(structure, coefficients, table, slopes)
    prior = (
        rule.masses
        if len(factors) > 1
        else structure.kind_masses(structure.tables(coefficients)).sum(axis=TIMES)
    )
    found = np.empty((2, n))
    for rows in np.array_split(np.arange(n), min(n, -(-n * len(prior) * len(factors) // _VALUES))):
        part = persons.take(rows)
        each = [_at_nodes(structure, part.measuring(own), table, slopes, moments, prior) for own in factors]
        found[:, rows] = _of_sum(np.array(each)) if len(factors) > 1 else _averaged(each[0])
    counts = persons.responses.per_person
    if excess:
        found[1] = ndtr(ndtri(found[1]) / np.sqrt(1 + excess * counts))
    return np.where(counts > 0, found, np.nan)


def excess_variance(structure: Structure, coefficients: Array, fitted: Sample) -> float:
    """What each response adds to the variance of 1 that the p-values' normal scores should have.

    This is an empirical null (Efron, 2004). Its SD is read off the persons who fit better than the median one, among
    whom no aberrant person is, and counts if it lies 2 SEs above 1.
    """
    counts = fitted.responses.per_person
    if not (known := counts > 0).any():
        return 0.0
    p_values = response_fit(structure, coefficients, fitted)[1, known]
    median, upper = ndtri(np.quantile(p_values, ndtr([0, 1])).clip(1e-15, 1 - 1e-15))
    if (sd := upper - median) < 1 + 2 * _DISTANCE_SE / np.sqrt(known.sum()):
        return 0.0
    return float((sd**2 - 1) / counts[known].mean())


def flag_counts(table: pd.DataFrame) -> pd.DataFrame:
    """For each kind and level, the persons who are flagged, and how many chance would flag."""
    rows = [
        (name.removesuffix("_p_value"), level, own.count(), (own <= level).sum(), level * own.count())
        for name, own in table.filter(like="p_value").items()
        for level in LEVELS
        if own.count()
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


def _moments(structure: Structure, coefficients: Array, table: Array, slopes: Array) -> Array:
    """(8, slots, nodes): the mean of ℓ, then the central moments of ℓ and s of orders two and three."""
    rule, layout = structure.grid[RESPONSES], Slots.of(structure, RESPONSES)
    result = np.empty((8, len(layout.variable), len(rule)))
    for family, values, slots in layout.batches(coefficients):
        rows = layout.row[slots, None] + np.arange(family.rows // family.versions)
        logs, slope, chances = table[rows], slopes[rows], family.all_probabilities(values, rule)
        mean = (chances * logs).sum(axis=1)
        logs = logs - mean[:, None]
        central = [
            (chances * logs ** (order - k) * slope**k).sum(axis=1)
            for order in (2, 3)
            for k in range(order + 1)
        ]
        result[:, slots] = mean, *central
    return result


def lower_tail(standard: Array, skew: Array) -> Array:
    """The Wilson–Hilferty form of the gamma distribution function."""
    skew = np.where(np.abs(skew) < 1e-4, 1e-4, skew)
    return ndtr(6 / skew * (np.cbrt(1 + skew * standard / 2) - 1) + skew / 6)
