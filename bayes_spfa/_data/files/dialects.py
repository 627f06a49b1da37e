"""Find the column names of a delimited text, and with them its separator: the one under which the wanted names appear.

``csv.Sniffer`` knows no names. A title with a quoted word, or a few lines of remarks, lead it to the space.
"""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import IO, Any

from bayes_spfa._basics.errors import InputError
from bayes_spfa._data import limits
from bayes_spfa._data.files.table import HEADER_ROWS, Header, Request, find_header, header_number
from bayes_spfa._data.labels import tidy

_SEPARATORS = (",", ";", "\t", "|", " ", ":")
_SAMPLE = 1 << 20  # characters in which the column names must end
_MOST_FIELDS = 100_000
#: A quote after a backslash, where it can neither close a field nor be one of a doubled pair.
_ESCAPED_QUOTE = re.compile(r'\\"[^,;\t| \n"]')


@dataclass(frozen=True)
class Dialect:
    separator: str
    heading: Header
    above: int  # lines before the header
    skip: int  # lines up to and including the header, whose names may hold line breaks
    row_names: bool  # whether each row begins with a field that has no heading

    @property
    def header(self) -> list[str]:
        return [""] * self.row_names + self.heading.names


def next_line(file: IO[str], name: str) -> str:
    limits.check_line(len(line := file.readline(limits.MAX_LINE + 1)), name)
    return line


def standard_quotes(text: str) -> str:
    """Quotes that are escaped by a backslash are doubled instead."""
    if "\\" in text and _ESCAPED_QUOTE.search(text):
        return re.sub(r'\\([\\"])', lambda escape: '""' if escape[1] == '"' else "\\", text)
    return text


def records(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(map(standard_quotes, lines), delimiter=separator, skipinitialspace=True)


def find_dialect(file: IO[str], name: str, request: Request) -> Dialect:
    given = header_number(request)
    above = 0 if given is None else given - 1
    if not all(next_line(file, name) for _ in range(above)):
        raise InputError(f"{name} ends before line {given}. Set header to the line of the column names.")
    lines = _sample(file, name, above)
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0].lstrip("\ufeff"), re.I)
    if separator := request.options.get("separator") or (declared and declared[1]):
        candidates = [str(separator)]
    else:
        candidates = [*_SEPARATORS, str(request.usual.get("separator", ","))]
    best: tuple[tuple[int, int], Dialect] | None = None
    for separator in dict.fromkeys(candidates):
        rows, ends = _split(lines, separator)
        if (header := find_header(rows, request, None if given is None else 0)) is None:
            continue
        end = ends[header.row] if header.row >= 0 else int(bool(declared))
        start = [0, *ends][max(header.row, 0)]
        below = [row for row in rows[header.row + 1 :] if any(row)]
        row_names = _has_row_names(header.names, below, lines[max(end - 1, 0) :], separator)
        width = len(header.names)
        rank = (header.score, width if separator not in " :" else min(width, 2))
        if best is None or rank > best[0]:
            best = rank, Dialect(separator, header, above + start, above + end, row_names)
    if best is None:
        raise InputError(
            f"{name} has no readable row of column names. Check its first lines and their quotes."
        )
    return best[1]


def _sample(file: IO[str], name: str, above: int) -> list[str]:
    lines: list[str] = []
    room = _SAMPLE
    while len(lines) < 2 * HEADER_ROWS and room > 0 and (line := next_line(file, name)):
        if "\0" in line:
            raise InputError(
                f"{name}, line {above + len(lines) + 1}: a zero byte, which a text table never has. If the file "
                "is not text, give it the extension of its format (.xlsx, .parquet, .sav, .dta, .sas7bdat, "
                ".rds, .zip); otherwise remove the byte or set encoding."
            )
        lines.append(line)
        room -= len(line)
    if not any(tidy(line) for line in lines):
        raise InputError(f"{name} is empty. It needs a row of column names and a row for each person.")
    return lines


def _split(lines: list[str], separator: str) -> tuple[list[list[str]], list[int]]:
    """The rows, and the line on which each ends."""
    short = itertools.takewhile(lambda line: line.count(separator) < _MOST_FIELDS, lines)
    reader, rows, ends = records(short, separator), [], []
    try:
        for record in reader:
            rows.append([tidy(cell) for cell in record])
            ends.append(reader.line_num)
    except csv.Error:
        pass  # the rows before a runaway quote can still show the header
    return rows, ends


def _has_row_names(header: list[str], rows: list[list[str]], lines: list[str], separator: str) -> bool:
    """R's write.table gives the column of row names no heading. ``lines`` begin with the header's.

    A decimal comma, or a space in a date, also adds a field to each row. So those separators need a further sign.
    """
    wider = bool(rows) and all(len(row) == len(header) + 1 for row in rows)
    if not (wider and any(row[-1] for row in rows) and len({row[0] for row in rows}) == len(rows)):
        return False
    quoted = [line.startswith('"') for line in lines if line.strip()]
    if all(quoted[1:]):
        return True
    numbered = all(row[0].isdecimal() for row in rows)
    return separator != "," and (quoted[0] or numbered)
