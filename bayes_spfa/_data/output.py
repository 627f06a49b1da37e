"""Write tables that are safe to open in a spreadsheet."""

from __future__ import annotations

import os
import re
from typing import Any

import pandas as pd

from bayes_spfa._basics.files import replacing

_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@＝＋－＠]")
_NEGATIVE = re.compile(r"-(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_DIALECT: dict[str, Any] = {"index": False, "lineterminator": "\n", "encoding": "utf-8", "compression": None}


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a frame as UTF-8 CSV, whole or not at all."""
    with replacing(path) as partial:
        _spreadsheet_safe(frame).to_csv(partial, **_DIALECT)


def csv_bytes(frame: pd.DataFrame) -> bytes:
    return _spreadsheet_safe(frame).to_csv(**_DIALECT).encode()


def _spreadsheet_safe(frame: pd.DataFrame) -> pd.DataFrame:
    """The index becomes a column if it has a name.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    named = [name for name in frame.index.names if name is not None]
    flat = frame.reset_index(level=named, allow_duplicates=True) if named else frame
    columns = {k: _as_text(flat.iloc[:, k]).array for k in range(flat.shape[1])}
    return pd.DataFrame(columns, copy=False).set_axis(list(map(_guard, flat.columns)), axis=1)


def _as_text(column: pd.Series) -> pd.Series:
    return column if column.dtype.kind in "iufbmM" else column.astype(object).map(_guard)


def _guard(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if _FORMULA.match(value) and not _NEGATIVE.fullmatch(value):
        value = f"'{value}"
    return value.replace("\r\n", "\n").replace("\r", "\n")  # a bare return would be left unquoted
