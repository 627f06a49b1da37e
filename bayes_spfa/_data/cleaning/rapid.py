"""Mark the answers that came too fast to be attempts, and the times that are too short to measure slowness."""

from __future__ import annotations

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._data.cells import CENSORED, RAPID, SHORT, UNANSWERED
from bayes_spfa._data.cleaning.observations import Observations, Observed
from bayes_spfa._data.cleaning.timing import given_seconds
from bayes_spfa._data.recipe import Thresholds
from bayes_spfa._data.spec import DataSpec


def learn_thresholds(found: Observations, spec: DataSpec, counted: Array) -> Thresholds:
    """Each item's threshold. "nt10" is 10% of its mean time, which Wise & Ma (2012) also cap at 10 s."""
    seconds = {}
    for name, times in found.times.items() if spec.rapid else ():
        own = times.values[counted[times.persons]] / found.per_second
        if isinstance(spec.rapid, str) and len(own):
            seconds[name] = float(own.mean()) * int(spec.rapid[2:]) / 100
        elif (given := given_seconds(spec.rapid, name)) is not None:
            seconds[name] = given
    return Thresholds({name: min(own, spec.rapid_cap or np.inf) for name, own in seconds.items()}, {})


def mark(found: Observations, thresholds: Thresholds, n: int) -> Array | None:
    """Mark the times below their thresholds, and the guesses. Returns each person's rapid and timed items."""
    if not (thresholds.rapid or thresholds.short):
        return None
    counts = np.zeros((n, 2), dtype=np.int32)
    for name, times in found.times.items():
        seconds = np.where(times.marked(CENSORED), np.inf, times.values / found.per_second)
        fast = seconds < thresholds.rapid.get(name, 0)
        short = ~fast & (seconds < thresholds.short.get(name, 0))
        found.times[name] = times.with_mark(RAPID, fast).with_mark(SHORT, short)
        counts[times.persons] += np.column_stack([fast, np.ones_like(fast)])
    for item in found.items:
        times, answers = found.times.get(item.screen or item.name), found.responses.get(item.name)
        if times and answers:
            fast = np.isin(answers.persons, times.persons[times.marked(RAPID)], kind="table")
            given = ~answers.marked(UNANSWERED) | thresholds.only_mark
            found.responses[item.name] = answers.with_mark(RAPID, fast & given)
    return counts


def set_aside(answers: Observed, seconds: Observed) -> tuple[Observed, Observed, Observed, Observed]:
    """The responses and the times that stay, and those that go.

    A testlet goes if any member is guessed, unless another is scored as wrong by a rule, which must keep its effect.
    """
    guessed, short = answers.marked(RAPID) & ~answers.marked(UNANSWERED), seconds.marked(RAPID | SHORT)
    return answers.select(~guessed), seconds.select(~short), answers.select(guessed), seconds.select(short)
