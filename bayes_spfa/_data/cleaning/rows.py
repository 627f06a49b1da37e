"""Find the rows that are not persons by what they hold: further headers, remarks, averages and totals."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._data.cleaning import summaries
from bayes_spfa._data.columns.layout import Layout
from bayes_spfa._data.files.table import Column, Table
from bayes_spfa._data.labels import NA_SPELLINGS, Label, caseless, is_missing, listing, tidy, to_label
from bayes_spfa._data.report import Notes
from bayes_spfa._data.spec import DataSpec

_EDGE = 6  # rows at either end in which headers and remarks are looked for
_COLUMNS = 30  # of responses, that are looked at; such a row shows in any few
_TIME_COLUMNS = 6
_SAMPLE = 2000  # cells that tell what a column usually holds
_MEASURE = re.compile(
    r"[\[(]?\s*[-+−]?([\d.,:'’ ]*\d[\d.,:'’ ]*)(e[-+]?\d+|%| days?,? [-+\d:.]+)?\s*[\])]?|pt[\d.hms]+"
)
#: What a row of units holds: a unit, a range of scores, a type, or a mark for none.
_UNIT = re.compile(
    r"[\[(]?(in )?([-–—#%]|units?|m?s(ecs?|econds?)?|millisec(ond)?s?|min(ute)?s?|(hh:)?mm:ss|pts?|points?|scores?"
    r"|\d[-–/]\d|1 ?= ?\w+|id|text|string|num(ber|eric)?|years?|sd|z)\.?[\])]?"
)


def person_rows(table: Table, layout: Layout, notes: Notes) -> Array:
    """Whether each row holds a person, or in long data a trial. If ``skip_rows`` is given, no other row goes."""
    kept = np.concatenate([_of_one_file(part, layout, notes) for part in table.parts or [table]])
    if not kept.any():
        raise InputError(f"No row of {table.name} is left. Check skip_rows, and that it was saved in full.")
    return kept


def _of_one_file(table: Table, layout: Layout, notes: Notes) -> Array:
    spec, roles = layout.spec, layout.roles
    if spec.item:
        responses, times = ([roles[key]] if key in roles else [] for key in ("responses", "times"))
    else:
        responses = [item.response_column for item in layout.items if item.response_column][:_COLUMNS]
        times = [item.time_column for item in layout.items if item.time_column][:_TIME_COLUMNS]
    columns = {name: table.column(name) for name in (*responses, *times) if name in table.header}
    ids = table.column(roles["id"]) if roles.get("id") in table.header else None
    headers = _repeated_headers(table, list(columns), layout)
    kept = np.ones(table.n_rows, dtype=bool)
    if spec.skip_rows is not None:
        _leave(table, kept, _named_rows(table, spec.skip_rows), "skipped_rows", "as skip_rows asks", notes)
    else:
        _leave(table, kept, headers, "extra_header", "as a repeat of the column names", notes)
        text = _TextRows(columns, ids, _known_labels(spec), np.flatnonzero(kept))
        _leave(table, kept, text.at(1), "extra_header", "as a further header or a remark", notes)
        _leave(table, kept, _units(table, layout, kept), "extra_header", "as giving the units", notes)
        _leave(table, kept, text.at(-1), "footer", "as a remark below the table", notes)
    if not spec.item:
        statistics = summaries.find(columns, set(responses), partial(_title, table, ids), kept)
        _settle(table, kept, statistics, notes, given=spec.skip_rows is not None)
    return kept


def _leave(table: Table, kept: Array, rows: list[int], kind: str, reason: str, notes: Notes) -> None:
    kept[rows] = False
    places = ", ".join(table.locate(row) for row in sorted(rows)[:3]) + ", …" * (len(rows) > 3)
    message = f"left out {reason} ({places})."
    if kind != "skipped_rows":
        message += " If that is wrong, list the rows to leave out with skip_rows, or set it to 0."
    notes.tally(kind, "", len(rows), "row is", message, warning=kind == "summary_row")


def _settle(table: Table, kept: Array, statistics: dict[int, str], notes: Notes, *, given: bool) -> None:
    """Leave out the summaries that are certain. Refuse or report the rest."""
    for statistic in dict.fromkeys(statistics.values()):
        rows = [row for row, held in statistics.items() if held == statistic]
        in_doubt = statistic in (summaries.UNLIKE, summaries.NAMED)
        if not (in_doubt or given):
            _leave(table, kept, rows, "summary_row", f"as holding the {statistic} of the columns", notes)
            continue
        number = table.row_numbers()[rows].tolist()
        what = statistic if in_doubt else f"holds the columns' {statistic}"
        problem = f"{table.locate(rows[0])} {what}. If it is not a person, set skip_rows = {number[:20]}"
        outermost = {int(kept.argmax()), len(kept) - 1 - int(kept[::-1].argmax())}
        if statistic == summaries.UNLIKE and not given and outermost & set(rows):
            raise InputError(f"In {table.name}, {problem}; if it is, set skip_rows = 0.")
        message = f"It is read as a person, but {problem}."
        notes.add("summary_row", "", len(rows), message, warning=True, advice=number[:20])


def _named_rows(table: Table, skip: int | tuple[int, ...]) -> list[int]:
    """A count is of the file's first rows other than the column names, or if negative of its last."""
    if isinstance(skip, int):
        rows = range(table.n_rows)
        return list(rows[skip:] if skip < 0 else rows[: max(skip - table.above, 0)])
    numbers = table.row_numbers()
    if beyond := [number for number in skip if number > numbers[-1] or -number > table.n_rows]:
        raise InputError(
            f"skip_rows lists {listing(beyond)}, but the last row of {table.name} is {numbers[-1]}."
        )
    last = {table.n_rows + number for number in skip if number < 0}
    return sorted(last | set(np.flatnonzero(np.isin(numbers, skip)).tolist()))


def _repeated_headers(table: Table, measures: list[str], layout: Layout) -> list[int]:
    """Files that were pasted together keep their headers. One in another order is refused, skipped or not."""
    names = [name for name in table.header if isinstance(to_label(name), str) and name]
    first = [name for name in measures if name in names][:3]
    words = [name for name in names if len(name) > 1]  # a letter may be an answer
    if any(len(_holding(table.column(name), words)) for name in first):
        _refuse_other_order(table, [name for name in layout.chosen if name in table.header], words)
    rows = [set(_holding(table.column(name), [name]).index) for name in first]
    return sorted(set.intersection(*rows)) if rows else []


def _holding(column: Column, texts: list[str]) -> pd.Series:
    """The cells that are one of the texts, by row."""
    if column.values.dtype.kind in "iufbmM":
        return pd.Series([], [], dtype=object)
    values = column.values.astype(str) if column.values.dtype == object else column.values
    hit = values.isin(texts).to_numpy(dtype=bool)
    return pd.Series(values[hit].tolist(), column.rows[hit].tolist(), dtype=object)


def _refuse_other_order(table: Table, chosen: list[str], names: list[str]) -> None:
    cells = pd.DataFrame({name: _holding(table.column(name), names) for name in chosen}).sort_index()
    counts, moved = cells.count(axis=1), cells.notna() & (cells != cells.columns.to_numpy())
    headers = (counts > max(1, len(chosen) / 2)) & (cells.nunique(axis=1) == counts) & moved.any(axis=1)
    if headers.any():
        name = moved.loc[row := headers.idxmax()].idxmax()
        problem = (
            f"the column names return here in another order, with {cells.at[row, name]!r} in this column, so the rows "
            "below would be misread. Give the original files as the data, in a folder or a list: they are then matched "
            "by column name."
        )
        raise table.error(name, row, problem)


def _units(table: Table, layout: Layout, kept: Array) -> list[int]:
    """The first row, if all its cells are such, and one of them stands in no other row."""
    if kept.sum() < 2:
        return []
    row, known, unique = int(kept.argmax()), _known_labels(layout.spec), False
    for name in (name for name in layout.chosen if name in table.header):
        column = table.column(name)
        if len(cell := column.values[column.rows == row]) and (text := tidy(cell.iloc[0])):
            if not _UNIT.fullmatch(text.lower()) or caseless(text) in known:
                return []
            unique = unique or len(_holding(column, [cell.iloc[0]])) == 1
    return [row] * unique


def _known_labels(spec: DataSpec) -> set[Label]:
    """The texts that the settings give a meaning."""
    keys = spec.key.values() if isinstance(spec.key, dict) else [spec.key]
    scores = [given for given in spec.category_scores.values() if isinstance(given, dict)]
    groups = [*spec.missing.values(), *spec.recode.values(), *keys, *scores]
    return {caseless(label) for group in groups for label in group}


def _cell(column: Column | None, row: int) -> str:
    """A cell's text; empty for any spelling of a missing value."""
    if column is None or (k := summaries.place_of(column.rows, row)) is None:
        return ""
    return "" if is_missing(column.values.iloc[k]) else tidy(column.values.iloc[k])


def _title(table: Table, ids: Column | None, row: int) -> str:
    """What a row is called: its id, else a frame's label; "?" if nothing can be told."""
    text = _cell(ids, row) if ids is not None else "?" if table.index is None else tidy(table.index[row])
    return str(caseless(text)).strip(" :.")


def _is_words(text: str) -> bool:
    return isinstance(to_label(text), str) and not _MEASURE.fullmatch(text.lower())


def _shape(text: str) -> str:
    return re.sub(r"[^\W_]+", lambda word: "9" if word[0].isdecimal() else "a", text)


@dataclass
class _TextRows:
    """Rows at either end that hold words where the other rows hold numbers, or a few recurring labels."""

    columns: dict[str, Column]
    ids: Column | None
    known: set[Label]
    rows: Array

    def at(self, direction: int) -> list[int]:
        """Such rows from the top (1) or the bottom (-1), up to the first that is not one."""
        edge = self.rows[::direction][: min(_EDGE, len(self.rows) - 1)].tolist()
        depth = next((k for k, row in enumerate(edge) if not self._has_only_words(row)), len(edge))
        while depth and not all(self._is_foreign(row, edge[:depth]) for row in edge[:depth]):
            depth -= 1
        return edge[:depth]

    def _texts(self, row: int) -> dict[str, str]:
        return {name: text for name, column in self.columns.items() if (text := _cell(column, row))}

    def _has_only_words(self, row: int) -> bool:
        texts = self._texts(row).values()
        return all(_is_words(text) and caseless(text) not in self.known for text in texts)

    def _usual(self, column: Column, edge: list[int]) -> pd.Series:
        """How often each text stands in the other rows."""
        step = max(len(column.rows) // _SAMPLE, 1)
        inner = np.isin(column.rows[::step], self.rows) & ~np.isin(column.rows[::step], edge)
        texts = column.values[::step][inner].astype(object).map(lambda value: caseless(tidy(value)))
        return texts[~texts.isin(NA_SPELLINGS)].value_counts()

    def _has_odd_id(self, row: int, edge: list[int]) -> bool:
        if self.ids is None:
            return True
        return _shape(_cell(self.ids, row)) not in set(map(_shape, self._usual(self.ids, edge).index))

    def _is_foreign(self, row: int, edge: list[int]) -> bool:
        texts = self._texts(row)
        if not texts:  # a remark in the column of ids, or a person with no data
            return len(self.rows) > 10 and self._is_remark(row, edge)
        lone, *others = set(texts.values())
        if not others and not (" " in lone and self._has_odd_id(row, edge)):
            return False  # perhaps a person who was "absent"
        return self._stand_out(texts, edge)

    def _is_remark(self, row: int, edge: list[int]) -> bool:
        """Whether a row's id has several words, or begins with a mark, where no other id does."""
        signs = [sign for sign in (r"\s", r"^\W") if re.search(sign, _cell(self.ids, row))]
        if self.ids is None or not signs:
            return False
        usual = self._usual(self.ids, edge).index
        return any(not any(re.search(sign, text) for text in usual) for sign in signs)

    def _stand_out(self, texts: dict[str, str], edge: list[int]) -> bool:
        """Whether no other row has any of the texts, in columns that mostly leave no room for free text."""
        closed = 0
        for name, text in texts.items():
            usual = self._usual(self.columns[name], edge)
            if caseless(text) in usual.index:
                return False
            numbers = usual[[not _is_words(str(other)) for other in usual.index]].sum()
            closed += numbers >= 0.9 * usual.sum() or (usual[usual > 1].sum() >= 0.95 * usual.sum() > 0)
        return 2 * closed > len(texts)
