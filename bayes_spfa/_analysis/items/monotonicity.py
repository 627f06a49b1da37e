"""Whether a variable falls as its factor rises: in the data, and in a fit's own free curves.

A fitted curve cannot tell, as a rising one goes flat and a free one bends the scale to suit itself. So a variable is
regressed on the scale that the others hold, as in a check of manifest monotonicity (Junker & Sijtsma, 2000):

1. Rank the persons who have the variable by their EAP score from the factor's other variables.
2. Regress the variable on that rank among all of them, and within overlapping halves, quarters and eighths.
3. It falls if a slope is clearly negative (cf. Hall & Heckman, 2000), and the fall is large enough to matter.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, softmax

from bayes_spfa._basics.types import Array
from bayes_spfa._families import RESPONSES, TIMES
from bayes_spfa._likelihood import Sample
from bayes_spfa._likelihood.slots import whole_table
from bayes_spfa._structure import Factor
from bayes_spfa._view.association import curve_rule
from bayes_spfa._view.variables import (
    bounded_score,
    cell_scores,
    cell_versions,
    curve_factors,
    score_ranges,
    variable_numbers,
)
from bayes_spfa._view.view import View

#: The greatest chance that any variable of a test is accused, were all their curves flat.
LEVEL = 0.05
#: A fall counts from this many of the variable's SDs: 5 points of a share near a half, or about 5% of a time.
LEAST_FALL = 0.1
#: The stretches, as the shares of the persons below their ends. The first is the whole.
_STRETCHES = np.array([(k / (2 * n), (k + 2) / (2 * n)) for n in (1, 2, 4, 8) for k in range(2 * n - 1)])
#: Of the level. The whole gets half, as a wrong key is the usual fault.
_SHARES = np.r_[0.5, np.full(len(_STRETCHES) - 1, 0.5 / (len(_STRETCHES) - 1))]
_FEWEST_PERSONS = 20
#: A test's curve is judged where 99% of the persons are, and falls if it loses this share of its range.
_REACH, _LEAST_TEST_FALL = 2.5, 0.01
#: By so much a score must pass the perfect paper's.
_LEAST_LEAD = 0.01


class Fall(NamedTuple):
    """The clearest fall of one variable."""

    variable: int  # counted times first
    overall: bool  # whether it falls over all the persons
    start: float  # the share of the persons below the stretch
    end: float
    size: float  # in the variable's SDs
    z: float


def falls(view: View) -> list[Fall]:
    """One for each variable that clearly falls."""
    critical, clear_falls = ndtri(LEVEL * _SHARES / len(view.outcomes.chances)), []
    for factor in curve_factors(view.structure):
        for variable, values, persons in _in_rest_order(view, factor):
            size, z = _local_falls(values, view.sample, persons)
            if (clear := (z < critical) & (size >= LEAST_FALL)).any():
                worst = 0 if clear[0] else int(np.argmin(np.where(clear, z, 0)))
                start, end = _STRETCHES[worst]
                clear_falls.append(Fall(variable, bool(clear[0]), start, end, size[worst], z[worst]))
    return clear_falls


def _in_rest_order(view: View, factor: Factor) -> Iterator[tuple[int, Array, Array]]:
    """Each variable with its values and their persons, in the order of the persons' scores from the others."""
    structure, outcomes, kind = view.structure, view.outcomes, factor.kind
    sample, nodes = view.sample.measuring(factor), view.node_scores(factor.axis)[0]
    table, log_posterior = _log_posteriors(view, sample, factor)
    cells, reading = sample.cells(kind), sample.reading(structure, kind)
    scores, versions = cell_scores(structure, sample, kind), cell_versions(structure, sample, kind)
    if tilting := structure.tilting_of(kind):
        tilt_margins = np.vstack([chunk.posteriors.margins[tilting.axis] for chunk in view.chunks()])
    owners, is_usable = cells.person, (sample.weights > 0) & (cells.per_person > 1)
    for variable, places in zip(variable_numbers(structure, kind).tolist(), cells.places(), strict=True):
        places = places[is_usable[owners[places]]]
        if len(persons := owners[places]) < _FEWEST_PERSONS:
            continue
        rest = softmax(log_posterior[persons] - reading.of_cells(places).matrix(len(table)) @ table, axis=1)
        score = partial(bounded_score, structure, variable)
        # What a time owes to its own response or to a tilt, or a free item to the group, is no part of its curve.
        expected = outcomes.recorded(variable, score) @ outcomes.chances[variable]
        shifts = (rest @ (expected - expected[0]).T)[np.arange(len(places)), versions[places]]
        if tilting:
            by_tilt = outcomes.expected(variable, score)[0].reshape(-1, len(nodes)) - expected[0]
            shifts += ((tilt_margins[persons] @ by_tilt) * rest).sum(axis=1)
        # Equal scores go in a random order, as the file's may be that of the variable itself.
        order = np.lexsort((np.random.default_rng(0).random(len(places)), np.round(rest @ nodes, 9)))
        yield variable, (score(scores[places]) - shifts)[order], persons[order]


def _local_falls(values: Array, sample: Sample, persons: Array) -> tuple[Array, Array]:
    """For each stretch, how far its regression line falls in SDs, and the slope over its robust standard error."""
    weights = sample.weights[persons]
    ranks = (np.cumsum(weights) - weights / 2) / weights.sum()
    sizes, z = np.zeros((2, len(_STRETCHES)))
    sd = np.sqrt(np.cov(values, aweights=weights, ddof=0))
    for k, (first, last) in enumerate(np.searchsorted(ranks, _STRETCHES)):
        if last - first >= _FEWEST_PERSONS:
            mass = weights[first:last]
            x, y = (column - mass @ column / mass.sum() for column in (ranks[first:last], values[first:last]))
            terms = mass * x * y
            if (spread := np.sqrt(terms @ terms)) > 1e-9:
                sizes[k], z[k] = -terms.sum() / (mass @ x**2) * np.ptp(x) / sd, terms.sum() / spread
                z[k] /= np.sqrt(sample.design_effect(terms, persons[first:last])) if z[k] < -1 else 1
    return sizes, z


def _log_posteriors(view: View, persons: Sample, factor: Factor) -> tuple[Array, Array]:
    """A factor's table, and the log of each person's posterior from that factor's variables, up to a constant."""
    table = whole_table(view.structure, factor.kind, (view.tables.times, view.tables.responses)[factor.kind])
    loglik = persons.reading(view.structure, factor.kind).matrix(len(table)) @ table
    return table, loglik + np.log(view.margin(factor.axis) + 1e-300)


def deepest_fall(curve: Array) -> tuple[float, int, int]:
    """The greatest drop from one point to a later one, and those points."""
    end = int(np.argmax(np.maximum.accumulate(curve) - curve))
    start = int(np.argmax(curve[: end + 1]))
    return float(curve[start] - curve[end]), start, end


def falling_stretch(view: View, factor: Factor) -> tuple[float, float] | None:
    """The normal scores between which the fit's expected total score, or its mean log time, falls the most."""
    structure, coefficients = view.structure, view.coefficients
    points, kind = np.linspace(-_REACH, _REACH, 51), factor.kind
    curves = structure.moments(coefficients, kind, curve_rule(structure, coefficients, kind, points))[0]
    curve = np.array(structure.decades) @ curves if kind == TIMES else curves[factor.positions].sum(axis=0)
    fall, start, end = deepest_fall(curve)
    return (points[start], points[end]) if fall > _LEAST_TEST_FALL * np.ptp(curve) else None


def above_perfect(view: View, factor: Factor) -> int:
    """How many persons' responses get a higher score than a perfect paper on the same items would."""
    structure, sample = view.structure, replace(view.sample.measuring(factor), free_curves=False)
    given, nodes = sample.responses, view.node_scores(factor.axis)[0]
    best = np.array([len(scores) - 1 - np.argmax(scores[::-1]) for scores in structure.category_scores])
    is_top = cell_scores(structure, sample, RESPONSES) == score_ranges(structure)[1][given.variable]
    perfect = replace(given, value=np.where(is_top, given.value, best[given.variable]))
    actual = softmax(_log_posteriors(view, sample, factor)[1], axis=1) @ nodes
    ideal = softmax(_log_posteriors(view, replace(sample, responses=perfect), factor)[1], axis=1) @ nodes
    return int(np.count_nonzero((actual > ideal + _LEAST_LEAD) & (sample.weights > 0)))
