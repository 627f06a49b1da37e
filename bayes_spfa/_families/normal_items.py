"""Spline items on the normal scale, whose penalties pull towards the hierarchical model of van der Linden (2007).

The densities have the form of ``spline_items``, with the factor's splines from ``normal_basis``. Without
roughness a response is a 2PL or nominal item, and a transformed log time is normal with a mean linear in slowness.

Each kind also has a penalty on its mean slope, with a parameter of its own. With a flat prior there, every item would
add to the posterior's volume as the factor's scale shrinks, and a long test would compress the persons.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import block_diag

from bayes_spfa._basics.quadrature import Rule
from bayes_spfa._basics.types import Array
from bayes_spfa._families.base import PARTIAL_CREDIT, Items, Request
from bayes_spfa._families.normal_basis import at_nodes, factor_basis, surface_roughness, time_basis
from bayes_spfa._families.priors import Prior, PriorContext
from bayes_spfa._families.registry import register
from bayes_spfa._families.rising import Rising
from bayes_spfa._families.spline_items import SplineItems, SplineResponses, SplineTimes

#: SDs of the weak priors: of a log-odds at ability 0, and of the mean slope and curvature of a time's log-density.
LOG_ODDS_SD = 5.0
LOG_DENSITY_SD = 20.0


@dataclass(frozen=True, eq=False)
class _OnNormalScale(SplineItems):
    UNIFORM_NODES = False
    CAN_RISE = True
    prior_is_penalty = True

    def terms(self, rule: Rule) -> Array:
        return _normal_terms(rule, self.basis_size)

    def prior(self, context: PriorContext) -> Prior:
        return Items.prior(self, context)


@register("responses", "spline", "normal")
@dataclass(frozen=True, eq=False)
class NormalScaleResponses(_OnNormalScale, SplineResponses):
    partial_credit: tuple[int, ...] = ()

    SMOOTHING = ("responses", "responses_slope", PARTIAL_CREDIT)
    roughness_names = ("responses",)

    @classmethod
    def build(cls, request: Request) -> Items:
        free = super().build(request)
        if request.rising is None:
            return free
        in_order = all(ranks == tuple(range(request.rows)) for ranks in request.rising)
        return RisingResponses(**vars(free), ranks=() if in_order else request.rising)

    @cached_property
    def penalties(self) -> dict[str, Array]:
        """Of each category's log-odds f against the one before: ∫ f″², and (E f′)².

        For partial credit items (Muraki, 1992) also ∫ f′², of what is not in proportion to the step in score.
        """
        ability, steps = factor_basis(self.basis_size), np.eye(self.rows - 1)
        mean_slope = np.outer(ability.mean_slope, ability.mean_slope)
        penalties = {
            "responses": np.kron(steps, block_diag(0, ability.roughness(1))),
            "responses_slope": np.kron(steps, block_diag(0, mean_slope)),
        }
        if self.partial_credit:
            penalties[PARTIAL_CREDIT] = np.kron(self._out_of_proportion, block_diag(0, ability.roughness(0)))
        return penalties

    @property
    def step_contrasts(self) -> Array:
        return np.kron(self._out_of_proportion, np.eye(self.basis_size))

    @property
    def _out_of_proportion(self) -> Array:
        """Projects a value for each step on what is not in proportion to the steps in score, or else to equal ones."""
        steps = np.diff(self.partial_credit or range(self.rows))
        return np.eye(self.rows - 1) - np.outer(steps, steps) / max(int(steps @ steps), 1)

    @cached_property
    def weak_precision(self) -> Array:
        of_a_step = block_diag(LOG_ODDS_SD**-2, factor_basis(self.basis_size).end_precision)
        return np.kron(np.eye(self.rows - 1), of_a_step)


@register("times", "spline", "normal")
@dataclass(frozen=True, eq=False)
class NormalScaleTimes(_OnNormalScale, SplineTimes):
    SMOOTHING = ("times", "times_shape", "times_tilt", "times_slope")
    roughness_names = "times", "times_shape", "times_tilt"
    WARPED = True

    @classmethod
    def build(cls, request: Request) -> Items:
        free = super().build(request)
        return free if request.rising is None else RisingTimes(**vars(free))

    @cached_property
    def steps_to_rows(self) -> Array:
        return super().steps_to_rows * np.diff(time_basis(self.rows).knots)[0]

    @cached_property
    def penalties(self) -> dict[str, Array]:
        """With log f = α(t) + b(t, z) and γ = ∂²b / ∂t ∂z: ∫∫ (∂γ/∂z)², ∫ α‴², ∫∫ (∂γ/∂t)², and (E γ)²."""
        time, slowness = time_basis(self.rows), factor_basis(self.basis_size)
        along_time, along_slowness = surface_roughness(time, slowness)
        mean = np.kron(time.mean_slope, slowness.mean_slope)
        return {
            "times": self._of_surface(along_slowness),
            "times_shape": self._of_level(time.roughness(2)),
            "times_tilt": self._of_surface(along_time),
            "times_slope": self._of_surface(np.outer(mean, mean)),
        }

    @cached_property
    def weak_precision(self) -> Array:
        time = time_basis(self.rows)
        line = np.linalg.pinv(np.vander(time.sites, 2))  # from the slopes of α to their trend and their mean
        ends = np.kron(time.roughness(0), factor_basis(self.basis_size).end_precision)
        return self._of_level(line.T @ line / LOG_DENSITY_SD**2) + self._of_surface(ends)

    def _of_level(self, matrix: Array) -> Array:
        """A matrix on α's coefficients, as one on all."""
        return np.kron(matrix, np.diag(np.arange(self.basis_size) == 0))

    def _of_surface(self, matrix: Array) -> Array:
        """A matrix on b's coefficients, as one on all."""
        chosen = np.kron(np.eye(self.rows - 1), np.eye(self.basis_size)[1:])
        return chosen.T @ matrix @ chosen


@dataclass(frozen=True, eq=False)
class RisingResponses(Rising, NormalScaleResponses):
    """The log-odds of a higher score against a lower rise with ability."""


@dataclass(frozen=True, eq=False)
class RisingTimes(Rising, NormalScaleTimes):
    """γ is positive everywhere."""


@lru_cache(maxsize=32)
def _normal_terms(rule: Rule, size: int) -> Array:
    return np.column_stack([np.ones(len(rule)), at_nodes(rule, size)])
