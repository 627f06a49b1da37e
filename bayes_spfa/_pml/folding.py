"""Whether a fitted scale folds back on itself."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes_spfa._basics.quadrature import rule_at
from bayes_spfa._basics.types import Array
from bayes_spfa._families import ABILITY, SLOWNESS, Structure
from bayes_spfa._families.base import PARTIAL_CREDIT
from bayes_spfa._families.normal_basis import SPLINE_REACH

#: Scales are judged where 99% of the persons are.
REACH = 2.5
#: A test's curve folds if it falls by more than this share of its range.
_FOLD = 0.01
#: The factor by which the penalty on folds is stiffened at a time, and in all.
_STIFFER, _STIFFEST = 5.0, 625.0
#: A scale swings if the share of answers at an end of the categories falls by more than this.
_SWING = 0.05
#: The n λ that then makes the responses partial credit items, for all purposes.
PARTIAL_CREDIT_STRENGTH = 1e5


def deepest_fall(curve: Array) -> tuple[float, int, int]:
    """The greatest drop from one point to a later one, and those points."""
    end = int(np.argmax(np.maximum.accumulate(curve) - curve))
    start = int(np.argmax(curve[: end + 1]))
    return float(curve[start] - curve[end]), start, end


def fold(structure: Structure, coefficients: Array, factor: int) -> tuple[float, float] | None:
    """The normal scores between which the expected total score, or the mean log time, falls the most."""
    points = np.linspace(-REACH, REACH, 51)
    curve = _test_curve(structure, coefficients, factor, points)
    fall, start, end = deepest_fall(curve)
    return (points[start], points[end]) if fall > _FOLD * np.ptp(curve) else None


def falling_factors(structure: Structure, coefficients: Array) -> list[int]:
    """Those that have a penalty on folds, and whose test curve falls at all within ±3."""
    points = np.linspace(-SPLINE_REACH, SPLINE_REACH, 121)
    return [
        penalty.factor
        for penalty in structure.fold_penalties
        if deepest_fall(_test_curve(structure, coefficients, penalty.factor, points))[0] > 1e-9
    ]


def stiffened(structure: Structure, factors: list[int]) -> Structure:
    """With a stiffer penalty on these factors' folds, or the same object if theirs are at the stiffest."""
    stiffening = list(structure.fold_stiffening)
    for factor in factors:
        stiffening[factor] = min(_STIFFER * stiffening[factor], _STIFFEST)
    changed = tuple(stiffening) != structure.fold_stiffening
    return replace(structure, fold_stiffening=tuple(stiffening)) if changed else structure


def _test_curve(structure: Structure, coefficients: Array, factor: int, points: Array) -> Array:
    own = structure.latent.from_normal(structure.latent_coefficients(coefficients), factor, points)
    curves = structure.moments(coefficients, factor, rule_at(own))[0]
    return np.array(structure.decades) @ curves if factor == SLOWNESS else curves.sum(axis=0)


def needs_partial_credit(structure: Structure, coefficients: Array) -> bool:
    """Whether ability swings, and the responses have a penalty towards partial credit items to stop that."""
    possible = PARTIAL_CREDIT in structure.family_class("responses").WEIGHTS and not structure.partial_credit
    return possible and swings(structure, coefficients)


def swings(structure: Structure, coefficients: Array) -> bool:
    """Whether ability swings between persons who like extreme answers and persons who avoid them.

    The total score can creep up all the while. But the share of the answers at the top score, or above the lowest,
    then falls somewhere. Only items with three scores or more count, each in the direction in which it works.
    """
    rule, curves = rule_at(np.linspace(-REACH, REACH, 51)), []
    for family, values in structure.items_of(coefficients, ABILITY):
        for scores, chances in zip(
            structure.outcome_scores(family), family.probabilities(values, rule), strict=True
        ):
            if len(set(scores)) > 2:
                scores = scores * np.copysign(1, scores @ chances @ (rule.weights * rule.normal))
                curves.append([(scores == scores.max()) @ chances, (scores > scores.min()) @ chances])
    share = len(curves) / max(len(structure.response_names), 1)  # so that single items stay free
    return bool(curves) and any(share * deepest_fall(curve)[0] > _SWING for curve in np.mean(curves, axis=0))
