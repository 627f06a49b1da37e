"""Persons whose every response is 0, as absentees are often stored.

On a hard test many persons honestly score 0, but then many score 1 as well. So a pile needs a valley at
that total, and far more zeros than the other totals lead one to expect under the beta-binomial model of a test
score (Keats & Lord, 1962), which allows for any number of items per person. Here a total counts the responses that
are not 0.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import betaln, xlog1py, xlogy

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._data.cleaning.observations import Observations
from bayes_spfa._data.labels import listing
from bayes_spfa._data.report import Notes

_FEWEST = 3  # persons in a pile
#: A pile is so many times as high as the total of 1, and as the model's zeros, which leaves the model room
#: to be wrong.
_TIMES_AS_HIGH = 3.0
_CRITICAL = 13.8  # of the likelihood ratio, at a one-sided level of 1 in 10,000


def count_responses(observed: Observations, n_persons: int) -> tuple[Array, Array]:
    """Each person's number of responses, and of those that are not 0."""
    answered, nonzero = np.zeros((2, n_persons), dtype=np.int64)
    for answers in observed.responses.values():
        answered[answers.persons] += 1
        is_nonzero = np.array([label != 0 for label in answers.labels], dtype=bool)
        nonzero[answers.persons] += is_nonzero[answers.values]
    return answered, nonzero


def clear_all_zero(observed: Observations, ids: pd.Index, notes: Notes) -> Array:
    """Remove the responses of such persons, so that nothing is learnt from them, and say who they are."""
    answered, nonzero = count_responses(observed, len(ids))
    all_zero = (answered > 0) & (nonzero == 0)
    if all_zero.any() and not nonzero.any():
        raise InputError(
            "Every response is 0, so drop_all_zero leaves nobody. Check responses, key and recode."
        )
    for name, answers in observed.responses.items():
        observed.responses[name] = answers.among(~all_zero)
    message = f"left out, as every response is 0: {listing(ids[all_zero].tolist(), 3)}."
    notes.tally("dropped_all_zero", "", all_zero.sum(), "person is", message, persons=ids[all_zero])
    return all_zero


def note_pile(observed: Observations, ids: pd.Index, counted: Array, notes: Notes) -> None:
    answered, nonzero = count_responses(observed, len(ids))
    judged = counted & (answered > 0)
    answered, nonzero, ids = answered[judged], nonzero[judged], ids[judged]
    persons = np.bincount(nonzero, minlength=3)  # by total
    zeros, valley, peak = persons[0], persons[1], persons[2:].max()
    if zeros < max(_FEWEST, _TIMES_AS_HIGH * valley) or peak <= 2 * valley:
        return
    expected, likelihood_ratio = _honest_zeros(answered, nonzero)
    if zeros >= _TIMES_AS_HIGH * expected and likelihood_ratio > _CRITICAL:
        message = (
            f"{zeros:,} of the {len(ids):,} persons have 0 on every item ({listing(ids[nonzero == 0].tolist(), 3)}), "
            f"where the others' totals suggest {f'about {expected:,.0f}' if expected >= 0.5 else 'none'}. Absentees "
            "are often stored so. They are fitted as the least able, which overstates discriminations and "
            "reliability. If they did not take the test, set drop_all_zero = true."
        )
        notes.add("piled_zeros", "", zeros, message, warning=True, persons=ids[nonzero == 0])


def _honest_zeros(answered: Array, nonzero: Array) -> tuple[float, float]:
    """The zeros that a model with a share of absentees puts down to low ability, and its likelihood ratio to one
    without absentees."""
    (items, totals), persons = np.unique([answered, nonzero], axis=1, return_counts=True)
    is_zero = totals == 0

    def log_chances(shapes: Array, scores: Array) -> Array:
        """Without the binomial coefficient, which is 1 for a total of 0 and cancels from the ratio."""
        alpha, beta = np.exp(shapes)
        return betaln(scores + alpha, items - scores + beta) - betaln(alpha, beta)

    def deviance(shapes: Array, absent: float) -> float:
        honest = xlog1py(1, -absent) + log_chances(shapes, totals)
        return -2 * persons @ np.where(is_zero, np.logaddexp(honest, xlogy(1, absent)), honest)

    bounds = [(-8.0, 8.0)] * 2  # of the shapes' logarithms
    share = persons[is_zero].sum() / persons.sum()
    plain = minimize(deviance, [0.0, 0.0], args=(0.0,), bounds=bounds)
    mixed = minimize(
        lambda point: deviance(point[:2], point[2]), [0.0, 0.0, share], bounds=[*bounds, (0, share)]
    )
    expected = (1 - mixed.x[2]) * persons @ np.exp(log_chances(mixed.x[:2], np.zeros_like(totals)))
    return float(expected), float(plain.fun - mixed.fun)
