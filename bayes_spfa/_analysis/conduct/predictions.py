"""How a person did on some items, against what their other items predict.

For a set of items the statistic is a weighted sum: of the scores, each by its discrimination, or of the log times on
their splines' axis, each by its precision. Under the 2PL and the log-normal model these are the sufficient statistics
for a change of ability or speed, on which the likelihood ratios of Sinharay (2017, 2020) rest too. At a node the sum's
cumulants are known, and give the chance of a lower value. That chance is averaged over the posterior from the other
items. So it needs no estimate of the person's level, and holds for a perfect score and for a short set.

Responses are coarse: for an able person no pattern on a few items is unlikely, so fewer are flagged than the level
allows. `Predictions.of_items` therefore refers their statistic to its distribution in the population (Hjort, Dahl &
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

from bayes_spfa._analysis.conduct.person_fit import excess_variance, lower_tail, response_fit
from bayes_spfa._analysis.conduct.spreads import Residuals
from bayes_spfa._analysis.conduct.time_fit import TimeFit
from bayes_spfa._basics.types import Array
from bayes_spfa._data import Data
from bayes_spfa._data.cells import CENSORED
from bayes_spfa._data.contents import with_guesses
from bayes_spfa._execution.parallel import using_threads
from bayes_spfa._families import KINDS, RESPONSES, TIMES
from bayes_spfa._likelihood import Posteriors, Sample, Slots
from bayes_spfa._likelihood.slots import whole_table
from bayes_spfa._view.outcomes import Outcomes
from bayes_spfa._view.variables import bounded_score, cell_scores, curve_factors, variable_numbers
from bayes_spfa._view.view import Chunk, View

#: With domains a set spans several abilities, whose joint posterior is taken at 2 to this power points.
_POINTS = 8
_LEAST_CHANCE = 1e-15
#: The kernel's exp stops falling at about 1e-148, so a posterior's mass below this may be that floor, far too large.
_LEAST_MASS = 1e-100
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


class _WeightedSum:
    """The statistic of a set of one kind's variables: the sum of their `bounded_score`, each times a coefficient."""

    def __init__(self, view: View, kind: int) -> None:
        structure, outcomes, variables = view.structure, view.outcomes, variable_numbers(view.structure, kind)
        self._structure, self._kind, self._variables = structure, kind, variables
        #: From each variable's score to natural logs of the time, or to points.
        self._units = np.log(10) * np.array(structure.decades) if kind == TIMES else np.ones(len(variables))
        self._coefficients = np.array([self._coefficient(outcomes, k) for k in variables.tolist()])
        of_slots = Slots.of(structure, kind).variable
        first, second, third = (
            outcomes.by_slot(kind, partial(bounded_score, structure, power=power))
            * self._coefficients[of_slots, None] ** power
            for power in (1, 2, 3)
        )
        plain = outcomes.by_slot(kind) * self._units[of_slots, None]
        #: The first three of each slot's term, and its plain mean in those units: (4, slots, nodes).
        self._cumulants = [first, second - first**2, third - 3 * first * second + 2 * first**3, plain]

    def _coefficient(self, outcomes: Outcomes, variable: int) -> float:
        """The score's mean rise, with ability or with the log time, over its variance."""
        structure, rule = self._structure, self._structure.grid[self._kind]
        chances, score = outcomes.chances[variable][0], partial(bounded_score, structure, variable)
        mean, square = (outcomes.recorded(variable, partial(score, power=p)) @ chances for p in (1, 2))
        rise = np.maximum((mean * rule.score) @ rule.masses, 1e-3)  # a flat or falling item hardly counts
        if self._kind == TIMES:
            slopes = np.exp(structure.to_spline_axis(np.array(variable), outcomes.recorded(variable))[1])
            rise = slopes @ chances @ rule.masses / structure.decades[variable]
        return rise / ((square - mean**2) @ rule.masses + 1e-12)

    def surprise(self, within: Sample, posteriors: Posteriors) -> Surprise:
        """Of the persons' cells ``within`` the set, under the posteriors from their other cells."""
        cells, scores = within.cells(self._kind), cell_scores(self._structure, within, self._kind)
        readable, bounded = np.maximum(scores, 0) if self._kind == TIMES else scores, np.empty(len(scores))
        for variable, places in zip(self._variables, cells.places(), strict=True):
            bounded[places] = bounded_score(self._structure, variable, readable[places])
        statistic = np.bincount(cells.person, self._coefficients[cells.variable] * bounded, cells.n_persons)
        plain = np.bincount(cells.person, self._units[cells.variable] * scores, cells.n_persons)
        (mean, variance, third, expected), mass = self._summed(within, posteriors)
        sd = np.sqrt(np.maximum(variance, 1e-100))
        standard, skew = (statistic[:, None] - mean) / sd, third / sd**3
        below = (mass * lower_tail(standard, skew)).sum(axis=1).clip(_LEAST_CHANCE, 1 - _LEAST_CHANCE)
        excess = plain - (mass * expected).sum(axis=1)
        return Surprise(ndtri(below), excess / (cells.per_person.clip(1) if self._kind == TIMES else 1))

    def _summed(self, within: Sample, posteriors: Posteriors) -> tuple[Array, Array]:
        """The cumulants over each person's set, (4, persons, points), and the points' posterior mass."""
        factors, sums = self._structure.curve_factors(self._kind), []
        for part in map(within.measuring, factors):
            seen = part.by_slot(self._structure, self._kind, np.ones(len(part.cells(self._kind).value)))
            sums.append(np.array([seen @ cumulant for cumulant in self._cumulants]))
        if len(factors) == 1:
            return sums[0], posteriors.of_variables(factors[0])
        shares = qmc.Sobol(len(posteriors.margins), scramble=False).random_base2(_POINTS) + 0.5**_POINTS / 2
        everyone = np.ones(len(within.weights))
        nodes = np.dstack([posteriors.draw(np.outer(point, everyone)) for point in shares])
        drawn = [np.take_along_axis(sums[k], nodes[None, f.axis], 2) for k, f in enumerate(factors)]
        return np.sum(drawn, axis=0), np.full(len(shares), 1 / len(shares))


class Predictions:
    """Groups and covariates do not count. What is usual is learnt from the ``fitted`` persons, `with_all_cells`."""

    def __init__(self, view: View, fitted: Sample) -> None:
        self.view, self.structure, self.fitted = view, view.structure, fitted
        self._references: dict[bytes, Array] = {}

    @using_threads()
    def person_fit(self, persons: Sample) -> dict[str, Array]:
        """The columns of `Fit.person_fit`."""
        columns: dict[str, Array] = {}
        if RESPONSES in self.structure.kinds:
            z, p_value = response_fit(self.view, persons, self._excess_variance)
            columns |= {"responses_z": z, "responses_p_value": p_value}
        if TIMES in self.structure.kinds:
            residuals = map(self._time_residuals, self._chunks(persons))
            z, p_value, spread = np.hstack([*map(self.time_fit.columns, residuals)])
            columns |= {"times_z": z, "times_p_value": p_value, "time_spread": spread}
        return columns

    @cached_property
    def _excess_variance(self) -> float:
        return excess_variance(self.view, self._learnt_from(RESPONSES))

    @cached_property
    def time_fit(self) -> TimeFit:
        fitted = self._learnt_from(TIMES)
        counts = [self._time_residuals(chunk).counts() for chunk in self._chunks(fitted)]
        return TimeFit(np.vstack(counts or [np.zeros((0, 0))]), fitted.weights)

    def _learnt_from(self, kind: int) -> Sample:
        """The fitted persons who have cells of a kind, or a random part if they are many."""
        rows = np.flatnonzero(self.fitted.weights * self.fitted.cells(kind).per_person)
        return self.fitted.take(np.sort(np.random.default_rng(0).permutation(rows)[:_MOST_LEARNT_FROM]))

    @cached_property
    def _sums(self) -> dict[int, _WeightedSum]:
        return {kind: _WeightedSum(self.view, kind) for kind in self.structure.kinds}

    @cached_property
    def _moments_in_time(self) -> Array:
        """The mean and the variance of each slot's time, given that it is within its limit: (2, nodes, slots)."""

        def power_in_time(power: int, variable: int, values: Array) -> Array:
            return values**power * (values < self.view.limits[variable])

        chance, *powers = (self.view.outcomes.by_slot(TIMES, partial(power_in_time, k)).T for k in range(3))
        mean, square = np.array(powers) / np.maximum(chance, 1e-300)
        return np.array([mean, np.maximum(square - mean**2, 1e-12)])

    def _chunks(self, persons: Sample) -> Iterator[Chunk]:
        """The persons keep their short times, though their posteriors read those `within_range`."""
        for chunk in self.view.chunks(replace(within_range(persons), conditioned=False), joint=True):
            yield chunk._replace(persons=persons.take(chunk.rows))

    @using_threads()
    def surprises(self, persons: Sample, chosen: list[Array]) -> list[Surprise]:
        """For each kind. ``chosen`` marks the cells of the set."""
        surprises = np.full((len(KINDS), 2, len(persons.weights)), np.nan)
        for within, rest in self._divided(persons, chosen):
            for kind in (kind for kind in KINDS if chosen[kind].any()):
                z, excess = self._sums[kind].surprise(within, rest.posteriors)
                if kind == TIMES:
                    counts = self._time_residuals(rest).counts()
                    z = z - self._habits(within, rest.persons, counts) @ self._bias_of_habits
                    z = self.time_fit.spreads.allowed_for(z, counts)
                known = (within.cells(kind).per_person > 0) & (rest.persons.cells(kind).per_person > 0)
                surprises[kind][:, rest.rows] = np.where(known, [z, excess], np.nan)
        return [Surprise(z, excess) for z, excess in surprises]

    def of_items(self, persons: Sample, variables: list[Array]) -> list[Surprise]:
        """The same for a set of marked variables, with the responses' z calibrated."""
        chosen = [variables[kind][persons.cells(kind).variable] for kind in KINDS]
        times, responses = self.surprises(persons, chosen)
        return [times, responses._replace(z=self._calibrated(responses.z, variables[RESPONSES]))]

    def _divided(self, persons: Sample, chosen: list[Array]) -> Iterator[tuple[Sample, Chunk]]:
        """Each chunk of the persons with their cells within the set, and with the rest."""
        within, rest = persons.selected(*chosen), persons.selected(*(~marks for marks in chosen))
        return ((within.take(chunk.rows), chunk) for chunk in self._chunks(rest))

    def _habits(self, within: Sample, rest: Sample, counts: Array) -> Array:
        """Each person's log spread and lean, times what a shift of 1 SD in every time of the set would add to z."""
        inside, outside = within.times.per_person, rest.times.per_person
        gain = np.sqrt(inside * outside / np.maximum(inside + outside, 1))
        return gain[:, None] * self.time_fit.spreads.estimates(counts)

    @cached_property
    def _bias_of_habits(self) -> Array:
        """The regression of z on `_habits`, in random halves of the fitted persons' times.

        Where times are skewed, the model takes someone whose times spread widely for faster or slower than they are.
        Their times on any set then miss the prediction, all to one side.
        """
        fitted, rng = self._learnt_from(TIMES), np.random.default_rng(0)
        halves = [rng.random(len(fitted.times.value)) < 0.5, np.zeros(len(fitted.responses.value), bool)]
        products, moments = np.eye(2) / _BIAS_SD**2, np.zeros(2)
        for within, rest in self._divided(fitted, halves):
            habits = self._habits(within, rest.persons, self._time_residuals(rest).counts())
            z = self._sums[TIMES].surprise(within, rest.posteriors).z.clip(-_MOST_Z, _MOST_Z)
            products += (habits.T * within.weights) @ habits
            moments += (habits.T * within.weights) @ z
        return np.linalg.solve(products, moments)

    def _calibrated(self, z: Array, responses: Array) -> Array:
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

    @using_threads()
    def _reference(self, responses: Array) -> Array:
        """The times are left out, as they would take most of the work and hardly change the coarseness."""
        structure, fitted, rng = self.structure.with_one_factor(TIMES), self.fitted, np.random.default_rng(0)
        inside = fitted.responses.of_variables(responses).per_person
        if not (weights := fitted.weights * (inside > 0) * (inside < fitted.responses.per_person)).any():
            return np.zeros(0)
        count = int(min(_PERSONS, _MOST_CELLS / np.average(fitted.responses.per_person, weights=weights)))
        count //= 4 if structure.specific_factors else 1  # each takes far longer
        donors = replace(fitted, times=fitted.without_cells().times, conditioned=False)
        coefficients = structure.carried_over(self.structure, self.view.coefficients)
        view = View(structure, coefficients, self.view.sample)
        pattern = donors.take(rng.choice(len(weights), count, p=weights / weights.sum()))
        persons = view.replicate(rng, pattern=pattern)
        chosen = [np.zeros(0, dtype=bool), responses[persons.responses.variable]]
        return Predictions(view, fitted).surprises(persons, chosen)[RESPONSES].z

    @using_threads()
    def residuals(self, persons: Sample) -> Array:
        """Each score or log time less its prediction from all the other cells, in SDs: (persons, variables).

        The posterior without a cell is the whole one, divided by that cell's likelihood.
        """
        structure, outcomes = self.structure, self.view.outcomes
        residuals = np.full((len(persons.weights), len(outcomes.chances)), np.nan)
        tables = {kind: self._whole_table(kind) for kind in structure.kinds}
        moments = {
            kind: np.dstack([outcomes.by_slot(kind), outcomes.by_slot(kind, lambda _, scores: scores**2)])
            for kind in structure.kinds
        }
        for chunk in self._chunks(persons):
            for factor in curve_factors(structure):
                kind, part = factor.kind, chunk.persons.measuring(factor)
                cells, slots = part.cells(kind), part.slots(structure, kind)
                reading = within_range(part).reading(structure, kind)
                scores, owners = cell_scores(structure, part, kind), cells.person
                mass = chunk.posteriors.of_variables(factor)
                logs = np.log(mass, out=np.full(mass.shape, -np.inf), where=mass > _LEAST_MASS)
                z = np.empty(len(slots))
                for slot in np.unique(slots):
                    places = np.flatnonzero(slots == slot)
                    loglik = reading.of_cells(places).matrix(len(tables[kind])) @ tables[kind]
                    mean, square = (softmax(logs[owners[places]] - loglik, axis=1) @ moments[kind][slot]).T
                    z[places] = (scores[places] - mean) / np.sqrt(np.maximum(square - mean**2, 1e-300))
                if kind == TIMES:
                    widths = self.time_fit.spreads.widths_of_cells(self._time_residuals(chunk))
                    z[~cells.marked(CENSORED)] /= widths
                residuals[chunk.rows[owners], variable_numbers(structure, kind)[cells.variable]] = z
        return residuals

    def _whole_table(self, kind: int) -> Array:
        """With every row that a cell can read, at all the nodes of a kind."""
        table = self.view.tables.times if kind == TIMES else self.view.tables.responses
        tilting = self.structure.tilting_of(kind)
        tilted = tilting.tilted_tables(self.view.coefficients, table) if tilting else [table]
        return np.hstack([whole_table(self.structure, kind, at_node) for at_node in tilted])

    def _time_residuals(self, chunk: Chunk) -> Residuals:
        """Time-outs are left out: they are all alike, and would make a slow person look even.

        A time's leverage is the posterior variance of its mean, over its own variance. The leverages sum to the
        degrees of freedom that the factors take up, of which centring takes the first in full.
        """
        structure, (means, variances) = self.structure, self._moments_in_time
        cells = chunk.persons.times.select(~chunk.persons.times.marked(CENSORED))
        owners, slots = cells.person, replace(chunk.persons, times=cells).slots(structure, TIMES)
        mass = chunk.posteriors.of_variables(structure.curve_factors(TIMES)[0])
        mean, square_of_mean, variance = ((mass @ m)[owners, slots] for m in (means, means**2, variances))
        leverage = np.bincount(owners, (square_of_mean - mean**2) / variance, cells.n_persons)
        freedom = cells.per_person - leverage.clip(1, len(structure.factors_of(TIMES)))
        freedom = np.where(cells.per_person > 1, np.maximum(freedom, 1.0), 0.0)
        return Residuals.of((cells.value - mean) / np.sqrt(variance), owners, freedom)


def with_all_cells(data: Data) -> Sample:
    """With the guesses. A time that was too short to be fitted lies below its range, by at most the range's length."""
    if (short := data._short_times) is not None:
        ranges = [(time.low, time.high, time.clock.zero if time.clock else 0) for time in data.recipe.times]
        low, high, zero = np.reshape(ranges, (-1, 3))[short.variable].T
        logs = np.log10(np.maximum(np.where(short.value > 0, short.value, zero), 10 ** (2 * low - high)))
        short = replace(short, value=np.minimum((logs - low) / (high - low), 1))
    persons = Sample.of_data(data, data.weights)
    return replace(persons, times=data.times.joined(short), responses=with_guesses(data))


def within_range(persons: Sample) -> Sample:
    """With the times that were too short to be fitted as the shortest that the model can read."""
    return replace(persons, times=replace(persons.times, value=np.maximum(persons.times.value, 0)))


def joint_p_value(first: Array, second: Array) -> Array:
    """Of two independent normal scores that are both expected to be high (Sinharay & Johnson, 2020).

    The sum of their positive parts' squares has a chi-bar-square distribution. If one is NaN, the other is used.
    """
    square = np.nansum(np.clip([first, second], 0, None) ** 2, axis=0)
    both = np.where(square > 0, chi2.sf(square, 1) / 2 + chi2.sf(square, 2) / 4, 1.0)
    return np.where(np.isnan(first) | np.isnan(second), norm.sf(np.fmax(first, second)), both)
