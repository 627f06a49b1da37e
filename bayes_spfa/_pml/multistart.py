"""Several starts at given smoothing parameters, and the distinct optima that they reach."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._execution.checkpoint import Checkpoint, Result, kept
from bayes_spfa._execution.parallel import Executor
from bayes_spfa._execution.progress import advance
from bayes_spfa._likelihood import Sample
from bayes_spfa._pml import refinement
from bayes_spfa._pml.em import TOLERANCE, Ascent, Optimum, maximise
from bayes_spfa._pml.objective import Objective
from bayes_spfa._pml.resampling import Refit
from bayes_spfa._pml.resuming import on_grid, optimum_of, packed, resumed, unpacked
from bayes_spfa._pml.starts import begun, starting_values
from bayes_spfa._structure import Structure

#: By default so many starts run, unless one will do.
STARTS = 4
#: Starts whose penalized log-likelihoods are closer than this reached the same optimum.
_SAME_OPTIMUM = 0.02
#: The tolerance of starts that are still to be finished, and of optima that are more than ``_RIVAL`` below the best.
_ROUGH, _RIVAL = 1e-3, 2.0


class _Starts(NamedTuple):
    """What all starts share."""

    refit: Refit
    seed: int
    max_iterations: int


class Outcome(NamedTuple):
    structure: Structure
    optima: list[Optimum]  # distinct, best first
    counts: list[int]  # how many starts reached each
    errors: dict[str, float] | None  # of the quadrature, if it is automatic


def has_one_optimum(structure: Structure) -> bool:
    """Whether one start will do: on the normal scale, curves that rise have one way through the data."""
    return structure.on_normal_scale and all(map(structure.rises, structure.kinds))


@dataclass(frozen=True)
class Climber:
    sample: Sample
    auto_quadrature: bool
    max_iterations: int
    checkpoint: Checkpoint | None = None

    def climb(self, ascent: Ascent, tolerance: float = TOLERANCE) -> dict[str, float] | None:
        """Maximise, and again for as long as the quadrature fails its check. Returns that check's errors."""
        while True:
            start, errors = ascent.climb(tolerance, self.max_iterations).point.coefficients, None
            wanted = structure = ascent.objective.structure
            if self.auto_quadrature:
                errors = refinement.quadrature_errors(structure, self.sample, start)
                wanted = refinement.refined(structure, errors, self.sample, start)
            if wanted.quadrature == structure.quadrature or not ascent.converged:
                return errors
            ascent.switch(replace(ascent.objective, structure=wanted))

    def from_starts(
        self, start: Callable[[_Starts, int], Result], shared: _Starts, numbers: range, executor: Executor
    ) -> list[Optimum]:
        stage = "Further starts" if numbers.start else "Starts"
        stored = executor.map(start, shared, numbers, stage=stage, checkpoint=self.checkpoint, threads=True)
        return [optimum_of(unpacked(optimum)) for optimum in stored]


def first_and_further(
    objective: Objective, start: Array, climber: Climber, starts: int, seed: int, executor: Executor
) -> Outcome:
    """On the uniform scale. The first start, which may be empty, settles the quadrature for the random ones."""
    advance("First start", 0, 1)
    sample, limit = climber.sample, climber.max_iterations

    def first_start() -> Result:
        ascent = Ascent(objective, start if start.size else starting_values(objective, sample, None))
        errors = climber.climb(ascent)
        grid = vars(ascent.objective.structure.quadrature)
        return packed(**vars(ascent.optimum()), errors=errors, grid=grid)

    facts = unpacked(kept(climber.checkpoint, "first", first_start))
    objective = replace(objective, structure=on_grid(objective.structure, facts.pop("grid")))
    errors, first = facts.pop("errors"), optimum_of(facts)
    advance("First start", 1, 1)
    shared = _Starts(Refit(objective.structure, sample, objective.smoothing, first.coefficients), seed, limit)
    further = climber.from_starts(_random_start, shared, range(1, starts), executor)
    optima, counts = _distinct([first, *further])
    if optima[0] is not first:
        before, ascent = objective.structure, Ascent(objective, optima[0].coefficients)
        errors = climber.climb(ascent)
        objective, optima[0], rivals = ascent.objective, ascent.optimum(), optima[1:]
        if objective.structure is not before:  # values under different rules cannot be compared
            optima[1:] = [maximise(objective, rival.coefficients, max_iterations=limit) for rival in rivals]
            optima, counts = _distinct(optima, counts)
    return Outcome(objective.structure, optima, counts, errors)


def rough_starts(
    refit: Refit, starts: int | None, seed: int, climber: Climber, executor: Executor
) -> list[Optimum]:
    """On the normal scale. They begin from scratch, so that a fit depends on its smoothing and not on its search."""
    count = starts or (1 if has_one_optimum(refit.structure) else STARTS)
    refit = replace(refit, structure=refinement.rough(refit.structure))
    shared = _Starts(refit, seed, climber.max_iterations)
    return climber.from_starts(_rough_start, shared, range(count), executor)


def polished(objective: Objective, rough: list[Optimum], climber: Climber, executor: Executor) -> Outcome:
    """The best of the rough optima settles the quadrature, and all are finished on its grid."""
    optima, counts = _distinct(rough)
    finished: list[Optimum] = []
    advance("Finishing", 0, 1)
    while not any(optima[0] is optimum for optimum in finished) and len(finished) < len(rough):
        ascent = resumed(objective, optima[0], climber.checkpoint)
        errors = climber.climb(ascent, _ROUGH)
        errors = climber.climb(ascent) if ascent.converged else errors
        objective, optima[0] = ascent.objective, _continued(optima[0], ascent)
        finished.append(optima[0])
        shared = _Rivals(objective.structure, climber, objective.smoothing, optima[0].value)
        optima[1:] = executor.map(_finished, shared, optima[1:], stage="Other optima", threads=True)
        optima, counts = _distinct(optima, counts)  # another may now be the best
    advance("Finishing", 1, 1)
    return Outcome(objective.structure, optima, counts, errors)


class _Rivals(NamedTuple):
    """What the optima share that are finished after the best."""

    structure: Structure
    climber: Climber
    smoothing: Mapping[str, float]
    best: float  # its value


def _finished(shared: _Rivals, rough: Optimum) -> Optimum:
    structure, climber, smoothing, best = shared
    ascent = Ascent(Objective.of(structure, climber.sample, smoothing, rough.multipliers), rough.coefficients)
    optimum = _continued(rough, ascent.climb(_ROUGH, climber.max_iterations))
    if optimum.converged and optimum.value > best - _RIVAL:
        optimum = _continued(rough, ascent.climb(TOLERANCE, climber.max_iterations))
    return optimum


def _continued(earlier: Optimum, ascent: Ascent) -> Optimum:
    """The ascent's optimum, with all the iterations since the start."""
    return replace(ascent.optimum(), iterations=earlier.iterations + ascent.all_iterations)


def _random_start(shared: _Starts, number: int) -> Result:
    refit, seed, max_iterations = shared
    objective = refit.objective()
    start = starting_values(objective, refit.sample, np.random.default_rng([seed, number]))
    return packed(**vars(maximise(objective, start, max_iterations=max_iterations)))


def _rough_start(shared: _Starts, number: int) -> Result:
    """The first start has equal loadings, and the default ones ignore the seed."""
    refit, seed, max_iterations = shared
    rng = np.random.default_rng([0 if number < STARTS else seed, number]) if number else None
    ascent = begun(refit.objective(), refit.sample, rng)
    optimum = ascent.climb(_ROUGH, max_iterations).optimum()
    return packed(**vars(replace(optimum, iterations=ascent.all_iterations)))


def _distinct(reached: list[Optimum], starts: list[int] | None = None) -> tuple[list[Optimum], list[int]]:
    """One optimum for each value reached, the earliest that converged, and how many starts reached it."""
    counts: dict[Optimum, int] = {}
    pairs = zip(reached, starts or [1] * len(reached), strict=True)
    for optimum, count in sorted(pairs, key=lambda pair: not pair[0].converged):
        twins = (other for other in counts if abs(other.height - optimum.height) < _SAME_OPTIMUM)
        twin = next(twins, optimum)
        counts[twin] = counts.get(twin, 0) + count
    optima = list(counts)
    order = np.argsort([-optimum.value for optimum in optima], kind="stable")  # NaN goes last
    return [optima[k] for k in order], [counts[optima[k]] for k in order]
