"""Putting a long test's draws back on the standard scale.

Items' priors are stated at the factors' 0 and in their unit, and items may be a little more alike when seen from
elsewhere. Each item's pull is slight, but with about as many items as persons the pulls move the persons' mean by a
tenth of an SD. That is a matter of labels, as the same curves fit as well on any scale. So the draws are standardised
afterwards (cf. Bafumi, Gelman, Park & Kaplan, 2005), all by one step, which keeps their spread.
"""

from __future__ import annotations

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._pml.curvature import Curvature
from bayes_spfa._pml.objective import LONG_TEST, NO_MULTIPLIERS
from bayes_spfa._pml.resampling import Refit

#: Moments that are off by less than this stay.
_TOLERANCE = 0.02
_MEASURED_DRAWS, _NEWTON_STEPS, _LANCZOS_STEPS, _NUDGE = 16, 4, 60, 1e-4


def standardising_step(refit: Refit, draws: Array, curvature: Curvature | None = None) -> Array | None:
    """What to add to all draws, (draws, coefficients), so that the persons' pooled posterior has the held moments.

    It is the shortest such step in the metric of the Hessian, or None if none is needed.
    """
    structure, sample = refit.structure, refit.sample
    length = np.average(sample.times.per_person + sample.responses.per_person, weights=sample.weights)
    has_bounds = any(family.nonnegative.any() for family in structure.families)
    if length < LONG_TEST or has_bounds or not structure.held_axes:
        return None
    objective = refit.objective().with_multipliers(NO_MULTIPLIERS)
    held = list(objective.held)
    nudges = _NUDGE * np.eye(len(NO_MULTIPLIERS))[held]
    nudged = [objective.with_multipliers(tuple(nudge))(refit.start).gradient for nudge in nudges]
    slopes = (
        np.array(nudged) - objective(refit.start).gradient
    ) / _NUDGE  # of the surplus, by the coefficients
    measured = draws[:: max(len(draws) // _MEASURED_DRAWS, 1)].astype(float)
    by_chance = slopes @ (measured.mean(axis=0) - draws.mean(axis=0, dtype=float))

    def surplus(step: Array) -> Array:
        return np.mean([objective(draw + step).surplus[held] for draw in measured], axis=0) - by_chance

    step, directions = np.zeros(structure.size), None
    for _ in range(_NEWTON_STEPS):
        if not np.abs(off := surplus(step)).max() > _TOLERANCE * sample.n:
            break
        if directions is None:
            curvature = curvature or Curvature(refit.objective(), refit.start, _LANCZOS_STEPS)
            directions = curvature.solve(slopes)
        step = step - np.linalg.solve(slopes @ directions.T, off) @ directions
    return None if directions is None else step
