"""Flags that mirror the keys of a specification, and their merging with one."""

from __future__ import annotations

import inspect
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from bayes_spfa._basics.errors import InputError

Command = TypeVar("Command", bound=Callable[..., None])

_WRITTEN_AS: dict[type, Any] = {dict: str, list: list[str]}
#: For each key, its type and help. A ``dict`` is written as the inside of a TOML inline table.
SOURCE_FLAGS: dict[str, tuple[type, str]] = {
    "responses": (str, "Response columns: a glob such as 'y_*', or names with commas."),
    "times": (str, "Time columns, likewise."),
    "time_unit": (
        str,
        "s (default), ms, min; ln or log10 for logged seconds, and likewise ln_ms or log10_min.",
    ),
    "id": (str, "The column of person ids; or several, with commas."),
    "item": (str, "The column of item names, for long data; or several, with commas."),
    "repeats": (str, "first or last: which to keep of several attempts or key presses."),
    "missing": (dict, "Missing codes, as in 'responses=[9], times=[10000]'."),
    "encoding": (str, "The file's text encoding, if it cannot be told."),
    "separator": (str, "The file's separator, if it cannot be told."),
    "decimal": (str, "The decimal mark, if it cannot be told."),
    "sheet": (str, "The sheet of a workbook."),
    "object": (str, "The object in an R or JSON file."),
    "header": (str, "The row of the column names, counted from 1, or false if there is none."),
    "skip_rows": (str, "How many rows to skip at the top, or which, as in '[2, 3, -1]'."),
    "join": (list, "A further file with a row per person, matched on the id. May be repeated."),
    "key": (dict, "The right answers, as in 'BADC' or 'q1=B, q2=A'; in long data, also their column."),
    "recode": (dict, "Old response = new response, as in '9=0'."),
}
DATA_FLAGS: dict[str, tuple[type, str]] = {
    **SOURCE_FLAGS,
    "preset": (str, "pisa or timss, for files as they are published."),
    "domain": (str, "The preset's domains, with commas. By default all that the file has."),
    "domains": (
        str,
        "Several abilities, as in 'algebra=A*, geometry=G1,G2,G3'; in long data, also their column.",
    ),
    "weight": (str, "The column of sampling weights."),
    "cluster": (str, "The column of clusters, such as schools, for bootstrap and folds."),
    "group": (str, "The column of groups to compare, such as countries."),
    "covariates": (str, "Columns for a latent regression, with commas."),
    "replicate_weights": (str, "The columns of replicate weights, as in 'W_FSTURWT*'."),
    "replication": (str, "fay, brr, jk1 or jk2."),
    "fay_factor": (float, "Fay's factor (0.5)."),
    "time_limit": (dict, "Seconds; a table as in 'q1=30, q2=60'; or the columns that flag time-outs."),
    "timeouts": (str, "Codes that stand for a time-out in place of a time, or empty."),
    "timeout_response": (str, "keep (default), wrong or missing: the response of a time-out."),
    "omitted": (str, "wrong or missing: an item that was seen and not answered."),
    "not_reached": (str, "wrong or missing: the items that a person never got to."),
    "rapid": (
        dict,
        "auto (default), none, nt10, seconds, or a table by item: the threshold of a rapid guess.",
    ),
    "rapid_cap": (float, "The longest threshold, in seconds; Wise and Ma's is 10."),
    "where": (str, "Keep matching rows, as in BOOKID=43."),
    "trim": (float, "The share of each item's times to set aside at each end."),
    "reverse": (str, "Items that are scored the other way round, with commas."),
    "drop_times": (str, "Items whose times are left out, with commas."),
    "bins": (dict, "Categories for shares: how many, cut points as in '[0.5, 0.8]', or a table by item."),
    "drop_all_zero": (bool, "Leave out the persons whose every response is 0, as absentees."),
    "complete_cases": (bool, "Keep only persons with nothing missing."),
}
MODEL_FLAGS: dict[str, tuple[type, str]] = {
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


def with_flags(**panels: dict[str, tuple[type, str]]) -> Callable[[Command], Command]:
    """Give a command that takes ``**flags`` an option for each key, under a heading for each table."""

    def decorate(command: Command) -> Command:
        signature = inspect.signature(command, eval_str=True)
        parameters = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        for panel, flags in panels.items():
            for name, (kind, text) in flags.items():
                option = typer.Option(help=text, rich_help_panel=panel, show_default=False)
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


def given(flags: dict[str, Any], table: dict[str, tuple[type, str]]) -> dict[str, Any]:
    """The flags of one table that were used."""
    used = {name: flags[name] for name in table if flags.get(name) not in (None, [])}
    return {
        name: _inline_table(name, value) if table[name][0] is dict else value for name, value in used.items()
    }


def settings(spec: Path | None, flags: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The data keys and the model keys. Flags win over the file."""
    from bayes_spfa._data import read_spec

    found = read_spec(spec) if spec else {"data": {}, "model": {}}
    return found["data"] | given(flags, DATA_FLAGS), found["model"] | given(flags, MODEL_FLAGS)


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
            example = (DATA_FLAGS | MODEL_FLAGS)[name][1]
            raise InputError(f"Cannot read --{name} {text!r}. {example}") from None
        return {key.strip(): _value(value) for key, _, value in pairs}


def _value(text: str) -> Any:
    for attempt in (text, f"[{text}]"):
        try:
            return tomllib.loads(f"value = {attempt}")["value"]
        except tomllib.TOMLDecodeError:
            continue
    return text.strip()
