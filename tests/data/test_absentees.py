"""Persons with 0 on every item. The data are simulated."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest

import bayes_spfa as bs
from bayes_spfa._basics.errors import DataWarning, InputError


def simulate_test(rng, persons, items, slope=1.0, difficulty=-0.5):
    logits = slope * (rng.normal(size=(persons, 1)) - difficulty - 0.7 * rng.normal(size=items))
    return pd.DataFrame((rng.logistic(size=logits.shape) < logits) * 1.0).add_prefix("y_")


@pytest.mark.parametrize("absent", [9, 90])
@pytest.mark.parametrize("design", ["one form", "booklets", "empty times"])
def test_the_pile_is_named_and_the_advice_gives_the_data_of_those_present(same, counts, absent, design):
    rng = np.random.default_rng(3)
    test, keys = simulate_test(rng, 300, 60), {"responses": "y_*", "weight": "w"}
    test.iloc[:absent] = 0
    if design == "booklets":
        test = test.mask(rng.random(test.shape) < 0.4)
    elif design == "empty times":
        test, keys["times"] = (
            test.join(pd.DataFrame(rng.lognormal(3, size=(300, 60))).add_prefix("t_")[absent:]),
            "t_*",
        )
    test["w"] = np.arange(1, 301)
    with pytest.warns(
        DataWarning, match=f"{absent} of the 300 persons have 0 on every item.*drop_all_zero = true"
    ):
        bs.read_data(test, **keys)
    data, present = bs.read_data(test, **keys, drop_all_zero=True), bs.read_data(test[absent:], **keys)
    same(data, present)
    np.testing.assert_array_equal(data.weights, present.weights)
    assert counts(data, "dropped_all_zero") == {"": absent}


def test_a_new_person_with_nothing_right_keeps_those_answers():
    test = simulate_test(np.random.default_rng(3), 100, 10)
    data = bs.read_data(test, responses="y_*", drop_all_zero=True)
    np.testing.assert_array_equal(data.read_new(0 * test[:2]).to_frame(), np.zeros((2, 10)))


def test_dropping_everyone_is_refused():
    with pytest.raises(InputError, match="drop_all_zero"):
        bs.read_data(responses=np.zeros((30, 4)), drop_all_zero=True)


def test_honest_zeros_on_hard_tests_raise_no_alarm():
    rng, shares = np.random.default_rng(4), []
    for persons, items, slope, difficulty in itertools.product([100, 3000], [8, 16, 40], [1, 3], [0, 1, 2]):
        test = simulate_test(rng, persons, items, slope, difficulty)
        shares.append((test.sum(axis=1) == 0).mean())
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # of items that nobody solves
            data = bs.read_data(test, responses="y_*")
        assert "piled_zeros" not in set(data.report["kind"])
    assert max(shares) > 0.6
