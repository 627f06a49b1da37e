"""The statistics of the predictive checks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from bayes_spfa._analysis.checks import routing
from bayes_spfa._analysis.checks.routing import Feature
from bayes_spfa._basics.types import Array
from bayes_spfa._data.labels import Label
from bayes_spfa._families import RESPONSES
from bayes_spfa._likelihood import Sample
from bayes_spfa._structure import Structure
from bayes_spfa._view.correlations import FEWEST_PERSONS, pair_sizes, pairwise_correlations
from bayes_spfa._view.quantiles import quantile_cuts, weighted_quantiles
from bayes_spfa._view.variables import score_matrix, variable_labels

_TIME_QUANTILES = [0.05, 0.25, 0.5, 0.75, 0.95]
ABILITY_GROUPS = 5
_MOST_TOTALS = 40


@dataclass(frozen=True, eq=False)
class DataSet:
    """One data set, real or simulated. The fields after ``categories`` are set only in a selective design."""

    sample: Sample  # the persons who have a weight
    scores: Array  # (persons, variables)
    categories: Array  # (persons, responses)
    outcomes: Any = None  # of the draw of the model
    nodes: Any = None  # of the factors that were drawn
    completed: Array | None = None  # scores on every response, imputed where a person has none

    @classmethod
    def of(cls, structure: Structure, sample: Sample) -> DataSet:
        persons = sample if sample.weights.all() else sample.take(np.flatnonzero(sample.weights))
        return cls(persons, score_matrix(structure, persons), persons.responses.dense())


@dataclass(frozen=True)
class Check:
    labels: pd.DataFrame
    statistic: Callable[[DataSet], Array]  # a value for each label
    pooled_by: tuple[str, ...] = ()  # rows that share these labels get one χ²-like p-value
    #: What stands for the statistic in a selective design: its residuals in a pair of data sets, (2, labels).
    residuals: Callable[[DataSet, DataSet], Array] | None = None


def all_checks(
    structure: Structure, seen: DataSet, categories: Sequence[Sequence[Label]]
) -> dict[str, Check]:
    weights, enough = seen.sample.weights, pair_sizes(structure, seen.sample) >= FEWEST_PERSONS
    names, pairs = variable_labels(structure), np.nonzero(np.triu(enough, 1))
    labels = {"first": names[pairs[0]], "second": names[pairs[1]]}
    checks = {
        "residuals": _of_pairs(labels, routing.plain_features(structure), pairs),
        "nonlinear": _nonlinear(names, seen.scores, enough),
    }
    if structure.time_names:
        checks["times"] = _times(structure, weights)
    if structure.response_names:
        checks["categories"] = _categories(structure, weights, categories)
        checks["total_score"] = _total_score(structure, seen, weights)
    if structure.response_names and seen.nodes is None:  # a selective design has `routed_item_fit`
        checks["item_fit"] = _item_fit(structure, seen, weights)
    return checks


def _of_pairs(labels: dict[str, Any], features: list[Feature], pairs: Any) -> Check:
    """The correlations of some pairs of features."""

    def statistic(data: DataSet) -> Array:
        values = routing.feature_matrix(features, data.scores)
        return pairwise_correlations(data.sample.weights, lambda persons: values[persons])[0][pairs]

    def residuals(seen: DataSet, simulated: DataSet) -> Array:
        samples = seen.sample, simulated.sample
        return routing.conditional_residuals(seen.outcomes, features, samples, seen.nodes)[:, *pairs]

    return Check(pd.DataFrame(labels), statistic, residuals=residuals)


def _nonlinear(names: Array, observed: Array, enough: Array) -> Check:
    """Correlations in which one variable, or both, enters by how far its rank lies from the middle.

    They see a U-shaped mean and a shared spread, to which a linear correlation is blind.
    """
    features: list[Feature] = []
    quadratic: list[Feature] = []
    for variable, column in enumerate(observed.T):
        present = np.sort(column[~np.isnan(column)])
        knots = np.unique(present[np.linspace(0, len(present) - 1, 33).astype(int)] if len(present) else 0.0)
        twice_rank = np.searchsorted(present, knots) + np.searchsorted(present, knots, "right")
        rank: Any = partial(np.interp, xp=knots, fp=twice_rank / max(len(present), 1) - 1)  # from −1 to 1
        features.append((variable, rank))
        if len(knots) > 2:
            centre = np.mean(rank(present) ** 3) / np.mean(rank(present) ** 2)  # takes the linear part out
            quadratic.append((variable, partial(_quadratic, rank, float(centre))))
    features += quadratic
    variables = np.array([variable for variable, _ in features])
    is_square = np.arange(len(features)) >= len(names)
    is_nonlinear = (variables[:, None] < variables) & (is_square[:, None] | is_square)
    first, second = np.nonzero(is_nonlinear & enough[np.ix_(variables, variables)])
    order = np.lexsort((variables[second], variables[first]))
    first, second = first[order], second[order]
    names, terms = names[variables], np.where(is_square, "quadratic", "linear").astype(object)
    labels = {"first": names[first], "second": names[second], "term": terms[first] + " × " + terms[second]}
    return replace(_of_pairs(labels, features, (first, second)), pooled_by=("first", "second"))


def _quadratic(rank: Callable[[Array], Array], centre: float, scores: Array) -> Array:
    ranks = rank(scores)
    return ranks * (ranks - centre)


def _times(structure: Structure, weights: Array) -> Check:
    statistics = ["mean", "sd", "skew", "kurtosis", *(f"q{round(100 * q):02}" for q in _TIME_QUANTILES)]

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
    times = slice(len(structure.time_names))
    return Check(labels.to_frame(index=False), lambda data: np.ravel([*map(describe, data.scores.T[times])]))


def _categories(structure: Structure, weights: Array, labels: Sequence[Sequence[Label]]) -> Check:
    item, category = np.transpose([(k, c) for k, of_item in enumerate(labels) for c in range(len(of_item))])

    def statistic(data: DataSet) -> Array:
        return weights @ (data.categories[:, item] == category) / (weights @ ~np.isnan(data.categories))[item]

    names = np.array(structure.response_names, dtype=object)
    return Check(pd.DataFrame({"item": names[item], "category": [*chain(*labels)]}), statistic)


def _total_score(structure: Structure, seen: DataSet, weights: Array) -> Check:
    """The share of persons at each total over the responses that they have; many totals are binned.

    In a selective design such totals depend on the routing, so they are taken over all items, imputed where need be.
    """

    def responses(data: DataSet) -> Array:
        return data.scores[:, len(structure.time_names) :] if data.completed is None else data.completed

    weights = weights * ~np.isnan(responses(seen)).all(axis=1)
    totals = np.unique(np.nansum(responses(seen)[weights > 0], axis=1))
    totals = totals[:: -(-len(totals) // _MOST_TOTALS)]

    def statistic(data: DataSet) -> Array:
        bins = np.maximum(np.searchsorted(totals, np.nansum(responses(data), axis=1) + 1e-9) - 1, 0)
        return np.bincount(bins, weights, len(totals)) / weights.sum()

    return Check(pd.DataFrame({"total": totals}), statistic)


def _item_fit(structure: Structure, seen: DataSet, weights: Array) -> Check:
    """Each item's mean score in fifths of ability, measured by the mean of its domain's other, centred, scores."""
    first = len(structure.time_names)
    counts = np.maximum((~np.isnan(seen.categories)).sum(axis=0), 1)
    centres = np.nansum(seen.scores[:, first:], axis=0) / counts

    def measures(data: DataSet) -> Array:
        centred = data.scores[:, first:] - centres
        for factor in structure.curve_factors(RESPONSES):
            domain = centred[:, factor.positions]
            others = np.maximum((~np.isnan(domain)).sum(axis=1, keepdims=True) - 1, 1)
            centred[:, factor.positions] = (np.nansum(domain, axis=1, keepdims=True) - domain) / others
        return centred

    known = (column[~np.isnan(column)] for column in measures(seen).T)
    cuts = np.array([quantile_cuts(rest if len(rest) else np.zeros(1), ABILITY_GROUPS) for rest in known])

    def statistic(data: DataSet) -> Array:
        measure, values = measures(data), data.scores[:, first:]
        present = ~np.isnan(values)
        slots = (sum(measure > cut + 1e-9 for cut in cuts.T) + ABILITY_GROUPS * np.arange(len(cuts)))[present]
        mass, size = (weights[:, None] * present)[present], ABILITY_GROUPS * len(cuts)
        return np.bincount(slots, mass * values[present], size) / np.bincount(slots, mass, size)

    groups = range(1, ABILITY_GROUPS + 1)
    labels = pd.MultiIndex.from_product([structure.response_names, groups], names=["item", "ability_group"])
    return Check(labels.to_frame(index=False), statistic, ("item",))
