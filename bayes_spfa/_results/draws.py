"""Draws of the coefficients, and the three ways of getting them from a penalized estimate."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import expit, logit

from bayes_spfa._analysis.populations.design import SurveyDesign
from bayes_spfa._analysis.populations.sandwich import design_ratios, sandwiched
from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._bayes.extension import PLAIN, POINTWISE, Extension
from bayes_spfa._bayes.posterior import Posterior
from bayes_spfa._bayes.posterior_target import PosteriorTarget
from bayes_spfa._bayes.sampling import Settings, expected_gradients, run_chains
from bayes_spfa._execution.checkpoint import Checkpoint
from bayes_spfa._execution.parallel import Executor, using_threads
from bayes_spfa._execution.progress import advance, announce, duration, logger
from bayes_spfa._pml.breakdown import explaining_breakdown
from bayes_spfa._pml.curvature import CURVATURE_STEPS, Curvature
from bayes_spfa._pml.em import Optimum
from bayes_spfa._pml.integrating import over_copula_smoothing
from bayes_spfa._pml.marginal import pulls, smoothing_precision
from bayes_spfa._pml.resampling import Bootstrap, Refit, replicate, resample, sampling_units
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
    unadjusted: Array | None = None  # the chains' own coefficients, if the others allow for a survey's design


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
    refit: Refit, design: SurveyDesign | None, replicates: int, seed: int, executor: Executor, folder: Folder
) -> Draws:
    """Under a design the refits' deviations are stretched, as resampling few clusters gives too little variance."""
    require_clusters(design)
    units, rows = sampling_units(refit.sample), design.rows if design and design.has_replicates else None
    announce_work(refit, "The bootstrap", replicates, _REFIT_EVALUATIONS, executor)
    checkpoint = Checkpoint.of(folder, "bootstrap", refit.key, units, rows, seed)
    shared = Bootstrap(
        refit, design.half if design and design.has_replicates else partial(resample, units), seed
    )
    outcomes = executor.map(replicate, shared, range(replicates), stage="Bootstrap", checkpoint=checkpoint)
    converged = [outcome for outcome in outcomes if outcome["converged"]]
    if len(converged) < 2:
        raise InputError(
            f"Only {len(converged)} of {replicates} bootstrap refits converged. Smooth more, or leave out items "
            "that few persons answered."
        )
    coefficients, repeats = (
        np.array([outcome[key] for outcome in converged]) for key in ("coefficients", "repeats")
    )
    if design:
        mean = coefficients.mean(axis=0)
        coefficients = refit.feasible(mean + design.stretch(repeats) * (coefficients - mean))
    return Draws(
        "bootstrap", refit.structure.as_stored(coefficients)[None], seed, replicates - len(converged), repeats
    )


def require_clusters(design: SurveyDesign | None) -> None:
    if design and not design.of_whole.freedom:
        raise InputError(
            "All persons are in one cluster, so nothing shows how far another sample would differ. Leave out cluster."
        )


def laplace(
    refit: Refit, chosen: tuple[str, ...], design: SurveyDesign | None, draws: int, seed: int
) -> Draws:
    """Each draw has its own logs of the ``chosen`` λ, from their normal approximation, and the estimate
    follows them to first order (Kass & Steffey, 1989; Wood, Pya & Säfken, 2016). The copula's are integrated out.

    On the normal scale the posterior is skewed, and draws around its mode would give too low an η² and too steep
    time curves. So they are centred on its mean.
    """
    require_clusters(design)
    with Executor(), explaining_breakdown(refit.structure):
        curvature = Curvature(refit.objective(), refit.start, CURVATURE_STEPS)
        rng, batches = np.random.default_rng(seed), []
        pushes: Array = np.zeros((0, len(refit.start)))
        of_copula = tuple(name for name in chosen if name in refit.structure.latent.penalties)
        if chosen := tuple(name for name in chosen if name not in of_copula):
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
        coefficients = np.concatenate(batches)
        if of_copula:
            coefficients = refit.feasible(over_copula_smoothing(coefficients, curvature, of_copula, rng))
        coefficients = _standardised(refit, coefficients, curvature)
        if design:
            coefficients = refit.feasible(sandwiched(coefficients, refit, curvature, design))
    return Draws("laplace", refit.structure.as_stored(coefficients)[None], seed, clipped=curvature.clipped)


def nuts(
    posterior: Posterior, optima: Sequence[Optimum], settings: Settings, executor: Executor, folder: Folder
) -> Draws:
    announce_work(posterior, "Sampling", settings.chains, expected_gradients(settings), executor)
    target, checkpoint = PosteriorTarget(posterior), Checkpoint.of(folder, "nuts", posterior.key)
    values, statistics, summary = run_chains(target, target.starts(optima), settings, executor, checkpoint)
    coefficients = np.ascontiguousarray(values[..., : posterior.structure.size], dtype=float)
    others = posterior.other_variables(coefficients, posterior.log_sds(values).astype(float))
    with Executor():
        coefficients = _standardised(posterior, coefficients)
    return Draws("nuts", coefficients, settings.seed, 0, None, *others, statistics, summary)


def for_design(draws: Draws, refit: Refit, design: SurveyDesign) -> Draws:
    """A posterior's draws, adjusted for it. An extension's coefficients take the adjustment of the plain model."""
    require_clusters(design)
    chains = draws.coefficients
    with Executor(), explaining_breakdown(refit.structure):
        curvature = Curvature(refit.objective(), refit.start, CURVATURE_STEPS)
        adjusted = refit.feasible(sandwiched(chains.reshape(-1, chains.shape[-1]), refit, curvature, design))
    extension = draws.extension
    extension = extension and replace(extension, compute=partial(_added_for_design, draws, refit, design))
    coefficients = refit.structure.as_stored(adjusted).reshape(chains.shape)
    return replace(draws, coefficients=coefficients, unadjusted=chains, extension=extension)


def _added_for_design(draws: Draws, refit: Refit, design: SurveyDesign) -> dict[str, xr.Dataset]:
    """Each added quantity is stretched by its own ratio: as a logit if it is a share, or as a log if above 0."""
    assert draws.extension is not None
    arrays, flat = draws.extension.arrays, draws.coefficients.reshape(-1, refit.structure.size)
    if POINTWISE in arrays["pointwise"]:
        logliks = arrays["pointwise"][POINTWISE].to_numpy().reshape(len(flat), -1)[:, design.inside]
    elif draws.extension.likelihood == PLAIN and arrays["posterior"]:
        logliks = refit.sample.take(np.flatnonzero(design.inside)).person_loglik(refit.structure, flat)
    else:
        return arrays

    def stretched(variable: xr.DataArray) -> xr.DataArray:
        if variable.dtype.kind != "f":
            return variable
        values = variable.to_numpy().reshape(len(flat), -1)
        is_positive = (values > 0).all()
        forth, back = (logit, expit) if is_positive and (values < 1).all() else (np.log, np.exp)
        values = forth(values) if is_positive else values
        values = values.mean(axis=0) + design_ratios(values, logliks, design) * (values - values.mean(axis=0))
        return variable.copy(data=(back(values) if is_positive else values).reshape(variable.shape))

    return arrays | {"posterior": arrays["posterior"].map(stretched)}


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
