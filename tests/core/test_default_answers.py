"""With no setting given, the answers are right: on long tests, with outlying times, and under response styles."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import spearmanr

import bayes_spfa as bs
from bayes_spfa._api.simulate import Truth
from bayes_spfa._execution.parallel import Executor
from bayes_spfa._pml.estimate import _choose_smoothing
from bayes_spfa._pml.multistart import Climber
from bayes_spfa._pml.resuming import unpacked
from bayes_spfa._pml.subsample import without_outliers
from tests.helpers import assert_feasible, ignoring, read

GRID = np.linspace(-3, 3, 61)


def total_score(fit):
    curves = fit.response_curves(GRID)["estimate"]
    return (curves * curves["category"]).sum(["item", "category"]).to_numpy()


def mean_log_time(fit):
    curves = fit.time_curves(GRID)
    return (curves["estimate"] * (curves["high"] - curves["low"])).mean("item").to_numpy()


def own_eta2(frame):
    """Adjusted for the six terms that the polynomial takes."""
    slowness, ability = frame["true_slowness"], frame["true_ability"]
    residual = ability - np.polynomial.Chebyshev.fit(slowness, ability, 6)(slowness)
    return 1 - residual.var(ddof=7) / ability.var()


@pytest.mark.parametrize("shape", [(300, 60), pytest.param((2000, 200), marks=pytest.mark.slow)], ids=str)
def test_a_long_test_keeps_its_scale(shape):
    frame = bs.simulate(*shape)
    fit = bs.Model(read(frame)).fit(starts=1)
    scores = fit.scores()[["ability", "slowness"]]
    np.testing.assert_allclose(scores.mean(), 0, atol=0.05)
    np.testing.assert_allclose(scores.std(), 1, atol=0.05)
    assert fit.eta2()["estimate"] == pytest.approx(own_eta2(frame), abs=0.04)
    assert not fit.notes


def test_outlying_times_move_nobody_far():
    frame, rng = bs.simulate(1000, 10), np.random.default_rng(0)
    spoilt, owners = frame.copy(), rng.choice(1000, 10, replace=False)
    for owner, item, seconds in zip(owners, rng.integers(10, size=10), [0.05, 40_000] * 5, strict=True):
        spoilt.loc[owner, f"t_Q{item + 1:02}"] = seconds
    with ignoring(bs.DataWarning):
        before, after = (bs.Model(read(own)).fit(starts=1).scores()["slowness"] for own in (frame, spoilt))
    moved = (after - before).abs().to_numpy()
    assert np.quantile(np.delete(moved, owners), 0.99) < 0.05
    assert moved[owners].max() < 0.75


def test_outlying_times_are_fitted_but_do_not_choose_the_smoothing():
    frame = bs.simulate(1000, 4)
    frame.loc[:2, "t_Q01"], frame.loc[3:5, "t_Q02"] = 0.05, 40_000
    with ignoring(bs.DataWarning):
        fit = bs.Model(read(frame), basis=6).fit(starts=1)
    refit = fit._refit
    regular = without_outliers(refit.sample, refit.structure)
    assert refit.sample.times.per_person.tolist() == [4] * 1000
    assert regular.times.per_person.tolist() == [3] * 6 + [4] * 994
    climber = Climber(regular, True, 2000)
    rules = dict.fromkeys(fit.smoothing, "auto")
    choice = _choose_smoothing(refit.structure, rules, climber, 0, Executor(1), 1.0)
    chosen = unpacked(choice)["parameters"]
    assert fit.smoothing == pytest.approx(chosen, rel=1e-9)


@pytest.mark.parametrize(
    ("persons", "missing", "basis"),
    [(100, 0, 8), (1600, 0, 9), (3000, 0, 10), (3000, 0.75, 8), (20_000, 0, 13)],
)
def test_the_basis_follows_the_persons_who_have_an_item(persons, missing, basis):
    with ignoring(bs.DataWarning):
        data = read(Truth(12, "normal").draw(persons, np.random.default_rng(0), missing))
    assert bs.Model(data).settings["basis"] == basis
    assert bs.Model(data, scale="uniform").settings["basis"] == 13
    assert bs.Model(data, basis="11").settings["basis"] == 11  # as the command line gives it
    with pytest.raises(bs.InputError, match=r"basis .* not 'small'"):
        bs.Model(data, basis="small")


@pytest.mark.parametrize(
    ("settings", "items", "copula"),
    [
        ({}, 8, 13),
        ({"basis": 6}, 6, 6),
        ({"copula_basis": 8}, 8, 8),
        ({"basis": 5, "copula_basis": "7"}, 5, 7),
    ],
)
def test_the_copula_keeps_its_basis_in_a_small_sample(settings, items, copula, tmp_path):
    fit = bs.Model(read(bs.simulate(200, 4)), **settings).fit()
    fit.save(tmp_path)
    for model in (fit.model, bs.load(tmp_path).model, bs.Model(fit.data, **fit.model.settings)):
        assert (model._structure.basis_size, model._structure.latent.basis_size) == (items, copula)
    with pytest.raises(bs.InputError, match=r"copula_basis .* from 4 to 30, not 3"):
        bs.Model(fit.data, copula_basis=3)


def test_no_fall_hides_between_two_nodes():
    """A time that gives its answer away makes that item a step, and the others fall within the step."""
    frame = bs.simulate(1000, 7)
    frame["t_Q03"] *= 2.5 ** frame["y_Q03"].astype(float)
    fit = bs.Model(read(frame)).fit(starts=1)
    total = fit.response_curves(np.linspace(-3, 3, 121))["estimate"].sel(category=1).sum("item")
    assert fit.converged
    assert (total.diff("ability") > 0).all()


def test_the_demos_curves_have_no_false_wiggle():
    """The truth has one peak of information, and times that rise."""
    fit = bs.Model(read(bs.simulate(3000, 8))).fit(starts=1)
    information = fit.information(GRID)["test_estimate"].to_numpy()
    assert np.count_nonzero(np.diff(np.sign(np.diff(information)))) == 1
    assert (fit.time_curves(GRID)["estimate"].diff("slowness") > 0).all()


def likert(style, persons=600, items=12, seed=0):
    """Graded answers in five categories. Thresholds lie closer for persons who like the ends of the scale."""
    rng = np.random.default_rng(seed)
    trait, width = rng.normal(size=persons), np.exp(style * rng.normal(size=(persons, 1, 1)))
    level = 1.4 * trait[:, None] + rng.normal(0, 0.5, items) + rng.logistic(size=(persons, items))
    answers = (level[:, :, None] > width * np.array([-2.0, -0.7, 0.7, 2.0])).sum(axis=2)
    return pd.DataFrame(answers).add_prefix("Q"), trait


def test_an_extreme_response_style_does_not_bend_the_scale(tmp_path):
    frame, trait = likert(style=1.0)
    data = bs.read_data(frame, responses="Q*")
    fit = bs.Model(data).fit(starts=1)
    total = frame.sum(axis=1)
    assert spearmanr(fit.scores()["ability"], total)[0] > 0.95
    assert spearmanr(fit.scores()["ability"], trait)[0] > spearmanr(total, trait)[0] - 0.02
    again = bs.Model(data, smoothing=fit.smoothing).fit(starts=1)
    fit.save(tmp_path)
    for other in (again, bs.load(tmp_path)):
        pd.testing.assert_frame_equal(other.scores(), fit.scores(), check_exact=True)
    with ignoring(bs.ConvergenceWarning):
        for other in (fit, fit.laplace(20), fit.bootstrap(3), fit.sample(600, chains=1, tune=60)):
            assert (np.diff(total_score(other)) > 0).all()
    assert any(
        "ability scores are out of order" in note for note in bs.Model(data, monotone="none").fit().notes
    )


def test_an_item_that_is_worded_the_other_way_is_named_and_can_be_reversed_or_freed():
    frame, _ = likert(style=0.0)
    right = bs.Model(bs.read_data(frame, responses="Q*")).fit()
    frame["Q0"] = 4 - frame["Q0"]
    with pytest.warns(bs.DataWarning, match="name it in reverse"):
        data = bs.read_data(frame, responses="Q*")
    (note,) = bs.Model(data).fit().notes
    assert all(word in note for word in ("'0'", "key", "reverse", "monotone_except"))
    turned = bs.Model(bs.read_data(frame, responses="Q*", reverse="Q0")).fit()
    assert not turned.notes
    pd.testing.assert_frame_equal(turned.scores(), right.scores(), check_exact=True)
    pd.testing.assert_frame_equal(turned.scores(frame), right.scores(), check_exact=True)
    freed = bs.Model(data, monotone_except="0").fit(starts=1)
    top = freed.response_curves([-1, 1])["estimate"].sel(category=4)
    assert (top.diff("ability").squeeze() > 0).to_numpy().tolist() == [False] + [True] * 11
    assert spearmanr(freed.scores()["ability"], right.scores()["ability"])[0] > 0.995


def alternating(factor):
    """Only times, of which half rise with the factor and half fall."""
    frame = bs.simulate(1500, 8)
    frame["other"] = np.random.default_rng(1).normal(size=1500)  # the seed 0 would repeat true_slowness
    frame[[f"t_Q0{k}" for k in range(1, 9)]] *= np.exp(0.45 * np.outer(frame[factor], [1, -1] * 4))
    if factor == "other":
        return read(frame).only("times")
    with pytest.warns(bs.DataWarning, match="correlates"):
        return read(frame).only("times")


@pytest.mark.parametrize(
    ("factor", "pacing"), [("other", "auto"), ("other", False), ("true_slowness", False)]
)
def test_times_with_a_second_factor_do_not_bend_the_scale(factor, pacing):
    fit = bs.Model(alternating(factor), basis=9, pacing=pacing).fit(starts=1)
    assert (np.diff(mean_log_time(fit)) > 0).all()
    if pacing:
        np.testing.assert_allclose(fit.items()["pacing_loading"].abs(), 0.45, atol=0.04)


def test_times_that_fall_are_named_and_not_taken_for_pacing():
    fit = bs.Model(alternating("true_slowness"), basis=9).fit()
    assert (fit.pacing, fit.converged) == (False, True)
    assert any("are quicker" in note for note in fit.notes)


def test_pacing_that_takes_over_the_only_factor_is_reported():
    """It leaves one time no residual: a Heywood case. Rounding decides whether the fit stalls or breaks down."""
    with ignoring(bs.DataWarning, bs.ConvergenceWarning):
        model = bs.Model(alternating("true_slowness"), basis=9, quadrature=48, pacing=True)
        try:
            message = model.fit(max_iterations=30).problems[0]
        except bs.InputError as error:
            message = str(error)
    assert "set pacing=False" in message


@pytest.mark.parametrize("settings", [{}, {"smoothing": 0.01}, {"family": "baseline"}], ids=str)
def test_a_monotone_testlet_is_ordered_by_its_scores(settings, tmp_path):
    """Its third member is weak, so the pattern 001 (number 4, score 1) falls against 110 (number 3, score 2)."""
    frame, rng = bs.simulate(1500, 7), np.random.default_rng(0)
    frame["y_Q03"] = (rng.random(1500) < expit(0.3 * frame["true_ability"])).astype(int)
    data = read(frame, testlets={"T": ["Q01", "Q02", "Q03"]}).only("responses")
    fit = bs.Model(data, basis=6, monotone=["T"], **settings).fit(starts=1)
    chances = fit.response_curves(GRID)["estimate"].sel(item="T").to_numpy()
    by_score = np.eye(4)[[0, 1, 1, 2, 1, 2, 2, 3]].T @ chances
    assert (np.diff(np.diff(np.log(by_score), axis=0), axis=1) > -1e-9).all()
    odds = np.log(chances[4] / chances[3])
    assert odds[40] < odds[20] - 2
    fit.save(tmp_path)
    pd.testing.assert_frame_equal(bs.load(tmp_path).scores(), fit.scores(), check_exact=True)
    with ignoring(bs.ConvergenceWarning):
        for other in (fit.laplace(10), fit.sample(20, chains=1, tune=20, target_accept=0.8)):
            assert_feasible(other)
