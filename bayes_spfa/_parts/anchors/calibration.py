"""A fit's variables as anchors for another."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from bayes_spfa._basics.types import Array
from bayes_spfa._data import Recipe
from bayes_spfa._families import KINDS, TIMES
from bayes_spfa._families.borrowing import Anchored, Borrowing
from bayes_spfa._parts.anchors.part import Anchor, Anchors, Calibration
from bayes_spfa._parts.pacing.part import pacing_of
from bayes_spfa._structure import Structure
from bayes_spfa._structure.batches import ROLES, variable_label


def base_relation(structure: Structure, coefficients: Array) -> dict[str, Any]:
    """The fields of `Anchors` that pass down a chain from its first fit."""
    if anchors := Anchors.of(structure):
        names = "latent", "base_relation", "base_copula_basis", "base_link"
        is_fixed = anchors.base_relation and len(structure.populations) == len(KINDS)
        return {name: getattr(anchors, name) for name in names} if is_fixed else {}
    return {
        "base_relation": tuple(structure.latent_coefficients(coefficients)[0].tolist()),
        "base_copula_basis": structure.copula_basis_size or structure.basis_size,
        "base_link": pacing_of(structure).atanh_correlation(coefficients) if structure.tilting else 0.0,
    }


def calibrated(structure: Structure, coefficients: Array, recipe: Recipe, kind: int) -> list[Anchor]:
    """The variables of a kind that the fit estimated itself. One that differs between groups has no curve to give."""
    shared = "scale", "basis_size", "monotone_by_default", "partial_credit", "truncated", "guessing"
    settings = {name: getattr(structure, name) for name in shared}
    family_name, (mean, sd) = structure.family[ROLES[kind]], structure.location(coefficients, kind)
    calibration = Calibration(family_name, **settings, mean=mean, sd=sd, structure_class=type(structure))
    anchors = []
    for family, values in structure.items_of(coefficients, kind):
        rows = family.base_coefficients(values) if isinstance(family, Borrowing) else values
        for name, position, row in zip(family.names, structure.positions(family), rows, strict=True):
            if isinstance(family, Anchored) or name in structure.free:
                continue
            variable = recipe.times[position] if kind == TIMES else recipe.responses[position]
            monotone = variable_label(name, kind) in structure.monotone
            anchor = Anchor(variable, kind, calibration, row.copy(), monotone)
            anchors.append(
                _with_timing(anchor, structure, coefficients, position) if kind == TIMES else anchor
            )
    return anchors


def _with_timing(anchor: Anchor, structure: Structure, coefficients: Array, position: int) -> Anchor:
    if structure.tilting:
        factor, place = pacing_of(structure), structure.sorted_times[position]
        learnt, loading = factor.loadings.learnt, factor.of_times(coefficients)[position]
        anchor = replace(anchor, pacing=(float(loading), float(learnt.mean[place]), float(learnt.sd[place])))
    warp = tuple(float(field[position]) for field in structure.warp or ())
    return replace(anchor, warp=warp, categories=dict(structure.dependent).get(anchor.name, 0))
