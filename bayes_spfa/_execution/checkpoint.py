"""Finished tasks on disk, so that a rerun does only the rest."""

from __future__ import annotations

import hashlib
import zipfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bayes_spfa._basics.files import open_regular, remove_partials, replacing
from bayes_spfa._basics.types import Array
from bayes_spfa._version import __version__

Result = dict[str, Array]
#: Each file records under this key the name that it was given. A user's copy of it has another.
_GIVEN_NAME = "bayes_spfa checkpoint"
_UNREADABLE = (OSError, ValueError, EOFError, zipfile.BadZipFile)


def fingerprint(*parts: Any) -> str:
    """A digest of arrays and of values whose ``repr`` is the same in every run."""
    digest = hashlib.sha256()
    for part in parts:
        is_array = isinstance(part, np.ndarray)
        digest.update(np.ascontiguousarray(part).data if is_array and part.size else repr(part).encode())
        digest.update(b"|")
    return digest.hexdigest()[:20]


@dataclass(frozen=True)
class Checkpoint:
    """``key`` is a fingerprint of all that the results depend on, so other runs' files are never read."""

    folder: Path
    key: str

    @classmethod
    def of(cls, folder: str | Path | None, *parts: Any) -> Checkpoint | None:
        """In a user's folder, if they named one, for this release's results that depend on the parts."""
        return None if folder is None else cls(Path(folder).expanduser(), fingerprint(__version__, *parts))

    def load(self, task: str) -> Result | None:
        try:
            with open_regular(self._path(task)) as file, np.load(file, allow_pickle=False) as stored:
                return {name: stored[name] for name in stored if name != _GIVEN_NAME}
        except _UNREADABLE:
            return None

    def save(self, task: str, result: Result) -> None:
        if self._path(task).is_symlink():  # the result takes the link's place, and its target is left alone
            self._path(task).unlink()
        with replacing(self._path(task)) as partial, partial.open("wb") as file:
            np.savez(file, **result, **{_GIVEN_NAME: self._path(task).name})  # type: ignore[arg-type]

    def _path(self, task: str) -> Path:
        return self.folder / f"{self.key}-{task}.npz"


def remove_checkpoints(folder: Path) -> None:
    """Those of any run, and the folder if that leaves it empty."""
    for path in folder.glob("*-*.npz"):
        with suppress(*_UNREADABLE, KeyError, TypeError):
            with open_regular(path) as file, np.load(file, allow_pickle=False) as stored:
                name = stored[_GIVEN_NAME].item()
            if name == path.name:
                path.unlink()
    remove_partials(folder)
    with suppress(OSError):
        folder.rmdir()


def kept(checkpoint: Checkpoint | None, task: str, work: Callable[[], Result]) -> Result:
    """The stored result of a task, or else that of the work, which is then stored."""
    if checkpoint is None:
        return work()
    if (result := checkpoint.load(task)) is None:
        checkpoint.save(task, result := work())
    return result
