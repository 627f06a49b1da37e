"""A change of variables under which the posterior is close to a standard normal."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from bayes_spfa._basics.compiled import compiled
from bayes_spfa._basics.types import Array
from bayes_spfa._bayes.density import Density
from bayes_spfa._bayes.funnel import Funnel
from bayes_spfa._bayes.posterior import Posterior
from bayes_spfa._pml.curvature import leading_eigenpairs
from bayes_spfa._pml.metric import Blocks, inverse_roots

_LANCZOS_STEPS = 300
_LEAST_CURVATURE = 0.01
_NUDGE = 1e-3
#: A direction is left alone if the log of its scale would change by less.
_LEAST_CHANGE = 0.15


@dataclass(frozen=True, eq=False)
class Whitening:
    """free = centre + (z + Σ_k stretch_k (z · v_k) v_k) R, or under random smoothing the funnel of that.

    R whitens each variable by its M-step Hessian; the orthonormal directions v are those in which the whole Hessian
    differs from that. Both are in single precision: reading them is most of the cost, and the rounding is a
    ten-millionth of a posterior SD.
    """

    centre: Array
    root: Blocks
    funnel: Funnel | None
    directions: Array
    stretch: Array

    @classmethod
    def unstretched(cls, centre: Array, roots: list[Array], funnel: Funnel | None = None) -> Whitening:
        none = np.zeros((0, len(centre)), np.float32)
        return cls(
            centre, Blocks([root.astype(np.float32) for root in roots]), funnel, none, none[:, 0].copy()
        )

    def stretched_by(self, sds: Array, directions: Array) -> Whitening:
        """With these directions in place of its own."""
        kept = np.abs(np.log(sds)) > _LEAST_CHANGE
        return replace(
            self, directions=directions[kept].astype(np.float32), stretch=(sds[kept] - 1).astype(np.float32)
        )

    def move(self, z: Array) -> Array:
        """From the centre."""
        return self.root(_stretched(z.astype(np.float32), self.directions, self.stretch))

    def gradient(self, by_move: Array) -> Array:
        """By z."""
        by_stretched = self.root.T(by_move.astype(np.float32))
        return _stretched(by_stretched, self.directions, self.stretch).astype(float)

    def coordinates(self, position: Array) -> Array:
        """The z of a position before the funnel."""
        return self._scaled(self._inverse(position - self.centre), -1)

    def whitened(self, moves: Array, gradients: Array) -> tuple[Array, Array]:
        """Rows of moves from the centre and of gradients by them, as z and gradients by z."""
        return self._scaled(self._inverse(moves), -1), self._scaled(self.root.T(gradients), 1)

    def unwhitened(self, z: Array, gradients: Array) -> tuple[Array, Array]:
        """The reverse."""
        return self.root(self._scaled(z, 1)), self._inverse.T(self._scaled(gradients, -1))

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
    result = vector.copy()
    for k in range(len(stretch)):
        length = stretch[k] * np.dot(directions[k], vector)
        for entry in range(len(result)):
            result[entry] += length * directions[k, entry]
    return result


def whiten(posterior: Posterior, density: Density, coefficients: Array) -> Whitening:
    """Around the mode over the free values that lies nearest to the coefficients.

    An estimate that holds the scale is nearer to the posterior's bulk than that mode, and serves as it is unless
    there are bounds or random smoothing.
    """
    free = posterior.unconstrain(coefficients)
    plain = not (posterior.hyperprior.roles or any(prior.truncated for prior in posterior.priors))
    for iterations in () if plain and posterior.structure.held_axes else (10, 30, 60):
        whitening = _blockwise(posterior, free)
        options = {"maxiter": iterations, "maxcor": 30, "gtol": 1e-2, "ftol": 0}
        arguments = (whitening.density(density),)
        found = minimize(_loss, np.zeros(len(free)), arguments, jac=True, method="L-BFGS-B", options=options)
        free = whitening.to_free(found.x)
    return whiten_at(posterior, density, free)


def whiten_at(posterior: Posterior, density: Density, free: Array) -> Whitening:
    """By the curvature at any free values. Away from a mode it may be negative, and its size counts."""
    whitening = _blockwise(posterior, free)
    whitened = whitening.density(density)
    gradient = whitened(np.zeros(len(free)))[1]
    lost, directions = leading_eigenpairs(
        lambda vector: vector - (gradient - whitened(_NUDGE * vector)[1]) / _NUDGE, len(free), _LANCZOS_STEPS
    )
    return whitening.stretched_by(np.maximum(np.abs(1 - lost), _LEAST_CURVATURE) ** -0.5, directions)


def _loss(z: Array, density: Density) -> tuple[float, Array]:
    value, gradient = density(z)
    return (-value, -gradient) if np.isfinite(value) else (np.inf, np.zeros(len(z)))


def _blockwise(posterior: Posterior, free: Array) -> Whitening:
    objective, hyperprior, blocks = posterior.objective(), posterior.hyperprior, posterior.blocks(free)
    counts = posterior.structure.split_counts(objective(posterior.constrain(free)).counts)
    roots, start = [], 0
    shares, offsets, part = np.zeros(len(free)), np.zeros(len(free)), np.zeros(len(free), int)
    for block, own in zip(blocks, counts, strict=True):
        prior = block.prior
        information = objective.of_the_data(prior.family, block.coefficients, own)
        root = inverse_roots(prior.free_hessians(block.coefficients, information, block.factor))
        if block.factor is not None:
            found, rotation = np.linalg.eigh(
                root @ (block.factor * prior.rough.block) @ root.transpose(0, 2, 1)
            )
            root, place = rotation.transpose(0, 2, 1) @ root, slice(start, start + block.free.size)
            shares[place], part[place] = (
                np.clip(found.ravel(), 0, 1),
                hyperprior.roles.index(prior.family.role),
            )
            centre = block.free - prior.gaussian.mean
            offsets[place] = np.linalg.solve(root.transpose(0, 2, 1), centre[:, :, None]).ravel()
        roots.append(root)
        start += block.free.size
    if not hyperprior.roles:
        return Whitening.unstretched(free, roots)
    sds = (np.bincount(part, shares * (1 - shares), len(hyperprior.roles)) / 2 + hyperprior.sd**-2) ** -0.5
    roots.append(sds[:, None, None])
    identities = [np.broadcast_to(np.eye(root.shape[1]), root.shape) for root in roots]
    funnel = Funnel(free, Blocks(roots), shares, offsets, part, sds)
    return Whitening.unstretched(np.zeros(len(free)), identities, funnel)
