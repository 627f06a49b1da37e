"""Residual correlations: observed minus model-implied, over the persons who have both variables.

Variables are in the order times, then responses. A response counts as its category's score.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from bayes_spfa._analysis.ensemble import Ensemble, central_interval
from bayes_spfa._analysis.simulation import replicate
from bayes_spfa._data.limits import MIN_VARIABLES
from bayes_spfa._families import ABILITY, SLOWNESS, Structure
from bayes_spfa._likelihood import Sample
from bayes_spfa._parallel import using_threads
from bayes_spfa._types import Array

#: A residual correlation beyond this is of practical size.
THRESHOLD = 0.1
_REPLICATES = 200
_ROWS = 8192
#: A pair seen together in fewer persons has no correlation to speak of.
FEWEST_PERSONS = 10


def variable_labels(structure: Structure) -> Array:
    names = [f"{name}:time" for name in structure.time_names]
    return np.array(names + [f"{name}:response" for name in structure.response_names], dtype=object)


def score_matrix(structure: Structure, sample: Sample, persons: Array) -> Array:
    """(persons, variables), NaN where missing."""
    responses = sample.responses.take(persons)
    table = np.full((len(persons), responses.n_variables), np.nan)
    firsts = np.cumsum([0, *map(len, structure.category_scores)])
    flat = np.array([score for scores in structure.category_scores for score in scores])
    table[responses.person, responses.variable] = flat[
        firsts[responses.variable] + responses.value.astype(int)
    ]
    return np.hstack([sample.times.take(persons).dense(), table])


def pairwise_correlations(weights: Array, rows_of: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Weighted correlations of the columns that ``rows_of(persons)`` gives, and the weight behind each."""
    persons, sums = np.flatnonzero(weights), np.zeros((4, 1, 1))
    for part in np.array_split(persons, -(-len(persons) // _ROWS)):
        values = rows_of(part)
        seen = ~np.isnan(values)
        if seen.all():  # then every pair has the same persons
            mass = weights[part, None]
        else:
            values, mass = np.where(seen, values, 0), seen * weights[part, None]
        found = seen.T @ mass, values.T @ mass, (values**2).T @ mass, values.T @ (values * mass)
        sums = sums + np.array(np.broadcast_arrays(*found))
    total, first, second, cross = sums
    with np.errstate(divide="ignore", invalid="ignore"):
        means = first / total
        variances = second / total - means**2
        variances[variances < 1e-12] = np.nan
        return (cross / total - means * means.T) / np.sqrt(variances * variances.T), total


def observed_correlations(structure: Structure, sample: Sample) -> Array:
    return pairwise_correlations(sample.weights, lambda persons: score_matrix(structure, sample, persons))[0]


def pair_sizes(structure: Structure, sample: Sample) -> Array:
    inside = (sample.weights > 0).astype(float)
    return pairwise_correlations(inside, lambda persons: score_matrix(structure, sample, persons))[1].astype(
        int
    )


def implied_correlations(structure: Structure, coefficients: Array) -> Array:
    weights = structure.node_weights(coefficients)
    weights = weights / weights.sum()
    margins, standard = (weights.sum(axis=1), weights.sum(axis=0)), []
    for factor in (SLOWNESS, ABILITY):
        means, squares = structure.moments(coefficients, factor, structure.grid[factor])
        mean = means @ margins[factor]
        standard.append(
            (means - mean[:, None]) / np.sqrt(squares @ margins[factor] - mean**2 + 1e-300)[:, None]
        )
    times, responses = standard
    across = times @ weights @ responses.T
    return np.block(
        [[times * margins[0] @ times.T, across], [across.T, responses * margins[1] @ responses.T]]
    )


@using_threads()
def residual_table(ensemble: Ensemble, level: float, threshold: float, seed: int) -> pd.DataFrame:
    """A bootstrap replicate has its own observed correlations. Other draws have none, so each simulates a data
    set and the interval is that of observed minus simulated, which carries the sampling noise too."""
    structure, sample = ensemble.structure, ensemble.sample
    pairs = np.triu_indices(len(variable_labels(structure)), 1)
    persons = pair_sizes(structure, sample)[pairs]
    observed = np.where(persons >= FEWEST_PERSONS, observed_correlations(structure, sample)[pairs], np.nan)
    thinned = ensemble.thinned(_REPLICATES)
    implied = thinned.interval(lambda draw: implied_correlations(structure, draw)[pairs])[0]
    if ensemble.repeats is not None:
        residuals = [
            (
                observed_correlations(structure, sample.resampled(repeats))
                - implied_correlations(structure, draw)
            )[pairs]
            for draw, repeats in zip(ensemble.draws, ensemble.repeats, strict=True)
        ]
    elif ensemble.has_draws:
        rng = np.random.default_rng(seed)
        simulated = (replicate(structure, draw, sample, rng) for draw in thinned.draws)
        residuals = [observed - observed_correlations(structure, data)[pairs] for data in simulated]
    else:
        residuals = [observed - implied]
    lower, upper = np.where(np.isnan(observed), np.nan, central_interval(np.array(residuals), level))
    labels = variable_labels(structure)
    columns = {"first": labels[pairs[0]], "second": labels[pairs[1]], "residual": observed - implied}
    columns |= {"lower": lower, "upper": upper, "flagged": (lower > threshold) | (upper < -threshold)}
    return pd.DataFrame(columns | {"observed": observed, "implied": implied, "persons": persons})


def times_to_drop(table: pd.DataFrame, time_items: tuple[str, ...]) -> list[dict[str, object]]:
    """A time for each flagged pair that holds one, largest residual first.

    Of two times, the one in more flagged pairs goes, or else the later. The fewest times that identify slowness stay.
    """
    flagged = table[table["flagged"]].sort_values("residual", key=abs, ascending=False)
    items = {f"{name}:time": name for name in time_items}
    counts = pd.concat([flagged["first"], flagged["second"]]).value_counts()
    found: dict[str, dict[str, object]] = {}
    for pair in flagged[["first", "second", "residual", "lower", "upper"]].to_dict("records"):
        times = [label for label in (pair["second"], pair["first"]) if label in items]
        if times and not found.keys() & times and len(items) - len(found) > MIN_VARIABLES:
            label = max(times, key=counts.get)
            found[label] = {"item": items[label], **pair}
    return list(found.values())
