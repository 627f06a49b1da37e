"""Which families a model has, on which grid, and where their coefficients stand in one vector."""

from __future__ import annotations

from collections.abc import Iterator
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
from bayes_spfa._families.base import Family, Items, Latent
from bayes_spfa._families.borrowing import Population
from bayes_spfa._families.factors import ABILITY, FACTORS, PACING, RESPONSES, TIMES, Factor
from bayes_spfa._families.latent import OneFactor
from bayes_spfa._parts.domains.families import DomainLinks, DomainShifts
from bayes_spfa._parts.pacing.families import AnchoredLink, AnchoredLoadings, Link, Loadings, Shifts
from bayes_spfa._structure.batches import PARTS, Batches, natural_order


@dataclass(frozen=True, eq=False)
class Layout(Batches):
    def with_quadrature(self, **changes: Any) -> Self:
        return replace(self, quadrature=replace(self.quadrature, **changes))

    @cached_property
    def fine(self) -> Self:
        """The same model on a grid fine enough for summaries of the latent density, whatever the fit used."""
        return self.with_quadrature(nodes=(96, 96), paper=False)

    @cached_property
    def without_pacing(self) -> Self:
        return replace(self, pacing=None)

    @cached_property
    def without_domains(self) -> Self:
        return replace(self, domains=())

    def only(self, part: str) -> Self:
        """The model of the times alone, or of the responses alone."""
        groups = self.groups and replace(self.groups, factor_axes=(PARTS.index(part),))
        slopes = self.slopes and replace(self.slopes, factor_axes=(PARTS.index(part),))
        if part == "times":
            return replace(
                self, response_names=(), category_scores=(), groups=groups, slopes=slopes, domains=()
            )
        return replace(
            self,
            time_names=(),
            warp=None,
            decades=(),
            limits=(),
            rounding=(),
            groups=groups,
            slopes=slopes,
            pacing=None,
        )

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        """In the order in which they are reported."""
        axes = [(kind, kind) for kind in reversed(self.kinds)] + [(PACING, TIMES)] * bool(self.pacing)
        general = (
            Factor(FACTORS[axis], axis, self.rules[axis], kind, names, np.arange(len(names)))
            for axis, kind in axes
            for names in [self.names(kind)]
        )
        return *general, *self.domain_factors

    @cached_property
    def domain_factors(self) -> tuple[Factor, ...]:
        found = []
        for k, (domain, _) in enumerate(self.domains):
            positions = np.flatnonzero(self.domain_of == k)
            names = tuple(self.response_names[position] for position in positions)
            axis = len(self.rules) + k
            found.append(Factor(f"ability_{domain}", axis, self.grid[RESPONSES], RESPONSES, names, positions))
        return tuple(found)

    @cached_property
    def domain_of(self) -> Array:
        """The number of each response's domain; 0 without domains."""
        numbers = {name: k for k, (_, names) in enumerate(self.domains) for name in names}
        return np.array([numbers.get(name, 0) for name in self.response_names], dtype=np.int64)

    def curve_factors(self, kind: int) -> tuple[Factor, ...]:
        """Those along which a kind's curves run. Each variable has one."""
        return self.domain_factors if self.domains and kind == RESPONSES else self.factors_of(kind)[:1]

    def curve_axes(self, kind: int) -> Array:
        """The axis of that factor, for each variable."""
        if self.domains and kind == RESPONSES:
            return len(self.rules) + self.domain_of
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
    def further(self) -> tuple[Family, ...]:
        """Those that only some models have. Each one's table is the field of `Tables` that its part names."""
        of_pacing, of_domains = (
            (self.loadings, self.link, self.shifts),
            (self.domain_links, self.domain_shifts),
        )
        return tuple(own for own in (self.groups, self.slopes, *of_pacing, *of_domains) if own and own.size)

    @cached_property
    def loadings(self) -> Loadings | None:
        times = tuple(sorted(self.time_names, key=natural_order))
        labels = "pacing_coefficients", "loadings", ("pacing",)
        if self.pacing and (anchored := self.anchored(TIMES)):
            return AnchoredLoadings(*labels, times, self.pacing, self.basis_size, frozenset(anchored))
        return Loadings(*labels, times, self.pacing, self.basis_size) if self.pacing else None

    @cached_property
    def link(self) -> Link | None:
        labels, least_mass = ("pacing_link", "link", ("pacing link",)), self.quadrature.least_mass
        if self.pacing and TIMES in self.populations:
            return AnchoredLink(*labels, self.pacing.link, least_mass, self.is_joint)
        return Link(*labels, self.pacing.link, least_mass) if self.pacing and self.is_joint else None

    @cached_property
    def shifts(self) -> Shifts | None:
        labels, (terms, shares) = ("pacing_shifts", "shifts", ("pacing shifts",)), self._background
        shifts = Shifts(*labels, terms, shares)
        # The domains' shifts keep the terms of guessing, on an axis of the usual name.
        if self.slopes and self.slopes.guess_terms:
            shifts = replace(shifts, terms=terms[: len(shares) + self.slopes.stated], dimension="stated_term")
        return shifts if self.pacing and shifts.terms else None

    @cached_property
    def domain_links(self) -> DomainLinks | None:
        labels = "domain_links", "domain_links", ("domain links",)
        return DomainLinks(*labels, tuple(dict(self.domains))) if self.domains else None

    @cached_property
    def domain_shifts(self) -> DomainShifts | None:
        labels, (terms, shares) = ("domain_shifts", "domain_shifts", ("domain shifts",)), self._background
        return (
            DomainShifts(*labels, terms, shares, tuple(dict(self.domains)))
            if self.domains and terms
            else None
        )

    @property
    def allows_for_guesses(self) -> bool:
        return bool(self.slopes and self.slopes.guess_terms)

    @property
    def _background(self) -> tuple[tuple[str, ...], tuple[float, ...]]:
        """The terms of the groups and of the covariates, and the groups' shares."""
        terms = [f"group {label}" for label in self.groups.labels] if self.groups else []
        terms += [f"whitened {term}" for term in self.slopes.terms] if self.slopes else []
        return tuple(terms), self.groups.shares if self.groups else ()

    @cached_property
    def smoothed_parts(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(family.part for family in self.families if family.roughness_names))

    @cached_property
    def smoothing_names(self) -> tuple[str, ...]:
        """Of the model's smoothing parameters."""
        return tuple(dict.fromkeys(name for family in self.families for name in family.penalties))

    @property
    def on_normal_scale(self) -> bool:
        """Whether it has any splines there. To a parametric model the scale makes no difference."""
        return self.scale == "normal" and bool(self.smoothed_parts)

    @cached_property
    def held_axes(self) -> tuple[int, ...]:
        """Of the factors whose items are splines on the normal scale. An estimate holds their mean and variance.

        With domains, the axis of ability stands for all of theirs.
        """
        axes = sorted({family.kind for family in self.items if family.prior_is_penalty})
        # Groups and covariates spread pacing out, so its variance is then not 1. Nor is it on an anchors' scale.
        is_standard = self.pacing and not self.shifts and TIMES not in self.populations
        return (*axes, PACING) if axes and is_standard else tuple(axes)

    def roughness_names(self, part: str) -> tuple[str, ...]:
        return tuple(
            dict.fromkeys(name for f in self.families if f.part == part for name in f.roughness_names)
        )

    @cached_property
    def grid(self) -> tuple[Rule, Rule]:
        return self._rule(TIMES), self._rule(RESPONSES)

    @cached_property
    def rules(self) -> tuple[Rule, ...]:
        """The nodes of the kernel's axes. `grid` has the two of the latent family."""
        nodes = PAPER_NODES if self.quadrature.paper else self.quadrature.pacing_nodes
        return (*self.grid, tapered_rule(nodes)) if self.pacing else self.grid

    def kind_size(self, kind: int) -> int:
        """The number of nodes of a kind: the combinations of its factors' nodes, with its first factor's innermost."""
        return len(self.grid[kind]) * (len(self.rules[PACING]) if self.pacing and kind == TIMES else 1)

    def grid_of(self, family: Family) -> Any:
        if family is self.link:
            return self.rules[PACING], self.grid[ABILITY]
        return self.grid[family.kind] if isinstance(family, Items | Population) else self.grid

    @cached_property
    def slices(self) -> tuple[slice, ...]:
        ends = np.cumsum([0, *(len(family.names) * family.size for family in self.families)])
        return tuple(slice(int(start), int(end)) for start, end in pairwise(ends))

    @property
    def size(self) -> int:
        return self.slices[-1].stop

    def split(self, coefficients: Array) -> Iterator[tuple[Any, Array]]:
        """Each family with a view (…, variables, size) of its coefficients."""
        for family, place in zip(self.families, self.slices, strict=True):
            shape = (*coefficients.shape[:-1], len(family.names), family.size)
            yield family, coefficients[..., place].reshape(shape)

    def items_of(self, coefficients: Array, kind: int) -> Iterator[tuple[Items, Array]]:
        """Each batch of a kind, with what its methods take as coefficients."""
        for family, values in self.split(coefficients):
            if isinstance(family, Items | Population) and family.kind == kind:
                batches = family.batches if isinstance(family, Population) else (family,)
                yield from ((batch, values) for batch in batches)

    def latent_coefficients(self, coefficients: Array) -> Array:
        return coefficients[None, self.size - self.latent.size :]

    def _rule(self, kind: int) -> Rule:
        if kind not in self.kinds:
            return uniform_rule(1, paper=True)
        nodes = PAPER_NODES if self.quadrature.paper else self.quadrature.nodes[kind]
        if self.family_class(PARTS[kind]).UNIFORM_NODES and self.latent.UNIFORM_NODES:
            return uniform_rule(nodes, paper=self.quadrature.paper)
        if self.on_normal_scale and self.quadrature.tapered:
            return tapered_rule(nodes)
        if self.on_normal_scale or self.quadrature.midpoints:
            return normal_rule(nodes, NORMAL_REACH * (1 - 1 / nodes))
        return normal_rule(nodes, NORMAL_REACH)
