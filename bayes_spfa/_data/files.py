"""Open a file with the reader for its format."""

from __future__ import annotations

import bz2
import gzip
import lzma
import os
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from bayes_spfa._data import formats
from bayes_spfa._data.delimited import read_delimited
from bayes_spfa._data.labels import listing
from bayes_spfa._data.table import Request, Table
from bayes_spfa._errors import InputError

_SUFFIXES = {
    **dict.fromkeys((".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"), "Excel"),
    **dict.fromkeys((".parquet", ".pq"), "Parquet"),
    **dict.fromkeys((".sav", ".zsav", ".por"), "SPSS"),
    **dict.fromkeys((".sas7bdat", ".xpt"), "SAS"),
    **dict.fromkeys((".rda", ".rdata", ".rds"), "R"),
    ".dta": "Stata",
}
_SIGNATURES = {
    b"PAR1": "Parquet",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
    b"<stata_dta>": "Stata",
    b"\xd0\xcf\x11": "Excel",
}
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_READERS: dict[str, Callable[[Path, str, Request], Table]] = {
    "Excel": formats.read_excel,
    "Parquet": formats.read_parquet,
    "SPSS": formats.read_spss,
    "Stata": formats.read_stata,
    "SAS": formats.read_sas,
    "R": formats.read_r,
}
_OPTIONS = {"sheet": "Excel", "object": "R", "separator": "text"}


def open_table(source: Any, request: Request) -> Table:
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"The data must be a path or a pandas DataFrame, not {type(source).__name__}. "
            "Give arrays as responses= and times=."
        )
    path, name = Path(source).expanduser(), os.fspath(source)
    try:
        if path.is_dir():
            raise InputError(f"{name} is a folder. Name the data file in it.")
        if path.exists() and not path.is_file():
            raise InputError(
                f"{name} is a pipe or device, which cannot be read twice. Save the data to a file."
            )
        with path.open("rb") as file:
            start = file.read(16)
        kind = _format(path, start)
        for option, owner in _OPTIONS.items():
            if option in request.options and kind != owner:
                raise InputError(f"{option} applies to {owner} files, and {name} is not one. Leave it out.")
        if kind == "text":
            return read_delimited(_opener(path, name, start), name, request)
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {name}: {reason}. Check the path and the file.") from error
    try:
        return _READERS[kind](path, name, request)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(
            f"Cannot read {name} as {kind} data: {error}. Check that the file is complete, has no "
            "password and has the right extension, or save it as CSV."
        ) from error


def _format(path: Path, start: bytes) -> str:
    for signature, kind in _SIGNATURES.items():
        if start.startswith(signature):
            return kind
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            return "Excel" if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()) else "text"
    kind = _SUFFIXES.get(path.suffix.lower(), "text")
    return "text" if kind == "Excel" and start else kind  # many programs export text under the name .xls


def _opener(path: Path, name: str, start: bytes) -> Callable[[], IO[bytes]]:
    if openers := [opener for signature, opener in _COMPRESSED.items() if start.startswith(signature)]:
        return lambda: openers[0](path, "rb")
    if not start.startswith(b"PK\x03\x04"):
        return lambda: path.open("rb")

    def open_member() -> IO[bytes]:
        with zipfile.ZipFile(path) as archive:
            members = [
                each for each in archive.infolist() if not (each.is_dir() or "__MACOSX" in each.filename)
            ]
            if (
                len(members) != 1
                or Path(members[0].filename).suffix.lower() in _SUFFIXES
                or members[0].flag_bits & 1
            ):
                raise InputError(
                    f"{name} is an archive of {listing(each.filename for each in members)}. "
                    "Unpack it and name the data file."
                )
            return archive.open(members[0])

    return open_member
