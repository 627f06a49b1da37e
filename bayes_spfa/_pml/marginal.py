"""Several smoothing weights for each part, from the marginal likelihood, and how uncertain they are.

With S = Σ n λ_k S_k the prior's precision and H the posterior's, the slope of the Laplace approximation of the
log marginal likelihood in log λ_k is half of

    tr(S⁻¹ n λ_k S_k) − tr(H⁻¹ n λ_k S_k) − θᵀ n λ_k S_k θ,

whose root the Fellner–Schall update seeks (Wood & Fasiolo, 2017). Here Newton steps find it, with the average
information of Gilmour, Thompson & Cullis (1995) as the curvature, which also gives the weights' covariance.

Each weight's SD, σ = (n λ)^−½, has an exponential prior (Simpson et al., 2017), and the mode is taken in log λ.
That keeps about one degree of freedom in every penalty. Without it a weight often runs to infinity, and the
intervals then claim to know that a curve is straight.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes_spfa._pml.curvature import Curvature
from bayes_spfa._pml.em import advanced
from bayes_spfa._pml.metric import Blocks
from bayes_spfa._pml.objective import Objective
from bayes_spfa._progress import advance
from bayes_spfa._types import Array

#: The prior mean of each σ. Slopes on the normal scale are near 1, so this is generous.
_MEAN_SD = 3.0
#: The n λ at which every search begins.
FIRST_STRENGTH = 3.0

_ROUNDS = 25
_LANCZOS_STEPS, _PROBES = 40, 12
_LONGEST_STEP = 2.0
#: The search ends when each weight's step would gain less than this in the log marginal likelihood, or is shorter.
_LEAST_GAIN, _LEAST_STEP = 0.03, 0.15


def choose_weights(
    objective: Objective, coefficients: Array, names: tuple[str, ...]
) -> tuple[Objective, Array, bool]:
    """The objective with the named weights chosen, nearby coefficients, and whether the search settled."""
    logs = np.log([objective.smoothing[name] for name in names])
    limits, step = np.full(len(names), _LONGEST_STEP), np.zeros(len(names))
    for done in range(_ROUNDS):
        advance("Choosing smoothing", done, _ROUNDS)
        curvature = Curvature(objective, coefficients, _LANCZOS_STEPS)
        freedom, roughness = _balance(curvature, names)
        slope = (freedom - roughness) / 2
        # Near the root this is the slope. Far from it, it gives the long steps of Fellner–Schall.
        wanted = np.linalg.solve(
            weights_precision(curvature, names), roughness * np.log(freedom / roughness) / 2
        )
        limits = np.where(wanted * step < 0, np.maximum(np.abs(step), limits / 2) / 2, limits)  # it overshot
        step = np.clip(wanted, -limits, limits)
        logs += step
        if settled := bool(np.all((np.abs(slope * step) / 2 < _LEAST_GAIN) | (np.abs(step) < _LEAST_STEP))):
            break
        chosen = dict(zip(names, np.exp(logs), strict=True))
        objective = replace(objective, smoothing={**objective.smoothing, **chosen})
        objective, coefficients = advanced(objective, coefficients, 1e-2)
    advance("Choosing smoothing", _ROUNDS, _ROUNDS)
    chosen = {name: float(f"{weight:.2g}") for name, weight in zip(names, np.exp(logs), strict=True)}
    return replace(objective, smoothing={**objective.smoothing, **chosen}), coefficients, settled


def pulls(curvature: Curvature, names: tuple[str, ...]) -> Array:
    """n λ_k S_k θ, (weights, coefficients): what the gradient loses as each log λ_k grows."""
    return np.array([_penalty(curvature.objective, name)(curvature.point.coefficients) for name in names])


def weights_precision(curvature: Curvature, names: tuple[str, ...]) -> Array:
    """The inverse covariance of the logs of the named weights."""
    own = pulls(curvature, names)
    average_information = own @ (_prior_covariance(curvature.objective)(own) - curvature.solve(own)).T / 2
    values, vectors = np.linalg.eigh(average_information)  # where H is not exact, some may fall just below 0
    # On the log scale a likelihood that is linear in σ² is as curved as it is steep, and at the mode its slope is
    # the prior's, ½. The prior's own curvature is σ / 4 over its mean.
    sds = _sds(curvature.objective, names)
    return (vectors * np.maximum(values, 0)) @ vectors.T + np.diag(0.5 + sds / _MEAN_SD / 4)


def _balance(curvature: Curvature, names: tuple[str, ...]) -> tuple[Array, Array]:
    """The positive and the negative terms of twice the slope, the prior's included."""
    objective = curvature.objective
    penalties, prior = [_penalty(objective, name) for name in names], _prior_covariance(objective)
    freedom = np.array([prior.trace_with(penalty) for penalty in penalties]) - curvature.traces(
        penalties, _PROBES
    )
    roughness = pulls(curvature, names) @ curvature.point.coefficients
    return np.maximum(freedom, 0) + _sds(objective, names) / _MEAN_SD, roughness + 1


def _sds(objective: Objective, names: tuple[str, ...]) -> Array:
    return np.array([objective.n * objective.smoothing[name] for name in names]) ** -0.5


def _penalty(objective: Objective, name: str) -> Blocks:
    families, weight = objective.structure.families, objective.n * objective.smoothing[name]
    matrices = [weight * family.penalties.get(name, np.zeros((family.size,) * 2)) for family in families]
    return Blocks.repeating(matrices, families)


def _prior_covariance(objective: Objective) -> Blocks:
    matrices = [np.linalg.pinv(penalty, 1e-13, hermitian=True) for penalty in objective.penalties]
    return Blocks.repeating(matrices, objective.structure.families)
