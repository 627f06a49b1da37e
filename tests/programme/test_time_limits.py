"""Total time, speededness, and the data report's pile."""

import numpy as np
import pandas as pd
import pytest

import bayes_spfa as bs
from benchmarks.programme import factors, read, taken
from tests.helpers import everything, ignoring
from tests.programme.conftest import PACED, USUAL, sitting


@pytest.mark.parametrize("count", [2, 20])
def test_the_total_time_is_that_of_brute_force(usual, count):
    persons = usual.simulate(100_000, seed=1)
    totals = persons.filter(like=":time").iloc[:, :count].sum(axis=1)
    limit, fifths = totals.quantile(0.8), pd.qcut(persons["true_ability"], 5, labels=False)
    table = usual.testing_time(USUAL.names[:count], limit, shares=[0.5, 0.975])
    assert table["level"].tolist() == ["all", *(f"fifth {k}" for k in range(1, 6))]
    assert table["out_of_time"][0] == pytest.approx(0.2, abs=0.01)
    np.testing.assert_allclose(table["out_of_time"][1:], (totals > limit).groupby(fifths).mean(), atol=0.03)
    assert [(totals <= table[name][0]).mean() for name in ("time_50", "time_97.5")] == pytest.approx(
        [0.5, 0.975], abs=0.01
    )
    observed = sitting(USUAL, 3000, 0).filter(like="t_").iloc[:, :count].sum(axis=1)
    assert table["out_of_time_observed"][0] == pytest.approx((observed > limit).mean())


def test_it_keeps_pacing_and_has_intervals_as_wide_as_sampling_makes_them(paced):
    totals = paced.simulate(50_000, seed=1).filter(like=":time").iloc[:, :3].sum(axis=1)
    row = paced.laplace(40).testing_time("Q01..Q03", totals.median()).iloc[0]
    assert row["out_of_time"] == pytest.approx(0.5, abs=4 * 0.5 / np.sqrt(50_000))
    assert 0.5 < (row["out_of_time_upper"] - row["out_of_time_lower"]) / (2 * 1.645 * 0.5 / 800**0.5) < 1.2


def test_groups_limits_and_dependence_count():
    fit = everything().fit()
    table = fit.testing_time(limit=200).set_index("level")
    groups = table[table["by"] == "group"]
    assert list(groups.index) == list(fit.data.recipe.groups)
    np.testing.assert_allclose(groups["time_50"], groups["time_50_observed"], rtol=0.06)
    assert fit.testing_time("Q01", shares=0.999)["time_99.9"][0] == pytest.approx(90, rel=0.02)
    assert fit.speededness(late="Q04")["level"].tolist()[-3:] == list(groups.index)
    assert fit.residuals().std().tolist() == pytest.approx([1] * 8, abs=0.1)


@pytest.mark.parametrize("family", ["auto", "baseline"])
def test_an_overnight_time_moves_no_total_time(family):
    """One person of 500 may move a share by 0.002, and the others' figures by about as much of themselves. The rest
    of each tolerance is four Monte Carlo errors of a difference between two runs of 200,000 persons."""
    frame, names = sitting(USUAL, 500, 0), USUAL.names[:8]
    limit = frame[[f"t_{name}" for name in names]].sum(axis=1).quantile(0.85)
    overnight = frame.assign(t_Q02=frame["t_Q02"].mask(frame.index == 3, 86_400))
    clean, stray = (
        bs.Model(read(times, names), family=family, pacing=False).fit(starts=1).testing_time(limit=limit)
        for times in (frame, overnight)
    )
    assert stray["out_of_time"][0] == pytest.approx(clean["out_of_time"][0], abs=0.002 + 0.0045)
    seconds = ["mean", "time_5", "time_50", "time_95"]
    np.testing.assert_allclose(stray[seconds][:1], clean[seconds][:1], rtol=0.002 + 0.01)
    assert stray["sd"][0] == pytest.approx(clean["sd"][0], rel=0.03)  # one person at 4 SDs adds 1.6%
    assert ("1 time of 'Q02'" in stray.attrs["note"], "note" in clean.attrs) == (True, False)


@pytest.mark.parametrize(
    ("keys", "message"), [({"limit": -1}, "in seconds"), ({"shares": 95}, "between 0 and 1")]
)
def test_a_bad_limit_is_refused(usual, keys, message):
    with pytest.raises(bs.InputError, match=message):
        usual.testing_time(**keys)


def test_a_test_that_is_not_speeded_keeps_the_level(usual, paced):
    for fit, truth in ((usual, USUAL), (paced, PACED)):
        assert fit.speededness()["p_value"][0] > 0.05
        with ignoring(bs.DataWarning):
            assert (fit.rushing(new=sitting(truth, 5000, 7))["p_value"] <= 0.05).mean() < 0.06


def test_those_who_rushed_are_found():
    """A third of the slowest fifth guess at the last five items, which stand first in the file."""
    rng = np.random.default_rng(0)
    at = factors(USUAL, 1000, rng)
    rushed = np.outer((at[1] > 0.84) & (rng.random(1000) < 1 / 3), np.arange(20) < 5)
    fit = bs.Model(read(taken(USUAL, at, rng, -5 * rushed, 0.4**rushed), USUAL.names), family="baseline").fit(
        starts=1
    )
    table = fit.speededness("Q20..Q01", 0.25)
    pd.testing.assert_frame_equal(table.iloc[:, :4], fit.speededness(late="Q01..Q05").iloc[:, :4])
    p_values = table.set_index(["by", "level"])["p_value"]
    assert (
        max(p_values["all", "all"], p_values["time", "fifth 5"]) < 1e-3 < 0.05 < p_values["time", "fifth 1"]
    )
    flagged = fit.rushing("Q20..Q01", 0.25)["p_value"].to_numpy() <= 0.01
    assert (flagged[rushed[:, 0]].mean() > 0.6, flagged[~rushed[:, 0]].mean() < 0.02) == (True, True)
    assert "order of the columns" in fit.speededness().attrs["note"]


def test_a_booklet_design_needs_its_order():
    frame = bs.simulate(600, 18)
    for k in range(18):
        frame.loc[(k // 3 - frame.index) % 6 > 1, [f"y_Q{k + 1:02}", f"t_Q{k + 1:02}"]] = np.nan
    fit = bs.Model(bs.read_data(frame, responses="y_*", times="t_*"), family="baseline").fit(starts=1)
    with pytest.raises(bs.InputError, match="Give order"):
        fit.speededness()
    assert fit.speededness("*")["n"][0] == 600
    with pytest.raises(bs.InputError, match="No person in the data has all"):
        fit.classification(total=9)


def piles(frame):
    report = read(frame, USUAL.names).report
    return report["message"][report["kind"] == "piled_totals"].tolist()


def test_the_data_report_notices_a_pile_of_total_times():
    assert not any(piles(sitting(USUAL, persons, seed)) for persons in (60, 5000) for seed in range(3))
    frame = sitting(USUAL, 1000, 0)
    times = frame.filter(like="t_")
    limits = np.where(np.arange(1000) < 20, np.inf, 1800)  # a few have extra time
    frame[times.columns] = times.mul(np.minimum(limits / times.sum(axis=1), 1), axis=0)
    assert "pile up below 30 minutes" in piles(frame)[0]
    frame.loc[30, "t_Q02"] = 86_400
    assert "pile up below 30 minutes" in piles(frame)[0]


def test_covariates_have_no_part_in_the_fifths_by_ability():
    frame = bs.simulate(400, 6)
    frame["grade"] = frame["true_ability"] + np.random.default_rng(0).normal(size=400)
    data = bs.read_data(frame, responses="y_*", times="t_*", covariates="grade")
    fit = bs.Model(data, family="baseline").fit()
    with ignoring(bs.DataWarning):
        early = fit.scores(frame.drop(columns=["y_Q06", "t_Q06"]))["ability_responses_only"]
    fifths = np.quantile(early, [0.2, 0.4, 0.6, 0.8]).searchsorted(early)
    assert fit.speededness().query("by == 'ability'")["n"].tolist() == np.bincount(fifths).tolist()
