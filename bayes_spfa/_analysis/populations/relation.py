"""Whether mean ability changes with slowness at all: a smooth test (Neyman, 1937).

1. Make the two factors independent, and keep the rest of the fit.
2. Take each person's score for a straight relation, and for three bends. The bends are Legendre polynomials in the rank
   of slowness, which give no outlier much say.
3. Test the line by t, and the bends beyond it by F (Roy, 1958), with the design's variances and degrees of freedom.
   The two tests are independent, and each gets half of the level.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import stats

from bayes_spfa._analysis.populations.design import SurveyDesign
from bayes_spfa._basics.types import Array
from bayes_spfa._execution.parallel import using_threads
from bayes_spfa._families import ABILITY
from bayes_spfa._view.view import View

_BENDS, _NUDGE = 3, 1e-4


@using_threads()
def no_relation_p_value(view: View, design: SurveyDesign) -> float:
    """NaN with a single cluster."""
    freedom, influences = design.of_whole.freedom, design.weights[:, None] * _scores(view)
    if not freedom:
        return np.nan
    sums = influences.sum(axis=0)
    deviations = design.of_whole.deviations(
        influences - np.outer(design.weights, sums) / design.weights.sum()
    )
    covariance = deviations.T @ deviations + 1e-12 * np.eye(len(sums))
    line, *bends = np.linalg.solve(np.linalg.cholesky(covariance), sums)[: 1 + min(_BENDS, int(freedom) // 2)]
    p_values = [2 * stats.t.sf(abs(line), freedom)]
    if count := len(bends):
        statistic = np.dot(bends, bends) / (freedom + line**2) * (freedom - count) / count
        p_values.append(stats.f.sf(statistic, count, freedom - count))
    return float(stats.beta.cdf(min(p_values), 1, len(p_values)))


def _scores(view: View) -> Array:
    """(persons in the fit, the line and the bends). Their backgrounds do not count, as η² is that of the whole."""
    slow, able = view.tables.nodes.sum(axis=1), view.tables.nodes.sum(axis=0)
    ranks, ability = np.cumsum(slow) - slow / 2, view.node_scores(ABILITY)[0]
    shapes = np.column_stack(
        [stats.norm.ppf(ranks.clip(1e-9, 1 - 1e-9)), legvander(2 * ranks - 1, _BENDS + 1)[:, 2:]]
    )
    likelihood = replace(view.sample, conditioned=False).likelihood(view.structure)

    def loglik(shape: Array) -> Array:
        ratios = 1 + _NUDGE * np.outer(shape - slow @ shape, ability - able @ ability)
        return likelihood.loglik(view.tables._replace(nodes=np.outer(slow, able) * ratios))

    independent = loglik(np.zeros(len(slow)))
    return np.column_stack([loglik(shape) - independent for shape in shapes.T]) / _NUDGE
