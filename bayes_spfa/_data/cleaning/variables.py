"""From items to variables and cells. Fitting and scoring share every step but the learning."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._data.cells import CENSORED, RAPID, Cells
from bayes_spfa._data.cleaning import points, rapid, timing
from bayes_spfa._data.cleaning.categories import known_only, learn_categories, patterns, summed
from bayes_spfa._data.cleaning.design import note_unpaired
from bayes_spfa._data.cleaning.observations import NOTHING, Observations, Observed
from bayes_spfa._data.columns.references import variables
from bayes_spfa._data.labels import how_many, listing
from bayes_spfa._data.recipe import Recipe, TimeVariable
from bayes_spfa._data.report import Notes
from bayes_spfa._data.spec import DataSpec


@dataclass
class _Columns:
    """What became of each variable's cells, by its name."""

    responses: dict[str, Observed] = field(default_factory=dict)
    trimmed: dict[str, Observed] = field(default_factory=dict)
    guesses: dict[str, Observed] = field(default_factory=dict)
    times: dict[str, Observed] = field(default_factory=dict)
    short_times: dict[str, Observed] = field(default_factory=dict)
    given: dict[str, Observed] = field(default_factory=dict)  # the responses, with all their categories

    def as_cells(self, recipe: Recipe, n: int, effort: Array | None, notes: Notes) -> dict[str, Any]:
        """The fields of `Contents` that hold cells or their counts."""
        answered, timed = [answer.name for answer in recipe.responses], [time.name for time in recipe.times]
        unfitted = points.unfitted_points(recipe, self.given, notes)
        return {
            "responses": _cells([self.responses[name] for name in answered], n),
            "times": _cells([self.times[name] for name in timed], n),
            "_trimmed": _aside(n, answered, self.trimmed, self.guesses),
            "_short_times": _aside(n, timed, self.short_times),
            "_unfitted_points": _aside(n, recipe.scored_names, unfitted),
            "_effort": effort,
        }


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
    effort, columns = rapid.mark(observed, thresholds, n), _Columns()
    responses, full_responses, times, bounds, one_time = [], [], [], {}, []
    for variable in variables(observed.items, spec.testlets):
        name, members = variable.name, spec.members(variable.name)
        answers = seconds = cut = NOTHING
        if variable.response_column:
            parts = [observed.responses.pop(member) for member in members]
            answers, full = learn_categories(name, parts, spec, counted, notes)
            if counted[answers.persons].any():
                full_responses.append(full)
                columns.given[name] = answers if full.member_categories else parts[0]
        if variable.time_column:
            if _share_a_time([observed.times[member] for member in members]):
                one_time.append(name)
                message = "The members carry the same time, which is taken once, not summed."
                notes.add("shared_time", name, len(members), message)
            seconds = _seconds(name, spec, observed, n, notes, once=name in one_time)
        if spec.trim and (span := _trim_bounds(name, seconds.among(counted).values, spec.trim, notes)):
            bounds[name] = span
        answers, seconds, guessed, columns.short_times[name] = rapid.set_aside(answers, seconds)
        if len(answers) and len(seconds):
            note_unpaired(name, answers, seconds, notes)
        if name in bounds:
            answers, seconds, cut = _trim(name, answers, seconds, bounds[name], notes, warning=False)
        if variable.response_column and _usable(name, "response", answers, guessed, counted, notes):
            chosen = tuple(answers.among(counted).counts())
            unused = [label for label in full.categories if label not in chosen]
            message = f"Nobody is left in category {listing(unused)}; it is not modelled."
            notes.add("unused_category", name, len(unused), message)
            scores = tuple(full.scores[full.categories.index(label)] for label in chosen)
            responses.append(replace(full, categories=chosen, scores=scores))
            columns.responses[name] = known_only(name, answers, chosen, notes)
            columns.trimmed[name], columns.guesses[name] = cut.relabel(chosen), guessed.relabel(chosen)
        if variable.time_column and _usable(name, "time", seconds, columns.short_times[name], counted, notes):
            weighted = seconds.among(counted)
            times.append(timing.time_variable(name, weighted, weights[weighted.persons], spec, notes))
            columns.times[name] = _rescaled(seconds, times[-1], notes, warning=False)
    learnt = tuple(responses), tuple(times), bounds, tuple(one_time), timeout_seconds, thresholds
    recipe = Recipe(spec, tuple(observed.items), *learnt, wrong=observed.wrong, one_form=observed.one_form)
    recipe = points.with_constants(recipe, full_responses, columns.given)
    return recipe, columns.as_cells(recipe, n, effort, notes)


def apply(observed: Observations, recipe: Recipe, n: int, notes: Notes) -> dict[str, Any]:
    """Make new persons' cells. Nothing here depends on the other persons."""
    timing.censor(observed, recipe.spec, recipe.timeout_seconds, notes)
    effort, columns = rapid.mark(observed, recipe.thresholds, n), _Columns()
    fitted = {variable.name: variable for variable in recipe.responses}
    ranges = {variable.name: variable for variable in recipe.times}
    for name, variable in (fitted | {full.name: full for full in recipe.full_responses}).items():
        parts = [observed.responses.pop(member, NOTHING) for member in recipe.members(name)]
        if variable.member_categories:
            known = zip(recipe.members(name), parts, variable.member_categories, strict=True)
            parts = [known_only(member, part, labels, notes) for member, part, labels in known]
        columns.given[name] = patterns(name, parts, n, notes) if variable.member_categories else parts[0]
    for name in {**fitted, **ranges}:
        answers = columns.given[name] if name in fitted else NOTHING
        seconds = _seconds(name, recipe.spec, observed, n, notes, once=name in recipe.one_time)
        cut = guessed = columns.short_times[name] = NOTHING
        if not recipe.thresholds.only_mark:
            answers, seconds, guessed, columns.short_times[name] = rapid.set_aside(answers, seconds)
        if bounds := recipe.trim_bounds.get(name):
            answers, seconds, cut = _trim(name, answers, seconds, bounds, notes, warning=True)
        if response := fitted.get(name):
            columns.responses[name] = known_only(name, answers, response.categories, notes)
            columns.trimmed[name] = known_only(name, cut, response.categories, notes)
            columns.guesses[name] = known_only(name, guessed, response.categories, notes)
        if time := ranges.get(name):
            columns.times[name] = _rescaled(seconds, time, notes, warning=True)
    return columns.as_cells(recipe, n, effort, notes)


def _aside(n: int, names: Sequence[str], *causes: dict[str, Observed]) -> Cells | None:
    """The cells that are set aside for any of some causes, each of which has a column for every variable."""
    cells = None
    for cause in causes:
        if any(map(len, columns := [cause[name] for name in names])):
            cells = _cells(columns, n).joined(cells)
    return cells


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


def _trim(
    name: str,
    answers: Observed,
    seconds: Observed,
    bounds: tuple[float, float],
    notes: Notes,
    *,
    warning: bool,
) -> tuple[Observed, Observed, Observed]:
    """The responses and times that stay, and the responses that go."""
    # the margin keeps a time that equals a bound inside it in any unit
    inside = (seconds.values >= bounds[0] * (1 - 1e-12)) & (seconds.values <= bounds[1] * (1 + 1e-12))
    cut = np.isin(answers.persons, seconds.persons[~inside])
    count = int((~inside).sum())
    message = (
        f"Outside the trim bounds, {bounds[0]:.4g} to {bounds[1]:.4g} s, {how_many(count, 'time is', 'times are')} "
        f"set missing, along with {how_many(int(cut.sum()), 'response')}."
        f"{_unit_hint(count, len(seconds)) * warning}"
    )
    notes.add("trimmed", name, count, message, warning=warning)
    return answers.select(~cut), seconds.select(inside), answers.select(cut)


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
    message = (
        f"{how_many(outside, 'time lies', 'times lie')} outside the fitted range, {10**time.low:.4g} to "
        f"{time.seconds(longest):.4g} s; its nearest end is used instead."
        f"{_unit_hint(outside, len(scaled))}"
    )
    notes.add("outside_range", time.name, outside, message, warning=warning)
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
