"""The stored form of a model's anchors, so that a saved fit does not need the one that they came from."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from bayes_spfa._basics.schema import with_tuples
from bayes_spfa._data import ResponseVariable, TimeVariable
from bayes_spfa._families import TIMES
from bayes_spfa._parts.anchors.linking import DRAWS
from bayes_spfa._parts.anchors.part import Anchor, Anchors, Calibration


def pack(anchors: Anchors) -> tuple[dict[str, Any], xr.Dataset]:
    """Plain JSON values, and arrays."""
    plain = [
        {name: getattr(own, name) for name in ("kind", "monotone", "categories", "warp", "pacing")}
        | {
            "variable": asdict(own.variable),
            "calibration": own.calibration._asdict(),
            "size": len(own.coefficients),
        }
        for own in anchors.variables
    ]
    errors = [np.full((DRAWS, 3), np.nan) if own.errors is None else own.errors for own in anchors.variables]
    arrays = {
        "coefficients": ("coefficient", np.concatenate([own.coefficients for own in anchors.variables])),
        "errors": (("anchor", "draw", "error"), np.array(errors, dtype=np.float32)),
    }
    facts = vars(anchors) | {"variables": plain}
    return facts, xr.Dataset(arrays)


def unpack(facts: dict[str, Any], arrays: xr.Dataset) -> Anchors:
    plain = [with_tuples(own) for own in facts["variables"]]
    ends = np.cumsum([own.pop("size") for own in plain])
    if arrays["coefficients"].shape != (ends[-1],) or arrays["errors"].shape != (len(plain), DRAWS, 3):
        raise ValueError("its anchors do not match their arrays")
    found = []
    for own, coefficients, errors in zip(
        plain,
        np.split(arrays["coefficients"].to_numpy(), ends[:-1]),
        arrays["errors"].to_numpy(),
        strict=True,
    ):
        own["variable"] = (TimeVariable if own["kind"] == TIMES else ResponseVariable)(**own["variable"])
        own["calibration"] = Calibration(**own["calibration"])
        found.append(
            Anchor(**own, coefficients=coefficients, errors=None if np.isnan(errors).all() else errors)
        )
    return Anchors(**with_tuples(facts) | {"variables": tuple(found)})
