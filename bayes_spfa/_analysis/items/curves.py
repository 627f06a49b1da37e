"""Item curves at points of the normal scale, for one set of coefficients."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.quadrature import Rule
from bayes_spfa._basics.types import Array
from bayes_spfa._data import Cells
from bayes_spfa._families import RESPONSES, SLOWNESS, TIMES
from bayes_spfa._likelihood import Reading, Slots
from bayes_spfa._structure import Structure, Tilting
from bayes_spfa._view import association
from bayes_spfa._view.quantiles import mass_bins
from bayes_spfa._view.times import over_responses, slot_means
from bayes_spfa._view.view import View

#: Of the points at which curves are given.
FARTHEST = 6
TIME_POINTS = np.linspace(0, 1, 61)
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


def category_chances(structure: Structure, coefficients: Array, points: Array) -> Array:
    """(responses, categories, points), with NaN for the categories that an item lacks."""
    scores = structure.category_scores
    rule = association.curve_rule(structure, coefficients, RESPONSES, points)
    chances = np.full((len(scores), max(map(len, scores)), len(points)), np.nan)
    for family, values in structure.items_of(coefficients, RESPONSES):
        batch = family.probabilities(values, rule)
        chances[structure.positions(family), : batch.shape[1]] = batch
    return chances


def observed_counts(view: View, bins: int) -> tuple[Array, Array]:
    """The E-step's expected counts, pooled over neighbouring nodes into bins of about equal size, (responses,
    categories, bins); and the bins' mean abilities."""
    structure = view.structure.fine
    view = View(structure, view.coefficients, view.sample)
    axis = structure.curve_factors(RESPONSES)[0].axis  # the domains have one margin, and the same nodes
    counts, margin = view.sample.likelihood(structure)(view.tables)[1].responses, view.margin(axis)
    node_bins = mass_bins(margin, bins)
    members = node_bins[:, None] == np.unique(node_bins)
    centres = (margin * view.node_scores(axis)[0]) @ members / (margin @ members)
    sizes = [len(scores) for scores in structure.category_scores]
    pooled, layout = np.full((len(sizes), max(sizes), len(centres)), np.nan), Slots.of(structure, RESPONSES)
    for item, size in enumerate(sizes):
        rows = layout.row[:-1][layout.variable == item, None] + np.arange(size)
        pooled[item, :size] = counts[rows].sum(axis=0) @ members
    return pooled, centres


def mean_times(structure: Structure, coefficients: Array, given: int, points: Array) -> Array:
    """The mean of each rescaled log time, given slowness without any tilt, or given ability over the other factors."""

    def at_nodes(rule: Rule, tilting: Tilting | None) -> Array:
        return slot_means(structure, coefficients, rule, tilting.rule.normal if tilting else None)

    by_slot = _given(structure, coefficients, given, points, at_nodes)
    return over_responses(structure, coefficients, given, points, by_slot)


def time_densities(structure: Structure, given: int, points: Array) -> Callable[[Array], Array]:
    """Likewise a function from coefficients to the densities, (times, `TIME_POINTS`, points)."""
    layout = Slots.of(structure, TIMES)
    count = len(layout.variable)
    # A person for each slot and point, who has that one time.
    slots = np.repeat(np.arange(count), len(TIME_POINTS))
    cells = Cells(
        np.arange(len(slots) + 1), layout.variable[slots], np.tile(TIME_POINTS, count), len(layout.first)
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
        by_slot = by_slot.reshape(count, len(TIME_POINTS), -1)
        return over_responses(structure, coefficients, given, points, by_slot)

    return densities


def log_time_ratios(structure: Structure, coefficients: Array, rule: Rule) -> Array:
    """The mean log10 time of each dependent item's best response less that of its worst, (items, nodes)."""
    layout, means, rows = Slots.of(structure, TIMES), slot_means(structure, coefficients, rule)[0], []
    for name, _ in structure.dependent:
        position = structure.time_names.index(name)
        scores = np.array(structure.category_scores[layout.partners[position]])
        best = layout.number(np.array(position), np.flatnonzero(scores == scores.max()))
        worst = layout.number(np.array(position), np.flatnonzero(scores == scores.min()))
        rows.append(structure.decades[position] * (means[best].mean(axis=0) - means[worst].mean(axis=0)))
    return np.reshape(rows, (-1, len(rule)))


def time_ratios(structure: Structure, coefficients: Array, points: Array) -> Array:
    """Those as ratios, along slowness."""
    rule = association.rule_for(structure, coefficients, SLOWNESS, points)
    return 10 ** log_time_ratios(structure, coefficients, rule)


def mean_time_ratios(structure: Structure, coefficients: Array) -> Array:
    """Their geometric means over the population."""
    margin = structure.node_masses(coefficients).sum(axis=1)
    return 10 ** (log_time_ratios(structure, coefficients, structure.grid[SLOWNESS]) @ margin / margin.sum())


def information(structure: Structure, coefficients: Array, kind: int, points: Array) -> Array:
    """Fisher information about the factor on the normal scale, Σ_y (∂p/∂z)² / p: (variables, points).

    That of a dependent time is given its response, as in a score.
    """
    rules = [association.curve_rule(structure, coefficients, kind, points + h) for h in (-_NUDGE, _NUDGE)]
    layout, batches = Slots.of(structure, kind), []
    for family, values, _ in layout.batches(coefficients):
        below, above = (np.sqrt(family.all_probabilities(values, rule)) for rule in rules)
        batches.append((((above - below) / _NUDGE) ** 2).sum(axis=1))
    if kind == TIMES:
        return over_responses(structure, coefficients, SLOWNESS, points, np.vstack(batches))
    return np.vstack(batches)[layout.first]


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
