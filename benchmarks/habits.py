"""The default fit on simulated tests whose takers have the habits of real ones, with and without pacing.

    python -m benchmarks.habits [--replicates 1] [--truths normal graded] [--table-only]

Their times depend on their answers, some guess rapidly, and they differ in how evenly they work: each alone, all
together, or none. Interrupt it at will: a rerun does only the rest.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import norm

import bayes_spfa as bs
from bayes_spfa._api.simulate import USUAL_PACING, WITH_ABILITY, Truth
from bayes_spfa._execution.checkpoint import Result
from benchmarks.common import markdown, resumed_study, study_parser
from benchmarks.truths import FourParameter, Graded, PartialCredit, in_booklets

#: Each has the SD of its loadings when it has pacing.
TRUTHS = {
    "normal": Truth(0, "normal", pacing=USUAL_PACING),
    "inverted U": Truth(0, "inverted-u", pacing=1.5 * USUAL_PACING),
    "graded": Graded(0, "", pacing=USUAL_PACING),
    "partial credit": PartialCredit(0, "", pacing=USUAL_PACING),
    "line": FourParameter(0, "line", pacing=1.5 * USUAL_PACING),
    "plateau": FourParameter(0, "plateau", pacing=USUAL_PACING),
}
#: Persons, items, and the clusters of items of which a booklet has two.
DESIGNS = {"600 × 16": (600, 16, 0), "2,000 × 20": (2000, 20, 0), "booklets": (2000, 40, 4)}
HABITS = ("none", "answers", "guesses", "uneven", "all")
_MEASURES = ("dependence", "pacing", "eta2", "share", "covered", "gain", "lost", "flagged")


def _columns(frame: pd.DataFrame, prefix: str) -> pd.Index:
    return frame.columns[frame.columns.str.startswith(prefix)]


def with_uneven_work(frame: pd.DataFrame, truth: Truth, rng: np.random.Generator) -> pd.DataFrame:
    """Each person's residual times get a spread of their own, with a log SD of 0.25."""
    means = truth.mean_log_seconds(frame["true_slowness"].to_numpy())
    if truth.pacing:
        means = means + np.outer(frame["true_pacing"], truth.loadings)
    times, spreads = _columns(frame, "t_"), np.exp(0.25 * rng.standard_normal((len(frame), 1)))
    frame = frame.copy()
    frame[times] = 10 ** (means + spreads * (np.log10(frame[times]) - means))
    return frame


def with_dependence(frame: pd.DataFrame, *, by_difficulty: float, overall: float = 0.0) -> pd.DataFrame:
    """The top score's ln(time) lies above the lowest's by ``overall``, and by so much for each SD of difficulty."""
    answers = frame[_columns(frame, "y_")].to_numpy(float)
    shares, frame = answers / np.nanmax(answers, axis=0), frame.copy()
    easiness = np.nanmean(shares, axis=0)
    shifts = overall - by_difficulty * (easiness - easiness.mean()) / easiness.std()
    frame[_columns(frame, "t_")] *= np.exp(shifts * (shares - 0.5))
    return frame


def with_guesses(frame: pd.DataFrame, rng: np.random.Generator, *, by_ability: float) -> pd.DataFrame:
    """About a sixth of the persons guess among four options, in about 2 s, on a third of the items.

    The log-odds of being one of them fall by ``by_ability`` for each SD of it.
    """
    answers, times = _columns(frame, "y_"), _columns(frame, "t_")
    chances = expit(-1.6 - by_ability * frame["true_ability"].to_numpy())
    shape = len(frame), len(times)
    guessed = (rng.random(len(frame)) < chances)[:, None] & (rng.random(shape) < 1 / 3)
    frame = frame.astype(dict.fromkeys(answers, float))
    frame[answers] = frame[answers].mask(guessed, 1.0 * (rng.random(shape) < 0.25))
    frame[times] = frame[times].mask(guessed, 2 * np.exp(0.4 * rng.standard_normal(shape)))
    return frame


@dataclass(frozen=True)
class Task:
    design: str
    truth: str
    habit: str
    paced: bool
    number: int

    def __str__(self) -> str:
        return f"{list(DESIGNS).index(self.design)}-{self.truth}-{self.habit}-{self.paced}-{self.number}"


def draw(task: Task, truth: Truth, rng: np.random.Generator) -> pd.DataFrame:
    """The form of the dependence, and whether the weak guess more, are drawn too."""
    persons, _, clusters = DESIGNS[task.design]
    frame = truth.draw(persons, rng)
    if task.habit in ("uneven", "all"):
        frame = with_uneven_work(frame, truth, rng)
    if task.habit in ("answers", "all"):
        by_difficulty, overall = rng.choice([(0.3, 0.0), (0.15, -0.15), (0.1, 0.2)])
        frame = with_dependence(frame, by_difficulty=by_difficulty, overall=overall)
    if task.habit in ("guesses", "all"):
        frame = with_guesses(frame, rng, by_ability=rng.choice([0.0, 1.0]))
    return in_booklets(frame, clusters)


def run(study: int, task: Task) -> Result:
    truth = TRUTHS[task.truth]
    truth = replace(truth, items=DESIGNS[task.design][1], pacing=truth.pacing * task.paced)
    frame = draw(task, truth, np.random.default_rng([study, *str(task).encode()]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bs.DataWarning)
        data = bs.read_data(frame, responses="y_*", times="t_*")
    fit = bs.Model(data).fit(workers=1)
    scores, shares = fit.scores(), fit.variance_explained().set_index("source")["estimate"]
    errors = scores[["ability", "ability_responses_only"]].to_numpy() - frame[["true_ability"]].to_numpy()
    with_times, without = np.sqrt((errors**2).mean(axis=0))
    measures = (
        bool(fit._structure.dependent),
        fit.pacing,
        shares["slowness"] - truth.eta2,
        shares.get("pacing", np.nan) - WITH_ABILITY**2 if task.paced else np.nan,
        np.mean(np.abs(errors[:, 0]) < norm.ppf(0.95) * scores["ability_sd"]),
        without - with_times,
        1 - len(fit.model._sample.times.value) / frame[_columns(frame, "t_")].count().sum(),
        np.mean(fit.person_fit()["times_p_value"] < 0.01),
    )
    return {"measures": np.array(measures, dtype=float)}


def table(results: dict[Task, Result], by: list[str]) -> pd.DataFrame:
    """Means over the samples, with the Monte Carlo error of a bias in brackets."""
    frame = pd.DataFrame(
        [
            vars(task) | dict(zip(_MEASURES, result["measures"], strict=True))
            for task, result in results.items()
        ]
    )
    rows = []
    for keys, samples in frame.groupby(by, sort=False):
        biases = (f"{samples[name].mean():+.3f} ({samples[name].sem():.3f})" for name in ("eta2", "share"))
        row = dict(zip(by, keys, strict=True)) | {"Samples": len(samples)}
        row |= {"Dependence on": int(samples["dependence"].sum()), "Pacing on": int(samples["pacing"].sum())}
        row |= dict(zip(("η² bias", "Pacing's share: bias"), biases, strict=True))
        row["Abilities covered"] = f"{samples['covered'].mean():.1%}"
        row["Error saved by times; least"] = f"{samples['gain'].mean():.3f}; {samples['gain'].min():.3f}"
        row["Times set aside"] = f"{samples['lost'].mean():.2%}"
        rows.append(row | {"Misfit at 1%": f"{samples['flagged'].mean():.1%}"})
    return pd.DataFrame(rows).replace("+nan (nan)", "–")


def main() -> None:
    parser = study_parser(__doc__, "out/habits", 1)
    choices = {"truths": TRUTHS, "habits": HABITS, "designs": DESIGNS}
    for name, values in choices.items():
        parser.add_argument(f"--{name}", nargs="+", choices=list(values), default=list(values))
    parser.add_argument("--seed", type=int, default=2023)
    parser.add_argument("--table-only", action="store_true", help="print what has finished, and run nothing")
    options = parser.parse_args()
    tasks = [
        Task(design, truth, habit, paced, number)
        for number in range(options.replicates)
        for design in options.designs
        for truth in options.truths
        for habit in options.habits
        for paced in (True, False)
    ]
    here = Path(__file__)
    results = resumed_study(
        run, tasks, options, here, here.with_name("pacing.py"), here.with_name("truths.py")
    )
    for by in (["paced", "habit"], ["design"], ["truth"]):
        print(markdown(table(results, by)), end="\n\n")


if __name__ == "__main__":
    main()
