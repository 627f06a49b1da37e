"""All that is known of fits saved by earlier releases. ``earlier_data`` does the same for their data.

`converted` turns their keys into today's. Three earlier models have no exact equal today, so each is a subclass that
only loading makes. When such a fit is saved again, or one that has it as anchors, `with_marks` keeps what tells them.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayes_spfa._execution.parallel import Executor
from bayes_spfa._families.base import PARTIAL_CREDIT
from bayes_spfa._parts import Anchors, Groups, Hierarchy, Pacing
from bayes_spfa._pml.em import Ascent
from bayes_spfa._pml.objective import NO_MULTIPLIERS
from bayes_spfa._pml.resampling import Refit
from bayes_spfa._storage.earlier_data import in_todays_form
from bayes_spfa._structure import Structure
from bayes_spfa._structure.factors import KERNEL_AXES

Index = dict[str, Any]

#: An estimate is still an optimum if so many iterations raise its penalized log-likelihood by less than this.
_TRIAL_ITERATIONS, _SLACK = 20, 0.1
_RETIRED_PRIOR = (
    "This posterior was sampled by release 0.1, under a prior that imitated the normal scale. Its draws are "
    "as they were saved, but new draws, of the prior too, would not match them. Fit the default model instead."
)
_WITHOUT_DESIGN = (
    "These draws were made before release 0.4, and ignore the design effect of the weights and clusters. New ones, "
    "from laplace() or sample(), respect it."
)
OUTDATED = (
    "This fit is from release 0.2, whose penalties differed, and its estimate is no optimum under today's. So "
    'the model is now fitted again with monotone="auto", and the draws belong to the new estimate.'
)


class _OrderedByNumber(Structure):
    """Format 1 ordered a monotone response by its categories' numbers, whatever their scores."""

    def _batches_by_ranks(self) -> bool:
        return False


class _Bounded(Structure):
    """On the normal scale, format 2 kept monotone splines' slopes at or above 0, which the softplus never reaches.

    It also had a penalty on a test's curve that falls.
    """

    def _can_rise(self, kind: int) -> bool:
        return False


class _FlooredPacing(Pacing):
    """The floor of format 3, which shows in the posteriors of persons with an extreme covariate."""

    LEAST_MASS = 1e-12


def converted(index: Index, groups: dict[str, xr.Dataset]) -> tuple[Index, dict[str, xr.Dataset]]:
    """With today's keys, whatever the format."""
    for migrate in (_from_format_1, _from_format_2)[index["format"] - 1 :]:
        index = migrate(index)
    data, arrays = in_todays_form(index["data"], groups["data"])
    index = {"truncated": False, "dependent": [], "subsample": None, "shortcuts": [], **index, "data": data}
    index["model"] = {"dependent": "none", **index["model"], **_with_partial_credit_stated(index)}
    quadrature = index["quadrature"] = {"tapered": False, **index["quadrature"]}
    if "pacing_nodes" in quadrature:
        quadrature["tilt_nodes"] = quadrature.pop("pacing_nodes")
        index["least_mass"] = quadrature.pop("least_mass", _FlooredPacing.LEAST_MASS)
    for optimum in index["optima"]:
        if "tilt" in optimum:
            optimum["multipliers"] = optimum.pop("tilt")
        if len(pairs := optimum.get("multipliers", NO_MULTIPLIERS)) < len(
            NO_MULTIPLIERS
        ):  # two for each axis in turn
            by_axis = np.zeros((KERNEL_AXES, 3))
            by_axis[: len(pairs) // 2, :2] = np.reshape(pairs, (-1, 2))
            optimum["multipliers"] = by_axis.T.ravel().tolist()
    if skipped := index.get("skipped_starts"):
        index["shortcuts"] = [
            f"The first {sum(index['starts'])} starts agreed, so {skipped} more were left out."
        ]
    if index.get("prior") == "release 0.1":
        index["draws"]["note"] = _RETIRED_PRIOR
    has_design = not {"weight", "cluster"}.isdisjoint(arrays)
    if index["format"] < 4 and has_design and (index["draws"] or {}).get("method") in ("laplace", "nuts"):
        index["draws"]["note"] = index["draws"].get("note") or _WITHOUT_DESIGN
    if "anchors" in index:
        index["anchors"].setdefault("fits_ends", True)
    for anchor in index["anchors"]["variables"] if "anchors" in index else ():
        saved = anchor["calibration"]
        saved["structure_class"] = _class_of(
            saved["scale"], saved.pop("by_score", True), saved.pop("bounded", False)
        )
    return index, groups | {"data": arrays}


def as_it_was(structure: Structure, index: Index) -> Structure:
    """With the subclasses that the fit needs, if any."""
    if (pacing := Pacing.of(structure)) and index.get("least_mass") == _FlooredPacing.LEAST_MASS:
        parts = (_FlooredPacing(pacing.learnt) if part is pacing else part for part in structure.parts)
        structure = replace(structure, parts=tuple(parts))
    if Groups.NAME not in index and (groups := Groups.of(structure)):  # all were then shrunk
        structure = structure.with_part(replace(groups, is_large=(False,) * groups.n_groups))
    if Hierarchy.NAME not in index:  # each item then had a prior of its own
        others = tuple(part for part in structure.parts if not isinstance(part, Hierarchy))
        structure = replace(structure, parts=others)
    by_score, bounded = index.get("ordered_by_score", True), index.get("bounded", False)
    return structure.as_class(_class_of(index["scale"], by_score, bounded))


def with_marks(index: Index, structure: Structure) -> Index:
    """It adds nothing for a model of today's."""
    if anchors := Anchors.of(structure):
        for saved, anchor in zip(index["anchors"]["variables"], anchors.variables, strict=True):
            saved["calibration"] |= _marks(anchor.calibration.structure_class, "by_score")
    floor = {"least_mass": _FlooredPacing.LEAST_MASS} if _FlooredPacing.of(structure) else {}
    return index | floor | _marks(type(structure), "ordered_by_score")


def is_outdated(refit: Refit) -> bool:
    """Whether the estimate leant on the penalty that only format 2 had, and so is no optimum now."""
    if not isinstance(refit.structure, _Bounded):
        return False
    with Executor():
        ascent = Ascent(refit.objective(), refit.start)
        before = ascent.point.value
        return ascent.climb(_SLACK / 10, _TRIAL_ITERATIONS).point.value - before >= _SLACK


def _class_of(scale: str, by_score: bool, bounded: bool) -> type[Structure]:
    if not by_score:
        return _OrderedByNumber
    return _Bounded if bounded and scale == "normal" else Structure


def _marks(structure_class: type[Structure], order_key: str) -> dict[str, bool]:
    return {_OrderedByNumber: {order_key: False}, _Bounded: {"bounded": True}}.get(structure_class, {})


def _from_format_1(index: Index) -> Index:
    """It knew the uniform scale alone. A posterior whose smoothing was chosen had a prior that no model has now."""
    model, draws = index["model"], index["draws"]
    chosen = any(isinstance(model["smoothing"][role], str) for role in index["smoothing"])
    if chosen and model["prior"] != "paper" and draws and draws["method"] == "nuts":
        draws["note"] = _RETIRED_PRIOR
    uniform = {"scale": "uniform"}
    return index | uniform | {"model": model | uniform, "time_transform": None, "ordered_by_score": False}


def _from_format_2(index: Index) -> Index:
    return index | {"model": index["model"] | {"pacing": False}, "bounded": True}


def _with_partial_credit_stated(index: Index) -> dict[str, Any]:
    """The settings that change if that parameter was "auto", or chosen without being named. Only a number is taken."""
    if Hierarchy.NAME in index:
        return {}
    rules = dict(index["model"]["smoothing"])
    rules.pop(PARTIAL_CREDIT, None)
    if PARTIAL_CREDIT in index["smoothing"]:
        rules[PARTIAL_CREDIT] = index["smoothing"][PARTIAL_CREDIT]
    return {} if rules == index["model"]["smoothing"] else {"smoothing": rules, "scale": index["scale"]}
