"""The commands of a testing programme. Each takes a saved fit, and writes or prints one table."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bayes_spfa._basics.errors import InputError
from bayes_spfa._cli.arguments import (
    AlsoOut,
    Cut,
    Folder,
    Form,
    Limit,
    Order,
    Out,
    Persons,
    Seed,
    Total,
    check_out,
    opened,
    opened_with_persons,
)
from bayes_spfa._cli.options import SOURCE_FLAGS, with_flags

if TYPE_CHECKING:
    import pandas as pd

app = typer.Typer()

Ability = Annotated[str, typer.Option(help="With domains: ability, or ability_<domain>.")]


@app.command()
def score_table(folder: Folder, items: Form = None, factor: Ability = "ability", out: AlsoOut = None) -> None:
    """Give the scale score of each total."""
    check_out(out, folder, items)
    _show(opened(folder).score_table(items, factor=factor), out)


@app.command()
@with_flags(Data=SOURCE_FLAGS)
def classify(
    folder: Folder,
    out: Out,
    data: Persons = None,
    cut: Cut = None,
    total: Total = None,
    items: Form = None,
    use_times: Annotated[bool, typer.Option("--use-times", help="Let the times count too.")] = False,
    factor: Ability = "ability",
    seed: Seed = 0,
    **flags: Any,
) -> None:
    """Write the pass list with each person's probability, and print the decisions' accuracy and consistency."""
    fit, new = opened_with_persons(folder, data, flags, out, items)
    rule: dict[str, Any] = {"total": total, "items": items, "use_times": use_times, "factor": factor}
    table, quality = fit.classify(cut, new, **rule), fit.classification(cut, seed=seed, **rule)
    print(f"In the fit's population:\n{quality.to_string(float_format='{:.3f}'.format)}")
    print(f"{table['above'].sum():,} of {table['above'].count():,} persons are above the cut.")
    _write(table, out)


@app.command()
def testing_time(
    folder: Folder,
    items: Form = None,
    limit: Limit = None,
    share: Annotated[
        list[float] | None, typer.Option(help="Give the limit that this share would meet. May be repeated.")
    ] = None,
    seed: Seed = 0,
    out: AlsoOut = None,
) -> None:
    """Give the total time on a form, in seconds, and who would run out at a limit."""
    check_out(out, folder, items)
    options: dict[str, Any] = {"shares": share} if share else {}
    _show(opened(folder).testing_time(items, limit, seed=seed, **options), out)


@app.command()
@with_flags(Data=SOURCE_FLAGS)
def speededness(
    folder: Folder,
    data: Persons = None,
    order: Order = None,
    late: Annotated[str, typer.Option(help="The share of the items that are late, or those items.")] = "0.2",
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write each person's test as CSV.")] = None,
    **flags: Any,
) -> None:
    """Test whether the late items were rushed, and by whom. The printed table is of the fit's persons."""
    if data and not out:
        raise InputError("The tests of other persons go to a file. Name one with --out.")
    fit, new = opened_with_persons(folder, data, flags, out, order, late)
    is_share = late.startswith(("0.", ".")) and late.replace(".", "", 1).isdecimal()
    last = float(late) if is_share else late
    _show(fit.speededness(order, last), None)
    if out:
        _write(fit.rushing(order, last, new), out)


@app.command()
@with_flags(Data=SOURCE_FLAGS)
def preknowledge(
    folder: Folder,
    items: Annotated[str, typer.Option(help="The suspected items, with commas; or a file that lists them.")],
    out: Out,
    data: Persons = None,
    **flags: Any,
) -> None:
    """Test whether each person did better and went faster on suspected items."""
    fit, new = opened_with_persons(folder, data, flags, out, items)
    _write(fit.preknowledge(items, new), out)


@app.command()
@with_flags(Data=SOURCE_FLAGS)
def residuals(folder: Folder, out: Out, data: Persons = None, **flags: Any) -> None:
    """Write the standardised residual of every response and time."""
    fit, new = opened_with_persons(folder, data, flags, out)
    _write(fit.residuals(new), out)


@app.command()
def to_mirt(
    folder: Folder,
    out: Out,
    responses: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write the scored responses that they describe.")
    ] = None,
) -> None:
    """Write the responses' parameters for the R package mirt."""
    check_out(out, folder, responses)
    check_out(responses, folder)
    fit = opened(folder)
    _write(fit.to_mirt(), out)
    if responses:
        _write(fit.mirt_responses().reset_index(), responses)


def _show(table: pd.DataFrame, out: Path | None) -> None:
    print(table.dropna(axis=1, how="all").to_string(index=False, float_format="{:.3f}".format, na_rep=""))
    _write(table, out)


def _write(table: pd.DataFrame, out: Path | None) -> None:
    from bayes_spfa._data import write_csv

    if note := table.attrs.get("note"):
        print(note)
    if out:
        write_csv(table, out)
        print(f"Written to {out}")
