"""The prior of the smoothing parameters, which the penalized fit and the posterior share.

It is stated for each penalty's SD, σ = (n λ)^−½, and is greatest at the simpler model, σ = 0 (Simpson et al., 2017).
For the items it is exponential. For the relation of the factors it is a gamma distribution of shape ⅓, which has much
of its mass near 0 and still reaches far. So a relation is taken to be weak and straight, but one that the data show to
be sharp, with a σ of 3 to 20, is not flattened.

The exception is the bend of a response curve. Answers say little about it, and guessing alone bends a logit. So its
prior keeps σ from 0 (cf. Chung et al., 2013), where the bands would claim that every item is logistic.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, gammainc, gammaincc, gammainccinv, gammaincinv, gammaln, ndtr, ndtri

from bayes_spfa._basics.types import Array

#: The random variable that holds all the σ, and its dimension.
SDS, PARAMETER = "smoothing_sd", "smoothing_parameter"
#: The shape and the scale of each σ's gamma distribution. On real tests most σ lie between 0.2 and 3.
_USUAL = 1.0, 2.0
_OTHERS = {
    "copula": (1 / 3, 30.0),
    "copula_ability": (1 / 3, 1.0),
    "copula_mean": (1 / 3, 3.0),
    "groups": (1.0, 0.5),
    "responses": (4.0, 0.3),
    "times_level": (1.0, 1.0),
    "times_spread": (1.0, 0.3),
    "times_typical": (1.0, 1.0),
}
#: A random σ acts as the root of its square plus this one's. That is as good as 0, and keeps the precision finite.
LEAST_SD = 1e-3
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

    def evaluate(self, logs: Array) -> tuple[Array, Array]:
        """Each one's log-density and its derivative."""
        scaled = logs - np.log(self.scales)
        return self.shapes * scaled - np.exp(scaled) - gammaln(self.shapes), self.shapes - np.exp(scaled)

    def draw(self, rng: np.random.Generator) -> Array:
        return self.from_normal(rng.standard_normal(len(self.parameters)))[0]

    def to_normal(self, logs: Array) -> Array:
        """The standard normal values that have the same ranks."""
        below, above = (share(self.shapes, np.exp(logs) / self.scales) for share in (gammainc, gammaincc))
        return np.where(below < above, ndtri(below), -ndtri(above))

    def from_normal(self, normal: Array) -> tuple[Array, Array, Array]:
        """The reverse, its slope, and the derivative of the log of that slope."""
        tail = ndtr(-np.abs(normal))
        logs = np.log(
            self.scales
            * np.where(normal < 0, gammaincinv(self.shapes, tail), gammainccinv(self.shapes, tail))
        )
        log_densities, pulls = self.evaluate(logs)
        slopes = np.exp(-(normal**2) / 2 - log_densities) / np.sqrt(2 * np.pi)
        return logs, slopes, -normal - pulls * slopes


def log_sds_of(smoothing: Mapping[str, float], names: Iterable[str], n: float) -> Array:
    """The logs of the σ of the named smoothing parameters, for n persons."""
    return -np.log([n * smoothing[name] for name in names]) / 2


def log_factors(chosen: Array, logs: Array) -> tuple[Array, Array]:
    """From the logs of the chosen σ and of others: those of the factors between their λ, and their derivatives."""
    least = 2 * np.log(LEAST_SD)
    return np.logaddexp(2 * chosen, least) - np.logaddexp(2 * logs, least), -2 * expit(2 * logs - least)
