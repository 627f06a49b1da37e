"""Finished tasks on disk, so that a rerun does only the rest."""

from __future__ import annotations

import hashlib
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bayes_spfa._basics.files import open_own, replacing
from bayes_spfa._basics.types import Array
from bayes_spfa._version import __version__

Result = dict[str, Array]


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
            with open_own(self._path(task)) as file, np.load(file, allow_pickle=False) as stored:
                return dict(stored)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def save(self, task: str, result: Result) -> None:
        if self._path(task).is_symlink():  # the result takes the link's place, and its target is left alone
            self._path(task).unlink()
        with replacing(self._path(task)) as partial, partial.open("wb") as file:
            np.savez(file, **result)  # type: ignore[arg-type]

    def _path(self, task: str) -> Path:
        return self.folder / f"{self.key}-{task}.npz"


def kept(checkpoint: Checkpoint | None, task: str, work: Callable[[], Result]) -> Result:
    """The stored result of a task, or else that of the work, which is then stored."""
    if checkpoint is None:
        return work()
    if (result := checkpoint.load(task)) is None:
        checkpoint.save(task, result := work())
    return result
