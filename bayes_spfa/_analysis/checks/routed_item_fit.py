"""Item fit when what a person sees depends on their earlier answers.

The rest score will not do as the measure of ability there, since which other items a person has depends on this
item's answer. So each person is shared out over fifths of ability by their posterior. Their residual in a fifth,
averaged over that posterior, is a slope of their log-likelihood, and has mean 0 under any such design. The test is
the Lagrange multiplier test of Glas (1999), with the variance that the persons' residuals show. It takes the curve
as known, and so is conservative.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import stats

from bayes_spfa._analysis.checks.statistics import ABILITY_GROUPS
from bayes_spfa._basics.types import Array
from bayes_spfa._families import RESPONSES
from bayes_spfa._view.correlations import FEWEST_PERSONS
from bayes_spfa._view.variables import score_matrix, variable_numbers, version_matrix
from bayes_spfa._view.view import View

#: Wide posteriors blur neighbouring fifths. A contrast with less than this share of the largest variance is not tested.
_LEAST_VARIANCE = 1e-3


def routed_item_fit(view: View, level: float) -> pd.DataFrame:
    """The table of the check "item_fit", without its flags. Every person has a positive weight."""
    structure, sample, outcomes = view.structure, view.sample, view.outcomes
    posteriors = view.posterior_margins()
    scores, versions, parts = score_matrix(structure, sample), version_matrix(structure, sample), []
    for k, item in zip(variable_numbers(structure, RESPONSES), structure.response_names, strict=True):
        seen = ~np.isnan(scores[:, k])
        shares = sample.weights[seen, None] * posteriors[outcomes.axis(k)][seen]
        fifths = _fifths(shares.sum(axis=0)) / (shares.sum() / ABILITY_GROUPS)
        residuals = (shares * (scores[seen, k, None] - outcomes.expected(k)[versions[seen, k]])) @ fifths
        observed = scores[seen, k] @ shares @ fifths
        gaps, variance = (
            residuals.sum(axis=0),
            residuals.T @ residuals * sample.design_effect(residuals, seen),
        )
        expected, reach = observed - gaps, stats.norm.ppf((1 + level) / 2) * np.sqrt(variance.diagonal())
        columns = {"item": item, "ability_group": np.arange(1, ABILITY_GROUPS + 1), "observed": observed}
        columns |= {"expected": expected, "lower": expected - reach, "upper": expected + reach}
        p_value = _wald(gaps, variance) if seen.sum() >= FEWEST_PERSONS else np.nan
        parts.append(pd.DataFrame({**columns, "p_value": p_value}))
    return pd.concat(parts, ignore_index=True)


def _fifths(mass: Array) -> Array:
    """The share of each node's mass that lies in each fifth of the whole, (nodes, fifths)."""
    ends, cuts = np.cumsum(mass)[:, None], np.linspace(0, mass.sum(), ABILITY_GROUPS + 1)
    below = np.clip((cuts - ends) / (mass[:, None] + 1e-300) + 1, 0, 1)
    return np.diff(below, axis=1)


def _wald(gaps: Array, variance: Array) -> float:
    values, vectors = np.linalg.eigh(variance)
    kept = values > _LEAST_VARIANCE * values[-1]
    return float(stats.chi2.sf(((gaps @ vectors[:, kept]) ** 2 / values[kept]).sum(), kept.sum()))
