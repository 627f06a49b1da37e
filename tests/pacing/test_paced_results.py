"""What a fit with pacing says, against the truth behind simulated data."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from typer.testing import CliRunner

import bayes_spfa as bs
from bayes_spfa._analysis.checks.implied import implied_correlations
from bayes_spfa._api.simulate import Truth
from bayes_spfa._cli.commands import app
from bayes_spfa._view.correlations import observed_correlations
from tests.helpers import everything, ignoring, read

TRUTH = Truth(10, "normal", pacing=0.07)
LOADINGS = np.log(10) * TRUTH.loadings


def test_eta2_is_that_of_speed_only_with_pacing():
    truth = Truth(10, "normal", pacing=0.14)
    with ignoring(bs.DataWarning):
        data = read(truth.draw(1500, np.random.default_rng(0)))
    found, inflated = (
        bs.Model(data, basis=7, pacing=own).fit().eta2()["estimate"] for own in ("auto", False)
    )
    assert found == pytest.approx(truth.eta2, abs=0.05)
    assert inflated > truth.eta2 + 0.15


def test_the_loadings_are_recovered_and_leave_the_mean_log_time_alone(paced):
    items = paced.items()
    np.testing.assert_allclose(items["pacing_loading"], LOADINGS, atol=0.05)
    assert abs(items["pacing_loading"].mean()) < 0.003
    assert (
        items["pacing_loading_lower"].le(LOADINGS) & items["pacing_loading_upper"].ge(LOADINGS)
    ).sum() >= 7
    assert paced.idata["posterior"]["pacing_loading"].dims == ("chain", "draw", "item")
    assert float(paced.idata["posterior"]["pacing_correlation"].mean()) == pytest.approx(0.7, abs=0.07)


def test_scores_and_plausible_values(paced, paced_frame):
    scores, truth = paced.scores(), paced_frame.set_index("id")
    assert list(scores.columns[-2:]) == ["pacing", "pacing_sd"]
    for name in ("ability", "slowness", "pacing"):
        assert ((scores[name] - truth[f"true_{name}"]) / scores[f"{name}_sd"]).std() == pytest.approx(
            1, abs=0.08
        )
    names = ["ability", "slowness", "pacing"]
    values = paced.plausible_values(draws=4)
    drawn = np.mean([values[[f"{name}_{k}" for name in names]].cov() for k in range(1, 5)], axis=0)
    np.testing.assert_allclose(drawn, truth[[f"true_{name}" for name in names]].corr(), atol=0.07)
    pd.testing.assert_frame_equal(paced.plausible_values(paced_frame[5:9], 4), values[5:9])


def test_the_score_from_responses_never_uses_a_time(paced, paced_frame):
    other = paced_frame[:50].copy()
    other[other.filter(like="t_Q").columns] = paced_frame.filter(like="t_Q")[50:100].to_numpy()
    before, after = paced.scores(paced_frame[:50]), paced.scores(other)
    assert after["ability_responses_only"].equals(before["ability_responses_only"])
    assert (after["ability"] - before["ability"]).abs().mean() > 0.1


def test_variance_explained(paced, paced_frame):
    table = paced.variance_explained().set_index("source")
    times = np.c_[np.log(paced_frame.filter(like="t_Q")), np.ones(1200)]
    left = (
        np.linalg.lstsq(times, paced_frame["true_ability"])[1][0] / 1189 / paced_frame["true_ability"].var()
    )
    own = paced_frame[["true_slowness", "true_pacing"]].corrwith(paced_frame["true_ability"]) ** 2
    sds = (table["upper"] - table["lower"]) / (2 * 1.645)
    assert ((table["estimate"] - [*own, 1 - left]).abs() < 3 * sds).all()
    assert sds.max() < 0.06
    assert table.loc["slowness"].tolist() == paced.eta2().drop("p_value").tolist()
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()


def test_along_ability_the_times_show_pacing_and_along_slowness_they_rise(paced, paced_frame):
    curves = paced.time_curves([-1, 1], factor="ability")
    slopes = (curves["estimate"].diff("ability").squeeze() * (curves["high"] - curves["low"])).to_numpy() / 2
    lines = np.polyfit(paced_frame["true_ability"], np.log10(paced_frame.filter(like="t_Q")), 1)
    np.testing.assert_allclose(slopes, lines[0], atol=0.025)
    densities = paced.penalized.time_densities([-1, 1], factor="ability")["estimate"]
    np.testing.assert_allclose(
        (densities * densities["time"]).integrate("time"), curves["estimate"], atol=0.001
    )
    assert (paced.time_curves()["estimate"].diff("slowness") > 0).all()


def test_the_true_model_passes_its_checks(paced):
    residuals = paced.residual_correlations()
    assert residuals["residual"].abs().max() < 0.1
    assert not residuals["flagged"].any()
    assert paced.checks()["residuals"]["flagged"].sum() == 0
    assert paced.items()["time_rmsd"].max() < 0.05
    assert not paced.notes


@pytest.mark.parametrize("kind", ["plain", "everything"])
def test_simulated_persons_have_the_implied_correlations_and_a_nominal_person_fit(kind, paced):
    fit = paced if kind == "plain" else everything(pacing=True).fit()
    structure, view = fit._structure, fit._ensemble.view
    sample = view.new_persons(20_000, np.random.default_rng(0))[0]
    pairs = np.triu_indices(len(structure.time_names + structure.response_names), 1)
    implied = implied_correlations(view)
    np.testing.assert_allclose(
        observed_correlations(structure, sample)[pairs], implied[pairs], atol=4 / np.sqrt(20_000)
    )
    flagged = (fit._predictions.person_fit(sample)["times_p_value"] < 0.05).mean()
    assert (0.04 if kind == "plain" else 0.005) < flagged < 0.06  # with four times it is conservative


@pytest.mark.parametrize("key", ["group", "covariates"])
def test_a_difference_in_pacing_is_not_taken_for_one_in_ability(key):
    frame = TRUTH.draw(2400, np.random.default_rng(3)).assign(g=[0, 1] * 1200)
    frame[frame.filter(like="t_Q").columns] *= np.exp(np.outer(frame["g"], LOADINGS))
    with ignoring(bs.DataWarning):
        fit = bs.Model(read(frame, **{key: "g"}), basis=6).fit()
    table = (fit.contrasts() if key == "group" else fit.regression()).set_index("factor")
    gaps = table["estimate"] * (-1 if key == "group" else 1)
    for name in ("ability", "slowness", "pacing"):
        own = frame.groupby("g")[f"true_{name}"].mean().diff().iloc[1] + (name == "pacing")
        assert gaps[name] == pytest.approx(own, abs=2 * table["se"][name])
    # Its share is that among all persons, 0.39, and not the 0.49 within a group. The standard error is 0.025.
    share = (frame["true_pacing"] + frame["g"]).corr(frame["true_ability"]) ** 2
    assert fit.variance_explained()["estimate"][1] == pytest.approx(share, abs=2.5 * 0.025)
    if key == "group":
        assert not fit.dif()["flagged"].any()
        assert fit.groups()["pacing_mean_upper"][0] < -0.3


def test_limits_that_differ_between_persons_leave_the_loadings_as_they_are(paced, paced_frame):
    times = paced_frame.filter(like="t_Q")
    limits = times.median().to_numpy() * np.random.default_rng(0).uniform(1, 2.2, times.shape)
    flags = (times > limits).astype(int).rename(columns=lambda name: name.replace("t_", "over_"))
    frame = paced_frame.assign(**times.clip(upper=limits)).join(flags)
    assert flags.to_numpy().mean() > 0.15
    fit = bs.Model(read(frame, time_limit="over_*"), basis=7).fit()
    assert fit.converged
    np.testing.assert_allclose(fit.items()["pacing_loading"], paced.items()["pacing_loading"], atol=0.02)
    assert fit.eta2()["estimate"] == pytest.approx(paced.eta2()["estimate"], abs=0.02)


def test_dif_in_a_time_is_still_found():
    frame = TRUTH.draw(1200, np.random.default_rng(4)).assign(g=[0, 1] * 600)
    frame["t_Q03"] *= 1.4 ** frame["g"]
    fit = bs.Model(read(frame, group="g"), basis=6).fit()
    assert fit.pacing
    assert set(fit.dif().query("flagged")["variable"]) == {"Q03:time"}


def test_the_methods_agree_and_survive_saving(tmp_path):
    fit = bs.Model(read(bs.simulate(500, 8, pacing=True, seed=2)), basis=6).fit()
    with ignoring(bs.ConvergenceWarning):
        drawn = fit.sample(200, chains=1, tune=60), fit.laplace(200), fit.bootstrap(20)
    posterior = drawn[0].idata["posterior"]
    for each in drawn:
        for name in ("eta2", "pacing_correlation", "pacing_loading"):
            gap = each.idata["posterior"][name].mean(["chain", "draw"]) - posterior[name].mean(
                ["chain", "draw"]
            )
            assert (abs(gap) < posterior[name].std(["chain", "draw"])).all()
        each.save(tmp_path)
        for table in ("scores", "items", "variance_explained"):
            pd.testing.assert_frame_equal(
                getattr(bs.load(tmp_path), table)(), getattr(each, table)(), check_exact=True
            )


def test_the_plot_and_the_report_say_what_it_is(paced, tmp_path):
    by_difficulty, by_position = bs.plots.pacing(paced, ax=Figure())
    difficulty, loadings = by_difficulty.lines[-1].get_data()
    np.testing.assert_allclose(difficulty, 1 - paced.data.responses.dense().mean(axis=0), atol=0.01)
    np.testing.assert_array_equal(loadings, paced.items()["pacing_loading"])
    assert [label.get_text() for label in by_position.get_xticklabels()] == TRUTH.names
    paced.report(tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    for words in (
        "be quick on easy items and dwell on hard ones",
        "should use ability_responses_only",
        "Pacing loading",
    ):
        assert words in text


def test_the_command_line(tmp_path):
    def run(*arguments):
        result = CliRunner().invoke(app, [str(each) for each in arguments])
        assert result.exit_code == 0, result.output

    run("simulate", "--out", tmp_path / "a.csv", "--persons", 600, "--items", 8, "--pacing")
    (tmp_path / "off.toml").write_text("[model]\npacing = false\n")
    keys = (
        tmp_path / "a.csv",
        "--responses",
        "y_*",
        "--times",
        "t_*",
        "--basis",
        5,
        "--method",
        "pml",
        "--no-report",
    )
    for flags, on in (([], True), (["--pacing", "false"], False), (["--spec", tmp_path / "off.toml"], False)):
        run("fit", *keys, *flags, "--out", tmp_path / "fit")
        summary = json.loads((tmp_path / "fit" / "summary.json").read_bytes())
        assert summary["pacing"] == ("pacing" in summary["variance_explained"]) == on
        assert ("pacing_sd" in pd.read_csv(tmp_path / "fit" / "scores.csv")) == on
