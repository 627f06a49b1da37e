"""What the sampler needs to know of a distribution."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from bayes_spfa._basics.types import Array
from bayes_spfa._bayes.funnel import Funnel
from bayes_spfa._pml.metric import Shear

#: From a position to the log-density, up to a constant, and its gradient.
Density = Callable[[Array], tuple[float, Array]]


class Target(ABC):
    """A log-density over free vectors, with a first guess at its curvature. The other methods have defaults.

    It is pickled for the workers, and each makes its own density.
    """

    @abstractmethod
    def density(self) -> Density:
        """It may give NaN or −inf where the numbers run out."""

    @abstractmethod
    def curvature(self, free: Array) -> list[Array]:
        """Minus the Hessian's diagonal blocks, roughly, as batches (blocks, size, size) in the vector's order."""

    @property
    def starts_in_bulk(self) -> bool:
        """Whether the starts serve as they are, and no mode is to be sought from them."""
        return False

    def shear(self, free: Array, hessians: list[Array], roots: list[Array]) -> Shear:
        """If some blocks follow others. It then mends the latter's ``hessians`` and ``roots``."""
        return Shear()

    def funnel(self, free: Array, hessians: list[Array]) -> Funnel | None:
        """If the last coordinates set the spread of others. ``hessians`` are the curvature, after the shear."""
        return None

    def shortcut(self, centre: Array, probes: list[Array]) -> Any:
        """How the chains may save work, judged at free vectors like their draws. `chain_density` gets it back."""
        return None

    def chain_density(self, shortcut: Any) -> Density:
        return self.density()

    def recorded(self, free: Array) -> Array:
        """What is kept of draws (draws, size), and checked for convergence: (draws, quantities)."""
        return free
