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
from bayes_spfa._analysis.checks.statistics import Check, View, all_checks
from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._data import Cells
from bayes_spfa._data.labels import Label
from bayes_spfa._execution.parallel import using_threads
from bayes_spfa._execution.progress import advance
from bayes_spfa._likelihood import Sample
from bayes_spfa._structure import Structure
from bayes_spfa._view.correlations import pair_sizes
from bayes_spfa._view.ensemble import Ensemble, central_interval
from bayes_spfa._view.outcomes import Outcomes
from bayes_spfa._view.simulation import limit_table, posterior_nodes, replicate
from bayes_spfa._view.variables import score_matrix, variable_labels

FLAG_LEVEL = 0.01
_MOST_VALUES = 50_000_000


@using_threads()
def predictive_checks(
    ensemble: Ensemble, categories: Sequence[Sequence[Label]], replicates: int, level: float, seed: int
) -> dict[str, pd.DataFrame]:
    """``categories`` holds each response's labels."""
    structure, sample = ensemble.structure, ensemble.sample
    persons = np.flatnonzero(sample.weights)
    if (size := len(persons) * len(variable_labels(structure))) > _MOST_VALUES:
        raise InputError(
            f"Predictive checks hold persons × variables in memory, here {size:,} values; the limit is "
            f"{_MOST_VALUES:,}. Check a fit to a random part of the persons."
        )
    rng, selective = np.random.default_rng(seed), routing.is_selective(structure, ensemble.point, sample)
    sample = sample.take(persons) if selective else sample
    persons, enough = (
        np.flatnonzero(sample.weights),
        pair_sizes(structure, sample) >= residuals.FEWEST_PERSONS,
    )
    seen = _view(structure, sample, persons)
    first = _paired_views(structure, ensemble.point, sample, seen, rng)[0] if selective else seen
    checks = all_checks(structure, first, sample.weights[persons], enough, categories)
    found: dict[str, list[Array]] = {name: [] for name in checks}
    chosen = np.linspace(0, len(ensemble.draws) - 1, replicates).round().astype(int)
    with np.errstate(divide="ignore", invalid="ignore"):
        for number, draw in enumerate(ensemble.draws[chosen]):
            advance("Predictive checks", number, replicates)
            if selective:
                pair = _paired_views(structure, draw, sample, seen, rng)
                values = [_paired_values(check, pair) for check in checks.values()]
            else:
                simulated = _view(structure, replicate(structure, draw, sample, rng), persons)
                values = [check.statistic(simulated) for check in checks.values()]
            for own, value in zip(found.values(), values, strict=True):
                own.append(value)
        advance("Predictive checks", replicates, replicates)
        tables = {}
        for name, check in checks.items():
            rows = np.array(found[name])
            stacked = _unpaired(check, rows, seen) if selective else np.vstack([check.statistic(seen), rows])
            tables[name] = _compare(check, stacked, level)
    if selective and structure.response_names:
        table = routed_item_fit(structure, ensemble.point, sample, level)
        tables["item_fit"] = table.assign(flagged=table["p_value"] <= FLAG_LEVEL)
    table = tables["residuals"]
    beyond = np.maximum(table["observed"] - table["upper"], table["lower"] - table["observed"])
    table["flagged"] = beyond > residuals.THRESHOLD
    return tables


def _view(structure: Structure, sample: Sample, persons: Array) -> View:
    return View(sample, score_matrix(structure, sample.take(persons)), sample.responses.take(persons).dense())


def _paired_views(
    structure: Structure, draw: Array, sample: Sample, seen: View, rng: np.random.Generator
) -> tuple[View, View]:
    """The data, and data simulated in the same cells, both at factors drawn from the persons' posteriors."""
    everyone, nodes = (
        np.arange(len(sample.weights)),
        posterior_nodes(structure, structure.tables(draw), sample, rng),
    )
    outcomes = Outcomes(structure, draw, limit_table(structure, sample))
    every_response = Cells.from_dense(np.zeros(seen.categories.shape))
    pool = replace(sample.without_cells(), responses=every_response)
    imputed, fresh = (
        score_matrix(structure, replicate(structure, draw, pool, rng, at))[:, len(structure.time_names) :]
        for at in (nodes, None)
    )
    completed = np.where(np.isnan(seen.categories), imputed, seen.scores[:, len(structure.time_names) :])
    simulated = _view(structure, replicate(structure, draw, sample, rng, nodes), everyone)
    return (
        replace(seen, outcomes=outcomes, nodes=nodes, completed=completed),
        replace(simulated, outcomes=outcomes, nodes=nodes, completed=fresh),
    )


def _paired_values(check: Check, pair: tuple[View, View]) -> Array:
    """The statistic, or the residual that stands for it, of the data and of the simulated data."""
    return (
        np.array([check.statistic(view) for view in pair])
        if check.residuals is None
        else check.residuals(*pair)
    )


def _unpaired(check: Check, values: Array, seen: View) -> Array:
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
    found = {"observed": values[0], "expected": expected, "lower": lower, "upper": upper}
    return labels.assign(**found, p_value=p_value, flagged=p_value <= FLAG_LEVEL)
