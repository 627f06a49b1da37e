"""The families that a model can name. ``ARCHITECTURE.md`` says how to add one."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from bayes_spfa._families.base import SHRINKAGE, Family

SCALES = ("normal", "uniform")

#: For each key of the setting ``family`` and each name, the class on each scale.
FAMILIES: dict[str, dict[str, dict[str, type[Family]]]] = {"times": {}, "responses": {}, "latent": {}}

FamilyClass = TypeVar("FamilyClass", bound=type[Family])


def register(key: str, name: str, scale: str | None = None) -> Callable[[FamilyClass], FamilyClass]:
    """Make a class the one that ``family={key: name}`` asks for, on one scale or on both."""

    def decorate(family: FamilyClass) -> FamilyClass:
        FAMILIES[key].setdefault(name, {}).update(dict.fromkeys([scale] if scale else SCALES, family))
        return family

    return decorate


def smoothing_names() -> list[str]:
    """The smoothing parameters of all families."""
    by_scale = (classes for names in FAMILIES.values() for classes in names.values())
    return sorted(SHRINKAGE.union(*(family.SMOOTHING for classes in by_scale for family in classes.values())))
