"""The prior of all coefficients together.

Each family's `Gaussian` is over its *deviations*: its coefficients, less what they take from a pool. Deviations are
independent, and a linear map of the coefficients.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._families.gaussian import Gaussian
from bayes_spfa._structure import Structure


@dataclass(frozen=True, eq=False)
class JointPrior:
    """Its methods take one vector of all coefficients, or rows of them."""

    structure: Structure
    gaussians: Mapping[int, Gaussian]  # by the number of their family; any other has no precision

    @classmethod
    def as_penalty(cls, structure: Structure, smoothing: Mapping[str, float], n: float) -> JointPrior:
        """With the weak precisions only where they belong to the penalty."""
        gaussians = {}
        for batch, family in enumerate(structure.families):
            prior = structure.gaussian(family, smoothing, n)
            gaussians[batch] = prior if family.prior_is_penalty else prior.only(prior.penalties)
        return cls(structure, gaussians)

    def perturbed(self, rng: np.random.Generator) -> JointPrior:
        """With each pooled item's mean at a draw of its deviation.

        Resampled persons alone move a shrunk estimate too little. With this they move it as far as its posterior
        reaches (Papandreou & Yuille, 2010).
        """
        families, pooled = self.structure.families, self.structure.layers
        gaussians = {
            batch: replace(prior, mean=prior.draw(rng)) if families[batch] in pooled else prior
            for batch, prior in self.gaussians.items()
        }
        return replace(self, gaussians=gaussians)

    def only(self, name: str) -> JointPrior:
        """The penalty of one smoothing parameter."""
        having = (batch for batch, prior in self.gaussians.items() if name in prior.penalties)
        return replace(self, gaussians={batch: self.gaussians[batch].only([name]) for batch in having})

    def __call__(self, moves: Array) -> Array:
        """Moves times the precision."""
        return self.structure.by_coefficients(self.of_deviations(self.structure.deviations(moves)))

    def departures(self, coefficients: Array) -> Array:
        """The deviations less their means."""
        departures = self.structure.deviations(coefficients)
        for prior, place in self._placed():
            departures[..., place] -= prior.mean.ravel()
        return departures

    def evaluate(self, coefficients: Array) -> tuple[float, Array]:
        """The log-density of one vector, which is 0 at the mean, and its gradient."""
        departures = self.departures(coefficients)
        pulls = -self.of_deviations(departures)
        return float(departures @ pulls) / 2, self.structure.by_coefficients(pulls)

    def of_deviations(self, deviations: Array) -> Array:
        """Those times their precision."""
        product, leading = np.zeros(deviations.shape), deviations.shape[:-1]
        for prior, place in self._placed():
            moves = deviations[..., place].reshape(*leading, *prior.mean.shape)
            product[..., place] = prior.times(moves).reshape(*leading, -1)
        return product

    def trace_with(self, covariances: list[Array]) -> float:
        """Of the precision, with each family's covariances of its variables' deviations."""
        return sum(float(prior.traces(covariances[batch]).sum()) for batch, prior in self.gaussians.items())

    def _placed(self) -> Iterator[tuple[Gaussian, slice]]:
        return ((prior, self.structure.slices[batch]) for batch, prior in self.gaussians.items())
