"""Report on who was seen with what. Nothing here changes a value."""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import connected_components

from bayes_spfa._basics.types import Array
from bayes_spfa._data.cells import Cells
from bayes_spfa._data.cleaning.observations import Observed
from bayes_spfa._data.labels import how_many
from bayes_spfa._data.recipe import Recipe
from bayes_spfa._data.report import Notes

HANDFUL = 20
KINDS = frozenset(
    {"no_data", "incomplete", "few_persons", "few_observations", "never_together", "disconnected"}
)


def note_unpaired(name: str, answers: Observed, seconds: Observed, notes: Notes) -> None:
    both = int(np.isin(answers.persons, seconds.persons, kind="table").sum())
    for kind, other, cells in (("response", "time", answers), ("time", "response", seconds)):
        message = f"used without a {other}."
        notes.tally(f"{kind}_without_{other}", name, len(cells) - both, f"{kind} is", message)


def note_persons(responses: Cells, times: Cells, notes: Notes) -> None:
    n = responses.n_persons
    empty = int((responses.per_person + times.per_person == 0).sum())
    message = "no data: the row is kept, and scored by the prior."
    notes.tally("no_data", "", empty, "person has", message, warning=empty == n)
    size = n * (responses.n_variables + times.n_variables)
    absent = size - len(responses.value) - len(times.value)
    message = f"Missing, and taken as ignorable: {absent:,} of {size:,} cells ({absent / max(size, 1):.1%})."
    notes.add("incomplete", "", absent, message)


def note_design(recipe: Recipe, responses: Cells, times: Cells, notes: Notes) -> None:
    """Check who was seen with what, among the variables that are fitted."""
    note_persons(responses, times, notes)
    names = [(variable.name, "response") for variable in recipe.responses]
    names += [(variable.name, "time") for variable in recipe.times]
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
        person = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        seen[cells.variable[starts[0] : starts[-1]], person] = True
        packed = np.packbits(seen, axis=1)
        bits[:, start // 8 : start // 8 + packed.shape[1]] = packed
    return bits.view(np.uint64)


def _together(bits: Array) -> Array:
    """Which pairs of variables share a person. The first few thousand persons settle most pairs."""
    together = np.zeros((len(bits), len(bits)), dtype=bool)
    for k, row in enumerate(bits):
        together[k, k:] = (bits[k:, :64] & row[:64]).any(axis=1)
        open_ = k + np.flatnonzero(~together[k, k:])
        together[k, open_] = (bits[np.ix_(open_, words := np.flatnonzero(row))] & row[words]).any(axis=1)
    return together | together.T
