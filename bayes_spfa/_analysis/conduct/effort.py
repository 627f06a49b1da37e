"""Answers beside their times: how often the quick ones are right, and whether they say anything about the person.

A guess is right by chance, whoever makes it. So the slope of an answer on the person's other answers falls to 0 where
guessing begins, even on an item so hard that accuracy does not fall.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from bayes_spfa._basics.types import Array
from bayes_spfa._data.cells import RAPID, UNANSWERED
from bayes_spfa._data.contents import Contents, every_response, every_time

#: A band of times needs so many answers.
FEWEST_ANSWERS = 20


@dataclass(frozen=True, eq=False)
class TimedAnswers:
    """The answers that were given and have a time. Each field has a value for each."""

    response: Array  # its variable's number
    time: Array  # that of its item's time, or its screen's
    seconds: Array
    guessed: Array
    score: Array  # as a share of the way from the item's lowest score to its highest
    usual: Array  # the mean score of the item's answers that were not guessed
    others: Array  # how far the person's other such answers lie above their items' means; NaN without any

    @classmethod
    def of(cls, data: Contents) -> TimedAnswers:
        answers, times = every_response(data), every_time(data)
        answers = answers.select(~answers.marked(UNANSWERED))
        shares = [
            np.subtract(each.scores, min(each.scores)) / (np.ptp(each.scores) or 1)
            for each in data.recipe.responses
        ]
        firsts = np.cumsum([0, *map(len, shares)])
        score = np.concatenate([[], *shares])[firsts[answers.variable] + answers.value.astype(int)]
        person, earnest = answers.person, ~answers.marked(RAPID)
        usual = _means(answers.variable, score, earnest)[answers.variable]
        surplus = np.where(earnest, score - usual, 0)
        count = np.bincount(person, earnest)[person] - earnest
        others = (np.bincount(person, surplus)[person] - surplus) / np.where(count, count, np.nan)
        time = data.recipe.time_of_responses[answers.variable]
        keys = times.person.astype(np.int64) * times.n_variables + times.variable  # they rise
        wanted = person.astype(np.int64) * times.n_variables + time
        cells = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        every = cls(answers.variable, time, times.value[cells], ~earnest, score, usual, others)
        return every.select((time >= 0) & (keys[cells] == wanted))

    def select(self, kept: Array) -> TimedAnswers:
        return TimedAnswers(*(getattr(self, field.name)[kept] for field in fields(self)))

    def accuracy(self, count: int, *, guessed: bool) -> Array:
        """For each of ``count`` times, the mean score of its guesses or of its other answers."""
        return _means(self.time, self.score, self.guessed == guessed, count)

    def by_band(self, bands: Array) -> pd.DataFrame:
        """A row for each band with enough answers.

        ``accuracy`` is their mean score, and ``usual`` that of the same items. ``information`` is their slope on the
        person's other answers, within items, over the slope that the same items' answers have when not guessed.
        """
        known = self.select(~np.isnan(self.others))
        sums = known.select(~known.guessed)._sums(int(self.response.max(initial=0)) + 1)
        usual_slopes = sums[0] / np.where(sums[1] > 0, sums[1], np.inf)
        rows = {}
        for band in np.flatnonzero(np.bincount(bands) >= FEWEST_ANSWERS):
            inside = self.select(bands == band)
            error = inside.score.std() / np.sqrt(len(inside.score))
            informed = inside.select(~np.isnan(inside.others))
            products, squares, scatter, freedom = informed._sums(len(usual_slopes))
            # Least squares of the scores on what the usual slopes predict.
            size, information, information_se = usual_slopes**2 @ squares, np.nan, np.nan
            if size > 0 and freedom.sum() >= FEWEST_ANSWERS / 2:
                information = usual_slopes @ products / size
                left = max(scatter.sum() - information**2 * size, 0)
                information_se = np.sqrt(left / (freedom.sum() - 1) / size)
            rows[band] = inside.score.mean(), error, inside.usual.mean(), information, information_se
        columns = ["accuracy", "accuracy_se", "usual", "information", "information_se"]
        return pd.DataFrame(list(rows.values()), np.array(list(rows), dtype=int), columns, dtype=float)

    def _sums(self, count: int) -> Array:
        """By response, around its means: of score × others, of others², of score², and the degrees of freedom."""
        everyone = np.ones(len(self.score))
        score, others = (
            values - _means(self.response, values, everyone)[self.response]
            for values in (self.score, self.others)
        )
        sums = np.array(
            [
                np.bincount(self.response, terms, count)
                for terms in (score * others, others**2, score**2, everyone)
            ]
        )
        sums[-1] = np.maximum(sums[-1] - 1, 0)
        return sums


def _means(labels: Array, values: Array, counted: Array, count: int = 0) -> Array:
    sizes = np.bincount(labels, counted, count)
    return np.bincount(labels, values * counted, count) / np.where(sizes, sizes, np.nan)
