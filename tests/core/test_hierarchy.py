"""Items that learn from each other, with no setting given. All data but Canada's and the exam's are simulated."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import skew, spearmanr

import bayes_spfa as bs
from benchmarks.item_features import ITEMS, LAWS, PILOTS, answers, item_bank, with_log_times
from tests.core.test_default_answers import likert
from tests.helpers import frame_of, ignoring, read, real_data, small_model


def assert_standard(fit):
    """The persons' pooled posterior of each factor."""
    scores = fit.scores()
    for factor in scores.columns.intersection(["slowness", "ability", "pacing"]):
        sd = np.sqrt(scores[factor].var(ddof=0) + (scores[f"{factor}_sd"] ** 2).mean())
        assert (scores[factor].mean(), sd) == pytest.approx((0, 1), abs=0.05)


@pytest.fixture(scope="module")
def long_test():
    return bs.Model(read(bs.simulate(300, 120))).fit()


@pytest.fixture(scope="module")
def bank():
    return item_bank("features", ITEMS + PILOTS, np.random.default_rng(0))


@pytest.fixture(scope="module")
def piloted(bank):
    return answers(bank, 300, np.random.default_rng(1))


def with_features(frame, bank):
    return bs.read_data(frame, responses="y_*", times="t_*", item_data=bank.drop(columns=list(LAWS)))


def test_laplace_draws_of_a_long_test_keep_the_scale(long_test):
    assert_standard(long_test.laplace(100))


@pytest.mark.slow
def test_so_do_those_of_nuts(long_test):
    with ignoring(bs.ConvergenceWarning):
        assert_standard(long_test.sample(50, chains=1, tune=60))


@pytest.mark.slow
def test_so_do_those_of_300_candidates(shared):
    frame, items = pd.read_csv(shared / "data" / "licensure.csv.gz")[:300], range(1, 171)
    with ignoring(bs.DataWarning):
        data = bs.read_data(frame, responses=[f"iraw.{k}" for k in items], times=[f"idur.{k}" for k in items])
    assert_standard(bs.Model(data).fit().laplace(100))


@pytest.mark.parametrize("seed", range(2))
def test_a_bend_that_all_items_share_does_not_skew_the_factors(seed):
    """With a prior for each item alone the skew is about −0.8, and with the mean and variance alone held, −0.3."""
    fit = bs.Model(read(bs.simulate(300, 60, seed=seed))).fit()
    for result in (fit, fit.laplace(50)):
        assert np.abs(skew(result.scores()[["slowness", "ability"]])).max() < 0.2


def test_prior_data_sets_look_like_canadas(shared):
    idata = bs.Model(real_data(shared, "canada")).prior_predictive(200)
    spreads = idata["prior_predictive"]["total_score"].to_numpy()[0].std(axis=1)
    assert 0.1 < (spreads > idata["observed_data"]["total_score"].to_numpy().std()).mean() < 0.9
    assert 0.05 < np.median(idata["prior"]["eta2"]) < 0.35


def test_prior_draws_have_the_priors_density(bank, piloted):
    """Twice the drop in the log-density is χ²."""
    posterior, rng = (
        small_model(with_features(piloted, bank), basis=4).fit()._posterior,
        np.random.default_rng(0),
    )
    prior, size, posterior = (
        posterior.objective().prior,
        posterior.structure.size,
        replace(posterior, random_smoothing=()),
    )
    drops = [-2 * prior.evaluate(posterior.prior_draw(rng)[0])[0] for _ in range(100)]
    assert np.mean(drops) == pytest.approx(size, abs=4 * np.sqrt(2 * size / 100))


def test_pilot_items_gain_from_the_others(bank, piloted):
    """Ten items are too few to show what features add, which the benchmark measures."""
    plain, true = (
        bs.read_data(piloted, responses="y_*", times="t_*"),
        bank.set_index("item")[list(LAWS)][ITEMS:],
    )
    models = bs.Model(plain, family="baseline"), bs.Model(plain), bs.Model(with_features(piloted, bank))
    alone, pooled, featured = (
        ((with_log_times(model.fit().items())[true.columns][ITEMS:] - true) ** 2).mean() for model in models
    )
    slopes = ["discrimination", "time_discrimination"]
    assert (pooled[slopes] < alone[slopes]).all()
    assert max((featured / alone).mean(), (pooled / alone).mean()) < 0.75


@pytest.mark.parametrize("family", ["baseline", {"responses": "rasch"}, {"responses": "graded"}], ids=str)
def test_features_enter_parametric_models_too(bank, piloted, family, tmp_path):
    fit = bs.Model(with_features(piloted, bank), family=family, basis=5).fit(starts=1)
    assert fit.converged
    assert {"responses_level", "times_level"} <= set(fit.smoothing)
    assert spearmanr(fit.items()["difficulty"][ITEMS:], bank["difficulty"][ITEMS:])[0] > 0.7
    fit.save(tmp_path)
    assert (
        bs.load(tmp_path)._refit.objective()(fit._refit.start).value
        == fit._refit.objective()(fit._refit.start).value
    )


def test_without_features_parametric_items_and_the_papers_are_not_pooled(uniform_pml):
    assert not uniform_pml._structure.layers
    assert not small_model(family="baseline")._structure.layers


def test_the_bootstrap_is_as_wide_as_the_posterior_where_items_are_shrunk():
    rng = np.random.default_rng(0)
    frame = answers(item_bank("useless", 20, rng), 150, rng)
    fit = bs.Model(bs.read_data(frame, responses="y_*")).fit()
    tables = fit.bootstrap(100, workers=1).items(), fit.laplace(400).items()
    resampled, posterior = ((t["discrimination_upper"] - t["discrimination_lower"]).mean() for t in tables)
    assert resampled == pytest.approx(posterior, rel=0.15)


def test_the_categories_of_rating_items_share_a_curve_unless_they_are_freed():
    frame, trait = likert(style=1.0)
    data, of_total = bs.read_data(frame, responses="Q*"), spearmanr(frame.sum(axis=1), trait)[0]
    default, freed = (
        spearmanr(bs.Model(data, smoothing=smoothing).fit().scores()["ability"], trait)[0]
        for smoothing in ("auto", {"responses_partial_credit": "auto"})
    )
    assert freed < of_total - 0.02 < default


def test_among_binary_items_the_data_choose_how_far_they_do():
    assert "responses_partial_credit" in small_model(read(frame_of())).fit()._chosen_smoothing


@pytest.mark.parametrize("mean", [-2, 2])
def test_a_population_far_from_its_anchors_keeps_its_spread(mean):
    """The times are exactly log-normal. The samples are so large that chance moves the SD by under 0.02."""
    rng, items = np.random.default_rng(0), np.arange(12)

    def sitting(persons, mean):
        logs = (0.3 + 0.08 * np.cos(2 * items)) * rng.normal(mean, 1, (persons, 1))
        logs += 3.5 + 0.5 * np.sin(items) + (0.4 + 0.08 * np.sin(3 * items)) * rng.normal(size=logs.shape)
        return bs.read_data(pd.DataFrame(np.exp(logs)).add_prefix("t_Q"), times="t_*")

    earlier = bs.Model(sitting(15_000, 0)).fit()
    with ignoring(bs.DataWarning):
        fit = bs.Model(later := sitting(6000, mean), anchors=earlier).fit()
    assert fit.population()[["mean", "sd"]].iloc[0].tolist() == pytest.approx([mean, 1], abs=0.1)
    assert len(fit._refit.sample.times.value) < len(fit.data.times.value) == len(later.times.value)
