import numpy as np
import pytest

import bayes_spfa as bs
from tests.helpers import frame_of, read, small_model

RATIOS = {"Q02": 1.8, "Q05": 0.6}


@pytest.fixture(scope="module")
def frame():
    frame = bs.simulate(2000, 8)
    for item, ratio in RATIOS.items():
        frame[f"t_{item}"] *= ratio ** frame[f"y_{item}"].astype(float)
    return frame


@pytest.fixture(scope="module")
def flagged(frame):
    return bs.Model(read(frame), dependent="flagged").fit(starts=1).laplace(200)


def test_the_flags_choose_the_items_and_then_go(flagged):
    assert flagged.dependence()["item"].tolist() == list(RATIOS)
    assert not flagged.residual_correlations()["flagged"].any()


@pytest.mark.parametrize("family", ["spline", "baseline"])
def test_the_ratios_are_recovered(frame, family):
    """A log ratio has a standard error of about 0.025."""
    table = bs.Model(read(frame), dependent="all", family=family).fit(starts=1).laplace(200).dependence()
    expected = np.log([RATIOS.get(item, 1) for item in table["item"]])
    np.testing.assert_allclose(np.log(table["estimate"]), expected, atol=4 * 0.025)
    assert (np.log(table["upper"] / table["lower"]) / (2 * 1.645)).between(0.01, 0.04).all()


def test_eta2_is_that_of_the_clean_data(flagged):
    """Over ten other samples the difference had a root mean square of 0.003."""
    clean = bs.Model(read(bs.simulate(2000, 8))).fit(starts=1)
    assert flagged.eta2()["estimate"] == pytest.approx(clean.eta2()["estimate"], abs=4 * 0.003)


def test_simulated_persons_have_the_dependence(flagged, frame):
    def gap(times, responses):
        return np.log(times).groupby(responses.to_numpy(int)).mean().diff().iloc[-1]

    simulated = flagged.simulate(20000)
    expected = gap(frame["t_Q02"], frame["y_Q02"])
    # The fit has seen these persons, so the error is less than that of their own gap.
    logs = np.log(frame["t_Q02"]).groupby(frame["y_Q02"].to_numpy(int))
    error = np.sqrt((logs.sem() ** 2).sum())
    assert gap(simulated["Q02:time"], simulated["Q02:response"]) == pytest.approx(expected, abs=error)


def test_a_time_without_its_response_lies_between_the_two(flagged, frame):
    person = (
        frame[:1]
        .astype(float)
        .drop(columns=["id"])
        .assign(**dict.fromkeys(frame.filter(regex="^[yt]_"), np.nan))
    )
    persons = person.loc[[0, 0, 0]].assign(id=[1, 2, 3], t_Q02=frame["t_Q02"].median(), y_Q02=[0, np.nan, 1])
    without_time = flagged.scores(persons.assign(t_Q02=np.nan))["slowness"]
    wrong, unknown, right = flagged.scores(persons)["slowness"] - without_time
    assert wrong > unknown > right


def test_a_fit_by_flags_is_saved_with_its_items(flagged, tmp_path):
    flagged.save(tmp_path)
    assert bs.load(tmp_path).dependence().equals(flagged.dependence())


@pytest.mark.parametrize(
    ("data", "dependent", "message"),
    [
        (read(frame_of()), ["Q09"], "Q09"),
        (read(frame_of(), drop_times=["Q01"]), ["Q01"], "Q01"),
        (read(frame_of()).only("times"), "all", "both a response and a time"),
    ],
)
def test_items_that_cannot_depend_are_named(data, dependent, message):
    with pytest.raises(bs.InputError, match=message):
        small_model(data, dependent=dependent)
