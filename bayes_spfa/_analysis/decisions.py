"""Total scores on the ability scale, and decisions at a cut."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import pandas as pd

from bayes_spfa._analysis.correlations import cell_scores
from bayes_spfa._analysis.ensemble import Ensemble
from bayes_spfa._analysis.scores import SCORE_DRAWS
from bayes_spfa._analysis.simulation import FINE_NODES, like_these, replicate
from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._execution.parallel import using_threads
from bayes_spfa._families import ABILITY, RESPONSES, SLOWNESS, Factor, Structure
from bayes_spfa._likelihood import Sample
from bayes_spfa._likelihood.domain_priors import WHOLE, DomainPriors

#: The least nodes of ability. A probability beyond a cut needs more than a mean does.
_NODES = 192
_TABLE_DRAWS = 100
#: Category scores must be whole multiples of one over a number up to this.
_FINEST_STEP = 100
#: The simulated persons behind a decision's accuracy: so many, unless they would have more cells than this.
_PERSONS, _MOST_CELLS, _CELLS_AT_ONCE = 100_000, 8_000_000, 2_000_000


def total_chances(structure: Structure, coefficients: Array, items: Array, axis: int) -> tuple[Array, Array]:
    """The totals of the responses at those positions, and their chances at each node of an ability: (totals, nodes).

    The recursion of Lord & Wingersky (1984) adds one item at a time. Along the general ability it runs within each
    domain, and then over the domains (Cai, 2015).
    """
    lowest = np.array([min(structure.category_scores[k]) for k in items])
    parts, rule = _parts_of_a_point(structure, items), structure.grid[RESPONSES]
    by_domain: dict[int, Array] = {}
    for family, values in structure.items_of(coefficients, RESPONSES):
        for k, chances in zip(structure.positions(family), family.probabilities(values, rule), strict=True):
            if k in items:
                steps = np.rint(parts * np.subtract(own := structure.category_scores[k], min(own))).astype(
                    int
                )
                added = np.zeros((steps.max() + 1, len(rule)))
                np.add.at(added, steps, chances)
                domain = structure.domain_of[k]
                by_domain[domain] = _convolved(by_domain.get(domain, np.ones((1, len(rule)))), added)
    if structure.domains and axis == ABILITY:
        given = DomainPriors(structure, structure.latent_tables(coefficients)).transitions(WHOLE)
        by_domain = {domain: own @ given[domain] for domain, own in by_domain.items()}
    chances = reduce(_convolved, by_domain.values())
    return lowest.sum() + np.arange(len(chances)) / parts, chances


def _parts_of_a_point(structure: Structure, items: Array) -> int:
    gaps = np.concatenate([np.diff(structure.category_scores[k]) for k in items])
    for parts in range(1, _FINEST_STEP + 1):
        if np.allclose(gaps * parts, np.rint(gaps * parts), rtol=0, atol=1e-6):
            return parts
    raise InputError(
        "The category scores have no common step. Round them to hundredths with category_scores."
    )


def _convolved(first: Array, second: Array) -> Array:
    found = np.zeros((len(first) + len(second) - 1, first.shape[1]))
    for step in np.flatnonzero(second.any(axis=1)):
        found[step : step + len(first)] += first * second[step]
    return found


def _finer(structure: Structure) -> Structure:
    nodes = len(structure.grid[SLOWNESS]), max(len(structure.grid[ABILITY]), _NODES)
    return structure.with_quadrature(nodes=nodes, paper=False)


@using_threads()
def by_total(ensemble: Ensemble, items: Array, factor: Factor) -> pd.DataFrame:
    """The posterior of an ability given the total alone, mixed over the draws (Thissen et al., 1995)."""
    structure, draws, sums = _finer(ensemble.structure), ensemble.thinned(_TABLE_DRAWS).draws, []
    for draw in draws:
        totals, chances = total_chances(structure, draw, items, factor.axis)
        prior = structure.latent_tables(draw).margins[factor.axis]
        powers = np.array([np.ones(len(prior)), *structure.node_scores(draw, factor.axis)])
        sums.append((powers * prior / prior.sum()) @ chances.T)
    share, first, second = np.mean(sums, axis=0)
    share, first, second, totals = (own[share > 0] for own in (share, first, second, totals))
    mean, sd = first / share, np.sqrt(np.abs(second / share - (first / share) ** 2))
    totals = totals.astype(int) if np.array_equal(totals, np.rint(totals)) else totals
    return pd.DataFrame({"total": totals, "ability": mean, "ability_sd": sd, "share": share})


def cut_of_total(
    structure: Structure, coefficients: Array, items: Array, factor: Factor, total: float
) -> float:
    """The ability at which that total is expected (Lee, 2010)."""
    structure = _finer(structure)
    totals, chances = total_chances(structure, coefficients, items, factor.axis)
    expected = np.maximum.accumulate(totals @ chances)
    if not expected[0] < total < expected[-1]:
        raise InputError(
            f"At no ability is a total of {total:g} expected: on these items the expected total runs from "
            f"{expected[0]:.1f} to {expected[-1]:.1f}. Check total and items."
        )
    return float(np.interp(total, expected, structure.node_points(coefficients, factor.axis)))


@dataclass(frozen=True)
class Decision:
    """A person is above if their score reaches the cut or, where a total is given, if their total reaches that."""

    factor: Factor
    cut: float
    total: float | None
    times: Array  # whether each time counts
    responses: Array  # and each response

    def counted(self, persons: Sample) -> Sample:
        """With those cells alone. Groups and covariates never count."""
        return replace(persons.having(self.times, self.responses), conditioned=False)

    def totals(self, structure: Structure, persons: Sample) -> Array:
        """NaN for a person who lacks a response."""
        cells = self.counted(persons).responses
        totals = np.bincount(cells.person, cell_scores(structure, cells), cells.n_persons)
        return np.where(cells.per_person == self.responses.sum(), totals.round(9), np.nan)

    def posteriors(self, structure: Structure, draws: Array, persons: Sample) -> Array:
        """Each person's mean, mean square and probability beyond the cut, mixed over the draws: (persons, 3)."""
        model = structure if self.times.any() else structure.without_pacing
        axis = next(own.axis for own in model.factors if own.name == self.factor.name)
        found = np.zeros((len(persons.weights), 3))
        for place, likelihood in self.counted(persons).chunks(model):
            for draw in (model.carried_over(structure, each) for each in draws):
                values = [*model.node_scores(draw, axis), _beyond(model.node_points(draw, axis), self.cut)]
                found[place] += likelihood.posteriors(model.tables(draw)).means(axis, np.array(values))
        return found / len(draws)


def _beyond(points: Array, cut: float) -> Array:
    """The share of each node's stretch of the scale that lies above the cut."""
    return np.clip(0.5 + (points - cut) / np.gradient(points), 0, 1)


@using_threads()
def classified(ensemble: Ensemble, persons: Sample, decision: Decision) -> pd.DataFrame:
    structure, draws = _finer(ensemble.structure), ensemble.thinned(SCORE_DRAWS).draws
    mean, square, probability = decision.posteriors(structure, draws, persons).T
    table = pd.DataFrame({"ability": mean, "ability_sd": np.sqrt(np.maximum(square - mean**2, 0))})
    table["probability"] = probability.clip(0, 1)
    if decision.total is None:
        above, known = mean >= decision.cut, decision.counted(persons).responses.per_person > 0
    else:
        table.insert(0, "total", totals := decision.totals(structure, persons))
        above, known = totals >= decision.total, ~np.isnan(totals)
    return table.assign(above=pd.arrays.BooleanArray(above, ~known))


@using_threads()
def quality(ensemble: Ensemble, decision: Decision, seed: int) -> dict[str, float]:
    """Simulated persons like those in the data take the test twice, each on their own items.

    Accuracy and consistency are as in Livingston & Lewis (1995). Unlike a formula, this holds for any decision.
    """
    structure, point, rng = ensemble.structure, ensemble.point, np.random.default_rng(seed)
    fine = structure.with_quadrature(nodes=(len(structure.grid[SLOWNESS]), FINE_NODES), paper=False)
    given = ensemble.sample.having(decision.times, decision.responses)
    answered = given.responses.per_person
    weights = given.weights * (
        answered > 0 if decision.total is None else answered == decision.responses.sum()
    )
    if not weights.any():
        raise InputError("No person in the data has all of these items. Name those of one form with items.")
    length = np.average(answered + given.times.per_person, weights=weights)
    count, results = int(min(_PERSONS, _MOST_CELLS / length)), []
    donors, nodes = like_these(fine, point, replace(ensemble.sample, weights=weights), count, rng)
    for own in np.array_split(np.arange(len(donors)), int(np.ceil(len(donors) * length / _CELLS_AT_ONCE))):
        twice = [replicate(fine, point, given.take(donors[own]), rng, nodes[:, own]) for _ in range(2)]
        if decision.total is None:
            results.append(
                [decision.posteriors(structure, point[None], each)[:, 0] >= decision.cut for each in twice]
            )
        else:
            results.append([decision.totals(structure, each) >= decision.total for each in twice])
    truth = _beyond(fine.node_points(point, decision.factor.axis), decision.cut)[nodes[decision.factor.axis]]
    decided = (both := np.hstack(results)).mean(axis=0)
    above, consistency, false_positives, false_negatives = np.average(
        [decided, both[0] == both[1], decided * (1 - truth), (1 - decided) * truth],
        axis=1,
        weights=weights[donors],
    )
    by_chance = above**2 + (1 - above) ** 2
    return {
        "accuracy": 1 - false_positives - false_negatives,
        "consistency": consistency,
        "kappa": (consistency - by_chance) / (1 - by_chance) if by_chance < 1 else np.nan,
        "false_positives": false_positives,
        "false_negatives": false_negatives,
        "share_above": above,
        "cut": decision.cut,
    }
