"""The column names and codes of the IEA's TIMSS achievement and process files.

A name is a domain's letter, a mode's letter, a number and perhaps the letters of a part. A screen's time has
the number alone, and ``_S``. The sources are the labelled files of 2019 and 2023.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

from bayes_spfa._data.columns import surveys
from bayes_spfa._data.files.table import Codebook
from bayes_spfa._data.labels import Label
from bayes_spfa._data.recipe import Item
from bayes_spfa._data.report import Notes
from bayes_spfa._data.spec import DataSpec

_NUMBER = r"[MS](?:[A-Z0]\d{5}|[A-Z]\d\d[A-Z]\d\d)"
_ITEM = re.compile(rf"({_NUMBER})([A-Z]{{0,2}})", re.I)
_LEFT = {
    "numbers of visits": r"[MS]\w{5,8}_F",
    "times of the first visit": r"[MS]\w{5,8}_R",
    "times of screens whose name matches no item that is read": r"[MS]\w{5,8}_S",
    "items that are not selected": _ITEM.pattern,
    surveys.UNKNOWN: r"[MS][A-Z]{0,3}\d\d\w{2}.*",
}
_OPTIONS = "ABCDEFGH"
NO_KEY = (
    "Multiple-choice items hold the chosen option, and the file's labels do not mark the key. Read the SPSS "
    "file, or give key. Left out"
)
EXCLUDED = "The IEA excludes some items from its scales. Left out"


def _items(spec: DataSpec, header: Sequence[str], source: str, notes: Notes) -> list[Item]:
    columns = {column.upper(): column for column in header}
    items = []
    for name, column in columns.items():
        if (match := _ITEM.fullmatch(name)) and surveys.selects(spec.responses, name):
            screens = [screen for screen in (name, name[:-1], match[1]) if f"{screen}_S" in columns]
            screens = [
                screen for screen in screens if surveys.selects(spec.times, name, screen, f"{screen}_S")
            ]
            items.append(Item(name, column, columns[f"{screens[0]}_S"] if screens else None))
    sought = "TIMSS item such as ME72001 or SE52095B"
    surveys.check_selection(spec, items, header, source, sought, "student achievement file (ASA… or BSA…)")
    letters = surveys.wanted_domains((item.name[0] for item in items), spec.domain, source)
    names = {item.name for item in items if item.name[0] in letters}
    parts = [item.name for item in items if item.name in names and _is_part(item.name, names)]
    items = surveys.with_screen_times([item for item in items if item.name in names - set(parts)], notes)
    used = {column for item in items for column in item.columns}
    left = {"parts of items that the IEA scores as a whole": parts}
    for column in header:
        name = column.upper()
        kind = next((kind for kind, form in _LEFT.items() if re.fullmatch(form, name)), None)
        if kind and column not in used and name not in parts:
            left.setdefault(kind if name[0] in letters else "other domains", []).append(column)
    surveys.note_left(left, notes)
    if not any(item.time_column for item in items) and spec.times is None:
        message = (
            "The file has no screen times (…_S). From 2023 on they are in the process file: add it with join."
        )
        notes.add("timss_times", "", 1, message)
    return items


def _is_part(name: str, names: set[str]) -> bool:
    """The item derived from several parts has their name without its last letter, or with Z for it."""
    return name[-1].isalpha() and name[-1] != "Z" and bool({name[:-1], f"{name[:-1]}Z"} & names)


def _credit(code: int) -> int:
    """The first digit of two is the credit, and 7 is none; items with one digit use 7 likewise."""
    first = int(str(code)[0])
    return 0 if first == 7 else first


def _learn(item: Item, codes: list[Label], book: Codebook, key: tuple[Label, ...]) -> Item | str:
    if not key and "(EXCLUDED)" in book.title.upper():
        return EXCLUDED
    labels = surveys.value_labels(codes, book)
    options = {code: text for code, text in labels.items() if re.fullmatch(rf"[{_OPTIONS}]\*?", text)}
    numbers = [code for code in codes if isinstance(code, int)]
    if key:
        return replace(item, credit=tuple(_keyed(key, options, numbers).items()))
    if any(text.endswith("*") for text in options.values()):
        return replace(item, credit=tuple((code, int(text.endswith("*"))) for code, text in options.items()))
    if credit := surveys.labelled_credit(labels):
        return replace(item, two_digit=True, credit=tuple(credit.items()))
    answers = [code for code in numbers if code not in (6, 8, 9) and code < 90]
    if options or (answers and 0 not in answers and max(answers) < 10):
        return NO_KEY
    return replace(item, two_digit=True, credit=tuple((code, _credit(code)) for code in answers))


def _keyed(key: tuple[Label, ...], options: dict[Label, str], numbers: list[int]) -> dict[Label, int]:
    """The key may be a letter or a number. Up to five options, 6 and 9 are missing; beyond, 96 and 99 are."""
    right = {_OPTIONS.find(answer.upper()) + 1 if isinstance(answer, str) else answer for answer in key}
    long_list = any(code in (7, 96, 99) for code in numbers) or bool(right & {6, 7, 8})
    chosen = [*range(1, 9 if long_list else 6), *(code for code in numbers if 10 <= code < 90)]
    positions = {code: _OPTIONS.index(text[0]) + 1 for code, text in options.items()}
    return {code: int(positions.get(code, code) in right) for code in positions or chosen}


TIMSS = surveys.Preset(
    id="IDSTUD",
    country="IDCNTRY",
    column=re.compile(rf"{_ITEM.pattern}(_S)?", re.I),
    missing_times=tuple(10**digits - below for digits in range(4, 11) for below in (4, 1)),
    items=_items,
    learn=_learn,
    credit=_credit,
    domain_letter=lambda name: name[0],
)
