"""Flags that mirror the keys of a specification, and their merging with one."""

from __future__ import annotations

import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from inspect import Parameter, signature
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from bayes_spfa._basics.arguments import choice, whole
from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.schema import Setting, setting
from bayes_spfa._data.spec import COLUMNS, FILE, DataSpec, read_spec
from bayes_spfa._settings.spec import FitOptions, ModelSpec

Command = TypeVar("Command", bound=Callable[..., None])

_WRITTEN_AS: dict[type, Any] = {dict: str, list: list[str]}


@dataclass(frozen=True)
class Job(FitOptions):
    """What ``fit`` is to estimate."""

    method: str = setting(
        partial(choice, valid=("nuts", "pml", "bootstrap", "laplace")),
        "nuts takes minutes; laplace serves most work; bootstrap refits; pml has no draws.",
        default="nuts",
    )
    draws: int | None = setting(partial(whole, least=2), "Draws per chain, refits or Laplace draws.", int)
    chains: int = setting(partial(whole, least=1), "Of NUTS.", int, 4)
    drop_flagged: bool = setting(None, "First drop flagged times, as the paper does.", bool, False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.method == "nuts" and self.draws is not None and self.draws < 10:
            raise InputError(f"--draws must be at least 10 for NUTS, not {self.draws}.")


DATA_FLAGS, MODEL_FLAGS, JOB_FLAGS = DataSpec.declared(), ModelSpec.declared(), Job.declared()
SOURCE_FLAGS = DataSpec.declared(COLUMNS, FILE)  # those for new persons


def with_flags(**panels: dict[str, Setting]) -> Callable[[Command], Command]:
    """Give a command that takes ``**flags`` an option for each key, under a heading for each table."""

    def decorate(command: Command) -> Command:
        written = signature(command, eval_str=True)
        parameters = [entry for entry in written.parameters.values() if entry.kind is not entry.VAR_KEYWORD]
        for panel, flags in panels.items():
            for name, declared in flags.items():
                if (kind := declared.flag) is None:
                    continue
                # The flag's default is None, so that one which is left out does not win over a specification.
                shown = False if kind is bool or declared.default in (None, {}, ()) else str(declared.default)
                option = typer.Option(help=declared.help, rich_help_panel=panel, show_default=shown)
                annotation = Annotated[_WRITTEN_AS.get(kind, kind) | None, option]  # type: ignore[valid-type]
                parameters.append(
                    Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
                )
        command.__signature__ = written.replace(parameters=parameters)  # type: ignore[attr-defined]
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
