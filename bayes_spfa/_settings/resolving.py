"""What the settings mean for one data set: which items they name, which anchors hold, and what "auto" is."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_spfa._basics.errors import InputError
from bayes_spfa._data import Data
from bayes_spfa._data.anchor_categories import on_categories, with_constants_fitted
from bayes_spfa._data.ranges import on_ranges
from bayes_spfa._families import FAMILIES, RESPONSES
from bayes_spfa._families.base import SHRINKAGE
from bayes_spfa._parts.anchors import matching
from bayes_spfa._settings.selection import items_of_setting
from bayes_spfa._settings.spec import FLAGGED, NAMED_FAMILIES, ModelSpec
from bayes_spfa._structure.batches import ROLES, variable_label

#: The basis on the uniform scale, and the largest automatic one; and the smallest, which real times' shapes still need.
PAPERS_BASIS, _LEAST_BASIS = 13, 8


def resolved(spec: ModelSpec, data: Data) -> tuple[ModelSpec, Data]:
    """Settings that give the same model again, and the data with the ranges and categories of any anchors."""
    spec = replace(
        spec, free=_free(spec.free, data), anchors_except=_anchors_except(spec.anchors_except, data)
    )
    if spec.anchors is not None:
        spec, data = _anchored(spec, data)
    elif spec.anchors_except:
        raise InputError("anchors_except releases some of the anchors, but there are none. Give anchors too.")
    spec = replace(
        _with_basis(spec, data),
        family=NAMED_FAMILIES["spline"] | spec.family,
        monotone=_monotone(spec.monotone, data),
        monotone_except=_items_or_sides("monotone_except", spec.monotone_except, data),
        dependent=_dependent(spec.dependent, data),
        anchors_ignore=None,
    )
    if spec.guessing and spec.family["responses"] != "3pl":
        raise InputError(
            f"guessing fixes the lower asymptote of the 3PL, but the responses are {spec.family['responses']!r}. "
            'Add family={"responses": "3pl"}.'
        )
    _check_one_scale(spec)
    if anchors := spec.anchors:
        data = on_categories(
            on_ranges(data, matching.time_ranges(anchors)), matching.response_codings(anchors)
        )
    return spec, data


def scale_of(spec: ModelSpec) -> str:
    """For "auto" the normal scale, unless one of the paper's settings is given."""
    if spec.scale != "auto":
        return spec.scale
    rules = [rule for name, rule in spec.smoothing.items() if name not in SHRINKAGE]
    papers_smoothing = len(rules) == len(ROLES) and not all(isinstance(rule, str) for rule in rules)
    papers_settings = spec.quadrature == "paper" or spec.penalty == "printed" or spec.prior == "paper"
    return "uniform" if papers_smoothing or papers_settings or "cv" in rules else "normal"


def items_and_sides(data: Data) -> tuple[str, ...]:
    """The fitted items, and then each ``ITEM:time`` and ``ITEM:response``."""
    return *_all_items(data), *_item_of_variables(data)


def labels_named(names: Iterable[str], data: Data) -> frozenset[str]:
    """Of the variables that are named, themselves or by their item."""
    named = set(names)
    return frozenset(label for label, item in _item_of_variables(data).items() if {label, item} & named)


def _anchored(spec: ModelSpec, data: Data) -> tuple[ModelSpec, Data]:
    """With the anchors that the data have. The model takes their families, unless it names others."""
    released = spec.free + spec.anchors_except
    if data.recipe.constants:
        # An anchor is fitted even if everyone answered it alike. One that is released stays aside, as it has no curve.
        codings = {
            name: coding
            for name, coding in matching.response_codings(spec.anchors).items()
            if {name, variable_label(name, RESPONSES)}.isdisjoint(released)
        }
        data = with_constants_fitted(data, codings)
    anchors = matching.checked(matching.matched(spec.anchors, data, labels_named(released, data)), data)
    last = {ROLES[anchor.kind]: anchor.calibration for anchor in anchors.variables}
    if "responses" in last and "responses" not in spec.family:  # a fixed level goes with the family
        spec = replace(spec, guessing=spec.guessing or last["responses"].guessing or None)
    families = {role: calibration.family for role, calibration in last.items()} | {"latent": anchors.latent}
    return replace(spec, anchors=anchors, family=families | spec.family), data


def _with_basis(spec: ModelSpec, data: Data) -> ModelSpec:
    """Anchors that are splines give their scale and their basis, unless those are set."""
    calibrations = (anchor.calibration for anchor in (spec.anchors.variables if spec.anchors else ()))
    splines = next((calibration for calibration in calibrations if calibration.family == "spline"), None)
    if splines and spec.scale == "auto":
        spec = replace(spec, scale=splines.scale)
    basis = PAPERS_BASIS if spec.basis == "auto" else spec.basis
    copula_basis = basis if spec.copula_basis == "auto" else spec.copula_basis
    if spec.basis == "auto" and (splines or scale_of(spec) == "normal"):
        basis = splines.basis_size if splines else _basis_for(data)
    return replace(spec, basis=basis, copula_basis=None if copula_basis == basis else copula_basis)


def _basis_for(data: Data) -> int:
    """It grows with the fifth root of the median variable's number of values, the rate of Stone (1982).

    The constant gives the paper's basis for the paper's data. It is for the items alone: with so few splines in the
    copula, the bands of a sharp relation would be too narrow.
    """
    counts = [
        np.bincount(cells.variable, minlength=cells.n_variables) for cells in (data.times, data.responses)
    ]
    return int(np.clip(round(2.1 * np.median(np.concatenate(counts)) ** 0.2), _LEAST_BASIS, PAPERS_BASIS))


def _check_one_scale(spec: ModelSpec) -> None:
    if scale_of(spec) == "normal":
        for key, value in (("penalty", "printed"), ("prior", "paper")):
            if getattr(spec, key) == value:
                raise InputError(
                    f'{key}="{value}" belongs to the paper\'s model, on the uniform scale. Leave out either {key} '
                    'or scale="normal".'
                )
        return
    known = {
        name for key, family in spec.family.items() for name in FAMILIES[key][family]["uniform"].SMOOTHING
    }
    if foreign := [name for name in spec.smoothing if name not in (*ROLES, *SHRINKAGE, *known)]:
        raise InputError(
            f"The smoothing parameter {foreign[0]!r} belongs to the normal scale, but the other settings select the "
            'uniform one. Leave smoothing out, or take it from a fit with scale="uniform". To keep it, set '
            'scale="normal", and leave out any penalty and prior.'
        )


def _all_items(data: Data) -> tuple[str, ...]:
    return tuple(dict.fromkeys(data.response_items + data.time_items))


def _item_of_variables(data: Data) -> dict[str, str]:
    sides = enumerate((data.time_items, data.response_items))
    return {variable_label(name, kind): name for kind, names in sides for name in names}


def _items_or_sides(key: str, value: Any, data: Data, further: Iterable[str] = ()) -> tuple[str, ...]:
    valid = dict.fromkeys((*items_and_sides(data), *further))
    return items_of_setting(key, value, data.recipe, valid, "a fitted item, or one side of it")


def _anchors_except(value: Any, data: Data) -> tuple[str, ...]:
    constants = [constant.name for constant in data.recipe.constants]
    sides = [variable_label(name, RESPONSES) for name in constants]
    return _items_or_sides("anchors_except", value, data, constants + sides)


def _monotone(value: Any, data: Data) -> tuple[str, ...] | str:
    if isinstance(value, str) and value in ("auto", "none"):
        return () if value == "none" else value
    return _items_or_sides("monotone", value, data)


def _dependent(value: Any, data: Data) -> tuple[str, ...] | str:
    if isinstance(value, str) and value in ("auto", "none"):
        return () if value == "none" else value
    paired = tuple(name for name in data.time_items if name in data.response_items)
    if isinstance(value, str) and not paired:
        raise InputError("dependent needs items that have both a response and a time. Leave it out.")
    if isinstance(value, str) and value == FLAGGED:
        return FLAGGED
    return items_of_setting(
        "dependent", value, data.recipe, paired, "an item with both a response and a time"
    )


def _free(value: Any, data: Data) -> tuple[str, ...]:
    names = items_of_setting("free", value, data.recipe, _all_items(data), "a fitted item")
    if names and data.groups is None:
        raise InputError(
            "free gives items curves of their own in each group. Name the groups' column with group."
        )
    domains = ((f"responses of the domain {name!r}", items) for name, items in data.domains.items())
    for kind, fitted in (("responses", data.response_items), ("times", data.time_items), *domains):
        if fitted and set(fitted) <= set(names):
            raise InputError(
                f"free names all the {kind}, so nothing links the groups' scales. Leave some items out."
            )
    return names
