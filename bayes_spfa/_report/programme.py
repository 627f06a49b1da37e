"""The report's parts on the jobs of a testing programme."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_spfa import plots
from bayes_spfa._analysis.conduct.effort import LOW_EFFORT
from bayes_spfa._analysis.conduct.speededness import FLAG_LEVEL
from bayes_spfa._data.contents import effort_counts
from bayes_spfa._data.labels import how_many
from bayes_spfa._data.too_quick import where_guessed
from bayes_spfa._parts import Anchors, allows_for_guesses
from bayes_spfa._report.answers import Answer
from bayes_spfa._report.figures import Picture, drawn
from bayes_spfa._report.headings import heading
from bayes_spfa._report.tables import Table
from bayes_spfa._results import Fitted
from bayes_spfa._results.conduct import LATE
from bayes_spfa._results.items import ENDS
from bayes_spfa._view.ensemble import BOUNDS

_SPEEDED_LEVEL = 0.01
_MOST_NAMED = 6
_DOUBTFUL = 0.05, 0.95


@dataclass(frozen=True)
class Jobs:
    """The arguments of `Fit.report`."""

    cut: float | None = None
    total: float | None = None
    items: Any = None
    limit: float | None = None
    order: Any = None
    suspected: Any = None

    @property
    def has_cut(self) -> bool:
        return self.cut is not None or self.total is not None


class Part(NamedTuple):
    answer: Answer
    picture: Picture | None
    tables: list[Table]


def parts(fit: Fitted, jobs: Jobs) -> list[Part]:
    """Those that are asked for, and those that the model or the data call for."""
    piled = any(note.kind == "piled_totals" for note in fit.data.notes)
    has_form = jobs.items is not None
    wanted: dict[Callable[[Fitted, Jobs], Part], Any] = {
        _scale: Anchors.of(fit._structure),
        _guesses: fit.data.time_items and effort_counts(fit.data)[:, 0].any(),
        _score_table: jobs.has_cut or (has_form and fit.data.response_items),
        _testing_time: jobs.limit is not None or piled or (has_form and fit.data.time_items),
        _speededness: jobs.order is not None or ((jobs.limit is not None or piled) and not fit._has_booklets),
        _preknowledge: jobs.suspected is not None,
    }
    return [part(fit, jobs) for part, asked in wanted.items() if asked]


def _scale(fit: Fitted, jobs: Jobs) -> Part:
    population, drift = fit.population(), fit.drift()
    first, *others = (
        f"{row.factor.capitalize()} has the mean {row.mean:z.2f} (SE {row.mean_se:.2f}) and the SD {row.sd:.2f}."
        for row in population[population["anchors"] > 0].itertuples()
    )
    steady = [f"None of the {len(drift)} anchors has drifted."] * (not drift["flagged"].any())
    on_errors = population.attrs.get("note", "The errors include those of the anchors' calibration.")
    details = [*others, *fit._anchor_notes, *steady, on_errors]
    worst = drift.sort_values(["flagged", "rmsd"], ascending=False)
    return Part(
        Answer("Where does this population lie on the anchors' scale?", first, details),
        drawn("Drift of the anchors", "Without drift they scatter about 0.", partial(plots.drift, fit)),
        [
            Table.of("The population", population.drop(columns="note", errors="ignore"), "fit.population()"),
            Table.of("Drift, the largest first", worst, "fit.drift()"),
        ],
    )


def _guesses(fit: Fitted, jobs: Jobs) -> Part:
    persons, items = fit.effort(), fit.effort(by="item")
    guessers, low = (persons["n_rapid"] > 0).sum(), (persons["effort"].round(9) < LOW_EFFORT).sum()
    verdict = (
        f"{persons['n_rapid'].sum() / persons['n_answers'].sum():.1%} of the times are too short for an attempt. They "
        f"are those of {how_many(guessers, 'person')}, of whom {low:,} hurried through more than "
        f"{1 - LOW_EFFORT:.0%} of their items."
    )
    details, tables = where_guessed(fit.data), []
    if fit.data.groups is not None:
        groups = fit.effort(by="group").sort_values("effort").rename(index=str)
        tables.append(Table.of("Effort by group", groups, 'fit.effort(by="group")'))
    if allows_for_guesses(fit._structure):
        details.append(
            "Guesses are not fitted. Scores, groups' means, slopes and plausible values allow for how the share of "
            "them goes with ability. Totals and decisions count them as answers."
        )
    tables.append(Table.of("Effort by item", items, 'fit.effort(by="item")'))
    picture = None
    if items[["accuracy_rapid", "accuracy_others"]].notna().any(axis=None):
        caption = "Below a sound threshold the answers carry no information on the person."
        picture = drawn("Answers by their time", caption, partial(plots.effort, fit))
    return Part(Answer("Who guessed, and where?", verdict, details), picture, tables)


def _score_table(fit: Fitted, jobs: Jobs) -> Part:
    table = fit.score_table(jobs.items)
    low, high = (table.iloc[table["share"].cumsum().searchsorted(share)] for share in (0.05, 0.95))
    whose = " of the population that set the scale" * bool(Anchors.of(fit._structure))
    verdict = (
        f"Nine in ten persons{whose} would get a total from {low['total']:g} to {high['total']:g}, which is an "
        f"ability from {low['ability']:.2f} to {high['ability']:.2f}."
    )
    details = [
        f"The standard error of the score is {low['ability_sd']:.2f} and {high['ability_sd']:.2f} at those totals."
    ]
    return Part(
        Answer("What does a total score mean?", verdict, details),
        drawn("Totals on the scale", "From the total alone.", partial(plots.score_table, fit, jobs.items)),
        [Table.of("From total to scale score", table, "fit.score_table(items)")],
    )


def decision(fit: Fitted, jobs: Jobs) -> Part:
    """The part with which the report opens, if it has a cut."""
    rule = {"cut": jobs.cut, "total": jobs.total, "items": jobs.items}
    persons, quality, rates = fit.classify(**rule), fit.classification(**rule), fit._rates_by_group(**rule)
    passed, decided = persons["above"].sum(), persons["above"].count()
    place = f"an ability of {jobs.cut:g}" if jobs.total is None else f"a total of {jobs.total:g}"
    verdict = f"{passed:,} of {how_many(decided, 'person')} ({passed / decided:.1%}) reach {place}, and pass."
    weighted = f"With the sampling weights that is {quality['share_above']:.1%}."
    details = [] if fit.data.weights is None else [weighted]
    if not np.isnan(quality["accuracy"]):
        truth = "true ability" if jobs.total is None else "true score, the mean total of many sittings"
        doubtful = persons["probability"].between(*_DOUBTFUL).sum()
        details += [
            f"{quality['accuracy']:.1%} of the decisions are right, judged by the person's {truth}: "
            f"{quality['false_positives']:.1%} of all persons pass wrongly, and {quality['false_negatives']:.1%} fail "
            "wrongly.",
            f"For {doubtful:,} the probability of truly reaching the cut is between {_DOUBTFUL[0]:.0%} and "
            f"{_DOUBTFUL[1]:.0%}.",
        ]
    again = f"In a second sitting {quality['consistency']:.1%} would get the same decision."
    details += [again, "Times do not count."]
    names = ["accuracy", "consistency", "kappa", "false_positives", "false_negatives"]
    ends = {
        bound: quality.reindex([name + end for name in names]).to_numpy()
        for bound, end in zip(BOUNDS, ENDS, strict=True)
    }
    overall = pd.DataFrame(ends, pd.Index(map(heading, names), name="quantity"))
    tables = [Table.of("The decisions' quality", overall, "fit.classification(...)")]
    if len(rates):
        lowest, highest = rates.loc[rates["share_above"].idxmin()], rates.loc[rates["share_above"].idxmax()]
        details.append(
            f"By group the pass rate runs from {lowest['share_above']:.1%} ({lowest['group']}) to "
            f"{highest['share_above']:.1%} ({highest['group']})."
        )
        shown = rates[["group", "n", "above", "share_above"]].astype({"group": str})
        tables.insert(0, Table.of("Who passes, by group", shown, "fit.classification(...)"))
    caption = "From the total alone." if jobs.cut is None else "From each person's pattern of responses."
    return Part(
        Answer("How many pass, and how surely?", verdict, [*details, persons.attrs.get("note", "")]),
        drawn("How sure each decision is", caption, partial(plots.classify, fit, **rule)),
        tables,
    )


def _testing_time(fit: Fitted, jobs: Jobs) -> Part:
    table = fit.testing_time(jobs.items, jobs.limit)
    row = table.iloc[0]
    unit, word = (60, "minutes") if row["time_95"] > 600 else (1, "seconds")
    verdict = f"Half the persons need {row['time_50'] / unit:.0f} {word}, and 95% at most {row['time_95'] / unit:.0f}."
    details = []
    if table["time_50_observed"].notna().any():
        observed = (f"{row[name] / unit:.0f}" for name in ("time_50_observed", "time_95_observed"))
        details.append(f"The observed totals give {' and '.join(observed)}.")
    if jobs.limit is not None:
        worst = table.loc[table["out_of_time"].idxmax()]
        details.append(
            f"At a limit of {jobs.limit / unit:.4g} {word}, {row['out_of_time']:.1%} would run out."
        )
        if worst.name:  # the first row is that of all persons
            details.append(f"The share is highest in {_whose(worst)}, at {worst['out_of_time']:.1%}.")
    scope = "" if jobs.items is None else "Over all items, and not only these: "
    details += [scope + note.message for note in fit.data.notes if note.kind == "piled_totals"]
    details.append(table.attrs.get("note", ""))
    shown = table.assign(**table.filter(regex="^(mean|sd|time_)") / unit).astype({"level": str})
    plot = partial(plots.testing_time, fit, jobs.items, jobs.limit)
    return Part(
        Answer("How long does the test take?", verdict, details),
        drawn("Testing time", "The height at a limit is the share who would run out.", plot),
        [Table.of(f"Total time, in {word}", shown, "fit.testing_time(items, limit)")],
    )


def _speededness(fit: Fitted, jobs: Jobs) -> Part:
    table = fit.speededness(jobs.order)
    row, rows = table.iloc[0], table[table["p_value"] <= _SPEEDED_LEVEL / len(table)]
    names = "; ".join(_whose(speeded) for _, speeded in rows.head(_MOST_NAMED).iterrows())
    verdict = "Some persons rushed them." if len(rows) else "Not more than other parts of the test."
    details = [
        f"{row['rushed']:.1%} of the persons did clearly worse or went clearly faster on the last {LATE:.0%} of their "
        f"items than their earlier ones predict, where {row['expected']:.1%} are to be expected "
        f"(p = {row['p_value']:.2g}).",
        *[f"The excess is clear in {names}."] * bool(len(rows)),
        table.attrs.get("note", ""),
        "Haste that all persons share cannot be told from harder and shorter items.",
    ]
    return Part(
        Answer("Were the late items rushed?", verdict, details),
        drawn("Rushing", "Worse and faster is at the lower left.", partial(plots.rushing, fit, jobs.order)),
        [Table.of("Speededness", table.astype({"level": str}), "fit.speededness(order)")],
    )


def _whose(row: Any) -> str:
    """The persons of a row with ``by`` and ``level``."""
    if row["by"] in ("all", "group"):
        return "the whole" if row["by"] == "all" else f"the group {row['level']}"
    place = ("lowest", "second", "middle", "fourth", "highest")[int(row["level"][-1]) - 1]
    return f"the {place} fifth by {row['by']}"


def _preknowledge(fit: Fitted, jobs: Jobs) -> Part:
    table = fit.preknowledge(jobs.suspected)
    columns = {"responses_p_value": "responses", "times_p_value": "times", "p_value": "both"}
    p_values = table[list(columns)].rename(columns=columns).rename_axis(columns="test")
    counts = pd.DataFrame({"tested": p_values.count(), "flagged": (p_values <= FLAG_LEVEL).sum()})
    persons = how_many(counts["flagged"]["both"], "person")
    verdict = f"{persons} did better or went faster on them than predicted."
    details = [
        table.attrs["note"],
        "Someone who knows the topic of those items, or who was trained on items like them, is flagged too. Look for "
        "other evidence before you act.",
    ]
    plot = partial(plots.preknowledge, fit, jobs.suspected)
    return Part(
        Answer("Did anyone seem to know the suspected items?", verdict, details),
        drawn("Suspected items", "Better and faster is at the upper left.", plot),
        [Table.of(f"Persons with p ≤ {FLAG_LEVEL}", counts, "fit.preknowledge(items)")],
    )
