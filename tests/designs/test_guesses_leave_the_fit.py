import numpy as np
import pandas as pd
import pytest

import bayes_spfa as bs
from bayes_spfa._data.cells import RAPID, UNANSWERED
from bayes_spfa._data.contents import every_response, every_time
from tests.designs.test_rapid_guesses import GUESSED, GUESSERS, guessing
from tests.helpers import ignoring, read

COLUMNS = [f"{kind}_{item}" for kind in "yt" for item in GUESSED]


def fitted(data):
    with ignoring(bs.DataWarning):
        return bs.Model(data, family="baseline").fit(starts=1)


def quietly(frame, **keys):
    with ignoring(bs.DataWarning):
        return read(frame, **{"rapid": 2, **keys})


@pytest.fixture(scope="module")
def frame():
    """The last person does nothing but guess."""
    frame = guessing(0.25)
    frame.loc[599, list(frame.filter(like="t_Q"))] = 1.0
    return frame


@pytest.fixture(scope="module")
def fit(frame):
    return fitted(quietly(frame))


def test_the_fit_is_that_of_a_file_without_the_guesses(frame):
    """Of a handful. More of them would enter the population's model by their share."""
    frame = frame.drop(index=[*range(10, GUESSERS), 599])
    fit, without = fitted(quietly(frame)), frame.copy()
    without.loc[: GUESSERS - 1, COLUMNS] = np.nan
    other = fitted(read(without))
    assert (fit.data.recipe.times, fit.loglik) == (other.data.recipe.times, other.loglik)
    columns = ["ability", "ability_sd", "slowness", "slowness_sd"]
    pd.testing.assert_frame_equal(fit.scores()[columns], other.scores()[columns])


@pytest.mark.parametrize(
    "keys", [{}, {"trim": 0.02}, {"testlets": {"T": "Q03,Q04"}}, {"drop_times": "Q04"}], ids=str
)
def test_the_score_without_times_and_the_totals_read_every_answer(frame, keys):
    fit = fitted(quietly(frame, **keys))
    with ignoring(bs.DataWarning):
        untimed = fit.scores(frame.drop(columns=list(frame.filter(like="t_Q"))))
        for scores in (fit.scores(), fit.scores(frame)):
            np.testing.assert_allclose(scores["ability_responses_only"], untimed["ability"], atol=1e-9)
    np.testing.assert_array_equal(fit.classify(total=3)["total"], frame.filter(like="y_Q").sum(axis=1))


def test_the_same_with_responses_alone(frame):
    scores = fitted(quietly(frame).only("responses")).scores()
    assert (scores["ability_responses_only_sd"] < scores["ability_sd"])[:GUESSERS].all()


@pytest.mark.parametrize("use_times", [False, True])
def test_guesses_count_in_decisions(frame, fit, use_times):
    pair = frame.loc[[0, 0]].assign(id=[1, 2], **{f"y_{item}": [0, 1] for item in GUESSED})
    assert np.ptp(fit.scores(pair)["ability"]) == 0
    assert np.diff(fit.classify(0.0, new=pair, use_times=use_times)["ability"]) > 0.5
    assert fit.classification(0.0, use_times=use_times)["share_above"] == pytest.approx(
        fit.classify(0.0, use_times=use_times)["above"].mean()
    )


def test_the_frame_keeps_the_guesses_even_when_saved(frame, fit, tmp_path):
    fit.save(tmp_path)
    loaded = bs.load(tmp_path)
    np.testing.assert_allclose(loaded.data.to_frame().filter(like=":time"), frame.filter(like="t_Q"))
    np.testing.assert_array_equal(loaded.data.to_frame().filter(like=":response"), frame.filter(like="y_Q"))
    assert len(loaded.simulate(5)) == 5
    pd.testing.assert_frame_equal(loaded.scores(frame), fit.scores(), atol=1e-9)


@pytest.mark.parametrize("keys", [{"omitted": "wrong"}, {"recode": {"": 0}}], ids=str)
def test_a_quick_omission_that_is_scored_as_wrong_stays_wrong(frame, keys):
    skipped = frame.copy()
    skipped.loc[0, "y_Q04"] = np.nan
    data = quietly(skipped, **keys)
    for read_as in (data, data.read_new(skipped)):
        np.testing.assert_array_equal(read_as.responses.dense()[0, 3:], [0, np.nan, np.nan])
        assert np.isnan(read_as.times.dense()[0, 3:]).all()


def test_a_category_that_only_guessers_chose_counts_in_totals(frame):
    lucky = frame.copy()
    lucky.loc[0, "y_Q04"] = 2
    fit = fitted(quietly(lucky))
    assert fit.data.recipe.responses[3].categories == (0, 1)
    assert fit.classify(total=3)["total"].iloc[0] == lucky.filter(like="y_Q").iloc[0].sum()


def test_an_item_with_nothing_but_guesses_is_named_and_counts_in_totals(frame):
    data = quietly(frame, rapid={"Q04": 1e6})
    assert {"all_rapid_response", "all_rapid_time"} <= set(data.report["kind"])
    np.testing.assert_array_equal(
        fitted(data).classify(total=3)["total"], frame.filter(like="y_Q").sum(axis=1)
    )
    with pytest.raises(bs.InputError, match="threshold of rapid"):
        read(frame, rapid=1e6)


def test_every_answer_on_a_screen_goes_with_its_time(shared):
    with ignoring(bs.DataWarning):
        data = bs.read_data(shared / "data" / "timss2019_grade4.rda", preset="timss", domain="math", rapid=20)
    answers, screens = every_response(data), data.recipe.time_of_responses
    quick = every_time(data).dense()[answers.person, screens[answers.variable]] < 20
    shared_screen = np.isin(screens, np.flatnonzero(np.bincount(screens[screens >= 0]) > 1))[answers.variable]
    guessed = quick & ~answers.marked(UNANSWERED)
    assert guessed[shared_screen].sum() > 20
    np.testing.assert_array_equal(answers.marked(RAPID)[shared_screen], guessed[shared_screen])


def test_fits_with_different_guesses_are_not_compared(frame, fit):
    with pytest.raises(bs.InputError, match="rapid sets different cells aside"):
        bs.compare({"with": fit, "without": fitted(quietly(frame, rapid=0.1))})
