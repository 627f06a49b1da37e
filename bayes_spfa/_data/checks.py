"""Look for what is suspicious in the data. Nothing here changes a value."""

from __future__ import annotations

import re
from collections import Counter

import numpy as np
import pandas as pd

from bayes_spfa._data.cells import Cells
from bayes_spfa._data.labels import Label, how_many, listing
from bayes_spfa._data.observations import Observations, Observed
from bayes_spfa._data.recipe import Recipe
from bayes_spfa._data.report import Notes
from bayes_spfa._data.spec import DataSpec
from bayes_spfa._errors import InputError
from bayes_spfa._types import Array

HANDFUL = 20
DESIGN_KINDS = frozenset(
    {"no_data", "incomplete", "few_persons", "few_observations", "never_together", "disconnected"}
)
_RESPONSE_CODE = re.compile(r"-\d+|[6-9]|9+[5-9]|7{2,}|8{2,}|6{2,}")
_TIME_CODE = re.compile(r"9+[5-9]|10{3,}|7{3,}|8{3,}")


def refuse_summary_row(found: Observations, ids: pd.Index, source: str) -> None:
    """Refuse a last row that holds the columns' sums or means, as spreadsheets often do."""
    columns = []
    for each in (*found.responses.values(), *found.times.values()):
        if (
            len(each) > 5
            and each.persons[-1] == len(ids) - 1
            and not any(isinstance(x, str) for x in each.labels)
        ):
            columns.append(each)
    if len(columns) < 3:
        return
    for word, summarise in (("sums", np.sum), ("means", np.mean)):
        telling = 0
        for each in columns:
            values = np.array(each.labels, dtype=np.float64)[each.values] if each.labels else each.values
            if not np.isclose(values[-1], summarise(values[:-1]), rtol=1e-3, atol=0.0051):
                break
            telling += values[-1] not in values[:-1]
        else:
            if telling >= 3:
                raise InputError(
                    f"The last row of {source} (id {ids[-1]}) holds the {word} of the rows above it, so "
                    "it is not a person. Remove it."
                )


def note_items(found: Observations, spec: DataSpec, notes: Notes) -> None:
    """Check the items as they were read, before testlets and trimming."""
    _note_columns(found, notes)
    counts = {name: observed.counts() for name, observed in found.responses.items()}
    usual = Counter(frozenset(each) for each in counts.values() if each).most_common(1)
    for name, each in counts.items():
        _note_categories(name, each, usual[0][0] if usual else frozenset(), notes)
    medians = []
    for name, observed in found.times.items():
        if len(observed):
            _note_times(name, observed.values, notes)
            medians.append(np.median(observed.values) / found.per_second)
    if medians and not 0.05 <= (median := float(np.median(medians))) <= 1800:
        message = (
            f"The typical time is {median:,.4g} s when read with time_unit = {spec.time_unit!r}. Check "
            "the unit: it does not change the fit, but every time shown in seconds depends on it."
        )
        notes.add("time_unit", "", len(medians), message, warning=True)


def note_unpaired(name: str, answers: Observed, seconds: Observed, notes: Notes) -> None:
    both = int(np.isin(answers.persons, seconds.persons, kind="table").sum())
    count = len(answers) - both
    notes.add(
        "response_without_time",
        name,
        count,
        f"{how_many(count, 'response is', 'responses are')} used without a time.",
    )
    count = len(seconds) - both
    notes.add(
        "time_without_response",
        name,
        count,
        f"{how_many(count, 'time is', 'times are')} used without a response.",
    )


def note_persons(responses: Cells, times: Cells, notes: Notes) -> None:
    n = responses.n_persons
    empty = int((responses.per_person + times.per_person == 0).sum())
    message = (
        f"{how_many(empty, 'person has', 'persons have')} no data: the row is kept, and scored by the prior."
    )
    notes.add("no_data", "", empty, message, warning=empty == n)
    size = n * (responses.n_variables + times.n_variables)
    absent = size - len(responses.value) - len(times.value)
    message = f"Missing, and taken as ignorable: {absent:,} of {size:,} cells ({absent / max(size, 1):.1%})."
    notes.add("incomplete", "", absent, message)


def note_design(recipe: Recipe, responses: Cells, times: Cells, notes: Notes) -> None:
    """Check who was seen with what, among the variables that are fitted."""
    note_persons(responses, times, notes)
    names = [(each.name, "response") for each in recipe.responses]
    names += [(each.name, "time") for each in recipe.times]
    persons = int((responses.per_person + times.per_person > 0).sum())
    if persons < HANDFUL:
        message = f"Only {persons} persons have data, too few for estimates to be trusted."
        notes.add("few_persons", "", persons, message, warning=True)
    else:
        counts = [np.bincount(cells.variable, minlength=cells.n_variables) for cells in (responses, times)]
        for (name, kind), count in zip(names, np.concatenate(counts), strict=True):
            if count < HANDFUL:
                message = (
                    f"Only {count} persons have a {kind}. It is fitted, but its curve rests on the penalty."
                )
                notes.add("few_observations", name, count, message, warning=True)

    together = _together(np.vstack([_person_bits(responses), _person_bits(times)]))
    first, second = np.nonzero(np.triu(~together, 1))
    if not len(first):
        return
    labels = [":".join(name) for name in names]
    message = (
        f"{how_many(len(first), 'pair of variables is', 'pairs of variables are')} never seen together, "
        f"as in a booklet design (such as {labels[first[0]]} and {labels[second[0]]}). Such a pair has no "
        "residual correlation."
    )
    notes.add("never_together", "", len(first), message)
    from scipy.sparse.csgraph import connected_components

    groups, group = connected_components(together, directed=False)
    if groups > 1:
        message = (
            f"The variables fall into {groups} sets that share no person (such as {labels[0]} and "
            f"{labels[int(np.argmax(group != group[0]))]}). Their scales are linked only by assuming "
            "that all persons come from one population, and the data cannot relate one set to another."
        )
        notes.add("disconnected", "", groups, message, warning=True)


def _person_bits(cells: Cells) -> Array:
    """A (variables, words) array with one bit per person."""
    bits = np.zeros((cells.n_variables, -(-cells.n_persons // 64) * 8), dtype=np.uint8)
    for start in range(0, cells.n_persons, 8192):
        starts = cells.starts[start : start + 8193]
        seen = np.zeros((cells.n_variables, len(starts) - 1), dtype=bool)
        seen[
            cells.variable[starts[0] : starts[-1]], np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        ] = True
        packed = np.packbits(seen, axis=1)
        bits[:, start // 8 : start // 8 + packed.shape[1]] = packed
    return bits.view(np.uint64)


def _together(bits: Array) -> Array:
    """Which pairs of variables share a person. The first few thousand persons settle most pairs."""
    together = np.zeros((len(bits), len(bits)), dtype=bool)
    for k, own in enumerate(bits):
        together[k, k:] = (bits[k:, :64] & own[:64]).any(axis=1)
        open_ = k + np.flatnonzero(~together[k, k:])
        together[k, open_] = (bits[np.ix_(open_, words := np.flatnonzero(own))] & own[words]).any(axis=1)
    return together | together.T


def _note_columns(found: Observations, notes: Notes) -> None:
    if not (found.responses and found.times):
        return
    for item in found.items:
        if not item.time_column:
            message = f"Column {item.response_column!r} has no time column; the response is used alone."
            notes.add("no_time_column", item.name, 1, message)
        elif not item.response_column:
            message = f"Column {item.time_column!r} has no response column; the time is used alone."
            notes.add("no_response_column", item.name, 1, message, warning=True)


def _note_categories(name: str, counts: dict[Label, int], usual: frozenset[Label], notes: Notes) -> None:
    if len(counts) > 12:
        message = (
            f"It has {len(counts)} different responses, and each is fitted as a category. Check that the "
            "column holds neither times nor totals."
        )
        notes.add("many_categories", name, len(counts), message, warning=True)
        return
    whole = sorted(label for label in counts if isinstance(label, int))
    if not whole or len(whole) < len(counts):
        return
    # a code stands apart from the run of categories that starts at the lowest one not below zero
    run = [min(whole, key=lambda label: (label < 0, abs(label)))]
    while run[-1] + 1 in counts:
        run.append(run[-1] + 1)
    while run[0] - 1 in counts and -run[0] + 1 in counts and max(run) > 1:
        run.insert(0, run[0] - 1)
    rest = [label for label in whole if label in run or not _RESPONSE_CODE.fullmatch(str(label))]
    codes = [
        label for label in whole if label not in rest and (label < 0 or label > rest[-1] + 1 + (label < 9))
    ]
    count = sum(counts[code] for code in codes)
    message = (
        f"{how_many(count, 'response is', 'responses are')} {listing(codes)}, which looks like a code for no "
        f"answer but is fitted as a category. If it is one, add missing = {{ responses = {codes} }}."
    )
    notes.add("suspect_response_code", name, count, message, warning=True)
    rest = [label for label in whole if label not in codes]
    expected: set[Label] = set(range(rest[0], rest[-1] + 1)) if rest[-1] - rest[0] < 10 else set()
    if len(rest) > 2 and usual > set(rest):
        expected |= {label for label in usual if not _RESPONSE_CODE.fullmatch(str(label))}
    unused = sorted(expected - set(whole), key=str)
    notes.add("unused_category", name, len(unused), f"Nobody chose {listing(unused)}; it is not modelled.")


def _note_times(name: str, times: Array, notes: Notes) -> None:
    while (top := times.max()).is_integer() and _TIME_CODE.fullmatch(f"{top:.0f}"):
        rest = times[times < top]
        if (
            not len(rest)
            or top < 99
            or (rest.max() * 2 > top and not _TIME_CODE.fullmatch(f"{rest.max():.0f}"))
        ):
            break
        count = len(times) - len(rest)
        message = (
            f"{how_many(count, 'time is', 'times are')} {top:.0f}, which looks like a code for no time but "
            f"is read as a time. If it is one, add missing = {{ times = [{top:.0f}] }}."
        )
        notes.add("suspect_time_code", name, count, message, warning=True)
        times = rest
    if times.min() == times.max():
        return
    for end, word in ((times.max(), "longest"), (times.min(), "shortest")):
        count = int((times == end).sum())
        if count >= max(5, 0.02 * len(times)):
            others = times[times != end]
            neighbour = others[np.abs(others - end).argmin()]
            if count > 2 * (others == neighbour).sum():  # more than coarse rounding explains
                message = (
                    f"{count:,} times ({count / len(times):.0%}) equal the {word}, {end:g}, as at a time "
                    "limit. They are fitted as exact times; list the value under missing to leave them out."
                )
                notes.add("piled_times", name, count, message, warning=True)
