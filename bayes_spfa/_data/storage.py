"""The stored form of `Data`: JSON for the recipe and report, arrays for persons and cells.

Saved fits hold this form, so a change must keep reading what earlier versions wrote.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_spfa._basics.errors import InputError
from bayes_spfa._data.cells import CENSORED, Cells
from bayes_spfa._data.contents import Contents
from bayes_spfa._data.recipe import (
    ConstantResponse,
    Item,
    Recipe,
    ResponseVariable,
    Term,
    Thresholds,
    TimeVariable,
)
from bayes_spfa._data.report import Note
from bayes_spfa._data.rounding import Clock, Pile
from bayes_spfa._data.spec import DataSpec

if TYPE_CHECKING:
    import xarray as xr


FORMAT = 4


def pack(data: Contents) -> tuple[dict[str, Any], xr.Dataset]:
    import xarray as xr

    recipe = data.recipe
    meta = {
        "format": FORMAT,
        "spec": recipe.spec.to_dict(),
        "items": [{**asdict(item), "credit": list(map(list, item.credit))} for item in recipe.items],
        "responses": list(map(_plain_response, recipe.responses)),
        "full_responses": list(map(_plain_response, recipe.full_responses)),
        "constants": list(map(asdict, recipe.constants)),
        "times": list(map(_plain_time, recipe.times)),
        "trim_bounds": {name: list(bounds) for name, bounds in recipe.trim_bounds.items()},
        "one_time": list(recipe.one_time),
        "timeout_seconds": recipe.timeout_seconds,
        "rapid_seconds": recipe.thresholds.rapid,
        "short_seconds": recipe.thresholds.short,
        "skip_seconds": recipe.thresholds.skip,
        "rapid_only_marks": recipe.thresholds.only_mark,
        "groups": list(recipe.groups),
        "terms": [asdict(term) for term in recipe.terms],
        "replicate_factor": recipe.replicate_factor,
        "wrong": recipe.wrong,
        "one_form": recipe.one_form,
        "domains": [[name, list(own)] for name, own in recipe.domains.items()],
        "report": [{**asdict(note), "persons": list(note.persons)} for note in data.notes],
    }
    numeric = data.ids.dtype.kind in "if"
    arrays: dict[str, Any] = {"id": ("person", data.ids.to_numpy(dtype=None if numeric else object))}
    for name, values in (("weight", data.weights), ("cluster", data.clusters), ("group", data.groups)):
        if values is not None:
            arrays[name] = ("person", values)
    for name, values in (
        ("covariate", data.covariates),
        ("replicate", data.replicate_weights),
        ("effort_count", data._effort),
    ):
        if values is not None:
            arrays[f"{name}s"] = (("person", name), values)
    kinds = {
        "response": data.responses,
        "time": data.times,
        "trimmed": data._trimmed,
        "short": data._short_times,
        "points": data._unfitted_points,
    }
    for kind, cells in kinds.items():
        if cells is None:
            continue
        dtype = np.float64 if kind in ("time", "short", "points") else np.int16
        arrays[f"{kind}_count"] = ("person", cells.per_person.astype(np.int32))
        if len(cells.value):  # netCDF reads a dimension of length 0 as unlimited
            arrays[f"{kind}_variable"] = (f"{kind}_cell", cells.variable)
            arrays[f"{kind}_value"] = (f"{kind}_cell", cells.value.astype(dtype, copy=False))
            if cells.marks is not None:
                arrays[f"{kind}_mark"] = (f"{kind}_cell", cells.marks)
    return meta, xr.Dataset(arrays)


def unpack(meta: Mapping[str, Any], dataset: xr.Dataset) -> dict[str, Any]:
    """The fields of a `Data`."""
    try:
        if meta["format"] <= FORMAT:
            return _unpack(meta, dataset)
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise InputError(
            f"The saved data is damaged ({type(error).__name__}: {error}). Restore it from a copy, or "
            "fit again."
        ) from error
    raise InputError(
        f"The saved data has format {meta['format']}, and this version reads up to {FORMAT}. Upgrade "
        "bayes-spfa."
    )


def _unpack(meta: Mapping[str, Any], dataset: xr.Dataset) -> dict[str, Any]:
    responses = tuple(map(_response, meta["responses"]))
    times = tuple(map(_time, meta["times"]))
    _require(all(len(each.categories) == len(each.scores) > 1 for each in responses), "categories")
    _require(all(-np.inf < each.low < each.high < np.inf for each in times), "time ranges")
    _require(all(Clock(*each.clock).step > 0 for each in times if each.clock), "clocks")
    bounds = {name: (float(lower), float(upper)) for name, (lower, upper) in meta["trim_bounds"].items()}
    items = _items(meta["items"])
    ids = dataset["id"].to_numpy()
    answers, seconds = _cells(dataset, "response", len(responses)), _cells(dataset, "time", len(times))
    sizes = np.array([len(each.categories) for each in responses], dtype=np.int16)
    trimmed = _cells(dataset, "trimmed", len(responses)) if "trimmed_count" in dataset else None
    for own in filter(None, (answers, trimmed)):
        _require(((own.value >= 0) & (own.value < sizes[own.variable])).all(), "responses")
    has_limit = np.array([bool(each.limits) for each in times], dtype=bool)
    _require(has_limit[seconds.variable[seconds.marked(CENSORED)]].all(), "time limits")
    _require(((seconds.value >= 0) & (seconds.value <= 1)).all(), "times")
    _require(answers.n_persons == seconds.n_persons == len(ids), "persons")
    weights = dataset["weight"].to_numpy().astype(np.float64) if "weight" in dataset else None
    clusters = dataset["cluster"].to_numpy().astype(np.int64) if "cluster" in dataset else None
    _require(weights is None or (np.isfinite(weights) & (weights >= 0)).all(), "weights")
    _require(clusters is None or ((clusters >= 0) & (clusters < len(ids))).all(), "clusters")
    recipe = Recipe(
        DataSpec.from_keys(meta["spec"]),
        items,
        responses,
        times,
        bounds,
        tuple(meta.get("one_time", ())),
        dict(meta.get("timeout_seconds", {})),
        _thresholds(meta),
        tuple(meta.get("groups", ())),
        tuple(Term(**each) for each in meta.get("terms", ())),
        float(meta.get("replicate_factor", 0)),
        dict(meta.get("wrong", {})),
        bool(meta.get("one_form", False)),
        {name: tuple(own) for name, own in meta.get("domains", ())},
        constants=tuple(ConstantResponse(**each) for each in meta.get("constants", ())),
        full_responses=tuple(map(_response, meta.get("full_responses", ()))),
    )
    short_times = _cells(dataset, "short", len(times)) if "short_count" in dataset else None
    points = _cells(dataset, "points", len(recipe.scored_names)) if "points_count" in dataset else None
    _require(points is None or np.isfinite(points.value).all(), "points")
    members = sorted(name for own in recipe.domains.values() for name in own)
    _require(not recipe.domains or members == sorted(each.name for each in responses), "domains")
    groups, covariates, replicates, effort = (
        dataset[name].to_numpy() if name in dataset else None
        for name in ("group", "covariates", "replicates", "effort_counts")
    )
    _require(groups is None or ((groups >= -1) & (groups < len(recipe.groups))).all(), "groups")
    _require(covariates is None or covariates.shape == (len(ids), len(recipe.term_names)), "covariates")
    _require(effort is None or effort.shape == (len(ids), 2), "counts of rapid items")
    return {
        "groups": groups,
        "covariates": covariates,
        "replicate_weights": replicates,
        "_trimmed": trimmed,
        "_short_times": short_times,
        "_effort": effort,
        "_unfitted_points": points,
        "ids": pd.Index(ids if ids.dtype.kind in "if" else ids.tolist(), name="id"),
        "responses": answers,
        "times": seconds,
        "weights": weights,
        "clusters": clusters,
        "recipe": recipe,
        "notes": tuple(
            Note(**{**each, "persons": tuple(each.get("persons", ()))}) for each in meta["report"]
        ),
    }


def _thresholds(meta: Mapping[str, Any]) -> Thresholds:
    rapid, short, skip = (dict(meta.get(f"{kind}_seconds", {})) for kind in ("rapid", "short", "skip"))
    return Thresholds(rapid, short, skip, bool(meta.get("rapid_only_marks", rapid)))


def _plain_response(response: ResponseVariable) -> dict[str, Any]:
    return {
        "name": response.name,
        "categories": list(response.categories),
        "scores": list(response.scores),
        "member_categories": [list(labels) for labels in response.member_categories],
    }


def _response(plain: Mapping[str, Any]) -> ResponseVariable:
    categories, members = tuple(plain["categories"]), tuple(map(tuple, plain["member_categories"]))
    return ResponseVariable(plain["name"], categories, tuple(map(float, plain["scores"])), members)


def _plain_time(time: TimeVariable) -> dict[str, Any]:
    lists = {"limits": list(time.limits), "clock": list(time.clock), "piles": list(map(list, time.piles))}
    return asdict(time) | lists


def _time(plain: Mapping[str, Any]) -> TimeVariable:
    limits, clock = (tuple(map(float, plain.get(key, ()))) for key in ("limits", "clock"))
    piles = tuple(tuple(map(float, Pile(*pile))) for pile in plain.get("piles", ()))
    return TimeVariable(plain["name"], float(plain["low"]), float(plain["high"]), limits, clock, piles)


def _items(plain: list[dict[str, Any]]) -> tuple[Item, ...]:
    """Format 2 did not name an item's screen, which is the next shared time among the items."""
    items, screen = [], None
    for stored in reversed(plain):
        item = Item(**{**stored, "credit": tuple(map(tuple, stored.get("credit", ())))})
        if item.shared_time and item.time_column:
            screen = item.name
        elif item.shared_time and "screen" not in stored:
            item = replace(item, screen=screen)
        items.append(item)
    return tuple(reversed(items))


def _cells(dataset: xr.Dataset, kind: str, n_variables: int) -> Cells:
    counts = dataset[f"{kind}_count"].to_numpy()
    starts = np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])
    variable, value = (
        dataset[f"{kind}_{part}"].to_numpy() if starts[-1] else np.empty(0) for part in ("variable", "value")
    )
    marks = dataset[f"{kind}_mark"].to_numpy().astype(np.uint8) if f"{kind}_mark" in dataset else None
    cells = Cells(starts, np.array(variable, np.int32), np.array(value, np.float64), n_variables, marks)
    _require((counts >= 0).all() and len(variable) == len(value) == starts[-1], f"{kind} counts")
    _require(((cells.variable >= 0) & (cells.variable < n_variables)).all(), f"{kind} variables")
    return cells


def _require(holds: Any, what: str) -> None:
    if not holds:
        raise ValueError(f"its {what} are inconsistent")
