"""Bias, and coverage of 90% intervals, on simulated data. Interrupt it at will: a rerun does only the rest.

    python -m benchmarks.intervals --out out/intervals --replicates 70 [--data PISA.csv] [--table-only]

Without the paper's data the truth "pisa" is left out.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_spfa as bs
from bayes_spfa._checkpoint import Checkpoint, Result
from bayes_spfa._parallel import Executor
from bayes_spfa._simulate import Truth
from benchmarks.common import markdown, paper_model, study_parser

TRUTHS = ("independent", "normal", "inverted-u", "pisa")
SIZES = (500, 2000)
METHODS = ("bootstrap", "laplace", "nuts", "nuts, given weights", "nuts, paper prior")
ITEMS = 10
POINTS = np.array([-1.5, -0.75, 0.0, 0.75, 1.5])
#: The last two methods miss by so much that every fifth replicate shows it.
OTHER_PRIORS_EVERY = 5


@dataclass(frozen=True)
class Task:
    truth: str
    size: int
    number: int

    def __str__(self) -> str:
        return f"{self.truth}-{self.size}-{self.number}"


def log_seconds(curves: Any, bound: str) -> np.ndarray:
    return (
        (curves["low"] + (curves["high"] - curves["low"]) * curves[bound]).transpose("item", ...).to_numpy()
    )


def simulated(
    pisa: bs.Fit, task: Task, seed: int
) -> tuple[pd.DataFrame, bs.Data, dict[str, Any], dict[str, Any]]:
    """The frame, its data, the model's settings, and the true values."""
    if task.truth == "pisa":
        frame = pisa.simulate(task.size, seed=seed)
        data = bs.read_data(frame, responses="*:response", times="*:time")
        true = {
            "eta2": pisa.eta2()["estimate"],
            "responses": pisa.response_curves(POINTS)["estimate"][:, 1:].to_numpy(),
        }
        true["times"] = log_seconds(pisa.time_curves(POINTS), "estimate")
        return frame, data, {"monotone": pisa.model.settings["monotone"]}, true
    truth = Truth(ITEMS, task.truth)
    frame = truth.draw(task.size, np.random.default_rng(seed))
    true = {
        "eta2": truth.eta2,
        "responses": truth.chances(POINTS).T[:, None],
        "times": truth.mean_log_seconds(POINTS).T,
    }
    return frame, bs.read_data(frame, responses="y_*", times="t_*"), {}, true


def measure(fit: bs.Fit, frame: pd.DataFrame, true: dict[str, Any]) -> np.ndarray:
    """Error and coverage, (4, 2), of η², the response curves, the time curves and ability."""
    scores, responses, times = fit.scores(), fit.response_curves(POINTS), fit.time_curves(POINTS)
    bounds = ("estimate", "lower", "upper")
    found = [
        (true["eta2"], *fit.eta2()),
        (true["responses"], *(responses[bound][:, 1:].to_numpy() for bound in bounds)),
        (true["times"], *(log_seconds(times, bound) for bound in bounds)),
        (
            frame["true_ability"].to_numpy(),
            *((scores["ability"] + z * scores["ability_sd"]).to_numpy() for z in (0, -1.645, 1.645)),
        ),
    ]
    rows = []
    for value, estimate, lower, upper in found:
        known = ~np.isnan(np.atleast_1d(value))
        rows.append(
            [np.nanmean(estimate - value), np.atleast_1d((lower <= value) & (value <= upper))[known].mean()]
        )
    return np.array(rows)


def run(pisa: bs.Fit, task: Task) -> Result:
    seed = int(
        np.random.SeedSequence([2023, TRUTHS.index(task.truth), task.size, task.number]).generate_state(1)[0]
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # one short chain cannot pass the checks for mixing
        frame, data, settings, true = simulated(pisa, task, seed)
        options = {"seed": seed, "workers": 1}
        chain = {"chains": 1, "tune": 50, "target_accept": 0.8, **options}
        pml = bs.Model(data, **settings).fit(starts=2, **options)
        fits = [pml.bootstrap(39, **options), pml.laplace(99, seed=seed), pml.sample(199, **chain)]
        for prior in ("default", "paper") if task.number % OTHER_PRIORS_EVERY == 0 else ():
            given = bs.Model(data, **settings, smoothing=pml.smoothing, prior=prior)
            fits.append(given.fit(starts=2, **options).sample(199, **chain))
        return {method: measure(fit, frame, true) for method, fit in zip(METHODS, fits, strict=False)}


def table(results: dict[Task, Result]) -> pd.DataFrame:
    """Means over the replicates, with their Monte Carlo errors in brackets."""
    rows = []
    for truth in TRUTHS:
        for size in SIZES:
            for method in METHODS:
                values = np.array(
                    [
                        r[method]
                        for t, r in results.items()
                        if (t.truth, t.size) == (truth, size) and method in r
                    ]
                )
                if len(values) < 2:
                    continue
                mean, error = values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(len(values))
                row = {"Truth": truth, "Persons": size, "Method": method, "Replicates": len(values)}
                for k, name in enumerate(("η²", "Responses", "Times", "Ability")):
                    row[f"{name} bias"] = f"{mean[k, 0]:+.3f} ({error[k, 0]:.3f})"
                    row[f"{name} cover"] = f"{100 * mean[k, 1]:.0f} ({100 * error[k, 1]:.0f})"
                rows.append(row | ({"η² cover": "–"} if truth == "independent" else {}))
    return pd.DataFrame(rows)


def main() -> None:
    parser = study_parser(__doc__, "out/intervals", 70)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--table-only", action="store_true", help="print what has finished, and run nothing")
    options = parser.parse_args()
    truths = TRUTHS if options.data or options.table_only else TRUTHS[:-1]
    tasks = [Task(truth, size, k) for k in range(options.replicates) for truth in truths for size in SIZES]
    checkpoint = Checkpoint(options.out, "coverage")
    if not options.table_only:
        pisa = paper_model(options.data).fit() if options.data else None
        with bs.show_progress(), Executor(options.workers, options.scheduler) as executor:
            executor.map(run, pisa, tasks, stage="Replicates", checkpoint=checkpoint, long=True)
    print(markdown(table({task: result for task in tasks if (result := checkpoint.load(str(task)))})))


if __name__ == "__main__":
    main()
