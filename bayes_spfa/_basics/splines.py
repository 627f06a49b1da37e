"""Cubic B-splines on equidistant knots that run past both ends of [0, 1]."""

from functools import cache

import numpy as np

from bayes_spfa._basics.types import Array


def local_basis(points: Array, size: int) -> tuple[Array, Array]:
    """The first of the four functions that are non-zero at each point, (n,), and their values, (n, 4).

    Outside [0, 1] the nearest span's cubic continues.
    """
    spans = size - 3
    first = np.clip(np.floor(points * spans), 0, spans - 1)
    t = points * spans - first
    u = 1 - t
    values = np.stack([u * u * u, 4 - 3 * t * t * (1 + u), 4 - 3 * u * u * (1 + t), t * t * t], axis=-1)
    return first.astype(np.int32), values / 6


def basis(points: Array, size: int) -> Array:
    """All functions at each point, (n, size). Each row sums to 1."""
    first, values = local_basis(points, size)
    matrix = np.zeros((len(points), size))
    np.put_along_axis(matrix, first[:, None] + np.arange(4), values, axis=1)
    return matrix


@cache
def integrals(size: int) -> Array:
    """The integral of each function over [0, 1]."""
    return np.convolve(np.ones(size - 3), [1, 11, 11, 1]) / (24 * (size - 3))


@cache
def monomials(size: int) -> Array:
    """The coefficients, (3, size), that make the spline 1, x and x²."""
    centres = (np.arange(size) - 1) / (size - 3)
    return np.stack([np.ones(size), centres, centres**2 - 1 / (3 * (size - 3) ** 2)])


def differences(size: int, order: int) -> Array:
    """The difference matrix, (size − order, size)."""
    return np.diff(np.eye(size), order, axis=0)


@cache
def cumulator(size: int) -> Array:
    """The matrix, (size, size − 1), that turns steps into values which start at 0."""
    return np.tri(size, size - 1, -1)


def centred_cumulator(size: int) -> Array:
    """The matrix, (size, size − 1), that turns steps into the coefficients of a spline that is 0 at 0.5."""
    sums = cumulator(size)
    return sums - basis(np.array([0.5]), size) @ sums
