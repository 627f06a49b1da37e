"""Comparing models by their predictions, and methods by their intervals."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_spfa._analysis.populations.design import SurveyDesign
from bayes_spfa._api.model import Fit
from bayes_spfa._basics.arguments import choice, seed_of, whole
from bayes_spfa._basics.errors import ConvergenceWarning, InputError, warn_user
from bayes_spfa._basics.types import Array
from bayes_spfa._bayes.compat import group_of, quiet_import
from bayes_spfa._bayes.extension import WITH_TERMS
from bayes_spfa._data.labels import listing
from bayes_spfa._execution.parallel import Executor
from bayes_spfa._families import KIND_NAMES
from bayes_spfa._pml.resampling import FOLDS, assign_folds, fold_risks, held_out_loglik, sampling_units
from bayes_spfa._results.idata import check_loglik
from bayes_spfa._view.ensemble import BOUNDS, LEVEL


def compare(
    fits: Mapping[str, Fit],
    *,
    criterion: str = "auto",
    folds: int = FOLDS,
    seed: int | None = 0,
    workers: int | None = None,
    scheduler: Any = None,
) -> pd.DataFrame:
    """Rank fits to the same data by their risk: minus the held-out log-likelihood per person.

    All families give densities of the same rescaled log times, so their risks are on one scale.

    Parameters
    ----------
    fits : dict of Fit
        Fits to the same persons, variables and sampling weights, by name.
    criterion : {"auto", "cv", "loo"}
        "cv" refits each model's penalized estimate, at its own smoothing, on shared folds. "loo" is
        Pareto-smoothed leave-one-out, and needs posteriors. "auto" is "loo" if every fit is one.
    folds : int
        Of the cross-validation.
    seed : int or None
        The same seed gives the same result. None takes a fresh one.
    workers : int, optional
        Local cores to use; all by default.
    scheduler : str or dask.distributed.Client, optional
        A Dask cluster to run on instead.

    Returns
    -------
    pandas.DataFrame
        Best first: ``risk`` and its ``se``; the ``difference`` from the best, with the ``difference_se`` of
        the paired persons (or clusters); ``criterion``; ``converged``. LOO adds ``elpd_loo``, ``p_loo`` and
        ``high_pareto_k``, the number of persons for whom it is unreliable. A ``note`` marks a fit whose scores are out
        of order, however low its risk.

    Examples
    --------
    >>> import bayes_spfa as bs
    >>> data = bs.read_data(bs.simulate(300, 6), id="id", responses="y_*", times="t_*")
    >>> fit = bs.Model(data, family="baseline").fit()
    >>> splines = bs.Model(data, basis=6).fit(starts=1)
    >>> sorted(bs.compare({"baseline": fit, "splines": splines}).index)
    ['baseline', 'splines']
    """
    first = _same_data(fits)
    posteriors = [fit._is_posterior for fit in fits.values()]
    if choice("criterion", criterion, ("auto", "cv", "loo")) == "auto":
        criterion = "loo" if all(posteriors) else "cv"
    if criterion == "loo" and not all(posteriors):
        raise InputError(
            f'LOO needs posteriors, and {list(fits)[posteriors.index(False)]!r} is none. Sample it, or use "cv".'
        )
    for name, fit in fits.items():
        if criterion == "cv" and fit._extension:
            raise InputError(
                f"Cross-validation refits the plain model, and that of {name!r} {fit._extension}. Sample every model, "
                'and use criterion="loo".'
            )
    sample = first.model._sample
    units, inside = sampling_units(sample), sample.weights > 0
    standard_error = partial(_standard_error, design=first._uncertainty.design)
    rows: dict[str, dict[str, Any]] = {}
    losses = {}
    with Executor(workers, scheduler) as executor:
        split = assign_folds(units, whole("folds", folds, 2), seed_of(seed)) if criterion == "cv" else units
        for name, fit in fits.items():
            if criterion == "loo":
                elpd, columns = _leave_one_out(fit)
                losses[name] = -elpd
                rows[name] = columns | {"se": standard_error(-elpd), "converged": fit.converged}
            else:
                stage = f"Folds of {name}"
                (loglik,), (converged,) = held_out_loglik(fit._refit, split, [fit.smoothing], executor, stage)
                losses[name] = -(loglik * sample.weights)[inside]
                error = fold_risks(loglik, sample.weights, split).std(ddof=1) / np.sqrt(folds)
                rows[name] = {"se": error, "converged": fit.converged and bool(converged)}
    best = min(losses.values(), key=np.sum)
    for name, loss in losses.items():
        rows[name]["risk"] = loss.sum() / sample.n
        rows[name]["difference"] = (loss - best).sum() / sample.n
        rows[name]["difference_se"] = standard_error(loss - best)
    table = pd.DataFrame.from_dict(rows, orient="index").assign(criterion=criterion).rename_axis("model")
    if any(notes := [" ".join(fit._order_warnings + _terms_notes(fit, fits)) for fit in fits.values()]):
        table["note"] = notes
    if not table["converged"].all():
        failed = listing(table.index[~table["converged"]])
        warn_user(f"The fit, or a fold's refit, did not converge for {failed}.", ConvergenceWarning)
    leading = ["risk", "se", "difference", "difference_se", "criterion", "converged"]
    return table[leading + [name for name in table if name not in leading]].sort_values("risk", kind="stable")


def compare_methods(fits: Mapping[str, Fit], level: float = LEVEL) -> pd.DataFrame:
    """Set fits to the same data side by side, such as the penalized one, bootstrap, Laplace and posterior.

    Parameters
    ----------
    fits : dict of Fit
        Fits to the same persons, variables and sampling weights, by name.
    level : float
        Of the central intervals.

    Returns
    -------
    pandas.DataFrame
        A row per fit: ``method`` and ``draws``; ``eta2`` with its ``_lower`` and ``_upper``; ``response_band_width``
        and ``time_band_width``, means over normal scores from −2 to 2; each factor's mean ``_sd`` and its scores'
        ``_agreement`` with the first fit's; ``seconds``; ``converged``; and ``note``, which is empty unless the
        scores are out of order or the intervals are known not to cover.
    """
    reference, grid, rows = _same_data(fits).scores(), np.linspace(-2, 2, 9), {}
    for name, fit in fits.items():
        row: dict[str, Any] = {"method": fit.method, "draws": fit.n_draws}
        if fit._structure.is_joint:
            row |= dict(
                zip(("eta2", "eta2_lower", "eta2_upper"), fit.eta2(level).reindex(BOUNDS), strict=True)
            )
        scores = fit.scores()
        for kind in reversed(fit._structure.kinds):
            bands = (fit.time_curves, fit.response_curves)[kind](grid, level)
            width = float((bands["upper"] - bands["lower"]).mean()) if fit.n_draws else np.nan
            row[f"{KIND_NAMES[kind]}_band_width"] = width
            for score in (factor.name for factor in fit._structure.factors_of(kind)):
                row[f"{score}_sd"] = scores[f"{score}_sd"].mean()
                if score in reference:
                    row[f"{score}_agreement"] = np.corrcoef(scores[score], reference[score])[0, 1]
        rows[name] = row | {"seconds": fit.seconds["fit"], "converged": fit.converged, "note": fit._caveats}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("fit")


def _terms_notes(fit: Fit, fits: Mapping[str, Fit]) -> list[str]:
    if fit._likelihood != WITH_TERMS or all(other._likelihood == WITH_TERMS for other in fits.values()):
        return []
    return [
        "Its risk includes its terms in the factors. If those are of further data, every model needs a term for them."
    ]


def _same_data(fits: Mapping[str, Fit]) -> Fit:
    """The first fit, after checking that all saw the same persons, variables and weights."""
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise InputError('Give the fits by name, as in {"spline": one_fit, "baseline": another}.')
    (first_name, first), *others = fits.items()
    for name, fit in others:
        if reason := _difference(first, fit):
            raise InputError(
                f"{first_name!r} and {name!r} were fitted to different data: {reason}. Fit both to the same Data."
            )
    return first


def _difference(first: Fit, second: Fit) -> str | None:
    one, other = first.data, second.data
    if one.n_persons != other.n_persons:
        return f"{one.n_persons:,} and {other.n_persons:,} persons"
    if one.recipe.thresholds != other.recipe.thresholds and len(one.times.value) != len(other.times.value):
        return "rapid sets different cells aside"
    for kind, names, other_names, cells, other_cells in (
        ("times", one.time_items, other.time_items, one.times, other.times),
        ("responses", one.response_items, other.response_items, one.responses, other.responses),
    ):
        if odd := sorted(set(names) ^ set(other_names)):
            return f"only one has the {kind} of {listing(odd)}"
        # The other's variables by their numbers in the first, and its cells in the first's order.
        variable = np.array([names.index(name) for name in other_names], dtype=int)[other_cells.variable]
        order = np.lexsort((variable, other_cells.person))
        if not (
            np.array_equal(cells.starts, other_cells.starts)
            and np.array_equal(cells.variable, variable[order])
            and np.allclose(cells.value, other_cells.value[order], rtol=0, atol=1e-9)
        ):
            return f"their {kind} differ, in value, in trimming or in the order of the persons"
    if not np.allclose(first.model._sample.weights, second.model._sample.weights):
        return "their weights differ"
    return None


def _standard_error(weighted_losses: Array, design: SurveyDesign) -> float:
    """Of the weighted mean loss."""
    total = design.weights.sum()
    residuals = weighted_losses - design.weights * weighted_losses.sum() / total
    return float(np.linalg.norm(design.of_whole.deviations(residuals)) / total)


def _leave_one_out(fit: Fit) -> tuple[Array, dict[str, Any]]:
    """Each person's weighted elpd, by ArviZ's Pareto-smoothed importance sampling (Vehtari, Gelman & Gabry, 2017)."""
    check_loglik(fit)
    groups = {name: group_of(fit.idata, name) for name in ("posterior", "log_likelihood")}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Estimated shape parameter")  # the table counts those persons
        loo = quiet_import("arviz_stats").loo(xr.DataTree.from_dict(groups), pointwise=True)
    unreliable = int((loo.pareto_k > loo.good_k).sum())
    return loo.elpd_i.to_numpy(), {"elpd_loo": loo.elpd, "p_loo": loo.p, "high_pareto_k": unreliable}
