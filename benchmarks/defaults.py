"""The default model on real files, on long tests and with stray times.

python -m benchmarks.defaults [--data PISA.csv [--nuts 120]] [--canada CANADA.csv] [--chess CHESS.csv]
                              [--turkey TURKEY.csv] [--licensure LICENSURE.csv] [--simulated]
"""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import spearmanr

import bayes_spfa as bs
from bayes_spfa._analysis.association import eta2
from bayes_spfa._analysis.correlations import score_matrix
from benchmarks.timing import Files


def on_a_real_file(name: str, data: bs.Data, draws: int = 0) -> None:
    """Eight starts, the scores beside the plain ones, and the held-out risk beside that of free curves."""
    fit = bs.Model(data).fit(starts=8)
    totals = pd.DataFrame(score_matrix(fit._structure, fit.model._sample, np.arange(data.n_persons)))
    totals = totals.iloc[:, len(data.time_items) :]
    plain = (totals - totals.mean()).mean(axis=1)
    rank = spearmanr(fit.scores()["ability_responses_only"], plain, nan_policy="omit")[0]
    print(f"{name}\n{fit.optima.round(3)}\nRank with the mean score: {rank:.3f}", *fit.notes, sep="\n")
    print(f"{fit._support}, which supports {fit._support.supported:.3f}")
    free = bs.Model(data, monotone="none", pacing=False).fit()
    print(
        bs.compare({"default": fit, "free": free}).iloc[:, :4].round(4),
        f"Free curves:\n{free.optima}",
        sep="\n",
    )
    others = [fit.laplace()]
    if draws:
        others.append(fit.sample(draws, chains=1, tune=40, target_accept=0.8))
    for other in others:
        mean = float(np.mean([eta2(fit._structure, draw) for draw in other._ensemble.draws]))
        print(
            f"{other.method}: η² {other.eta2().round(3).tolist()}, mean of the draws {mean:.3f}", flush=True
        )


def simulated_fit(frame: Any) -> bs.Fit:
    return bs.Model(bs.read_data(frame, responses="y_*", times="t_*")).fit(starts=1)


def stray_times(samples: int = 20) -> None:
    """Ten among 10,000: the 99th centile of the other persons' moves in slowness, and the owners' largest."""
    kinds = {"0.05 s": [0.05] * 10, "overnight": [40_000.0] * 10, "five of each": [0.05, 40_000.0] * 5}
    moves: dict[str, list[tuple[float, float]]] = {kind: [] for kind in kinds}
    for seed in range(samples):
        frame = bs.simulate(1000, 10, seed=seed)
        before = simulated_fit(frame).scores()["slowness"].to_numpy()
        for kind, values in kinds.items():
            spoilt, rng = frame.copy(), np.random.default_rng(seed)
            owners = rng.choice(1000, 10, replace=False)
            for owner, item, seconds in zip(owners, rng.integers(10, size=10), values, strict=True):
                spoilt.loc[owner, f"t_Q{item + 1:02}"] = seconds
            moved = np.abs(simulated_fit(spoilt).scores()["slowness"].to_numpy() - before)
            moves[kind].append((np.quantile(np.delete(moved, owners), 0.99), moved[owners].max()))
    for kind, found in moves.items():
        others, owners = np.round(found, 3).T
        print(
            f"Stray times, {kind}: others {sorted(others.tolist())}; owners at most {owners.max()}",
            flush=True,
        )


def long_tests() -> None:
    for shape in ((300, 60), (2000, 200)):
        frame = bs.simulate(*shape)
        fit, slowness, ability = simulated_fit(frame), frame["true_slowness"], frame["true_ability"]
        own = (
            1
            - (ability - np.polynomial.Chebyshev.fit(slowness, ability, 6)(slowness)).var(ddof=7)
            / ability.var()
        )
        moments = fit.scores()[["ability", "slowness"]].agg(["mean", "std", "skew"]).round(3)
        print(
            f"simulate{shape}: η² {fit.eta2()['estimate']:.3f}, the sample's own {own:.3f}\n{moments}",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    for name in Files._fields:
        parser.add_argument(f"--{name}", type=Path)
    parser.add_argument("--nuts", type=int, default=0, help="draws of one chain on the paper's data")
    parser.add_argument("--simulated", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", bs.DataWarning)
    files = Files(*(getattr(options, name) for name in Files._fields))
    for name in Files._fields:
        if getattr(files, name):
            on_a_real_file(*files.read(name), options.nuts if name == "data" else 0)
    if options.simulated:
        stray_times()
        long_tests()


if __name__ == "__main__":
    main()
