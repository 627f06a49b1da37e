"""Which of the quick answers are guesses: those that say nothing of ability (the idea of Wise, 2019).

Being mostly wrong is not enough, as the weak are often quick.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import log_expit, logit, logsumexp

from bayes_spfa._basics.types import Array
from bayes_spfa._data.cleaning.cutoffs import CONVINCING, RUNGS, cutoffs, unless_exempt
from bayes_spfa._data.cleaning.haste import LIMITS, PRIOR_CELLS, VERY_SHORT, Times, excess_evidence

_CHANCES = np.array([0.03, 0.12, 0.25, 0.37, 0.5])  # the mean scores that guesses may have
_DOUBTS = (0.2, 0.1, 0.0)  # in turn, the evidence that each guess must bring
_FRINGE, _NOT_REFUTED = 0.25, -1.0  # up to this share of the accepted guesses are added on that evidence
_LIKELY = 3.0  # and more on this, one chance in twenty, as the test is then known to have guesses
_PRIOR_ANSWERS = 3  # a person's mean score is shrunk as if by so many average ones


@dataclass(frozen=True, eq=False)
class Answers:
    """The responses of the same sample. ``item`` numbers their columns."""

    person: Array
    item: Array
    score: Array  # from 0 to 1
    cell: Array  # of its time among the `Times`; −1 if it has none, or was scored by a rule


def guess_rungs(times: Times, answers: Answers) -> Array:
    """Each item's rung for guesses.

    1. Predict every answer from the person's score on their other, unhurried items.
    2. Propose a cluster of short times; then the times up to which chance predicts better, by less and less.
    3. Accept the answers that a proposal adds if they are convincingly unrelated to that score. Answers that are few,
       or nearly all wrong, cannot show that. So they need only not refute it where guesses are likely anyway: in a
       cluster whose accuracy is that of chance, or on the fringe of accepted guesses.
    4. If that finds none, look for persons who guess on the whole test.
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
    excess = excess_evidence(*times.short_counts)
    clustered = np.maximum.accumulate(excess, axis=1)
    items = np.arange(len(accepted))
    proposals = [(clustered, _DOUBTS[0]), *((evidence + clustered, doubt) for doubt in _DOUBTS)]
    for proposal, doubt in proposals:
        proposed = cutoffs(evidence + clustered, counts, times.log_medians, proposal - doubt * counts)
        rungs = np.maximum(accepted, proposed)
        added = (shares >= LIMITS[accepted][item]) & (shares < LIMITS[rungs][item])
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
    return accepted if accepted.any() else _whole_test_rungs(times, answers, shares)


def _whole_test_rungs(times: Times, answers: Answers, shares: Array) -> Array:
    """Persons who hurry throughout have no unhurried answers to be set against. They guess, and are not just fast, if
    their times form a cluster in which an answer says nothing of the person's other ones."""
    counts, expected = times.below(np.arange(len(times.item)))[:, :VERY_SHORT], times.short_counts[1]
    rungs = cutoffs(excess_evidence(counts, expected[:, :VERY_SHORT]), counts, times.log_medians)
    suspect = shares < LIMITS[rungs][times.item[answers.cell]]
    if not suspect.any():
        return 0 * rungs
    item, person, others = answers.item, answers.person, ~suspect
    surplus = _within(item, answers.score, others * 1.0)
    counts = np.bincount(person)[person]
    rest = (np.bincount(person, surplus)[person] - surplus) / (counts - 1 + _PRIOR_ANSWERS)
    gradient, information = np.sum(_slope_terms(item, rest, answers.score, others * 1.0), axis=1)
    usual = max(gradient / (information + 1e-12), 0)
    return rungs * (_against_slope(answers, rest, suspect, usual) > CONVINCING)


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
    trend = _regression(answers, shares.clip(RUNGS[VERY_SHORT], 0), brisk)
    return logit(means)[item] + lift + trend, lift


def _regression(answers: Answers, predictor: Array, chosen: Array) -> Array:
    """What a predictor adds to each score's logit, by slopes among the chosen cells that are drawn together."""
    item, counts = answers.item, np.bincount(answers.item, chosen)
    gradient, information = _slope_terms(item, predictor, answers.score, chosen * 1.0)
    prior = PRIOR_CELLS * information.sum() / max(counts.sum(), 1) + 1e-12
    slopes = (gradient + prior * gradient.sum() / (information.sum() + 1e-12)) / (information + prior)
    return slopes[item] * (predictor - (np.bincount(item, predictor * chosen) / counts.clip(1))[item])


def _unrelated(answers: Answers, lift: Array, suspect: Array, unhurried: Array) -> float:
    """The evidence that the suspect answers have no slope on ``lift``, against that of their persons' unhurried ones.

    Those persons are the control because the weakest, who are often quick, score near chance at any speed. The slope
    is of log-odds and within items, so it is unmoved if wrong answers are merely quicker.
    """
    suspects, controls = (np.bincount(answers.person, cells) for cells in (suspect, unhurried))
    weights = (suspects / controls.clip(1))[answers.person] * unhurried
    weights /= weights[suspects[answers.person] > 0].mean() or 1
    kept = weights > 0
    terms = _slope_terms(answers.item[kept], lift[kept], answers.score[kept], weights[kept])
    usual = np.clip(terms[0].sum() / (terms[1].sum() + 1e-12), 0, 1)
    # The lift is shrunk towards everybody's mean, but a suspect with few unhurried answers is like the other suspects.
    known = (controls / (controls + _PRIOR_ANSWERS))[answers.person]
    alike = lift[suspect].sum() / (known[suspect].sum() + 1e-12)
    return _against_slope(answers, lift + (1 - known) * alike, suspect, usual)


def _against_slope(answers: Answers, predictor: Array, suspect: Array, slope: float) -> float:
    """The log-likelihood ratio of no slope among the suspect answers to that one.

    It is divided by the persons' design effect, as one person who is misjudged would otherwise count many times.
    """
    item, cells = answers.item[suspect], np.ones(suspect.sum())
    lift, surplus = (_within(item, values[suspect], cells) for values in (predictor, answers.score))
    gradient, information = np.sum(_slope_terms(item, lift, surplus, cells), axis=1)
    products = lift * surplus
    effect = (np.bincount(answers.person[suspect], products) ** 2).sum() / (products @ products + 1e-300)
    return float(slope * (information * slope / 2 - gradient) / max(effect, 1))


def _within(item: Array, values: Array, weights: Array) -> Array:
    return values - (np.bincount(item, weights * values) / np.bincount(item, weights).clip(1))[item]


def _slope_terms(item: Array, predictor: Array, score: Array, weights: Array) -> tuple[Array, Array]:
    """By item, the gradient and the information of a logistic slope at 0, given the item's total (Mantel, 1963)."""
    totals = np.bincount(item, weights).clip(1)
    predictor, score = _within(item, predictor, weights), _within(item, score, weights)
    squares = np.bincount(item, weights * predictor**2) * np.bincount(item, weights * score**2)
    return np.bincount(item, weights * (predictor * score)), squares / (totals - 1).clip(1)
