"""Several abilities, each measured by the responses of one domain, that hang on the general ability.

    θ_d ∝ λ_d · ability + √(1 − λ_d²) · (backgroundᵀδ_d + e_d)

The e_d are standard normal and independent of all else, as in a second-order model (Rijmen, 2010). The
background holds the group and the covariates, and θ_d is scaled to a variance of 1 in the whole population.
``priors`` turns these families' tables into each person's prior.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from bayes_spfa._basics.types import Array
from bayes_spfa._families.base import Evaluation, Further
from bayes_spfa._families.factors import ABILITY
from bayes_spfa._families.latent import Grid
from bayes_spfa._parts.background.shifts import Shifts

#: The SD of the prior of logit λ², under which λ² is close to uniform; and where a fit starts, at about 0.75.
_LOGIT_SD, _FIRST_LOGIT = 2.0, 1.1
#: An error variance of a domain's score that few tests get below.
_LEAST_ERROR = 0.02


@dataclass(frozen=True, eq=False)
class DomainLinks(Further):
    """The table holds logit λ² for each domain. Two domains show only the product of their λs, and so share one."""

    domains: tuple[str, ...]

    PER_PERSON = True

    @property
    def axes(self) -> dict[str, list[Any]]:
        return {"linked_domain": list(self.domains) if len(self.domains) > 2 else ["both"]}

    @property
    def neutral(self) -> Array:
        return np.full(self.size, _FIRST_LOGIT)

    @property
    def weak_precision(self) -> Array:
        return np.eye(self.size) / _LOGIT_SD**2

    def evaluate(self, coefficients: Array, grid: Grid) -> Evaluation:
        table = coefficients[0] + np.zeros(len(self.domains))
        return Evaluation(table, lambda counts: counts.reshape(-1, self.size).sum(axis=0, keepdims=True))

    def information(self, coefficients: Array, grid: Grid, counts: Array) -> Array:
        """That of a correlation, were e_d measured with the least error. Without any it would dwarf what data have."""
        logits, gathered = self.evaluate(coefficients, grid)
        shared = expit(logits)
        reliability = (1 - shared) / (1 - shared + _LEAST_ERROR)
        return np.diag(gathered(shared * (1 + shared) / 4 * reliability**2)[0])[None]

    def mirrored(self, coefficients: Array, axis: int) -> Array:
        return coefficients


@dataclass(frozen=True, eq=False)
class DomainShifts(Shifts):
    """The table holds δ, (terms, domains).

    What all domains have in common is the general ability's. So a term's mean over them is taken off, and is left to
    its prior.
    """

    domains: tuple[str, ...]

    @property
    def axes(self) -> dict[str, list[Any]]:
        return {**super().axes, "domain": list(self.domains)}

    def evaluate(self, coefficients: Array, grid: Grid) -> Evaluation:
        def centred(shifts: Array) -> Array:
            return shifts - shifts.mean(axis=1, keepdims=True)

        table = centred(coefficients.reshape(self.shape))
        return Evaluation(table, lambda counts: centred(counts).reshape(1, -1))

    def information(self, coefficients: Array, grid: Grid, counts: Array) -> Array:
        return np.kron(self.covariance, np.eye(len(self.domains)) - 1 / len(self.domains))[None]

    def mirrored(self, coefficients: Array, axis: int) -> Array:
        return -coefficients if axis == ABILITY else coefficients
