"""The arguments that several commands have, and their checks."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Annotated, Any

import typer

import bayes_spfa as bs
from bayes_spfa._basics.files import resolved
from bayes_spfa._cli.options import SOURCE_FLAGS, given

_LISTED = "with commas, globs or ranges such as 1..170; or a file that lists them"

DataFile = Annotated[list[Path], typer.Argument(metavar="DATA...", help="A file, a folder or several files.")]
Persons = Annotated[
    list[Path] | None, typer.Argument(metavar="[DATA...]", help="Other persons. By default those of the fit.")
]
Folder = Annotated[Path, typer.Argument(metavar="DIR", help="A saved fit.")]
Out = Annotated[Path, typer.Option(metavar="FILE", help="The CSV file to write.")]
AlsoOut = Annotated[Path | None, typer.Option(metavar="FILE", help="Also write the table as CSV.")]
Spec = Annotated[Path | None, typer.Option(help="A TOML specification. Flags win over it.")]
Seed = Annotated[int, typer.Option(min=0)]
Workers = Annotated[int | None, typer.Option(min=1, help="Local cores to use.", show_default="all")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to run on.")]
Form = Annotated[str | None, typer.Option(help=f"The form's items, {_LISTED}.", show_default="all")]
Order = Annotated[str | None, typer.Option(help=f"The items as they were given, {_LISTED}.")]
Cut = Annotated[float | None, typer.Option(help="The cut on the ability scale.")]
Total = Annotated[float | None, typer.Option(help="In place of --cut, the least total that passes.")]
Limit = Annotated[float | None, typer.Option(help="A limit for the whole form, in seconds.")]


def opened(folder: Path) -> bs.Fit:
    return bs.load(folder)._warned()


def named_files(*arguments: Any) -> list[Path]:
    """Wherever items are selected a file may list them, so any text that names a file counts as an input."""
    files = []
    for argument in arguments:
        if isinstance(argument, dict | list | tuple):
            files += named_files(*(argument.values() if isinstance(argument, dict) else argument))
        elif isinstance(argument, str | Path) and os.path.isfile(os.path.expanduser(argument)):
            files.append(resolved(argument))
    return files


def check_out(out: Path | None, folder: Path, *arguments: Any) -> None:
    """Before any work, refuse an ``--out`` that would cost a file of the saved fit, or one that an argument names."""
    from bayes_spfa._storage.folder import check_output

    if out:
        check_output(out, named_files(*arguments), [folder])


def opened_with_persons(
    folder: Path, data: list[Path] | None, flags: dict[str, Any], out: Path | None, *arguments: Any
) -> tuple[bs.Fit, bs.Data]:
    """After `check_out`, the fit and the persons of the data files; without any, those of the fit."""
    from bayes_spfa._data.files.sources import source_files

    check_out(out, folder, source_files(data, flags["join"]), flags, *arguments)
    fit, keys = opened(folder), given(flags, SOURCE_FLAGS)
    if keys and not data:
        flag = next(iter(keys)).replace("_", "-")
        raise bs.InputError(f"--{flag} describes a data file. Name one after the fit.")
    return fit, fit.data.read_new(data or None, **keys)
