"""Each item's parameters, or summaries of its curves in their place, and how well the curves fit."""

from __future__ import annotations

import numpy as np
from scipy.special import expit

from bayes_spfa._analysis import association
from bayes_spfa._analysis.correlations import cell_scores
from bayes_spfa._analysis.outcomes import Outcomes
from bayes_spfa._analysis.simulation import limit_table
from bayes_spfa._basics.quadrature import normal_rule
from bayes_spfa._basics.types import Array
from bayes_spfa._families import RESPONSES, SLOWNESS, TIMES, Structure
from bayes_spfa._likelihood import Sample, Slots

RESPONSE_PARAMETERS = ("discrimination", "difficulty", "lower_asymptote", "upper_asymptote")
TIME_PARAMETERS = ("typical_time", "time_discrimination", "time_residual_sd")

_POPULATION = normal_rule(41, 5.0)
_AT_ZERO, _AT_THREES = 20, [8, 32]  # among its nodes
_NEWTON_STEPS = 12
_FIT_GROUPS = 10


def response_parameters(structure: Structure, coefficients: Array) -> Array:
    """(responses, `RESPONSE_PARAMETERS`), on the reported scale."""
    rule = association.curve_rule(structure, coefficients, RESPONSES, _POPULATION.normal)
    lowest, highest = (
        np.array([end(own) for own in structure.category_scores])[:, None] for end in (min, max)
    )
    shares = (structure.moments(coefficients, RESPONSES, rule)[0] - lowest) / np.where(
        highest > lowest, highest - lowest, 1
    )
    result = np.column_stack([*_nearest_2pl(shares), shares[:, _AT_THREES]])
    stretch = np.gradient(
        rule.normal, _POPULATION.normal
    )  # 1, unless the latent family has a scale of its own
    for family, values in structure.items_of(coefficients, RESPONSES):
        if (usual := family.usual_parameters(values)) is not None:
            own_stretch = np.interp(usual[:, 1], rule.normal, stretch)
            shift = np.interp(usual[:, 1], rule.normal, _POPULATION.normal - rule.normal)
            result[structure.positions(family)] = np.column_stack(
                [usual[:, 0] * own_stretch, usual[:, 1] + shift, usual[:, 2:]]
            )
    return result


def _nearest_2pl(shares: Array) -> tuple[Array, Array]:
    """The slopes and difficulties of the logistic regressions of the curves on ability, over the population."""
    design, lines = np.vander(_POPULATION.normal, 2, increasing=True), np.zeros((len(shares), 2))
    for _ in range(_NEWTON_STEPS):
        fitted = expit(lines @ design.T)
        information = np.einsum("jq,qa,qb->jab", _POPULATION.weights * fitted * (1 - fitted), design, design)
        slopes = (_POPULATION.weights * (shares - fitted)) @ design
        lines += np.linalg.solve(information + 1e-12 * np.eye(2), slopes[:, :, None])[:, :, 0]
    return lines[:, 1], -lines[:, 0] / lines[:, 1]


def time_parameters(structure: Structure, coefficients: Array, lows: Array) -> Array:
    """(times, `TIME_PARAMETERS`): seconds, and natural logs of the time. ``lows`` are the ranges' lower ends."""
    rule = association.rule_for(structure, coefficients, SLOWNESS, _POPULATION.normal)
    means, squares = structure.moments(coefficients, TIMES, rule)
    slopes, variances = (
        means @ (_POPULATION.weights * _POPULATION.normal),
        (squares - means**2) @ _POPULATION.weights,
    )
    rescaled = np.column_stack([means[:, _AT_ZERO], slopes, np.sqrt(variances)])
    for family, values in structure.items_of(coefficients, TIMES):
        if (usual := family.usual_parameters(values)) is not None and np.allclose(
            rule.normal, _POPULATION.normal
        ):
            rescaled[structure.positions(family)] = usual
    logs = rescaled * np.array(structure.decades)[:, None]
    return np.column_stack([10 ** (lows + logs[:, 0]), np.log(10) * logs[:, 1:]])


def misfit(structure: Structure, coefficients: Array, sample: Sample) -> Array:
    """Each variable's RMSD between its observed and expected mean score, over tenths of its factor.

    Persons are shared out by their posteriors, as in PISA's item fit (OECD, 2017, ch. 9). The unit is the share of
    the top score, or the natural log of the time.
    """
    outcomes, tables = (
        Outcomes(structure, coefficients, limit_table(structure, sample)),
        structure.tables(coefficients),
    )
    gaps, mass = np.zeros((2, len(outcomes.chances), _FIT_GROUPS))
    expected = {kind: outcomes.by_slot(kind) for kind in structure.kinds}
    for place, found in sample.posteriors(structure, tables, joint=True):
        part = sample.take(np.arange(len(sample.weights))[place])
        for factor in (factor for kind in structure.kinds for factor in structure.curve_factors(kind)):
            kind, own_part = factor.kind, part.measuring(factor)
            cells, margin = (
                own_part.cells(kind),
                tables.margins[factor.axis] / tables.margins[factor.axis].sum(),
            )
            tenth = ((margin.cumsum() - margin / 2) * _FIT_GROUPS).astype(int).clip(0, _FIT_GROUPS - 1)
            tenths = np.eye(_FIT_GROUPS)[np.resize(tenth, structure.kind_size(kind))]
            weights, scores = (
                part.weights[cells.person],
                cells.value if kind == TIMES else cell_scores(structure, cells),
            )
            shares, sums = (
                own_part.by_slot(structure, kind, own).T @ found.of_variables(factor)
                for own in (weights, weights * scores)
            )
            variables = Slots.of(structure, kind).variable + kind * len(structure.time_names)
            np.add.at(gaps, variables, (sums - shares * expected[kind]) @ tenths)
            np.add.at(mass, variables, shares @ tenths)
    units = [
        *np.log(10) * np.array(structure.decades),
        *(1 / (np.ptp(own) or 1) for own in structure.category_scores),
    ]
    return units * np.sqrt((gaps**2 / (mass + 1e-300)).sum(axis=1) / (mass.sum(axis=1) + 1e-300))
