"""The penalized estimate from start to finish: quadrature, smoothing and several starts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_spfa._families import Structure
from bayes_spfa._likelihood import Sample
from bayes_spfa._parallel import Executor
from bayes_spfa._pml import refinement
from bayes_spfa._pml.em import TOLERANCE, Optimum, maximise
from bayes_spfa._pml.folding import stiffened
from bayes_spfa._pml.marginal import FIRST_STRENGTH, choose_weights
from bayes_spfa._pml.objective import Objective, Smoothing
from bayes_spfa._pml.resampling import FOLDS, GRIDS, Refit, assign_folds, sampling_units, select_by_risk
from bayes_spfa._pml.smoothing import first_smoothing, optimise_smoothing
from bayes_spfa._pml.starts import eased_in, starting_values
from bayes_spfa._progress import advance
from bayes_spfa._types import Array

#: Starts whose penalized log-likelihoods are closer than this reached the same optimum.
_SAME_OPTIMUM = 0.02
STARTS = 4
#: The tolerance of starts that are still to be finished.
_ROUGH = 1e-3


@dataclass(frozen=True, eq=False)
class Estimate:
    structure: Structure  # with the quadrature that was used
    smoothing: Smoothing
    optima: tuple[Optimum, ...]  # distinct, best first
    starts: tuple[int, ...]  # how many starts reached each
    quadrature_errors: dict[str, float] | None  # None unless the quadrature was automatic
    risks: list[dict[str, Any]]  # of cross-validation, if it chose the smoothing
    smoothing_settled: bool

    @property
    def best(self) -> Optimum:
        return self.optima[0]


def estimate(
    structure: Structure,
    sample: Sample,
    *,
    smoothing: Mapping[str, float | str],
    auto_quadrature: bool,
    clusters: Array | None,
    starts: int,
    seed: int,
    max_iterations: int,
    executor: Executor,
) -> Estimate:
    """``smoothing`` gives each weight a value, "auto" or "cv"."""
    if auto_quadrature:
        structure = refinement.first_guess(structure, sample)
    climber = _Climber(sample, auto_quadrature, max_iterations)
    objective, start, risks, settled = _choose_smoothing(
        structure, smoothing, climber, clusters, seed, executor
    )
    if structure.on_normal_scale:
        # From scratch, so that the fit depends on the weights and not on the search for them.
        shared = Refit(structure, sample, objective.smoothing, np.zeros(0)), seed, max_iterations
        found = executor.map(_rough_start, shared, range(starts), stage="Starts")
        objective, optima, counts, errors = _polished(replace(objective, structure=structure), found, climber)
    else:
        objective, optima, counts, errors = _first_and_further(
            objective, start, climber, starts, seed, executor
        )
    structure = objective.structure
    oriented = tuple(replace(o, coefficients=structure.oriented(o.coefficients)) for o in optima)
    return Estimate(structure, objective.smoothing, oriented, tuple(counts), errors, risks, settled)


_Outcome = tuple[Objective, list[Optimum], list[int], dict[str, float] | None]


def _first_and_further(
    objective: Objective, start: Array | None, climber: _Climber, starts: int, seed: int, executor: Executor
) -> _Outcome:
    """The first start settles the quadrature, and the random ones run on its grid."""
    advance("First start", 0, 1)
    sample, limit = climber.sample, climber.max_iterations
    start = starting_values(objective, sample, None) if start is None else start
    objective, first, errors = climber.climb(objective, start)
    advance("First start", 1, 1)
    shared = Refit(objective.structure, sample, objective.smoothing, first.coefficients), seed, limit
    optima, counts = _distinct(
        [first, *executor.map(_random_start, shared, range(1, starts), stage="Further starts")]
    )
    if optima[0] is not first:
        before = objective.structure
        objective, optima[0], errors = climber.climb(objective, optima[0].coefficients)
        if objective.structure is not before:  # values under different rules cannot be compared
            optima[1:] = [maximise(objective, o.coefficients, max_iterations=limit) for o in optima[1:]]
            optima, counts = _distinct(optima, counts)
    return objective, optima, counts, errors


def _polished(objective: Objective, found: list[Optimum], climber: _Climber) -> _Outcome:
    """The best of the rough optima settles the quadrature, and all are finished on its grid."""
    optima, counts = _distinct(found)
    finished: list[Optimum] = []
    while not any(optima[0] is each for each in finished) and len(finished) < len(found):
        for tolerance in (_ROUGH, TOLERANCE):
            best = optima[0]
            objective, optima[0], errors = climber.climb(
                objective.tilted(best.tilt), best.coefficients, tolerance
            )
        finished.append(optima[0])
        limits: dict[str, Any] = {"tolerance": _ROUGH / 10, "max_iterations": climber.max_iterations}
        optima[1:] = [maximise(objective.tilted(o.tilt), o.coefficients, **limits) for o in optima[1:]]
        optima, counts = _distinct(optima, counts)  # another may now be the best
    return objective, optima, counts, errors


def _choose_smoothing(
    structure: Structure,
    rules: Mapping[str, float | str],
    climber: _Climber,
    clusters: Array | None,
    seed: int,
    executor: Executor,
) -> tuple[Objective, Array | None, list[dict[str, Any]], bool]:
    """The objective, coefficients near its optimum if any were found on the way, the risks, and whether it settled."""
    sample, settled = climber.sample, True
    risks: list[dict[str, Any]] = []
    papers = structure.scale == "uniform" and tuple(rules) == structure.smoothed_parts
    weights = (
        first_smoothing(tuple(rules), sample.n) if papers else dict.fromkeys(rules, FIRST_STRENGTH / sample.n)
    )
    weights.update({name: value for name, value in rules.items() if not isinstance(value, str)})
    automatic, validated = (tuple(name for name in rules if rules[name] == rule) for rule in ("auto", "cv"))
    objective = Objective.of(structure, sample, weights)
    if not (automatic or validated):
        return objective, None, risks, settled
    objective, optimum, _ = climber.climb(objective, starting_values(objective, sample, None), tolerance=1e-2)
    coefficients = optimum.coefficients
    if not papers:  # cross-validation starts from the automatic weights
        objective, coefficients, settled = choose_weights(objective, coefficients, automatic + validated)
    if validated:
        folds = assign_folds(sampling_units(sample, clusters), FOLDS, seed)
        for part in (part for part in GRIDS if part in validated):
            selected, rows = select_by_risk(
                _stage(objective, sample, coefficients, part), part, folds, executor
            )
            objective = replace(objective, smoothing=selected)
            risks += rows
        coefficients = maximise(objective, coefficients, tolerance=1e-2).coefficients
    if papers and automatic:
        selected, coefficients, settled = optimise_smoothing(objective, coefficients, automatic)
        objective = replace(objective, smoothing=selected)
    return objective, coefficients, risks, settled


@dataclass(frozen=True)
class _Climber:
    sample: Sample
    auto_quadrature: bool
    max_iterations: int

    def climb(
        self, objective: Objective, start: Array, tolerance: float = TOLERANCE
    ) -> tuple[Objective, Optimum, dict[str, float] | None]:
        """Maximise, and again for as long as the quadrature fails its check or the estimate folds."""
        while True:
            optimum = maximise(objective, start, tolerance=tolerance, max_iterations=self.max_iterations)
            objective, start, errors = objective.tilted(optimum.tilt), optimum.coefficients, None
            wanted = structure = objective.structure
            if self.auto_quadrature:
                errors = refinement.quadrature_errors(structure, self.sample, start)
                wanted = refinement.refined(structure, errors)
            if wanted.quadrature == structure.quadrature:
                wanted = stiffened(structure, start)
            if wanted is structure or not optimum.converged:
                return objective, optimum, errors
            objective = replace(objective, structure=wanted)


def _stage(objective: Objective, sample: Sample, coefficients: Array, part: str) -> Refit:
    """Times and responses are cross-validated in one-factor models, the copula in the joint one."""
    structure = objective.structure
    if part == "copula":
        return Refit(structure, sample, objective.smoothing, coefficients)
    own = [values.ravel() for family, values in structure.split(coefficients) if family.part == part]
    return Refit(structure.only(part), sample.only(part), objective.smoothing, np.concatenate(own))


def _random_start(shared: tuple[Refit, int, int], number: int) -> Optimum:
    refit, seed, max_iterations = shared
    objective = refit.objective()
    start = starting_values(objective, refit.sample, np.random.default_rng([seed, number]))
    return maximise(objective, start, max_iterations=max_iterations)


def _rough_start(shared: tuple[Refit, int, int], number: int) -> Optimum:
    """The first start has equal loadings, every other one is eased in, and the default ones ignore the seed."""
    refit, seed, max_iterations = shared
    objective = refit.objective()
    rng = np.random.default_rng([0 if number < STARTS else seed, number]) if number else None
    if number % 2:
        start = starting_values(objective, refit.sample, rng)
    else:
        objective, start = eased_in(objective, refit.sample, rng)
    return maximise(objective, start, tolerance=_ROUGH, max_iterations=max_iterations)


def _distinct(found: list[Optimum], starts: list[int] | None = None) -> tuple[list[Optimum], list[int]]:
    """One optimum for each value reached, the earliest that converged, and how many starts reached it."""
    optima: list[Optimum] = []
    counts: list[int] = []
    for optimum, count in sorted(
        zip(found, starts or [1] * len(found), strict=True), key=lambda o: not o[0].converged
    ):
        twin = next((k for k, o in enumerate(optima) if abs(o.height - optimum.height) < _SAME_OPTIMUM), None)
        if twin is None:
            optima.append(optimum)
            counts.append(count)
        else:
            counts[twin] += count
    order = np.argsort([-o.value for o in optima], kind="stable")  # NaN goes last
    return [optima[k] for k in order], [counts[k] for k in order]
