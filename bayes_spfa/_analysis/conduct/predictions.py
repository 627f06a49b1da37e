"""How a person did on some items, against what their other items predict.

For a set of items the statistic is a weighted sum: of the scores, each by its discrimination, or of the log times on
their splines' axis, each by its precision. Under the 2PL and the log-normal model these are the sufficient statistics
for a change of ability or speed, on which the likelihood ratios of Sinharay (2017, 2020) rest too. At a node the sum's
cumulants are known, and give the chance of a lower value. That chance is averaged over the posterior from the other
items. So it needs no estimate of the person's level, and holds for a perfect score and for a short set.

Responses are coarse: for an able person no pattern on a few items is unlikely, so fewer are flagged than the level
allows. `Predictions.calibrated` therefore refers their statistic to its distribution in the population (Hjort, Dahl &
Steinbakk, 2006).

Times are judged by the person's own spread, as their other times show it: see ``spreads``. A time that was too short
to be fitted has a value below 0. The model reads it as its shortest, and a residual takes it as it is.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, softmax
from scipy.stats import chi2, norm, qmc

from bayes_spfa._analysis.conduct.person_fit import lower_tail
from bayes_spfa._analysis.conduct.spreads import Residuals, Spreads
from bayes_spfa._analysis.conduct.time_fit import TimeFit
from bayes_spfa._basics.types import Array
from bayes_spfa._data.cells import CENSORED
from bayes_spfa._families import KINDS, RESPONSES, TIMES
from bayes_spfa._likelihood import Posteriors, Sample, Slots
from bayes_spfa._likelihood.slots import whole_table
from bayes_spfa._structure import Structure
from bayes_spfa._view.outcomes import Outcomes
from bayes_spfa._view.simulation import limit_table, replicate
from bayes_spfa._view.variables import bounded_score, cell_scores

#: With domains a set spans several abilities, whose joint posterior is taken at 2 to this power points.
_POINTS = 8
_LEAST_CHANCE = 1e-15
#: The simulated persons of a calibration, unless they would have more responses than this; and the fewest beyond its
#: last point.
_PERSONS, _MOST_CELLS, _FEWEST_BEYOND = 60_000, 8_000_000, 50
#: What is usual among persons is learnt from at most so many of the fitted ones.
_MOST_LEARNT_FROM = 5000
#: The prior SD of a habit's bias, and the most that a z counts for in learning it, lest aberrant persons decide it.
_BIAS_SD, _MOST_Z = 0.5, 4.0


class Surprise(NamedTuple):
    """Of each person's set of one kind. All are NaN without a cell in the set, or without one outside."""

    z: Array  # the normal score of the statistic: above 0 for a higher score or a longer time than predicted
    excess: Array  # over the prediction: in points, or in the mean natural log of the times


class Predictions:
    """Under one set of coefficients. Groups and covariates do not count."""

    def __init__(self, structure: Structure, coefficients: Array, fitted: Sample) -> None:
        self.structure, self._coefficients, self._fitted = structure, coefficients, fitted
        self._references: dict[bytes, Array] = {}
        self._tables = structure.tables(coefficients)
        self._limits = limit_table(structure, fitted)
        self._outcomes = Outcomes(structure, coefficients, self._limits)

    @cached_property
    def _in_sum(self) -> dict[int, Array]:
        return {kind: self._item_coefficients(kind) for kind in self.structure.kinds}

    @cached_property
    def _cumulants(self) -> dict[int, Array]:
        return {kind: self._item_cumulants(kind) for kind in self.structure.kinds}

    @cached_property
    def _moments_in_time(self) -> Array:
        """The mean and the variance of each slot's time, given that it is within its limit: (2, nodes, slots)."""

        def power_in_time(power: int, variable: int, values: Array) -> Array:
            return values**power * (values < self._limits[variable])

        chance, first, second = (self._outcomes.by_slot(TIMES, partial(power_in_time, k)).T for k in range(3))
        mean, square = np.array([first, second]) / np.maximum(chance, 1e-300)
        return np.array([mean, np.maximum(square - mean**2, 1e-12)])

    @cached_property
    def time_fit(self) -> TimeFit:
        """As it is learnt from the fitted persons."""
        fitted = some_with(self._fitted, TIMES)
        counts = [residuals.counts() for residuals in self.time_residuals(fitted)]
        return TimeFit(np.vstack(counts or [np.zeros((0, 0))]), fitted.weights)

    @property
    def spreads(self) -> Spreads:
        return self.time_fit.spreads

    def time_residuals(self, persons: Sample) -> Iterator[Residuals]:
        """Of all persons, in order, a chunk at a time."""
        return (self._time_residuals(persons.take(rows), own) for rows, own in self._posteriors(persons))

    def surprises(self, persons: Sample, chosen: list[Array]) -> list[Surprise]:
        """For each kind. ``chosen`` marks the cells of the set."""
        found = np.full((2, 2, len(persons.weights)), np.nan)
        for rows, within, rest, posteriors in self._divided(persons, chosen):
            for kind in (kind for kind in KINDS if chosen[kind].any()):
                z, excess = self._surprise(within, kind, posteriors)
                if kind == TIMES:
                    counts = self._time_residuals(rest, posteriors).counts()
                    z = z - self._habits(within, rest, counts) @ self._bias_of_habits
                    z = self.spreads.allowed_for(z, counts)
                known = (within.cells(kind).per_person > 0) & (rest.cells(kind).per_person > 0)
                found[kind][:, rows] = np.where(known, [z, excess], np.nan)
        return [Surprise(*own) for own in found]

    def _divided(
        self, persons: Sample, chosen: list[Array]
    ) -> Iterator[tuple[Array, Sample, Sample, Posteriors]]:
        """Each chunk's rows, their cells within the set, the rest, and the posteriors from the rest."""
        within, rest = persons.selected(*chosen), persons.selected(*(~own for own in chosen))
        return ((rows, within.take(rows), rest.take(rows), own) for rows, own in self._posteriors(rest))

    def _habits(self, within: Sample, rest: Sample, counts: Array) -> Array:
        """Each person's log spread and lean, times what a shift of 1 SD in every time of the set would add to z."""
        inside, outside = within.times.per_person, rest.times.per_person
        gain = np.sqrt(inside * outside / np.maximum(inside + outside, 1))
        return gain[:, None] * self.spreads.estimates(counts)

    @cached_property
    def _bias_of_habits(self) -> Array:
        """The regression of z on `_habits`, in random halves of the fitted persons' times.

        Where times are skewed, the model takes someone whose times spread widely for faster or slower than they are.
        Their times on any set then miss the prediction, all to one side.
        """
        fitted, rng = some_with(self._fitted, TIMES), np.random.default_rng(0)
        halves = [rng.random(len(fitted.times.value)) < 0.5, np.zeros(len(fitted.responses.value), bool)]
        products, moments = np.eye(2) / _BIAS_SD**2, np.zeros(2)
        for _, within, rest, posteriors in self._divided(fitted, halves):
            habits = self._habits(within, rest, self._time_residuals(rest, posteriors).counts())
            z = self._surprise(within, TIMES, posteriors)[0].clip(-_MOST_Z, _MOST_Z)
            products += (habits.T * within.weights) @ habits
            moments += (habits.T * within.weights) @ z
        return np.linalg.solve(products, moments)

    def calibrated(self, z: Array, responses: Array) -> Array:
        """The normal scores of the marked responses' ``z``, among simulated persons with the fitted ones' items.

        Beyond the simulated range the last correction holds.
        """
        if (key := responses.tobytes()) not in self._references:
            self._references[key] = self._reference(responses)
        if len(reference := self._references[key]) < 4 * _FEWEST_BEYOND:
            return z
        scores = np.linspace(-1, 1, 41) * ndtri(1 - _FEWEST_BEYOND / len(reference))
        points = np.quantile(reference, norm.cdf(scores))
        return z + np.interp(z, points, scores - points)

    def _reference(self, responses: Array) -> Array:
        """The times are left out, as they would take most of the work and hardly change the coarseness."""
        structure, fitted, rng = self.structure.with_one_factor(TIMES), self._fitted, np.random.default_rng(0)
        inside = fitted.responses.of_variables(responses).per_person
        if not (weights := fitted.weights * (inside > 0) * (inside < fitted.responses.per_person)).any():
            return np.zeros(0)
        count = int(min(_PERSONS, _MOST_CELLS / np.average(fitted.responses.per_person, weights=weights)))
        count //= 4 if structure.specific_factors else 1  # each takes far longer
        donors = replace(fitted, times=fitted.without_cells().times, conditioned=False)
        coefficients = structure.carried_over(self.structure, self._coefficients)
        pattern = donors.take(rng.choice(len(weights), count, p=weights / weights.sum()))
        persons = replicate(structure, coefficients, pattern, rng)
        chosen = [np.zeros(0, dtype=bool), responses[persons.responses.variable]]
        return Predictions(structure, coefficients, fitted).surprises(persons, chosen)[RESPONSES].z

    def residuals(self, persons: Sample) -> Array:
        """Each score or log time less its prediction from all the other cells, in SDs: (persons, variables).

        The posterior without a cell is the whole one, divided by that cell's likelihood.
        """
        structure = self.structure
        found = np.full((len(persons.weights), len(self._outcomes.chances)), np.nan)
        tables, moments = {}, {}
        for kind in structure.kinds:
            tables[kind] = self._whole_table(kind)
            moments[kind] = np.dstack([self._outcomes.by_slot(kind, partial(_power, k)) for k in (1, 2)])
        for rows, posteriors in self._posteriors(persons):
            for factor in (own for kind in structure.kinds for own in structure.curve_factors(kind)):
                kind, part = factor.kind, persons.take(rows).measuring(factor)
                cells, slots = part.cells(kind), part.slots(structure, kind)
                reading = within_range(part).reading(structure, kind)
                scores, owners = cell_scores(structure, part, kind), cells.person
                with np.errstate(divide="ignore"):
                    logs = np.log(posteriors.of_variables(factor))
                z = np.empty(len(slots))
                for own in (np.flatnonzero(slots == slot) for slot in np.unique(slots)):
                    loglik = reading.of_cells(own).matrix(len(tables[kind])) @ tables[kind]
                    mean, square = (
                        softmax(logs[owners[own]] - loglik, axis=1) @ moments[kind][slots[own[0]]]
                    ).T
                    z[own] = (scores[own] - mean) / np.sqrt(np.maximum(square - mean**2, 1e-300))
                if kind == TIMES:
                    widths = self.spreads.widths_of_cells(self._time_residuals(part, posteriors))
                    z[~cells.marked(CENSORED)] /= widths
                found[rows[owners], cells.variable + kind * len(structure.time_names)] = z
        return found

    def _posteriors(self, persons: Sample) -> Iterator[tuple[Array, Posteriors]]:
        """Each chunk's rows, with their posteriors."""
        rows, plain = np.arange(len(persons.weights)), replace(within_range(persons), conditioned=False)
        for place, posteriors in plain.posteriors(self.structure, self._tables, joint=True):
            yield rows[place], posteriors

    def _whole_table(self, kind: int) -> Array:
        """With every row that a cell can read, at all the nodes of a kind."""
        structure = self.structure
        tables = structure.table(self._coefficients, kind, structure.grid[kind])[None]
        if tilting := structure.tilting_of(kind):
            tables = tilting.tilted_tables(self._coefficients, tables[0])
        return np.hstack([whole_table(structure, kind, own) for own in tables])

    def _time_residuals(self, persons: Sample, posteriors: Posteriors) -> Residuals:
        """Time-outs are left out: they are all alike, and would make a slow person look even.

        A time's leverage is the posterior variance of its mean, over its own variance. The leverages sum to the
        degrees of freedom that the factors take up, of which centring takes the first in full.
        """
        structure, (means, variances) = self.structure, self._moments_in_time
        persons = replace(persons, times=persons.times.select(~persons.times.marked(CENSORED)))
        cells, owners, slots = persons.times, persons.times.person, persons.slots(structure, TIMES)
        mass = posteriors.of_variables(structure.curve_factors(TIMES)[0])
        mean, square_of_mean, variance = ((mass @ own)[owners, slots] for own in (means, means**2, variances))
        leverage = np.bincount(owners, (square_of_mean - mean**2) / variance, cells.n_persons)
        freedom = cells.per_person - leverage.clip(1, len(structure.factors_of(TIMES)))
        freedom = np.where(cells.per_person > 1, np.maximum(freedom, 1.0), 0.0)
        return Residuals.of((cells.value - mean) / np.sqrt(variance), owners, freedom)

    def _surprise(self, within: Sample, kind: int, posteriors: Posteriors) -> Array:
        structure, cells = self.structure, within.cells(kind)
        scores = cell_scores(structure, within, kind)
        readable, bounded = np.maximum(scores, 0) if kind == TIMES else scores, np.empty(len(scores))
        for k in np.unique(cells.variable).tolist():
            own = cells.variable == k
            bounded[own] = bounded_score(structure, k + kind * len(structure.time_names), readable[own])
        statistic, plain = (
            np.bincount(cells.person, own, cells.n_persons)
            for own in (
                self._in_sum[kind][cells.variable] * bounded,
                self._units(kind)[cells.variable] * scores,
            )
        )
        (mean, variance, third, expected), mass = self._sums(within, kind, posteriors)
        sd = np.sqrt(np.maximum(variance, 1e-100))
        standard, skew = (statistic[:, None] - mean) / sd, third / sd**3
        below = (mass * lower_tail(standard, skew)).sum(axis=1).clip(_LEAST_CHANCE, 1 - _LEAST_CHANCE)
        excess = plain - (mass * expected).sum(axis=1)
        return np.array([ndtri(below), excess / np.maximum(cells.per_person, 1) if kind == TIMES else excess])

    def _sums(self, within: Sample, kind: int, posteriors: Posteriors) -> tuple[Array, Array]:
        """Those of `_item_cumulants` over each person's set, (4, persons, points), and the points' posterior mass."""
        structure, factors, sums = self.structure, self.structure.curve_factors(kind), []
        for part in (within.measuring(factor) for factor in factors):
            seen = part.by_slot(structure, kind, np.ones(len(part.cells(kind).value)))
            sums.append(np.array([seen @ own for own in self._cumulants[kind]]))
        if len(factors) == 1:
            return sums[0], posteriors.of_variables(factors[0])
        shares = qmc.Sobol(len(posteriors.margins), scramble=False).random_base2(_POINTS) + 0.5**_POINTS / 2
        nodes = np.dstack([posteriors.draw(np.outer(own, np.ones(len(within.weights)))) for own in shares])
        drawn = [
            np.take_along_axis(own, nodes[None, factor.axis], 2)
            for own, factor in zip(sums, factors, strict=True)
        ]
        return np.sum(drawn, axis=0), np.full(len(shares), 1 / len(shares))

    def _units(self, kind: int) -> Array:
        """From a variable's score to natural logs of the time, or to points."""
        return (
            np.log(10) * np.array(self.structure.decades)
            if kind == TIMES
            else np.ones(len(self._in_sum[kind]))
        )

    def _item_coefficients(self, kind: int) -> Array:
        """The mean rise of each `bounded_score`, with ability or with the log time, over its variance."""
        structure, rule, found = self.structure, self.structure.grid[kind], []
        for k in range(len(structure.names(kind))):
            variable = k + kind * len(structure.time_names)
            chances, recorded = (
                self._outcomes.chances[variable][0],
                partial(self._outcomes.recorded, variable),
            )
            mean, square = (
                recorded(partial(bounded_score, structure, variable, power=p)) @ chances for p in (1, 2)
            )
            rise = np.maximum((mean * rule.score) @ rule.masses, 1e-3)  # a flat or falling item hardly counts
            if kind == TIMES:
                slopes = np.exp(structure.to_spline_axis(np.array(k), recorded())[1])
                rise = slopes @ chances @ rule.masses / structure.decades[k]
            found.append(rise / ((square - mean**2) @ rule.masses + 1e-12))
        return np.array(found)

    def _item_cumulants(self, kind: int) -> Array:
        """The first three of each slot's weighted score, and its plain mean in `_units`: (4, slots, nodes)."""
        variables = Slots.of(self.structure, kind).variable
        first, second, third = (
            self._outcomes.by_slot(kind, partial(bounded_score, self.structure, power=power))
            * self._in_sum[kind][variables, None] ** power
            for power in (1, 2, 3)
        )
        plain = self._outcomes.by_slot(kind) * self._units(kind)[variables, None]
        return np.array([first, second - first**2, third - 3 * first * second + 2 * first**3, plain])


def within_range(persons: Sample) -> Sample:
    """With the times that were too short to be fitted as the shortest that the model can read."""
    return replace(persons, times=replace(persons.times, value=np.maximum(persons.times.value, 0)))


def some_with(fitted: Sample, kind: int) -> Sample:
    """The fitted persons who have cells of a kind, or a random part if they are many."""
    rows = np.flatnonzero(fitted.weights * fitted.cells(kind).per_person)
    return fitted.take(np.sort(np.random.default_rng(0).permutation(rows)[:_MOST_LEARNT_FROM]))


def _power(power: int, variable: int, values: Array) -> Array:
    return values**power


def joint_p_value(first: Array, second: Array) -> Array:
    """Of two independent normal scores that are both expected to be high (Sinharay & Johnson, 2020).

    The sum of their positive parts' squares has a chi-bar-square distribution. If one is NaN, the other is used.
    """
    square = np.nansum(np.clip([first, second], 0, None) ** 2, axis=0)
    both = np.where(square > 0, chi2.sf(square, 1) / 2 + chi2.sf(square, 2) / 4, 1.0)
    return np.where(np.isnan(first) | np.isnan(second), norm.sf(np.fmax(first, second)), both)


def cells_of(persons: Sample, variables: list[Array]) -> list[Array]:
    """For each kind, whether each cell is of a marked variable."""
    return [variables[kind][persons.cells(kind).variable] for kind in KINDS]
