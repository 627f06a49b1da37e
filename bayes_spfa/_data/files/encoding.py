"""Bytes into text. A file is in Unicode, in the encoding that the user names, or else in Windows' Western code page.

Code pages are not told apart: from a few accents no detector can, and they take Muñoz for Muńoz.
"""

from __future__ import annotations

import io
import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import IO

from bayes_spfa._basics.errors import InputError
from bayes_spfa._data.files.table import Request, Table

OpenText = Callable[[], IO[str]]
TextReader = Callable[[OpenText, str, Request], Table]

_WESTERN = "cp1252"
_GUESS = f"The file is not UTF-8 and is read as {_WESTERN}"


def read_text(read: TextReader, open_bytes: Callable[[], IO[bytes]], name: str, request: Request) -> Table:
    """A byte-order mark outranks the user's setting."""
    with open_bytes() as file:
        encoding: str = json.detect_encoding(file.read(4))
    if encoding == "utf-8":
        encoding = str(request.options.get("encoding", encoding))
    try:
        return read(lambda: io.TextIOWrapper(open_bytes(), encoding), name, request)
    except UnicodeError as error:
        if encoding != "utf-8" or "encoding" in request.options:
            raise InputError(
                f"{name} cannot be decoded as {encoding} ({error}). Set encoding to the one it was saved in."
            ) from error
    if "utf" not in str(usual := request.usual.get("encoding", "utf-8")).lower():
        request = replace(request, options=request.options | {"encoding": usual})
        return read_text(read, open_bytes, name, request)
    # The five bytes that the code page lacks become escapes, so that different names stay different.
    errors = "backslashreplace"
    return _as_western(read, lambda: io.TextIOWrapper(open_bytes(), _WESTERN, errors), name, request)


def _as_western(read: TextReader, open_text: OpenText, name: str, request: Request) -> Table:
    """The guess matters, and warns, only if text outside ASCII is used."""
    chosen: list[str] = []

    def choose(header: Sequence[str], source: str) -> list[str]:
        try:
            chosen.extend(request.choose(header, source))
        except InputError as error:
            if "".join(header).isascii():
                raise
            raise type(error)(f"{error} {_GUESS}. If these names are misspelt, set encoding.") from None
        return chosen

    table = read(open_text, name, replace(request, choose=choose))
    examples = [column for column in chosen if not column.isascii()]
    for column in chosen:
        text = table.load(table.header.index(column)).values.astype("string[pyarrow]")
        examples += text[text.str.contains(r"[^\x00-\x7f]")].tolist()[:1]
    advice = f", a guess. If {examples[0]!r} is misspelt, set encoding." if examples else "."
    table.notes.add("encoding", "", 1, _GUESS + advice, warning=bool(examples))
    return table
