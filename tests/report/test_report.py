import html
import re
from dataclasses import replace

import matplotlib
import numpy as np
import pandas as pd
import pytest

import bayes_spfa as bs
from bayes_spfa._report import evidence, figures, page, tables
from tests.helpers import frame_of, ignoring, read, small_model


@pytest.fixture
def words(tmp_path, monkeypatch):
    """A fit's report as plain text. Figures take most of the time, so they are drawn only on request."""

    def write(fit, drawn=False):
        with monkeypatch.context() as patch:
            if not drawn:
                patch.setattr(page, "pictures", lambda _: [])
            fit.report(tmp_path / "report.html")
        source = (tmp_path / "report.html").read_text(encoding="utf-8")
        return " ".join(html.unescape(re.sub(r"<style>.*</style>|<[^>]*>", " ", source, flags=re.S)).split())

    return write


def test_a_whole_report(words, tmp_path):
    fit = small_model(smoothing="cv", basis=5, quadrature="paper").fit(starts=2, seed=7).laplace(30, seed=8)
    settings = dict(matplotlib.rcParams.copy().items())
    text = words(fit, drawn=True)
    headings = [
        "Does a simple structure hold?",
        "How strongly are ability and slowness related?",
        "How much do the times add to precision?",
        "Convergence",
        "Item response functions",
        "Choice of smoothing",
        "Mean precision in fifths",
        "Model specification",
        f"bayes-spfa {bs.__version__}",
    ]
    places = [text.index(heading) for heading in headings]
    assert places == sorted(places)
    assert "η² = {:.3f}, 90% interval {:.3f} to {:.3f}".format(*fit.eta2()) in text
    assert "from {:.2f} with responses alone to {:.2f} with times".format(*fit.precision()["mean"]) in text
    assert '{"pml": 7, "laplace": 8}' in text
    assert all(line in text for line in [*fit.notes, *fit.data.report["message"]])
    assert "NOT CONVERGED" not in text
    source = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert source.count("<img") == 11
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="([^"]*)', source))
    assert len(source) < 2e6
    assert dict(matplotlib.rcParams.copy().items()) == settings


def test_a_penalized_fit_flags_pairs_but_has_no_other_intervals(words):
    frame = frame_of(1000, 6, relation="normal")
    frame[["t_Q03", "t_Q05"]] *= 1 + 0.6 * frame[["y_Q01", "y_Q04"]].to_numpy()
    fit = small_model(read(frame)).fit()
    text = words(fit)
    assert f"The model misses the correlation of {fit.residual_correlations()['flagged'].sum()} pairs" in text
    assert "Predictive checks are left out, as a penalized fit has no draws" in text
    assert not re.search(r"90% interval [-−\d]|\bnan\b", text)


def test_an_unconverged_posterior_says_so_before_any_answer(posterior, words):
    text = words(posterior)
    assert text.index("NOT CONVERGED. Do not rely") < text.index("The main questions")
    assert all(problem in text for problem in posterior.problems)
    assert f"R-hat is at most {posterior.sampler['max_rhat']:.3f}" in text


@pytest.mark.parametrize(
    ("kind", "lacking", "family"), [("times", "responses", "updated"), ("responses", "times", "spline")]
)
def test_a_fit_of_one_factor(kind, lacking, family, words):
    model = small_model(read(frame_of()).only(kind), family=family, quadrature="paper")
    text = words(model.fit(starts=1).laplace(20), drawn=True)
    assert text.count(f"This fit cannot say: it has no {lacking}.") == 2
    assert ("Times given slowness" in text, "Item response functions" in text) == (
        kind == "times",
        kind != "times",
    )


def test_flagged_pairs_and_dropped_times_are_listed(words):
    frame = frame_of(1000, 6, relation="normal")
    frame["t_Q03"] *= 1 + 0.6 * frame["y_Q03"]
    model = small_model(read(frame), family="baseline")
    text = words(model.fit(starts=1).bootstrap(20))
    assert "Not entirely." in text
    assert re.search(r"Flagged pairs First Second .*? Implied Persons Q03:time Q03:response", text)
    assert "A time goes with its own response" in text
    assert "testlet" not in text
    assert "This model allows only a straight line" in text
    text = words(model.drop_flagged_times(20, starts=1))
    assert "Dropped because of flagged pairs: 1 time." in text
    assert "No pair is flagged." in text


def test_only_a_time_curve_that_falls_is_named(words):
    frame = bs.simulate(600, 5, relation="normal")
    frame["t_Q05"] = 10 ** (2 - 0.1 * frame["true_slowness"] + np.random.default_rng(5).normal(0, 0.1, 600))
    with pytest.warns(bs.DataWarning, match="Q05: Its time correlates"):
        fit = small_model(read(frame), family="baseline").fit(starts=1)
    text = words(fit)
    assert "On 'Q05:time', persons who are slower on the other items are quicker." in text
    assert re.findall(r"(Q0\d:\w+) (?:yes|no) ", text.partition("Variables that fall")[2][:300]) == [
        "Q05:time"
    ]


def test_an_arch_is_described(words):
    fit = small_model(read(bs.simulate(1500, 8)), basis=9, quadrature="paper", smoothing=1e-3).fit(starts=1)
    assert re.search(r"They are related: slowness explains .* Mean ability peaks at \+", words(fit))


def test_several_optima_are_listed(pml, words):
    best = pml._estimate.best
    estimate = replace(pml._estimate, optima=(best, best), starts=(3, 1))
    assert "The starts reached 2 optima." in words(replace(pml, _estimate=estimate))


def test_checks_that_would_be_slow_are_left_out_with_a_sentence(pml, words, monkeypatch):
    monkeypatch.setattr(evidence, "_MOST_CHECK_WORK", 1000)
    assert "left out, as they are slow for 300 persons and 8 variables" in words(pml.laplace(20))


def test_the_report_never_asks_for_checks_that_would_be_refused():
    from bayes_spfa._analysis.checks import predictive

    assert evidence._MOST_CHECK_WORK < predictive._MOST_VALUES


def test_a_selection_of_items_is_stated_and_holds_the_worst(pml, monkeypatch):
    monkeypatch.setattr(figures, "MOST_PANELS", 2)
    fit = replace(pml)
    vars(fit)["_falls"] = pd.DataFrame({"variable": ["Q04:time"]})
    plans = {title: rest for title, *rest in figures._items(replace(evidence.Evidence.of(pml), fit=fit))}
    caption, plot = plans["Times given slowness"]
    assert "Shown are 2 of the 4 items" in caption
    assert len(plot.keywords["items"]) == 2
    assert "Q04" in plot.keywords["items"]


def test_a_long_table_says_that_it_is_cut(pml, words, monkeypatch):
    monkeypatch.setattr(tables, "MOST_ROWS", 3)
    assert "Only the first 3 of 4 rows are shown." in words(pml)


def test_letters_that_the_font_lacks_get_a_sentence_and_no_warning(words):
    frame = frame_of().rename(columns={"y_Q01": "y_問一"})
    with ignoring(bs.DataWarning):
        fit = small_model(read(frame, times=None), family="baseline").fit(starts=1)
    text = words(fit, drawn=True)
    assert "問一" in text
    assert "The plotting font lacks some letters" in text


def test_a_place_that_cannot_be_written_is_named(pml, tmp_path, monkeypatch):
    monkeypatch.setattr(page, "pictures", lambda _: [])
    with pytest.raises(bs.InputError, match="Cannot write"):
        pml.report(tmp_path)
