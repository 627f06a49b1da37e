"""The distribution of the total time on a form (van der Linden, 2011).

It comes from simulated persons, and not from a log-normal approximation, so it keeps the shapes of the items' own
distributions, their limits, their factors and the dependence on responses.

Each item's penalty straightens its own curve, and so also a slight bend that all items share: near a limit for the
whole test, slower persons take no longer. That hardly matters to an item, but adds up in a total. So the total at each
node of slowness is scaled by the ratio of the observed to the expected seconds there, as an M-step would set it
(cf. Deville & Särndal, 1992). If the model holds, that ratio is 1.

A *stray* time, as of a test that was left open overnight, would outweigh hundreds of persons in such a sum. It is
one that lies beyond the reach of its item's other times, and alone is longer than most persons' whole form. Stray times
count in neither sum, and nor do the simulated persons who get one. Shorter breaks are a part of the testing time.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_spfa._analysis.scores.estimates import weighted_quantiles
from bayes_spfa._basics.types import Array
from bayes_spfa._data import Cells, Recipe
from bayes_spfa._families import ABILITY, SLOWNESS, TIMES
from bayes_spfa._families.warp import Warp
from bayes_spfa._likelihood import Sample
from bayes_spfa._structure import Structure
from bayes_spfa._view.outcomes import Outcomes
from bayes_spfa._view.simulation import like_these, limit_table, simulated

FIFTHS = 5
#: So many persons are simulated, unless they would have more times than this.
_PERSONS, _MOST_CELLS, _CELLS_AT_ONCE = 200_000, 10_000_000, 2_000_000
_LEAST_NODES = 64


class Totals(NamedTuple):
    """Of real or simulated persons."""

    seconds: Array
    weights: Array
    groups: Array | None
    fifths: Array | None  # of true ability, from 0

    def measures(self, limit: float, shares: Array, groups: int) -> Array:
        """The mean, the SD, the share beyond the limit and the quantiles: for all, each fifth and each group."""
        rows = [np.ones(len(self.seconds), dtype=bool)]
        rows += [rows[0] & (self.fifths == fifth) for fifth in range(FIFTHS)]
        rows += [rows[0] & (self.groups == group) for group in range(groups)]
        found = np.full((len(rows), 3 + len(shares)), np.nan)
        for row, chosen in zip(found, rows, strict=True):
            if (weights := self.weights[chosen]).any():
                own = self.seconds[chosen]
                mean, square, late = np.average([own, own**2, own > limit], axis=1, weights=weights)
                row[:] = (
                    mean,
                    np.sqrt(abs(square - mean**2)),
                    late,
                    *weighted_quantiles(own, weights, list(shares)),
                )
        return found


@dataclass(frozen=True, eq=False)
class Form:
    structure: Structure
    sample: Sample
    recipe: Recipe
    times: Array | None  # whether each is on it; None for the times that each person in the data has

    def observed(self) -> Totals:
        """Of the persons who have it all."""
        cells = self.sample.times if self.times is None else self.sample.times.of_variables(self.times)
        whole = cells.per_person > 0 if self.times is None else cells.per_person == self.times.sum()
        return Totals(self.recipe.total_seconds(cells), self.sample.weights * whole, self.sample.groups, None)

    @cached_property
    def strays(self) -> Array:
        """Whether each of the data's times is stray."""
        return self._is_stray(self.sample.times.variable, self.sample.times.value)

    def predicted(self, coefficients: Array, seed: int) -> Totals:
        """Of simulated persons like those in the data."""
        return self._simulated(coefficients, self.sample, self._ratios(coefficients), seed, 1.0)

    def of_model(self, coefficients: Array, seed: int, effort: float) -> Totals:
        """Of the model's own population, without the ratios. Unlike `predicted`, it varies from draw to draw as it
        would from sample to sample; and smoothly, as one seed gives all draws the same random numbers."""
        ratios = np.ones(len(self._fine.grid[SLOWNESS]))
        return self._simulated(coefficients, self.sample.without_cells(), ratios, seed, effort)

    @cached_property
    def _fine(self) -> Structure:
        nodes = tuple(max(len(rule), _LEAST_NODES) for rule in self.structure.grid)
        return self.structure.with_quadrature(nodes=nodes, paper=False)

    @cached_property
    def _limits(self) -> Array:
        return limit_table(self.structure, self.sample)

    @cached_property
    def _warp(self) -> Warp:
        """Of these data, whatever the family."""
        return Warp.learn(self.sample.times, self.sample.weights, self.structure.rounding)

    @cached_property
    def _usual_total(self) -> Array:
        """The sum of the median seconds of a form's items, on each time's own [0, 1] scale."""
        times, cells, weights = self.recipe.times, self.sample.times, self.sample.weights
        medians = np.array(
            [time.seconds(median) for time, median in zip(times, self._warp.median, strict=True)]
        )
        if self.times is None:
            total = weights[cells.person] @ medians[cells.variable] / weights[cells.per_person > 0].sum()
        else:
            total = medians[self.times].sum()
        return np.array([(np.log10(total) - time.low) / (time.high - time.low) for time in times])

    def _is_stray(self, variables: Array, values: Array) -> Array:
        stray = values > np.maximum(self._usual_total, self._warp.median)[variables]
        stray[stray] = self._warp.take(variables[stray]).is_outlying(values[stray])
        return stray

    def _simulated(
        self, coefficients: Array, known: Sample, ratios: Array, seed: int, effort: float
    ) -> Totals:
        structure, sample, rng, parts = self._fine, self.sample, np.random.default_rng(seed), []
        weights = sample.weights * (sample.times.per_person > 0 if self.times is None else 1)
        length = (
            np.average(sample.times.per_person, weights=weights) if self.times is None else self.times.sum()
        )
        count = int(effort * min(_PERSONS, _MOST_CELLS / length))
        donors, nodes = like_these(structure, coefficients, replace(known, weights=weights), count, rng)
        weights = weights[donors]
        for own in np.array_split(
            np.arange(len(donors)), int(np.ceil(len(donors) * length / _CELLS_AT_ONCE))
        ):
            pattern = self._pattern(sample.take(donors[own]))
            times = simulated(structure, coefficients, pattern, nodes[:, own], self._limits, rng).times
            parts.append(self.recipe.total_seconds(times))
            weights[own[times.person[self._is_stray(times.variable, times.value)]]] = 0
        ability, fifths = nodes[ABILITY] + rng.random(len(donors)), None
        if structure.is_joint:
            fifths = np.searchsorted(weighted_quantiles(ability, weights, [0.2, 0.4, 0.6, 0.8]), ability)
        groups = None if sample.groups is None else sample.groups[donors]
        return Totals(np.concatenate(parts) * ratios[nodes[SLOWNESS]], weights, groups, fifths)

    def _ratios(self, coefficients: Array) -> Array:
        """Over all the times in the data. Each node also counts one person for whom the model is right."""
        structure, sample, times = self._fine, self.sample, self.recipe.times
        expected = Outcomes(structure, coefficients, self._limits).by_slot(
            TIMES,
            lambda k, values: times[k].seconds(values) * ~self._is_stray(np.full(values.shape, k), values),
        )
        totals = self.recipe.total_seconds(sample.times.select(~self.strays))
        sums = np.zeros((2, structure.kind_size(TIMES)))
        for place, found in sample.posteriors(structure, structure.tables(coefficients), joint=True):
            part = sample.take(np.arange(len(totals))[place])
            mass = part.weights[:, None] * found.of_variables(structure.curve_factors(TIMES)[0])
            seen = part.by_slot(structure, TIMES, np.ones(len(part.times.value)))
            sums += totals[place] @ mass, ((seen.T @ mass) * expected).sum(axis=0)
        by_slowness = sums.reshape(2, -1, len(structure.grid[SLOWNESS])).sum(axis=1)
        observed, modelled = by_slowness + np.average(totals, weights=sample.weights)
        return observed / modelled

    def _pattern(self, donors: Sample) -> Sample:
        """The cells to simulate: the times, and the responses on which any depends."""
        needed = np.isin(self.structure.response_names, list(dict(self.structure.dependent)))
        if self.times is None:
            return replace(donors, responses=donors.responses.of_variables(needed))
        times, responses = (
            Cells.from_dense(np.tile(np.where(own, 0.0, np.nan), (len(donors.weights), 1)))
            for own in (self.times, needed)
        )
        return replace(donors, times=times, responses=responses)
