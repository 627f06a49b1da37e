"""Learn from the data which times are too short: the rule of ``rapid="auto"``.

Three kinds of cell are looked for, each by its own evidence. `cutoffs` turns that into thresholds.

1. A *guess* is an answer that says nothing of ability: see ``guesses``.
2. A *skip* is a time without an answer, where short times lack answers far more often than other times do.
3. A *stray* time is one of far more short times than the rest of the item's distribution accounts for, as when a clock
   holds the last visit only, or one among times that are often skips. Its answer may be as good as any.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_spfa._basics.types import Array
from bayes_spfa._data.cleaning.cutoffs import RUNGS, below_rungs, cutoffs

LIMITS = np.r_[-np.inf, RUNGS[1:]]
PRIOR_CELLS = 200  # an item's slope, skips and tails are shrunk as if by so many cells of the other items
#: An excess is so many times the expected count. Evidence for it grows wherever there are over twice as many.
_EXCESS = 4.0
_FLANK = np.array([0.5, 1.25, 2.0])  # two bands, in SDs under the median, whose decline the tail must keep up
VERY_SHORT = int(np.searchsorted(RUNGS, np.log(0.25))) + 1  # the rungs of stray times, up to a quarter
_RIFE = 0.1  # skips are rife where they are in excess of this share too, so over a fifth of the times
_PARETO = 3.0  # the index of the heaviest tail that a time limit may hide


@dataclass(frozen=True, eq=False)
class Times:
    """The timed cells of a sample. ``item`` numbers the columns of times, each of which has some."""

    person: Array
    item: Array
    seconds: Array
    steps: Array  # by item: that of its clock if it is coarse, and otherwise 0

    @cached_property
    def counts(self) -> Array:
        return np.bincount(self.item)

    @cached_property
    def _among_ties(self) -> Array:
        """Spreads the cells that share an item and a time evenly over (0, 1)."""
        ties = pd.Series(self.item).groupby([self.item, self.seconds], sort=False)
        return ((ties.cumcount() + 0.5) / ties.transform("size")).to_numpy()

    @cached_property
    def _logs(self) -> Array:
        """Rounded times are spread over their step, so that they can be counted against a density."""
        steps = self.steps[self.item]
        lower, upper = np.maximum(self.seconds - steps / 2, 0), self.seconds + steps / 2
        return np.log(np.maximum(lower + (upper - lower) * self._among_ties, 1e-100))

    @cached_property
    def _quantiles(self) -> Array:
        """The median, the upper quartile and the longest of the log times, (3, items)."""
        quantiles = pd.Series(self._logs).groupby(self.item).quantile(np.array([0.5, 0.75, 1]))
        return quantiles.unstack().to_numpy().T

    @property
    def log_medians(self) -> Array:
        return self._quantiles[0]

    @cached_property
    def shares(self) -> Array:
        """The log of each time as a share of its item's median. A rounded one counts as the longest that it may be."""
        longest = np.maximum(self.seconds + self.steps[self.item] / 2, 1e-100)
        return np.log(longest) - self.log_medians[self.item]

    def seconds_at(self, rungs: Array) -> Array:
        """Each item's threshold for its readings; 0 for none."""
        return (np.exp(self.log_medians + LIMITS[rungs]) - self.steps / 2).clip(0)

    def below(self, chosen: Array, values: Array | None = None) -> Array:
        return below_rungs(self.item[chosen], self.shares[chosen], len(self.steps), values)

    @cached_property
    def short_counts(self) -> tuple[Array, Array]:
        """The times under each rung, and how many an ordinary test would have there.

        A person who hurries on most items may just be fast, so their times do not count.
        """
        shares = self._logs - self.log_medians[self.item]
        unhurried = pd.Series(shares).groupby(self.person).transform("median").to_numpy() >= RUNGS[-1]
        expected = np.maximum(*(np.diff(tail, prepend=0) for tail in self._tails(shares))).cumsum(axis=1)
        return self.below(unhurried), expected - expected[:, :1]

    def _tails(self, shares: Array) -> tuple[Array, Array]:
        """Log times may be skewed, or have heavy tails. So two counts under each rung are allowed for.

        1. The flank's decline, continued. That bounds the tail of any log-concave density.
        2. The long tail, mirrored.
        """
        sds = ((self._quantiles[1] - self.log_medians) / ndtri(0.75)).clip(1e-3)
        scores, depths = shares / sds[self.item], -RUNGS / sds[:, None]
        bands = np.searchsorted(_FLANK, -scores)
        inner, outer = (self._shrunk(np.bincount(self.item, bands == k)) + 0.5 for k in (1, 2))
        decline = np.minimum(outer / inner, 0.9)[:, None]
        widths = ((depths - _FLANK[1]) / (_FLANK[2] - _FLANK[1])).clip(-2)
        continued = outer[:, None] * decline**widths / (1 - decline)
        at_limit = self.seconds == pd.Series(self.seconds).groupby(self.item).transform("max").to_numpy()
        scores = np.where(at_limit, scores * self._among_ties ** (-1 / _PARETO), scores)
        long = scores > 0
        mirrored = below_rungs(self.item[long], -(scores * sds[self.item])[long], len(sds))
        pooled = np.searchsorted(np.sort(-scores[long]), -depths) / len(scores)
        return continued, self._shrunk(mirrored.T, pooled.T).T

    def _shrunk(self, counts: Array, pooled: Array | None = None) -> Array:
        """Counts by item, drawn towards the share that all items have."""
        pooled = counts.sum() / len(self.item) if pooled is None else pooled
        return self.counts * (counts + PRIOR_CELLS * pooled) / (self.counts + PRIOR_CELLS)


def excess_evidence(counts: Array, expected: Array) -> Array:
    """The evidence for an excess. What is expected is itself counted, so the two are split as by a coin."""
    return counts * np.log(2 * _EXCESS / (1 + _EXCESS)) + expected * np.log(2 / (1 + _EXCESS))


def stray_rungs(times: Times, guesses: Array) -> Array:
    """Each item's rung for stray times, judged by the times above its rung for ``guesses``."""
    above = np.maximum(np.arange(VERY_SHORT), guesses[:, None])
    counts, expected = (np.take_along_axis(table, above, axis=1) for table in times.short_counts)
    counts, expected = counts - counts[:, :1], expected - expected[:, :1]
    rungs = cutoffs(excess_evidence(counts, expected), counts, times.log_medians)
    return rungs * (rungs > guesses)


def skip_rungs(times: Times, unanswered: Array) -> tuple[Array, Array]:
    """Each item's rung for the times that a mask selects as having no answer, and its rung for all times.

    Under the second, skipping is so common that a time is none spent on the task, even if an answer was left behind.
    """
    usual = times.shares >= RUNGS[-1]
    lacking, total = (np.bincount(times.item, usual & chosen) for chosen in (unanswered, True))
    rates = (lacking + PRIOR_CELLS * (lacking.sum() + 1) / (total.sum() + 1)) / (total + PRIOR_CELLS)
    skips, counts = times.below(unanswered), times.below(~usual)
    rife = excess_evidence(skips, rates.clip(_RIFE)[:, None] * counts)[:, :VERY_SHORT]
    return (
        cutoffs(excess_evidence(skips, rates[:, None] * counts), skips, times.log_medians),
        cutoffs(rife, counts[:, :VERY_SHORT], times.log_medians),
    )
