"""Item curves on a grid of the normal scale, as labelled arrays with bands."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.quadrature import Rule
from bayes_spfa._basics.types import Array
from bayes_spfa._data import Cells, Recipe
from bayes_spfa._data.recipe import to_seconds
from bayes_spfa._families import FACTORS, RESPONSES, SLOWNESS, TIMES
from bayes_spfa._likelihood import Reading, Slots
from bayes_spfa._parts import Domains
from bayes_spfa._structure import Structure, Tilting
from bayes_spfa._view import association
from bayes_spfa._view.ensemble import BOUNDS, Ensemble
from bayes_spfa._view.times import over_responses, slot_means

#: Of the points at which curves are given.
FARTHEST = 6
_CURVE_DRAWS = 400
_SURFACE_VALUES = 20_000_000  # a band over a surface uses fewer draws rather than more memory than this
_TIME_POINTS = np.linspace(0, 1, 61)
_NUDGE = 1e-3


def as_grid(grid: Any) -> Array:
    if grid is None:
        return np.linspace(-3, 3, 61)
    try:
        points = np.atleast_1d(np.asarray(grid, dtype=float))
    except (TypeError, ValueError):
        points = np.array([np.nan])
    if points.ndim != 1 or not len(points) or not np.all(np.abs(points) <= FARTHEST):
        raise InputError(f"grid must be a list of normal scores from −6 to 6, not {grid!r}.")
    return points


def mean_curves(structure: Structure, coefficients: Array, kind: int, points: Array) -> Array:
    """Each variable's expected score, (variables, points)."""
    if kind == TIMES:
        return time_moments(structure, coefficients, points)[:, 0]
    rule = association.curve_rule(structure, coefficients, kind, points)
    return structure.moments(coefficients, kind, rule)[0]


def time_moments(structure: Structure, coefficients: Array, points: Array) -> Array:
    """The mean and the mean square of each rescaled log time along slowness, without any tilt: (times, 2, points)."""
    rule, parts = association.rule_for(structure, coefficients, SLOWNESS, points), []
    for family, values, _ in Slots.of(structure, TIMES).batches(coefficients):
        scores = structure.outcome_scores(family).repeat(family.versions, axis=0)
        parts.append(np.stack([scores, scores**2], axis=1) @ family.all_probabilities(values, rule))
    return over_responses(structure, coefficients, SLOWNESS, points, np.vstack(parts))


def response_curves(ensemble: Ensemble, recipe: Recipe, points: Array, level: float) -> xr.Dataset:
    structure = ensemble.structure
    most = max(len(variable.categories) for variable in recipe.responses)

    def probabilities(coefficients: Array) -> Array:
        result = np.full((len(recipe.responses), most, len(points)), np.nan)
        rule = association.curve_rule(structure, coefficients, RESPONSES, points)
        for family, values in structure.items_of(coefficients, RESPONSES):
            chances = family.probabilities(values, rule)
            result[structure.positions(family), : chances.shape[1]] = chances
        return result

    coords = {"item": list(structure.response_names), "category": np.arange(most), "ability": points}
    labels = [[*map(str, v.categories), *[""] * (most - len(v.categories))] for v in recipe.responses]
    curves = _banded(ensemble, probabilities, coords, level)
    return _with_domains(curves.assign_coords(label=(("item", "category"), labels)), structure)


def observed_proportions(ensemble: Ensemble, groups: int) -> xr.Dataset:
    """The E-step's expected counts, pooled over neighbouring nodes into groups of about equal size."""
    structure, coefficients = ensemble.structure.fine, ensemble.point
    tables = structure.tables(coefficients)
    axis = structure.curve_factors(RESPONSES)[0].axis  # the domains have one margin, and the same nodes
    counts, margin = (
        ensemble.sample.likelihood(structure)(tables)[1].responses,
        structure.margin(tables, axis),
    )
    member = np.minimum((np.cumsum(margin) - margin / 2) * groups, groups - 1).astype(int)
    members = member[:, None] == np.unique(member)
    centres = (margin * structure.node_scores(coefficients, axis)[0]) @ members / (margin @ members)
    sizes = [len(scores) for scores in structure.category_scores]
    pooled, layout = np.full((len(sizes), max(sizes), len(centres)), np.nan), Slots.of(structure, RESPONSES)
    for item, size in enumerate(sizes):
        rows = layout.row[:-1][layout.variable == item, None] + np.arange(size)
        pooled[item, :size] = counts[rows].sum(axis=0) @ members
    persons = np.nansum(pooled, axis=1)
    return xr.Dataset(
        {
            "proportion": (("item", "category", "ability"), pooled / (persons[:, None] + 1e-300)),
            "n": (("item", "ability"), persons),
            "persons": (("item", "ability"), persons),  # its name in releases 0.1 and 0.2
        },
        {"item": list(structure.response_names), "category": np.arange(max(sizes)), "ability": centres},
    )


def time_curves(ensemble: Ensemble, recipe: Recipe, given: int, points: Array, level: float) -> xr.Dataset:
    """The mean of each rescaled log time, given slowness without any tilt, or given ability over the other factors."""
    structure = ensemble.structure

    def means(coefficients: Array) -> Array:
        def at_nodes(rule: Rule, tilting: Tilting | None) -> Array:
            return slot_means(structure, coefficients, rule, tilting.rule.normal if tilting else None)

        by_slot = _given(structure, coefficients, given, points, at_nodes)
        return over_responses(structure, coefficients, given, points, by_slot)

    coords = {"item": list(structure.time_names), FACTORS[given]: points}
    return _with_ranges(_banded(ensemble, means, coords, level), recipe)


def time_densities(ensemble: Ensemble, recipe: Recipe, given: int, points: Array, level: float) -> xr.Dataset:
    structure = ensemble.structure
    layout = Slots.of(structure, TIMES)
    count = len(layout.variable)
    # A person for each slot and point, who has that one time.
    slots = np.repeat(np.arange(count), len(_TIME_POINTS))
    cells = Cells(
        np.arange(len(slots) + 1), layout.variable[slots], np.tile(_TIME_POINTS, count), len(layout.first)
    )
    reading = Reading.of(structure, TIMES, cells, slots, exact=True)
    multipliers = reading.matrix(count * structure.basis_size)

    def at_nodes(coefficients: Array, rule: Rule, tilting: Tilting | None) -> Iterator[Array]:
        table = structure.table(coefficients, TIMES, rule)
        for part in tilting.tilted_tables(coefficients, table) if tilting else [table]:
            logs = multipliers @ part
            logs += reading.constants[:, None]
            yield np.exp(logs, out=logs)

    def densities(coefficients: Array) -> Array:
        by_slot = _given(structure, coefficients, given, points, partial(at_nodes, coefficients))
        by_slot = by_slot.reshape(count, len(_TIME_POINTS), -1)
        return over_responses(structure, coefficients, given, points, by_slot)

    coords = {"item": list(structure.time_names), "time": _TIME_POINTS, FACTORS[given]: points}
    result = _with_ranges(_banded(ensemble, densities, coords, level), recipe)
    return result.assign_coords(seconds=to_seconds(result["time"], result["low"], result["high"]))


def log_time_ratios(structure: Structure, coefficients: Array, rule: Rule) -> Array:
    """The mean log10 time of each dependent item's best response less that of its worst, (items, nodes)."""
    layout, means, rows = Slots.of(structure, TIMES), slot_means(structure, coefficients, rule)[0], []
    for name, _ in structure.dependent:
        position = structure.time_names.index(name)
        scores = np.array(structure.category_scores[layout.partners[position]])
        best, worst = (
            layout.number(np.array(position), np.flatnonzero(scores == end))
            for end in (scores.max(), scores.min())
        )
        rows.append(structure.decades[position] * (means[best].mean(axis=0) - means[worst].mean(axis=0)))
    return np.reshape(rows, (-1, len(rule)))


def dependence_curves(ensemble: Ensemble, points: Array, level: float) -> xr.Dataset:
    structure = ensemble.structure

    def ratios(coefficients: Array) -> Array:
        return 10 ** log_time_ratios(
            structure, coefficients, association.rule_for(structure, coefficients, SLOWNESS, points)
        )

    return _banded(
        ensemble, ratios, {"item": [name for name, _ in structure.dependent], "slowness": points}, level
    )


def dependence(ensemble: Ensemble, level: float) -> Array:
    """The geometric mean of those ratios over the population, (3, items)."""
    structure = ensemble.structure

    def ratios(coefficients: Array) -> Array:
        margin = structure.node_masses(coefficients).sum(axis=1)
        return 10 ** (
            log_time_ratios(structure, coefficients, structure.grid[SLOWNESS]) @ margin / margin.sum()
        )

    return ensemble.thinned(_CURVE_DRAWS).interval(ratios, level)


def latent_density(ensemble: Ensemble, points: Array, level: float) -> xr.Dataset:
    density = partial(association.joint_density, ensemble.structure, points=points)
    return _banded(ensemble, density, {"slowness": points, "ability": points}, level)


def ability_given_slowness(ensemble: Ensemble, points: Array, level: float) -> xr.Dataset:
    means = partial(association.ability_given_slowness, ensemble.structure, points=points)
    return _banded(ensemble, means, {"slowness": points}, level)


def information(ensemble: Ensemble, kind: int, points: Array, level: float) -> xr.Dataset:
    """Fisher information about the factor on the normal scale, Σ_y (∂p/∂z)² / p, per item and for the test.

    With domains, each has a test of its own. That of a dependent time is given its response, as in a score.
    """
    structure = ensemble.structure

    def per_item(coefficients: Array) -> Array:
        rules = [association.curve_rule(structure, coefficients, kind, points + h) for h in (-_NUDGE, _NUDGE)]
        layout, parts = Slots.of(structure, kind), []
        for family, values, _ in layout.batches(coefficients):
            below, above = (np.sqrt(family.all_probabilities(values, rule)) for rule in rules)
            parts.append((((above - below) / _NUDGE) ** 2).sum(axis=1))
        if kind == TIMES:
            return over_responses(structure, coefficients, SLOWNESS, points, np.vstack(parts))
        return np.vstack(parts)[layout.first]

    axis = {FACTORS[kind]: points}
    items = _banded(ensemble, per_item, {"item": list(structure.names(kind)), **axis}, level)
    if (domains := Domains.of(structure)) and kind == RESPONSES:
        members, items = (
            np.eye(len(structure.specific_factors))[:, structure.specific_of],
            _with_domains(items, structure),
        )
        axis = {"domain": np.array(list(domains.responses), dtype=object), **axis}
    else:
        members = np.ones(len(structure.names(kind)))
    test = _banded(ensemble, lambda coefficients: members @ per_item(coefficients), axis, level)
    return items.merge(test.rename({name: f"test_{name}" for name in BOUNDS}), compat="equals")


def _given(
    structure: Structure,
    coefficients: Array,
    given: int,
    points: Array,
    at_nodes: Callable[[Rule, Tilting | None], Iterable[Array]],
) -> Array:
    """Rows of a quantity of the times, along either factor: (rows, points).

    ``at_nodes`` gives them at a rule for slowness: without any tilt, or for each node of a `Tilting` in turn.
    """
    rule = association.rule_for(structure, coefficients, given, points)
    if given == SLOWNESS:
        return next(iter(at_nodes(rule, None)))
    slowness = association.conditional_masses(structure, coefficients, given, points).T
    further = structure.part_with_factors(TIMES)
    shares = further.given_ability(structure, coefficients, rule)[0] if further else np.ones(1)
    parts = zip(at_nodes(structure.grid[SLOWNESS], structure.tilting), shares, strict=True)
    return np.asarray(sum(part @ (slowness * share) for part, share in parts))


def _banded(
    ensemble: Ensemble, statistic: Callable[[Array], Array], coords: dict[str, Any], level: float
) -> xr.Dataset:
    size = int(np.prod([len(values) for values in coords.values()]))
    bounds = ensemble.thinned(int(np.clip(_SURFACE_VALUES // max(size, 1), 40, _CURVE_DRAWS))).interval(
        statistic, level
    )
    return xr.Dataset(
        {name: (tuple(coords), values) for name, values in zip(BOUNDS, bounds, strict=True)}, coords
    )


def _with_domains(curves: xr.Dataset, structure: Structure) -> xr.Dataset:
    """Each response's ``ability`` is that of its ``item_domain``, if there are several."""
    domains = Domains.of(structure)
    names = [list(domains.responses)[k] for k in structure.specific_of] if domains else None
    return curves.assign_coords(item_domain=("item", names)) if names else curves


def _with_ranges(curves: xr.Dataset, recipe: Recipe) -> xr.Dataset:
    lows, highs = zip(*((variable.low, variable.high) for variable in recipe.times), strict=True)
    return curves.assign_coords(low=("item", list(lows)), high=("item", list(highs)))
