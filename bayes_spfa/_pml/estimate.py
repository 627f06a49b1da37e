"""The penalized estimate from start to finish: quadrature, smoothing and several starts."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._execution.checkpoint import Checkpoint, Result, kept
from bayes_spfa._execution.parallel import Executor
from bayes_spfa._execution.progress import announce, logger
from bayes_spfa._likelihood import Sample
from bayes_spfa._pml import refinement
from bayes_spfa._pml.em import Optimum, maximise
from bayes_spfa._pml.marginal import FIRST_STRENGTH, choose_smoothing
from bayes_spfa._pml.multistart import STARTS, Climber, first_and_further, polished, rough_starts
from bayes_spfa._pml.objective import Objective, Smoothing
from bayes_spfa._pml.resampling import FOLDS, GRIDS, Refit, assign_folds, sampling_units, select_by_risk
from bayes_spfa._pml.resuming import for_fit, on_grid, packed, unpacked
from bayes_spfa._pml.smoothing import STRENGTHS, optimise_smoothing, rounded
from bayes_spfa._pml.starts import begun
from bayes_spfa._pml.subsample import subsample, without_outliers
from bayes_spfa._structure import Structure
from bayes_spfa._structure.batches import ROLES

#: The least and the most time of a fit with chosen parameters, in evaluations of its objective: of the search and the
#: starts, which a large file makes on a subsample, and of finishing them on all persons.
_EVALUATIONS, _FINISHING = (200, 4000), (50, 500)


@dataclass(frozen=True, eq=False)
class Estimate:
    structure: Structure  # with the quadrature that was used
    smoothing: Smoothing
    optima: tuple[Optimum, ...]  # distinct, best first
    starts: tuple[int, ...]  # how many starts reached each
    quadrature_errors: dict[str, float] | None  # None unless the quadrature was automatic
    risks: list[dict[str, Any]]  # of cross-validation, if it chose the smoothing
    smoothing_settled: bool
    subsample: int | None = None  # the persons on whom the starts were tried, if not all
    shortcuts: tuple[str, ...] = ()  # any others, a sentence each

    @property
    def best(self) -> Optimum:
        return self.optima[0]

    @cached_property
    def leaks(self) -> bool:
        """Whether a time's density escapes its normaliser."""
        return refinement.exact_if_leaking(self.structure, self.best.coefficients) is not self.structure


def estimate(
    structure: Structure,
    sample: Sample,
    *,
    smoothing: Mapping[str, float | str],
    auto_quadrature: bool,
    starts: int | None,
    seed: int,
    max_iterations: int,
    executor: Executor,
    checkpoint: Checkpoint | None = None,
) -> Estimate:
    """``smoothing`` gives each parameter a value, "auto" or "cv". ``starts`` of None is as many as the model needs."""
    if auto_quadrature:
        structure = refinement.first_guess(structure, sample)
    settings = dict(smoothing), auto_quadrature, sample.clusters, starts, seed, max_iterations
    checkpoint = for_fit(checkpoint, structure, sample, *settings)
    climber = Climber(sample, auto_quadrature, max_iterations, checkpoint)
    trial = regular = sample
    if structure.on_normal_scale and "cv" not in smoothing.values():
        trial = subsample(sample)
        regular = without_outliers(trial, structure)
    # The prior's precision n λ is what carries over between a subsample and the whole.
    growth = sample.n / trial.n
    rules = {name: rule if isinstance(rule, str) else rule * growth for name, rule in smoothing.items()}
    search = structure, rules, replace(climber, sample=regular), seed, executor, growth
    facts = unpacked(kept(checkpoint, "smoothing", partial(_choose_smoothing, *search)))
    parameters, risks, settled = facts["parameters"], facts["risks"], facts["settled"]
    if structure.on_normal_scale:
        # They are not rounded, as the least numerical error could then decide between two different fits.
        chosen = {name: parameters[name] / growth for name, rule in smoothing.items() if rule == "auto"}
        given = {name: rule for name, rule in smoothing.items() if not isinstance(rule, str)}
        parameters = {**parameters, **chosen, **given}
        on_trial = {name: parameter * growth for name, parameter in parameters.items()}
        rough = rough_starts(Refit(structure, trial, on_trial, np.zeros(0)), starts, seed, climber, executor)
        outcome = polished(Objective.of(structure, sample, parameters), rough, climber, executor)
    else:
        objective = Objective.of(on_grid(structure, facts["grid"]), sample, parameters)
        outcome = first_and_further(
            objective, facts["coefficients"], climber, starts or STARTS, seed, executor
        )
    structure, optima, counts, errors = outcome
    if not optima[0].converged:
        _require_finite(Objective.of(structure, sample, parameters, optima[0].multipliers), optima[0])
    oriented = [replace(optimum, coefficients=structure.oriented(optimum.coefficients)) for optimum in optima]
    persons = None if trial is sample else len(trial.weights)
    return Estimate(structure, parameters, tuple(oriented), tuple(counts), errors, risks, settled, persons)


def _require_finite(objective: Objective, optimum: Optimum) -> None:
    """An unfinished fit is still shown, but one that is not finite has nothing to show."""
    point = objective(optimum.coefficients)
    with np.errstate(all="ignore"):
        sums = optimum.value, point.value, point.gradient.sum(), *map(np.sum, objective.information(point))
    if not np.isfinite(sums).all():
        raise np.linalg.LinAlgError("the estimate is not finite")


def _choose_smoothing(
    structure: Structure,
    rules: Mapping[str, float | str],
    climber: Climber,
    seed: int,
    executor: Executor,
    growth: float,
) -> Result:
    """The ``parameters``, the ``risks``, whether the search ``settled``, its ``grid``; and ``coefficients`` near the
    optimum, which are empty if there was no search. The whole sample is ``growth`` times the climber's."""
    sample, settled = climber.sample, True
    risks: list[dict[str, Any]] = []
    papers = structure.scale == "uniform" and tuple(rules) == structure.smoothed_roles
    parameters = {name: (STRENGTHS[name][1] if papers else FIRST_STRENGTH) / sample.n for name in rules}
    parameters.update({name: value for name, value in rules.items() if not isinstance(value, str)})
    automatic, validated = (tuple(name for name in rules if rules[name] == rule) for rule in ("auto", "cv"))
    if not (automatic or validated):
        grid = vars(structure.quadrature)
        return packed(np.zeros(0), parameters=parameters, risks=risks, settled=settled, grid=grid)
    # A grid that cross-validation or the estimate goes on with must be fine. The search alone needs only a rough one.
    is_rough = bool(structure.tilting) and structure.on_normal_scale and not validated
    objective = Objective.of(refinement.rough(structure) if is_rough else structure, sample, parameters)
    ascent = begun(objective, sample, None)
    if logger.isEnabledFor(logging.INFO):
        evaluations = np.add(_EVALUATIONS, np.multiply(_FINISHING, growth))
        announce("The penalized fit", *(evaluations * objective.seconds(ascent.point.coefficients)))
    if is_rough:
        climber = replace(climber, auto_quadrature=False)
    climber.climb(ascent, 1e-2 if papers else 1.0)
    objective = ascent.objective
    if not papers:  # cross-validation starts from the automatic parameters
        if structure.tilting and structure.on_normal_scale and not is_rough:
            ascent.switch(replace(objective, structure=refinement.rough(objective.structure)))
        chosen, settled = choose_smoothing(ascent, automatic + validated)
        if not structure.on_normal_scale:
            chosen = {name: rounded(parameter) for name, parameter in chosen.items()}
        objective = objective.with_multipliers(ascent.point.multipliers).with_smoothing(chosen)
    coefficients = ascent.point.coefficients
    if validated:
        folds = assign_folds(sampling_units(sample), FOLDS, seed)
        for role in (role for role in GRIDS if role in validated):
            stage = _stage(objective, sample, coefficients, role)
            selected, rows = select_by_risk(stage, role, folds, executor)
            objective = replace(objective, smoothing=selected)
            risks += rows
        coefficients = maximise(objective, coefficients, tolerance=1e-2).coefficients
    if papers and automatic:
        selected, coefficients, settled = optimise_smoothing(objective, coefficients, automatic)
        objective = replace(objective, smoothing=selected)
    grid = vars(objective.structure.quadrature)
    return packed(coefficients, parameters=dict(objective.smoothing), risks=risks, settled=settled, grid=grid)


def _stage(objective: Objective, sample: Sample, coefficients: Array, role: str) -> Refit:
    """Times and responses are cross-validated in one-factor models, the copula in the joint one."""
    structure = objective.structure
    if role == "copula":
        return Refit(structure, sample, objective.smoothing, coefficients)
    alone = structure.only(kind := ROLES.index(role))
    return Refit(alone, sample.only(kind), objective.smoothing, alone.carried_over(structure, coefficients))
