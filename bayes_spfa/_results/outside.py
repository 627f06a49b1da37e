"""Draws of a PyMC model that a user may have extended: by the package's sampler, or from any other."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bayes_spfa._analysis.quantities import Reported
from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._bayes.compat import group_of
from bayes_spfa._bayes.density import LogDensity
from bayes_spfa._bayes.diagnostics import diagnose
from bayes_spfa._bayes.extension import CHANGED, GROUPS, PLAIN, POINTWISE, Extension
from bayes_spfa._bayes.posterior import Posterior
from bayes_spfa._bayes.sampling import Settings, expected_gradients
from bayes_spfa._execution.parallel import Executor
from bayes_spfa._families.hyperprior import SDS, sd_key
from bayes_spfa._results.draws import LIBRARY, Draws, Folder, announce_work, unlabelled
from bayes_spfa._structure import Structure

#: At so many draws a sampler's own log-density is compared with the plain model's, from which it may stray so far.
_COMPARED_DRAWS, _MOST_GAP = 8, 0.01


def extended_nuts(
    posterior: Posterior,
    reported: Reported,
    model: Any,
    settings: Settings,
    executor: Executor,
    folder: Folder,
) -> tuple[Draws, Structure]:
    """With the structure whose grid the draws need."""
    from bayes_spfa._pymc import inspection, recording, sampling

    inspected = inspection.Inspected(model, posterior, reported)
    announce_work(posterior, "Sampling", settings.chains, expected_gradients(settings), executor)
    chains, coefficients, values, doublings = sampling.sample(inspected, settings, executor, folder)
    extension, structure = recording.extension_of(inspected, values, doublings)
    variables = _other_variables(
        posterior, dict(zip((rv.name for rv in model.free_RVs), values, strict=True))
    )
    coefficients = _oriented(structure, coefficients, extension)
    log_prior = (
        {}
        if extension
        else posterior.other_variables(coefficients, _logs(posterior, variables, coefficients))[1]
    )
    facts = variables, log_prior, chains.statistics, chains.summary
    return Draws("nuts", coefficients, settings.seed, 0, None, *facts, extension=extension), structure


def from_idata(posterior: Posterior, reported: Reported, idata: Any, model: Any) -> Draws:
    """Without the PyMC model, only the draws tell whether it was extended."""
    try:
        drawn = group_of(idata, "posterior").transpose("chain", "draw", ...)
    except (KeyError, TypeError, ValueError):
        raise InputError("from_idata takes the result of pm.sample, which has a posterior group.") from None
    try:
        sampler = group_of(idata, "sample_stats")
    except KeyError:
        sampler = xr.Dataset()
    statistics = {
        str(name): array.to_numpy() for name, array in sampler.items() if array.dims == ("chain", "draw")
    }
    coefficients = unlabelled(posterior.structure, drawn, "The posterior", reported.dims).astype(float)
    variables = _other_variables(posterior, drawn)
    if model is None:
        extension = _inferred(posterior, reported, drawn, coefficients, variables, statistics)
        checked = list(extension.arrays["posterior"].values()) if extension else []
    else:
        from bayes_spfa._pymc import inspection, recording

        inspected = inspection.Inspected(model, posterior, reported)
        if lacking := [rv.name for rv in model.free_RVs if rv.name not in drawn]:
            raise InputError(f"The posterior lacks {lacking[0]!r}. Give the PyMC model that was sampled.")
        extension = recording.extension_of(
            inspected, [drawn[rv.name].to_numpy() for rv in model.free_RVs], 0
        )[0]
        checked = [drawn[rv.name] for rv in model.free_RVs if rv.name in inspected.added]
    coefficients = _oriented(posterior.structure, coefficients, extension)
    columns = [
        np.reshape(np.asarray(v, float), (*coefficients.shape[:2], -1))
        for v in (*variables.values(), *checked)
    ]
    values = np.dstack([coefficients, *columns])
    with Executor(1) as executor:
        summary = diagnose(
            values[..., np.ptp(values, axis=(0, 1)) > 0] if np.ptp(values) else values, statistics, executor
        )
    library = str(
        drawn.attrs.get("inference_library", sampler.attrs.get("inference_library", "another program"))
    )
    method = "nuts" if "diverging" in statistics else "external"
    draws = Draws(method, coefficients, None, variables=variables, statistics=statistics, sampler=summary)
    return replace(draws, library=library, extension=extension)


def _inferred(
    posterior: Posterior,
    reported: Reported,
    drawn: xr.Dataset,
    coefficients: Array,
    variables: dict[str, Array],
    statistics: dict[str, Array],
) -> Extension | None:
    known = {POINTWISE, *posterior.other_names, *(family.label for family in posterior.structure.families)}
    known |= {name for quantities in reported.differentiable() for name in quantities.dims}
    if (
        drawn.attrs.get("inference_library") == LIBRARY
    ):  # with more derived quantities, and another log-density
        if "extension" not in drawn.attrs:
            return None
        is_plain = False
    elif (logp := statistics.get("lp", statistics.get("logp"))) is not None:
        is_plain = _is_plain_density(posterior, coefficients, variables, logp)
    else:
        is_plain = POINTWISE not in drawn and all(name in known or str(name).endswith("__") for name in drawn)
    added = [str(name) for name in drawn if name not in known and not str(name).endswith("__")]
    if is_plain and not added:
        return None
    arrays = {group: xr.Dataset() for group in GROUPS}
    arrays["posterior"] = drawn[added].drop_vars(["chain", "draw"], errors="ignore").drop_attrs()
    if POINTWISE in drawn and not is_plain:
        arrays["pointwise"] = xr.Dataset(
            {POINTWISE: (("chain", "draw", "person"), drawn[POINTWISE].to_numpy())}
        )
    return Extension(
        tuple(added), () if is_plain else None, PLAIN if is_plain else CHANGED, partial(dict, arrays)
    )


def _is_plain_density(
    posterior: Posterior, coefficients: Array, variables: dict[str, Array], logp: Array
) -> bool:
    """Whether a sampler's log-density is the plain model's, up to a constant."""
    if any(name not in variables for name in posterior.other_names if name != SDS):
        return False
    density, logs, gaps = LogDensity.of(posterior), _logs(posterior, variables, coefficients), []
    for draw in np.linspace(0, logp.shape[1] - 1, _COMPARED_DRAWS).astype(int):
        batches = zip(posterior.priors, posterior.structure.split(coefficients[0, draw]), strict=True)
        with np.errstate(all="ignore"):
            free = [
                p.map.inverse(values) if p.OF_COEFFICIENTS else variables[p.name][0, draw]
                for p, (_, values) in batches
            ]
        gaps.append(logp[0, draw] - density(np.concatenate([*free, logs[0, draw]], axis=None))[0])
    return bool(np.ptp(gaps) < _MOST_GAP)


def _other_variables(posterior: Posterior, drawn: Any) -> dict[str, Array]:
    variables = {name: np.asarray(drawn[name]) for name in posterior.other_names if name in drawn}
    sds = variables.pop(SDS, None)
    return variables if sds is None else variables | posterior.hyperprior.by_key(sds)


def _logs(posterior: Posterior, variables: dict[str, Array], coefficients: Array) -> Array:
    """Of the random σ, (chains, draws, parameters). One that was not drawn is as it was chosen."""
    logs = np.tile(posterior.chosen_log_sds, (*coefficients.shape[:2], 1))
    for k, key in enumerate(map(sd_key, posterior.hyperprior.parameters)):
        logs[..., k] = np.log(variables[key]) if key in variables else logs[..., k]
    return logs


def _oriented(structure: Structure, coefficients: Array, extension: Extension | None) -> Array:
    """Another likelihood may tell a factor from its mirror image, so its draws stay as they are."""
    if extension and extension.likelihood != PLAIN:
        return coefficients
    return np.array([[structure.oriented(draw) for draw in chain] for chain in coefficients])
