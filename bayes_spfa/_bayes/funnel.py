"""The change of variables that lets random smoothing parameters mix: a partly non-centred form.

A direction that the prior alone determines follows its σ, and one that the data determine stays where it is (cf.
Papaspiliopoulos, Roberts & Sköld, 2007).

1. One penalty moves all of a variable's coefficients, just as it would under a normal likelihood. Among items it is
   the widest. A lone variable has too little to determine a narrow penalty's σ, so there it is the narrowest.
2. Each other penalty then moves only directions that the rest leave free. So no σ near 0 is undone by another's move.
3. The pools pass both stages first. Their items follow them, and then pass the stages with their deviations.

Each σ is sampled as the standard normal value that has its rank in its prior.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from bayes_spfa._basics.types import Array
from bayes_spfa._families.hyperprior import Hyperprior, log_factors
from bayes_spfa._pml.metric import Shear, inverse_roots

#: A penalty's share of a direction's precision below this is rounding.
_NOTHING = 1e-10
#: From the derivatives by a stage's result to those by its input, in place. It returns those by the log factors.
_Back = Callable[[Array], Array]


class Penalized(NamedTuple):
    """One batch of the free vector."""

    place: slice
    hessians: Array  # (variables, size, size)
    penalties: Mapping[int, Array]  # the same, by the number of their random σ
    departures: Array  # from the prior's mean, (variables, size)

    def stages(self) -> list[Stage]:
        shapes = {owner: penalty[0] / np.abs(penalty[0]).max() for owner, penalty in self.penalties.items()}
        ranks = {owner: np.linalg.matrix_rank(shape, hermitian=True) for owner, shape in shapes.items()}
        leading, others = (max if len(self.hessians) > 1 else min)(ranks, key=ranks.__getitem__), []
        for owner in sorted(shapes.keys() - {leading}):
            left_free = null_space(sum(shape for other, shape in shapes.items() if other != owner), _NOTHING)
            others += [self._axes(owner, left_free.T)] if left_free.size else []
        first = self._axes(leading, np.eye(self.hessians.shape[1]))
        return [Stage.of(self.place, self.departures, axes) for axes in ([first], others) if axes]

    def _axes(self, owner: int, span: Array) -> tuple[Array, Array, Array, Array]:
        """Those within the span of some rows on which one penalty acts: as `Stage` has them, but for the offsets."""
        penalty, rows = self.penalties[owner], inverse_roots(span @ self.hessians @ span.T) @ span
        shares, rotations = np.linalg.eigh(rows @ penalty @ rows.swapaxes(1, 2))
        kept = shares.min(axis=0) > _NOTHING
        rows, shares = (rotations.swapaxes(1, 2) @ rows)[:, kept], np.minimum(shares[:, kept], 1)
        return rows, rows @ penalty / shares[:, :, None], shares, np.full(shares.shape, owner)


@dataclass(frozen=True, eq=False)
class Stage:
    """Axes of unit precision in one batch. Arrays begin with (variables, axes).

    With its λ times ρ, an axis has the precision r = 1 + (ρ − 1) · share, and its mode shrinks to offset / r.
    """

    place: slice
    rows: Array
    readers: Array  # from a move to its coordinate on each axis
    shares: Array  # of the precision, that come from the penalty
    owners: Array  # the number of its σ
    offsets: Array  # the coordinates of the departures

    @classmethod
    def of(cls, place: slice, departures: Array, axes: Sequence[tuple[Array, ...]]) -> Stage:
        rows, readers, shares, owners = (np.hstack(arrays) for arrays in zip(*axes, strict=True))
        offsets = (readers @ departures[:, :, None])[:, :, 0]
        return cls(place, rows.astype(np.float32), readers.astype(np.float32), shares, owners, offsets)

    def apply(self, move: Array, factors: Array) -> tuple[float, _Back]:
        """In place. Returns log|Jacobian|, and the way back."""
        grown = factors[self.owners] * self.shares
        precisions = 1 - self.shares + grown
        coordinates, sds = self._along(self.readers, move), 1 / np.sqrt(precisions)
        spread, mode = coordinates * sds, self.offsets / precisions
        self._add(self.rows, spread + mode - self.offsets - coordinates, move)

        def backward(by_move: Array) -> Array:
            by_scaled = self._along(self.rows, by_move)
            self._add(self.readers, by_scaled * (sds - 1), by_move)
            by_logs = -grown / precisions * (by_scaled * (spread / 2 + mode) + 0.5)
            return np.bincount(self.owners.ravel(), by_logs.ravel(), len(factors))

        return float(np.log(sds).sum()), backward

    def _along(self, rows: Array, vector: Array) -> Array:
        return (rows @ vector[self.place].astype(np.float32).reshape(len(rows), -1, 1))[:, :, 0]

    def _add(self, rows: Array, amounts: Array, vector: Array) -> None:
        vector[self.place] += (amounts.astype(np.float32)[:, None] @ rows).ravel()


@dataclass(frozen=True, eq=False)
class Funnel:
    """From a move, as it would be if no σ changed, to the free vector. The last coordinates are those of the σ."""

    centre: Array  # a free vector
    hyperprior: Hyperprior
    of_pools: Sequence[Stage]
    of_others: Sequence[Stage]
    means: Shear  # adds what the pools give to their items' means
    shear: Shear = field(default_factory=Shear)

    @property
    def root(self) -> Array:
        """That of the last coordinates. A σ has its prior's curvature, and what the data-bound axes tell."""
        count = len(self.hyperprior.parameters)
        information = sum(
            np.bincount(stage.owners.ravel(), 2 * (1 - stage.shares.ravel()) ** 2, count)
            for stage in (*self.of_pools, *self.of_others)
        )
        slopes = self.hyperprior.from_normal(self.hyperprior.to_normal(self.centre[-count:]))[1]
        return np.diag((1 + information * slopes**2) ** -0.5)[None]

    def forward(self, y: Array) -> tuple[Array, float, Callable[[Array], Array]]:
        """The free vector, log|Jacobian|, and the way back for a gradient."""
        count = len(self.hyperprior.parameters)
        chosen = self.centre[-count:]
        logs, slopes, bends = self.hyperprior.from_normal(self.hyperprior.to_normal(chosen) + y[-count:])
        changes, by_log = log_factors(chosen, logs)
        move, factors = y.astype(float), np.exp(changes)
        of_pools = [stage.apply(move, factors) for stage in self.of_pools]
        move = self.means(self.shear(move), -1)
        of_others = [stage.apply(move, factors) for stage in self.of_others]
        free = self.centre + self.means(move)
        free[-count:] = logs

        def backward(by_free: Array) -> Array:
            by_move = self.means.back(by_free.copy())
            by_factors = sum((back(by_move) for _, back in reversed(of_others)), np.zeros(count))
            by_move = self.shear.back(self.means.back(by_move, -1))
            by_factors += sum(back(by_move) for _, back in reversed(of_pools))
            by_move[-count:] = (by_free[-count:] + by_factors * by_log) * slopes + bends
            return by_move

        return free, sum(logged for logged, _ in of_pools + of_others) + np.log(slopes).sum(), backward
