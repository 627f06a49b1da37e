"""What to say of pairs of variables that are dependent beyond the model, and what to do about them."""

from __future__ import annotations

from collections import Counter
from math import prod

import numpy as np
from scipy.sparse.csgraph import connected_components

from bayes_spfa._analysis.checks.residuals import Pair, clear_pairs
from bayes_spfa._data import Data, Recipe
from bayes_spfa._data.labels import how_many, listing
from bayes_spfa._data.limits import MAX_CATEGORIES, MIN_VARIABLES
from bayes_spfa._data.recipe import ResponseVariable
from bayes_spfa._families import TIMES
from bayes_spfa._pml.subsample import subsample
from bayes_spfa._structure import Structure
from bayes_spfa._view.variables import variable_items, variable_labels
from bayes_spfa._view.view import View

#: The most pairs that the note names, and the most items or testlets that it spells out in a setting.
_MOST_NAMED, _MOST_SPELT = 3, 8


def pairs_note(view: View, data: Data, falling: set[str]) -> str:
    """Nothing if no pair is clearly dependent. Large data are judged by a random part, as for the smoothing.

    The ``falling`` variables have a rising curve against their data. That puts all their pairs off, and has a note and
    a remedy of its own.
    """
    judged, labels = view.on(subsample(view.sample)), variable_labels(view.structure)
    pairs = clear_pairs(judged)
    if not (pairs := [pair for pair in pairs if not falling & {labels[pair.first], labels[pair.second]}]):
        return ""
    named = ", ".join(
        f"{listing([labels[pair.first]])} with {listing([labels[pair.second]])} ({pair.residual:+.2f})"
        for pair in pairs[:_MOST_NAMED]
    )
    more = f" and {len(pairs) - _MOST_NAMED:,} more" * (len(pairs) > _MOST_NAMED)
    finding = (
        f"{how_many(len(pairs), 'pair of variables is', 'pairs of variables are')} still dependent, which can make "
        f"scores look more precise than they are. residual_correlations() shows {named}{more}."
    )
    return " ".join([finding, *remedies(view.structure, data.recipe, pairs)])


def remedies(structure: Structure, recipe: Recipe, pairs: list[Pair]) -> list[str]:
    """Sentences whose settings can be given together.

    A time that goes with its own response comes first and alone, as that also ties it to other items.
    """
    times, names = len(structure.time_names), variable_items(structure)
    settled = {*dict(structure.dependent), *structure.anchored(TIMES)}
    if any(names[pair.first] == names[pair.second] not in settled for pair in pairs):
        return [
            'A time goes with its own response, as when wrong answers take longer: fit with dependent="flagged", '
            "and see whether any pair is left."
        ]
    among_responses = [(pair.first - times, pair.second - times) for pair in pairs if pair.first >= times]
    joined = _linked(recipe, among_responses)
    if any(prod(len(member.categories) for member in members) > MAX_CATEGORIES for members in joined):
        return [
            "Too many responses go together for a testlet, so they may measure more than one ability. Name the "
            "items of each under domains in read_data, and see whether any pair is left."
        ]
    testlets = {name: list(items) for name, items in recipe.spec.testlets.items()}
    renamed: dict[str, str] = {}
    for members in joined:
        items = [item for member in members for item in testlets.pop(member.name, [member.name])]
        testlets["+".join(items)] = items
        renamed |= {member.name: "+".join(items) for member in members}
    sentences = []
    if joined:
        setting = f"={testlets}" * (len(joined) <= _MOST_SPELT)
        sentences.append(f"Join the items whose responses go together, with testlets{setting} in read_data.")
    # A pair within a new testlet is gone, and the others are now the testlet's.
    left = [
        [renamed.get(names[k], names[k]) for k in (pair.second, pair.first) if k < times]
        for pair in pairs
        if pair.first < times and renamed.get(names[pair.first], 0) != renamed.get(names[pair.second], 1)
    ]
    if dropped := _covering(left):
        remaining = {renamed.get(name, name) for name in structure.time_names} - set(dropped)
        every = list(dict.fromkeys([*(renamed.get(name, name) for name in recipe.spec.drop_times), *dropped]))
        is_spelt = len(dropped) <= _MOST_SPELT and len(remaining) >= MIN_VARIABLES
        means = f"drop_times={every} in read_data" if is_spelt else "Model.drop_flagged_times()"
        sentences.append(
            f"Where a pair holds a time, leave that out with {means}; or, if the two items share a passage or a "
            "screen, make them a testlet."
        )
    return sentences


def _linked(recipe: Recipe, pairs: list[tuple[int, int]]) -> list[list[ResponseVariable]]:
    """The sets of responses that the pairs connect."""
    links = np.zeros((len(recipe.responses),) * 2)
    for pair in pairs:
        links[pair] = 1
    sets = connected_components(links, directed=False)[1]
    return [
        [recipe.responses[k] for k in np.flatnonzero(sets == number)]
        for number in np.flatnonzero(np.bincount(sets) > 1)
    ]


def _covering(pairs: list[list[str]]) -> list[str]:
    """Few times that hold one of each pair's: that in the most pairs, again and again."""
    chosen = []
    while pairs:
        chosen.append(Counter(name for pair in pairs for name in pair).most_common(1)[0][0])
        pairs = [pair for pair in pairs if chosen[-1] not in pair]
    return chosen
