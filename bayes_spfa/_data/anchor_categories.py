"""Putting responses in the categories of their anchors, of which a later cohort may not have used all."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import product

import numpy as np

from bayes_spfa._data.cells import Cells
from bayes_spfa._data.contents import AnyContents
from bayes_spfa._data.labels import Label, caseless, listing
from bayes_spfa._data.recipe import Recipe, ResponseVariable
from bayes_spfa._data.report import Notes


def shared_codings(anchors: Iterable[ResponseVariable], recipe: Recipe) -> dict[str, ResponseVariable]:
    """For each anchor that the data's response agrees with, that response with all the anchor's categories.

    An anchor from a table has no categories, only the scores 0, 1, ….
    """
    responses = {response.name: response for response in recipe.responses}
    pairs = [(anchor, responses[anchor.name]) for anchor in anchors if anchor.name in responses]
    first_code = _first_code([pair for pair in pairs if not pair[0].categories and len(pair[0].scores) > 2])
    codings = {}
    for anchor, response in pairs:
        is_reversed = any(member in recipe.spec.reverse for member in recipe.members(anchor.name))
        if anchor.categories:
            coding = anchor if _is_part_of(anchor, response, is_reversed) else None
        else:
            coding = _counted_out(response, len(anchor.scores), first_code, is_reversed)
        if coding:
            codings[anchor.name] = coding
    return codings


def on_categories(data: AnyContents, codings: Mapping[str, ResponseVariable]) -> AnyContents:
    """The same answers, as positions among those categories. The data report names the ones that nobody used."""
    before = data.recipe.responses
    after = tuple(codings.get(response.name, response) for response in before)
    if after == before:
        return data
    notes, positions = Notes(), np.zeros((len(before), max(len(old.categories) for old in before)))
    for row, old, new in zip(positions, before, after, strict=True):
        places = [_answers(new).index(answer) for answer in _answers(old)]
        row[: len(places)] = places
        unused = [label for place, label in enumerate(new.categories) if place not in places]
        message = f"Nobody is in category {listing(unused)}, which the anchor has; it keeps its curve."
        notes.add("anchor_category", new.name, len(unused), message)

    def moved(cells: Cells) -> Cells:
        return replace(cells, value=positions[cells.variable, cells.value.astype(np.intp)])

    members = {response.name: response.member_categories for response in after}
    numbered_alike = tuple(
        full
        for full in data.recipe.full_responses
        if members.get(full.name, ()) in ((), full.member_categories)
    )
    return replace(
        data,
        responses=moved(data.responses),
        _trimmed=data._trimmed and moved(data._trimmed),
        recipe=replace(data.recipe, responses=after, full_responses=numbered_alike),
        notes=(*data.notes, *notes),
    )


def with_constants_fitted(data: AnyContents, anchors: Mapping[str, ResponseVariable]) -> AnyContents:
    """With the constant responses that agree with an anchor among the fitted ones, ready for `on_categories`.

    An item that a whole cohort got right says as much about each of them as it did on the anchors' scale.
    """
    recipe, full = data.recipe, {response.name: response for response in data.recipe.full_responses}
    lone = tuple(
        replace(full[constant.name], categories=(constant.category,), scores=(constant.score,))
        for constant in recipe.constants
    )
    agreeing = shared_codings(anchors.values(), replace(recipe, responses=recipe.responses + lone))
    added = {response.name: response for response in lone if response.name in agreeing}
    if not added or data._unfitted_points is None:
        return data
    by_name = {response.name: response for response in recipe.responses} | added
    names = recipe.spec.variables_of(item.name for item in recipe.items)
    still_full = [coding for name, coding in full.items() if name not in added or coding.member_categories]
    after = replace(
        recipe,
        responses=tuple(by_name[name] for name in names if name in by_name),
        constants=tuple(constant for constant in recipe.constants if constant.name not in added),
        full_responses=tuple(still_full),
    )
    numbers, count = np.array(list(map(after.scored_names.index, recipe.scored_names))), len(after.responses)
    usual = np.array([added[name].scores[0] if name in added else np.nan for name in recipe.scored_names])
    points = data._unfitted_points
    is_usual = points.value == usual[points.variable]
    answers = replace(points.select(is_usual), value=np.zeros(is_usual.sum()))
    return replace(
        data,
        recipe=after,
        responses=data.responses.renumbered(numbers, count).joined(answers.renumbered(numbers, count)),
        _trimmed=data._trimmed and data._trimmed.renumbered(numbers, count),
        _unfitted_points=points.select(~is_usual).renumbered(numbers, len(numbers)),
        notes=tuple(
            note for note in data.notes if not (note.kind == "constant_response" and note.item in added)
        ),
    )


def _answers(response: ResponseVariable) -> list[tuple[Label, ...]]:
    """What each category stands for. The number of a testlet's pattern depends on which answers anyone gave."""
    if not response.member_categories:
        return [(caseless(label),) for label in response.categories]
    patterns = list(product(*response.member_categories[::-1]))
    return [tuple(map(caseless, patterns[int(number)])) for number in response.categories]


def _is_part_of(anchor: ResponseVariable, response: ResponseVariable, is_reversed: bool) -> bool:
    """Reversed scores count from the highest category that anyone chose, so they may all be off by one amount."""
    scores = dict(zip(_answers(anchor), anchor.scores, strict=True))
    gaps = np.array([scores.get(answer, np.nan) for answer in _answers(response)]) - response.scores
    return bool(np.allclose(gaps, gaps[0] * is_reversed))


def _first_code(pairs: list[tuple[ResponseVariable, ResponseVariable]]) -> int | None:
    """That of the lowest score: 0, or 1 if some item's codes reach its number of categories. None if both occur."""
    if not any(len(anchor.scores) in response.categories for anchor, response in pairs):
        return 0
    return None if any(0 in response.categories for _, response in pairs) else 1


def _counted_out(
    response: ResponseVariable, count: int, first_code: int | None, is_reversed: bool
) -> ResponseVariable | None:
    """With so many categories, in the order of their scores. Unused ones need codes that are the scores."""
    if len(response.categories) == count:
        pairs = sorted(zip(response.scores, response.categories, strict=True), key=lambda pair: pair[0])
        scores, categories = zip(*pairs, strict=True)
        return replace(response, categories=categories, scores=scores)
    if first_code is None or response.member_categories:
        return None
    codes = tuple(range(first_code, first_code + count))
    full = ResponseVariable(response.name, codes[::-1] if is_reversed else codes, tuple(map(float, codes)))
    return full if _is_part_of(full, response, is_reversed) else None
