"""Each check keeps its level on data from the model, and fires on a violation that is planted for it."""

import numpy as np
import pandas as pd
import pytest

import bayes_spfa as bs
from tests.helpers import frame_of, ignoring, read, small_model

PERSONS = 1500


def checks_of(frame, **settings):
    data = bs.read_data(frame, responses="*:response", times="*:time", rapid="none")
    return small_model(data, **{"family": "baseline", **settings}).fit(starts=1).laplace(100).checks()


@pytest.fixture(scope="module")
def truth():
    return small_model(read(bs.simulate(PERSONS, 8, relation="normal")), family="baseline").fit(starts=1)


@pytest.fixture
def frame(truth):
    return truth.simulate(PERSONS, seed=11)


def test_levels_without_a_violation(truth):
    results = [checks_of(truth.simulate(600, seed=seed)) for seed in range(5)]
    for name in results[0]:
        tables = pd.concat([result[name].assign(run=k) for k, result in enumerate(results)])
        tests = tables.drop_duplicates(
            ["run", *{"nonlinear": ["first", "second"], "item_fit": ["item"]}.get(name, tables)]
        )
        for level, fired in ((0.01, tests["flagged"]), (0.1, tests["p_value"] <= 0.1)):
            assert fired.mean() <= level + 3 * np.sqrt(level * (1 - level) / len(tests)), name


def test_linear_dependence(frame):
    frame["Q03:time"] *= 1.8 ** frame["Q03:response"]
    flagged = checks_of(frame)["residuals"].query("flagged")
    assert flagged[["first", "second"]].to_numpy().tolist() == [["Q03:time", "Q03:response"]]
    assert flagged["p_value"].item() <= 0.01


def test_nonlinear_dependence_that_correlations_miss(frame):
    """Wrong answers come with both very short and very long times."""
    logs = np.log(frame["Q03:time"])
    residual = logs - np.polyval(np.polyfit(frame["true_slowness"], logs, 1), frame["true_slowness"])
    frame["Q03:time"] *= np.exp(residual * np.where(frame["Q03:response"] == 0, 0.4, -0.4))
    checks, pair = checks_of(frame), "first == 'Q03:time' and second == 'Q03:response'"
    assert checks["nonlinear"].query(pair)["flagged"].all()
    assert checks["residuals"].query(pair)["p_value"].item() > 0.01


def test_rapid_guesses_show_in_the_time_moments(frame):
    frame.loc[frame.index[::20], "Q05:time"] /= 8
    flagged = checks_of(frame)["times"].query("flagged and item == 'Q05'")
    assert {"skew", "kurtosis"} <= set(flagged["statistic"])


def test_a_copying_group_shows_in_the_total_score(frame):
    copied = [column for column in frame if column.endswith("response")]
    frame.loc[frame.index[:200], copied] = [1, 0, 1, 0, 1, 0, 1, 0]
    table = checks_of(frame)["total_score"].set_index("total")
    assert table.loc[4, "flagged"]
    assert table.loc[4, "observed"] > table.loc[4, "upper"]


def test_a_u_shaped_item_shows_in_item_fit_unless_splines_follow_it(frame):
    frame["Q04:response"] = (
        frame["true_ability"].abs() + np.random.default_rng(0).normal(0, 0.4, PERSONS) > 0.8
    ) * 1
    assert checks_of(frame)["item_fit"].query("item == 'Q04'")["flagged"].all()
    splines = checks_of(frame, family={"times": "lognormal"}, monotone_except="Q04")
    assert not splines["item_fit"].query("item == 'Q04'")["flagged"].any()


def test_category_proportions_fire_when_the_model_is_another_populations(truth, frame):
    """A fit reproduces its own data's proportions, so the violation is a shifted sample under the old draws."""
    from dataclasses import replace

    frame.loc[frame.index[::4], "Q06:response"] = 1
    renamed = frame.rename(
        columns=lambda c: {"response": "y_", "time": "t_"}[c.split(":")[1]] + c[:3] if ":" in c else c
    )
    with ignoring(bs.DataWarning):
        shifted = small_model(truth.data.read_new(renamed), family="baseline")
    table = replace(truth.laplace(100), model=shifted).checks()["categories"]
    assert table.query("item == 'Q06'")["flagged"].all()


def test_residuals_are_pairwise_correlations_of_the_scores(pml):
    frame = frame_of()
    table = pml.residual_correlations().set_index(["first", "second"])
    row = table.loc["Q01:time", "Q02:response"]
    assert row["observed"] == pytest.approx(np.log(frame["t_Q01"]).corr(frame["y_Q02"]))
    assert row["n"] == len(frame[["t_Q01", "y_Q02"]].dropna())
    simulated = pml.simulate(100_000)
    expected = np.log(simulated["Q01:time"]).corr(simulated["Q02:response"])
    assert row["implied"] == pytest.approx(expected, abs=4 / np.sqrt(100_000))


def test_pairs_never_seen_together_have_no_residual():
    frame = frame_of(400, 6)
    frame.loc[:199, ["y_Q01", "t_Q01"]] = frame.loc[200:, ["y_Q06", "t_Q06"]] = np.nan
    with ignoring(bs.DataWarning):
        fit = small_model(read(frame)).fit(starts=1).laplace(20)
    table = fit.residual_correlations()
    apart = table["n"] == 0
    assert apart.sum() == 4
    assert table.loc[apart, ["residual", "lower", "upper"]].isna().all(axis=None)
    assert table.loc[~apart, ["residual", "lower", "upper"]].notna().all(axis=None)
    assert len(fit.checks(20)["residuals"]) == (~apart).sum()
