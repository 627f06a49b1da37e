"""Whether times depend on their own answers, from the residuals of a fit in which they do not.

A further factor of the times also makes a residual go with its answer, but it does so through ability alone.
So the answer is set against the residual among persons whose responses, this one included, point to the same ability,
as the test of Mantel & Haenszel (1959) matches persons by a total that includes the studied item. Each item gets a
score test with a sandwich variance (Boos, 1992).
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.stats import chi2

from bayes_spfa._basics.types import Array
from bayes_spfa._parts.search.dimensions import Residuals
from bayes_spfa._structure import Structure
from bayes_spfa._view.correlations import FEWEST_PERSONS

#: Of each of the three tests.
_LEVEL = 0.01
#: Of the polynomial in the score by which persons are matched.
_DEGREE = 3


class _ItemTest(NamedTuple):
    statistic: float  # χ², for any difference between the categories
    freedom: int
    trend: float  # a standard normal, for a time that rises with the score


def shows_dependence(structure: Structure, residuals: Residuals, items: Collection[str]) -> bool:
    """Whether the named items' times depend on their answers: many a little, all in one direction, or one a lot."""
    times, answers = (
        {name: k for k, name in enumerate(names)}
        for names in (structure.time_names, structure.response_names)
    )
    categories, tests = residuals.sample.responses.dense(), []
    for name in items:
        persons = np.flatnonzero(residuals.seen[:, times[name]] * ~np.isnan(categories[:, answers[name]]))
        if len(persons) >= FEWEST_PERSONS:
            test = _item_test(
                residuals.means[persons, times[name]],
                categories[persons, answers[name]].astype(int),
                np.array(structure.category_scores[answers[name]]),
                residuals.ability[persons],
                residuals.sample.weights[persons],
                partial(residuals.sample.design_effect, persons=persons),
            )
            tests += [test] * bool(test.freedom)
    if not tests:
        return False
    statistics, freedom, trends = np.array(tests).T
    p_values = (
        chi2.sf(statistics.sum(), freedom.sum()),
        chi2.sf(trends.sum() ** 2 / len(tests), 1),
        chi2.sf(statistics, freedom).min() * len(tests),
    )
    return bool(min(p_values) < _LEVEL)


def _item_test(
    residuals: Array,
    categories: Array,
    scores: Array,
    ability: Array,
    weights: Array,
    design_effect: Callable[[Array], float],
) -> _ItemTest:
    roots = np.sqrt(weights)[:, None]
    matched = roots * np.vander(ability, _DEGREE + 1)
    columns = roots * np.column_stack([residuals, np.eye(len(scores))[categories]])
    left = columns - matched @ np.linalg.lstsq(matched, columns)[0]
    terms = left[:, :1] * left[:, 1:]  # each person's part in the score of each category
    sums, (variances, axes) = terms.sum(axis=0), np.linalg.eigh(terms.T @ terms)
    known = variances > 1e-9 * (weights * columns[:, 0] ** 2).sum()
    by_score = terms @ scores
    return _ItemTest(
        float(((sums @ axes[:, known]) ** 2 / variances[known]).sum()) / design_effect(terms),
        int(known.sum()),
        float(by_score.sum() / (np.linalg.norm(by_score) * np.sqrt(design_effect(by_score)) + 1e-300)),
    )
