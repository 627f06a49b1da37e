"""Look for variables that relate to the others as no item should. Nothing here changes a value."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components
from scipy.special import bdtr

from bayes_spfa._basics.types import Array
from bayes_spfa._data.cells import Cells
from bayes_spfa._data.labels import listing
from bayes_spfa._data.recipe import Recipe, to_seconds
from bayes_spfa._data.report import Notes

KINDS = frozenset(
    {"reversed_response", "reversed_time", "twin_responses", "twin_times", "total_response", "total_time"}
    | {"piled_totals"}
)
_CELLS = 2_000_000  # of the sample that is looked at
_TWIN_CORRELATION = 0.98
_NEARLY = 0.9
_FEWEST_PAIRS = 20
_STANDARD_ERRORS = 2.0
_FALSE_ALARMS = 0.01
#: Total times pile up at a limit if this share of the persons lie within a quarter of the interquartile range below
#: it, and clearly over so many times as many as lie that far above. For a normal total that ratio stays below 2.5.
_LEAST_PILE, _LEAST_CLIFF, _CLIFF_LEVEL = 0.05, 3.0, 1e-4
_ADVICE = {
    "response": "Check its key, or name it in reverse if it is worded the other way.",
    "time": "Check that the column holds the time spent, or leave it out with drop_times.",
}
_TWIN_ADVICE = {
    "response": "If one repeats the other, select only one of them; otherwise join them in testlets.",
    "time": "If they share the time of a page or of the whole test, join them in testlets, which counts it once, or "
    "keep one and list the others in drop_times.",
}


def note_relations(recipe: Recipe, responses: Cells, times: Cells, notes: Notes) -> None:
    _note_piled_totals(recipe, times, notes)
    for kind, variables, cells in (("response", recipe.responses, responses), ("time", recipe.times, times)):
        if len(variables) < 2:
            continue
        names, table = [variable.name for variable in variables], _sample(cells)
        seen = ~np.isnan(table)
        if kind == "response":
            for k, response in enumerate(recipe.responses):
                table[seen[:, k], k] = np.array(response.scores)[table[seen[:, k], k].astype(int)]
            _note_total(kind, names, table, notes)
        else:
            low, high = np.array([(time.low, time.high) for time in recipe.times]).T
            _note_total(kind, names, to_seconds(table, low, high), notes)
        standard = _standardised(table, seen)
        for members in _twins(standard, seen):
            message = (
                f"The {kind}s of {listing(names[k] for k in members)} are the same, or nearly, so one observation "
                f"counts several times and precision is overstated. {_TWIN_ADVICE[kind]}"
            )
            notes.add(f"twin_{kind}s", "", len(members), message, warning=True)
        for k, correlation in _reversed(standard, seen).items():
            message = f"Its {kind} correlates {correlation:.2f} with the other {kind}s. {_ADVICE[kind]}"
            notes.add(f"reversed_{kind}", names[k], seen[:, k].sum(), message, warning=True)


def _note_piled_totals(recipe: Recipe, times: Cells, notes: Notes) -> None:
    """A limit need not be the longest total, as some persons get extra time."""
    times = times.take(np.arange(0, times.n_persons, 1 + len(times.value) // _CELLS))
    totals = np.sort(recipe.total_seconds(times)[times.per_person > 0])
    if not len(totals):
        return
    width, edges = np.ptp(np.quantile(totals, [0.25, 0.75])) / 4, np.quantile(totals, np.linspace(0.8, 1, 41))
    width = max(width, 1e-3 * edges[0])
    if any(2 * time.clock.step > width for time in recipe.times if time.clock):
        return  # every reading of so coarse a clock looks like a pile
    ranks = np.searchsorted(totals, np.add.outer([-width, 1e-6, width], edges), side="right")
    below, above = np.diff(ranks, axis=0)
    chances = bdtr(above, below + above, 1 / (1 + _LEAST_CLIFF))
    best = np.where(below >= _LEAST_PILE * len(totals), chances, 1).argmin()
    if below[best] >= _LEAST_PILE * len(totals) and chances[best] < _CLIFF_LEVEL:
        unit, word = (60, "minutes") if edges[best] >= 600 else (1, "seconds")
        message = (
            f"The total times pile up below {edges[best] / unit:.0f} {word}, as at a limit for the whole test: "
            f"{below[best] / len(totals):.0%} of the persons end within {width / unit:.2g} {word} before that, and "
            f"{above[best] / len(totals):.1%} within as many after. Slow persons may have hurried, so the times may "
            "understate what they need. See speededness and testing_time."
        )
        notes.add("piled_totals", "", below[best], message)


def _note_total(kind: str, names: list[str], table: Array, notes: Notes) -> None:
    """The largest variable is a total if it follows the others' sum and is as large. It may hold a little more."""
    seen = ~np.isnan(table)
    k = int((np.nansum(table, axis=0) / np.maximum(seen.sum(axis=0), 1)).argmax())
    largest = table[seen[:, k], k]
    rest = np.nansum(table[seen[:, k]], axis=1) - largest
    if len(names) < 4 or len(largest) < _FEWEST_PAIRS or not (np.ptp(largest) and np.ptp(rest)):
        return
    follows = np.corrcoef(pd.Series(largest).rank(), pd.Series(rest).rank())[0, 1] >= _NEARLY
    if follows and np.mean(largest >= _NEARLY * rest) >= _NEARLY:
        advice = f'add drop_times = ["{names[k]}"]' if kind == "time" else "leave its column out of responses"
        message = (
            f"Its {kind} is the sum of the other {kind}s, or nearly, so each counts twice and precision is overstated. "
            f"If it is a total, {advice}."
        )
        notes.add(f"total_{kind}", names[k], len(largest), message, warning=True)


def note_running_clock(first_times: list[Array], notes: Notes) -> None:
    """``first_times`` holds, for each item, rows of person, row in the file, and time."""
    if len(first_times) < 3:
        return
    cells = np.vstack(first_times)
    person, _, time = cells[np.lexsort((cells[:, 1], cells[:, 0]))].T  # stable: in a wide row, by item
    within = person[1:] == person[:-1]
    owner, step = person[1:][within].astype(int), np.diff(time)[within]
    rises, falls = np.bincount(owner, step > 0), np.bincount(owner, step < 0)
    judged = rises + falls >= 2
    for against, word, clock in ((falls, "rise", "from the start"), (rises, "fall", "down to the end")):
        if judged.sum() >= 10 and np.mean(against[judged] == 0) >= 0.95:
            message = (
                f"The times only ever {word} along the test, as on a running clock that counts {clock}. They are "
                "fitted as the time spent on each item. If they are cumulative, take the differences first."
            )
            notes.add("running_clock", "", len(first_times), message, warning=True)


def _sample(cells: Cells) -> Array:
    """A systematic sample of the persons with two cells or more, as a table."""
    persons = np.flatnonzero(cells.per_person > 1)
    return cells.take(persons[:: 1 + len(persons) * cells.n_variables // _CELLS]).dense()


def _standardised(table: Array, seen: Array) -> Array:
    """Columns with mean 0 and SD 1, and 0 where nothing was seen."""
    counts = np.maximum(seen.sum(axis=0), 1)
    centred = np.where(seen, table - np.nansum(table, axis=0) / counts, 0.0)
    return centred / np.maximum(np.sqrt((centred**2).sum(axis=0) / counts), 1e-12)


def _twins(standard: Array, seen: Array) -> list[list[int]]:
    """Sets of variables linked by near-perfect correlations among the persons who have both."""
    mask = seen.astype(float)
    pairs = mask.T @ mask
    means = standard.T @ mask / np.maximum(pairs, 1)
    variances = (standard**2).T @ mask / np.maximum(pairs, 1) - means**2
    covariances = standard.T @ standard / np.maximum(pairs, 1) - means * means.T
    # Two very easy items agree by chance if only a few persons fail them: a rare category has a large fourth moment.
    informative = pairs / np.maximum((standard**4).sum(axis=0) / np.maximum(pairs.diagonal(), 1), 1)[:, None]
    close = covariances**2 >= _TWIN_CORRELATION**2 * variances * variances.T
    linked = close & (pairs >= _FEWEST_PAIRS) & (informative >= 5) & (variances * variances.T > 1e-6)
    _, group = connected_components(linked, directed=False)
    return [np.flatnonzero(group == k).tolist() for k in np.flatnonzero(np.bincount(group) > 1)]


def _reversed(standard: Array, seen: Array) -> dict[int, float]:
    """The variables that run against the others, with their correlation.

    The others' total must not be spoilt by further reversed items. So signs are turned one at a time, while that
    makes the total vary more, and the minority is the reversed part.
    """
    products = standard.T @ standard
    np.fill_diagonal(products, 0)
    signs = np.ones(len(products))
    while (pull := signs * (products @ signs)).min() < -1e-9:
        signs[pull.argmin()] *= -1
    count, group = connected_components(products != 0, directed=False)
    signs *= np.where(np.bincount(group, signs, count) < 0, -1, 1)[group]
    total, others = standard @ signs, np.maximum(seen.sum(axis=1) - 1, 1)
    correlations, counts = np.zeros(len(signs)), seen.sum(axis=0)
    for k in np.flatnonzero(counts >= _FEWEST_PAIRS):
        column = standard[seen[:, k], k]
        rest = (total[seen[:, k]] - signs[k] * column) / others[seen[:, k]]
        if column.std() > 1e-9 and rest.std() > 1e-9:
            correlations[k] = np.corrcoef(column, rest)[0, 1]
    evidence = correlations * np.sqrt(counts)
    is_scale = _is_scale(products * np.outer(signs, signs), seen)
    against = (signs < 0) & (evidence < -_STANDARD_ERRORS) & (correlations < -0.1) & is_scale
    return {int(k): float(correlations[k]) for k in np.flatnonzero(against)}


def _is_scale(products: Array, seen: Array) -> bool:
    """Whether the variables, once turned, agree more than the best choice of signs would make noise agree.

    For one choice of signs, the variance of the total over that of independent variables is a χ² over its degrees
    of freedom. This is Chernoff's bound on its tail, allowing for all 2^(variables − 1) choices.
    """
    counts = seen.sum(axis=1).astype(float)
    excess = max(products.sum() / max(counts.sum(), 1), 0)
    freedom = counts.sum() ** 2 / max((counts * (counts - 1)).sum(), 1)
    surprise = freedom / 2 * (excess - np.log1p(excess))
    return bool(surprise > (len(products) - 1) * np.log(2) - np.log(_FALSE_ALARMS))
