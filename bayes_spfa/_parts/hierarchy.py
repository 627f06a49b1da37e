"""The hierarchical prior as a part: which items are pooled, and what it knows of them. ``_families.hierarchy`` has the
model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._data import Data
from bayes_spfa._data.item_features import ItemFeatures
from bayes_spfa._families import KIND_NAMES, TIMES, Items
from bayes_spfa._families.base import LEVELS, SLOPES, SPREAD, STEPS, TYPICAL_BEND, Further
from bayes_spfa._families.borrowing import Population
from bayes_spfa._families.hierarchy import Layer, Pooling, TimeAxes
from bayes_spfa._families.pool import Pool, of_families
from bayes_spfa._likelihood import Sample
from bayes_spfa._structure import Part, Structure

#: The step on a time's axis by which its slope is measured.
_NUDGE = 1e-3


@dataclass(frozen=True, eq=False)
class Hierarchy(Part):
    time_precision: float  # see `TimeAxes`
    lows: dict[str, float] = field(default_factory=dict)  # the least log10 time of each
    item_features: ItemFeatures | None = None

    NAME = "hierarchy"
    POOLS_ITEMS = True
    SMOOTHING = (*LEVELS, SPREAD, STEPS, TYPICAL_BEND, *map(of_families, (*LEVELS, *SLOPES, SPREAD)))

    @classmethod
    def learn(cls, structure: Structure, data: Data, sample: Sample) -> Self:
        lows = {time.name: time.low for time in data.recipe.times}
        return cls(_time_precision(structure, sample), lows, data.item_features)

    def state(self) -> dict[str, Any]:
        return {"time_precision": self.time_precision}

    @classmethod
    def restored(cls, state: dict[str, Any], structure: Structure) -> Self:
        """The data give the rest again."""
        return replace(cast(Self, cls.of(structure)), time_precision=float(state["time_precision"]))

    @property
    def identity(self) -> tuple[Any, ...]:
        features = self.item_features
        return self.time_precision, features and features.of(sorted(self.lows))

    def describe(self) -> list[str]:
        features = self.item_features
        return [f"item features {', '.join(dict.fromkeys(features.columns))}"] if features else []

    def families(self, structure: Structure) -> tuple[Further, ...]:
        """A pool for each kind. Items whose curves are free to fall are no sample of those that rise."""
        pooling = _Pooling(self, structure)
        pools: dict[str, dict[Items | Population, Layer]] = {}
        for family in structure.of_rows:
            if layer := family.layer(pooling):
                label = f"shared_{KIND_NAMES[family.kind]}"
                if isinstance(family, Items) and family.monotone != structure.monotone_by_default:
                    label += "_monotone" if family.monotone else "_nonmonotone"
                pools.setdefault(label, {})[family] = layer
        features = self.item_features
        terms = (features.terms, features.is_family) if features else ((), np.zeros(0, dtype=bool))
        return tuple(
            Pool(label, label, (label.replace("_", " "),), layers, *terms) for label, layers in pools.items()
        )


@dataclass(frozen=True, eq=False)
class _Pooling(Pooling):
    part: Hierarchy
    structure: Structure

    @property
    def has_features(self) -> bool:
        return self.part.item_features is not None

    def features(self, kind: int, names: Sequence[str]) -> Array:
        """In SDs, but for the indicators of families."""
        if (features := self.part.item_features) is None:
            return np.zeros((len(names), 0))
        of_all = features.of(self._fitted(kind))
        sds = of_all.std(axis=0)
        standard = (features.of(names) - of_all.mean(axis=0)) / np.where(np.ptp(of_all, axis=0) > 0, sds, 1)
        return np.where(features.is_family, features.of(names), standard)

    def axes(self, names: Sequence[str]) -> TimeAxes:
        places, (centre, width) = self._places(names), self._centres_and_widths
        fitted = self._places(self._fitted(TIMES))
        relative = (values[places] - values[fitted].mean() for values in (centre, np.log(width)))
        return TimeAxes(next(relative), width[places], next(relative), self.part.time_precision)

    def _fitted(self, kind: int) -> list[str]:
        return [name for batch in self.structure.fitted_items if batch.kind == kind for name in batch.names]

    def _places(self, names: Sequence[str]) -> Array:
        places = {name: k for k, name in enumerate(self.structure.time_names)}
        return np.array([places[name] for name in names])

    @cached_property
    def _centres_and_widths(self) -> tuple[Array, Array]:
        structure = self.structure
        variables = np.arange(len(structure.time_names))[:, None]
        rescaled = structure.from_spline_axis(variables, 0.5 + _NUDGE * np.array([-0.5, 0.5])).T
        lows = np.array([self.part.lows[name] for name in structure.time_names])
        below, above = np.log(10) * (lows + np.array(structure.decades) * rescaled)
        return (below + above) / 2, (above - below) / _NUDGE


def _time_precision(structure: Structure, sample: Sample) -> float:
    """From an analysis of variance by items and persons. The total variance counts as one more degree of freedom."""
    times = sample.times
    if not len(times.value):
        return 1.0
    places, weights = structure.to_spline_axis(times.variable, times.value)[0], sample.weights[times.person]

    def within(groups: Array, values: Array) -> Array:
        return (
            values
            - (np.bincount(groups, weights * values) / np.bincount(groups, weights).clip(1e-300))[groups]
        )

    by_item = within(times.variable, places)
    freedom = sample.weights @ np.maximum(times.per_person - 1, 0)
    squares = weights @ within(times.person, by_item) ** 2 + np.average(by_item**2, weights=weights)
    return float((freedom + 1) / squares)
