"""Choosing and checking the quadrature."""

from __future__ import annotations

from collections.abc import Container

import numpy as np

from bayes_spfa._basics.lanes import WIDTH
from bayes_spfa._basics.types import Array
from bayes_spfa._execution.parallel import available_threads
from bayes_spfa._families import ABILITY, KINDS, RESPONSES, SLOWNESS, TIMES
from bayes_spfa._likelihood import Sample, Slots
from bayes_spfa._likelihood.intervals import TAIL_POINTS
from bayes_spfa._structure import Structure, Tilting

#: Doubling the nodes may move no score, and doubling the points for a time no log-density, by more.
SCORE_TOLERANCE = 0.005
DENSITY_TOLERANCE = 1e-4
MOST_NODES = 16 * WIDTH
MOST_TIME_POINTS = 32
#: The nodes of a `Tilting` for each unit of its sharpness: at first, and on a rough grid.
_TILT_RATE, _ROUGH_TILT_RATE = 7.0, 5.5
#: The least number of nodes for each span between knots.
_NODES_PER_SPAN = 4
#: An error of a log-density that is no rounding: the paper's rule errs by thousandths, and a spike gains tens.
_LEAK = 0.1


def first_guess(structure: Structure, sample: Sample) -> Structure:
    """Posteriors narrow with the root of the test's length, and a time tells more than a response."""
    longest = [sample.cells(kind).per_person.max() for kind in KINDS]
    if structure.specific_factors:
        longest[RESPONSES] = max(
            sample.measuring(f).responses.per_person.max() for f in structure.specific_factors
        )
    # On the normal scale the nodes are equally spaced, and must be closer than the knots.
    least = _NODES_PER_SPAN * (structure.basis_size - 3) if structure.on_normal_scale else 0
    nodes = tuple(map(_whole_lanes, np.maximum(np.multiply((7, 5), np.sqrt(longest)), least)))
    points = structure.quadrature.time_points
    # A censored or rounded time is summed by a rule of its own. If the normaliser's were coarser, mass could hide from
    # it between its points, and an interval's chance could pass 1.
    while structure.has_intervals and points * (structure.basis_size - 3) < TAIL_POINTS:
        points *= 2
    if tilting := structure.tilting:
        structure = structure.with_quadrature(tilt_nodes=_tilt_nodes(_TILT_RATE * tilting.sharpness))
    return structure.with_quadrature(nodes=nodes, time_points=points)


def rough(structure: Structure) -> Structure:
    """Enough nodes for a sum over persons, though not for the score of each. On two axes a pass is cheap anyway."""
    if not structure.tilting:
        return structure
    quadrature = structure.quadrature
    nodes = tuple(
        min(count, _whole_lanes(max(count / 2, least)))
        for count, least in zip(quadrature.nodes, (2 * WIDTH, WIDTH), strict=True)
    )
    tilt_nodes = min(quadrature.tilt_nodes, _tilt_nodes(_ROUGH_TILT_RATE * structure.tilting.sharpness))
    return structure.with_quadrature(nodes=nodes, tilt_nodes=tilt_nodes)


def quadrature_errors(structure: Structure, sample: Sample, coefficients: Array) -> dict[str, float]:
    """The largest changes that doubling the rules makes: in each factor's scores, and in a log-density."""
    changes = _score_changes(structure, range(len(structure.rules)), sample, coefficients)
    finer = structure.with_quadrature(time_points=2 * structure.quadrature.time_points)
    return {
        **{factor.name: change for factor, change in zip(structure.axes, changes.tolist(), strict=False)},
        "density": _density_change(structure, finer, coefficients),
    }


def exact_if_leaking(structure: Structure, coefficients: Array) -> Structure:
    """The structure itself, unless a time's density has spikes between the points of its normaliser.

    Such a density does not integrate to 1, and its likelihood has no bound. The same model with a normaliser that
    sees the spikes is then returned.
    """
    exact = structure.with_quadrature(paper=False, time_points=MOST_TIME_POINTS)
    return exact if _density_change(structure, exact, coefficients) > _LEAK else structure


def _density_change(structure: Structure, finer: Structure, coefficients: Array) -> float:
    """The largest of any row, averaged over the factors."""
    rule, tables = structure.grid[SLOWNESS], []
    for model in (structure, finer):
        table, layout = model.table(coefficients, TIMES, rule), Slots.of(model, TIMES)
        firsts = table[layout.row[:-1]]  # the rows of a slot have one normaliser
        normalisers = model.tilting.log_normalisers(coefficients, table) if model.tilting else 0.0
        tables.append(firsts - normalisers)
    changes = np.abs(tables[1] - tables[0]) @ rule.masses
    return float((structure.tilting.rule.masses @ changes if structure.tilting else changes).max(initial=0))


def score_error(errors: dict[str, float]) -> float:
    return max((error for name, error in errors.items() if name != "density"), default=0.0)


def is_fine(errors: dict[str, float]) -> bool:
    return score_error(errors) <= SCORE_TOLERANCE and errors["density"] <= DENSITY_TOLERANCE


def refined(structure: Structure, errors: dict[str, float], sample: Sample, coefficients: Array) -> Structure:
    """More nodes or points wherever the check failed, up to the limits."""
    axes, growth = range(len(structure.rules)), 1.5
    coarse = [errors[structure.axes[axis].name] > SCORE_TOLERANCE for axis in axes]
    if any(coarse):
        # Too few nodes of one factor move the others' scores too, so each is doubled alone.
        alone = [_score_changes(structure, (axis,), sample, coefficients).max() for axis in axes]
        coarse = [change > SCORE_TOLERANCE or change == max(alone) for change in alone]
        if structure.on_normal_scale or structure.tilting:
            growth = 2.0 if max(alone) > 10 * SCORE_TOLERANCE else 1.25
    nodes = tuple(
        _whole_lanes(growth * count) if failed else count
        for failed, count in zip(coarse, structure.quadrature.nodes, strict=False)
    )
    if (tilting := structure.tilting) and coarse[tilting.axis]:
        structure = structure.with_quadrature(tilt_nodes=_tilt_nodes(growth * len(tilting.rule)))
    points = structure.quadrature.time_points * (2 if errors["density"] > DENSITY_TOLERANCE else 1)
    return structure.with_quadrature(nodes=nodes, time_points=min(points, MOST_TIME_POINTS))


def _score_changes(structure: Structure, axes: Container[int], sample: Sample, coefficients: Array) -> Array:
    """The largest change in each factor's scores when the nodes on the given axes are doubled."""
    nodes = tuple(count * (1 + (axis in axes)) for axis, count in enumerate(structure.quadrature.nodes))
    tilt_nodes = structure.quadrature.tilt_nodes * (1 + (len(nodes) in axes))
    finer = structure.with_quadrature(nodes=nodes, tilt_nodes=tilt_nodes)
    models = [(model, model.tables(coefficients)) for model in (structure, finer)]
    changes = np.zeros(len(structure.axes))
    for _, likelihood in sample.chunks(structure, available_threads()):
        means = []
        for model, tables in models:
            margins = enumerate(likelihood.posteriors(tables).margins)
            means.append([margin @ model.node_scores(coefficients, axis)[0] for axis, margin in margins])
        changes = np.maximum(changes, np.abs(np.array(means[0]) - means[1]).max(axis=1))
    changes[ABILITY] = changes[len(structure.rules) :].max(initial=changes[ABILITY])  # they share its nodes
    return changes[: len(structure.rules)]


def _whole_lanes(nodes: float) -> int:
    """The kernel pads to its lane width, so the nodes up to the next multiple cost nothing."""
    return int(np.clip(np.ceil(nodes / WIDTH) * WIDTH, WIDTH, MOST_NODES))


def _tilt_nodes(nodes: float) -> int:
    return int(min(np.ceil(nodes), Tilting.MOST_NODES))
