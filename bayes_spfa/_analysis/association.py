"""How ability depends on slowness, for one set of coefficients."""

from __future__ import annotations

import numpy as np

from bayes_spfa._families import ABILITY, SLOWNESS, Structure
from bayes_spfa._quadrature import Rule, rule_at
from bayes_spfa._types import Array


def eta2(structure: Structure, coefficients: Array) -> float:
    """Var E(ability | slowness), ability being standard normal."""
    structure = structure.fine
    weights = structure.node_weights(coefficients)
    ability, margin = structure.node_scores(coefficients, ABILITY)[0], weights.sum(axis=1)
    means = weights @ ability / (margin + 1e-300)
    return float(margin @ (means - margin @ means) ** 2)


def correlation(structure: Structure, coefficients: Array) -> float:
    structure = structure.fine
    slowness, ability = (structure.node_scores(coefficients, factor)[0] for factor in (SLOWNESS, ABILITY))
    return float(slowness @ structure.node_weights(coefficients) @ ability)


def rule_for(structure: Structure, coefficients: Array, factor: int, points: Array) -> Rule:
    """Nodes at given points of the reported scale."""
    return rule_at(structure.latent.from_normal(structure.latent_coefficients(coefficients), factor, points))


def conditional_weights(structure: Structure, coefficients: Array, given: int, points: Array) -> Array:
    """The distribution over the other factor's nodes at each point of the given one, (points, nodes)."""
    at = rule_for(structure, coefficients, given, points)
    grid = (at, structure.grid[ABILITY]) if given == SLOWNESS else (structure.grid[SLOWNESS], at)
    weights = structure.latent.joint_weights(structure.latent_coefficients(coefficients), grid)
    weights = weights if given == SLOWNESS else weights.T
    return weights / weights.sum(axis=1, keepdims=True)


def ability_given_slowness(structure: Structure, coefficients: Array, points: Array) -> Array:
    structure = structure.fine
    ability = structure.node_scores(coefficients, ABILITY)[0]
    return conditional_weights(structure, coefficients, SLOWNESS, points) @ ability


def joint_density(structure: Structure, coefficients: Array, points: Array) -> Array:
    """On standard normal margins, (slowness, ability)."""
    slowness, ability = (rule_for(structure, coefficients, factor, points) for factor in (SLOWNESS, ABILITY))
    dependence = structure.latent.dependence(structure.latent_coefficients(coefficients), (slowness, ability))
    return dependence * np.exp(-(points[:, None] ** 2 + points**2) / 2) / (2 * np.pi)
