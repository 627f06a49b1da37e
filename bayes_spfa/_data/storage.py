"""The stored form of `Data`: JSON for the recipe and report, arrays for persons and cells.

Saved fits hold this form. After a change to it, `_storage.earlier_data` must convert what was written before.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.schema import plain, with_tuples
from bayes_spfa._basics.types import Array
from bayes_spfa._data.cells import CENSORED, Cells
from bayes_spfa._data.cleaning.item_table import Conventions
from bayes_spfa._data.contents import Contents
from bayes_spfa._data.item_features import Feature, ItemFeatures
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
from bayes_spfa._data.spec import DataSpec

if TYPE_CHECKING:
    import xarray as xr

FORMAT = 4
#: The fields of a `Recipe` that are stored as they are, and those that hold records of a class.
_PLAIN = ("trim_bounds", "one_time", "timeout_seconds", "groups", "replicate_factor", "wrong", "one_form")
_RECORDS: dict[str, Any] = {
    "items": Item,
    "responses": ResponseVariable,
    "full_responses": ResponseVariable,
    "constants": ConstantResponse,
    "times": TimeVariable,
    "terms": Term,
}
_THRESHOLDS = ("rapid_seconds", "short_seconds", "skip_seconds", "rapid_only_marks")  # in their fields' order
#: The fields of `Contents` that have a row per person: each one's array, and its second dimension.
_BY_PERSON = {
    "weights": ("weight",),
    "clusters": ("cluster",),
    "groups": ("group",),
    "covariates": ("covariates", "covariate"),
    "replicate_weights": ("replicates", "replicate"),
    "_effort": ("effort_counts", "effort_count"),
}
#: Those that are cells: how their arrays' names begin, and the type of their values.
_CELLS = {
    "responses": ("response", np.int16),
    "times": ("time", np.float64),
    "_trimmed": ("trimmed", np.int16),
    "_short_times": ("short", np.float64),
    "_unfitted_points": ("points", np.float64),
}


def pack(data: Contents) -> tuple[dict[str, Any], xr.Dataset]:
    import xarray as xr

    recipe = data.recipe
    meta = {
        "format": FORMAT,
        "spec": recipe.spec.to_dict(),
        **{name: getattr(recipe, name) for name in _PLAIN},
        **{name: list(map(asdict, getattr(recipe, name))) for name in _RECORDS},
        **dict(zip(_THRESHOLDS, vars(recipe.thresholds).values(), strict=True)),
        "domains": list(recipe.domains.items()),
        "report": list(map(asdict, data.notes)),
    }
    for time in meta["times"]:
        time["clock"] = time["clock"] or ()
    numeric = data.ids.dtype.kind in "if"
    arrays: dict[str, Any] = {"id": ("person", data.ids.to_numpy(dtype=None if numeric else object))}
    for field, (name, *dimension) in _BY_PERSON.items():
        if (values := getattr(data, field)) is not None:
            arrays[name] = (("person", *dimension), values)
    for field, (kind, dtype) in _CELLS.items():
        if (cells := getattr(data, field)) is None:
            continue
        arrays[f"{kind}_count"] = ("person", cells.per_person.astype(np.int32))
        if len(cells.value):  # netCDF reads a dimension of length 0 as unlimited
            arrays[f"{kind}_variable"] = (f"{kind}_cell", cells.variable)
            arrays[f"{kind}_value"] = (f"{kind}_cell", cells.value.astype(dtype, copy=False))
            if cells.marks is not None:
                arrays[f"{kind}_mark"] = (f"{kind}_cell", cells.marks)
    if features := data.item_features:
        meta["item_features"] = {name: part for name, part in asdict(features).items() if name != "values"}
        arrays["item_features"] = (("featured_item", "item_term"), features.values)
    return plain(meta), xr.Dataset(arrays)


def unpack(meta: Mapping[str, Any], dataset: xr.Dataset) -> Contents:
    try:
        if meta["format"] <= FORMAT:
            return _checked(_unpack(with_tuples(meta), dataset))
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise InputError(
            f"The saved data is damaged ({type(error).__name__}: {error}). Restore it from a copy, or fit again."
        ) from error
    raise InputError(
        f"The saved data has format {meta['format']}, and this version reads up to {FORMAT}. Upgrade bayes-spfa."
    )


def _unpack(meta: Mapping[str, Any], dataset: xr.Dataset) -> Contents:
    fields = {name: meta[name] for name in _PLAIN}
    fields |= {name: tuple(record(**entry) for entry in meta[name]) for name, record in _RECORDS.items()}
    fields |= {
        "thresholds": Thresholds(*(meta[key] for key in _THRESHOLDS)),
        "domains": dict(meta["domains"]),
    }
    recipe = Recipe(DataSpec.from_keys(meta["spec"]), **fields)
    counts = dict.fromkeys(("response", "trimmed"), len(recipe.responses))
    counts |= dict.fromkeys(("time", "short"), len(recipe.times)) | {"points": len(recipe.scored_names)}
    arrays: dict[str, Any] = {
        field: dataset[name].to_numpy() if name in dataset else None
        for field, (name, *_) in _BY_PERSON.items()
    }
    for field, (kind, _) in _CELLS.items():
        if f"{kind}_count" in dataset:
            arrays[field] = _cells(dataset, kind, counts[kind])
    if "item_features" in meta:
        arrays["item_features"] = _item_features(meta["item_features"], dataset["item_features"].to_numpy())
    ids = dataset["id"].to_numpy()
    index = pd.Index(ids if ids.dtype.kind in "if" else ids.tolist(), name="id")
    return Contents(index, recipe=recipe, notes=tuple(Note(**note) for note in meta["report"]), **arrays)


def _item_features(meta: Mapping[str, Any], values: Array) -> ItemFeatures:
    coding = tuple(
        Feature(**{**feature, "terms": tuple(Term(**term) for term in feature["terms"])})
        for feature in meta["coding"]
    )
    return ItemFeatures(coding, meta["names"], values, Conventions(**meta["conventions"]))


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


def _checked(data: Contents) -> Contents:
    """The kernels take positions on trust."""
    recipe, times, n = data.recipe, data.times, len(data.ids)
    for response in recipe.responses:
        _require(len(response.categories) == np.isfinite(response.scores).sum() > 1, "categories")
    _require(all(-np.inf < time.low < time.high < np.inf for time in recipe.times), "time ranges")
    _require(all(time.clock.step > 0 for time in recipe.times if time.clock), "clocks")
    _require(all(lower <= upper for lower, upper in recipe.trim_bounds.values()), "trim bounds")
    sizes = np.array([len(response.categories) for response in recipe.responses], dtype=np.int16)
    for answers in filter(None, (data.responses, data._trimmed)):
        _require(((answers.value >= 0) & (answers.value < sizes[answers.variable])).all(), "responses")
    has_limit = np.array([bool(time.limits) for time in recipe.times], dtype=bool)
    _require(has_limit[times.variable[times.marked(CENSORED)]].all(), "time limits")
    _require(((times.value >= 0) & (times.value <= 1)).all(), "times")
    _require(data.responses.n_persons == times.n_persons == n, "persons")
    members = sorted(name for names in recipe.domains.values() for name in names)
    _require(not members or members == sorted(response.name for response in recipe.responses), "domains")
    _require(data._unfitted_points is None or np.isfinite(data._unfitted_points.value).all(), "points")
    for name, least, bound in (
        ("weights", 0, np.inf),
        ("clusters", 0, n),
        ("groups", -1, len(recipe.groups)),
    ):
        values = getattr(data, name)
        _require(values is None or ((values >= least) & (values < bound)).all(), name)
    _require(data.covariates is None or data.covariates.shape == (n, len(recipe.term_names)), "covariates")
    if features := data.item_features:
        _require(features.values.shape == (len(features.names), len(features.terms)), "item features")
        named = {*recipe.scored_names, *(time.name for time in recipe.times)} <= set(features.names)
        _require(named and np.isfinite(features.values).all(), "item features")
    _require(data._effort is None or data._effort.shape == (n, 2), "counts of rapid items")
    return data


def _require(holds: Any, what: str) -> None:
    if not holds:
        raise ValueError(f"its {what} are inconsistent")
