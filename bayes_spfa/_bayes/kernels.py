"""The priors' log-density, compiled."""

import numpy as np

from bayes_spfa._basics.compiled import compiled
from bayes_spfa._basics.types import Array
from bayes_spfa._families.priors import ORDER_SOFTNESS

c = np.ascontiguousarray


@compiled
def random_walk(
    values: Array,
    factor: Array,
    scales: Array,
    penalty: Array,
    free: Array,
    margins: Array,
    shares: Array,
    order: Array,
) -> tuple[Array, ...]:
    """``Prior.log_density``, −inf outside the constraints, and its derivatives by the values and the factor.

    The weak precision is freeᵀ free, and margins · values must be 1.
    """
    flat, ratio = c(values).reshape(scales.shape), factor.item()
    pull, weak = np.dot(flat, c(penalty)), np.dot(np.dot(flat, c(free).T), c(free))
    gradient, roughness, logp = np.empty(flat.shape), 0.0, 0.0
    for j in range(len(flat)):
        for k in range(scales.shape[1]):
            value = flat[j, k]
            roughness += value * pull[j, k]
            logp -= value * weak[j, k] / 2
            gradient[j, k] = -ratio * pull[j, k] - weak[j, k]
            if scales[j, k] > 0 and value < 0:
                logp = -np.inf
    if order.size:
        terms = scales.shape[1] // order.shape[1]
        for term in range(1, terms):
            slope = 0.0
            for j in range(len(order)):
                for step in range(order.shape[1]):
                    slope += order[j, step] * flat[j, step * terms + term] / ORDER_SOFTNESS
            logp -= len(order) / 2 * (max(-slope, 0.0) + np.log1p(np.exp(-abs(slope))))
            push = len(order) / 2 / (1 + np.exp(slope)) / ORDER_SOFTNESS
            for j in range(len(order)):
                for step in range(order.shape[1]):
                    gradient[j, step * terms + term] += push * order[j, step]
    for total in np.dot(c(margins), flat[0]):
        if abs(total - 1) > 1e-6:
            logp = -np.inf
    growth, by_ratio = 0.0, 0.0  # of the log-determinant of one variable's precision
    for share in shares:
        growth += np.log(1 - share + ratio * share)
        by_ratio += share / (1 - share + ratio * share)
    logp += (len(flat) * growth - ratio * roughness) / 2
    return (
        np.array(logp),
        gradient.reshape(values.shape),
        np.array((len(flat) * by_ratio - roughness) / 2),
    )
