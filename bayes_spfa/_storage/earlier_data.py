"""From the stored data of any format to today's form, which alone `_data` reads."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayes_spfa._data.cells import RAPID

#: What the absence of a key means.
_UNUSED: dict[str, Any] = {
    **dict.fromkeys(("one_time", "groups", "terms", "domains", "constants", "full_responses"), ()),
    **{key: {} for key in ("timeout_seconds", "rapid_seconds", "short_seconds", "skip_seconds", "wrong")},
    "replicate_factor": 0.0,
    "one_form": False,
}
_SETTING = re.compile(r"\w+ = \S.*")  # which a line of the report held only in its message


def in_todays_form(meta: Mapping[str, Any], arrays: xr.Dataset) -> tuple[dict[str, Any], xr.Dataset]:
    """Before format 4, guesses were marked and stayed in the fit. New persons' must do the same."""
    meta = {**_UNUSED, "rapid_only_marks": bool(meta.get("rapid_seconds")), **meta}
    if meta["rapid_seconds"] and "effort_counts" not in arrays:
        arrays = arrays.assign(effort_counts=(("person", "effort_count"), _effort_counts(arrays)))
    report = [{"advice": "".join(_SETTING.findall(line["message"]))} | line for line in meta["report"]]
    return meta | {"items": _with_screens(meta["items"]), "report": report}, arrays


def _with_screens(items: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Format 2 did not name an item's screen, which is the next shared time among the items."""
    named, screen = [], None
    for item in reversed(items):
        if item.get("shared_time") and item["time_column"]:
            screen = item["name"]
        elif item.get("shared_time"):
            item = {"screen": screen, **item}
        named.append(item)
    return named[::-1]


def _effort_counts(arrays: xr.Dataset) -> np.ndarray:
    """Format 2 lacks each person's rapid and timed items. They are of the fitted times, and of the trimmed answers."""
    counts = np.zeros((arrays.sizes["person"], 2), dtype=np.int32)
    for kind in ("time", "trimmed"):
        if f"{kind}_count" in arrays:
            person = np.repeat(np.arange(len(counts)), arrays[f"{kind}_count"])
            np.add.at(counts[:, 0], person, np.asarray(arrays.get(f"{kind}_mark", 0)) & RAPID > 0)
            np.add.at(counts[:, 1], person, 1)
    return counts
