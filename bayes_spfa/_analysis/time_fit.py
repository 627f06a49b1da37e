"""Person fit by times: do a person's residuals fall apart, or scatter further than even an uneven person's do?

1. The statistic is the Bayes factor of some aberrant patterns against honest work, as ``spreads`` describes it. No
   other has more power against those patterns on average (Levine & Drasgow, 1988). In most of them a share of the
   times lies a gap below the rest, which a test of the spread alone would take for uneven work.
2. Honest work is learnt from the fitted persons, as the larger part of a mixture with those patterns. So an aberrant
   person hardly counts in it, and a new person's result does not depend on their batch.
3. The p-value is the share of simulated honest persons, with as many times, whose Bayes factor is as large.
"""

from __future__ import annotations

from itertools import product

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import expit, log_ndtr, log_softmax, ndtr, ndtri_exp

from bayes_spfa._analysis.spreads import SPREAD_MASSES, Residuals, Spreads, log_row_sums
from bayes_spfa._basics.types import Array

#: The shares of a person's times that are the shorter ones, with their prior chances. The last is a few long times.
_SHARES = {0.15: 0.25, 0.3: 0.35, 0.5: 0.2, 0.8: 0.1}
#: In the model's SDs. On real tests, a fifth of the time is 2 to 5 of them.
_GAPS = (2.5, 3.5, 5.0, 8.0)
#: The remaining prior chance is that of erratic times, with so many times the spread of a person 2 SDs up.
_ERRATIC = np.geomspace(1.3, 5, 8)
#: The logits between which the share of aberrant persons lies: next to none, and a quarter.
_ABERRANT = (-12.0, -np.log(3))
_ROUNDS = 4  # of EM
#: Honest persons are simulated for these degrees of freedom, and their quantiles are interpolated in between.
_FREEDOMS = np.unique(np.rint(1.4 ** np.arange(30)))
#: So many persons, unless they would have more times than this; and how many are judged at a time.
_PERSONS, _MOST_CELLS, _AT_ONCE = 20_000, 2_000_000, 1000
#: The normal scores of their quantiles. Beyond the last, the log Bayes factor has an exponential tail.
_SCORES = np.linspace(-3.5, 2.7, 63)


class Patterns:
    """The aberrant ones, beside the honest work of a population."""

    def __init__(self, spreads: Spreads) -> None:
        errors, values, masses = spreads.errors, spreads.values[::2], log_softmax(SPREAD_MASSES[::2])
        tables = [errors.log_chances(np.exp(2 * spreads.log_sd) * _ERRATIC)]
        priors = [np.full(len(_ERRATIC), np.log((1 - sum(_SHARES.values())) / len(_ERRATIC)))]
        for (share, prior), gap in product(_SHARES.items(), _GAPS):
            short, rest = (errors.log_chances(values, shift) for shift in ((share - 1) * gap, share * gap))
            tables.append(np.logaddexp(short + np.log(share), rest + np.log1p(-share)))
            priors.append(masses + np.log(prior / len(_GAPS)))
        self._spreads, self._table, self._priors = spreads, np.hstack(tables), np.concatenate(priors)

    def evidence(self, counts: Array) -> Array:
        """Each person's log Bayes factor."""
        parts = np.array_split(counts, len(counts) // _AT_ONCE + 1)
        return np.concatenate(
            [log_row_sums(part @ self._table + self._priors) - self._spreads.loglik(part) for part in parts]
        )


def honest_spreads(counts: Array, weights: Array) -> Spreads:
    """From the fitted persons' `Residuals.counts`. If nobody has a residual, all are taken to work alike."""
    if not (known := (weights > 0) & counts.any(axis=1)).any():
        return Spreads()
    counts, weights = counts[known], weights[known]
    spreads = Spreads(0.2, 0.1).refitted(counts, weights)
    for _ in range(_ROUNDS - 1):
        honest = _chances_of_honesty(Patterns(spreads).evidence(counts), weights)
        if np.average(honest, weights=weights) > 0.999:
            break
        spreads = spreads.refitted(counts, weights * honest)
    return spreads


def _chances_of_honesty(evidence: Array, weights: Array) -> Array:
    """At the most likely share of aberrant persons."""

    def loss(logit: float) -> float:
        return -weights @ (np.logaddexp(0, logit + evidence) - np.logaddexp(0, logit))

    return expit(-evidence - minimize_scalar(loss, bounds=_ABERRANT).x)


class TimeFit:
    """The test. It keeps what it has simulated."""

    def __init__(self, spreads: Spreads) -> None:
        self._spreads, self._patterns = spreads, Patterns(spreads)
        self._references: dict[int, Array] = {}

    def columns(self, residuals: Residuals) -> Array:
        """The normal score of each person's p-value, that p-value, and their spread. NaN with under two times."""
        found, known = np.full((3, len(residuals.freedom)), np.nan), residuals.freedom > 0
        counts = residuals.counts()[known]
        log_p = self._log_p_values(self._patterns.evidence(counts), residuals.freedom[known])
        found[:, known] = ndtri_exp(log_p), np.exp(log_p), np.exp(self._spreads.estimates(counts)[:, 0])
        return found

    def _log_p_values(self, evidence: Array, freedom: Array) -> Array:
        places = np.interp(freedom, _FREEDOMS, np.arange(len(_FREEDOMS)))
        references = np.zeros((len(evidence), len(_SCORES) + 1))
        for place in np.unique([np.floor(places), np.ceil(places)]).astype(int).tolist():
            references += np.outer(np.maximum(1 - np.abs(places - place), 0), self._reference(place))
        quantiles, mean_excess, rows = references[:, :-1], references[:, -1], np.arange(len(evidence))
        above = (quantiles < evidence[:, None]).sum(axis=1).clip(1, len(_SCORES) - 1)
        low, high = quantiles[rows, above - 1], quantiles[rows, above]
        between = ((evidence - low) / np.maximum(high - low, 1e-9)).clip(0, 1)
        scores = np.interp(above - 1 + between, np.arange(len(_SCORES)), _SCORES)
        return log_ndtr(-scores) - np.maximum(evidence - quantiles[:, -1], 0) / mean_excess

    def _reference(self, place: int) -> Array:
        """At one of the degrees of freedom: the quantiles of honest persons' evidence, and its mean excess over the
        last. That counts as at least 1, which it tends to for any Bayes factor."""
        if place not in self._references:
            times = int(_FREEDOMS[place]) + 1
            persons = max(min(_PERSONS, _MOST_CELLS // times), _AT_ONCE)
            drawn = self._spreads.drawn(persons, times, np.random.default_rng(times))
            evidence = self._patterns.evidence(drawn.counts())
            quantiles = np.quantile(evidence, ndtr(_SCORES))
            mean_excess = evidence[evidence >= quantiles[-1]].mean() - quantiles[-1]
            self._references[place] = np.append(quantiles, max(mean_excess, 1.0))
        return self._references[place]
