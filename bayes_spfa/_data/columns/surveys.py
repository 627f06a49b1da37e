"""What the presets for large-scale assessments have in common."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from bayes_spfa._basics.errors import InputError
from bayes_spfa._data.columns.pairing import entries, glob_pattern, is_glob
from bayes_spfa._data.files.table import Codebook
from bayes_spfa._data.keys import Selector
from bayes_spfa._data.labels import Label, caseless, how_many, listing
from bayes_spfa._data.recipe import Item
from bayes_spfa._data.report import Notes
from bayes_spfa._data.spec import DataSpec

#: Both surveys write the reason for a missing score as one digit, or with a 9 before it where scores have two.
#: SAS and Stata files have a special missing value instead: valid skip, not reached, not applicable, invalid,
#: and no response.
REASONS: dict[Label, int] = {
    spelling: digit
    for digit, letter in zip(range(5, 10), "vrnim", strict=True)
    for spelling in (digit, 90 + digit, letter, f".{letter}")
}
#: PISA 2025's technical issue says as little of the student as an invalid answer.
REASONS |= {"t": 8, ".t": 8}
SPECIAL_MISSING = tuple(code for code in REASONS if isinstance(code, str))
#: The kind of a column that is named like an item, but in no way that the preset knows.
UNKNOWN = "unknown"
_NAMES = {"M": "math", "R": "reading", "S": "science", "F": "financial"}
_LETTERS = {"mathematics": "M", "maths": "M"} | {name: letter for letter, name in _NAMES.items()}
_NO_CREDIT = re.compile(r"no credit|incorrect", re.I)
_PARTIAL_CREDIT = re.compile(r"partial(ly)? (credit|correct)", re.I)
_FULL_CREDIT = re.compile(r"full credit|correct", re.I)


@dataclass(frozen=True)
class Preset:
    """A survey's conventions.

    ``items`` picks the items from a header. ``learn`` looks at an item's codes and codebook, given the user's
    key for it, and returns the item with its coding, or why it is left out. ``credit`` scores a two-digit code.
    """

    id: str
    column: re.Pattern[str]
    missing_times: tuple[Label, ...]
    items: Callable[[DataSpec, Sequence[str], str, Notes], list[Item]]
    learn: Callable[[Item, list[Label], Codebook, tuple[Label, ...]], Item | str]
    credit: Callable[[int], int]
    domain_letter: Callable[[str], str]  # from an item's name
    country: str | None = None  # its column, if ``id`` tells persons apart only within a country


def value_labels(codes: list[Label], book: Codebook) -> dict[Label, str]:
    """The file's labels, and those that an export wrote in the place of their codes."""
    written: dict[Label, str] = {code: code for code in codes if isinstance(code, str)}
    return written | book.labels


def labelled_credit(labels: dict[Label, str]) -> dict[Label, int]:
    """The score of each code that is labelled as no, partial or full credit; nothing if that does not settle it."""
    levels = {}
    for code, text in labels.items():
        kinds = (_NO_CREDIT, _PARTIAL_CREDIT, _FULL_CREDIT)
        if (level := next((k for k, kind in enumerate(kinds) if kind.search(text)), None)) is not None:
            levels[code] = level
    partial = {str(code)[0] for code, level in levels.items() if level == 1 and not isinstance(code, str)}
    if len(partial) > 1 or not {0, 2} <= set(levels.values()):
        return {}
    full = 1 + (1 in levels.values())
    return {code: min(level, full) for code, level in levels.items()}


def selects(selector: Selector | None, *names: str | None) -> bool:
    """Whether the user's ``responses`` or ``times``, if given, take in an item by any of its names."""
    return selector is None or any(
        glob_pattern(entry).fullmatch(name) if is_glob(entry) else caseless(entry) == caseless(name)
        for entry in entries(selector)
        for name in names
        if name
    )


def check_selection(
    spec: DataSpec, items: Sequence[Item], header: Sequence[str], source: str, sought: str, file: str
) -> None:
    """``sought`` says what an item's column looks like, and ``file`` which of the survey's files has them."""
    if not items:
        among = f" among responses = {spec.responses!r}" if spec.responses else ""
        raise InputError(
            f"{source} has no {sought}{among}. Its columns are {listing(header, 12)}. Use the {file}, or leave out "
            "the preset."
        )
    for key in ("responses", "times"):
        columns = [(item.name, getattr(item, f"{key[:-1]}_column")) for item in items]
        for entry in entries(getattr(spec, key)):
            if not any(column and selects((entry,), name, column) for name, column in columns):
                raise InputError(
                    f"{key} names {entry!r}, which is no {str(spec.preset).upper()} item or column read from "
                    f"{source}. The items are {listing(item.name for item in items)}."
                )


def wanted_domains(present: Iterable[str], domain: Selector | None, source: str) -> dict[str, str]:
    """The name of each wanted domain, by its letter. By default all are wanted that the items have."""
    letters = sorted(set(present))
    wanted: dict[str, str] = {}
    for given in entries(domain) or letters:
        letter = _LETTERS.get(given.lower(), given.upper())
        if letter not in letters:
            raise InputError(
                f"{source} has no item of the domain {given!r}. Set domain to one or more of {listing(letters)} "
                "(M is math, R reading, S science), or leave it out."
            )
        if letter in wanted:
            raise InputError(
                f"domain names {wanted[letter]!r} and {given!r}, which are the same. Name it once."
            )
        wanted[letter] = given.lower() if given.lower() in _LETTERS else _NAMES.get(letter, letter)
    return wanted


def with_screen_times(items: list[Item], notes: Notes) -> list[Item]:
    """A time that several items share is one variable, named after its screen: it is one observation."""
    owners: dict[str, list[str]] = {}
    for item in items:
        if item.time_column:
            owners.setdefault(item.time_column, []).append(item.name)
    names, regrouped = {item.name for item in items}, []
    for item in items:
        sharing = owners.get(item.time_column or "", [])
        if len(sharing) < 2:
            regrouped.append(item)
            continue
        column = str(item.time_column)
        screen = re.sub(r"(_S|TT?)$", "", column.upper())
        screen = column if screen in names else screen
        regrouped.append(Item(item.name, item.response_column, None, shared_time=True, screen=screen))
        if item.name == sharing[-1]:
            regrouped.append(Item(screen, None, column, shared_time=True))
            message = f"{listing(sharing)} share one screen, whose time {column} is fitted once."
            notes.add("shared_time", screen, len(sharing), message)
    return regrouped


def note_left(left: dict[str, list[str]], notes: Notes) -> None:
    for kind, columns in left.items():
        if kind == UNKNOWN:
            message = (
                f"{how_many(len(columns), 'column is', 'columns are')} named like an item, but not as the preset "
                f"expects, and not read: {listing(columns)}. To fit such a column, rename it like the survey's other "
                "items, or leave out the preset and name the columns with responses and times."
            )
            notes.add("preset_unknown", "", len(columns), message, warning=True)
        else:
            message = (
                f"The preset leaves {how_many(len(columns), 'column')} of {kind}: {listing(columns, 3)}."
            )
            notes.add("preset_left", "", len(columns), message)
