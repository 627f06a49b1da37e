"""A change of variables under which a target is close to a standard normal."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from bayes_spfa._basics.compiled import compiled
from bayes_spfa._basics.types import Array
from bayes_spfa._bayes.funnel import Funnel
from bayes_spfa._bayes.target import Density, Target
from bayes_spfa._pml.curvature import leading_eigenpairs
from bayes_spfa._pml.metric import Blocks, Shear, inverse_roots

_LANCZOS_STEPS = 300
_LEAST_CURVATURE = 0.01
_NUDGE = 1e-3
#: A direction is left alone if the log of its scale would change by less.
_LEAST_CHANGE = 0.15


@dataclass(frozen=True, eq=False)
class Whitening:
    """free = centre + (z + Σ_k stretch_k (z · v_k) v_k) R, sheared, or the funnel of that.

    R whitens each block by the target's guess at its curvature; the orthonormal directions v are those in which the
    whole Hessian differs from that. Both are in single precision: reading them is most of the cost, and the rounding
    is a ten-millionth of a posterior SD.
    """

    centre: Array
    root: Blocks
    funnel: Funnel | None
    directions: Array
    stretch: Array
    shear: Shear

    @classmethod
    def unstretched(
        cls, centre: Array, roots: list[Array], funnel: Funnel | None = None, shear: Shear | None = None
    ) -> Whitening:
        root, none = (
            Blocks([batch.astype(np.float32) for batch in roots]),
            np.zeros((0, len(centre)), np.float32),
        )
        return cls(centre, root, funnel, none, none[:, 0], (shear or Shear()).astype(np.float32))

    def stretched_by(self, sds: Array, directions: Array) -> Whitening:
        """With these directions in place of its own."""
        kept = np.abs(np.log(sds)) > _LEAST_CHANGE
        stretch = (sds[kept] - 1).astype(np.float32)
        return replace(self, directions=directions[kept].astype(np.float32), stretch=stretch)

    def move(self, z: Array) -> Array:
        """From the centre."""
        return self.shear(self.root(_stretched(z.astype(np.float32), self.directions, self.stretch)))

    def gradient(self, by_move: Array) -> Array:
        """By z."""
        by_stretched = self.root.T(self.shear.back(by_move.astype(np.float32)))
        return _stretched(by_stretched, self.directions, self.stretch).astype(float)

    def coordinates(self, position: Array) -> Array:
        """The z of a position before the funnel."""
        return self._scaled(self._inverse(self.shear(position - self.centre, -1)), -1)

    def whitened(self, moves: Array, gradients: Array) -> tuple[Array, Array]:
        """Rows of moves from the centre and of gradients by them, as z and gradients by z."""
        moves, gradients = self.shear(moves, -1), self.shear.back(gradients)
        return self._scaled(self._inverse(moves), -1), self._scaled(self.root.T(gradients), 1)

    def unwhitened(self, z: Array, gradients: Array) -> tuple[Array, Array]:
        """The reverse."""
        moves, gradients = self.root(self._scaled(z, 1)), self._inverse.T(self._scaled(gradients, -1))
        return self.shear(moves), self.shear.back(gradients, -1)

    def to_free(self, z: Array) -> Array:
        return self.past_funnel(self.centre + self.move(z))

    def past_funnel(self, position: Array) -> Array:
        return position if self.funnel is None else self.funnel.forward(position)[0]

    def density(self, free_density: Density) -> Density:
        def whitened(z: Array) -> tuple[float, Array]:
            with np.errstate(all="ignore"):  # a diverging path overflows, which the sampler notices by itself
                position = self.centre + self.move(z)
                free, log_jacobian, backward = (
                    (position, 0.0, np.asarray) if self.funnel is None else self.funnel.forward(position)
                )
                value, gradient = free_density(free)
                return value + log_jacobian, self.gradient(backward(gradient))

        return whitened

    def _scaled(self, rows: Array, power: int) -> Array:
        return rows + ((rows @ self.directions.T) * ((1 + self.stretch) ** power - 1)) @ self.directions

    @property
    def _inverse(self) -> Blocks:
        return Blocks([np.linalg.inv(root.astype(float)).astype(np.float32) for root in self.root.batches])


@compiled
def _stretched(vector: Array, directions: Array, stretch: Array) -> Array:
    """Longer by the share ``stretch`` along each direction. Two products would read the directions twice."""
    stretched = vector.copy()
    for k in range(len(stretch)):
        length = stretch[k] * np.dot(directions[k], vector)
        for entry in range(len(stretched)):
            stretched[entry] += length * directions[k, entry]
    return stretched


def whiten(target: Target, free: Array) -> Whitening:
    """By the curvature at the mode nearest to the free vector. Away from a mode it may be negative: its size counts."""
    density, origin = target.density(), np.zeros(len(free))
    free = free if target.starts_in_bulk else climbed(target, free, density, (10, 30, 60))
    whitening = blockwise(target, free)
    whitened = whitening.density(density)
    gradient = whitened(origin)[1]
    lost, directions = leading_eigenpairs(
        lambda vector: vector - (gradient - whitened(_NUDGE * vector)[1]) / _NUDGE, len(free), _LANCZOS_STEPS
    )
    return whitening.stretched_by(np.maximum(np.abs(1 - lost), _LEAST_CURVATURE) ** -0.5, directions)


def climbed(
    target: Target, free: Array, density: Density, rounds: Sequence[int], *, funnelled: bool = True
) -> Array:
    """Towards the density's mode, in rounds of so many iterations, each preconditioned by the target's curvature."""
    for iterations in rounds:
        whitening, options = (
            blockwise(target, free, funnelled=funnelled),
            {"maxiter": iterations, "maxcor": 30, "gtol": 1e-2, "ftol": 0},
        )
        mode = minimize(_loss, 0 * free, (whitening.density(density),), "L-BFGS-B", jac=True, options=options)
        free = whitening.to_free(mode.x)
    return free


def _loss(z: Array, density: Density) -> tuple[float, Array]:
    value, gradient = density(z)
    return (-value, -gradient) if np.isfinite(value) else (np.inf, np.zeros(len(z)))


def blockwise(target: Target, free: Array, *, funnelled: bool = True) -> Whitening:
    """By the target's own guess at its curvature."""
    hessians = [np.array(batch, float) for batch in target.curvature(free)]
    roots = [inverse_roots(batch) for batch in hessians]
    shear = target.shear(free, hessians, roots)
    if not funnelled or (funnel := target.funnel(free, hessians)) is None:
        return Whitening.unstretched(free, roots, shear=shear)
    return Whitening.unstretched(
        np.zeros(len(free)), [*roots[:-1], funnel.root], replace(funnel, shear=shear)
    )
