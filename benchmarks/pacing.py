"""η² and the loadings on simulated tests with and without pacing, and how often "auto" finds the factor.

    python -m benchmarks.pacing [--replicates 1] [--table-only]
    python -m benchmarks.pacing --method nuts --truths "inverted U,partial credit,line"

The smallest design gets several times the replicates. Interrupt it at will: a rerun does only the rest.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_spfa as bs
from bayes_spfa._api.simulate import USUAL_PACING, WITH_ABILITY, Truth
from bayes_spfa._execution.checkpoint import Result
from benchmarks.common import markdown, resumed_study, study_parser
from benchmarks.truths import FourParameter, Graded, PartialCredit, in_booklets

#: Persons, items, and the clusters of items of which a booklet has two.
DESIGNS = {
    "500 × 12": (500, 12, 0),
    "4,000 × 16": (4000, 16, 0),
    "1,500 × 100": (1500, 100, 0),
    "booklets": (2000, 40, 5),
}
SMALLEST_REPEATS = {"laplace": 14, "nuts": 8}
#: The model was designed on the first three. Each has the SD of its loadings when it has pacing.
TRUTHS = {
    "normal": Truth(0, "normal", pacing=USUAL_PACING),
    "inverted U": Truth(0, "inverted-u", pacing=1.5 * USUAL_PACING),
    "graded": Graded(0, "", pacing=USUAL_PACING),
    "partial credit": PartialCredit(0, "", pacing=USUAL_PACING),
    "line": FourParameter(0, "line", pacing=1.5 * USUAL_PACING),
    "plateau": FourParameter(0, "plateau", pacing=USUAL_PACING),
}


@dataclass(frozen=True)
class Task:
    design: str
    truth: str
    paced: bool
    method: str
    number: int

    def __str__(self) -> str:
        return f"{list(DESIGNS).index(self.design)}-{self.truth}-{self.paced}-{self.method}-{self.number}"


def run(study: int, task: Task) -> Result:
    """Whether pacing is on; and the errors and the coverage of η², the loadings and the share that pacing explains."""
    (persons, items, clusters), truth = DESIGNS[task.design], TRUTHS[task.truth]
    truth = replace(truth, items=items, pacing=truth.pacing * task.paced)
    rng = np.random.default_rng([study, *str(task).encode()])
    frame = in_booklets(truth.draw(persons, rng), clusters)
    found = np.full(7, np.nan)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # one short chain cannot pass the checks for mixing
        model = bs.Model(bs.read_data(frame, responses="y_*", times="t_*"))
        fit, seed = model.fit(workers=1), int(rng.integers(2**31))
        if task.method == "laplace":
            fit = fit.laplace(99, seed=seed)
        else:
            fit = fit.sample(199, chains=1, tune=40, seed=seed, workers=1)
        estimate, lower, upper = fit.eta2()
        found[:3] = fit.pacing, estimate - truth.eta2, lower <= truth.eta2 <= upper
        if fit.pacing and task.paced:
            (estimate, lower, upper), true = (
                fit._ensemble.bounds(*fit._loadings, 0.9),
                np.log(10) * truth.loadings,
            )
            found[3:5] = estimate @ true / (true @ true) - 1, np.mean((lower <= true) & (true <= upper))
            estimate, lower, upper = fit.variance_explained().set_index("source").loc["pacing"]
            found[5:] = estimate - WITH_ABILITY**2, lower <= WITH_ABILITY**2 <= upper
    return {"measures": found}


def table(results: dict[Task, Result], by: list[str]) -> pd.DataFrame:
    """Means over the samples, with the Monte Carlo error of the bias in brackets."""
    names = ["on", "error", "covered", "loadings", "loadings covered", "share", "share covered"]
    frame = pd.DataFrame(
        [vars(task) | dict(zip(names, own["measures"], strict=True)) for task, own in results.items()]
    )
    rows = []
    for keys, own in frame.groupby(by, sort=False):
        row = dict(zip(by, keys, strict=True)) | {"Samples": len(own), "Pacing on": int(own["on"].sum())}
        row["η² bias"] = f"{own['error'].mean():+.3f} ({own['error'].sem():.3f})"
        row["η² covered"] = f"{own['covered'].mean():.0%}"
        row["Loadings: bias; covered"] = row["Pacing's share: bias; covered"] = "–"
        if own["loadings"].count():
            row["Loadings: bias; covered"] = (
                f"{own['loadings'].mean():+.0%}; {own['loadings covered'].mean():.0%}"
            )
            row["Pacing's share: bias; covered"] = (
                f"{own['share'].mean():+.3f}; {own['share covered'].mean():.0%}"
            )
        rows.append(row)
    return pd.DataFrame(rows)


def main() -> None:
    parser = study_parser(__doc__, "out/pacing", 1)
    parser.add_argument("--method", default="laplace", choices=list(SMALLEST_REPEATS))
    parser.add_argument("--truths", default=",".join(TRUTHS))
    parser.add_argument("--designs", default=";".join(DESIGNS), help="with semicolons")
    parser.add_argument("--seed", type=int, default=2023)
    parser.add_argument("--table-only", action="store_true", help="print what has finished, and run nothing")
    options = parser.parse_args()
    truths, designs = options.truths.split(","), options.designs.split(";")
    if unknown := set(truths) - set(TRUTHS) | set(designs) - set(DESIGNS):
        parser.error(f"unknown: {', '.join(sorted(unknown))}")
    repeats = SMALLEST_REPEATS[options.method]
    tasks = [
        Task(design, truth, paced, options.method, repeats * number + k)
        for number in range(options.replicates)
        for design in designs
        for k in range(repeats if design == next(iter(DESIGNS)) else 1)
        for truth in truths
        for paced in (True, False)
    ]
    here = Path(__file__)
    results = resumed_study(run, tasks, options, here, here.with_name("truths.py"))
    for by in (["paced", "design"], ["paced", "truth"], ["method"]):
        print(markdown(table(results, by)), end="\n\n")


if __name__ == "__main__":
    main()
