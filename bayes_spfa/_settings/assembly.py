"""From resolved settings to a `Structure`: what data and settings give at once, and what a rough fit must show."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from bayes_spfa._basics.errors import InputError
from bayes_spfa._data import Data
from bayes_spfa._execution.checkpoint import Checkpoint
from bayes_spfa._execution.parallel import Executor
from bayes_spfa._families import TIMES
from bayes_spfa._families.base import PARTIAL_CREDIT
from bayes_spfa._families.warp import Warp
from bayes_spfa._likelihood import Sample
from bayes_spfa._parts import PARTS, Hierarchy
from bayes_spfa._parts.anchors.matching import with_anchors
from bayes_spfa._parts.pacing.choice import rising_with_ability, with_anchored_pacing, with_pacing
from bayes_spfa._parts.search.rough import RoughFit
from bayes_spfa._pml.breakdown import explaining_breakdown
from bayes_spfa._pml.estimate import Estimate, estimate
from bayes_spfa._settings.resolving import items_and_sides, labels_named, scale_of
from bayes_spfa._settings.spec import FitOptions, ModelSpec
from bayes_spfa._structure import Quadrature, Structure, Tilting

#: With fewer times, the times alone cannot show a second factor. If it is asked for, one fewer will do.
FEWEST_TIMES = 5
#: Of a time's normaliser. Between fewer points a density that pacing tilts can hide mass, and the fit runs away.
_LEAST_TIME_POINTS = 16
#: A λ that outweighs a person's information many times over.
_ONE_CURVE = 10.0
#: The M-step keeps a few square matrices per variable.
MOST_HESSIAN_BYTES = 8e9


def assembled(spec: ModelSpec, data: Data, sample: Sample) -> Structure:
    _check_pacing(spec, data)
    times = data.recipe.times
    structure = Structure(
        time_names=data.time_items,
        response_names=data.response_items,
        category_scores=tuple(response.scores for response in data.recipe.responses),
        monotone=frozenset(),
        family=spec.family,
        basis_size=int(spec.basis),
        printed_penalty=spec.penalty == "printed",
        quadrature=_quadrature(spec),
        scale=scale_of(spec),
        copula_basis_size=int(spec.copula_basis) if spec.copula_basis else None,
        decades=tuple(time.high - time.low for time in times),
        partial_credit=PARTIAL_CREDIT in spec.smoothing,
        truncated=spec.quadrature != "paper" and any(time.name in data.recipe.trim_bounds for time in times),
        limits=tuple(time.limits for time in times),
        rounding=tuple(time.rounding for time in times),
        dependent=with_categories(() if isinstance(spec.dependent, str) else spec.dependent, data),
        free=frozenset(spec.free),
        guessing=spec.guessing or 0.0,
    )
    for part in filter(None, (part_class.for_data(data, sample) for part_class in PARTS)):
        structure = structure.with_part(part)
    by_default = spec.monotone == "auto" and structure.on_normal_scale
    named = items_and_sides(data) * by_default if spec.monotone == "auto" else spec.monotone
    monotone = labels_named(named, data) - labels_named(spec.monotone_except, data)
    structure = replace(structure, monotone=monotone, monotone_by_default=by_default)
    needed = 6 * 8 * sum(len(family.names) * family.size**2 for family in structure.families)
    if needed > MOST_HESSIAN_BYTES:
        raise InputError(
            f"With basis = {spec.basis} these {len(times)} times and {len(data.response_items)} responses "
            f"need about {needed / 1e9:.0f} GB; the limit is {MOST_HESSIAN_BYTES / 1e9:.0f} GB. "
            "Use a smaller basis or fewer items."
        )
    if times and structure.family_class("times").WARPED:
        weights = np.ones(data.n_persons) if data.weights is None else data.weights
        structure = replace(structure, warp=Warp.learn(data.times, weights, structure.rounding))
    if spec.anchors:
        structure = with_anchors(structure, spec.anchors)
    if structure.on_normal_scale or data.item_features:
        structure = structure.with_part(Hierarchy.learn(structure, data, sample))
    return structure


def estimated(
    spec: ModelSpec,
    structure: Structure,
    data: Data,
    sample: Sample,
    options: FitOptions,
    executor: Executor,
    checkpoint: Checkpoint | None,
) -> Estimate:
    """The penalized estimate, with any dependence and pacing that the settings allow and a rough fit shows."""
    auto_quadrature = spec.quadrature == "auto"
    rough = RoughFit.of(structure, sample, auto_quadrature, checkpoint)
    rough = rough.with_dependence_if_shown(may_depend(spec, structure, data))
    structure = rough.model
    if looks_for_pacing(spec, structure):
        structure = with_pacing(rough, always=spec.pacing is True)
    elif spec.anchors and spec.anchors.have_pacing:
        structure = with_anchored_pacing(rough)
    rules = smoothing_rules(spec, structure)
    with explaining_breakdown(structure):  # whose advice now covers the parts that it has gained
        unoriented = estimate(
            structure,
            sample,
            smoothing={name: "auto" if rule == "bayes" else rule for name, rule in rules.items()},
            auto_quadrature=auto_quadrature,
            executor=executor,
            checkpoint=checkpoint,
            **vars(options),
        )
    return rising_with_ability(unoriented)


def smoothing_rules(spec: ModelSpec, structure: Structure) -> dict[str, float | str]:
    """The value or the rule of each of the structure's smoothing parameters.

    If most items have several ordered categories, a person's liking for the extreme ones can be measured. The
    likelihood would then have the categories' curves differ so that ability takes it up. So there they share one.
    """
    rules = {name: spec.smoothing.get(name, "auto") for name in structure.smoothing_names}
    if PARTIAL_CREDIT in rules and PARTIAL_CREDIT not in spec.smoothing and structure.monotone_by_default:
        is_rated = [len(set(scores)) == len(scores) > 2 for scores in structure.category_scores]
        if np.mean(is_rated) > 1 / 2:
            rules[PARTIAL_CREDIT] = _ONE_CURVE
    return rules


def looks_for_pacing(spec: ModelSpec, structure: Structure) -> bool:
    """The rule "auto" leaves the paper's models as they are. Anchored times bring their own, or none."""
    if TIMES in structure.populations:
        return False
    if spec.pacing == "auto":
        return structure.on_normal_scale and len(structure.time_names) >= FEWEST_TIMES
    return bool(spec.pacing)


def may_depend(spec: ModelSpec, structure: Structure, data: Data) -> tuple[tuple[str, int], ...]:
    """What `Structure.dependent` becomes if the data show the need. The rule "auto" leaves the paper's models as they
    are, and anchored times as they were calibrated."""
    if spec.dependent != "auto" or not structure.on_normal_scale:
        return structure.dependent
    unanchored = set(structure.time_names) - set(structure.anchored(TIMES))
    return with_categories(unanchored | set(dict(structure.dependent)), data)


def with_categories(names: Collection[str], data: Data) -> tuple[tuple[str, int], ...]:
    """The items, in the data's order, each with the number of its response's categories."""
    named = (response for response in data.recipe.responses if response.name in names)
    return tuple((response.name, len(response.categories)) for response in named)


def _quadrature(spec: ModelSpec) -> Quadrature:
    is_normal = scale_of(spec) == "normal"
    if isinstance(nodes := spec.quadrature, int):
        quadrature = Quadrature((nodes, nodes), tilt_nodes=min(nodes, Tilting.MOST_NODES))
    else:
        quadrature = Quadrature(paper=spec.quadrature == "paper", midpoints=is_normal)
    while is_normal and quadrature.time_points * (int(spec.basis) - 3) < _LEAST_TIME_POINTS:
        quadrature = replace(quadrature, time_points=2 * quadrature.time_points)
    return quadrature


def _check_pacing(spec: ModelSpec, data: Data) -> None:
    if (anchors := spec.anchors) and anchors.of_kind(TIMES):
        if spec.pacing not in ("auto", anchors.have_pacing):
            raise InputError(
                f"The times of {anchors.source} were calibrated {'with' if anchors.have_pacing else 'without'} "
                f"pacing, and keep their curves, so pacing cannot be {spec.pacing}. Leave it out."
            )
    elif spec.pacing is True and len(data.time_items) < FEWEST_TIMES - 1:
        raise InputError(
            f"pacing is a second factor of the times, and needs at least {FEWEST_TIMES - 1} of them; these data have "
            f"{len(data.time_items)}. Leave it out."
        )
