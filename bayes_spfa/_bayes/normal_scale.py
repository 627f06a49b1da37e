"""The default prior of a part whose weight was chosen, not given: roughness measured on the normal scale.

The paper's penalties shrink towards curves that are straight on the *uniform* scale, and a copula that is flat.
Real curves are far from those at the ends, so the estimate's bias is as large as its noise, and intervals around
it do not cover. Here the walks shrink towards the usual parametric model instead: curves that are straight on
the normal scale, and nearly a normal copula. The constants come from simulations; docs/calibration.md has the outcome.
"""

from __future__ import annotations

import numpy as np

from bayes_spfa._bayes.maps import Margins
from bayes_spfa._families.spline_items import SplineItems, SplineTimes
from bayes_spfa._quadrature import normal_rule
from bayes_spfa._splines import basis, differences
from bayes_spfa._types import Array

#: The least and greatest n λ.
_STRENGTHS = {"times": (0.0, np.inf), "responses": (0.0, 20.0), "copula": (0.3, 30.0)}
#: With fewer persons per time than this, bends in the curves can sort the persons in many equally good ways.
_PERSONS_PER_TIME = 30
#: A softplus of this scale is an exponential, but for the peaks of Ξ.
_LINK_SCALE = 20.0
#: The weights of the local dependence's changes with slowness and with ability, and the SD of its mean.
_ALONG_SLOWNESS, _ALONG_ABILITY, _DEPENDENCE_SD = 0.03, 0.12, 5.0


def prior_weight(part: str, chosen: float, n: float) -> float:
    """λ of this prior, from the one chosen for the paper's penalty."""
    least, greatest = _STRENGTHS[part]
    return min(max(chosen, least / n), greatest / n)


def normal_steps(size: int) -> Array:
    """The steps of the spline that is nearest to Φ⁻¹, relative to the least. A ridge keeps them from oscillating."""
    weighted, values, scores = _on_normal_scale(size)
    bends = differences(size, 2)
    steps = np.diff(
        np.linalg.solve(weighted @ values + 1e-4 / (size - 3) * bends.T @ bends, weighted @ scores)
    )
    return steps / steps.min()


def item_matrices(family: SplineItems, persons_per_time: float) -> tuple[Array, Array]:
    """The roughness and the weak precision, for steps along x that are measured in ``normal_steps``."""
    lengths = normal_steps(family.basis_size)
    crowded = isinstance(family, SplineTimes) and persons_per_time < _PERSONS_PER_TIME
    stiffness = (_PERSONS_PER_TIME / persons_per_time) ** 2 if crowded else 1.0
    units = np.tile([1, *lengths], family.rows - 1)
    return family.roughness_over(lengths, stiffness), family.weak_precision / np.outer(units, units)


def field_matrices(size: int) -> tuple[Array, Array, Margins]:
    """The roughness and the weak precision of the copula's field, and its map.

    The mixed second difference of log Ξ is the local dependence. It is constant for a normal copula, and here
    takes a first-order random walk in both directions.
    """
    weighted, _, scores = _on_normal_scale(size)
    gaps = np.diff(weighted @ scores / weighted.sum(axis=1))
    margins = Margins(np.full((1, size * size), _LINK_SCALE))
    slopes = differences(size, 1) @ margins.constants[1].T / gaps[:, None]
    bends = np.diff(slopes, axis=0)
    first, second = (slopes.T * gaps) @ slopes, (bends.T / ((gaps[1:] + gaps[:-1]) / 2)) @ bends
    roughness = _ALONG_SLOWNESS * np.kron(second, first) + _ALONG_ABILITY * np.kron(first, second)
    mean = np.kron(gaps @ slopes, gaps @ slopes) / gaps.sum() ** 2
    return roughness / _LINK_SCALE**2, np.outer(mean, mean) / (_DEPENDENCE_SD * _LINK_SCALE) ** 2, margins


def _on_normal_scale(size: int) -> tuple[Array, Array, Array]:
    """The basis times the weights, (size, nodes), the basis, (nodes, size), and the nodes' normal scores."""
    rule = normal_rule(801, 6.0)
    values = basis(rule.uniform, size)
    return values.T * rule.weights, values, rule.normal
