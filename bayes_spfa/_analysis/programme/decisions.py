"""Each person's side of a cut, and how sure that is."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_spfa._analysis.programme.totals import Form, by_total, nearest_rows
from bayes_spfa._analysis.scores.estimates import SCORE_DRAWS
from bayes_spfa._analysis.scores.reported import by_pattern
from bayes_spfa._basics.types import Array
from bayes_spfa._data import Data
from bayes_spfa._data.contents import every_response, total_scores, with_guesses
from bayes_spfa._likelihood import Sample
from bayes_spfa._view.ensemble import Ensemble


@dataclass(frozen=True, eq=False)
class Decision:
    """A person is above if their score reaches the cut or, where a total is given, if their total reaches that."""

    ensemble: Ensemble
    form: Form
    cut: float
    total: float | None

    def persons(self, data: Data) -> Sample:
        """With the form's cells alone. Groups and covariates never count, but a guess is an answer, and does.

        Where no time counts, a trimmed time does not take its response along either.
        """
        responses = with_guesses(data) if self.form.has_times else every_response(data)
        weights = Sample.of(data.times, responses, data.weights).weights
        persons = replace(Sample.of_data(data), responses=responses, conditioned=False, free_curves=False)
        return replace(persons, weights=weights).having(self.form.times, self.form.responses)

    def table(self, data: Data) -> pd.DataFrame:
        """All that is said of a person rests on what decides: their total, or else their pattern.

        A person who lacks that has no value in any column.
        """
        if self.total is None:
            persons = self.persons(data)
            table = by_pattern(self.form.scorings(self.ensemble, SCORE_DRAWS), persons, self.cut)
            above, known = table["ability"].to_numpy() >= self.cut, persons.responses.per_person > 0
        else:
            totals, rows = total_scores(data, self.form.scored), by_total(self.ensemble, self.form, self.cut)
            rows = rows.iloc[nearest_rows(rows["total"].to_numpy(), totals)]
            table = rows.drop(columns="share").assign(total=totals).reset_index(drop=True)
            above, known = totals >= self.total, ~np.isnan(totals)
        table.loc[~known] = np.nan
        return table.assign(above=pd.arrays.BooleanArray(above, ~known))

    def rival_scores(self, data: Data) -> Array:
        """By the way that does not decide: the persons' totals, or their abilities by their patterns."""
        if self.total is None:
            return total_scores(data, self.form.scored)
        scoring = self.form.scoring_at_point(self.ensemble)
        return by_pattern([scoring], self.persons(data))["ability"].to_numpy()
