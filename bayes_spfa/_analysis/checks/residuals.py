"""Residual correlations: observed minus model-implied, over the persons who have both variables."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_spfa._analysis.checks import routing
from bayes_spfa._analysis.checks.correlation_intervals import CorrelationErrors
from bayes_spfa._analysis.checks.implied import implied_correlations
from bayes_spfa._basics.types import Array
from bayes_spfa._data.limits import MIN_VARIABLES
from bayes_spfa._execution.parallel import using_threads
from bayes_spfa._likelihood import Nodes, Sample
from bayes_spfa._view.correlations import FEWEST_PERSONS, observed_correlations, pair_sizes
from bayes_spfa._view.ensemble import LEVEL, Ensemble, central_interval, checked_level
from bayes_spfa._view.variables import variable_labels
from bayes_spfa._view.view import View

#: A residual correlation beyond this is of practical size.
THRESHOLD = 0.1
_REPLICATES = 200
#: Draws of the factors behind a conditional residual, and behind each of its bootstrap replicates.
_IMPUTATIONS, _REPLICATE_IMPUTATIONS = 24, 3
#: The chance that a test without a dependent pair has one among its `clear_pairs` is at most about this.
_FALSE_ALARMS = 0.01


class _Pairs:
    """All pairs of variables, with the residuals that suit the design.

    Mostly the persons who have a pair stand for the population, whose correlations the model implies. In a selective
    design they do not, and the residuals are those of ``routing``.
    """

    def __init__(self, view: View, seed: int) -> None:
        self._structure, self._rng = view.structure, np.random.default_rng(seed)
        self._features = routing.plain_features(view.structure)
        self.is_selective = routing.is_selective(view)
        self.variables = np.triu_indices(len(self._features), 1)
        self.persons = pair_sizes(view.structure, view.sample)[self.variables]
        self.observed = np.where(self.persons >= FEWEST_PERSONS, self._correlations(view.sample), np.nan)

    def implied(self, view: View, imputations: int) -> Array:
        if self.is_selective:
            return self.observed - self._imputed(view, imputations)
        return implied_correlations(view)[self.variables]

    def resampled(self, view: View, repeats: Array) -> Array:
        """The residuals of a bootstrap replicate."""
        sample = view.sample.resampled(repeats)
        if self.is_selective:
            return self._imputed(view.on(sample), _REPLICATE_IMPUTATIONS)
        return self._correlations(sample) - implied_correlations(view)[self.variables]

    def against_simulated(self, view: View) -> Array:
        """Those of the data less those of one simulated data set."""
        if not self.is_selective:
            return self.observed - self._correlations(view.replicate(self._rng))
        nodes = view.posterior_nodes(self._rng)
        return np.subtract(*self._conditional(view, nodes, view.replicate(self._rng, nodes)))

    def _correlations(self, sample: Sample) -> Array:
        return observed_correlations(self._structure, sample)[self.variables]

    def _imputed(self, view: View, count: int) -> Array:
        return np.mean([self._conditional(view, view.posterior_nodes(self._rng))[0] for _ in range(count)], 0)

    def _conditional(self, view: View, nodes: Nodes, *others: Sample) -> Array:
        matrices = routing.conditional_residuals(view.outcomes, self._features, (view.sample, *others), nodes)
        return matrices[:, *self.variables]


@using_threads()
def residual_table(ensemble: Ensemble, level: float, threshold: float, seed: int) -> pd.DataFrame:
    """A bootstrap replicate has its own observed correlations. Other draws have none, so each simulates a data
    set and the interval is that of observed minus simulated, which carries the sampling noise too.

    Simulated persons have no clusters. So with those, and without draws, the interval is that of the observed
    correlation, less the implied one. The implied one follows the observed a little, so this is somewhat wider
    than the bootstrap's.
    """
    level, pairs = checked_level(level), _Pairs(ensemble.view, seed)
    observed, thinned = pairs.observed, ensemble.thinned(_REPLICATES)
    views = thinned.views() if ensemble.estimate is None and not pairs.is_selective else [ensemble.view]
    implied = np.mean([pairs.implied(view, _IMPUTATIONS) for view in views], axis=0)
    if not ensemble.has_draws or (ensemble.repeats is None and ensemble.sample.clusters is not None):
        errors = CorrelationErrors.of(ensemble.structure, ensemble.sample, pairs.variables, observed)
        ends = errors.interval(level) - implied
    elif ensemble.repeats is None:
        ends = central_interval(np.array([*map(pairs.against_simulated, thinned.views())]), level)
    else:
        ends = central_interval(np.array([*map(pairs.resampled, ensemble.views(), ensemble.repeats)]), level)
    lower, upper = np.where(np.isnan(observed), np.nan, ends)
    first, second = variable_labels(ensemble.structure)[np.array(pairs.variables)]
    table = pd.DataFrame({"first": first, "second": second, "residual": observed - implied})
    table = table.assign(lower=lower, upper=upper, flagged=_is_beyond(lower, upper, threshold))
    return table.assign(observed=observed, implied=implied, n=pairs.persons)


class Pair(NamedTuple):
    """Two variables, counted times first."""

    first: int
    second: int
    residual: float


@using_threads()
def clear_pairs(view: View) -> list[Pair]:
    """Those that are flagged without draws, and that chance does not explain among so many (Bonferroni's bound).

    The largest residual comes first. One draw of the factors serves an adaptive design: if the model holds it is as
    good as the true ones. A pair must also stand out from the others of its kind, such as a time with a response: what
    they all share is misfit of the factors, and no pair's own.
    """
    pairs = _Pairs(view, 0)
    observed, implied = pairs.observed, pairs.implied(view, 1)
    residuals = observed - implied
    level = 1 - _FALSE_ALARMS / max(np.isfinite(residuals).sum(), 1)
    # No interval is narrower than that of normal variables with equal weights, which rules out most pairs at once.
    with np.errstate(divide="ignore", invalid="ignore"):
        gaps = np.arctanh(observed.clip(-1, 1)) - np.arctanh(implied.clip(-1, 1))
    is_possible = np.abs(gaps) * np.sqrt(pairs.persons.clip(1)) > -ndtri((1 - level) / 2)
    if not len(chosen := np.flatnonzero(is_possible & (np.abs(residuals) > THRESHOLD))):
        return []
    first, second = (variables[chosen] for variables in pairs.variables)
    errors = CorrelationErrors.of(view.structure, view.sample, (first, second), observed[chosen])
    usual, strict = (errors.interval(coverage) - implied[chosen] for coverage in (LEVEL, level))
    is_clear = _is_beyond(usual[0], usual[1], THRESHOLD) & _is_beyond(strict[0], strict[1], 0)
    kinds = (np.array(pairs.variables) >= len(view.structure.time_names)).sum(axis=0)
    shared = pd.Series(residuals).groupby(kinds).transform("median").to_numpy()[chosen]
    is_clear &= _is_beyond(strict[0] - shared, strict[1] - shared, 0)
    clear = map(Pair, *(column[is_clear].tolist() for column in (first, second, residuals[chosen])))
    return sorted(clear, key=lambda pair: -abs(pair.residual))


def _is_beyond(lower: Array, upper: Array, threshold: float) -> Array:
    return (lower > threshold) | (upper < -threshold)


def flagged_items(table: pd.DataFrame) -> set[str]:
    """The items whose time is flagged with their own response."""
    first, second = (table.loc[table["flagged"], side] for side in ("first", "second"))
    items = first.str.removesuffix(":time")
    return set(items[(items != first) & (second == items + ":response")])


def times_to_drop(table: pd.DataFrame, time_items: tuple[str, ...]) -> list[dict[str, object]]:
    """A time for each flagged pair that holds one, largest residual first.

    Of two times, the one in more flagged pairs goes, or else the later. The fewest times that identify slowness stay.
    """
    flagged = table[table["flagged"]].sort_values("residual", key=abs, ascending=False)
    items = {f"{name}:time": name for name in time_items}
    counts = pd.concat([flagged["first"], flagged["second"]]).value_counts()
    dropped: dict[str, dict[str, object]] = {}
    for pair in flagged[["first", "second", "residual", "lower", "upper"]].to_dict("records"):
        times = [label for label in (pair["second"], pair["first"]) if label in items]
        if times and not dropped.keys() & times and len(items) - len(dropped) > MIN_VARIABLES:
            label = max(times, key=counts.get)
            dropped[label] = {"item": items[label], **pair}
    return list(dropped.values())
