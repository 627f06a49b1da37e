"""Item response models as textbooks write them. Each maps abilities to chances (categories, abilities)."""

import numpy as np
import pandas as pd
from scipy.special import expit, softmax


def logistic(a, b, lower=0.0, upper=1.0):
    def chances(ability):
        right = lower + (upper - lower) * expit(a * (ability - b))
        return np.array([1 - right, right])

    return chances


def partial_credit(a, steps):
    return lambda ability: softmax(
        np.cumsum([0 * ability, *(a * (ability - b) for b in steps)], axis=0), axis=0
    )


def graded(a, thresholds):
    def chances(ability):
        reached = np.array([1 + 0 * ability, *(expit(a * (ability - b)) for b in thresholds), 0 * ability])
        return reached[:-1] - reached[1:]

    return chances


def nominal(slopes, intercepts):
    return lambda ability: softmax(np.outer(slopes, ability) + np.array(intercepts)[:, None], axis=0)


def sat(curves, persons, seed=0, mean=0.0, sd=1.0):
    """Simulated responses y_Q01, …, with the true ability."""
    rng = np.random.default_rng(seed)
    ability = rng.normal(mean, sd, persons)
    columns = {
        f"y_Q{k:02}": (curve(ability).cumsum(axis=0)[:-1] < rng.random(persons)).sum(axis=0)
        for k, curve in enumerate(curves, 1)
    }
    return pd.DataFrame({**columns, "ability": ability})
