"""The observed association, and each person's log-likelihood."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import bayes_spfa as bs
from bayes_spfa._report import answers
from tests.helpers import frame_of, ignoring, read


@pytest.fixture(scope="module")
def frame():
    return bs.simulate(2000, 8)


@pytest.fixture(scope="module")
def fit(frame):
    return bs.Model(read(frame), basis=7).fit()


def test_the_observed_means_are_the_plain_ones(frame, fit):
    logs, score = np.log(frame.filter(like="t_Q")).mean(axis=1), frame.filter(like="y_Q").mean(axis=1)
    tenths, table = pd.qcut(logs, 10, labels=False), fit.observed_association(20)
    assert table["n"].tolist() == [200] * 10
    np.testing.assert_allclose(table["observed"], score.groupby(tenths).mean())
    np.testing.assert_allclose(table["time"], np.exp(logs.groupby(tenths).mean()))


def test_under_the_true_model_they_follow_the_band_and_the_headline_stands(fit):
    table = fit.observed_association(200, level=0.99)
    assert table["observed"].between(table["lower"], table["upper"]).all()
    assert np.ptp(table["expected"]) > 2 * (table["upper"] - table["lower"]).max()
    assert not fit.notes
    assert answers._association(fit)[0].startswith("They are related")
    assert answers._association(fit.laplace(40))[0].startswith("Strongly")


def test_booklets_of_unequal_difficulty_and_length_make_no_association():
    frame = bs.simulate(2000, 8, relation="independent")
    easy = frame.filter(like="y_Q").mean().sort_values().index.str[2:]
    frame[[f"t_{item}" for item in easy[4:]]] *= 5
    for rows, items in ((frame.index < 1000, easy[:3]), (frame.index >= 1000, easy[5:])):
        frame.loc[rows, [f"{kind}_{item}" for item in items for kind in "yt"]] = np.nan
    fit = bs.Model(read(frame), family="baseline").fit()
    assert fit._support.observed < 0.01


def test_an_eta2_that_comes_from_where_the_time_is_spent_is_not_called_strong():
    """The able dwell on half of the items and hurry over the others, and take no longer in all."""
    frame, rng = bs.simulate(2000, 8, relation="independent"), np.random.default_rng(0)
    level, pace = rng.normal(size=(2000, 1)), frame[["true_ability"]].to_numpy()
    logs = 4 + 0.15 * level + pace * np.tile([0.4, 0.4, 0.4, -1.2], 2) * 0.5 + rng.normal(0, 0.3, (2000, 8))
    frame[list(frame.filter(like="t_Q"))] = np.exp(logs)
    with ignoring(bs.DataWarning):
        fit, default = (bs.Model(read(frame), basis=7, pacing=own).fit() for own in (False, "auto"))
    assert default.eta2()["estimate"] < 0.05
    assert fit.eta2()["estimate"] > 0.25
    assert any("far above" in note for note in fit.notes)
    assert "far above" in fit.summary().loc["eta2", "note"]
    verdict = answers._association(fit)[0]
    assert "They are related" not in verdict
    assert "supports only about 0.0" in verdict


def test_the_log_likelihood_sums_to_the_fits_and_new_persons_get_the_same(pml):
    found = pml.log_likelihood()
    assert found.index.equals(pml.data.ids)
    assert found.sum() == pytest.approx(pml.loglik)
    pd.testing.assert_series_equal(pml.log_likelihood(frame_of()[:20]), found[:20])
    pd.testing.assert_series_equal(pml.laplace(5).log_likelihood(), found)


def test_the_chances_of_all_response_patterns_sum_to_one(pml):
    patterns = pd.MultiIndex.from_product([range(2), range(3), range(2), range(2)]).to_frame(index=False)
    patterns = patterns.set_axis([f"y_Q0{k}" for k in range(1, 5)], axis=1).assign(id=range(24))
    with ignoring(bs.DataWarning):
        assert np.exp(pml.log_likelihood(patterns)).sum() == pytest.approx(1)


def test_a_posterior_averages_the_likelihood(posterior):
    draws = posterior.idata["log_likelihood"]["loglik"].to_numpy().reshape(posterior.n_draws, -1)
    np.testing.assert_allclose(posterior.log_likelihood(), logsumexp(draws, axis=0) - np.log(len(draws)))
