"""Each item's responses and times, after missing codes, recoding and the answer key."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._data import limits
from bayes_spfa._data.cells import UNANSWERED
from bayes_spfa._data.cleaning.clocks import zeros_are_times
from bayes_spfa._data.cleaning.coding import Coder, note_unmatched
from bayes_spfa._data.cleaning.parsing import (
    SEVERAL,
    SEVERAL_ADVICE,
    NumberReader,
    distinct_labels,
    factorize,
)
from bayes_spfa._data.cleaning.source import Source
from bayes_spfa._data.columns.presets import PRESETS
from bayes_spfa._data.columns.surveys import SPECIAL_MISSING
from bayes_spfa._data.files.table import Column, merged
from bayes_spfa._data.keys import for_item
from bayes_spfa._data.labels import NA_SPELLINGS, Label, caseless, how_many, listing, to_label
from bayes_spfa._data.recipe import Item
from bayes_spfa._data.report import Notes
from bayes_spfa._data.spec import DataSpec

_PER_SECOND = {"s": 1.0, "ms": 1000.0, "min": 1 / 60}
LOGARITHM_ADVICE = (
    'If the times are logarithms, set time_unit = "ln" or "log10" for those of seconds, '
    'and likewise "ln_ms" or "ln_min".'
)
BINS_ADVICE = (
    "If these are shares or other scores on a fine scale, set bins = 5 for so many categories of like size, or list "
    "cut points, as in bins = [0.5, 0.8]."
)
_FIRST_PERSONS = 1000
_TRUE: tuple[Label, ...] = (1, "yes", "y", "t")
_FALSE: tuple[Label, ...] = (0, "no", "n", "f")
_EMPTY = "empty"  # among the codes of time-outs: an item that was presented and has no time


@dataclass(frozen=True, eq=False)
class Observed:
    """One variable's values, by rising person. With ``labels``, a value is a position among them."""

    persons: Array
    values: Array
    labels: tuple[Label, ...] = ()
    marks: Array | None = None  # as those of `Cells`

    def __len__(self) -> int:
        return len(self.persons)

    def select(self, mask: Array) -> Observed:
        if mask.all():
            return self
        marks = None if self.marks is None else self.marks[mask]
        return Observed(self.persons[mask], self.values[mask], self.labels, marks)

    def among(self, persons: Array) -> Observed:
        """Of the persons whom a mask selects."""
        return self.select(persons[self.persons])

    def marked(self, mark: int) -> Array:
        return np.zeros(len(self), dtype=bool) if self.marks is None else self.marks & mark > 0

    def with_mark(self, mark: int, where: Array) -> Observed:
        marks = where * mark | (0 if self.marks is None else self.marks)
        return replace(self, marks=marks.astype(np.uint8))

    def counts(self) -> dict[Label, int]:
        """How often each label occurs, of those that do."""
        counts = np.bincount(self.values, minlength=len(self.labels))
        return {label: int(count) for label, count in zip(self.labels, counts, strict=True) if count}

    def relabel(self, labels: Sequence[Label]) -> Observed:
        """Positions among other labels; cells whose label is not among them are left out."""
        position = {caseless(label): k for k, label in enumerate(labels)}
        moved = np.array([position.get(caseless(label), -1) for label in self.labels], dtype=np.int32)
        values = moved[self.values]
        return replace(self, values=values, labels=tuple(labels)).select(values >= 0)

    def coded_as(self, labels: Sequence[Label | None]) -> Observed:
        """With a new label for each position. Equal ones merge, and cells whose label is None are left out."""
        spellings: dict[Label, Label] = {}
        for label in labels:
            if label is not None:
                spellings.setdefault(caseless(label), label)
        return replace(self, labels=tuple(labels)).relabel(list(spellings.values()))  # type: ignore[arg-type]


NOTHING = Observed(np.empty(0, dtype=np.int32), np.empty(0, dtype=np.int32))


@dataclass(eq=False)
class Observations:
    """The items of a source. Times are in the source's unit, with any logarithm undone."""

    items: list[Item] = field(default_factory=list)
    responses: dict[str, Observed] = field(default_factory=dict)
    times: dict[str, Observed] = field(default_factory=dict)
    per_second: float = 1.0
    ordered: dict[str, dict[Label, float]] = field(default_factory=dict)  # levels of ordered factors
    timed_out: dict[str, Array] = field(default_factory=dict)  # by item: those whom a flag or a code marks
    first_times: list[Array] = field(default_factory=list)  # by item: the first persons, their rows and times
    #: By item and rule, the persons whose code says why they have no response.
    unanswered: dict[str, dict[str, Array]] = field(default_factory=dict)
    rows: dict[str, Array] = field(default_factory=dict)  # by item, in long data
    wrong: dict[str, Label] = field(default_factory=dict)  # by item: the response that stands for a wrong one
    one_form: bool = False  # as in the recipe


def observe(
    source: Source, spec: DataSpec, reader: NumberReader, notes: Notes, fitted: dict[str, Item] | None = None
) -> Observations:
    """Read every item. ``fitted`` maps the source's items to a recipe's, which say what is needed."""
    observed = Observations(per_second=_PER_SECOND[spec.time_scale[1]])
    learn = fitted is None
    if learn and not spec.bins:
        _refuse_swapped(source)
    cells, used = 0, {}
    for item in source.items:
        known = item if fitted is None else fitted.get(item.name)
        if known is None:
            continue
        if item.response_column and known.response_column:
            used[known.name] = _read_response(source, item, known, spec, observed, notes, learn=learn)
            cells += len(observed.responses[known.name])
        if item.time_column and known.time_column:
            observed.timed_out[known.name] = _timed_out(source, item, spec)
            times, rows = _read_time(source, item, known.name, spec, reader, notes)
            if learn:
                usable = times.select(~_is_no_time(times, observed, known.name, zero_is_time=True))
                known = replace(known, zero_is_time=zeros_are_times(usable.values / observed.per_second))
            unusable = _is_no_time(times, observed, known.name, zero_is_time=known.zero_is_time)
            _note_nonpositive(known.name, times.select(unusable), source, notes)
            times, rows = times.select(~unusable), rows[~unusable]
            observed.times[known.name] = times
            first = slice(np.searchsorted(times.persons, _FIRST_PERSONS))
            observed.first_times.append(np.c_[times.persons[first], rows[first], times.values[first]])
            cells += len(times)
        if source.long:
            observed.rows[known.name] = source.rows(item)
        observed.items.append(known)
        limits.check_cells(cells, source.table.name)
    note_unmatched(spec, used, notes, warning=learn)
    return observed


def _refuse_swapped(source: Source) -> None:
    items = [item for item in source.items if item.response_column and item.time_column][:10]
    columns = ((source.cells(item, name), name) for item in items for name in item.columns)
    variety = np.reshape([len(factorize(cells, source.table, name)[1]) for cells, name in columns], (-1, 2))
    answers, times = variety.T
    swapped = (times > 0) & (times <= 10) & (answers > np.maximum(10, 2 * times))
    if swapped.any() and 2 * swapped.sum() > (variety > 0).all(axis=1).sum():
        k = int(swapped.argmax())
        raise InputError(
            f"In {source.table.name}, responses and times look swapped: the response column "
            f"{items[k].response_column!r} has {answers[k]:,.0f} different values and the time column "
            f"{items[k].time_column!r} has {times[k]:.0f}. Exchange responses and times."
        )


def _read_response(
    source: Source, item: Item, known: Item, spec: DataSpec, observed: Observations, notes: Notes, learn: bool
) -> set[Label]:
    """Returns the entries of recode and missing that met a response."""
    name = str(item.response_column)
    column = source.cells(item, name)
    scores = for_item(spec.category_scores, known.name)
    scored = set(map(caseless, scores)) if isinstance(scores, dict) else set()
    dtype = column.values.dtype
    if learn and isinstance(dtype, pd.CategoricalDtype) and dtype.ordered and not scored:
        levels = [to_label(level) for level in dtype.categories if to_label(level) != ""]
        observed.ordered[known.name] = {level: float(k) for k, level in enumerate(levels)}
        scored = set(map(caseless, observed.ordered[known.name]))
    coder = Coder(known, spec, source.table.codebook(name).missing_codes, scored)
    if coder.scores_empty:
        rows = source.rows(item)
        column = merged([column, Column(rows, pd.Series("", range(len(rows)), dtype=object))])
        column = column.in_order(source.person)
    codes, values = factorize(column, source.table, name)
    limited = learn and not for_item(spec.bins, known.name)
    if limited and len(values) > 1000:
        raise _too_many_categories(source, item, len(values))
    written = list(map(to_label, values.to_numpy()))
    coded = coder.code(written, np.bincount(codes, minlength=len(written)), notes, learn=learn)

    for k, label in enumerate(coded if learn else ()):
        unordered = isinstance(label, str) and caseless(label) not in scored
        if unordered and SEVERAL.fullmatch(str(label)):
            raise source.table.error(name, column.rows[np.argmax(codes == k)], f"{label!r} {SEVERAL_ADVICE}")
        if unordered or (isinstance(label, float) and not math.isfinite(label)):
            problem = (
                f"the response {listing([label])} is not a number, and the order of labels is never guessed "
                f"(the item has {listing(dict.fromkeys(new for new in coded if new is not None))}). Give "
                "recode (label = number), an answer key, or category_scores; or list it under missing. "
                "If the row is not a person, leave it out with skip_rows."
            )
            raise source.table.error(name, column.rows[np.argmax(codes == k)], problem)
    answers = Observed(persons := source.person[column.rows], codes)
    if coder.scores_empty:
        answers = answers.with_mark(UNANSWERED, np.array([label == "" for label in written], bool)[codes])
    observed.responses[known.name] = answers = answers.coded_as(coded)
    if limited and len(answers.labels) > limits.MAX_CATEGORIES:
        raise _too_many_categories(source, item, len(answers.labels))
    rules = [coder.rule(old) if new is None else None for old, new in zip(written, coded, strict=True)]
    observed.unanswered[known.name] = {
        rule: persons[(np.array(rules, dtype=object) == rule)[codes]] for rule in set(filter(None, rules))
    }
    return coder.used


def _too_many_categories(source: Source, item: Item, count: int) -> InputError:
    return InputError(
        f"{source.table.name}, column {item.response_column!r}: item {item.name!r} has {count:,} different "
        f"responses; the limit is {limits.MAX_CATEGORIES} categories. {BINS_ADVICE} If they are times, "
        "responses and times may be swapped; if they are totals, leave the column out."
    )


def _has_code(column: Column, source: Source, name: str, codes: Sequence[Label]) -> Array:
    positions, labels = distinct_labels(column, source.table, name)
    wanted = set(map(caseless, codes))
    return np.array([caseless(label) in wanted for label in labels], dtype=bool)[positions]


def _timed_out(source: Source, item: Item, spec: DataSpec) -> Array:
    """The persons who ran out of time by a flag, by a code in place of the time, or by having no time."""
    rows, heading = [np.empty(0, dtype=int)], str(item.time_column)
    if item.flag_column:
        flags = source.cells(item, item.flag_column)
        raised = _has_code(flags, source, item.flag_column, _TRUE)
        lowered = _has_code(flags, source, item.flag_column, (*_FALSE, *NA_SPELLINGS))
        if (odd := ~(raised | lowered)).any():
            problem = f"{listing([flags.values[odd].iloc[0]])} is no flag. Use 1 and 0, or true and false."
            raise source.table.error(item.flag_column, flags.rows[odd][0], problem)
        rows.append(flags.rows[raised])
    if spec.timeouts:
        times = source.cells(item, heading)
        rows.append(times.rows[_has_code(times, source, heading, spec.timeouts)])
        if (declared := source.table.codebook(heading).absent) is not None:
            coded = declared.rows[_has_code(declared, source, heading, spec.timeouts)]
            rows.append(np.intersect1d(coded, source.rows(item)))
        if _EMPTY in spec.timeouts and (source.long or item.response_column):
            # That an item was presented shows in its row or, in wide data, in its response.
            presented = source.rows(item) if source.long else _filled(source, item, str(item.response_column))
            rows.append(np.setdiff1d(presented, _filled(source, item, heading)))
    return np.unique(source.person[np.concatenate(rows)])


def _filled(source: Source, item: Item, name: str) -> Array:
    """The rows in which an item's column has a value."""
    column = source.cells(item, name)
    return column.rows[~_has_code(column, source, name, tuple(NA_SPELLINGS))]


def _read_time(
    source: Source, item: Item, name: str, spec: DataSpec, reader: NumberReader, notes: Notes
) -> tuple[Observed, Array]:
    """An item's times, and their rows."""
    heading, (logarithm, unit) = str(item.time_column), spec.time_scale
    column = source.cells(item, heading)
    if spec.timeouts:
        column = column.select(~_has_code(column, source, heading, spec.timeouts))
    codes = (*spec.missing.get("times", ()), *(PRESETS[spec.preset].missing_times if spec.preset else ()))
    convert = None if logarithm else lambda seconds: seconds * _PER_SECOND[unit]
    written, declared = reader.read(heading, column, codes + SPECIAL_MISSING * bool(spec.preset), convert)
    message = f"read as missing, by the codes {listing(codes)}."
    notes.tally("missing_time", name, declared.sum(), "time", message)
    with np.errstate(over="ignore", under="ignore"):
        values = np.exp(written) if logarithm == "ln" else 10.0**written if logarithm else written
    if (huge := values > 1e100).any():
        advice = f" With time_unit = {spec.time_unit!r} the column must hold logarithms." * bool(logarithm)
        problem = (
            f"{written[huge][0]:g} is not a possible time.{advice} Correct it, or list it under missing."
        )
        raise source.table.error(heading, column.rows[huge][0], problem)
    given = ~np.isnan(values)
    return Observed(source.person[column.rows], values).select(given), column.rows[given]


def _is_no_time(times: Observed, observed: Observations, name: str, *, zero_is_time: bool) -> Array:
    """Even where zeros are times, one without its response stands for an item that was not reached."""
    unusable = times.values <= 1e-100
    if zero_is_time and len(zeros := np.flatnonzero(times.values == 0)):
        answers = observed.responses.get(name)
        unusable[zeros] = answers is not None and ~np.isin(times.persons[zeros], answers.persons)
    return unusable


def _note_nonpositive(name: str, times: Observed, source: Source, notes: Notes) -> None:
    logged = f" {LOGARITHM_ADVICE}" * bool((times.values < 0).any())
    message = f"{how_many(len(times), 'zero or negative time is')} set missing; the responses are kept."
    ids = source.ids[times.persons]
    notes.add(
        "nonpositive_time", name, len(times), message + logged, warning=True, persons=ids, advice=logged
    )
