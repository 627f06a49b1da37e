"""Who guessed and where, how often the quick answers are right, and whether they say anything about the person.

A guess is right by chance, whoever makes it. So the slope of an answer on the person's other answers falls to 0 where
guessing begins, even on an item so hard that accuracy does not fall.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._data import Data
from bayes_spfa._data.cells import RAPID, UNANSWERED
from bayes_spfa._data.contents import Contents, effort_counts, every_response, every_time

#: A band of times needs so many answers.
FEWEST_ANSWERS = 20
#: Below this a person's effort is commonly called low.
LOW_EFFORT = 0.9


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
        scores = [np.array(response.scores) for response in data.recipe.responses]
        shares = [(points - points.min()) / (np.ptp(points) or 1) for points in scores]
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
        ones = np.ones(len(self.score))
        score = self.score - _means(self.response, self.score, ones)[self.response]
        others = self.others - _means(self.response, self.others, ones)[self.response]
        sums = [np.bincount(self.response, terms, count) for terms in (score * others, others**2, score**2)]
        return np.array([*sums, np.maximum(np.bincount(self.response, minlength=count) - 1, 0)])


def effort_table(data: Data, by: Any) -> pd.DataFrame:
    """As `Fit.effort`."""
    tables = {
        ("person",): _by_person,
        ("group",): _by_group,
        ("item",): _by_item,
        ("group", "item"): _by_group_and_item,
    }
    keys = tuple(sorted(map(str, by))) if isinstance(by, list | tuple) else (str(by),)
    if keys not in tables:
        raise InputError(f'by must be "person", "group", "item" or ["group", "item"], not {by!r}.')
    if "group" in keys and data.groups is None:
        raise InputError("effort by group needs groups. Name their column with group when reading the data.")
    return tables[keys](data)


def _by_person(data: Data) -> pd.DataFrame:
    rapid, answers = effort_counts(data).T
    effort = 1 - rapid / np.where(answers, answers, np.nan)
    return pd.DataFrame({"effort": effort, "n_rapid": rapid, "n_answers": answers}, data.ids)


def _by_group(data: Data) -> pd.DataFrame:
    persons, groups, count = _by_person(data), np.asarray(data.groups), len(data.recipe.groups)
    counted = persons["effort"].notna().to_numpy() & (groups >= 0)
    (effort, rapid, answers), groups = persons[counted].to_numpy().T, groups[counted]
    weights = _weights(data)[counted]
    columns = {
        "n": np.bincount(groups, minlength=count),
        "effort": _means(groups, effort, weights, count),
        "share_guessers": _means(groups, rapid > 0, weights, count),
        "share_low_effort": _means(groups, effort.round(9) < LOW_EFFORT, weights, count),
        "n_rapid": np.bincount(groups, rapid, count).astype(np.int64),
        "n_answers": np.bincount(groups, answers, count).astype(np.int64),
    }
    return pd.DataFrame(columns, pd.Index(list(data.recipe.groups), name="group"))


def _by_item(data: Data) -> pd.DataFrame:
    table, answers = _of_items(data, np.zeros(data.n_persons, dtype=int), 1), TimedAnswers.of(data)
    table["threshold_seconds"] = [data.recipe.rapid_seconds.get(name, np.nan) for name in data.time_items]
    table["accuracy_rapid"] = answers.accuracy(len(table), guessed=True)
    table["accuracy_others"] = answers.accuracy(len(table), guessed=False)
    return table.set_axis(pd.Index(data.time_items, name="item"))


def _by_group_and_item(data: Data) -> pd.DataFrame:
    index = pd.MultiIndex.from_product([list(data.recipe.groups), data.time_items], names=["group", "item"])
    return _of_items(data, np.asarray(data.groups), len(data.recipe.groups)).set_axis(index)


def _of_items(data: Data, groups: Array, count: int) -> pd.DataFrame:
    """A row for each of ``count`` groups and each time."""
    times = every_time(data)
    times = times.select(groups[times.person] >= 0)
    rows = groups[times.person].astype(np.int64) * times.n_variables + times.variable
    rapid, size = times.marked(RAPID), count * times.n_variables
    columns = {
        "position": np.tile(np.arange(1, times.n_variables + 1), count),
        "effort": _means(rows, ~rapid, _weights(data)[times.person], size),
        "n_rapid": np.bincount(rows[rapid], minlength=size),
        "n_answers": np.bincount(rows, minlength=size),
    }
    return pd.DataFrame(columns)


def _weights(data: Data) -> Array:
    return np.ones(data.n_persons) if data.weights is None else data.weights


def _means(labels: Array, values: Array, weights: Array, count: int = 0) -> Array:
    """For each label; NaN without any weight."""
    totals = np.bincount(labels, weights, count)
    return np.bincount(labels, values * weights, count) / np.where(totals, totals, np.nan)
