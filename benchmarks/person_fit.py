"""Person fit: the share of persons that it flags when they are simulated from a fit, and among the fit's own.

python -m benchmarks.person_fit [--canada CANADA.csv] [--chess CHESS.csv] [--turkey TURKEY.csv] [--licensure EXAM.csv]
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_spfa as bs
from benchmarks.common import markdown
from benchmarks.default_speed import Files

PERSONS, LEVELS = 40_000, (0.01, 0.05)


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
        yield title, bs.Model(data, pacing=False).fit()


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    for name in Files._fields:
        parser.add_argument(f"--{name}", type=Path)
    parser.add_argument("--seed", type=int, default=2023)
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore", bs.DataWarning)
    for title, fit in fits(Files(*(getattr(options, name) for name in Files._fields)), options.seed):
        simulated, own = from_the_model(fit, PERSONS, options.seed), fit.person_fit()
        rows.append(
            {"Fit": title}
            | {
                f"From the model: {kind}": flagged(simulated[f"{kind}_p_value"])
                for kind in ("times", "responses")
            }
            | {f"Its own persons: {kind}": flagged(own[f"{kind}_p_value"]) for kind in ("times", "responses")}
        )
    print(markdown(pd.DataFrame(rows)))


if __name__ == "__main__":
    main()
