"""Bias, coverage of 90% intervals and the level of tests, for the default model, from a table of truths and designs.

    python -m benchmarks.intervals --sets "held back,no relation" --replicates 50
    python -m benchmarks.intervals --sets "held back" --method nuts --replicates 25 [--by-case] [--table-only]

Interrupt it at will: a rerun does only the rest. Results of other code than today's are never read. A posterior has
one short chain.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import bayes_spfa as bs
from bayes_spfa._api.simulate import USUAL_PACING
from bayes_spfa._execution.checkpoint import Result
from benchmarks import measures, surveys
from benchmarks.common import markdown, resumed_study, study_parser
from benchmarks.truths import (
    HELD_BACK,
    TRENDS,
    FourParameter,
    Graded,
    PartialCredit,
    TwoParameter,
    in_booklets,
)

METHODS = ("laplace", "nuts", "bootstrap")
SURVEYED = TwoParameter(10, "line")
BY_CLUSTERS = {"weight": "w", "cluster": "school"}
BY_REPLICATES = {"weight": "w", "replicate_weights": "r[0-9]*", "replication": "fay"}


class Trial(NamedTuple):
    rng: np.random.Generator
    method: str

    def fitted(self, frame: pd.DataFrame, anchors: bs.Fit | None = None, **keys: Any) -> bs.Fit:
        data = bs.read_data(frame, responses="y_*", times="t_*", **keys)
        return bs.Model(data, anchors=anchors).fit(workers=1)

    def drawn(self, frame: pd.DataFrame, **keys: Any) -> bs.Fit:
        fit, seed = self.fitted(frame, **keys), int(self.rng.integers(2**31))
        if self.method == "laplace":
            return fit.laplace(199, seed=seed)
        if self.method == "bootstrap":
            return fit.bootstrap(39, seed=seed, workers=1)
        return fit.sample(199, chains=1, tune=40, seed=seed, workers=1)


def persons(truth: Graded, count: int, trial: Trial, booklets: int = 0) -> Result:
    frame = in_booklets(truth.draw(count, trial.rng), booklets)
    fit = trial.drawn(frame)
    further = measures.pacing(fit, truth) if truth.pacing else measures.curves(fit, truth, frame)
    return measures.relation(fit, truth) | further


def scores(truth: Graded, count: int, trial: Trial) -> Result:
    return measures.quality(trial.drawn(truth.draw(count, trial.rng)), truth)


def schools(truth: TwoParameter, count: int, pupils: int, keys: dict[str, str], trial: Trial) -> Result:
    fit = trial.drawn(surveys.weighted_schools(truth, count, pupils, trial.rng), **keys)
    return measures.item_parameters(fit, truth) | measures.relation(fit, truth)


def checks(trial: Trial) -> Result:
    return measures.false_flags(
        trial.drawn(surveys.weighted_schools(SURVEYED, 30, 25, trial.rng), **BY_CLUSTERS)
    )


def link(trial: Trial) -> Result:
    """A large sample of the same population takes items that were calibrated in 30 schools."""
    anchors = trial.fitted(surveys.weighted_schools(SURVEYED, 30, 25, trial.rng), **BY_CLUSTERS)
    population = trial.fitted(SURVEYED.draw(1500, trial.rng), anchors).population()
    return {"Linked means": measures.in_table(0, population[:2], "mean")}


def gap(size: float, trial: Trial, *, skewed: bool = False) -> Result:
    frame = surveys.two_groups(SURVEYED, size, trial.rng, skewed=skewed)
    fit = (trial.fitted if trial.method == "laplace" else trial.drawn)(frame, group="group")
    means = {"ability": np.array([0, frame.attrs["gap"]]), "slowness": np.zeros(2)}
    return measures.gaps(fit, means) | measures.gap_of_plausible_values(fit, frame)


def regression(trial: Trial, *, clustered: bool) -> Result:
    frame = surveys.survey(2000, trial.rng, clustered=clustered)
    fit = trial.fitted(frame, group="group", covariates="x", cluster="school" if clustered else None)
    means = dict(zip(("ability", "slowness"), np.outer(surveys.DIFFERENCES, [0, 1]), strict=True))
    slopes = {"Slopes": measures.in_table(surveys.SLOPES, fit.regression()[:2])}
    return measures.gaps(fit, means) | slopes | measures.false_dif(fit)


def dif(trial: Trial) -> Result:
    table = trial.fitted(surveys.survey(2000, trial.rng, dif=True), group="group").dif()
    flagged, planted = (
        table.query("group == 1").set_index("variable")["flagged"],
        ["Q02:response", "Q07:time"],
    )
    return {
        "Planted DIF flagged": measures.rate(flagged[planted]),
        "Others flagged": measures.rate(flagged.drop(planted)),
    }


def few_schools(case: surveys.FewSchools, trial: Trial) -> Result:
    frame, keys = surveys.few_schools(case, trial.rng), surveys.DESIGN_KEYS[case.design]
    fit, means = trial.fitted(frame, group="group", **keys), surveys.group_means(case)
    slopes = trial.fitted(frame, group="group", covariates="x", **keys).regression()
    differences = measures.gaps(fit, {"ability": means, "slowness": -means})
    return differences | {"Slopes": measures.in_table(0, slopes)} | measures.false_dif(fit)


def _paced(items: int) -> dict[str, Graded]:
    return {
        "graded": Graded(items, "", pacing=USUAL_PACING),
        "line": FourParameter(items, "line", pacing=1.5 * USUAL_PACING),
        "hook": FourParameter(items, "hook", pacing=USUAL_PACING),
    }


#: Sets of cases. The priors were chosen on "shapes", "polytomous" and a truth without a relation.
SETS: dict[str, dict[str, Callable[[Trial], Result]]] = {
    "shapes": {name: partial(persons, FourParameter(12, name), 800) for name in TRENDS},
    "held back": {name: partial(persons, FourParameter(12, name), 800) for name in HELD_BACK},
    "polytomous": {
        f"{type(truth).__name__}, {count}": partial(persons, truth, count)
        for truth in (Graded(10, ""), PartialCredit(10, ""))
        for count in (500, 2000)
    },
    "no relation": {"150 persons": partial(persons, FourParameter(12, "none"), 150)},
    "pacing": {name: partial(persons, truth, 800) for name, truth in _paced(12).items()},
    "booklets": {name: partial(persons, truth, 2000, booklets=5) for name, truth in _paced(40).items()},
    "long": {name: partial(persons, truth, 1500) for name, truth in _paced(100).items()},
    "scores": {
        "4PL": partial(scores, FourParameter(12, "line"), 500),
        "2PL": partial(scores, SURVEYED, 1000),
    },
    "30 schools": {"clusters": partial(schools, SURVEYED, 30, 25, BY_CLUSTERS)},
    "150 schools": {"clusters": partial(schools, SURVEYED, 150, 6, BY_CLUSTERS)},
    "other designs": {
        "replicates": partial(schools, SURVEYED, 60, 12, BY_REPLICATES),
        "a covariate": partial(schools, SURVEYED, 30, 25, BY_CLUSTERS | {"covariates": "x"}),
        "no relation": partial(schools, TwoParameter(10, "none"), 30, 25, BY_CLUSTERS),
    },
    "checks": {"30 schools": checks},
    "link": {"30 schools": link},
    "gaps": {f"{size}": partial(gap, size) for size in (0.0, 0.2, 0.8)},
    "skewed": {"0.8": partial(gap, 0.8, skewed=True)},
    "regression": {name: partial(regression, clustered=name == "schools") for name in ("persons", "schools")},
    "dif": {"two items": dif},
    "few schools": {name: partial(few_schools, case) for name, case in surveys.FEW_SCHOOLS.items()},
}


@dataclass(frozen=True)
class Task:
    set: str
    case: str
    method: str
    number: int

    def __str__(self) -> str:
        return f"{self.set}-{self.case}-{self.method}-{self.number}"


def run(study: int, task: Task) -> Result:
    """Every method sees the same samples."""
    rng = np.random.default_rng([study, task.number, *f"{task.set}-{task.case}".encode()])
    with warnings.catch_warnings(action="ignore"):  # one short chain cannot pass the checks for mixing
        return SETS[task.set][task.case](Trial(rng, task.method))


def table(results: dict[Task, Result], by: list[str]) -> pd.DataFrame:
    """Means over the samples, with their Monte Carlo errors in brackets."""
    rows = [
        vars(task) | {"quantity": name, "error": error, "covered": 100 * covered}
        for task, result in results.items()
        for name, (error, covered) in result.items()
    ]
    cells = pd.DataFrame(rows).groupby([*by, "quantity"], sort=False)

    def shown(column: str, digits: int) -> pd.Series:
        return cells[column].agg(
            lambda v: f"{v.mean():.{digits}f} ({v.sem():.{digits}f})" if v.count() else ""
        )

    columns = {"Samples": cells.size(), "Bias, or share": shown("error", 3), "Covered": shown("covered", 1)}
    return pd.DataFrame(columns).reset_index().sort_values(by, kind="stable")


def main() -> None:
    parser = study_parser(__doc__, "out/intervals", 50)
    parser.add_argument("--sets", default=",".join(SETS), help="with commas; each case gets the replicates")
    parser.add_argument("--method", default=METHODS[0], choices=METHODS)
    parser.add_argument("--seed", type=int, default=2023)
    parser.add_argument("--by-case", action="store_true")
    parser.add_argument("--table-only", action="store_true", help="print what has finished, and run nothing")
    options = parser.parse_args()
    if unknown := set(sets := options.sets.split(",")) - set(SETS):
        parser.error(f"unknown sets: {', '.join(sorted(unknown))}")
    numbers = range(options.replicates)
    tasks = [Task(name, case, options.method, k) for k in numbers for name in sets for case in SETS[name]]
    sources = (Path(__file__).with_stem(name) for name in ("intervals", "measures", "surveys", "truths"))
    results = resumed_study(run, tasks, options, *sources)
    print(markdown(table(results, ["set", "case"][: 1 + options.by_case])))


if __name__ == "__main__":
    from benchmarks import intervals  # so that workers can import the cases

    intervals.main()
