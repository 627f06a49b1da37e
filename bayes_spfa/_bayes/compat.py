"""The differences between PyMC 5 with ArviZ 0, and PyMC 6 with ArviZ 1."""

from __future__ import annotations

import importlib
import warnings
from collections.abc import Mapping
from typing import Any

import xarray as xr

from bayes_spfa._basics.errors import InputError

SAMPLE_DIMS = ("chain", "draw")


def quiet_import(name: str) -> Any:
    """Import a module without ArviZ 0.23's daily notice, which PyMC and nutpie set off too."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        try:
            return importlib.import_module(name)
        except (OSError, ValueError) as error:  # the second is PyTensor's
            raise InputError(
                f"Cannot import {name} ({error}). PyMC and ArviZ keep caches in the home folder. If that is "
                "read-only or missing, set the environment variable HOME to a writable folder, and start again."
            ) from error


def inference_data(groups: Mapping[str, xr.Dataset]) -> Any:
    """The container that the installed ArviZ reads."""
    arviz = quiet_import("arviz")
    if int(arviz.__version__.split(".")[0]) >= 1:
        return xr.DataTree.from_dict(dict(groups))
    return arviz.InferenceData(**groups)


def group_of(idata: Any, name: str) -> xr.Dataset:
    group = idata[name]
    return group.to_dataset() if isinstance(group, xr.DataTree) else group


def with_pullback(op: type) -> type:
    """Offer an Op's vector–Jacobian product, ``_pullback``, under the name that this PyTensor calls."""
    name = "pullback" if hasattr(op, "pullback") else "L_op"
    setattr(op, name, lambda self, *tensors: self._pullback(*tensors))
    return op
