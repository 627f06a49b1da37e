"""The groups' moments and the latent regression as the persons' posteriors give them, and so their plausible values.

With domains, the model's own values can differ from these by some hundredths of an SD. A shift that all domains share
must pass through the general ability, whose density is smoothed and whose margin is normal even in a skewed sample.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bayes_spfa._analysis.populations import measure_names
from bayes_spfa._basics.types import Array
from bayes_spfa._families import Structure
from bayes_spfa._likelihood import Sample

Statistic = Callable[[Array], Array]


class PosteriorPopulation:
    """It moves a statistic of the coefficients to the posteriors' value at one set of them. Its spread stays."""

    def __init__(self, structure: Structure, coefficients: Array, sample: Sample) -> None:
        self._structure, self._coefficients = structure, coefficients
        self._sample = sample = sample.take(np.flatnonzero(sample.weights))
        self._groups = np.zeros(len(sample.weights), dtype=int) if sample.groups is None else sample.groups
        tables = structure.tables(coefficients)
        scores = [np.array(structure.node_scores(coefficients, axis)) for axis in range(len(tables.margins))]
        chunks = (
            [found.means(axis, own) for axis, own in enumerate(scores)]
            for _, found in sample.posteriors(structure, tables)
        )
        means, squares = np.concatenate(list(chunks), axis=1).T  # (persons, axes)
        centre, square = (sample.weights @ own / sample.n for own in (means, squares))
        variance = square - centre**2 + 1e-300
        self._means, self._variances = (means - centre) / np.sqrt(variance), (squares - means**2) / variance

    def of_groups(self, statistic: Statistic) -> Statistic:
        """For `group_measures`. Each group's η² stays the model's."""
        names, modelled = measure_names(self._structure), statistic(self._coefficients)
        means = self._by_group(self._means)
        sds = np.sqrt(self._by_group(self._variances + self._means**2) - means**2)
        offsets = np.zeros(modelled.shape)
        for factor in self._structure.factors:
            for name, own in ((f"{factor.name}_mean", means), (f"{factor.name}_sd", sds)):
                if name in names:
                    offsets[:, names.index(name)] = own[:, factor.axis] - modelled[:, names.index(name)]
        return lambda coefficients: statistic(coefficients) + offsets

    def of_regression(self, statistic: Statistic) -> Statistic:
        """For `regression_slopes`."""
        assert self._structure.slopes is not None
        slopes, sample = self._structure.slopes, self._sample
        whitened = (sample.covariates - slopes.centres[self._groups]) @ slopes.whitening
        offsets = slopes.whitening @ (whitened.T * sample.weights) @ self._means / sample.n
        offsets -= statistic(self._coefficients)
        return lambda coefficients: statistic(coefficients) + offsets

    def _by_group(self, values: Array) -> Array:
        weights = self._sample.weights
        sums = np.column_stack([np.bincount(self._groups, weights * own) for own in values.T])
        return sums / np.bincount(self._groups, weights)[:, None]
