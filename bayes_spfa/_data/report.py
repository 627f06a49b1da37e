"""The data report: a line for everything set aside, recoded or suspicious, and its summary by cause."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bayes_spfa._basics.errors import DataWarning, warn_user
from bayes_spfa._data.labels import how_many, listing

_COLUMNS = ["kind", "item", "count", "message", "warning"]
#: So many warnings of one kind are shown one by one, and so many other lines, which hold each item's own figures.
_MOST_WARNINGS, _MOST_LINES = 3, 20
_MOST_PERSONS = 100  # that a line names
_NEVER_JOINED = ("preset_left", "item_left_out")  # each line has a cause of its own
#: What the lines of a kind say together. Those of any other kind are shown by example.
_SUMMARIES = {
    "empty_response": "No response is observed for {items}; the responses are set aside.",
    "empty_time": "No time is observed for {items}; the times are set aside.",
    "no_time_column": "There is no time column for {items}; the responses are used alone.",
    "no_response_column": "There is no response column for {items}; the times are used alone.",
    "nonpositive_time": "{count} zero or negative times are set missing in {items}; the responses are kept.",
    "rounded_times": "The times of {items} are coarse, so each is read as rounded to the nearest step.",
    "response_without_time": "{count} responses are used without a time in {items}.",
    "time_without_response": "{count} times are used without a response in {items}.",
}


@dataclass(frozen=True)
class Note:
    """One line of the report. ``item`` is empty when the line concerns the whole data set."""

    kind: str
    item: str
    count: int
    message: str
    warning: bool = False
    persons: tuple[str, ...] = ()  # the ids behind it, if they are known and few
    advice: str = ""  # the setting that the message advises, where that differs among lines of its kind


class Notes(list[Note]):
    """The lines gathered while reading."""

    def add(
        self,
        kind: str,
        item: str,
        count: int,
        message: str,
        *,
        warning: bool = False,
        persons: Any = (),
        advice: Any = "",
    ) -> None:
        """Add a line, unless it counts nothing."""
        if count:
            ids = tuple(map(str, persons)) if len(persons) <= _MOST_PERSONS else ()
            self.append(Note(kind, item, int(count), message, bool(warning), ids, str(advice)))

    def tally(self, kind: str, item: str, count: int, subject: str, message: str, **details: Any) -> None:
        """Add a line that opens with its count: with the subject "row is", "2 rows are" and then the message."""
        self.add(kind, item, count, f"{how_many(count, subject)} {message}", **details)


def by_cause(notes: Iterable[Note]) -> list[Note]:
    """The lines with those of each frequent kind joined into one."""
    kinds: dict[tuple[str, bool], list[Note]] = {}
    for note in notes:
        kinds.setdefault((note.kind, note.warning), []).append(note)
    lines = []
    for (kind, warning), alike in kinds.items():
        are_few = len(alike) <= (_MOST_WARNINGS if warning else _MOST_LINES)
        lines += alike if are_few or kind in _NEVER_JOINED else [_joined(alike)]
    return lines


def _joined(notes: list[Note]) -> Note:
    """An example stands for each setting that the lines advise."""
    first, count = notes[0], sum(note.count for note in notes)
    names = list(dict.fromkeys(note.item for note in notes if note.item))
    items = f"{how_many(len(names), 'item')} ({listing(names, 6)})" if names else f"{len(notes):,} places"
    advice = {note.advice: note for note in reversed(notes)}
    if first.kind in _SUMMARIES and not any(advice):
        message = _SUMMARIES[first.kind].format(count=f"{count:,}", items=items)
    else:
        examples = sorted(advice.values(), key=notes.index)[:_MOST_WARNINGS]
        message = f"In {items}, {count:,} cases in all. For example: {' '.join(map(_with_item, examples))}"
    if all(note.persons for note in notes):
        persons = {person for note in notes for person in note.persons}
        message += f" They all come from {how_many(len(persons), 'person')}, whom the report's details name."
    return Note(first.kind, "", count, message, first.warning)


def _with_item(note: Note) -> str:
    return f"Item {note.item}: {note.message}" if note.item else note.message


def report_frame(notes: Iterable[Note]) -> pd.DataFrame:
    frame = pd.DataFrame([[getattr(note, name) for name in _COLUMNS] for note in notes], columns=_COLUMNS)
    return frame.astype({"count": "int64", "warning": "bool"})


def warn(notes: Iterable[Note], heading: str = "Check the data; the data report has every line.") -> None:
    """Raise one warning, with the lines that warn."""
    if lines := [f"- {_with_item(note)}" for note in by_cause(notes) if note.warning]:
        warn_user("\n".join([heading, *lines]), DataWarning)
