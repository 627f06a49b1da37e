"""The distribution of the total time on a form (van der Linden, 2011).

It comes from simulated persons, and not from a log-normal approximation, so it keeps the shapes of the items' own
distributions, their limits, their factors and the dependence on responses.

Near a limit for the whole test, slower persons take no longer, and whoever is slow on some items hurries on others.
That hardly matters to an item, but adds up in a total: by 4% at a real exam's 95% point. So the total at each
node of slowness is scaled by the ratio of the observed to the expected seconds there, as an M-step would set it
(cf. Deville & Särndal, 1992). If the model holds, that ratio is 1.

A *stray* time, as of a test that was left open overnight, would outweigh hundreds of persons in such a sum. It is
one that lies beyond the reach of its item's other times, and alone is longer than most persons' whole form. Stray times
count in neither sum, and nor do the simulated persons who get one. Shorter breaks are a part of the testing time.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_spfa._analysis.populations.grouping import FIFTHS, subgroups
from bayes_spfa._basics.types import Array
from bayes_spfa._data import Cells, Recipe
from bayes_spfa._execution.parallel import using_threads
from bayes_spfa._families import ABILITY, SLOWNESS, TIMES
from bayes_spfa._families.warp import Warp
from bayes_spfa._likelihood import Sample
from bayes_spfa._view.ensemble import Ensemble, central_interval
from bayes_spfa._view.quantiles import quantile_bins, weighted_quantiles
from bayes_spfa._view.simulation import simulated
from bayes_spfa._view.view import View

#: So many persons are simulated, unless they would have more times than this.
_PERSONS, _MOST_CELLS, _CELLS_AT_ONCE = 200_000, 10_000_000, 2_000_000
_LEAST_NODES = 64
#: An interval takes so many draws, each with this share of the simulated persons.
_DRAWS, _DRAW_EFFORT = 39, 0.05


class Totals(NamedTuple):
    """Of real or simulated persons."""

    seconds: Array
    weights: Array
    groups: Array | None
    fifths: Array | None  # of true ability, from 0

    def measures(self, limit: float, shares: list[float], labels: tuple[Any, ...]) -> pd.DataFrame:
        """For the `subgroups`: the mean, the SD, the share beyond the limit, and the quantiles."""
        columns = ["mean", "sd", "out_of_time", *(f"time_{100 * share:g}" for share in shares)]
        members = subgroups(self.weights > 0, {"ability": self.fifths}, self.groups, labels)
        rows = np.full((len(members), len(columns)), np.nan)
        for row, chosen in zip(rows, members.values(), strict=True):
            if chosen.any():
                seconds, weights = self.seconds[chosen], self.weights[chosen]
                mean, square, late = np.average([seconds, seconds**2, seconds > limit], 1, weights)
                row[:3] = mean, np.sqrt(abs(square - mean**2)), late
                row[3:] = weighted_quantiles(seconds, weights, shares)
        return pd.DataFrame(rows, pd.MultiIndex.from_tuples(members, names=["by", "level"]), columns)


class TimedForm:
    """``times`` marks those on it. None stands for the times that each person in the data has."""

    def __init__(self, ensemble: Ensemble, recipe: Recipe, times: Array | None) -> None:
        self._ensemble, self._sample, self._recipe, self.times = ensemble, ensemble.sample, recipe, times
        nodes = tuple(max(len(rule), _LEAST_NODES) for rule in ensemble.structure.grid)
        fine = ensemble.structure.with_quadrature(nodes=nodes, paper=False)
        self._view = replace(ensemble.view, structure=fine)

    def observed(self) -> Totals:
        """Of the persons who have it all."""
        sample = self._sample
        cells = sample.times if self.times is None else sample.times.of_variables(self.times)
        whole = cells.per_person > 0 if self.times is None else cells.per_person == self.times.sum()
        return Totals(self._recipe.total_seconds(cells), sample.weights * whole, sample.groups, None)

    @using_threads()
    def predicted(self, seed: int) -> Totals:
        """Of simulated persons like those in the data."""
        return self._simulated(self._view, self._sample, self._ratios(), seed, 1.0)

    @using_threads()
    def interval(
        self, estimate: pd.DataFrame, measures: Callable[[Totals], pd.DataFrame], seed: int, level: float
    ) -> Array:
        """The draws' spread about their mean, around the estimate: of the seconds' logs, and of the share's arcsine.

        A draw simulates the model's own population, without the ratios. Unlike `predicted`, that varies from draw to
        draw as it would from sample to sample; and smoothly, as one seed gives all draws the same random numbers.
        """
        if not self._ensemble.has_draws:
            return central_interval(estimate.to_numpy()[None], level)
        is_share, priors = estimate.columns == "out_of_time", self._sample.without_cells()
        ratios = np.ones(len(self._view.structure.grid[SLOWNESS]))

        def steadied(table: pd.DataFrame) -> Array:
            return np.where(is_share, np.arcsin(np.sqrt(table.clip(0, 1))), np.log(table + 1e-300))

        views = map(self._view.at, self._ensemble.thinned(_DRAWS).draws)
        totals = (self._simulated(view, priors, ratios, seed, _DRAW_EFFORT) for view in views)
        draws = np.array([steadied(measures(of_draw)) for of_draw in totals])
        ends = steadied(estimate) + central_interval(draws - draws.mean(axis=0), level)
        return np.where(is_share, np.sin(ends.clip(0, np.pi / 2)) ** 2, np.exp(ends))

    def stray_variables(self) -> Array:
        """The variable of each stray time that the data have on the form."""
        variables = self._sample.times.variable[self._strays]
        return variables if self.times is None else variables[self.times[variables]]

    @cached_property
    def _strays(self) -> Array:
        """Whether each of the data's times is stray."""
        return self._is_stray(self._sample.times.variable, self._sample.times.value)

    @cached_property
    def _warp(self) -> Warp:
        """Of these data, whatever the family."""
        return Warp.learn(self._sample.times, self._sample.weights, self._view.structure.rounding)

    @cached_property
    def _usual_total(self) -> Array:
        """The sum of the median seconds of a form's items, on each time's own [0, 1] scale."""
        times, cells, weights = self._recipe.times, self._sample.times, self._sample.weights
        medians = np.array([time.seconds(self._warp.median[k]) for k, time in enumerate(times)])
        if self.times is None:
            total = weights[cells.person] @ medians[cells.variable] / weights[cells.per_person > 0].sum()
        else:
            total = medians[self.times].sum()
        return np.array([(np.log10(total) - time.low) / (time.high - time.low) for time in times])

    def _is_stray(self, variables: Array, values: Array) -> Array:
        stray = values > np.maximum(self._usual_total, self._warp.median)[variables]
        stray[stray] = self._warp.take(variables[stray]).is_outlying(values[stray])
        return stray

    def _simulated(self, view: View, known: Sample, ratios: Array, seed: int, effort: float) -> Totals:
        """The persons' factors are drawn given the ``known`` cells."""
        structure, sample, rng, seconds = view.structure, view.sample, np.random.default_rng(seed), []
        if self.times is None:
            weights = sample.weights * (sample.times.per_person > 0)
            length = np.average(sample.times.per_person, weights=weights)
        else:
            weights, length = sample.weights, self.times.sum()
        count = int(effort * min(_PERSONS, _MOST_CELLS / length))
        donors, nodes = view.donors(replace(known, weights=weights), count, rng)
        weights, parts = weights[donors], int(np.ceil(len(donors) * length / _CELLS_AT_ONCE))
        for part in np.array_split(np.arange(len(donors)), parts):
            pattern = self._pattern(sample.take(donors[part]))
            times = simulated(structure, view.coefficients, pattern, nodes[:, part], view.limits, rng).times
            seconds.append(self._recipe.total_seconds(times))
            weights[part[times.person[self._is_stray(times.variable, times.value)]]] = 0
        ability = nodes[ABILITY] + rng.random(len(donors))
        fifths = quantile_bins(ability, FIFTHS, weights) if structure.is_joint else None
        groups = None if sample.groups is None else sample.groups[donors]
        return Totals(np.concatenate(seconds) * ratios[nodes[SLOWNESS]], weights, groups, fifths)

    def _ratios(self) -> Array:
        """Over all the times in the data. Each node also counts one person for whom the model is right."""
        structure, sample, times = self._view.structure, self._sample, self._recipe.times
        expected = self._view.outcomes.by_slot(
            TIMES,
            lambda k, values: times[k].seconds(values) * ~self._is_stray(np.full(values.shape, k), values),
        )
        totals = self._recipe.total_seconds(sample.times.select(~self._strays))
        sums = np.zeros((2, structure.kind_size(TIMES)))
        for rows, persons, posteriors in self._view.chunks(joint=True):
            mass = persons.weights[:, None] * posteriors.of_variables(structure.curve_factors(TIMES)[0])
            seen = persons.by_slot(structure, TIMES, np.ones(len(persons.times.value)))
            sums += totals[rows] @ mass, ((seen.T @ mass) * expected).sum(axis=0)
        by_slowness = sums.reshape(2, -1, len(structure.grid[SLOWNESS])).sum(axis=1)
        observed, modelled = by_slowness + np.average(totals, weights=sample.weights)
        return observed / modelled

    def _pattern(self, donors: Sample) -> Sample:
        """The cells to simulate: the times, and the responses on which any depends."""
        needed = np.isin(self._view.structure.response_names, list(dict(self._view.structure.dependent)))
        if self.times is None:
            return replace(donors, responses=donors.responses.of_variables(needed))
        times, responses = (
            Cells.from_dense(np.tile(np.where(marks, 0.0, np.nan), (len(donors.weights), 1)))
            for marks in (self.times, needed)
        )
        return replace(donors, times=times, responses=responses)
