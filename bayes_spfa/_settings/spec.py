"""The [model] settings and the options of fitting, with the checks that need no data. ``resolving`` has the others.

The command line reads this module for its help, so the two checks that need the families import them late.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

from bayes_spfa._basics.arguments import choice, whole
from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.schema import Check, Settings, check_keys, plain, setting

NAMED_FAMILIES = {
    "spline": {"times": "spline", "responses": "spline", "latent": "copula"},
    "baseline": {"times": "lognormal", "responses": "2pl", "latent": "normal"},
    "updated": {"times": "quintic", "responses": "4pl", "latent": "mixture"},
}
FLAGGED = "flagged"
BASIS_RANGE, NODES_RANGE = (4, 30), (5, 768)


def _one_of(*words: str) -> Check:
    return partial(choice, valid=words)


def _count_or(words: tuple[str, ...], least: int, most: int) -> Check:
    """The command line gives a number as text."""

    def check(name: str, value: Any) -> int | str:
        if isinstance(value, str) and not value.isdecimal():
            return choice(f"{name} (unless a number)", value, words)
        return whole(name, int(value) if isinstance(value, str) else value, least, most)

    return check


def _auto_or_switch(name: str, value: Any) -> bool | str:
    meanings: dict[str, bool | str] = {"auto": "auto", "true": True, "false": False}
    if (word := str(value).lower()) not in meanings:
        raise InputError(f'{name} must be "auto", True or False, not {value!r}.')
    return meanings[word]


def _chance(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(
            f"{name} must be a chance between 0 and 1, such as 0.25 for four options, not {value!r}."
        )
    return float(value)


def _families(name: str, value: Any) -> dict[str, str]:
    """Those that are named."""
    from bayes_spfa._families import FAMILIES

    if not isinstance(value, Mapping):
        value = NAMED_FAMILIES.get(choice(f"{name} (unless a table)", value, ("auto", *NAMED_FAMILIES)), {})
    check_keys(value, list(FAMILIES), f"{name} key")
    return {key: choice(f"{name}.{key}", family, tuple(FAMILIES[key])) for key, family in value.items()}


def _smoothing(name: str, value: Any) -> dict[str, float | str]:
    """A rule or number for all roles, or a table of them in which a parameter left out is "auto"."""
    from bayes_spfa._families.registry import smoothing_names
    from bayes_spfa._structure.batches import ROLES

    rules = value if isinstance(value, Mapping) else dict.fromkeys(ROLES, value)
    known = list(dict.fromkeys([*ROLES, *smoothing_names()]))
    check_keys(rules, known, f"{name} key")
    checked: dict[str, float | str] = {}
    for key in (key for key in known if key in rules or key in ROLES):
        rule = rules.get(key, "auto")
        if isinstance(rule, str):
            words = ("auto", "cv", "bayes") if key in ROLES else ("auto",)
            checked[key] = choice(f"{name}.{key} (unless a positive number)", rule, words)
        elif isinstance(rule, Real) and not isinstance(rule, bool) and 0 < float(rule) < math.inf:
            checked[key] = float(rule)
        else:
            raise InputError(f"The smoothing parameter of the {key} must be a positive number, not {rule!r}.")
    return checked


_BASIS = _count_or(("auto",), *BASIS_RANGE)


@dataclass(frozen=True)
class ModelSpec(Settings):
    """`Model` describes each in full. Those without a check name items or anchors, which only the data can tell."""

    SECTION = "model"

    basis: int | str = setting(_BASIS, "B-splines per direction: auto, or a number.", default="auto")
    #: Once resolved, None if it is ``basis``.
    copula_basis: int | str | None = setting(_BASIS, "The same for the copula alone.", default="auto")
    quadrature: int | str = setting(
        _count_or(("auto", "paper"), *NODES_RANGE), "auto, paper, or a number of nodes.", default="auto"
    )
    monotone: tuple[str, ...] | str = setting(
        None, "auto, all, none, or items with commas; Q01:time names one side.", default="auto"
    )
    smoothing: dict[str, float | str] = setting(
        _smoothing, "auto, cv, bayes, or as in 'times=1e-4, responses=0.1, copula=1e-3'.", dict, "auto"
    )
    family: dict[str, str] = setting(
        _families, "auto, spline, baseline, updated, or as in 'responses=rasch'.", dict, "auto"
    )
    guessing: float | None = setting(_chance, "A fixed lower asymptote of 3pl items, as 0.25.", float)
    penalty: str = setting(_one_of("software", "printed"), "software or printed.", default="software")
    prior: str = setting(_one_of("default", "paper"), "default or paper.", default="default")
    scale: str = setting(_one_of("auto", "normal", "uniform"), "auto, normal or uniform.", default="auto")
    dependent: tuple[str, ...] | str = setting(
        None,
        "Items whose time depends on their response, with commas; auto; none; all; or flagged.",
        default="auto",
    )
    free: tuple[str, ...] = setting(None, "Items with curves of their own in each group, with commas.")
    monotone_except: tuple[str, ...] = setting(None, "Items, or sides of them, that may fall, with commas.")
    pacing: bool | str = setting(
        _auto_or_switch, "auto, true or false: a second factor of times.", default="auto"
    )
    #: Once resolved, the `Anchors` that the model uses.
    anchors: Any = setting(
        None, "A saved fit, or a table of parameters. Items of the same name keep their curves."
    )
    anchors_except: tuple[str, ...] = setting(None, "Items, or sides of them, to calibrate anew.")
    anchors_ignore: Any = setting(None, "Columns of a table of anchors that are no parameters, with commas.")

    def to_dict(self) -> dict[str, Any]:
        """With those at their default, which a later release may change. Without those that are not set."""
        return {
            name: plain(value)
            for name, declaration in self.declared().items()
            if (value := getattr(self, name)) is not None and (value or declaration.default)
        }


@dataclass(frozen=True)
class FitOptions(Settings):
    """Those of `Model.fit` that affect its result."""

    SECTION = "fit"

    starts: int | None = setting(
        partial(whole, least=1), "Starts of EM: 1 if all curves rise, or else 4.", int
    )
    seed: int = setting(partial(whole, least=0), "The same seed gives the same result.", int, 0)
    max_iterations: int = setting(partial(whole, least=1), "Of EM, in each stage of a start.", int, 2000)
