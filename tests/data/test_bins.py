"""Shares and other scores on a fine scale. The data are simulated."""

import numpy as np
import pandas as pd
import pytest

import bayes_spfa as bs
from bayes_spfa._basics.errors import DataWarning, InputError
from bayes_spfa._cli.options import DATA_FLAGS, given
from bayes_spfa._results.mirt import scored_responses


def simulate_shares(persons, steps):
    rng = np.random.default_rng(5)
    chances = 1 / (1 + np.exp(-rng.normal(size=(persons, 1)) - 0.7 * rng.normal(size=(persons, 4))))
    return pd.DataFrame(rng.binomial(steps, chances) / steps, columns=["y_a", "y_b", "y_c", "y_d"])


@pytest.fixture
def shares():
    return simulate_shares(200, 60)


@pytest.mark.parametrize(("persons", "steps"), [(200, 60), (2000, 10**6)])
def test_the_refusal_names_bins_which_give_even_categories(persons, steps):
    shares = simulate_shares(persons, steps)
    with pytest.raises(InputError, match="set bins = 5"):
        bs.read_data(shares, responses="y_*")
    data = bs.read_data(shares, responses="y_*", bins=5)
    for name, cuts in data.recipe.spec.bins.items():
        binned, raw = data.to_frame()[f"{name}:response"], shares[f"y_{name}"]
        np.testing.assert_array_equal(binned, np.digitize(raw, cuts))
        # Each edge of a bin misses its place by half a tie at most.
        assert np.abs(np.bincount(binned.astype(int)) - persons / 5).max() <= raw.value_counts().max()
    assert list(data.recipe.spec.bins) == list("abcd")


@pytest.mark.parametrize("steps", [30, 45, 60, 80, 100])
def test_rare_shares_mark_no_person_as_a_summary_but_a_row_of_means_goes(steps):
    shares = simulate_shares(200, steps)
    shares.iloc[0] = np.array([1, 2, 3, 4]) / (steps + 0.5)
    assert bs.read_data(shares, responses="y_*", bins=5).n_persons == 200
    with pytest.warns(DataWarning, match="1 row is left out as holding the means"):
        assert (
            bs.read_data(pd.concat([shares, shares.agg(["mean"])]), responses="y_*", bins=5).n_persons == 200
        )


def test_fewer_shares_keep_their_values_and_hear_of_bins():
    with pytest.warns(DataWarning, match="each is fitted as a category.*set bins = 5"):
        data = bs.read_data(shares := simulate_shares(200, 20), responses="y_*")
    np.testing.assert_array_equal(data.to_frame(), shares)


def test_new_persons_get_the_fitted_cuts(shares):
    data = bs.Data._from_storage(*bs.read_data(shares, responses="y_*", bins=4)._to_storage())
    abler = (shares[:20] + 0.2137).clip(upper=1)
    expected = [np.digitize(abler[f"y_{name}"], cuts) for name, cuts in data.recipe.spec.bins.items()]
    np.testing.assert_array_equal(data.read_new(abler).to_frame().T, expected)


@pytest.mark.parametrize("end", [0.0, 1.0])
def test_a_pile_at_an_end_costs_no_category(shares, end):
    shares.loc[np.abs(shares["y_a"] - end).nsmallest(140).index, "y_a"] = end
    sizes = np.bincount(bs.read_data(shares, responses="y_*", bins=4).to_frame()["a:response"].astype(int))
    assert len(sizes) == 4
    assert sizes[-1 if end else 0] == 140
    assert sizes.min() >= 20 - shares.query("0 < y_a < 1")["y_a"].value_counts().max()


def test_bins_by_item_and_among_the_other_keys(shares):
    shares["y_d"] = (shares["y_d"] > 0.5) * 1.0
    shares["y_b"] = 1 - shares["y_b"]
    shares.loc[0, "y_a"] = -99
    keys = {"responses": "y_*", "bins": {"*": 3, "y_a..b": [0.5, 0.8]}, "reverse": "b"}
    with pytest.warns(DataWarning, match=r"binned as a score.*missing = \{ responses = \[-99\] \}"):
        bs.read_data(shares, **keys)
    data = bs.read_data(shares, **keys, missing={"omitted": [-99]}, omitted="wrong")
    np.testing.assert_array_equal(data.to_frame()["a:response"], np.digitize(shares["y_a"], [0.5, 0.8]))
    assert [response.categories for response in data.recipe.responses] == [
        (0, 1, 2),
        (2, 1, 0),
        (0, 1, 2),
        (0, 1),
    ]
    assert list(data.recipe.spec.bins) == list("abc")


def test_mirt_is_given_the_bins_and_not_the_shares(shares):
    scored = scored_responses(bs.read_data(shares, responses="y_*", bins=[0.4, 0.6]))
    assert scored.columns.tolist() == [f"{name}_scored" for name in "abcd"]
    np.testing.assert_array_equal(scored.astype(int), np.digitize(shares, [0.4, 0.6]))


def test_persons_of_weight_zero_move_no_cut(shares):
    weighted = shares.assign(w=shares["y_a"] < 0.7)
    first, second = (
        bs.read_data(table, responses="y_*", weight="w", bins=4) for table in (weighted, weighted.query("w"))
    )
    assert first.recipe.spec.bins == second.recipe.spec.bins


@pytest.mark.parametrize(
    ("flag", "toml", "cuts"), [("[0.5]", "[0.5]", (0.5,)), ("0.4,0.6", "[0.4, 0.6]", (0.4, 0.6))]
)
def test_the_flag_and_the_specification(shares, save, flag, toml, cuts):
    from_file = bs.read_spec(save(f"[data]\nbins = {toml}", "spec.toml"))["data"]
    for keys in (given({"bins": flag}, DATA_FLAGS), from_file):
        assert bs.read_data(shares, responses="y_*", **keys).recipe.spec.bins == dict.fromkeys("abcd", cuts)


@pytest.mark.parametrize(
    ("bins", "message"),
    [
        (1, "2 to 32 categories"),
        (0.5, r"such as \[0.5\]"),
        (True, "2 to 32 categories"),
        ([0.8, 0.5], "rising cut points"),
        ([], "rising cut points"),
        (["low"], "a number"),
        ({"z": 4}, "bins names 'z'"),
        ({"a": 4}, "item 'b' has .* different responses"),
    ],
)
def test_bad_bins(shares, bins, message):
    with pytest.raises(InputError, match=message):
        bs.read_data(shares, responses="y_*", bins=bins)
