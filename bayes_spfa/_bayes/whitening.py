"""A change of variables under which the posterior is close to a standard normal."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import minimize

from bayes_spfa._basics.types import Array
from bayes_spfa._bayes.posterior import HYPERPRIOR_SD, Posterior
from bayes_spfa._pml.curvature import leading_eigenpairs
from bayes_spfa._pml.metric import Blocks, inverse_roots

Density = Callable[[Array], tuple[float, Array]]

_LANCZOS_STEPS = 300
_LEAST_CURVATURE = 0.01
_NUDGE = 1e-4


@dataclass(frozen=True, eq=False)
class _Funnel:
    """Follows the coefficients' conditional mean and spread as a random λ changes.

    In the blocks' coordinates the precision is 1, of which ``shares`` comes from the penalty. With λ times ρ
    it is r = 1 + (ρ − 1) · share, and the mode, ``offsets`` from 0, shrinks to offsets / r.
    """

    shares: Array
    offsets: Array
    part: Array  # which of the last coordinates holds each coefficient's log λ
    sds: Array  # of those

    def forward(self, y: Array) -> tuple[Array, float, Callable[[Array], Array]]:
        """The new coordinates, log|Jacobian|, and the way back for a gradient."""
        count = len(self.sds)
        grown = np.exp(y[-count:] * self.sds)[self.part] * self.shares
        precision = 1 - self.shares + grown
        spread, mode = y / np.sqrt(precision), self.offsets / precision

        def backward(gradient: Array) -> Array:
            by_log = -grown / precision * (gradient * (spread / 2 + mode) + 0.5)
            result = gradient / np.sqrt(precision)
            result[-count:] += np.bincount(self.part, by_log, count) * self.sds
            return result

        return spread + mode - self.offsets, -np.log(precision).sum() / 2, backward


@dataclass(frozen=True, eq=False)
class Whitening:
    """free = centre + (z + Σ_k stretch_k (z · v_k) v_k) R.

    R whitens each variable by its M-step Hessian; the directions v are those in which the whole Hessian
    differs from that. Both are in single precision: reading them is most of the cost, and the rounding is a
    ten-millionth of a posterior SD.
    """

    centre: Array
    root: Blocks
    funnel: _Funnel | None
    directions: Array = field(default_factory=lambda: np.zeros((0, 0)))
    stretch: Array = field(default_factory=lambda: np.zeros(0))

    def to_free(self, z: Array) -> Array:
        y = self._stretched(z)
        return self._unwhitened(y if self.funnel is None else self.funnel.forward(y)[0])

    def density(self, free_density: Density) -> Density:
        back = self.root.T

        def whitened(z: Array) -> tuple[float, Array]:
            with np.errstate(all="ignore"):  # a diverging path overflows, which the sampler notices by itself
                y = self._stretched(z)
                y, log_jacobian, backward = (
                    (y, 0.0, np.asarray) if self.funnel is None else self.funnel.forward(y)
                )
                value, gradient = free_density(self._unwhitened(y))
                return value + log_jacobian, self._stretched(backward(back(gradient.astype(np.float32))))

        return whitened

    def _unwhitened(self, y: Array) -> Array:
        return self.centre + self.root(y.astype(np.float32))

    def _stretched(self, vector: Array) -> Array:
        return stretched(vector, self.directions, self.stretch)


def stretched(vector: Array, directions: Array, stretch: Array) -> Array:
    """The vector, longer by the share ``stretch`` along each of the orthonormal directions."""
    if len(stretch):
        vector = vector + ((directions @ vector.astype(np.float32)) * stretch) @ directions
    return vector.astype(float)


def whiten(posterior: Posterior, density: Density, coefficients: Array) -> Whitening:
    """Around the mode over the free values that lies nearest to the coefficients.

    An estimate that holds the scale is nearer to the posterior's bulk than that mode, and serves as it is unless
    there are bounds or random weights.
    """
    free = posterior.unconstrain(coefficients)
    plain = not (posterior.random_parts or any(prior.truncated for prior in posterior.priors))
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
    # A funnel adds the centre's offsets to the coordinates, so its nudge must outweigh their rounding.
    nudge, gradient = _NUDGE * (1 if whitening.funnel is None else 10), whitened(np.zeros(len(free)))[1]
    lost, directions = leading_eigenpairs(
        lambda vector: vector - (gradient - whitened(nudge * vector)[1]) / nudge, len(free), _LANCZOS_STEPS
    )
    curvature = np.maximum(np.abs(1 - lost), _LEAST_CURVATURE)
    kept = np.abs(np.log(curvature)) > 0.3
    stretch = curvature[kept] ** -0.5 - 1
    return replace(
        whitening, directions=directions[kept].astype(np.float32), stretch=stretch.astype(np.float32)
    )


def _loss(z: Array, density: Density) -> tuple[float, Array]:
    value, gradient = density(z)
    return (-value, -gradient) if np.isfinite(value) else (np.inf, np.zeros(len(z)))


def _blockwise(posterior: Posterior, free: Array) -> Whitening:
    structure, coefficients, parts = posterior.structure, posterior.constrain(free), posterior.random_parts
    objective = posterior.objective()
    counts = structure.split_counts(objective(coefficients).counts)
    roots, shares, offsets, part, start = (
        [],
        np.zeros(len(free)),
        np.zeros(len(free)),
        np.zeros(len(free), int),
        0,
    )
    for (prior, centre), (family, values), own, factor in zip(
        posterior.split_free(free),
        structure.split(coefficients),
        counts,
        posterior.factors(free),
        strict=True,
    ):
        information = objective.of_the_data(family, values, own)
        root = inverse_roots(
            replace(prior, penalty=factor * prior.penalty).free_hessians(values, information)
        )
        if posterior.has_random_weight(prior):
            found, rotation = np.linalg.eigh(root @ (factor * prior.penalty) @ root.transpose(0, 2, 1))
            root, place = rotation.transpose(0, 2, 1) @ root, slice(start, start + centre.size)
            shares[place], part[place] = np.clip(found.ravel(), 0, 1), parts.index(family.part)
            offsets[place] = np.linalg.solve(root.transpose(0, 2, 1), centre[:, :, None]).ravel()
        roots.append(root.astype(np.float32))
        start += centre.size
    if not parts:
        return Whitening(free, Blocks(roots), None)
    sds = (np.bincount(part, shares * (1 - shares), len(parts)) / 2 + HYPERPRIOR_SD**-2) ** -0.5
    return Whitening(free, Blocks([*roots, sds[:, None, None]]), _Funnel(shares, offsets, part, sds))
