"""What is reported of the population: the model's values from ``moments``, with two corrections.

1. Large groups' means are moved to what the persons' posteriors give, and so their plausible values. The
   two can differ by some hundredths of an SD, as the model's margins are normal even in a skewed sample. With domains
   or guesses all are moved, slopes too: a shift that all domains share must pass through the general ability, and
   the model takes the terms of the regression to spread alike in every group, which the share of guesses does not.
2. They hold for the sample's own covariates and guesses, and another sample would have others. So each
   person has a direct influence by way of their prior mean, with the coefficients held (Binder, 1983).
"""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from bayes_spfa._analysis.populations.grouping import centred, groups_in_fit, slope_solver
from bayes_spfa._analysis.populations.moments import group_measures, measures_of, regression_slopes
from bayes_spfa._analysis.populations.survey import Statistic
from bayes_spfa._basics.types import Array
from bayes_spfa._execution.parallel import using_threads
from bayes_spfa._likelihood import Sample
from bayes_spfa._parts import Covariates, Groups, allows_for_guesses
from bayes_spfa._parts.background.guess_terms import group_means
from bayes_spfa._view.view import View


class PopulationStatistics:
    def __init__(self, view: View, *, corrected: bool = True) -> None:
        """The corrections need the persons' posteriors under the plain likelihood."""
        self._view, self._inside = view, view.sample.weights > 0
        self._groups, self._weights = groups_in_fit(view.sample), view.sample.weights[self._inside]
        self._has_guesses = corrected and allows_for_guesses(view.structure)
        self._has_covariates, self._corrected = corrected and bool(Covariates.of(view.structure)), corrected
        self._moves_all = self._has_guesses or (corrected and bool(view.structure.specific_factors))

    def of_groups(self) -> Statistic:
        """(groups, `measures_of`). Each group's η² stays the model's."""
        structure, groups, weights = self._view.structure, self._groups, self._weights
        measures, modelled = measures_of(structure), partial(group_measures, structure)
        if not (self._corrected and (part := Groups.of(structure))):
            return Statistic(modelled)
        at_point, totals = modelled(self._view.coefficients), np.bincount(groups, weights)
        means, squares = (group_means(powers, groups, weights) for powers in self._posterior_moments)
        moments, offsets = {"mean": means, "sd": np.sqrt(squares - means**2)}, np.zeros(at_point.shape)
        is_moved = {"mean": self._moves_all | np.array(part.is_large), "sd": self._moves_all}
        for column, (_, moment, factors) in enumerate(measures):
            if moment in moments:
                offsets[:, column] = is_moved[moment] * (
                    moments[moment][:, factors[0].axis] - at_point[:, column]
                )

        def direct(group: int, column: int) -> Array:
            _, moment, (factor, *_) = measures[column]
            if moment not in moments:
                return np.zeros(len(groups))
            # Without anchors a moment is relative to that of the whole, which moves with it.
            whole = (factor.kind not in structure.populations) / totals.sum()
            shares = weights * ((groups == group) / totals[group] - whole)
            return shares * self._effects(factor.axis, moment, at_point[group, column])

        return Statistic(lambda draw: modelled(draw) + offsets, direct if self._has_covariates else None)

    def of_regression(self) -> Statistic:
        """(terms, axes)."""
        sample, groups, weights = self._view.sample, self._groups, self._weights
        modelled = regression_slopes(self._view.structure, sample)
        if not self._moves_all:
            return Statistic(modelled)
        assert sample.covariates is not None
        covariates = centred(sample.covariates[self._inside], groups, weights)
        solver = slope_solver(covariates, groups, weights)
        offsets = solver @ self._posterior_moments[0] - modelled(self._view.coefficients)

        def direct(term: int, axis: int) -> Array:
            deviations = self._prior_deviations[0][:, axis]
            return solver[term] * (deviations - covariates @ (solver @ deviations))

        return Statistic(lambda draw: modelled(draw) + offsets, direct if self._has_guesses else None)

    def of_whole(self) -> Statistic:
        """One row, with the mean and the SD of each factor in turn. Only anchors set them free."""
        structure = self._view.structure

        def locations(coefficients: Array) -> Array:
            return np.ravel([structure.location(coefficients, f.axis) for f in structure.factors])[None]

        def direct(_: int, column: int) -> Array:
            factor, moment = structure.factors[column // 2], ("mean", "sd")[column % 2]
            shares = self._weights / self._weights.sum() * (factor.kind in structure.populations)
            return shares * self._effects(factor.axis, moment, locations(self._view.coefficients)[0, column])

        return Statistic(locations, direct if self._has_covariates else None)

    def _effects(self, axis: int, moment: str, estimate: float) -> Array:
        """Of each person's prior mean on a mean or an SD, for a share of 1 in it."""
        deviations, squares = self._prior_deviations
        return deviations[:, axis] if moment == "mean" else squares[:, axis] / (2 * estimate)

    @cached_property
    def _prior_deviations(self) -> tuple[Array, Array]:
        """The persons' prior means, and then the squares of that, less their group's: both (persons, axes)."""
        means = self._moments(self._view.sample.without_cells())[0]
        deviations = centred(means, self._groups, self._weights)
        return deviations, centred(deviations**2, self._groups, self._weights)

    @cached_property
    def _posterior_moments(self) -> tuple[Array, Array]:
        """As `_moments`, on the scale on which the persons together have the model's mean and SD."""
        view = self._view
        means, squares = moments = self._moments(view.sample)
        centre, square = np.average(moments, axis=1, weights=self._weights)
        mean, sd = np.transpose([view.structure.location(view.coefficients, k) for k in range(len(centre))])
        stretch = sd / np.sqrt(square - centre**2 + 1e-300)
        rescaled = mean + stretch * (means - centre)
        return rescaled, rescaled**2 + stretch**2 * (squares - means**2)

    @using_threads()
    def _moments(self, persons: Sample) -> Array:
        """The means and the mean squares of the posteriors of those in the fit, (2, persons, axes)."""
        scores = [np.array(self._view.node_scores(axis)) for axis in range(len(self._view.structure.axes))]
        by_chunk = [
            [chunk.posteriors.means(axis, powers) for axis, powers in enumerate(scores)]
            for chunk in self._view.chunks(persons.take(np.flatnonzero(self._inside)))
        ]
        return np.concatenate(by_chunk, axis=1).T
