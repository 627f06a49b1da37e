"""A start in the bulk of an extended model's posterior.

1. The coefficients start at the penalized estimate, and the user's variables at PyMC's initial point.
2. Those variables climb alone, and then with the coefficients. Hyperparameters stay, as their mode may lie at a
   spread of 0. The estimate holds the factors' scale, so the plain posterior's slope there is taken off.
3. The terms start with half the nodes, and get more while that would change their likelihood.
4. A mode says little about many variables together, so a short chain then moves them to where their draws lie.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import minimize

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._bayes import orbits
from bayes_spfa._bayes.posterior_target import PosteriorTarget
from bayes_spfa._bayes.shortcut import MOST_ERROR
from bayes_spfa._bayes.whitening import blockwise, climbed
from bayes_spfa._pymc.compiling import (
    checked_logp,
    coefficient_tensors,
    compiled_target,
    placed,
    require_finite,
    users_logp,
)
from bayes_spfa._pymc.inspection import Inspected
from bayes_spfa._pymc.likelihood import DOUBLINGS, doubled, marginal_nodes, marginal_of
from bayes_spfa._pymc.programs import Program
from bayes_spfa._pymc.target import ExtendedTarget, with_gradient

#: So many of the user's variables are few enough to start from their mode.
_FEW = 10
_WALKS, _STEPS = 3, 30
#: How near a replaced prior's variables are brought to giving the estimated coefficients.
_NEAR = 0.1


def target_and_start(inspected: Inspected) -> tuple[ExtendedTarget, Array, int]:
    """And how often the terms' nodes were doubled."""
    model, logp = inspected.model, checked_logp(inspected)
    places, free = placed(inspected)
    target = compiled_target(inspected, places, *doubled([logp], -1, model, as_values=True))
    free = _near_the_estimate(inspected, target, free)
    require_finite(inspected, target, free)
    is_added, is_held = np.zeros((2, places.size), bool)
    is_added[places.added] = is_held[places.added.stop :] = True
    for rv in inspected.hyperparameters:
        is_held[places.slices[model.free_RVs.index(rv)]] = True
    if (is_added & ~is_held).any():
        free = _climbed(target, free, is_held | ~is_added, 0 * free, (10, 20))
    slope = _plain_slope(target)
    free = _climbed(target, free, is_held, slope, (10, 30))
    for doublings in range(-1, DOUBLINGS + 1):
        if _grid_error(inspected, target, logp, doublings, free) < MOST_ERROR:
            break
        if doublings == DOUBLINGS:
            raise InputError(
                "A term in a factor is too sharp to be integrated, even with four times the nodes. Smooth any jump in "
                "it. If it has an SD, that may be falling to 0 as the outcome takes the factor over: give it a prior "
                "that keeps it away. Or give Model a larger quadrature."
            )
        (finer,) = doubled([logp], doublings + 1, model, as_values=True)
        target = replace(target, logp=with_gradient(finer, model.value_vars))
        free = _climbed(target, free, is_held, slope, (20,))
    if inspected.hyperparameters or is_added.sum() > _FEW:
        free = _walked(target, free)
    return target, free, max(doublings, 0)


def _near_the_estimate(inspected: Inspected, target: ExtendedTarget, free: Array) -> Array:
    """At a prior's centre all slopes may be 0, from where a factor could turn either way."""
    places, posterior = target.places, target.posterior
    if not places.stand_ins.size or places.added.start == places.added.stop:
        return free
    estimates = (
        values.reshape(family.labelled_shape) for family, values in posterior.structure.split(posterior.start)
    )
    distance = sum(
        ((tensor - values) ** 2).sum()
        for tensor, values in zip(coefficient_tensors(inspected), estimates, strict=True)
    )
    nearness = users_logp(inspected) - distance / (2 * _NEAR**2)
    density, free = (
        places.density(with_gradient(nearness, inspected.model.value_vars, interpreted=True)),
        free.copy(),
    )

    def loss(added: Array) -> tuple[float, Array]:
        free[places.added] = added
        value, gradient = density(free)
        return -value, -gradient[places.added]

    free[places.added] = minimize(
        loss, free[places.added].copy(), jac=True, method="L-BFGS-B", options={"maxiter": 100}
    ).x
    return free


def _plain_slope(target: ExtendedTarget) -> Array:
    """By the coefficients, at the estimate, if that is nearer to the plain posterior's bulk than its mode is."""
    plain, slope = PosteriorTarget(target.posterior), np.zeros(target.places.size)
    if plain.starts_in_bulk and len(target.own_priors) == len(target.places.families):
        count, estimate = target.places.added.start, target.posterior.unconstrain(target.posterior.start)
        slope[:count] = plain.density()(estimate)[1][:count]
    return slope


def _climbed(
    target: ExtendedTarget, start: Array, is_held: Array, slope: Array, rounds: tuple[int, ...]
) -> Array:
    density = target.density()

    def of_the_others(free: Array) -> tuple[float, Array]:
        free = np.where(is_held, start, free)
        value, gradient = density(free)
        return value - float(slope @ free), np.where(is_held, 0, gradient - slope)

    free = start
    for iterations in rounds:
        free = np.where(is_held, start, climbed(target, free, of_the_others, (iterations,), funnelled=False))
    return free


def _grid_error(
    inspected: Inspected, target: ExtendedTarget, logp: Any, doublings: int, free: Array
) -> float:
    """About the SD of the error in the log-density, as the persons' errors are independent."""
    marginals: Any = ((marginal_of(node), node) for node in marginal_nodes([logp]))
    pointwise = [marginal.pointwise(node.inputs) for marginal, node in marginals if marginal.ladder]
    if not pointwise:
        return 0.0
    rungs = doublings, max(doublings + 1, 1)
    outputs = [
        tensor for rung in rungs for tensor in doubled(pointwise, rung, inspected.model, as_values=True)
    ]
    logliks = Program.of(inspected.model.value_vars, outputs, interpreted=True)(*target.places.split(free))
    before, after = np.split(np.array(logliks) * target.posterior.sample.weights, 2)
    return float(np.linalg.norm(after - before))


def _walked(target: ExtendedTarget, free: Array) -> Array:
    added, rng, free = target.places.added, np.random.default_rng(0), free.copy()
    density = target.density().on(target.posterior.structure.quadrature, True)
    for _ in range(_WALKS):
        whitening = blockwise(target, free)
        start = rng.standard_normal(len(free)) / 2
        z, _ = orbits.sample(
            whitening.density(density), start, orbits.FIRST_STEP, _STEPS // 2, _STEPS // 2, 0.7, rng
        )
        free[added] = np.mean([whitening.to_free(row)[added] for row in z], axis=0)
    return free
