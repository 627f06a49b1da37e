"""How the score goes with the mean log time in the data themselves, and in data simulated from a fit."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from bayes_spfa._analysis.checks.routing import is_selective
from bayes_spfa._basics.types import Array
from bayes_spfa._data import Cells
from bayes_spfa._execution.parallel import using_threads
from bayes_spfa._families import RESPONSES
from bayes_spfa._likelihood import Sample
from bayes_spfa._structure import Structure
from bayes_spfa._view.ensemble import Ensemble
from bayes_spfa._view.quantiles import mass_bins
from bayes_spfa._view.variables import cell_scores, score_ranges

TENTHS = 10


class Tenths(NamedTuple):
    """Of the persons who have both a time and a response, by their mean log time."""

    persons: Array
    log_time: Array  # the mean log10 time, less the mean of the lower ends of the items' ranges
    score: Array  # the mean share of the top score
    explained: float  # the share of the scores' variance that lies between the tenths, less what chance gives
    size: float  # Kish's effective number of persons


def tenths(structure: Structure, sample: Sample) -> Tenths:
    """A tenth that nobody is in, as with fewer than ten persons, is NaN."""
    times, responses = sample.times, sample.responses
    lowest, highest = score_ranges(structure)
    points = cell_scores(structure, sample, RESPONSES) - lowest[responses.variable]
    logs = times.value * np.array(structure.decades)[times.variable]
    inside = (sample.weights > 0) & (times.per_person > 0) & (responses.per_person > 0)
    log_time = _levels(times, logs, np.ones(times.n_variables), sample.weights)[inside]
    score = _levels(responses, points, np.maximum(highest - lowest, 1e-300), sample.weights)[inside]
    weights, order = sample.weights[inside], np.argsort(log_time, kind="stable")
    tenth = np.empty(len(order), dtype=np.int64)
    tenth[order] = mass_bins(weights[order], TENTHS)
    with np.errstate(invalid="ignore", divide="ignore"):
        mass = np.bincount(tenth, weights, TENTHS)
        mean_time = np.bincount(tenth, weights * log_time, TENTHS) / mass
        mean_score = np.bincount(tenth, weights * score, TENTHS) / mass
        total = weights @ (score - weights @ score / weights.sum()) ** 2
        left = weights @ (score - mean_score[tenth]) ** 2 / total
        size = weights.sum() ** 2 / (weights @ weights)
        explained = 1 - left * (size - 1) / (size - TENTHS) if size > TENTHS else np.nan
    return Tenths(np.bincount(tenth, minlength=TENTHS), mean_time, mean_score, float(explained), float(size))


@using_threads()
def simulated_tenths(ensemble: Ensemble, replicates: int, seed: int) -> list[Tenths]:
    """Of data sets in the same cells, from evenly spaced draws.

    Under routing the cells tell of the factors, so these are then drawn from the persons' posteriors.
    """
    routed, rng = is_selective(ensemble.view), np.random.default_rng(seed)
    views = ensemble.views(replicates)
    simulated = (view.replicate(rng, view.posterior_nodes(rng) if routed else None) for view in views)
    return list(map(partial(tenths, ensemble.structure), simulated))


def _levels(cells: Cells, values: Array, units: Array, weights: Array) -> Array:
    """Each person's sum of values over their variables' sum of units, as if they had all the variables.

    That is the overall level, plus how far they lie above the means of the variables that they have. For complete
    data it is the plain ratio.
    """
    mass = np.bincount(cells.variable, weights[cells.person], cells.n_variables)
    means = np.bincount(cells.variable, weights[cells.person] * values, cells.n_variables) / (mass + 1e-300)
    above = np.bincount(cells.person, values - means[cells.variable], cells.n_persons)
    person_units = np.bincount(cells.person, units[cells.variable], cells.n_persons)
    return means.sum() / units.sum() + above / (person_units + 1e-300)
