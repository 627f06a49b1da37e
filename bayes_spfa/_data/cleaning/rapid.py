"""Mark the answers that came too fast to be attempts, and the times that are too short to measure slowness."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._data.cells import CENSORED, RAPID, SHORT, UNANSWERED
from bayes_spfa._data.cleaning import haste
from bayes_spfa._data.cleaning.categories import levels
from bayes_spfa._data.cleaning.clocks import coarse_clock
from bayes_spfa._data.cleaning.guesses import Answers, guess_rungs
from bayes_spfa._data.cleaning.observations import NOTHING, Observations, Observed
from bayes_spfa._data.keys import for_item
from bayes_spfa._data.recipe import Thresholds
from bayes_spfa._data.spec import DataSpec

#: Thresholds are learnt from a random part of the persons, if there are more cells than this.
_MOST_CELLS = 500_000
_LEFT_OPEN = 10  # times the ninth decile
_FEWEST_TIMES = 10  # of an item that gets a threshold from the data


def learn_thresholds(observed: Observations, spec: DataSpec, counted: Array) -> Thresholds:
    """Those of the rule, or the given ones. Wise & Ma (2012) take 10% of an item's mean time, and cap it at 10 s."""
    if spec.rapid in (None, "none"):
        return Thresholds()
    if spec.rapid == "auto":
        thresholds = _from_evidence(observed, spec, counted)
    else:
        given = {name: _given_threshold(name, observed, spec, counted) for name in observed.times}
        thresholds = Thresholds({name: seconds for name, seconds in given.items() if seconds is not None})
    capped = {name: min(seconds, spec.rapid_cap or np.inf) for name, seconds in thresholds.rapid.items()}
    return replace(thresholds, rapid=capped)


def _given_threshold(name: str, observed: Observations, spec: DataSpec, counted: Array) -> float | None:
    if not isinstance(spec.rapid, str):
        return for_item(spec.rapid, name)
    if not len(seconds := observed.times[name].among(counted).values / observed.per_second):
        return None
    # A session left open overnight is no time on task, and one such would move the mean.
    plausible = seconds <= _LEFT_OPEN * (np.quantile(seconds, 0.9, method="lower") or np.inf)
    return float(seconds[plausible].mean()) * int(spec.rapid[2:]) / 100


def _from_evidence(observed: Observations, spec: DataSpec, counted: Array) -> Thresholds:
    share = _MOST_CELLS / max(sum(map(len, observed.times.values())), 1)
    sampled = counted & (np.random.default_rng(0).random(len(counted)) < share)
    columns = {name: times.among(sampled) for name, times in observed.times.items()}
    columns = {name: times for name, times in columns.items() if len(times) >= _FEWEST_TIMES}
    if not columns:
        return Thresholds()
    seconds = [times.values / observed.per_second for times in columns.values()]
    times = haste.Times(
        np.concatenate([column.persons for column in columns.values()]),
        np.repeat(np.arange(len(columns)), list(map(len, seconds))),
        np.concatenate(seconds),
        np.array([clock.step if clock else 0.0 for clock in map(coarse_clock, seconds)]),
    )
    answers = _answers(observed, spec, columns, sampled)
    guesses = guess_rungs(times, answers) if answers else np.zeros(len(columns), dtype=np.intp)
    strays = skips = np.zeros_like(guesses)
    if not spec.trim:  # which is the user's own rule for extreme times
        unanswered = np.concatenate(list(_unanswered(observed, columns, len(counted)).values()))
        skips, among_skips = haste.skip_rungs(times, unanswered)
        strays = np.maximum(haste.stray_rungs(times, guesses), among_skips * (among_skips > guesses))

    def in_seconds(rungs: Array) -> dict[str, float]:
        pairs = zip(columns, times.seconds_at(rungs), strict=True)
        return {name: float(f"{value:.3g}") for name, value in pairs if value}

    skips = skips * (skips > np.maximum(guesses, strays))
    return Thresholds(in_seconds(guesses), in_seconds(strays), in_seconds(skips))


def _answers(
    observed: Observations, spec: DataSpec, columns: dict[str, Observed], sampled: Array
) -> Answers | None:
    """The sampled persons' scores, each with its place among the cells of the ``columns`` of times."""
    firsts = dict(zip(columns, np.cumsum([0, *map(len, columns.values())]), strict=False))
    parts: list[tuple[Array, ...]] = []
    for item in observed.items:
        answers, holder = observed.responses.get(item.name, NOTHING), item.timed_as
        if not len(answers := answers.among(sampled)):
            continue
        labels, scores = levels(item.name, observed.responses[item.name], spec, member=False)
        if not np.ptp(scores):
            continue
        answers, cell = answers.relabel(labels), np.full(len(answers), -1)
        if times := columns.get(holder):
            places = np.searchsorted(times.persons, answers.persons).clip(None, len(times) - 1)
            timed = (times.persons[places] == answers.persons) & ~answers.marked(UNANSWERED)
            cell[timed] = firsts[holder] + places[timed]
        shares = (np.array(scores) - min(scores)) / np.ptp(scores)
        parts.append((answers.persons, np.full(len(answers), len(parts)), shares[answers.values], cell))
    return Answers(*map(np.concatenate, zip(*parts, strict=True))) if parts else None


def _unanswered(observed: Observations, columns: dict[str, Observed], n: int) -> dict[str, Array]:
    """For each column of times, which came with no answer, though the item or its screen has a column for one."""
    held: dict[str, list[Observed]] = {}
    for item in observed.items:
        if item.name in observed.responses:
            held.setdefault(item.timed_as, []).append(observed.responses[item.name])
    unanswered = {}
    for name, times in columns.items():
        lacking = np.full(n, name in held)
        for answers in held.get(name, ()):
            lacking[answers.persons[~answers.marked(UNANSWERED)]] = False
        unanswered[name] = lacking[times.persons]
    return unanswered


def mark(observed: Observations, thresholds: Thresholds, n: int) -> Array | None:
    """Mark the times below their thresholds, and the guesses. Returns each person's rapid and timed items."""
    if not thresholds.exist:
        return None
    counts = np.zeros((n, 2), dtype=np.int32)
    unanswered = _unanswered(observed, observed.times, n)
    for name, times in observed.times.items():
        seconds = np.where(times.marked(CENSORED), np.inf, times.values / observed.per_second)
        fast = seconds < thresholds.rapid.get(name, 0)
        skipped = unanswered[name] & (seconds < thresholds.skip.get(name, 0))
        short = ~fast & (skipped | (seconds < thresholds.short.get(name, 0)))
        times = times.with_mark(RAPID, fast).with_mark(SHORT, short)
        observed.times[name] = times.with_mark(UNANSWERED, unanswered[name] & (fast | short))
        counts[times.persons] += np.column_stack([fast, np.ones_like(fast)])
    for item in observed.items:
        times, answers = observed.times.get(item.timed_as, NOTHING), observed.responses.get(item.name)
        if times and answers:
            fast = np.isin(answers.persons, times.persons[times.marked(RAPID)], kind="table")
            given = ~answers.marked(UNANSWERED) | thresholds.only_mark
            observed.responses[item.name] = answers.with_mark(RAPID, fast & given)
    return counts
