"""A fit as ArviZ data. With a Potential PyMC cannot write these groups, so they are built here."""

from __future__ import annotations

from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr

from bayes_spfa._analysis.items import curves
from bayes_spfa._analysis.populations import domains
from bayes_spfa._basics.errors import DataWarning, InputError, warn_user
from bayes_spfa._basics.types import Array
from bayes_spfa._bayes.compat import inference_data
from bayes_spfa._data import Data
from bayes_spfa._execution.parallel import using_threads
from bayes_spfa._families import FACTORS, KIND_NAMES, RESPONSES
from bayes_spfa._parts import Domains
from bayes_spfa._parts.pacing import summaries
from bayes_spfa._results.draws import Draws, labelled
from bayes_spfa._results.status import StatusResults
from bayes_spfa._structure import Structure
from bayes_spfa._view import association
from bayes_spfa._view.variables import score_matrix
from bayes_spfa._view.view import View

SAMPLE_DIMS = ("chain", "draw")
MOST_LOGLIK_BYTES = 4e9
_GRID = np.linspace(-2, 2, 9)


def build(fit: StatusResults, draws: Draws, predictive: int, prior: int, seed: int) -> Any:
    structure, sample, rng = fit._structure, fit.model._sample, np.random.default_rng(seed)
    with using_threads():
        groups = {
            "posterior": _parameters(structure, draws.coefficients, draws.variables),
            "observed_data": _observed(fit),
        }
        try:
            loglik = weighted_loglik(fit).reshape(*draws.coefficients.shape[:2], -1)
        except InputError as error:
            warn_user(f"The group log_likelihood is left out. {error}", DataWarning)
        else:
            persons = _person_labels(fit.data)[sample.weights > 0]
            groups["log_likelihood"] = _sampled({"loglik": (("person",), loglik)}, person=persons)
        for name, arrays in (("log_prior", draws.log_prior), ("sample_stats", draws.statistics)):
            if arrays:
                groups[name] = _sampled({key: ((), values) for key, values in arrays.items()})
        if predictive:
            chains, length = draws.coefficients.shape[:2]
            kept = np.unique(np.linspace(0, length - 1, -(-predictive // chains)).round().astype(int))
            chosen = draws.coefficients[:, kept].reshape(-1, structure.size)
            samples = (View(structure, draw, sample).replicate(rng) for draw in chosen)
            groups["posterior_predictive"] = _observations(fit, samples, chains).assign_coords(draw=kept)
        if prior:
            groups |= _prior_groups(fit, prior, rng)
    attrs = {"inference_library": "bayes_spfa", "method": draws.method, "converged": int(fit.converged)}
    for group in groups.values():
        group.attrs |= attrs | ({"note": fit._caveats} if fit._caveats else {})
    return inference_data(groups)


def prior_only(fit: StatusResults, draws: int, seed: int) -> Any:
    with using_threads():
        groups = _prior_groups(fit, draws, np.random.default_rng(seed))
    return inference_data(groups | {"observed_data": _observed(fit)})


def check_loglik_size(fit: StatusResults) -> None:
    inside = np.flatnonzero(fit.model._sample.weights)
    if (size := 8 * len(inside) * fit.n_draws) > MOST_LOGLIK_BYTES:
        raise InputError(
            f"The log-likelihoods of {len(inside):,} persons under {fit.n_draws:,} draws take {size / 1e9:.1f} GB; "
            f'the limit is {MOST_LOGLIK_BYTES / 1e9:.0f} GB. Take fewer draws, or compare with criterion="cv".'
        )


def weighted_loglik(fit: StatusResults) -> Array:
    """(draws, persons in the fit). A person without data would make LOO fail, and adds nothing."""
    sample = fit.model._sample
    inside = np.flatnonzero(sample.weights)
    check_loglik_size(fit)
    persons = sample.take(inside)
    loglik = persons.person_loglik(fit._structure, fit._ensemble.draws)
    loglik *= persons.weights
    return loglik


def _prior_groups(fit: StatusResults, count: int, rng: np.random.Generator) -> dict[str, xr.Dataset]:
    posterior = fit._posterior
    draws = [posterior.prior_draw(rng) for _ in range(count)]
    coefficients, logs = (np.array([arrays]) for arrays in zip(*draws, strict=True))
    variables = {name: np.exp(logs[..., k]) for k, name in enumerate(posterior.hyperprior.names)}
    simulated = (View(posterior.structure, draw, posterior.sample).replicate(rng) for draw in coefficients[0])
    return {
        "prior": _parameters(posterior.structure, coefficients, variables),
        "prior_predictive": _observations(fit, simulated),
    }


def _sampled(arrays: dict[str, tuple[tuple[str, ...], Array]], **coords: Any) -> xr.Dataset:
    """From arrays (chains, draws, …) and the names of their other dimensions."""
    variables = {name: ((*SAMPLE_DIMS, *dims), values) for name, (dims, values) in arrays.items()}
    dataset = xr.Dataset(variables, coords)
    return dataset.assign_coords({dim: np.arange(dataset.sizes[dim]) for dim in SAMPLE_DIMS})


def _parameters(structure: Structure, coefficients: Array, variables: dict[str, Array]) -> xr.Dataset:
    def by_draw(statistic: Any, *arguments: Any) -> Array:
        return np.array(
            [[statistic(structure, draw, *arguments) for draw in chain] for chain in coefficients]
        )

    named = labelled(structure, coefficients, SAMPLE_DIMS)
    arrays: dict[str, tuple[tuple[str, ...], Array]] = {}
    coords: dict[str, Any] = {FACTORS[kind]: _GRID for kind in structure.kinds}
    if structure.is_joint:
        measures = np.moveaxis(by_draw(association.measures), -1, 0)
        arrays |= {name: ((), measure) for name, measure in zip(association.MEASURES, measures, strict=True)}
        arrays["ability_given_slowness"] = ("slowness",), by_draw(association.ability_given_slowness, _GRID)
    for kind in structure.kinds:
        word = KIND_NAMES[kind]
        arrays[f"{word}_curve"] = (f"{word}_item", FACTORS[kind]), by_draw(curves.mean_curves, kind, _GRID)
        coords[f"{word}_item"] = list(structure.names(kind))
    if structure.tilting:
        arrays["pacing_loading"] = ("time_item",), by_draw(summaries.loadings)
    if structure.tilting and structure.is_joint:
        arrays["pacing_correlation"] = (), by_draw(summaries.with_ability)
    if part := Domains.of(structure):
        arrays["domain_correlation"] = ("domain_pair",), by_draw(domains.correlations)
        coords["domain_pair"] = [", ".join(pair) for pair in combinations(part.responses, 2)]
    for name, values in variables.items():
        dims = ("slowness_contrast", "ability_contrast")[: values.ndim - 2]
        arrays[name] = dims, values
        coords |= {dim: np.arange(1, values.shape[-1] + 1) for dim in dims}
    return _sampled(arrays, **coords).merge(named, compat="equals")


def _person_labels(data: Data) -> Array:
    """The ids, or row numbers from 1 where ids repeat."""
    return data.ids.to_numpy() if data.ids.is_unique else np.arange(1, data.n_persons + 1)


def _observed(fit: StatusResults) -> xr.Dataset:
    return _observations(fit, [fit.model._sample]).squeeze(SAMPLE_DIMS, drop=True)


def _observations(fit: StatusResults, samples: Any, chains: int = 1) -> xr.Dataset:
    """A value per observed cell, so that the missing pattern is kept without NaN, and each person's total score."""
    structure, pattern, labels = fit._structure, fit.model._sample, _person_labels(fit.data)
    answered = np.flatnonzero(pattern.responses.per_person)
    observed: dict[str, list[Array]] = {"time": [], "response": [], "total_score": []}
    for sample in samples:
        observed["time"].append(sample.times.value.astype(np.float32))
        observed["response"].append(sample.responses.value.astype(np.int8))
        if len(answered):
            scores = score_matrix(structure, sample.take(answered))[:, len(structure.time_names) :]
            observed["total_score"].append(np.nansum(scores, axis=1))
    arrays: dict[str, tuple[tuple[str, ...], Array]] = {}
    coords: dict[str, Any] = {}
    for kind in structure.kinds:
        name, cells = KIND_NAMES[kind], pattern.cells(kind)
        arrays[name] = (f"{name}_cell",), np.reshape(observed[name], (chains, -1, len(cells.value)))
        coords[f"{name}_cell"] = np.arange(len(cells.value))
        coords[f"{name}_cell_person"] = f"{name}_cell", labels[cells.person]
        items = np.array(structure.names(kind), dtype=object)
        coords[f"{name}_cell_item"] = f"{name}_cell", items[cells.variable]
    if RESPONSES in structure.kinds:
        totals = np.reshape(observed["total_score"], (chains, -1, len(answered)))
        arrays["total_score"] = ("respondent",), totals
        coords["respondent"] = labels[answered]
    return _sampled(arrays, **coords)
