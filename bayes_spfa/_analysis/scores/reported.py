"""The scores that read other cells than the fitted ones, or take another prior."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_spfa._analysis.scores.estimates import SCORE_DRAWS, mean_and_sd, over_draws, score_table, with_sds
from bayes_spfa._basics.types import Array
from bayes_spfa._data import Data
from bayes_spfa._data.cells import RAPID
from bayes_spfa._data.contents import every_response
from bayes_spfa._families import RESPONSES
from bayes_spfa._likelihood import Posteriors, Sample
from bayes_spfa._parts.anchors.scoring import Scoring, base_scorings
from bayes_spfa._view.ensemble import Ensemble


def by_pattern(scorings: Sequence[Scoring], persons: Sample, cut: float = np.nan) -> pd.DataFrame:
    """The posterior of ability given all of a person's cells, mixed over the draws, and its mass above the cut."""

    def means(scoring: Scoring, posteriors: Posteriors) -> Array:
        return posteriors.means(scoring.axis, scoring.summaries(cut))

    mean, square, above = over_draws(scorings, persons, means).T
    return pd.DataFrame(mean_and_sd("ability", mean, square) | {"probability": above.clip(0, 1)})


def complete(table: pd.DataFrame, ensemble: Ensemble, data: Data, persons: Sample) -> None:
    """Make the persons' `score_table`, which took no background, into that of `Fit.scores`."""
    structure, recipe = ensemble.structure, data.recipe
    abilities = [factor.name for factor in structure.factors_of(RESPONSES)]

    def rescore(names: list[str], persons: Sample, changed: Array, ending: str = "") -> None:
        """Only the persons whose cells have ``changed``. The scores go to the columns with that ending."""
        if len(rows := np.flatnonzero(changed)):
            scores = score_table(ensemble, persons.take(rows))[with_sds(names)]
            table.loc[rows, with_sds(name + ending for name in names)] = scores.to_numpy()

    if persons.conditioned:
        columns = with_sds(factor.name for factor in structure.factors)
        table[columns] = score_table(ensemble, persons)[columns]
    # Where no time counts, neither a trimmed time nor a rapid one takes its response along.
    answers = replace(persons, responses=every_response(data), conditioned=False, evidence=())
    if RESPONSES in structure.populations:
        untimed = replace(answers, times=answers.without_cells().times)
        scores = by_pattern(base_scorings(ensemble, SCORE_DRAWS), untimed)
        table[with_sds(["ability_responses_only"])] = scores[with_sds(["ability"])]
    elif data._trimmed is not None:
        rescore([f"{name}_responses_only" for name in abilities], answers, data._trimmed.per_person)
    if recipe.rapid_seconds and recipe.responses and recipe.spec.rapid != "auto":
        times, responses = data.times.marked(RAPID), data.responses.marked(RAPID)
        guesses = data.times.select(times).per_person + data.responses.select(responses).per_person
        table[with_sds(f"{name}_effort_moderated" for name in abilities)] = table[with_sds(abilities)]
        rescore(abilities, persons.selected(~times, ~responses), guesses, "_effort_moderated")
