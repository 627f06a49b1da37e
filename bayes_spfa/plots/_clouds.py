"""Clouds of persons: a bounded scatter, and a trend and a density that use everybody."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.ndimage import gaussian_filter

from bayes_spfa._basics.types import Array
from bayes_spfa._results import Fitted
from bayes_spfa.plots._style import GREY, Key

MOST_POINTS = 5000
SHARES = (0.95, 0.8, 0.5, 0.2)
_BINS = 100


def weights_of(fit: Fitted) -> Array:
    """Zero for a person who took no part in the fit."""
    return fit.model._sample.weights


def left_out(inside: Array) -> list[str]:
    count = int((~inside).sum())
    return [f"Persons without data or weight, not shown: {count:,}."] if count else []


def scatter(ax: Axes, x: Array, y: Array, colour: str = GREY) -> list[str]:
    """Returns a note if only some of the points are drawn."""
    notes = []
    if len(x) > MOST_POINTS:
        kept = np.random.default_rng(0).choice(len(x), MOST_POINTS, replace=False)
        x, y, notes = x[kept], y[kept], [f"The dots are a random {MOST_POINTS:,} of the persons."]
    alpha = float(np.clip(12 / np.sqrt(len(x) + 1), 0.15, 0.6))
    ax.plot(x, y, "o", markersize=2.5, markeredgewidth=0, color=colour, alpha=alpha, rasterized=True)
    return notes


def trend(x: Array, y: Array, weights: Array) -> tuple[Array, Array]:
    """A local linear regression with a normal kernel, on binned x, over the middle 98% of x."""
    if len(x) < 10 or not np.ptp(x):
        return np.empty(0), np.empty(0)
    mass, edges = np.histogram(x, _BINS, weights=weights)
    sum_x, sum_y = (np.histogram(x, edges, weights=weights * values)[0][mass > 0] for values in (x, y))
    first, last = np.quantile(x, [0.01, 0.99])
    mass, points = mass[mass > 0], np.linspace(first, last, 50)
    offsets = sum_x / mass - points[:, None]
    kernel = np.exp(-0.5 * (offsets / (1.3 * x.std() * len(x) ** -0.2)) ** 2) + 1e-12
    s0, s1, s2 = ((kernel * offsets**power) @ mass for power in range(3))
    return points, ((kernel * (s2[:, None] - s1[:, None] * offsets)) @ sum_y) / (s0 * s2 - s1**2)


def kernel_density(x: Array, y: Array, weights: Array) -> tuple[Array, Array, Array]:
    """A grid for each variable, and the density over (x, y) up to a constant, by Scott's bandwidth."""
    widths = [max(values.std(), 1e-6) * len(x) ** (-1 / 6) for values in (x, y)]
    ranges = [(v.min() - 2 * width, v.max() + 2 * width) for v, width in zip((x, y), widths, strict=True)]
    mass, *edges = np.histogram2d(x, y, _BINS, ranges, weights=weights)
    sigmas = [width / (edge[1] - edge[0]) for width, edge in zip(widths, edges, strict=True)]
    across, up = ((edge[1:] + edge[:-1]) / 2 for edge in edges)
    return across, up, gaussian_filter(mass, sigmas, mode="constant")


def contours(ax: Axes, x: Array, y: Array, density: Array, **style: Any) -> None:
    """Around the densest `SHARES` of a density over an even (x, y) grid."""
    ordered = np.sort(density, axis=None)[::-1]
    levels = np.unique(ordered[np.searchsorted(np.cumsum(ordered) / ordered.sum(), SHARES)])
    ax.contour(x, y, density.T, levels, linewidths=0.8, **style)


def contour_key(colour: str = GREY) -> Key:
    return {"Contours around 20, 50, 80 and 95%": {"color": colour, "linewidth": 0.8}}
