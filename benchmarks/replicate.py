"""Liu & Wang (2023) from the raw file, each published figure beside ours.

python -m benchmarks.replicate PISA.csv
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_spfa as bs
from benchmarks.common import markdown, paper_model

Row = tuple[str, str, str]

# The paper's Tables 1 to 3, in its order of the items.
TABLE_1 = {
    "mean": ".47 .42 .71 .68 .53 .64 .57 .59 .66 .50 .69 .62 .59",
    "sd": ".20 .19 .12 .16 .18 .16 .18 .16 .17 .17 .18 .20 .16",
    "skew": ".14 .54 -.94 -1.09 -.02 -.69 -.28 -.28 -.98 .11 -1.30 -.92 -.65",
    "kurtosis": "2.60 3.08 5.64 5.14 2.89 4.02 3.04 3.46 4.53 3.00 4.84 3.49 4.07",
    "corr_total": ".41 .42 .50 .50 .52 .58 .56 .55 .45 .48 .57 .52 .47",
}
TABLE_2 = {
    "p_1": ".77 .66 .28 .21 .26 .32 .38 .43 .07 .79 .37 .41 .22",
    "p_2": ".11 .19 .24 .19",
    "p_3": ".43 .29 .43 .27",
    "corr_total": ".44 .48 .49 .55 .56 .58 .56 .31 .56 .33 .45 .54 .43",
}
TABLE_3 = {
    "responses_only": "4.02 5.01 4.70 4.84 4.82 3.28 4.78 6.55 5.22 3.55",
    "with_times": "4.27 5.28 5.03 5.47 5.72 3.46 5.43 7.60 5.63 3.64",
    "gain_percent": "5.99 5.31 7.18 12.98 18.64 5.48 13.47 15.89 7.96 2.52",
}


def numbers(values: object, digits: int = 2) -> str:
    return " ".join(f"{value:.{digits}f}" for value in np.atleast_1d(values))


def with_interval(estimate: float, lower: float, upper: float) -> str:
    return f"{estimate:.3f} [{lower:.3f}, {upper:.3f}]"


def printed(name: str, table: dict[str, str], ours: pd.DataFrame) -> Iterator[Row]:
    for column, text in table.items():
        yield (
            f"{name}, {column}",
            numbers([float(word) for word in text.split()]),
            numbers(ours[column].dropna()),
        )


def weights(fit: bs.Fit) -> str:
    return ", ".join(f"{weight:g}" for weight in fit.smoothing.values())


def initial(path: Path) -> Iterator[Row]:
    model = paper_model(path, "pisa2015_initial")
    tables = model.data.describe()
    yield from printed("Table 1", TABLE_1, tables["times"])
    yield from printed("Table 2", TABLE_2, tables["responses"])
    chosen = bs.Model(model.data, **{**model.settings, "smoothing": "cv"}).fit(starts=1)
    yield "Initial: smoothing by cross-validation", "0.0001, 0.1, 0.0001", weights(chosen)
    fit = model.fit().bootstrap(100)
    yield (
        "Initial: penalized log-likelihood; η²",
        "–",
        f"{fit.penalized_loglik:.2f}; {fit.eta2()['estimate']:.3f}",
    )
    residuals = fit.residual_correlations().set_index(["first", "second"])
    for first, second, theirs in (
        ("CM034Q01:time", "CM034Q01:response", "0.14 [0.12, 0.15]"),
        ("CM571Q01:time", "CM571Q01:response", "0.14 [0.12, 0.15]"),
        ("CM423Q01:time", "CM423Q01:response", "-0.12 [-0.13, -0.10]"),
        ("CM603Q01:time", "CM571Q01:time", "0.10 [0.08, 0.12]"),
    ):
        yield (
            f"Initial: residual of {first}, {second}",
            theirs,
            with_interval(*residuals.loc[first, second].iloc[:3]),
        )
    between = [a.endswith("time") and b.endswith("response") and a[:-4] != b[:-8] for a, b in residuals.index]
    spread = residuals.loc[between, "residual"].agg(["min", "max"])
    yield "Initial: time–response residuals between items", "-0.07 0.08", numbers(spread)
    flagged = residuals.query("flagged").index.get_level_values("first")
    yield "Initial: flagged", "CM034Q01:time, CM571Q01:time", ", ".join(flagged)


def final(path: Path) -> Iterator[Row]:
    chosen, automatic = (paper_model(path, smoothing=rule).fit() for rule in ("cv", "auto"))
    yield "Final: smoothing by cross-validation", "0.0001, 0.1, 0.001", weights(chosen)
    for part, table in chosen.risks.groupby("part", sort=False):
        grid = f"λ from {table['smoothing'].iloc[0]:g} down by decades"
        yield (
            f"Final: risks of the {part}, {grid}",
            "in a figure",
            f"{numbers(table['risk'], 3)} (SE {table['se'].median():.3f})",
        )
    fit = paper_model(path).fit()
    boot = fit.bootstrap(100)
    yield "Final: penalized log-likelihood", "–", f"{fit.penalized_loglik:.2f}"
    yield "Final: η²", "0.45 [0.44, 0.47]", with_interval(*boot.eta2().drop("p_value"))
    residuals = boot.residual_correlations()
    kind = residuals["first"].str.endswith("response") * 1 + residuals["second"].str.endswith("response")
    for code, name, theirs in (
        (0, "times", "-0.04 0.08"),
        (2, "responses", "-0.03 0.02"),
        (1, "across", "-0.11 0.08"),
    ):
        yield (
            f"Final: range of residuals, {name}",
            theirs,
            numbers(residuals["residual"][kind == code].agg(["min", "max"]), 3),
        )
    row = residuals.set_index(["first", "second"]).loc["CM423Q01:time", "CM423Q01:response"]
    yield "Final: residual of CM423Q01", "-0.11 [-0.13, -0.09]", with_interval(*row.iloc[:3])
    scores = fit.scores()
    yield (
        "Correlation of ability scores with and without times",
        "> 0.99",
        numbers(scores["ability"].corr(scores["ability_responses_only"]), 3),
    )
    slowness = scores["slowness"].to_numpy()
    smooth = np.polynomial.Chebyshev.fit(slowness, scores["ability"], 12)(slowness)
    yield (
        "R² of ability scores on a smooth of slowness scores",
        "0.54",
        numbers(smooth.var() / scores["ability"].var(ddof=0)),
    )
    columns = ["mean", "lower_quartile", "upper_quartile"]
    for name, theirs in (("responses_only", "4.68 3.44 5.71"), ("with_times", "5.15 3.57 6.45")):
        yield f"Precision, {name}: mean and quartiles", theirs, numbers(fit.precision().loc[name, columns])
    yield "Mean precisions over the bootstrap draws", "–", numbers(boot.precision()["mean"])
    yield from printed("Table 3", TABLE_3, fit.precision_by_quintile())

    fits = {"spline": fit, "auto": automatic}
    fits |= {name: paper_model(path, f"pisa2015_{name}").fit() for name in ("updated", "baseline")}
    risks = bs.compare(fits)
    for name, theirs in (
        ("spline", "4.06 (0.03)"),
        ("updated", "4.77 (0.15)"),
        ("baseline", "5.17 (0.16)"),
        ("auto", "–"),
    ):
        yield (
            f"Five-fold risk (SE), {name}",
            theirs,
            "{:.3f} ({:.3f})".format(*risks.loc[name, ["risk", "se"]]),
        )
    yield "Baseline: correlation", "0.06", numbers(fits["baseline"].correlation()["estimate"], 3)
    yield "Updated: η²", "0.43", numbers(fits["updated"].eta2()["estimate"], 3)
    yield "Updated: η² at each optimum found", "–", numbers(fits["updated"].optima["eta2"], 3)
    yield "Auto: smoothing; η²", "–", f"{weights(automatic)}; {automatic.eta2()['estimate']:.3f}"
    costs = [
        paper_model(path, smoothing=rule).fit(starts=1, workers=1).seconds["fit"] for rule in ("auto", "cv")
    ]
    yield "Auto: cost over that of cv, one start, one core", "–", numbers(costs[0] / costs[1])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path)
    path = parser.parse_args().data
    try:
        with bs.show_progress():
            rows = [*initial(path), *final(path)]
    except bs.InputError as error:
        parser.error(str(error))
    print(markdown(pd.DataFrame(rows, columns=["Quantity", "Paper", "Ours"])))


if __name__ == "__main__":
    main()
