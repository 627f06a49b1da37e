"""A model's settings, and the batches of like variables that they give."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from bayes_spfa._basics.quadrature import PAPER_NODES
from bayes_spfa._basics.types import Array
from bayes_spfa._data.rounding import Rounding
from bayes_spfa._families.base import Family, Items, Request
from bayes_spfa._families.borrowing import Population
from bayes_spfa._families.by_score import OrderedByScore
from bayes_spfa._families.factors import KIND_NAMES, KINDS, RESPONSES, TIMES
from bayes_spfa._families.rasch import Rasch, RaschScale
from bayes_spfa._families.registry import FAMILIES
from bayes_spfa._families.versions import Versions
from bayes_spfa._families.warp import Warp
from bayes_spfa._structure.part import Part

ROLES = ("times", "responses", "copula")

AnyBatches = TypeVar("AnyBatches", bound="Batches")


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
    #: Whether a parametric factor's nodes lie midway in equal cells, or reach its ends.
    midpoints: bool = False
    tilt_nodes: int = 12  # of a `Tilting`


class _Traits(NamedTuple):
    """What the variables of one batch have in common."""

    kind: int
    rows: int
    monotone: bool
    ranks: tuple[int, ...]
    categories: int  # of the response on which a time depends, or 0
    free: bool


@dataclass(frozen=True, eq=False)
class Batches:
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
    monotone_by_default: bool = False  # whether it is the other batches whose labels are marked
    partial_credit: bool = False  # whether responses have the penalty towards partial credit items
    truncated: bool = False  # whether parametric times allow for trimming
    limits: tuple[tuple[float, ...], ...] = ()  # those of `TimeVariable`, if any time is censored
    rounding: tuple[Rounding | None, ...] = ()  # of each time, or nothing
    dependent: tuple[tuple[str, int], ...] = ()  # times that depend on their response, with its categories
    free: frozenset[str] = frozenset()  # the items with curves of their own in each group
    parts: tuple[Part, ...] = ()
    guessing: float = 0.0  # the fixed lower asymptote of 3PL items, or 0 if each has its own

    def as_class(self, other: type[AnyBatches]) -> AnyBatches:
        """The same settings under another class, whose rules for batches may differ."""
        return other(**{field.name: getattr(self, field.name) for field in fields(self)})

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

    @property
    def n_groups(self) -> int:
        return sum(part.n_groups for part in self.parts)

    @property
    def is_hierarchical(self) -> bool:
        return any(part.POOLS_ITEMS for part in self.parts)

    def anchored(self, kind: int) -> dict[str, Any]:
        """The variables of a kind that keep their curves, by name."""
        return {name: anchor for part in self.parts for name, anchor in part.anchored(self, kind).items()}

    @cached_property
    def items(self) -> tuple[Items, ...]:
        """All batches of like variables, in the order of their tables' rows. A kind's anchors come last."""
        held = (family.batches if isinstance(family, Population) else [family] for family in self.of_rows)
        return tuple(batch for batches in held for batch in batches)

    @cached_property
    def populations(self) -> dict[int, Population]:
        """By kind, for those that have anchors."""
        return {f.kind: f for f in self.of_rows if isinstance(f, Population) and f.anchored}

    @cached_property
    def of_rows(self) -> tuple[Items | Population, ...]:
        """The families whose tables hold the variables' rows, in their order."""
        families: list[Items | Population] = []
        for kind in self.kinds:
            fitted = [batch for batch in self.fitted_items if batch.kind == kind]
            anchored = tuple(batch for part in self.parts for batch in part.anchored_batches(self, kind))
            population = Population.of(kind, anchored) if anchored else None
            if fitted and self.family_class(ROLES[kind]) is Rasch:
                subtests = tuple(subtest for part in self.parts for subtest in part.subtests())
                families.append(scale := RaschScale.holding(fitted, subtests, population))
                population = None if scale.anchors else population
            else:
                families += fitted
            families += [population] if population else []
        return tuple(families)

    @cached_property
    def fitted_items(self) -> tuple[Items, ...]:
        """Each batch is sorted by name, so that the order of the columns changes nothing."""
        batches: dict[_Traits, list[str]] = {}
        anchored_times, anchored_responses = (self.anchored(kind) for kind in KINDS)
        for name in (name for name in self.time_names if name not in anchored_times):
            categories = dict(self.dependent).get(name, 0)
            monotone = variable_label(name, TIMES) in self.monotone
            traits = _Traits(TIMES, self.basis_size, monotone, (), categories, name in self.free)
            batches.setdefault(traits, []).append(name)
        for name, scores in zip(self.response_names, self.category_scores, strict=True):
            if name in anchored_responses:
                continue
            monotone = variable_label(name, RESPONSES) in self.monotone
            by_ranks = self._needs_ranks(RESPONSES) or (monotone and self._batches_by_ranks())
            ranks = _unusual_ranks(scores) if by_ranks else ()
            traits = _Traits(RESPONSES, len(scores), monotone, ranks, 0, name in self.free)
            batches.setdefault(traits, []).append(name)
        alike = Counter(traits._replace(ranks=()) for traits in batches)
        return tuple(
            self._batch(tuple(sorted(names, key=natural_order)), traits, alike[traits._replace(ranks=())] > 1)
            for traits, names in sorted(batches.items())
        )

    @cached_property
    def sorted_times(self) -> Array:
        """Each time's place among the sorted names."""
        places = {name: k for k, name in enumerate(sorted(self.time_names, key=natural_order))}
        return np.array([places[name] for name in self.time_names], dtype=np.int64)

    def rises(self, kind: int) -> bool:
        """Whether all variables of a kind are monotone."""
        return all(family.monotone for family in self.items if family.kind == kind)

    def positions(self, family: Items) -> Array:
        """Where a batch's variables stand among the times or the responses."""
        return self._positions[family.label]

    @cached_property
    def _positions(self) -> dict[str, Array]:
        lookup = [{name: k for k, name in enumerate(self.names(kind))} for kind in KINDS]
        return {
            family.label: np.array([lookup[family.kind][name] for name in family.names])
            for family in self.items
        }

    def _batch(self, names: tuple[str, ...], traits: _Traits, has_likes: bool) -> Items:
        """``has_likes`` if another batch differs from it only in its ranks."""
        kind, rows, monotone, ranks, categories, free = traits
        label = "time_coefficients" if kind == TIMES else "response_coefficients" + f"_{rows}" * (rows > 2)
        if monotone != self.monotone_by_default:
            label += "_monotone" if monotone else "_nonmonotone"
        if has_likes or not (self.is_hierarchical and self.monotone_by_default and self._can_rise(kind)):
            label += "".join(f"_{rank}" for rank in ranks)
        label += f"_given_{categories}" * bool(categories) + "_free" * free
        family, rising = self.family_class(ROLES[kind]), None
        if monotone and self._can_rise(kind):
            scores = dict(zip(self.response_names, self.category_scores, strict=True))
            rising = tuple(_ranks(scores[name]) for name in names if kind == RESPONSES)
        credit = (ranks or tuple(range(rows))) if self._needs_ranks(kind) else ()
        request = self._request(
            ROLES[kind], label, names, rows, monotone, partial_credit=credit, rising=rising
        )
        in_stages = ranks and monotone and rising is None and not family.BY_SCORE
        base = (
            OrderedByScore.of(family.build, request, ranks)
            if in_stages
            else cast(Items, family.build(request))
        )
        groups = self.n_groups * free
        return Versions.of(base, categories, groups) if categories or groups else base

    def _needs_ranks(self, kind: int) -> bool:
        is_pooled = self.is_hierarchical and self._can_rise(kind)
        return self.partial_credit or is_pooled or self.family_class(ROLES[kind]).BY_SCORE

    def _can_rise(self, kind: int) -> bool:
        return self.family_class(ROLES[kind]).CAN_RISE

    def _batches_by_ranks(self) -> bool:
        """Whether monotone responses share a batch only if their scores are in the same order."""
        return not (self.monotone_by_default and self._can_rise(RESPONSES))

    def _request(
        self, key: str, label: str, names: tuple[str, ...], rows: int, monotone: bool, **further: Any
    ) -> Request:
        spans = self.basis_size - 3
        rule = (PAPER_NODES, 1) if self.quadrature.paper else (self.quadrature.time_points, spans)
        size = self.copula_basis_size if key == "latent" and self.copula_basis_size else self.basis_size
        further |= {"truncated": self.truncated, "guessing": self.guessing}
        further["hierarchical"] = self.is_hierarchical
        return Request(label, key, names, rows, monotone, size, rule, self.printed_penalty, **further)

    def family_class(self, key: str) -> type[Family]:
        return FAMILIES[key][self.family[key]][self.scale]


def _ranks(scores: tuple[float, ...]) -> tuple[int, ...]:
    """Each category's place among the distinct scores."""
    return tuple(np.unique(scores, return_inverse=True)[1].tolist())


def _unusual_ranks(scores: tuple[float, ...]) -> tuple[int, ...]:
    """The same, or nothing if the categories' own order will do."""
    ranks = _ranks(scores)
    return () if ranks == tuple(range(len(ranks))) or not max(ranks) else ranks


def natural_order(name: str) -> tuple[str, str]:
    """A sort key that puts item 2 before item 10."""
    return re.sub(r"\d+", lambda number: number[0].zfill(20), name), name
