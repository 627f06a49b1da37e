"""Person fit: is this person's log-likelihood lower than the model expects at their level?

At a node, the log-likelihood ℓ and its slope s in the factor are sums of independent terms whose cumulants are
known. The statistic is ℓ − c s, with c the regression of ℓ on s: without that, the person's level would adapt to
their pattern and hide it (Snijders, 2001). A shifted gamma with the statistic's first three cumulants gives the
chance of a lower value.

That chance, averaged over the person's posterior, is a posterior predictive p-value, and is conservative (Meng, 1994).
It serves for responses, whose patterns are too few for an exact level. For times, the statistic's posterior mean is
referred to its own distribution, whose cumulants are the statistic's less those within the posterior.

With pacing, a node is a pair of a slowness and a pacing node. The loadings are centred, so ℓ hardly regresses on its
slope in pacing. With domains, the statistic is the sum of theirs, each at its own ability.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, softmax
from scipy.stats import binom

from bayes_spfa._basics.quadrature import Rule, rule_at
from bayes_spfa._basics.splines import basis
from bayes_spfa._basics.types import Array
from bayes_spfa._families import PACING, RESPONSES, TIMES, Structure
from bayes_spfa._likelihood import Sample, Slots
from bayes_spfa._likelihood.intervals import Intervals
from bayes_spfa._likelihood.pacing import tables_by_node
from bayes_spfa._likelihood.slots import whole_table

_VALUES = 800_000  # persons times nodes, at a time
_NUDGE = 1e-4
_PRIOR_INFORMATION = 1.0  # of the standard normal, which holds back that share of the adaptation
_FEWEST_TIMES = 3  # for each factor, for a posterior that is narrow enough to be taken off
#: Not knowing a factor costs about one time's share of the variance. A posterior that puts it above so many is that
#: of someone at an end of the scale, whom the prior pulls.
_MOST_LOST = 1.5
#: Flags are counted at these levels.
LEVELS = (0.01, 0.05)


def person_fit(structure: Structure, coefficients: Array, persons: Sample) -> pd.DataFrame:
    tables, columns, n = structure.tables(coefficients), {}, len(persons.weights)
    for kind, name in ((RESPONSES, "responses"), (TIMES, "times")):
        if kind not in structure.kinds:
            continue
        rule, factors = structure.grid[kind], 1 + (kind == TIMES and bool(structure.pacing))
        below, table, above = (
            tables_of_kind(structure, coefficients, kind, own)
            for own in (rule_at(rule.normal - _NUDGE), rule, rule_at(rule.normal + _NUDGE))
        )
        slopes = (above - below) / (2 * _NUDGE)
        moments = np.dstack(
            [
                _moments(structure, coefficients, kind, *own)
                for own in zip(table, slopes, range(len(table)), strict=True)
            ]
        )
        table, slopes = np.hstack(list(table)), np.hstack(list(slopes))
        own = structure.curve_factors(kind)
        prior = rule.masses if len(own) > 1 else tables.by_kind.sum(axis=1 - kind)
        found = np.full((2, n), np.nan)
        for rows in np.array_split(np.arange(n), min(n, -(-n * len(prior) * len(own) // _VALUES))):
            part = persons.take(rows)
            cells = part.cells(kind)
            each = [
                _at_nodes(structure, part.measuring(factor), kind, table, slopes, moments, prior)
                for factor in own
            ]
            if len(own) > 1:
                found[:, rows] = np.where(cells.per_person > 0, _of_sum(np.array(each)), np.nan)
                continue
            excess, variance, third, posterior = each[0]
            standard, skew = excess / np.sqrt(variance), third / variance**1.5
            exact = (cells.per_person >= factors * _FEWEST_TIMES) & (kind == TIMES)
            averaged = (cells.per_person > 0) & ~exact
            found[:, rows[exact]] = _of_mean(
                standard[exact], skew[exact], posterior[exact], cells.per_person[exact] / factors
            )
            found[:, rows[averaged]] = _averaged(standard[averaged], skew[averaged], posterior[averaged])
        columns[f"{name}_z"], columns[f"{name}_p_value"] = found
    return pd.DataFrame(columns)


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
        "So persons differ in ways that the model does not have, such as in how evenly they work. A flag then marks an "
        "unusual pattern, and its p-value overstates how rare that is."
    )
    return " ".join(sentences + [excess] * is_excessive(counts))


class _AtNodes(NamedTuple):
    """Of the statistic, each (persons, nodes)."""

    excess: Array  # over its mean
    variance: Array
    third: Array  # cumulant
    posterior: Array


def _at_nodes(
    structure: Structure,
    persons: Sample,
    kind: int,
    table: Array,
    slopes: Array,
    moments: Array,
    prior: Array,
) -> _AtNodes:
    multipliers = persons.reading(structure, kind).matrix(len(slopes))
    seen = persons.by_slot(structure, kind, np.ones(len(persons.cells(kind).value)))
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


def _averaged(standard: Array, skew: Array, posterior: Array) -> Array:
    """The posterior means of a statistic (persons, nodes), and of the chance of a lower one."""
    return (posterior * [standard, lower_tail(standard, skew)]).sum(axis=2)


def _of_mean(standard: Array, skew: Array, posterior: Array, counts: Array) -> tuple[Array, Array]:
    """The standardised posterior mean of a statistic (persons, nodes), and the chance of a lower one."""
    mean = (posterior * standard).sum(axis=1)
    second, third = ((posterior * (standard - mean[:, None]) ** power).sum(axis=1) for power in (2, 3))
    most = _MOST_LOST / counts
    third = third * np.minimum(most / (second + 1e-300), 1) ** 1.5
    sd = np.sqrt(1 - np.minimum(second, most))
    return mean / sd, lower_tail(mean / sd, ((posterior * skew).sum(axis=1) - third) / sd**3)


def tables_of_kind(structure: Structure, coefficients: Array, kind: int, rule: Rule) -> Array:
    """A kind's whole table on a rule: one for each node of pacing, or else one."""
    tables = structure.table(coefficients, kind, rule)[None]
    if structure.pacing and kind == TIMES:
        tables = tables_by_node(Slots.of(structure, kind), tables[0], structure.pacing_rows(coefficients))
    return np.array([whole_table(structure, kind, own) for own in tables])


def _moments(
    structure: Structure, coefficients: Array, kind: int, table: Array, slopes: Array, pacing: int
) -> Array:
    """(8, slots, nodes): the mean of ℓ, then the central moments of ℓ and s of orders two and three.

    They are those at one node of ``pacing``, if that moves the variables.
    """
    rule, layout = structure.grid[kind], Slots.of(structure, kind)
    result = np.empty((8, len(layout.variable), len(rule)))
    for family, values, slots in layout.batches(coefficients):
        height = family.rows // family.versions
        rows = layout.row[slots, None] + np.arange(height)
        outcomes, _, features = family.outcomes
        if kind == TIMES:  # a time beyond the fitted range is read as its nearest end
            features = basis(outcomes.clip(0, 1), height)
        logs, slope = (features[:, :height] @ own[rows] for own in (table, slopes))
        chances = family.all_probabilities(values, rule)
        if structure.pacing and kind == TIMES:
            exp_tilts = structure.exp_tilts(coefficients, family, structure.rules[PACING].normal[[pacing]])
            chances = chances * exp_tilts.repeat(family.versions, axis=0).swapaxes(1, 2)
            chances /= chances.sum(axis=1, keepdims=True)
        if layout.intervals:
            chances, further = _with_intervals(layout.intervals, slots, chances)
            logs, slope = (
                np.hstack([own, whole[further]]) for own, whole in ((logs, table), (slope, slopes))
            )
        mean = (chances * logs).sum(axis=1)
        logs = logs - mean[:, None]
        central = [
            (chances * logs ** (order - k) * slope**k).sum(axis=1)
            for order in (2, 3)
            for k in range(order + 1)
        ]
        result[:, slots] = mean, *central
    return result


def _with_intervals(intervals: Intervals, slots: slice, chances: Array) -> tuple[Array, Array]:
    """The chances with the intervals as further outcomes, and the rows that those read, (slots, intervals)."""
    outcomes = [intervals.outcomes(slot) for slot in range(slots.start, slots.stop)]
    rows = np.zeros((len(outcomes), max(len(further) for further, _, _ in outcomes)), dtype=np.int64)
    shares = np.zeros((*rows.shape, chances.shape[1]))
    for k, (further, starts, ends) in enumerate(outcomes):
        rows[k, : len(further)] = further
        shares[k, : len(further)] = intervals.structure.outcome_shares(starts, ends)
    return np.hstack([chances * (1 - shares.sum(axis=1))[:, :, None], shares @ chances]), rows


def lower_tail(standard: Array, skew: Array) -> Array:
    """The Wilson–Hilferty form of the gamma distribution function."""
    skew = np.where(np.abs(skew) < 1e-4, 1e-4, skew)
    return ndtr(6 / skew * (np.cbrt(1 + skew * standard / 2) - 1) + skew / 6)
