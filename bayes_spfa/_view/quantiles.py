"""Weighted quantiles, and the sorting of persons or nodes into bins of equal weight."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayes_spfa._basics.types import Array


def weighted_quantiles(values: Array, weights: Array | None, shares: Sequence[float] | Array) -> Array:
    """With weights each is one of the values. Without any, it is interpolated."""
    method: Any = "linear" if weights is None else "inverted_cdf"
    return np.quantile(values, shares, weights=weights, method=method)


def quantile_cuts(values: Array, count: int, weights: Array | None = None) -> Array:
    """The upper ends of all of ``count`` bins but the last."""
    return weighted_quantiles(values, weights, np.arange(1, count) / count)


def quantile_bins(values: Array, count: int, weights: Array | None = None) -> Array:
    """Each value's bin, from 0. Equal values share theirs, so the bins may differ in weight."""
    return np.searchsorted(quantile_cuts(values, count, weights), values)


def mass_bins(masses: Array, count: int) -> Array:
    """The same for masses that are already in order: the bin that holds the middle of each."""
    return np.minimum(count * (np.cumsum(masses) - masses / 2) / masses.sum(), count - 1).astype(int)
