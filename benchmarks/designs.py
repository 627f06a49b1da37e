"""Routing, time limits and dependent times: false alarms, power and η² on simulated data, and three real analyses.

python -m benchmarks.designs --replicates 20 [--data PISA.csv] [--chess CHESS.csv]
"""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_spfa as bs
from bayes_spfa._execution.checkpoint import Checkpoint, Result
from bayes_spfa._execution.parallel import Executor
from benchmarks.common import MODELS, code_fingerprint, markdown, paper_model, study_parser

PERSONS, ITEMS = 2000, 12
DESIGNS = ("complete", "routed", "censored", "dependent")
CHECKS = ("residuals", "nonlinear", "times", "categories", "total_score", "item_fit")
_POOLED = {"nonlinear": ["first", "second"], "item_fit": ["item"]}


def routed(frame: pd.DataFrame) -> pd.DataFrame:
    """Everyone has the first third of the items. Their score there decides which of the other thirds they get."""
    names = np.array([column[2:] for column in frame.filter(like="y_")]).reshape(3, -1)
    score = frame[[f"y_{name}" for name in names[0]]].sum(axis=1)
    result = frame.astype(float)
    for module, given in zip(
        names[1:], (score <= names.shape[1] / 2, score > names.shape[1] / 2), strict=True
    ):
        result.loc[~given, [f"{kind}_{name}" for kind in "yt" for name in module]] = np.nan
    return result


def under(design: str, frame: pd.DataFrame) -> bs.Model:
    """The true model for a sample that is given under the design."""
    frame, times = frame.copy(), list(frame.filter(regex="^t_"))
    keys: dict[str, Any] = {"responses": "y_*", "times": "t_*"}
    if design == "censored":
        keys["time_limit"] = {name[2:]: float(frame[name].quantile(0.8)) for name in times}
        frame[times] = frame[times].clip(upper=frame[times].quantile(0.8), axis=1)
    if design == "dependent":
        frame[times] *= np.resize([1.5, 1.0, 0.75], len(times)) ** frame.filter(like="y_").to_numpy(float)
    data = bs.read_data(routed(frame) if design == "routed" else frame, **keys)
    return bs.Model(data, dependent="all" if design == "dependent" else None)


def run(study: int, number: int) -> Result:
    """For each design η², and each check's tests, flags and p-values of at most 0.1."""
    frame, found = bs.simulate(PERSONS, ITEMS, seed=study + number), {}
    for design in DESIGNS:
        fit = under(design, frame).fit(starts=1, workers=1).laplace(200)
        tables = {name: own.drop_duplicates(_POOLED.get(name)) for name, own in fit.checks().items()}
        found[design] = np.array(
            [[len(t), t["flagged"].sum(), (t["p_value"] <= 0.1).sum()] for t in tables.values()]
        )
        found[f"{design} eta2"] = np.array(fit.eta2()["estimate"])
    return found


def table(results: list[Result]) -> pd.DataFrame:
    rows = []
    for design in DESIGNS:
        gaps = np.array([own[f"{design} eta2"] - own["complete eta2"] for own in results])
        row = {
            "Design": design,
            "η² less the complete data's": f"{gaps.mean():+.3f} (SD {gaps.std(ddof=1):.3f})",
        }
        for name, (tests, flags, small) in zip(CHECKS, sum(own[design] for own in results), strict=True):
            row[name] = f"{100 * flags / tests:.1f}; {100 * small / tests:.0f}"
        rows.append(row)
    return pd.DataFrame(rows)


def dependence_in_the_papers_data(path: Path) -> None:
    data = bs.read_data(path, **bs.read_spec(MODELS / "pisa2015.toml")["data"] | {"drop_times": []})
    model = partial(bs.Model, pacing=False)
    fits = {"independent": model(data).fit(), "flagged": model(data, dependent="flagged").fit()}
    print(bs.compare(fits).iloc[:, :4].round(4))
    fits["dropped"] = model(data.without_times(["CM034Q01", "CM571Q01"])).fit()
    for name, fit in fits.items():
        print(name, f"η² {fit.eta2()['estimate']:.3f}", fit.precision()["mean"].round(2).to_dict())
    draws = fits["flagged"].laplace()
    print(
        draws.dependence().round(2),
        draws.residual_correlations().query("flagged").round(3),
        sep="\n",
        flush=True,
    )


def truncation_in_the_papers_data(path: Path) -> None:
    """The paper's three models, and its parametric ones again with nothing changed but the truncation."""
    fits = {"spline": paper_model(path).fit(starts=1)}
    for name in ("baseline", "updated"):
        fits[name], truncated = (
            paper_model(path, f"pisa2015_{name}").fit(),
            paper_model(path, f"pisa2015_{name}"),
        )
        truncated._structure = replace(truncated._structure, truncated=True)
        fits[f"{name}, truncated"] = truncated.fit()
    print(bs.compare(fits).iloc[:, :4].round(3), flush=True)


def chess(path: Path) -> None:
    for limit in (None, 30):
        codes = {"responses": [9], "times": [10000]}
        data = bs.read_data(path, responses="Y*", times="RT*", missing=codes, time_limit=limit)
        fit = bs.Model(data, pacing=False).fit()
        flagged = fit.laplace().checks()["times"].groupby("item")["flagged"].any()
        share = f"{flagged.sum()} of {len(flagged)} times flagged"
        print(f"Chess, time_limit={limit}: η² {fit.eta2()['estimate']:.3f}; {share}")


def main() -> None:
    parser = study_parser(__doc__, "out/designs", 20)
    parser.add_argument("--seed", type=int, default=2023)
    for name in ("--data", "--chess"):
        parser.add_argument(name, type=Path)
    options = parser.parse_args()
    warnings.simplefilter("ignore", bs.DataWarning)
    if options.replicates:
        checkpoint = Checkpoint(options.out, code_fingerprint(options.seed, Path(__file__)))
        with bs.show_progress(), Executor(options.workers, options.scheduler) as executor:
            numbers = range(options.replicates)
            results = executor.map(
                run, options.seed, numbers, stage="Replicates", checkpoint=checkpoint, long=True
            )
        print(markdown(table(results)), flush=True)
    if options.chess:
        chess(options.chess)
    if options.data:
        dependence_in_the_papers_data(options.data)
        truncation_in_the_papers_data(options.data)


if __name__ == "__main__":
    main()
