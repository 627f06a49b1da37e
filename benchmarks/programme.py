"""The jobs of a testing programme, on simulated data with the default model.

python -m benchmarks.programme linking     # a population 0.5 SD higher, through 10 anchors; and drift
python -m benchmarks.programme forms       # decisions and testing time, against brute force under the true curves
python -m benchmarks.programme tests       # level and power of preknowledge, beside the parametric statistic
python -m benchmarks.programme speededness
"""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, log_expit

import bayes_spfa as bs
from bayes_spfa._analysis.conduct.predictions import joint_p_value
from bayes_spfa._api.simulate import USUAL_PACING, WITH_ABILITY, Truth
from bayes_spfa._execution.checkpoint import Checkpoint, Result
from bayes_spfa._execution.parallel import Executor
from benchmarks.common import code_fingerprint, markdown, study_parser

SHIFT, LEVEL = 0.5, 0.01


class Task(NamedTuple):
    study: str
    design: str
    persons: int
    number: int


class Usual(Truth):
    """The 2PL and the log-normal model, where the parametric statistic is at its best."""

    def chances(self, ability: np.ndarray) -> np.ndarray:
        return expit(
            self.spread(0.8, 2.0, 0.414) * (ability.reshape(len(ability), -1) - self.spread(-1.5, 1.5, 0.618))
        )

    def mean_log_seconds(self, slowness: np.ndarray) -> np.ndarray:
        return self.spread(1.5, 2.1, 0.236) + 0.12 * slowness[:, None]


def factors(truth: Truth, persons: int, rng: np.random.Generator, shift: float = 0.0) -> np.ndarray:
    """Ability, slowness and pacing. A shifted population is abler, and half as much faster."""
    slowness, noise, other = rng.standard_normal((3, persons))
    ability = truth.ability(slowness, noise) + shift
    return np.array(
        [ability, slowness - shift / 2, WITH_ABILITY * ability + np.sqrt(1 - WITH_ABILITY**2) * other]
    )


def taken(
    truth: Truth, at: np.ndarray, rng: np.random.Generator, gain: Any = 0.0, ratio: Any = 1.0
) -> pd.DataFrame:
    """The test, once. Ability gains, and times are multiplied, by something for each person and item."""
    shape = at.shape[1], truth.items
    noise = rng.standard_normal(shape) if isinstance(truth, Usual) else (16 - rng.gamma(16, size=shape)) / 4
    logs = (
        truth.mean_log_seconds(at[1])
        + np.outer(at[2], truth.loadings)
        + truth.spread(0.13, 0.2, 0.317) * noise
    )
    values = {"y": 1 * (rng.random(shape) < truth.chances(at[0][:, None] + gain)), "t": ratio * 10**logs}
    return pd.DataFrame(
        {f"{kind}_{name}": own[:, k] for kind, own in values.items() for k, name in enumerate(truth.names)}
    )


def read(frame: pd.DataFrame, names: Iterable[str]) -> bs.Data:
    return bs.read_data(frame, responses=[f"y_{own}" for own in names], times=[f"t_{own}" for own in names])


def linking(design: str, persons: int, rng: np.random.Generator) -> dict[str, float]:
    """The earlier form has 20 items, and 10 of them anchor the new one. One anchor drifts in a second new sample."""
    new = 70 if design == "70 new items" else 20
    truth = Truth(20 + new, "inverted-u", pacing=USUAL_PACING * (design == "pacing"))
    earlier = bs.Model(read(taken(truth, factors(truth, persons, rng), rng), truth.names[:20])).fit(workers=1)
    drifts, found = np.arange(truth.items) == 12, {}
    fit, drifted = (
        bs.Model(read(frame, truth.names[10:]), anchors=earlier).fit(workers=1)
        for size in (0, 1)
        for frame in [
            taken(
                truth, factors(truth, persons, rng, SHIFT), rng, 0.5 * size * drifts, 0.8 ** (size * drifts)
            )
        ]
    )
    rows = fit.population().set_index("factor")
    for factor, name, true in (
        ("ability", "mean", SHIFT),
        ("ability", "sd", 1),
        ("slowness", "mean", -SHIFT / 2),
    ):
        row = rows.loc[factor]
        found[f"{factor} {name}: error"] = row[name] - true
        found[f"{factor} {name}: covered"] = row[f"{name}_lower"] <= true <= row[f"{name}_upper"]
    found["ability mean: within 0.05"] = abs(found["ability mean: error"]) < 0.05
    moved = fit.response_curves()["estimate"] - earlier.response_curves()["estimate"]
    found["anchors moved by over 1e-12"] = float(abs(moved).max()) > 1e-12
    table, planted = fit.drift(), drifted.drift()
    is_planted = planted["variable"].str.startswith(truth.names[12])
    found |= {
        "no drift: p ≤ 0.05": (table["p_value"] <= 0.05).mean(),
        "no drift: any flag": table["flagged"].any(),
    }
    found |= {
        "drift: found": planted["flagged"][is_planted].mean(),
        "drift: others": planted["flagged"][~is_planted].mean(),
    }
    return found | {"converged": fit.converged}


def forms(design: str, persons: int, rng: np.random.Generator) -> dict[str, float]:
    """Each is the fit's figure less that of 100,000 new persons under the true curves."""
    truth = Truth(20, "inverted-u", pacing=USUAL_PACING * (design == "pacing"))
    fit = bs.Model(read(taken(truth, factors(truth, persons, rng), rng), truth.names)).fit(workers=1)
    at, found = factors(truth, 100_000, rng), {}
    twice = [fit.data.read_new(taken(truth, at, rng)) for _ in range(2)]
    for name, rule in {
        "cut": {"cut": -0.5},
        "with times": {"cut": -0.5, "use_times": True},
        "total": {"total": 12},
    }.items():
        stated, (first, second) = (
            fit.classification(**rule),
            (fit.classify(new=own, **rule)["above"] for own in twice),
        )
        found[f"accuracy, {name}"] = stated["accuracy"] - (first == (at[0] > stated["cut"])).mean()
        found[f"consistency, {name}"] = stated["consistency"] - (first == second).mean()
    seconds = taken(truth, at, rng).filter(like="t_")
    for count in (3, 20):
        limit = seconds.iloc[:, :count].sum(axis=1).quantile(0.9)
        found[f"out of time, {count} items"] = (
            fit.testing_time(truth.names[:count], limit)["out_of_time"][0] - 0.1
        )
    return found


def parametric_p_values(fit: bs.Fit, frame: pd.DataFrame, suspected: np.ndarray) -> dict[str, np.ndarray]:
    """The signed likelihood ratios of Sinharay (2017, 2020), and their sum, from a 2PL and log-normal fit."""
    items, levels = fit.items(), np.linspace(-4, 4, 161)
    right, logs = frame.filter(like="y_").to_numpy(), np.log(frame.filter(like="t_").to_numpy())
    logits = items["discrimination"].to_numpy()[:, None] * (levels - items["difficulty"].to_numpy()[:, None])
    inside, outside = (
        right[:, own] @ log_expit(logits[own]) + (1 - right[:, own]) @ log_expit(-logits[own])
        for own in (suspected, ~suspected)
    )
    ratio = 2 * (inside.max(axis=1) + outside.max(axis=1) - (inside + outside).max(axis=1))
    better = np.sign(inside.argmax(axis=1) - outside.argmax(axis=1)) * np.sqrt(ratio.clip(0))
    speeds, precisions = (
        np.log(items["typical_time"].to_numpy()) - logs,
        items["time_residual_sd"].to_numpy() ** -2,
    )
    means = [np.average(speeds[:, own], 1, precisions[own]) for own in (suspected, ~suspected)]
    faster = (means[0] - means[1]) / np.sqrt(
        1 / precisions[suspected].sum() + 1 / precisions[~suspected].sum()
    )
    nothing = np.full(len(frame), np.nan)
    pairs = {
        "responses_p_value": (better, nothing),
        "times_p_value": (nothing, faster),
        "p_value": (better, faster),
    }
    return {name: joint_p_value(*pair) for name, pair in pairs.items()}


def tests(design: str, persons: int, rng: np.random.Generator) -> dict[str, float]:
    """New persons, of whom the cheats gain 1 SD of ability on the suspected items, and take 0.75 of the time."""
    (count, _, items, *_), is_usual = design.split(), design.endswith("2PL")
    truth = Usual(int(items), "normal") if is_usual else Truth(int(items), "inverted-u", pacing=USUAL_PACING)
    data, suspected = (
        read(taken(truth, factors(truth, persons, rng), rng), truth.names),
        np.arange(truth.items) < int(count),
    )
    ours, theirs, found = bs.Model(data).fit(workers=1), bs.Model(data, family="baseline").fit(workers=1), {}
    at = factors(truth, 20_000, rng)
    frames = [taken(truth, at, rng, size * suspected, 0.75 ** (size * suspected)) for size in (0, 1)]
    methods = {
        "": [ours.preknowledge(truth.names[: int(count)], own) for own in frames],
        ", parametric": [parametric_p_values(theirs, own, suspected) for own in frames],
    }
    for column, test in {
        "responses_p_value": "responses",
        "times_p_value": "times",
        "p_value": "both",
    }.items():
        for method, tables in methods.items():
            honest, cheats = (np.asarray(own[column]) for own in tables)
            found[f"{test}{method}: level"] = (honest <= LEVEL).mean()
            found[f"{test}{method}: level in the weakest fifth"] = (honest[at[0] < -0.84] <= LEVEL).mean()
            found[f"{test}{method}: power"] = (cheats <= LEVEL).mean()
            found[f"{test}{method}: power at a true level of 0.01"] = (
                cheats <= np.quantile(honest, LEVEL)
            ).mean()
    return found


def speededness(design: str, persons: int, rng: np.random.Generator) -> dict[str, float]:
    """In the speeded test, a third of the slowest fifth guess at the last 6 of 30 items, in 0.4 of the time."""
    truth, found = Truth(30, "inverted-u", pacing=USUAL_PACING * (design == "pacing")), {}
    for name, share in (("not speeded", 0), ("speeded", 1 / 3)):
        at = factors(truth, persons, rng)
        rushed = np.outer((at[1] > 0.84) & (rng.random(persons) < share), np.arange(30) >= 24)
        fit = bs.Model(read(taken(truth, at, rng, -5 * rushed, 0.4**rushed), truth.names)).fit(workers=1)
        found[f"{name}: test at 0.05"] = fit.speededness()["p_value"][0] <= 0.05
        flagged = fit.rushing()["p_value"] <= LEVEL
        found[f"{name}: others flagged"] = flagged[~rushed[:, -1]].mean()
    return found | {"speeded: rushers flagged": flagged[rushed[:, -1]].mean()}


STUDIES = {
    "linking": (linking, ["20 new items", "70 new items", "pacing"]),
    "forms": (forms, ["plain", "pacing"]),
    "tests": (tests, ["3 of 20 2PL", "10 of 30 2PL", "30 of 80 2PL", "10 of 30 other curves, pacing"]),
    "speededness": (speededness, ["plain", "pacing"]),
}


def run(seed: int, task: Task) -> Result:
    warnings.simplefilter("ignore")
    study, designs = STUDIES[task.study]
    found = study(
        task.design, task.persons, np.random.default_rng([seed, designs.index(task.design), task.number])
    )
    return {"names": np.array(list(found)), "values": np.array(list(found.values()), dtype=float)}


def main() -> None:
    parser = study_parser(__doc__, "out/programme", 40)
    parser.add_argument("study", choices=list(STUDIES))
    parser.add_argument("--persons", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=2023)
    options = parser.parse_args()
    designs = STUDIES[options.study][1]
    tasks = [
        Task(options.study, own, options.persons, k) for k in range(options.replicates) for own in designs
    ]
    checkpoint = Checkpoint(options.out, code_fingerprint(options.seed, Path(__file__)))
    with bs.show_progress(), Executor(options.workers, options.scheduler) as executor:
        results = executor.map(run, options.seed, tasks, stage="Replicates", checkpoint=checkpoint, long=True)
    values = np.reshape([own["values"] for own in results], (options.replicates, len(designs), -1))
    table = pd.DataFrame({"Mean (SD over samples)": results[0]["names"]})
    for design, own in zip(designs, values.swapaxes(0, 1), strict=True):
        table[design] = [
            f"{mean:.3f} ({sd:.3f})" for mean, sd in zip(own.mean(axis=0), own.std(axis=0), strict=True)
        ]
    print(markdown(table))


if __name__ == "__main__":
    main()
