"""Learn from the data which times are too short: the rule of ``rapid="auto"``.

Three kinds of cell are looked for, each by its own evidence. `cutoffs` turns that into thresholds.

1. A *guess* is an answer that says nothing of ability (the idea of Wise, 2019). Being mostly wrong is not enough.
2. A *skip* is a time without an answer, where short times lack answers far more often than other times do.
3. A *stray* time is one of far more short times than the rest of the item's distribution accounts for, as when a clock
   holds the last visit only, or one among times that are often skips. Its answer may be as good as any.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import log_expit, logit, logsumexp, ndtri

from bayes_spfa._basics.types import Array
from bayes_spfa._data.cleaning.cutoffs import CONVINCING, RUNGS, below_rungs, cutoffs, unless_exempt

_CHANCES = np.array([0.03, 0.12, 0.25, 0.37, 0.5])  # the mean scores that guesses may have
_DOUBTS = (0.2, 0.1, 0.0)  # in turn, the evidence that each guess must bring
_FRINGE, _NOT_REFUTED = 0.25, -1.0  # up to this share of the accepted guesses are added on that evidence
_LIKELY = 3.0  # and more on this, one chance in twenty, as the test is then known to have guesses
_LIMITS = np.r_[-np.inf, RUNGS[1:]]
_PRIOR_ANSWERS = 3  # a person's mean score is shrunk as if by so many average ones
_PRIOR_CELLS = 200  # and an item's slope, skips and tails as if by so many cells of the other items
#: An excess is so many times the expected count. Evidence for it grows wherever there are over twice as many.
_EXCESS = 4.0
_FLANK = np.array([0.5, 1.25, 2.0])  # two bands, in SDs under the median, whose decline the tail must keep up
_VERY_SHORT = int(np.searchsorted(RUNGS, np.log(0.25))) + 1  # the rungs of stray times, up to a quarter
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
        return (
            pd.Series(self._logs).groupby(self.item).quantile(np.array([0.5, 0.75, 1])).unstack().to_numpy().T
        )

    @property
    def log_medians(self) -> Array:
        return self._quantiles[0]

    @cached_property
    def shares(self) -> Array:
        """The log of each time as a share of its item's median. A rounded one counts as the longest that it may be."""
        return (
            np.log(np.maximum(self.seconds + self.steps[self.item] / 2, 1e-100)) - self.log_medians[self.item]
        )

    def seconds_at(self, rungs: Array) -> Array:
        """Each item's threshold for its readings; 0 for none."""
        return (np.exp(self.log_medians + _LIMITS[rungs]) - self.steps / 2).clip(0)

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
        own = below_rungs(self.item[long], -(scores * sds[self.item])[long], len(sds))
        pooled = np.searchsorted(np.sort(-scores[long]), -depths) / len(scores)
        return continued, self._shrunk(own.T, pooled.T).T

    def _shrunk(self, counts: Array, pooled: Array | None = None) -> Array:
        """Counts by item, drawn towards the share that all items have."""
        pooled = counts.sum() / len(self.item) if pooled is None else pooled
        return self.counts * (counts + _PRIOR_CELLS * pooled) / (self.counts + _PRIOR_CELLS)


@dataclass(frozen=True, eq=False)
class Answers:
    """The responses of the same sample. ``item`` numbers their columns."""

    person: Array
    item: Array
    score: Array  # from 0 to 1
    cell: Array  # of its time among the `Times`; −1 if it has none, or was scored by a rule


def _excess(counts: Array, expected: Array) -> Array:
    """The evidence for an excess. What is expected is itself counted, so the two are split as by a coin."""
    return counts * np.log(2 * _EXCESS / (1 + _EXCESS)) + expected * np.log(2 / (1 + _EXCESS))


def stray_rungs(times: Times, guesses: Array) -> Array:
    """Each item's rung for stray times, judged by the times above its rung for ``guesses``."""
    above = np.maximum(np.arange(_VERY_SHORT), guesses[:, None])
    counts, expected = (np.take_along_axis(table, above, axis=1) for table in times.short_counts)
    counts, expected = counts - counts[:, :1], expected - expected[:, :1]
    rungs = cutoffs(_excess(counts, expected), counts, times.log_medians)
    return rungs * (rungs > guesses)


def skip_rungs(times: Times, unanswered: Array) -> tuple[Array, Array]:
    """Each item's rung for the times that a mask selects as having no answer, and its rung for all times.

    Under the second, skipping is so common that a time is none spent on the task, even if an answer was left behind.
    """
    usual = times.shares >= RUNGS[-1]
    lacking, total = (np.bincount(times.item, usual & chosen) for chosen in (unanswered, True))
    rates = (lacking + _PRIOR_CELLS * (lacking.sum() + 1) / (total.sum() + 1)) / (total + _PRIOR_CELLS)
    skips, counts = times.below(unanswered), times.below(~usual)
    rife = _excess(skips, rates.clip(_RIFE)[:, None] * counts)[:, :_VERY_SHORT]
    return (
        cutoffs(_excess(skips, rates[:, None] * counts), skips, times.log_medians),
        cutoffs(rife, counts[:, :_VERY_SHORT], times.log_medians),
    )


def guess_rungs(times: Times, answers: Answers) -> Array:
    """Each item's rung for guesses.

    1. Predict every answer from the person's score on their other, unhurried items.
    2. Propose a cluster of short times; then the times up to which chance predicts better, by less and less.
    3. Accept the answers that a proposal adds if they are convincingly unrelated to that score. Answers that are few,
       or nearly all wrong, cannot show that. So they need only not refute it where guesses are likely anyway: in a
       cluster whose accuracy is that of chance, or on the fringe of accepted guesses.
    """
    timed = answers.cell >= 0
    shares = np.where(timed, times.shares[answers.cell], np.inf)
    hurried, item = shares < RUNGS[-1], times.item[answers.cell]
    accepted = np.zeros(len(times.steps), dtype=np.intp)
    if not hurried.any() or hurried.all():
        return accepted
    logits, lift = _predicted_logits(answers, shares)
    cells, score, logits = answers.cell[hurried], answers.score[hurried], logits[hurried]
    counts, points = times.below(cells), times.below(cells, score)
    by_chance = points[..., None] * np.log(_CHANCES) + (counts - points)[..., None] * np.log1p(-_CHANCES)
    evidence = logsumexp(by_chance, axis=2) - np.log(len(_CHANCES))
    evidence -= times.below(cells, score * log_expit(logits) + (1 - score) * log_expit(-logits))
    excess = _excess(*times.short_counts)
    clustered = np.maximum.accumulate(excess, axis=1)
    items = np.arange(len(accepted))
    proposals = [(clustered, _DOUBTS[0]), *((evidence + clustered, doubt) for doubt in _DOUBTS)]
    for proposal, doubt in proposals:
        rungs = np.maximum(
            accepted, cutoffs(evidence + clustered, counts, times.log_medians, proposal - doubt * counts)
        )
        added = (shares >= _LIMITS[accepted][item]) & (shares < _LIMITS[rungs][item])
        if not added.any():
            continue
        if accepted.any():
            is_fringe = doubt > 0 and added.sum() < _FRINGE * counts[items, accepted].sum()
            needed = _NOT_REFUTED if is_fringe else _LIKELY
        else:
            signs = evidence[items, rungs].sum(), unless_exempt(excess[items, rungs]).sum()
            needed = 0.0 if min(signs) > CONVINCING else CONVINCING
        if _unrelated(answers, lift, added, ~hurried) > needed:
            accepted = rungs
    return accepted


def _predicted_logits(answers: Answers, shares: Array) -> tuple[Array, Array]:
    """Of each score; and the part of that which comes from the person's other unhurried answers."""
    item, person, unhurried = answers.item, answers.person, shares >= RUNGS[-1]
    means = (np.bincount(item, answers.score * unhurried) + 0.5) / (np.bincount(item, unhurried) + 1)
    surplus = (answers.score - means[item]) * unhurried
    others = np.bincount(person, unhurried)[person] - unhurried
    rest = (np.bincount(person, surplus)[person] - surplus) / (others + _PRIOR_ANSWERS)
    lift = _regression(answers, rest, unhurried)
    # Wrong answers may merely be quicker, or slower. That trend among the brisk ones is continued some way.
    brisk = unhurried & (shares < 0)
    trend = _regression(answers, shares.clip(RUNGS[_VERY_SHORT], 0), brisk)
    return logit(means)[item] + lift + trend, lift


def _regression(answers: Answers, predictor: Array, chosen: Array) -> Array:
    """What a predictor adds to each score's logit, by slopes among the chosen cells that are drawn together."""
    item, counts = answers.item, np.bincount(answers.item, chosen)
    gradient, information = _slope_terms(item, predictor, answers.score, chosen * 1.0)
    prior = _PRIOR_CELLS * information.sum() / max(counts.sum(), 1) + 1e-12
    slopes = (gradient + prior * gradient.sum() / (information.sum() + 1e-12)) / (information + prior)
    return slopes[item] * (predictor - (np.bincount(item, predictor * chosen) / counts.clip(1))[item])


def _unrelated(answers: Answers, lift: Array, suspect: Array, unhurried: Array) -> float:
    """The evidence that the suspect answers have no slope on ``lift``, against that of their persons' unhurried ones.

    Those persons are the control because the weakest, who are often quick, score near chance at any speed. The slope
    is of log-odds and within items, so it is unmoved if wrong answers are merely quicker.
    """
    suspects, controls = (np.bincount(answers.person, cells) for cells in (suspect, unhurried))
    owned = (suspects / controls.clip(1))[answers.person] * unhurried
    owned /= owned[suspects[answers.person] > 0].mean() or 1
    (gradient, information), (usual_gradient, usual_information) = (
        np.sum(_slope_terms(answers.item[kept], lift[kept], answers.score[kept], weights[kept] * 1.0), axis=1)
        for weights, kept in ((suspect, suspect), (owned, owned > 0))
    )
    usual = np.clip(usual_gradient / (usual_information + 1e-12), 0, 1)
    return float(usual * (information * usual / 2 - gradient))


def _slope_terms(item: Array, predictor: Array, score: Array, weights: Array) -> tuple[Array, Array]:
    """By item, the gradient and the information of a logistic slope at 0, given the item's total (Mantel, 1963)."""
    totals = np.bincount(item, weights).clip(1)
    x, y = (values - (np.bincount(item, weights * values) / totals)[item] for values in (predictor, score))
    xy, xx, yy = (np.bincount(item, weights * product) for product in (x * y, x * x, y * y))
    return xy, xx * yy / (totals - 1).clip(1)
