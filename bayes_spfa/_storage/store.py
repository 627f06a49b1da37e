"""Saved fits: ``fit.json`` and the netCDF file that it names. ``docs/saved-fits.md`` describes the format.

This module turns a fit into those two and back. ``folder`` puts them on the disk.
"""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.files import open_own
from bayes_spfa._basics.netcdf import read_groups
from bayes_spfa._data import Data
from bayes_spfa._families.base import PARTIAL_CREDIT
from bayes_spfa._families.warp import Warp
from bayes_spfa._parts import PARTS, Anchors
from bayes_spfa._parts.anchors import storage as anchor_storage
from bayes_spfa._pml.em import Optimum
from bayes_spfa._pml.estimate import Estimate
from bayes_spfa._pml.objective import NO_MULTIPLIERS
from bayes_spfa._results.draws import Draws, labelled, unlabelled
from bayes_spfa._results.fitted import Fitted
from bayes_spfa._settings.setup import Setup
from bayes_spfa._settings.spec import with_categories
from bayes_spfa._storage.earlier_data import in_todays_form
from bayes_spfa._storage.folder import ARRAYS, FORMAT, KIND, put_fit, read_index
from bayes_spfa._structure import Quadrature
from bayes_spfa._version import __version__

#: The fields of an `Optimum` and a `Quadrature` that have another name in the file.
_STORED_AS = {"multipliers": "tilt", "tilt_nodes": "pacing_nodes"}
#: The prior of posteriors in format 1 whose smoothing parameters were chosen. No model has it now.
_RETIRED_PRIOR = "release 0.1"
#: What a quadrature had before these fields were saved.
_EARLIER_QUADRATURE = {"tapered": False, "least_mass": 1e-12}
_SAMPLE_DIMS = ("chain", "draw")
_DRAW_GROUPS = ("variables", "log_prior", "statistics")

AnyFit = TypeVar("AnyFit", bound=Fitted)


def save(
    fit: Fitted,
    folder: str | os.PathLike[str],
    outputs: Mapping[str, bytes] | None = None,
    inputs: Iterable[Path] = (),
) -> None:
    """With the ``outputs`` that were derived from it, by name, and any ``inputs`` that its model does not know of."""
    estimate, draws = fit._estimate, fit._draws
    structure, paper = estimate.structure, fit.model.settings["prior"] == "paper"
    prior = "penalty" if structure.scale == "normal" else "paper" if paper else "field"
    data, data_arrays = fit.data._to_storage()
    optima = np.array([optimum.coefficients for optimum in estimate.optima])
    groups = {"data": data_arrays, "optima": labelled(structure, optima, ("optimum",))}
    index = {
        "kind": KIND,
        "format": FORMAT,
        "written_by": __version__,
        "data": data,
        "model": {key: own for key, own in fit.model.settings.items() if key != "anchors"},
        "scale": structure.scale,
        "time_transform": structure.warp
        and {name: own.tolist() for name, own in structure.warp._asdict().items()},
        "ordered_by_score": structure.by_score,
        "bounded": structure.bounded,
        "outdated": estimate.outdated,
        "truncated": structure.truncated,
        "dependent": [name for name, _ in structure.dependent],
        "prior": _RETIRED_PRIOR if draws and draws.retired_prior else prior,
        "seed": fit._seed,
        "seconds": fit.seconds,
        "dropped": fit._dropped,
        "smoothing": fit.smoothing,
        "smoothing_settled": estimate.smoothing_settled,
        "risks": estimate.risks,
        "quadrature": {_STORED_AS.get(k, k): v for k, v in vars(structure.quadrature).items()},
        "quadrature_errors": estimate.quadrature_errors,
        "optima": [
            {_STORED_AS.get(k, k): v for k, v in vars(optimum).items() if k not in ("coefficients", "height")}
            for optimum in estimate.optima
        ],
        "starts": estimate.starts,
        "skipped_starts": estimate.skipped_starts,
        "subsample": estimate.subsample,
        "draws": draws
        and {name: getattr(draws, name) for name in ("method", "seed", "failed", "sampler", "clipped")},
    }
    index |= {part.NAME: state for part in structure.parts if (state := part.state()) is not None}
    if anchors := Anchors.of(structure):
        index["anchors"], groups["anchors"] = anchor_storage.pack(anchors)
    if draws is not None:
        short = draws.coefficients.astype(np.float32)
        exact = short if np.array_equal(short, draws.coefficients) else draws.coefficients
        groups["draws"] = labelled(structure, exact, _SAMPLE_DIMS)
        groups |= {name: _plain_group(getattr(draws, name)) for name in _DRAW_GROUPS}
        if draws.repeats is not None:
            groups["resamples"] = xr.Dataset({"repeats": (("draw", "person"), draws.repeats)})
    # In memory, because HDF5 crashes the process when a disk is full.
    arrays = xr.DataTree.from_dict(groups).to_netcdf(engine="h5netcdf")
    put_fit(folder, index, arrays, outputs or {}, [*fit.model._inputs, *inputs])


def load(folder: str | os.PathLike[str], model_class: type[Setup], fit_class: type[AnyFit]) -> AnyFit:
    path = Path(folder).expanduser()
    index = read_index(path)
    try:
        index, groups = read(path, index)
        # Only anchors that the fit holds itself are read, never a path.
        anchors = anchor_storage.unpack(index["anchors"], groups["anchors"]) if "anchors" in index else None
        data = Data._from_storage(*in_todays_form(index["data"], groups["data"]))
        model = model_class(data, **{"dependent": "none", **index["model"]}, anchors=anchors)
        estimate, draws = rebuild(model, index, groups)
        return fit_class(model, estimate, index["seed"], index["seconds"], draws, tuple(index["dropped"]))
    except (KeyError, TypeError, ValueError, IndexError, AttributeError, OSError, RuntimeError) as error:
        reason = f"fit.json or the arrays lack {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"The fit in {folder} is damaged: {reason}. Restore the whole folder, or fit again."
        ) from None


def read(path: Path, index: dict[str, Any]) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    """The index in today's format, and the arrays that it names."""
    if not ARRAYS.fullmatch(index["arrays"]) or not (path / index["arrays"]).is_file():
        raise ValueError(f"its arrays, {index['arrays']}, are missing")
    with open_own(path / index["arrays"]) as file:
        if hashlib.file_digest(file, "sha256").hexdigest() != index["sha256"]:
            raise ValueError(f"{index['arrays']} has changed since it was written")
        for migrate in (_from_format_1, _from_format_2)[index["format"] - 1 :]:
            index = migrate(index)
        return index, read_groups(file)


def _from_format_1(index: dict[str, Any]) -> dict[str, Any]:
    """Format 1 knew the uniform scale alone, and ordered a monotone item by its categories' numbers."""
    model, draws = index["model"], index["draws"]
    chosen = any(isinstance(model["smoothing"][part], str) for part in index["smoothing"])
    sampled = draws is not None and draws["method"] == "nuts"
    return {
        **index,
        "model": {**model, "scale": "uniform"},
        "scale": "uniform",
        "time_transform": None,
        "ordered_by_score": False,
        "prior": "paper" if model["prior"] == "paper" else _RETIRED_PRIOR if chosen and sampled else "field",
        "optima": [{**facts, "tilt": NO_MULTIPLIERS} for facts in index["optima"]],
    }


def _from_format_2(index: dict[str, Any]) -> dict[str, Any]:
    """On the normal scale, format 2 kept monotone splines within bounds, and its prior had a penalty on the others.

    No model had pacing.
    """
    return {
        **index,
        "model": {**index["model"], "pacing": False},
        "bounded": True,
        "outdated": index["scale"] == "normal",
    }


def rebuild(
    model: Setup, index: dict[str, Any], groups: dict[str, xr.Dataset]
) -> tuple[Estimate, Draws | None]:
    if model._structure.scale != index["scale"]:
        raise ValueError(f"its settings do not give its scale, {index['scale']!r}")
    quadrature = {**_EARLIER_QUADRATURE, **index["quadrature"], "nodes": tuple(index["quadrature"]["nodes"])}
    quadrature["tilt_nodes"] = quadrature.pop(_STORED_AS["tilt_nodes"], Quadrature.tilt_nodes)
    structure = replace(
        model._structure,
        quadrature=Quadrature(**quadrature),
        warp=_warp(index["time_transform"], model._structure.warp),
        by_score=bool(index["ordered_by_score"]),
        bounded=bool(index["bounded"]),
        partial_credit=PARTIAL_CREDIT in index["smoothing"],
        truncated=bool(index.get("truncated", False)),
        dependent=with_categories(index.get("dependent", ()), model.data),
    )
    for kind in PARTS:
        if kind is not Anchors and (
            state := index.get(kind.NAME)
        ):  # anchors are a setting, and came with the model
            structure = structure.with_part(kind.restored(state, structure))
    found = unlabelled(structure, groups["optima"], "The file")
    estimate = Estimate(
        structure,
        {part: float(index["smoothing"][part]) for part in structure.smoothing_names},
        tuple(
            Optimum(row, multipliers=tuple(facts["tilt"]), **{k: v for k, v in facts.items() if k != "tilt"})
            for row, facts in zip(found, index["optima"], strict=True)
        ),
        tuple(index["starts"]),
        index["quadrature_errors"],
        index["risks"],
        index["smoothing_settled"],
        index.get("subsample"),
        index.get("skipped_starts", 0),
        bool(index["outdated"]),
    )
    draws = None
    if index["draws"] is not None:
        draws = Draws(
            coefficients=np.asarray(unlabelled(structure, groups["draws"], "The file"), dtype=float),
            repeats=groups["resamples"]["repeats"].to_numpy() if "resamples" in groups else None,
            **{name: {key: own.to_numpy() for key, own in groups[name].items()} for name in _DRAW_GROUPS},  # type: ignore[arg-type]
            **index["draws"],
            retired_prior=index["prior"] == _RETIRED_PRIOR,
        )
    return estimate, draws


def _warp(stored: dict[str, list[float]] | None, learnt: Warp | None) -> Warp | None:
    """The transform that the fit used, even if this release would learn another from its data."""
    warp = (
        None if stored is None else Warp(**{name: np.array(own, dtype=float) for name, own in stored.items()})
    )
    if np.shape(warp or ()) != np.shape(learnt or ()):
        raise ValueError("its time_transform does not match its times")
    return warp


def _plain_group(arrays: dict[str, Any]) -> xr.Dataset:
    return xr.Dataset(
        {
            name: ((*_SAMPLE_DIMS, *(f"{name}_{k}" for k in range(values.ndim - 2))), values)
            for name, values in arrays.items()
        }
    )
