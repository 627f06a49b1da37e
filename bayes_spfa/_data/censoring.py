"""What can be said of times of which some are known only to exceed a limit, or to lie in an interval."""

from __future__ import annotations

import numpy as np
from scipy.special import log_ndtr

from bayes_spfa._basics.types import Array
from bayes_spfa._data.rounding import Rounding

_EM_STEPS = 50
_FAR = 1e4  # SDs, which stands for infinity


def interval_normal(
    recorded: Array, lower: Array, upper: Array, weights: Array | None = None
) -> tuple[float, float]:
    """The mean and SD of a normal variable, by EM (Dempster, Laird & Rubin, 1977).

    Each value lies between its bounds, one of which may be infinite. They are equal where it is exact. EM starts
    from the ``recorded`` values, and stays near their SD where two intervals are too few to tell it.
    """
    first = recorded.copy()
    mean, second, vague = np.average(first, weights=weights), first**2, lower < upper
    sd = np.sqrt(np.average((first - mean) ** 2, weights=weights)) + 1e-9
    bounds, places = np.unique(lower[vague] + 1j * np.nan_to_num(upper[vague]), return_inverse=True)
    for _ in range(_EM_STEPS):
        with np.errstate(over="ignore"):
            start, end = (((bound - mean) / sd).clip(-_FAR, _FAR) for bound in (bounds.real, bounds.imag))
        shift, square = _truncated_moments(start, end)
        first[vague] = (mean + sd * shift)[places]
        second[vague] = (mean**2 + 2 * mean * sd * shift + sd**2 * square)[places]
        mean = np.average(first, weights=weights)
        sd = np.sqrt(max(np.average(second, weights=weights) - mean**2, 1e-18))
    return float(mean), float(sd)


def _truncated_moments(start: Array, end: Array) -> tuple[Array, Array]:
    """The mean and the mean square of a standard normal variable between two bounds."""
    # Mirrored into the lower half, where small chances keep their digits.
    side = np.where(start + end > 0, -1, 1)
    start, end = np.sort([side * start, side * end], axis=0)
    start = np.minimum(start, end - 1e-6)
    log_mass = log_ndtr(end) + np.log(-np.expm1(log_ndtr(start) - log_ndtr(end)))
    at_start, at_end = (np.exp(-(bound**2) / 2 - log_mass) / np.sqrt(2 * np.pi) for bound in (start, end))
    return side * (at_start - at_end), 1 + start * at_start - end * at_end


def time_bounds(values: Array, censored: Array, rounding: Rounding | None) -> tuple[Array, Array]:
    """Between which each of a time's cells really lay."""
    lower, upper = rounding.bounds(values) if rounding else (values, values)
    return np.where(censored, values, lower), np.where(censored, np.inf, upper)


def limit_quantiles(values: Array, censored: Array, count: int) -> Array:
    """So many equally likely limits, by the reverse estimate of Kaplan & Meier (1958). Infinity stands for none."""
    order = np.lexsort((censored, values))
    at_risk = np.arange(len(values), 0, -1)
    reached = 1 - np.cumprod(1 - censored[order] / at_risk)
    return np.append(values[order], np.inf)[np.searchsorted(reached, (np.arange(count) + 0.5) / count)]
