"""Residual correlations: observed minus model-implied, over the persons who have both variables."""

from __future__ import annotations

from collections.abc import Iterator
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
from bayes_spfa._likelihood import Sample
from bayes_spfa._view.correlations import FEWEST_PERSONS, observed_correlations, pair_sizes
from bayes_spfa._view.ensemble import LEVEL, Ensemble, central_interval, checked_level
from bayes_spfa._view.outcomes import Outcomes
from bayes_spfa._view.simulation import limit_table, posterior_nodes, replicate
from bayes_spfa._view.variables import variable_labels

#: A residual correlation beyond this is of practical size.
THRESHOLD = 0.1
_REPLICATES = 200
#: Draws of the factors behind a conditional residual, and behind each of its bootstrap replicates.
_IMPUTATIONS, _REPLICATE_IMPUTATIONS = 24, 3
#: The chance that a test without a dependent pair has one among its `clear_pairs` is at most about this.
_FALSE_ALARMS = 0.01


class _Marginal:
    """The persons who have a pair stand for the population, whose correlations the model implies."""

    def __init__(
        self, ensemble: Ensemble, pairs: tuple[Array, Array], observed: Array, rng: np.random.Generator
    ) -> None:
        self.ensemble, self.structure, self.sample = ensemble, ensemble.structure, ensemble.sample
        self.pairs, self.observed, self.rng = pairs, observed, rng
        self.limits = limit_table(self.structure, self.sample)

    def implied(self, imputations: int) -> Array:
        if self.ensemble.estimate is not None:
            return self._implied(self.ensemble.estimate)
        return self.ensemble.thinned(_REPLICATES).values(self._implied)[0]

    def draws(self) -> Iterator[Array]:
        if self.ensemble.repeats is None:
            return map(self._against_simulated, self.ensemble.thinned(_REPLICATES).draws)
        return map(self._resampled, self.ensemble.draws, map(self.sample.resampled, self.ensemble.repeats))

    def _implied(self, draw: Array) -> Array:
        return implied_correlations(self.structure, draw, self.limits)[self.pairs]

    def _resampled(self, draw: Array, sample: Sample) -> Array:
        return observed_correlations(self.structure, sample)[self.pairs] - self._implied(draw)

    def _against_simulated(self, draw: Array) -> Array:
        simulated = replicate(self.structure, draw, self.sample, self.rng)
        return self.observed - observed_correlations(self.structure, simulated)[self.pairs]


class _Conditional(_Marginal):
    """They do not, so the residuals are those of ``routing``."""

    def implied(self, imputations: int) -> Array:
        return self.observed - self._mean(self.ensemble.point, self.sample, imputations)

    def _resampled(self, draw: Array, sample: Sample) -> Array:
        return self._mean(draw, sample, _REPLICATE_IMPUTATIONS)

    def _against_simulated(self, draw: Array) -> Array:
        nodes = posterior_nodes(self.structure, self.structure.tables(draw), self.sample, self.rng)
        samples = self.sample, replicate(self.structure, draw, self.sample, self.rng, nodes)
        outcomes, features = (
            Outcomes(self.structure, draw, self.limits),
            routing.plain_features(self.structure),
        )
        return np.subtract(*routing.conditional_residuals(outcomes, features, samples, nodes))[self.pairs]

    def _mean(self, draw: Array, sample: Sample, imputations: int) -> Array:
        outcomes, features = (
            Outcomes(self.structure, draw, self.limits),
            routing.plain_features(self.structure),
        )
        nodes = (
            posterior_nodes(self.structure, self.structure.tables(draw), sample, self.rng)
            for _ in range(imputations)
        )
        return np.mean(
            [routing.conditional_residuals(outcomes, features, [sample], at)[0][self.pairs] for at in nodes],
            0,
        )


def _method(ensemble: Ensemble, seed: int) -> tuple[_Marginal, Array]:
    """That which suits the design, and the persons who have each pair."""
    structure, sample = ensemble.structure, ensemble.sample
    pairs = np.triu_indices(len(variable_labels(structure)), 1)
    persons = pair_sizes(structure, sample)[pairs]
    observed = np.where(persons >= FEWEST_PERSONS, observed_correlations(structure, sample)[pairs], np.nan)
    method = _Conditional if routing.is_selective(structure, ensemble.point, sample) else _Marginal
    return method(ensemble, pairs, observed, np.random.default_rng(seed)), persons


@using_threads()
def residual_table(
    ensemble: Ensemble, clusters: Array | None, level: float, threshold: float, seed: int
) -> pd.DataFrame:
    """A bootstrap replicate has its own observed correlations. Other draws have none, so each simulates a data
    set and the interval is that of observed minus simulated, which carries the sampling noise too.

    Without draws the interval is that of the observed correlation, less the implied one. The implied one follows the
    observed a little, so this is somewhat wider than the bootstrap's.
    """
    level, structure = checked_level(level), ensemble.structure
    method, persons = _method(ensemble, seed)
    pairs, observed, implied = method.pairs, method.observed, method.implied(_IMPUTATIONS)
    if ensemble.has_draws:
        ends = central_interval(np.array(list(method.draws())), level)
    else:
        errors = CorrelationErrors.of(structure, ensemble.sample, clusters, pairs, observed)
        ends = errors.interval(level) - implied
    lower, upper = np.where(np.isnan(observed), np.nan, ends)
    labels = variable_labels(structure)
    columns = {"first": labels[pairs[0]], "second": labels[pairs[1]], "residual": observed - implied}
    columns |= {"lower": lower, "upper": upper, "flagged": _is_beyond(lower, upper, threshold)}
    counts = {"persons": persons, "n": persons}  # the first is the name in releases 0.1 and 0.2
    return pd.DataFrame(columns | {"observed": observed, "implied": implied} | counts)


class Pair(NamedTuple):
    """Two variables, counted times first."""

    first: int
    second: int
    residual: float


@using_threads()
def clear_pairs(ensemble: Ensemble, clusters: Array | None) -> list[Pair]:
    """Those that are flagged without draws, and that chance does not explain among so many (Bonferroni's bound).

    The largest residual comes first. One draw of the factors serves an adaptive design: if the model holds it is as
    good as the true ones. A pair must also stand out from the others of its kind, such as a time with a response: what
    they all share is misfit of the factors, and no pair's own.
    """
    method, persons = _method(ensemble.at_point, 0)
    implied = method.implied(1)
    residuals = method.observed - implied
    level = 1 - _FALSE_ALARMS / max(np.isfinite(residuals).sum(), 1)
    # No interval is narrower than that of normal variables with equal weights, which rules out most pairs at once.
    with np.errstate(divide="ignore", invalid="ignore"):
        gaps = np.arctanh(method.observed.clip(-1, 1)) - np.arctanh(implied.clip(-1, 1))
    is_possible = np.abs(gaps) * np.sqrt(persons.clip(1)) > -ndtri((1 - level) / 2)
    if not len(chosen := np.flatnonzero(is_possible & (np.abs(residuals) > THRESHOLD))):
        return []
    first, second = (variables[chosen] for variables in method.pairs)
    errors = CorrelationErrors.of(
        ensemble.structure, ensemble.sample, clusters, (first, second), method.observed[chosen]
    )
    usual, strict = (errors.interval(each) - implied[chosen] for each in (LEVEL, level))
    is_clear = _is_beyond(usual[0], usual[1], THRESHOLD) & _is_beyond(strict[0], strict[1], 0)
    kinds = (np.array(method.pairs) >= len(ensemble.structure.time_names)).sum(axis=0)
    shared = pd.Series(residuals).groupby(kinds).transform("median").to_numpy()[chosen]
    is_clear &= _is_beyond(strict[0] - shared, strict[1] - shared, 0)
    pairs = map(Pair, *(column[is_clear].tolist() for column in (first, second, residuals[chosen])))
    return sorted(pairs, key=lambda pair: -abs(pair.residual))


def _is_beyond(lower: Array, upper: Array, threshold: float) -> Array:
    return (lower > threshold) | (upper < -threshold)


def flagged_items(table: pd.DataFrame) -> set[str]:
    """The items whose time is flagged with their own response."""
    pairs = table.loc[table["flagged"], ["first", "second"]].itertuples(index=False)
    return {
        first[:-5]
        for first, second in pairs
        if first.endswith(":time") and second == f"{first[:-5]}:response"
    }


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
