"""Item and latent families: tables, derivatives, penalties, priors and constraints.

Importing a module registers its families.
"""

from bayes_spfa._families import (  # noqa: F401
    latent,
    normal_copula,
    normal_items,
    parametric_items,
    rasch,
    scored_items,
    spline_items,
)
from bayes_spfa._families.base import Family, Items
from bayes_spfa._families.factors import (
    ABILITY,
    FACTORS,
    KIND_NAMES,
    KINDS,
    RESPONSES,
    SLOWNESS,
    TIMES,
)
from bayes_spfa._families.registry import FAMILIES

__all__ = [
    "ABILITY",
    "FACTORS",
    "FAMILIES",
    "KINDS",
    "KIND_NAMES",
    "RESPONSES",
    "SLOWNESS",
    "TIMES",
    "Family",
    "Items",
]
