"""EM with quasi-Newton acceleration.

An E-step is one pass of the kernel. The M-step is one constrained Newton step per variable, a small quadratic
programme. Its Hessians overstate the curvature wherever the factors are poorly observed, which makes plain EM
crawl; limited-memory BFGS learns that difference from the gradients and takes it off.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayes_spfa._pml.metric import LowRank, Metric
from bayes_spfa._pml.objective import NO_TILT, Objective, Point, Tilt
from bayes_spfa._types import Array

#: On gᵀd for the constrained M-step d: the squared projected gradient, in units of the log-likelihood.
TOLERANCE = 1e-6
MAX_ITERATIONS = 2000

_MEMORY = 30
_HALVINGS = 25
_STALE_GAIN = 10.0  # the Hessians are renewed after the objective has risen this much
_FRESH_ITERATIONS, _STALE_ITERATIONS = 5, 30  # but neither sooner nor later than this
_STALE_SLOPE = 1e-3  # the tilt is renewed when the slope has fallen by this factor


@dataclass(frozen=True, eq=False)
class Optimum:
    coefficients: Array
    value: float
    loglik: float
    converged: bool
    iterations: int
    projected_gradient: float
    tilt: Tilt = NO_TILT  # that held the scale; ``value`` and ``loglik`` leave it out
    #: The value with the tilt. Unlike ``value`` it is level at the optimum, so it tells whether two are the same.
    height: float = np.nan


def maximise(
    objective: Objective,
    start: Array,
    *,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
) -> Optimum:
    """Climb from feasible coefficients until the projected gradient is below the tolerance.

    The tilt that holds the scale is renewed as the slope falls, and the climb ends only where it is fresh.
    """
    point, tilted_at, tilted_slope = objective(start), 0, np.inf
    metric, secants = Metric(objective.structure, start), _Secants(len(start))
    renewed_value, age, slope, iteration = -np.inf, _STALE_ITERATIONS, np.inf, 0
    while np.isfinite(point.value):
        try:
            if age >= _STALE_ITERATIONS or (
                age >= _FRESH_ITERATIONS and point.value > renewed_value + _STALE_GAIN
            ):
                metric.refresh(objective.information(point))
                secants.rebase(metric)
                renewed_value, age = point.value, 0
            free_step = metric.solve(point.gradient)
            step = metric.feasible_step(point.coefficients, free_step)
            slope = float(step @ metric.times(step))
            if iteration == tilted_at:
                tilted_slope = slope
            elif objective.holds_scale and slope < max(tolerance, _STALE_SLOPE * tilted_slope):
                objective, tilted_at = objective.retilted(point), iteration
                point = objective(point.coefficients)
                continue
            if slope < tolerance or iteration == max_iterations:
                break
            accelerated = secants.step(metric, point, free_step, step)
        except np.linalg.LinAlgError:
            break
        better = _search(objective, point, step if accelerated is None else accelerated)
        iteration, age = iteration + 1, age + 1
        if better is not None:
            secants.add(metric, better.coefficients - point.coefficients, point.gradient - better.gradient)
            point = better
        elif accelerated is None and age == 1:
            break  # not even a fresh plain step gains anything
        else:
            secants.clear()
            age = _STALE_ITERATIONS
    plain = objective.tilted(NO_TILT)(point.coefficients) if objective.holds_scale else point
    facts = slope < tolerance, iteration, slope, objective.tilt, point.value
    return Optimum(point.coefficients, plain.value, plain.loglik, *facts)


def advanced(objective: Objective, start: Array, tolerance: float) -> tuple[Objective, Array]:
    """One of a series of climbs: the coefficients to go on from, and the objective with their tilt."""
    optimum = maximise(objective, start, tolerance=tolerance)
    return objective.tilted(optimum.tilt), optimum.coefficients


def _search(objective: Objective, point: Point, step: Array) -> Point | None:
    """Backtrack until the gain is a fair share of what the slope promises."""
    slope, length = float(point.gradient @ step), 1.0
    rounding = 1e-14 * abs(point.value)
    for _ in range(_HALVINGS):
        trial = objective(point.coefficients + length * step)
        gain = trial.value - point.value
        if (
            np.isfinite(gain)
            and gain > 1e-4 * length * slope - rounding
            and np.isfinite(trial.gradient.sum())
        ):
            return trial
        shortfall = length * slope - gain
        length *= np.clip(length * slope / (2 * shortfall), 0.1, 0.5) if shortfall > 0 else 0.1
    return None


class _Secants(LowRank):
    """The BFGS update of the metric in compact form, from pairs of a move s and its fall in gradient y.

    Rows 2k and 2k + 1 of W are Hs and y of one pair. Pairs take turns in the slots.
    """

    def __init__(self, size: int) -> None:
        self._directions, self._solved = np.empty((2, 2 * _MEMORY, size))
        self._gram = np.empty((2 * _MEMORY, 2 * _MEMORY))
        self._born = np.zeros(_MEMORY)
        self.clear()

    def clear(self) -> None:
        self._added = 0
        self._view()

    def rebase(self, metric: Metric) -> None:
        if self._added:
            self.directions[0::2] = metric.times(self.solved[0::2])
            self.solved[1::2] = metric.solve(self.directions[1::2])
            self.gram[:] = self.directions @ self.solved.T

    def add(self, metric: Metric, move: Array, fall: Array) -> None:
        pushed = metric.times(move)
        expected, curvature = move @ pushed, move @ fall
        if not (expected > 0 and np.abs(fall).max() < 1e50):  # as when a step leaves a person no likelihood
            return
        least = 1e-4 * expected
        if curvature < least:  # the objective is not concave here; keep the model concave
            fall = fall + (max(least, -curvature) - curvature) / expected * pushed
        slot = self._added % _MEMORY
        rows = slice(2 * slot, 2 * slot + 2)
        self._born[slot], self._added = self._added, self._added + 1
        self._directions[rows], self._solved[rows] = (pushed, fall), (move, metric.solve(fall))
        self._view()
        self.gram[:, rows] = self.directions @ self.solved[rows].T
        self.gram[rows] = self.gram[:, rows].T.copy()

    def step(self, metric: Metric, point: Point, free_step: Array, step: Array) -> Array | None:
        """The quasi-Newton step, if there is one and it climbs."""
        if not self._added:
            return None
        born, crossed = self._born[: len(self.gram) // 2], self.gram[0::2, 1::2]
        self.core = np.empty_like(self.gram)
        self.core[0::2, 0::2] = self.gram[0::2, 0::2]
        self.core[0::2, 1::2] = later = crossed * (born[:, None] > born)
        self.core[1::2, 0::2] = later.T
        self.core[1::2, 1::2] = -np.diag(crossed.diagonal())
        try:
            result = metric.corrected_step(point.coefficients, free_step, step, self, rounds=3)
        except np.linalg.LinAlgError:
            return None
        return result if result @ point.gradient > 0 else None

    def _view(self) -> None:
        rows = 2 * min(self._added, _MEMORY)
        self.directions, self.solved = self._directions[:rows], self._solved[:rows]
        self.gram = self._gram[:rows, :rows]
