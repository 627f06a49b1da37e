"""The groups' moments and the latent regression as the persons' posteriors give them, and so their plausible values.

With domains, the model's own values can differ from these by some hundredths of an SD. A shift that all domains share
must pass through the general ability, whose density is smoothed and whose margin is normal even in a skewed sample.
With guesses they differ too: the model's values take the terms of the regression to be normal, and to spread alike in
every group, which the share of guesses does not.

The model's values hold for the sample's own covariates and guesses. Another sample would have others, and
`Composition` adds that to the errors.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from bayes_spfa._analysis.populations.moments import group_measures, measure_names
from bayes_spfa._analysis.populations.survey import Influences
from bayes_spfa._basics.types import Array
from bayes_spfa._likelihood import Sample
from bayes_spfa._parts.background.guess_terms import group_means
from bayes_spfa._structure import Structure

Statistic = Callable[[Array], Array]


class PosteriorPopulation:
    """It moves a statistic of the coefficients to the posteriors' value at one set of them. Its spread stays."""

    def __init__(self, structure: Structure, coefficients: Array, sample: Sample) -> None:
        self._structure, self._coefficients = structure, coefficients
        self._persons = _Persons(sample)
        sample = self._persons.sample
        means, squares = _moments(structure, coefficients, sample)
        centre, square = (sample.weights @ own / sample.n for own in (means, squares))
        variance = square - centre**2 + 1e-300
        mean, sd = np.array([structure.location(coefficients, axis) for axis in range(len(centre))]).T
        self._means = mean + sd * (means - centre) / np.sqrt(variance)
        self._variances = sd**2 * (squares - means**2) / variance

    def of_groups(self, statistic: Statistic) -> Statistic:
        """For `group_measures`. Each group's η² stays the model's."""
        names, modelled = measure_names(self._structure), statistic(self._coefficients)
        means = self._persons.by_group(self._means)
        sds = np.sqrt(self._persons.by_group(self._variances + self._means**2) - means**2)
        offsets = np.zeros(modelled.shape)
        for factor in self._structure.factors:
            for name, own in ((f"{factor.name}_mean", means), (f"{factor.name}_sd", sds)):
                if name in names:
                    offsets[:, names.index(name)] = own[:, factor.axis] - modelled[:, names.index(name)]
        return lambda coefficients: statistic(coefficients) + offsets

    def of_regression(self, statistic: Statistic) -> Statistic:
        """For `regression_slopes`."""
        offsets = self._persons.solver @ self._means - statistic(self._coefficients)
        return lambda coefficients: statistic(coefficients) + offsets


class Composition:
    """Each person's influence on a statistic by way of their prior mean, with the coefficients held (Binder, 1983)."""

    def __init__(self, structure: Structure, coefficients: Array, sample: Sample) -> None:
        self._structure, self._coefficients, self._persons = structure, coefficients, _Persons(sample)
        means = _moments(structure, coefficients, self._persons.sample.without_cells())[0]
        self._deviations = self._persons.centred(means)

    def of_groups(self) -> Influences:
        """For `group_measures`. Without anchors a mean is relative to the whole, which moves with it."""
        structure, groups, weights = self._structure, self._persons.groups, self._persons.sample.weights
        names, measures = measure_names(structure), group_measures(structure, self._coefficients)
        squares, totals = self._persons.centred(self._deviations**2), np.bincount(groups, weights)
        factors = {
            f"{factor.name}_{moment}": (factor, moment)
            for factor in structure.factors
            for moment in ("mean", "sd")
        }

        def influences(group: int, column: int) -> Array:
            if names[column] not in factors:
                return np.zeros(len(groups))
            factor, moment = factors[names[column]]
            whole = (factor.kind not in structure.populations) / totals.sum()
            shares = weights * ((groups == group) / totals[group] - whole)
            if moment == "mean":
                return shares * self._deviations[:, factor.axis]
            return shares * squares[:, factor.axis] / (2 * measures[group, column])

        return influences

    def of_whole(self) -> Influences:
        """For one row that holds each factor's `Structure.location`, which only anchors set free."""
        structure, sample = self._structure, self._persons.sample
        squares, columns = self._persons.centred(self._deviations**2), []
        for factor in structure.factors:
            shares = sample.weights / sample.n * (factor.kind in structure.populations)
            sd = structure.location(self._coefficients, factor.axis)[1]
            columns += [
                shares * self._deviations[:, factor.axis],
                shares * squares[:, factor.axis] / (2 * sd),
            ]
        return lambda _, column: columns[column]

    def of_regression(self) -> Influences:
        """For `regression_slopes`."""
        solver = self._persons.solver
        residuals = self._deviations - self._persons.covariates @ (solver @ self._deviations)
        return lambda term, axis: solver[term] * residuals[:, axis]


class _Persons:
    """Those in the fit."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample = sample.take(np.flatnonzero(sample.weights))
        self.groups = np.zeros(len(sample.weights), dtype=int) if sample.groups is None else sample.groups

    def by_group(self, values: Array) -> Array:
        return group_means(values, self.groups, self.sample.weights)

    def centred(self, values: Array) -> Array:
        return values - self.by_group(values)[self.groups]

    @cached_property
    def covariates(self) -> Array:
        assert self.sample.covariates is not None
        return self.centred(self.sample.covariates)

    @cached_property
    def solver(self) -> Array:
        """From the persons' values to their least-squares slopes within the groups, (terms, persons)."""
        sizes, roots = np.abs(self.covariates).max(axis=0), np.sqrt(self.sample.weights)
        return np.linalg.pinv(self.covariates / sizes * roots[:, None]) * roots / sizes[:, None]


def _moments(structure: Structure, coefficients: Array, sample: Sample) -> Array:
    """The means and the mean squares of the persons' posteriors, (2, persons, axes)."""
    tables = structure.tables(coefficients)
    scores = [np.array(structure.node_scores(coefficients, axis)) for axis in range(len(structure.axes))]
    chunks = (
        [found.means(axis, own) for axis, own in enumerate(scores)]
        for _, found in sample.posteriors(structure, tables)
    )
    return np.concatenate(list(chunks), axis=1).T
