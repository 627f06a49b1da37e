import numpy as np
import pytest

import bayes_spfa as bs
from bayes_spfa._data.contents import effort_counts
from tests.helpers import ignoring, read, small_model

GUESSERS, GUESSED = 40, ("Q04", "Q05", "Q06")


def guessing(right):
    """The first persons answer the last three items in a second, and are right with this chance."""
    frame, rng = bs.simulate(600, 6).astype(float), np.random.default_rng(0)
    for item in GUESSED:
        frame.loc[: GUESSERS - 1, f"t_{item}"] = rng.uniform(0.8, 1.2, GUESSERS)
        if right is not None:
            frame.loc[: GUESSERS - 1, f"y_{item}"] = 1.0 * (rng.random(GUESSERS) < right)
    return frame


@pytest.mark.parametrize("rapid", ["nt10", 2, dict.fromkeys(GUESSED, 2)], ids=str)
def test_effort_is_the_share_of_unmarked_answers(rapid):
    frame = guessing(0.1)
    limits = {"nt10": frame.filter(like="t_Q").mean() / 10}.get(str(rapid), 2)
    with ignoring(bs.DataWarning):
        effort = small_model(read(frame, rapid=rapid), family="baseline").fit(starts=1).effort()
    np.testing.assert_allclose(effort["effort"], (frame.filter(like="t_Q") >= limits).mean(axis=1))
    assert (effort["n_rapid"][:GUESSERS] >= 3).all()


@pytest.mark.parametrize(
    "keys", [{}, {"trim": 0.02}, {"drop_times": "Q06"}, {"testlets": {"T": "Q05,Q06"}}], ids=str
)
def test_effort_counts_the_timed_items_whatever_is_fitted(keys, tmp_path):
    frame = guessing(0.1)
    responses, times = (list(frame.filter(like=f"{kind}_Q")) for kind in "yt")
    frame.loc[50, times] = np.nan
    frame.loc[51, responses[1:]], frame.loc[51, times[1:]] = np.nan, 0.5
    frame.loc[0, times[0]] = np.nan
    with ignoring(bs.DataWarning):
        small_model(read(frame, rapid=2, **keys), family="baseline").fit(starts=1).save(tmp_path)
        fit = bs.load(tmp_path)
        for effort in (fit.effort(), fit.effort(frame)):
            np.testing.assert_allclose(effort["effort"].iloc[[0, 1, 50, 51]], [2 / 5, 1 / 2, np.nan, 1 / 6])


def test_the_cap_shortens_the_thresholds():
    frame = guessing(0.1)
    tenths = frame.filter(like="t_Q").mean().to_numpy() / 10
    assert tenths.min() < 10 < tenths.max()
    for cap, expected in ((None, tenths), (10, tenths.clip(None, 10))):
        data = read(frame, rapid="nt10", rapid_cap=cap)
        np.testing.assert_allclose(data.describe()["rapid"]["threshold_seconds"], expected)
        assert data.report["message"].str.contains("rapid_cap = 10").any() == (cap is None)


def test_turkey(shared):
    with ignoring(bs.DataWarning):
        data = bs.read_data(shared / "data" / "pisa2015_turkey_math.csv", preset="pisa", rapid="nt10")
    rapid, timed = effort_counts(data).T
    assert (10 * rapid > timed).sum() == 395


def test_the_moderated_ability_leaves_marked_answers_out():
    frame = guessing(0.1)
    with ignoring(bs.DataWarning):
        fit = small_model(read(frame, rapid=2), family="baseline").fit(starts=1)
    unanswered = frame.copy()
    unanswered.loc[: GUESSERS - 1, [f"y_{item}" for item in GUESSED]] = np.nan
    np.testing.assert_allclose(
        fit.scores()["ability_effort_moderated"], fit.scores(unanswered)["ability"], atol=1e-9
    )


@pytest.mark.parametrize(("right", "warned"), [(0.1, False), (None, True)])
def test_marked_answers_that_are_no_guesses_are_warned_of(right, warned):
    with ignoring(bs.DataWarning):
        data = read(guessing(right), rapid=2)
    lines = data.report[data.report["kind"].str.contains("rapid")]
    assert lines["warning"].any() == warned
    assert len(data.describe()["rapid"]) >= 6


def test_effort_needs_a_rule(pml):
    assert (pml.effort()["n_rapid"] == 0).all()
    fit = small_model(read(guessing(0.1), rapid="none"), family="baseline").fit(starts=1)
    with pytest.raises(bs.InputError, match="rapid="):
        fit.effort()


def test_canada(shared):
    with ignoring(bs.DataWarning):
        data = bs.read_data(
            shared / "data" / "pisa2018_canada.csv", responses="y_*", times="RT_*", rapid="nt10"
        )
    marked = bs.Model(data, family="baseline").fit(starts=1).effort()["n_rapid"]
    assert (marked.sum(), (marked > 0).sum()) == (28, 17)
