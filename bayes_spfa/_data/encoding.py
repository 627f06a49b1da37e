"""Find the encoding of a text file."""

from __future__ import annotations

import codecs
from collections.abc import Callable
from typing import IO

from bayes_spfa._data.table import Request

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1255",
    "cp1256",
    "cp932",
    "gb18030",
    "cp949",
]


def choose_encoding(open_bytes: Callable[[], IO[bytes]], request: Request) -> tuple[str, bool]:
    """The encoding, and whether it is a guess. A byte-order mark outranks the user's setting."""
    with open_bytes() as file:
        block = file.read(1 << 20)
        for mark, encoding in _MARKS:
            if block.startswith(mark):
                return encoding, False
        if "encoding" in request.options:
            return str(request.options["encoding"]), False
        for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
            if (
                block[offset:2000:2].count(0)
                > len(block[:2000]) / 4
                > 10 * block[1 - offset : 2000 : 2].count(0)
            ):
                return encoding, False
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while block:
                decoder.decode(block)
                block = file.read(1 << 20)
        except UnicodeDecodeError:
            if "encoding" in request.usual and "utf" not in str(request.usual["encoding"]).lower():
                return str(request.usual["encoding"]), False
            return _guess_code_page(block), True
    return "utf-8", False


def _guess_code_page(block: bytes) -> str:
    """Windows' Western code page, unless that turns the text into runs of accents and symbols."""
    from charset_normalizer import from_bytes

    sample = b"\n".join([line for line in block.splitlines() if not line.isascii()][:500])
    words = b" ".join(
        word for word in sample.translate(bytes.maketrans(b",;\t", b"   ")).split() if not word.isascii()
    )
    western = sum(byte > 127 for byte in words) < 0.5 * len(words.replace(b" ", b"")) or len(words) < 12
    if not western and (best := from_bytes(words, cp_isolation=_CODE_PAGES).best()):
        return best.encoding
    return "latin-1" if set(block) & {0x81, 0x8D, 0x8F, 0x90, 0x9D} else "cp1252"
