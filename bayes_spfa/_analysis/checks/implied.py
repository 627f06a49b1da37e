"""Correlations of the variables in the model's population, in the order of ``correlations``.

Given the factors, two variables are independent unless they are a time and its own response. So their product's mean
is that of their mean curves. With x a node of the times' factors and a one of ability, those curves are

    G(a) for a response, and F(x) + Σ D(x) R(a) for a time.

The sum has a *term* for each category but the first of the response on which the time depends, and so often none. D is
how much longer that category takes than the first, and R is its chance less its mean chance. No array over variables,
x and a together is formed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayes_spfa._analysis.populations.moments import group_masses, whole_masses
from bayes_spfa._basics.types import Array
from bayes_spfa._families import ABILITY, KINDS, RESPONSES, SLOWNESS
from bayes_spfa._likelihood import Slots
from bayes_spfa._likelihood.sample import WHOLE
from bayes_spfa._parts.background.priors import GroupPriors
from bayes_spfa._parts.domains.priors import DomainPriors
from bayes_spfa._structure import Structure
from bayes_spfa._view.outcomes import Outcomes

#: The share of their largest eigenvalue below which a direction of the curves D is left out of their own products.
_NEGLIGIBLE = 1e-7


class _Sums(NamedTuple):
    """Over some nodes, times their masses."""

    means: Array
    products: Array  # of the mean curves
    within: Array  # what the variables' own products have beyond that: variances and covariances given the factors


def implied_correlations(structure: Structure, coefficients: Array, limits: Array) -> Array:
    """``limits`` come from `limit_table`."""
    outcomes = Outcomes(structure, coefficients, limits)
    further = _lifted_to_ability(outcomes, coefficients) if structure.specific_factors else None
    moments = [_slot_moments(outcomes, kind) for kind in KINDS]
    parts = [_sums(outcomes, moments, *population) for population in _populations(structure, coefficients)]
    means, products, within = (np.sum(field, axis=0) for field in zip(*parts, strict=True))
    covariances = products + within - np.outer(means, means)
    sds = np.sqrt(np.maximum(covariances.diagonal(), 1e-300))
    if further is not None:
        # What two responses share within a domain passes to the times that depend on them, by their regressions.
        paths, first = np.eye(len(sds)), len(structure.time_names)
        paths[:first, first:] = within[:first, first:] / (within.diagonal()[first:] + 1e-300)
        passed = paths @ (further * np.outer(sds, sds)) @ paths.T
        covariances += passed - np.diag(passed.diagonal())
    return covariances / np.outer(sds, sds)


def _populations(structure: Structure, coefficients: Array) -> list[tuple[int, Array]]:
    """Each group that has curves of its own, or −1 for all, with its masses as in `kind_masses`. They sum to 1."""
    if structure.free:
        parts = list(enumerate(group_masses(structure, structure.latent_tables(coefficients))))
    else:
        parts = [(-1, whole_masses(structure, coefficients))]
    total = sum(masses.sum() for _, masses in parts)
    return [(group, masses / total) for group, masses in parts]


def _slot_moments(outcomes: Outcomes, kind: int) -> tuple[Array, Array]:
    """The mean and the mean square of a kind's slots, each (slots, nodes)."""
    if kind not in outcomes.structure.kinds:
        return (nothing := np.zeros((0, outcomes.structure.kind_size(kind)))), nothing
    return outcomes.by_slot(kind), outcomes.by_slot(kind, lambda _, values: values**2)


def _sums(outcomes: Outcomes, moments: list[tuple[Array, Array]], group: int, masses: Array) -> _Sums:
    """For one of `_populations`."""
    time_slots, response_slots = (Slots.of(outcomes.structure, kind) for kind in KINDS)
    (time_means, time_squares), (response_means, response_squares) = moments
    time_margin, ability_margin, first = masses.sum(axis=1), masses.sum(axis=0), len(time_slots.first)
    responses_at = response_slots.number(np.arange(len(response_slots.first)), groups=group)
    times_at = time_slots.number(np.arange(first), 0, group)
    times, responses = time_means[times_at], response_means[responses_at]
    squares = np.r_[(time_squares @ time_margin)[times_at], response_squares[responses_at] @ ability_margin]

    dependent = np.flatnonzero(time_slots.partners >= 0)
    own_products, terms = np.empty(len(dependent)), []
    for k, (time, partner) in enumerate(zip(dependent, time_slots.partners[dependent], strict=True)):
        chances = outcomes.chances[first + partner][responses_at[partner] - response_slots.first[partner]]
        slots = slice(times_at[time], times_at[time] + len(chances))
        with_category = chances @ masses.T
        squares[time] = np.vdot(time_squares[slots], with_category)
        own_products[k] = outcomes.recorded(first + partner) @ (time_means[slots] * with_category).sum(axis=1)
        gaps, shares = time_means[slots][1:] - times[time], chances[1:] @ ability_margin / masses.sum()
        times[time] += shares @ gaps
        terms.append((np.full(len(gaps), time), gaps, chances[1:] - shares[:, None]))

    means = np.r_[times @ time_margin, responses @ ability_margin]
    among_times, times_by_ability = (times * time_margin) @ times.T, times @ masses
    if terms:
        owners, gaps, chances = map(np.concatenate, zip(*terms, strict=True))
        of_terms = np.eye(first)[:, owners]
        terms_by_ability = of_terms @ (chances * (gaps @ masses))
        with_times = of_terms @ ((gaps * (chances @ masses.T)) @ times.T)
        among_times += with_times + with_times.T + of_terms @ _among_terms(gaps, chances, masses) @ of_terms.T
        times_by_ability += terms_by_ability
        means[:first] += terms_by_ability.sum(axis=1)
    across = times_by_ability @ responses.T
    products = np.block([[among_times, across], [across.T, (responses * ability_margin) @ responses.T]])
    within, pairs = (
        np.diag(squares - products.diagonal()),
        (dependent, first + time_slots.partners[dependent]),
    )
    within[pairs] = within[pairs[::-1]] = own_products - products[pairs]
    return _Sums(means, products, within)


def _among_terms(gaps: Array, chances: Array, masses: Array) -> Array:
    """The sums of D(x) R(a) D′(x) R′(a) for all pairs of terms.

    The curves D are smooth and alike, so they are written in their few principal components before the sum over x.
    """
    values, vectors = np.linalg.eigh((gaps * masses.sum(axis=1)) @ gaps.T)
    loadings = vectors[:, values >= _NEGLIGIBLE * values[-1]]
    components, result = loadings.T @ gaps, np.zeros((len(gaps), len(gaps)))
    for mass, chance in zip(masses.T.copy(), chances.T, strict=True):
        scaled = chance[:, None] * loadings
        result += scaled @ ((components * mass) @ components.T) @ scaled.T
    return result


def _lifted_to_ability(outcomes: Outcomes, coefficients: Array) -> Array:
    """Put the responses' chances at the general ability in the place of those at their domains' own.

    Returns the correlations that are then missing. Within a domain they are exact. The others come from what groups
    and covariates add to a domain, are small, and are taken to first order.
    """
    structure, first = outcomes.structure, len(outcomes.structure.time_names)
    tables, domain = structure.tables(coefficients), structure.specific_of
    priors, margin = DomainPriors(structure, tables), structure.margin(tables, ABILITY) / tables.nodes.sum()
    transitions, responses = priors.transitions(WHOLE), range(first, len(outcomes.chances))
    masses = (transitions @ margin)[domain]
    standard = _standard_curves(outcomes, responses, masses)
    lifted = (standard @ transitions)[domain, np.arange(len(domain))]
    slopes = (masses * standard) @ structure.grid[RESPONSES].normal
    left = priors.correlations - np.outer(priors.with_general, priors.with_general)
    further = np.zeros((len(outcomes.chances),) * 2)
    further[first:, first:] = np.where(
        domain[:, None] == domain,
        (masses * standard) @ standard.T - (margin * lifted) @ lifted.T,
        np.outer(slopes, slopes) * left[np.ix_(domain, domain)],
    )
    if first and "domain_shifts" in tables.further:
        groups, (slowness, ability) = GroupPriors(structure, tables), (rule.normal for rule in structure.grid)
        apart = groups.with_background(SLOWNESS) - slowness @ tables.nodes @ ability * groups.with_background(
            ABILITY
        )
        mass = structure.kind_masses(tables).sum(axis=1)
        of_times = (mass * _standard_curves(outcomes, range(first), mass)) @ np.resize(slowness, len(mass))
        further[:first, first:] = np.outer(of_times, slopes * (apart @ priors.shifts)[domain])
    for k, own in zip(responses, transitions[domain], strict=True):
        outcomes.chances[k] = outcomes.chances[k] @ own
    further = np.triu(further, 1)
    return further + further.T


def _standard_curves(outcomes: Outcomes, variables: range, masses: Array) -> Array:
    """The central mean curves of one kind's variables, in SDs from their means under the nodes' ``masses``."""
    means, squares = (
        np.array([outcomes.expected(k, own)[0] for k in variables]) for own in (np.asarray, np.square)
    )
    mean, square = ((masses * own).sum(axis=1, keepdims=True) for own in (means, squares))
    return (means - mean) / np.sqrt(square - mean**2 + 1e-300)
