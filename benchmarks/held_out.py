"""What the times add on real files, and what pacing and dependence do there, judged on persons who were not fitted.

python -m benchmarks.held_out [--data PISA.csv] [--canada CANADA.csv] [--chess CHESS.csv] [--turkey TURKEY.csv]
                              [--licensure LICENSURE.csv] [--timss TIMSS.rda] [--free]

What the times add is the gain in the log score of half a test's responses, when the other half's times join that
half's responses as predictors; summed over both ways round. A quarter of the persons is held out, and in a small file
each quarter in turn. Everything is chosen anew without them.
"""

from __future__ import annotations

import argparse
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import spearmanr

import bayes_spfa as bs
from bayes_spfa._analysis.scores.estimates import predictive_loglik
from bayes_spfa._likelihood import Sample
from bayes_spfa._view.variables import score_matrix
from benchmarks.common import markdown
from benchmarks.timing import Files

FOLDS, SMALL = 4, 1000
MODELS: dict[str, dict[str, Any]] = {
    "default": {},
    "no pacing": {"pacing": False},
    "no dependence": {"dependent": "none"},
    "free curves": {"pacing": False, "monotone": "none"},
}


def times_add(fit: bs.Fit, persons: Sample) -> np.ndarray:
    """For each person. Times alternate between the halves, and a response goes with its own."""
    halves, screens = np.arange(len(fit.data.time_items)) % 2, fit.data.recipe.time_of_responses
    sides = np.where(screens >= 0, screens, np.arange(len(screens))) % 2

    def loglik(timed: np.ndarray, answered: np.ndarray) -> np.ndarray:
        cells = {
            "times": persons.times.select(timed[persons.times.variable]),
            "responses": persons.responses.select(answered[persons.responses.variable]),
        }
        return predictive_loglik(fit._ensemble, replace(persons, **cells))

    every, none = sides >= 0, halves < 0
    gains = np.zeros(len(persons.weights))
    for half in (0, 1):
        for timed, sign in ((halves == half, 1), (none, -1)):
            gains += sign * (loglik(timed, every) - loglik(timed, sides == half))
    return gains


def held_out(data: bs.Data, **settings: Any) -> np.ndarray:
    """The held-out persons' weights, their log-likelihoods, and what their times add: (3, persons)."""
    whole, found = bs.Model(data)._sample, []
    folds = np.where(whole.weights > 0, np.random.default_rng(0).permutation(data.n_persons) % FOLDS, -1)
    for fold in range(FOLDS if whole.n < SMALL else 1):
        fit = bs.Model(replace(data, weights=whole.weights * (folds != fold)), **settings).fit()
        persons = whole.take(np.flatnonzero(folds == fold))
        found.append([persons.weights, predictive_loglik(fit._ensemble, persons), times_add(fit, persons)])
    return np.hstack(found)


def mean_and_error(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    mean = np.average(values, weights=weights)
    return mean, np.linalg.norm(weights * (values - mean)) / weights.sum()


def plain_ranks(fit: bs.Fit) -> tuple[float, float]:
    """Of slowness with the mean of the transformed, standardised log times, and of ability with the mean score."""
    structure, count, scores = fit._structure, len(fit.data.time_items), fit.scores()
    values = pd.DataFrame(score_matrix(structure, fit.model._sample))
    times = pd.DataFrame(structure.to_spline_axis(np.arange(count), values.iloc[:, :count].to_numpy())[0])
    plain = (
        ((times - times.mean()) / times.std()).mean(axis=1),
        (values - values.mean()).iloc[:, count:].mean(axis=1),
    )
    speed = spearmanr(scores["slowness"], plain[0], nan_policy="omit")[0]
    return speed, spearmanr(scores["ability"], plain[1], nan_policy="omit")[0]


def rows(name: str, data: bs.Data, models: list[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    fit = bs.Model(data).fit().laplace(200)
    explained, tenths = fit.variance_explained().set_index("source"), fit.observed_association()
    whole = {"File": name} | {
        source: "{:.2f} ({:.2f}–{:.2f})".format(*own) for source, own in explained.iterrows()
    }
    whole["Ranks"] = "{:.3f}; {:.3f}".format(*plain_ranks(fit))
    whole["Tenths in the band"] = tenths["observed"].between(tenths["lower"], tenths["upper"]).sum()
    whole["Largest gap"] = f"{(tenths['observed'] - tenths['expected']).abs().max():.3f}"
    print(name, *fit.notes, sep="\n", flush=True)
    found = {model: held_out(data, **MODELS[model]) for model in models}
    (weights, default, _), held = found["default"], {"File": name}
    for model, (_, loglik, added) in found.items():
        held[f"Times add: {model}"] = "{:.3f} ({:.3f})".format(*mean_and_error(added, weights))
        if model != "default":
            held[f"Default less {model}"] = "{:+.3f} ({:.3f})".format(
                *mean_and_error(default - loglik, weights)
            )
    print(whole, held, flush=True)
    return whole, held


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    for name in (*Files._fields, "timss"):
        parser.add_argument(f"--{name}", type=Path)
    parser.add_argument(
        "--free", action="store_true", help="also fit curves that are free to fall, without pacing"
    )
    options = parser.parse_args()
    warnings.simplefilter("ignore", bs.DataWarning)
    files = Files(*(getattr(options, name) for name in Files._fields))
    sets = [files.read(name) for name in Files._fields if getattr(files, name)]
    if options.timss:
        sets.append(("TIMSS", bs.read_data(options.timss, preset="timss", domain="math")))
    for table in zip(*(rows(*each, list(MODELS)[: 3 + options.free]) for each in sets), strict=True):
        print(markdown(pd.DataFrame(table)), end="\n\n")


if __name__ == "__main__":
    main()
