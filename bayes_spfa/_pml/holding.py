"""Holding the factors' scale while the coefficients move.

The penalties of all items pull on that one scale, as spreading the persons out makes every curve straighter. In a
posterior the volume of the coefficients' distribution balances that pull; at a mode nothing does. So the mode is
sought under the condition that the persons' pooled posterior of each factor has mean 0 and variance 1, and on a
long test no skew.

That condition's Lagrange multipliers t act on the nodes' masses. The objective is convex in t, and its
slope c by t is the surplus of those moments. So EM climbs the objective's *minimum* over t, which is
value − cᵀD⁻¹c / 2 with the gradient g − cᵀD⁻¹C, for D = ∂c/∂t and C = ∂g/∂t. As c goes to 0, D and C need only be
roughly right. Like parameter expansion (Liu, Rubin & Wu, 1998), this also frees EM of its slowest directions.
"""

from __future__ import annotations

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._pml.objective import NO_MULTIPLIERS, Multipliers, Objective, Point

_NUDGE = 1e-4
_STALE_MOVES = 25
_NEWTON_STEPS = 8
#: The share of a move's promised gain, and the amount without a move, that may be left to the correction.
_SHARE, _MOST_SLACK = 0.25, 5.0


class Hold:
    """Gives points of that minimum. If the objective holds no scale, they are its own points."""

    def __init__(self, objective: Objective) -> None:
        self.objective, self.age = objective, 0.0
        self._held = list(objective.held)

    @property
    def is_stale(self) -> bool:
        return bool(self._held) and self.age >= _STALE_MOVES

    def renewed(self, coefficients: Array, multipliers: Multipliers) -> Point:
        """The point at these coefficients, after C and D are found there by differences."""
        point = self._finite(coefficients, multipliers)
        if not self._held:
            return point
        nudged = [self._shifted(point, nudge) for nudge in _NUDGE * np.eye(len(self._held))]
        self._by_multipliers = np.array([other.gradient - point.gradient for other in nudged]) / _NUDGE
        spread = np.array([(other.surplus - point.surplus)[self._held] for other in nudged]) / _NUDGE
        self._inverse, self.age = np.linalg.inv((spread + spread.T) / 2), 0.0
        return self._settled(point, _MOST_SLACK)

    def at(self, coefficients: Array, multipliers: Multipliers) -> Point:
        point = self._finite(coefficients, multipliers)
        return self._settled(point, _MOST_SLACK) if self._held else point

    def moved(self, point: Point, move: Array) -> Point:
        """The multipliers follow the move, to first order."""
        if not self._held:
            return self.objective(point.coefficients + move)
        self.age += 1
        multipliers = self._sum(point.multipliers, -self._inverse @ (self._by_multipliers @ move))
        trial = self.objective.with_multipliers(multipliers)(point.coefficients + move)
        # The minimum lies lower still, so a move that loses already is not worth settling.
        return self._settled(trial, _SHARE * (point.gradient @ move) if trial.value > point.value else np.inf)

    def _finite(self, coefficients: Array, multipliers: Multipliers) -> Point:
        """With the multipliers, or without if they have run out of the range of the numbers."""
        point = self.objective.with_multipliers(multipliers)(coefficients)
        if np.isfinite(point.value):
            return point
        return self.objective.with_multipliers(NO_MULTIPLIERS)(coefficients)

    def _settled(self, point: Point, most_slack: float) -> Point:
        """Damped Newton steps in the multipliers, until the correction is small enough to be trusted."""
        length = 1.0
        for left in reversed(range(_NEWTON_STEPS)):
            step = -self._inverse @ point.surplus[self._held]
            slack = -float(step @ point.surplus[self._held])
            if not (left and slack > max(most_slack, 1e-10)):
                break
            trial = self._shifted(point, length * step)
            if trial.value <= point.value + 1e-14 * abs(point.value):
                point = trial
            else:
                length, self.age = length / 4, np.inf
        return point._replace(
            value=point.value - slack / 2,
            gradient=point.gradient + step @ self._by_multipliers,
            multipliers=self._sum(point.multipliers, step),
            slack=slack,
        )

    def _shifted(self, point: Point, step: Array) -> Point:
        return self.objective.with_multipliers(self._sum(point.multipliers, step))(point.coefficients)

    def _sum(self, multipliers: Multipliers, step: Array) -> Multipliers:
        moved = np.array(multipliers)
        moved[self._held] += step
        return tuple(moved.tolist())
