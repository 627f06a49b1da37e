"""The change of variables that lets a random smoothing parameter mix: a partly non-centred form."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._pml.metric import Blocks, Shear


@dataclass(frozen=True, eq=False)
class Funnel:
    """Follows the coefficients' conditional mean and spread as a random λ changes.

    In the blocks' coordinates the precision is 1, of which ``shares`` comes from the penalty. With λ times ρ
    it is r = 1 + (ρ − 1) · share, and the mode, ``offsets`` from 0, shrinks to offsets / r.
    """

    centre: Array
    root: Blocks
    shares: Array
    offsets: Array
    owners: Array  # which of the last coordinates holds each coefficient's log λ
    sds: Array  # of those
    shear: Shear = field(default_factory=Shear)

    def forward(self, y: Array) -> tuple[Array, float, Callable[[Array], Array]]:
        """The free vector, log|Jacobian|, and the way back for a gradient."""
        count = len(self.sds)
        grown = np.exp(y[-count:] * self.sds)[self.owners] * self.shares
        precision = 1 - self.shares + grown
        spread, mode = y / np.sqrt(precision), self.offsets / precision

        def backward(gradient: Array) -> Array:
            gradient = self.root.T(self.shear.back(gradient))
            by_log = -grown / precision * (gradient * (spread / 2 + mode) + 0.5)
            by_y = gradient / np.sqrt(precision)
            by_y[-count:] += np.bincount(self.owners, by_log, count) * self.sds
            return by_y

        move = self.shear(self.root(spread + mode - self.offsets))
        return self.centre + move, -np.log(precision).sum() / 2, backward
