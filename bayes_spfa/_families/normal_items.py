"""Spline items on the normal scale, whose penalties pull towards the hierarchical model of van der Linden (2007).

The densities have the form of ``spline_items``, with the factor's splines from ``normal_basis``. Without
roughness a response is a 2PL or nominal item, and a transformed log time is normal with a mean linear in slowness.

The penalties act on an item's deviation from the typical item: see ``hierarchy``. Were each item pulled towards a
straight or a flat curve by itself, the pulls of a long test would add up, and bend or stretch the scale.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import block_diag

from bayes_spfa._basics.quadrature import Rule
from bayes_spfa._basics.types import Array
from bayes_spfa._families.base import (
    LEVELS,
    PARTIAL_CREDIT,
    SLOPES,
    SPREAD,
    STEPS,
    TYPICAL_BEND,
    Items,
    Request,
)
from bayes_spfa._families.factors import RESPONSES, TIMES
from bayes_spfa._families.hierarchy import Layer, Pooling, Typical, along, loosened
from bayes_spfa._families.normal_basis import (
    SPLINE_REACH,
    at_nodes,
    factor_basis,
    surface_roughness,
    time_basis,
)
from bayes_spfa._families.priors import Prior, PriorContext
from bayes_spfa._families.registry import register
from bayes_spfa._families.rising import Rising
from bayes_spfa._families.spline_items import SplineItems, SplineResponses, SplineTimes
from bayes_spfa._families.warp import lognormal_departures

#: SDs of the weak priors: of a log-odds at ability 0, and of the mean slope and curvature of a time's log-density.
LOG_ODDS_SD = 5.0
LOG_DENSITY_SD = 20.0
#: The prior SDs of the typical item: of its log-odds, and of its mean slope before the softplus.
_LEVEL_SD, _SLOPE_SD = 1.5, 1.0
#: Those of the typical time's mean, in residual SDs, and of the log of its residual SD.
_MEAN_SD, _SPREAD_SD = 0.3, 0.2
#: The n λ of the typical item's roughness, and the SD of a further trend in its slope along the factor. The data may
#: only stiffen it: they would choose curves that all go flat on one side, where slowness is free to follow ability.
_TYPICAL_STRENGTH, _BEND_SD = 3.0, 0.5
#: The prior SD of how far the typical γ follows that of log-normal times. A wider one gives outlying times a say,
#: and a narrower one stretches a population that lies far from its anchors.
_TAIL_SD = 0.25
_AXIS_LENGTH = 2 * SPLINE_REACH


@dataclass(frozen=True, eq=False)
class _OnNormalScale(SplineItems):
    UNIFORM_NODES = False
    CAN_RISE = True
    prior_is_penalty = True

    def terms(self, rule: Rule) -> Array:
        return _normal_terms(rule, self.basis_size)

    def prior(self, context: PriorContext) -> Prior:
        return Items.prior(self, context)

    @property
    def _slope_precision(self) -> float:
        """Of the typical item. A free curve may run either way."""
        return (_SLOPE_SD * (1 if isinstance(self, Rising) else 2)) ** -2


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
        if self.partial_credit and self._out_of_proportion.any():
            penalties[PARTIAL_CREDIT] = np.kron(self._out_of_proportion, block_diag(0, ability.roughness(0)))
        return penalties

    @property
    def _out_of_proportion(self) -> Array:
        """Projects a value for each step on what is not in proportion to the steps in score, or else to equal ones."""
        steps = self._score_steps
        return np.eye(self.rows - 1) - np.outer(steps, steps) / max(int(steps @ steps), 1)

    @property
    def _score_steps(self) -> Array:
        return np.diff(self.partial_credit or range(self.rows))

    @cached_property
    def weak_precision(self) -> Array:
        of_a_step = block_diag(LOG_ODDS_SD**-2, factor_basis(self.basis_size).end_precision)
        return np.kron(np.eye(self.rows - 1), of_a_step)

    def layer(self, pooling: Pooling) -> Layer | None:
        """The typical item has one curve, which every step up in the score follows."""
        ability, steps = factor_basis(self.basis_size), self._score_steps
        if not steps.any():
            return None
        level, slope = np.eye(self.basis_size)[0], 1.0 * (np.arange(self.basis_size) > 0)
        stiff = _TYPICAL_STRENGTH * ability.roughness(1) + self._slope_precision * along(ability.mean_slope)
        precision = block_diag(_LEVEL_SD**-2, loosened(stiff, _BEND_SD * ability.sites))
        typical = Typical(tuple(self._term_labels()), slope * isinstance(self, Rising), precision)
        penalties = {LEVELS[RESPONSES]: along(np.kron(steps / (steps @ steps), level))}
        if self.rows > 2:
            penalties[STEPS] = np.kron(self._out_of_proportion, along(level))
        directions = {LEVELS[RESPONSES]: level, SLOPES[RESPONSES]: slope}
        return Layer(
            typical,
            np.kron(steps, np.eye(self.basis_size))[None],
            {name: np.kron(steps, step)[None] for name, step in directions.items()},
            pooling.features(RESPONSES, self.names),
            penalties,
            np.zeros((self.size, self.size)),
        )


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

    def layer(self, pooling: Pooling) -> Layer:
        """A time's axis is made from its own median and spread, so on it all times look alike. Their levels and
        spreads are therefore compared in natural logs, to first order: α′ = a − τ t has mean a / τ and SD τ^−½."""
        time, axes = time_basis(self.rows), pooling.axes(self.names)
        precision, unit = axes.precision / _AXIS_LENGTH**2, axes.width[:, None] / _AXIS_LENGTH
        of_alpha = np.eye(self.basis_size)[0]
        level, spread = np.kron(np.ones(self.rows - 1), of_alpha), np.kron(time.sites, of_alpha)
        slope = 1 - level
        mean = along(np.kron(time.mean_slope / precision, of_alpha))
        moment = time.mean_slope * time.sites
        log_sd = along(np.kron(moment / (moment @ time.sites) / (2 * precision), of_alpha))
        directions = {
            LEVELS[TIMES]: precision / unit * level,
            SLOPES[TIMES]: slope[None],
            SPREAD: 2 * precision * spread[None],
        }
        line = precision * mean / _MEAN_SD**2 + log_sd / _SPREAD_SD**2
        typical = self._typical(-precision * spread, line, precision)
        offsets = (
            axes.centre[:, None] * directions[LEVELS[TIMES]]
            + axes.relative_width[:, None] * directions[SPREAD]
        )
        return Layer(
            typical,
            self._typical_terms[None],
            directions,
            pooling.features(TIMES, self.names),
            {LEVELS[TIMES]: mean, SPREAD: log_sd},
            np.zeros((self.size, self.size)),
            {LEVELS[TIMES]: unit[:, 0] ** 2},
            -offsets,
        )

    def _typical(self, mean: Array, of_line: Array, precision: float) -> Typical:
        """From its prior's mean, and the precision of its level and its spread. Its tails are free to be log-normal,
        which takes steep ends on this axis, or to be heavier."""
        sites, of_alpha = time_basis(self.rows).sites, np.eye(self.basis_size)[0]
        trend = np.tile(np.r_[0, factor_basis(self.basis_size).sites], self.rows - 1)
        bends = loosened(_TYPICAL_STRENGTH * self.penalties["times"], _BEND_SD * trend)
        shape = _TYPICAL_STRENGTH * (self.penalties["times_shape"] + self.penalties["times_tilt"])
        stiff = bends + shape + of_line + self._slope_precision * self.penalties[SLOPES[TIMES]]
        of_gamma, by_alpha = lognormal_departures(sites, SPLINE_REACH, precision)
        for step in (_TAIL_SD * np.kron(of_gamma, 1 - of_alpha), np.kron(by_alpha, of_alpha)):
            stiff = loosened(stiff, step)
        terms, (steps, columns) = self._typical_terms, self.axes.values()
        labels = (
            *(f"{kind} {step}" for kind in ("shape", "tilt") for step in steps),
            *(f"bend {c}" for c in columns[2:]),
        )
        penalties = {TYPICAL_BEND: terms @ bends @ terms.T}
        return Typical(labels, mean @ np.linalg.pinv(terms), terms @ stiff @ terms.T, penalties)

    @cached_property
    def _typical_terms(self) -> Array:
        """The typical time's coefficients, as rows of a time's own: its α, and a function of t plus one of z for its γ.

        A whole surface would let all items' short times tell slowness in one range of it and their long ones in
        another, and slowness would become how evenly a person works.
        """
        steps, columns = np.eye(self.rows - 1), np.eye(self.basis_size)
        along_time = (np.kron(steps, row) for row in (columns[0], 1 - columns[0]))
        return np.vstack([*along_time, np.kron(steps.sum(axis=0), columns[2:])])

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
