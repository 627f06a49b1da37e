"""Files that are written whole or not at all, and read only from where they lie."""

from __future__ import annotations

import errno
import os
import re
import secrets
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from io import BufferedReader
from pathlib import Path

from bayes_spfa._basics.errors import InputError

_LITTER = re.compile(
    r"\.DS_Store|\._.*|__MACOSX|\.localized|Icon\r|\.AppleDouble|\.Spotlight-V100|\.fseventsd|\.TemporaryItems"
    r"|\.Trash(es|-\d+)?|(eh)?Thumbs\.db|desktop\.ini|\$RECYCLE\.BIN|System Volume Information|lost\+found"
    r"|\.directory|\.nfs[0-9a-f]+|\.ipynb_checkpoints|\.(git)?keep|\.gitignore|\.dropbox(\.attr)?|@eaDir",
    re.IGNORECASE,
)
#: The name of a file that is still being written. Only a killed process leaves one behind.
PARTIAL = re.compile(r"\.[0-9a-f]{16}\.partial")
NO_ROOM = {errno.ENOSPC, errno.EFBIG, errno.EDQUOT}
_LOCKED = {errno.EACCES, errno.EPERM, errno.EBUSY}


def is_litter(name: str) -> bool:
    """Whether systems and tools leave this in folders that their users think of as empty."""
    return _LITTER.fullmatch(name) is not None


def open_regular(path: Path) -> BufferedReader:
    """Open a file of a folder that may come from anyone. A link, a pipe or a device is a ``ValueError``."""
    if not stat.S_ISREG(path.lstat().st_mode):
        raise ValueError(
            f"{path.name} is a link or a special file, and only a copy of the file itself is read"
        )
    return path.open("rb")


def resolved(path: str | os.PathLike[str]) -> Path:
    """Where writing to a path ends up, whether or not the folders on the way exist yet."""
    return Path(os.path.realpath(os.path.expanduser(path)))


def protect(outputs: Iterable[Path], inputs: Iterable[str | os.PathLike[str]]) -> None:
    """Refuse to replace or remove an input, under whatever name or link."""
    sources = [source for source in map(resolved, inputs) if os.path.exists(source)]
    for output in outputs:
        if os.path.exists(target := resolved(output)) and any(map(target.samefile, sources)):
            raise InputError(f"{output} is one of the inputs, which would be lost. Write to another place.")


def check_unlocked(path: Path) -> None:
    """Refuse a file that is read-only, or that another program holds, before any work is spent on its successor."""
    with reporting(path):
        if resolved(path).is_file():
            resolved(path).open("r+b").close()


@contextmanager
def reporting(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn the system's refusal to write a path into an `InputError` that says what to do."""
    try:
        yield
    except OSError as error:
        advice = "Choose another place."
        is_denied = isinstance(error, PermissionError) or error.errno in _LOCKED
        if error.errno in NO_ROOM:
            advice = "Free some space, or choose another disk. The files that were there are unchanged."
        elif is_denied and os.path.isfile(resolved(path)):
            advice = "If it is open in another program, such as Excel, close it and try again. If not, it is read-only."
        raise InputError(f"Cannot write {path}: {error.strerror or error}. {advice}") from error


@contextmanager
def making(folder: Path) -> Iterator[None]:
    """Make a folder and its parents, and remove those again that the block leaves empty."""
    missing = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    try:
        with reporting(folder):
            folder.mkdir(parents=True, exist_ok=True)
        yield
    finally:
        for path in missing:
            with suppress(OSError):
                path.rmdir()


def partial_in(folder: Path) -> Path:
    return folder / f".{secrets.token_hex(8)}.partial"


def remove_partials(folder: Path) -> None:
    for entry in folder.glob(".*.partial"):
        if PARTIAL.fullmatch(entry.name):
            with suppress(OSError):
                entry.unlink()


def sync(path: Path) -> None:
    """Some file systems tell only now that they are full."""
    with path.open("r+b") as file:
        os.fsync(file.fileno())


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary file, which takes the place of ``path`` if the block succeeds."""
    given, target = Path(path).expanduser(), resolved(path)
    with reporting(path):
        if given.exists() and not given.is_file():  # a pipe or device cannot be replaced
            yield given
            return
        check_unlocked(given)
        with making(target.parent):
            partial = partial_in(target.parent)
            try:
                yield partial
                sync(partial)
                partial.replace(target)
            finally:
                partial.unlink(missing_ok=True)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")
