"""The statistics of the predictive checks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_spfa._analysis.checks import routing
from bayes_spfa._analysis.scores.estimates import weighted_quantiles
from bayes_spfa._basics.types import Array
from bayes_spfa._data.labels import Label
from bayes_spfa._families import RESPONSES
from bayes_spfa._likelihood import Sample
from bayes_spfa._structure import Structure
from bayes_spfa._view.correlations import pairwise_correlations
from bayes_spfa._view.variables import variable_labels

_TIME_QUANTILES = [0.05, 0.25, 0.5, 0.75, 0.95]
ABILITY_GROUPS = 5
_MOST_TOTALS = 40


@dataclass(frozen=True, eq=False)
class View:
    """One data set, real or simulated. The fields after ``categories`` are set only in a selective design."""

    sample: Sample
    scores: Array  # (persons, variables)
    categories: Array  # (persons, responses)
    outcomes: Any = None  # of the draw of the model
    nodes: Any = None  # of the factors that were drawn
    completed: Array | None = None  # scores on every response, imputed where a person has none


@dataclass(frozen=True)
class Check:
    labels: pd.DataFrame
    statistic: Callable[[View], Array]  # a value for each label
    pooled_by: tuple[str, ...] = ()  # rows that share these labels get one χ²-like p-value
    #: What stands for the statistic in a selective design: its residuals in a pair of views, (2, labels).
    residuals: Callable[[View, View], Array] | None = None


def all_checks(
    structure: Structure, seen: View, weights: Array, enough: Array, categories: Sequence[Sequence[Label]]
) -> dict[str, Check]:
    """``enough`` says which pairs of variables have enough persons in common."""
    checks = {
        "residuals": _correlations(structure, weights, enough),
        "nonlinear": _nonlinear(structure, seen.scores, weights, enough),
    }
    if structure.time_names:
        checks["times"] = _times(structure, weights)
    if structure.response_names:
        checks["categories"] = _categories(structure, weights, categories)
        checks["total_score"] = _total_score(structure, seen, weights)
    if structure.response_names and seen.nodes is None:  # a selective design has `routed_item_fit`
        checks["item_fit"] = _item_fit(structure, seen, weights)
    return checks


def _of_pairs(
    labels: dict[str, Any],
    features: list[routing.Feature],
    pairs: Any,
    weights: Array,
    pooled_by: tuple[str, ...] = (),
) -> Check:
    """The correlations of some pairs of features."""

    def statistic(view: View) -> Array:
        return pairwise_correlations(weights, routing.feature_matrix(features, view.scores).__getitem__)[0][
            pairs
        ]

    def residuals(seen: View, simulated: View) -> Array:
        found = routing.conditional_residuals(
            seen.outcomes, features, (seen.sample, simulated.sample), seen.nodes
        )
        return found[:, pairs[0], pairs[1]]

    return Check(pd.DataFrame(labels), statistic, pooled_by, residuals)


def _correlations(structure: Structure, weights: Array, enough: Array) -> Check:
    names, pairs = variable_labels(structure), np.nonzero(np.triu(enough, 1))
    return _of_pairs(
        {"first": names[pairs[0]], "second": names[pairs[1]]},
        routing.plain_features(structure),
        pairs,
        weights,
    )


def _nonlinear(structure: Structure, observed: Array, weights: Array, enough: Array) -> Check:
    """Correlations in which one variable, or both, enters by how far its rank lies from the middle.

    They see a U-shaped mean and a shared spread, to which a linear correlation is blind.
    """
    names, knots, shapes = variable_labels(structure), [], []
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
    centres = np.array(
        [np.nanmean(rank**3) / np.nanmean(rank**2) for rank in ranks]
    )  # takes the linear part out
    first, second = np.nonzero(
        (owner[:, None] < owner) & (is_square[:, None] | is_square) & enough[np.ix_(owner, owner)]
    )
    order = np.lexsort((owner[second], owner[first]))
    first, second = first[order], second[order]
    kinds = np.array(["linear", "quadratic"], dtype=object)[is_square.astype(int)]

    linear: list[Callable[..., Any]] = [
        partial(np.interp, xp=at, fp=shape) for at, shape in zip(knots, shapes, strict=True)
    ]

    def quadratic(rank: Callable[[Array], Array], centre: float, scores: Array) -> Array:
        return (ranks := rank(scores)) * (ranks - centre)

    features: list[routing.Feature] = list(enumerate(linear))
    features += [
        (k, partial(quadratic, linear[k], centre)) for k, centre in zip(curved.tolist(), centres, strict=True)
    ]
    labels = {
        "first": names[owner[first]],
        "second": names[owner[second]],
        "term": kinds[first] + " × " + kinds[second],
    }
    return _of_pairs(labels, features, (first, second), weights, ("first", "second"))


def _times(structure: Structure, weights: Array) -> Check:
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
    return Check(
        labels.to_frame(index=False), lambda view: np.ravel([describe(c) for c in view.scores.T[:count]])
    )


def _categories(structure: Structure, weights: Array, labels: Sequence[Sequence[Label]]) -> Check:
    sizes = [len(scores) for scores in structure.category_scores]
    item, category = (
        np.repeat(np.arange(len(sizes)), sizes),
        np.concatenate([np.arange(size) for size in sizes]),
    )

    def statistic(view: View) -> Array:
        return weights @ (view.categories[:, item] == category) / (weights @ ~np.isnan(view.categories))[item]

    names = np.array(structure.response_names, dtype=object)
    return Check(
        pd.DataFrame({"item": names[item], "category": [label for own in labels for label in own]}), statistic
    )


def _total_score(structure: Structure, seen: View, weights: Array) -> Check:
    """The share of persons at each total over the responses that they have; many totals are binned.

    In a selective design such totals depend on the routing, so they are taken over all items, imputed where need be.
    """

    def responses(view: View) -> Array:
        return view.scores[:, len(structure.time_names) :] if view.completed is None else view.completed

    weights = weights * ~np.isnan(responses(seen)).all(axis=1)
    totals = np.unique(np.nansum(responses(seen)[weights > 0], axis=1))
    totals = totals[:: -(-len(totals) // _MOST_TOTALS)]

    def statistic(view: View) -> Array:
        bins = np.maximum(np.searchsorted(totals, np.nansum(responses(view), axis=1) + 1e-9) - 1, 0)
        return np.bincount(bins, weights, len(totals)) / weights.sum()

    return Check(pd.DataFrame({"total": totals}), statistic)


def _item_fit(structure: Structure, seen: View, weights: Array) -> Check:
    """Each item's mean score in fifths of ability, measured by the mean of its domain's other, centred, scores."""
    first = len(structure.time_names)
    centres = np.nansum(seen.scores[:, first:], axis=0) / np.maximum(
        (~np.isnan(seen.categories)).sum(axis=0), 1
    )

    def measures(view: View) -> Array:
        centred = view.scores[:, first:] - centres
        for factor in structure.curve_factors(RESPONSES):
            own = centred[:, factor.positions]
            others = np.maximum((~np.isnan(own)).sum(axis=1, keepdims=True) - 1, 1)
            centred[:, factor.positions] = (np.nansum(own, axis=1, keepdims=True) - own) / others
        return centred

    shares = np.arange(1, ABILITY_GROUPS) / ABILITY_GROUPS
    cuts = np.array(
        [
            np.quantile(own[~np.isnan(own)] if (~np.isnan(own)).any() else [0.0], shares)
            for own in measures(seen).T
        ]
    )

    def statistic(view: View) -> Array:
        measure, values = measures(view), view.scores[:, first:]
        present = ~np.isnan(values)
        slots = (sum(measure > cut + 1e-9 for cut in cuts.T) + ABILITY_GROUPS * np.arange(len(cuts)))[present]
        mass, size = (weights[:, None] * present)[present], ABILITY_GROUPS * len(cuts)
        return np.bincount(slots, mass * values[present], size) / np.bincount(slots, mass, size)

    groups = range(1, ABILITY_GROUPS + 1)
    labels = pd.MultiIndex.from_product([structure.response_names, groups], names=["item", "ability_group"])
    return Check(labels.to_frame(index=False), statistic, ("item",))
