"""Saved fits: ``fit.json`` and the netCDF file that it names. ``FORMAT.md`` describes the format.

This module turns a fit into those two and back. ``folder`` puts them on the disk.
"""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.files import open_regular
from bayes_spfa._basics.netcdf import read_groups
from bayes_spfa._basics.schema import with_tuples
from bayes_spfa._basics.types import Array
from bayes_spfa._bayes.compat import SAMPLE_DIMS
from bayes_spfa._bayes.extension import GROUPS, Extension
from bayes_spfa._data import Data
from bayes_spfa._families.warp import Warp
from bayes_spfa._parts import PARTS, Anchors
from bayes_spfa._parts.anchors import storage as anchor_storage
from bayes_spfa._pml.em import Optimum
from bayes_spfa._pml.estimate import Estimate
from bayes_spfa._results.draws import Draws, labelled, unlabelled
from bayes_spfa._results.fitted import Fitted
from bayes_spfa._settings.assembly import with_categories
from bayes_spfa._settings.setup import Setup
from bayes_spfa._storage import earlier_formats
from bayes_spfa._storage.folder import ARRAYS, FORMAT, KIND, put_fit, read_index
from bayes_spfa._structure import Quadrature, Structure
from bayes_spfa._version import __version__

#: The fields that ``fit.json`` holds under their own names: of an `Estimate`, and of its `Draws`.
_ESTIMATE_KEYS = ("smoothing_settled", "risks", "quadrature_errors", "subsample")
_DRAW_KEYS = ("method", "seed", "failed", "sampler", "clipped", "note", "library")
_EXTENSION_KEYS = ("added", "replaced", "likelihood")
_DRAW_GROUPS = ("variables", "log_prior", "statistics")

AnyFit = TypeVar("AnyFit", bound=Fitted)


def save(
    fit: Fitted,
    folder: str | os.PathLike[str],
    outputs: Mapping[str, bytes] | None = None,
    inputs: Iterable[Path] = (),
) -> None:
    """With the ``outputs`` that were derived from it, by name, and any ``inputs`` that its model does not know of."""
    estimate, draws, structure = fit._estimate, fit._draws, fit._structure
    data, data_arrays = fit.data._to_storage()
    optima = np.array([optimum.coefficients for optimum in estimate.optima])
    groups = {"data": data_arrays, "optima": labelled(structure, optima, ("optimum",))}
    warp = structure.warp and {name: values.tolist() for name, values in structure.warp._asdict().items()}
    index = {
        "kind": KIND,
        "format": FORMAT,
        "written_by": __version__,
        "data": data,
        "model": {key: value for key, value in fit.model.settings.items() if key != "anchors"},
        "scale": structure.scale,
        "time_transform": warp,
        "truncated": structure.truncated,
        "dependent": [name for name, _ in structure.dependent],
        "quadrature": vars(structure.quadrature),
        "seed": fit._seed,
        "seconds": fit.seconds,
        "dropped": fit._dropped,
        "smoothing": fit.smoothing,
        **{key: getattr(estimate, key) for key in (*_ESTIMATE_KEYS, "starts", "shortcuts")},
        "optima": [
            {key: value for key, value in vars(optimum).items() if key not in ("coefficients", "height")}
            for optimum in estimate.optima
        ],
        "draws": draws and {key: getattr(draws, key) for key in _DRAW_KEYS},
    }
    index |= {part.NAME: state for part in structure.parts if (state := part.state()) is not None}
    if anchors := Anchors.of(structure):
        index["anchors"], groups["anchors"] = anchor_storage.pack(anchors)
    if draws is not None:
        single = draws.coefficients.astype(np.float32)
        exact = single if np.array_equal(single, draws.coefficients) else draws.coefficients
        groups["draws"] = labelled(structure, exact, SAMPLE_DIMS)
        groups |= {name: _plain_group(getattr(draws, name)) for name in _DRAW_GROUPS}
        if extension := draws.extension:
            index["extension"] = {key: getattr(extension, key) for key in _EXTENSION_KEYS}
            groups |= {f"extension_{name}": arrays for name, arrays in extension.arrays.items()}
        if draws.unadjusted is not None:
            groups["unadjusted"] = labelled(structure, draws.unadjusted.astype(exact.dtype), SAMPLE_DIMS)
        if draws.repeats is not None:
            groups["resamples"] = xr.Dataset({"repeats": (("draw", "person"), draws.repeats)})
    # In memory, because HDF5 crashes the process when a disk is full.
    arrays = xr.DataTree.from_dict(groups).to_netcdf(engine="h5netcdf")
    index = earlier_formats.with_marks(index, structure)
    put_fit(folder, index, arrays, outputs or {}, [*fit.model._inputs, *inputs])


def load(folder: str | os.PathLike[str], model_class: type[Setup], fit_class: type[AnyFit]) -> AnyFit:
    path = Path(folder).expanduser()
    index = read_index(path)
    try:
        index, groups = earlier_formats.converted(index, _read_arrays(path, index))
        # Anchors are a setting, and come with the model. Only those that the fit holds are read, never a path.
        anchors = (
            anchor_storage.unpack(index.pop("anchors"), groups["anchors"]) if "anchors" in index else None
        )
        model = model_class(
            Data._from_storage(index["data"], groups["data"]), **index["model"], anchors=anchors
        )
        structure = earlier_formats.as_it_was(_structure(model, index), index)
        estimate, draws = _estimate(structure, index, groups), _draws(structure, index, groups)
        return fit_class(model, estimate, index["seed"], index["seconds"], draws, tuple(index["dropped"]))
    except (KeyError, TypeError, ValueError, IndexError, AttributeError, OSError, RuntimeError) as error:
        reason = f"fit.json or the arrays lack {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"The fit in {folder} is damaged: {reason}. Restore the whole folder, or fit again."
        ) from None


def _read_arrays(path: Path, index: dict[str, Any]) -> dict[str, xr.Dataset]:
    if not ARRAYS.fullmatch(index["arrays"]) or not (path / index["arrays"]).is_file():
        raise ValueError(f"its arrays, {index['arrays']}, are missing")
    with open_regular(path / index["arrays"]) as file:
        if hashlib.file_digest(file, "sha256").hexdigest() != index["sha256"]:
            raise ValueError(f"{index['arrays']} has changed since it was written")
        return read_groups(file)


def _structure(model: Setup, index: dict[str, Any]) -> Structure:
    """The model's, with what fitting chose; and with the fit's own transform, though this release may learn another."""
    if model._structure.scale != index["scale"]:
        raise ValueError(f"its settings do not give its scale, {index['scale']!r}")
    transform = index["time_transform"]
    warp = transform and Warp(**{name: np.array(values, dtype=float) for name, values in transform.items()})
    if np.shape(warp or ()) != np.shape(model._structure.warp or ()):
        raise ValueError("its time_transform does not match its times")
    structure = replace(
        model._structure,
        quadrature=Quadrature(**with_tuples(index["quadrature"])),
        warp=warp,
        truncated=bool(index["truncated"]),
        dependent=with_categories(index["dependent"], model.data),
    )
    for part_class in PARTS:
        if state := index.get(part_class.NAME):
            structure = structure.with_part(part_class.restored(state, structure))
    return structure


def _estimate(structure: Structure, index: dict[str, Any], groups: dict[str, xr.Dataset]) -> Estimate:
    optima = zip(unlabelled(structure, groups["optima"], "The file"), index["optima"], strict=True)
    return Estimate(
        structure,
        {name: float(index["smoothing"][name]) for name in structure.smoothing_names},
        tuple(Optimum(coefficients, **with_tuples(facts)) for coefficients, facts in optima),
        tuple(index["starts"]),
        shortcuts=tuple(index["shortcuts"]),
        **{key: index[key] for key in _ESTIMATE_KEYS},
    )


def _draws(structure: Structure, index: dict[str, Any], groups: dict[str, xr.Dataset]) -> Draws | None:
    if index["draws"] is None:
        return None
    arrays = {name: {key: array.to_numpy() for key, array in groups[name].items()} for name in _DRAW_GROUPS}
    extension = None
    if "extension" in index:
        kept = {name: groups[f"extension_{name}"] for name in GROUPS}
        extension = Extension(**with_tuples(index["extension"]), compute=partial(dict, kept))

    def coefficients(group: str) -> Array:
        return np.asarray(unlabelled(structure, groups[group], "The file"), dtype=float)

    return Draws(
        extension=extension,
        coefficients=coefficients("draws"),
        repeats=groups["resamples"]["repeats"].to_numpy() if "resamples" in groups else None,
        unadjusted=coefficients("unadjusted") if "unadjusted" in groups else None,
        **index["draws"] | arrays,
    )


def _plain_group(arrays: dict[str, Any]) -> xr.Dataset:
    return xr.Dataset(
        {
            name: ((*SAMPLE_DIMS, *(f"{name}_{k}" for k in range(values.ndim - 2))), values)
            for name, values in arrays.items()
        }
    )
