"""How ability depends on slowness, for one set of coefficients."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from bayes_spfa._basics.quadrature import Rule, rule_at
from bayes_spfa._basics.types import Array
from bayes_spfa._families import ABILITY, KINDS, RESPONSES, SLOWNESS
from bayes_spfa._structure import Structure

MEASURES = ("eta2", "correlation")


def measures(structure: Structure, coefficients: Array) -> Array:
    """Var E(ability | slowness), ability being standard normal, and the linear correlation."""
    structure = structure.fine
    masses = structure.node_masses(coefficients)
    latent = structure.latent_coefficients(coefficients)
    slowness, ability = (structure.latent.to_normal(latent, axis, structure.grid[axis])[0] for axis in KINDS)
    margin, sums = masses.sum(axis=1), masses @ ability
    means = sums / (margin + 1e-300)
    return np.array([margin @ (means - margin @ means) ** 2, slowness @ sums])


def eta2(structure: Structure, coefficients: Array) -> float:
    return float(measures(structure, coefficients)[0])


def rule_for(structure: Structure, coefficients: Array, axis: int, points: Array) -> Rule:
    """Nodes at given points of the reported scale."""
    mean, sd = structure.location(coefficients, axis)
    latent = structure.latent_coefficients(coefficients)
    places = structure.latent.from_normal(latent, axis, (points - mean) / sd)
    return _kept_rule(np.asarray(places, dtype=float).tobytes())


def curve_rule(structure: Structure, coefficients: Array, kind: int, points: Array) -> Rule:
    """The same for the factors along which a kind's curves run. The domains' own scale is the reported one."""
    if structure.specific_factors and kind == RESPONSES:
        return _kept_rule(np.asarray(points, dtype=float).tobytes())
    return rule_for(structure, coefficients, kind, points)


@lru_cache(maxsize=8)
def _kept_rule(points: bytes) -> Rule:
    """Draws mostly share their points, and with one rule for all, the splines are evaluated there once."""
    return rule_at(np.frombuffer(points).copy())


def conditional_masses(structure: Structure, coefficients: Array, given: int, points: Array) -> Array:
    """The distribution over the other factor's nodes at each point of the given one, (points, nodes)."""
    at = rule_for(structure, coefficients, given, points)
    grid = (at, structure.grid[ABILITY]) if given == SLOWNESS else (structure.grid[SLOWNESS], at)
    masses = structure.latent.joint_masses(structure.latent_coefficients(coefficients), grid)
    masses = masses if given == SLOWNESS else masses.T
    return masses / masses.sum(axis=1, keepdims=True)


def ability_given_slowness(structure: Structure, coefficients: Array, points: Array) -> Array:
    structure = structure.fine
    ability = structure.node_scores(coefficients, ABILITY)[0]
    return conditional_masses(structure, coefficients, SLOWNESS, points) @ ability


def joint_density(structure: Structure, coefficients: Array, points: Array) -> Array:
    """On the reported scale, whose margins are normal: (slowness, ability)."""
    slowness, ability = (rule_for(structure, coefficients, axis, points) for axis in (SLOWNESS, ABILITY))
    dependence = structure.latent.dependence(structure.latent_coefficients(coefficients), (slowness, ability))
    locations = (structure.location(coefficients, axis) for axis in (SLOWNESS, ABILITY))
    margins = (np.exp(-(((points - mean) / sd) ** 2) / 2) / sd for mean, sd in locations)
    return dependence * np.outer(*margins) / (2 * np.pi)
