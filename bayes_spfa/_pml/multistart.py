"""Several starts at given weights, and the distinct optima that they reach."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._execution.parallel import Executor
from bayes_spfa._execution.progress import advance
from bayes_spfa._families import SLOWNESS, Structure
from bayes_spfa._likelihood import Sample
from bayes_spfa._pml import refinement
from bayes_spfa._pml.em import TOLERANCE, Ascent, Optimum, maximise
from bayes_spfa._pml.folding import falling_factors, stiffened
from bayes_spfa._pml.objective import Objective
from bayes_spfa._pml.resampling import Refit
from bayes_spfa._pml.starts import begun, cut_back, eased_in, starting_values

#: By default so many starts run, but on the normal scale only the first two if those agree.
STARTS, FIRST_STARTS = 4, 2
#: Starts whose penalized log-likelihoods are closer than this reached the same optimum.
_SAME_OPTIMUM = 0.02
#: The tolerance of starts that are still to be finished, and of optima that are more than ``_RIVAL`` below the best.
_ROUGH, _RIVAL = 1e-3, 2.0
#: So many of the best optima are cut back, at each of these normal scores of slowness, for at most so many rounds.
_PARENTS, _CUTS, _GENERATIONS = 3, (-1.0, 1.0), 3


class Outcome(NamedTuple):
    structure: Structure
    optima: list[Optimum]  # distinct, best first
    counts: list[int]  # how many starts reached each
    errors: dict[str, float] | None  # of the quadrature, if it is automatic


@dataclass(frozen=True)
class Climber:
    sample: Sample
    auto_quadrature: bool
    max_iterations: int

    def climb(self, ascent: Ascent, tolerance: float = TOLERANCE) -> dict[str, float] | None:
        """Maximise, and again for as long as the quadrature fails its check or the estimate folds.

        Returns the errors of the quadrature.
        """
        while True:
            start, errors = ascent.climb(tolerance, self.max_iterations).point.coefficients, None
            wanted = structure = ascent.objective.structure
            if self.auto_quadrature:
                errors = refinement.quadrature_errors(structure, self.sample, start)
                wanted = refinement.refined(structure, errors, self.sample, start)
            if wanted.quadrature == structure.quadrature:
                falling = falling_factors(structure, start)
                wanted = stiffened(structure, falling)
                if wanted is structure and self.auto_quadrature:  # the penalty sees no fold between two nodes
                    wanted = refinement.doubled(structure, falling)
            if wanted is structure or not ascent.converged:
                return errors
            ascent.switch(replace(ascent.objective, structure=wanted))


def first_and_further(
    objective: Objective, start: Array | None, climber: Climber, starts: int, seed: int, executor: Executor
) -> Outcome:
    """On the uniform scale. The first start settles the quadrature, and the random ones run on its grid."""
    advance("First start", 0, 1)
    sample, limit = climber.sample, climber.max_iterations
    ascent = Ascent(objective, starting_values(objective, sample, None) if start is None else start)
    errors = climber.climb(ascent)
    objective, first = ascent.objective, ascent.optimum()
    advance("First start", 1, 1)
    shared = Refit(objective.structure, sample, objective.smoothing, first.coefficients), seed, limit
    further = executor.map(_random_start, shared, range(1, starts), stage="Further starts", threads=True)
    optima, counts = _distinct([first, *further])
    if optima[0] is not first:
        before, ascent = objective.structure, Ascent(objective, optima[0].coefficients)
        errors = climber.climb(ascent)
        objective, optima[0] = ascent.objective, ascent.optimum()
        if objective.structure is not before:  # values under different rules cannot be compared
            optima[1:] = [maximise(objective, o.coefficients, max_iterations=limit) for o in optima[1:]]
            optima, counts = _distinct(optima, counts)
    return Outcome(objective.structure, optima, counts, errors)


def rough_starts(
    refit: Refit, starts: int | None, seed: int, max_iterations: int, executor: Executor
) -> list[Optimum]:
    """On the normal scale. They begin from scratch, so that a fit depends on its weights and not on their search."""
    run = partial(executor.map, _rough_start, (refit, seed, max_iterations), threads=True)
    if starts is not None:
        return run(range(starts), stage="Starts")
    found = run(range(FIRST_STARTS), stage="Starts")
    if all(optimum.converged for optimum in found) and len(_distinct(found)[0]) == 1:
        return found
    return found + run(range(FIRST_STARTS, STARTS), stage="Further starts")


def regrown(refit: Refit, found: list[Optimum], max_iterations: int, executor: Executor) -> list[Optimum]:
    """Better optima than the starts found, if those disagree: an iterated local search (Lourenço et al., 2003).

    Time curves that wind can take one course among the fast and, independently, another among the slow, so a start
    is seldom right at both ends.

    1. Straighten one end of a good optimum's time curves, and climb again. Do so for each end.
    2. If that beats the best optimum so far, keep it, and do the same with it.
    """
    parents = [optimum for optimum in _distinct(found)[0] if optimum.converged][:_PARENTS]
    can_wind = any(penalty.factor == SLOWNESS for penalty in refit.structure.fold_penalties)
    if len(parents) < 2 or not can_wind:
        return []
    better: list[Optimum] = []
    for _ in range(_GENERATIONS):
        cuts = [(parent.coefficients, beyond) for parent in parents for beyond in _CUTS]
        children = executor.map(_regrown, (refit, max_iterations), cuts, stage="Other ends", threads=True)
        bar = parents[0].value + _RIVAL
        parents = _distinct([child for child in children if child.converged and child.value > bar])[0][:1]
        if not parents:
            break
        better += parents
    return better


def polished(
    objective: Objective, found: list[Optimum], better: list[Optimum], climber: Climber, executor: Executor
) -> Outcome:
    """The best of the rough optima settles the quadrature, and all are finished on its grid.

    ``found`` has an optimum for each start, and ``better`` those that no start reached.
    """
    optima, counts = _distinct(found + better, [1] * len(found) + [0] * len(better))
    finished: list[Optimum] = []
    advance("Finishing", 0, 1)
    while not any(optima[0] is each for each in finished) and len(finished) < len(found + better):
        ascent = Ascent(objective.tilted(optima[0].tilt), optima[0].coefficients)
        errors = climber.climb(ascent, _ROUGH)
        errors = climber.climb(ascent) if ascent.converged else errors
        objective, optima[0] = ascent.objective, _continued(optima[0], ascent)
        finished.append(optima[0])
        shared = objective.structure, climber, objective.smoothing, optima[0].value
        optima[1:] = executor.map(_finished, shared, optima[1:], stage="Other optima", threads=True)
        optima, counts = _distinct(optima, counts)  # another may now be the best
    advance("Finishing", 1, 1)
    return Outcome(objective.structure, optima, counts, errors)


def _finished(shared: tuple[Structure, Climber, dict[str, float], float], rough: Optimum) -> Optimum:
    structure, climber, smoothing, best = shared
    ascent = Ascent(Objective.of(structure, climber.sample, smoothing, rough.tilt), rough.coefficients)
    found = _continued(rough, ascent.climb(_ROUGH, climber.max_iterations))
    if found.converged and found.value > best - _RIVAL:
        found = _continued(rough, ascent.climb(TOLERANCE, climber.max_iterations))
    return found


def _continued(earlier: Optimum, ascent: Ascent) -> Optimum:
    """The ascent's optimum, with all the iterations since the start."""
    return replace(ascent.optimum(), iterations=earlier.iterations + ascent.all_iterations)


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
    return _roughly((begun if number % 2 else eased_in)(objective, refit.sample, rng), max_iterations)


def _regrown(shared: tuple[Refit, int], cut: tuple[Array, float]) -> Optimum:
    refit, max_iterations = shared
    return _roughly(cut_back(refit.objective(), *cut), max_iterations)


def _roughly(ascent: Ascent, max_iterations: int) -> Optimum:
    """The rough optimum, with the iterations of all the ascent's climbs."""
    return replace(ascent.climb(_ROUGH, max_iterations).optimum(), iterations=ascent.all_iterations)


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
