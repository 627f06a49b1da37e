"""A fit as ArviZ data. With a Potential PyMC cannot write these groups, so they are built here."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from bayes_spfa._analysis.scores.plausible import factor_draws
from bayes_spfa._basics.errors import DataWarning, InputError, warn_user
from bayes_spfa._basics.types import Array
from bayes_spfa._bayes.compat import SAMPLE_DIMS, inference_data
from bayes_spfa._bayes.extension import MOST_LOGLIK_BYTES
from bayes_spfa._data import Data
from bayes_spfa._execution.parallel import Executor
from bayes_spfa._families import FACTORS, KIND_NAMES, RESPONSES
from bayes_spfa._likelihood import Sample
from bayes_spfa._results.derived import sampled, with_derived
from bayes_spfa._results.draws import LIBRARY, Draws
from bayes_spfa._results.status import StatusResults
from bayes_spfa._view.variables import score_matrix
from bayes_spfa._view.view import View


def build(fit: StatusResults, draws: Draws, predictive: int, prior: int, persons: bool, seed: int) -> Any:
    sample, rng, extension = fit.model._sample, np.random.default_rng(seed), fit._extension
    inside = np.flatnonzero(sample.weights)
    with Executor() as executor:
        posterior = with_derived(fit, draws.coefficients, draws.variables, executor, of_persons=True)
        groups = {"posterior": posterior, "observed_data": _observed(fit)}
        try:
            loglik = weighted_loglik(fit).reshape(*draws.coefficients.shape[:2], -1)
        except InputError as error:
            warn_user(f"The group log_likelihood is left out. {error}", DataWarning)
        else:
            groups["log_likelihood"] = sampled(
                {"loglik": (("person",), loglik)}, person=person_labels(fit.data)[inside]
            )
        log_prior = draws.log_prior if extension is None else extension.arrays["log_prior"]
        for name, arrays in (("log_prior", log_prior), ("sample_stats", draws.statistics)):
            if arrays:
                groups[name] = sampled({str(key): ((), np.asarray(values)) for key, values in arrays.items()})
        if predictive:
            groups |= _predictive_groups(fit, draws, predictive, groups.get("log_likelihood"), rng)
        if prior:
            groups |= _prior_groups(fit, prior, rng, executor)
        if persons:
            # No variable can have a dimension's name, so the curves' dimensions give way.
            grids = {FACTORS[kind]: f"{FACTORS[kind]}_grid" for kind in fit._structure.kinds}
            groups |= {name: groups[name].rename(grids) for name in ("posterior", "prior") if name in groups}
            groups["posterior"] = groups["posterior"].assign(_persons(fit, draws, seed))
    if extension:
        groups["posterior"] = _with_added(groups["posterior"], extension.arrays["posterior"])
    attrs = {"inference_library": LIBRARY, "method": draws.method, "converged": int(fit.converged)}
    remarks = {"note": fit._caveats, "sampled_by": draws.library, "extension": extension and str(extension)}
    for group in groups.values():
        group.attrs |= attrs | {key: text for key, text in remarks.items() if text}
    return inference_data(groups)


def prior_only(fit: StatusResults, draws: int, seed: int) -> Any:
    with Executor() as executor:
        groups = _prior_groups(fit, draws, np.random.default_rng(seed), executor)
    return inference_data(groups | {"observed_data": _observed(fit)})


def check_loglik(fit: StatusResults) -> None:
    """That the pointwise values are known, and fit in memory."""
    inside = np.flatnonzero(fit.model._sample.weights)
    if (size := 8 * len(inside) * fit.n_draws) > MOST_LOGLIK_BYTES:
        raise InputError(
            f"The log-likelihoods of {len(inside):,} persons under {fit.n_draws:,} draws take {size / 1e9:.1f} GB; "
            f'the limit is {MOST_LOGLIK_BYTES / 1e9:.0f} GB. Take fewer draws, or compare with criterion="cv".'
        )
    fit._recorded_loglik()


def weighted_loglik(fit: StatusResults) -> Array:
    """(draws, persons in the fit). A person without data would make LOO fail, and adds nothing."""
    sample = fit._refit.sample  # with the cells that were fitted
    inside = np.flatnonzero(sample.weights)
    check_loglik(fit)
    persons = sample.take(inside)
    if (recorded := fit._recorded_loglik()) is not None:
        return recorded[:, inside] * persons.weights
    loglik = persons.person_loglik(fit._structure, _of_chains(fit._draws).reshape(fit.n_draws, -1))
    loglik *= persons.weights
    return loglik


def _of_chains(draws: Any) -> Array:
    """The coefficients to which importance sampling applies."""
    return draws.coefficients if draws.unadjusted is None else draws.unadjusted


def person_labels(data: Data) -> Array:
    """The ids, or row numbers from 1 where ids repeat."""
    return data.ids.to_numpy() if data.ids.is_unique else np.arange(1, data.n_persons + 1)


def _persons(fit: StatusResults, draws: Draws, seed: int) -> xr.Dataset:
    """A joint draw of each person's factors under each draw."""
    structure, persons, rng = (
        fit._structure,
        fit._with_evidence(fit.model._sample),
        np.random.default_rng(seed),
    )
    values = factor_draws(fit._ensemble, persons, fit.data.ids, np.arange(fit.n_draws), rng, structure)
    shape = *draws.coefficients.shape[:2], -1
    arrays = {factor.name: (("person",), values[factor.axis].reshape(shape)) for factor in structure.factors}
    return sampled(dict(arrays), person=person_labels(fit.data))


def _with_added(posterior: xr.Dataset, added: xr.Dataset) -> xr.Dataset:
    """The user's names stand. A derived quantity or a dimension of the package's that has one gains an underscore."""
    shared = {
        dim
        for dim in added.dims
        if dim in SAMPLE_DIMS or (dim in posterior.dims and posterior[dim].equals(added[dim]))
    }
    taken = (set(added.variables) | set(added.dims)) - shared
    return posterior.rename({name: f"{name}_" for name in taken if name in posterior.variables}).assign(
        added.data_vars
    )


def _prior_groups(
    fit: StatusResults, count: int, rng: np.random.Generator, executor: Executor
) -> dict[str, xr.Dataset]:
    posterior = fit._posterior
    draws = [posterior.prior_draw(rng) for _ in range(count)]
    coefficients, logs = (np.array([arrays]) for arrays in zip(*draws, strict=True))
    variables = posterior.hyperprior.by_key(np.exp(logs))
    simulated = (View(posterior.structure, draw, _in_fit(fit)).replicate(rng) for draw in coefficients[0])
    return {
        "prior": with_derived(fit, coefficients, variables, executor),
        "prior_predictive": _observations(fit, simulated),
    }


def _predictive_groups(
    fit: StatusResults, draws: Draws, count: int, log_likelihood: xr.Dataset | None, rng: np.random.Generator
) -> dict[str, xr.Dataset]:
    """LOO-PIT needs a prediction for each draw, and seeks the log-likelihood under the name of what is predicted.

    Those names are coordinates, so that LOO still finds one variable. A cell is left out with its whole person.
    """
    (chains, length), persons = draws.coefficients.shape[:2], _in_fit(fit)
    kept = np.unique(np.linspace(0, length - 1, -(-count // chains)).round().astype(int))
    view, chosen = View(fit._structure, fit._ensemble.point, persons), _of_chains(draws)[:, kept]
    samples = (view.at(draw).replicate(rng) for draw in chosen.reshape(-1, chosen.shape[-1]))
    groups = {"posterior_predictive": _observations(fit, samples, chains).assign_coords(draw=kept)}
    if log_likelihood is not None and len(kept) == length:
        loglik = log_likelihood["loglik"].variable
        coords = {"total_score": loglik} if RESPONSES in fit._structure.kinds else {}
        for kind in fit._structure.kinds:
            of_cells = loglik.to_numpy().astype(np.float32)[..., persons.cells(kind).person]
            coords[KIND_NAMES[kind]] = xr.Variable((*SAMPLE_DIMS, f"{KIND_NAMES[kind]}_cell"), of_cells)
        groups["log_likelihood"] = log_likelihood.assign_coords(coords)
    return groups


def _in_fit(fit: StatusResults) -> Sample:
    return fit._ensemble.view.in_fit().sample


def _observed(fit: StatusResults) -> xr.Dataset:
    return _observations(fit, [_in_fit(fit)]).squeeze(SAMPLE_DIMS, drop=True)


def _observations(fit: StatusResults, samples: Any, chains: int = 1) -> xr.Dataset:
    """A value per observed cell, so that the missing pattern is kept without NaN, and each person's total score."""
    structure, pattern = fit._structure, _in_fit(fit)
    labels = person_labels(fit.data)[fit.model._sample.weights > 0]
    are_whole = all(float(score).is_integer() for scores in structure.category_scores for score in scores)
    observed: dict[str, list[Array]] = {"time": [], "response": [], "total_score": []}
    for sample in samples:
        observed["time"].append(sample.times.value.astype(np.float32))
        observed["response"].append(sample.responses.value.astype(np.int8))
        totals = np.nansum(score_matrix(structure, sample)[:, len(structure.time_names) :], axis=1)
        observed["total_score"].append(totals.astype(np.int32) if are_whole else totals)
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
        arrays["total_score"] = ("person",), np.reshape(observed["total_score"], (chains, -1, len(labels)))
        coords["person"] = labels
    return sampled(arrays, **coords)
