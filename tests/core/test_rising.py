"""By default every curve rises, so that a better paper gets a better score."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from scipy.special import expit
from scipy.stats import spearmanr

import bayes_spfa as bs
from benchmarks.held_out import plain_ranks
from tests.helpers import frame_of, ignoring, paper_model, read, real_data, slope, small_model

GRID = np.linspace(-4, 4, 41)


def awkward(persons=500, seed=0):
    """Simulated, with items that would fall: one keyed wrongly, one that peaks, and one without order."""
    frame, rng = bs.simulate(persons, 8, seed=seed), np.random.default_rng(seed)
    ability = frame["true_ability"]
    frame["y_Q01"] = 1 - frame["y_Q01"]
    frame["y_Q02"] = (rng.random(persons) < expit(2 - 2 * ability**2)).astype(int)
    frame["y_Q03"] = np.array([1, 3, 0, 2])[np.digitize(ability + rng.normal(size=persons), [-1, 0, 1])]
    frame["t_Q04"] = 3000 / frame["t_Q04"]
    return frame


def fitted(frame, testlets=None, **settings):
    with ignoring(bs.DataWarning):
        return bs.Model(read(frame, testlets=testlets), basis=7, **settings).fit(starts=1)


@pytest.mark.parametrize("testlets", [None, {"T": ["Q01", "Q05", "Q06"]}], ids=["items", "testlet"])
def test_raising_any_answer_never_lowers_the_score(testlets):
    frame, rng = awkward(), np.random.default_rng(1)
    fit, columns = fitted(frame, testlets), list(frame.filter(like="y_"))
    tops = frame[columns].max()
    papers = pd.DataFrame(rng.integers(tops + 1, size=(200, len(tops))), columns=columns, dtype=float)
    papers = papers.mask(rng.random(papers.shape) < 0.1)
    raised = [papers.assign(**{name: (papers[name] + 1).clip(upper=tops[name])}) for name in columns]
    everyone = pd.concat([papers, *raised], ignore_index=True).rename_axis("id").reset_index()
    with ignoring(bs.DataWarning, bs.ConvergenceWarning):
        for other in (fit, fit.laplace(10), fit.bootstrap(3), fit.sample(10, chains=1, tune=20)):
            before, *after = other.scores(everyone)["ability_responses_only"].to_numpy().reshape(-1, 200)
            assert np.min(after - before) > -1e-9
            assert np.max(after - before) > 0.3


def test_every_time_rises_as_a_whole_distribution():
    densities = fitted(awkward()).time_densities(GRID[5:-5])["estimate"].transpose("item", "slowness", ...)
    below = densities.to_numpy().cumsum(axis=2)
    assert np.diff(below / below[:, :, -1:], axis=1).max() < 1e-9


@pytest.mark.parametrize(
    ("settings", "response_falls", "time_falls"),
    [
        ({}, False, False),
        ({"monotone": "none"}, True, True),
        ({"monotone": ["Q01", "Q02", "Q03"]}, False, False),
        ({"monotone": ["Q01:response", "Q02", "Q03"]}, False, True),
        ({"monotone": ["Q01:time", "Q02", "Q03"]}, True, False),
        ({"monotone_except": ["Q01:time"]}, False, True),
        ({"monotone_except": ["Q01"]}, True, True),
        ({"scale": "uniform"}, True, True),
        ({"scale": "uniform", "monotone": ["Q01:time", "Q02", "Q03"]}, True, False),
    ],
    ids=str,
)
def test_each_side_of_an_item_is_monotone_by_itself(settings, response_falls, time_falls):
    frame = bs.simulate(400, 6)
    frame["y_Q01"], frame["t_Q01"] = 1 - frame["y_Q01"], 3000 / frame["t_Q01"]
    fit = fitted(frame, **settings)
    chances = fit.response_curves([-1, 1])["estimate"].sel(item="Q01", category=1)
    times = fit.time_curves([-1, 1])["estimate"].sel(item="Q01")
    assert [bool(np.diff(curve) < -1e-6) for curve in (chances, times)] == [response_falls, time_falls]


def test_the_gradient_of_rising_curves():
    fit, rng = (
        small_model(read(frame_of(), testlets={"T": ["Q01", "Q02"]})).fit(),
        np.random.default_rng(0),
    )
    objective, (noise, direction) = fit._refit.objective(), rng.normal(size=(2, fit._structure.size))
    point = fit._refit.start + 0.5 * noise
    expected = slope(lambda x: objective(x).value, point, direction)
    assert objective(point).gradient @ direction == pytest.approx(expected, rel=1e-6)


def test_free_curves_that_put_the_scores_out_of_order_say_so_wherever_they_are_shown(tmp_path):
    fit = fitted(awkward(), monotone="none").laplace(20)
    (warning,) = [note for note in fit.notes if "ability scores are out of order" in note]
    assert "above a perfect paper" in warning
    fit.report(tmp_path / "report.html")
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert report.index("ability scores are out of order") < report.index("The main questions")
    for text in (
        repr(fit),
        fit.summary().loc["reliability_ability", "note"],
        fit.scores().attrs["note"],
        fit.plausible_values(draws=1).attrs["note"],
        fit.idata["posterior"].attrs["note"],
        bs.compare_methods({"free": fit}).loc["free", "note"],
        bs.compare({"free": fit}, folds=2).loc["free", "note"],
    ):
        assert warning in text
    figure = bs.plots.scores(fit, ax=Figure()).figure
    assert any("out of order" in text.get_text() for text in figure.findobj(Text))
    assert not fitted(bs.simulate(1000, 8), monotone="none").notes


@pytest.mark.slow
@pytest.mark.parametrize("name", ["canada", "chess", "paper", "turkey", "licensure"])
def test_on_real_files_eight_starts_agree_and_slowness_is_speed(shared, name):
    data = paper_model(shared).data if name == "paper" else real_data(shared, name)
    fit = bs.Model(data).fit(starts=8)
    assert fit.converged
    assert fit.optima["starts"].sum() == 8
    assert np.ptp(fit.optima["eta2"]) < 0.01
    assert fit.reliability().min() > 0.5
    assert np.isfinite(fit.scores()).all(axis=None)
    assert fit.pacing
    assert plain_ranks(fit)[0] >= 0.93
    assert name != "paper" or fit.eta2()["estimate"] <= 0.25
    if name == "licensure":
        assert_the_perfect_paper_is_best(fit, pd.read_csv(shared / "data" / "licensure.csv.gz"))
        assert_it_does_the_programmes_jobs(fit, shared)


def assert_it_does_the_programmes_jobs(fit, shared):
    """They stand here because the fit takes long."""
    frame = pd.read_csv(shared / "data" / "licensure.csv.gz")
    flagged = fit.preknowledge(shared / "data" / "licensure_compromised.txt")["p_value"].to_numpy() <= 0.01
    assert flagged[frame["flagged"] == 1].sum() >= 13
    assert flagged[frame["flagged"] == 0].sum() <= 44
    observed = frame[[f"idur.{k}" for k in range(1, 171)]].sum(axis=1).quantile([0.05, 0.5, 0.95])
    np.testing.assert_allclose(
        fit.testing_time()[["time_5", "time_50", "time_95"]].iloc[0], observed, atol=300
    )
    assert "piled_totals" in set(fit.data.report["kind"])


def assert_the_perfect_paper_is_best(fit, frame):
    answers = [f"iraw.{k}" for k in range(1, 171)]
    scores = fit.scores()["ability_responses_only"]
    perfect = fit.scores(frame[:1].assign(**dict.fromkeys(answers, 1)))["ability_responses_only"].item()
    assert perfect > scores.max()
    assert spearmanr(scores, frame[answers].sum(axis=1))[0] >= 0.95
    assert not fit.items()["falls"].any()
    assert spearmanr(fit.scores()["ability"], frame[answers].sum(axis=1))[0] >= 0.95
    assert not any("far above" in note for note in fit.notes)
