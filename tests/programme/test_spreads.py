"""The tests of persons, where persons differ in how evenly they work."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayes_spfa as bs
from bayes_spfa._analysis.conduct.spreads import Residuals, Spreads
from bayes_spfa._api.simulate import Truth
from benchmarks.person_fit import unevenly
from benchmarks.truths import Graded

pytestmark = pytest.mark.filterwarnings("ignore::bayes_spfa.DataWarning")

HEAVY, LOG_SD, FITTED, NEW = Graded(24, "normal"), 0.3, 1200, 4000


def fitted(frame, **keys):
    data = bs.read_data(frame, responses="y_*", times="t_*", **keys)
    return bs.Model(data, pacing=False, basis=6).fit(starts=1)


def assert_level(p_values, level=0.05, fitted_persons=FITTED):
    """The null is learnt, so the fitted persons' sampling error counts beside that of the tested ones."""
    error = 3 * np.sqrt(level * (1 - level) * (1 / fitted_persons + 1 / p_values.count()))
    assert (p_values.dropna() <= level).mean() == pytest.approx(level, abs=error)


@pytest.fixture(scope="module")
def fit():
    """The first 60 of its persons take a fifth of the time on a third of the items."""
    return fitted(unevenly(HEAVY, FITTED, np.random.default_rng(0), LOG_SD, hasty=0.05))


@pytest.fixture(scope="module")
def honest():
    return unevenly(HEAVY, NEW, np.random.default_rng(1), LOG_SD)


def test_uneven_persons_keep_the_level_and_hasty_ones_are_found(fit, honest):
    p_values = fit.person_fit(honest)["times_p_value"]
    assert_level(p_values)
    assert (p_values <= 0.01).mean() <= 0.02
    assert (fit.person_fit()["times_p_value"][:60] <= 0.01).mean() > 0.5


def test_the_spread_is_reported_and_hasty_persons_do_not_widen_it(fit, honest):
    table = fit.person_fit(honest)
    sampling_variance = 1 / 23  # of a person's log spread, at most twice that under normal errors
    error = 3 * (LOG_SD**2 + sampling_variance) / (LOG_SD * np.sqrt(2 * FITTED))
    assert table.attrs["spread_log_sd"] == pytest.approx(LOG_SD, abs=error)
    assert f"a log SD of {table.attrs['spread_log_sd']:.2f}" in table.attrs["note"]
    estimates, truths = np.log(table["time_spread"].to_numpy()), np.log(honest["true_spread"].to_numpy())
    assert np.std(estimates - truths) < (1 / LOG_SD**2 + 1 / sampling_variance) ** -0.5


@pytest.mark.parametrize("start", [0.0, 0.2, 0.6])
def test_the_search_for_the_log_sd_does_not_stick_at_zero(start):
    rng = np.random.default_rng(0)
    values = np.exp(rng.normal(0, 0.13, (1500, 1))) * rng.standard_t(3, (1500, 60)) / 3**0.5
    counts = Residuals.of(values.ravel(), np.arange(1500).repeat(60), np.full(1500, 59.0)).counts()
    error = 3 * (0.13**2 + 1 / 60) / (0.13 * np.sqrt(2 * 1500))
    assert Spreads(start).refitted(counts, np.ones(1500)).log_sd == pytest.approx(0.13, abs=error)


def test_a_persons_results_do_not_depend_on_their_batch(fit, honest):
    hasty = unevenly(HEAVY, 200, np.random.default_rng(2), LOG_SD, hasty=1)
    alone, among = honest[:3], pd.concat([honest[:3], hasty], ignore_index=True)
    for table_of in (fit.person_fit, fit.residuals, lambda new: fit.rushing(new=new)[["times_z"]]):
        np.testing.assert_allclose(table_of(alone), table_of(among)[:3], atol=1e-8)


def test_the_other_tests_hold_for_even_and_for_uneven_persons(honest):
    """In the model's SDs, the residuals of the wider half are 1.4 times those of the other."""
    fit, late = fitted(unevenly(HEAVY, FITTED, np.random.default_rng(3), LOG_SD)), HEAVY.names[-8:]
    early = fit.person_fit(honest.assign(**{f"t_{name}": np.nan for name in late}))
    is_wide = early["time_spread"].to_numpy() > 1
    tables = fit.preknowledge(late, honest), fit.rushing(late=late, new=honest)
    for table in tables:
        assert_level(table["times_p_value"])
    for z in (*(table["times_z"] for table in tables), fit.residuals(honest)[f"{late[0]}:time"]):
        sizes = [np.log(z[half].abs().mean()) for half in (is_wide, ~is_wide)]
        assert sizes[0] == pytest.approx(sizes[1], abs=3 * np.sqrt(4 / NEW + 1 / FITTED))


def test_skewed_times_do_not_make_uneven_persons_look_quick():
    """The model misjudges the slowness of someone whose skewed times spread widely, which a long set shows.

    What can be allowed for is the spread that the person's other times show.
    """
    truth, rng = Truth(60, "normal"), np.random.default_rng(0)
    columns = [f"t_{name}" for name in truth.names]

    def drawn(persons):
        frame, spreads = truth.draw(persons, rng), np.exp(rng.normal(0, LOG_SD, (persons, 1)))
        errors = 0.1 * spreads * (rng.gamma(3, size=(persons, 60)) - 3)
        frame[columns] = 10 ** (truth.mean_log_seconds(frame["true_slowness"].to_numpy()) + errors)
        return frame, np.log(errors[:, 1::2].std(axis=1))

    fit, (new, log_spreads) = fitted(drawn(600)[0]), drawn(2000)
    z = fit.preknowledge(truth.names[::2], new)["times_z"]
    assert abs(np.corrcoef(z, log_spreads)[0, 1]) < 3 * np.sqrt(1 / 600 + 1 / 2000)


def test_times_that_were_too_short_to_be_fitted_still_count():
    frame = unevenly(HEAVY, 600, np.random.default_rng(0), 0.2)
    leaked = HEAVY.names[::3]
    frame.loc[:29, [f"t_{name}" for name in leaked]] = 1.5
    fit = fitted(frame, rapid=2)
    assert fit.data.times.per_person[:30].max() == 16
    for table in (fit.person_fit(), fit.preknowledge(leaked), fit.rushing(late=leaked)):
        assert (table["times_p_value"][:30] <= 0.01).mean() > 0.9
    assert (fit.residuals()[f"{leaked[0]}:time"][:30] < -2).all()
    np.testing.assert_allclose(fit.person_fit(frame[:30]), fit.person_fit()[:30], atol=1e-8)


def test_a_few_strays_are_flagged_only_where_they_are_rare(fit):
    def skipping(persons, share, seed):
        rng = np.random.default_rng(seed)
        frame = unevenly(HEAVY, persons, rng, 0.2)
        skips = (rng.random((persons, 24)) < 0.1) & (np.arange(persons) < share * persons)[:, None]
        frame[[f"t_{name}" for name in HEAVY.names]] /= np.where(skips, 10, 1)
        return frame

    common, new = fitted(skipping(FITTED, 0.2, 0)), skipping(NEW, 0.2, 1)
    assert_level(common.person_fit(new)["times_p_value"], 0.01)
    assert (fit.person_fit(new)["times_p_value"] <= 0.01).mean() > 0.04
    hasty = unevenly(HEAVY, 300, np.random.default_rng(2), 0.2, hasty=1)
    assert (common.person_fit(hasty)["times_p_value"] <= 0.01).mean() > 0.5


def test_time_outs_are_not_taken_for_even_work():
    """A third of the times reach the limit."""
    frames = [bs.simulate(persons, 12, seed=seed) for seed, persons in enumerate((FITTED, NEW))]
    first, new = (frame.assign(**frame.filter(like="t_Q").clip(upper=90)) for frame in frames)
    table = fitted(first, time_limit=90).person_fit(new)
    assert table.attrs["spread_log_sd"] < 0.13
    assert_level(table["times_p_value"])


def test_one_time_tells_nothing_of_a_spread(fit, honest):
    frame = honest[:3].copy()
    frame.loc[0, [f"t_{name}" for name in HEAVY.names]] = np.nan
    frame.loc[1, [f"t_{name}" for name in HEAVY.names[1:]]] = np.nan
    frame.loc[2, [f"t_{name}" for name in HEAVY.names[2:]]] = np.nan
    assert fit.person_fit(frame).notna().sum(axis=1).tolist() == [2, 2, 5]
    assert fit.person_fit(frame[:2])["time_spread"].isna().all()


def test_a_long_test_allows_for_persons_who_answer_less_consistently():
    """Their slopes differ by a log SD of 0.25, at which the plain test flags 5% at the 1% level."""
    rng = np.random.default_rng(0)
    slopes, abilities = 1.5 * np.exp(rng.normal(0, 0.25, (1000, 1))), rng.normal(size=(1000, 1))
    answers = rng.random((1000, 120)) < expit(slopes * (abilities - np.linspace(-2, 2, 120)))
    answers[:20] = rng.random((20, 120)) < 0.5
    fit = bs.Model(bs.read_data(responses=answers.astype(int)), family="baseline").fit(starts=1)
    is_flagged = fit.person_fit()["responses_p_value"] <= 0.01
    assert is_flagged[20:].mean() < 0.01 + 3 * np.sqrt(0.01 / 980)
    assert is_flagged[:20].mean() > 0.9
