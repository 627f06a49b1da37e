"""The points of responses that the model cannot use, which still count in a person's total.

Such a response is to an item that everyone answered alike, or in a category that nobody in the fit chose.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes_spfa._data.cleaning.observations import Observed
from bayes_spfa._data.keys import for_item
from bayes_spfa._data.labels import Label, caseless, listing
from bayes_spfa._data.recipe import ConstantResponse, Recipe, ResponseVariable
from bayes_spfa._data.report import Notes
from bayes_spfa._data.spec import DataSpec


def with_constants(recipe: Recipe, responses: list[ResponseVariable], given: dict[str, Observed]) -> Recipe:
    """With those of the ``responses``, which have all their categories, that are not fitted as they were ``given``."""
    fitted, usual = {response.name: response for response in recipe.responses}, _usual_labels(recipe)
    constants = []
    for full in responses:
        if full.name not in fitted:
            points, answers = _points_of_labels(full, recipe.spec, usual), given[full.name]
            counts = {label: count for label, count in answers.counts().items() if caseless(label) in points}
            commonest = max(counts, key=counts.__getitem__)
            constants.append(ConstantResponse(full.name, commonest, float(points[caseless(commonest)])))
    differing = tuple(full for full in responses if fitted.get(full.name) != full)
    return replace(recipe, constants=tuple(constants), full_responses=differing)


def unfitted_points(recipe: Recipe, given: dict[str, Observed], notes: Notes) -> list[Observed]:
    """For each of `Recipe.scored_names`, the scores of the responses in no fitted category, where they have one."""
    fitted, usual = {response.name: response for response in recipe.responses}, _usual_labels(recipe)
    full, columns = fitted | {response.name: response for response in recipe.full_responses}, []
    for name in recipe.scored_names:
        answers, points = given[name], _points_of_labels(full[name], recipe.spec, usual)
        for label in fitted[name].categories if name in fitted else ():
            points.pop(caseless(label), None)
        by_label = np.array([points.get(caseless(label), np.nan) for label in answers.labels], dtype=float)
        scores = by_label[answers.values]
        columns.append(Observed(answers.persons, scores).select(~np.isnan(scores)))
        if name not in fitted:  # a fitted response has its line already
            unknown = [label for label in answers.counts() if caseless(label) not in points]
            message = (
                f"No item of the fit has the category {listing(unknown)}, so such a response is set missing."
            )
            notes.add("unseen_category", name, int(np.isnan(scores).sum()), message, warning=True)
    return columns


def _usual_labels(recipe: Recipe) -> set[float]:
    """The numbers that are a category of some fitted item. Any other number may be a code, and is never counted."""
    plain = (response for response in recipe.responses if not response.member_categories)
    return {label for response in plain for label in response.categories if not isinstance(label, str)}


def _points_of_labels(full: ResponseVariable, spec: DataSpec, usual: set[float]) -> dict[Label, float]:
    """The score of every response that can be scored, by its `caseless` label."""
    known = dict(zip(map(caseless, full.categories), full.scores, strict=True))
    given = for_item(spec.category_scores, full.name)
    listed = {caseless(label): score for label, score in given.items()} if isinstance(given, dict) else {}
    if full.member_categories or isinstance(given, tuple):
        return known
    points: dict[Label, float] = listed if listed.keys() & known else {label: label for label in usual}
    if full.name not in spec.reverse:
        return points | known
    # A lone category does not show the ends of its scale, so those of the test stand in.
    ends = full.scores if len(known) > 1 else [*points.values(), *full.scores]
    mirrored = {label: min(ends) + max(ends) - score for label, score in points.items()}
    return mirrored | known if len(known) > 1 else known | mirrored
