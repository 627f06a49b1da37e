"""The Rasch model, and with more categories the partial credit model (Masters, 1982).

Rasch's ability is in logits, and has a free SD. Ours is standard normal, so that SD is the slope which all items share.
Every other family keeps its variables' coefficients apart. Here one family holds them all, as `Population` holds the
rows of the anchors, and the items' batches read theirs from it.

Each domain has a slope of its own. Rasch anchors give new items their slope, so that only the population's SD moves it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, product
from typing import Any, cast

import numpy as np

from bayes_spfa._basics.quadrature import Rule
from bayes_spfa._basics.types import Array
from bayes_spfa._families.base import LEVELS, Evaluation, Items
from bayes_spfa._families.borrowing import LOG_SD_SD, Borrowing, Population
from bayes_spfa._families.factors import RESPONSES
from bayes_spfa._families.hierarchy import Layer, Pooling
from bayes_spfa._families.registry import register
from bayes_spfa._families.scored_items import PartialCredit
from bayes_spfa._families.versions import Versions


@register("responses", "rasch")
@dataclass(frozen=True, eq=False)
class Rasch(PartialCredit):
    """Partial credit items whose slopes `RaschScale` ties together."""

    @property
    def deviations(self) -> tuple[Array, Array]:
        return super().deviations[0], np.zeros((0, self.size))


@dataclass(frozen=True, eq=False)
class Tied(Borrowing):
    """A batch of Rasch items, which takes the coefficients of its `RaschScale`."""

    places: Array  # (variables, the base's size): where each coefficient stands among the scale's
    slope_place: int  # the column that leads to a log SD
    unit: float  # the slope at an SD of 1

    def base_coefficients(self, coefficients: Array) -> Array:
        values = coefficients[0, self.places]
        values[:, self.slope_place] = self.unit * np.exp(values[:, self.slope_place])
        return values

    def stretches(self, coefficients: Array) -> Array:
        """The derivative of each of the base's coefficients by the one that it comes from."""
        is_slope = np.arange(self.base.size) == self.slope_place
        return np.where(is_slope, self.base_coefficients(coefficients), 1.0)

    def usual_parameters(self, coefficients: Array) -> Array | None:
        return self.base.usual_parameters(self.base_coefficients(coefficients))


@dataclass(frozen=True, eq=False)
class RaschScale(Population):
    """The items' intercepts, and then the log SD of each ability, or the anchors' mean and log SD."""

    tied: tuple[Tied, ...]
    anchors: Population | None
    parameters: tuple[str, ...]

    @classmethod
    def holding(
        cls,
        bases: Sequence[Items],
        domains: tuple[tuple[str, tuple[str, ...]], ...],
        population: Population | None,
    ) -> RaschScale:
        """``population`` is that of the responses' anchors. It joins the scale if any is a Rasch item."""
        anchor_slopes = [
            slope / batch.sd
            for batch in (population.anchored if population else ())
            if isinstance(batch.base, Rasch)
            for slope in batch.fixed[:, batch.base.slope_place]
        ]
        anchors, unit = (population, float(np.mean(anchor_slopes))) if anchor_slopes else (None, 1.0)
        log_sds = [f"log_sd {domain}" for domain, _ in domains] or ["log_sd"]
        domain_of = {item: k for k, (_, items) in enumerate(domains) for item in items}
        parameters: list[str] = []
        tied = []
        for base in bases:
            slope_place = cast(Rasch, base.base if isinstance(base, Versions) else base).slope_place
            (labels,) = base.axes.values()
            others = [label for k, label in enumerate(labels) if k != slope_place]
            places = len(parameters) + np.arange(len(base.names) * len(others)).reshape(-1, len(others))
            from_the_end = [domain_of.get(name, 0) - len(log_sds) for name in base.names]
            places = np.insert(places, slope_place, from_the_end, axis=1)
            parameters += [f"{name}: {label}" for name, label in product(base.names, others)]
            batch = base.label, base.role, base.names, base.rows, base.monotone
            tied.append(Tied(*batch, base, places, slope_place, unit))
        parameters += ["mean"] * bool(anchors) + log_sds
        label, anchored = "rasch_coefficients", anchors.anchored if anchors else ()
        return cls(
            label, label, ("Rasch scale",), RESPONSES, anchored, tuple(tied), anchors, tuple(parameters)
        )

    @property
    def batches(self) -> tuple[Borrowing, ...]:
        return *self.tied, *self.anchored

    @property
    def axes(self) -> dict[str, list[Any]]:
        return {"rasch_parameter": list(self.parameters)}

    @cached_property
    def weak_precision(self) -> Array:
        precision = self._of_intercepts([(batch, batch.base.weak_precision) for batch in self.tied])
        for batch in self.tied:
            log_sds = batch.places[:, batch.slope_place]
            precision[log_sds, log_sds] = LOG_SD_SD**-2
        if self.anchors:
            precision[-2:, -2:] = self.anchors.weak_precision
        return precision

    @cached_property
    def penalties(self) -> dict[str, Array]:
        """Those on the differences between groups."""
        names = dict.fromkeys(name for batch in self.tied for name in batch.base.penalties)
        return {
            name: self._of_intercepts(
                [(batch, batch.base.penalties[name]) for batch in self.tied if name in batch.base.penalties]
            )
            for name in names
        }

    def layer(self, pooling: Pooling) -> Layer | None:
        """The batches' layers, as that of one variable."""
        layers = {batch: layer for batch in self.tied if (layer := batch.base.layer(pooling))}
        if not layers:
            return None
        first, name = next(iter(layers.values())), LEVELS[RESPONSES]
        design = np.zeros((self.size, first.design.shape[1]))
        for batch, layer in layers.items():
            np.add.at(design, batch.places.ravel(), layer.design.toarray())  # it has nothing on the slopes
        level = self._of_intercepts([(batch, layer.penalties[name]) for batch, layer in layers.items()])
        return replace(first, penalties={name: level}, weak=self.weak_precision, whole_design=design)

    def evaluate(self, coefficients: Array, grid: Rule) -> Evaluation:
        of_tied = {batch: batch.evaluate(coefficients, grid) for batch in self.tied}
        of_anchors = [self.anchors.evaluate(coefficients[:, -2:], grid)] if self.anchors else []

        def gradient(counts: Array) -> Array:
            total = np.zeros(self.size)
            for batch, batch_counts in self._tied_counts(counts):
                by_base = of_tied[batch].gradient(batch_counts)
                np.add.at(total, batch.places, by_base * batch.stretches(coefficients))
            if self.anchors:
                total[-2:] += of_anchors[0].gradient(counts[:, -self.anchors.rows :])[0]
            return total[None]

        rows = [table.reshape(-1, len(grid)) for table, _ in (*of_tied.values(), *of_anchors)]
        return Evaluation(np.vstack(rows)[None], gradient)

    def information(self, coefficients: Array, grid: Rule, counts: Array) -> Array:
        total = np.zeros((self.size, self.size))
        for batch, batch_counts in self._tied_counts(counts):
            blocks = batch.base.information(batch.base_coefficients(coefficients), grid, batch_counts)
            stretches, places = batch.stretches(coefficients), batch.places
            blocks = stretches[:, :, None] * blocks * stretches[:, None]
            np.add.at(total, (places[:, :, None], places[:, None]), blocks)
        if self.anchors:
            of_anchors = counts[:, -self.anchors.rows :]
            total[-2:, -2:] += self.anchors.information(coefficients[:, -2:], grid, of_anchors)[0]
        return total[None]

    def _tied_counts(self, counts: Array) -> Iterator[tuple[Tied, Array]]:
        return islice(self._with_counts(counts), len(self.tied))

    def _of_intercepts(self, matrices: list[tuple[Tied, Array]]) -> Array:
        """A matrix of all coefficients, from one for each batch's variables, without what it has on their slopes."""
        total = np.zeros((self.size, self.size))
        for batch, matrix in matrices:
            kept = np.delete(np.arange(batch.base.size), batch.slope_place)
            places = batch.places[:, kept]
            total[places[:, :, None], places[:, None]] = matrix[np.ix_(kept, kept)]
        return total
