"""The categories of a response, and the patterns and sums that make several items one testlet."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._data import limits
from bayes_spfa._data.cleaning.observations import Observed
from bayes_spfa._data.keys import EVERY_ITEM
from bayes_spfa._data.labels import Label, caseless, how_many, listing
from bayes_spfa._data.recipe import ResponseVariable
from bayes_spfa._data.report import Notes
from bayes_spfa._data.spec import DataSpec


def levels(name: str, observed: Observed, spec: DataSpec, *, member: bool) -> tuple[list[Label], list[float]]:
    """An item's categories in order, and their scores."""
    labels = list(observed.counts())
    shared = spec.category_scores.get(EVERY_ITEM)
    if isinstance(shared, dict) and not set(map(caseless, shared)) & set(map(caseless, labels)):
        shared = None  # scores for other items' labels
    given = spec.category_scores.get(name, shared)
    if isinstance(given, dict) and any(isinstance(label, str) for label in labels):
        _scores(name, labels, given)
        labels = sorted(given, key=given.__getitem__)
    elif member and set(labels) <= {0, 1}:
        labels = [0, 1]
    else:
        labels.sort()
    scores = list(map(float, labels)) if given is None or not labels else _scores(name, labels, given)
    if name in spec.reverse:
        return labels[::-1], [min(scores) + max(scores) - score for score in scores[::-1]]
    return labels, scores


def _scores(name: str, labels: Sequence[Label], given: dict[Label, float] | tuple[float, ...]) -> list[float]:
    if isinstance(given, dict):
        scores = {caseless(label): score for label, score in given.items()}
        if lacking := [label for label in labels if caseless(label) not in scores]:
            raise InputError(f"category_scores has no score for {listing(lacking)} of item {name!r}. Add it.")
        return [scores[caseless(label)] for label in labels]
    if len(given) != len(labels):
        raise InputError(
            f"category_scores gives {len(given)} scores for item {name!r}, whose categories are "
            f"{listing(labels)}. Give one for each, or a table of category = score."
        )
    return list(given)


def learn_categories(
    name: str, parts: list[Observed], spec: DataSpec, counted: Array, notes: Notes
) -> tuple[Observed, ResponseVariable]:
    """A response with all the categories it could take, whether or not anyone chose them."""
    codings, known = [], []
    for member, part in zip(spec.members(name), parts, strict=True):
        labels, scores = levels(member, part.among(counted), spec, member=name in spec.testlets)
        codings.append(ResponseVariable(member, tuple(labels), tuple(scores)))
        if member in spec.reverse:
            shown = listing(f"{score:g}" for score in scores)
            message = f"Reversed: the categories {listing(labels)} score {shown}."
            notes.add("reverse", member, len(part), message)
        known.append(known_only(name, part, labels, notes))
    if name not in spec.testlets:
        return known[0], codings[0]
    size = math.prod(len(coding.categories) for coding in codings)
    if size > limits.MAX_CATEGORIES:
        raise InputError(
            f"Testlet {name!r} has {size:,} response patterns; the limit is {limits.MAX_CATEGORIES} "
            "categories. Split the testlet, or declare any missing codes of its members under missing."
        )
    scores = [0.0]
    for coding in codings:
        scores = [earlier + score for score in coding.scores for earlier in scores]
    if name in spec.category_scores:
        scores = _scores(name, range(size), spec.category_scores[name])
    categories = tuple(coding.categories for coding in codings)
    testlet = ResponseVariable(name, tuple(range(size)), tuple(scores), categories)
    return patterns(name, known, len(counted), notes), testlet


def summed(name: str, kind: str, parts: list[Observed], n: int, notes: Notes) -> Observed:
    """The sum of the members' values, for the persons who have them all. It has the marks of any."""
    total, count, marks = np.zeros(n), np.zeros(n, dtype=np.int32), np.zeros(n, dtype=np.uint8)
    for part in parts:
        marks[part.persons] |= np.uint8(0) if part.marks is None else part.marks
        total[part.persons] += part.values
        count[part.persons] += 1
    persons = np.flatnonzero(count == len(parts)).astype(np.int32)
    partial = int((count > 0).sum()) - len(persons)
    message = (
        f"For {how_many(partial, 'person')}, a member has no {kind}, so the testlet's {kind} is missing."
    )
    notes.add(f"partial_testlet_{kind}", name, partial, message)
    return Observed(persons, total[persons], (), marks[persons] if marks.any() else None)


def patterns(name: str, parts: list[Observed], n: int, notes: Notes) -> Observed:
    radix, digits = 1, []
    for part in parts:
        digits.append(replace(part, values=part.values * radix))
        radix *= len(part.labels)
    total = summed(name, "response", digits, n, notes)
    return replace(total, values=total.values.astype(np.int32), labels=tuple(range(radix)))


def known_only(name: str, answers: Observed, categories: Sequence[Label], notes: Notes) -> Observed:
    kept = answers.relabel(categories)
    if lost := len(answers) - len(kept):
        known = set(map(caseless, categories))
        unseen = [label for label in answers.counts() if caseless(label) not in known]
        message = (
            f"set missing, in a category that the fit never saw ({listing(unseen)}). The fitted categories are "
            f"{listing(categories)}. A score that another item has still counts in totals."
        )
        notes.tally("unseen_category", name, lost, "response is", message, warning=True)
    return kept
