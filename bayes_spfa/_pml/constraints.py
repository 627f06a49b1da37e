"""The nearest feasible coefficients of one variable, in the metric of its M-step."""

from __future__ import annotations

import daqp
import numpy as np
from scipy.linalg import lapack

from bayes_spfa._basics.types import Array
from bayes_spfa._families import Family

_EXCHANGES = 12
_SLACK = 1e-10
_DAQP_EQUALITY = 5


class Projector:
    """Solves min (x − v)ᵀ H (x − v) under a family's equalities and bounds.

    Successive problems mostly share their active bounds, so it tries the last ones first, exchanging those
    that break the optimality conditions. DAQP settles the problems on which that does not end.
    """

    def __init__(self, family: Family, place: slice, start: Array) -> None:
        self.place = place
        self._equalities, values = family.equalities
        self._bounded = np.flatnonzero(family.nonnegative)
        self.rows = np.vstack([self._equalities, np.eye(family.size)[self._bounded]])
        self._targets = np.concatenate([values, np.zeros(len(self._bounded))])
        self._fixed = len(values)
        self.active = np.concatenate([np.ones(self._fixed, dtype=bool), start[self._bounded] <= 0])

    def set_metric(self, hessian: Array, inverse: Array) -> None:
        self._hessian = hessian
        self._moves = self.rows @ inverse
        self._gram = self._moves @ self.rows.T
        self._activate(self.active)

    def __call__(self, wanted: Array) -> Array:
        gaps = self._targets - self.rows @ wanted
        for _ in range(_EXCHANGES):
            pull = np.zeros(len(gaps))
            pull[self.active] = self._solve(gaps[self.active])
            nearest = wanted + pull @ self._moves
            active = self.active.copy()
            held = self.active[self._fixed :]
            active[self._fixed :] = np.where(held, pull[self._fixed :] > 0, nearest[self._bounded] < -_SLACK)
            if np.array_equal(active, self.active):
                if np.abs(self._face_rows @ nearest - self._targets[active]).max(initial=0) < 100 * _SLACK:
                    return self._tidy(nearest)
                break
            self._activate(active)
        return self._tidy(self._by_daqp(wanted))

    def held_back(self, steps: Array) -> Array:
        """For steps H⁻¹g as rows, the rows R for which the active constraints take R Rᵀ off g H⁻¹ gᵀ."""
        if not self.active.any():
            return np.zeros((len(steps), 0))
        return lapack.dtrtrs(self._factor, self._face_rows @ steps.T, lower=True)[0].T

    def _activate(self, active: Array) -> None:
        self.active, self._face_rows = active, self.rows[active]
        gram = self._gram[active][:, active]
        gram.flat[:: len(gram) + 1] *= 1 + 1e-13  # the active rows can be linearly dependent
        self._factor = lapack.dpotrf(gram, lower=True)[0]

    def _solve(self, gaps: Array) -> Array:
        return lapack.dpotrs(self._factor, gaps, lower=True)[0] if len(gaps) else gaps

    def _tidy(self, nearest: Array) -> Array:
        nearest[self._bounded] = np.where(
            self.active[self._fixed :], 0, np.maximum(nearest[self._bounded], 0)
        )
        return nearest

    def _by_daqp(self, wanted: Array) -> Array:
        size, values = len(wanted), self._targets[: self._fixed]
        hessian = self._hessian / self._hessian.diagonal().mean()
        lower = np.concatenate([np.full(size, -1e30), values])
        lower[self._bounded] = 0
        upper = np.concatenate([np.full(size, 1e30), values])
        sense = np.repeat([0, _DAQP_EQUALITY], [size, self._fixed]).astype(np.int32)
        nearest, _, status, details = daqp.solve(
            hessian, -hessian @ wanted, self._equalities, upper, lower, sense, primal_tol=_SLACK
        )
        if status < 1:
            raise np.linalg.LinAlgError(f"a constrained M-step failed (DAQP status {status})")
        self._activate(np.concatenate([self.active[: self._fixed], details["lam"][self._bounded] != 0]))
        return np.array(nearest)
