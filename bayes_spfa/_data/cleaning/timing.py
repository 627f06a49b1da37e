"""Mark the times that ran into a limit, and learn a time's range."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._data.cells import CENSORED
from bayes_spfa._data.censoring import interval_normal, time_bounds
from bayes_spfa._data.cleaning.clocks import coarse_clock
from bayes_spfa._data.cleaning.observations import Observations, Observed
from bayes_spfa._data.cleaning.omissions import scored_wrong
from bayes_spfa._data.cleaning.piles import find_piles, with_clusters_tied
from bayes_spfa._data.keys import for_item
from bayes_spfa._data.labels import how_many
from bayes_spfa._data.recipe import TimeVariable
from bayes_spfa._data.report import Notes
from bayes_spfa._data.rounding import FOREVER, Clock, Pile, Rounding
from bayes_spfa._data.spec import DataSpec

_LATE = 1.1  # a clock may run so far past a limit before that is worth a warning
#: Where a time has no bound, its range ends so many SDs from its mean, and at least so many above the longest time.
_REACH, _LEAST_REACH = 3.5, 1.0
_LIMIT_POINTS = 13
_FEWEST_TIES = 5  # a pile of fewer is one of weight
_MOST_ALIKE = 0.9  # of a coarse clock's readings, before that is worth a warning
_RESPONSES = {"keep": "stay as given", "wrong": "are scored as wrong", "missing": "are set missing"}


def learn_timeout_seconds(observed: Observations, spec: DataSpec, counted: Array) -> dict[str, float]:
    """With flags, what a time-out without a time lasted: as long as the other time-outs, or as the longest time."""
    seconds = {}
    for name, times in observed.times.items() if spec.timeout_flags else ():
        if len(times := times.among(counted)):
            flagged = times.values[np.isin(times.persons, observed.timed_out[name])]
            lasted = np.median(flagged) if len(flagged) else times.values.max()
            seconds[name] = float(lasted) / observed.per_second
    return seconds


def censor(observed: Observations, spec: DataSpec, timeout_seconds: dict[str, float], notes: Notes) -> None:
    """Mark each item's time-outs, and give those that have no time the limit."""
    if spec.time_limit is None:
        return
    total = 0
    for name, times in observed.times.items():
        limit = None if spec.timeout_flags else for_item(spec.time_limit, name)
        flagged = observed.timed_out[name]
        if (lasted := limit or timeout_seconds.get(name)) is None:
            message = "no known limit, and so no time."
            notes.tally("timeout_without_limit", name, len(flagged), "time-out has", message, warning=True)
            continue
        persons = np.union1d(times.persons, flagged).astype(np.int32)
        values = np.full(len(persons), lasted * observed.per_second)
        values[np.searchsorted(persons, times.persons)] = times.values
        times = Observed(persons, values).with_mark(CENSORED, np.isin(persons, flagged))
        if limit is not None:
            times = _capped(name, times, limit, observed.per_second, notes)
        observed.times[name] = times
        late = persons[times.marked(CENSORED)]
        total += len(late)
        if (answers := observed.responses.get(name)) is not None:
            if spec.timeout_response == "missing":
                observed.responses[name] = answers.select(~np.isin(answers.persons, late))
            elif spec.timeout_response == "wrong" and name in observed.wrong:
                observed.responses[name] = scored_wrong(answers, late, observed.wrong[name])
        message = f"censored at the limit; the responses {_RESPONSES[spec.timeout_response or 'keep']}."
        notes.tally("censored", name, len(late), "time is", message)
    if not total and not isinstance(spec.time_limit, dict) and not spec.timeout_flags:
        message = (
            f"No time reaches time_limit, {spec.time_limit:g} s. It is in seconds, whatever time_unit says."
        )
        notes.add("limit_unreached", "", 1, message, warning=spec.time_unit != "s")


def censor_testlet(name: str, seconds: Observed, spec: DataSpec, notes: Notes) -> Observed:
    """A limit that names a testlet applies to its total time."""
    if name in spec.testlets and isinstance(spec.time_limit, dict) and (limit := spec.time_limit.get(name)):
        seconds = _capped(name, seconds, limit, 1.0, notes)
        notes.tally("censored", name, seconds.marked(CENSORED).sum(), "time is", "censored at the limit.")
    return seconds


def _capped(name: str, times: Observed, limit: float, per_second: float, notes: Notes) -> Observed:
    seconds = times.values / per_second
    reached, late = seconds >= limit * (1 - 1e-9), int((seconds > _LATE * limit).sum())
    message = (
        f"well beyond the limit of {limit:g} s, up to {seconds.max(initial=0):.4g} s. Each counts as a time-out at the "
        "limit; check time_limit."
    )
    notes.tally("beyond_limit", name, late, "time lies", message, warning=True)
    capped = np.where(reached, limit * per_second, times.values)
    return replace(times, values=capped).with_mark(CENSORED, reached)


def time_variable(name: str, seconds: Observed, weights: Array, spec: DataSpec, notes: Notes) -> TimeVariable:
    """The range of the log times. It leaves room for how long those that stand for an interval may have taken."""
    censored = seconds.marked(CENSORED)
    finished, weights = seconds.values[~censored], weights[~censored] / weights.mean()
    clock = coarse_clock(finished, seconds.values.max())
    tied = with_clusters_tied(finished)
    piles = find_piles(tied, weights, clock, limited=bool(censored.any()))
    if clock:
        _note_clock(name, finished, clock, notes, piled=bool(piles))
    for pile in piles:
        _note_pile(name, pile, finished[tied == pile.value], len(finished), notes)
    logs, rounding = log_seconds(seconds.values, clock), Rounding.of(clock, piles)
    low, longest = float(logs.min()), float(logs.max())
    if not (rounding or censored.any()):
        return TimeVariable(name, low, longest)
    lower, upper = time_bounds(logs, censored, rounding)
    mean, sd = interval_normal(logs, lower, upper)
    low = float(lower.min(where=lower > -np.inf, initial=low))
    high = float(upper.max(where=upper < np.inf, initial=longest))
    if np.isinf(lower).any():
        floor = float(np.log10(clock.zero)) if clock and clock.reaches_zero else low - _LEAST_REACH * sd
        low = min(mean - _REACH * sd, floor)
    if np.isinf(upper).any():
        high = max(mean + _REACH * sd, high + _LEAST_REACH * sd)
    limits: tuple[float, ...] = ()
    if censored.any():
        fixed = not spec.timeout_flags and np.ptp(logs[censored]) == 0 and logs[censored][0] == longest
        limit = (longest - low) / (high - low)
        limits = (limit,) if fixed else tuple(np.linspace(0, limit, _LIMIT_POINTS).tolist())
    return TimeVariable(name, low, high, limits, clock, piles)


def log_seconds(seconds: Array, clock: Clock | None) -> Array:
    """To the base 10. Without a clock, a testlet whose members all show 0 gets its shortest other time."""
    zero = clock.zero if clock else seconds.min(where=seconds > 0, initial=1.0)
    return np.log10(np.where(seconds > 0, seconds, zero))


def _note_clock(name: str, seconds: Array, clock: Clock, notes: Notes, *, piled: bool) -> None:
    message = f"The times come in steps of {clock.step:g} s, so each is read as rounded to the nearest step."
    if zeros := int(np.count_nonzero(seconds == 0)):
        message += f" {how_many(zeros, 'time of 0 is', 'times of 0 are')} read as under {clock.step / 2:g} s."
    notes.add("rounded_times", name, len(seconds), message)
    commonest = np.unique(seconds, return_counts=True)[1].max()
    if commonest > _MOST_ALIKE * len(seconds) and not piled:
        message = (
            f"{commonest / len(seconds):.0%} of the times are the same, so the item's typical time and spread are "
            "mostly extrapolated. Its times still rank the persons."
        )
        notes.add("one_reading", name, commonest, message, warning=True)


def _note_pile(name: str, pile: Pile, members: Array, total: int, notes: Notes) -> None:
    if pile.end == FOREVER:
        reading = "longer than all others"
    else:
        reading = f"from {pile.start:,.4g} to {pile.end:,.4g} s" if pile.start else "shorter than all others"
    if len(members) < _FEWEST_TIES:
        message = f"The time of {pile.value:g} s has so great a weight that it is read as {reading}."
        notes.add("weighty_time", name, len(members), message)
        return
    piled = f"{len(members):,} times ({len(members) / total:.0%})"
    message = f"{piled} lie at about {pile.value:g} s, and are read as {reading}."
    limit = f"time_limit = {members.min():.10g}" if pile.end == FOREVER else ""
    message += f" If that is a time limit, set {limit}, or a table by item." * bool(limit)
    message += " If the value stands for no time, list it under missing."
    notes.add("piled_times", name, len(members), message, warning=True, advice=limit)
