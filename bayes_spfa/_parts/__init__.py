"""The parts that only some models have, each in its own folder. ``ARCHITECTURE.md`` says how to add one."""

from bayes_spfa._families.base import SHRINKAGE
from bayes_spfa._parts.anchors.part import Anchors
from bayes_spfa._parts.background.covariates import Covariates, allows_for_guesses
from bayes_spfa._parts.background.groups import Groups
from bayes_spfa._parts.domains.part import Domains
from bayes_spfa._parts.hierarchy import Hierarchy
from bayes_spfa._parts.pacing.part import Pacing
from bayes_spfa._structure import Part

__all__ = [
    "PARTS",
    "Anchors",
    "Covariates",
    "Domains",
    "Groups",
    "Hierarchy",
    "Pacing",
    "allows_for_guesses",
    "register",
]

#: The classes that are asked whether data give a model their part, and that a saved fit may name.
PARTS: list[type[Part]] = []


def register(part: type[Part]) -> type[Part]:
    PARTS.append(part)
    SHRINKAGE.update(part.SMOOTHING)
    return part


for _part in (Hierarchy, Groups, Covariates, Pacing, Domains, Anchors):
    register(_part)
