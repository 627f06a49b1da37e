"""Descriptive statistics of the fitted variables."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from bayes_spfa._basics.types import Array
from bayes_spfa._data.cells import Cells
from bayes_spfa._data.recipe import ResponseVariable, TimeVariable


def by_variable(cells: Cells) -> Iterator[tuple[Array, Array]]:
    """Each variable's persons and values."""
    person = cells.person
    for places in cells.places():
        yield person[places], cells.value[places]


def describe_times(cells: Cells, variables: Sequence[TimeVariable]) -> pd.DataFrame:
    """Moments of the rescaled log times: skew = m₃ / m₂^1.5 and kurtosis = m₄ / m₂²."""
    total = np.bincount(cells.person, cells.value, cells.n_persons)
    table = np.full((len(variables), 7), np.nan)
    for row, time, (persons, values) in zip(table, variables, by_variable(cells), strict=True):
        row[5] = len(values)
        if len(values):
            row[0], row[6] = values.mean(), np.median(time.recorded_seconds(values))
        if len(values) and np.ptp(values):
            standard = (values - values.mean()) / values.std()
            square = standard * standard
            row[1:4] = values.std(ddof=1), np.mean(square * standard), np.mean(square * square)
            row[4] = _correlation(values, total[persons])
    return _frame(table, variables, ["mean", "sd", "skew", "kurtosis", "corr_total", "n", "median_seconds"])


def describe_responses(cells: Cells, variables: Sequence[ResponseVariable]) -> pd.DataFrame:
    """The share ``p_<category>`` of each category, and each item's correlation with the total score."""
    labels = list(dict.fromkeys(label for variable in variables for label in variable.categories))
    labels.sort(key=lambda label: (True, 0) if isinstance(label, str) else (False, label))
    columns = [(persons, values.astype(np.int8)) for persons, values in by_variable(cells)]
    total = np.zeros(cells.n_persons)
    for variable, (persons, values) in zip(variables, columns, strict=True):
        total[persons] += np.array(variable.scores)[values]
    table = np.full((len(variables), len(labels) + 2), np.nan)
    for row, variable, (persons, values) in zip(table, variables, columns, strict=True):
        row[-1] = len(values)
        if len(values):
            shares = np.bincount(values, minlength=len(variable.categories)) / len(values)
            row[[labels.index(label) for label in variable.categories]] = shares
            row[-2] = _correlation(np.array(variable.scores)[values], total[persons])
    return _frame(table, variables, [*(f"p_{label}" for label in labels), "corr_total", "n"])


def _correlation(first: Array, second: Array) -> float:
    return float(np.corrcoef(first, second)[0, 1]) if np.ptp(first) and np.ptp(second) else np.nan


def _frame(
    table: Array, variables: Sequence[ResponseVariable | TimeVariable], columns: list[str]
) -> pd.DataFrame:
    index = pd.Index([variable.name for variable in variables], name="item")
    return pd.DataFrame(table, index=index, columns=columns).astype({"n": "int64"})
