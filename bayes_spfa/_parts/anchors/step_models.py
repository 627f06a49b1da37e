"""Whether a table's b1, b2, … are partial credit steps or graded thresholds, where it does not say.

The same numbers give very different chances under the two, so the answers tell. Each reading gets the marginal
likelihood of the anchors' responses, in the normal population that suits it best.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize
from scipy.special import softmax

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._data import Data, ResponseVariable
from bayes_spfa._data.anchor_categories import on_categories, shared_codings
from bayes_spfa._data.labels import listing
from bayes_spfa._parts.anchors.parametric import Parametric

#: A reading must be this much likelier than the other, in logs.
_DECISIVE = np.log(1000)
_ABILITIES, _MOST_PERSONS = np.linspace(-8, 8, 81), 5000


def likelier_reading(
    source: str, readings: dict[str, list[Parametric]], data: Data
) -> tuple[dict[str, Parametric], list[str]]:
    """Each item's curve, and a sentence if there was a choice. Of two readings, the graded one is the second."""
    partial_credit, graded = ({item: curves[k] for item, curves in readings.items()} for k in (0, -1))
    answers = _answers(partial_credit, data) if any(len(curves) > 1 for curves in readings.values()) else {}
    open_items = [item for item in answers if len(readings[item]) > 1]
    if not open_items:
        return partial_credit, []
    gain = _loglik(graded, answers) - _loglik(partial_credit, answers)
    chosen, other = (graded, partial_credit) if gain > 0 else (partial_credit, graded)
    best = _loglik(chosen, answers)
    if abs(gain) < _DECISIVE or any(
        _loglik(chosen | {item: other[item]}, answers) > best + _DECISIVE for item in open_items
    ):
        raise InputError(
            f"In {source}, the b1, b2, … of {listing(open_items)} could be partial credit steps or graded "
            "thresholds, and the answers do not settle it. Add a column itemtype that says gpcm or graded."
        )
    model = "graded" if gain > 0 else "partial credit"
    return chosen, [
        f"The steps in {source} are read as those of {model} items, which the answers clearly favour."
    ]


def _answers(curves: dict[str, Parametric], data: Data) -> dict[str, Array]:
    """Of each item that the data have, some persons' categories; −1 where they gave none."""
    variables = (ResponseVariable(item, (), tuple(range(len(curve.lines)))) for item, curve in curves.items())
    codings, persons = shared_codings(variables, data.recipe), np.flatnonzero(data.responses.per_person)
    stride = int(np.ceil(len(persons) / _MOST_PERSONS)) or 1
    cells = on_categories(data, codings).responses.take(persons[::stride])
    table = np.nan_to_num(cells.dense(), nan=-1).astype(np.intp)
    return {item: table[:, k] for k, item in enumerate(data.response_items) if item in codings}


def _loglik(curves: dict[str, Parametric], answers: dict[str, Array]) -> float:
    logs = np.zeros((len(next(iter(answers.values()))), len(_ABILITIES)))
    for item, categories in answers.items():
        given = categories >= 0
        logs[given] += np.log(curves[item].chances(_ABILITIES) + 1e-300)[categories[given]]
    peaks = logs.max(axis=1, keepdims=True)
    likelihoods = np.exp(logs - peaks)

    def loss(population: Array) -> float:
        masses = softmax(-(((_ABILITIES - population[0]) / np.exp(population[1])) ** 2) / 2)
        return -np.log(likelihoods @ masses + 1e-300).sum()

    return float(peaks.sum() - minimize(loss, np.zeros(2), bounds=[(-4, 4), (-2, 1.5)]).fun)
