"""How evenly each person works.

The model gives all persons of one slowness the same distribution of log times, but real persons differ in it. The
tests of persons therefore build a residual time from three things:

1. An error from a t distribution with its own scale and tail on each side (Zhu & Galbraith, 2010), so that a stray
   time, such as anyone may have, is not taken for uneven work.
2. The person's *spread*, which multiplies their errors. Its log is normal in the population.
3. The person's *lean*, which widens one side and narrows the other: some stray more to short times, and some to long
   ones. It is normal too. Without it, a long test would find nearly everyone's shape unusual.

Residuals are counted in bins. A person's log-likelihood at each lean and spread is then their counts times a table.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_ndtr, log_softmax, ndtri_exp, softmax

from bayes_spfa._basics.types import Array

#: The bins' middles reach 21 of the model's SDs. They are even on the scale of asinh, and so wider in the tails.
_STEP, _BINS_PER_SIDE = 0.075, 50
_BINS = np.sinh(_STEP * np.arange(-_BINS_PER_SIDE, _BINS_PER_SIDE + 1))
#: The nodes of the lean and of the log spread, in their SDs, and the logs of their masses.
_LEAN_NODES, _SPREAD_NODES = np.linspace(-3, 3, 9), np.linspace(-4, 4, 25)
_LEAN_MASSES, SPREAD_MASSES = log_softmax(-(_LEAN_NODES**2) / 2), log_softmax(-(_SPREAD_NODES**2) / 2)
_MASSES = np.add.outer(_LEAN_MASSES, SPREAD_MASSES).ravel()
#: In a person's mean, a residual counts as at most so many of their SDs. Or one stray time would shift all the others.
_FARTHEST = 2.0
#: Of the two variances in `Spreads`, and of the `Errors`. At a variance of 0 all nodes coincide, so the gradient by way
#: of the table would never lead away from it.
_BOUNDS = [(1e-5, 1.0), (1e-5, 1.0), (-2.0, 2.0), (-3.0, 1.0), (-3.0, 1.0), (1e-4, 1.0), (1e-4, 1.0)]
#: In a fit, a person counts for at most so many times, or their likelihood would fall between the nodes.
_MOST_FREEDOM = 150
_NUDGE = 1e-8
_AT_ONCE = 20_000  # cells


def log_row_sums(logs: Array) -> Array:
    """SciPy's ``logsumexp`` along the rows of finite values, in a fraction of its time."""
    tops = logs.max(axis=1)
    shifted = logs - tops[:, None]
    return tops + np.log(np.exp(shifted, out=shifted).sum(axis=1))


class Residuals(NamedTuple):
    """Of some persons' log times, in the model's SDs: about each person's mean, and enlarged for what was fitted."""

    bins: Array  # of each cell
    person: Array  # of each cell
    freedom: Array  # of each person: the number of their times, less what their factors take up

    @classmethod
    def of(cls, values: Array, person: Array, freedom: Array) -> Residuals:
        counts = np.bincount(person, minlength=len(freedom))

        def person_mean(of_cells: Array) -> Array:
            return (np.bincount(person, of_cells, len(freedom)) / np.maximum(counts, 1))[person]

        values = values - person_mean(values)
        farthest = _FARTHEST * np.sqrt(person_mean(values**2))
        values -= person_mean(values.clip(-farthest, farthest))
        values *= np.sqrt(counts / np.maximum(freedom, 1))[person]
        bins = (np.rint(np.arcsinh(values) / _STEP).astype(int) + _BINS_PER_SIDE).clip(0, len(_BINS) - 1)
        return cls(bins, person.astype(np.int64), freedom)

    @property
    def worth(self) -> Array:
        """What one cell of each person counts for, as they are not independent."""
        return self.freedom / np.maximum(np.bincount(self.person, minlength=len(self.freedom)), 1)

    def counts(self) -> Array:
        """(persons, bins). A row sums to the person's degrees of freedom."""
        counts = np.bincount(self.person * len(_BINS) + self.bins, minlength=len(self.freedom) * len(_BINS))
        return counts.reshape(-1, len(_BINS)) * self.worth[:, None]


class Errors(NamedTuple):
    """Their distribution at the median spread. A tail is 1 over the degrees of freedom."""

    mode: float = 0.0
    log_scale_below: float = 0.0
    log_scale_above: float = 0.0
    tail_below: float = 0.1
    tail_above: float = 0.1

    def leaning(self, lean: float) -> Errors:
        """The mode moves so that the mean stays, were both sides normal."""
        before = np.array([self.log_scale_below, self.log_scale_above])
        after = before + np.array([lean, -lean])
        wider_below, wider_above = np.exp(after) - np.exp(before)
        mode = self.mode + np.sqrt(2 / np.pi) * (wider_below - wider_above)
        return Errors(mode, after[0], after[1], self.tail_below, self.tail_above)

    def log_chances(self, spreads: Array, shift: float = 0.0, points: Array = _BINS) -> Array:
        """Of the bins, or of other points that are even in asinh: (points, spreads)."""
        distances = (points[:, None] - shift) / spreads - self.mode
        below = distances < 0
        scale = np.where(below, np.exp(self.log_scale_below), np.exp(self.log_scale_above))
        tail = np.where(below, self.tail_below, self.tail_above)
        log_density = -(1 + tail) / (2 * tail) * np.log1p(tail * (distances / scale) ** 2)
        logs = log_density + np.log1p(points**2)[:, None] / 2
        return logs - log_row_sums(logs.T)


@dataclass(frozen=True, eq=False)
class Spreads:
    """The distribution of honest persons' residual times."""

    log_sd: float = 0.0  # of the spread
    lean_sd: float = 0.0
    errors: Errors = Errors()  # noqa: RUF009 (a tuple)

    def refitted(self, counts: Array, weights: Array) -> Spreads:
        """By weighted maximum likelihood, starting from these values."""

        def at(values: Array) -> Spreads:
            log_sd, lean_sd = np.sqrt(values[:2]).tolist()
            return Spreads(log_sd, lean_sd, Errors(*values[2:].tolist()))

        def loss(values: Array) -> tuple[float, Array]:
            table = at(values).table
            logs = counts @ table + _MASSES
            loglik = log_row_sums(logs)
            by_table = (counts.T * shares) @ np.exp(logs - loglik[:, None])
            gradient = [np.vdot(by_table, at(values + step).table - table) / _NUDGE for step in steps]
            return -shares @ loglik, -np.array(gradient)

        counts = counts * (_MOST_FREEDOM / np.maximum(counts.sum(axis=1), _MOST_FREEDOM))[:, None]
        shares, steps = weights / weights.sum(), _NUDGE * np.eye(len(_BOUNDS))
        start = np.array([self.log_sd**2, self.lean_sd**2, *self.errors])
        return at(minimize(loss, start, jac=True, method="SLSQP", bounds=_BOUNDS, tol=1e-6).x)

    @cached_property
    def values(self) -> Array:
        """The spread at its nodes, as a multiple of the median one."""
        return np.exp(self.log_sd * _SPREAD_NODES)

    @cached_property
    def table(self) -> Array:
        """The logs of the bins' chances, (bins, leans × spreads)."""
        return np.hstack([errors.log_chances(self.values) for errors in self._by_lean])

    @property
    def _by_lean(self) -> list[Errors]:
        return [self.errors.leaning(lean) for lean in self.lean_sd * _LEAN_NODES]

    def loglik(self, counts: Array) -> Array:
        """Of each person, whatever their lean and spread."""
        return log_row_sums(counts @ self.table + _MASSES)

    def _log_posterior(self, counts: Array) -> Array:
        """Of each person's spread, (persons, nodes)."""
        return log_softmax(_over_leans(counts @ self.table + _MASSES), axis=1)

    def estimates(self, counts: Array) -> Array:
        """The posterior means of each person's log spread and lean, (persons, 2)."""
        nodes = np.meshgrid(self.log_sd * _SPREAD_NODES, self.lean_sd * _LEAN_NODES)
        return softmax(counts @ self.table + _MASSES, axis=1) @ np.reshape(nodes, (2, -1)).T

    @property
    def _widths(self) -> Array:
        """The spread at its nodes, as a multiple of the model's, which is the root mean square of all persons'."""
        return self.values / np.sqrt(np.exp(SPREAD_MASSES) @ self.values**2)

    def allowed_for(self, z: Array, counts: Array) -> Array:
        """Each person's normal score, which took the model's spread, as it is under the posterior of their own."""
        log_tails = log_ndtr(-np.abs(z)[:, None] / self._widths) + self._log_posterior(counts)
        return -np.sign(z) * ndtri_exp(log_row_sums(log_tails))

    def widths_of_cells(self, residuals: Residuals) -> Array:
        """The SD that the person's other cells predict for each cell, as a multiple of the model's.

        The cell's own likelihood, averaged over the population's leans, is divided out of the person's posterior.
        """
        whole, person = self._log_posterior(residuals.counts()), residuals.person
        by_bin = _over_leans(self.table + _LEAN_MASSES.repeat(len(_SPREAD_NODES)))
        worth, variances = residuals.worth[person, None], np.empty(len(person))
        for cells in np.array_split(np.arange(len(person)), len(person) // _AT_ONCE + 1):
            others = whole[person[cells]] - worth[cells] * by_bin[residuals.bins[cells]]
            variances[cells] = softmax(others, axis=1) @ self._widths**2
        return np.sqrt(variances)

    def drawn(self, persons: int, times: int, rng: np.random.Generator) -> Array:
        """Simulated residuals, (persons, times)."""
        points, errors = np.sinh(np.linspace(-1, 1, 2001) * _STEP * _BINS_PER_SIDE), []
        for leaning, count in zip(self._by_lean, rng.multinomial(persons, np.exp(_LEAN_MASSES)), strict=True):
            chances = softmax(leaning.log_chances(np.ones(1), points=points)[:, 0])
            errors.append(rng.permutation(points.repeat(rng.multinomial(count * times, chances))))
        spreads = np.exp(rng.normal(0, self.log_sd, (persons, 1)))
        return spreads * np.concatenate(errors).reshape(persons, times)


def _over_leans(logs: Array) -> Array:
    """From (rows, leans × spreads) to (rows, spreads)."""
    by_lean = logs.reshape(len(logs), len(_LEAN_NODES), len(_SPREAD_NODES)).swapaxes(1, 2)
    return log_row_sums(by_lean.reshape(-1, len(_LEAN_NODES))).reshape(by_lean.shape[:2])
