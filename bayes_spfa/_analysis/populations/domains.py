"""The correlations of the domains' abilities, and whether a domain's score is worth reporting."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import squareform
from scipy.special import ndtri, softmax

from bayes_spfa._analysis.populations.measured import has_data
from bayes_spfa._analysis.populations.survey import Linearisation, Statistic
from bayes_spfa._analysis.populations.uncertainty import Estimates, Spread, Uncertainty
from bayes_spfa._analysis.scores.estimates import posterior_scores
from bayes_spfa._basics.quadrature import Rule
from bayes_spfa._basics.types import Array
from bayes_spfa._execution.parallel import using_threads
from bayes_spfa._families import RESPONSES
from bayes_spfa._parts.domains.priors import DomainPriors
from bayes_spfa._pml.subsample import subsample
from bayes_spfa._structure import Structure
from bayes_spfa._view.correlations import FEWEST_PERSONS
from bayes_spfa._view.view import View

#: A pair is flagged if the structure misses its correlation by this much, and clearly so at this level for all pairs.
_LEAST_MISFIT, _LEVEL = 0.05, 0.05
#: The largest correlation that the fine grid can show.
_MOST_CORRELATED = 0.995
_NUDGE = 1e-4
#: Lanczos steps. The correlations lie along the directions that lose most information, which are found first.
_CURVATURE_STEPS = 100


class Pairs(NamedTuple):
    """Each pair of domains by itself, in the order of `correlations`."""

    correlation: Array  # NaN if too few persons have both
    error: Array
    persons: Array

    def contradict(self, correlations: Array) -> Array:
        """The pair's own error exceeds that of the difference, so the test is conservative."""
        gaps = np.abs(self.correlation - correlations)
        return (gaps >= _LEAST_MISFIT) & (gaps > -ndtri(_LEVEL / (2 * len(gaps))) * self.error)

    @property
    def are_linked(self) -> Array:
        """Whether persons link each pair, directly or through other domains."""
        _, components = connected_components(squareform(self.persons) > 0)
        first, second = np.triu_indices(len(components), 1)
        return components[first] == components[second]


def correlations(structure: Structure, coefficients: Array) -> Array:
    """Of each pair of domains in the whole population: the first with each later one, then the second, and so on."""
    matrix = DomainPriors(structure, structure.latent_tables(coefficients)).correlations
    return matrix[np.triu_indices(len(matrix), 1)]


@using_threads()
def fisher_z(uncertainty: Uncertainty, estimates: Array) -> Estimates:
    """One row. A correlation's error depends on those of the items' slopes, so here the curves are not held."""
    refit, design = uncertainty.refit, uncertainty.design
    statistic = Statistic(lambda draw: np.arctanh(correlations(refit.structure, draw))[None])
    covariances = Linearisation(refit, _CURVATURE_STEPS).covariances(statistic, [design.deviations_by_group])
    return uncertainty.estimates(Spread(np.arctanh(estimates)[None], covariances), design.freedom)


@using_threads()
def pairwise(view: View) -> Pairs:
    """The correlations that the pairs' responses give under a bivariate normal density, with the curves held.

    This is the two-stage estimator of a polychoric correlation (Olsson, 1979), with whole domains for variables. It
    takes a part of a large sample, though all persons are counted.
    """
    fine = View(view.structure.fine, view.coefficients, subsample(view.sample))
    likelihoods, weights, rule = _likelihoods(fine), fine.sample.weights, fine.structure.grid[RESPONSES]
    takers, all_takers, rows = _takers(fine), _takers(view), []
    for first, second in combinations(range(len(takers)), 2):
        estimate = np.nan, np.nan
        if (both := takers[first] & takers[second]).sum() >= FEWEST_PERSONS:
            estimate = _of_pair(likelihoods[first][both], likelihoods[second][both], weights[both], rule)
        rows.append((*estimate, (all_takers[first] & all_takers[second]).sum()))
    return Pairs(*map(np.array, zip(*rows, strict=True)))


def _of_pair(first: Array, second: Array, weights: Array, rule: Rule) -> tuple[float, float]:
    """The estimate and its sandwich standard error."""

    def logliks(correlation: float) -> Array:
        squares = (rule.normal - correlation * rule.normal[:, None]) ** 2 / (1 - correlation**2)
        given = softmax(np.log(rule.masses) + (rule.normal**2 - squares) / 2, axis=1)
        return np.log((first * rule.masses @ given * second).sum(axis=1) + 1e-300)

    bounds = -_MOST_CORRELATED, _MOST_CORRELATED
    best = minimize_scalar(lambda rho: -weights @ logliks(rho), bounds=bounds, options={"xatol": _NUDGE}).x
    slopes = (logliks(best + _NUDGE) - logliks(best - _NUDGE)) / (2 * _NUDGE)
    return best, np.linalg.norm(weights * slopes) / (weights @ slopes**2)


@using_threads()
def prmse(view: View) -> Array:
    """The share of each domain's variance that is predicted by its own responses, by the general score, and by all
    responses: (domains, 3). It is taken over the persons who have the domain, and no time counts.

    These are the proportional reductions in mean squared error of Haberman (2008), for EAP scores (Haberman &
    Sinharay, 2010). The general score is a function of the responses, so its covariance with an ability is that with
    the ability's posterior mean.
    """
    view = replace(view, sample=replace(subsample(view.sample), conditioned=False))
    scores, rule, rows = posterior_scores([view], view.sample), view.structure.grid[RESPONSES], []
    powers, general = np.array([rule.score, rule.square]), scores["ability_responses_only"]
    domains = zip(view.structure.specific_factors, _likelihoods(view), _takers(view), strict=True)
    for factor, likelihood, takers in domains:
        name, weights = f"{factor.name}_responses_only", view.sample.weights * takers
        (between, crossed), (_, of_general) = np.cov(scores[name], general, aweights=weights, ddof=0)
        variance = between + np.average(scores[f"{name}_sd"] ** 2, weights=weights)
        # Of the posteriors from the domain's responses alone.
        mean, square = (powers * rule.masses) @ likelihood.T / (likelihood @ rule.masses)
        by_itself = variance - np.average(square - mean**2, weights=weights)
        rows.append(np.array([by_itself, crossed**2 / of_general, between]) / variance)
    return np.array(rows)


def _likelihoods(view: View) -> list[Array]:
    """For each domain, the persons' likelihoods at its nodes, up to constants."""
    structure, table = view.structure, view.tables.responses
    readings = (view.sample.measuring(f).reading(structure, RESPONSES) for f in structure.specific_factors)
    return [softmax(reading.matrix(len(table)) @ table, axis=1) for reading in readings]


def _takers(view: View) -> list[Array]:
    """For each domain, who in the fit has a response."""
    return [has_data(view.sample, f) & (view.sample.weights > 0) for f in view.structure.specific_factors]
