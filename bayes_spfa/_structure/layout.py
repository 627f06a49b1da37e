"""Which families a model has, on which grid, and where their coefficients stand in one vector."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self, cast

import numpy as np

from bayes_spfa._basics.quadrature import (
    NORMAL_REACH,
    PAPER_NODES,
    Rule,
    normal_rule,
    tapered_rule,
    uniform_rule,
)
from bayes_spfa._basics.types import Array
from bayes_spfa._families.base import Family, Further, Items, Latent
from bayes_spfa._families.borrowing import Population
from bayes_spfa._families.factors import FACTORS, KINDS, RESPONSES, TIMES
from bayes_spfa._families.gaussian import Gaussian
from bayes_spfa._families.hierarchy import Layer
from bayes_spfa._families.latent import OneFactor
from bayes_spfa._families.pool import Pool
from bayes_spfa._families.space import Space
from bayes_spfa._structure.batches import ROLES, Batches
from bayes_spfa._structure.factors import Factor, Tilting
from bayes_spfa._structure.part import Part


@dataclass(frozen=True, eq=False)
class Layout(Batches):
    def with_quadrature(self, **changes: Any) -> Self:
        return replace(self, quadrature=replace(self.quadrature, **changes))

    @cached_property
    def fine(self) -> Self:
        """The same model on a grid fine enough for summaries of the latent density, whatever the fit used."""
        return self.with_quadrature(nodes=(96, 96), paper=False)

    def with_part(self, part: Part) -> Self:
        """In the place of any of its class. Parts with factors come last, in the order of their kinds."""
        parts = {type(other): other for other in (*self.parts, part)}.values()
        order = (None, *KINDS)
        return replace(self, parts=tuple(sorted(parts, key=lambda other: order.index(other.FACTOR_KIND))))

    def with_one_factor(self, *kinds: int) -> Self:
        """Without the parts that give further factors to these kinds, or to any if none is named."""
        parts = tuple(part for part in self.parts if part.FACTOR_KIND not in (kinds or KINDS))
        if len(parts) < len(self.parts) and kinds not in self._simpler:
            self._simpler[kinds] = replace(self, parts=parts)
        return self._simpler.get(kinds, self)

    @cached_property
    def _simpler(self) -> dict[tuple[int, ...], Self]:
        return {}

    def only(self, kind: int) -> Self:
        """The model of the times alone, or of the responses alone."""
        parts = tuple(filter(None, (part.only(kind) for part in self.parts)))
        if kind == TIMES:
            return replace(self, parts=parts, response_names=(), category_scores=())
        return replace(self, parts=parts, time_names=(), warp=None, decades=(), limits=(), rounding=())

    @property
    def parts_with_factors(self) -> list[Part]:
        """In the order of their axes."""
        return [part for part in self.parts if part.FACTOR_KIND is not None]

    def part_with_factors(self, kind: int) -> Part | None:
        """The one that gives a kind further factors."""
        return next((part for part in self.parts if kind == part.FACTOR_KIND), None)

    @property
    def priors_differ(self) -> bool:
        """Whether a person's background sets their prior."""
        return any(part.SETS_PRIORS for part in self.parts)

    @cached_property
    def axes(self) -> tuple[Factor, ...]:
        """The factor of each axis. That of a kind which the model lacks has one node, and no variables."""
        factors = [
            Factor(FACTORS[kind], kind, rule, kind, self.names(kind), np.arange(len(self.names(kind))))
            for kind, rule in enumerate(self.grid)
        ]
        for part in self.parts:
            factors += part.factors(self, len(factors))
        return tuple(factors)

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        """Those that it has, in the order in which they are reported."""
        return *(self.axes[kind] for kind in reversed(self.kinds)), *self.axes[len(KINDS) :]

    @cached_property
    def tilting(self) -> Tilting | None:
        return next((factor for factor in self.axes if isinstance(factor, Tilting)), None)

    def tilting_of(self, kind: int) -> Tilting | None:
        return self.tilting if kind == TIMES else None

    @property
    def specific_factors(self) -> tuple[Factor, ...]:
        return self.axes[len(self.rules) :]

    @cached_property
    def specific_of(self) -> Array:
        """The number of each response's specific factor; 0 if there are none."""
        numbers = np.zeros(len(self.response_names), dtype=np.int64)
        for number, factor in enumerate(self.specific_factors):
            numbers[factor.positions] = number
        return numbers

    def curve_factors(self, kind: int) -> tuple[Factor, ...]:
        """Those along which a kind's curves run. Each variable has one."""
        return tuple(f for f in self.specific_factors if f.kind == kind) or self.factors_of(kind)[:1]

    def curve_axes(self, kind: int) -> Array:
        """The axis of that factor, for each variable."""
        if self.specific_factors and kind == RESPONSES:
            return len(self.rules) + self.specific_of
        return np.full(len(self.names(kind)), kind)

    def factors_of(self, kind: int) -> tuple[Factor, ...]:
        return tuple(factor for factor in self.factors if factor.kind == kind)

    @cached_property
    def latent(self) -> Latent:
        if not self.is_joint:
            return OneFactor("latent", "copula", ("latent",))
        return cast(
            Latent, self.family_class("latent").build(self._request("latent", "latent", (), 0, False))
        )

    @cached_property
    def families(self) -> tuple[Family, ...]:
        """Every family that has coefficients, in the order of the coefficient vector."""
        return *self.of_rows, *self.further, *[self.latent] * bool(self.latent.size)

    @cached_property
    def further(self) -> tuple[Further, ...]:
        """Those of the parts."""
        return tuple(family for family in self.of_parts.values() if family.size)

    @cached_property
    def of_parts(self) -> dict[str, Any]:
        """The parts' families by their roles, also those without a coefficient."""
        return {family.role: family for part in self.parts for family in part.families(self)}

    @cached_property
    def layers(self) -> dict[Space, tuple[Pool, Layer]]:
        """The families whose prior hangs on a pool."""
        pools = (family for family in self.further if isinstance(family, Pool))
        return {family: (pool, layer) for pool in pools for family, layer in pool.layers.items()}

    @cached_property
    def smoothed_roles(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(family.role for family in self.families if family.roughness_names))

    @cached_property
    def smoothing_names(self) -> tuple[str, ...]:
        """Of the model's smoothing parameters."""
        of_families = (name for family in self.families for name in family.penalties)
        of_layers = (name for _, layer in self.layers.values() for name in layer.penalties)
        return tuple(dict.fromkeys([*of_families, *of_layers]))

    def gaussian(self, family: Family, smoothing: Mapping[str, float], n: float) -> Gaussian:
        """A family's prior, before any constraint, and less what it takes from a pool."""
        prior = family.gaussian(smoothing, n)
        return self.layers[family][1].applied_to(prior, smoothing, n) if family in self.layers else prior

    @property
    def on_normal_scale(self) -> bool:
        """Whether it has any splines there. To a parametric model the scale makes no difference."""
        return self.scale == "normal" and bool(self.smoothed_roles)

    @cached_property
    def held_axes(self) -> tuple[int, ...]:
        """Of the factors whose items are splines on the normal scale, or pooled. An estimate holds their moments.

        The axis of ability stands for its specific factors too.
        """
        axes = sorted(
            {family.kind for family in self.items if family.prior_is_penalty or family in self.layers}
        )
        tilting = self.tilting
        return (*axes, tilting.axis) if axes and tilting and tilting.is_standard else tuple(axes)

    def roughness_names(self, role: str) -> tuple[str, ...]:
        return tuple(
            dict.fromkeys(name for f in self.families if f.role == role for name in f.roughness_names)
        )

    @cached_property
    def grid(self) -> tuple[Rule, Rule]:
        return self._rule(TIMES), self._rule(RESPONSES)

    @cached_property
    def rules(self) -> tuple[Rule, ...]:
        """The nodes of the kernel's axes. `grid` has the two of the latent family."""
        return (*self.grid, self.tilting.rule) if self.tilting else self.grid

    def kind_size(self, kind: int) -> int:
        """The number of nodes of a kind: the combinations of its factors' nodes, with its first factor's innermost."""
        tilting = self.tilting_of(kind)
        return len(self.grid[kind]) * (len(tilting.rule) if tilting else 1)

    def grid_of(self, family: Family) -> Any:
        return self.grid[family.kind] if isinstance(family, Items | Population) else self.grid

    @cached_property
    def slices(self) -> tuple[slice, ...]:
        ends = np.cumsum([0, *(len(family.names) * family.size for family in self.families)])
        return tuple(slice(int(start), int(end)) for start, end in pairwise(ends))

    def place(self, family: Space) -> slice:
        return self.slices[self.families.index(family)]

    @property
    def size(self) -> int:
        return self.slices[-1].stop

    def split(self, coefficients: Array) -> Iterator[tuple[Any, Array]]:
        """Each family with a view (…, variables, size) of its coefficients."""
        for family, place in zip(self.families, self.slices, strict=True):
            shape = (*coefficients.shape[:-1], len(family.names), family.size)
            yield family, coefficients[..., place].reshape(shape)

    def deviations(self, vectors: Array) -> Array:
        """One or rows of them, less what each family takes from its pool."""
        deviations = np.array(vectors, dtype=float)
        for layer, place, shared in self._placed_layers:
            deviations[..., place] -= layer.means(vectors[..., shared])
        return deviations

    def by_coefficients(self, by_deviations: Array) -> Array:
        """Derivatives by the `deviations` become those by the coefficients, in place."""
        for layer, place, shared in self._placed_layers:
            by_deviations[..., shared] -= layer.gathered(by_deviations[..., place])
        return by_deviations

    @cached_property
    def _placed_layers(self) -> list[tuple[Layer, slice, slice]]:
        return [
            (layer, self.place(family), self.place(pool)) for family, (pool, layer) in self.layers.items()
        ]

    def items_of(self, coefficients: Array, kind: int) -> Iterator[tuple[Items, Array]]:
        """Each batch of a kind, with what its methods take as coefficients."""
        for family, place in zip(self.of_rows, self.slices, strict=False):
            if family.kind == kind:
                values = coefficients[..., place].reshape(
                    *coefficients.shape[:-1], len(family.names), family.size
                )
                batches: Any = getattr(family, "batches", (family,))
                yield from ((batch, values) for batch in batches)

    def latent_coefficients(self, coefficients: Array) -> Array:
        return coefficients[None, self.size - self.latent.size :]

    def _rule(self, kind: int) -> Rule:
        if kind not in self.kinds:
            return uniform_rule(1, paper=True)
        nodes = PAPER_NODES if self.quadrature.paper else self.quadrature.nodes[kind]
        if self.family_class(ROLES[kind]).UNIFORM_NODES and self.latent.UNIFORM_NODES:
            return uniform_rule(nodes, paper=self.quadrature.paper)
        if self.on_normal_scale and self.quadrature.tapered:
            return tapered_rule(nodes)
        if self.on_normal_scale or self.quadrature.midpoints:
            return normal_rule(nodes, NORMAL_REACH * (1 - 1 / nodes))
        return normal_rule(nodes, NORMAL_REACH)
