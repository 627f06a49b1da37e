"""Which families a model has, on which grid, and where their coefficients stand in one vector."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, Self, cast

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
from bayes_spfa._families.anchors import Anchor, Anchored, Anchors, Population
from bayes_spfa._families.base import Family, Items, Latent, Request
from bayes_spfa._families.by_score import OrderedByScore
from bayes_spfa._families.domains import DomainLinks, DomainShifts
from bayes_spfa._families.factors import ABILITY, FACTORS, KIND_NAMES, KINDS, PACING, RESPONSES, TIMES, Factor
from bayes_spfa._families.latent import OneFactor
from bayes_spfa._families.pacing import AnchoredLink, AnchoredLoadings, Link, Loadings, Pacing, Shifts
from bayes_spfa._families.population import Groups, Slopes
from bayes_spfa._families.registry import FAMILIES
from bayes_spfa._families.versions import Versions
from bayes_spfa._families.warp import Warp

PARTS = ("times", "responses", "copula")


def variable_label(item: str, kind: int) -> str:
    """``ITEM:time`` or ``ITEM:response``."""
    return f"{item}:{KIND_NAMES[kind]}"


@dataclass(frozen=True)
class Quadrature:
    """``nodes`` are per factor; ``time_points`` per knot span. ``paper`` overrides both with its 21."""

    nodes: tuple[int, int] = (24, 24)
    time_points: int = 4
    paper: bool = False
    tapered: bool = True  # whether the outermost nodes of splines on the normal scale lie closer
    midpoints: bool = (
        False  # whether a parametric factor's nodes lie midway in equal cells, or reach its ends
    )
    pacing_nodes: int = 12


class _Traits(NamedTuple):
    """What the variables of one batch have in common."""

    kind: int
    rows: int
    monotone: bool
    ranks: tuple[int, ...]
    categories: int  # of the response on which a time depends, or 0
    free: bool


@dataclass(frozen=True, eq=False)
class Layout:
    time_names: tuple[str, ...]
    response_names: tuple[str, ...]
    category_scores: tuple[tuple[float, ...], ...]  # per response
    monotone: frozenset[str]  # of `variable_label`s
    family: Mapping[str, str]  # a choice for each key of FAMILIES
    basis_size: int
    printed_penalty: bool
    quadrature: Quadrature
    scale: str = "uniform"
    copula_basis_size: int | None = None  # if it is not ``basis_size``
    warp: Warp | None = None  # of each time, if its family takes one
    decades: tuple[float, ...] = ()  # the range of each log10 time
    by_score: bool = True  # False orders a monotone response by its categories' numbers, as in format 1
    bounded: bool = False  # True gives monotone splines on the normal scale bounds, as in format 2
    monotone_by_default: bool = False  # whether it is the other batches whose labels are marked
    partial_credit: bool = False  # whether responses have the penalty towards partial credit items
    truncated: bool = False  # whether parametric times allow for trimming
    limits: tuple[tuple[float, ...], ...] = ()  # those of `TimeVariable`, if any time is censored
    dependent: tuple[tuple[str, int], ...] = ()  # times that depend on their response, with its categories
    free: frozenset[str] = frozenset()  # the items with curves of their own in each group
    groups: Groups | None = None
    slopes: Slopes | None = None
    pacing: Pacing | None = None
    domains: tuple[tuple[str, tuple[str, ...]], ...] = ()  # each with its responses, if there are several
    anchors: Anchors | None = None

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
            self, time_names=(), warp=None, decades=(), limits=(), groups=groups, slopes=slopes, pacing=None
        )

    def names(self, kind: int) -> tuple[str, ...]:
        return self.time_names if kind == TIMES else self.response_names

    @cached_property
    def kinds(self) -> tuple[int, ...]:
        """Those of which it has variables."""
        return tuple(kind for kind in KINDS if self.names(kind))

    @property
    def is_joint(self) -> bool:
        """Whether it has both times and responses."""
        return self.kinds == KINDS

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

    def anchored(self, kind: int) -> dict[str, Anchor]:
        """The variables of a kind that keep their curves."""
        known = self.anchors.of(kind) if self.anchors else {}
        return {name: known[name] for name in self.names(kind) if name in known and name not in self.free}

    @cached_property
    def items(self) -> tuple[Items, ...]:
        """All batches of like variables, in the order of their tables' rows. A kind's anchors come last."""
        anchored = (batch for population in self.populations.values() for batch in population.batches)
        return tuple(sorted((*self._fitted_items, *anchored), key=lambda family: family.kind))

    @cached_property
    def populations(self) -> dict[int, Population]:
        """By kind, for those that have anchors."""
        batches = {kind: tuple(self._anchored_batches(kind)) for kind in self.kinds}
        return {kind: Population.of(kind, own) for kind, own in batches.items() if own}

    @cached_property
    def of_rows(self) -> tuple[Items | Population, ...]:
        """The families whose tables hold the variables' rows, in their order."""
        found: list[Items | Population] = [*self._fitted_items, *self.populations.values()]
        return tuple(sorted(found, key=lambda family: family.kind))

    @cached_property
    def _fitted_items(self) -> tuple[Items, ...]:
        """Each batch is sorted by name, so that the order of the columns changes nothing."""
        batches: dict[_Traits, list[str]] = {}
        times, responses = (self.anchored(kind) for kind in KINDS)
        for name in (name for name in self.time_names if name not in times):
            categories = dict(self.dependent).get(name, 0)
            monotone = variable_label(name, TIMES) in self.monotone
            traits = _Traits(TIMES, self.basis_size, monotone, (), categories, name in self.free)
            batches.setdefault(traits, []).append(name)
        for name, scores in zip(self.response_names, self.category_scores, strict=True):
            if name in responses:
                continue
            monotone = variable_label(name, RESPONSES) in self.monotone
            apart = (
                monotone and self.by_score and not (self.monotone_by_default and self._can_rise(RESPONSES))
            )
            ranks = _unusual_ranks(scores) if self.partial_credit or apart else ()
            traits = _Traits(RESPONSES, len(scores), monotone, ranks, 0, name in self.free)
            batches.setdefault(traits, []).append(name)
        return tuple(
            self._batch(tuple(sorted(names, key=_natural)), traits)
            for traits, names in sorted(batches.items())
        )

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
        times = tuple(sorted(self.time_names, key=_natural))
        labels = "pacing_coefficients", "loadings", ("pacing",)
        if self.pacing and (anchored := self.anchored(TIMES)):
            return AnchoredLoadings(*labels, times, self.pacing, self.basis_size, frozenset(anchored))
        return Loadings(*labels, times, self.pacing, self.basis_size) if self.pacing else None

    @cached_property
    def link(self) -> Link | None:
        labels = "pacing_link", "link", ("pacing link",)
        if self.pacing and TIMES in self.populations:
            return AnchoredLink(*labels, self.pacing.link, self.is_joint)
        return Link(*labels, self.pacing.link) if self.pacing and self.is_joint else None

    @cached_property
    def shifts(self) -> Shifts | None:
        labels, (terms, shares) = ("pacing_shifts", "shifts", ("pacing shifts",)), self._background
        return Shifts(*labels, terms, shares) if self.pacing and terms else None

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
    def _background(self) -> tuple[tuple[str, ...], tuple[float, ...]]:
        """The terms of the groups and of the covariates, and the groups' shares."""
        terms = [f"group {label}" for label in self.groups.labels] if self.groups else []
        terms += [f"whitened {term}" for term in self.slopes.terms] if self.slopes else []
        return tuple(terms), self.groups.shares if self.groups else ()

    @cached_property
    def sorted_times(self) -> Array:
        """Each time's place among the sorted names."""
        places = {name: k for k, name in enumerate(sorted(self.time_names, key=_natural))}
        return np.array([places[name] for name in self.time_names], dtype=np.int64)

    @cached_property
    def smoothed_parts(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(family.part for family in self.families if family.roughness_weights))

    @cached_property
    def weight_names(self) -> tuple[str, ...]:
        """Of the model's smoothing weights."""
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

    def rises(self, kind: int) -> bool:
        """Whether all variables of a kind are monotone."""
        return all(family.monotone for family in self.items if family.kind == kind)

    def roughness_weights(self, part: str) -> tuple[str, ...]:
        return tuple(
            dict.fromkeys(name for f in self.families if f.part == part for name in f.roughness_weights)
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

    def positions(self, family: Items) -> Array:
        """Where a batch's variables stand among the times or the responses."""
        return self._positions[family.label]

    def first_rows(self, kind: int) -> Array:
        """Each variable's first row in its kind's table."""
        rows, start = np.zeros(len(self.names(kind)), dtype=np.int64), 0
        for family in self.items:
            if family.kind == kind:
                rows[self.positions(family)] = start + family.rows * np.arange(len(family.names))
                start += family.rows * len(family.names)
        return rows

    @cached_property
    def _positions(self) -> dict[str, Array]:
        lookup = [{name: k for k, name in enumerate(self.names(kind))} for kind in KINDS]
        return {
            family.label: np.array([lookup[family.kind][name] for name in family.names])
            for family in self.items
        }

    def _batch(self, names: tuple[str, ...], traits: _Traits) -> Items:
        kind, rows, monotone, ranks, categories, free = traits
        label = "time_coefficients" if kind == TIMES else "response_coefficients" + f"_{rows}" * (rows > 2)
        if monotone != self.monotone_by_default:
            label += "_monotone" if monotone else "_nonmonotone"
        label += "".join(f"_{rank}" for rank in ranks)
        label += f"_given_{categories}" * bool(categories) + "_free" * free
        request, build = (
            self._request(PARTS[kind], label, names, rows, monotone),
            self.family_class(PARTS[kind]).build,
        )
        if self.partial_credit:
            request = replace(request, partial_credit=ranks or tuple(range(rows)))
        if monotone and self._can_rise(kind):
            scores = dict(zip(self.response_names, self.category_scores, strict=True))
            request = replace(
                request, rising=tuple(_ranks(scores[name]) for name in names if kind == RESPONSES)
            )
        in_stages = ranks and monotone and request.rising is None
        base = OrderedByScore.of(build, request, ranks) if in_stages else cast(Items, build(request))
        groups = len(self.groups.labels) if free and self.groups else 0
        return Versions.of(base, categories, groups) if categories or groups else base

    def _anchored_batches(self, kind: int) -> Iterator[Anchored]:
        """Their families are those of a model of these variables alone, with the settings of their calibration."""
        anchors = self.anchored(kind)
        for number, calibration in enumerate(sorted({own.calibration for own in anchors.values()})):
            own = {name: each for name, each in anchors.items() if each.calibration == calibration}
            scores = dict(zip(self.response_names, self.category_scores, strict=True))
            settings = {name: value for name, value in calibration._asdict().items() if hasattr(self, name)}
            settings |= {"basis_size": self.basis_size} if kind == TIMES else {}  # the kernel has one for all
            earlier = replace(
                self,
                **settings | {"family": {**self.family, PARTS[kind]: calibration.family}},
                time_names=tuple(own) if kind == TIMES else (),
                response_names=tuple(own) if kind == RESPONSES else (),
                category_scores=tuple(scores[name] for name in own if kind == RESPONSES),
                monotone=frozenset(variable_label(name, kind) for name in own if own[name].monotone),
                dependent=tuple((name, each.categories) for name, each in own.items() if each.categories),
                anchors=None,
            )
            for base in earlier.items:
                fixed = np.array([own[name].coefficients for name in base.names])
                batch = f"anchored_{number}_{base.label}", base.part, base.names, base.rows, base.monotone
                yield Anchored(*batch, base, fixed, calibration)

    def _can_rise(self, kind: int) -> bool:
        return self.family_class(PARTS[kind]).CAN_RISE and not self.bounded

    def _request(self, key: str, label: str, names: tuple[str, ...], rows: int, monotone: bool) -> Request:
        spans = self.basis_size - 3
        rule = (PAPER_NODES, 1) if self.quadrature.paper else (self.quadrature.time_points, spans)
        size = self.copula_basis_size if key == "latent" and self.copula_basis_size else self.basis_size
        return Request(
            label, key, names, rows, monotone, size, rule, self.printed_penalty, (), self.truncated
        )

    def family_class(self, key: str) -> type[Family]:
        return FAMILIES[key][self.family[key]][self.scale]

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


def _ranks(scores: tuple[float, ...]) -> tuple[int, ...]:
    """Each category's place among the distinct scores."""
    return tuple(np.unique(scores, return_inverse=True)[1].tolist())


def _unusual_ranks(scores: tuple[float, ...]) -> tuple[int, ...]:
    """The same, or nothing if the categories' own order will do."""
    ranks = _ranks(scores)
    return () if ranks == tuple(range(len(ranks))) or not max(ranks) else ranks


def _natural(name: str) -> tuple[str, str]:
    """A sort key that puts item 2 before item 10."""
    return re.sub(r"\d+", lambda number: number[0].zfill(20), name), name
