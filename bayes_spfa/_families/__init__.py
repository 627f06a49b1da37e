"""Item and latent families: tables, derivatives, roughness and constraints."""

from bayes_spfa._families.base import ABILITY, FACTORS, SLOWNESS, Family, Items
from bayes_spfa._families.structure import FAMILIES, Quadrature, Structure

__all__ = ["ABILITY", "FACTORS", "FAMILIES", "SLOWNESS", "Family", "Items", "Quadrature", "Structure"]
