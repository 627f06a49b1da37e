"""What a family must provide.

A family object stands for a batch of variables with one shape. Coefficients are arrays (variables, size);
a latent family is a batch of one.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from bayes_spfa._basics.quadrature import Rule
from bayes_spfa._basics.types import Array
from bayes_spfa._families.factors import RESPONSES, TIMES
from bayes_spfa._families.hierarchy import Layer, Pooling, Typical, linear_layer
from bayes_spfa._families.maps import Bounds
from bayes_spfa._families.priors import Prior, PriorContext
from bayes_spfa._families.space import Space

#: The smoothing parameter that draws the curves of a response's categories together.
PARTIAL_CREDIT = "responses_partial_credit"
#: Those that draw together the items' mean slopes, and their levels: of the times, and of the responses.
SLOPES, LEVELS = ("times_slope", "responses_slope"), ("times_level", "responses_level")
#: Those that draw together the residual SDs of the times, and the steps between a response's categories.
SPREAD, STEPS = "times_spread", "responses_steps"
#: The one that straightens the curve of the typical time.
TYPICAL_BEND = "times_typical"
#: The one that shrinks the mean relation of slowness and ability.
MEAN_DEPENDENCE = "copula_mean"
#: The parameters that shrink differences towards 0: of a time by its response, and of an item's curves by group. Each
#: pair is for a shift, and for a change of shape. They belong to no scale.
DEPENDENCE, FREE = ("dependence", "dependence_shape"), ("free", "free_shape")
#: All that shrink. A part adds its own when it is registered.
SHRINKAGE = {*DEPENDENCE, *FREE}
#: The prior SD of a typical parametric response's level, and of its slope.
_TYPICAL_SD = 2.0


@dataclass(frozen=True)
class Request:
    """What a model asks of a family: the fields of `Items`, and the settings that some families need."""

    label: str
    role: str
    names: tuple[str, ...]
    rows: int
    monotone: bool
    basis_size: int
    time_rule: tuple[int, int]  # Gauss–Legendre points, in each of so many spans
    printed_penalty: bool
    #: If responses are to be partial credit items, each category's place among the distinct scores.
    partial_credit: tuple[int, ...] = ()
    truncated: bool = False  # whether times outside their range were trimmed away
    #: If monotone splines are to rise without bounds, each variable's categories' places among its distinct scores.
    rising: tuple[tuple[int, ...], ...] | None = None
    guessing: float = 0.0  # a fixed lower asymptote
    hierarchical: bool = False  # whether the model's prior is


class Evaluation(NamedTuple):
    """A family's table at some coefficients, and the way back. Work that only the way back needs is left to it."""

    table: Array
    gradient: Callable[
        [Array], Array
    ]  # from counts to the derivative of Σ counts · table by the coefficients


class OutcomeRule(NamedTuple):
    """How to sum over a variable's values."""

    values: Array
    masses: Array  # the quadrature weights
    features: Array  # (values, rows): the multipliers of the table's rows


@dataclass(frozen=True, eq=False)
class Family(Space):
    """Coefficients with their table and their prior."""

    #: Whether the table is smooth on the uniform scale, where Gauss–Legendre nodes integrate it best.
    UNIFORM_NODES: ClassVar[bool] = False
    #: Whether a time's splines lie on the axis of ``warp``, and not on the rescaled log time itself.
    WARPED: ClassVar[bool] = False
    #: Whether it takes `Request.rising`.
    CAN_RISE: ClassVar[bool] = False
    #: Whether it orders its categories itself, and so always needs `Request.partial_credit`.
    BY_SCORE: ClassVar[bool] = False
    #: Whether `information` is that of one person, as its counts do not tell how many there are.
    PER_PERSON: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def build(cls, request: Request) -> Family:
        """The batch that a model asks for."""

    @abstractmethod
    def evaluate(self, coefficients: Array, grid: Any) -> Evaluation:
        """Items: log-densities (variables, rows, nodes) on a rule. Latent: node masses on a pair of rules."""

    @abstractmethod
    def information(self, coefficients: Array, grid: Any, counts: Array) -> Array:
        """The M-step's information matrices, (variables, size, size)."""

    @abstractmethod
    def mirrored(self, coefficients: Array, axis: int) -> Array | None:
        """The coefficients after the factor is reversed, or None if the family cannot express that."""

    def table(self, coefficients: Array, grid: Any) -> Array:
        return self.evaluate(coefficients, grid).table

    def prior(self, context: PriorContext) -> Prior:
        """The Gaussian, cut to the bounds."""
        scales = self.nonnegative / np.sqrt(context.hessians.diagonal(axis1=1, axis2=2))
        return Prior(self, context.gaussian, Bounds(np.ascontiguousarray(scales)))

    def layer(self, pooling: Pooling) -> Layer | None:
        """How its variables learn from each other under a hierarchical prior, if they do."""
        return None


@dataclass(frozen=True, eq=False)
class Items(Family):
    """Times or responses. A table has a row per B-spline of the time, or per category."""

    rows: int
    monotone: bool

    @classmethod
    def build(cls, request: Request) -> Items:
        """Its fields are the request's of the same names."""
        names = {field.name for field in fields(cls)}
        return cls(**{name: setting for name, setting in vars(request).items() if name in names})

    @cached_property
    def kind(self) -> int:
        return TIMES if self.role == "times" else RESPONSES

    @property
    def coordinates(self) -> dict[str, list[Any]]:
        return {f"{self.label}_item": list(self.names), **self.axes}

    @property
    def versions(self) -> int:
        """How many distributions each variable has. Its table holds them in turn, the central one first."""
        return 1

    @property
    def deviations(self) -> tuple[Array, Array]:
        """Directions (count, size) in which a version may differ: by a shift, and in shape. A step of 1 is large."""
        return np.eye(self.size)[~self.nonnegative], np.zeros((0, self.size))

    @property
    def level_and_slope(self) -> tuple[Array, Array]:
        """The steps (size,) that raise a response's log-odds by 1, and their slope. The second may be 0."""
        return self.deviations[0].sum(axis=0), self.deviations[1].sum(axis=0)

    def layer(self, pooling: Pooling) -> Layer | None:
        """A parametric response is fitted as other programs fit it, unless there are features to regress it on."""
        if not pooling.has_features or self.kind == TIMES:
            return None
        steps = zip((LEVELS[RESPONSES], SLOPES[RESPONSES]), self.level_and_slope, strict=True)
        directions = {name: step[None] for name, step in steps if step.any()}
        count = len(directions)
        typical = Typical(("level", "slope")[:count], np.zeros(count), np.eye(count) / _TYPICAL_SD**2)
        return linear_layer(typical, directions, pooling.features(self.kind, self.names), self.weak_precision)

    def usual_parameters(self, coefficients: Array) -> Array | None:
        """Those of the literature, (variables, k), if the family has them.

        For a response they are the slope, the difficulty and the two asymptotes; for a rescaled time its mean at 0,
        its slope and its residual SD.
        """
        return None

    def all_probabilities(self, coefficients: Array, rule: Rule) -> Array:
        """As `probabilities`, for every version: (variables × versions, values, nodes)."""
        return self.probabilities(coefficients, rule)

    @property
    def support(self) -> tuple[int, int]:
        """The range of a rescaled time."""
        return 0, 1

    @cached_property
    def outcomes(self) -> OutcomeRule:
        return OutcomeRule(np.arange(self.rows, dtype=float), np.ones(self.rows), np.eye(self.rows))

    def probabilities(self, coefficients: Array, rule: Rule) -> Array:
        """The distribution over ``outcomes`` at each node, (variables, values, nodes)."""
        _, masses, features = self.outcomes
        logs = features @ self.table(coefficients, rule)
        mass = np.exp(logs - logs.max(axis=1, keepdims=True)) * masses[:, None]
        return mass / mass.sum(axis=1, keepdims=True)

    def means(self, coefficients: Array, rule: Rule, scores: Array) -> Array:
        """Of the outcomes' scores, (variables, values), at each node: (variables, nodes)."""
        return (scores[:, None] @ self.probabilities(coefficients, rule))[:, 0]


@dataclass(frozen=True, eq=False)
class Further(Family):
    """A family of one of a model's parts. It has a prior, and no roughness."""

    #: Whether its table holds log-chances, so that the E-step's counts alone give it an M-step.
    HAS_COUNTS: ClassVar[bool] = False
    #: Whether its coefficients belong to the items, and not to the population.
    OF_ITEMS: ClassVar[bool] = False

    prior_is_penalty = True
    roughness_names = ()

    @classmethod
    def build(cls, request: Request) -> Family:
        raise NotImplementedError("It is made from the data, not by name.")

    def unlabelled_axes(self, coefficients: Array) -> Array | None:
        """Its coefficients belong to items, groups or domains, and are taken in the order of their values."""
        return np.eye(self.size)[np.argsort(coefficients[0])]


@dataclass(frozen=True, eq=False)
class Latent(Family):
    """The joint distribution of slowness and ability.

    Items see a factor on the family's own scale. Results are reported on standard normal margins; the two
    scales differ only where ``to_normal`` is overridden.
    """

    OWN_SCALE: ClassVar[bool] = False  # whether they do

    @classmethod
    def build(cls, request: Request) -> Latent:
        return cls("latent", "copula", ("latent",))

    @abstractmethod
    def dependence(self, coefficients: Array, grid: tuple[Rule, Rule]) -> Array:
        """The joint density over the product of its margins, (slowness nodes, ability nodes)."""

    def joint_masses(self, coefficients: Array, grid: tuple[Rule, Rule]) -> Array:
        """As the table, up to a factor, but on nodes that need not cover the factors."""
        return self.table(coefficients, grid)[0]

    def to_normal(self, coefficients: Array, axis: int, rule: Rule) -> tuple[Array, Array]:
        """What the nodes count as in a mean, and in a mean square, on the reported scale."""
        return rule.score, rule.square

    def from_normal(self, coefficients: Array, axis: int, points: Array) -> Array:
        """Points of the reported scale on the family's own."""
        return points
