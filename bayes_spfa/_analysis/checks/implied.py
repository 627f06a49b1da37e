"""The correlations that a model implies between its variables, in the whole population.

Liu and Wang (2024) take their residual correlations from them. They follow from the law of total covariance:

    Cov(y, y′) = E[m m′] − E[m] E[m′] + E[Cov(y, y′ | factors)],    with the mean curve m = E[y | factors].

Every E is a sum over the nodes x of the times' factors and the nodes a of ability.

1. Find the mean curves. A response's is G(a), and a time's F(x) + Σ D(x) R(a). The sum has a *term* for each category
   but the first of the response on which the time depends, and so often none. D is how much longer that category takes
   than the first, and R is its chance less its mean chance.
2. Sum the curves and their products. Each is made of functions of x alone and of a alone, so no array over variables, x
   and a together is formed.
3. Add the covariances given the factors. They are 0, but for a variable with itself and a time with its response.
4. With domains, steps 1 to 3 use the responses' curves along the general ability. Add what that leaves out.

Groups that have curves of their own go through steps 1 to 3 one by one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayes_spfa._analysis.populations.moments import group_masses
from bayes_spfa._basics.types import Array
from bayes_spfa._families import ABILITY, KINDS, RESPONSES, SLOWNESS, TIMES
from bayes_spfa._likelihood import Slots
from bayes_spfa._likelihood.sample import WHOLE
from bayes_spfa._parts.background.priors import GroupPriors
from bayes_spfa._parts.domains.priors import DomainPriors
from bayes_spfa._view.outcomes import Outcomes
from bayes_spfa._view.variables import variable_numbers
from bayes_spfa._view.view import View

#: The share of their largest eigenvalue below which a direction of the curves D is left out of their own products.
_NEGLIGIBLE = 1e-7


class _Sums(NamedTuple):
    """A population's part of each expectation."""

    means: Array  # E[m]
    products: Array  # E[m m′]
    within: Array  # E[Cov(y, y′ | factors)]


def implied_correlations(view: View) -> Array:
    """(variables, variables)."""
    structure, outcomes = view.structure, view.outcomes
    if structure.specific_factors:
        domains = DomainPriors(structure, view.latent_tables)
        transitions = domains.transitions(WHOLE)[structure.specific_of]
        responses = zip(variable_numbers(structure, RESPONSES).tolist(), transitions, strict=True)
        outcomes = outcomes.with_chances({k: outcomes.chances[k] @ to_general for k, to_general in responses})
    moments = [_slot_moments(outcomes, kind) for kind in KINDS]
    sums = [_sums(outcomes, moments, group, masses) for group, masses in _populations(view).items()]
    means, products, within = (np.sum(field, axis=0) for field in zip(*sums, strict=True))
    covariances = products + within - np.outer(means, means)
    sds = np.sqrt(np.maximum(covariances.diagonal(), 1e-300))
    if structure.specific_factors:  # 4
        # What two responses share within a domain passes to the times that depend on them, by their regressions.
        paths, n_times = np.eye(len(sds)), len(structure.time_names)
        paths[:n_times, n_times:] = within[:n_times, n_times:] / (within.diagonal()[n_times:] + 1e-300)
        left_out = paths @ (_beyond_general_ability(view, domains) * np.outer(sds, sds)) @ paths.T
        covariances += left_out - np.diag(left_out.diagonal())
    return covariances / np.outer(sds, sds)


def _populations(view: View) -> dict[int, Array]:
    """The masses on (x, a) of each group that has curves of its own, or else of the `WHOLE`. They sum to 1."""
    structure, tables = view.structure, view.latent_tables
    if structure.free:
        by_group = dict(enumerate(group_masses(structure, tables)))
    elif structure.n_groups and structure.tilting:  # in which the groups differ
        by_group = {WHOLE: np.sum(group_masses(structure, tables), axis=0)}
    else:
        by_group = {WHOLE: structure.kind_masses(tables)}
    total = sum(masses.sum() for masses in by_group.values())
    return {group: masses / total for group, masses in by_group.items()}


def _slot_moments(outcomes: Outcomes, kind: int) -> Array:
    """The mean and the mean square of a kind's slots, (2, slots, nodes)."""
    if kind not in outcomes.structure.kinds:
        return np.zeros((2, 0, outcomes.structure.kind_size(kind)))
    return np.array([outcomes.by_slot(kind), outcomes.by_slot(kind, lambda _, scores: scores**2)])


def _sums(outcomes: Outcomes, moments: list[Array], group: int, masses: Array) -> _Sums:
    """Steps 1 to 3, for one of `_populations`."""
    time_slots, response_slots = (Slots.of(outcomes.structure, kind) for kind in KINDS)
    (time_means, time_squares), (response_means, response_squares) = moments
    time_margin, ability_margin, n_times = masses.sum(axis=1), masses.sum(axis=0), len(time_slots.first)

    # 1. The group's slots give G, and F for the first category of each time's response.
    response_slot = response_slots.number(np.arange(len(response_slots.first)), groups=group)
    time_slot = time_slots.number(np.arange(n_times), 0, group)
    times, responses = time_means[time_slot], response_means[response_slot]
    squares = np.r_[(time_squares @ time_margin)[time_slot], response_squares[response_slot] @ ability_margin]
    dependent = np.flatnonzero(time_slots.partners >= 0)
    partners = time_slots.partners[dependent]
    with_response, terms = [], []  # E[time × its response]; and the time, D and R of each term
    for time, partner in zip(dependent, partners, strict=True):
        chances = outcomes.chances[n_times + partner][response_slot[partner] - response_slots.first[partner]]
        slots = slice(time_slot[time], time_slot[time] + len(chances))  # one for each category
        category_masses = chances @ masses.T  # (categories, x)
        squares[time] = np.vdot(time_squares[slots], category_masses)
        category_sums = (time_means[slots] * category_masses).sum(axis=1)
        with_response.append(outcomes.recorded(n_times + partner) @ category_sums)
        gaps, mean_chances = time_means[slots][1:] - times[time], chances[1:] @ ability_margin / masses.sum()
        times[time] += mean_chances @ gaps
        terms.append((np.full(len(gaps), time), gaps, chances[1:] - mean_chances[:, None]))

    # 2. The sums of F and G, and then those that hold a term.
    means = np.r_[times @ time_margin, responses @ ability_margin]
    among_times, times_by_ability = (times * time_margin) @ times.T, times @ masses
    if terms:
        term_times, gaps, chances = map(np.concatenate, zip(*terms, strict=True))
        to_times = np.eye(n_times)[:, term_times]  # it adds up each time's terms
        terms_by_ability = to_times @ (chances * (gaps @ masses))
        with_times = to_times @ ((gaps * (chances @ masses.T)) @ times.T)
        among_times += with_times + with_times.T + to_times @ _among_terms(gaps, chances, masses) @ to_times.T
        times_by_ability += terms_by_ability
        means[:n_times] += terms_by_ability.sum(axis=1)
    across = times_by_ability @ responses.T
    products = np.block([[among_times, across], [across.T, (responses * ability_margin) @ responses.T]])

    # 3. What the variables' products have beyond those of their curves.
    within, pairs = np.diag(squares - products.diagonal()), (dependent, n_times + partners)
    within[pairs] = within[pairs[::-1]] = np.array(with_response) - products[pairs]
    return _Sums(means, products, within)


def _among_terms(gaps: Array, chances: Array, masses: Array) -> Array:
    """The sums of D(x) R(a) D′(x) R′(a) for all pairs of terms.

    The curves D are smooth and alike, so they are written in their few principal components before the sum over x.
    """
    variances, directions = np.linalg.eigh((gaps * masses.sum(axis=1)) @ gaps.T)
    loadings = directions[:, variances >= _NEGLIGIBLE * variances[-1]]
    components, products = loadings.T @ gaps, np.zeros((len(gaps), len(gaps)))
    for mass, chance in zip(masses.T.copy(), chances.T, strict=True):  # at each node a
        scaled = chance[:, None] * loadings
        products += scaled @ ((components * mass) @ components.T) @ scaled.T
    return products


def _beyond_general_ability(view: View, domains: DomainPriors) -> Array:
    """The correlations that are missing if each response's curve runs along the general ability.

    Within a domain they are exact. The others come from what groups and covariates add to a domain, are small, and are
    taken to first order: each variable's slope on its factor, times what the factors share beyond the general ability.
    """
    structure, tables, n_times = view.structure, view.latent_tables, len(view.structure.time_names)
    domain, transitions = structure.specific_of, domains.transitions(WHOLE)
    general_margin = view.margin(ABILITY) / tables.nodes.sum()
    margins = (transitions @ general_margin)[domain]  # of each response's domain
    curves = _standard_curves(view.outcomes, RESPONSES, margins)
    along_general = (curves @ transitions)[domain, np.arange(len(domain))]
    slopes = (margins * curves) @ structure.grid[RESPONSES].normal
    among_domains = domains.correlations - np.outer(domains.with_general, domains.with_general)
    missing = np.zeros((n_times + len(domain),) * 2)
    missing[n_times:, n_times:] = np.where(
        domain[:, None] == domain,
        (margins * curves) @ curves.T - (general_margin * along_general) @ along_general.T,
        np.outer(slopes, slopes) * among_domains[np.ix_(domain, domain)],
    )
    if n_times and "domain_shifts" in tables.further:
        groups, (slowness, ability) = GroupPriors(structure, tables), (rule.normal for rule in structure.grid)
        # The covariances of slowness with the background, beyond those through the general ability.
        correlation = slowness @ tables.nodes @ ability
        direct = groups.with_background(SLOWNESS) - correlation * groups.with_background(ABILITY)
        time_margin = structure.kind_masses(tables).sum(axis=1)
        time_curves = _standard_curves(view.outcomes, TIMES, time_margin)
        time_slopes = (time_margin * time_curves) @ np.resize(slowness, len(time_margin))
        missing[:n_times, n_times:] = np.outer(time_slopes, slopes * (direct @ domains.shifts)[domain])
    missing = np.triu(missing, 1)
    return missing + missing.T


def _standard_curves(outcomes: Outcomes, kind: int, masses: Array) -> Array:
    """The central mean curves of a kind's variables, in SDs from their means under the nodes' ``masses``."""
    moments = _slot_moments(outcomes, kind)[:, Slots.of(outcomes.structure, kind).first]
    mean, square = (masses * moments).sum(axis=2, keepdims=True)
    return (moments[0] - mean) / np.sqrt(square - mean**2 + 1e-300)
