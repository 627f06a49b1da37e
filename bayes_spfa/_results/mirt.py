"""A fit's items and responses as the R package mirt takes them (Chalmers, 2012).

mirt numbers an item's categories in the order of their codes in the column that it is given. So an item can be stated
for the user's own column only if that holds the fitted responses, in the order of their scores or in its reverse.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_spfa._basics.types import Array
from bayes_spfa._data import Data, ResponseVariable
from bayes_spfa._data.keys import EVERY_ITEM
from bayes_spfa._data.labels import Label, listing
from bayes_spfa._parts.anchors.parametric import Parametric


class Column(NamedTuple):
    name: str
    is_reversed: bool  # whether its codes fall as the score rises


def item_table(data: Data, curves: list[Parametric]) -> pd.DataFrame:
    """``curves`` have their categories in the order of the scores."""
    columns, rows = _columns(data), []
    for item, column, curve in zip(data.response_items, columns, curves, strict=True):
        stated = curve.reversed() if column.is_reversed else curve
        rows.append({"item": item, "column": column.name, "itemtype": stated.model, **_parameters(stated)})
    table = pd.DataFrame(rows).assign(rmsd=[curve.rmsd for curve in curves])
    if any(column.is_reversed for column in columns):
        table["reversed"] = [column.is_reversed for column in columns]
    return table


def scored_responses(data: Data) -> pd.DataFrame:
    """The columns that `item_table` names, with the categories numbered from 0."""
    positions, scored = data.responses.dense(), {}
    for k, (response, column) in enumerate(zip(data.recipe.responses, _columns(data), strict=True)):
        ranks = np.argsort(_by_score(response)[:: -1 if column.is_reversed else 1])
        scored[column.name] = pd.Series(positions[:, k]).map(dict(enumerate(ranks))).astype("Int64")
    return pd.DataFrame(scored).set_axis(data.ids)


def obstacles(data: Data) -> list[str]:
    """What would make mirt's scores differ from the fit's, each with what to do."""
    notes = []
    if changed := [response.name for response in data.recipe.responses if _direction(data, response) is None]:
        notes.append(
            f"The file does not hold the responses of {listing(changed)} as they were fitted, so mirt needs the scored "
            "ones. Give it fit.mirt_responses(), or the file of to-mirt --responses, whose columns the table names."
        )
    sizes = np.array([len(response.scores) for response in data.recipe.responses])
    used = np.zeros((len(sizes), sizes.max()), dtype=bool)
    used[data.responses.variable, data.responses.value.astype(np.intp)] = True
    if short := [data.response_items[k] for k in np.flatnonzero(used.sum(axis=1) < sizes)]:
        notes.append(
            f"Nobody used some category of {listing(short)}, and mirt would renumber the others. Build its model on "
            "responses that have them all, and score these with fscores(response.pattern = )."
        )
    return notes


def _parameters(curve: Parametric) -> dict[str, float]:
    """A nominal item's last scoring value is the number of steps."""
    intercepts, slopes = curve.lines.T
    if len(slopes) == 2:
        return {"a1": slopes[1], "d": intercepts[1], "g": curve.asymptotes[0], "u": curve.asymptotes[1]}
    steps = {f"d{k}": intercept for k, intercept in enumerate(intercepts) if k or not curve.graded}
    if curve.graded:
        return {"a1": slopes[1], **steps}
    slope = slopes[-1] / (len(slopes) - 1)
    scoring = np.arange(len(slopes)) if curve.model == "gpcm" else slopes / slope
    return {"a1": slope, **{f"ak{k}": value for k, value in enumerate(scoring)}, **steps}


def _by_score(response: ResponseVariable) -> Array:
    return np.argsort(response.scores, kind="stable")


def _columns(data: Data) -> list[Column]:
    """All are the file's own, or none. Scored ones get new names, so that the file cannot be taken for them."""
    recipe = data.recipe
    directions = [_direction(data, response) for response in recipe.responses]
    if None in directions:
        return [Column(f"{item}_scored", False) for item in data.response_items]
    names = {} if recipe.spec.item else {item.name: item.response_column for item in recipe.items}
    pairs = zip(data.response_items, directions, strict=True)
    return [Column(names.get(item) or item, direction == -1) for item, direction in pairs]


def _direction(data: Data, response: ResponseVariable) -> int | None:
    """1 or −1 if the file's codes rise or fall with the score, and stand for one category each."""
    codes = _written_codes(data, response)
    if codes is None or any(isinstance(code, str) for code in codes):
        return None
    signs = set(np.sign(np.diff(np.array(codes)[_by_score(response)])))
    return int(signs.pop()) if len(signs) == 1 else None


def _written_codes(data: Data, response: ResponseVariable) -> list[Label] | None:
    """Each category's code in the file, unless it may have several, or some cell was changed or set aside."""
    spec, item = data.recipe.spec, response.name
    kinds = {note.kind for note in data.notes if note.item == item}
    rules = spec.recode.get(EVERY_ITEM, {}) | spec.recode.get(item, {})
    has_missing_codes = spec.missing.keys() - {"times"} or None in rules.values()
    aside = data._trimmed
    has_guesses = aside is not None and (aside.variable == data.response_items.index(item)).any()
    is_rescored = (
        spec.preset or spec.omitted or spec.not_reached or spec.timeout_response not in (None, "keep")
    )
    if (
        is_rescored
        or item in spec.testlets
        or item in spec.bins
        or has_guesses
        or kinds & {"answer_key", "trimmed", "unseen_category"}
        or ("missing_response" in kinds and has_missing_codes)
    ):
        return None
    if "recoded" not in kinds:
        return list(response.categories)
    sources = [
        [old for old, new in ({category: category} | rules).items() if new == category]
        for category in response.categories
    ]
    return [codes[0] for codes in sources] if all(len(codes) == 1 for codes in sources) else None
