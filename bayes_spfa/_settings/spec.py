"""The [model] settings, and the structure that they give to a data set."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from copy import copy
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any

import numpy as np

from bayes_spfa._basics.arguments import choice, whole
from bayes_spfa._basics.errors import InputError, warn_user
from bayes_spfa._basics.schema import check_keys
from bayes_spfa._data import Data
from bayes_spfa._data.anchor_categories import with_constants_fitted
from bayes_spfa._families import FAMILIES, RESPONSES, TIMES
from bayes_spfa._families.base import PARTIAL_CREDIT, SHRINKAGE
from bayes_spfa._families.registry import SCALES, smoothing_names
from bayes_spfa._families.warp import Warp
from bayes_spfa._likelihood import Sample
from bayes_spfa._parts import PARTS
from bayes_spfa._parts.anchors import matching as anchoring
from bayes_spfa._parts.anchors.part import Anchors
from bayes_spfa._settings.selection import items_of_setting
from bayes_spfa._structure import Quadrature, Structure, Tilting
from bayes_spfa._structure.batches import ROLES, variable_label

NAMED_FAMILIES = {
    "spline": {"times": "spline", "responses": "spline", "latent": "copula"},
    "baseline": {"times": "lognormal", "responses": "2pl", "latent": "normal"},
    "updated": {"times": "quintic", "responses": "4pl", "latent": "mixture"},
}
FLAGGED = "flagged"
#: With fewer times, the times alone cannot show a second factor. If it is asked for, one fewer will do.
FEWEST_TIMES = 5
BASIS_RANGE = (4, 30)
#: The basis on the uniform scale, and the largest automatic one; and the smallest, which real times' shapes still need.
PAPERS_BASIS, _LEAST_BASIS = 13, 8
NODES_RANGE = (5, 768)
#: Of a time's normaliser. Between fewer points a density that pacing tilts can hide mass, and the fit runs away.
_LEAST_TIME_POINTS = 16
#: The M-step keeps a few square matrices per variable.
MOST_HESSIAN_BYTES = 8e9


@dataclass(frozen=True)
class ModelSpec:
    """Checked settings, in forms that JSON holds, but for the anchors. `Model` describes each."""

    basis: int
    copula_basis: int | None  # None if it is ``basis``
    quadrature: str | int
    monotone: tuple[str, ...] | str
    smoothing: dict[str, float | str]
    family: dict[str, str]
    penalty: str
    prior: str
    scale: str
    dependent: tuple[str, ...] | str
    free: tuple[str, ...]
    monotone_except: tuple[str, ...]
    pacing: bool | str
    anchors_except: tuple[str, ...] = ()
    anchors: Anchors | None = None  # those that the model uses
    guessing: float | None = None

    @classmethod
    def checked(cls, data: Data, **keys: Any) -> ModelSpec:
        check_keys(keys, [*(each.name for each in fields(cls)), "anchors_ignore"], "model key")
        quadrature = keys.get("quadrature", "auto")
        if isinstance(quadrature, str) and not quadrature.isdecimal():
            quadrature = choice("quadrature (unless a number of nodes)", quadrature, ("auto", "paper"))
        else:
            quadrature = whole(
                "quadrature", int(quadrature) if isinstance(quadrature, str) else quadrature, *NODES_RANGE
            )
        basis, copula_basis = (_given_basis(key, keys.get(key, "auto")) for key in ("basis", "copula_basis"))
        free, excepted = _free(keys.get("free"), data), keys.get("anchors_except")
        excepted, anchors = _anchors_except(excepted, data), keys.get("anchors")
        if anchors is not None:
            anchors = anchoring.checked(
                anchoring.matched(anchors, data, _variables(free + excepted, data)), data
            )
        elif excepted:
            raise InputError(
                "anchors_except releases some of the anchors, but there are none. Give anchors too."
            )
        spec = cls(
            basis or PAPERS_BASIS,
            copula_basis or basis or PAPERS_BASIS,
            quadrature,
            _monotone(keys.get("monotone"), data),
            _smoothing(keys.get("smoothing", "auto")),
            _family(keys.get("family", "auto"), anchoring.inherited(anchors)),
            choice("penalty", keys.get("penalty", "software"), ("software", "printed")),
            choice("prior", keys.get("prior", "default"), ("default", "paper")),
            choice("scale", keys.get("scale", "auto"), ("auto", *SCALES)),
            _dependent(keys.get("dependent", "auto"), data),
            free,
            _items_or_sides("monotone_except", keys.get("monotone_except"), data),
            _pacing(keys.get("pacing", "auto"), data, anchors),
            excepted,
            anchors,
        )
        spec = replace(spec, guessing=_guessing(keys, spec.family["responses"], anchors))
        splines = (
            [own.calibration for own in anchors.variables if own.calibration.family == "spline"]
            if anchors
            else []
        )
        if splines and spec.scale == "auto":
            spec = replace(spec, scale=splines[0].scale)
        if basis is None and (splines or spec.resolved_scale == "normal"):
            spec = replace(spec, basis=splines[0].basis_size if splines else _basis_for(data))
        if spec.copula_basis == spec.basis:
            spec = replace(spec, copula_basis=None)
        return spec._on_one_scale()

    @property
    def resolved_scale(self) -> str:
        """For "auto" the normal scale, unless one of the paper's settings is given."""
        if self.scale != "auto":
            return self.scale
        rules = [rule for name, rule in self.smoothing.items() if name not in SHRINKAGE]
        papers_smoothing = len(rules) == len(ROLES) and not all(isinstance(rule, str) for rule in rules)
        papers_settings = self.quadrature == "paper" or self.penalty == "printed" or self.prior == "paper"
        return "uniform" if papers_smoothing or papers_settings or "cv" in rules else "normal"

    def _on_one_scale(self) -> ModelSpec:
        """Settings of different scales are refused, but for a mix that release 0.1 took."""
        if self.resolved_scale == "normal":
            for key, value in (("penalty", "printed"), ("prior", "paper")):
                if getattr(self, key) == value:
                    raise InputError(
                        f'{key}="{value}" belongs to the paper\'s model, on the uniform scale. Leave out either {key} '
                        'or scale="normal".'
                    )
            return self
        own = {name for key, each in self.family.items() for name in FAMILIES[key][each]["uniform"].SMOOTHING}
        foreign = [name for name in self.smoothing if name not in (*ROLES, *SHRINKAGE, *own)]
        if not foreign:
            return self
        if self.scale == "uniform":
            raise InputError(
                f'The smoothing parameter {foreign[0]!r} belongs to the normal scale, but scale="uniform" is given. '
                f'Give only {", ".join(ROLES)}, or set scale="normal".'
            )
        # A default fit's smoothing, passed on with a setting of the paper's. In release 0.1 it was the uniform
        # scale's automatic ones, so those are what such a program gets.
        warn_user(
            f"The smoothing parameters include {foreign[0]!r}, so they belong to the normal scale, but a setting of "
            "the paper's selects the uniform one. They mean nothing there, and are chosen anew. To keep them, leave "
            'that setting out; to pass them on, take them from a fit with scale="uniform".',
            UserWarning,
        )
        rules = {
            part: rule for part, rule in self.smoothing.items() if part in ROLES and isinstance(rule, str)
        }
        return replace(self, smoothing=_smoothing(rules))

    def rules(self, structure: Structure) -> dict[str, float | str]:
        """The value or the rule of each of the model's smoothing parameters."""
        return {name: self.smoothing.get(name, "auto") for name in structure.smoothing_names}

    def looks_for_pacing(self, structure: Structure) -> bool:
        """The rule "auto" leaves the paper's models as they are. Anchored times bring their own, or none."""
        if TIMES in structure.populations:
            return False
        if self.pacing == "auto":
            return structure.on_normal_scale and len(structure.time_names) >= FEWEST_TIMES
        return bool(self.pacing)

    def may_depend(self, structure: Structure, data: Data) -> tuple[tuple[str, int], ...]:
        """What `Structure.dependent` becomes if the data show the need. The rule "auto" leaves the paper's models as
        they are, and anchored times as they were calibrated."""
        if self.dependent != "auto" or not structure.on_normal_scale:
            return structure.dependent
        estimated = set(structure.time_names) - set(structure.anchored(TIMES))
        return with_categories(estimated | set(dict(structure.dependent)), data)

    def to_dict(self) -> dict[str, Any]:
        """The optional keys are there only if they are set."""
        keys = {
            name: list(value)
            if isinstance(value, tuple)
            else copy(value)
            if isinstance(value, dict)
            else value
            for name, value in vars(self).items()
        }
        optional = (
            "copula_basis",
            "free",
            "monotone_except",
            "anchors_except",
            "anchors",
            "guessing",
        )
        return {name: value for name, value in keys.items() if value or name not in optional}

    def structure(self, data: Data, sample: Sample) -> Structure:
        if isinstance(self.quadrature, int):
            quadrature = Quadrature(
                (self.quadrature, self.quadrature), tilt_nodes=min(self.quadrature, Tilting.MOST_NODES)
            )
        else:
            quadrature = Quadrature(
                paper=self.quadrature == "paper", midpoints=self.resolved_scale == "normal"
            )
        while (
            self.resolved_scale == "normal" and quadrature.time_points * (self.basis - 3) < _LEAST_TIME_POINTS
        ):
            quadrature = replace(quadrature, time_points=2 * quadrature.time_points)
        scores = tuple(variable.scores for variable in data.recipe.responses)
        names = data.time_items, data.response_items, scores, frozenset[str]()
        structure = Structure(
            *names,
            self.family,
            self.basis,
            self.penalty == "printed",
            quadrature,
            self.resolved_scale,
            copula_basis_size=self.copula_basis,
            decades=tuple(time.high - time.low for time in data.recipe.times),
            partial_credit=self.smoothing.get(PARTIAL_CREDIT, "auto") != "auto",
            truncated=not quadrature.paper
            and any(name in data.recipe.trim_bounds for name in data.time_items),
            limits=tuple(time.limits for time in data.recipe.times),
            rounding=tuple(time.rounding for time in data.recipe.times),
            dependent=with_categories(() if isinstance(self.dependent, str) else self.dependent, data),
            free=frozenset(self.free),
            guessing=self.guessing or 0.0,
        )
        for part in filter(None, (kind.for_data(data, sample) for kind in PARTS)):
            structure = structure.with_part(part)
        structure = self._with_monotone(structure, data)
        needed = 6 * 8 * sum(len(family.names) * family.size**2 for family in structure.families)
        if needed > MOST_HESSIAN_BYTES:
            raise InputError(
                f"With basis = {self.basis} these {len(data.time_items)} times and {len(scores)} responses "
                f"need about {needed / 1e9:.0f} GB; the limit is {MOST_HESSIAN_BYTES / 1e9:.0f} GB. "
                "Use a smaller basis or fewer items."
            )
        if data.time_items and structure.family_class("times").WARPED:
            weights = np.ones(data.n_persons) if data.weights is None else data.weights
            structure = replace(structure, warp=Warp.learn(data.times, weights, structure.rounding))
        return anchoring.with_anchors(structure, self.anchors) if self.anchors else structure

    def _with_monotone(self, free: Structure, data: Data) -> Structure:
        by_default = self.monotone == "auto" and free.on_normal_scale
        named = _all_items(data) * by_default if isinstance(self.monotone, str) else self.monotone
        variables = _variables(named, data) - _variables(self.monotone_except, data)
        return replace(free, monotone=variables, monotone_by_default=by_default)


def with_constant_anchors(data: Data, keys: dict[str, Any]) -> tuple[Data, dict[str, Any]]:
    """An anchor is fitted even if everyone answered it alike. One that is released stays aside, as it has no curve."""
    if keys.get("anchors") is None or not data.recipe.constants:
        return data, keys
    free, excepted = _free(keys.get("free"), data), _anchors_except(keys.get("anchors_except"), data)
    codings = {
        name: coding
        for name, coding in anchoring.response_codings(keys["anchors"]).items()
        if {name, variable_label(name, RESPONSES)}.isdisjoint(free + excepted)
    }
    return with_constants_fitted(data, codings), keys | {"free": free, "anchors_except": excepted}


def with_categories(names: Iterable[str], data: Data) -> tuple[tuple[str, int], ...]:
    """The items, in the data's order, each with the number of its response's categories."""
    return tuple((each.name, len(each.categories)) for each in data.recipe.responses if each.name in names)


def _given_basis(key: str, value: Any) -> int | None:
    """None for "auto"."""
    if isinstance(value, str) and not value.isdecimal():
        choice(f"{key} (unless a number)", value, ("auto",))
        return None
    return whole(key, int(value) if isinstance(value, str) else value, *BASIS_RANGE)


def _basis_for(data: Data) -> int:
    """It grows with the fifth root of the median variable's number of values, the rate of Stone (1982).

    The constant gives the paper's basis for the paper's data. It is for the items alone: with so few splines in the
    copula, the bands of a sharp relation would be too narrow.
    """
    counts = [np.bincount(own.variable, minlength=own.n_variables) for own in (data.times, data.responses)]
    return int(np.clip(round(2.1 * np.median(np.concatenate(counts)) ** 0.2), _LEAST_BASIS, PAPERS_BASIS))


def _all_items(data: Data) -> tuple[str, ...]:
    return tuple(dict.fromkeys(data.response_items + data.time_items))


def item_of_variables(data: Data) -> dict[str, str]:
    """The item of each ``ITEM:time`` and ``ITEM:response``."""
    sides = enumerate((data.time_items, data.response_items))
    return {variable_label(name, kind): name for kind, names in sides for name in names}


def _variables(names: tuple[str, ...], data: Data) -> frozenset[str]:
    """Those that are named, themselves or by their item."""
    named = set(names)
    return frozenset(label for label, item in item_of_variables(data).items() if {label, item} & named)


def _items_or_sides(key: str, value: Any, data: Data, further: Iterable[str] = ()) -> tuple[str, ...]:
    valid = dict.fromkeys((*_all_items(data), *item_of_variables(data), *further))
    return items_of_setting(key, value, data.recipe, valid, "a fitted item, or one side of it")


def _anchors_except(value: Any, data: Data) -> tuple[str, ...]:
    constants = [constant.name for constant in data.recipe.constants]
    sides = [variable_label(name, RESPONSES) for name in constants]
    return _items_or_sides("anchors_except", value, data, constants + sides)


def _monotone(value: Any, data: Data) -> tuple[str, ...] | str:
    if value is None or (isinstance(value, str) and value in ("auto", "none")):
        return () if value == "none" else "auto"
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
    domains = ((f"responses of the domain {name!r}", own) for name, own in data.domains.items())
    for kind, fitted in (("responses", data.response_items), ("times", data.time_items), *domains):
        if fitted and set(fitted) <= set(names):
            raise InputError(
                f"free names all the {kind}, so nothing links the groups' scales. Leave some items out."
            )
    return names


def _pacing(value: Any, data: Data, anchors: Anchors | None) -> bool | str:
    value = {"true": True, "false": False}.get(value.lower(), value) if isinstance(value, str) else value
    if not (isinstance(value, bool | np.bool_) or (isinstance(value, str) and value == "auto")):
        raise InputError(f'pacing must be "auto", True or False, not {value!r}.')
    if anchors and anchors.of_kind(TIMES):
        if value != "auto" and bool(value) != anchors.have_pacing:
            raise InputError(
                f"The times of {anchors.source} were calibrated {'with' if anchors.have_pacing else 'without'} "
                f"pacing, and keep their curves, so pacing cannot be {value}. Leave it out."
            )
    elif value != "auto" and value and len(data.time_items) < FEWEST_TIMES - 1:
        raise InputError(
            f"pacing is a second factor of the times, and needs at least {FEWEST_TIMES - 1} of them; these data have "
            f"{len(data.time_items)}. Leave it out."
        )
    return value if isinstance(value, str) else bool(value)


def _smoothing(value: Any) -> dict[str, float | str]:
    """A rule or number for all parts, or a table of them in which a parameter left out is "auto"."""
    if not isinstance(value, Mapping):
        value = dict.fromkeys(ROLES, value)
    further = [name for name in smoothing_names() if name not in ROLES]
    check_keys(value, [*ROLES, *further], "smoothing key")
    result: dict[str, float | str] = {}
    for part in (*ROLES, *(name for name in further if name in value)):
        given = value.get(part, "auto")
        if isinstance(given, str):
            rules = ("auto", "cv", "bayes") if part in ROLES else ("auto",)
            result[part] = choice(f"smoothing.{part} (unless a positive number)", given, rules)
        elif isinstance(given, Real) and not isinstance(given, bool) and 0 < float(given) < math.inf:
            result[part] = float(given)
        else:
            raise InputError(
                f"The smoothing parameter of the {part} must be a positive number, not {given!r}."
            )
    return result


def _guessing(keys: Mapping[str, Any], family: str, anchors: Anchors | None) -> float | None:
    """A model that takes its anchors' family takes their fixed level too."""
    value, named = keys.get("guessing"), keys.get("family", "auto")
    if value is None:
        is_inherited = "responses" not in named if isinstance(named, Mapping) else named not in NAMED_FAMILIES
        return anchoring.inherited_guessing(anchors) if is_inherited else None
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(
            f"guessing must be a chance between 0 and 1, such as 0.25 for four options, not {value!r}."
        )
    if family != "3pl":
        raise InputError(
            f"guessing fixes the lower asymptote of the 3PL, but the responses are {family!r}. "
            'Add family={"responses": "3pl"}.'
        )
    return float(value)


def _family(value: Any, inherited: dict[str, str]) -> dict[str, str]:
    """What is not named is a spline, or the anchors' family."""
    if not isinstance(value, Mapping):
        value = NAMED_FAMILIES.get(choice("family (unless a table)", value, ("auto", *NAMED_FAMILIES)), {})
    check_keys(value, list(FAMILIES), "family key")
    chosen = {**NAMED_FAMILIES["spline"], **inherited, **value}
    return {key: choice(f"family.{key}", chosen[key], tuple(names)) for key, names in FAMILIES.items()}
