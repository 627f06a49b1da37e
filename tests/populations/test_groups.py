"""Groups and covariates, on simulated surveys whose truth is known."""

import numpy as np
import pandas as pd
import pytest

import bayes_spfa as bs
from benchmarks.surveys import DIFFERENCES, SLOPES, survey
from tests.helpers import frame_of, ignoring, read, small_model


@pytest.fixture(scope="module")
def frame():
    return survey(3000, np.random.default_rng(0))


@pytest.fixture(scope="module")
def fit(frame):
    return bs.Model(read(frame, group="group", covariates="x")).fit(starts=1)


def test_differences_and_slopes_are_recovered(fit):
    groups, slopes = fit.groups(), fit.regression()
    assert groups[["group", "n"]].to_numpy().tolist() == [[0, 1500], [1, 1500]]
    for factor, difference in zip(("ability", "slowness"), DIFFERENCES, strict=True):
        errors = groups[f"{factor}_mean"] - difference * np.array([-0.5, 0.5])
        assert (errors.abs() < 4 * groups[f"{factor}_mean_se"]).all()
        assert groups[f"{factor}_mean_se"].between(0.015, 0.025).all()  # 1 / √3000 with known factors
    assert slopes[["factor", "term"]].to_numpy().tolist() == [["ability", "x"], ["slowness", "x"]]
    assert ((slopes["estimate"] - list(SLOPES)).abs() < 4 * slopes["se"]).all()
    assert slopes["se"].between(0.014, 0.025).all()


def test_the_weighted_whole_is_standard_normal(frame):
    weights = 1 + 3 * frame["group"]
    table = bs.Model(read(frame.assign(w=weights), group="group", weight="w")).fit(starts=1).groups()
    for factor in ("ability", "slowness"):
        means, sds = table[f"{factor}_mean"], table[f"{factor}_sd"]
        assert means @ [0.2, 0.8] == pytest.approx(0, abs=0.001)
        assert (means**2 + sds**2) @ [0.2, 0.8] == pytest.approx(1, abs=0.001)


def test_plausible_values_keep_the_difference_that_scores_shrink(fit, frame):
    def gap(values):
        return np.diff(pd.Series(np.asarray(values)).groupby(frame["group"]).mean())[0]

    estimated = fit.groups()["ability_mean"].diff().iloc[-1]
    assert gap(fit.plausible_values(draws=10).filter(like="ability").mean(axis=1)) == pytest.approx(
        estimated, abs=0.04
    )
    assert gap(fit.scores()["ability"]) < estimated - 0.1


def test_a_score_does_not_depend_on_the_group_unless_asked(fit, frame):
    twins = frame.loc[[0, 0]].assign(id=[1, 2], group=[0, 1], x=[-1.0, 1.0])
    assert np.ptp(fit.scores(twins), axis=0).max() == 0
    assert fit.scores(twins, conditioned=True)["ability"].diff().iloc[-1] > 0.1
    bare = twins.drop(columns=["group", "x"])
    assert fit.scores(bare).equals(fit.scores(twins))
    with pytest.warns(bs.DataWarning, match="not conditioned"):
        fit.plausible_values(bare, 2)


def test_a_small_group_is_shrunk(frame):
    best = frame["true_ability"].rank(ascending=False) <= 3
    labels = np.where(best, "few", np.char.add("g", (frame["school"] % 10).to_numpy().astype(str)))
    with ignoring(bs.DataWarning):
        fit = bs.Model(read(frame.assign(group=labels), group="group")).fit(starts=1)
    mean = fit.groups().set_index("group").loc["few", "ability_mean"]
    assert 0 < mean < fit.scores()["ability"][best.to_numpy()].mean()


def test_a_group_has_a_dependence_of_its_own():
    """The first group's η² has a standard error of 0.023, and is about 0.06 lower than if it is fitted alone."""
    parts = [
        bs.simulate(1500, 8, relation=name, seed=k) for k, name in enumerate(("inverted-u", "independent"))
    ]
    frame = (
        pd.concat(parts, keys=["bent", "flat"], names=["kind"]).reset_index(level=0).assign(id=range(3000))
    )
    table = bs.Model(read(frame, group="kind")).fit(starts=1).groups()
    np.testing.assert_allclose(table["eta2"], [part.attrs["eta2"] for part in parts], atol=0.1)


def test_slopes_are_per_unit_and_per_level(frame):
    frame = frame.assign(x=100 * frame["x"] + 500, sex=frame["group"].map({0: "boy", 1: "girl"}))
    table = bs.Model(read(frame, covariates=["sex", "x"]), family="baseline").fit().regression()
    assert table["term"].tolist() == ["sex[girl]", "x"] * 2
    truth = [DIFFERENCES[0], SLOPES[0] / 100, DIFFERENCES[1], SLOPES[1] / 100]
    assert ((table["estimate"] - truth).abs() < 4 * table["se"]).all()


def test_a_missing_covariate_loses_no_person(frame):
    data = read(frame.assign(x=frame["x"].mask(frame.index % 10 == 0)), covariates="x")
    assert data.report.query("kind == 'missing_covariate'")["count"].tolist() == [300]
    fit = bs.Model(data, family="baseline").fit()
    assert fit.plausible_values(draws=1).notna().to_numpy().sum() == 2 * 3000
    assert ((fit.regression()["estimate"] - list(SLOPES)).abs() < 4 * fit.regression()["se"]).all()


@pytest.mark.parametrize(
    ("columns", "keys", "message"),
    [
        (
            {"c": lambda t: 2 * t["a"] - t["b"]},
            {"covariates": ["a", "b", "c"]},
            "'c' is collinear with 'a'.* 'b'",
        ),
        ({"c": 1.5}, {"covariates": ["a", "c"]}, "'c' is constant"),
        ({"c": lambda t: t["id"] % 2}, {"covariates": "c", "group": "c"}, "'c'"),
        ({}, {"covariates": ["income"]}, "income"),
        ({"c": "all"}, {"group": "c"}, "'c'"),
    ],
    ids=range(5),
)
def test_unusable_columns_are_refused_by_name(columns, keys, message):
    a, b = np.random.default_rng(0).normal(size=(2, 300))
    with pytest.raises(bs.InputError, match=message):
        read(frame_of().assign(a=a, b=b).assign(**columns), **keys)


def test_tables_say_what_they_need(pml):
    for name, key in (("groups", "group"), ("dif", "group"), ("regression", "covariates")):
        with pytest.raises(bs.InputError, match=f"with {key} when reading"):
            getattr(pml, name)()
    with pytest.raises(bs.InputError, match="group"):
        small_model(free=["Q01"])
