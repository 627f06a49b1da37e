"""The bootstrap and cross-validation. Both resample by weights and start from a full-data estimate."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._execution.checkpoint import Result, fingerprint
from bayes_spfa._execution.parallel import Executor
from bayes_spfa._likelihood import Sample
from bayes_spfa._pml.em import maximise
from bayes_spfa._pml.metric import Metric
from bayes_spfa._pml.objective import NO_MULTIPLIERS, Multipliers, Objective, Smoothing
from bayes_spfa._pml.refinement import exact_if_leaking
from bayes_spfa._structure import Structure

#: Refits stop earlier than the estimate itself: what remains is far below their sampling noise.
_REFIT_TOLERANCE = 1e-3

GRIDS = {
    "times": 10.0 ** -np.arange(1, 7),
    "responses": 10.0 ** -np.arange(-1, 5),
    "copula": 10.0 ** -np.arange(2, 9),
}
_FACTORS = 10.0 ** np.arange(3, -2, -1)
FOLDS = 5


@dataclass(frozen=True, eq=False)
class Refit:
    """What every refit shares."""

    structure: Structure
    sample: Sample
    smoothing: Smoothing
    start: Array
    multipliers: Multipliers = field(default=NO_MULTIPLIERS, kw_only=True)  # of the start

    def objective(self) -> Objective:
        return Objective.of(self.structure, self.sample, self.smoothing, self.multipliers)

    def feasible(self, draws: Array) -> Array:
        """The nearest rows of coefficients that meet the constraints."""
        if not (metric := Metric(self.structure, self.start)).projectors:
            return draws
        objective = self.objective()
        metric.refresh(objective.information(objective(self.start)), objective.prior)
        return self.start + np.array([metric.feasible_step(self.start, draw - self.start) for draw in draws])

    @cached_property
    def key(self) -> str:
        """A fingerprint of the data, the model and the start."""
        structure, sample = self.structure, self.sample
        cells = [array for c in (sample.times, sample.responses) for array in (c.starts, c.variable, c.value)]
        names = [(family.label, family.names, family.size) for family in structure.families]
        settings = (
            dict(structure.family),
            structure.printed_penalty,
            structure.quadrature,
            structure.scale,
            sorted(structure.monotone),
            type(structure),
            structure.truncated,
            structure.guessing,
            structure.limits,
            dict(self.smoothing),
        )
        persons = (sample.times.marks, sample.groups, sample.covariates, sample.guessed, sample.weights)
        learnt = tuple(structure.warp or ())
        learnt += tuple(np.array(rounding) for rounding in structure.rounding if rounding)
        learnt += tuple(fact for part in structure.parts for fact in part.identity)
        return fingerprint(*cells, *persons, *learnt, self.start, names, settings)


def sampling_units(sample: Sample) -> Array:
    """Each person's cluster, or their own number, counted over the persons in the fit; −1 for the others."""
    inside = sample.weights > 0
    units = np.full(len(inside), -1)
    labels = np.flatnonzero(inside) if sample.clusters is None else sample.clusters[inside]
    units[inside] = np.unique(labels, return_inverse=True)[1]
    return units


def resample(units: Array, rng: np.random.Generator) -> Array:
    """How often each person is drawn, with their `sampling_units`."""
    count = units.max() + 1
    return np.where(units >= 0, np.bincount(rng.integers(count, size=count), minlength=count)[units], 0)


class Bootstrap(NamedTuple):
    """What all replicates share."""

    refit: Refit
    resample: Callable[[np.random.Generator], Array]
    seed: int


def replicate(shared: Bootstrap, number: int) -> Result:
    """One bootstrap refit, and how often it drew each person."""
    refit, seed = shared.refit, shared.seed
    repeats = shared.resample(np.random.default_rng([seed, number])).astype(np.uint8)
    objective = replace(refit, sample=refit.sample.resampled(repeats)).objective()
    objective = replace(objective, perturbation=(seed, number, 1))
    optimum = maximise(objective, refit.start, tolerance=_REFIT_TOLERANCE)
    coefficients = refit.structure.oriented(optimum.coefficients)
    return {"coefficients": coefficients, "repeats": repeats, "converged": np.array(optimum.converged)}


def assign_folds(units: Array, folds: int, seed: int) -> Array:
    """Each person's fold, −1 outside the fit. A cluster stays together."""
    count = units.max() + 1
    if not 2 <= folds <= count:
        raise InputError(
            f"Cannot make {folds} folds from {count} persons or clusters. Use from 2 to {count} folds."
        )
    return np.where(units >= 0, (np.random.default_rng(seed).permutation(count) % folds)[units], -1)


def held_out_loglik(
    refit: Refit, folds: Array, path: Sequence[Smoothing], executor: Executor, stage: str
) -> tuple[Array, Array]:
    """Each person's log-likelihood under the fit to the other folds, (path, persons), and whether all
    folds converged, (path,). Along the path each fit starts from the one before."""
    results = executor.map(_fold, _Folds(refit, folds, path), range(folds.max() + 1), stage=stage)
    logliks, converged = zip(*results, strict=True)
    return np.sum(logliks, axis=0), np.all(converged, axis=0)


def fold_risks(loglik: Array, weights: Array, folds: Array) -> Array:
    """Minus the weighted mean of (…, persons) log-likelihoods in each fold, (…, folds)."""
    members = (folds[:, None] == np.arange(folds.max() + 1)) * weights[:, None]
    return -(loglik @ members) / members.sum(axis=0)


def select_by_risk(refit: Refit, role: str, folds: Array, executor: Executor) -> tuple[Smoothing, list[Any]]:
    """One stage of the selection: the smoothest parameters within one SE, and a row per point of the grid.

    The uniform scale has the paper's grid. On the normal scale a role's parameters move together, from where they are.
    """
    if refit.structure.scale == "uniform":
        changes = [{role: float(value)} for value in GRIDS[role]]
    else:
        names = refit.structure.roughness_names(role)
        changes = [{name: float(factor * refit.smoothing[name]) for name in names} for factor in _FACTORS]
    path = [{**refit.smoothing, **change} for change in changes]
    start = maximise(Objective.of(refit.structure, refit.sample, path[0]), refit.start, tolerance=0.1)
    refit = replace(refit, start=start.coefficients, multipliers=start.multipliers)
    loglik, converged = held_out_loglik(refit, folds, path, executor, f"Cross-validating the {role}")
    risks = fold_risks(loglik, refit.sample.weights, folds)
    mean, error = risks.mean(axis=1), risks.std(axis=1, ddof=1) / np.sqrt(risks.shape[1])
    best = int(np.argmin(mean))
    chosen = int(np.argmax(mean <= mean[best] + error[best]))
    return path[chosen], [
        {
            "part": role,
            "smoothing": smoothing[role],
            "risk": float(mean[row]),
            "se": float(error[row]),
            "minimum": row == best,
            "chosen": row == chosen,
            "converged": bool(converged[row]),
        }
        for row, smoothing in enumerate(path)
    ]


class _Folds(NamedTuple):
    """What all folds share."""

    refit: Refit
    folds: Array  # from `assign_folds`
    path: Sequence[Smoothing]


def _fold(shared: _Folds, fold: int) -> tuple[Array, list[bool]]:
    refit, folds, path = shared
    structure, coefficients = refit.structure, refit.start
    objective = replace(refit, sample=refit.sample.subset(folds != fold)).objective()
    held = np.flatnonzero(folds == fold)
    likelihood = refit.sample.likelihood(structure, persons=held)
    loglik, converged = np.zeros((len(path), len(folds))), []
    for row, smoothing in zip(loglik, path, strict=True):
        optimum = maximise(replace(objective, smoothing=smoothing), coefficients, tolerance=_REFIT_TOLERANCE)
        objective, coefficients = objective.with_multipliers(optimum.multipliers), optimum.coefficients
        if (exact := exact_if_leaking(structure, coefficients)) is structure:
            row[held] = likelihood.loglik(structure.tables(coefficients))
        else:
            row[held] = refit.sample.likelihood(exact, persons=held).loglik(exact.tables(coefficients))
        converged.append(optimum.converged and exact is structure)
    return loglik, converged
