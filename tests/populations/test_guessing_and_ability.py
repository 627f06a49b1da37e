"""Groups, slopes, scores and plausible values where guessing goes with ability."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_spfa as bs
from bayes_spfa._analysis.scores.estimates import score_table
from bayes_spfa._parts import Covariates
from tests.helpers import ignoring, read, slope
from tests.interpreter import at_chosen_smoothing, compile_density
from tests.populations.guessers import THRESHOLD, with_guessers

pytestmark = pytest.mark.filterwarnings("ignore::bayes_spfa.DataWarning")


def fitted(frame, *, settings=None, **keys):
    with ignoring(bs.DataWarning):
        data = read(frame, rapid=THRESHOLD, **keys)
    return bs.Model(data, **{"family": "baseline", **(settings or {})}).fit(starts=1)


def truth(frame):
    ability = frame["true_ability"].to_numpy()
    return (ability - ability.mean()) / ability.std()


def gap(frame, values):
    in_a = (frame["g"] == "a").to_numpy()
    return values[in_a].mean() - values[~in_a].mean()


def chance_error(frame):
    """Of a gap against the sample's own: the errors of measurement of two means, with a reliability of 0.7."""
    return np.sqrt((1 / 0.7 - 1) * (1 / frame["g"].value_counts()).sum())


@pytest.fixture(scope="module")
def frame():
    return with_guessers(8000)


@pytest.fixture(scope="module")
def fit(frame):
    return fitted(frame, group="g", covariates="x")


def test_a_gap_and_a_slope_are_those_of_everybody(frame, fit):
    assert (frame["share"] == 1).sum() > 100
    assert fit.groups()["n"].tolist() == frame["g"].value_counts().sort_index().tolist()
    true_gap, reach = gap(frame, truth(frame)), 3 * chance_error(frame)
    assert fit.contrasts()["estimate"][0] == pytest.approx(true_gap, abs=reach)
    values = fit.plausible_values(draws=3).filter(like="ability").mean(axis=1).to_numpy()
    assert gap(frame, values) == pytest.approx(true_gap, abs=reach)
    design = np.column_stack([frame["x"], pd.get_dummies(frame["g"])]).astype(float)
    slopes = fit.regression()
    assert slopes["term"].tolist() == ["x", "x"]
    assert slopes["estimate"][0] == pytest.approx(np.linalg.lstsq(design, truth(frame))[0][0], abs=reach / 2)


@pytest.mark.parametrize("weak", [(0, 0), (1.5, 0)], ids=["at random", "the weak in one group"])
def test_a_gap_where_others_guess(weak):
    frame = with_guessers(6000, weak=weak)
    estimate = fitted(frame, group="g").contrasts()["estimate"][0]
    assert estimate == pytest.approx(gap(frame, truth(frame)), abs=3 * chance_error(frame))


def test_ability_covers_and_beats_the_responses_alone(frame, fit):
    scores = fit.scores()
    errors = {name: scores[name].to_numpy() - truth(frame) for name in ("ability", "ability_responses_only")}
    covered = np.abs(errors["ability"]) < 1.645 * scores["ability_sd"].to_numpy()
    for persons in (frame["share"] >= 0, frame["share"] > 0):
        assert covered[persons].mean() == pytest.approx(0.9, abs=0.01 + 3 * 0.3 / np.sqrt(persons.sum()))
        assert errors["ability"][persons].std() < errors["ability_responses_only"][persons].std()
    assert abs(errors["ability"][frame["share"] == 1].mean()) < 0.2  # where the prior's 0 would be 1.1 off


def test_a_score_rests_on_the_persons_own_record_but_not_on_luck(frame, fit):
    new, expected = frame.head(300), fit.scores().head(300)
    assert_allclose(fit.scores(new.drop(columns=["g", "x"])), expected, atol=1e-9)
    lucky = new.assign(**new.filter(regex="^y_").mask(new.filter(regex="^t_").to_numpy() < THRESHOLD, 1))
    scores, guessers = fit.scores(lucky), (new["share"] > 0).to_numpy()
    assert_allclose(scores["ability"], expected["ability"], atol=1e-9)
    assert (scores - expected)["ability_responses_only"][guessers].mean() > 0.5
    empty = fit.scores(
        new.assign(**dict.fromkeys(new.filter(regex="^[ty]_"), np.nan)).combine_first(new.head(5))
    )
    assert_allclose(empty[["ability", "ability_sd"]].iloc[-1], [0, 1], atol=1e-4)


@pytest.mark.parametrize("lacking", [["g"], ["x"], ["g", "x"]], ids="+".join)
def test_plausible_values_of_new_persons_without_a_background(frame, fit, lacking):
    new = frame[frame["share"] == 1]
    with pytest.warns(bs.DataWarning, match="lack the fit's group"):
        values = fit.plausible_values(new.drop(columns=lacking), draws=5).filter(like="ability")
    assert values.to_numpy().mean() == pytest.approx(truth(frame)[new.index].mean(), abs=0.3)


def test_without_another_background_the_guesses_alone_give_the_fitted_prior():
    fit = fitted(with_guessers(600, 8, pacing=True), settings={"family": "auto", "pacing": True, "basis": 5})
    columns, sample = ["ability", "ability_sd", "slowness", "pacing"], fit._ensemble.sample
    conditioned = score_table(fit._ensemble, replace(sample, conditioned=True))
    assert_allclose(fit.scores()[columns], conditioned[columns], atol=1e-5)
    assert "allowing for who guessed" in repr(fit.model)
    with pytest.raises(bs.InputError, match="needs covariates"):
        fit.regression()


def test_errors_include_the_chance_of_who_was_sampled(frame, fit):
    """They cannot be less than those of the true abilities, nor depend on whether a covariate explains a part."""
    error = fit.contrasts()["se"][0]
    of_truth = np.sqrt((1 / frame["g"].value_counts()).sum())
    assert error == pytest.approx(np.hypot(of_truth, chance_error(frame)), rel=0.07)
    telling = frame.head(1500).assign(x=lambda rows: rows["true_ability"] + rows["x"])
    errors = [fitted(telling, group="g", **keys).contrasts()["se"][0] for keys in ({}, {"covariates": "x"})]
    assert errors[1] == pytest.approx(errors[0], rel=0.1)


def test_the_bootstrap_includes_it_too():
    fit = fitted(
        with_guessers(500, 6).assign(x=lambda rows: rows["true_ability"] + rows["x"]),
        group="g",
        covariates="x",
    )
    ratio = fit.bootstrap(40).contrasts()["se"][0] / fit.contrasts()["se"][0]
    assert ratio == pytest.approx(1, abs=2.5 / np.sqrt(2 * 40))


def test_a_handful_of_guesses_adds_nothing():
    frame = with_guessers(400, 6)
    few = frame[(frame["share"] == 0) | ((frame["share"] > 0).cumsum() <= 10)]
    assert Covariates.of(bs.Model(read(few, rapid=THRESHOLD))._structure) is None


def test_a_few_persons_get_no_term_of_their_own_and_none_is_extrapolated():
    frame = with_guessers(900, 10).query("share == 0").reset_index(drop=True)
    times = list(frame.filter(regex="^t_"))
    frame.loc[:59, times[:1]] = frame.loc[60:61, times[:4]] = frame.loc[62:69, times] = 1.0
    frame.loc[60:61, list(frame.filter(regex="^y_"))] = 0
    fit = fitted(frame)
    assert [term.most for term in Covariates.of(fit._structure).guess_terms] == [0.1]
    assert fit.scores()["ability"].iloc[62:70].abs().max() < 0.5
    assert fit.converged


def test_effort_as_a_covariate_or_as_the_group():
    frame = with_guessers(1500, 8).query("share < 1")  # whose slope needs no extrapolation
    row = fitted(frame, covariates="share").regression().iloc[0]
    assert row["estimate"] == pytest.approx(np.polyfit(frame["share"], truth(frame), 1)[0], abs=3 * row["se"])
    groups = fitted(frame.assign(guesser=frame["share"] > 0), group="guesser").groups()
    assert groups["ability_mean"].diff()[1] < -0.5


def test_an_anchored_cohort_whose_weak_guess(frame, fit):
    new = with_guessers(4000, seed=1).query("g == 'b'")
    population = fitted(new, settings={"anchors": fit}).population().iloc[0]
    expected = (new["true_ability"].mean() - frame["true_ability"].mean()) / frame["true_ability"].std()
    assert population["mean"] == pytest.approx(expected, abs=3 * np.sqrt(0.5 / len(new) + 0.5 / len(frame)))


def test_simulated_persons_are_like_everybody(fit):
    ability = fit.simulate(20_000)["true_ability"]
    assert_allclose([ability.mean(), ability.std()], [0, 1], atol=3 / np.sqrt(20_000))


@pytest.mark.filterwarnings("ignore:PyTensor could not link to a BLAS")
def test_with_domains_and_pacing_through_the_gradient_pymc_and_a_file(tmp_path):
    frame = with_guessers(700, 8, pacing=True)
    domains = {"A": "Q01..Q04", "B": "Q05..Q08"}
    data = read(frame, rapid=THRESHOLD, group="g", domains=domains)
    fit = bs.Model(data, basis=5, pacing=True).fit()
    refit, rng = fit._refit, np.random.default_rng(0)
    objective, point = refit.objective(), refit.start * (1 + 0.02 * rng.normal(size=len(refit.start)))
    for place in refit.structure.slices:
        direction = np.zeros(len(point))
        direction[place] = rng.normal(size=place.stop - place.start)
        expected = slope(lambda x: objective(x).value, point, direction, 1e-7)
        assert objective(point).gradient @ direction == pytest.approx(expected, rel=1e-4, abs=1e-3)
    density = at_chosen_smoothing(compile_density(fit.model.to_pymc()), fit._posterior)
    assert_allclose(density(point)[1], fit._posterior.objective()(point).gradient, atol=1e-9)
    fit.save(tmp_path / "fit")
    loaded = bs.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.scores(), fit.scores())
    pd.testing.assert_frame_equal(loaded.groups(), fit.groups())
    assert fit.scores()["ability_A"][(frame["share"] == 1).to_numpy()].mean() < -0.5


def test_a_strong_shift_of_pacing_moves_its_prior_as_a_normal_one():
    """A tilt t moves a normal mean by t times the variance, here (1 − ρ²) given ability, whatever the grid."""
    data = read(with_guessers(300, 6, pacing=True), rapid=THRESHOLD)
    fit = bs.Model(data, family="baseline", pacing=True).fit(starts=1)
    structure, coefficients = fit._structure.with_quadrature(tilt_nodes=96), fit._refit.start.copy()
    structure.of_family(structure.of_parts["link"], coefficients)[:] = np.arctanh(0.9)
    link, nodes = structure.tables(coefficients).further["link"][0], structure.rules[2].normal
    middle = np.abs(structure.grid[1].normal).argmin()
    tilted = link[:, middle] * np.exp(-7 * nodes)
    assert tilted @ nodes / tilted.sum() - link[:, middle] @ nodes == pytest.approx(-7 * 0.19, abs=1e-9)
