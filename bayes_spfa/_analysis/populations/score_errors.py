"""Intervals of a statistic of all the persons, such as a reliability.

Its variance has three parts.

1. The model's is that of its change from draw to draw, among some of the persons.
2. The sample's is that of its change between random halves of the persons, or of the clusters, under the design.
3. The two go together, as a sample that is more spread out also gives steeper curves. Weighting the persons by how much
   likelier a draw makes them gives the sample that would have led to that draw, and so the covariance.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from bayes_spfa._analysis.populations.design import SurveyDesign
from bayes_spfa._analysis.scores.estimates import score_table
from bayes_spfa._basics.types import Array
from bayes_spfa._execution.parallel import using_threads
from bayes_spfa._likelihood import Sample
from bayes_spfa._view.ensemble import Ensemble, checked_level

#: So many draws and halves, and at most so many persons for the draws.
REPLICATES, _PERSONS = 50, 1000
#: The persons' log-likelihood ratios are scaled to this SD, so that no few of them take all the weight.
_SPREAD = 0.3
#: From the persons' weights to a statistic's values.
Weighted = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Perturbations:
    design: SurveyDesign
    rows: Array  # of the persons on whom a draw's change is measured
    log_ratios: Array  # of their likelihood under each draw, (draws, those persons), times the scale
    scale: float

    @classmethod
    @using_threads()
    def of(cls, ensemble: Ensemble, design: SurveyDesign, eligible: Array) -> Perturbations:
        """For the ensemble's `REPLICATES` draws, among some of the eligible rows."""
        rows = np.sort(np.random.default_rng(0).permutation(eligible)[:_PERSONS])
        logliks = ensemble.sample.take(rows).person_loglik(
            ensemble.structure, ensemble.thinned(REPLICATES).draws
        )
        logliks -= logliks.mean(axis=0)
        scale = _SPREAD / (logliks.std() + 1e-12)
        return cls(design, rows, scale * logliks, scale)

    def reach(self, at_point: Weighted, at_draws: Iterable[Weighted], weights: Array, level: float) -> Array:
        """Half of the interval's length. ``at_point`` takes all persons' weights, and the others those of `rows`."""
        few, pairs = weights[self.rows], zip(at_draws, self.log_ratios, strict=True)
        with np.errstate(invalid="ignore", divide="ignore"):  # a half may lack a group
            by_half = np.array([at_point(weights * half) for half in self.design.halves(REPLICATES)])
            by_draw, reweighted = np.swapaxes([(at(few), at(few * np.exp(logs))) for at, logs in pairs], 0, 1)
        model, sample, follows = (
            pd.DataFrame(values.reshape(len(values), -1))
            for values in (by_draw, self.design.widening * by_half, (reweighted - by_draw) / self.scale)
        )
        covariances = (model + follows).var() - model.var() - follows.var()
        most = 2 * model.std() * sample.std()
        variances = (model.var() + sample.var() + covariances.clip(-most, most)).clip(0)
        quantile = stats.t.ppf((1 + checked_level(level)) / 2, len(by_draw) - 1)
        return quantile * np.sqrt(variances.to_numpy()).reshape(by_half.shape[1:])


@dataclass(frozen=True, eq=False)
class ScoreErrors:
    scores: pd.DataFrame
    weights: Array
    perturbations: Perturbations
    by_draw: list[pd.DataFrame]  # the scores of its rows

    @classmethod
    def of(
        cls, ensemble: Ensemble, persons: Sample, scores: pd.DataFrame, design: SurveyDesign
    ) -> ScoreErrors:
        perturbations = Perturbations.of(ensemble, design, np.flatnonzero(persons.weights))
        few, draws = persons.take(perturbations.rows), ensemble.thinned(REPLICATES).draws
        by_draw = [score_table(replace(ensemble, draws=draw[None]), few) for draw in draws]
        return cls(scores, persons.weights, perturbations, by_draw)

    def reach(self, statistic: Callable[[pd.DataFrame, Array], pd.DataFrame], level: float) -> Array:
        """Of a table from scores and weights."""
        labels = statistic(self.scores, self.weights).index

        def of(scores: pd.DataFrame) -> Weighted:
            return lambda weights: statistic(scores, weights).reindex(labels).to_numpy()

        return self.perturbations.reach(of(self.scores), map(of, self.by_draw), self.weights, level)
