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
from bayes_spfa._pml.objective import Objective, Smoothing
from bayes_spfa._pml.resampling import FOLDS, GRIDS, Refit, assign_folds, sampling_units, select_by_risk
from bayes_spfa._pml.smoothing import first_smoothing, optimise_smoothing
from bayes_spfa._pml.starts import starting_values
from bayes_spfa._progress import advance
from bayes_spfa._types import Array

#: Starts whose penalized log-likelihoods are closer than this reached the same optimum.
_SAME_OPTIMUM = 0.02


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
    """``smoothing`` gives each smoothed part a weight, "auto" or "cv"."""
    advance("First start", 0, 1)
    weights = first_smoothing(structure.smoothed_parts, sample.n)
    weights.update({part: value for part, value in smoothing.items() if not isinstance(value, str)})
    automatic, validated = (tuple(p for p in weights if smoothing[p] == rule) for rule in ("auto", "cv"))
    if auto_quadrature:
        structure = refinement.first_guess(structure, sample)
    objective = Objective.of(structure, sample, weights)
    climber = _Climber(sample, auto_quadrature, max_iterations)
    coefficients, risks, settled = starting_values(objective, sample, None), [], True

    if automatic or validated:
        objective, optimum, _ = climber.climb(objective, coefficients, tolerance=1e-2)
        coefficients = optimum.coefficients
    if validated:
        folds = assign_folds(sampling_units(sample, clusters), FOLDS, seed)
        for part in (part for part in GRIDS if part in validated):
            rows = select_by_risk(_stage(objective, sample, coefficients, part), part, folds, executor)
            chosen = next(row["smoothing"] for row in rows if row["chosen"])
            objective = replace(objective, smoothing={**objective.smoothing, part: chosen})  # type: ignore[dict-item]
            risks += rows
        coefficients = maximise(objective, coefficients, tolerance=1e-2).coefficients
    if automatic:
        selected, coefficients, settled = optimise_smoothing(objective, coefficients, automatic)
        objective = replace(objective, smoothing=selected)
    objective, first, errors = climber.climb(objective, coefficients)
    advance("First start", 1, 1)

    shared = Refit(objective.structure, sample, objective.smoothing, first.coefficients), seed, max_iterations
    found = [first, *executor.map(_random_start, shared, range(1, starts), stage="Further starts")]
    optima, counts = _distinct(found)
    if optima[0] is not first:
        before = objective.structure
        objective, optima[0], errors = climber.climb(objective, optima[0].coefficients)
        if objective.structure is not before:  # values under different rules cannot be compared
            optima[1:] = [
                maximise(objective, o.coefficients, max_iterations=max_iterations) for o in optima[1:]
            ]
            optima, counts = _distinct(
                [o for o, count in zip(optima, counts, strict=True) for _ in range(count)]
            )
    structure = objective.structure
    oriented = tuple(replace(o, coefficients=structure.oriented(o.coefficients)) for o in optima)
    return Estimate(structure, objective.smoothing, oriented, tuple(counts), errors, risks, settled)


@dataclass(frozen=True)
class _Climber:
    sample: Sample
    auto_quadrature: bool
    max_iterations: int

    def climb(
        self, objective: Objective, start: Array, tolerance: float = TOLERANCE
    ) -> tuple[Objective, Optimum, dict[str, float] | None]:
        """Maximise, and again on a finer grid for as long as the quadrature fails its check."""
        while True:
            optimum = maximise(objective, start, tolerance=tolerance, max_iterations=self.max_iterations)
            if not self.auto_quadrature:
                return objective, optimum, None
            start = optimum.coefficients
            errors = refinement.quadrature_errors(objective.structure, self.sample, start)
            finer = refinement.refined(objective.structure, errors)
            if finer.quadrature == objective.structure.quadrature or not optimum.converged:
                return objective, optimum, errors
            objective = replace(objective, structure=finer)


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


def _distinct(found: list[Optimum]) -> tuple[list[Optimum], list[int]]:
    """One optimum for each value reached, the earliest that converged, and how many starts reached it."""
    optima: list[Optimum] = []
    counts: list[int] = []
    for optimum in sorted(found, key=lambda o: not o.converged):
        twin = next((k for k, o in enumerate(optima) if abs(o.value - optimum.value) < _SAME_OPTIMUM), None)
        if twin is None:
            optima.append(optimum)
            counts.append(1)
        else:
            counts[twin] += 1
    order = np.argsort([-o.value for o in optima], kind="stable")  # NaN goes last
    return [optima[k] for k in order], [counts[k] for k in order]
