"""What ``fit`` does: estimate in resumable steps, and write the output files."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Sequence
from operator import methodcaller
from pathlib import Path
from typing import Any

from bayes_spfa._api.model import Fit, Model, load
from bayes_spfa._basics.errors import InputError
from bayes_spfa._cli.options import Job
from bayes_spfa._data import Data
from bayes_spfa._data.output import csv_bytes
from bayes_spfa._execution.checkpoint import fingerprint, remove_checkpoints
from bayes_spfa._execution.parallel import Executor
from bayes_spfa._execution.progress import advance
from bayes_spfa._parts import Anchors, Covariates
from bayes_spfa._settings.spec import FitOptions
from bayes_spfa._storage import store
from bayes_spfa._storage.folder import CHECKPOINTS, SUMMARY, holds_fit, remove_fit
from bayes_spfa._structure import Structure
from bayes_spfa._version import __version__

REPORT = "report.html"
_USUAL_TABLES = ("scores", "residuals", "data_report", "data_report_details")
_PENALIZED = ".penalized"
_RESIDUAL_COLUMNS = ["first", "second", "residual", "lower", "upper", "flagged"]


def run(model: Model, job: Job, out: Path, workers: int | None = None, scheduler: str | None = None) -> Fit:
    """Steps, the penalized fit and the draws are checkpointed as they finish.

    A fit that the folder holds already is left for `write_outputs` to replace. Otherwise it gets each as it is ready.
    """
    checkpoints, is_new = out / CHECKPOINTS, not holds_fit(out)
    running: dict[str, Any] = {"workers": workers, "scheduler": scheduler, "checkpoint": checkpoints}
    options = {name: getattr(job, name) for name in FitOptions.declared()}
    count: dict[str, Any] = {} if job.draws is None else {"draws": job.draws}
    penalized = checkpoints / f"{_key(model, options, job.drop_flagged)}{_PENALIZED}"
    if (fit := _resumed(penalized)) is None:
        if job.drop_flagged:
            refits = count if job.method == "bootstrap" else {}
            fit = model.drop_flagged_times(**refits, **options, **running)
        else:
            fit = model.fit(**options, **running)
        if job.method != "pml":
            fit.save(penalized)
            if is_new:
                fit.save(out)
    if job.method == "nuts":
        fit = fit.sample(**count, chains=job.chains, seed=job.seed, **running)
    elif job.method == "laplace":
        fit = fit.laplace(**count, seed=job.seed)
    elif job.method == "pml":
        fit = fit.penalized
    elif fit.method != "bootstrap" or (job.draws or 100) != fit.n_draws:
        fit = fit.bootstrap(**count, seed=job.seed, **running)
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
        if fit.data.recipe.rapid_seconds:
            scores = scores.assign(effort=fit.effort()["effort"].to_numpy())
        usual = scores, residuals[_RESIDUAL_COLUMNS], fit.data.report, fit.data.report_details
        tables = dict(zip(_USUAL_TABLES, usual, strict=True))
        tables |= {name: make(fit) for name, make in _further_tables(fit._structure, fit.data).items()}
        outputs = {f"{name}.csv": csv_bytes(table) for name, table in tables.items()}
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
    tables = [*_USUAL_TABLES, *_further_tables(model._structure, model.data)]
    tables += ["dependence"] * bool(model.settings.get("dependent"))  # the fit may yet choose the items
    return [*(f"{name}.csv" for name in dict.fromkeys(tables)), SUMMARY, *[REPORT] * report]


def _further_tables(structure: Structure, data: Data) -> dict[str, Callable[[Fit], Any]]:
    """Those that apply, each with the call that makes it."""
    methods = ["items"]
    methods += ["groups", "contrasts", "dif"] if structure.n_groups else []
    methods += ["regression"] if (covariates := Covariates.of(structure)) and covariates.stated else []
    methods += ["item_regression"] if data.item_features is not None else []
    methods += ["dependence"] if structure.dependent else []
    methods += ["domains", "subscores"] if structure.specific_factors else []
    methods += ["population", "drift"] if Anchors.of(structure) else []
    splits = ["item", *["group"] * (data.groups is not None)] if data.recipe.rapid_seconds else []
    efforts = {f"effort_by_{split}": methodcaller("effort", by=split) for split in splits}
    return {**{name: methodcaller(name) for name in methods}, **efforts}


def summary(fit: Fit) -> dict[str, Any]:
    data = fit.data
    joint = bool(data.time_items and data.response_items)
    explained = fit.variance_explained().set_index("source").to_dict("index") if joint else None
    results = {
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
        "eta2": dict.fromkeys(("estimate", "lower", "upper", "p_value"))
        | (fit.eta2().to_dict() if joint else {}),
        "pacing": fit.pacing,
        "variance_explained": explained,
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
    results |= {"domains": fit.domains().to_dict("records")} if data.domains else {}
    results |= {"population": fit.population().to_dict("records")} if Anchors.of(fit._structure) else {}
    return results | ({"sampler": fit.sampler} if fit.sampler else {})


def _finite(value: Any) -> Any:
    """JSON has null where Python has NaN."""
    if isinstance(value, dict):
        return {key: _finite(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _key(model: Model, *steps: Any) -> str:
    meta, arrays = model.data._to_storage()
    values = [array.to_numpy() for array in arrays.variables.values()]
    plain = [array.tolist() if array.dtype == object else array for array in values]
    anchors = model._spec.anchors.identity if model._spec.anchors else []
    return fingerprint(__version__, meta, *plain, model.settings, steps, *anchors)


def _resumed(penalized: Path) -> Fit | None:
    """The fit that an interrupted run of this very job saved, if it is still there."""
    try:
        return load(penalized)._warned()
    except InputError:
        return None
