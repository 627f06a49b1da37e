"""Smoothing parameters that maximise a Laplace approximation of the marginal likelihood.

At that maximum each role's penalty n λ θᵀSθ equals its penalized effective degrees of freedom. The
Fellner–Schall update (Wood & Fasiolo, 2017) multiplies λ by the ratio of the two. So each round fits the model at
the present λ, computes the degrees of freedom there, and updates λ; secant steps on log λ speed that up.
"""

from __future__ import annotations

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


def optimise_smoothing(
    objective: Objective, coefficients: Array, roles: tuple[str, ...]
) -> tuple[Smoothing, Array, bool]:
    """Choose the parameters of ``roles``. Also returns nearby coefficients, and whether the search settled."""
    least, _, greatest = np.log(np.array([STRENGTHS[role] for role in roles]) / objective.n).T
    logs = np.log([objective.smoothing[role] for role in roles])
    slope, previous = np.full(len(roles), 0.6), None
    for done in range(_ROUNDS):
        advance("Choosing smoothing", done, _ROUNDS)
        freedom, penalty = _balance(objective, coefficients, roles)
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
        objective = objective.with_smoothing(dict(zip(roles, np.exp(logs), strict=True)))
        coefficients = maximise(objective, coefficients, tolerance=1e-2).coefficients
    advance("Choosing smoothing", _ROUNDS, _ROUNDS)
    chosen = {role: rounded(parameter) for role, parameter in zip(roles, np.exp(wanted), strict=True)}
    return {**objective.smoothing, **chosen}, coefficients, settled


def _balance(objective: Objective, coefficients: Array, roles: tuple[str, ...]) -> Array:
    """Each role's penalized degrees of freedom, and its penalty."""
    effective, unpenalized = Curvature(objective, coefficients, _LANCZOS_STEPS).degrees_of_freedom()
    sums = np.zeros((2, len(roles)))
    for batch, (family, values) in enumerate(objective.structure.split(coefficients)):
        if family.role in roles:
            penalty = -2 * objective.prior.gaussians[batch].evaluate(values)[0]
            sums[:, roles.index(family.role)] += (effective[batch] - unpenalized[batch]).sum(), penalty
    return np.maximum(sums, 1e-3)
