"""Smoothing parameters that maximise a Laplace approximation of the marginal likelihood.

At that maximum each part's penalty n λ θᵀSθ equals its penalized effective degrees of freedom. The
Fellner–Schall update (Wood & Fasiolo, 2017) multiplies λ by the ratio of the two. So each round fits the model at
the present λ, computes the degrees of freedom there, and updates λ; secant steps on log λ speed that up.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._execution.progress import advance
from bayes_spfa._pml.curvature import Curvature
from bayes_spfa._pml.em import maximise
from bayes_spfa._pml.objective import Objective, Smoothing

#: The least, first and greatest n λ. Beyond the ends a curve is as good as free, or as straight.
STRENGTHS = {"times": (0.01, 0.6, 1e4), "responses": (0.1, 50.0, 1e5), "copula": (0.005, 0.5, 1e4)}

_ROUNDS = 15
_LANCZOS_STEPS = 50


def rounded(parameter: float) -> float:
    """To two digits, so that a parameter can be typed back in."""
    return float(f"{parameter:.2g}")


def first_smoothing(parts: tuple[str, ...], n: float) -> dict[str, float]:
    return {part: STRENGTHS[part][1] / n for part in parts}


def optimise_smoothing(
    objective: Objective, coefficients: Array, parts: tuple[str, ...]
) -> tuple[Smoothing, Array, bool]:
    """Choose the parameters of ``parts``. Also returns nearby coefficients, and whether the search settled."""
    least, _, greatest = np.log(np.array([STRENGTHS[part] for part in parts]) / objective.n).T
    logs = np.log([objective.smoothing[part] for part in parts])
    slope, previous = np.full(len(parts), 0.6), None
    for done in range(_ROUNDS):
        advance("Choosing smoothing", done, _ROUNDS)
        freedom, penalty = _balance(objective, coefficients, parts)
        ratio = np.log(freedom / penalty)
        if previous is not None:
            moved = np.abs(logs - previous[0]) > 0.05
            slope[moved] = np.clip((previous[1] - ratio)[moved] / (logs - previous[0])[moved], 0.25, 1.0)
        previous = logs, ratio
        wanted = np.clip(logs + np.clip(ratio / slope, -2, 2), least, greatest)
        # Half of freedom − penalty is the slope of the criterion in log λ, so this is what the step would gain.
        gain = np.abs((freedom - penalty) * (wanted - logs)) / 4
        if settled := bool(np.all((gain < 0.05) | (np.abs(wanted - logs) < 0.15))):
            break
        logs = wanted
        objective = replace(
            objective, smoothing={**objective.smoothing, **dict(zip(parts, np.exp(logs), strict=True))}
        )
        coefficients = maximise(objective, coefficients, tolerance=1e-2).coefficients
    advance("Choosing smoothing", _ROUNDS, _ROUNDS)
    chosen = {part: rounded(parameter) for part, parameter in zip(parts, np.exp(wanted), strict=True)}
    return {**objective.smoothing, **chosen}, coefficients, settled


def _balance(objective: Objective, coefficients: Array, parts: tuple[str, ...]) -> Array:
    """Each part's penalized degrees of freedom, and its penalty."""
    effective, unpenalized = Curvature(objective, coefficients, _LANCZOS_STEPS).degrees_of_freedom()
    sums = np.zeros((2, len(parts)))
    for batch, (family, values) in enumerate(objective.structure.split(coefficients)):
        if family.role in parts:
            penalty = -2 * objective.priors[batch].evaluate(values)[0]
            sums[:, parts.index(family.role)] += (effective[batch] - unpenalized[batch]).sum(), penalty
    return np.maximum(sums, 1e-3)
