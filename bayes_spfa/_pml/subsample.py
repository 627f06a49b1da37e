"""The persons on whom the smoothing is chosen and the starts are tried."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes_spfa._data.cells import CENSORED
from bayes_spfa._likelihood import Sample
from bayes_spfa._structure import Structure

#: A subsample has at least so many persons, and so many values of the median variable.
LEAST_PERSONS, LEAST_CELLS = 20_000, 4_000
#: A weight is outlying above both this multiple of the median one, and this share of all.
_MOST_WEIGHT, _MOST_SHARE = 5.0, 0.005


def subsample(sample: Sample) -> Sample:
    """A simple random sample, the same for every seed, or the whole if that would not halve the work."""
    inside = np.flatnonzero(sample.weights)
    if len(inside) < 2 * LEAST_PERSONS:
        return sample
    kinds = sample.times, sample.responses
    counts = np.concatenate([np.bincount(cells.variable, minlength=cells.n_variables) for cells in kinds])
    size = max(LEAST_PERSONS, round(LEAST_CELLS * len(inside) / np.median(counts)))
    if len(inside) < 2 * size:
        return sample
    chosen = np.sort(np.random.default_rng(0).choice(inside, size, replace=False))
    return sample.take(chosen).subset(np.ones(size))


def without_outliers(sample: Sample, structure: Structure) -> Sample:
    """For choosing the smoothing. All items share it, and a few outlying times would make every curve rougher.

    So would a person of outlying weight, who seems to be many persons who agree in everything.
    """
    most = max(_MOST_WEIGHT * np.median(sample.weights[sample.weights > 0]), _MOST_SHARE * sample.n)
    if sample.weights.max() > most:
        weights = np.minimum(sample.weights, most)
        sample = replace(sample, weights=weights * (sample.n / weights.sum()))
    if structure.warp is None:
        return sample
    times = sample.times
    outlying = structure.warp.take(times.variable).is_outlying(times.value) & ~times.marked(CENSORED)
    return replace(sample, times=times.select(~outlying)) if outlying.any() else sample
