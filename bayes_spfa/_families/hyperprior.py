"""The prior of the smoothing parameters, which the penalized fit and the posterior share.

It is stated for each penalty's SD, σ = (n λ)^−½, and is greatest at the simpler model, σ = 0 (Simpson et al., 2017).
For the items it is exponential. For the relation of the factors it is a Weibull distribution of shape ½, which has more
mass both near 0 and far out. So a relation is taken to be weak and straight, but one that the data show to be sharp,
with a σ of 3 to 20, is not flattened.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from bayes_spfa._basics.types import Array

#: The random variable that holds all the σ, and its dimension.
SDS, PARAMETER = "smoothing_sd", "smoothing_parameter"
#: The shape and the scale of each σ's Weibull distribution. On real tests most σ lie between 0.2 and 3.
_USUAL = 1.0, 2.0
_OTHERS = {
    "copula": (0.5, 20.0),
    "copula_ability": (0.5, 0.3),
    "copula_mean": (0.5, 2.0),
    "groups": (1.0, 0.5),
    "times_level": (1.0, 1.0),
    "times_spread": (1.0, 0.3),
    "times_typical": (1.0, 1.0),
}
#: In the posterior these keep their chosen ratio to another parameter. Apart, they would mix ten times as slowly.
FOLLOWS = {
    "times_shape": "times",
    "times_tilt": "times",
    "responses_partial_credit": "responses",
    "copula_ability": "copula",
}


def leader(parameter: str) -> str:
    """The parameter whose σ is sampled for it."""
    return FOLLOWS.get(parameter, parameter)


def sd_key(parameter: str) -> str:
    """Under which a fit keeps the draws of one σ."""
    return f"{SDS}_{parameter}"


@dataclass(frozen=True, eq=False)
class Hyperprior:
    """Of the named smoothing parameters. Its methods take and give the logs of their σ, (…, parameters)."""

    parameters: tuple[str, ...]

    @property
    def names(self) -> list[str]:
        """Of its random variables: one, or none."""
        return [SDS] * bool(self.parameters)

    @cached_property
    def shapes(self) -> Array:
        return np.array([_OTHERS.get(name, _USUAL)[0] for name in self.parameters])

    @cached_property
    def scales(self) -> Array:
        return np.array([_OTHERS.get(name, _USUAL)[1] for name in self.parameters])

    def by_key(self, sds: Array) -> dict[str, Array]:
        return {sd_key(name): sds[..., k] for k, name in enumerate(self.parameters)}

    def hazards(self, logs: Array) -> Array:
        """(σ / scale)^shape, which is standard exponential."""
        return (np.exp(logs) / self.scales) ** self.shapes

    def evaluate(self, logs: Array) -> tuple[Array, Array]:
        """Each one's log-density and its derivative."""
        hazards = self.hazards(logs)
        return np.log(self.shapes * hazards) - hazards, self.shapes * (1 - hazards)

    def draw(self, rng: np.random.Generator) -> Array:
        return self.from_normal(rng.standard_normal(len(self.parameters)))[0]

    def to_normal(self, logs: Array) -> Array:
        """The standard normal values that have the same ranks."""
        return -ndtri_exp(-self.hazards(logs))

    def from_normal(self, normal: Array) -> tuple[Array, Array, Array]:
        """The reverse, its slope, and the derivative of the log of that slope."""
        hazards = -log_ndtr(-normal)
        rates = np.exp(hazards - normal**2 / 2) / np.sqrt(2 * np.pi)
        logs = np.log(self.scales) + np.log(hazards) / self.shapes
        return logs, rates / (hazards * self.shapes), rates - normal - rates / hazards
