"""What a fit reports, as named and labelled functions of one set of coefficients.

The PyMC model and ArviZ's data both take their derived quantities from here, so a name means the same in both.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from bayes_spfa._analysis.items import curves, derivatives, parameters
from bayes_spfa._analysis.items.parameters import POPULATION, RESPONSE_PARAMETERS, TIME_PARAMETERS
from bayes_spfa._analysis.populations import domains, moments
from bayes_spfa._analysis.populations.statistics import PopulationStatistics
from bayes_spfa._basics.types import Array
from bayes_spfa._data.recipe import Recipe
from bayes_spfa._families import ABILITY, FACTORS, RESPONSES, TIMES, Family, Items
from bayes_spfa._parts import Domains
from bayes_spfa._parts.pacing import summaries
from bayes_spfa._structure import Structure
from bayes_spfa._view import association

ITEM = "item"
#: The nodes of `POPULATION` at which curves are given: nine normal scores from −2 to 2.
_ON_GRID = slice(12, 29, 2)
GRID = POPULATION.normal[_ON_GRID]
_NUDGE = 1e-7


@dataclass(frozen=True, eq=False)
class Quantities:
    """Some that are computed together."""

    dims: dict[str, tuple[str, ...]]  # by name
    compute: Callable[[Array], Sequence[Any]]
    reads: Sequence[Family] = ()  # the families that they depend on, if they have a gradient
    #: It takes the coefficients, the values, the derivatives by those and the gradient, to which it adds.
    pullback: Callable[[Array, Sequence[Array], Sequence[Array], Array], None] | None = None
    differentiated: Sequence[Family] = ()  # those for which that is right
    coords: Mapping[str, Any] = field(default_factory=dict)  # of any dimension that only they have


@dataclass(frozen=True, eq=False)
class Reported:
    """The quantities of one model. Along `ITEM`, what an item lacks is NaN."""

    structure: Structure
    recipe: Recipe

    @cached_property
    def items(self) -> list[str]:
        return list(dict.fromkeys([*self.structure.response_names, *self.structure.time_names]))

    @property
    def coords(self) -> dict[str, Any]:
        return {ITEM: self.items} | {FACTORS[kind]: GRID for kind in self.structure.kinds}

    def dims(self, coordinates: Mapping[str, list[Any]]) -> tuple[str, ...]:
        """The names of a family's dimensions. One that lists all the items is `ITEM`."""
        return tuple(ITEM if labels == self.items else dim for dim, labels in coordinates.items())

    def differentiable(self) -> Iterator[Quantities]:
        """The items' parameters and curves, and the factors' relation."""
        if RESPONSES in self.structure.kinds:
            yield from self._of_responses()
        if TIMES in self.structure.kinds:
            yield from self._of_times()
        if self.structure.is_joint:
            yield from self._of_relation()

    def of_parts(self, statistics: PopulationStatistics) -> Iterator[Quantities]:
        """What only some models have."""
        structure = self.structure
        if structure.dependent:
            yield self._by_item("time_ratio", list(dict(structure.dependent)), curves.mean_time_ratios)
        if structure.tilting:
            yield self._by_item("pacing_loading", structure.time_names, summaries.loadings)
        if structure.tilting and structure.is_joint:
            yield Quantities(
                {"pacing_correlation": ()}, lambda draw: [summaries.with_ability(structure, draw)]
            )
        if part := Domains.of(structure):
            pairs = {"domain_pair": [", ".join(pair) for pair in combinations(part.responses, 2)]}
            dims = {"domain_correlation": tuple(pairs)}
            yield Quantities(dims, lambda draw: [domains.correlations(structure, draw)], coords=pairs)
        if structure.n_groups:
            yield self._of_groups(statistics.of_groups().function)
        if self.recipe.terms:
            yield self._of_covariates(statistics.of_regression().function)

    def gradient(
        self, quantities: Quantities, coefficients: Array, values: Sequence[Array], by_values: Sequence[Array]
    ) -> Array:
        """Of Σ values · by_values. A family that is not differentiated by hand has few coefficients, and takes
        differences: all its items at once, as none has a say in another's quantities."""
        structure, gradient = self.structure, np.zeros(len(coefficients))
        if quantities.pullback and set(quantities.differentiated) & set(quantities.reads):
            quantities.pullback(coefficients, values, by_values, gradient)
        for family in (family for family in quantities.reads if family not in quantities.differentiated):
            for column in range(family.size):
                nudge = np.zeros(len(coefficients))
                structure.of_family(family, nudge)[:, column] = _NUDGE
                changes = zip(quantities.compute(coefficients + nudge), values, by_values, strict=True)
                slopes = [np.nan_to_num((nudged - value) * by) / _NUDGE for nudged, value, by in changes]
                if isinstance(family, Items):
                    total = sum(
                        self._of(family.names, slope).reshape(len(family.names), -1).sum(axis=1)
                        for slope in slopes
                    )
                else:
                    total = sum(map(np.sum, slopes))
                structure.of_family(family, gradient)[:, column] = total
        return gradient

    def _of_responses(self) -> Iterator[Quantities]:
        structure, names = self.structure, self.structure.response_names
        reads, by_hand = self._reading(RESPONSES), derivatives.differentiated(structure, RESPONSES)

        def item_parameters(coefficients: Array) -> list[Array]:
            return list(self._spread(names, parameters.response_parameters(structure, coefficients)).T)

        def by_parameters(coefficients: Array, values: Any, by_values: Any, gradient: Array) -> None:
            arrays = (self._of(names, np.transpose(columns)) for columns in (values, by_values))
            derivatives.by_response_parameters(structure, coefficients, next(arrays), next(arrays), gradient)

        def response_curve(coefficients: Array) -> list[Array]:
            return [self._spread(names, curves.mean_curves(structure, coefficients, RESPONSES, GRID))]

        def by_curve(coefficients: Array, values: Any, by_values: Any, gradient: Array) -> None:
            derivatives.by_expected_scores(
                structure, coefficients, _at_nodes(self._of(names, by_values[0])), gradient
            )

        yield Quantities(
            dict.fromkeys(RESPONSE_PARAMETERS, (ITEM,)), item_parameters, reads, by_parameters, by_hand
        )
        yield Quantities({"response_curve": (ITEM, "ability")}, response_curve, reads, by_curve, by_hand)

    def _of_times(self) -> Iterator[Quantities]:
        structure, names = self.structure, self.structure.time_names
        lows, decades = (
            np.array([time.low for time in self.recipe.times]),
            np.array(structure.decades)[:, None],
        )
        reads, by_hand = self._reading(TIMES), derivatives.differentiated(structure, TIMES)

        def time_parameters(coefficients: Array) -> list[Array]:
            return list(self._spread(names, parameters.time_parameters(structure, coefficients, lows)).T)

        def by_parameters(coefficients: Array, values: Any, by_values: Any, gradient: Array) -> None:
            means = curves.mean_curves(structure, coefficients, TIMES, POPULATION.normal)
            arrays = (self._of(names, np.transpose(columns)) for columns in (values, by_values))
            derivatives.by_time_parameters(
                structure, coefficients, means, next(arrays), next(arrays), gradient
            )

        def time_curve(coefficients: Array) -> list[Array]:
            means = curves.mean_curves(structure, coefficients, TIMES, GRID)
            return [self._spread(names, curve) for curve in (means, 10 ** (lows[:, None] + decades * means))]

        def by_curve(coefficients: Array, values: Any, by_values: Any, gradient: Array) -> None:
            by_log10 = np.log(10) * self._of(names, by_values[1] * values[1])
            by_means = _at_nodes(self._of(names, by_values[0]) + decades * by_log10)
            derivatives.by_time_moments(
                structure, coefficients, np.stack([by_means, 0 * by_means], axis=1), gradient
            )

        yield Quantities(
            dict.fromkeys(TIME_PARAMETERS, (ITEM,)), time_parameters, reads, by_parameters, by_hand
        )
        dims = dict.fromkeys(("time_curve", "time_curve_seconds"), (ITEM, "slowness"))
        yield Quantities(dict(dims), time_curve, reads, by_curve, by_hand)

    def _of_relation(self) -> Iterator[Quantities]:
        structure, latent = self.structure.fine, self.structure.latent
        slowness, ability = (rule.score for rule in structure.grid)

        def measures(coefficients: Array) -> list[Array]:
            return list(association.measures(structure, coefficients))

        def by_measures(coefficients: Array, values: Any, by_values: Any, gradient: Array) -> None:
            (masses,), by_table = latent.evaluate(structure.latent_coefficients(coefficients), structure.grid)
            means = masses @ ability / (masses.sum(axis=1) + 1e-300)
            by_eta2 = means[:, None] * (2 * ability - means[:, None])  # the margins stay as they are
            by_masses = by_values[0] * by_eta2 + by_values[1] * np.outer(slowness, ability)
            structure.latent_coefficients(gradient)[:] += by_table(by_masses[None])

        def ability_given_slowness(coefficients: Array) -> list[Array]:
            return [association.ability_given_slowness(structure, coefficients, GRID)]

        def by_regression(coefficients: Array, values: Any, by_values: Any, gradient: Array) -> None:
            by_masses = np.outer(_at_nodes(by_values[0]), structure.grid[ABILITY].score)
            derivatives.by_conditional_masses(structure, coefficients, by_masses, gradient)

        dims = dict.fromkeys(association.MEASURES, ())
        yield Quantities(dict(dims), measures, [latent], by_measures, [latent] * (not latent.OWN_SCALE))
        reads, by_hand = (
            [latent, *self.structure.populations.values()],
            [latent] * derivatives.has_plain_scale(structure),
        )
        yield Quantities(
            {"ability_given_slowness": ("slowness",)}, ability_given_slowness, reads, by_regression, by_hand
        )

    def _by_item(
        self, name: str, items: Sequence[str], compute: Callable[[Structure, Array], Array]
    ) -> Quantities:
        return Quantities({name: (ITEM,)}, lambda draw: [self._spread(items, compute(self.structure, draw))])

    def _of_groups(self, measured: Callable[[Array], Array]) -> Quantities:
        """From a function that gives (groups, `moments.measures_of`)."""
        measures, factors = moments.measures_of(self.structure), set(self.structure.factors)
        kept = [k for k, measure in enumerate(measures) if set(measure.factors) <= factors]
        names = ["group_eta2" if k == moments.ETA2 else measures[k].name for k in kept]
        return Quantities(dict.fromkeys(names, ("group",)), lambda draw: list(measured(draw).T[kept]))

    def _of_covariates(self, slopes: Callable[[Array], Array]) -> Quantities:
        """From one that gives (terms, axes). The terms that stand for a missing value are not listed."""
        listed = np.flatnonzero(
            [term.kind != "missing" for term in self.recipe.terms if term.kind != "reference"]
        )
        axes = {f"{factor.name}_slope": factor.axis for factor in self.structure.factors}
        return Quantities(
            dict.fromkeys(axes, ("covariate",)),
            lambda draw: [column[listed] for column in slopes(draw).T[list(axes.values())]],
            coords={"covariate": [self.recipe.term_names[k] for k in listed]},
        )

    def _reading(self, kind: int) -> list[Family]:
        """The families that have a say in a kind's curves. A dependent time is mixed over its responses."""
        structure, is_mixed = self.structure, kind == TIMES and bool(self.structure.dependent)
        reads: list[Family] = [family for family in structure.of_rows if is_mixed or family.kind == kind]
        if is_mixed and (part := structure.part_with_factors(RESPONSES)):
            reads += [f for f in structure.further if f.role in {g.role for g in part.families(structure)}]
        is_related = structure.is_joint and (is_mixed or structure.latent.OWN_SCALE)
        return reads + [structure.latent] * is_related

    def _spread(self, names: Sequence[str], values: Array) -> Array:
        """Rows for those items, as rows for all."""
        spread = np.full((len(self.items), *values.shape[1:]), np.nan)
        spread[[self._places[name] for name in names]] = values
        return spread

    def _of(self, names: Sequence[str], values: Array) -> Array:
        """The reverse."""
        return values[[self._places[name] for name in names]]

    @cached_property
    def _places(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.items)}


def _at_nodes(by_grid: Array) -> Array:
    by_nodes = np.zeros((*by_grid.shape[:-1], len(POPULATION)))
    by_nodes[..., _ON_GRID] = by_grid
    return by_nodes
