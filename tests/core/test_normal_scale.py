"""The default model: its parts, its settings and its weights."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import bayes_spfa as bs
from bayes_spfa._basics.quadrature import gauss_legendre
from bayes_spfa._families.normal_basis import factor_basis
from bayes_spfa._likelihood import Sample
from bayes_spfa._pml import marginal
from bayes_spfa._pml.curvature import Curvature
from bayes_spfa._view import association
from benchmarks.truths import FourParameter
from tests.helpers import UNIFORM_SMOOTHING, assert_feasible, frame_of, ignoring, read, slope, small_model


@pytest.mark.parametrize(
    ("settings", "scale"),
    [
        ({}, "normal"),
        ({"smoothing": "bayes", "quadrature": 30, "monotone": "all", "basis": 5}, "normal"),
        ({"smoothing": {**UNIFORM_SMOOTHING, "times_shape": 0.1}}, "normal"),
        ({"smoothing": UNIFORM_SMOOTHING, "scale": "normal"}, "normal"),
        ({"smoothing": UNIFORM_SMOOTHING}, "uniform"),
        ({"smoothing": {"times": 0.1}}, "uniform"),
        ({"smoothing": 0.1}, "uniform"),
        ({"smoothing": {"copula": "cv"}}, "uniform"),
        ({"quadrature": "paper"}, "uniform"),
        ({"penalty": "printed"}, "uniform"),
        ({"prior": "paper"}, "uniform"),
        ({"scale": "uniform"}, "uniform"),
    ],
)
def test_the_scale_is_normal_unless_a_setting_of_the_papers_is_given(pml, settings, scale):
    model = bs.Model(pml.data, **settings)
    assert f"{scale} scale" in repr(model)
    assert repr(bs.Model(pml.data, **model.settings)) == repr(model)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"scale": "logit"}, "'normal', 'uniform', not 'logit'"),
        ({"scale": "normal", "prior": "paper"}, 'prior="paper" belongs to'),
        ({"scale": "normal", "penalty": "printed"}, 'penalty="printed" belongs to'),
        ({"scale": "uniform", "smoothing": {"times_tilt": 1}}, "'times_tilt' belongs to the normal scale"),
        ({"smoothing": {"times_tilt": "cv"}}, "smoothing.times_tilt"),
    ],
)
def test_settings_of_different_scales_are_refused(pml, settings, message):
    with pytest.raises(bs.InputError, match=message):
        bs.Model(pml.data, **settings)


@pytest.mark.parametrize("papers", [{"quadrature": "paper"}, {"penalty": "printed"}, {"prior": "paper"}])
def test_a_default_fits_smoothing_with_a_setting_of_the_papers_is_refused(pml, papers):
    with pytest.raises(bs.InputError, match=r'belongs to the normal scale.*a fit with scale="uniform"'):
        bs.Model(pml.data, smoothing=pml.smoothing, **papers)


@pytest.mark.parametrize("size", [4, 5, 13, 30])
def test_the_basis_holds_lines_and_measures_integrals(size):
    basis, points = factor_basis(size), np.linspace(-6, 6, 25)
    np.testing.assert_allclose(basis.at(points).sum(axis=1), points, atol=1e-12)
    assert basis.mean_slope.sum() == pytest.approx(1)
    np.testing.assert_allclose(basis.roughness(1).sum(axis=1), 0, atol=1e-10)
    inner = points[np.abs(points) <= 3]
    np.testing.assert_allclose(basis.at(inner) @ basis.sites, inner**2 / 2, atol=1e-12)
    assert basis.sites @ basis.roughness(1) @ basis.sites == pytest.approx(np.ptp(basis.sites))  # f″ = 1


@pytest.mark.parametrize("correlation", [-0.4, 0.0, 0.9])
def test_a_constant_local_dependence_is_the_normal_copula(pml, correlation):
    structure, point = pml._structure, pml._refit.start.copy()
    point[structure.slices[-1]] = correlation / (1 - correlation**2)
    assert association.eta2(structure, point) == pytest.approx(correlation**2, abs=1e-4)
    grid = np.array([-2.2, 0.1, 1.0])
    expected = multivariate_normal(cov=[[1, correlation], [correlation, 1]]).pdf(
        np.dstack(np.meshgrid(grid, grid))
    )
    np.testing.assert_allclose(association.joint_density(structure, point, grid), expected, rtol=1e-4)
    np.testing.assert_allclose(
        association.ability_given_slowness(structure, point, grid), correlation * grid, atol=2e-4
    )


@pytest.mark.parametrize("spread", [0.3, 3, 30])
def test_any_surface_gets_normal_margins(pml, spread):
    structure, rng = pml._structure, np.random.default_rng(0)
    for _ in range(10):
        weights = structure.latent.table(
            spread * rng.normal(size=(1, structure.latent.size)), structure.grid
        )[0]
        for factor in (0, 1):
            np.testing.assert_allclose(weights.sum(axis=1 - factor), structure.grid[factor].masses, atol=1e-9)


def test_the_time_transform_and_its_jacobian(pml):
    warp, (times, weights) = pml._structure.warp.take(np.arange(4)[:, None]), gauss_legendre(8, 20)
    places, log_slopes = warp.forward(times)
    np.testing.assert_allclose(warp.inverse(places), np.tile(times, (4, 1)), atol=1e-10)
    np.testing.assert_allclose(np.exp(log_slopes), slope(lambda y: warp.forward(y)[0], times, 1.0), rtol=1e-6)
    np.testing.assert_allclose(np.exp(log_slopes) @ weights, 1, atol=1e-9)


def test_the_likelihood_is_that_of_the_rescaled_log_times(pml):
    """A person with one time has that time's marginal density, which must integrate to 1."""
    time, (values, weights) = pml.data.recipe.times[0], gauss_legendre(8, 20)
    frame = pd.DataFrame({"id": range(160), "t_Q01": 10 ** (time.low + values * (time.high - time.low))})
    with ignoring(bs.DataWarning):
        persons = Sample.of_data(pml.data.read_new(frame))
    density = np.exp(persons.person_loglik(pml._structure, pml._ensemble.draws)[0])
    assert density @ weights == pytest.approx(1, abs=1e-7)
    assert pml.loglik == pytest.approx(
        pml.model._sample.person_loglik(pml._structure, pml._ensemble.draws).sum()
    )


@pytest.mark.parametrize("kind", [None, "times", "responses"])
def test_the_weights_passed_back_give_the_same_fit(pml, kind):
    data = pml.data.only(kind) if kind else pml.data
    fit = bs.Model(data, basis=6).fit(starts=2)
    assert set(fit.smoothing) > ({kind} if kind else {"times", "responses", "copula"})
    again = bs.Model(data, basis=6, smoothing=fit.smoothing).fit(starts=2)
    assert (again.scale, again.smoothing) == ("normal", fit.smoothing)
    pd.testing.assert_frame_equal(again.scores(), fit.scores(), check_exact=True)


def test_the_default_starts_ignore_the_seed(pml):
    one, other = (bs.Model(pml.data, basis=5, smoothing=pml.smoothing).fit(seed=seed) for seed in (1, 2))
    pd.testing.assert_frame_equal(one.optima, other.optima, check_exact=True)


def test_the_weights_balance_under_the_dense_hessian(pml, monkeypatch):
    """The search goes on to its root. It would stop short for a parameter that hardly matters."""
    monkeypatch.setattr(marginal, "_LEAST_GAIN", 0.0)
    pml = bs.Model(pml.data, basis=6).fit(workers=1)
    objective, best = pml._refit.objective(), pml._refit.start
    identity, names = np.eye(len(best)), tuple(pml.smoothing)
    covariance = np.linalg.inv(
        -np.array([slope(lambda x: objective(x).gradient, best, row) for row in identity])
    )
    penalties = [objective.prior.only(name)(identity) for name in names]
    exact = np.array([np.vdot(covariance, penalty) for penalty in penalties])
    # A search ends within 15% of a weight, and a part has one to thirty degrees of freedom.
    curvature = Curvature(objective, best, marginal._LANCZOS_STEPS)
    found = curvature.traces([objective.prior.only(name) for name in names], marginal._PROBES)
    np.testing.assert_allclose(found, exact, atol=0.15)
    prior = objective.prior(identity)
    freedom = [np.trace(np.linalg.solve(prior, penalty)) for penalty in penalties] - exact
    shapes, sds = marginal._of_hyperprior(objective, names)
    freedom += sds
    roughness = shapes - 2 * np.array([objective.prior.only(name).evaluate(best)[0] for name in names])
    np.testing.assert_allclose(freedom, roughness, rtol=0.15)


def test_no_direction_is_less_certain_than_under_the_prior(pml):
    """Flat curves are a saddle, at which the likelihood is convex along the items' slopes."""
    objective = pml._refit.objective().with_multipliers((0.0,) * 9)
    curvature = Curvature(objective, 0.01 * pml._refit.start, 40)
    spent = (objective.prior(curvature.solved) * curvature.solved).sum(axis=1) / (1 - curvature.shares)
    assert 0.9 < spent.max() <= 1 + 1e-9


def test_laplace_draws_include_the_uncertainty_of_chosen_weights(pml):
    names = tuple(name for name in pml.smoothing if not name.startswith("copula"))
    given = bs.Model(pml.data, basis=6, smoothing=pml.smoothing).fit(starts=2)
    curvature = Curvature(pml._refit.objective(), pml._refit.start, 300)
    moves = curvature.solve(marginal.pulls(curvature, names))
    added = moves.T @ np.linalg.solve(marginal.smoothing_precision(curvature, names), moves)
    directions = marginal.pulls(curvature, ("times", "copula"))
    variances = [np.var(fit.laplace(4000)._ensemble.draws @ directions.T, axis=0) for fit in (pml, given)]
    ((wide, narrow), of_copula), direction = np.transpose(variances), directions[0]
    assert of_copula[0] > of_copula[1] + 8 * np.hypot(*of_copula) * np.sqrt(2 / 4000)
    error = np.hypot(wide, narrow) * np.sqrt(2 / 4000)
    assert direction @ added @ direction > 8 * error
    assert wide - narrow == pytest.approx(direction @ added @ direction, abs=4 * error)


def test_laplace_draws_are_centred_where_the_posterior_is():
    """The relation is sharp and the test short, so the posterior of η² is skewed, and its mean far from the mode."""
    frame = FourParameter(12, "cliff").draw(800, np.random.default_rng(0))
    fit = bs.Model(read(frame, id=None), basis=9).fit()
    fit = bs.Model(fit.data, basis=9, smoothing=fit.smoothing).fit()  # which leaves the skew alone to differ
    with ignoring(bs.ConvergenceWarning):
        posterior = fit.sample(600, chains=1, tune=60).eta2()["estimate"]
    laplace = float(fit.laplace(600).idata["posterior"]["eta2"].mean())
    assert posterior - fit.eta2()["estimate"] > 0.008
    assert laplace == pytest.approx(posterior, abs=0.008)  # three Monte Carlo errors


@pytest.mark.parametrize("family", ["spline", {"responses": "2pl"}], ids=["splines", "with bounds"])
def test_laplace_bands_of_rising_times_lie_around_the_estimate(family):
    frame = FourParameter(8, "line").draw(1000, np.random.default_rng(0))
    curves = bs.Model(read(frame, id=None), family=family).fit().laplace(100).time_curves([-1.5, 1.5])
    assert ((curves["lower"] < curves["estimate"]) & (curves["estimate"] < curves["upper"])).all()


def test_cross_validation_on_the_normal_scale_moves_a_parts_weights_together(pml):
    fit = bs.Model(pml.data, basis=6, scale="normal", smoothing={"copula": "cv"}).fit(starts=1)
    assert fit.smoothing["copula"] == fit.risks.query("chosen")["smoothing"].item()
    ratios = [fit.smoothing[name] / pml.smoothing[name] for name in ("copula", "copula_ability")]
    assert ratios[0] == pytest.approx(ratios[1], rel=1e-4)


@pytest.mark.parametrize(
    "settings",
    [
        {"basis": 4},
        {"basis": 18, "family": {"times": "lognormal"}},
        {"basis": 6, "monotone": "all"},
        {"basis": 6, "family": {"responses": "4pl", "latent": "normal"}},
        {"basis": 6, "family": {"times": "lognormal", "responses": "2pl"}},
    ],
    ids=str,
)
def test_other_bases_and_mixed_families(pml, settings):
    fit = bs.Model(pml.data, **settings).fit(starts=1)
    for other in (fit.laplace(10), fit.bootstrap(3)):
        assert_feasible(other)
    assert np.corrcoef(fit.scores()["ability"], pml.scores()["ability"])[0, 1] > 0.9


def test_weights_act_as_repeated_rows(pml):
    """In the likelihood. A test for dependence would take the copies for further evidence."""
    frame, weights = frame_of().assign(w=np.arange(300) % 3 + 1), pml.smoothing
    repeated = frame.loc[frame.index.repeat(frame["w"])].reset_index(drop=True)
    weighted = small_model(read(frame, weight="w"), smoothing=weights, dependent="none").fit(starts=1)
    plain = small_model(read(repeated, id=None), smoothing=weights, dependent="none").fit(starts=1)
    np.testing.assert_array_equal(weighted._structure.warp, plain._structure.warp)
    # The weak prior does not grow with the number of rows, so the two are not quite the same.
    assert weighted.eta2()["estimate"] == pytest.approx(plain.eta2()["estimate"], abs=0.005)
    on_repeated = (
        replace(weighted._refit, sample=plain._refit.sample).objective().unheld()(weighted._refit.start)
    )
    assert weighted.loglik / 300 == pytest.approx(on_repeated.loglik / 600)


def test_intervals_that_do_not_cover_say_so_wherever_they_are_shown(uniform_fits, fits):
    for fit in (uniform_fits["bootstrap"], uniform_fits["laplace"], uniform_fits["nuts"]):
        note = fit.eta2().attrs["note"]
        assert "less often" in note
        assert note in fit.notes
        assert note in repr(fit)
        assert note == fit.summary().loc["eta2", "note"] == fit.time_curves([0]).attrs["note"]
        assert note == bs.compare_methods({"a": fit}).loc["a", "note"] == fit.idata["posterior"].attrs["note"]
    for fit in (uniform_fits["pml"], *fits.values()):
        assert not any("less often" in note for note in fit.notes)
        assert "note" not in fit.summary()


@pytest.mark.parametrize("size", [13, 25])
def test_the_prior_at_the_ends_spares_straight_lines_and_bends_in_the_middle(size):
    basis, points = factor_basis(size), np.linspace(-3.5, 3.5, 200)

    def cost(curve):
        slopes = np.linalg.lstsq(basis.at(points), curve)[0]
        return slopes @ basis.end_precision @ slopes

    assert cost(2 * points) == pytest.approx(0, abs=1e-9)
    # A cost is a squared number of prior SDs: a whole hump in the middle is within 1, and a turn at 2.5 beyond 3.
    assert cost(np.exp(-(points**2)) - 1) < 1
    assert cost(points - 2 * np.maximum(points - 2.5, 0)) > 3**2
