"""Results about an item as people take it, on a simulated test of easy items whose wrong answers take longer."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import bayes_spfa as bs

PERSONS, ITEMS, SLOPE = 2000, 10, 0.3
#: Of the log time, for a wrong answer and a right one.
SHIFTS, SDS = np.log([1.6, 1.0]), np.array([0.5, 0.35])


@pytest.fixture(scope="module")
def truth():
    rng = np.random.default_rng(0)
    ability, other = rng.normal(size=(2, PERSONS, 1))
    slowness = 0.5 * ability + 0.75**0.5 * other
    right = 1 * (rng.logistic(size=(PERSONS, ITEMS)) < 1.2 * (ability - np.linspace(-2.5, -1, ITEMS)))
    logs = np.log(30) + SLOPE * slowness + SHIFTS[right] + SDS[right] * rng.normal(size=right.shape)
    return ability[:, 0], slowness[:, 0], right, logs


@pytest.fixture(scope="module", params=["spline", "baseline"])
def fit(truth, request):
    *_, right, logs = truth
    frame = pd.DataFrame(right).add_prefix("y_").join(pd.DataFrame(np.exp(logs)).add_prefix("t_"))
    data = bs.read_data(frame, responses="y_*", times="t_*")
    return bs.Model(data, dependent="all", family=request.param, pacing=False).fit(starts=1)


def test_an_items_time_is_the_regression_of_all_its_times_on_slowness(fit, truth):
    """Midway between the answers the typical time would be 15% longer, and the slope 0.03 steeper."""
    _, slowness, _, logs = truth
    slopes, intercepts = np.polyfit(slowness, logs, 1)
    items, error = fit.items(), 0.42 / np.sqrt(PERSONS)
    # The scale of slowness is that of these persons, whose mean and SD are not quite 0 and 1.
    typical = intercepts + slopes * slowness.mean()
    np.testing.assert_allclose(np.log(items["typical_time"]), typical, atol=4 * error)
    assert items["time_discrimination"].mean() == pytest.approx(slopes.mean() * slowness.std(), abs=error)
    spreads = (logs - intercepts - np.outer(slowness, slopes)).std(axis=0)
    np.testing.assert_allclose(items["time_residual_sd"], spreads, atol=3 * error)
    curves = fit.time_curves([0], scale="seconds")["estimate"].squeeze()
    np.testing.assert_allclose(curves, items["typical_time"], rtol=1e-10)


def test_the_information_of_the_times_is_that_of_the_answers_given(fit, truth):
    """That of the central versions is a fifth lower. The slopes' errors make it uncertain by about 4%."""
    information = fit.information([0], factor="slowness")["test_estimate"].item()
    assert information == pytest.approx((SLOPE**2 / SDS[truth[2]] ** 2).sum(axis=1).mean(), rel=0.12)


def test_the_times_explain_what_they_would_without_the_dependence(fit, truth):
    ability, _, right, logs = truth
    expected = np.corrcoef(ability, (logs - SHIFTS[right]).mean(axis=1))[0, 1] ** 2
    explained = fit.variance_explained().set_index("source")["estimate"]
    assert explained["times"] == pytest.approx(expected, abs=3 * 0.017)  # the error that the responses add
    reliability = fit.reliability()["slowness"]
    assert explained["times"] / explained["slowness"] == pytest.approx(reliability, abs=0.05)


def test_all_ratios_fit_in_one_panel(fit, truth):
    (panel,) = bs.plots.dependence(fit, against="difficulty", ax=Figure())
    difficulty, ratio = panel.lines[-1].get_data()
    np.testing.assert_allclose(ratio, fit.dependence()["estimate"])
    np.testing.assert_allclose(difficulty, 1 - truth[2].mean(axis=0), atol=0.003)
