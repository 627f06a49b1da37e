"""Find the response and time columns, pair them, and name the items."""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from bayes_spfa._basics.errors import InputError, suggestion
from bayes_spfa._data.keys import Selector
from bayes_spfa._data.labels import caseless, find_column, listing, tidy
from bayes_spfa._data.recipe import Item
from bayes_spfa._data.report import Notes

#: Brackets around a wildcard or a code, as in G1[SQ*] and Q*[SQ001], are part of the name.
_WILDCARD = re.compile(r"(\*|\?|\[(?![A-Za-z]+\d\d+\])!?[^\]*?]+\])")
_MARKS = "_.-: "


@dataclass(frozen=True)
class _Family:
    """Columns named prefix + stem + suffix."""

    prefix: str
    suffix: str
    stems: dict[str, str]  # by column


def is_glob(text: str) -> bool:
    return bool(_WILDCARD.search(text))


@functools.lru_cache(maxsize=256)
def glob_pattern(glob: str, ignore_case: bool = True) -> re.Pattern[str]:
    """A regular expression whose group runs from the first wildcard to the last."""
    prefix, *middle, suffix = _WILDCARD.split(re.sub(r"\*+", "*", glob))
    parts = [_wildcard(part) if k % 2 == 0 else re.escape(part) for k, part in enumerate(middle)]
    try:
        return re.compile(f"{re.escape(prefix)}({''.join(parts)}){re.escape(suffix)}", re.I * ignore_case)
    except re.error as error:
        raise InputError(f"{glob!r} is not a valid pattern ({error}). Use *, ? or a range: [1-8].") from None


def _wildcard(part: str) -> str:
    """Brackets match one of their characters, or themselves."""
    return {"*": ".*", "?": "."}.get(part) or f"(?:{part.replace('[!', '[^')}|{re.escape(part)})"


def need_column(name: str, header: Sequence[str], source: str, key: str) -> str:
    column = find_column(name, header, source)
    if column is None:
        raise InputError(
            f"{source} has no column {name!r} (given as {key}).{suggestion(name, header)} "
            f"Its columns are {listing(header, 12)}."
        )
    return column


def entries(selector: Selector | None, header: Iterable[str] = ()) -> tuple[str, ...]:
    """A selector's names and globs. Text with commas is a list, unless it is a column."""
    if isinstance(selector, str):
        whole = any(caseless(selector) == caseless(column) for column in header)
        return (selector,) if whole else tuple(tidy(part) for part in selector.split(",") if part.strip())
    return selector or ()


def pair_columns(
    responses: Selector | None, times: Selector | None, header: Sequence[str], source: str, notes: Notes
) -> list[Item]:
    """The items of a wide table. ``header`` leaves out the id and other such columns."""
    header = [column for column in dict.fromkeys(header) if column]
    given = {"responses": entries(responses, header), "times": entries(times, header)}
    globs = {
        key: names[0] for key, names in given.items() if len(names) == 1 and _is_pattern(names[0], header)
    }
    if len(globs) == sum(map(bool, given.values())):
        items = _pair_globs(globs, header, source, notes)
    else:
        columns = {key: expand(names, header, source, key) for key, names in given.items()}
        _refuse_shared(set(columns["responses"]) & set(columns["times"]), source)
        items = pair_lists(columns["responses"], columns["times"], notes)
    seen: dict[str, Item] = {}
    for item in items:
        if seen.setdefault(item.name, item) is not item:
            raise InputError(f"Two columns of {source} both give an item named {item.name!r}. Rename one.")
    return items


def pair_lists(responses: list[str], times: list[str], notes: Notes) -> list[Item]:
    """Pair by position; lists of unequal length pair by name where their names allow it."""
    if responses and times:
        first, second = _infer_family(responses), _infer_family(times)
        left, right = ([caseless(stem) for stem in family.stems.values()] for family in (first, second))
        distinct = all(left + right) and len(set(left)) == len(left) and len(set(right)) == len(right)
        nested = distinct and (set(left) <= set(right) or set(right) <= set(left))
        if nested and (left == right or len(left) != len(right)):
            return _pair_families(first, second)
        if nested or len(left) != len(right):
            pairs = [f"{response} with {time}" for response, time in zip(responses, times, strict=False)]
            reason = "their names are in another order" if nested else "the lists differ in length"
            message = f"Responses and times are paired by position, though {reason}: {listing(pairs, 3)}."
            notes.add("paired_by_position", "", len(pairs), message, warning=True)
    paired = [Item(name, name, times[k] if k < len(times) else None) for k, name in enumerate(responses)]
    return paired + [Item(name, None, name) for name in times[len(responses) :]]


def with_flags(items: list[Item], flags: list[str], source: str) -> list[Item]:
    """Give the timed items their columns of time-out flags: by name if the names allow it, else by position."""
    timed = [item for item in items if item.time_column]
    if not flags:
        return [replace(item, flag_column=None) for item in items]
    # as when they were fitted
    flag_of: dict[str, str | None] = {
        item.name: item.flag_column for item in timed if item.flag_column in flags
    }
    if not flag_of:
        stems = {_loosely(stem): column for column, stem in _infer_family(flags).stems.items()}
        times = _infer_family([str(item.time_column) for item in timed]).stems
        flag_of = {item.name: stems.get(_loosely(times[str(item.time_column)])) for item in timed}
    if set(flags) - set(flag_of.values()):
        if len(flags) != len(timed):
            raise InputError(
                f"time_limit names the flags {listing(flags)} of {source}, which do not pair with its {len(timed)} "
                "times. Give a column of flags for each time, or the limit in seconds."
            )
        flag_of = {item.name: column for item, column in zip(timed, flags, strict=True)}
    return [replace(item, flag_column=flag_of.get(item.name)) for item in items]


def _is_pattern(name: str, header: Sequence[str]) -> bool:
    return is_glob(name) and not any(caseless(name) == caseless(column) for column in header)


def _refuse_shared(columns: set[str], source: str) -> None:
    if columns:
        raise InputError(
            f"In {source}, responses and times both select {listing(sorted(columns))}. "
            "A column can be only one of the two."
        )


def _matches(glob: str, header: Sequence[str], ignore_case: bool) -> dict[str, str]:
    pattern = glob_pattern(glob, ignore_case)
    return {column: match[1] or column for column in header if (match := pattern.fullmatch(column))}


def _match(glob: str, header: Sequence[str], source: str, key: str) -> dict[str, str]:
    stems = _matches(glob, header, False) or _matches(glob, header, True)
    if not stems:
        raise InputError(
            f"No column of {source} matches {key} = {glob!r}. Its columns are {listing(header, 12)}."
        )
    return stems


def expand(names: tuple[str, ...], header: Sequence[str], source: str, key: str) -> list[str]:
    columns: list[str] = []
    for name in names:
        if name not in header and _is_pattern(name, header):
            columns += _match(name, header, source, key)
        else:
            columns.append(need_column(name, header, source, key))
    if len(set(columns)) < len(columns):
        repeated = [column for column in dict.fromkeys(columns) if columns.count(column) > 1]
        raise InputError(f"{key} selects {listing(repeated)} more than once. Select each column once.")
    return columns


def _pair_globs(globs: dict[str, str], header: Sequence[str], source: str, notes: Notes) -> list[Item]:
    exact = {key: _match(glob, header, source, key) for key, glob in globs.items()}
    if len(globs) == 2:
        _settle_overlap(globs, exact, source)
    taken = {column for stems in exact.values() for column in stems}
    known = {caseless(stem) for stems in exact.values() for stem in stems.values()}
    families = {}
    for key, glob in globs.items():
        matched = {caseless(stem) for stem in exact[key].values()}
        stems = {}
        for column, stem in _matches(glob, header, True).items():
            belongs = caseless(stem) not in matched and (caseless(stem) in known or stem.isdigit())
            if column in exact[key] or (column not in taken and belongs):
                stems[column] = stem
            elif column not in taken:
                message = f"Column {column!r} is not read: it matches {glob!r} only in another letter case."
                notes.add("column_not_read", "", 1, message, warning=True)
        prefix, *_, suffix = _WILDCARD.split(glob)
        families[key] = _Family(prefix, suffix, stems)
    if len(families) == 2:
        return _pair_families(families["responses"], families["times"])
    ((key, family),) = families.items()
    prefix = family.prefix if family.suffix else ""  # without a suffix, the prefix is what marks the kind
    return [
        Item(prefix + stem, column, None) if key == "responses" else Item(prefix + stem, None, column)
        for column, stem in family.stems.items()
    ]


def _settle_overlap(globs: dict[str, str], matched: dict[str, dict[str, str]], source: str) -> None:
    """Give a column that both globs match ("q*" and "q*_time") to the one that spells more of it."""
    shared = matched["responses"].keys() & matched["times"].keys()
    length = {key: len(_WILDCARD.sub("", glob)) for key, glob in globs.items()}
    looser = min(length, key=length.__getitem__)
    if length["responses"] == length["times"] or shared == matched[looser].keys():
        _refuse_shared(shared, source)
    for column in shared:
        del matched[looser][column]


def _pair_families(responses: _Family, times: _Family) -> list[Item]:
    prefix = responses.prefix
    if caseless(prefix) != caseless(times.prefix):
        prefix = _up_to_last_mark(_common([prefix, times.prefix]))
    waiting = dict(times.stems)
    exact = {stem: column for column, stem in waiting.items()}
    spoken_for = set(responses.stems.values())
    loose = {_loosely(stem): column for column, stem in waiting.items() if stem not in spoken_for}
    items = []
    for column, stem in responses.stems.items():
        partner = exact.get(stem) or loose.get(_loosely(stem), "")
        items.append(Item(prefix + stem, column, partner if waiting.pop(partner, None) else None))
    return items + [Item(prefix + stem, None, column) for column, stem in waiting.items()]


def _loosely(stem: str) -> str:
    """A stem without letter case and leading zeros."""
    return re.sub(r"(?<!\d)0+(?=\d)", "", str(caseless(stem)))


def _up_to_last_mark(text: str) -> str:
    return text[: max(map(text.rfind, _MARKS)) + 1]


def _common(names: list[str]) -> str:
    agreeing = itertools.takewhile(lambda letters: len(set(letters)) == 1, zip(*names, strict=False))
    return "".join(letters[0] for letters in agreeing)


def _common_start(names: list[str]) -> str:
    start = _common(names)
    return _up_to_last_mark(start) or start.rstrip("0123456789")


def _infer_family(columns: list[str]) -> _Family:
    """The glob that a list of columns spells out: y_1, y_2, y_3 is y_*."""
    prefix = _common_start(columns)
    suffix = _common_start([column[len(prefix) :][::-1] for column in columns])[::-1]
    return _Family(prefix, suffix, {name: name[len(prefix) : len(name) - len(suffix)] for name in columns})


def common_glob(columns: list[str]) -> str | None:
    """That glob as text, if the columns share a start or an end."""
    family = _infer_family(columns)
    return f"{family.prefix}*{family.suffix}" if len(columns) > 1 and family.prefix + family.suffix else None
