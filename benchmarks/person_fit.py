"""Person fit: the share of persons that it flags, and of those with a cluster of short times that it finds.

python -m benchmarks.person_fit uneven    # simulated persons who differ in their spread
python -m benchmarks.person_fit fits [--canada FILE] [--chess FILE] [--turkey FILE] [--licensure FILE]

``fits`` judges persons who are simulated from a fit, and the fit's own.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_spfa as bs
from bayes_spfa._api.simulate import Truth
from benchmarks.common import markdown
from benchmarks.default_speed import Files
from benchmarks.truths import FourParameter, Graded, PartialCredit

PERSONS, LEVELS = 40_000, (0.01, 0.05)
#: The SD of the log spread, and the share of the fitted persons who have a cluster of short times.
POPULATIONS = ((0.0, 0.0), (0.13, 0.0), (0.3, 0.0), (0.25, 0.05))


def unevenly(
    truth: Truth, persons: int, rng: np.random.Generator, log_sd: float, hasty: float = 0.0
) -> pd.DataFrame:
    """Each person's errors of the log times are multiplied by their ``true_spread``. The first share ``hasty`` of the
    persons take a fifth of the time on a third of the items, which each draws anew."""
    frame, columns = truth.draw(persons, rng), [f"t_{name}" for name in truth.names]
    means = truth.mean_log_seconds(frame["true_slowness"].to_numpy())
    if truth.pacing:
        means = means + np.outer(frame["true_pacing"], truth.loadings)
    spreads = np.exp(rng.normal(0, log_sd, persons))
    logs = means + spreads[:, None] * (np.log10(frame[columns].to_numpy()) - means)
    is_short = rng.random(logs.shape).argsort(axis=1) < truth.items // 3
    is_short[round(hasty * persons) :] = False
    frame[columns] = 10**logs / np.where(is_short, 5, 1)
    return frame.assign(true_spread=spreads)


def uneven_rows(seed: int) -> Iterator[dict[str, object]]:
    """Of new persons, under a fit of 1,500 others. Preknowledge is of the first third of the items."""
    for items, (log_sd, hasty) in product((9, 24, 60), POPULATIONS):
        truths = {
            "Skewed, with pacing": Truth(items, "inverted-u", pacing=0.07),
            "t(4)": Graded(items, "normal"),
            "Laplace": PartialCredit(items, "normal"),
            "t(3)": FourParameter(items, "line", tails=3),
        }
        for name, truth in truths.items():
            rng = np.random.default_rng([seed, items])
            data = bs.read_data(unevenly(truth, 1500, rng, log_sd, hasty), responses="y_*", times="t_*")
            fit, honest = bs.Model(data).fit(), data.read_new(unevenly(truth, 6000, rng, log_sd))
            table = fit.person_fit(honest)
            yield {
                "Errors": name,
                "Items": items,
                "Log SD": log_sd,
                "Hasty": hasty,
                "Its estimate": f"{table.attrs['spread_log_sd']:.2f}",
                "Honest": flagged(table["times_p_value"]),
                "Found": flagged(fit.person_fit(unevenly(truth, 1000, rng, log_sd, 1))["times_p_value"]),
                "Honest: responses": flagged(table["responses_p_value"]),
                "Honest: preknowledge": flagged(
                    fit.preknowledge(truth.names[: items // 3], honest)["times_p_value"]
                ),
            }


def from_the_model(fit: bs.Fit, persons: int, seed: int) -> pd.DataFrame:
    """The person fit of simulated persons, who lack the same cells as the fit's own."""
    frame, own = fit.simulate(persons, seed=seed), fit.data.to_frame()[fit.data.has_data]
    lacking = own.isna().iloc[np.arange(persons) % len(own)].set_axis(frame.index)
    frame = frame.mask(lacking.reindex(columns=frame.columns, fill_value=False))
    arrays = {
        f"{kind}s": frame.filter(like=f":{kind}").rename(columns=lambda name: name.rpartition(":")[0])
        for kind in ("response", "time")
    }
    with warnings.catch_warnings(action="ignore", category=bs.DataWarning):
        return fit.person_fit(**arrays, time_unit="s", missing={})


def flagged(p_values: pd.Series) -> str:
    return "; ".join(f"{100 * (p_values.dropna() <= level).mean():.1f}" for level in LEVELS)


def fits(files: Files, seed: int) -> Iterator[tuple[str, bs.Fit]]:
    for items, family in ((4, "spline"), (8, "spline"), (8, "baseline"), (30, "spline")):
        data = bs.read_data(bs.simulate(2000, items, seed=seed), responses="y_*", times="t_*")
        yield f"Simulated, {items} items, {family}", bs.Model(data, family=family).fit()
    for name in (each for each in Files._fields if getattr(files, each)):
        title, data = files.read(name)
        yield title, bs.Model(data).fit()


def fit_rows(files: Files, seed: int) -> Iterator[dict[str, object]]:
    for title, fit in fits(files, seed):
        simulated, fitted = from_the_model(fit, PERSONS, seed), fit.person_fit()
        tables = {"From the model": simulated, "Its own persons": fitted}
        yield {"Fit": title, "Log SD": f"{fitted.attrs['spread_log_sd']:.2f}"} | {
            f"{whose}: {kind}": flagged(table[f"{kind}_p_value"])
            for (whose, table), kind in product(tables.items(), ("times", "responses"))
        }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", choices=["uneven", "fits"])
    for name in Files._fields:
        parser.add_argument(f"--{name}", type=Path)
    parser.add_argument("--seed", type=int, default=2023)
    options = parser.parse_args()
    warnings.simplefilter("ignore", bs.DataWarning)
    files = Files(*(getattr(options, name) for name in Files._fields))
    rows = uneven_rows(options.seed) if options.study == "uneven" else fit_rows(files, options.seed)
    print(markdown(pd.DataFrame(rows)))


if __name__ == "__main__":
    main()
