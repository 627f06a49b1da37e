"""The tables, the plot and the report's part on rapid guesses."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import bayes_spfa as bs
from bayes_spfa._analysis.conduct.effort import TimedAnswers
from bayes_spfa._cli import main
from bayes_spfa._data.too_quick import where_guessed
from bayes_spfa._report.programme import Jobs, parts
from tests.helpers import ignoring, read
from tests.populations.guessers import THRESHOLD, with_guessers


@pytest.fixture(scope="module")
def frame():
    return with_guessers(1500, 8).assign(w=np.random.default_rng(0).uniform(1, 5, 1500))


@pytest.fixture(scope="module")
def fit(frame):
    with ignoring(bs.DataWarning):
        return bs.Model(read(frame, rapid=THRESHOLD, group="g", weight="w"), family="baseline").fit(starts=1)


def test_effort_by_group_and_item_is_the_weighted_share(frame, fit):
    rapid, in_b = (frame.filter(regex="^t_") < THRESHOLD).to_numpy(), (frame["g"] == "b").to_numpy()
    weights, items, group = frame["w"].to_numpy(), fit.effort(by="item"), fit.effort(by="group").loc["b"]
    assert_allclose(items["effort"], 1 - np.average(rapid, 0, weights))
    assert items["position"].tolist() == list(range(1, 9))
    assert (items["threshold_seconds"] == THRESHOLD).all()
    assert_allclose(items["accuracy_rapid"], frame.filter(regex="^y_").where(rapid).mean())
    assert_allclose(items["accuracy_others"], frame.filter(regex="^y_").mask(rapid).mean())
    shares = frame["share"][in_b]
    expected = [
        np.average(values, weights=weights[in_b]) for values in (1 - shares, shares > 0, shares > 0.1)
    ]
    assert_allclose(group[["effort", "share_guessers", "share_low_effort"]], expected)
    assert group[["n", "n_rapid", "n_answers"]].tolist() == [in_b.sum(), rapid[in_b].sum(), 8 * in_b.sum()]
    both = fit.effort(by=["group", "item"]).loc["b"]
    assert_allclose(both["effort"], 1 - np.average(rapid[in_b], 0, weights[in_b]))
    assert fit.effort(frame[in_b], by="group")["n"].tolist() == [0, in_b.sum()]


def test_who_guessed_and_where_in_words(frame, fit):
    shares, rapid = frame.groupby("g")["share"].mean(), frame.filter(regex="^t_").to_numpy() < THRESHOLD
    groups, positions = where_guessed(fit.data)
    assert f"from {shares['a']:.1%} (a) to {shares['b']:.1%} (b)" in groups
    assert f"{rapid[:, :2].mean():.1%} of the times are rapid on the first" in positions
    assert f"{rapid[:, -2:].mean():.1%} on the last" in positions


def test_what_effort_cannot_be_by(frame, fit):
    with pytest.raises(bs.InputError, match="by must be"):
        fit.effort(by="school")
    with pytest.raises(bs.InputError, match="needs groups"):
        fit.effort(frame.drop(columns="g"), by="group")


def test_guesses_carry_no_information_and_the_others_the_usual(fit):
    answers = TimedAnswers.of(fit.data)
    others, guesses = answers.by_band(answers.guessed.astype(int)).itertuples()
    assert others.information == pytest.approx(1)
    assert guesses.information == pytest.approx(0, abs=3 * guesses.information_se)
    assert guesses.information_se < 0.1
    assert guesses.accuracy == pytest.approx(0.25, abs=3 * guesses.accuracy_se)


def test_the_plot_draws_the_threshold_and_the_groups(fit):
    axes = bs.plots.effort(fit, "Q08", ax=Figure())
    assert [ax.lines[-1].get_xdata()[0] for ax in axes[:3]] == pytest.approx([THRESHOLD] * 3)
    assert_allclose(axes[3].lines[0].get_ydata(), 1 - fit.effort(by="item")["effort"])
    assert len(axes[3].lines) == 3


def test_a_fit_without_guesses_has_the_plot_but_no_part_in_the_report(pml):
    assert [ax.has_data() for ax in bs.plots.effort(pml, ax=Figure())] == [True] * 3
    assert parts(pml, Jobs()) == []


def test_the_report_and_the_command_lines_tables(frame, tmp_path):
    frame.head(400).replace({"g": {"b": "<b>"}}).to_csv(tmp_path / "data.csv", index=False)
    flags = f"--responses y_* --times t_* --group g --rapid {THRESHOLD} --family baseline --method pml"
    with pytest.raises(SystemExit) as stop:
        main(["fit", str(tmp_path / "data.csv"), *flags.split(), "--out", str(out := tmp_path / "out")])
    assert stop.value.code == 0
    fit = bs.load(out)
    for by in ("group", "item"):
        assert_allclose(pd.read_csv(out / f"effort_by_{by}.csv", index_col=by), fit.effort(by=by), rtol=1e-10)
    assert not (out / "regression.csv").exists()
    report = (out / "report.html").read_text(encoding="utf-8")
    assert "Who guessed, and where?" in report
    assert f"to {1 - fit.effort(by='group')['effort'].min():.1%} (&lt;b&gt;)" in report
