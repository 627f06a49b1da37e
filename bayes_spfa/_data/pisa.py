"""The column names and codes of the OECD's PISA cognitive files (2015 onwards)."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

from bayes_spfa._data.labels import Label, fold, how_many, listing
from bayes_spfa._data.pairing import entries, glob_pattern, is_glob
from bayes_spfa._data.recipe import Item
from bayes_spfa._data.report import Notes
from bayes_spfa._data.spec import DataSpec, Selector
from bayes_spfa._errors import InputError

MISSING_SCORES = (*range(5, 10), *range(95, 100))
MISSING_TIMES = tuple(range(99_999_995, 100_000_000))
COLUMN = re.compile(r"([CD])([A-Z][0-9A-Z]{3,4}Q\d\d[A-Z]??)(S|C|TT|T)", re.I)
_DOMAINS = {"math": "M", "mathematics": "M", "reading": "R", "science": "S", "financial": "F"}


def pisa_items(spec: DataSpec, header: Sequence[str], source: str, notes: Notes) -> list[Item]:
    """Pair ``CM…S`` and ``DM…C`` with ``CM…TT`` or, failing that, ``CM…T``."""
    found: dict[str, dict[str, str]] = {}
    for column in header:
        if match := COLUMN.fullmatch(column):
            found.setdefault(f"C{match[2].upper()}", {})[(match[1] + match[3]).upper()] = column
    items = []
    for name, columns in found.items():
        responses = _narrow(spec.responses, name, map(columns.get, ("CS", "DC")))
        times = _narrow(spec.times, name, map(columns.get, ("CTT", "CT")))
        if responses:
            items.append(Item(name, responses[0], times[0] if times else None))
        if len(responses) > 1:
            notes.add("column_not_read", name, 1, f"{responses[0]} is used, not {responses[1]}.")
    if not items:
        among = f" among responses = {spec.responses!r}" if spec.responses else ""
        raise InputError(
            f"{source} has no PISA score column such as CM033Q01S or DM155Q02C{among}. Its columns are "
            f"{listing(header, 12)}. Use the cognitive item file, or leave out the preset."
        )
    _check_entries("responses", spec.responses, [(item.name, item.response_column) for item in items], source)
    _check_entries("times", spec.times, [(item.name, item.time_column) for item in items], source)
    items = _one_domain(items, spec.domain, source)
    timed = [item.time_column.upper() for item in items if item.time_column]
    total = sum(column.endswith("TT") for column in timed)
    notes.add("pisa_times", "", total, f"{how_many(total, 'item uses', 'items use')} the total time (…TT).")
    notes.add(
        "pisa_times",
        "",
        len(timed) - total,
        f"{how_many(len(timed) - total, 'item uses', 'items use')} …T, "
        "which in PISA 2015 is the time of the last visit to the item.",
    )
    return items


def is_two_digit(labels: Iterable[Label]) -> bool:
    """Whether a coder's column holds two-digit codes, in which 01 and 02 earn no credit."""
    return any(isinstance(label, int) and 10 <= label < 95 for label in labels)


def _selects(entry: str, *names: str | None) -> bool:
    if is_glob(entry):
        return any(glob_pattern(entry).fullmatch(name) for name in names if name)
    return any(fold(entry) == fold(name) for name in names if name)


def _narrow(selector: Selector | None, item: str, columns: Iterable[str | None]) -> list[str]:
    return [
        column
        for column in columns
        if column and (selector is None or any(_selects(each, item, column) for each in entries(selector)))
    ]


def _check_entries(
    key: str, selector: Selector | None, used: list[tuple[str, str | None]], source: str
) -> None:
    for entry in entries(selector):
        if not any(column and _selects(entry, name, column) for name, column in used):
            raise InputError(
                f"{key} names {entry!r}, which is no PISA item or column read from {source}. "
                f"The items are {listing(name for name, _ in used)}."
            )


def _one_domain(items: list[Item], domain: str | None, source: str) -> list[Item]:
    present = sorted({item.name[1] for item in items})
    if domain is None and len(present) == 1:
        return items
    letter = _DOMAINS.get(domain.lower(), domain.upper()) if domain else None
    if letter not in present:
        problem = f"no item of the domain {domain!r}" if domain else "items of several domains"
        raise InputError(
            f"{source} has {problem}. The model has one ability, so set domain to one of {listing(present)} "
            "(M is math, R reading, S science)."
        )
    return [item for item in items if item.name[1] == letter]
