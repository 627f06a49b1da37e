import numpy as np
import pandas as pd
import pytest

import bayes_spfa as bs
from bayes_spfa._view.ensemble import central_interval
from tests.helpers import frame_of, ignoring, read, small_model


@pytest.fixture(scope="module")
def fit():
    return small_model(read(frame_of(2000, 12)), basis=8).fit(starts=1)


@pytest.fixture(scope="module")
def population(fit):
    """Persons for whom the fitted model is the truth."""
    frame = fit.simulate(6000, seed=3)
    return frame.rename(
        columns=lambda c: {"response": "y_", "time": "t_"}[c.split(":")[1]] + c[:3] if ":" in c else c
    )


def test_a_score_never_depends_on_the_batch(fits):
    frame = frame_of()
    for fit in fits.values():
        whole = fit.scores(frame)
        pd.testing.assert_frame_equal(whole, fit.scores(), atol=1e-12)
        some = frame.iloc[[250, 3, 130], ::-1]
        pd.testing.assert_frame_equal(fit.scores(some), whole.iloc[[250, 3, 130]], check_exact=True)


def test_persons_without_times_are_scored_from_their_responses(pml):
    with ignoring(bs.DataWarning):
        scores = pml.scores(frame_of().filter(regex="id|y_Q"))
    np.testing.assert_allclose(scores["ability"], pml.scores()["ability_responses_only"], atol=1e-12)


def test_data_read_by_another_recipe_is_refused(pml):
    with pytest.raises(bs.InputError, match="recipe"):
        pml.scores(read(frame_of(seed=2)))


def test_scores_are_calibrated(fit, population):
    scores = fit.scores(population)
    for factor in ("ability", "slowness"):
        errors = (population[f"true_{factor}"].to_numpy() - scores[factor]) / scores[f"{factor}_sd"]
        assert abs(errors.mean()) < 4 / np.sqrt(6000)
        assert abs((errors**2).mean() - 1) < 4 * (errors**2).std() / np.sqrt(6000)


def test_plausible_values_have_the_posterior_moments_and_dependence(fit, population):
    values, scores = fit.plausible_values(population[:40], 400), fit.scores(population[:40])
    ability = values.filter(like="ability_")
    assert ((ability.mean(axis=1) - scores["ability"]).abs() < 4 * scores["ability_sd"] / 20).all()
    assert (ability.std(axis=1) / scores["ability_sd"]).mean() == pytest.approx(
        1, abs=4 / np.sqrt(2 * 400 * 40)
    )
    one = fit.plausible_values(population, 1)
    assert one.corr().iloc[0, 1] == pytest.approx(fit.correlation()["estimate"], abs=4 / np.sqrt(6000))


def test_person_fit_keeps_its_level_and_finds_aberrant_persons(fit, population):
    p_values = fit.person_fit(population).filter(like="p_value")
    for level in (0.01, 0.05):
        rates = (p_values < level).mean()
        error = 3 * np.sqrt(level * (1 - level) / 6000)
        assert rates["times_p_value"] == pytest.approx(level, abs=error)
        assert level / 3 < rates["responses_p_value"] < level + error  # a short test has few patterns
    odd = population[population["true_ability"].abs() > 0.8].copy()
    flipped = [f"y_Q{k:02}" for k in range(1, 12, 2)]
    odd[flipped] = 1 - odd[flipped]
    odd[["t_Q01", "t_Q02", "t_Q03"]] /= 4
    with ignoring(bs.DataWarning):
        assert ((fit.person_fit(odd).filter(like="p_value") < 0.05).mean() > 0.5).all()


@pytest.mark.parametrize(("items", "family"), [(4, "baseline"), (6, "spline")])
def test_person_fit_of_times_is_nominal_on_a_short_test(items, family):
    """The null is learnt from the 1,000 fitted persons, so their sampling error counts beside the new persons'."""
    fit = bs.Model(read(bs.simulate(1000, items)), family=family).fit()
    with ignoring(bs.DataWarning):
        table = fit.person_fit(bs.simulate(20_000, items, seed=1))
    for level in (0.01, 0.05, 0.2):
        error = 2 * np.sqrt(level * (1 - level) * (1 / 1000 + 1 / 20_000))
        assert (table["times_p_value"] <= level).mean() == pytest.approx(level, abs=error)
    assert "unlike the rest" not in table.attrs["note"]


def test_person_fit_says_how_many_it_flags_against_chance(fit, population):
    uneven = population.copy()
    uneven.loc[:599, ["t_Q01", "t_Q02", "t_Q03"]] /= 4
    with ignoring(bs.DataWarning):
        table = fit.person_fit(uneven)
    count = (table["times_p_value"] <= 0.01).sum()
    assert (
        f"times flag {count} of 6,000 persons, where chance would flag 60. So some persons work unlike the rest"
        in table.attrs["note"]
    )


def test_information_of_a_2pl_item_and_a_lognormal_time():
    fit = small_model(family="baseline").fit(starts=1)
    grid = np.array([-1.0, 0.5])
    intercept, slope = (
        fit.coefficients["response_coefficients"].sel(response_coefficients_item="Q03").to_numpy()[0]
    )
    chance = 1 / (1 + np.exp(-intercept - slope * grid))
    np.testing.assert_allclose(fit.response_curves(grid)["estimate"].sel(item="Q03", category=1), chance)
    found = fit.information(grid)
    np.testing.assert_allclose(found["estimate"].sel(item="Q03"), slope**2 * chance * (1 - chance), rtol=1e-5)
    np.testing.assert_allclose(found["test_estimate"], found["estimate"].sum("item"))
    log_sd, _, loading = fit.coefficients["time_coefficients"].to_numpy().T
    expected = (loading / np.exp(log_sd)) ** 2
    np.testing.assert_allclose(
        fit.information(grid, factor="slowness")["estimate"][:, 0], expected, rtol=1e-5
    )


def test_curves_agree_with_simulated_persons(fit, population):
    near = population[(population["true_ability"] - 0.5).abs() < 0.15]
    curves = fit.time_curves([0.5], factor="ability").sel(item="Q01").squeeze()
    rescaled = (np.log10(near["t_Q01"]) - float(curves["low"])) / float(curves["high"] - curves["low"])
    assert abs(rescaled.mean() - curves["estimate"]) < 4 * rescaled.sem()
    density = fit.time_densities([0.5], factor="ability")["estimate"].sel(item="Q01").squeeze()
    assert float(density.integrate("time")) == pytest.approx(1, abs=1e-4)
    assert float((density * density["time"]).integrate("time")) == pytest.approx(
        float(curves["estimate"]), abs=1e-4
    )
    slow = population.loc[(population["true_slowness"] - 1).abs() < 0.15, "true_ability"]
    assert abs(slow.mean() - fit.ability_given_slowness([1.0])["estimate"].item()) < 4 * slow.sem()


def test_observed_proportions_add_up_to_the_data(pml):
    found = pml.observed_proportions(5).sel(item="Q02")
    counts = (found["proportion"] * found["n"]).sum("ability")
    np.testing.assert_allclose(counts, frame_of()["y_Q02"].value_counts().sort_index())


def test_intervals_but_the_residuals_exist_exactly_where_there_are_draws(fits):
    for name, fit in fits.items():
        eta2 = fit.eta2()
        assert (
            list(eta2.index) == ["estimate", "p_value"]
            if name == "pml"
            else eta2["lower"] < eta2["estimate"] < eta2["upper"]
        )
        assert ("upper" in fit.time_curves()) == (name != "pml")
        assert fit.residual_correlations()["lower"].notna().all()
    table = bs.compare_methods(fits)
    assert table["draws"].tolist() == [0, 20, 40, 300]
    assert (table["ability_agreement"] > 0.98).all()


def test_intervals_use_the_draws_that_have_a_value():
    values = np.random.default_rng(0).normal(size=(50, 3))
    values[:7, 1] = values[:, 2] = np.nan
    expected = np.nanquantile(values[:, :2], [0.05, 0.95], axis=0, method="weibull")
    np.testing.assert_allclose(central_interval(values), np.column_stack([expected, [np.nan] * 2]))
