"""Bytes into text, in the encoding that the file marks, that the user names, or that charset-normalizer finds."""

from __future__ import annotations

import io
import json
import math
import re
from collections.abc import Callable
from typing import IO

from charset_normalizer import from_bytes

from bayes_spfa._basics.errors import InputError
from bayes_spfa._data.files.table import Request, Table

OpenText = Callable[[], IO[str]]

#: The bytes that are searched for lines outside ASCII, and the most such lines that are judged.
_HEAD, _SAMPLE = 1 << 24, 1_000
#: A second Latin code page would take Muñoz for Muńoz. Latin-1 only adds the five bytes that Windows' page lacks.
_WESTERN = ["cp1252", "latin_1"]
#: Cyrillic, Greek, Arabic, Japanese, Chinese and Korean. They would also claim a lone accent, as in Noël.
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp1256", "cp932", "gb18030", "cp949"]
_WORD_OF_OTHER_SCRIPT = re.compile(rb"[\x80-\xff]{4}")


def read_text(
    read: Callable[[OpenText, str, Request], Table],
    open_bytes: Callable[[], IO[bytes]],
    name: str,
    request: Request,
) -> Table:
    usual = str(request.usual.get("encoding", "utf-8"))
    with open_bytes() as file:
        head = file.read(4 if "encoding" in request.options else _HEAD)
    encoding: str = json.detect_encoding(head)
    if encoding == "utf-8":  # which it also says of a file without a mark
        encoding = str(request.options.get("encoding") or _detected(head, usual))
    del head
    guessed = "encoding" not in request.options and "utf" in usual.lower() and "utf" not in encoding
    shown = f"{name} (read as {encoding})" if guessed else name
    try:
        table = read(lambda: io.TextIOWrapper(open_bytes(), encoding), shown, request)
    except UnicodeError as error:
        raise InputError(
            f"{name} cannot be decoded as {encoding} ({error}). Set encoding to the one it was saved in, such as "
            '"cp1252" for Excel in Western Europe and the Americas.'
        ) from error
    message = (
        f"The file is not Unicode, and is read as {encoding}. If names or labels are misspelt, set encoding."
    )
    table.notes.add("encoding", "", guessed, message, warning=True)
    return table


def _detected(head: bytes, usual: str) -> str:
    """``usual`` is the encoding of the fitted or the main file. However untidy its text, valid UTF-8 is that."""
    lines = [] if head.isascii() else head.splitlines()[: -1 if len(head) == _HEAD else None]
    sample = b"\n".join([line for line in lines if not line.isascii()][:_SAMPLE])
    pages = _WESTERN + _OTHER_SCRIPTS * bool(_WORD_OF_OTHER_SCRIPT.search(sample))
    candidates = ["utf_8", *(pages if "utf" in usual.lower() else [usual])]
    ranked = [match.encoding for match in from_bytes(sample, threshold=math.inf, cp_isolation=candidates)]
    return "utf-8" if "utf_8" in ranked or not ranked else ranked[0]
