"""Intervals of a statistic of all the persons, such as a reliability.

It has two errors, which are added. That of the model is its change from draw to draw, among some of the persons. That
of the sample is its change between random halves of the persons, or of the clusters, under the design.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from bayes_spfa._analysis.populations.design import SurveyDesign
from bayes_spfa._analysis.scores.estimates import score_table
from bayes_spfa._basics.types import Array
from bayes_spfa._likelihood import Sample
from bayes_spfa._view.ensemble import Ensemble, checked_level

#: So many draws and halves, and at most so many persons for the draws.
REPLICATES, _PERSONS = 40, 1000


def some_persons(weights: Array) -> Array:
    """The rows of those on whom a draw's change is measured."""
    return np.sort(np.random.default_rng(0).permutation(np.flatnonzero(weights))[:_PERSONS])


def reach(by_draw: Array, by_half: Array, design: SurveyDesign, level: float) -> Array:
    """Half of the interval's length, from the statistic's values, (replicates, …)."""
    variances = (
        pd.DataFrame(np.reshape(values, (len(values), -1))).var().to_numpy() for values in (by_draw, by_half)
    )
    of_model, of_sample = np.reshape(list(variances), (2, *np.shape(by_draw)[1:]))
    quantile = stats.t.ppf((1 + checked_level(level)) / 2, REPLICATES - 1)
    return quantile * np.sqrt(of_model + design.widening**2 * of_sample)


@dataclass(frozen=True, eq=False)
class ScoreErrors:
    scores: pd.DataFrame
    weights: Array
    design: SurveyDesign
    rows: Array  # of `some_persons`
    by_draw: list[pd.DataFrame]  # their scores

    @classmethod
    def of(
        cls, ensemble: Ensemble, persons: Sample, scores: pd.DataFrame, design: SurveyDesign
    ) -> ScoreErrors:
        rows, draws = some_persons(persons.weights), ensemble.thinned(REPLICATES).draws
        few = persons.take(rows)
        by_draw = [score_table(replace(ensemble, draws=draw[None]), few) for draw in draws]
        return cls(scores, persons.weights, design, rows, by_draw)

    def reach(
        self, statistic: Callable[[pd.DataFrame, Array], pd.Series | pd.DataFrame], level: float
    ) -> Array:
        """Of a function of scores and weights."""
        whole = statistic(self.scores, self.weights)
        by_draw = (statistic(scores, self.weights[self.rows]) for scores in self.by_draw)
        by_half = (statistic(self.scores, self.weights * half) for half in self.design.halves(REPLICATES))
        aligned = (
            np.array([table.reindex(whole.index) for table in tables]) for tables in (by_draw, by_half)
        )
        return reach(next(aligned), next(aligned), self.design, level)
