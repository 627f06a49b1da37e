"""Person fit by times: do a person's residuals fall apart, or scatter further than even an uneven person's do?

1. The statistic is the Bayes factor of some aberrant patterns against honest work, as ``spreads`` describes it. No
   other has more power against those patterns on average (Levine & Drasgow, 1988). In most of them a share of the
   times lies a gap below the rest, which a test of the spread alone would take for uneven work.
2. Honest work is learnt from the fitted persons, as the larger part of a mixture with those patterns. So an aberrant
   person hardly counts in it, and a new person's result does not depend on their batch.
3. On some tests many persons have a few *stray* short times, from skips or second visits. That habit counts as honest
   too, at the rate at which the fitted persons have it. Where it is rare, it is flagged.
4. The p-value is the share of simulated honest persons, with as many times, whose Bayes factor is as large.
"""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import expit, log_ndtr, log_softmax, ndtr, ndtri_exp, softmax

from bayes_spfa._analysis.conduct.spreads import SPREAD_MASSES, Residuals, Spreads, log_row_sums
from bayes_spfa._basics.types import Array

#: The shares of a person's times that are the shorter ones, with their prior chances. The last is a few long times.
_SHARES = {0.15: 0.25, 0.3: 0.35, 0.5: 0.2, 0.8: 0.1}
#: In the model's SDs. On real tests, a fifth of the time is 2 to 5 of them.
_GAPS = (2.5, 3.5, 5.0, 8.0)
#: The remaining prior chance is that of erratic times, with so many times the spread of a person 2 SDs up.
_ERRATIC = np.geomspace(1.3, 5, 8)
#: The share of the times that are strays, for someone with that habit: the smallest cluster.
_STRAYS = min(_SHARES)
#: The logits between which the share of aberrant persons lies: next to none, and a quarter.
_ABERRANT = (-12.0, -np.log(3))
_ROUNDS, _ROUNDS_OF_SHARES = 4, 300  # of EM
#: Honest persons are simulated for these degrees of freedom, and their quantiles are interpolated in between.
_FREEDOMS = np.unique(np.rint(1.4 ** np.arange(30)))
#: So many persons, unless they would have more times than this; and how many are judged at a time.
_PERSONS, _MOST_CELLS, _AT_ONCE = 20_000, 2_000_000, 1000
#: The normal scores of their quantiles. Beyond the last, the log Bayes factor has an exponential tail.
_SCORES = np.linspace(-3.5, 2.7, 63)


class _Pattern(NamedTuple):
    table: Array  # the logs of the bins' chances, (bins, spreads)
    log_masses: Array  # of those spreads

    @classmethod
    def cluster(cls, spreads: Spreads, share: float, gap: float) -> _Pattern:
        """A share of the times lies a gap below the rest. Every other node of the spread will do."""
        short = spreads.errors.log_chances(spreads.values[::2], (share - 1) * gap)
        rest = spreads.errors.log_chances(spreads.values[::2], share * gap)
        table = np.logaddexp(short + np.log(share), rest + np.log1p(-share))
        return cls(table, log_softmax(SPREAD_MASSES[::2]))

    @classmethod
    def erratic(cls, spreads: Spreads) -> _Pattern:
        table = spreads.errors.log_chances(np.exp(2 * spreads.log_sd) * _ERRATIC)
        return cls(table, np.full(len(_ERRATIC), -np.log(len(_ERRATIC))))

    @classmethod
    def mixed(cls, patterns: list[_Pattern], chances: Array) -> _Pattern:
        log_masses = [pattern.log_masses + np.log(chances[k]) for k, pattern in enumerate(patterns)]
        return cls(np.hstack([pattern.table for pattern in patterns]), np.concatenate(log_masses))

    @classmethod
    def aberrant(cls, spreads: Spreads) -> _Pattern:
        clusters = [cls.cluster(spreads, share, gap) for share, gap in product(_SHARES, _GAPS)]
        chances = np.repeat(list(_SHARES.values()), len(_GAPS)) / len(_GAPS)
        return cls.mixed([*clusters, cls.erratic(spreads)], np.append(chances, 1 - chances.sum()))

    def loglik(self, counts: Array) -> Array:
        parts = np.array_split(counts, len(counts) // _AT_ONCE + 1)
        return np.concatenate([log_row_sums(part @ self.table + self.log_masses) for part in parts])


def _honest_spreads(counts: Array, weights: Array) -> Spreads:
    spreads = Spreads(0.2, 0.1).refitted(counts, weights)
    for _ in range(_ROUNDS - 1):
        evidence = _Pattern.aberrant(spreads).loglik(counts) - spreads.loglik(counts)
        honest = _chances_of_honesty(evidence, weights)
        if np.average(honest, weights=weights) > 0.999:
            break
        spreads = spreads.refitted(counts, weights * honest)
    return spreads


def _chances_of_honesty(evidence: Array, weights: Array) -> Array:
    """At the most likely share of aberrant persons."""

    def loss(logit: float) -> float:
        return -weights @ (np.logaddexp(0, logit + evidence) - np.logaddexp(0, logit))

    return expit(-evidence - minimize_scalar(loss, bounds=_ABERRANT).x)


def _stray_rates(spreads: Spreads, counts: Array, weights: Array) -> Array:
    """The shares of the honest persons who have no strays, and who have them at each gap.

    The mixture has each larger cluster too, so that those who have one are not taken for persons with strays.
    """
    patterns = [_Pattern.cluster(spreads, share, gap) for share, gap in product(sorted(_SHARES), _GAPS)]
    patterns.append(_Pattern.erratic(spreads))
    logs = [spreads.loglik(counts), *(pattern.loglik(counts) for pattern in patterns)]
    likelihoods, mixture = softmax(np.column_stack(logs), axis=1), np.full(len(logs), 1 / len(logs))
    for _ in range(_ROUNDS_OF_SHARES):
        mixture *= (weights / (likelihoods @ mixture)) @ likelihoods / weights.sum()
    honest = mixture[: 1 + len(_GAPS)] + 1e-12
    return honest / honest.sum()


class TimeFit:
    """The test, from the fitted persons' `Residuals.counts`. If none has a residual, all are taken to work alike."""

    def __init__(self, counts: Array, weights: Array) -> None:
        self.spreads, self._stray_rates = Spreads(), softmax([0.0] + [-30.0] * len(_GAPS))
        if (known := (weights > 0) & counts.any(axis=1)).any():
            self.spreads = _honest_spreads(counts[known], weights[known])
            self._stray_rates = _stray_rates(self.spreads, counts[known], weights[known])
        strays = [_Pattern.cluster(self.spreads, _STRAYS, gap) for gap in _GAPS]
        self._strays = _Pattern.mixed(strays, self._stray_rates[1:])
        self._aberrant = _Pattern.aberrant(self.spreads)
        self._references: dict[int, Array] = {}

    def columns(self, residuals: Residuals) -> Array:
        """The normal score of each person's p-value, that p-value, and their spread. NaN with under two times."""
        columns, known = np.full((3, len(residuals.freedom)), np.nan), residuals.freedom > 0
        counts = residuals.counts()[known]
        log_p = self._log_p_values(self._evidence(counts), residuals.freedom[known])
        columns[:, known] = ndtri_exp(log_p), np.exp(log_p), np.exp(self.spreads.estimates(counts)[:, 0])
        return columns

    def _evidence(self, counts: Array) -> Array:
        """Each person's log Bayes factor."""
        without_strays = self.spreads.loglik(counts) + np.log(self._stray_rates[0])
        return self._aberrant.loglik(counts) - np.logaddexp(without_strays, self._strays.loglik(counts))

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
            rng, person = np.random.default_rng(times), np.arange(persons).repeat(times)
            gaps = rng.choice([0, *_GAPS], (persons, 1), p=self._stray_rates)
            values = self.spreads.drawn(persons, times, rng) - gaps * (rng.random((persons, times)) < _STRAYS)
            drawn = Residuals.of(values.ravel(), person, np.full(persons, times - 1.0))
            evidence = self._evidence(drawn.counts())
            quantiles = np.quantile(evidence, ndtr(_SCORES))
            mean_excess = evidence[evidence >= quantiles[-1]].mean() - quantiles[-1]
            self._references[place] = np.append(quantiles, max(mean_excess, 1.0))
        return self._references[place]
