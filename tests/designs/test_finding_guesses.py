"""The default rule, on simulated tests whose guesses, skips and stray times are known, and on real ones."""

import numpy as np
import pandas as pd
import pytest

import bayes_spfa as bs
from bayes_spfa._api.simulate import Truth
from bayes_spfa._data.cleaning import rapid
from benchmarks.truths import FourParameter, Graded, PartialCredit
from tests.helpers import ROOT, ignoring, read, real_data

ITEMS = 18


def drawn(truth=None, persons=1500):
    """The frame, its answers and its times, and the generator."""
    rng = np.random.default_rng(0)
    frame = (truth or Truth(ITEMS, "inverted-u")).draw(persons, rng)
    return frame, *(frame.filter(like=f"{kind}_Q").astype(float) for kind in "yt"), rng


def joined(answers, seconds):
    return pd.concat([answers, seconds], axis=1).assign(id=np.arange(len(answers)))


def hurried(frame, rng, *, with_ability=0.0, last_items=None):
    """A sixth of the persons, on a third of the items."""
    readiness = rng.normal(size=len(frame)) - with_ability * frame["true_ability"].to_numpy()
    places = np.arange(ITEMS)[::-1] if last_items else rng.random((len(frame), ITEMS)).argsort(axis=1)
    return (readiness > np.quantile(readiness, 5 / 6))[:, None] & (places < (last_items or ITEMS // 3))


def lost(data):
    """Which answers and which times are not fitted."""
    return np.isnan(data.responses.dense()), np.isnan(data.times.dense())


HONEST = {
    "as drawn": lambda y, t, rng: t,
    "wrong is quicker": lambda y, t, rng: t * np.exp(y / y.max()),
    "right is quicker where easy": lambda y, t, rng: (
        t * np.exp(-2 * y / y.max() * (y.mean(0) / y.max() - 0.5))
    ),
    "a fast group": lambda y, t, rng: t * np.where(rng.random((len(t), 1)) < 0.1, 0.15, 1),
    "a coarse clock": lambda y, t, rng: 15 * np.round(t / 15),
    "an undeclared limit": lambda y, t, rng: np.minimum(t, np.quantile(t, 0.85)),
}


@pytest.mark.parametrize("change", HONEST)
@pytest.mark.parametrize(
    ("truth", "persons"),
    [
        (Truth(ITEMS, "inverted-u"), 2000),
        (Truth(4, "normal"), 100),
        (Graded(8, ""), 300),
        (PartialCredit(10, ""), 2000),
        (FourParameter(12, "cliff", 3), 2000),
    ],
    ids=lambda value: type(value).__name__,
)
def test_an_honest_test_loses_nothing_and_hears_nothing(truth, persons, change):
    _, answers, seconds, rng = drawn(truth, persons)
    seconds[:] = HONEST[change](answers.to_numpy(), seconds.to_numpy(), rng)
    with ignoring(bs.DataWarning):
        data = read(joined(answers, seconds))
    assert not data.recipe.thresholds.exist
    assert not data.report["kind"].str.contains("rapid|short|skip").any()


@pytest.mark.parametrize(
    ("span", "chance", "who", "slower_if_right"),
    [
        ((1, 3), 0.25, {}, 1),
        ((5, 10), 0.25, {}, 1),
        ((1, 3), 0.5, {}, 1),
        ((1, 3), 0.25, {"last_items": 2}, 1),
        ((1, 3), 0.25, {"with_ability": 1.0}, 1),
        ((1, 3), 0.25, {}, 2),
    ],
    ids=str,
)
def test_guesses_are_found(span, chance, who, slower_if_right):
    frame, answers, seconds, rng = drawn()
    guessed = hurried(frame, rng, **who)
    seconds = (seconds * slower_if_right ** answers.to_numpy()).mask(
        guessed, rng.uniform(*span, guessed.shape)
    )
    answers = answers.mask(guessed, 1.0 * (rng.random(guessed.shape) < chance))
    with pytest.warns(bs.DataWarning, match="set aside as rapid"):
        data = read(joined(answers, seconds))
    for cells in lost(data):
        assert cells[guessed].mean() > 0.9
        assert cells[~guessed].mean() < 0.01


@pytest.mark.parametrize("items", [20, 200])
def test_a_few_very_fast_and_weak_persons_are_no_evidence_of_guesses(items):
    """Some of these persons lie below −3 in slowness, and get nearly everything wrong."""
    assert not read(bs.simulate(2000, items)).recipe.thresholds.exist


@pytest.mark.parametrize("guess", [True, False])
def test_those_who_hurry_throughout_guess_only_if_their_answers_say_nothing(guess):
    """The honest ones are weaker than the others."""
    frame, answers, seconds, rng = drawn(Truth(ITEMS, "independent"))
    fast = (rng.random(len(frame)) < np.where(frame["true_ability"] < 0, 0.15, 0.03))[:, None].repeat(
        ITEMS, 1
    )
    answers = answers.mask(fast & guess, 1.0 * (rng.random(fast.shape) < 0.25))
    data = read(joined(answers, seconds.mask(fast, rng.uniform(1, 3, fast.shape))), rapid="auto")
    assert lost(data)[0][fast].mean() == pytest.approx(float(guess), abs=0.01)
    assert lost(data)[0][~fast].mean() < 0.001


@pytest.fixture(scope="module")
def with_guesses():
    frame, answers, seconds, rng = drawn()
    guessed = hurried(frame, rng)
    answers = answers.mask(guessed, 1.0 * (rng.random(guessed.shape) < 0.25))
    return joined(answers, seconds.mask(guessed, rng.uniform(1, 3, guessed.shape)))


def test_thresholds_do_not_depend_on_the_order_the_unit_or_persons_of_no_weight(with_guesses):
    expected = read(with_guesses, rapid="auto").recipe.thresholds
    times = with_guesses.filter(like="t_Q")
    idle = with_guesses.assign(**times / 20, id=-1 - with_guesses["id"], w=0)
    with ignoring(bs.DataWarning):
        for data in (
            read(with_guesses[::-1]),
            read(with_guesses.assign(**times * 1000), time_unit="ms"),
            read(pd.concat([with_guesses.assign(w=1), idle]), weight="w"),
        ):
            assert data.recipe.thresholds == expected


def test_a_part_of_a_large_sample_sets_the_thresholds_for_all(with_guesses, monkeypatch):
    monkeypatch.setattr(rapid, "_MOST_CELLS", 10_000)
    guessed = (with_guesses.filter(like="t_Q") < 3).to_numpy()
    assert lost(read(with_guesses, rapid="auto"))[0][guessed].mean() > 0.9


def test_new_persons_are_read_by_the_fitted_thresholds(with_guesses):
    data = read(with_guesses, rapid="auto")
    new = data.read_new(with_guesses[:100])
    np.testing.assert_array_equal(new.responses.dense(), data.responses.dense()[:100])
    assert "rapid" in set(new.report["kind"])


def test_none_fits_every_cell(with_guesses):
    assert not np.any(lost(read(with_guesses, rapid="none")))


def test_guesses_are_found_on_a_coarse_clock(with_guesses):
    seconds = with_guesses.filter(like="t_Q")
    with ignoring(bs.DataWarning):
        data = read(with_guesses.assign(**(5 * (seconds / 5).round())))
    assert lost(data)[1][(seconds < 3).to_numpy()].mean() > 0.9


def test_last_visits_keep_their_answers():
    frame, answers, seconds, rng = drawn()
    visited = hurried(frame, rng)
    data = read(joined(answers, seconds.mask(visited, rng.uniform(1, 3, visited.shape))), rapid="auto")
    lost_answers, lost_times = lost(data)
    assert not lost_answers.any()
    assert lost_times[visited].mean() > 0.9 > 0.01 > lost_times[~visited].mean()
    assert data.describe()["rapid"]["n_short"].sum() == lost_times.sum()
    assert data.report.set_index("kind").loc["short_times", "count"] == lost_times.sum()


@pytest.mark.parametrize("omitted", ["wrong", "missing"])
def test_quick_skips_lose_their_times(omitted):
    """They are too few, and too long, to stand out among the times of so heavy a tail."""
    _, answers, seconds, rng = drawn(FourParameter(ITEMS, "line", 3))
    skipped = rng.random(answers.shape) < 0.005
    frame = joined(
        answers.mask(skipped), seconds.mask(skipped, np.ones(skipped.shape) * seconds.median().to_numpy() / 3)
    )
    data = read(frame, rapid="auto", omitted=omitted)
    np.testing.assert_array_equal(lost(data)[1], skipped)
    np.testing.assert_array_equal(lost(data)[0], skipped & (omitted == "missing"))
    np.testing.assert_array_equal(lost(data.read_new(frame))[1], skipped)
    assert data.report.set_index("kind").loc["short_times", "count"] == skipped.sum()


def test_the_times_among_many_skips_go_too_and_their_answers_stay():
    _, answers, seconds, rng = drawn(FourParameter(ITEMS, "line", 3))
    quick = (seconds < seconds.median() / 6).to_numpy()
    skipped = quick & (rng.random(quick.shape) < 0.6)
    lost_answers, lost_times = lost(read(joined(answers.mask(skipped), seconds), rapid="auto"))
    np.testing.assert_array_equal(lost_answers, skipped)
    assert lost_times[quick & ~skipped].mean() > 0.9 > 0.01 > lost_times[~quick].mean()


def test_a_session_left_open_does_not_move_a_normative_threshold():
    _, answers, seconds, _ = drawn(persons=300)
    expected = seconds["t_Q01"][1:].mean() / 10
    seconds.loc[0, "t_Q01"] = 40_000
    with ignoring(bs.DataWarning):
        assert read(joined(answers, seconds), rapid="nt10").recipe.rapid_seconds["Q01"] == pytest.approx(
            expected
        )


def test_one_item_with_too_long_a_threshold_does_not_speak_for_the_others(with_guesses):
    easiest = with_guesses.filter(like="y_Q").mean().idxmax()[2:]
    with pytest.warns(bs.DataWarning, match=f"on '?{easiest}'? are not guesses.*may well be"):
        read(with_guesses, rapid={"*": 3, easiest: with_guesses[f"t_{easiest}"].quantile(0.8)})


@pytest.mark.parametrize("name", ["canada", "chess", "licensure"])
def test_real_tests_without_haste_lose_nothing(shared, name):
    assert not real_data(shared, name).recipe.thresholds.exist


def test_the_short_times_of_pisa_2015_are_no_guesses(shared):
    thresholds = real_data(shared, "turkey").recipe.thresholds
    assert (bool(thresholds.rapid), bool(thresholds.short), bool(thresholds.skip)) == (False, True, True)


def test_the_papers_settings_set_nothing_more_aside(shared):
    keys = bs.read_spec(ROOT / "models" / "pisa2015.toml")["data"]
    assert not bs.read_data(shared / "data" / "pisa2015_math.csv", **keys).recipe.thresholds.exist
