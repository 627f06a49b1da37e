"""Each item's parameters, or summaries of its curves in their place, and how well the curves fit."""

from __future__ import annotations

import numpy as np

from bayes_spfa._analysis.items.curves import time_moments
from bayes_spfa._basics.quadrature import normal_rule
from bayes_spfa._basics.types import Array
from bayes_spfa._families import ABILITY, RESPONSES, SLOWNESS, TIMES
from bayes_spfa._families.borrowing import on_other_scale
from bayes_spfa._families.spline_items import outer_rows
from bayes_spfa._likelihood import Slots
from bayes_spfa._parts import Anchors
from bayes_spfa._parts.anchors.parametric import Parametric
from bayes_spfa._structure import Structure
from bayes_spfa._view import association
from bayes_spfa._view.quantiles import mass_bins
from bayes_spfa._view.variables import cell_scores, curve_factors, score_ranges, variable_numbers
from bayes_spfa._view.view import View

RESPONSE_PARAMETERS = ("discrimination", "difficulty", "lower_asymptote", "upper_asymptote")
TIME_PARAMETERS = ("typical_time", "time_discrimination", "time_residual_sd")

POPULATION = normal_rule(41, 5.0)
LINE = np.vander(POPULATION.normal, 2, increasing=True)
AT_ZERO, AT_THREES = 20, [8, 32]  # among its nodes
_NEWTON_STEPS = 12
_FIT_GROUPS = 10


def response_parameters(structure: Structure, coefficients: Array) -> Array:
    """(responses, `RESPONSE_PARAMETERS`), on the reported scale."""
    rule = association.curve_rule(structure, coefficients, RESPONSES, POPULATION.normal)
    lowest, highest = np.array(score_ranges(structure))[:, :, None]
    means = structure.moments(coefficients, RESPONSES, rule)[0]
    shares = (means - lowest) / np.where(highest > lowest, highest - lowest, 1)
    intercepts, slopes = _nearest_lines(np.stack([1 - shares, shares], axis=1))[:, 1].T
    parameters = np.column_stack([slopes, -intercepts / slopes, shares[:, AT_THREES]])
    stretches = np.gradient(rule.normal, POPULATION.normal)  # 1, unless the latent family has its own scale
    for family, values in structure.items_of(coefficients, RESPONSES):
        usual, positions = family.usual_parameters(values), structure.positions(family)
        if usual is not None and Anchors.of(structure):
            location = structure.location(coefficients, RESPONSES)
            parameters[positions] = on_other_scale(usual, RESPONSES, *location)
        elif usual is not None:
            stretch = np.interp(usual[:, 1], rule.normal, stretches)
            shift = np.interp(usual[:, 1], rule.normal, POPULATION.normal - rule.normal)
            parameters[positions] = np.c_[usual[:, 0] * stretch, usual[:, 1] + shift, usual[:, 2:]]
    return parameters


def nearest_parametric(structure: Structure, coefficients: Array) -> list[Parametric]:
    """For each response, on the reported scale, with its categories in the order of their scores."""
    rule, curves = association.curve_rule(structure, coefficients, RESPONSES, POPULATION.normal), {}
    usual, families = response_parameters(structure, coefficients), response_families(structure)
    for family, values in structure.items_of(coefficients, RESPONSES):
        positions, is_usual = structure.positions(family), family.usual_parameters(values) is not None
        scores = np.array([structure.category_scores[k] for k in positions])
        orders = np.argsort(scores, axis=1, kind="stable")
        chances = np.take_along_axis(family.probabilities(values, rule), orders[:, :, None], axis=1)
        for row, (k, lines) in enumerate(zip(positions, _nearest_lines(chances), strict=True)):
            curve, (slope, difficulty, lower, upper) = Parametric(lines), usual[k]
            if families[k] == "graded" and len(set(scores[row])) == len(lines) > 2:
                curve = _nearest_graded(chances[row])
            elif is_usual and upper - lower < 1 and slope:
                curve = Parametric(np.array([[0, 0], [-slope * difficulty, slope]]), (lower, upper))
                if orders[row, 0] and families[k] == "4pl":  # it goes by the codes
                    curve = curve.reversed()
            gaps = curve.chances(POPULATION.normal) - chances[row]
            curves[k] = curve._replace(rmsd=float(np.sqrt((gaps**2).mean(axis=0) @ POPULATION.masses)))
    return [curves[k] for k in sorted(curves)]


def response_families(structure: Structure) -> list[str]:
    """Each response's. An anchor keeps that of its calibration."""
    anchored = {name: anchor.calibration.family for name, anchor in structure.anchored(RESPONSES).items()}
    return [anchored.get(name, structure.family["responses"]) for name in structure.response_names]


def _nearest_graded(chances: Array) -> Parametric:
    below = chances.cumsum(axis=0)[:-1]
    intercepts, slopes = _nearest_lines(np.stack([below, 1 - below], axis=1))[:, 1].T
    lines = np.column_stack([intercepts, np.full(len(slopes), slopes.mean())])
    return Parametric(np.vstack([np.zeros(2), lines]), graded=True)


def _nearest_lines(chances: Array) -> Array:
    """The multinomial logistic regressions of chances (items, categories, nodes) on ability, over the population.

    They are (items, categories, 2), as in `Parametric`.
    """
    count, steps = len(chances), chances.shape[1] - 1
    lines, squares = np.zeros((count, steps + 1, 2)), outer_rows(LINE) * POPULATION.masses[:, None]
    identity, ridge = np.eye(steps)[:, :, None], 1e-12 * np.eye(2 * steps)
    for _ in range(_NEWTON_STEPS):
        logits = lines @ LINE.T
        odds = np.exp(
            logits - logits.max(axis=1, keepdims=True)
        )  # SciPy's softmax takes longer than all the rest
        fitted = odds[:, 1:] / odds.sum(axis=1, keepdims=True)
        spread = fitted[:, :, None] * (identity - fitted[:, None])
        information = (
            (spread @ squares).reshape(count, steps, steps, 2, 2).swapaxes(2, 3).reshape(count, 2 * steps, -1)
        )
        slopes = ((POPULATION.masses * (chances[:, 1:] - fitted)) @ LINE).reshape(count, -1, 1)
        step = np.linalg.solve(information + ridge, slopes)
        lines[:, 1:] += step.reshape(count, -1, 2)
        if np.abs(step).max() < 1e-7:  # the error left is about its square
            break
    return lines


def time_parameters(structure: Structure, coefficients: Array, lows: Array) -> Array:
    """(times, `TIME_PARAMETERS`): seconds, and natural logs of the time. ``lows`` are the ranges' lower ends."""
    means, squares = time_moments(structure, coefficients, POPULATION.normal).swapaxes(0, 1)
    is_plain = Slots.of(structure, TIMES).partners < 0  # a mixture over responses has no usual parameters
    slopes = means @ (POPULATION.masses * POPULATION.normal)
    variances = (squares - means**2) @ POPULATION.masses
    rescaled = np.column_stack([means[:, AT_ZERO], slopes, np.sqrt(variances)])
    for family, values in structure.items_of(coefficients, TIMES):
        usual, positions = family.usual_parameters(values), structure.positions(family)
        if usual is not None and is_plain[positions].all() and not structure.latent.OWN_SCALE:
            rescaled[positions] = on_other_scale(usual, TIMES, *structure.location(coefficients, SLOWNESS))
    logs = rescaled * np.array(structure.decades)[:, None]
    return np.column_stack([10 ** (lows + logs[:, 0]), np.log(10) * logs[:, 1:]])


def misfit(view: View) -> Array:
    """Each variable's RMSD between its observed and expected mean score, over tenths of its factor.

    Persons are shared out by their posteriors, as in PISA's item fit (OECD, 2017). The unit is the share of
    the top score, or the natural log of the time.
    """
    structure = view.structure
    gaps, mass = np.zeros((2, len(view.outcomes.chances), _FIT_GROUPS))
    expected = {kind: view.outcomes.by_slot(kind) for kind in structure.kinds}
    for chunk in view.chunks(joint=True):
        for factor in curve_factors(structure):
            kind, persons = factor.kind, chunk.persons.measuring(factor)
            tenth = mass_bins(view.margin(factor.axis), _FIT_GROUPS)
            tenths = np.eye(_FIT_GROUPS)[np.resize(tenth, structure.kind_size(kind))]
            weights = persons.weights[persons.cells(kind).person]
            scores = cell_scores(structure, persons, kind)
            posteriors = chunk.posteriors.of_variables(factor)
            shares = persons.by_slot(structure, kind, weights).T @ posteriors
            sums = persons.by_slot(structure, kind, weights * scores).T @ posteriors
            variables = variable_numbers(structure, kind)[Slots.of(structure, kind).variable]
            np.add.at(gaps, variables, (sums - shares * expected[kind]) @ tenths)
            np.add.at(mass, variables, shares @ tenths)
    per_point = [1 / (np.ptp(scores) or 1) for scores in structure.category_scores]
    units = np.r_[np.log(10) * np.array(structure.decades), per_point]
    return units * np.sqrt((gaps**2 / (mass + 1e-300)).sum(axis=1) / (mass.sum(axis=1) + 1e-300))


def difficulties(view: View, timed: Array) -> Array:
    """For each time, the share of its responses' points that the population misses; NaN if it has no response.

    ``timed`` is `Recipe.time_of_responses`.
    """
    structure, n_times, has_time = view.structure, len(view.structure.time_names), timed >= 0
    if RESPONSES not in structure.kinds:
        return np.full(n_times, np.nan)
    curves = structure.moments(view.coefficients, RESPONSES, structure.grid[ABILITY])[0]
    means = curves @ view.margin(structure.curve_axes(RESPONSES)[0])
    lowest, highest = score_ranges(structure)
    missed = np.bincount(timed[has_time], (highest - means)[has_time], n_times)
    points = np.bincount(timed[has_time], (highest - lowest)[has_time], n_times)
    return missed / np.where(points > 0, points, np.nan)
