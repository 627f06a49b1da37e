"""A saved fit's folder: what may be written there, and how one fit takes the place of another.

The arrays and the outputs are written first under new names, and ``fit.json`` is then replaced in one step. So
whenever a save is cut off, the folder holds the old fit or the new one, whole.
"""

from __future__ import annotations

import hashlib
import json
import os
import re
import secrets
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from bayes_spfa._basics.errors import InputError, warn_user
from bayes_spfa._basics.files import (
    PARTIAL,
    check_unlocked,
    is_litter,
    open_regular,
    protect,
    remove_partials,
    resolved,
)
from bayes_spfa._basics.folders import RECORD, Content, SharedFolder, checksum

FORMAT = 4
KIND = "bayes_spfa fit"
INDEX = "fit.json"
ARRAYS = re.compile(r"fit-[0-9a-f]{12}\.nc")
CHECKPOINTS = "checkpoints"
#: The command line has written it beside every fit.
SUMMARY = "summary.json"
_FIRST_WITH_RECORD = 4


def read_index(path: Path) -> dict[str, Any]:
    try:
        with open_regular(path / INDEX) as file:
            index = json.load(file)
    except OSError:
        raise InputError(
            f"{path} is not a saved fit: it has no readable {INDEX}. Name the folder that fit wrote."
        ) from None
    except ValueError as error:
        raise InputError(
            f"{path / INDEX} is damaged ({error}). Restore it, or fit again into another folder."
        ) from None
    if not isinstance(index, dict) or index.get("kind") != KIND or not isinstance(index.get("format"), int):
        raise InputError(f"{path / INDEX} does not describe a bayes_spfa fit. Choose another folder.")
    if index["format"] > FORMAT:
        raise InputError(
            f"The fit in {path} has format {index['format']}, from bayes_spfa {index.get('written_by')}; this "
            f"release reads formats up to {FORMAT}. Upgrade bayes_spfa."
        )
    return index


def holds_fit(path: Path) -> bool:
    return os.path.lexists(path / INDEX)


def check_target(
    folder: str | os.PathLike[str], outputs: Iterable[str] = (), inputs: Iterable[Path] = ()
) -> Path:
    """Refuse a folder in which a fit and outputs of these names would cost the user a file.

    Without a fit, it may hold only what an interrupted one left, or what a file manager did.
    """
    path = Path(folder).expanduser()
    real = resolved(path)
    try:
        names = [entry.name for entry in real.iterdir() if not is_litter(entry.name)] if real.exists() else []
    except OSError as error:
        raise InputError(f"Cannot use {folder} as a folder: {error.strerror}. Choose another.") from None
    path = path if path.exists() or not real.exists() else real  # as in new/../old
    shared, outputs = SharedFolder.at(path), list(outputs)
    if INDEX in names:
        try:
            read_index(path)
        except InputError as error:
            raise InputError(f"Not writing over {folder}. {error}") from None
    elif foreign := [
        name
        for name in names
        if not (
            name in (CHECKPOINTS, RECORD, *shared.outputs)
            or ARRAYS.fullmatch(name)
            or PARTIAL.fullmatch(name)
        )
    ]:
        raise InputError(f"{folder} holds {min(foreign)!r} and no saved fit. Choose a new or empty folder.")
    outdated = [entry.name for entry in shared.unchanged()]
    protect([path / name for name in (INDEX, *outputs, *outdated)], inputs)
    shared.check_free(dict.fromkeys([*outputs, *outdated]))
    return path


def check_output(out: Path, inputs: Iterable[str | os.PathLike[str]], fits: Iterable[Path] = ()) -> None:
    """Refuse a single file that is an input, a part of any saved fit, what one of the fits was made from, or locked."""
    target, folders = resolved(out), [resolved(folder) for folder in fits]
    parts = [file for folder in (target.parent, *folders) for file in _parts(folder)]
    protect([out], inputs)
    if target.exists() and any(map(target.samefile, parts)):
        raise InputError(f"{out} is a part of a saved fit, which would be lost. Write to another place.")
    if target.exists() and any(SharedFolder.at(folder).was_made_from(target) for folder in folders):
        raise InputError(
            f"{out} is one of the inputs of the fit, which would be lost. Write to another place."
        )
    check_unlocked(out)


def put_fit(
    folder: str | os.PathLike[str],
    index: dict[str, Any],
    arrays: Content,
    outputs: Mapping[str, bytes],
    inputs: Sequence[Path],
) -> None:
    """In the place of the folder's earlier fit and of its outputs, or else nothing is changed."""
    path = check_target(folder, outputs, inputs)
    shared, earlier = SharedFolder.at(path), read_index(path) if holds_fit(path) else None
    name = f"fit-{secrets.token_hex(6)}.nc"
    index = {**index, "arrays": name, "sha256": hashlib.sha256(arrays).hexdigest()}
    shared.with_inputs(inputs).renew(outputs, {name: arrays, INDEX: json.dumps(index, indent=1).encode()})
    if earlier is None:
        return
    _remove_arrays(path, earlier)
    if changed := [entry.name for entry in shared.recorded() if entry.name not in outputs]:
        warn_user(
            f"Kept {', '.join(changed)} in {folder}, with your changes. The results there are the earlier fit's.",
            UserWarning,
        )
    elif earlier["format"] < _FIRST_WITH_RECORD and (path / SUMMARY).exists() and SUMMARY not in outputs:
        warn_user(
            f"{SUMMARY} and the other outputs in {folder} describe the earlier fit. They are kept, as releases before "
            "0.4 made no record of what they wrote. Delete those that you do not need.",
            UserWarning,
        )


def remove_fit(path: Path) -> None:
    """One without outputs, and its folder if that is then empty."""
    with suppress(InputError, OSError):
        _remove_arrays(path, read_index(path))
        (path / INDEX).unlink()
        (path / RECORD).unlink(missing_ok=True)
    remove_partials(path)
    with suppress(OSError):
        path.rmdir()


def _remove_arrays(path: Path, index: dict[str, Any]) -> None:
    name = str(index.get("arrays"))
    if ARRAYS.fullmatch(name) and checksum(path / name) == index.get("sha256"):
        with suppress(OSError):
            (path / name).unlink()


def _parts(path: Path) -> list[Path]:
    """Of the saved fit in a folder, even if it is damaged or of a later format."""
    arrays = [entry for entry in path.glob("fit-*.nc") if ARRAYS.fullmatch(entry.name)]
    return [file for file in (path / INDEX, path / RECORD, *arrays) if file.exists()] if arrays else []
