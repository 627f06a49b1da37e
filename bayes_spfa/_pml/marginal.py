"""Several smoothing parameters for each role, from the marginal likelihood, and how uncertain they are.

With S = Σ n λ_k S_k the prior's precision, θ the departure from its mean, and H the posterior's precision, the slope of
the Laplace approximation of the log marginal likelihood in log λ_k is half of

    tr(S⁻¹ n λ_k S_k) − tr(H⁻¹ n λ_k S_k) − θᵀ n λ_k S_k θ,

whose root the Fellner–Schall update seeks (Wood & Fasiolo, 2017). Here Newton steps find it, with the average
information of Gilmour, Thompson & Cullis (1995) as the curvature, which also gives the parameters' covariance.

Each parameter's SD, σ = (n λ)^−½, has the `Hyperprior`, and the mode is taken in log λ. That keeps a degree of freedom
in every penalty, or a third of one in the copula's. Without it a parameter often runs to infinity, and the intervals
then claim to know that a curve is straight.
"""

from __future__ import annotations

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._execution.progress import advance
from bayes_spfa._families.hyperprior import Hyperprior
from bayes_spfa._pml.breakdown import BreakdownError
from bayes_spfa._pml.curvature import Curvature
from bayes_spfa._pml.em import Ascent
from bayes_spfa._pml.objective import Objective
from bayes_spfa._pml.prior import JointPrior

#: The n λ at which every search begins.
FIRST_STRENGTH = 3.0

_ROUNDS = 40
_LANCZOS_STEPS, _PROBES = 40, 12
_LONGEST_STEP = 2.0
#: The search ends when each parameter's step would gain less than this in the log marginal likelihood, or is shorter.
_LEAST_GAIN, _LEAST_STEP = 0.03, 0.15
#: The lost information is measured once the steps in log λ are shorter than the first of these, and again after
#: moving as far. After moving as far as the second, it is measured however long the steps are.
_NEARBY, _FAR = 1.0, 3.0
#: How closely the coefficients follow each step: a tolerance, and the most iterations.
_FOLLOWING = 1e-2, 12


def choose_smoothing(ascent: Ascent, names: tuple[str, ...]) -> tuple[dict[str, float], bool]:
    """The named parameters, and whether the search settled. The ascent is left near their optimum.

    Each round takes the degrees of freedom from the M-step's Hessians, which cost no pass over the data. The share
    of them that is left once the lost information is taken off changes slowly, and is measured only now and then.
    """
    logs = np.log([ascent.objective.smoothing[name] for name in names])
    limits, step = np.full(len(names), _LONGEST_STEP), np.zeros(len(names))
    shares, measured_at = np.ones(len(names)), np.full(len(names), np.inf)
    had_turned, bracketed = np.zeros((2, len(names)), dtype=bool)
    chosen, settled = {name: ascent.objective.smoothing[name] for name in names}, False
    for done in range(_ROUNDS):
        advance("Choosing smoothing", done, _ROUNDS)
        penalties = [ascent.objective.prior.only(name) for name in names]
        prior = _prior_covariances(ascent.objective)
        whole = np.array([_whole_freedom(penalty, prior) for penalty in penalties])
        blockwise = (whole - [penalty.trace_with(ascent.metric.covariances) for penalty in penalties]).clip(
            1e-9
        )
        precision = smoothing_precision(ascent, names, prior)
        slope, wanted = _newton(ascent, names, shares * blockwise, precision)
        wanted[bracketed] = 0
        moved = np.abs(logs - measured_at).max()
        if (np.abs(wanted).max() < _NEARBY < moved) or _FAR < moved < np.inf:
            try:
                curvature = Curvature(
                    ascent.objective, ascent.point.coefficients, _LANCZOS_STEPS, single=False
                )
            except BreakdownError:
                break
            measured = np.maximum(whole - curvature.traces(penalties, _PROBES), 0) / blockwise
            # A parameter that two measurements in a row send back would go to and fro. Its root lies between them,
            # so it takes one last step.
            turned = _newton(ascent, names, measured * blockwise, precision)[1] * (logs - measured_at) < 0
            turned &= np.isfinite(measured_at) & (np.abs(logs - measured_at) > _NEARBY)
            shares = np.where(turned & had_turned, (shares + measured) / 2, measured)
            slope, wanted = _newton(ascent, names, shares * blockwise, precision)
            wanted[bracketed] = 0
            measured_at, had_turned, bracketed = logs, turned, bracketed | (turned & had_turned)
            limits, step = np.full(len(names), _LONGEST_STEP), np.zeros(len(names))
        if not np.isfinite(wanted).all():  # the fit is at the edge of the range of the numbers
            break
        after_overshooting = np.maximum(np.abs(step), limits / 2) / 2
        limits = np.where(wanted * step < 0, after_overshooting, np.minimum(1.3 * limits, _LONGEST_STEP))
        step = np.clip(wanted, -limits, limits)
        logs = logs + step
        chosen = dict(zip(names, np.exp(logs).tolist(), strict=True))
        small = (np.abs(slope * step) / 2 < _LEAST_GAIN) | (np.abs(step) < _LEAST_STEP)
        if settled := bool(small.all() and np.isfinite(measured_at).all()):
            break
        ascent.switch(ascent.objective.with_smoothing(chosen)).climb(*_FOLLOWING)
    advance("Choosing smoothing", _ROUNDS, _ROUNDS)
    return chosen, settled


def pulls(at: Curvature | Ascent, names: tuple[str, ...]) -> Array:
    """n λ_k S_k θ, (parameters, coefficients): what the gradient loses as each log λ_k grows."""
    return np.array([-at.objective.prior.only(name).evaluate(at.point.coefficients)[1] for name in names])


def smoothing_precision(
    at: Curvature | Ascent, names: tuple[str, ...], prior: list[Array] | None = None
) -> Array:
    """The inverse covariance of the logs of the named parameters. ``prior`` is `_prior_covariances`, if at hand."""
    joint, prior = at.objective.prior, prior or _prior_covariances(at.objective)
    penalties, losses = [joint.only(name) for name in names], pulls(at, names)
    departures = joint.departures(at.point.coefficients)
    shares = np.zeros(losses.shape)  # S⁻¹ n λ_k S_k θ, among the deviations
    for row, penalty in zip(shares, penalties, strict=True):
        for batch, gaussian in penalty.gaussians.items():
            place = joint.structure.slices[batch]
            row[place] = (
                departures[place].reshape(gaussian.mean.shape) @ gaussian.block @ prior[batch]
            ).ravel()
    under_prior = np.array([penalty.of_deviations(departures) for penalty in penalties]) @ shares.T
    average_information = (under_prior - losses @ at.solve(losses).T) / 2
    values, vectors = np.linalg.eigh(average_information)  # where H is not exact, some may fall just below 0
    # On the log scale a likelihood that is linear in σ² is as curved as it is steep, and at the mode its slope is
    # the prior's, half its shape. The prior's own curvature is added to that.
    shapes, sds = _of_hyperprior(at.objective, names)
    return (vectors * np.maximum(values, 0)) @ vectors.T + np.diag(shapes / 2 + sds / 4)


def smoothing_errors(objective: Objective, coefficients: Array, names: tuple[str, ...]) -> Array:
    """The standard errors of the logs of the named parameters."""
    precision = smoothing_precision(Curvature(objective, coefficients, _LANCZOS_STEPS), names)
    return np.sqrt(np.linalg.inv(precision).diagonal())


def _newton(at: Ascent, names: tuple[str, ...], freedom: Array, precision: Array) -> tuple[Array, Array]:
    """The criterion's slope by the logs of the parameters, the prior's terms included, and the step to its root."""
    shapes, sds = _of_hyperprior(at.objective, names)
    freedom = freedom + sds
    roughness = shapes - 2 * np.array(
        [at.objective.prior.only(name).evaluate(at.point.coefficients)[0] for name in names]
    )
    # Near the root the right-hand side is the slope. Far from it, it gives the long steps of Fellner–Schall.
    return (freedom - roughness) / 2, np.linalg.solve(precision, roughness * np.log(freedom / roughness) / 2)


def _of_hyperprior(objective: Objective, names: tuple[str, ...]) -> tuple[Array, Array]:
    """Its shapes, and the objective's σ over its scales."""
    hyperprior, strengths = Hyperprior(names), [objective.n * objective.smoothing[name] for name in names]
    return hyperprior.shapes, np.power(strengths, -0.5) / hyperprior.scales


def _whole_freedom(penalty: JointPrior, covariances: list[Array]) -> float:
    """tr(S⁻¹ n λ_k S_k)."""
    pairs = penalty.gaussians.items()
    return sum(len(prior.mean) * float(np.vdot(prior.block, covariances[batch])) for batch, prior in pairs)


def _prior_covariances(objective: Objective) -> list[Array]:
    """Of a variable's deviation, for each family. The weights cancel wherever these are used."""
    return [
        np.linalg.inv(prior.block)
        if family.prior_is_penalty
        else np.linalg.pinv(prior.block, 1e-13, hermitian=True)
        for family, prior in zip(
            objective.structure.families, objective.prior.gaussians.values(), strict=True
        )
    ]
