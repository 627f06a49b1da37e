"""What a data set holds, and the steps that narrow it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._data.cells import RAPID, Cells
from bayes_spfa._data.cleaning import design, relations
from bayes_spfa._data.cleaning.timing import log_seconds
from bayes_spfa._data.item_features import ItemFeatures
from bayes_spfa._data.labels import how_many, listing
from bayes_spfa._data.limits import MIN_VARIABLES
from bayes_spfa._data.recipe import Recipe
from bayes_spfa._data.report import Note, Notes

#: The report lines that are written anew whenever variables are left out.
_OF_THE_WHOLE = design.KINDS | relations.KINDS
_ABOUT_A_FITTED_TIME = frozenset(
    {"empty_time", "constant_time", "piled_times", "no_response_column", "time_without_response"}
)


@dataclass(frozen=True, eq=False, repr=False)
class Contents:
    """The fields of `Data`, which describes them."""

    ids: pd.Index
    responses: Cells
    times: Cells
    weights: Array | None
    clusters: Array | None
    recipe: Recipe
    notes: tuple[Note, ...] = ()
    groups: Array | None = None
    covariates: Array | None = None
    replicate_weights: Array | None = None
    item_features: ItemFeatures | None = None
    _trimmed: Cells | None = None  # the responses that went with a trimmed time, or with that of a guess
    _short_times: Cells | None = None  # in seconds, the times that are marked as rapid or short
    #: (persons, 2): their rapid items and their timed ones, before any is set aside.
    _effort: Array | None = None
    _files: tuple[Path, ...] = ()  # that it was read from; they are not saved with it
    #: The scores of the responses that lie in no fitted category, by `Recipe.scored_names`.
    _unfitted_points: Cells | None = None


AnyContents = TypeVar("AnyContents", bound=Contents)


def every_response(data: Contents) -> Cells:
    """The fitted responses, and those that their times took out of the fit."""
    return data.responses.joined(data._trimmed)


def with_guesses(data: Contents) -> Cells:
    """The fitted responses and the guesses."""
    return data.responses.joined(data._trimmed and data._trimmed.select(data._trimmed.marked(RAPID)))


def every_time(data: Contents) -> Cells:
    """In seconds: the fitted times, and those that are too short for that."""
    seconds = np.empty(len(data.times.value))
    for time, cells in zip(data.recipe.times, data.times.places(), strict=True):
        seconds[cells] = time.recorded_seconds(data.times.value[cells])
    return replace(data.times, value=seconds).joined(data._short_times)


def rescaled_times(data: Contents) -> Cells:
    """The cells of `every_time` on the scale of the fitted ones, on which the others lie below 0."""
    if (short := data._short_times) is None:
        return data.times
    values = np.empty(len(short.value))
    for time, cells in zip(data.recipe.times, short.places(), strict=True):
        logs = log_seconds(short.value[cells], time.clock)
        values[cells] = (logs - time.low) / (time.high - time.low)
    return data.times.joined(replace(short, value=values))


def effort_counts(data: Contents) -> Array:
    """Each person's rapid items and their timed ones. Without thresholds none is rapid."""
    return np.outer(data.times.per_person, [0, 1]) if data._effort is None else data._effort.astype(np.int64)


def guessed_shares(data: Contents) -> Array | None:
    """The share of each person's timed items that were rapid; NaN without any. None if no guess leaves the fit."""
    if not data.recipe.rapid_seconds or data.recipe.thresholds.only_mark:
        return None
    rapid, timed = effort_counts(data).T
    return rapid / np.where(timed, timed, np.nan)


def total_scores(data: Contents, counted: Array) -> Array:
    """Each person's total on those of `Recipe.scored_names` that a mask selects; NaN if they lack a response."""
    scores = [response.scores for response in data.recipe.responses]
    firsts, points = np.cumsum([0, *map(len, scores)]), np.concatenate(scores)
    totals, answered = np.zeros((2, len(data.ids)))
    for cells in filter(None, (data.responses, data._trimmed, data._unfitted_points)):
        chosen = cells.of_variables(counted)
        is_points = cells is data._unfitted_points
        values = chosen.value if is_points else points[firsts[chosen.variable] + chosen.value.astype(int)]
        totals += np.bincount(chosen.person, values, len(totals))
        answered += chosen.per_person
    return np.where(answered == counted.sum(), totals.round(9), np.nan)


def only(data: AnyContents, kind: str) -> AnyContents:
    """The same persons with only their "times" or only their "responses"."""
    if kind not in ("times", "responses"):
        raise InputError(f'only takes "times" or "responses", not {kind!r}.')
    if not getattr(data.recipe, kind):
        raise InputError(f"The data has no {kind}. Name their columns with {kind} when reading it.")
    other = "responses" if kind == "times" else "times"
    count = len(getattr(data.recipe, other))
    if not count:
        return data
    notes = Notes(note for note in data.notes if note.kind not in _OF_THE_WHOLE)
    notes.add("left_out", "", count, f"All {count} {other} are left out, as asked.")
    none = getattr(data, other).keep(np.zeros(count, dtype=bool))
    if kind == "times":
        recipe = replace(data.recipe, responses=(), domains={}, constants=(), full_responses=())
        data = replace(data, recipe=recipe, responses=none, _trimmed=None, _unfitted_points=None)
    else:
        data = replace(data, recipe=replace(data.recipe, times=()), times=none, _short_times=None)
    return _reviewed(data, notes)


def restrict(data: AnyContents, *, drop_times: tuple[str, ...], source: str = "The data") -> AnyContents:
    """Drop times, refuse what no longer identifies a factor, and report on the design that is left."""
    recipe = data.recipe
    dropped = tuple(dict.fromkeys(recipe.spec.drop_times + drop_times))
    notes = Notes(
        note
        for note in data.notes
        if note.kind not in _OF_THE_WHOLE and not (note.item in dropped and note.kind in _ABOUT_A_FITTED_TIME)
    )
    timed = [variable.name for variable in recipe.times]
    counts = np.bincount(data.times.variable, minlength=data.times.n_variables)
    for name in (name for name in drop_times if name in timed):
        count = counts[timed.index(name)]
        message = f"The item's {how_many(count, 'time is')} dropped, as asked."
        notes.add("dropped_time", name, count, message)
    kept = np.array([name not in dropped for name in timed], dtype=bool)
    times = data.times if kept.all() else data.times.keep(kept)
    short_times = data._short_times and data._short_times.keep(kept)
    remaining = tuple(variable for variable in recipe.times if variable.name not in dropped)
    recipe = replace(recipe, spec=replace(recipe.spec, drop_times=dropped), times=remaining)
    _check_identified(recipe, notes, source)
    return _reviewed(replace(data, times=times, _short_times=short_times, recipe=recipe), notes)


def _reviewed(data: AnyContents, notes: Notes) -> AnyContents:
    design.note_design(data.recipe, data.responses, data.times, notes)
    relations.note_relations(data.recipe, data.responses, data.times, notes)
    return replace(data, notes=tuple(notes))


def _check_identified(recipe: Recipe, notes: Notes, source: str) -> None:
    for kind, factor in (("response", "ability"), ("time", "slowness")):
        fitted = getattr(recipe, f"{kind}s")
        if 0 < len(fitted) < MIN_VARIABLES or not (recipe.responses or recipe.times):
            aside = [note.item for note in notes if note.kind in (f"empty_{kind}", f"constant_{kind}")]
            if not fitted and not aside and kind == "response":
                continue
            names = f" ({listing(variable.name for variable in fitted)})" if fitted else ""
            reason = f" Set aside as empty or constant: {listing(aside)}." if aside else ""
            advice = f"Add items or persons, or leave out {kind}s altogether."
            if any(note.kind == f"all_rapid_{kind}" for note in notes):
                advice = (
                    "All the times of some items are under the threshold of rapid, in seconds. Shorten it."
                )
            if len(fitted) == 1 and any(note.kind == "duplicate_id" for note in notes):
                advice = "Its ids repeat. If it has a row for each person and item, name the items' column with item."
            raise InputError(
                f"{source} is left with {how_many(len(fitted), f'usable {kind}')}{names}, too few to identify "
                f"{factor}: a factor needs at least {MIN_VARIABLES}.{reason} {advice}"
            )


def sampled_clusters(data: Contents) -> Array | None:
    """Those that were named, or else the sets of persons whom every replicate raises or lowers together."""
    if data.clusters is not None or data.replicate_weights is None or data.weights is None:
        return data.clusters
    replicates, weights = data.replicate_weights, data.weights[:, None]
    patterns = np.packbits(np.hstack([replicates < weights, replicates > weights]), axis=1)
    return np.unique(patterns, axis=0, return_inverse=True)[1].ravel()
