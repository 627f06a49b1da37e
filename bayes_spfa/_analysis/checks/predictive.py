"""Predictive checks: statistics of the data beside the same statistics of data simulated from the fit.

Whatever a statistic needs from the data (ranks, centres, cut points) is fixed from the observed data and then
applied to every simulated set alike.

If who got which item depends on the answers, fresh persons in the same cells would not resemble the real ones. Each
simulated set then has factors drawn from the real persons' posteriors, and each statistic is compared within that
pair (Gelman, Meng & Stern, 1996). ``routing`` says which statistics are valid there.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_spfa._analysis.checks import residuals, routing
from bayes_spfa._analysis.checks.routed_item_fit import routed_item_fit
from bayes_spfa._analysis.checks.statistics import Check, DataSet, all_checks
from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._data import Cells
from bayes_spfa._data.labels import Label
from bayes_spfa._execution.parallel import using_threads
from bayes_spfa._execution.progress import advance
from bayes_spfa._view.ensemble import Ensemble, central_interval
from bayes_spfa._view.variables import score_matrix, variable_labels
from bayes_spfa._view.view import View

FLAG_LEVEL = 0.01
_MOST_VALUES = 50_000_000


@using_threads()
def predictive_checks(
    ensemble: Ensemble, categories: Sequence[Sequence[Label]], replicates: int, level: float, seed: int
) -> dict[str, pd.DataFrame]:
    """``categories`` holds each response's labels."""
    structure, sample = ensemble.structure, ensemble.sample
    if (size := np.count_nonzero(sample.weights) * len(variable_labels(structure))) > _MOST_VALUES:
        raise InputError(
            f"Predictive checks hold persons × variables in memory, here {size:,} values; the limit is "
            f"{_MOST_VALUES:,}. Check a fit to a random part of the persons."
        )
    rng, selective = np.random.default_rng(seed), routing.is_selective(ensemble.view)
    seen = DataSet.of(structure, sample)
    ensemble = replace(ensemble, sample=seen.sample) if selective else ensemble
    checks = all_checks(structure, _paired(ensemble.view, seen, rng)[0] if selective else seen, categories)
    statistics: dict[str, list[Array]] = {name: [] for name in checks}
    with np.errstate(divide="ignore", invalid="ignore"):
        for number, view in enumerate(ensemble.views(replicates)):
            advance("Predictive checks", number, replicates)
            compared = _paired(view, seen, rng) if selective else [DataSet.of(structure, view.replicate(rng))]
            for name, check in checks.items():
                if selective and check.residuals:
                    statistics[name].append(check.residuals(*compared))
                else:
                    statistics[name].append(np.array([*map(check.statistic, compared)]))
        advance("Predictive checks", replicates, replicates)
        tables = {}
        for name, check in checks.items():
            rows = np.array(statistics.pop(name))
            stacked = _unpaired(check, rows, seen) if selective else np.vstack([check.statistic(seen), *rows])
            tables[name] = _compare(check, stacked, level)
    if selective and structure.response_names:
        table = routed_item_fit(ensemble.view, level)
        tables["item_fit"] = table.assign(flagged=table["p_value"] <= FLAG_LEVEL)
    table = tables["residuals"]
    beyond = np.maximum(table["observed"] - table["upper"], table["lower"] - table["observed"])
    table["flagged"] = beyond > residuals.THRESHOLD
    return tables


def _paired(view: View, seen: DataSet, rng: np.random.Generator) -> list[DataSet]:
    """The data, and data simulated in the same cells, both at factors drawn from the persons' posteriors."""
    structure, nodes, n_times = view.structure, view.posterior_nodes(rng), len(view.structure.time_names)
    pool = replace(view.sample.without_cells(), responses=Cells.from_dense(np.zeros(seen.categories.shape)))
    imputed = score_matrix(structure, view.replicate(rng, nodes, pool))[:, n_times:]
    fresh = score_matrix(structure, view.replicate(rng, None, pool))[:, n_times:]
    completed = np.where(np.isnan(seen.categories), imputed, seen.scores[:, n_times:])
    simulated = DataSet.of(structure, view.replicate(rng, nodes))
    return [
        replace(seen, outcomes=view.outcomes, nodes=nodes, completed=completed),
        replace(simulated, completed=fresh),
    ]


def _unpaired(check: Check, values: Array, seen: DataSet) -> Array:
    """From pairs (replicates, 2, statistics): one observed row, and replicates that lie as far from it as each
    simulated value does from its partner."""
    known = np.isfinite(values[:, 0])
    observed = np.where(known, values[:, 0], 0).sum(axis=0) / known.sum(axis=0)
    observed = observed if check.residuals is None else check.statistic(seen)
    return np.vstack([observed, observed + values[:, 1] - values[:, 0]])


def _compare(check: Check, values: Array, level: float) -> pd.DataFrame:
    """``values`` holds the observed statistics and then the replicates'."""
    known = np.isfinite(values[0]) & (np.isfinite(values[1:]).mean(axis=0) > 0.5)
    values, labels = values[:, known], check.labels[known].reset_index(drop=True)
    expected = np.nanmean(values[1:], axis=0)
    values = np.where(np.isfinite(values), values, expected)
    if check.pooled_by:
        squares = (values - values.mean(axis=0)) ** 2 / (values.var(axis=0) + 1e-24)
        keys = [labels[name] for name in check.pooled_by]
        pooled = pd.DataFrame(squares.T).groupby(keys).transform("sum").to_numpy().T
        p_value = (pooled >= pooled[0]).mean(axis=0)
    else:
        tails = (values >= values[0] - 1e-12).mean(axis=0), (values <= values[0] + 1e-12).mean(axis=0)
        p_value = np.minimum(2 * np.minimum(*tails), 1)
    lower, upper = central_interval(values[1:], level)
    columns = {"observed": values[0], "expected": expected, "lower": lower, "upper": upper}
    return labels.assign(**columns, p_value=p_value, flagged=p_value <= FLAG_LEVEL)
