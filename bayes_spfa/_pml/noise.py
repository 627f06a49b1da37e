"""Random vectors over the coefficients that do not depend on what anything is called.

The coefficients stand in the order of the items' names and of the groups' labels. Were random numbers dealt out in
that order, a renaming would give each item other numbers, and so change whatever is estimated from them. So they are
dealt out in the order of the coefficients' values.
"""

from __future__ import annotations

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._pml.metric import Blocks
from bayes_spfa._structure import Structure


class NoisePlacement:
    """An orthogonal map, so white noise stays white. Its images are meant to be multiplied by the roots."""

    def __init__(self, structure: Structure, coefficients: Array, all_roots: list[Array]) -> None:
        sources, self._turns = [], []
        batches = zip(structure.split(coefficients), structure.slices, all_roots, strict=True)
        for (family, values), place, roots in batches:
            ranks = np.argsort(np.argsort(values.sum(axis=1)))
            sources.append(np.arange(place.start, place.stop).reshape(values.shape)[ranks].ravel())
            if (axes := family.unlabelled_axes(values)) is not None:
                # A triangular root U S Vᵀ depends on the order within its block. The symmetric one, V S Vᵀ, does not.
                left, _, right = np.linalg.svd(roots)
                self._turns.append((place, Blocks([axes @ (left @ right).transpose(0, 2, 1)])))
        self._sources = np.concatenate(sources)

    def __call__(self, noise: Array) -> Array:
        """For one vector, or for rows of them."""
        placed = noise[..., self._sources]
        for place, turn in self._turns:
            placed[..., place] = turn(placed[..., place])
        return placed
