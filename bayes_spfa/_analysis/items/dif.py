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
from bayes_spfa._view.variables import (
    bounded_score,
    curve_factors,
    score_matrix,
    variable_items,
    variable_numbers,
)
from bayes_spfa._view.view import View

#: A flag needs an RMSD of this, in shares of the top score or in natural logs of the time, and a p-value below that.
LEAST_RMSD, LEVEL = 0.1, 0.01
FEWEST_PERSONS = 10
#: A group's information borrows so many persons' worth from all groups, which steadies that of a small one.
_BORROWED = 100


class Dif(NamedTuple):
    """Arrays (variables, groups), and for the curves a list over the variables of (groups, nodes)."""

    n: Array
    rmsd: Array
    mean_difference: Array
    p_value: Array
    flagged: Array
    group_curves: list[Array]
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


def dif(view: View, design: SurveyDesign, free: frozenset[str]) -> Dif:
    """The ``free`` items are released from the start. All are compared at their central curves."""
    view = view.on(replace(view.in_fit().sample, free_curves=False))
    outcomes, sums, count = view.outcomes, _sums(view, design), len(view.outcomes.chances)
    axes, judged = np.array([outcomes.axis(k) for k in range(count)]), sums.persons >= FEWEST_PERSONS
    judged &= judged.sum(axis=1, keepdims=True) > 1
    released = judged & np.isin(variable_items(view.structure), list(free))[:, None]
    freedom = _freedom(design)
    while True:
        estimates = [_in_group(sums, group, released[:, group]) for group in range(judged.shape[1])]
        deltas = _Deltas._make(np.stack(field, axis=1) for field in zip(*estimates, strict=True))
        references, statistics = _contrasts(deltas, judged, released)
        curves = [tilted_curves(view, k, sums.narrowing[k] * deltas.estimate[k]) for k in range(count)]
        others = [tilted_curves(view, k, sums.narrowing[k] * references[k]) for k in range(count)]
        mean, rmsd = np.stack([*map(curve_gaps, curves, others, sums.densities)], axis=1)
        p_value = hotelling(statistics, freedom)
        flagged = judged & (rmsd >= LEAST_RMSD) & (p_value <= LEVEL)
        clearest = _clearest(np.where(flagged & ~released, statistics, 0), released, judged, axes)
        if not clearest.any():
            break
        released |= clearest
    rmsd, mean, p_value = np.where(judged, [rmsd, mean, p_value], np.nan)
    nodes, untested = [view.node_scores(axis)[0] for axis in axes], np.isnan(freedom)
    shift = _shift(sums, released, _moves(view))
    return Dif(sums.persons, rmsd, mean, p_value, flagged, curves, others, nodes, released, untested, shift)


def curve_gaps(first: Array, second: Array, density: Array) -> Array:
    """The mean and the root mean square of the first curve less the second, under a density on the last axis."""
    gaps = first - second
    return np.array([(gaps * density).sum(axis=-1), np.sqrt((gaps**2 * density).sum(axis=-1))])


def hotelling(wald: Array, freedom: Array | float) -> Array:
    """The p-value of a Wald statistic of two δs, whose variance has those degrees of freedom."""
    return stats.f.sf(wald * (freedom - 1) / (2 * freedom), 2, freedom - 1)


class _Persons(NamedTuple):
    slopes: Array  # (persons, columns)
    seen: Array  # (persons, variables)
    posteriors: list[Array]  # of each factor, (persons, nodes)
    moments: Array  # (3, persons, variables): the error, its square, and the square that the model expects


def person_slopes(view: View, persons: Sample) -> _Persons:
    structure, parts = view.structure, []
    scores = [view.node_scores(factor.axis)[0] for factor in structure.axes]
    curves = {}  # (4, slots, nodes): the mean, its square, the mean square, and the mean times the factor
    for kind in structure.kinds:
        mean = view.outcomes.by_slot(kind, partial(bounded_score, structure))
        square = view.outcomes.by_slot(kind, partial(bounded_score, structure, power=2))
        for factor in structure.curve_factors(kind):
            nodes = np.resize(scores[factor.axis], mean.shape[1])
            curves[factor] = np.array([mean, mean**2, square, mean * nodes])
    chunks = zip(view.chunks(persons, joint=True), view.chunks(persons.without_cells()), strict=True)
    for (_, chunk, after), (_, _, before) in chunks:
        changes = zip(after.margins, before.margins, scores, strict=True)
        nuisances = np.column_stack([(new - old) @ z**power for new, old, z in changes for power in (1, 2)])
        if structure.specific_factors:  # the general ability's slopes are next to a sum of theirs
            nuisances[:, 2 * ABILITY : 2 * ABILITY + 2] = 0
        columns = enumerate(score_matrix(structure, chunk).T)
        values = np.column_stack([bounded_score(structure, k, column) for k, column in columns])
        seen, levels, means = ~np.isnan(values), np.empty(values.shape), np.zeros((4, *values.shape))
        for factor, of_factor in curves.items():
            measured, variables = chunk.measuring(factor), variable_numbers(structure, factor.kind)
            cells, slots = measured.cells(factor.kind), measured.slots(structure, factor.kind)
            at_slots = after.of_variables(factor) @ of_factor.swapaxes(1, 2)
            means[:, cells.person, variables[cells.variable]] = at_slots[:, cells.person, slots]
            levels[:, variables[factor.positions]] = after.margins[factor.axis] @ scores[factor.axis][:, None]
        values, (mean, mean_squared, square, with_level) = np.nan_to_num(values), means
        squared_errors = values**2 - 2 * values * mean + mean_squared
        moments = np.array([values - mean, squared_errors, square - mean_squared])
        slopes = np.dstack([moments[0], values * levels - with_level]).reshape(len(values), -1)
        parts.append((np.hstack([nuisances, slopes]), seen, moments.swapaxes(0, 1), *after.margins))
    slopes, seen, moments, *margins = map(np.concatenate, zip(*parts, strict=True))
    return _Persons(slopes, seen, margins, moments.swapaxes(0, 1))


def _sums(view: View, design: SurveyDesign) -> _Sums:
    sample, outcomes, parts, sizes = view.sample, view.outcomes, [], np.bincount(design.groups)
    within, modelled = np.zeros((2, len(outcomes.chances)))
    for group, members in enumerate(design.members):
        slopes, seen, posteriors, moments = person_slopes(view, sample.take(members))
        weights = sample.weights[members, None] / sample.weights[members].mean()
        centred = slopes - (weights * slopes).mean(axis=0)
        deviations = design.deviations_within(group, weights * centred)
        mass = [(weights[:, 0] * has_it) @ posteriors[outcomes.axis(k)] for k, has_it in enumerate(seen.T)]
        errors, squares, expected = (weights * moments).sum(axis=1)
        within += squares - errors**2 / ((weights * seen).sum(axis=0) + 1e-300)
        modelled += expected
        matrices = centred.T @ (weights * centred), deviations.T @ deviations
        parts.append(((weights * slopes).sum(axis=0), *matrices, seen.sum(axis=0), mass))
    *fields, masses = zip(*parts, strict=True)
    totals, information, variance, persons = map(np.array, fields)
    information = _steadied(information, sizes, sizes > 0)
    variance = _steadied(variance, sizes, design.group_freedom > 0)
    by_variable = map(np.array, zip(*masses, strict=True))
    densities = [mass / (mass.sum(axis=1, keepdims=True) + 1e-300) for mass in by_variable]
    narrowing = within / (modelled + 1e-300)
    return _Sums(totals, information, variance, persons.T, densities, narrowing)


def _steadied(matrices: Array, sizes: Array, known: Array) -> Array:
    return np.tensordot(_borrowing(sizes, known) * sizes[:, None] / sizes, matrices, 1)


def _borrowing(sizes: Array, known: Array) -> Array:
    """(groups, groups): the shares in which a group's matrix per person is made of the ``known`` groups' own."""
    counted = sizes * known
    return (np.diag(counted) + _BORROWED * counted / max(counted.sum(), 1)) / (counted + _BORROWED)[:, None]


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
    for number, variable in enumerate(np.flatnonzero(released)):
        pair = slice(nuisances + 2 * number, nuisances + 2 * number + 2)
        adjusted[free, variable] = inverse[:, pair] @ np.linalg.pinv(inverse[pair, pair], hermitian=True)
    adjusted = np.ascontiguousarray(adjusted.transpose(1, 2, 0))
    rows = sparse.csr_array(adjusted.reshape(2 * count, -1))
    precision, spread = (
        (rows @ matrix).reshape(adjusted.shape) @ adjusted.transpose(0, 2, 1) + 1e-12 * np.eye(2)
        for matrix in (information, sums.variance[group])
    )
    inverse = np.linalg.inv(precision)
    estimate = (inverse @ (adjusted @ sums.slopes[group])[:, :, None])[:, :, 0]
    return _Deltas(estimate, precision, inverse @ spread @ inverse)


def _moves(view: View) -> Array:
    """From the tilts of all axes to the means of the factors that have curves. A domain's tilt moves the others too."""
    structure = view.structure
    moves, axes = np.eye(len(structure.axes)), len(structure.rules)
    if structure.specific_factors:
        moves[axes:, axes:] = DomainPriors(structure, view.latent_tables).correlations
    return moves[[factor.axis for factor in curve_factors(structure)]]


def _shift(sums: _Sums, released: Array, moves: Array) -> float:
    """The Newton step of the groups' means, once the released variables have their δs."""
    shifts = []
    for information, slopes, is_released in zip(sums.information, sums.slopes, released.T, strict=True):
        free = np.flatnonzero(np.r_[np.ones(len(slopes) - 2 * len(is_released)), is_released.repeat(2)])
        step = np.linalg.pinv(information[np.ix_(free, free)], 1e-10, hermitian=True) @ slopes[free]
        shifts.append(np.abs(moves @ step[: 2 * moves.shape[1] : 2]).max() * is_released.any())
    return float(max(shifts))


def _contrasts(estimates: _Deltas, judged: Array, released: Array) -> tuple[Array, Array]:
    """The precision-weighted mean of the other groups' δ, and the Wald statistic of the difference from it."""
    deltas, precisions, variances = estimates
    others = judged[:, None, :] & ~np.eye(judged.shape[1], dtype=bool)
    anchors = others & ~released[:, None, :]
    members = 1.0 * np.where(anchors.any(axis=2, keepdims=True), anchors, others)
    over_members = partial(np.einsum, "jgh,jhab->jgab", members)
    inverse = np.linalg.inv(over_members(precisions) + 1e-12 * np.eye(2))
    reference = (inverse @ over_members(precisions @ deltas[..., None]))[..., 0]
    variance = variances + inverse @ over_members(precisions @ variances @ precisions) @ inverse
    gaps = (deltas - reference)[..., None]
    return reference, (gaps * np.linalg.solve(variance, gaps)).sum(axis=(2, 3))


def tilted_curves(view: View, variable: int, deltas: Array) -> Array:
    """The expected share of the top score, or the mean log time less that of the shortest, (groups, nodes)."""
    structure, outcomes = view.structure, view.outcomes
    scores = outcomes.recorded(variable, partial(bounded_score, structure, variable))
    tilts = deltas[:, :1] + deltas[:, 1:] * view.node_scores(outcomes.axis(variable))[0]
    logs = np.log(outcomes.chances[variable][0] + 1e-300) + scores[:, None] * tilts[:, None]
    if outcomes.kind(variable) == TIMES:
        scores = np.log(10) * structure.decades[variable] * outcomes.recorded(variable)
    return scores @ softmax(logs, axis=1)


def _clearest(statistics: Array, released: Array, judged: Array, axes: Array) -> Array:
    """The new flags that are the largest of their variable, and of their group's factor. Half the variables stay."""
    chosen = np.zeros(statistics.shape, dtype=bool)
    for on_axis in (axes == axis for axis in np.unique(axes)):
        open_ = statistics[on_axis] * (2 * (released[on_axis].sum(axis=0) + 1) <= judged[on_axis].sum(axis=0))
        tops = np.maximum(open_.max(axis=0), open_.max(axis=1, keepdims=True))
        chosen[on_axis] = (open_ > 0) & (open_ >= tops * (1 - 1e-6))
    return chosen
