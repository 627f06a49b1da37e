"""The checks of the [data] keys. Each takes a key's name and value, and returns the value in its one form."""

from __future__ import annotations

import math
import numbers
import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

from bayes_spfa._basics.arguments import choice
from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.schema import Check, check_keys
from bayes_spfa._data.labels import Label, caseless, listing, tidy, to_label
from bayes_spfa._data.limits import MAX_CATEGORIES

TIME_UNITS = ("s", "ms", "min", "ln", "log10", "ln_ms", "ln_min", "log10_ms", "log10_min")
PRESET_UNITS = {"pisa": "ms", "timss": "s"}
EVERY_ITEM = "*"
#: Why a person has no answer. Each is a key that gives its rule, and a key of ``missing`` that gives its codes.
OMITTED, NOT_REACHED = "omitted", "not_reached"
#: The keys that name the covariates of each, and their codes in ``missing``.
COVARIATE_KEYS = {"person": "covariates", "item": "item_covariates"}
_UNIT_NAMES = {"sec": "s", "seconds": "s", "msec": "ms", "milliseconds": "ms", "minutes": "min"}
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}

Selector = str | tuple[str, ...]


def for_item(setting: Any, name: str) -> Any:
    """What a setting says of an item. In a table that is its entry, else the one for every item, else None."""
    return setting.get(name, setting.get(EVERY_ITEM)) if isinstance(setting, dict) else setting


def _wrong(name: str, value: Any, wanted: str) -> InputError:
    return InputError(f"{name} must be {wanted}, not {repr(value)[:80]}.")


def _is_scalar(value: Any) -> bool:
    return isinstance(value, str | numbers.Real) or getattr(value, "ndim", None) == 0


def _values(name: str, value: Any) -> list[Any]:
    """One value, a list, or text with commas, as a list."""
    if isinstance(value, str):
        return [part for part in value.split(",") if part.strip()]
    if _is_scalar(value):
        return [value]
    if isinstance(value, Iterable) and not isinstance(value, Mapping):
        values = list(value)
        if all(map(_is_scalar, values)):
            return values
    raise _wrong(name, value, "one value or a list of values")


def _table(name: str, value: Any, example: str) -> dict[Any, Any]:
    if not hasattr(value, "items"):
        raise _wrong(name, value, f"a table such as {example}")
    return dict(value.items())


def one_name(name: str, value: Any) -> str:
    if not _is_scalar(value) or isinstance(value, bool) or not tidy(value):
        raise _wrong(name, value, "one name")
    return tidy(value)


def name_list(name: str, value: Any) -> tuple[str, ...]:
    names = tuple(one_name(name, entry) for entry in _values(name, value))
    if repeated := [entry for entry in dict.fromkeys(names) if names.count(entry) > 1]:
        raise InputError(f"{name} lists {listing(repeated)} more than once. List each once.")
    return names


def label_list(name: str, value: Any) -> tuple[Label, ...]:
    labels = tuple(map(to_label, _values(name, value)))
    if any(isinstance(label, float) and not math.isfinite(label) for label in labels):
        raise _wrong(name, value, "finite numbers or text (empty cells are always missing)")
    return labels


def _by_name(name: str, table: Any, check: Check) -> dict[str, Any]:
    return {one_name(name, key): check(f"{name}.{key}", entry) for key, entry in table.items()}


def _whole_labels(name: str, value: Any) -> tuple[Label, ...]:
    """Text is one label, even if it has commas."""
    return label_list(name, [value] if isinstance(value, str) else value)


def selector(name: str, value: Any) -> Selector | None:
    return one_name(name, value) if isinstance(value, str) else name_list(name, value) or None


def time_unit(name: str, value: Any) -> str:
    words = [_UNIT_NAMES.get(word, word) for word in re.findall(r"[^\W_]+", one_name(name, value).lower())]
    return choice(name, "_".join(words).removesuffix("_s"), TIME_UNITS)


def one_of(*valid: str) -> Check:
    return lambda name, value: choice(name, one_name(name, value).lower(), valid)


def decimal_mark(name: str, value: Any) -> str:
    return choice(name, value, (".", ","))


def trim(name: str, value: Any) -> float:
    share = to_label(value)
    if isinstance(share, str) or not 0 <= share < 0.5:
        raise _wrong(name, value, "the share cut from each tail, at least 0 and below 0.5 (0.01 for 1%)")
    return float(share)


def switch(name: str, value: Any) -> bool:
    if to_label(value) not in (0, 1):
        raise _wrong(name, value, "true or false")
    return bool(to_label(value))


def testlets(name: str, value: Any) -> dict[str, tuple[str, ...]]:
    return _by_name(name, _table(name, value, '{ T1 = ["1", "2"] }'), name_list)


def domains(name: str, value: Any) -> dict[str, tuple[str, ...]] | str | None:
    """A table, the same as text such as "a=A*, b=B1,B2,B3", or a column."""
    if isinstance(value, str) and "=" not in value:
        return one_name(name, value)
    if isinstance(value, str):
        first, *parts = re.split(r"(?:^|,)([^,=]*)=", re.sub("[\"']", "", value).strip("{} "))
        if first:
            raise _wrong(name, value, "a table such as algebra=A*, geometry=G1,G2,G3")
        lists = (re.sub(r"^\[(.*)\]$", r"\1", part.strip()) for part in parts[1::2])
        pairs = list(zip(parts[::2], lists, strict=True))
    else:
        pairs = list(_table(name, value, '{ algebra = "A*", geometry = ["G1", "G2", "G3"] }').items())
    name_list(name, [domain for domain, _ in pairs])  # which refuses a repeat
    return _by_name(name, dict(pairs), name_list) or None


def where(name: str, value: Any) -> dict[str, tuple[Label, ...]]:
    if isinstance(value, str) and "=" in value:
        column, _, wanted = value.partition("=")
        value = {column: _values(name, wanted)}
    return _by_name(name, _table(name, value, "{ BOOKID = 43 }"), _whole_labels)


def missing(name: str, value: Any) -> dict[str, tuple[Label, ...]]:
    table = _table(name, value, "{ responses = [9], times = [10000] }")
    check_keys(
        table, ["responses", "times", *COVARIATE_KEYS.values(), OMITTED, NOT_REACHED], "key of missing"
    )
    return {kind: label_list(f"missing.{kind}", codes) for kind, codes in table.items()}


def _per_item(table: dict[Any, Any]) -> dict[str, Any]:
    """Gather the entries that are plain ``label = value`` pairs under `EVERY_ITEM`."""
    shared = {label: value for label, value in table.items() if value is None or _is_scalar(value)}
    by_item = {tidy(item): value for item, value in table.items() if item not in shared}
    return {EVERY_ITEM: shared, **by_item} if shared else by_item


def _new_code(name: str, value: Any) -> Label | None:
    if value is not None and not _is_scalar(value):
        raise _wrong(name, value, 'a number, a label or "missing"')
    label = "missing" if value is None else to_label(value)
    absent = caseless(label) == "missing" or (isinstance(label, float) and not math.isfinite(label))
    return None if absent else label


def _written(value: Any) -> Label:
    """A response as a file has it. None and NaN stand for the empty cell."""
    return "" if not isinstance(value, str) and str(value) in ("None", "nan", "<NA>") else to_label(value)


def recode(name: str, value: Any) -> dict[str, dict[Label, Label | None]]:
    example = "{ wrong = 0, right = 1 }"
    return {
        item: {
            _written(old): _new_code(f"recode.{old}", new) for old, new in _table(name, rule, example).items()
        }
        for item, rule in _per_item(_table(name, value, example)).items()
    }


def answer_key(name: str, value: Any) -> dict[str, tuple[Label, ...]] | tuple[Label, ...]:
    return _by_name(name, value, _whole_labels) if hasattr(value, "items") else label_list(name, value)


def _score(name: str, value: Any) -> float:
    score = to_label(value)
    if isinstance(score, str) or not math.isfinite(score):
        raise _wrong(f"Each of {name}", value, "a number")
    return float(score)


def category_scores(name: str, value: Any) -> dict[str, dict[Label, float] | tuple[float, ...]]:
    return {
        item: {_written(label): _score(name, score) for label, score in scores.items()}
        if hasattr(scores, "items")
        else tuple(_score(name, score) for score in _values(name, scores))
        for item, scores in _per_item(_table(name, value, "{ T1 = [0, 1, 1, 2] }")).items()
    }


def _bins_of_item(name: str, value: Any) -> int | tuple[float, ...]:
    given = label_list(name, value.strip("[] ") if isinstance(value, str) else value)
    if _is_scalar(value) and not set(str(value)) & set(",["):
        if not (given and isinstance(given[0], int) and 2 <= given[0] <= MAX_CATEGORIES):
            wanted = f"2 to {MAX_CATEGORIES} categories, or a list of cut points such as [0.5]"
            raise _wrong(name, value, wanted)
        return given[0]
    cuts = tuple(_score(name, cut) for cut in given)
    if not 0 < len(cuts) < MAX_CATEGORIES or list(cuts) != sorted(set(cuts)):
        raise _wrong(name, value, f"1 to {MAX_CATEGORIES - 1} rising cut points, or a number of categories")
    return cuts


def bins(name: str, value: Any) -> dict[str, int | tuple[float, ...]]:
    if not hasattr(value, "items"):
        return {EVERY_ITEM: _bins_of_item(name, value)}
    return _by_name(name, value, _bins_of_item)


def encoding(name: str, value: Any) -> str:
    try:
        "a".encode(value)
    except (LookupError, TypeError, ValueError):
        raise _wrong(name, value, 'the name of an encoding, such as "utf-8" or "cp1252"') from None
    return str(value)


def separator(name: str, value: Any) -> str:
    mark = _SEPARATOR_NAMES.get(value.lower(), value) if isinstance(value, str) else ""
    if len(mark) != 1 or not mark.isascii() or mark in '"\r\n\0':
        raise _wrong(name, value, 'one character, "tab" or "space"')
    return mark


def sheet(name: str, value: Any) -> str | int:
    if isinstance(value, numbers.Integral) and int(value) < 1:
        raise _wrong(name, value, "a sheet's name, or its position counted from 1")
    return int(value) if isinstance(value, numbers.Integral) else one_name(name, value)


def header(name: str, value: Any) -> bool | int:
    if isinstance(value, bool) or caseless(str(value)) in ("true", "false"):
        return bool(to_label(value))
    if not isinstance(row := to_label(value), int) or row < 1:
        raise _wrong(name, value, "the row of the column names, counted from 1, or false if there is none")
    return row


def skip_rows(name: str, value: Any) -> int | tuple[int, ...]:
    listed = not _is_scalar(value) or bool(set(str(value)) & set(",["))
    rows = label_list(name, value.strip("[] ") if isinstance(value, str) else value)
    whole = tuple(row for row in rows if isinstance(row, int))
    if isinstance(value, bool) or len(whole) < len(rows) or (listed and 0 in whole) or not (listed or whole):
        raise _wrong(name, value, "how many rows to skip, or a list of rows counted from 1 (-1 is the last)")
    return whole if listed else whole[0]


def file_list(name: str, value: Any) -> tuple[str, ...]:
    files = [value] if isinstance(value, str | os.PathLike) else value
    if not isinstance(files, list | tuple) or not all(isinstance(file, str | os.PathLike) for file in files):
        raise _wrong(name, value, "a list of files or DataFrames")
    return tuple(map(os.fspath, files))


def one_file(name: str, value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise _wrong(name, value, "a file or a DataFrame")
    return os.fspath(value)


def positive_seconds(name: str, value: Any) -> float:
    seconds = to_label(value) if _is_scalar(value) and not isinstance(value, bool) else ""
    if isinstance(seconds, str) or not 0 < seconds < math.inf:
        raise _wrong(name, value, "a positive number of seconds")
    return float(seconds)


def _seconds_by_item(name: str, value: Any) -> float | dict[str, float]:
    is_table = hasattr(value, "items")
    return _by_name(name, value, positive_seconds) if is_table else positive_seconds(name, value)


def time_limit(name: str, value: Any) -> float | dict[str, float] | Selector | None:
    named = isinstance(value, list | tuple) or (isinstance(value, str) and isinstance(to_label(value), str))
    if isinstance(value, list | tuple) and not all(isinstance(column, str) for column in value):
        raise _wrong(name, value, "seconds, a table of item = seconds, or the columns that flag time-outs")
    return selector(name, value) if named else _seconds_by_item(name, value)


def rapid(name: str, value: Any) -> float | dict[str, float] | str:
    if isinstance(value, str) and isinstance(to_label(value), str):
        if not re.fullmatch(r"auto|none|nt[1-4]?[05]", value.lower()) or value[2] == "0":
            wanted = '"auto", "none", "nt10" (or nt5 to nt45), seconds, or a table of item = seconds'
            raise _wrong(name, value, wanted)
        return value.lower()
    return _seconds_by_item(name, value)


def fay_factor(name: str, value: Any) -> float:
    if isinstance(factor := to_label(value), str) or not 0 < factor < 1:
        raise _wrong(name, value, "between 0 and 1, such as PISA's 0.5")
    return float(factor)
