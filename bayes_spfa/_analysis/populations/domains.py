"""The correlations of the domains' abilities, and whether a domain's score is worth reporting."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import ndtri, softmax

from bayes_spfa._basics.quadrature import Rule
from bayes_spfa._basics.types import Array
from bayes_spfa._families import ABILITY, RESPONSES
from bayes_spfa._likelihood import Sample
from bayes_spfa._parts.domains.priors import DomainPriors
from bayes_spfa._structure import Structure
from bayes_spfa._view.correlations import FEWEST_PERSONS

#: A pair is flagged if the structure misses its correlation by this much, and clearly so at this level for all pairs.
LEAST_MISFIT, _LEVEL = 0.05, 0.05
#: The largest correlation that the fine grid can show.
_MOST_CORRELATED = 0.995
_NUDGE = 1e-4


class Pairs(NamedTuple):
    """Each pair of domains by itself, in the order of `correlations`."""

    correlation: Array  # NaN if too few persons have both
    error: Array
    persons: Array

    def contradict(self, correlations: Array) -> Array:
        """The pair's own error exceeds that of the difference, so the test is conservative."""
        gaps = np.abs(self.correlation - correlations)
        return (gaps >= LEAST_MISFIT) & (gaps > -ndtri(_LEVEL / (2 * len(gaps))) * self.error)


def correlations(structure: Structure, coefficients: Array) -> Array:
    """Of each pair of domains in the whole population: the first with each later one, then the second, and so on."""
    matrix = DomainPriors(structure, structure.latent_tables(coefficients)).correlations
    return matrix[np.triu_indices(len(matrix), 1)]


def pairs(structure: Structure, coefficients: Array, sample: Sample) -> Pairs:
    """The correlations that the pairs' responses give under a bivariate normal density, with the curves held.

    This is the two-stage estimator of a polychoric correlation (Olsson, 1979), with whole domains for variables.
    """
    fine, found = structure.fine, []
    likelihoods, taken = _own_likelihoods(fine, coefficients, sample)
    for first, second in combinations(range(len(structure.specific_factors)), 2):
        both = taken[first] & taken[second]
        arguments = likelihoods[first][both], likelihoods[second][both], sample.weights[both]
        enough = both.sum() >= FEWEST_PERSONS
        found.append((*(_of_pair(*arguments, fine.grid[RESPONSES]) if enough else (np.nan,) * 2), both.sum()))
    return Pairs(*map(np.array, zip(*found, strict=True)))


def _of_pair(first: Array, second: Array, weights: Array, rule: Rule) -> tuple[float, float]:
    """The estimate and its sandwich standard error."""

    def logliks(correlation: float) -> Array:
        squares = (rule.normal - correlation * rule.normal[:, None]) ** 2 / (1 - correlation**2)
        given = softmax(np.log(rule.masses) + (rule.normal**2 - squares) / 2, axis=1)
        return np.log((first * rule.masses @ given * second).sum(axis=1) + 1e-300)

    bounds = -_MOST_CORRELATED, _MOST_CORRELATED
    best = minimize_scalar(lambda own: -weights @ logliks(own), bounds=bounds, options={"xatol": _NUDGE}).x
    slopes = (logliks(best + _NUDGE) - logliks(best - _NUDGE)) / (2 * _NUDGE)
    return best, np.linalg.norm(weights * slopes) / (weights @ slopes**2)


def prmse(structure: Structure, coefficients: Array, sample: Sample) -> Array:
    """The share of each domain's variance that is predicted by its own responses, by the general score, and by all
    responses: (domains, 3). It is taken over the persons who have the domain, and no time counts.

    These are the proportional reductions in mean squared error of Haberman (2008), for EAP scores (Haberman &
    Sinharay, 2010). The general score is a function of the responses, so its covariance with an ability is that with
    the ability's posterior mean.
    """
    tables, rule = structure.tables(coefficients), structure.grid[RESPONSES]
    powers, scores = np.array([rule.score, rule.square]), structure.node_scores(coefficients, ABILITY)[0]
    general, moments = (
        np.empty(len(sample.weights)),
        np.empty((len(structure.specific_factors), len(sample.weights), 2)),
    )
    for place, found in replace(sample, conditioned=False).posteriors(structure, tables):
        alone = found.from_responses(structure.margin(tables, ABILITY))
        general[place] = alone.margins[ABILITY] @ scores
        moments[:, place] = [alone.means(factor.axis, powers) for factor in structure.specific_factors]
    rows = []
    for (mean, square), own, taken in zip(
        moments.swapaxes(1, 2), *_own_likelihoods(structure, coefficients, sample), strict=True
    ):
        weights = sample.weights * taken / (sample.weights @ taken)
        own_mean, own_square = (powers * rule.masses) @ own.T / (own @ rule.masses)
        (between, crossed), (_, spread) = np.cov(mean, general, aweights=weights, ddof=0)
        variance = between + weights @ (square - mean**2)
        rows.append(
            np.array([variance - weights @ (own_square - own_mean**2), crossed**2 / spread, between])
            / variance
        )
    return np.array(rows)


def _own_likelihoods(
    structure: Structure, coefficients: Array, sample: Sample
) -> tuple[list[Array], list[Array]]:
    """For each domain, the persons' likelihoods at its nodes up to constants, and who in the fit has a response."""
    table, likelihoods, taken = structure.table(coefficients, RESPONSES, structure.grid[RESPONSES]), [], []
    for factor in structure.specific_factors:
        own = sample.measuring(factor)
        likelihoods.append(softmax(own.reading(structure, RESPONSES).matrix(len(table)) @ table, axis=1))
        taken.append(own.responses.per_person * sample.weights > 0)
    return likelihoods, taken
