"""Limited-memory BFGS in the compact form of Byrd, Nocedal & Schnabel (1994), on top of the M-step's metric H.

A pair is a move s and its fall in gradient y. The pairs change H by −WᵀM W, where W has the rows H s and y of each.
With the moves as the rows of S and the falls as those of Y, M is the inverse of the ``core``

    [ S H Sᵀ    L ]
    [   Lᵀ     −D ],

where D is the diagonal of S Yᵀ, and L keeps its entries whose move is newer than their fall.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._pml.metric import LowRank, Metric

_MEMORY = 30
#: The rows of W, and of W H⁻¹, that come from the moves and from the falls.
_MOVES, _FALLS = slice(0, None, 2), slice(1, None, 2)


class Secants(LowRank):
    """Pairs take turns in the slots, the newest replacing the oldest."""

    def __init__(self, size: int) -> None:
        self._directions, self._solved = np.empty((2, 2 * _MEMORY, size))
        self._gram = np.empty((2 * _MEMORY, 2 * _MEMORY))
        self._born = np.zeros(_MEMORY)
        self.clear()

    def clear(self) -> None:
        self._added = 0
        self._view()

    def rebase(self, metric: Metric) -> None:
        """After H has changed."""
        if self._added:
            self.directions[_MOVES] = metric.multiply(self.solved[_MOVES])
            self.solved[_FALLS] = metric.solve(self.directions[_FALLS])
            self.gram[:] = self.directions @ self.solved.T

    def add_curvature(self, change: Callable[[Array], Array]) -> None:
        """Make the pairs those of an objective whose curvature is greater by ``change``. `rebase` must follow."""
        if self._added:
            moves, falls = self.solved[_MOVES], self.directions[_FALLS]
            falls += change(moves)
            if ((moves * falls).sum(axis=1) <= 0).any():
                self.clear()

    def add(self, metric: Metric, move: Array, fall: Array) -> None:
        pushed = metric.multiply(move)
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

    def completed(self) -> bool:
        """Fill in ``core``, and say whether there are any pairs."""
        born, crossed = self._born[: len(self.gram) // 2], self.gram[_MOVES, _FALLS]
        self.core = np.empty_like(self.gram)
        self.core[_MOVES, _MOVES] = self.gram[_MOVES, _MOVES]
        self.core[_MOVES, _FALLS] = later = crossed * (born[:, None] > born)
        self.core[_FALLS, _MOVES] = later.T
        self.core[_FALLS, _FALLS] = -np.diag(crossed.diagonal())
        return self._added > 0

    def _view(self) -> None:
        rows = 2 * min(self._added, _MEMORY)
        self.directions, self.solved = self._directions[:rows], self._solved[:rows]
        self.gram = self._gram[:rows, :rows]
