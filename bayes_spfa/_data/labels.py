"""One spelling for each code, label and name, however a file or a user wrote it."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal
from numbers import Integral, Rational, Real
from typing import Any

from bayes_spfa._basics.errors import InputError

Label = int | float | str

NA_SPELLINGS = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "<na>", "null", "none", "missing"}
    | {"\\n", "#n/a", "#na", "#null!"}  # of databases and spreadsheets
    | {".", "-", "--", "–", "—", "?"}
)
INVISIBLE = "\ufeff\u200b\u200e\u200f\x1a\x00"
#: A run of spaces of any kind, for Python's and for Arrow's regular expressions.
SPACES = "[ \t\r\n\xa0\u2007\u2009\u202f\u3000]+"
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_DECIMAL_COMMA = re.compile(r"[+-]?(\d+,(\d{1,2}|0+)|0,\d+)")
_LINE_BREAK = re.compile(r"[ \t]*[\r\n]\s*")
_BOOLEANS = {"true": 1, "false": 0}
_VERBS = {"is": "are", "has": "have", "was": "were", "lies": "lie", "lists": "list", "repeats": "repeat"}


def _is_float(value: Any) -> bool:
    """Python's or NumPy's, which the command line must not import for its flags."""
    return not isinstance(value, str) and isinstance(value, Real) and not isinstance(value, Rational)


def tidy(value: Any) -> str:
    """A name as text: one line, no stray spaces, one Unicode form, and 3.0 as "3"."""
    if _is_float(value) and float(value).is_integer():
        return str(int(value))
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    text = unicodedata.normalize("NFC", str(value)).strip().strip(INVISIBLE).strip()
    return _LINE_BREAK.sub(" ", text) if "\n" in text or "\r" in text else text


def to_label(value: Any) -> Label:
    """A number wherever the value spells one (booleans are 0 and 1), else tidy text."""
    if isinstance(value, Integral):
        return int(value)
    if _is_float(value) or isinstance(value, Decimal):
        number = float(str(value))  # through text, so that a float32 0.1 is 0.1
        return int(number) if number.is_integer() else number
    text = tidy(value)
    digits = unicodedata.normalize("NFKC", text).replace("−", "-")
    if _DECIMAL_COMMA.fullmatch(digits):
        digits = digits.replace(",", ".")
    if re.fullmatch(r"[+-]?\d{1,100}", digits):
        return int(digits)
    if _NUMBER.fullmatch(digits) and math.isfinite(float(digits)):
        return to_label(float(digits))
    return _BOOLEANS.get(text.casefold(), text)


def caseless(label: Label) -> Label:
    """The form in which labels and names are compared: case, width and runs of spaces do not count."""
    if not isinstance(label, str):
        return label
    return " ".join(unicodedata.normalize("NFKC", label).split()).casefold()


def is_missing(value: Any) -> bool:
    """Whether it is empty, or spelt like NA."""
    return caseless(tidy(value)) in NA_SPELLINGS


def listing(values: Iterable[Any], most: int = 8) -> str:
    """A short list for a message."""
    values = list(values)
    shown = ", ".join(
        repr(value if len(str(value)) <= 60 else f"{str(value)[:60]}…") for value in values[:most]
    )
    return (shown or "none") + (f" and {len(values) - most:,} more" if len(values) > most else "")


def how_many(count: int, one: str, several: str = "") -> str:
    """A count with the words that agree with it: "1 row is", "2 rows are". ``several`` is for other plurals."""
    noun, _, verb = one.rpartition(" ")
    several = several or (f"{noun}s {_VERBS[verb]}" if verb in _VERBS else f"{one}s")
    return f"{count:,} {one if count == 1 else several}"


def find_column(name: str, header: Sequence[str], source: str) -> str | None:
    """The column of that name; failing that, the one that differs only in case."""
    if name in header:
        return name
    close = list(dict.fromkeys(column for column in header if caseless(column) == caseless(name)))
    if len(close) > 1:
        raise InputError(f"In {source}, {name!r} could be any of {listing(close)}. Spell it exactly.")
    return close[0] if close else None
