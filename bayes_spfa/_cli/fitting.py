"""What ``fit`` does: estimate in resumable steps, and write the output files."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bayes_spfa._api.loading import load
from bayes_spfa._api.model import Fit, Model
from bayes_spfa._basics.errors import InputError
from bayes_spfa._data import Data
from bayes_spfa._data.output import csv_bytes
from bayes_spfa._execution.checkpoint import fingerprint, remove_checkpoints
from bayes_spfa._execution.parallel import Executor
from bayes_spfa._execution.progress import advance
from bayes_spfa._parts import Anchors, Covariates
from bayes_spfa._storage import store
from bayes_spfa._storage.folder import CHECKPOINTS, SUMMARY, holds_fit, remove_fit
from bayes_spfa._structure import Structure
from bayes_spfa._version import __version__

REPORT = "report.html"
_USUAL_TABLES = ("scores", "residuals", "data_report", "data_report_details")
_PENALIZED = ".penalized"
_RESIDUAL_COLUMNS = ["first", "second", "residual", "lower", "upper", "flagged"]


@dataclass(frozen=True)
class Job:
    method: str
    seed: int
    draws: int | None = None
    chains: int = 4
    starts: int | None = None
    max_iterations: int = 2000
    drop_flagged: bool = False
    workers: int | None = None
    scheduler: str | None = None


def run(model: Model, job: Job, out: Path) -> Fit:
    """Steps, the penalized fit and the draws are checkpointed as they finish.

    A fit that the folder holds already is left for `write_outputs` to replace. Otherwise it gets each as it is ready.
    """
    if job.method == "nuts" and job.draws is not None and job.draws < 10:
        raise InputError(f"--draws must be at least 10 for NUTS, not {job.draws}.")
    checkpoints, is_new = out / CHECKPOINTS, not holds_fit(out)
    shared: dict[str, Any] = {"seed": job.seed, "workers": job.workers, "scheduler": job.scheduler}
    shared["checkpoint"] = checkpoints
    penalized = checkpoints / f"{_key(model, job)}{_PENALIZED}"
    if (fit := _resumed(penalized)) is None:
        options = {"starts": job.starts, "max_iterations": job.max_iterations, **shared}
        if job.drop_flagged:
            draws = job.draws if job.method == "bootstrap" and job.draws else 100
            fit = model.drop_flagged_times(draws, **options)
        else:
            fit = model.fit(**options)
        if job.method != "pml":
            fit.save(penalized)
            if is_new:
                fit.save(out)
    counts = () if job.draws is None else (job.draws,)
    if job.method == "nuts":
        fit = fit.sample(*counts, chains=job.chains, **shared)
    elif job.method == "laplace":
        fit = fit.laplace(*counts, seed=job.seed)
    elif job.method == "pml":
        fit = fit.penalized
    elif fit.method != "bootstrap" or (job.draws or 100) != fit.n_draws:
        fit = fit.bootstrap(*counts, **shared)
    if is_new:
        fit.save(out)
    return fit


def write_outputs(
    fit: Fit, out: Path, *, report: bool, workers: int | None = None, inputs: Sequence[Path] = ()
) -> None:
    """The fit and all its outputs take the place of an earlier result together. Then its checkpoints go."""
    with Executor(workers) as executor:
        advance("Scores and residuals", 0, 1)
        scores, residuals, *_ = executor.together(
            fit.scores, fit.residual_correlations, fit.degrees_of_freedom, fit.summary
        )
        scores = (
            scores.assign(effort=fit.effort()["effort"].to_numpy())
            if fit.data.recipe.rapid_seconds
            else scores
        )
        tables = scores, residuals[_RESIDUAL_COLUMNS], fit.data.report, fit.data.report_details
        named = dict(zip(_USUAL_TABLES, tables, strict=True))
        named |= {name: getattr(fit, name)() for name in _further_tables(fit._structure)}
        named |= {name: fit.effort(by=by) for name, by in _effort_tables(fit.data).items()}
        outputs = {f"{name}.csv": csv_bytes(table) for name, table in named.items()}
        outputs[SUMMARY] = json.dumps(_finite(summary(fit)), indent=1, allow_nan=False).encode()
        advance("Scores and residuals", 1, 1)
        if report:
            from bayes_spfa._report import Jobs, report_html  # and with it Matplotlib

            outputs[REPORT] = report_html(fit, Jobs()).encode()
    store.save(fit, out, outputs, inputs)
    for penalized in (out / CHECKPOINTS).glob("[0-9a-f]" * 20 + _PENALIZED):
        if not penalized.is_symlink():
            remove_fit(penalized)
    remove_checkpoints(out / CHECKPOINTS)


def output_names(model: Model, *, report: bool) -> list[str]:
    """Those that a fit of this model may get, so that whatever is in their way is found before the work."""
    tables = [*_USUAL_TABLES, *_further_tables(model._structure), *_effort_tables(model.data)]
    tables += ["dependence"] * bool(model.settings.get("dependent"))  # the fit may yet choose the items
    return [*(f"{name}.csv" for name in dict.fromkeys(tables)), SUMMARY, *[REPORT] * report]


def _further_tables(structure: Structure) -> list[str]:
    """The methods of a fit that apply to it."""
    applies = {
        "items": True,
        "groups": structure.n_groups,
        "contrasts": structure.n_groups,
        "dif": structure.n_groups,
        "regression": (covariates := Covariates.of(structure)) and covariates.stated,
        "dependence": structure.dependent,
        "domains": structure.specific_factors,
        "subscores": structure.specific_factors,
        "population": Anchors.of(structure),
        "drift": Anchors.of(structure),
    }
    return [name for name, part in applies.items() if part]


def _effort_tables(data: Data) -> dict[str, str]:
    """Their names, and what each is by."""
    splits = ["item", *["group"] * (data.groups is not None)] if data.recipe.rapid_seconds else []
    return {f"effort_by_{by}": by for by in splits}


def summary(fit: Fit) -> dict[str, Any]:
    data = fit.data
    joint = bool(data.time_items and data.response_items)
    found = {
        "method": fit.method,
        "n_persons": data.n_persons,
        "n_responses": len(data.response_items),
        "n_times": len(data.time_items),
        "n_draws": fit.n_draws,
        "converged": fit.converged,
        "problems": fit.problems,
        "notes": fit.notes,
        "shortcuts": fit.shortcuts,
        "loglik": fit.loglik,
        "penalized_loglik": fit.penalized_loglik,
        "scale": fit.scale,
        "smoothing": fit.smoothing,
        "eta2": fit.eta2().to_dict() if joint else dict.fromkeys(("estimate", "lower", "upper")),
        "pacing": fit.pacing,
        "variance_explained": fit.variance_explained().set_index("source").to_dict("index")
        if joint
        else None,
        "mean_precision": fit.precision()["mean"].to_dict() if data.response_items else None,
        "reliability": fit.reliability().to_dict(),
        "edf": fit.degrees_of_freedom().to_dict(),
        "aic": fit.aic,
        "optima": fit.optima.to_dict("records"),
        "quadrature": fit.quadrature,
        "risks": fit.risks.to_dict("records"),
        "dropped": fit.dropped.to_dict("records"),
        "seconds": fit.seconds,
        "seeds": fit.seeds,
        "version": __version__,
    }
    found |= {"domains": fit.domains().to_dict("records")} if data.domains else {}
    found |= {"population": fit.population().to_dict("records")} if Anchors.of(fit._structure) else {}
    return found | ({"sampler": fit.sampler} if fit.sampler else {})


def _finite(value: Any) -> Any:
    """JSON has null where Python has NaN."""
    if isinstance(value, dict):
        return {key: _finite(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_finite(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _key(model: Model, job: Job) -> str:
    meta, arrays = model.data._to_storage()
    values = [own.to_numpy() for own in arrays.variables.values()]
    plain = [array.tolist() if array.dtype == object else array for array in values]
    steps = job.seed, job.starts, job.max_iterations, job.drop_flagged
    anchors = model._spec.anchors.identity if model._spec.anchors else []
    return fingerprint(__version__, meta, *plain, model.settings, steps, *anchors)


def _resumed(penalized: Path) -> Fit | None:
    """The fit that an interrupted run of this very job saved, if it is still there."""
    try:
        return load(penalized)._warned()
    except InputError:
        return None
