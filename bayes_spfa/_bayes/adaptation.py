"""What earlier draws add to the whitening.

The curvature at the mode misjudges a posterior that is skewed or has a flat end. Draws z and their gradients g show
where, as g + z is 0 everywhere under a standard normal. The new coordinates are those that make it least in mean
square, which is the Fisher divergence (Seyboldt, Carlson & Carpenter, 2026). Their covariance C solves
C Cov(g) C = Cov(z):

1. within each variable's coefficients, which the softplus of a rising curve skews;
2. within the directions that the whitening stretches, and those in which g + z still varies most.
3. The centre is the mean of z + C g.

For a normal posterior these are exact however the draws fell, so a few correlated ones are of use.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._bayes.whitening import Whitening
from bayes_spfa._pml.metric import Blocks

#: The whitening so far counts as so many draws, or as half as many as there are directions if that is more.
_PRIOR_DRAWS = 50
#: So many new directions are sought, among at most so many draws.
_NEW_DIRECTIONS, _SEARCHED = 60, 600


def adapted(whitening: Whitening, positions: Array, gradients: Array) -> Whitening:
    """From draws before the funnel, and the log-density's gradients there. Both are (draws, size)."""
    centre, slope = positions.mean(axis=0, dtype=float), gradients.mean(axis=0, dtype=float)
    positions = positions - centre.astype(positions.dtype)
    gradients = gradients - slope.astype(gradients.dtype)
    whitening = _by_variable(whitening, *whitening.whitened(positions, gradients))  # 1
    whitening = _by_direction(whitening, *whitening.whitened(positions, gradients))  # 2
    return replace(whitening, centre=centre + whitening.move(whitening.gradient(slope)))  # 3


def _by_variable(whitening: Whitening, z: Array, g: Array) -> Whitening:
    changes, start = [], 0
    for count, size, _ in (root.shape for root in whitening.root.batches):
        place = slice(start, start := start + count * size)
        moves, slopes = (rows[:, place].reshape(-1, count, size).swapaxes(0, 1) for rows in (z, g))
        changes.append(_power(_covariance(_scatter(moves), _scatter(slopes)), 0.5))
    roots = [
        (change @ root).astype(np.float32)
        for change, root in zip(changes, whitening.root.batches, strict=True)
    ]
    # The stretched directions stay what they were among the coefficients, the longest first.
    order = np.argsort(-whitening.stretch)
    undone = Blocks([np.linalg.inv(change) for change in changes])
    directions = _orthonormal(undone(whitening.directions[order]))
    return replace(whitening, root=Blocks(roots), directions=directions, stretch=whitening.stretch[order])


def _by_direction(whitening: Whitening, z: Array, g: Array) -> Whitening:
    known, every = whitening.directions, -(-len(z) // _SEARCHED)
    rest = z[::every] + g[::every]
    rest -= (rest @ known.T) @ known
    count = min(len(z) // 2, _NEW_DIRECTIONS, z.shape[1] - len(known))
    span = _orthonormal(np.vstack([known, _leading_directions(rest, count)]))
    scales = np.r_[1 + whitening.stretch, np.ones(len(span) - len(known))]
    covariance = _covariance(_scatter(z @ span.T), _scatter(g @ span.T))
    variances, rotation = np.linalg.eigh(scales[:, None] * covariance * scales)
    return whitening.stretched_by(np.sqrt(variances), rotation.T.astype(np.float32) @ span)


def _scatter(rows: Array) -> Array:
    """Of (…, draws, size), with the prior's."""
    size = rows.shape[-1]
    return rows.swapaxes(-1, -2) @ rows + _PRIOR_DRAWS * max(1, size / 100) * np.eye(size)


def _covariance(spread: Array, curvature: Array) -> Array:
    root, inverse_root = _power(curvature, 0.5), _power(curvature, -0.5)
    return inverse_root @ _power(root @ spread @ root, 0.5) @ inverse_root


def _power(matrices: Array, exponent: float) -> Array:
    """Of positive definite matrices. After a wild path, their least eigenvalues can be lost to rounding."""
    values, vectors = np.linalg.eigh(matrices)
    values = np.maximum(values, np.finfo(values.dtype).eps * values[..., -1:])
    return (vectors * values[..., None, :] ** exponent) @ vectors.swapaxes(-1, -2)


def _orthonormal(rows: Array) -> Array:
    """Gram–Schmidt, of rows that are far from dependent."""
    rows = rows.astype(float)
    return (np.linalg.inv(np.linalg.cholesky(rows @ rows.T)) @ rows).astype(np.float32)


def _leading_directions(rows: Array, most: int) -> Array:
    """The first right singular vectors, as rows. The Gram matrix gives them far sooner than a full SVD."""
    values, vectors = np.linalg.eigh(rows @ rows.T)
    kept = np.flatnonzero(values > 1e-4 * max(len(rows), values.max()))[::-1][:most]
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ rows
