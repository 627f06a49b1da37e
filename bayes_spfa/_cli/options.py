"""Flags that mirror the keys of a specification, and their merging with one."""

from __future__ import annotations

import inspect
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.schema import Setting
from bayes_spfa._data.spec import COLUMNS, FILE, DataSpec, read_spec

Command = TypeVar("Command", bound=Callable[..., None])

_WRITTEN_AS: dict[type, Any] = {dict: str, list: list[str]}
DATA_FLAGS = DataSpec.declared()
SOURCE_FLAGS = DataSpec.declared(COLUMNS, FILE)  # those for new persons
_MODEL_HELP: dict[str, tuple[type, str]] = {
    "scale": (str, "auto (default), normal, or the paper's uniform."),
    "basis": (str, "B-splines per direction: auto (default), or a number."),
    "copula_basis": (str, "The same for the copula alone."),
    "quadrature": (str, "auto (default), paper, or a number of nodes."),
    "monotone": (str, "auto (default), all, none, or items with commas; Q01:time names one side."),
    "monotone_except": (str, "Items, or sides of them, whose curves may fall, with commas."),
    "smoothing": (dict, "auto (default), cv, bayes, or as in 'times=1e-4, responses=0.1, copula=1e-3'."),
    "family": (dict, "auto (default), spline, baseline, updated, or as in 'responses=rasch'."),
    "guessing": (float, "A fixed lower asymptote for the family responses=3pl, such as 0.25."),
    "penalty": (str, "software (default) or printed."),
    "prior": (str, "default or paper."),
    "dependent": (
        str,
        "Items whose time depends on their response, with commas; auto; none; all; or flagged.",
    ),
    "free": (str, "Items with curves of their own in each group, with commas."),
    "pacing": (str, "auto (default), true or false: a second factor of the times."),
    "anchors": (str, "A saved fit, or a table of parameters. Items of the same name keep their curves."),
    "anchors_except": (str, "Items, or sides of them, to calibrate anew, with commas."),
    "anchors_ignore": (str, "Columns of a table of anchors that are no parameters, with commas."),
}
MODEL_FLAGS = {name: Setting(None, text, kind) for name, (kind, text) in _MODEL_HELP.items()}


def with_flags(**panels: dict[str, Setting]) -> Callable[[Command], Command]:
    """Give a command that takes ``**flags`` an option for each key, under a heading for each table."""

    def decorate(command: Command) -> Command:
        signature = inspect.signature(command, eval_str=True)
        parameters = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        for panel, flags in panels.items():
            for name, declared in flags.items():
                if (kind := declared.flag) is None:
                    continue
                option = typer.Option(help=declared.help, rich_help_panel=panel, show_default=False)
                annotation = Annotated[_WRITTEN_AS.get(kind, kind) | None, option]  # type: ignore[valid-type]
                parameters.append(
                    inspect.Parameter(
                        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
                    )
                )
        command.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return command

    return decorate


def given(flags: dict[str, Any], table: dict[str, Setting]) -> dict[str, Any]:
    """The flags of one table that were used."""
    used = {name: flags[name] for name in table if flags.get(name) not in (None, [])}
    return {
        name: _inline_table(name, value) if table[name].flag is dict else value
        for name, value in used.items()
    }


def settings(spec: Path | None, flags: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The data keys and the model keys. Flags win over the file."""
    sections = read_spec(spec) if spec else {"data": {}, "model": {}}
    return sections["data"] | given(flags, DATA_FLAGS), sections["model"] | given(flags, MODEL_FLAGS)


def _inline_table(name: str, text: str) -> Any:
    """Quotes around a word may be left out, as the shell eats them."""
    if "=" not in text:
        return _value(text)
    inside = text.strip().removeprefix("{").removesuffix("}")
    try:
        return tomllib.loads(f"value = {{{inside}}}")["value"]
    except tomllib.TOMLDecodeError:
        pairs = [part.partition("=") for part in inside.split(",")]
        if any(not sign or "[" in value for _, sign, value in pairs):
            example = (DATA_FLAGS | MODEL_FLAGS)[name].help
            raise InputError(f"Cannot read --{name} {text!r}. {example}") from None
        return {key.strip(): _value(value) for key, _, value in pairs}


def _value(text: str) -> Any:
    for attempt in (text, f"[{text}]"):
        try:
            return tomllib.loads(f"value = {attempt}")["value"]
        except tomllib.TOMLDecodeError:
            continue
    return text.strip()
