"""A folder that the package shares with its user, and the record of which files in it are the package's.

A file is the package's if it is recorded with the checksum that it still has. Any other is the user's, and is neither
replaced nor removed. So a record that is missing, damaged or out of date can refuse a write, but never lose a file.
"""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.files import (
    check_unlocked,
    making,
    open_regular,
    partial_in,
    remove_partials,
    reporting,
    resolved,
    sync,
)

RECORD = ".bayes-spfa.json"

Content = bytes | memoryview


def checksum(path: Path) -> str | None:
    """None unless it is a plain file that can be read."""
    try:
        with open_regular(path) as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except (OSError, ValueError):
        return None


@dataclass(frozen=True)
class SharedFolder:
    path: Path
    outputs: Mapping[str, str | None]  # the checksum of each, by name
    inputs: tuple[str, ...]  # what the contents were made from, as paths from the folder

    @classmethod
    def at(cls, path: Path) -> SharedFolder:
        try:
            with open_regular(path / RECORD) as file:
                record = json.load(file)
            return cls(path, dict(record["outputs"]), tuple(map(str, record["inputs"])))
        except (OSError, ValueError, KeyError, TypeError):
            return cls(path, {}, ())

    def recorded(self) -> list[Path]:
        """The outputs that are still there. They come from the listing, so no record can lead out of the folder."""
        return sorted(entry for entry in self._entries() if entry.name in self.outputs)

    def unchanged(self) -> list[Path]:
        return [entry for entry in self.recorded() if self._is_unchanged(entry.name)]

    def was_made_from(self, path: Path) -> bool:
        """The recorded paths are compared as text, and never opened."""
        return self._way_to(path) in self.inputs

    def with_inputs(self, paths: Iterable[Path]) -> SharedFolder:
        return replace(self, inputs=tuple(dict.fromkeys([*self.inputs, *map(self._way_to, paths)])))

    def check_free(self, names: Iterable[str]) -> None:
        """Refuse if a file of the user's, or a locked one, has one of these names."""
        taken = [name for name in names if os.path.lexists(self.path / name)]
        if foreign := [name for name in taken if not self._is_unchanged(name)]:
            them = "it" if len(foreign) == 1 else "them"
            raise InputError(
                f"Not writing over {', '.join(foreign)} in {self.path}: bayes_spfa has no record of writing {them}, as "
                f"releases before 0.4 kept none, or there were changes since. Move or delete {them}, or write to "
                "another place."
            )
        for name in taken:
            check_unlocked(self.path / name)

    def record(self, name: str) -> None:
        """Add a file that was just written."""
        outputs = {**self.outputs, name: checksum(self.path / name)}
        self._exchange([], {RECORD: replace(self, outputs=outputs)._as_json()})

    def renew(self, outputs: Mapping[str, Content], unrecorded: Mapping[str, Content]) -> None:
        """Put new outputs in the place of all the old ones, or else change nothing.

        The caller answers for the ``unrecorded`` files. The last of them replaces its namesake in one step, once
        everything else is in place.
        """
        self.check_free(outputs)
        checksums = {name: hashlib.sha256(content).hexdigest() for name, content in outputs.items()}
        record = {RECORD: replace(self, outputs=checksums)._as_json()} if outputs or self.inputs else {}
        outdated = [*self.unchanged(), *(entry for entry in self._entries() if entry.name == RECORD)]
        self._exchange(outdated, {**outputs, **record, **unrecorded})
        remove_partials(self.path)

    def _exchange(self, outdated: list[Path], files: Mapping[str, Content]) -> None:
        """All that needs room is done first, under other names. Only renaming follows, which can be undone."""
        staged = {self.path / name: partial_in(self.path) for name in files}
        with making(self.path):
            try:
                for path, partial in staged.items():
                    with reporting(path):
                        partial.write_bytes(files[path.name])
                        sync(partial)
                _swap({path: partial_in(self.path) for path in outdated}, staged)
            finally:
                for partial in staged.values():
                    with suppress(OSError):
                        partial.unlink()

    def _entries(self) -> list[Path]:
        return list(self.path.iterdir()) if self.path.is_dir() else []

    def _is_unchanged(self, name: str) -> bool:
        return bool(self.outputs.get(name)) and checksum(self.path / name) == self.outputs[name]

    def _way_to(self, path: Path) -> str:
        """Relative, so that it holds when a whole project is moved. Windows has no such path between drives."""
        start, end = resolved(self.path), resolved(path)
        return Path(os.path.relpath(end, start) if start.drive == end.drive else end).as_posix()

    def _as_json(self) -> bytes:
        return json.dumps({"outputs": self.outputs, "inputs": self.inputs}, indent=1).encode()


def _swap(aside: dict[Path, Path], staged: dict[Path, Path]) -> None:
    """Each maps a file's place to its temporary name. Until the last has been placed, a failure undoes it all."""
    moves = [*aside.items(), *((partial, path) for path, partial in staged.items())]
    try:
        for path, partial in aside.items():
            with reporting(path):
                path.rename(partial)
        for path, partial in staged.items():
            with reporting(path):
                partial.replace(path)
    except BaseException:
        # The files themselves tell how far it got, as an interrupt may land between a step and any note of it.
        if moves[-1][0].exists():
            for source, target in reversed(moves):
                if not os.path.lexists(source) and os.path.lexists(target):
                    target.rename(source)
        raise
