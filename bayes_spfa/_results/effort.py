"""Tables of who guessed, and where."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bayes_spfa._analysis.conduct.effort import TimedAnswers
from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._data import Data
from bayes_spfa._data.cells import RAPID
from bayes_spfa._data.contents import effort_counts, every_time

#: Below this a person's effort is commonly called low.
LOW_EFFORT = 0.9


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
    columns = {
        "effort": 1 - rapid / np.where(answers, answers, np.nan),
        "n_rapid": rapid,
        "n_answers": answers,
    }
    return pd.DataFrame(columns, data.ids)


def _by_group(data: Data) -> pd.DataFrame:
    persons, groups, count = _by_person(data), np.asarray(data.groups), len(data.recipe.groups)
    counted = persons["effort"].notna().to_numpy() & (groups >= 0)
    persons, groups, weights = persons[counted], groups[counted], _weights(data)[counted]
    shares = {
        "effort": persons["effort"],
        "share_guessers": persons["n_rapid"] > 0,
        "share_low_effort": persons["effort"].round(9) < LOW_EFFORT,
    }
    columns = {"n": np.bincount(groups, minlength=count)}
    columns |= {
        name: _weighted_means(groups, values.to_numpy(), weights, count) for name, values in shares.items()
    }
    columns |= {
        name: np.bincount(groups, persons[name], count).astype(np.int64) for name in ("n_rapid", "n_answers")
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
    rows, size = (
        groups[times.person].astype(np.int64) * times.n_variables + times.variable,
        count * times.n_variables,
    )
    rapid = times.marked(RAPID)
    columns = {
        "position": np.tile(np.arange(1, times.n_variables + 1), count),
        "effort": _weighted_means(rows, ~rapid, _weights(data)[times.person], size),
        "n_rapid": np.bincount(rows[rapid], minlength=size),
        "n_answers": np.bincount(rows, minlength=size),
    }
    return pd.DataFrame(columns)


def _weights(data: Data) -> Array:
    return np.ones(data.n_persons) if data.weights is None else data.weights


def _weighted_means(labels: Array, values: Array, weights: Array, count: int) -> Array:
    totals = np.bincount(labels, weights, count)
    return np.bincount(labels, weights * values, count) / np.where(totals > 0, totals, np.nan)
