"""Each person's side of a cut, and how sure that is."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_spfa._analysis.programme.totals import Form, by_total, nearest_rows
from bayes_spfa._analysis.scores.estimates import SCORE_DRAWS
from bayes_spfa._basics.types import Array
from bayes_spfa._execution.parallel import using_threads
from bayes_spfa._likelihood import Sample
from bayes_spfa._parts.anchors.scoring import Scoring, for_decisions
from bayes_spfa._view.ensemble import Ensemble

#: A table of totals is mixed over so many draws.
TABLE_DRAWS = 100
_POSTERIOR = ["ability", "ability_sd", "probability"]


@dataclass(frozen=True, eq=False)
class Decision:
    """A person is above if their score reaches the cut or, where a total is given, if their total reaches that."""

    form: Form
    cut: float
    total: float | None

    def counted(self, persons: Sample) -> Sample:
        """With the form's cells alone. Groups and covariates never count."""
        return replace(
            persons.having(self.form.times, self.form.responses), conditioned=False, own_curves=False
        )


def base_scorings(ensemble: Ensemble, form: Form, most: int) -> list[Scoring]:
    """Of at most so many draws."""
    structure = ensemble.structure
    model = for_decisions(structure, with_times=form.has_times)
    draws = (model.carried_over(structure, draw) for draw in ensemble.thinned(most).draws)
    return [Scoring.in_base_population(model, draw) for draw in draws]


def by_pattern(scorings: Sequence[Scoring], form: Form, persons: Sample, cut: float = np.nan) -> pd.DataFrame:
    """The posterior of ability given all of a person's cells, mixed over the draws."""
    model, sums = scorings[0].model, np.zeros((len(persons.weights), 3))
    axis = form.axis(model)
    for place, likelihood in persons.chunks(model):
        for scoring in scorings:
            sums[place] += likelihood.posteriors(scoring.tables()).means(axis, scoring.summaries(axis, cut))
    mean, square, probability = sums.T / len(scorings)
    columns = mean, np.sqrt(np.maximum(square - mean**2, 0)), probability.clip(0, 1)
    return pd.DataFrame(dict(zip(_POSTERIOR, columns, strict=True)))


@using_threads()
def classified(ensemble: Ensemble, persons: Sample, totals: Array, decision: Decision) -> pd.DataFrame:
    """All that is said of a person rests on what decides: their total, or else their pattern.

    A person who lacks that has no value in any column.
    """
    form = decision.form
    if decision.total is None:
        counted = decision.counted(persons)
        table = by_pattern(base_scorings(ensemble, form, SCORE_DRAWS), form, counted, decision.cut)
        above, known = table["ability"].to_numpy() >= decision.cut, counted.responses.per_person > 0
    else:
        rows = by_total(base_scorings(ensemble, form, TABLE_DRAWS), form, decision.cut)
        table = rows[_POSTERIOR].iloc[nearest_rows(rows["total"].to_numpy(), totals)].reset_index(drop=True)
        table.insert(0, "total", totals)
        above, known = totals >= decision.total, ~np.isnan(totals)
    table.loc[~known] = np.nan
    return table.assign(above=pd.arrays.BooleanArray(above, ~known))
