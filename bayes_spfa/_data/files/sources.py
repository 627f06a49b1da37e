"""The files that reading a source opens, so that no output takes their place."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from bayes_spfa._basics.files import resolved
from bayes_spfa._data.files.joining import beside
from bayes_spfa._data.files.stacking import files_of


def source_files(source: Any, *further: Any) -> tuple[Path, ...]:
    """The source, ``join`` and ``item_data``, as `read_data` takes them. Frames and arrays have no file."""
    named = [*_paths(source), *(beside(source, other) for given in further for other in _paths(given))]
    return tuple(map(resolved, files_of(named)))


def _paths(given: Any) -> list[Any]:
    sources = given if isinstance(given, list | tuple) else [given]
    return [source for source in sources if isinstance(source, str | os.PathLike)]
