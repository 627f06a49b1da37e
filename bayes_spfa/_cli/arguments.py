"""The arguments that several commands have, and their checks."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Annotated

import typer

import bayes_spfa as bs

_LISTED = "with commas, globs or ranges such as 1..170; or a file that lists them"

DataFile = Annotated[
    list[Path],
    typer.Argument(
        metavar="DATA...", help="The data file; or a folder, or several files.", show_default=False
    ),
]
Folder = Annotated[Path, typer.Argument(metavar="DIR", help="A saved fit.", show_default=False)]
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


def protect(out: Path, *inputs: Path) -> None:
    if out.exists() and any(os.path.exists(path) and out.samefile(path) for path in inputs):
        raise bs.InputError(f"--out {out} is one of the inputs, which would be lost. Choose another file.")
