import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_spfa as bs
from benchmarks.surveys import survey
from tests.helpers import ignoring, read

SCHOOLS = 40


@pytest.fixture(scope="module")
def frame():
    """With the weights of a jackknife that leaves out one school at a time."""
    frame = survey(20 * SCHOOLS, np.random.default_rng(0), clustered=True)
    weights = np.random.default_rng(1).uniform(0.5, 2, len(frame))
    others = {f"r{k}": weights * (frame["school"] != k) * SCHOOLS / (SCHOOLS - 1) for k in range(SCHOOLS)}
    return frame.assign(w=weights, **others)


def fitted(frame, **keys):
    return bs.Model(read(frame, group="group", covariates="x", weight="w", **keys), family="baseline").fit()


def errors_of(fit):
    return np.r_[fit.groups()[["ability_mean_se", "slowness_mean_se"]].iloc[0], fit.regression()["se"]]


@pytest.mark.slow
def test_replicates_the_sandwich_and_the_bootstrap_agree(frame):
    clustered = fitted(frame, cluster="school")
    replicated, boot = fitted(frame, replicate_weights="r*", replication="jk1"), clustered.bootstrap(200)
    sources = [own.regression().attrs["errors"] for own in (clustered, replicated, boot)]
    assert sources == ["sandwich", "replicate weights", "sandwich"]
    slopes = boot._ensemble.values(boot._statistics.of_regression().function)[1]
    np.testing.assert_allclose(errors_of(replicated), errors_of(clustered), rtol=0.1)
    np.testing.assert_allclose(
        slopes.std(axis=0)[0, ::-1], errors_of(clustered)[2:], rtol=4 * 0.05
    )  # 200 draws: 5%
    assert (errors_of(clustered)[:2] > 1.3 * errors_of(fitted(frame))[:2]).all()


def test_a_posterior_of_clustered_data_takes_the_sandwich_and_says_so(frame):
    penalized = fitted(frame, cluster="school")
    with ignoring(bs.ConvergenceWarning):
        posterior = penalized.sample(20, chains=1, tune=20)
    for table in (posterior.groups(), posterior.contrasts(), posterior.regression()):
        assert table.attrs["errors"] == "sandwich"
    gaps, slopes = np.split(errors_of(posterior) / errors_of(penalized), 2)
    np.testing.assert_allclose(slopes, 1, rtol=1e-9)
    np.testing.assert_allclose(
        gaps, 1, rtol=0.01
    )  # the covariates' own share is taken at each fit's estimate


def test_a_covariate_does_not_shrink_the_error_of_a_gap():
    """The groups' covariates are a sample too, however much of ability they explain."""
    frame = bs.simulate(1000, 12, relation="normal").assign(g=np.arange(1000) % 2)
    frame["x"] = frame["true_ability"] + np.random.default_rng(1).normal(0, 0.6, 1000)
    without, with_covariate = (
        bs.Model(read(frame, group="g", **keys), family="baseline").fit().contrasts()["se"][0]
        for keys in ({}, {"covariates": "x"})
    )
    assert np.sqrt(2 / 500) < with_covariate < without


@pytest.mark.parametrize(
    ("keys", "factor"),
    [
        ({"replication": "fay"}, 4 / SCHOOLS),
        ({"replication": "fay", "fay_factor": 0.3}, 1 / (0.49 * SCHOOLS)),
        ({"replication": "brr"}, 1 / SCHOOLS),
        ({"replication": "jk1"}, 1 - 1 / SCHOOLS),
        ({"replication": "jk2"}, 1),
    ],
    ids=str,
)
def test_each_method_has_its_factor(frame, keys, factor):
    values = frame["true_ability"]
    means = np.array([np.average(values, weights=frame[f"r{k}"]) for k in range(SCHOOLS)])
    found = read(frame, weight="w", replicate_weights="r*", **keys).pool(values.to_numpy())
    assert found["estimate"] == pytest.approx(np.average(values, weights=frame["w"]))
    assert found["se"] == pytest.approx(np.sqrt(factor * ((means - found["estimate"]) ** 2).sum()))


def test_zones_make_two_replicates_each(frame):
    frame = frame.assign(JKZONE=frame["school"] // 2, JKREP=frame["school"] % 2)
    data = read(frame, weight="w", replicate_weights=["JKZONE", "JKREP"], replication="jk2")
    mean, squares = np.average(frame["x"], weights=frame["w"]), 0
    for school in range(SCHOOLS):
        weights = frame["w"] * (1 + (frame["school"] == school) - 1.0 * (frame["school"] == school ^ 1))
        squares += (np.average(frame["x"], weights=weights) - mean) ** 2
    assert data.pool(frame["x"].to_numpy())["se"] == pytest.approx(np.sqrt(squares / 2))


@pytest.mark.parametrize(("halves", "factor"), [(1, 1), (2, 0.5)])
def test_ready_made_columns_of_a_paired_jackknife_have_its_multiplier_and_a_degree_for_each_zone(
    frame, halves, factor
):
    school, zones = frame["school"], SCHOOLS // 2
    partner = school ^ 2  # in the same group
    chosen = [k for k in range(SCHOOLS) if halves == 2 or k < k ^ 2]
    columns = {f"j{k}": frame["w"] * (1 + (school == k) - 1.0 * (partner == k)) for k in chosen}
    fit = fitted(frame.assign(**columns), replicate_weights="j*", replication="jk2")
    assert fit.data.recipe.replicate_factor == factor
    slopes = fit.regression()
    np.testing.assert_allclose(
        (slopes["upper"] - slopes["estimate"]) / slopes["se"], stats.t.ppf(0.95, zones)
    )


def test_zones_have_one_degree_of_freedom_each(frame):
    frame = frame.assign(JKZONE=frame["school"] // 2, JKREP=frame["school"] % 2, group=frame["id"] % 2)
    pairs = fitted(frame, replicate_weights=["JKZONE", "JKREP"], replication="jk2").contrasts()
    assert pairs["df"].tolist() == [SCHOOLS / 2] * 2
    with pytest.raises(bs.InputError, match='Set replication = "jk2"'):
        fitted(frame, replicate_weights=["JKZONE", "JKREP"], replication="fay")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"weight": "w", "replicate_weights": "r*"}, "replication"),
        ({"replicate_weights": "r*", "replication": "jk1"}, "weight"),
        ({"weight": "w", "replicate_weights": "r1", "replication": "jk1"}, "only 'r1'"),
        ({"weight": "w", "replicate_weights": "r*", "replication": "jack"}, "jk1"),
    ],
    ids=str,
)
def test_an_incomplete_design_is_refused(frame, keys, message):
    with pytest.raises(bs.InputError, match=message):
        read(frame, **keys)


@pytest.fixture(scope="module")
def turkey(shared):
    students = shared / "data" / "pisa2015_turkey_students.csv.gz"
    keys = {"id": "CNTSTUID", "weight": "W_FSTUWT", "replicate_weights": "W_FSTURWT*", "replication": "fay"}
    with ignoring(bs.DataWarning):
        data = bs.read_data(
            students.with_name("pisa2015_turkey_cognitive.csv.gz"),
            preset="pisa",
            domain="math",
            join=[students],
            covariates=["ST004D01T", "ESCS"],
            **keys,
        )
    return data, pd.read_csv(students, index_col="CNTSTUID")


def test_turkeys_official_mean(turkey):
    data, students = turkey
    values = students.filter(regex="^PV.*MATH")
    assert data.pool(values.set_axis(values.index.astype(data.ids.dtype))).round(2).tolist() == [420.45, 4.13]


@pytest.mark.slow
def test_turkeys_official_slopes(turkey):
    table = bs.Model(turkey[0]).fit().regression().query("factor == 'ability'")
    np.testing.assert_allclose(table["estimate"], [0.066, 0.260], atol=0.04)
    np.testing.assert_allclose(table["se"], [0.054, 0.027], rtol=0.25)
