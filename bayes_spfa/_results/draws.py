"""Draws of the coefficients, and the three ways of getting them from a penalized estimate."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._bayes.extension import Extension
from bayes_spfa._bayes.posterior import Posterior
from bayes_spfa._bayes.posterior_target import PosteriorTarget
from bayes_spfa._bayes.sampling import Settings, expected_gradients, run_chains
from bayes_spfa._execution.checkpoint import Checkpoint
from bayes_spfa._execution.parallel import Executor, using_threads
from bayes_spfa._execution.progress import advance, announce, duration, logger
from bayes_spfa._pml.breakdown import explaining_breakdown
from bayes_spfa._pml.curvature import CURVATURE_STEPS, Curvature
from bayes_spfa._pml.em import Optimum
from bayes_spfa._pml.marginal import pulls, smoothing_precision
from bayes_spfa._pml.resampling import Bootstrap, Refit, replicate, sampling_units
from bayes_spfa._pml.standardising import standardising_step
from bayes_spfa._structure import Structure

Folder = str | Path | None
#: From a family's coordinates to the names of its dimensions.
Dims = Callable[[dict[str, list[Any]]], tuple[str, ...]]
LIBRARY = "bayes_spfa"

_DRAWS_AT_ONCE = 50
_SKEW_PROBES = 40
#: About the least and the most time of a bootstrap refit, in evaluations of its objective.
_REFIT_EVALUATIONS = (40, 200)


@dataclass(frozen=True, eq=False)
class Draws:
    method: str  # "bootstrap", "laplace", "nuts", or "external" for any other method of another library
    coefficients: Array  # (chains, draws, coefficients)
    seed: int | None
    failed: int = 0  # bootstrap refits that did not converge, and are left out
    repeats: Array | None = None  # (draws, persons), of the bootstrap
    variables: dict[str, Array] = field(default_factory=dict)  # the posterior's others: (chains, draws, …)
    log_prior: dict[str, Array] = field(default_factory=dict)
    statistics: dict[str, Array] = field(default_factory=dict)
    sampler: dict[str, Any] | None = None
    clipped: int = 0  # of Laplace draws: the directions in which the curvature was too flat to be used
    note: str = ""  # on how they were made, if new ones would be made otherwise
    library: str = ""  # that made them, if they come from outside
    extension: Extension | None = None  # of the model that they are of


def announce_work(
    refit: Refit, work: str, tasks: int, evaluations: tuple[int, int], executor: Executor
) -> None:
    """The time of so many tasks, each of so many evaluations, on this machine."""
    if not logger.isEnabledFor(logging.INFO) or executor.is_remote:
        return
    with using_threads():
        seconds = refit.objective().seconds(refit.start)
    quick = 2 * CURVATURE_STEPS * seconds
    advice = f"--method laplace, or fit.laplace(), answers in {'seconds' if quick < 90 else duration(quick)}."
    least, most = np.multiply(evaluations, seconds * np.ceil(tasks / executor.workers))
    announce(work, least, most, advice)


def bootstrap(
    refit: Refit, clusters: Array | None, replicates: int, seed: int, executor: Executor, folder: Folder
) -> Draws:
    units = sampling_units(refit.sample, clusters)
    if units.max() < 1:
        raise InputError(
            "All persons are in one cluster, so there is nothing to resample. Leave out cluster."
        )
    announce_work(refit, "The bootstrap", replicates, _REFIT_EVALUATIONS, executor)
    checkpoint = Checkpoint.of(folder, "bootstrap", refit.key, units, seed)
    shared = Bootstrap(refit, units, seed)
    outcomes = executor.map(replicate, shared, range(replicates), stage="Bootstrap", checkpoint=checkpoint)
    converged = [outcome for outcome in outcomes if outcome["converged"]]
    if len(converged) < 2:
        raise InputError(
            f"Only {len(converged)} of {replicates} bootstrap refits converged. Smooth more, or leave out items "
            "that few persons answered."
        )
    coefficients = refit.structure.as_stored(np.array([outcome["coefficients"] for outcome in converged]))
    repeats = np.array([outcome["repeats"] for outcome in converged])
    return Draws("bootstrap", coefficients[None], seed, replicates - len(converged), repeats)


def laplace(refit: Refit, chosen: tuple[str, ...], draws: int, seed: int) -> Draws:
    """Each draw has its own logs of the ``chosen`` λ, from their normal approximation, and the estimate
    follows them to first order (Kass & Steffey, 1989; Wood, Pya & Säfken, 2016).

    On the normal scale the posterior is skewed, and draws around its mode would give too low an η² and too steep
    time curves. So they are centred on its mean.
    """
    with Executor(), explaining_breakdown(refit.structure):
        curvature = Curvature(refit.objective(), refit.start, CURVATURE_STEPS)
        rng, batches = np.random.default_rng(seed), []
        pushes: Array = np.zeros((0, len(refit.start)))
        if chosen:
            root = np.linalg.cholesky(smoothing_precision(curvature, chosen))
            pushes = np.linalg.solve(root, pulls(curvature, chosen))
        skew = (
            curvature.skew_push(_SKEW_PROBES)
            if refit.structure.held_axes or refit.structure.on_normal_scale
            else 0.0
        )
        for done in range(0, draws, _DRAWS_AT_ONCE):
            noise = rng.standard_normal((min(_DRAWS_AT_ONCE, draws - done), len(pushes) + len(refit.start)))
            batches.append(curvature.draws(noise[:, len(pushes) :], skew + noise[:, : len(pushes)] @ pushes))
            advance("Laplace draws", done + len(noise), draws)
        coefficients = _standardised(refit, np.concatenate(batches), curvature)
    return Draws("laplace", refit.structure.as_stored(coefficients)[None], seed, clipped=curvature.clipped)


def nuts(
    posterior: Posterior, optima: Sequence[Optimum], settings: Settings, executor: Executor, folder: Folder
) -> Draws:
    announce_work(posterior, "Sampling", settings.chains, expected_gradients(settings), executor)
    target, checkpoint = PosteriorTarget(posterior), Checkpoint.of(folder, "nuts", posterior.key)
    values, statistics, summary = run_chains(target, target.starts(optima), settings, executor, checkpoint)
    coefficients = np.ascontiguousarray(values[..., : posterior.structure.size], dtype=float)
    with Executor():
        coefficients = _standardised(posterior, coefficients)
    others = posterior.other_variables(coefficients, posterior.log_sds(values).astype(float))
    return Draws("nuts", coefficients, settings.seed, 0, None, *others, statistics, summary)


def _standardised(refit: Refit, coefficients: Array, curvature: Curvature | None = None) -> Array:
    """In place, and to the precision in which they are stored."""
    draws = coefficients.reshape(-1, refit.structure.size)
    if (step := standardising_step(refit, draws, curvature)) is not None:
        for draw in draws:
            draw[:] = refit.structure.as_stored(draw + step)
    return coefficients


def labelled(
    structure: Structure, coefficients: Array, leading: tuple[str, ...], dims: Dims = tuple
) -> xr.Dataset:
    """Coefficient vectors (…, size) as a named array for each family."""
    arrays = {}
    coords: dict[str, Any] = {}
    for family, values in structure.split(coefficients):
        shape = (*coefficients.shape[:-1], *family.labelled_shape)
        arrays[family.label] = (*leading, *dims(family.coordinates)), values.reshape(shape)
        coords |= dict(zip(dims(family.coordinates), family.coordinates.values(), strict=True))
    return xr.Dataset(arrays, coords)


def unlabelled(structure: Structure, dataset: xr.Dataset, source: str, dims: Dims = tuple) -> Array:
    """The reverse of ``labelled``. Items are found by name."""
    batches = []
    for family in structure.families:
        coordinates = dict(zip(dims(family.coordinates), family.coordinates.values(), strict=True))
        try:
            array = dataset[family.label]
            # A variable that was made without dims has them in order, and no labels.
            is_named = not any(str(dim).startswith(f"{family.label}_dim_") for dim in array.dims)
            array = array.transpose(..., *coordinates) if is_named else array
            leading = array.shape[: array.ndim - len(coordinates)]
            if array.shape != (*leading, *family.labelled_shape):
                raise ValueError
            batches.append((array.sel(coordinates) if is_named else array).to_numpy().reshape(*leading, -1))
        except (KeyError, ValueError):
            raise InputError(
                f"{source} lacks {family.label!r} with the dimensions {list(coordinates)}."
            ) from None
    return np.concatenate(batches, axis=-1)
