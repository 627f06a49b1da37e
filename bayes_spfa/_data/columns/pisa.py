"""The column names and codes of the OECD's PISA cognitive files, from 2015 on.

A name is C (computer) or D (coder, or raw answer), a domain's letter, a unit, a question, perhaps a part, and a
suffix that says what the column holds. The sources are the OECD's codebook of 2015 and format file of 2022.

The science units that are new in 2025 have ACER or a country's code before the domain's letter: CACERS001Q01S,
CBELS001Q03S. Those names are from a list of the 2025 file's scored columns that one of its users published
(github.com/badrelkhalyly-etu-alt/ability-adjusted-mcq-profiling), not from the OECD's codebook.
"""

from __future__ import annotations

import re
from collections.abc import Container, Sequence
from dataclasses import replace

from bayes_spfa._data.columns import surveys
from bayes_spfa._data.columns.pairing import entries
from bayes_spfa._data.files.table import Codebook
from bayes_spfa._data.labels import Label, how_many
from bayes_spfa._data.recipe import Item
from bayes_spfa._data.report import Notes
from bayes_spfa._data.spec import DataSpec

_AUTHOR = r"[A-Z]{3,4}(?=[A-Z]\d{3}Q)"
_QUESTION = rf"(?:{_AUTHOR})?[A-Z][0-9A-Z]{{3,4}}Q\d\d"
#: Any other letter is the start of a suffix: …RC is a raw answer, and …VS counts visits.
_PARTS = "ABCDEZ"
_PART = f"[{_PARTS}]?"
_COLUMN = re.compile(rf"([CD])({_QUESTION}{_PART}?)(S|C|TT|T)", re.I)
_ROLES = ("CS", "DC", "CTT", "CT")  # a column's first letter and suffix: two kinds of score, and two of time
_QUESTIONNAIRES = "questionnaires"
#: The first pattern that a column meets says what it holds.
_LEFT = {
    "scores that are not selected or not needed": rf"C{_QUESTION}{_PART}S|D{_QUESTION}{_PART}C",
    "times that are not selected or not needed": rf"C{_QUESTION}{_PART}TT?",
    "raw answers": rf"D{_QUESTION}{_PART}R[A-Z]?",
    "numbers of actions": rf"C{_QUESTION}{_PART}A",
    "numbers of visits": rf"C{_QUESTION}{_PART}VS?",
    "times to the first action": rf"C{_QUESTION}{_PART}F",
    "scores of parts of an answer": rf"C{_QUESTION}{_PART}S[A-Z]",
    _QUESTIONNAIRES: r"(ST|IC|EC|WB|FL|PA|SC)\d{3}Q\d\w*",
    "paper-based items": rf"P(?:{_AUTHOR})?[A-Z][0-9A-Z]{{3,4}}Q\d\w*",
    "other data on items": rf"[CD]{_QUESTION}[A-Z]*(?<![SC])",
    surveys.UNKNOWN: r"[A-Z]+\d\w*Q\d.*",
}
_FLUENCY = "CR590"  # sentences to be judged at speed, which the OECD reports apart


def _items(spec: DataSpec, header: Sequence[str], source: str, notes: Notes) -> list[Item]:
    """Pair ``C…S`` and ``D…C`` with ``C…TT`` or, failing that, ``C…T``."""
    questions: dict[str, dict[str, str]] = {}
    for column in header:
        if (match := _COLUMN.fullmatch(column)) and (kind := (match[1] + match[3]).upper()) in _ROLES:
            questions.setdefault(f"C{match[2].upper()}", {})[kind] = column
    items = []
    for name, columns in questions.items():
        scores = [columns[kind] for kind in ("CS", "DC") if kind in columns]
        scores = [column for column in scores if surveys.selects(spec.responses, name, column)]
        screen = name if {"CTT", "CT"} & columns.keys() else name.rstrip(_PARTS)
        times = [questions[screen][kind] for kind in ("CTT", "CT") if kind in questions.get(screen, ())]
        times = [column for column in times if surveys.selects(spec.times, name, screen, column)]
        holds_time = screen == name or not {"CS", "DC"} & questions.get(screen, {}).keys()
        if scores:
            items.append(Item(name, scores[0], times[0] if times and holds_time else None))
        if len(scores) > 1:
            notes.add("column_not_read", name, 1, f"{scores[0]} is used, not {scores[1]}.")
    sought = "PISA score column such as CM033Q01S or DM155Q02C"
    surveys.check_selection(spec, items, header, source, sought, "cognitive item file")
    letters = surveys.wanted_domains((_domain_letter(item.name) for item in items), spec.domain, source)
    items = _without_fluency([item for item in items if _domain_letter(item.name) in letters], spec, notes)
    items = surveys.with_screen_times(items, notes)
    _note_times(items, spec, notes)
    surveys.note_left(_left(header, items, letters), notes)
    return items


def _domain_letter(name: str) -> str:
    """Of an item or a column."""
    return re.sub(f"^{_AUTHOR}", "", name[1:].upper())[0]


def _without_fluency(items: list[Item], spec: DataSpec, notes: Notes) -> list[Item]:
    others = [item for item in items if not item.name.startswith(_FLUENCY)]
    if not others or any(_FLUENCY[2:] in entry for entry in entries(spec.responses)):
        return items
    count = len(items) - len(others)
    message = (
        f"{how_many(count, 'item', 'items')} of the speeded reading fluency task ({_FLUENCY}…) "
        f'{"is" if count == 1 else "are"} left out. To fit that task, set responses = "{_FLUENCY}*".'
    )
    notes.add("pisa_fluency", "", count, message)
    return others


def _note_times(items: list[Item], spec: DataSpec, notes: Notes) -> None:
    timed = [item.time_column.upper() for item in items if item.time_column]
    message = (
        "The file has no times (…TT or …T) of these items. From 2025 on they are in the cognitive process file "
        "(…COG_PROCESS…): add it with join."
    )
    notes.add("pisa_times", "", not timed and spec.times is None, message)
    total = sum(column.endswith("TT") for column in timed)
    notes.add("pisa_times", "", total, f"{how_many(total, 'item uses', 'items use')} the total time (…TT).")
    message = (
        f"{how_many(len(timed) - total, 'item uses', 'items use')} …T, the time of the last visit to the item. "
        "If the OECD has a file of total times (…TT) for this cycle, add it with join."
    )
    notes.add("pisa_times", "", len(timed) - total, message)


def _left(header: Sequence[str], items: list[Item], letters: Container[str]) -> dict[str, list[str]]:
    """The columns on items that are not read, by kind."""
    used = {column for item in items for column in item.columns}
    left: dict[str, list[str]] = {}
    for column in header:
        kind = next((kind for kind, form in _LEFT.items() if re.fullmatch(form, column, re.I)), None)
        if kind is None or column in used:
            continue
        if kind not in (surveys.UNKNOWN, _QUESTIONNAIRES) and _domain_letter(column) not in letters:
            kind = "other domains"
        left.setdefault(kind, []).append(column)
    return left


def _learn(item: Item, codes: list[Label], book: Codebook, key: tuple[Label, ...]) -> Item:
    """Where a code has two digits, the first is its credit, so that 01 and 02 earn none."""
    two_digit = any(isinstance(code, int) and 10 <= code < 95 for code in (*codes, *book.labels))
    credit = surveys.labelled_credit(surveys.value_labels(codes, book))
    return replace(item, two_digit=two_digit, credit=tuple(credit.items()))


PISA = surveys.Preset(
    id="CNTSTUID",
    column=_COLUMN,
    missing_times=tuple(range(99_999_995, 100_000_000)),
    items=_items,
    learn=_learn,
    credit=lambda code: code // 10,
    domain_letter=_domain_letter,
)
