"""The named quantities: in the PyMC graph with their gradients, and as draws. All data are simulated."""

import numpy as np
import pytest
from scipy.linalg import null_space

import bayes_spfa as bs
from bayes_spfa._bayes.compat import group_of
from bayes_spfa._pymc import pm
from tests.helpers import UNIFORM_SMOOTHING, everything, frame_of, ignoring, read, slope, small_model
from tests.interpreter import at_chosen_smoothing, compile_density

DRAWS = ["chain", "draw"]
ITEM_COLUMNS = ("difficulty", "discrimination", "typical_time", "time_discrimination", "time_residual_sd")
SETTINGS = {
    "default": lambda pml: {},
    "dependent and free": lambda pml: {
        "data": read(frame_of().assign(g=np.arange(300) % 2), group="g"),
        "dependent": "all",
        "free": ["Q01"],
    },
    "an item without a time": lambda pml: {"data": pml.data.without_times(["Q02"])},
    "baseline": lambda pml: {"family": "baseline", "dependent": ["Q01"]},
    "updated": lambda pml: {"family": "updated"},
    "rasch": lambda pml: {"family": {"responses": "rasch"}, "dependent": "all"},
    "uniform": lambda pml: {"scale": "uniform", "smoothing": UNIFORM_SMOOTHING, "dependent": "all"},
    "anchors": lambda pml: {"anchors": pml, "anchors_except": ["Q01"], "dependent": ["Q01"]},
    "domains": lambda pml: {
        "data": read(bs.simulate(300, 6), domains={"A": "Q01..Q03", "B": "Q04..Q06"}),
        "dependent": "all",
    },
}


@pytest.mark.parametrize("case", SETTINGS)
def test_every_quantity_has_its_gradient(pml, case):
    fit, rng = small_model(**SETTINGS[case](pml)).fit(starts=1), np.random.default_rng(0)
    point, latent = fit._refit.start, fit._structure.latent
    directions = rng.normal(size=(4, len(point)))
    if len(latent.equalities[0]):
        plane = null_space(latent.equalities[0])
        directions[:, -latent.size :] = directions[:, -latent.size :] @ plane @ plane.T
    for quantities in fit._reported.differentiable():
        values = list(map(np.asarray, quantities.compute(point)))
        by_values = [rng.normal(size=array.shape) for array in values]

        def combined(coefficients, quantities=quantities, by_values=by_values):
            return sum(
                np.nansum(a * b) for a, b in zip(quantities.compute(coefficients), by_values, strict=True)
            )

        expected = np.array([slope(combined, point, direction) for direction in directions])
        gradient = fit._reported.gradient(quantities, point, values, by_values)
        assert np.linalg.norm(directions @ gradient - expected) < 1e-4 * np.linalg.norm(expected), (
            quantities.dims
        )


def test_the_graph_has_the_fits_tables_and_takes_priors_on_them(pml):
    items, seconds = pml.items(), pml.time_curves(np.linspace(-2, 2, 9), scale="seconds")["estimate"]
    model = small_model()
    model._starting_fit = pml
    with model.to_pymc() as extended:
        estimate = {extended[name]: values.to_numpy() for name, values in pml.coefficients.items()}
        expected = {name: items[name] for name in ITEM_COLUMNS} | {"time_curve_seconds": seconds}
        for name, values in (expected | {"eta2": pml.eta2()["estimate"]}).items():
            drawn = extended[name].eval(estimate, mode="FAST_COMPILE", on_unused_input="ignore")
            np.testing.assert_allclose(drawn, values)
        assert extended.named_vars_to_dims["difficulty"] == ("item",)
        pm.Potential("prior", -((extended["typical_time"] - 40) ** 2).sum() / 100 + 9 * extended["eta2"])
    density, direction = (
        at_chosen_smoothing(compile_density(extended), pml._posterior),
        np.random.default_rng(0).normal(size=pml._structure.size),
    )
    expected = slope(lambda free: density(free)[0], pml._refit.start, direction)
    assert density(pml._refit.start)[1] @ direction == pytest.approx(expected, rel=1e-6)


def test_a_printed_model_shows_each_prior_in_known_units(pml):
    with pml.model.to_pymc() as extended:
        pm.Normal("mine", 0, 3)
    lines = dict(line.split(" ~ ") for line in str(extended).splitlines() if " ~ " in line)
    assert set(lines) == {*pml.coefficients, "smoothing_sd", "mine", "loglik"}
    assert (lines["mine"], extended.str_repr()) == ("Normal(0, 3)", str(extended))
    assert lines["response_coefficients"].startswith("ResponseCurves(around shared_response: discrimination")
    assert lines["copula"].startswith("SplineCopula(eta2")
    low, _, high, unit = lines["time_coefficients"].partition("typical_time ")[2].split()[:4]
    observed = frame_of().filter(like="t_Q").stack()
    assert observed.min() < float(low) < pml.items()["typical_time"].median() < float(high) < observed.max()
    assert unit == "s,"


def test_the_papers_model_prints_too(uniform_pml):
    assert "copula_field ~ SplineCopula(eta2" in str(uniform_pml.model.to_pymc())


def test_draws_of_what_is_reported_agree_with_the_tables():
    with ignoring(bs.ConvergenceWarning):
        fit = everything(pacing=True).fit().sample(60, chains=2, tune=30)
    means = group_of(fit.idata, "posterior").mean(DRAWS)
    items, groups, slopes = fit.items().set_index("item"), fit.groups(), fit.regression().set_index("factor")
    for name in (*ITEM_COLUMNS, "pacing_loading"):
        np.testing.assert_allclose(means[name].sel(item=list(items.index)), items[name])
    for name, column in (
        ("ability_mean", "ability_mean"),
        ("slowness_sd", "slowness_sd"),
        ("group_eta2", "eta2"),
    ):
        np.testing.assert_allclose(means[name].sel(group=list(groups["group"])), groups[column])
    of_ability = slopes.loc["ability"]
    np.testing.assert_allclose(
        means["ability_slope"].sel(covariate=list(of_ability["term"])), of_ability["estimate"]
    )
    np.testing.assert_allclose(means["variance_explained"], fit.variance_explained()["estimate"])
    # The table's scores are mixed over the draws, which costs them a little; and pacing, which these data lack, all.
    gaps = (means["reliability"].to_series() - fit.reliability()).drop("pacing").to_numpy()
    assert ((gaps > 0) & (gaps < 0.05)).all()
    assert "GroupDifferences(ability_mean" in str(fit.model.to_pymc())


def test_reliability_among_a_few_persons_follows_that_of_all(monkeypatch):
    fit = bs.Model(read(bs.simulate(1500, 6)), family="baseline").fit().laplace(30)
    few = group_of(fit.to_idata(), "posterior")["reliability"]
    monkeypatch.setattr("bayes_spfa._results.derived._FEW_PERSONS", 1500)
    everyone = group_of(fit.to_idata(), "posterior")["reliability"]
    assert ((few - everyone).std(DRAWS) < 0.25 * everyone.std(DRAWS)).all()


def test_persons_draws_agree_with_their_scores(posterior):
    drawn, scores = group_of(posterior.to_idata(persons=True), "posterior"), posterior.scores()
    for factor in ("ability", "slowness"):
        assert drawn[factor].dims == (*DRAWS, "person")
        errors = (drawn[factor].mean(DRAWS).to_series() - scores[factor]) / scores[f"{factor}_sd"]
        assert errors.std() < 1.3 / np.sqrt(posterior.n_draws)
        assert (drawn[factor].std(DRAWS).to_series() / scores[f"{factor}_sd"]).mean() == pytest.approx(
            1, abs=0.05
        )
