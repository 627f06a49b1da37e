"""Whether persons rushed the late items of a test.

A person *rushed* if their late items went worse and faster than their early ones predict, by ``predictions``. Real
persons change their speed as they go, so some of them seem to rush any stretch of a test. The late items are
therefore set beside earlier stretches of the same length, and the test is called speeded only if more persons rushed
them than chance gives, and than rushed those.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import betainc

from bayes_spfa._analysis.conduct.predictions import Predictions, Surprise, joint_p_value, within_range
from bayes_spfa._analysis.populations.grouping import FIFTHS, subgroups
from bayes_spfa._analysis.scores.estimates import posterior_scores
from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._data import Recipe
from bayes_spfa._families import KINDS, RESPONSES, TIMES
from bayes_spfa._likelihood import Sample
from bayes_spfa._view.quantiles import quantile_cuts
from bayes_spfa._view.view import View

#: The level at which a person counts as flagged.
FLAG_LEVEL = 0.01
_MOST_STRETCHES = 4


class Rushing(NamedTuple):
    late: list[Surprise]  # of each kind
    p_value: Array
    earlier: Array  # (stretches, persons): the same p-values of the earlier stretches
    early: Sample  # without the late cells

    def table(self, view: View, recipe: Recipe) -> pd.DataFrame:
        """That of `Fit.speededness`, if these are the fitted persons."""
        tested, early, fifths = (view.sample.weights > 0) & ~np.isnan(self.p_value), self.early, {}
        if not tested.any():
            raise InputError("No person has both early and late items. Check order and late.")
        if early.times.n_variables:
            seconds = recipe.total_seconds(early.times)
            fifths["time"] = quantile_cuts(seconds[tested], FIFTHS).searchsorted(seconds)
        if early.responses.n_variables:
            unconditioned = replace(within_range(early), conditioned=False)
            ability = posterior_scores([view], unconditioned)["ability_responses_only"]
            fifths["ability"] = quantile_cuts(ability[tested], FIFTHS).searchsorted(ability)
        points, logs = pd.Series(self.late[RESPONSES].excess), pd.Series(self.late[TIMES].excess)
        rows = [
            (*label, chosen.sum(), *self._test(chosen), points[chosen].mean(), np.exp(logs[chosen].mean()))
            for label, chosen in subgroups(tested, fifths, early.groups, recipe.groups).items()
            if chosen.any()
        ]
        columns = ["by", "level", "n", "rushed", "expected", "p_value", "extra_points", "time_ratio"]
        return pd.DataFrame(rows, columns=columns)

    def _test(self, chosen: Array) -> tuple[float, float, float]:
        """The share of the chosen persons who rushed, the share that is to be expected, and the excess's p-value.

        The p-value is the larger of two binomial tests' (Berger, 1982): against the level, and against the earlier
        stretches. Their counts are divided by the clusters' design effect.
        """
        late, earlier = self.p_value[chosen], self.earlier[:, chosen]
        earlier = earlier[~np.isnan(earlier)]
        count, before = (late <= FLAG_LEVEL).sum(), (earlier <= FLAG_LEVEL).sum()
        effect = self.early.design_effect(1.0 * (late <= FLAG_LEVEL), chosen)
        tests = [_at_least(count / effect, len(late) / effect, FLAG_LEVEL)]
        if len(earlier):
            tests.append(
                _at_least(count / effect, (count + before) / effect, len(late) / (len(late) + len(earlier)))
            )
        return count / len(late), max(FLAG_LEVEL, before / max(len(earlier), 1)), float(max(tests))


def _at_least(count: float, trials: float, chance: float) -> float:
    """The binomial's upper tail, for counts that need not be whole."""
    return float(betainc(count, trials - count + 1, chance)) if count else 1.0


def rushing(
    predictions: Predictions, persons: Sample, ranks: list[Array], late: float | list[Array]
) -> Rushing:
    """``ranks`` give each kind's variables their place in the test, or −1 for none. ``late`` is a share of each
    person's items, or marks the variables."""
    persons = persons.having(ranks[TIMES] >= 0, ranks[RESPONSES] >= 0)
    marks = [late] * len(KINDS) if isinstance(late, float) else late
    stretches = [_stretches(persons, kind, ranks[kind], marks[kind]) for kind in KINDS]
    tests = [predictions.surprises(persons, [numbers == 0 for numbers in stretches])]
    early = persons.selected(*(numbers != 0 for numbers in stretches))
    stretches = [numbers[numbers != 0] for numbers in stretches]
    for k in range(1, min(_MOST_STRETCHES, np.concatenate(stretches).max(initial=0)) + 1):
        tests.append(predictions.surprises(early, [numbers == k for numbers in stretches]))
    p_values = np.array([joint_p_value(-times.z, -responses.z) for times, responses in tests])
    return Rushing(tests[0], p_values[0], p_values[1:], early)


def _stretches(persons: Sample, kind: int, ranks: Array, late: float | Array) -> Array:
    """For each cell, 0 if it is late, and then 1, 2, … back through the test. A short rest at the start gets −1."""
    cells = persons.cells(kind)
    owners, counts = cells.person, cells.per_person
    if isinstance(late, float):
        lengths, places = np.maximum(np.rint(late * counts), 1).astype(int), ranks[cells.variable]
    else:
        lengths = np.bincount(owners, late[cells.variable], len(counts)).astype(int)
        places = np.where(late, np.inf, ranks)[cells.variable]
    from_end = np.empty(len(owners), dtype=int)
    from_end[np.lexsort((-places, owners))] = np.arange(len(owners)) - cells.starts[owners]
    stretches = from_end // np.maximum(lengths, 1)[owners]
    is_whole = (lengths[owners] > 0) & ((stretches + 1) * lengths[owners] <= counts[owners])
    return np.where(is_whole, stretches, -1)
