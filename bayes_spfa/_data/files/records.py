"""JSON and JSON Lines: lists of records, wherever they stand, and the other shapes that pandas and R write."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pandas as pd

from bayes_spfa._basics.errors import InputError
from bayes_spfa._data.files.encoding import OpenText
from bayes_spfa._data.files.table import Request, Table, frame_table, pick
from bayes_spfa._data.labels import Label, caseless, tidy

#: Each table by its path. Its index numbers from 1 the line or outer record that holds a row, or is 0.
Tables = Iterator[tuple[str, pd.DataFrame]]

_SPACE = re.compile(r"[\s\x1a\x1e\ufeff]*")


def read_records(open_text: OpenText, name: str, request: Request) -> Table:
    try:
        with open_text() as file:
            values = list(_values(file.read(), name))
        frames = dict(_tables(values[0] if len(values) == 1 else values, ""))
    except json.JSONDecodeError as error:
        raise InputError(
            f"{name}, line {error.lineno}, character {error.colno}: not valid JSON ({error.msg}). "
            "Check that the file is complete."
        ) from None
    except RecursionError:
        raise InputError(f"{name} is nested too deeply to be a table. Save a list of records.") from None
    if not frames:
        raise InputError(f'{name} holds no records. It needs a list such as [{{"id": 1, "y_1": 0}}, …].')
    scores = {title: request.score(list(map(tidy, frame))) for title, frame in frames.items()}
    if "object" not in request.options:  # inner records that add no wanted field are not the table
        scores = {title: score for title, score in scores.items() if score > _outer_score(title, scores)}
    title = pick("object", scores, name, request)
    frame = _tidied(frames[title])
    table = frame_table(frame, f"{name} (object {title!r})" if title else name, request)
    owners = frame.index.to_numpy() if all(frame.index) else None
    return replace(table, locate=lambda row: f"record {row + 1}", index=None, events=True, owners=owners)


def _outer_score(title: str, scores: dict[str, int]) -> int:
    outer = [path for path in scores if path != title and (not path or title.startswith(f"{path}."))]
    return max((scores[path] for path in outer), default=-1)


def _values(text: str, name: str) -> Iterator[Any]:
    """The values that follow one another in a text, as those of JSON Lines do."""

    def unambiguous(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        record = dict(pairs)
        for key, value in pairs if len(record) < len(pairs) else ():
            if record[key] is not value and record[key] != value:
                raise InputError(f"A record of {name} has two values for {key!r}. Keep one.")
        return record

    decoder, position = json.JSONDecoder(object_pairs_hook=unambiguous, strict=False), 0
    while (position := _SPACE.match(text, position).end()) < len(text):  # type: ignore[union-attr]
        value, position = decoder.raw_decode(text, position)
        yield value


def _tables(value: Any, title: str) -> Tables:
    if isinstance(value, dict) and all(isinstance(value.get(key), list) for key in ("columns", "data")):
        value = [value["columns"], *value["data"]]
    if isinstance(value, dict) and value:
        yield from _tables_of_object(value, title)
    elif isinstance(value, list) and value:
        if _are_records([row for part in value for row in _listed(part)]):
            yield from _with_children(_flattened(value), title)
        elif all(isinstance(row, list) for row in value):
            names = list(map(tidy, value[0]))
            yield title, _flattened([dict(zip(names, row, strict=False)) for row in value[1:]])


def _tables_of_object(value: dict[str, Any], title: str) -> Tables:
    parts = list(value.values())
    if all(
        isinstance(part, list) and len(part) == len(parts[0]) > 0 and not _are_records(part) for part in parts
    ):
        yield title, pd.DataFrame(value, [0] * len(parts[0]))
    elif all(isinstance(part, dict) for part in parts) and len(parts) > 1:
        # Columns of rows, or rows of columns: the wanted names will tell.
        rows = dict.fromkeys(key for part in parts for key in part)
        if len(rows) * len(parts) <= 25 * sum(map(len, parts)):
            by_row = [{"index": row} | {key: part.get(row) for key, part in value.items()} for row in rows]
            yield title, _flattened(by_row)
        by_key = _flattened([{"index": key, **part} for key, part in value.items()])
        yield from _with_children(by_key, f"{title}.*" if title else "*")
    else:
        if not any(isinstance(part, dict) or _are_records(part) for part in parts):
            yield title, _flattened([value])
        shared = {key: part for key, part in value.items() if not isinstance(part, dict | list)}
        for key, part in value.items():
            for path, frame in _tables(part, f"{title}.{key}" if title else key):
                yield path, frame.assign(**{field: shared[field] for field in shared if field not in frame})


def _listed(part: Any) -> list[Any]:
    return part if isinstance(part, list) else [part]


def _are_records(value: Any) -> bool:
    return isinstance(value, list) and set(map(type, value)) - {type(None)} == {dict}


def _flattened(parts: list[Any]) -> pd.DataFrame:
    """Of records, or of lists of them. The fields of an inner record are named ``outer.inner``."""
    owners = [k * isinstance(part, list) for k, part in enumerate(parts, 1) for _ in _listed(part)]
    return pd.json_normalize([record or {} for part in parts for record in _listed(part)]).set_axis(owners)


def _with_children(frame: pd.DataFrame, title: str) -> Tables:
    """Records inside records carry their parent's fields."""
    yield title, frame
    nested = [key for key, cells in frame.items() if cells.dtype == object and any(map(_are_records, cells))]
    for key in nested:
        children = _flattened([cell if _are_records(cell) else [] for cell in frame[key]])
        parents = frame.drop(columns=nested).iloc[children.index - 1].set_axis(children.index)
        children.columns = [f"{key}.{field}" if field in parents else field for field in children]
        yield from _with_children(pd.concat([parents, children], axis=1), f"{title}.{key}" if title else key)


def _unboxed(cell: Any) -> Any:
    """R writes a single value as a list of one."""
    return next(iter(cell), None) if isinstance(cell, list) and len(cell) < 2 else cell


def _tidied(frame: pd.DataFrame) -> pd.DataFrame:
    """Spellings of a field are one, unless a record has both."""
    spellings: dict[Label, str] = {}
    for key in list(frame):
        if frame[key].dtype == object:
            frame[key] = frame[key].map(_unboxed)
        first = spellings.setdefault(caseless(tidy(key)), key)
        if first != key and not (frame[first].notna() & frame[key].notna()).any():
            frame[first] = frame[first].astype(object).where(frame[first].notna(), frame.pop(key))
    return frame
