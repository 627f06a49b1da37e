"""Predictive checks: statistics of the data beside the same statistics of data simulated from the fit.

Whatever a statistic needs from the data (ranks, centres, cut points) is fixed from the observed data and then
applied to every simulated set alike.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_spfa._analysis import residuals
from bayes_spfa._analysis.ensemble import Ensemble, central_interval
from bayes_spfa._analysis.scores import weighted_quantiles
from bayes_spfa._analysis.simulation import replicate
from bayes_spfa._errors import InputError
from bayes_spfa._families import Structure
from bayes_spfa._parallel import using_threads
from bayes_spfa._progress import advance
from bayes_spfa._types import Array

FLAG_LEVEL = 0.01
_TIME_QUANTILES = [0.05, 0.25, 0.5, 0.75, 0.95]
_ABILITY_GROUPS = 5
_MOST_TOTALS = 40
_MOST_VALUES = 50_000_000


@dataclass(frozen=True)
class _Check:
    """``statistic`` maps a (persons, variables) matrix of scores and one of categories to a value per label."""

    labels: pd.DataFrame
    statistic: Callable[[Array, Array], Array]
    pooled_by: tuple[str, ...] = ()  # rows that share these labels get one χ²-like p-value


@using_threads()
def predictive_checks(
    ensemble: Ensemble, replicates: int, level: float, seed: int
) -> dict[str, pd.DataFrame]:
    structure, sample = ensemble.structure, ensemble.sample
    persons = np.flatnonzero(sample.weights)
    if (size := len(persons) * len(residuals.variable_labels(structure))) > _MOST_VALUES:
        raise InputError(
            f"Predictive checks hold persons × variables in memory, here {size:,} values; the limit is "
            f"{_MOST_VALUES:,}. Check a fit to a random part of the persons."
        )
    weights, scores = sample.weights[persons], residuals.score_matrix(structure, sample, persons)
    enough = residuals.pair_sizes(structure, sample) >= residuals.FEWEST_PERSONS
    checks = {
        "residuals": _correlations(structure, weights, enough),
        "nonlinear": _nonlinear(structure, scores, weights, enough),
    }
    if structure.time_names:
        checks["times"] = _times(structure, weights)
    if structure.response_names:
        checks["categories"] = _categories(structure, weights)
        checks["total_score"] = _total_score(structure, scores, weights)
        checks["item_fit"] = _item_fit(structure, scores, weights)

    rng, values = np.random.default_rng(seed), {name: [] for name in checks}  # type: ignore[var-annotated]
    chosen = np.linspace(0, len(ensemble.draws) - 1, replicates).round().astype(int)
    for number in range(replicates + 1):
        advance("Predictive checks", number, replicates)
        data = replicate(structure, ensemble.draws[chosen[number - 1]], sample, rng) if number else sample
        matrices = residuals.score_matrix(structure, data, persons), data.responses.take(persons).dense()
        with np.errstate(divide="ignore", invalid="ignore"):
            for name, check in checks.items():
                values[name].append(check.statistic(*matrices))
    tables = {name: _compare(check, np.array(values[name]), level) for name, check in checks.items()}
    table = tables["residuals"]
    beyond = np.maximum(table["observed"] - table["upper"], table["lower"] - table["observed"])
    table["flagged"] = beyond > residuals.THRESHOLD
    return tables


def _compare(check: _Check, values: Array, level: float) -> pd.DataFrame:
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


def _correlations(structure: Structure, weights: Array, enough: Array) -> _Check:
    names, pairs = residuals.variable_labels(structure), np.nonzero(np.triu(enough, 1))
    labels = pd.DataFrame({"first": names[pairs[0]], "second": names[pairs[1]]})
    return _Check(
        labels, lambda scores, _: residuals.pairwise_correlations(weights, scores.__getitem__)[0][pairs]
    )


def _nonlinear(structure: Structure, observed: Array, weights: Array, enough: Array) -> _Check:
    """Correlations in which one variable, or both, enters by how far its rank lies from the middle.

    They see a U-shaped mean and a shared spread, to which a linear correlation is blind.
    """
    names, knots, shapes = residuals.variable_labels(structure), [], []
    for column in observed.T:
        present = np.sort(column[~np.isnan(column)])
        at = (
            np.unique(present[np.linspace(0, len(present) - 1, 33).astype(int)])
            if len(present)
            else np.zeros(1)
        )
        rank = (np.searchsorted(present, at) + np.searchsorted(present, at, "right")) / max(
            len(present), 1
        ) - 1
        knots.append(at)
        shapes.append(rank)
    curved = np.flatnonzero([len(at) > 2 for at in knots])
    owner, is_square = np.r_[np.arange(len(names)), curved], np.arange(len(names) + len(curved)) >= len(names)
    ranks = [np.interp(observed[:, k], knots[k], shapes[k]) for k in curved]
    tilts = np.array(
        [np.nanmean(rank**3) / np.nanmean(rank**2) for rank in ranks]
    )  # takes the linear part out
    first, second = np.nonzero(
        (owner[:, None] < owner) & (is_square[:, None] | is_square) & enough[np.ix_(owner, owner)]
    )
    order = np.lexsort((owner[second], owner[first]))
    first, second = first[order], second[order]
    kinds = np.array(["linear", "quadratic"], dtype=object)[is_square.astype(int)]

    def statistic(scores: Array, _: Array) -> Array:
        linear = np.column_stack(
            [np.interp(*arguments) for arguments in zip(scores.T, knots, shapes, strict=True)]
        )
        linear[np.isnan(scores)] = np.nan
        columns = np.hstack([linear, linear[:, curved] * (linear[:, curved] - tilts)])
        return residuals.pairwise_correlations(weights, columns.__getitem__)[0][first, second]

    labels = {
        "first": names[owner[first]],
        "second": names[owner[second]],
        "term": kinds[first] + " × " + kinds[second],
    }
    return _Check(pd.DataFrame(labels), statistic, ("first", "second"))


def _times(structure: Structure, weights: Array) -> _Check:
    statistics = [
        "mean",
        "sd",
        "skew",
        "kurtosis",
        *(f"q{round(100 * share):02}" for share in _TIME_QUANTILES),
    ]

    def describe(column: Array) -> list[float]:
        seen = ~np.isnan(column)
        if not seen.any():
            return [np.nan] * len(statistics)
        values, mass = column[seen], weights[seen] / weights[seen].sum()
        centred = values - mass @ values
        squares = centred * centred
        sd = np.sqrt(mass @ squares)
        shape = [mass @ (squares * centred) / sd**3, mass @ (squares * squares) / sd**4]
        return [mass @ values, sd, *shape, *weighted_quantiles(values, mass, _TIME_QUANTILES)]

    labels = pd.MultiIndex.from_product([structure.time_names, statistics], names=["item", "statistic"])
    count = len(structure.time_names)
    return _Check(
        labels.to_frame(index=False), lambda scores, _: np.ravel([describe(c) for c in scores.T[:count]])
    )


def _categories(structure: Structure, weights: Array) -> _Check:
    sizes = [len(scores) for scores in structure.category_scores]
    item, category = (
        np.repeat(np.arange(len(sizes)), sizes),
        np.concatenate([np.arange(size) for size in sizes]),
    )

    def statistic(_: Array, categories: Array) -> Array:
        return weights @ (categories[:, item] == category) / (weights @ ~np.isnan(categories))[item]

    names = np.array(structure.response_names, dtype=object)
    return _Check(pd.DataFrame({"item": names[item], "category": category}), statistic)


def _total_score(structure: Structure, observed: Array, weights: Array) -> _Check:
    """The share of persons at each total over the responses that they have; many totals are binned."""
    first = len(structure.time_names)
    weights = weights * ~np.isnan(observed[:, first:]).all(axis=1)
    totals = np.unique(np.nansum(observed[weights > 0, first:], axis=1))
    totals = totals[:: -(-len(totals) // _MOST_TOTALS)]

    def statistic(scores: Array, _: Array) -> Array:
        bins = np.maximum(np.searchsorted(totals, np.nansum(scores[:, first:], axis=1) + 1e-9) - 1, 0)
        return np.bincount(bins, weights, len(totals)) / weights.sum()

    return _Check(pd.DataFrame({"total": totals}), statistic)


def _item_fit(structure: Structure, observed: Array, weights: Array) -> _Check:
    """Each item's mean score in fifths of ability, measured by the mean of the other, centred, scores."""
    first = len(structure.time_names)
    centres = np.nansum(observed[:, first:], axis=0) / np.maximum(
        (~np.isnan(observed[:, first:])).sum(axis=0), 1
    )

    def rest_scores(scores: Array) -> Array:
        centred = scores[:, first:] - centres
        others = np.maximum((~np.isnan(centred)).sum(axis=1, keepdims=True) - 1, 1)
        return (np.nansum(centred, axis=1, keepdims=True) - centred) / others

    shares = np.arange(1, _ABILITY_GROUPS) / _ABILITY_GROUPS
    cuts = np.array(
        [
            np.quantile(np.nan_to_num(rest[~np.isnan(rest)] if (~np.isnan(rest)).any() else rest), shares)
            for rest in rest_scores(observed).T
        ]
    )

    def statistic(scores: Array, _: Array) -> Array:
        rest, values = rest_scores(scores), scores[:, first:]
        seen = ~np.isnan(values)
        slots = (sum(rest > cut + 1e-9 for cut in cuts.T) + _ABILITY_GROUPS * np.arange(len(cuts)))[seen]
        mass, size = (weights[:, None] * seen)[seen], _ABILITY_GROUPS * len(cuts)
        return np.bincount(slots, mass * values[seen], size) / np.bincount(slots, mass, size)

    groups = range(1, _ABILITY_GROUPS + 1)
    labels = pd.MultiIndex.from_product([structure.response_names, groups], names=["item", "ability_group"])
    return _Check(labels.to_frame(index=False), statistic, ("item",))
