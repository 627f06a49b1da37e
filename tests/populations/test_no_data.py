"""Nothing is estimated from no data."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import bayes_spfa as bs
from bayes_spfa._report import page
from tests.helpers import read

pytestmark = pytest.mark.filterwarnings("ignore::bayes_spfa.DataWarning")


def sat(lacking, kept=0, **options):
    """Simulated persons in three modes, of whom those on paper lack some columns, but for a few."""
    frame = bs.simulate(450, 9, relation="normal", **options).assign(mode=["laptop", "paper", "tablet"] * 150)
    columns, paper = frame.filter(regex=lacking).columns, frame.index[frame["mode"] == "paper"]
    frame[columns] = frame[columns].astype(float)
    frame.loc[paper[kept:], columns] = np.nan
    return frame


def baseline(frame, **keys):
    return bs.Model(read(frame, **keys), family="baseline").fit(starts=1)


@pytest.mark.parametrize(
    ("lacking", "kept", "factor"), [("^t_", 0, "slowness"), ("^t_", 2, "slowness"), ("^y_", 0, "ability")]
)
def test_a_group_without_data_on_a_factor(lacking, kept, factor, tmp_path, monkeypatch):
    frame = sat(lacking, kept)
    fit, (other,) = baseline(frame, group="mode"), {"ability", "slowness"} - {factor}
    groups, contrasts = fit.groups().set_index("group"), fit.contrasts()
    assert groups.filter(regex=f"^({factor}|eta2)").isna().mean(axis=1).tolist() == [0, 1, 0]
    assert groups.filter(regex=f"^{other}").notna().all(axis=None)
    unknown = (contrasts["factor"] == factor) & (contrasts[["first", "second"]] == "paper").any(axis=1)
    for column in ("estimate", "se", "p_value", "lower", "upper"):
        np.testing.assert_array_equal(contrasts[column].isna(), unknown)
    np.testing.assert_array_equal(contrasts["note"].str.contains("no data"), unknown)
    assert f"on {factor} for the groups 'paper'" in repr(fit)
    assert fit.group_curves()["estimate"].isnull().mean("slowness").to_numpy().tolist() == [0, 1, 0]
    without = frame.filter(regex=lacking).isna().all(axis=1).to_numpy()
    np.testing.assert_array_equal(fit.plausible_values(draws=2)[f"{factor}_2"].isna(), without)
    np.testing.assert_array_equal(fit.scores(conditioned=True)[factor].isna(), without)
    scores = fit.scores()
    assert scores[f"{factor}_sd"][without].min() > 0.8
    assert f"{without.sum()} on {factor}" in scores.attrs["note"]
    assert len(bs.plots.groups(fit, ax=Figure())) == 2
    assert bs.plots.latent_density(fit, ax=Figure())[1].texts[0].get_text() == "No data on a factor"
    monkeypatch.setattr(page, "pictures", lambda _: [])
    fit.report(tmp_path / "report.html")
    assert f"next to nothing on {factor}" in (tmp_path / "report.html").read_text()


def test_a_group_that_never_took_a_domain():
    frame = sat("^y_Q0[7-9]", domains=3)
    contrasts = baseline(frame, group="mode", domains=frame.attrs["domains"]).contrasts()
    unknown = contrasts[contrasts["estimate"].isna()]
    assert unknown[["first", "second", "factor"]].to_numpy().tolist() == [
        ["laptop", "paper", "ability_C"],
        ["paper", "tablet", "ability_C"],
    ]


def test_a_covariates_level_without_times():
    frame = sat("^t_").assign(age=np.random.default_rng(0).normal(size=450))
    table = baseline(frame, covariates=["mode", "age"]).regression()
    assert table.loc[table["se"].isna(), ["factor", "term"]].to_numpy().tolist() == [
        ["slowness", "mode[paper]"]
    ]
    assert table["estimate"].isna().sum() == 1


def test_factors_that_nobody_has_both_of_have_no_relation(tmp_path):
    frame = bs.simulate(400, 5).astype(float)
    frame.loc[:199, frame.columns.str.startswith("y_")] = frame.loc[
        200:, frame.columns.str.startswith("t_")
    ] = np.nan
    fit = baseline(frame)
    assert np.isnan([*fit.eta2(), *fit.correlation(), *fit.variance_explained()["estimate"]]).all()
    fit.report(tmp_path / "report.html")
    assert "no person with both responses and times" in (tmp_path / "report.html").read_text()


def test_domains_that_nobody_took_together_have_no_correlation(tmp_path, monkeypatch):
    frame = bs.simulate(400, 8, domains=2).astype(float)
    frame.loc[:199, "y_Q01":"y_Q04"] = frame.loc[200:, "y_Q05":"y_Q08"] = np.nan
    fit = baseline(frame, times=None, domains={"A": "Q01..Q04", "B": "Q05..Q08"})
    assert fit.domains()[["estimate", "lower", "upper"]].isna().all(axis=None)
    monkeypatch.setattr(page, "pictures", lambda _: [])
    fit.report(tmp_path / "report.html")
    assert "nobody took two domains" in (tmp_path / "report.html").read_text()
