"""Rules for integrating over a factor or over a rescaled time."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.polynomial import legendre
from scipy.special import ndtr, ndtri

from bayes_spfa._basics.types import Array

PAPER_NODES = 21
#: How far equidistant nodes reach on the normal scale.
NORMAL_REACH = 5.0
#: How far from either end the nodes of a tapered rule begin to close up.
_TAPER = 0.5


@dataclass(frozen=True, eq=False)
class Rule:
    """Nodes of a factor. All arrays have the shape (nodes,)."""

    uniform: Array  # the nodes on [0, 1]
    normal: Array  # the same on the normal scale
    masses: Array  # the quadrature weights, which sum to 1
    score: Array  # what a node counts as in a mean on the normal scale
    square: Array  # and in a mean square

    def __len__(self) -> int:
        return len(self.masses)


@cache
def gauss_legendre(points: int, spans: int = 1) -> tuple[Array, Array]:
    """Nodes and masses on [0, 1], with ``points`` nodes in each of ``spans`` equal parts."""
    nodes, masses = legendre.leggauss(points)
    spread = (np.arange(spans)[:, None] + (nodes + 1) / 2) / spans
    return spread.ravel(), np.tile(masses, spans) / (2 * spans)


@cache
def simpson(spans: int) -> tuple[Array, Array]:
    """Nodes and masses on [0, 1], with both ends and the middle of each of ``spans`` equal parts."""
    masses = np.resize([2.0, 4.0], 2 * spans + 1)
    masses[[0, -1]] = 1
    return np.linspace(0, 1, 2 * spans + 1), masses / masses.sum()


@cache
def uniform_rule(nodes: int, *, paper: bool = False) -> Rule:
    """Gauss–Legendre nodes on the uniform scale.

    Φ⁻¹ is unbounded at both ends, so its values at the nodes give means that converge slowly. Unless
    ``paper`` is set, ``score`` and ``square`` hold the projections of Φ⁻¹ and of its square on the
    polynomials of degree below ``nodes``, which makes both means exact for a polynomial posterior.
    """
    uniform, masses = gauss_legendre(nodes)
    normal = ndtri(uniform)
    if paper:
        return Rule(uniform, normal, masses, normal, normal**2)
    fine = normal_rule(16 * nodes, 8.0)
    degrees = 2 * np.arange(nodes) + 1
    at_fine = legendre.legvander(2 * fine.uniform - 1, nodes - 1)
    project = legendre.legvander(2 * uniform - 1, nodes - 1) * degrees
    score, square = (project @ ((fine.masses * power) @ at_fine) for power in (fine.score, fine.square))
    return Rule(uniform, normal, masses, score, square)


@cache
def normal_rule(nodes: int, reach: float) -> Rule:
    """Equidistant nodes on the normal scale, from −reach to reach."""
    return rule_at(np.linspace(-reach, reach, nodes))


@cache
def tapered_rule(nodes: int) -> Rule:
    """The midpoint rule on the normal scale, after a change of variable that brings the outermost nodes closer.

    On a long test a person's posterior can pile up against the end of the range, and equal steps would then need
    several times the nodes. The map's slope is 1 in the middle and falls to 0 at the ends (cf. Sidi, 1993).
    """
    places = np.linspace(-1, 1, 2 * nodes + 1)[1::2] * (NORMAL_REACH + _TAPER)
    beyond = np.maximum(np.abs(places) - (NORMAL_REACH - _TAPER), 0) / (2 * _TAPER)
    rule = rule_at(places - np.sign(places) * _TAPER * beyond**2)
    masses = rule.masses * (1 - beyond)
    return replace(rule, masses=masses / masses.sum())


def rule_at(normal: Array) -> Rule:
    """Given points on the normal scale, with masses from the normal density."""
    density = np.exp(-(normal**2) / 2)
    return Rule(ndtr(normal), normal, density / density.sum(), normal, normal**2)
