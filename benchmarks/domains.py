"""The bias and the coverage of the domains' correlations, and of a gap that differs by domain, on simulated tests.

    python -m benchmarks.domains [--method pml|laplace|nuts] [--designs "2;3;6"] [--replicates 100]

Each sample has 1,000 persons with times, and 8 items a domain. Two groups differ by 0.4 SD in the first domain and
not in the last. No setting is given to the model. In the design "6 misfit" two domains' residuals correlate.
"""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import bayes_spfa as bs
from bayes_spfa._api.simulate import Truth
from bayes_spfa._execution.checkpoint import Checkpoint, Result
from bayes_spfa._execution.parallel import Executor
from benchmarks.common import code_fingerprint, markdown, study_parser

PERSONS, ITEMS, GAP = 1000, 8, 0.4
#: Each domain's correlation with the general ability, within the groups.
DESIGNS = {
    "2": (0.85, 0.85),
    "2 close": (0.975, 0.975),
    "2 loose": (0.55, 0.55),
    "3": (0.75, 0.85, 0.95),
    "6": tuple(np.linspace(0.75, 0.95, 6)),
    "6 misfit": tuple(np.linspace(0.75, 0.95, 6)),
}
_RESIDUAL_CORRELATION = 0.5


class Task(NamedTuple):
    design: str
    method: str
    number: int


def drawn(design: str, persons: int, rng: np.random.Generator) -> tuple[bs.Data, np.ndarray, np.ndarray]:
    """A sample, the true correlations of the pairs, and each domain's true gap."""
    loadings = np.array(DESIGNS[design])
    count, residual = len(loadings), np.diag(1 - loadings**2)
    if design.endswith("misfit"):
        residual[0, 1] = residual[1, 0] = _RESIDUAL_CORRELATION * np.sqrt(residual[0, 0] * residual[1, 1])
    truth, gaps, side = (
        Truth(ITEMS * count, "inverted-u", domains=count),
        np.linspace(GAP, 0, count),
        np.arange(persons) % 2,
    )
    frame = truth.draw(persons, rng).assign(side=side)
    covariance = np.outer(loadings, loadings) + residual + np.outer(gaps, gaps) / 4
    sds = np.sqrt(covariance.diagonal())
    abilities = np.outer(frame["true_ability"], loadings) + np.outer(0.5 - side, gaps)
    abilities = (abilities + rng.multivariate_normal(np.zeros(count), residual, persons)) / sds
    chances = truth.chances(abilities[:, truth.domain_of])
    frame[[f"y_{name}" for name in truth.names]] = 1 * (rng.random(chances.shape) < chances)
    data = bs.read_data(frame, responses="y_*", times="t_*", group="side", domains=frame.attrs["domains"])
    return data, (covariance / np.outer(sds, sds))[np.triu_indices(count, 1)], gaps / sds


def run(seed: int, task: Task) -> Result:
    warnings.simplefilter("ignore")
    rng = np.random.default_rng([seed, list(DESIGNS).index(task.design), task.number])
    data, correlations, gaps = drawn(task.design, PERSONS, rng)
    fit = bs.Model(data).fit(workers=1)
    if task.method != "pml":
        fit = fit.laplace(400) if task.method == "laplace" else fit.sample(300, chains=2, workers=1)
    pairs, contrasts = fit.domains(), fit.contrasts()
    found = {"converged": np.array(fit.penalized.converged), "flagged": np.array(pairs["flagged"].any())}
    of_domains = contrasts[contrasts["factor"].str.startswith("ability_")]
    for name, own, true in (("correlation", pairs, correlations), ("gap", of_domains, gaps)):
        found[f"{name} error"] = own["estimate"].to_numpy() - true
        found[f"{name} covered"] = ((own["lower"] <= true) & (true <= own["upper"])).to_numpy()
    return found


def table(results: dict[Task, Result]) -> pd.DataFrame:
    rows = []
    for design in dict.fromkeys(task.design for task in results):
        own = [result for task, result in results.items() if task.design == design]
        found = {name: np.array([result[name] for result in own]) for name in own[0]}
        row = {"Domains": design, "Samples (converged)": f"{len(own)} ({found['converged'].sum()})"}
        for name in ("correlation", "gap"):
            biases, covered = found[f"{name} error"].mean(axis=0), found[f"{name} covered"].mean(axis=1)
            error = covered.std() / len(own) ** 0.5
            row[f"{name.capitalize()}: largest bias"] = f"{biases[np.abs(biases).argmax()]:+.3f}"
            row[f"{name.capitalize()}: coverage, %"] = f"{100 * covered.mean():.0f} ({100 * error:.0f})"
        rows.append(row | {"Any pair flagged, %": f"{100 * found['flagged'].mean():.0f}"})
    return pd.DataFrame(rows)


def main() -> None:
    parser = study_parser(__doc__, "out/domains", 100)
    parser.add_argument("--method", default="pml", choices=["pml", "laplace", "nuts"])
    parser.add_argument("--designs", default=";".join(DESIGNS), help="with semicolons")
    parser.add_argument("--seed", type=int, default=2023)
    options = parser.parse_args()
    if unknown := set(designs := options.designs.split(";")) - set(DESIGNS):
        parser.error(f"unknown: {', '.join(sorted(unknown))}")
    tasks = [Task(design, options.method, k) for k in range(options.replicates) for design in designs]
    checkpoint = Checkpoint(options.out, code_fingerprint(options.seed, Path(__file__)))
    with bs.show_progress(), Executor(options.workers, options.scheduler) as executor:
        results = executor.map(run, options.seed, tasks, stage="Replicates", checkpoint=checkpoint, long=True)
    print(markdown(table(dict(zip(tasks, results, strict=True)))))


if __name__ == "__main__":
    main()
