"""Responses and times given as two arrays or frames, joined into one frame."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_spfa._basics.errors import InputError
from bayes_spfa._data.labels import tidy
from bayes_spfa._data.recipe import Item

_KINDS = {"responses": "response", "times": "time"}


def join_arrays(
    keys: dict[str, Any], fitted: Sequence[Item] | None = None
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """One frame, and the keys that read it. Unlabelled columns are items 1, 2, … or the fitted ones."""
    given = {key: keys[key] for key in _KINDS if keys.get(key) is not None}
    if not given:
        raise InputError(
            "Give a file or DataFrame as the first argument, or arrays as responses= and times=."
        )
    frames = {key: _as_frame(key, value) for key, value in given.items()}
    n = len(next(iter(frames.values())))
    if any(len(frame) != n for frame in frames.values()):
        raise InputError(
            f"responses has {n:,} rows and times has {len(frames['times']):,}. Both need one row per person."
        )
    indexes = [value.index for value in given.values() if isinstance(value, pd.DataFrame)]
    if len(indexes) == 2 and not indexes[0].equals(indexes[1]):
        raise InputError(
            "responses and times have different row labels. Put the same persons in the same order."
        )
    numbered = any(isinstance(frame.columns, pd.RangeIndex) for frame in frames.values())
    labelled = len(indexes) == len(given) and not numbered
    if fitted is None and not labelled and len({frame.shape[1] for frame in frames.values()}) > 1:
        raise InputError(
            f"responses has {frames['responses'].shape[1]} columns and times has {frames['times'].shape[1]}. "
            "Arrays pair by position: add a column of NaN for an item that lacks one of the two."
        )
    names = {key: _item_names(key, frame, labelled, fitted) for key, frame in frames.items()}
    distinct = labelled and not set(names.get("responses", ())) & set(names.get("times", ()))
    keys, parts = dict(keys), []
    for key, frame in frames.items():
        columns = names[key] if distinct else [f"{name}:{_KINDS[key]}" for name in names[key]]
        keys[key] = list(dict.fromkeys(columns)) if distinct else f"*:{_KINDS[key]}"
        parts += [(column, frame.iloc[:, k]) for k, column in enumerate(columns)]
    for key in ("id", "weight", "cluster", "group"):
        if keys.get(key) is not None:
            if np.shape(keys[key]) != (n,):
                raise InputError(
                    f"With arrays, {key} must be an array with one value for each of the {n:,} persons."
                )
            parts.append((key, pd.Series(keys[key])))
            keys[key] = key
    for key in ("covariates", "replicate_weights"):
        if keys.get(key) is not None:
            frame = _as_frame(key, keys[key])
            if len(frame) != n:
                raise InputError(
                    f"{key} has {len(frame):,} rows for {n:,} persons. Give it one row for each."
                )
            named = not isinstance(frame.columns, pd.RangeIndex)
            keys[key] = [tidy(label) if named else f"{key}_{label + 1}" for label in frame.columns]
            parts += [(name, frame.iloc[:, k]) for k, name in enumerate(keys[key])]
    joined = pd.DataFrame({k: series.array for k, (_, series) in enumerate(parts)}, copy=False)
    joined.columns = pd.Index([name for name, _ in parts])
    joined.index = indexes[0] if indexes else pd.RangeIndex(1, n + 1)
    return joined, keys


def _as_frame(key: str, value: Any) -> pd.DataFrame:
    if isinstance(value, pd.DataFrame):
        return value
    try:
        array = value if isinstance(value, np.ma.MaskedArray) else np.asarray(value)
    except ValueError:
        raise InputError(f"The rows of {key} differ in length. Fill the gaps with NaN.") from None
    if array.ndim != 2:
        raise InputError(
            f"Without a file or DataFrame, {key} must be an array of shape (persons, items), not "
            f"{array.shape}. To select columns by name, give the data as the first argument."
        )
    return pd.DataFrame(array, copy=False)


def _item_names(key: str, frame: pd.DataFrame, labelled: bool, fitted: Sequence[Item] | None) -> list[str]:
    if labelled:
        return [tidy(column) for column in frame.columns]
    if fitted is None:
        return [str(k + 1) for k in range(frame.shape[1])]
    names = [item.name for item in fitted if getattr(item, f"{_KINDS[key]}_column")]
    if len(names) != frame.shape[1]:
        raise InputError(
            f"{key} has {frame.shape[1]} columns, but the fitted data had {len(names)}. "
            "Give them all, in the same order, with NaN where there is no value."
        )
    return names
