"""The part of the prior that keeps a factor's scale from folding back on itself.

Free curves can reverse a stretch of the scale, or use one to sort the persons by something else. So the curve of
the whole *test* must rise, while single items stay free. For slowness it is the mean log time, in units of the
times' SDs; for ability the expected total score, as the logit of its share of the range. Where the curve's slope
is below a share of its own mean, the shortfall has a quadratic penalty. Elsewhere the penalty is 0.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayes_spfa._compiled import compiled
from bayes_spfa._families.normal_basis import SPLINE_REACH
from bayes_spfa._families.spline_items import exponentiate
from bayes_spfa._types import Array

#: The share of the mean slope below which the penalty begins, for times and for responses. A total score
#: may rightly be almost flat, where persons guess. Times pull far harder, and need the room to be stopped in.
_LEAST_SHARES = (0.45, 0.1)
#: The penalty's weight per person, for times and for responses. A sampler has to take small steps against it, so
#: it starts soft, and a fit stiffens it if its own estimate still folds.
_STIFFNESS = (40.0, 4.0)
#: The least slope holds in full up to the first of these normal scores and is 0 from the second, as a curve may
#: level off at its ends.
_BULK, _ENDS = 2.0, 4.0
_TINY_SHARE = 1e-9


class FoldPenalty(NamedTuple):
    """For one factor, on one rule."""

    factor: int
    #: For each batch of items: its outcomes' multipliers of the table's rows, (values, rows), their quadrature
    #: weights, and what each adds to the test's curve, (variables, values).
    batches: tuple[tuple[Array, Array, Array], ...]
    nodes: Array
    stiffening: float  # multiplies the weight

    def constants(self, n: float) -> tuple[Array, ...]:
        """The arguments that `fold_penalty` takes after the curve."""
        gaps = np.diff(self.nodes)
        distance = np.abs(self.nodes[1:] - gaps / 2)
        density = np.exp(-(distance**2) / 2)
        shares = _LEAST_SHARES[self.factor] * np.clip((_ENDS - distance) / (_ENDS - _BULK), 0, 1)
        persons = n * gaps * np.maximum(density, np.exp(-(SPLINE_REACH**2) / 2)) / np.sqrt(2 * np.pi)
        weights = self.stiffening * _STIFFNESS[self.factor] * persons
        return gaps, density / density.sum(), shares, weights, np.array(float(self.factor))

    def __call__(self, table: Array, n: float) -> tuple[float, Array | None]:
        """The penalty, and its derivatives by the factor's table unless they are all 0."""
        curve, slopes, start = np.zeros(len(self.nodes)), [], 0
        for features, weights, scores in self.batches:
            end = start + len(scores) * features.shape[1]
            own, by_table = expected_total(table[start:end], features, weights, scores)
            curve, start = curve + own, end
            slopes.append(by_table)
        value, by_curve = fold_penalty(curve, *self.constants(n))
        return value, None if value == 0 else np.concatenate(slopes) * by_curve


@compiled
def expected_total(table: Array, features: Array, weights: Array, scores: Array) -> tuple[Array, Array]:
    """One batch's share of the test's curve at each node, and its derivatives by the table at that node."""
    rows, nodes = features.shape[1], table.shape[1]
    total, by_table, log_weights = np.zeros(nodes), np.empty_like(table), np.log(weights)
    for j in range(len(scores)):
        terms = np.dot(features, table[j * rows : (j + 1) * rows])
        for y in range(len(weights)):
            for q in range(nodes):
                terms[y, q] = min(terms[y, q] + log_weights[y], 0.0)
        exponentiate(terms.reshape(-1))
        for y in range(len(weights)):
            for q in range(nodes):
                terms[y, q] *= scores[j, y]
                total[q] += terms[y, q]
        np.dot(features.T, terms, by_table[j * rows : (j + 1) * rows])
    return total, by_table


@compiled
def fold_penalty(
    curve: Array, gaps: Array, mass: Array, shares: Array, weights: Array, logit: Array
) -> tuple[float, Array]:
    """½ Σ weights · (shares · mean slope − slope)₊² over the gaps between nodes, and its derivatives by the curve."""
    level, stretch = curve.copy(), np.ones(len(curve))
    if logit.item():
        below, above = curve + _TINY_SHARE, 1 - curve + _TINY_SHARE
        level, stretch = np.log(below / above), 1 / below + 1 / above
    slopes = (level[1:] - level[:-1]) / gaps
    shortfall = np.maximum(shares * (mass * slopes).sum() - slopes, 0.0)
    pull = weights * shortfall
    by_rise = (mass * (pull * shares).sum() - pull) / gaps
    by_level = np.zeros(len(curve))
    by_level[1:] += by_rise
    by_level[:-1] -= by_rise
    return (pull * shortfall).sum() / 2, by_level * stretch
