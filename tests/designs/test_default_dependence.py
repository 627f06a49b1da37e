"""When the default model lets times depend on their answers, and what that mends."""

from dataclasses import replace

import numpy as np
import pytest

import bayes_spfa as bs
from bayes_spfa._api.simulate import WITH_ABILITY, Truth
from bayes_spfa._parts.search.rough import RoughFit
from bayes_spfa._settings.assembly import may_depend
from benchmarks.habits import with_dependence
from benchmarks.truths import Graded, in_booklets
from tests.helpers import read


def is_shown(frame):
    model = bs.Model(read(frame, id=None), basis=6)
    candidates = may_depend(model._spec, model._structure, model.data)
    rough = RoughFit.of(model._structure, model._sample).with_dependence_if_shown(candidates)
    return bool(rough.model.dependent)


@pytest.fixture(scope="module")
def like_pacing():
    """No pacing, but right answers are quicker on easy items and slower on hard ones."""
    return with_dependence(Truth(20, "normal").draw(1500, np.random.default_rng(0)), by_difficulty=0.35)


@pytest.fixture(scope="module")
def fit(like_pacing):
    return bs.Model(read(like_pacing)).fit()


def test_it_is_not_taken_for_pacing(fit, like_pacing):
    """The standard error of η² is 0.025, and that of a share covered 0.008."""
    assert bs.Model(read(like_pacing), dependent="none").fit().pacing
    assert not fit.pacing
    assert fit.eta2()["estimate"] == pytest.approx(0.25, abs=3 * 0.025)
    scores = fit.scores().reset_index(drop=True)
    errors = scores[["ability", "ability_responses_only"]].sub(like_pacing["true_ability"], axis=0)
    assert (errors["ability"] ** 2).mean() < (errors["ability_responses_only"] ** 2).mean()
    assert (errors["ability"].abs() < 1.645 * scores["ability_sd"]).mean() == pytest.approx(
        0.9, abs=3 * 0.008
    )


def test_beside_it_pacing_keeps_its_share():
    """The share's standard error is 0.03."""
    frame = Truth(14, "normal", pacing=0.07).draw(1500, np.random.default_rng(1))
    fit = bs.Model(read(with_dependence(frame, by_difficulty=0.3))).fit()
    shares = fit.variance_explained().set_index("source")["estimate"]
    assert shares["pacing"] == pytest.approx(WITH_ABILITY**2, abs=3 * 0.03)
    assert len(fit.dependence()) == 14


def test_the_fit_is_saved_and_made_again_with_it(fit, tmp_path):
    fit.save(tmp_path)
    loaded = bs.load(tmp_path)
    assert loaded.model.settings["dependent"] == "auto"
    assert loaded.dependence().equals(fit.dependence())
    none = bs.Model(fit.data, dependent="none")
    assert bs.Model(fit.data, **none.settings).settings["dependent"] == []


def test_pacing_alone_is_seldom_taken_for_it():
    """Each sample has a chance of 3%, so three or more of eight have one of 0.001."""
    rng, truths = np.random.default_rng(2), (Truth(12, "inverted-u"), Graded(12, ""))
    frames = [
        in_booklets(replace(truth, pacing=0.1).draw(persons, rng), clusters)
        for truth in truths
        for persons in (400, 3000)
        for clusters in (0, 3)
    ]
    assert sum(map(is_shown, frames)) <= 2


@pytest.mark.parametrize("form", ["one item", "all alike", "a middle category"])
def test_each_form_of_it_is_shown(form):
    frame = (Graded(20, "") if form == "a middle category" else Truth(20, "normal")).draw(
        1000, np.random.default_rng(3)
    )
    if form == "all alike":
        frame = with_dependence(frame, by_difficulty=0, overall=0.05)
    else:
        frame["t_Q07"] *= np.where(frame["y_Q07"] == 1, 1.3, 1)
    assert is_shown(frame)


def test_a_test_without_it_gives_what_it_did():
    data = read(bs.simulate(400, 6))
    auto, without = (bs.Model(data, basis=6, dependent=rule).fit() for rule in ("auto", "none"))
    assert auto.coefficients.identical(without.coefficients)


@pytest.mark.parametrize("settings", [{"family": "baseline"}, {"scale": "uniform", "basis": 5}], ids=str)
def test_the_papers_models_get_it_only_on_request(settings, like_pacing):
    assert not bs.Model(read(like_pacing[:400]), **settings).fit(starts=1)._structure.dependent


def test_anchored_times_stay_as_they_were_calibrated(fit, like_pacing):
    new = read(like_pacing[:600])
    anchored = bs.Model(new, anchors=fit, anchors_except=["Q01", "Q02"]).fit()
    assert len(anchored._structure.dependent) == 20
    clean = bs.Model(read(Truth(20, "normal").draw(600, np.random.default_rng(4))), dependent="none").fit()
    beside_clean = bs.Model(new, anchors=clean, anchors_except=["Q01", "Q02", "Q04"]).fit()
    assert beside_clean.dependence()["item"].tolist() == ["Q01", "Q02", "Q04"]
