"""Do the intervals of `item_regression` and `predict_items` cover, and do pilot items gain from their features?

The simulated tests have 2PL responses and log-normal times, whose parameters are linear in the features. Each is
fitted with its features and without. With --roar, each fifth of that file's words is held out in turn instead.

    python -m benchmarks.item_features --replicates 20
    python -m benchmarks.item_features --roar roar_lexical.csv.gz
"""

from __future__ import annotations

import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import bayes_spfa as bs
from bayes_spfa._execution.checkpoint import Result
from benchmarks.common import markdown, resumed_study, study_parser

PERSONS, ITEMS, PILOTS, PILOT_ANSWERS, UNSEEN, FAMILIES, FOLDS = 400, 40, 10, 30, 200, 10, 5
TERMS = ["steps", "words", "kind[b]"]
ROAR_FEATURES = ["wordLength", "realpseudo", "FREQ", "Orth"]


class Law(NamedTuple):
    """Of a parameter among the items; for the typical time, of its log."""

    mean: float
    effects: tuple[float, float, float]  # of the `TERMS`
    residual_sd: float
    family_sd: float


LAWS = {
    "difficulty": Law(0.0, (0.6, -0.2, 0.5), 0.4, 0.5),
    "discrimination": Law(1.4, (0.15, 0.0, -0.2), 0.25, 0.15),
    "typical_time": Law(3.5, (0.1, 0.3, -0.2), 0.2, 0.2),
    "time_discrimination": Law(0.3, (0.0, 0.04, 0.0), 0.05, 0.03),
}
#: How much of the effects, and of the families' SDs, each design has.
DESIGNS = {"features": (1, 0), "families": (1, 1), "useless": (0, 0)}


class Task(NamedTuple):
    design: str
    number: int


def item_bank(design: str, count: int, rng: np.random.Generator) -> pd.DataFrame:
    """Features and true parameters. Half of the items beyond the test's are of families that it lacks."""
    numbers, (of_effects, of_families) = np.arange(count), DESIGNS[design]
    terms = np.column_stack([rng.standard_normal((count, 2)), rng.permutation(numbers % 2)])
    family = np.where(
        (numbers >= ITEMS + PILOTS) & (numbers % 2 == 1), numbers, rng.permutation(count) % FAMILIES
    )
    bank = pd.DataFrame({"item": [f"Q{k:03}" for k in numbers], "steps": terms[:, 0], "words": terms[:, 1]})
    bank["kind"] = np.where(terms[:, 2], "b", "a")
    if design != "features":
        bank["family"] = [f"F{k:03}" for k in family]
    for name, law in LAWS.items():
        shared = of_effects * terms @ law.effects + of_families * rng.normal(0, law.family_sd, count)[family]
        bank[name] = law.mean + shared + rng.normal(0, law.residual_sd, count)
    return bank


def answers(bank: pd.DataFrame, persons: int, rng: np.random.Generator) -> pd.DataFrame:
    """In wide form. Items beyond the first `ITEMS` are pilots, which few persons take."""
    ability, slowness = rng.multivariate_normal([0, 0], [[1, 0.3], [0.3, 1]], persons).T[:, :, None]
    true, shape = {name: bank[name].to_numpy() for name in LAWS}, (persons, len(bank))
    right = rng.random(shape) < expit(true["discrimination"] * (ability - true["difficulty"]))
    logs = true["typical_time"] + true["time_discrimination"] * slowness + rng.normal(0, 0.4, shape)
    taken = (np.arange(len(bank)) < ITEMS) | (rng.random(shape).argsort(axis=0) < PILOT_ANSWERS)
    halves = {"y_": right, "t_": np.exp(logs)}
    frames = (pd.DataFrame(np.where(taken, v, np.nan), columns=k + bank["item"]) for k, v in halves.items())
    return pd.concat(frames, axis=1).rename_axis(columns=None)


def with_log_times(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(**np.log(table.filter(like="typical_time"))).set_index("item")


def simulated(seed: int, task: Task) -> Result:
    warnings.simplefilter("ignore")
    rng = np.random.default_rng([seed, list(DESIGNS).index(task.design), task.number])
    bank = item_bank(task.design, ITEMS + PILOTS + UNSEEN, rng)
    test, new, features = bank[: ITEMS + PILOTS], bank[ITEMS + PILOTS :], bank.columns.drop(list(LAWS))
    frame, columns = answers(test, PERSONS, rng), {"responses": "y_*", "times": "t_*"}
    fit = bs.Model(bs.read_data(frame, **columns, item_data=test[features])).fit(workers=1)
    table = fit.item_regression().set_index(["parameter", "term"]).sort_index()
    predicted = with_log_times(fit.predict_items(new[features]))
    fits = {"with": fit, "without": bs.Model(bs.read_data(frame, **columns)).fit(workers=1)}
    pilots, result = test[ITEMS:].set_index("item"), {"converged": np.array(fit.converged)}
    for name, law in LAWS.items():
        rows, true = table.loc[name].loc[TERMS], DESIGNS[task.design][0] * np.array(law.effects)
        result[f"{name} effects"] = ((rows["lower"] <= true) & (true <= rows["upper"])).to_numpy()
        lower, upper = (predicted[f"{name}_{end}"].to_numpy() for end in ("lower", "upper"))
        result[f"{name} unseen"] = ((lower <= new[name]) & (new[name] <= upper)).to_numpy()
        result[f"{name} explained"] = rows["explained"].to_numpy()
    for label, fitted in fits.items():
        estimates = with_log_times(fitted.items()).loc[pilots.index]
        result |= {f"{name} {label}": (estimates[name] - pilots[name]).to_numpy() for name in LAWS}
    return result


def held_out_words(path: Path, seed: int, task: Task) -> Result:
    """Predictions of one fifth, by the model and by least squares, beside what was observed.

    The model's are of a person at 0, and the observed values are of all. A line through the fitted words converts them.
    """
    warnings.simplefilter("ignore")
    trials = pd.read_csv(path, keep_default_na=False, na_values={"FREQ": ["", "NA"]})
    by_word = trials.assign(log_time=np.log(trials["rt"])).groupby("word")
    words = by_word[ROAR_FEATURES].first()
    is_new = np.random.default_rng(seed).permutation(len(words)) % FOLDS == task.number
    columns = {"id": "subj", "item": "word", "responses": "acc", "times": "rt"}
    data = bs.read_data(
        trials[trials["word"].isin(words.index[~is_new])], **columns, item_covariates=ROAR_FEATURES
    )
    fit = bs.Model(data, pacing=False).fit(workers=1)
    predicted = fit.predict_items(words.rename_axis("item").reset_index())
    terms = words.assign(realpseudo=words["realpseudo"] == "real", one=1).fillna(0).to_numpy(float)
    observed = np.c_[logit((by_word["acc"].sum() + 0.5) / (by_word.size() + 1)), by_word["log_time"].mean()]
    squares = terms[is_new] @ np.linalg.lstsq(terms[~is_new], observed[~is_new], rcond=None)[0]
    logits = -predicted["discrimination"] * predicted["difficulty"]
    model = [
        np.polyval(np.polyfit(values[~is_new], seen[~is_new], 1), values[is_new])
        for values, seen in zip(
            np.array([logits, np.log(predicted["typical_time"])]), observed.T, strict=True
        )
    ]
    return {"observed": observed[is_new], "Least squares": squares, "Model": np.transpose(model)}


def simulation_table(results: dict[Task, Result]) -> pd.DataFrame:
    rows = []
    for design in dict.fromkeys(task.design for task in results):
        samples = [result for task, result in results.items() if task.design == design]
        stacked = {key: np.array([result[key] for result in samples]) for key in samples[0]}
        for name in LAWS:
            row = {"Design": design, "Samples (converged)": f"{len(samples)} ({stacked['converged'].sum()})"}
            row["Parameter"] = name
            for what in ("effects", "unseen"):
                covered = 100 * stacked[f"{name} {what}"].mean(axis=1)
                row[f"{what.capitalize()} covered, %"] = (
                    f"{covered.mean():.0f} ({covered.std() / len(covered) ** 0.5:.0f})"
                )
            row["Explained"] = f"{stacked[f'{name} explained'].mean():.2f}"
            for label in ("with", "without"):
                row[f"Pilots' RMSE {label} features"] = (
                    f"{np.sqrt(np.nanmean(stacked[f'{name} {label}'] ** 2)):.3f}"
                )
            rows.append(row)
    return pd.DataFrame(rows)


def roar_table(results: dict[Task, Result]) -> pd.DataFrame:
    observed, rows = np.vstack([result["observed"] for result in results.values()]), []
    for k, name in enumerate(("Logit", "Mean log time")):
        row = {"Observed": name}
        for method in ("Model", "Least squares"):
            predicted = np.concatenate([result[method][:, k] for result in results.values()])
            row[f"{method}: correlation"] = f"{np.corrcoef(predicted, observed[:, k])[0, 1]:.3f}"
            row[f"{method}: RMSE"] = f"{np.sqrt(np.mean((predicted - observed[:, k]) ** 2)):.3f}"
        rows.append(row)
    return pd.DataFrame(rows)


def main() -> None:
    parser = study_parser(__doc__, "out/item_features", 20)
    parser.add_argument("--designs", nargs="+", default=list(DESIGNS), choices=list(DESIGNS))
    parser.add_argument("--roar", type=Path, help="the long file of lexical decisions")
    parser.add_argument("--seed", type=int, default=2023)
    parser.add_argument("--table-only", action="store_true", help="of the replicates that have finished")
    options = parser.parse_args()
    if options.roar:
        tasks = [Task("roar", fold) for fold in range(min(FOLDS, options.replicates))]
        run = partial(held_out_words, options.roar)
        print(markdown(roar_table(resumed_study(run, tasks, options, Path(__file__), options.roar))))
    else:
        tasks = [Task(design, k) for k in range(options.replicates) for design in options.designs]
        print(markdown(simulation_table(resumed_study(simulated, tasks, options, Path(__file__)))))


if __name__ == "__main__":
    main()
