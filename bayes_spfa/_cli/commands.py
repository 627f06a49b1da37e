"""The commands."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

import bayes_spfa as bs
from bayes_spfa._basics.files import resolved
from bayes_spfa._cli import programme
from bayes_spfa._cli.arguments import (
    AlsoOut,
    Cut,
    DataFile,
    Folder,
    Form,
    Limit,
    Order,
    Out,
    Persons,
    Scheduler,
    Seed,
    Spec,
    Total,
    Workers,
    check_out,
    named_files,
    opened,
    opened_with_persons,
)
from bayes_spfa._cli.options import (
    DATA_FLAGS,
    JOB_FLAGS,
    MODEL_FLAGS,
    SOURCE_FLAGS,
    Job,
    given,
    settings,
    with_flags,
)

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"bayes-spfa {bs.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_version, is_eager=True)] = False,
) -> None:
    """Semiparametric factor analysis of item responses and response times."""


@app.command()
@with_flags(Fitting=JOB_FLAGS, Data=DATA_FLAGS, Model=MODEL_FLAGS)
def fit(
    data: DataFile,
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new or empty folder, or an earlier fit's.")],
    spec: Spec = None,
    report: Annotated[bool, typer.Option(help="Write report.html.")] = True,
    workers: Workers = None,
    scheduler: Scheduler = None,
    **flags: Any,
) -> None:
    """Fit a model, and write it with its summary, scores, residuals and report. A rerun resumes."""
    from bayes_spfa._cli.fitting import output_names, run, write_outputs
    from bayes_spfa._data.files.sources import source_files
    from bayes_spfa._storage.folder import check_target

    job = Job.from_keys(given(flags, JOB_FLAGS))
    data_keys, model_keys = settings(spec, flags)
    inputs = [*source_files(data, data_keys.get("join")), *named_files(spec, data_keys, model_keys)]
    out = check_target(out, inputs=inputs)
    model = bs.Model(bs.read_data(data, **data_keys), **model_keys)
    check_target(out, output_names(model, report=report), [*inputs, *model._inputs])
    with bs.show_progress():
        fitted = run(model, job, out, workers, scheduler)
        write_outputs(fitted, out, report=report, workers=workers, inputs=inputs)
    print(f"{fitted!r}\nWritten to {out}")


@app.command()
@with_flags(Data=SOURCE_FLAGS)
def score(
    folder: Folder,
    out: Out,
    data: Persons = None,
    plausible_values: Annotated[int, typer.Option(min=0, help="Add so many plausible values.")] = 0,
    person_fit: Annotated[bool, typer.Option("--person-fit", help="Add person-fit statistics.")] = False,
    seed: Seed = 0,
    **flags: Any,
) -> None:
    """Score persons with a saved fit."""
    import pandas as pd

    from bayes_spfa._data import write_csv

    saved, new = opened_with_persons(folder, data, flags, out)
    tables = [saved.scores(new)]
    tables += [saved.plausible_values(new, plausible_values, seed=seed)] if plausible_values else []
    tables += [saved.person_fit(new)] if person_fit else []
    write_csv(pd.concat(tables, axis=1), out)
    notes = [tables[-1].attrs["note"]] if person_fit else []
    print(*saved._order_warnings, *notes, f"Scored {new.n_persons:,} persons into {out}", sep="\n")


@app.command()
def predict_items(
    folder: Folder,
    table: Annotated[Path, typer.Argument(metavar="ITEMS", help="A file of new items and their features.")],
    out: Out,
    level: Annotated[float, typer.Option(help="Of the predictive intervals.")] = 0.9,
) -> None:
    """Predict the parameters of items that nobody has taken, with a saved fit that has item features."""
    from bayes_spfa._data import write_csv

    check_out(out, folder, table)
    with bs.show_progress():
        predictions = opened(folder).predict_items(table, level)
    write_csv(predictions, out)
    print(f"Predicted {len(predictions):,} items into {out}")


@app.command()
def report(
    folder: Folder,
    out: Annotated[Path | None, typer.Option(metavar="FILE", show_default="DIR/report.html")] = None,
    cut: Cut = None,
    total: Total = None,
    items: Form = None,
    limit: Limit = None,
    order: Order = None,
    suspected: Annotated[str | None, typer.Option(help="Items that may have leaked, likewise.")] = None,
) -> None:
    """Write the HTML report of a saved fit."""
    from bayes_spfa._basics.folders import SharedFolder
    from bayes_spfa._cli.fitting import REPORT

    shared = SharedFolder.at(folder.expanduser())
    out = out or shared.path / REPORT
    check_out(out, folder, items, order, suspected)
    if is_the_fits := resolved(out) == resolved(shared.path / REPORT):
        shared.check_free([REPORT])
    with bs.show_progress():
        opened(folder).report(
            out, cut=cut, total=total, items=items, limit=limit, order=order, suspected=suspected
        )
    if is_the_fits:
        shared.record(REPORT)
    print(f"Written to {out}")


@app.command()
def compare(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR...", help="Saved fits to the same data.")],
    criterion: Annotated[str, typer.Option(help="cv, loo, or auto: loo if all are posteriors.")] = "auto",
    folds: Annotated[int, typer.Option(min=2)] = 5,
    seed: Seed = 0,
    out: AlsoOut = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Rank saved fits by their held-out risk."""
    from bayes_spfa._data import write_csv

    for folder in folders:
        check_out(out, folder)
    fits = {str(folder): bs.load(folder) for folder in folders}
    with bs.show_progress():
        table = bs.compare(
            fits, criterion=criterion, folds=folds, seed=seed, workers=workers, scheduler=scheduler
        )
    print(table.to_string(float_format="{:.4f}".format))
    if out:
        write_csv(table, out)


@app.command()
@with_flags(Data=DATA_FLAGS)
def describe(
    data: DataFile,
    spec: Spec = None,
    details: Annotated[bool, typer.Option("--details", help="Give the data report item by item.")] = False,
    **flags: Any,
) -> None:
    """Describe the responses and times, and list what reading them set aside."""
    cleaned = bs.read_data(data, **settings(spec, flags)[0])
    print(repr(cleaned))
    for name, table in cleaned.describe().items():
        if len(table):
            print(f"\n{name.capitalize()}\n{table.to_string(float_format='{:.2f}'.format, na_rep='')}")
    if cleaned.notes:
        print("\nData report")
        lines = cleaned.report_details if details else cleaned.report
        for line in lines.to_dict("records"):
            persons = f" Persons: {line['persons']}." if line.get("persons") else ""
            print(f"- {line['item'] + ': ' if line['item'] else ''}{line['message']}{persons}")


@app.command()
def simulate(
    out: Out = Path("simulated.csv"),
    persons: Annotated[int, typer.Option(min=1)] = 2000,
    items: Annotated[int, typer.Option(min=1)] = 12,
    relation: Annotated[str, typer.Option(help="inverted-u, normal or independent.")] = "inverted-u",
    pacing: Annotated[bool, typer.Option("--pacing", help="Give the times a second factor.")] = False,
    domains: Annotated[int, typer.Option(min=1, help="The number of abilities.")] = 1,
    fit: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Simulate from this saved fit instead.")
    ] = None,
    seed: Seed = 0,
) -> None:
    """Write simulated responses and times, with the true scores."""
    from bayes_spfa._data import write_csv

    if resolved(out).is_file():
        raise bs.InputError(
            f"{out} exists, and simulated data never replaces a file. Choose another with --out."
        )
    if fit is None:
        frame = bs.simulate(persons, items, relation=relation, pacing=pacing, domains=domains, seed=seed)
        flags = "--responses 'y_*' --times 't_*'"
    else:
        frame, flags = opened(fit).simulate(persons, seed=seed), "--responses '*:response' --times '*:time'"
    if named := [f"{name}={','.join(members)}" for name, members in frame.attrs.get("domains", {}).items()]:
        flags += f" --domains '{', '.join(named)}'"
    write_csv(frame, out)
    print(f"Simulated {persons:,} persons into {out}. Read it with --id id {flags}")


@app.command()
def demo(
    out: Annotated[Path, typer.Option(metavar="DIR")] = Path("bayes-spfa-demo"),
    seed: Seed = 0,
    workers: Workers = None,
) -> None:
    """Fit a simulated PISA-like sample, and print truth, penalized estimate and posterior side by side."""
    from bayes_spfa._cli.demo import run_demo

    run_demo(out, seed, workers)


app.add_typer(programme.app)
