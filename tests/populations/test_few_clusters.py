"""Differences between groups, and groups that rest on few clusters."""

import numpy as np
import pytest
from scipy import stats

import bayes_spfa as bs
from bayes_spfa._analysis.populations.design import SurveyDesign, _indicators
from benchmarks import measures
from benchmarks.surveys import DESIGN_KEYS, FEW_SCHOOLS, FewSchools, few_schools, group_means, survey
from tests.helpers import ignoring, read

THREE = FewSchools(4, (30, 30, 30))


@pytest.fixture(scope="module")
def frame():
    return few_schools(THREE, np.random.default_rng(0))


def baseline(frame, **keys):
    return bs.Model(read(frame, **keys), family="baseline").fit()


def fitted(case, frame):
    return baseline(frame, group="group", **DESIGN_KEYS[case.design])


def test_a_difference_has_the_error_of_the_regression():
    """Not the root of the means' squared errors, which is smaller by √2."""
    frame = survey(2000, np.random.default_rng(0))
    fit, slopes = baseline(frame, group="group"), baseline(frame, covariates="group").regression()
    pairs, means = fit.contrasts(), fit.groups()[["ability_mean", "slowness_mean"]]
    assert list(pairs)[:6] == ["first", "second", "factor", "estimate", "se", "p_value"]
    assert pairs[["first", "second", "factor"]].to_numpy().tolist() == [[0, 1, "ability"], [0, 1, "slowness"]]
    np.testing.assert_allclose(pairs["estimate"], means.iloc[0] - means.iloc[1])
    np.testing.assert_allclose(pairs["se"], slopes["se"], rtol=0.05)
    np.testing.assert_allclose(
        pairs["p_value"], 2 * stats.t.sf(abs(pairs["estimate"]) / pairs["se"], pairs["df"])
    )


def test_the_correction_gives_the_t_test_of_the_clusters_means():
    groups, schools = np.repeat([0, 1], [12, 20]), np.arange(32) // 4
    values = np.random.default_rng(0).normal(size=32)
    design = SurveyDesign(_indicators(schools), np.ones(32), groups, np.ones(32, bool))
    means = [values[groups == g].reshape(-1, 4).mean(axis=1) for g in (0, 1)]
    influences = np.where(groups, (values - means[1].mean()) / 20, (means[0].mean() - values) / 12)
    expected = sum(own.var(ddof=1) / len(own) for own in means)
    assert (design.deviations_by_group(influences) ** 2).sum() == pytest.approx(expected)
    np.testing.assert_allclose(design.group_freedom, [2, 4])


def test_the_correction_is_unbiased_under_very_unequal_weights():
    """For independent persons of variance 1 the expected estimate is the sum of squares of its matrix."""
    rng = np.random.default_rng(0)
    weights, covariate = rng.lognormal(0, 1.2, 100), rng.normal(size=(100, 1))
    design = SurveyDesign(_indicators(np.arange(100) // 10), weights, np.zeros(100, int), np.ones(100, bool))
    for terms, correction in (
        (np.ones((100, 1)), design.of_whole),
        (np.c_[np.ones(100), covariate], design.of_slopes(covariate)[0]),
    ):
        solver = np.linalg.solve(terms.T * weights @ terms, terms.T * weights)
        deviations = correction.deviations(solver[-1][:, None] * (np.eye(100) - terms @ solver))
        assert (deviations**2).sum() == pytest.approx(solver[-1] @ solver[-1])
        products = deviations @ deviations.T
        assert correction.freedom == pytest.approx(products.trace() ** 2 / (products**2).sum())


def test_the_designs_agree_on_three_clusters(frame):
    clustered = fitted(THREE, frame)
    jackknife = THREE._replace(design="jackknife")
    replicated = fitted(jackknife, few_schools(jackknife, np.random.default_rng(0))).contrasts()
    pairs = clustered.contrasts()
    assert len(pairs) == 12
    np.testing.assert_allclose([pairs["df"], replicated["df"]], 4)
    np.testing.assert_allclose(replicated["se"], pairs["se"], rtol=0.04)
    resampled = clustered.bootstrap(20).contrasts()
    np.testing.assert_allclose(resampled["df"], 4)
    assert ((resampled["upper"] - resampled["lower"]) / (pairs["upper"] - pairs["lower"])).median() > 0.7


def test_groups_within_one_cluster_get_no_test_and_are_told_why(frame, tmp_path):
    with pytest.warns(bs.DataWarning, match="4 groups have a single cluster"):
        fit = baseline(frame.assign(school=frame["group"]), group="group", cluster="school")
    for table in (fit.groups(), fit.contrasts(), fit.dif()):
        assert table.filter(regex="(^|_)(se|lower|upper|p_value)$").isna().all(axis=None)
        assert table["note"].str.contains("Too few clusters").all()
    assert fit.dif()["rmsd"].notna().all()
    assert not fit.dif()["flagged"].any()
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Not tested: 0, 1, 2, 3" in page
    assert "No variable works differently" not in page
    assert "Differences between groups" in page


def test_the_other_groups_keep_their_tests(frame):
    with ignoring(bs.DataWarning):
        fit = baseline(frame.assign(school=frame["school"].clip(2)), group="group", cluster="school")
    pairs, dif = fit.contrasts(), fit.dif()
    assert fit.groups()["ability_mean_se"].isna().tolist() == [True, False, False, False]
    assert (pairs["se"].isna() == (pairs["first"] == 0)).all()
    assert (dif["p_value"].isna() == (dif["group"] == 0)).all()


def test_a_level_within_one_cluster_has_no_error(frame):
    kinds = np.select([frame["school"] == 0, frame["school"] % 2 == 1], ["lone", "odd"], "even")
    table = baseline(frame.assign(kind=kinds), covariates="kind", cluster="school").regression()
    assert (table["se"].isna() == (table["term"] == "kind[lone]")).all()


@pytest.mark.slow
def test_three_clusters_a_group_cover_and_keep_the_level():
    case, rows = FEW_SCHOOLS["10 groups of 3 schools"], []
    truths = {"ability": group_means(case), "slowness": -group_means(case)}
    for seed in range(100):  # which leave the gaps' coverage an error of 0.7 points
        fit = fitted(case, few_schools(case, np.random.default_rng(seed)))
        means = [measures.in_table(truth, fit.groups(), f"{name}_mean")[1] for name, truth in truths.items()]
        gaps = [covered for _, covered in measures.gaps(fit, truths).values()]
        rows.append(
            [np.mean(means), np.mean(gaps), np.mean(fit.dif()["p_value"] <= 0.01) if seed < 25 else np.nan]
        )
    means, gaps, alarms = np.nanmean(rows, axis=0)
    assert means >= 0.87
    assert gaps >= 0.87
    assert alarms <= 0.02
