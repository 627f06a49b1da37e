"""Score tables and cuts."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayes_spfa as bs
from benchmarks.programme import factors, taken
from tests.helpers import frame_of, ignoring, read, small_model
from tests.programme.conftest import USUAL, sitting

POINTS = np.linspace(-7, 7, 2801)


def pattern_masses(fit, patterns, items):
    """Each pattern's 2PL likelihood times the normal density, (patterns, points)."""
    table = fit.items().set_index("item").loc[items]
    right = expit(table[["discrimination"]].to_numpy() * (POINTS - table[["difficulty"]].to_numpy()))
    prior = np.exp(-(POINTS**2) / 2)
    return np.exp(patterns @ np.log(right) + (1 - patterns) @ np.log1p(-right)) * prior / prior.sum()


def test_the_score_table_is_that_of_an_enumeration(usual):
    patterns = np.array(list(product([0, 1], repeat=8)))
    mass = np.eye(9)[patterns.sum(axis=1)].T @ pattern_masses(usual, patterns, USUAL.names[2:10])
    share, mean, square = (mass @ POINTS**power for power in range(3))
    expected = np.array([range(9), mean / share, np.sqrt(square / share - (mean / share) ** 2), share]).T
    table = usual.score_table("Q03..Q10")
    assert list(table) == ["total", "ability", "ability_sd", "share"]
    np.testing.assert_allclose(table, expected, atol=1e-4)


@pytest.mark.parametrize("domains", [1, 2])
def test_with_partial_credit_and_domains_it_is_that_of_simulated_persons(domains):
    frame = bs.simulate(500, 6, domains=domains)
    frame["y_Q02"] += frame["y_Q01"] * (np.arange(500) % 2)
    data = bs.read_data(
        frame, responses="y_*", category_scores={"Q02": [0, 0.5, 2]}, domains=frame.attrs.get("domains")
    )
    fit = bs.Model(data, basis=5).fit()
    persons = fit.simulate(100_000)
    scores = persons.filter(like=":response").replace({"Q02:response": {1: 0.5}})
    for factor, count in [("ability", 6), ("ability_A", 3)][:domains]:
        found = (
            persons[f"true_{factor}"].groupby(scores.iloc[:, :count].sum(axis=1)).agg(["mean", "std", "size"])
        )
        table = fit.score_table(factor=factor).set_index("total")
        np.testing.assert_allclose(table["share"], found["size"] / 100_000, atol=3 * 0.5 / np.sqrt(100_000))
        assert (abs(table["ability"] - found["mean"]) < 4 * found["std"] / found["size"] ** 0.5).all()
    by_factor = fit.classify(0.0, factor=factor, items=None if domains == 1 else "Q01..Q03")
    assert by_factor["ability"].corr(fit.scores()[factor]) > 0.9


def test_the_probability_is_the_posteriors(usual):
    mass = pattern_masses(usual, sitting(USUAL, 3000, 0).filter(like="y_").to_numpy()[:200], USUAL.names)
    table = usual.classify(0.3025)
    np.testing.assert_allclose(
        table["probability"][:200], mass @ (POINTS > 0.3025) / mass.sum(axis=1), atol=1e-3
    )
    np.testing.assert_allclose(table["ability"], usual.scores()["ability_responses_only"], atol=5e-4)
    assert (table["above"] == (table["ability"] >= 0.3025)).all()


def test_times_count_only_if_asked_for(paced):
    frame = paced.simulate(50).rename(
        columns=lambda name: "_".join(name.split(":")[::-1]).replace("response_", "y_").replace("time_", "t_")
    )
    with ignoring(bs.DataWarning):
        both = [paced.data.read_new(own) for own in (frame, frame.assign(t_Q01=frame["t_Q01"] * 1.5))]
    pd.testing.assert_frame_equal(*(paced.classify(0.0, own) for own in both), check_exact=True)
    first, second = (paced.classify(0.0, own, use_times=True) for own in both)
    assert (first["probability"] != second["probability"]).mean() > 0.9
    np.testing.assert_allclose(first["ability"], paced.scores(both[0])["ability"], atol=5e-4)


@pytest.mark.parametrize(
    "rule", [{"cut": -0.5}, {"cut": 0.5, "use_times": True}, {"total": 6, "items": "Q01..Q10"}], ids=str
)
def test_accuracy_and_consistency_are_those_of_brute_force(usual, rule):
    rng = np.random.default_rng(1)
    at, stated = factors(USUAL, 30_000, rng), usual.classification(**rule)
    first, second = (
        usual.classify(new=taken_quietly(usual, taken(USUAL, at, rng)), **rule)["above"] for _ in range(2)
    )
    truth = at[0] > stated["cut"]
    expected = [(first == truth).mean(), (first == second).mean(), (first & ~truth).mean(), first.mean()]
    found = stated[["accuracy", "consistency", "false_positives", "share_above"]].tolist()
    assert found[:3] == pytest.approx(expected[:3], abs=0.01)
    assert found[3] == pytest.approx(expected[3], abs=0.03)  # three standard errors of the fit's own sample


def taken_quietly(fit, frame):
    with ignoring(bs.DataWarning):
        return fit.data.read_new(frame)


def test_a_total_stands_for_the_ability_that_expects_it(pml):
    table = pml.classify(total=3)
    curves = pml.response_curves([table.attrs["cut"]])["estimate"].fillna(0)
    assert float((curves * curves["category"]).sum()) == pytest.approx(3, abs=1e-3)
    totals = frame_of().filter(like="y_").sum(axis=1, skipna=False).to_numpy()
    np.testing.assert_array_equal(table["total"], totals)
    np.testing.assert_array_equal(
        table["above"].astype(float), np.where(np.isnan(totals), np.nan, totals >= 3)
    )
    assert f"{np.isnan(totals).sum()} persons have no decision" in table.attrs["note"]


def test_draws_widen_a_probability(pml):
    sure, unsure = (own.classify(0.0)["probability"] for own in (pml, pml.laplace(100)))
    assert 0 < abs(sure - unsure).max() < 0.15


def test_items_may_be_named_in_many_ways(usual, tmp_path):
    (tmp_path / "form.txt").write_text("Q01\r\nQ02\r\n\r\ny_Q03\r\n", encoding="utf-8-sig")
    expected = usual.score_table(["Q01", "Q02", "Q03"])
    for items in ("Q01, Q02,Q03", "Q0[1-3]", "Q03..Q01", tmp_path / "form.txt", str(tmp_path / "form.txt")):
        pd.testing.assert_frame_equal(usual.score_table(items), expected)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "either cut"),
        ({"cut": 0, "total": 3}, "either cut"),
        ({"cut": 12}, "give it as total=12"),
        ({"cut": "high"}, "cut must be a number"),
        ({"cut": np.nan}, "cut must be a number"),
        ({"total": 21}, "the total runs from 0 to 20"),
        ({"total": 5, "use_times": True}, "A total has no times"),
        ({"cut": 0, "items": "Q1"}, "items names 'Q1'.*Did you mean"),
        ({"cut": 0, "items": []}, "items is empty"),
        ({"cut": 0, "factor": "slowness"}, "factor must be one of 'ability'"),
    ],
    ids=range(10),
)
def test_a_bad_cut_is_refused(usual, keys, message):
    with pytest.raises(bs.InputError, match=message):
        usual.classify(**keys)


def test_it_needs_responses():
    with pytest.raises(bs.InputError, match="score_table needs responses"):
        small_model(read(frame_of()).only("times")).fit(starts=1).score_table()
