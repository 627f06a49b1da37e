"""The steps from a source to `Data`, for fitting and for scoring."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.schema import check_keys
from bayes_spfa._basics.types import Array
from bayes_spfa._data.cleaning import (
    absentees,
    bins,
    design,
    domains,
    item_table,
    omissions,
    relations,
    suspects,
    terms,
    variables,
)
from bayes_spfa._data.cleaning.background import Background, read_background, replicate_factor
from bayes_spfa._data.cleaning.coding import learn_codes, with_key_column
from bayes_spfa._data.cleaning.extract import extract
from bayes_spfa._data.cleaning.observations import Observations, observe
from bayes_spfa._data.cleaning.parsing import NumberReader
from bayes_spfa._data.cleaning.source import Source
from bayes_spfa._data.columns.layout import Layout
from bayes_spfa._data.columns.pairing import common_glob, entries, glob_pattern, is_glob
from bayes_spfa._data.columns.presets import PRESETS
from bayes_spfa._data.columns.references import resolve, resolve_coding
from bayes_spfa._data.contents import Contents, restrict
from bayes_spfa._data.files.arrays import join_arrays
from bayes_spfa._data.files.joining import JoinKey, beside, open_joined
from bayes_spfa._data.files.stacking import open_table
from bayes_spfa._data.item_features import learn_features
from bayes_spfa._data.labels import caseless, how_many, listing
from bayes_spfa._data.recipe import Item, Recipe
from bayes_spfa._data.report import Notes
from bayes_spfa._data.spec import COLUMNS, FILE, SAMPLE, DataSpec
from bayes_spfa._data.too_quick import notes_on_rapid


def read_fitted(source: Any, keys: dict[str, Any]) -> Contents:
    """Read the data of a fit, and learn its recipe; see `read_data`."""
    from_arrays = source is None
    if from_arrays:
        source, keys = join_arrays(keys)
    item_data = beside(source, keys.get("item_data"))
    spec, joined = _with_joined(keys | {"item_data": _named(keys.get("item_data"))})
    layout = Layout(spec)
    opened, reader, notes = _open(source, joined, layout, from_arrays)
    spec = omissions.with_preset_rules(with_key_column(opened, spec, layout.roles.get("key")))
    if spec.preset:
        spec = resolve_coding(spec, opened.items)
        opened.items = learn_codes(opened, spec, notes)
    spec = resolve(spec, opened.items)
    observed = observe(opened, spec, reader, notes)
    if unasked := spec.rapid is None and bool(observed.times):
        spec = replace(spec, rapid="auto")
    ids, background = opened.ids, read_background(opened, layout, reader, notes)
    counted = np.ones(len(ids), dtype=bool) if background.weights is None else background.weights > 0
    kept = np.ones(len(ids), dtype=bool)
    if spec.drop_all_zero:
        kept &= ~absentees.clear_all_zero(observed, ids, notes)
    absentees.note_pile(observed, ids, counted, notes)
    spec = bins.learn_cuts(observed, spec, counted, notes)
    bins.apply_cuts(observed, spec, notes)
    omissions.learn_rules(observed, opened, spec)
    omissions.apply_rules(observed, opened, spec, notes)
    name, members = opened.table.name, domains.members(opened, spec, layout.roles.get("domains"), notes)
    features = None
    if spec.item_data:
        features = item_table.from_item_data(item_data, opened.items, spec, notes)
    elif spec.item_covariates:
        features = item_table.from_long(opened, layout, reader)
    notes[:0] = opened.table.notes
    del opened, reader  # a file's text is no longer needed

    if spec.complete_cases:
        kept = _complete(observed, kept, name, notes)
    if not kept.all():
        _keep_persons(observed, kept)
        ids, background, counted = ids[kept], background.take(kept), counted[kept]
    weights, clusters = background.weights, background.clusters
    if clusters is not None:
        clusters = pd.factorize(clusters)[0]
        if not clusters.any():
            raise InputError(
                f"Column {spec.cluster!r} of {name} puts everyone in one cluster, which cannot be resampled. "
                "Name a finer grouping, such as the school, or leave out cluster."
            )
    suspects.note_items(observed, spec, notes)
    relations.note_running_clock(observed.first_times, notes)
    fit_weights = counted * 1.0 if weights is None else weights
    recipe, cells = variables.learn(observed, replace(spec, drop_times=()), fit_weights, notes)
    recipe = replace(recipe, domains=domains.learn(members, recipe, cells["responses"], counted, notes))
    recipe = domains.with_constants(members, recipe)
    data = Contents(ids, weights=weights, clusters=clusters, recipe=recipe, notes=tuple(notes), **cells)
    data = _with_background(restrict(data, drop_times=spec.drop_times, source=name), background, layout)
    if features is not None:
        notes = Notes(data.notes)
        data = replace(data, item_features=learn_features(features, data.recipe, notes), notes=tuple(notes))
    return replace(data, notes=(*data.notes, *notes_on_rapid(data, fitting=True, warning=unasked)))


def _with_background(data: Contents, background: Background, layout: Layout) -> Contents:
    """Learn the groups and the terms of the regression from the persons in the fit."""
    recipe, notes = data.recipe, Notes(data.notes)
    has_data = data.responses.per_person + data.times.per_person > 0
    weights = has_data * (1.0 if data.weights is None else data.weights)
    fitted, groups, covariates, replicates = weights > 0, None, None, background.replicates
    if background.groups is not None:
        labels = terms.learn_groups(background.groups, fitted, layout.roles["group"], notes)
        recipe, groups = replace(recipe, groups=labels), terms.group_numbers(background.groups, labels, notes)
        clusters = None if data.clusters is None else data.clusters[fitted]
        terms.note_lone_groups(labels, groups[fitted], clusters, notes)
    if background.covariates is not None:
        recipe = replace(recipe, terms=terms.learn_terms(background.covariates, weights, groups, notes))
        covariates = terms.design_matrix(background.covariates, recipe.terms, notes)
    if replicates is not None and data.weights is not None:
        columns = layout.lists["replicate_weights"]
        factor = replicate_factor(recipe.spec, columns, data.weights, replicates, notes)
        recipe = replace(recipe, replicate_factor=factor)
    data = replace(data, groups=groups, covariates=covariates, replicate_weights=replicates)
    return replace(data, recipe=recipe, notes=tuple(notes))


def read_new(recipe: Recipe, source: Any, overrides: dict[str, Any]) -> Contents:
    """Read new persons by a recipe; see `Data.read_new`."""
    check_keys(overrides, list(DataSpec.declared(COLUMNS, FILE)), "key for new data")
    for key in ("group", "covariates"):
        if overrides.get(key) is not None and not getattr(recipe.spec, key):
            raise InputError(f"The fitted data has no {key}. Leave it out.")
    overrides = {key: value for key, value in overrides.items() if value is not None or key == "item"}
    fitting_only = DataSpec.declared(FILE, SAMPLE)
    keys = {key: value for key, value in recipe.spec.to_dict().items() if key not in fitting_only}
    from_arrays = source is None
    if from_arrays:
        source, overrides = join_arrays(overrides, recipe.items)
        keys |= {"id": None, "item": None}
    if from_arrays or bool(overrides.get("item", recipe.spec.item)) != bool(recipe.spec.item):
        if "responses" not in overrides and "times" not in overrides:
            raise InputError("To read new data in the other form, wide or long, give responses or times too.")
        keys |= {"responses": None, "times": None}
    if from_arrays or overrides.get("item"):
        keys |= {"preset": None, "domain": None}  # the preset's column names do not apply; its codes still do
    spec, joined = _with_joined(keys | overrides)
    needed = _needed_items(recipe)
    layout = Layout(spec, needed, {key for key in ("responses", "times", "id") if key in overrides})
    opened, reader, notes = _open(source, joined, layout, from_arrays, recipe.spec)
    spec = with_key_column(opened, spec, layout.roles.get("key"))
    coding = resolve_coding(replace(spec, preset=recipe.spec.preset, item=None), recipe.items)
    matched = _match_items(opened, needed, recipe, notes)
    observed = observe(opened, coding, reader, notes, matched)
    _note_absent(observed, recipe, opened, notes)
    if not spec.item and not layout.required & {"responses", "times"}:
        _note_unknown_columns(opened.table.header, recipe, layout, notes)
    bins.apply_cuts(observed, recipe.spec, notes)
    observed.wrong, observed.one_form = recipe.wrong, recipe.one_form
    omissions.apply_rules(observed, opened, recipe.spec, notes)
    ids, background = opened.ids, read_background(opened, layout, reader, notes)
    notes[:0] = opened.table.notes
    del opened, reader
    cells = variables.apply(observed, recipe, len(ids), notes)
    design.note_persons(cells["responses"], cells["times"], notes)
    groups = covariates = None
    if background.groups is not None:
        groups = terms.group_numbers(background.groups, recipe.groups, notes)
    if background.covariates is not None:
        spelt = {caseless(term.column): term.column for term in recipe.terms}
        named = background.covariates.rename(columns=lambda name: spelt.get(caseless(name), name))
        absent = [name for name in spelt.values() if name not in named]
        message = f"The new data lacks the covariates {listing(absent)}, which count as missing."
        notes.add("absent_covariate", "", len(absent), message, warning=True)
        covariates = terms.design_matrix(named, recipe.terms, notes)
    data = Contents(
        ids, weights=None, clusters=None, recipe=recipe, groups=groups, covariates=covariates, **cells
    )
    return replace(data, notes=(*notes, *notes_on_rapid(data, fitting=False)))


def _with_joined(keys: dict[str, Any]) -> tuple[DataSpec, list[Any]]:
    """The settings, and the files or frames to be joined, of which the settings keep only the names."""
    given = keys.get("join")
    joined = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    spec = DataSpec.from_keys(keys | {"join": list(map(_named, joined))})
    if joined and not spec.id:
        if not spec.preset:
            raise InputError("join needs id, the column that names the person in every file.")
        spec = replace(spec, id=PRESETS[spec.preset].id)
    return spec, joined


def _named(source: Any) -> Any:
    return "DataFrame" if isinstance(source, pd.DataFrame) else source


def _open(
    source: Any, joined: list[Any], layout: Layout, from_arrays: bool, usual: DataSpec | None = None
) -> tuple[Source, NumberReader, Notes]:
    request = layout.request(usual)
    if joined:
        key = JoinKey(partial(entries, layout.spec.id), layout.country)
        table = open_joined(source, joined, request, key, long=bool(layout.spec.item))
    else:
        table = open_table(source, request, "The array data" if from_arrays else "The DataFrame")
    notes = Notes(layout.notes)
    opened = extract(table, layout, notes)
    numeric = [*(item.time_column for item in opened.items), layout.roles.get("weight")]
    numeric += (
        layout.lists["covariates"] + layout.lists["item_covariates"] + layout.lists["replicate_weights"]
    )
    return opened, NumberReader(table, request, dict.fromkeys(name for name in numeric if name)), notes


def _complete(observed: Observations, kept: Array, source: str, notes: Notes) -> Array:
    """Those of the kept persons who have every column that anyone has."""
    columns = list(filter(len, [*observed.responses.values(), *observed.times.values()]))
    count = np.zeros(len(kept), dtype=np.int32)
    for column in columns:
        count[column.persons] += 1
    complete = kept & (count == len(columns))
    if not complete.any():
        raise InputError(
            f"No person in {source} has all {len(columns)} responses and times (the most is {count.max()}). "
            "Leave out complete_cases, as missing values are handled, or select one booklet with where."
        )
    lost = int(kept.sum() - complete.sum())
    message = f"{how_many(lost, 'person is', 'persons are')} left out for a missing value."
    notes.add("complete_cases", "", lost, message)
    return complete


def _keep_persons(observed: Observations, kept: Array) -> None:
    position = (np.cumsum(kept) - 1).astype(np.int32)
    for kind in (observed.responses, observed.times):
        for name, column in kind.items():
            selected = column.among(kept)
            kind[name] = replace(selected, persons=position[selected.persons])
    observed.timed_out = {
        name: position[persons[kept[persons]]] for name, persons in observed.timed_out.items()
    }


def _needed_items(recipe: Recipe) -> list[Item]:
    """The items with only the columns that bear on a fitted variable or on a total."""
    answered = {member for name in recipe.scored_names for member in recipe.members(name)}
    timed = [variable.name for variable in recipe.times]
    timed += [variable.name for variable in recipe.responses if variable.name in recipe.trim_bounds]
    members = {member for name in timed for member in recipe.members(name)}
    spec = recipe.spec
    # These look at every time.
    if recipe.thresholds.exist or spec.omitted or spec.not_reached or spec.timeout_response:
        members = {item.name for item in recipe.items}
    return [
        replace(
            item,
            response_column=item.response_column if item.name in answered else None,
            time_column=item.time_column if item.name in members else None,
        )
        for item in recipe.items
        if item.name in answered or item.name in members
    ]


def _match_items(source: Source, needed: Sequence[Item], recipe: Recipe, notes: Notes) -> dict[str, Item]:
    """The fitted item behind each of the source's: by name, else by column, else ignoring case."""
    wanted = {item.name: item for item in needed}
    aliases = {caseless(item.name): item.name for item in recipe.items}
    if not recipe.spec.item:
        aliases |= {caseless(column): item.name for item in recipe.items for column in item.columns}
    names = {item.name for item in recipe.items}
    matched: dict[str, Item] = {}
    taken: dict[str, str] = {}
    unknown = []
    for item in source.items:
        spellings = map(caseless, [item.name] if source.long else [item.name, *item.columns])
        by_alias = next((aliases[spelling] for spelling in spellings if spelling in aliases), None)
        name = item.name if item.name in names else by_alias
        if name is None:
            unknown.append(item.name)
        elif name in wanted:
            if taken.setdefault(name, item.name) != item.name:
                raise InputError(
                    f"In {source.table.name}, {taken[name]!r} and {item.name!r} both stand for the "
                    f"fitted item {name!r}. Rename one."
                )
            matched[item.name] = wanted[name]
    message = f"{how_many(len(unknown), 'item is', 'items are')} not in the fit, and so not read: {listing(unknown)}."
    notes.add("unknown_item", "", len(unknown), message, warning=True)
    return matched


def _note_unknown_columns(header: Sequence[str], recipe: Recipe, layout: Layout, notes: Notes) -> None:
    """The columns that are named like the fitted items. A glob would have selected them, so then it warns."""
    spec = recipe.spec
    known = {caseless(name) for item in recipe.items for name in item.columns}
    globs = [name for name in entries(spec.responses) + entries(spec.times) if is_glob(name)]
    others = [name for name in header if name and caseless(name) not in known and name not in layout.chosen]
    if spec.preset:
        patterns = [PRESETS[spec.preset].column]
    else:
        responses = [item.response_column for item in recipe.items if item.response_column]
        times = [item.time_column for item in recipe.items if item.time_column]
        patterns = list(map(glob_pattern, globs or filter(None, map(common_glob, (responses, times)))))
    unknown = [name for name in others if any(pattern.fullmatch(name) for pattern in patterns)]
    message = f"Not read, as of no fitted item: {how_many(len(unknown), 'column')}, {listing(unknown)}."
    notes.add("unknown_item", "", len(unknown), message, warning=bool(globs) and not spec.preset)


def _note_absent(observed: Observations, recipe: Recipe, source: Source, notes: Notes) -> None:
    if not observed.responses and not observed.times:
        by_name = source.long or recipe.spec.item
        expected = [item.name if by_name or not item.columns else item.columns[0] for item in recipe.items]
        raise InputError(
            f"{source.table.name} has none of the fitted items ({listing(expected, 4)}). Its columns are "
            f"{listing(source.table.header, 12)}. Name them as in the fitted data, or say which they are "
            "with responses and times."
        )
    for kind in ("response", "time"):
        fitted, read = getattr(recipe, f"{kind}s"), getattr(observed, f"{kind}s")
        absent = [
            member for variable in fitted for member in recipe.members(variable.name) if member not in read
        ]
        if absent and not read:
            message = f"The new data has no {kind}s; persons are scored without them."
            notes.add(f"no_{kind}s", "", len(absent), message, warning=kind == "response")
        else:
            message = f"The new data has no {kind} for {len(absent):,} fitted items: {listing(absent)}."
            notes.add(f"absent_{kind}", "", len(absent), message, warning=not source.long)
