"""A whole model: its batches of variables, its parts, its grid, and its tables as a function of its coefficients."""

from bayes_spfa._structure.batches import Quadrature
from bayes_spfa._structure.factors import Factor, Tilting
from bayes_spfa._structure.part import Part
from bayes_spfa._structure.structure import Structure

__all__ = ["Factor", "Part", "Quadrature", "Structure", "Tilting"]
