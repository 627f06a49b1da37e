"""EM with quasi-Newton acceleration.

An E-step is one pass of the kernel. The M-step is one constrained Newton step per variable, a small quadratic
programme. Its Hessians overstate the curvature wherever the factors are poorly observed, which makes plain EM
crawl; limited-memory BFGS learns that difference from the gradients and takes it off (Jamshidian & Jennrich, 1997).
The condition that holds the normal scale is too stiff to be learnt, and is handled exactly: see ``holding``.

Each iteration of `Ascent`:

1. renews the M-step's Hessians if they are stale;
2. finds the plain constrained M-step, and stops if that promises less than the tolerance;
3. corrects the step by the curvature that earlier steps have shown;
4. shortens it until the objective rises;
5. learns from the change in the gradient, or forgets all it has learnt if no step gained anything.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._execution.parallel import stop_if_interrupted
from bayes_spfa._pml.holding import Hold
from bayes_spfa._pml.metric import Metric
from bayes_spfa._pml.objective import NO_MULTIPLIERS, Multipliers, Objective, Point
from bayes_spfa._pml.secants import Secants

#: On gᵀd for the constrained M-step d: the squared projected gradient, in units of the log-likelihood.
TOLERANCE = 1e-6
MAX_ITERATIONS = 2000

_HALVINGS = 25
_ROUNDS = 3  # of a corrected step
#: On the normal scale a first trial may promise so many times the gain that the last step did, or else this much.
_GROWTH, _ALWAYS_TRUSTED = 2.0, 10.0
_STALE_GAIN = 10.0  # the Hessians are renewed after the objective has risen this much
_FRESH_ITERATIONS, _STALE_ITERATIONS = 5, 30  # but neither sooner nor later than this


@dataclass(frozen=True, eq=False)
class Optimum:
    coefficients: Array
    value: float
    loglik: float
    converged: bool
    iterations: int
    projected_gradient: float
    multipliers: Multipliers = NO_MULTIPLIERS  # that held the scale; ``value`` and ``loglik`` leave them out
    #: The value with the multipliers. Unlike ``value`` it is level at the optimum, so it tells two optima apart.
    height: float = np.nan
    stalled: bool = False  # whether it stopped short with iterations to spare


def maximise(
    objective: Objective,
    start: Array,
    *,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
) -> Optimum:
    """Climb from feasible coefficients until the projected gradient is below the tolerance."""
    return Ascent(objective, start).climb(tolerance, max_iterations).optimum()


class Ascent:
    """A climb that can go on under other smoothing, or on another grid, with what it has learnt of the curvature."""

    def __init__(self, objective: Objective, start: Array) -> None:
        self._hold = Hold(objective)
        self.point = self._hold.renewed(start, objective.multipliers)
        self.metric, self._secants = Metric(objective.structure, start), Secants(len(start))
        self._renewed_value, self._age = -np.inf, _STALE_ITERATIONS
        self._slope, self._iterations, self.converged = np.inf, 0, False
        self.all_iterations, self._stalled = 0, False
        self.after_step: Callable[[], None] = lambda: None

    @property
    def objective(self) -> Objective:
        """With the multipliers that hold the scale here."""
        return self._hold.objective.with_multipliers(self.point.multipliers)

    def switch(self, objective: Objective) -> Ascent:
        """Go on from here with another objective of the same coefficients."""
        earlier = self._hold.objective.prior
        self._secants.add_curvature(lambda moves: objective.prior(moves) - earlier(moves))
        self._hold.objective, self._age = objective, _STALE_ITERATIONS
        self.point = self._hold.at(self.point.coefficients, self.point.multipliers)
        return self

    def climb(self, tolerance: float, max_iterations: int = MAX_ITERATIONS) -> Ascent:
        self._slope, self._iterations, self._trusted = np.inf, 0, np.inf
        try:
            while np.isfinite(self.point.value) and self._iterate(tolerance, max_iterations):
                self.after_step()
                stop_if_interrupted()
        except np.linalg.LinAlgError:
            pass
        self.converged = self._slope < tolerance
        self._stalled = not self.converged and self._iterations < max_iterations
        self.all_iterations += self._iterations
        return self

    def solve(self, vectors: Array) -> Array:
        """Rows times the inverse Hessian, as far as it has been learnt."""
        solved, secants = self.metric.solve(vectors), self._secants
        if secants.completed():
            solved += secants.balanced(secants.gram, secants.solved @ vectors.T).T @ secants.solved
        return solved

    def optimum(self) -> Optimum:
        point = plain = self.point
        if self._hold.objective.held:
            plain = self._hold.objective.with_multipliers(NO_MULTIPLIERS)(point.coefficients)
        facts = self.converged, self._iterations, self._slope, point.multipliers, point.value, self._stalled
        return Optimum(point.coefficients, plain.value, plain.loglik, *facts)

    def _iterate(self, tolerance: float, max_iterations: int) -> bool:
        """One step, and whether to take another."""
        self._renew_if_stale()  # 1
        point, metric = self.point, self.metric
        free_step = metric.solve(point.gradient)  # 2
        step = metric.feasible_step(point.coefficients, free_step)
        # Without constraints H d is g, which saves a product.
        pushed = metric.multiply(step) if metric.projectors else point.gradient
        self._slope = float(step @ pushed) + point.slack
        if self._slope < tolerance or self._iterations == max_iterations:
            return False
        accelerated = self._accelerated(free_step, step)  # 3
        better = self._search(step if accelerated is None else accelerated)  # 4
        self._iterations, self._age = self._iterations + 1, self._age + 1
        if better is not None:  # 5
            fall = point.gradient - better.gradient
            self._secants.add(metric, better.coefficients - point.coefficients, fall)
            self.point = better
        elif self._age == 1 and accelerated is None:
            return False  # not even a fresh plain step gains anything
        else:
            self._secants.clear()
            self._age, self._hold.age = _STALE_ITERATIONS, np.inf
        return True

    def _renew_if_stale(self) -> None:
        risen = self._age >= _FRESH_ITERATIONS and self.point.value > self._renewed_value + _STALE_GAIN
        if risen or self._age >= _STALE_ITERATIONS:
            if self._hold.is_stale:
                self.point = self._hold.renewed(self.point.coefficients, self.point.multipliers)
            self.metric.refresh(self._hold.objective.information(self.point), self._hold.objective.prior)
            self._secants.rebase(self.metric)
            self._renewed_value, self._age = self.point.value, 0

    def _accelerated(self, free_step: Array, step: Array) -> Array | None:
        """The quasi-Newton step, if there is one and it climbs."""
        if not self._secants.completed():
            return None
        try:
            step = self.metric.corrected_step(
                self.point.coefficients, free_step, step, self._secants, _ROUNDS
            )
        except np.linalg.LinAlgError:
            return None
        return step if step @ self.point.gradient > 0 else None

    def _search(self, step: Array) -> Point | None:
        """Backtrack until the gain is a fair share of what the slope promises."""
        point, slope = self.point, float(self.point.gradient @ step)
        length = min(1.0, self._trusted / slope) if slope > 0 else 1.0
        rounding = 1e-14 * abs(point.value) + point.slack
        for _ in range(_HALVINGS):
            trial = self._hold.moved(point, length * step)
            gain = trial.value - point.value
            if (
                np.isfinite(gain)
                and gain > 1e-4 * length * slope - rounding
                and np.isfinite(trial.gradient.sum())
            ):
                if self._hold.objective.structure.held_axes:
                    self._trusted = max(_GROWTH * length * slope, _ALWAYS_TRUSTED)
                return trial
            shortfall = length * slope - gain
            length *= np.clip(length * slope / (2 * shortfall), 0.1, 0.5) if shortfall > 0 else 0.1
        return None
