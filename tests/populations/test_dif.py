import numpy as np
import pytest

import bayes_spfa as bs
from benchmarks.surveys import TIME_RATIO, survey
from tests.helpers import read

PLANTED = ["Q02:response", "Q07:time"]


def fitted(frame, **settings):
    return bs.Model(read(frame, group="group"), **settings).fit(starts=1)


@pytest.fixture(scope="module")
def frame():
    return survey(4000, np.random.default_rng(0), dif=True)


@pytest.fixture(scope="module")
def fit(frame):
    return fitted(frame)


def test_a_difference_between_the_groups_is_no_dif():
    table = fitted(survey(2000, np.random.default_rng(0))).dif()
    assert list(table)[:6] == ["variable", "group", "rmsd", "mean_difference", "p_value", "flagged"]
    assert not table["flagged"].any()
    assert (table.query("group == 1")["p_value"] <= 0.05).sum() <= 4  # of 20: more has a chance of 0.003


def test_the_planted_variables_are_flagged_and_no_other(fit):
    table = fit.dif().query("group == 1").set_index("variable")
    assert set(table.index[table["flagged"]]) == set(PLANTED)
    assert table.loc["Q02:response", "mean_difference"] < -0.1
    assert table.loc["Q07:time", "mean_difference"] == pytest.approx(np.log(TIME_RATIO), abs=4 * 0.015)


@pytest.mark.slow
def test_flagged_variables_do_not_contaminate_the_rest(frame):
    """So much DIF makes the fit's own time curves wind, until slowness tells the groups apart."""
    frame = frame.copy()
    frame[["t_Q07", "t_Q08", "t_Q09"]] *= 1.6 ** frame[["group"]].to_numpy()
    table = fitted(frame).dif().query("group == 1 and variable.str.endswith('time')").set_index("variable")
    assert table.index[table["flagged"]].tolist() == ["Q07:time", "Q08:time", "Q09:time"]
    truth = np.log([1] * 6 + [1.6 * TIME_RATIO, 1.6, 1.6, 1])
    np.testing.assert_allclose(table["mean_difference"], truth, atol=4 * 0.015)


def test_a_large_difference_keeps_its_size(frame):
    fit = fitted(frame.assign(t_Q07=frame["t_Q07"] * 1.6 ** frame["group"]))
    seconds = fit.dif_curves([0]).sel(variable="Q07:time", group=1)
    ratio = (seconds["own"] / seconds["others"]).item()
    assert np.log(ratio) == pytest.approx(np.log(1.6 * TIME_RATIO), abs=4 * 0.015)


def test_a_free_item_no_longer_moves_the_groups(fit, frame):
    clean = fitted(survey(4000, np.random.default_rng(0)))  # the same persons
    free = fitted(frame, free=["Q02", "Q07"])
    clean_means, free_means, means = (
        own.groups()[["ability_mean", "slowness_mean"]].iloc[1] for own in (clean, free, fit)
    )
    assert ((free_means - clean_means).abs() < (means - clean_means).abs() / 2).all()
    assert free.loglik > fit.loglik + 50


def test_too_few_persons_give_no_verdict(frame):
    frame = frame[:1000].assign(group=np.where(np.arange(1000) < 5, 2, frame["group"][:1000]))
    table = fitted(frame, family="baseline").dif().query("group == 2")
    assert table["p_value"].isna().all()
    assert not table["flagged"].any()
