"""What a fit with domains says, against simulated truths."""

import json
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import bayes_spfa as bs
from bayes_spfa._analysis.checks.implied import implied_correlations
from bayes_spfa._cli import main
from bayes_spfa._view.correlations import observed_correlations
from benchmarks.domains import drawn
from tests.domains.conftest import varied_data
from tests.helpers import ignoring, read

N = 4000


@pytest.fixture(scope="module")
def known():
    """Responses alone. A covariate and the groups move the first domain, and a fifth of the persons lack the last."""
    rng, frame = np.random.default_rng(0), pd.DataFrame({"id": range(N), "g": np.arange(N) % 2})
    frame["x"] = rng.normal(size=N)
    truth = np.outer(rng.normal(size=N), [0.7, 0.8, 0.95]) + rng.normal(size=(N, 3)) * np.sqrt(
        [0.3575, 0.36, 0.0975]
    )
    truth[:, 0] += 0.3 * frame["x"] + 0.5 * (0.5 - frame["g"])
    for domain, ability in zip("abc", truth.T, strict=True):
        for k, difficulty in enumerate(np.linspace(-1.5, 1.5, 10)):
            frame[f"y_{domain}{k}"] = 1.0 * (rng.logistic(size=N) < 1.6 * (ability - difficulty))
    frame.loc[: N // 5, "y_c0":"y_c9"] = np.nan
    data = read(frame, times=None, domains={name: f"{name}?" for name in "abc"}, group="g", covariates="x")
    return bs.Model(data).fit(), pd.DataFrame(truth, columns=[f"ability_{name}" for name in "abc"])


def test_correlations_gaps_and_slopes_are_each_domains_own(known):
    fit, truth = known
    pairs = fit.domains()
    errors = (pairs["upper"] - pairs["lower"]) / (2 * 1.645)
    assert pairs[["first", "second"]].to_numpy().tolist() == [["a", "b"], ["a", "c"], ["b", "c"]]
    assert (np.abs(pairs["estimate"] - [0.56, 0.665, 0.76]) < 3 * errors).all()
    assert (np.abs(pairs["pairwise"] - pairs["estimate"]) < errors).all()
    assert (pairs["n"].tolist(), pairs["flagged"].any()) == ([N, N - N // 5 - 1, N - N // 5 - 1], False)
    for table, expected in ((fit.contrasts(), [0.5, 0, 0]), (fit.regression(), [0.3, 0, 0])):
        own = table.set_index("factor").loc[truth.columns]
        assert (np.abs(own["estimate"] - expected) < 3 * own["se"]).all()
        assert (own["se"] < 0.05).all()


def test_the_sandwich_and_laplace_draws_give_like_intervals(known):
    """The width from 1,000 draws has a relative error of 3%."""
    sandwich, laplace = known[0].domains(), known[0].laplace(1000).domains()
    assert (sandwich.attrs["errors"], laplace.attrs["errors"]) == ("sandwich", "laplace")
    np.testing.assert_allclose(*(own["upper"] - own["lower"] for own in (sandwich, laplace)), rtol=0.12)


def test_scores_have_the_stated_errors_also_for_those_who_lack_a_domain(known):
    fit, truth = known
    scores, lacking = fit.scores(conditioned=True), np.arange(N) <= N // 5
    for name in truth:
        standard = (scores[name].to_numpy() - truth[name]) / scores[f"{name}_sd"].to_numpy()
        for own in (standard[lacking], standard[~lacking]):
            assert own.std() == pytest.approx(1, abs=4 / np.sqrt(2 * len(own)))
        explained = np.corrcoef(fit.scores()[name], truth[name])[0, 1] ** 2
        assert fit.reliability()[name] == pytest.approx(explained, abs=0.025)  # 3 SEs
    assert scores["ability_c_sd"][lacking].min() > scores["ability_c_sd"][~lacking].median()


def test_plausible_values_are_joint_and_agree_with_the_tables(known):
    fit, truth = known
    values = fit.plausible_values(draws=10)
    sets = [values[[f"{name}_{k}" for name in truth]].to_numpy() for k in range(1, 11)]
    found = np.mean([np.corrcoef(own.T)[np.triu_indices(3, 1)] for own in sets], axis=0)
    np.testing.assert_allclose(found, fit.domains()["estimate"], atol=0.012)
    gaps = np.mean([own[::2].mean(axis=0) - own[1::2].mean(axis=0) for own in sets], axis=0)
    np.testing.assert_allclose(
        gaps, fit.contrasts().set_index("factor").loc[truth.columns, "estimate"], atol=0.02
    )


def test_habermans_shares_are_those_of_the_true_abilities(known):
    fit, truth = known
    table, scores, took = fit.subscores().set_index("domain"), fit.scores(), np.arange(N) > N // 5
    for domain, persons in (("a", np.ones(N, bool)), ("c", took)):
        own = fit.data.to_frame().filter(regex=f"(^|_){domain}\\d").sum(axis=1)
        predictors = {"own": own, "general": scores["ability"], "all": scores[f"ability_{domain}"]}
        for name, values in predictors.items():
            explained = np.corrcoef(values[persons], truth[f"ability_{domain}"][persons])[0, 1] ** 2
            assert table.loc[domain, f"prmse_{name}"] == pytest.approx(explained, abs=0.035)  # 3 SEs
    assert table["adds_value"].tolist() == [True, True, False]


def test_the_checks_find_nothing_under_the_true_model(known):
    fit, _ = known
    assert fit.residual_correlations()["residual"].abs().max() < 4.5 / np.sqrt(0.8 * N)
    assert not fit.dif()["flagged"].any()
    assert not fit.items()["falls"].any()
    assert fit.items()["response_rmsd"].max() < 0.04
    assert 0.02 < (fit.person_fit()["responses_p_value"] <= 0.05).mean() < 0.06  # it is conservative
    assert fit.checks(100)["item_fit"]["p_value"].median() > 0.2


def test_dif_is_judged_within_the_domain():
    """The groups differ by 1.5 SD in one domain and not in the other, and one item is harder in the second group."""
    frame, rng = bs.simulate(3000, 16, domains=2).assign(g=np.arange(3000) % 2), np.random.default_rng(1)
    for k in range(8):
        ability = frame["true_ability_A"] + frame["g"] * (1.5 - 1.2 * (k == 0))
        frame[f"y_Q0{k + 1}"] = 1 * (rng.logistic(size=3000) < 1.5 * (ability - k / 5))
    data = read(frame, times=None, domains=frame.attrs["domains"], group="g")
    fit = bs.Model(data, family="baseline").fit()
    table = fit.dif()
    assert fit._dif.shift < 0.2  # the item is one of eight, and 1.2 SD harder
    assert set(table["variable"][table["flagged"]]) == {"Q01:response"}


def test_a_pair_that_the_general_ability_does_not_explain_is_flagged():
    data = drawn("6 misfit", 2000, np.random.default_rng(0))[0].only("responses")
    fit = bs.Model(data, family="baseline").fit()
    table = fit.domains()
    assert table["flagged"][0]
    assert (table["pairwise"] - table["estimate"]).idxmax() == 0
    assert "does not give the correlation of 'A with B'" in " ".join(fit.notes)


def test_domains_that_are_one_ability_converge_near_1():
    frame = bs.simulate(2000, 16).assign(x=np.random.default_rng(1).exponential(size=2000))
    fit = bs.Model(
        read(frame, times=None, domains={"a": "Q0[1-8]", "b": ["Q09", "Q1*"]}, covariates="x")
    ).fit()
    assert fit.converged
    assert fit.domains()["estimate"].item() > 0.96
    assert not fit.subscores()["adds_value"].any()


def test_implied_correlations_are_those_of_simulated_persons(varied):
    """They take the covariates to be normal. A share of guesses is far from that, so these data have none."""
    data, n = varied_data(), 40_000
    for settings in (varied.model.settings, {"family": "baseline"}):
        view = bs.Model(data, **settings).fit()._ensemble.view
        sample = view.new_persons(n, np.random.default_rng(0))[0]
        implied = implied_correlations(view.on(sample))
        gaps = (observed_correlations(view.structure, sample) - implied)[np.triu_indices(18, 1)]
        assert np.abs(gaps).max() < 4 / np.sqrt(n)


def test_every_result_and_the_saved_fit(varied, tmp_path):
    with ignoring(bs.ConvergenceWarning):
        fits = {
            "laplace": varied.laplace(20),
            "bootstrap": varied.bootstrap(4),
            "nuts": varied.sample(20, chains=2, tune=20),
        }
    estimates = varied.domains()["estimate"]
    for name, fit in fits.items():
        table = fit.domains()
        assert table.attrs["errors"] == {"nuts": "posterior"}.get(name, name)
        assert (table["lower"] < table["upper"]).all()
        np.testing.assert_allclose(table["estimate"], estimates, atol=0.1)
    fit = fits["nuts"]
    assert fit.idata.posterior["domain_correlation"].mean(("chain", "draw")).values == pytest.approx(
        fit.domains()["estimate"]
    )
    fit.save(tmp_path / "fit")
    loaded = bs.load(tmp_path / "fit")
    for result in ("domains", "subscores", "scores", "plausible_values", "groups"):
        pd.testing.assert_frame_equal(getattr(loaded, result)(), getattr(fit, result)())
    ends = ("", "_sd", "_responses_only", "_effort_moderated_sd")
    assert fit.scores()[[f"ability_second{end}" for end in ends]].notna().all(axis=None)
    assert fit.information()["test_estimate"].dims == ("domain", "ability")
    assert fit.items()["domain"].tolist() == np.repeat(list(fit.data.domains), 3).tolist()
    assert np.isfinite(fit.time_curves(factor="ability")["estimate"]).all()
    assert "true_ability_second" in fit.simulate(5)
    varied.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Do the subscores add anything" in page
    assert "&lt;b&gt;$x_ with " in page
    assert "<b>$x_" not in page


def test_the_plots_show_each_groups_eta2_and_each_domains_information(varied):
    shown = [text.get_text() for panel in bs.plots.latent_density(varied) for text in panel.texts]
    assert shown == [f"η² = {own:.2f}" for own in varied.groups()["eta2"]]
    curves = [line.get_ydata() for line in bs.plots.information(varied)[0].lines]
    np.testing.assert_allclose(curves, varied.information()["test_estimate"])
    plt.close("all")


def test_other_domains_do_not_resume_a_checkpoint(tmp_path):
    frame, fits = bs.simulate(300, 8, domains=2), []
    for first, second in (("Q0[1-4]", "Q0[5-8]"), ("Q0[1357]", "Q0[2468]")):
        model = bs.Model(read(frame, times=None, domains={"a": first, "b": second}), basis=5)
        fits.append(model.fit(checkpoint=tmp_path))
    assert fits[1].coefficients.identical(model.fit().coefficients)


def test_a_fit_without_domains_says_how_to_get_them(pml):
    with pytest.raises(bs.InputError, match="domains needs several domains"):
        pml.domains()


def test_the_command_line_simulates_fits_and_scores(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for command in (
        "simulate --persons 300 --items 8 --domains 2 --out d.csv",
        "fit d.csv --responses y_* --domains a=Q0[1-4],b=Q05,Q06,Q07,Q08 --method pml --no-report --out fit",
        "score fit d.csv --plausible-values 2 --out s.csv",
    ):
        with pytest.raises(SystemExit, match="0"):
            main(command.split())
    (pair,) = json.loads((tmp_path / "fit/summary.json").read_text(encoding="utf-8"))["domains"]
    assert pair["estimate"] == pytest.approx(pd.read_csv("fit/domains.csv")["estimate"].item())
    assert pd.read_csv("fit/subscores.csv")["items"].tolist() == [4, 4]
    assert {"ability_a", "ability_b_sd", "ability_b_2"} <= set(pd.read_csv("s.csv"))


def test_timss_mathematics_and_science_agree_with_the_official_values(shared):
    """From the responses alone, as the times take minutes. `docs/evidence.md` has the whole model."""
    path, official = (
        shared / "data" / "timss2019_grade4.rda",
        [f"AS{name}0{k}" for name in ("MMAT", "SSCI") for k in range(1, 6)],
    )
    with ignoring(bs.DataWarning):
        keys = {"preset": "timss", "weight": "TOTWGT", "group": "ITSEX", "replication": "jk2"}
        data = bs.read_data(path, covariates=official, **keys)
    recipe = replace(data.recipe, terms=())
    fit = bs.Model(replace(data, recipe=recipe, covariates=None).only("responses")).fit()
    assert fit.domains()["estimate"].item() == pytest.approx(0.893, abs=0.04)

    def gap(values, weights):
        girls, boys = (np.average(values, weights=weights * (data.groups == k)) for k in range(2))
        return (girls - boys) / np.sqrt(np.cov(values, aweights=weights))

    ours = fit.contrasts().query("first == 1 and second == 2").set_index("factor")["estimate"]
    for domain, values in zip(data.domains, np.hsplit(data.covariates, 2), strict=True):
        expected, error = data.pool(values, gap)
        assert ours[f"ability_{domain}"] == pytest.approx(expected, abs=error)


def test_one_response_is_data_on_its_domain():
    frame = bs.simulate(200, 6, domains=2)
    frame.loc[:9, ["y_Q02", "y_Q03", "y_Q05", "y_Q06"]] = None
    data = read(frame, times=None, domains={"A": "Q01..Q03", "B": "Q04..Q06"})
    assert "no data" not in bs.Model(data, family="baseline").fit(starts=1).scores().attrs.get("note", "")
