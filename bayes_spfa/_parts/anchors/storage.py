"""The stored form of a model's anchors, so that a saved fit does not need the one that they came from."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from bayes_spfa._basics.schema import with_tuples
from bayes_spfa._basics.types import Array
from bayes_spfa._data import ResponseVariable, TimeVariable
from bayes_spfa._families import TIMES
from bayes_spfa._parts.anchors.linking import DRAWS
from bayes_spfa._parts.anchors.part import Anchor, Anchors, Calibration


def pack(anchors: Anchors) -> tuple[dict[str, Any], xr.Dataset]:
    """Plain JSON values, and arrays."""
    variables = anchors.variables
    errors = [np.full((DRAWS, 3), np.nan) if anchor.errors is None else anchor.errors for anchor in variables]
    arrays = {
        "coefficients": ("coefficient", np.concatenate([anchor.coefficients for anchor in variables])),
        "errors": (("anchor", "draw", "error"), np.array(errors, dtype=np.float32)),
    }
    return vars(anchors) | {"variables": list(map(_plain, variables))}, xr.Dataset(arrays)


def unpack(facts: dict[str, Any], arrays: xr.Dataset) -> Anchors:
    facts = with_tuples(facts)
    ends = np.cumsum([saved.pop("size") for saved in facts["variables"]])
    if arrays["coefficients"].shape != (ends[-1],) or arrays["errors"].shape != (len(ends), DRAWS, 3):
        raise ValueError("its anchors do not match their arrays")
    coefficients = np.split(arrays["coefficients"].to_numpy(), ends[:-1])
    variables = map(_anchor, facts["variables"], coefficients, arrays["errors"].to_numpy())
    return Anchors(**facts | {"variables": tuple(variables)})


def _plain(anchor: Anchor) -> dict[str, Any]:
    saved = {name: value for name, value in vars(anchor).items() if name not in ("coefficients", "errors")}
    saved |= {"variable": asdict(anchor.variable), "calibration": anchor.calibration._asdict()}
    del saved["calibration"]["structure_class"]
    return saved | {"size": len(anchor.coefficients)}


def _anchor(saved: dict[str, Any], coefficients: Array, errors: Array) -> Anchor:
    saved["variable"] = (TimeVariable if saved["kind"] == TIMES else ResponseVariable)(**saved["variable"])
    saved["calibration"] = Calibration(**saved["calibration"])
    return Anchor(**saved, coefficients=coefficients, errors=None if np.isnan(errors).all() else errors)
