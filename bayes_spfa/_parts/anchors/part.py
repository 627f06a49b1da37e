"""Anchors: variables that keep the curves of an earlier calibration, and so fix the factors' scale.

The model's own factors stay standard normal in the new population, so everything else is fitted as it always is. The
anchors' curves are read where its nodes lie on the fixed scale: see ``_families.borrowing``. This is fixed-parameter
calibration with a free population (Kim, 2006).

Were the nodes on the fixed scale instead, the penalties of many new items would outweigh a few anchors, and stretch the
population. Pacing does have its nodes there, as every time's curve is stated at pacing 0.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._data import ResponseVariable, TimeVariable
from bayes_spfa._families import RESPONSES, TIMES
from bayes_spfa._families.borrowing import Anchored
from bayes_spfa._structure import Part, Structure
from bayes_spfa._structure.batches import ROLES, variable_label


class Calibration(NamedTuple):
    """What the variables of one kind had in common in the fit that made their curves. Most are fields of `Layout`."""

    family: str
    scale: str = "normal"
    basis_size: int = 8
    monotone_by_default: bool = False
    partial_credit: bool = False
    truncated: bool = False
    guessing: float = 0.0
    #: Of that fit's population, on the fixed scale.
    mean: float = 0.0
    sd: float = 1.0
    structure_class: type[Structure] = Structure  # whose rules made their batches


@dataclass(frozen=True, eq=False)
class Anchor:
    variable: TimeVariable | ResponseVariable
    kind: int
    calibration: Calibration
    coefficients: Array
    monotone: bool = False
    categories: int = 0  # of the response on which a time depends, or 0
    warp: tuple[float, ...] = ()  # the fields of `Warp`, if the time has one
    pacing: tuple[float, ...] = ()  # the time's ``loadings``, ``mean`` and ``sd`` in `Learnt`, if it has them
    #: (draws, 3): how far the calibration may be off, as ``linking`` measures it. None if that is not known.
    errors: Array | None = None

    @property
    def name(self) -> str:
        return self.variable.name


@dataclass(frozen=True, eq=False, repr=False)
class Anchors(Part):
    source: str  # for messages
    variables: tuple[Anchor, ...]
    kinds: tuple[int, ...]  # of which the source has variables, here or not
    latent: str  # the source's latent family
    caveats: tuple[str, ...] = ()  # what their errors leave out
    #: How ability went with the times in the population that defined the scale, if that is known: the coefficients of
    #: the latent family, its basis, and atanh of the correlation with pacing.
    base_relation: tuple[float, ...] = ()
    base_copula_basis: int | None = None
    base_link: float = 0.0
    fits_ends: bool = False  # whether the times at the ends of their ranges count for the estimates

    NAME = "anchors"

    def of_kind(self, kind: int) -> dict[str, Anchor]:
        return {anchor.name: anchor for anchor in self.variables if anchor.kind == kind}

    @property
    def have_pacing(self) -> bool:
        return any(anchor.pacing for anchor in self.variables)

    @property
    def identity(self) -> tuple[Any, ...]:
        return tuple(field for a in self.variables for field in (a.name, a.calibration, a.coefficients))

    def describe(self) -> list[str]:
        return [f"{len(self.variables)} of the variables anchored"]

    def anchored(self, structure: Structure, kind: int) -> dict[str, Anchor]:
        known = self.of_kind(kind)
        return {
            name: known[name]
            for name in structure.names(kind)
            if name in known and name not in structure.free
        }

    def anchored_batches(self, structure: Structure, kind: int) -> list[Anchored]:
        """Their families are those of a model of these variables alone, with the settings of their calibration."""
        anchors, batches = self.anchored(structure, kind), []
        scores = dict(zip(structure.response_names, structure.category_scores, strict=True))
        calibrations = sorted({anchor.calibration for anchor in anchors.values()}, key=repr)
        for number, calibration in enumerate(calibrations):
            members = {name: anchor for name, anchor in anchors.items() if anchor.calibration == calibration}
            settings = {
                name: value for name, value in calibration._asdict().items() if hasattr(structure, name)
            }
            if kind == TIMES:  # the kernel has one basis for all
                settings["basis_size"] = structure.basis_size
            settings["family"] = {**structure.family, ROLES[kind]: calibration.family}
            earlier = replace(
                structure.as_class(calibration.structure_class),
                **settings,
                time_names=tuple(members) if kind == TIMES else (),
                response_names=tuple(members) if kind == RESPONSES else (),
                category_scores=tuple(scores[name] for name in members if kind == RESPONSES),
                monotone=frozenset(variable_label(name, kind) for name in members if members[name].monotone),
                dependent=tuple((name, a.categories) for name, a in members.items() if a.categories),
                parts=(),
            )
            for base in earlier.fitted_items:
                fixed = np.array([members[name].coefficients for name in base.names])
                batch = f"anchored_{number}_{base.label}", base.role, base.names, base.rows, base.monotone
                batches.append(Anchored(*batch, base, fixed, calibration.mean, calibration.sd))
        return batches

    def __repr__(self) -> str:
        return f"<{len(self.variables)} anchored variables from {self.source}>"
