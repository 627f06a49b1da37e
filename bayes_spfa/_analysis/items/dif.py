"""Differential item functioning: does a variable work in one group as in the others, at the same level of its factor?

1. In each group, a variable's distribution may be tilted by exp(score · (δ₀ + δ₁ z)). Each person's posterior gives
   their slope of the log-likelihood by every δ, and by their group's means and SDs.
2. One Newton step from the fit estimates a group's δ, with the means and SDs left free (cf. Glas, 1998).
3. A Wald test compares it with the other groups' (Lord, 1980). Its variance respects the survey's design, and
   the statistic is referred to Hotelling's T² with the degrees of freedom of the groups that make up that variance.
4. The clearest flags get free δs too, so that they no longer bend their group's scale, and leave the other groups'
   reference. Steps 2 to 4 repeat until no flag is new.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse, stats
from scipy.special import softmax

from bayes_spfa._analysis.populations.design import SurveyDesign
from bayes_spfa._basics.types import Array
from bayes_spfa._families import ABILITY, TIMES
from bayes_spfa._likelihood import Sample
from bayes_spfa._parts.domains.priors import DomainPriors
from bayes_spfa._structure import Structure
from bayes_spfa._view.outcomes import Outcomes
from bayes_spfa._view.simulation import limit_table
from bayes_spfa._view.variables import bounded_score, score_matrix

#: A flag needs an RMSD of this, in shares of the top score or in natural logs of the time, and a p-value below that.
LEAST_RMSD, LEVEL = 0.1, 0.01
FEWEST_PERSONS = 10
#: A group's information borrows so many persons' worth from all groups, which steadies that of a small one.
_BORROWED = 100


class Dif(NamedTuple):
    """Arrays (variables, groups), and for the curves a list over the variables of (groups, nodes)."""

    persons: Array
    rmsd: Array
    mean_difference: Array
    p_value: Array
    flagged: Array
    own_curves: list[Array]
    other_curves: list[Array]
    nodes: list[Array]  # the normal scores of each variable's curves
    released: Array  # by step 4, or from the start
    untested: Array  # the groups that have too few clusters for a test
    shift: float  # the most that the release moves a group's mean, in SDs


@dataclass(frozen=True)
class _Sums:
    """Over each group's persons. A column is a nuisance (a factor's mean or SD), or one of a variable's two δs."""

    slopes: Array  # (groups, columns)
    information: Array  # (groups, columns, columns)
    variance: Array  # of the slopes, likewise
    persons: Array  # (variables, groups): how many have the variable
    densities: list[Array]  # for each variable, (groups, nodes): the pooled posterior of those persons
    #: For each variable, its variance within the groups over the model's, which holds the DIF's too. A δ is
    #: estimated against the first and tilts a distribution that has the second.
    narrowing: Array


def dif(
    structure: Structure, coefficients: Array, sample: Sample, design: SurveyDesign, free: frozenset[str]
) -> Dif:
    """The ``free`` items are released from the start. All are compared at their central curves."""
    sample = replace(sample.take(np.flatnonzero(sample.weights)), own_curves=False)
    outcomes = Outcomes(structure, coefficients, limit_table(structure, sample))
    sums, count = _sums(outcomes, coefficients, sample, design), len(outcomes.chances)
    axes, judged = np.array([outcomes.axis(k) for k in range(count)]), sums.persons >= FEWEST_PERSONS
    judged &= judged.sum(axis=1, keepdims=True) > 1
    names = (*structure.time_names, *structure.response_names)
    released = judged & np.array([name in free for name in names])[:, None]
    freedom = _freedom(design)
    while True:
        estimates = [_in_group(sums, group, released[:, group]) for group in range(judged.shape[1])]
        found = _Deltas._make(np.stack(part, axis=1) for part in zip(*estimates, strict=True))
        others, statistics = _contrasts(found, judged, released)
        curves = [
            [tilted_curves(outcomes, coefficients, k, sums.narrowing[k] * deltas[k]) for k in range(count)]
            for deltas in (found.estimate, others)
        ]
        gaps = [first - second for first, second in zip(*curves, strict=True)]
        mean, square = (
            np.array([(gap**p * mass).sum(axis=1) for gap, mass in zip(gaps, sums.densities, strict=True)])
            for p in (1, 2)
        )
        p_value = stats.f.sf(statistics * (freedom - 1) / (2 * freedom), 2, freedom - 1)
        flagged = judged & (np.sqrt(square) >= LEAST_RMSD) & (p_value <= LEVEL)
        clearest = _clearest(np.where(flagged & ~released, statistics, 0), released, judged, axes)
        if not clearest.any():
            rmsd, mean, p_value = (
                np.where(judged, each, np.nan) for each in (np.sqrt(square), mean, p_value)
            )
            nodes = [structure.node_scores(coefficients, axis)[0] for axis in axes]
            return Dif(
                persons=sums.persons,
                rmsd=rmsd,
                mean_difference=mean,
                p_value=p_value,
                flagged=flagged,
                own_curves=curves[0],
                other_curves=curves[1],
                nodes=nodes,
                released=released,
                untested=np.isnan(freedom),
                shift=_shift(sums, released, _moves(structure, coefficients)),
            )
        released |= clearest


class _Persons(NamedTuple):
    slopes: Array  # (persons, columns)
    seen: Array  # (persons, variables)
    posteriors: list[Array]  # of each factor, (persons, nodes)
    moments: Array  # (3, persons, variables): the error, its square, and the square that the model expects


def person_slopes(outcomes: Outcomes, coefficients: Array, persons: Sample) -> _Persons:
    structure = outcomes.structure
    tables, parts = structure.tables(coefficients), []
    scores = [structure.node_scores(coefficients, axis)[0] for axis in range(len(structure.axes))]
    curves = {}  # (4, slots, nodes): the mean, its square, the mean square, and the mean times the factor
    for kind in structure.kinds:
        mean, square = (
            outcomes.by_slot(kind, partial(bounded_score, structure, power=power)) for power in (1, 2)
        )
        for factor in structure.curve_factors(kind):
            nodes = np.resize(scores[factor.axis], mean.shape[1])
            curves[factor] = np.array([mean, mean**2, square, mean * nodes])
    priors = persons.without_cells().posteriors(structure, tables)
    for (place, after), (_, before) in zip(
        persons.posteriors(structure, tables, joint=True), priors, strict=True
    ):
        part = persons.take(np.arange(len(persons.weights))[place])
        changes = zip(after.margins, before.margins, scores, strict=True)
        nuisances = np.column_stack([(new - old) @ z**power for new, old, z in changes for power in (1, 2)])
        if structure.specific_factors:  # the general ability's slopes are next to a sum of theirs
            nuisances[:, 2 * ABILITY : 2 * ABILITY + 2] = 0
        values = score_matrix(structure, part)
        values = np.column_stack([bounded_score(structure, k, own) for k, own in enumerate(values.T)])
        seen, levels, means = ~np.isnan(values), np.empty(values.shape), np.zeros((4, *values.shape))
        for factor, own in curves.items():
            kind, measured = factor.kind, part.measuring(factor)
            cells, first = measured.cells(kind), kind * len(structure.time_names)
            at_slots = after.of_variables(factor) @ own.swapaxes(1, 2)
            means[:, cells.person, first + cells.variable] = at_slots[
                :, cells.person, measured.slots(structure, kind)
            ]
            levels[:, first + factor.positions] = (after.margins[factor.axis] @ scores[factor.axis])[:, None]
        values, (mean, mean_squared, square, with_level) = np.nan_to_num(values), means
        moments = np.array(
            [values - mean, values**2 - 2 * values * mean + mean_squared, square - mean_squared]
        )
        slopes = np.dstack([moments[0], values * levels - with_level]).reshape(len(values), -1)
        parts.append((np.hstack([nuisances, slopes]), seen, moments.swapaxes(0, 1), *after.margins))
    slopes, seen, moments, *margins = map(np.concatenate, zip(*parts, strict=True))
    return _Persons(slopes, seen, margins, moments.swapaxes(0, 1))


def _sums(outcomes: Outcomes, coefficients: Array, sample: Sample, design: SurveyDesign) -> _Sums:
    parts, sizes = [], np.bincount(design.groups)
    within, modelled = np.zeros((2, len(outcomes.chances)))
    for group, members in enumerate(design.members):
        slopes, seen, posteriors, moments = person_slopes(outcomes, coefficients, sample.take(members))
        weights = sample.weights[members, None] / sample.weights[members].mean()
        centred = slopes - (weights * slopes).mean(axis=0)
        deviations = design.deviations_within(group, weights * centred)
        mass = [(weights[:, 0] * own) @ posteriors[outcomes.axis(k)] for k, own in enumerate(seen.T)]
        errors, squares, expected = (weights * moments).sum(axis=1)
        within += squares - errors**2 / ((weights * seen).sum(axis=0) + 1e-300)
        modelled += expected
        matrices = centred.T @ (weights * centred), deviations.T @ deviations
        parts.append(((weights * slopes).sum(axis=0), *matrices, seen.sum(axis=0), mass))
    totals, information, variance, persons, masses = zip(*parts, strict=True)
    steadied = [
        np.tensordot(_borrowing(sizes, known) * sizes[:, None] / sizes, np.array(own), 1)
        for own, known in ((information, sizes > 0), (variance, design.group_freedom > 0))
    ]
    densities = [
        np.array(own) / (np.sum(own, axis=1, keepdims=True) + 1e-300) for own in zip(*masses, strict=True)
    ]
    narrowing = within / (modelled + 1e-300)
    return _Sums(np.array(totals), steadied[0], steadied[1], np.array(persons).T, densities, narrowing)


def _borrowing(sizes: Array, known: Array) -> Array:
    """(groups, groups): the shares in which a group's matrix per person is made of the ``known`` groups' own."""
    own = sizes * known
    return (np.diag(own) + _BORROWED * own / max(own.sum(), 1)) / (own + _BORROWED)[:, None]


def _freedom(design: SurveyDesign) -> Array:
    """Of each group's comparison with the others; NaN if there are too few for a test of two δs."""
    sizes, known = np.bincount(design.groups), design.group_freedom > 0
    parts = np.where(np.eye(len(sizes)), 1, sizes / (sizes.sum() - sizes)[:, None])
    freedom = design.combined_freedom(parts**2 * design.group_variances @ _borrowing(sizes, known))
    return np.where(known & (freedom > 1 + 1e-6), freedom, np.nan)


class _Deltas(NamedTuple):
    """Each variable's δ, (variables, …, 2), with two matrices of (2, 2) for each."""

    estimate: Array
    precision: Array
    variance: Array


def _in_group(sums: _Sums, group: int, released: Array) -> _Deltas:
    information, count = sums.information[group], len(released)
    nuisances = len(information) - 2 * count
    columns = nuisances + np.arange(2 * count).reshape(count, 2)
    adjusted = np.eye(len(information))[:, columns]  # what is left of each δ's slope after the nuisances'
    free = np.r_[np.arange(nuisances), columns[released].ravel()]
    inverse = np.linalg.pinv(information[np.ix_(free, free)], 1e-10, hermitian=True)
    shares = inverse @ information[np.ix_(free, columns[~released].ravel())]
    adjusted[np.ix_(free, ~released)] -= shares.reshape(len(free), -1, 2)
    # A released δ is adjusted for all the other free columns. The partitioned inverse gives that without a new one.
    for variable, pair in zip(
        np.flatnonzero(released), np.arange(nuisances, len(free)).reshape(-1, 2), strict=True
    ):
        adjusted[free, variable] = inverse[:, pair] @ np.linalg.pinv(
            inverse[np.ix_(pair, pair)], hermitian=True
        )
    adjusted = np.ascontiguousarray(adjusted.transpose(1, 2, 0))
    rows = sparse.csr_array(adjusted.reshape(2 * count, -1))
    precision, spread = (
        (rows @ own).reshape(adjusted.shape) @ adjusted.transpose(0, 2, 1) + 1e-12 * np.eye(2)
        for own in (information, sums.variance[group])
    )
    inverse = np.linalg.inv(precision)
    return _Deltas(
        (inverse @ (adjusted @ sums.slopes[group])[:, :, None])[:, :, 0],
        precision,
        inverse @ spread @ inverse,
    )


def _moves(structure: Structure, coefficients: Array) -> Array:
    """From the tilts of all axes to the means of the factors that have curves. A domain's tilt moves the others too."""
    moves, axes = np.eye(len(structure.axes)), len(structure.rules)
    if structure.specific_factors:
        moves[axes:, axes:] = DomainPriors(structure, structure.latent_tables(coefficients)).correlations
    return moves[[factor.axis for kind in structure.kinds for factor in structure.curve_factors(kind)]]


def _shift(sums: _Sums, released: Array, moves: Array) -> float:
    """The Newton step of the groups' means, once the released variables have their δs."""
    shifts = []
    for information, slopes, own in zip(sums.information, sums.slopes, released.T, strict=True):
        free = np.flatnonzero(np.r_[np.ones(len(slopes) - 2 * len(own)), own.repeat(2)])
        step = np.linalg.pinv(information[np.ix_(free, free)], 1e-10, hermitian=True) @ slopes[free]
        shifts.append(np.abs(moves @ step[: 2 * moves.shape[1] : 2]).max() * own.any())
    return float(max(shifts))


class _Contrasts(NamedTuple):
    reference: Array  # the precision-weighted mean of the other groups' δ
    wald: Array  # of the difference from it


def _contrasts(found: _Deltas, judged: Array, released: Array) -> _Contrasts:
    deltas, precisions, variances = found
    others = judged[:, None, :] & ~np.eye(judged.shape[1], dtype=bool)
    anchors = others & ~released[:, None, :]
    members = 1.0 * np.where(anchors.any(axis=2, keepdims=True), anchors, others)
    inverse = np.linalg.inv(np.einsum("jgh,jhab->jgab", members, precisions) + 1e-12 * np.eye(2))
    reference = (inverse @ np.einsum("jgh,jhab->jgab", members, precisions @ deltas[..., None]))[..., 0]
    variance = (
        variances
        + inverse @ np.einsum("jgh,jhab->jgab", members, precisions @ variances @ precisions) @ inverse
    )
    gaps = (deltas - reference)[..., None]
    return _Contrasts(reference, (gaps * np.linalg.solve(variance, gaps)).sum(axis=(2, 3)))


def tilted_curves(outcomes: Outcomes, coefficients: Array, variable: int, deltas: Array) -> Array:
    """The expected share of the top score, or the mean log time less that of the shortest, (groups, nodes)."""
    structure, kind = outcomes.structure, outcomes.kind(variable)
    scores = outcomes.recorded(variable, partial(bounded_score, structure, variable))
    tilts = deltas[:, :1] + deltas[:, 1:] * structure.node_scores(coefficients, outcomes.axis(variable))[0]
    chances = softmax(
        np.log(outcomes.chances[variable][0] + 1e-300) + scores[:, None] * tilts[:, None], axis=1
    )
    return (
        np.log(10) * structure.decades[variable] * outcomes.recorded(variable) if kind == TIMES else scores
    ) @ chances


def _clearest(statistics: Array, released: Array, judged: Array, axes: Array) -> Array:
    """The new flags that are the largest of their variable, and of their group's factor. Half the variables stay."""
    chosen = np.zeros(statistics.shape, dtype=bool)
    for own in (axes == axis for axis in np.unique(axes)):
        open_ = statistics[own] * (2 * (released[own].sum(axis=0) + 1) <= judged[own].sum(axis=0))
        tops = np.maximum(open_.max(axis=0), open_.max(axis=1, keepdims=True))
        chosen[own] = (open_ > 0) & (open_ >= tops * (1 - 1e-6))
    return chosen
