"""Descriptive statistics of the fitted variables."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from bayes_spfa._basics.types import Array
from bayes_spfa._data.cells import RAPID, Cells
from bayes_spfa._data.labels import how_many
from bayes_spfa._data.recipe import Recipe, ResponseVariable, TimeVariable
from bayes_spfa._data.report import Notes

#: Guessing between two options is right half the time, where attempts are right about two times in three.
_GUESSING_SHARE = 0.75
_USUAL_CAP = 10  # seconds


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


def describe_rapid(cells: Cells, recipe: Recipe) -> pd.DataFrame:
    """The accuracy of the answers that are marked as rapid, and of the others: the mean share of the top score."""
    rapid, table = cells.marked(RAPID), np.full((len(recipe.responses), 5), np.nan)
    parts = zip(by_variable(cells.select(rapid)), by_variable(cells.select(~rapid)), strict=True)
    for row, variable, (marked, others) in zip(table, recipe.responses, parts, strict=True):
        shares = (np.array(variable.scores) - min(variable.scores)) / (np.ptp(variable.scores) or 1)
        row[:2] = recipe.rapid_seconds.get(variable.name, np.nan), len(marked[1])
        row[2:4] = [shares[own.astype(int)].mean() if len(own) else np.nan for _, own in (marked, others)]
        row[4] = len(marked[1]) + len(others[1])
    columns = ["threshold_seconds", "n_rapid", "accuracy_rapid", "accuracy_others", "n"]
    return _frame(table, recipe.responses, columns).astype({"n_rapid": "int64"})


def note_rapid(recipe: Recipe, cells: Cells, notes: Notes) -> None:
    """Guesses are right far less often than the other answers to the same items."""
    table = describe_rapid(cells, recipe).dropna(subset=["accuracy_rapid", "accuracy_others"])
    if not (count := int(table["n_rapid"].sum())):
        notes.add("rapid", "", 1, "No answer is fast enough to be marked as a rapid guess.")
        return
    marked, expected = table[["accuracy_rapid", "accuracy_others"]].T @ table["n_rapid"] / count
    persons = len(np.unique(cells.person[cells.marked(RAPID)]))
    message = (
        f"{how_many(count, 'answer')} of {how_many(persons, 'person')} {'is' if count == 1 else 'are'} marked as "
        f"rapid. Of them {marked:.0%} are right, against {expected:.0%} of the other answers to the same items."
    )
    doubtful = marked - 2 * np.sqrt(0.25 / count) > _GUESSING_SHARE * expected
    if doubtful:
        message += (
            " So they are not guesses. The times may be those of a last visit, or the thresholds too long."
        )
    if isinstance(recipe.spec.rapid, str) and not recipe.spec.rapid_cap:
        longer = sum(seconds > _USUAL_CAP for seconds in recipe.rapid_seconds.values())
        cap = f" Wise and Ma's cap, rapid_cap = {_USUAL_CAP}, would shorten {how_many(longer, 'threshold')}."
        message += cap * bool(longer)
    notes.add("rapid_not_guesses" if doubtful else "rapid", "", count, message, warning=doubtful)


def _correlation(first: Array, second: Array) -> float:
    return float(np.corrcoef(first, second)[0, 1]) if np.ptp(first) and np.ptp(second) else np.nan


def _frame(
    table: Array, variables: Sequence[ResponseVariable | TimeVariable], columns: list[str]
) -> pd.DataFrame:
    index = pd.Index([variable.name for variable in variables], name="item")
    return pd.DataFrame(table, index=index, columns=columns).astype({"n": "int64"})
