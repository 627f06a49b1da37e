"""R's .rds and .RData files. rdata parses them; only the wanted columns are then converted, each by its class.

rdata's own conversion takes every column, and drops the labels of one that has no class.
"""

from __future__ import annotations

import functools
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_spfa._basics.errors import InputError
from bayes_spfa._data.files.table import Column, Request, Table, pick
from bayes_spfa._data.labels import listing, tidy, to_label

Node = Any  # an object of rdata's parser

_ATOMIC = ("STR", "INT", "REAL", "LGL")
_SECONDS = {
    **dict.fromkeys(("secs", "s"), 1.0),
    **dict.fromkeys(("mins", "min"), 60.0),
    **dict.fromkeys(("hours", "h"), 3600.0),
    **dict.fromkeys(("days", "d"), 86_400.0),
    "weeks": 604_800.0,
    "ms": 0.001,
}
#: Classes that do not change what a column's numbers mean, or that are known.
_KNOWN = {"AsIs", "labelled", "haven_labelled", "haven_labelled_spss", "vctrs_vctr", "matrix", "array"}
_KNOWN |= {"numeric", "double", "integer", "logical", "character", "glue", "list", "vctrs_list_of"}
_INTEGER64_NA = np.iinfo(np.int64).min


@dataclass(frozen=True)
class _Vector:
    """A column of a data frame, or one column of a matrix."""

    name: str
    node: Node
    part: slice


def read_r(content: bytes, name: str, request: Request) -> Table:
    import rdata

    constructors = defaultdict(lambda: _materialised, rdata.parser.DEFAULT_ALTREP_MAP)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Wrong extension|Unknown file type|Tag not implemented")
        parsed = rdata.parser.parse_data(content, altrep_constructor_dict=constructors)
    given = request.options.get("encoding")
    decode = functools.partial(
        rdata.conversion.convert_char,
        default_encoding=str(given or parsed.extra.encoding or "utf-8"),
        force_default_encoding=given is not None,
    )
    objects = _Objects(decode)
    frames = dict(objects.frames(parsed.object, ""))
    if not frames:
        raise InputError(
            f"{name} holds no data frame, nor a matrix with column names. Save one with saveRDS()."
        )
    scores = {title: request.score([vector.name for vector in frame[0]]) for title, frame in frames.items()}
    title = pick("object", scores, name, request)
    vectors, n_rows, index = frames[title]
    name = f"{name} (object {title!r})" if title else name
    header = [vector.name for vector in vectors]
    chosen = set(request.choose(header, name))
    columns: dict[int, Column] = {}

    def locate(row: int) -> str:
        return f"row {row + 1}" if index is None else f"the row labelled {index[row]}"

    table = Table(name, header, n_rows, columns.__getitem__, locate, index)
    for k, vector in enumerate(vectors):
        if vector.name in chosen:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                columns[k] = objects.column(vector, table)
            for text in dict.fromkeys(str(warning.message) for warning in caught):
                table.notes.add("reader_warning", "", 1, f"Column {vector.name!r}: {text}", warning=True)
    return table


def _materialised(state: Node) -> tuple[Any, Any]:
    """Packages such as arrow keep vectors in a form of their own (ALTREP), and save the plain values as its state."""
    if _kind(state) not in _ATOMIC:
        raise ValueError("a column is in a package's own form; in R, save lapply(frame, c) as a data frame")
    return replace(state.info, attributes=False), state.value


def _kind(node: Node) -> str:
    return str(node.info.type.name)


class _Objects:
    """Walks the parsed objects of one file."""

    def __init__(self, decode: Callable[[Node], Any]) -> None:
        self._decode = decode

    def pairs(self, node: Node) -> dict[str, Node]:
        """A pairlist, as attributes and workspaces are."""
        named = {}
        while node is not None and _kind(node) == "LIST":
            if node.tag is not None:
                symbol = node.tag.referenced_object or node.tag
                named[tidy(self._decode(symbol.value))] = node.value[0]
            node = node.value[1]
        return named

    def plain(self, node: Node | None) -> list[Any]:
        """An attribute's values."""
        if node is None or _kind(node) not in _ATOMIC:
            return []
        return list(map(self._decode, node.value)) if _kind(node) == "STR" else node.value.tolist()

    def frames(self, node: Node, title: str) -> Iterator[tuple[str, tuple[list[_Vector], int, Any]]]:
        """Each table's columns, length and row names. One inside a list is named ``list$element``."""
        if _kind(node) not in ("LIST", "VEC", *_ATOMIC):
            return
        attributes = self.pairs(node.attributes)
        names = self.plain(attributes.get("names"))
        if "data.frame" in self.plain(attributes.get("class")):
            rows = self.plain(attributes.get("row.names"))
            n_rows = abs(rows[1]) if len(rows) == 2 and rows[0] is None else len(rows)  # c(NA, -n) is 1:n
            index = pd.Index(rows) if rows and isinstance(rows[0], str) else None
            yield title, (list(self._vectors(node, "")), n_rows, index)
        elif len(shape := self.plain(attributes.get("dim"))) == 2 and "dimnames" in attributes:
            rows = self.plain(attributes["dimnames"].value[0])
            yield title, (list(self._vectors(node, "")), shape[0], pd.Index(rows) if rows else None)
        elif _kind(node) in ("LIST", "VEC"):
            parts = self.pairs(node) if _kind(node) == "LIST" else dict(zip(names, node.value, strict=False))
            for key, part in parts.items():
                yield from self.frames(part, f"{title}${key}" if title else str(key))

    def _vectors(self, node: Node, name: str) -> Iterator[_Vector]:
        """A frame or matrix inside a frame gives columns ``outer.inner``, as R prints them."""
        attributes, prefix = self.pairs(node.attributes), f"{name}." if name else ""
        shape = self.plain(attributes.get("dim"))
        if "data.frame" in self.plain(attributes.get("class")):
            for inner, part in zip(self.plain(attributes.get("names")), node.value, strict=False):
                yield from self._vectors(part, prefix + tidy(inner))
        elif len(shape) == 2 and (shape[1] > 1 or not name):
            given = self.plain(attributes["dimnames"].value[1]) if "dimnames" in attributes else []
            for k, inner in enumerate(given or range(1, shape[1] + 1)):
                yield _Vector(prefix + tidy(inner), node, slice(k * shape[0], (k + 1) * shape[0]))
        else:
            yield _Vector(name, node, slice(None))

    def column(self, vector: _Vector, table: Table) -> Column:
        node, attributes = vector.node, self.pairs(vector.node.attributes)
        if _kind(node) not in _ATOMIC or len(node.value[vector.part]) != table.n_rows:
            raise table.error(vector.name, 0, "its cells hold lists. Put one value in each.")
        values = self._typed(node, node.value[vector.part], attributes)
        column = Column.from_series(values)
        absent = column.values.isin(self.plain(attributes.get("na_values"))).to_numpy(copy=True)
        if "na_range" in attributes:
            absent |= column.values.between(*self.plain(attributes["na_range"])).to_numpy()
        if values.dtype == np.float64 and (tags := _tags(values.to_numpy())).any():
            codes = pd.Series([f".{chr(tag)}" for tag in tags[tags > 0]], np.flatnonzero(tags), dtype=object)
            declared = np.isin(np.arange(len(values)), column.rows[absent]) | (tags > 0)
            column = Column.from_series(values.astype(object).mask(tags > 0, codes))
            absent = declared[column.rows]
        coded = attributes.get("labels")
        texts = self.plain(self.pairs(coded.attributes).get("names")) if coded else []
        labels = {to_label(code): tidy(text) for code, text in zip(self.plain(coded), texts, strict=False)}
        title = " ".join(map(str, self.plain(attributes.get("label"))))
        return table.declare(vector.name, column, absent, title, labels)

    def _typed(self, node: Node, stored: Any, attributes: dict[str, Node]) -> pd.Series:
        """The values that a column's class makes of what is stored."""
        classes = set(self.plain(attributes.get("class")))
        if _kind(node) == "STR":
            return pd.Series(list(map(self._decode, stored)), dtype=object)
        if "integer64" in classes:  # 64-bit integers, kept in the bits of doubles
            bits = np.ascontiguousarray(stored, dtype=np.float64).view(np.int64)
            return pd.Series(pd.arrays.IntegerArray(bits, bits == _INTEGER64_NA))
        values = pd.Series(np.ma.filled(np.ma.asarray(stored).astype(np.float64), np.nan))
        if "factor" in classes:
            levels = pd.Index(self.plain(attributes["levels"]), dtype=object)
            labels = values.map(dict(enumerate(levels, 1)))
            return pd.Series(pd.Categorical(labels, levels.dropna().unique(), ordered="ordered" in classes))
        if classes & {"Date", "POSIXct"}:
            return pd.to_datetime(values, unit="D" if "Date" in classes else "s")
        if "Period" in classes:  # lubridate keeps each unit apart
            for slot, seconds in (("minute", 60), ("hour", 3600), ("day", 86_400)):
                values += seconds * np.array(self.plain(attributes[slot]), dtype=float)
        if (seconds_per_unit := self._seconds(classes, attributes)) is not None:
            return pd.to_timedelta(values * seconds_per_unit, unit="s")
        if unknown := sorted(classes - _KNOWN):
            warnings.warn(
                f"its class {listing(unknown)} is not known, so it is read as plain numbers.", stacklevel=1
            )
        return values

    def _seconds(self, classes: set[str], attributes: dict[str, Node]) -> float | None:
        """The seconds in one unit of a duration: R's own, or that of lubridate, data.table, chron or units."""
        if classes & {"Duration", "Period", "ITime"}:
            return 1.0
        if "times" in classes and "dates" not in classes:
            return _SECONDS["days"]
        if not classes & {"difftime", "units"} or (unit := attributes.get("units")) is None:
            return None
        parts = list(map(self.plain, unit.value)) if _kind(unit) == "VEC" else [self.plain(unit)]
        return _SECONDS.get("/".join("*".join(part) for part in parts if part))


def _tags(values: Any) -> Any:
    """The letter of each of haven's tagged NAs, SAS's and Stata's special missing values; 0 for any other value."""
    letters = (np.ascontiguousarray(values).view(np.uint64) >> np.uint64(32)).astype(np.uint8)
    return np.where(np.isnan(values) & (letters >= ord("A")) & (letters <= ord("z")), letters, 0)
