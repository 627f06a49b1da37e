"""The distribution of the total score along ability, and what a total says about a person."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import pandas as pd

from bayes_spfa._analysis.scores.estimates import mean_and_sd
from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._execution.parallel import using_threads
from bayes_spfa._families import ABILITY, RESPONSES
from bayes_spfa._likelihood.sample import WHOLE
from bayes_spfa._parts.anchors.scoring import Scoring, base_scorings
from bayes_spfa._parts.domains.priors import DomainPriors
from bayes_spfa._structure import Structure
from bayes_spfa._view.ensemble import Ensemble

#: Category scores must be whole multiples of one over a number up to this.
_FINEST_STEP = 100
#: A table of totals is mixed over so many draws.
_DRAWS = 100


@dataclass(frozen=True, eq=False)
class Form:
    """The items that count, and the ability that they are to measure."""

    factor: str
    times: Array  # whether each fitted time counts
    responses: Array  # each fitted response
    constants: Array  # and each response that everyone gave alike
    constant_points: float  # the sum of those responses

    @property
    def scored(self) -> Array:
        """A mask of `Recipe.scored_names`."""
        return np.r_[self.responses, self.constants]

    @property
    def has_times(self) -> bool:
        return bool(self.times.any())

    def scorings(self, ensemble: Ensemble, most: int) -> list[Scoring]:
        return base_scorings(ensemble, most, self.factor, with_times=self.has_times)

    def scoring_at_point(self, ensemble: Ensemble) -> Scoring:
        return self.scorings(ensemble.at_point, 1)[0]


def total_chances(scoring: Scoring, form: Form) -> tuple[Array, Array]:
    """The form's totals, and their chances at each node of its ability: (totals, nodes).

    The recursion of Lord & Wingersky (1984) adds one item at a time. Along the general ability it runs within each
    domain, and then over the domains (Cai, 2015).
    """
    model, rule, items = scoring.structure, scoring.rule(RESPONSES), np.flatnonzero(form.responses)
    lowest = form.constant_points + sum(min(model.category_scores[k]) for k in items)
    parts = _parts_of_a_point(model, items)
    by_domain: dict[int, Array] = {}
    for family, values in model.items_of(scoring.coefficients, RESPONSES):
        for k, chances in zip(model.positions(family), family.probabilities(values, rule), strict=True):
            if form.responses[k]:
                scores, domain = np.array(model.category_scores[k]), model.specific_of[k]
                steps = np.rint(parts * (scores - scores.min())).astype(int)
                added = np.zeros((steps.max() + 1, len(rule)))
                np.add.at(added, steps, chances)
                by_domain[domain] = _convolved(by_domain.get(domain, np.ones((1, len(rule)))), added)
    if model.specific_factors and scoring.axis == ABILITY:
        transitions = DomainPriors(model, scoring.latent_tables).transitions(WHOLE)
        by_domain = {domain: chances @ transitions[domain] for domain, chances in by_domain.items()}
    chances = reduce(_convolved, by_domain.values())
    totals, possible = (lowest + np.arange(len(chances)) / parts).round(9), chances.any(axis=1)
    return totals[possible], chances[possible]


def _parts_of_a_point(structure: Structure, items: Array) -> int:
    gaps = np.concatenate([np.diff(structure.category_scores[k]) for k in items])
    for parts in range(1, _FINEST_STEP + 1):
        if np.allclose(gaps * parts, np.rint(gaps * parts), rtol=0, atol=1e-6):
            return parts
    raise InputError(
        "The category scores have no common step. Round them to hundredths with category_scores."
    )


def _convolved(first: Array, second: Array) -> Array:
    sums = np.zeros((len(first) + len(second) - 1, first.shape[1]))
    for step in np.flatnonzero(second.any(axis=1)):
        sums[step : step + len(first)] += first * second[step]
    return sums


@using_threads()
def by_total(ensemble: Ensemble, form: Form, cut: float = np.nan) -> pd.DataFrame:
    """The posterior of ability given the total alone, mixed over the draws (Thissen et al., 1995).

    ``probability`` is its mass above the cut.
    """
    scorings, sums = form.scorings(ensemble, _DRAWS), []
    for scoring in map(replace, scorings):  # copies, or all draws' tables would be kept
        totals, chances = total_chances(scoring, form)
        joint = chances * scoring.prior
        sums.append(pd.DataFrame(np.c_[joint.sum(axis=1), joint @ scoring.summaries(cut).T], totals))
    pooled = pd.concat(sums).groupby(level=0).sum(min_count=1) / len(scorings)
    pooled = pooled[pooled[0] > 0]
    totals, share = pooled.index.to_numpy(), pooled[0].to_numpy()
    mean, square, above = pooled.to_numpy().T[1:] / share
    columns = {"total": totals.astype(int) if np.array_equal(totals, np.rint(totals)) else totals}
    columns |= mean_and_sd("ability", mean, square)
    return pd.DataFrame(columns | {"share": share, "probability": above.clip(0, 1)})


def cut_of_total(scoring: Scoring, form: Form, total: float) -> float:
    """The ability at which that total is expected (Lee, 2010); NaN if it can be had, but is nowhere expected."""
    totals, chances = total_chances(scoring, form)
    if not totals[0] <= total <= totals[-1]:
        raise InputError(
            f"A total of {total:g} is no cut: on these items the total runs from {totals[0]:g} to {totals[-1]:g}. "
            "Check total and items."
        )
    expected = np.maximum.accumulate(totals @ chances)
    return float(np.interp(total, expected, scoring.points, np.nan, np.nan))


def nearest_rows(totals: Array, observed: Array) -> Array:
    """The place of each observed total among the model's. One that the model cannot give takes the nearest."""
    return np.searchsorted((totals[1:] + totals[:-1]) / 2, observed)
