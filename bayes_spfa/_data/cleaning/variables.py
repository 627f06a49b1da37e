"""From items to variables and cells. Fitting and scoring share every step but the learning."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._data.cells import CENSORED, RAPID, SHORT, UNANSWERED, Cells
from bayes_spfa._data.cleaning import points, rapid, timing
from bayes_spfa._data.cleaning.categories import known_only, learn_categories, patterns, summed
from bayes_spfa._data.cleaning.design import note_unpaired
from bayes_spfa._data.cleaning.observations import NOTHING, Observations, Observed
from bayes_spfa._data.labels import how_many, listing
from bayes_spfa._data.recipe import Recipe, TimeVariable
from bayes_spfa._data.report import Notes
from bayes_spfa._data.spec import DataSpec


@dataclass(eq=False)
class _Variable:
    """The cells of an item or a testlet. Each step moves some from those that are fitted to those set aside."""

    name: str
    answers: Observed = NOTHING
    times: Observed = NOTHING  # in seconds, until they are rescaled
    guesses: Observed = NOTHING
    short_times: Observed = NOTHING
    trimmed: Observed = NOTHING  # the answers that went with a trimmed time

    def set_rapid_aside(self) -> None:
        """A testlet goes if any member is guessed, unless a rule scores another as wrong, which has to count."""
        guessed = self.answers.marked(RAPID) & ~self.answers.marked(UNANSWERED)
        short = self.times.marked(RAPID | SHORT)
        self.answers, self.guesses = self.answers.select(~guessed), self.answers.select(guessed)
        self.times, self.short_times = self.times.select(~short), self.times.select(short)

    def trim(self, lower: float, upper: float, notes: Notes, *, warning: bool) -> None:
        # the margin keeps a time that equals a bound inside it in any unit
        inside = (self.times.values >= lower * (1 - 1e-12)) & (self.times.values <= upper * (1 + 1e-12))
        cut, count = np.isin(self.answers.persons, self.times.persons[~inside]), int((~inside).sum())
        message = (
            f"Outside the trim bounds, {lower:.4g} to {upper:.4g} s, {how_many(count, 'time is')} set missing, along "
            f"with {how_many(cut.sum(), 'response')}.{_unit_hint(count, len(inside)) * warning}"
        )
        notes.add("trimmed", self.name, count, message, warning=warning)
        self.answers, self.trimmed = self.answers.select(~cut), self.answers.select(cut)
        self.times = self.times.select(inside)


def learn(
    observed: Observations, spec: DataSpec, weights: Array, notes: Notes
) -> tuple[Recipe, dict[str, Any]]:
    """Learn the recipe, and make the cells. Persons whose weight is zero have no part in the recipe."""
    n, counted = len(weights), weights > 0
    ordered = {
        name: levels
        for name, levels in observed.ordered.items()
        if any(isinstance(label, str) for label in observed.responses[name].labels)
    }
    spec = replace(spec, category_scores={**ordered, **spec.category_scores})
    timeout_seconds = timing.learn_timeout_seconds(observed, spec, counted)
    timing.censor(observed, spec, timeout_seconds, notes)
    thresholds = rapid.learn_thresholds(observed, spec, counted)
    effort = rapid.mark(observed, thresholds, n)
    variables = {name: _Variable(name) for name in spec.variables_of(item.name for item in observed.items)}
    responses, full_responses, times, one_time, given, trim_bounds = [], [], [], [], {}, {}
    for name, variable in variables.items():
        members = spec.members(name)
        if is_answered := members[0] in observed.responses:
            parts = [observed.responses.pop(member) for member in members]
            variable.answers, full = learn_categories(name, parts, spec, counted, notes)
            if counted[variable.answers.persons].any():
                full_responses.append(full)
                given[name] = variable.answers if full.member_categories else parts[0]
        if is_timed := members[0] in observed.times:
            if _share_a_time([observed.times[member] for member in members]):
                one_time.append(name)
                message = "The members carry the same time, which is taken once, not summed."
                notes.add("shared_time", name, len(members), message)
            variable.times = _seconds(name, spec, observed, n, notes, once=name in one_time)
        bounds = spec.trim and _trim_bounds(name, variable.times.among(counted).values, spec.trim, notes)
        variable.set_rapid_aside()
        if len(variable.answers) and len(variable.times):
            note_unpaired(name, variable.answers, variable.times, notes)
        if bounds:
            trim_bounds[name] = bounds
            variable.trim(*bounds, notes, warning=False)
        if is_answered and _usable(name, "response", variable.answers, variable.guesses, counted, notes):
            chosen = tuple(variable.answers.among(counted).counts())
            unused = [label for label in full.categories if label not in chosen]
            message = f"Nobody is left in category {listing(unused)}; it is not modelled."
            notes.add("unused_category", name, len(unused), message)
            scores = tuple(full.scores[full.categories.index(label)] for label in chosen)
            responses.append(replace(full, categories=chosen, scores=scores))
            variable.answers = known_only(name, variable.answers, chosen, notes)
            variable.trimmed = variable.trimmed.relabel(chosen)
            variable.guesses = variable.guesses.relabel(chosen)
        if is_timed and _usable(name, "time", variable.times, variable.short_times, counted, notes):
            weighted = variable.times.among(counted)
            times.append(timing.time_variable(name, weighted, weights[weighted.persons], spec, notes))
            variable.times = _rescaled(variable.times, times[-1], notes, warning=False)
    learnt = tuple(responses), tuple(times), trim_bounds, tuple(one_time), timeout_seconds, thresholds
    recipe = Recipe(spec, tuple(observed.items), *learnt, wrong=observed.wrong, one_form=observed.one_form)
    recipe = points.with_constants(recipe, full_responses, given)
    return recipe, _as_cells(recipe, variables, given, n, notes) | {"_effort": effort}


def apply(observed: Observations, recipe: Recipe, n: int, notes: Notes) -> dict[str, Any]:
    """Make new persons' cells. Nothing here depends on the other persons."""
    timing.censor(observed, recipe.spec, recipe.timeout_seconds, notes)
    effort, given = rapid.mark(observed, recipe.thresholds, n), {}
    fitted = {response.name: response for response in recipe.responses}
    ranges = {time.name: time for time in recipe.times}
    for name, full in (fitted | {full.name: full for full in recipe.full_responses}).items():
        parts = [observed.responses.pop(member, NOTHING) for member in recipe.members(name)]
        if full.member_categories:
            known = zip(recipe.members(name), parts, full.member_categories, strict=True)
            parts = [known_only(member, part, labels, notes) for member, part, labels in known]
        given[name] = patterns(name, parts, n, notes) if full.member_categories else parts[0]
    variables = {name: _Variable(name) for name in [*fitted, *ranges]}
    for name, variable in variables.items():
        variable.answers = given[name] if name in fitted else NOTHING
        variable.times = _seconds(name, recipe.spec, observed, n, notes, once=name in recipe.one_time)
        if not recipe.thresholds.only_mark:
            variable.set_rapid_aside()
        if bounds := recipe.trim_bounds.get(name):
            variable.trim(*bounds, notes, warning=True)
        if response := fitted.get(name):
            variable.answers = known_only(name, variable.answers, response.categories, notes)
            variable.trimmed = known_only(name, variable.trimmed, response.categories, notes)
            variable.guesses = known_only(name, variable.guesses, response.categories, notes)
        if time := ranges.get(name):
            variable.times = _rescaled(variable.times, time, notes, warning=True)
    return _as_cells(recipe, variables, given, n, notes) | {"_effort": effort}


def _as_cells(
    recipe: Recipe, variables: dict[str, _Variable], given: dict[str, Observed], n: int, notes: Notes
) -> dict[str, Any]:
    """The fields of `Contents` that hold cells. The ``given`` responses still have all their categories."""

    def if_any(columns: list[Observed]) -> Cells | None:
        return _cells(columns, n) if any(map(len, columns)) else None

    answered = [variables[response.name] for response in recipe.responses]
    timed = [variables[time.name] for time in recipe.times]
    trimmed = if_any([variable.trimmed for variable in answered])
    guesses = if_any([variable.guesses for variable in answered])
    return {
        "responses": _cells([variable.answers for variable in answered], n),
        "times": _cells([variable.times for variable in timed], n),
        "_trimmed": guesses.joined(trimmed) if guesses else trimmed,
        "_short_times": if_any([variable.short_times for variable in timed]),
        "_unfitted_points": if_any(points.unfitted_points(recipe, given, notes)),
    }


def _share_a_time(parts: list[Observed]) -> bool:
    """Whether the members of a testlet have the time of their page, the same for nearly every person."""
    for part in parts[1:]:
        both, first, other = np.intersect1d(parts[0].persons, part.persons, return_indices=True)
        if len(both) < 5 or np.mean(parts[0].values[first] == part.values[other]) < 0.95:
            return False
    return len(parts) > 1


def _seconds(
    name: str, spec: DataSpec, observed: Observations, n: int, notes: Notes, *, once: bool
) -> Observed:
    parts = [observed.times.pop(member, NOTHING) for member in spec.members(name)]
    total = parts[0] if len(parts) == 1 else summed(name, "time", parts, n, notes)
    seconds = replace(total, values=total.values / (observed.per_second * (len(parts) if once else 1)))
    return timing.censor_testlet(name, seconds, spec, notes)


def _trim_bounds(name: str, seconds: Array, share: float, notes: Notes) -> tuple[float, float] | None:
    if len(seconds):
        lower, upper = np.quantile(seconds, [share, 1 - share])
        inside = seconds[(seconds >= lower) & (seconds <= upper)]
        if len(inside) and inside.min() < inside.max():
            return float(lower), float(upper)
    message = "Too few different times to trim; they are left as they are."
    notes.add("not_trimmed", name, len(seconds), message)
    return None


def _unit_hint(outside: int, total: int) -> str:
    return " Check that time_unit fits the new data." if 2 * outside > total else ""


def _usable(
    name: str, kind: str, column: Observed, too_quick: Observed, counted: Array, notes: Notes
) -> bool:
    values = column.values[counted[column.persons]]
    if not len(values) and len(too_quick):
        message = f"Every {kind} is under the threshold of rapid, so the {kind} is set aside. Shorten the threshold."
        notes.add(f"all_rapid_{kind}", name, len(too_quick), message, warning=True)
        return False
    if not len(values):
        notes.add(f"empty_{kind}", name, 1, f"No {kind} is observed; the {kind} is set aside.", warning=True)
        return False
    if values.max() - values.min() <= 1e-9 * values.max():
        value = repr(column.labels[values[0]]) if column.labels else f"{values[0]:.4g} s"
        but = " but the rapid ones" * bool(len(too_quick))
        message = f"Every {kind}{but} is {value}, which carries no information; the {kind} is set aside."
        message += " It still counts in totals." * (kind == "response")
        notes.add(f"constant_{kind}", name, len(column), message, warning=True)
        return False
    return True


def _rescaled(seconds: Observed, time: TimeVariable, notes: Notes, *, warning: bool) -> Observed:
    """On the variable's [0, 1] scale. Only persons who had no part in its range can lie outside."""
    logs = timing.log_seconds(seconds.values, time.clock)
    scaled = (logs - time.low) / (time.high - time.low)
    longest = time.limits[-1] if time.limits else 1.0
    outside = int(((scaled < -1e-12) | (scaled > longest + 1e-12)).sum())
    ends, hint = f"{10**time.low:.4g} to {time.seconds(longest):.4g} s", _unit_hint(outside, len(scaled))
    message = f"outside the fitted range, {ends}; its nearest end is used instead.{hint}"
    notes.tally("outside_range", time.name, outside, "time lies", message, warning=warning)
    if not time.limits and (count := int(seconds.marked(CENSORED).sum())):
        message = f"The fit had no time-out here, so {how_many(count, 'is', 'are')} read as exact."
        notes.add("unseen_timeout", time.name, count, message, warning=True)
        seconds = replace(seconds, marks=None).with_mark(RAPID, seconds.marked(RAPID))
    return replace(seconds, values=np.clip(scaled, 0, longest))


def _cells(columns: list[Observed], n: int) -> Cells:
    starts = np.zeros(n + 1, dtype=np.int64)
    for column in columns:
        starts[1:][column.persons] += 1
    np.cumsum(starts, out=starts)
    variable, value = np.empty(starts[-1], dtype=np.int32), np.empty(starts[-1])
    marked = any(column.marks is not None for column in columns)
    free, marks = starts[:-1].copy(), np.zeros(starts[-1] * marked, dtype=np.uint8)
    for k, column in enumerate(columns):
        places = free[column.persons]
        variable[places], value[places] = k, column.values
        if column.marks is not None:
            marks[places] = column.marks
        free[column.persons] = places + 1
    return Cells(starts, variable, value, len(columns), marks if marked else None)
