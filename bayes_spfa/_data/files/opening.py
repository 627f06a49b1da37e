"""Open a file with the reader for its format."""

from __future__ import annotations

import os
import re
import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Any

import pandas as pd
from xopen import xopen

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.files import is_litter
from bayes_spfa._data import limits
from bayes_spfa._data.files.delimited import read_delimited
from bayes_spfa._data.files.encoding import read_text
from bayes_spfa._data.files.parquet import read_parquet
from bayes_spfa._data.files.r import read_r
from bayes_spfa._data.files.records import read_records
from bayes_spfa._data.files.statistical import read_statistical
from bayes_spfa._data.files.table import Request, Table, frame_table
from bayes_spfa._data.files.workbooks import read_workbook
from bayes_spfa._data.labels import listing

SUFFIXES = {
    **dict.fromkeys((".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"), "Excel"),
    **dict.fromkeys((".parquet", ".pq"), "Parquet"),
    **dict.fromkeys((".sav", ".zsav", ".por"), "SPSS"),
    **dict.fromkeys((".sas7bdat", ".xpt"), "SAS"),
    **dict.fromkeys((".rda", ".rdata", ".rds"), "R"),
    ".dta": "Stata",
}
JSON_SUFFIXES = {".json", ".jsonl", ".ndjson"}
_OPTIONS = {"sheet": ("Excel",), "object": ("R", "JSON"), "separator": ("text",), "header": ("text", "Excel")}
_ZIP, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_FIRST_RECORD = re.compile(rb'(\xef\xbb\xbf|\xff\xfe|\xfe\xff)?[\s\[]*\{\s*"(\\.|[^"\\])*"\s*:')


def open_file(source: Any, request: Request, frame_name: str = "The DataFrame") -> Table:
    if isinstance(source, pd.DataFrame):
        return frame_table(source, frame_name, request)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"The data must be a path or a pandas DataFrame, not {type(source).__name__}. "
            "Give arrays as responses= and times=."
        )
    path, name = Path(source).expanduser(), os.fspath(source)
    try:
        return _read(path, name, request)
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        if reason := getattr(error, "strerror", None):
            raise InputError(f"Cannot read {name}: {reason}. Check the path and the file.") from error
        raise InputError(
            f"Cannot read {name}: {error}. Check that the file is complete, has no password and has the right "
            "extension, or save it as CSV."
        ) from error


def _read(path: Path, name: str, request: Request) -> Table:
    if path.exists() and not path.is_file():
        raise InputError(f"{name} is a pipe or device, which cannot be read twice. Save the data to a file.")
    kind, open_bytes = _format(path, name), partial(_unpacked, path, name)
    for option, kinds in _OPTIONS.items():
        if option in request.options and kind not in kinds:
            raise InputError(
                f"{option} applies to {' and '.join(kinds)} files, and {name} is not one. Leave it out."
            )
    if kind in ("JSON", "R"):  # which are loaded whole, and so measured first
        with open_bytes() as file:
            while file.read(1 << 20):
                limits.check_expansion(file.tell(), path.stat().st_size, name)
    if kind in ("text", "JSON"):
        return read_text(read_delimited if kind == "text" else read_records, open_bytes, name, request)
    if kind == "R":
        with open_bytes() as file:
            return read_r(file.read(), name, request)
    return {"Excel": read_workbook, "Parquet": read_parquet}.get(kind, read_statistical)(path, name, request)


def _format(path: Path, name: str) -> str:
    """By the extension. But programs export text as .xls and JSON as .txt, and people rename a workbook to .csv."""
    with path.open("rb") as file:
        start = file.read(4)
    if start == _XLS or (start == _ZIP and path.suffix.lower() != ".zip"):
        return "Excel"
    if (kind := SUFFIXES.get(path.suffix.lower())) and kind != "Excel":
        return kind
    if JSON_SUFFIXES & {suffix.lower() for suffix in path.suffixes[-2:]} and path.suffix.lower() != ".csv":
        return "JSON"
    with _unpacked(path, name) as file:
        return "JSON" if _FIRST_RECORD.match(file.read(4096).replace(b"\0", b"")) else "text"


def _unpacked(path: Path, name: str) -> IO[bytes]:
    if path.suffix.lower() != ".zip":
        return xopen(path, "rb", threads=0)
    with zipfile.ZipFile(path) as archive:
        members = [
            member
            for member in archive.namelist()
            if not (member.endswith("/") or any(map(is_litter, member.split("/"))))
        ]
        if len(members) != 1 or Path(members[0]).suffix.lower() in SUFFIXES:
            raise InputError(
                f"{name} is an archive of {listing(members)}. Unpack it, and name the data file or the folder."
            )
        return archive.open(members[0])
