"""The test against no relation, and that every reported number has its error or no column for one."""

import numpy as np
import pandas as pd
import pytest

import bayes_spfa as bs
from bayes_spfa._report.answers import _strength
from benchmarks import intervals
from benchmarks.surveys import two_groups
from tests.helpers import ignoring


def model_of(frame, family="auto", **keys):
    return bs.Model(bs.read_data(frame, responses="y_*", times="t_*", **keys), family=family)


@pytest.fixture(scope="module")
def penalized():
    return model_of(bs.simulate(400, 6)).fit()


@pytest.fixture(scope="module")
def drawn(penalized):
    return penalized.laplace(100)


def test_without_a_relation_the_estimate_is_small_and_the_test_keeps_its_level():
    frames = (bs.simulate(150, 8, relation="independent", seed=seed) for seed in range(20))
    table = pd.DataFrame(model_of(frame).fit().laplace(40).eta2() for frame in frames)
    assert table["estimate"].mean() <= 0.025
    assert (table["p_value"] <= 0.05).sum() <= 3  # which a test of that level passes in 98%
    assert ((table["lower"] == 0) >= (table["p_value"] > 0.1)).all()
    assert table.eval("lower <= estimate <= upper").all()


def test_an_arch_is_found_even_by_a_model_that_has_only_a_line():
    eta2 = model_of(bs.simulate(400, 6).query("true_slowness > -1.4"), "baseline").fit().eta2()
    assert eta2["estimate"] < 0.1
    assert eta2["p_value"] < 1e-4


@pytest.mark.parametrize(
    ("numbers", "verdict"),
    [
        ((0.27, 0.0, 0.4, 0.3), "The data show no relation, though slowness may explain up to 40%"),
        ((0.27, 0.05, 0.4, 0.01), "Weakly to strongly: slowness explains 27%"),
        ((0.4, 0.3, 0.5, 0.0), "Strongly: "),
        ((0.4, np.nan, np.nan, 0.0), "They are related: "),
    ],
)
def test_the_verdict_follows_the_interval(numbers, verdict):
    assert _strength(*numbers).startswith(verdict)


def test_a_penalized_fit_has_no_empty_columns(penalized):
    names = "summary eta2 correlation items variance_explained precision testing_time ability_given_slowness"
    for result in (
        *(getattr(penalized, name)() for name in names.split()),
        penalized.classification(total=3),
    ):
        table = result.to_dataframe() if hasattr(result, "data_vars") else result
        assert pd.notna(table if table.ndim == 1 else table.iloc[0]).all()


def test_with_draws_every_estimate_lies_in_an_interval(drawn):
    summary = drawn.summary().drop(["loglik", "penalized_loglik"])
    assert summary.eval("lower < estimate < upper").all()
    for table in (
        drawn.precision(),
        drawn.precision_by_quintile(),
        drawn.classification(0.0),
        drawn.classification(total=3),
    ):
        labels = table.index if table.ndim == 1 else table.columns
        for name in (name for name in labels if not name.endswith(("_lower", "_upper"))):
            assert np.all((table[f"{name}_lower"] <= table[name]) & (table[name] <= table[f"{name}_upper"]))


def test_a_pass_rate_has_the_binomial_error(drawn):
    rate, lower, upper = drawn.classification(total=3)[
        ["share_above", "share_above_lower", "share_above_upper"]
    ]
    assert upper - lower == pytest.approx(2 * 1.645 * np.sqrt(rate * (1 - rate) / 400), rel=0.25)


def test_the_default_posterior_samples_the_smoothing(penalized, drawn):
    with ignoring(bs.ConvergenceWarning):
        posterior = penalized.sample(200, chains=2, tune=60, workers=1)
    assert {"smoothing_sd_copula", "smoothing_sd_times", "smoothing_sd_responses"} <= set(
        posterior._draws.variables
    )
    sampled, normal = (fit.summary().filter(like="smoothing_", axis=0) for fit in (posterior, drawn))
    assert sampled.eval("lower < upper").all()
    # Six items' levels determine their SD well, so both ways give much the same interval.
    ends = "smoothing_responses_level", ["lower", "upper"]
    np.testing.assert_allclose(
        *(np.log(table.loc[ends].to_numpy(float)) for table in (sampled, normal)), atol=0.7
    )


def test_a_gap_between_large_groups_is_that_of_the_regression():
    frame = two_groups(intervals.SURVEYED, 0.2, np.random.default_rng(0))
    gap, slope = (
        model_of(frame, group="group").fit().contrasts(),
        model_of(frame, covariates="group").fit().regression(),
    )
    gap, slope = gap.query("factor == 'ability'").iloc[0], slope.query("factor == 'ability'").iloc[0]
    assert -gap["estimate"] == pytest.approx(slope["estimate"], abs=0.01)
    assert gap["se"] == pytest.approx(slope["se"], rel=0.05)
    assert gap["se"] > np.sqrt(2 / 300)  # which perfect measurement would give


def test_only_small_groups_are_shrunk():
    frame = bs.simulate(600, 8).assign(group=np.r_[np.arange(200) // 5, np.repeat([40, 41], 200)])
    fit = model_of(frame, "baseline", group="group").fit()
    means, scores = (
        fit.groups()["ability_mean"],
        fit.scores()["ability"].groupby(frame["group"].to_numpy()).mean(),
    )
    assert means[:40].std() < 0.6 * scores[:40].std()
    assert (fit.groups()["ability_mean_se"][40:] > np.sqrt(1 / 200 - 1 / 600)).all()
