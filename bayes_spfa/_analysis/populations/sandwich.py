"""Draws that respect a survey's design.

Under weights or clusters, draws from the likelihood have the covariance H⁻¹, while the estimate's is the sandwich
H⁻¹ (J + S) H⁻¹. Here H is the Hessian, S the prior's share of it, and J the design's covariance of the gradient. So the
draws' departures from their mean are multiplied by the square root of H⁻¹ (J + S) (cf. Williams & Savitsky, 2021).

J has no higher rank than there are clusters, yet gives any one quantity an unbiased variance. That variance has few
degrees of freedom, so J is widened by as much as a 90% t interval is wider than a normal one (cf. Hesterberg, 2015).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.polynomial import Chebyshev

from bayes_spfa._analysis.populations.design import SurveyDesign
from bayes_spfa._analysis.populations.grouping import centred
from bayes_spfa._basics.types import Array
from bayes_spfa._execution.progress import advance
from bayes_spfa._pml.curvature import Curvature
from bayes_spfa._pml.resampling import Refit

#: Each cluster or replicate costs a pass over the persons. More than these are mixed at random into so many.
_MOST_ROWS = 300
#: So many draws, or quantities, are in memory together.
_AT_ONCE = 500
_POWER_STEPS, _NUDGE = 40, 1e-4


def sandwiched(draws: Array, refit: Refit, curvature: Curvature, design: SurveyDesign) -> Array:
    """Rows of coefficients, which may then break their constraints."""
    gradients = _gradient_deviations(refit, curvature, design)

    def ratio(moves: Array) -> Array:
        return curvature.solve_within(curvature.of_prior(moves) + (moves @ gradients.T) @ gradients)

    mean, adjusted = draws.mean(axis=0), draws.copy()
    root = _square_root(ratio, curvature.within(draws[:1] - mean))
    for first in range(0, len(draws), _AT_ONCE):
        moves = curvature.within(draws[first : first + _AT_ONCE] - mean)
        adjusted[first : first + _AT_ONCE] += root(moves) - moves
    return adjusted


def design_ratios(draws: Array, logliks: Array, design: SurveyDesign) -> Array:
    """For each column of a posterior's draws, its SD under the design over its own.

    A person's influence on a posterior mean is its covariance with their log-likelihood, (draws, persons in the fit)
    (Giordano & Broderick, 2023). The two halves of the draws each give one factor of a square, so that Monte Carlo
    error adds nothing to it.
    """
    changes, halves, excess = np.array([*design.weight_changes(_MOST_ROWS)]), np.array_split(logliks, 2), []
    for columns in np.array_split(draws, -(-draws.shape[1] // _AT_ONCE), axis=1):
        pairs = zip(np.array_split(columns, 2), halves, strict=True)
        first, second = (loglik.T @ (values - values.mean(axis=0)) / len(values) for values, loglik in pairs)
        excess.append(
            ((changes @ first) * (changes @ second)).sum(axis=0) - design.weights @ (first * second)
        )
    return np.sqrt(np.maximum(1 + np.concatenate(excess) / (draws.var(axis=0) + 1e-300), 0))


def _gradient_deviations(refit: Refit, curvature: Curvature, design: SurveyDesign) -> Array:
    """Rows whose outer products add up to J."""
    structure, count, rows = curvature.rough.structure, min(design.rows.shape[0], _MOST_ROWS), []
    tables, gradients = structure.evaluate([values for _, values in structure.split(refit.start)])
    covariates, by_centres = _through_covariates(refit, curvature, design)
    for weights in design.weight_changes(_MOST_ROWS):
        counts = curvature.rough.likelihood.evaluate(tables, (), weights).counts
        rows.append(np.concatenate(list(gradients(counts)), axis=None) + weights @ covariates @ by_centres)
        advance("Allowing for the design", len(rows), count)
    return np.array(rows)


def _through_covariates(refit: Refit, curvature: Curvature, design: SurveyDesign) -> tuple[Array, Array]:
    """Covariates are centred in the sample, so their means move the scale.

    Returns each person's effect on those means, and the gradient's derivatives by them.
    """
    if (given := refit.sample.covariates) is None:
        return np.zeros((len(design.weights), 0)), np.zeros((0, refit.structure.size))
    covariates, slopes = np.nan_to_num(centred(given[design.inside], design.groups, design.weights)), []
    for nudge in np.diag(_NUDGE * np.maximum(covariates.std(axis=0), _NUDGE)):
        moved = replace(refit, sample=replace(refit.sample, covariates=given - nudge))
        slopes.append((moved.objective()(refit.start).gradient - curvature.point.gradient) / nudge.sum())
    return covariates / refit.sample.n, np.array(slopes)


def _square_root(operator: Callable[[Array], Array], probe: Array) -> Callable[[Array], Array]:
    """Of an operator on rows whose eigenvalues are real and not negative, as a Chebyshev series (Fixman, 1986).

    The power method bounds the eigenvalues. The degree leaves under 2% of the variance where there should be none.
    """
    for _ in range(_POWER_STEPS):
        probe = operator(probe / (np.linalg.norm(probe) + 1e-300))
    top = 1.2 * max(float(np.linalg.norm(probe)), 1.0)
    series = Chebyshev.interpolate(np.sqrt, int(4 * np.sqrt(top)) + 4, domain=[0, top]).coef

    def root(rows: Array) -> Array:
        before, latest = rows, 2 / top * operator(rows) - rows
        total = series[0] * before + series[1] * latest
        for coefficient in series[2:]:
            before, latest = latest, 4 / top * operator(latest) - 2 * latest - before
            total += coefficient * latest
        return total

    return root
