from functools import partial

import numpy as np
import pytest
from scipy.optimize import minimize

import bayes_spfa as bs
from bayes_spfa._api.simulate import Truth
from bayes_spfa._bayes.compat import quiet_import
from bayes_spfa._bayes.density import LogDensity
from bayes_spfa._bayes.posterior_target import PosteriorTarget
from bayes_spfa._bayes.whitening import whiten
from bayes_spfa._pymc import pm
from bayes_spfa._view import association
from tests.helpers import UNIFORM_SMOOTHING, assert_feasible, frame_of, ignoring, read, slope, small_model
from tests.interpreter import at_chosen_smoothing, compile_density, in_pymcs_order

pytensor = quiet_import("pytensor")
pytestmark = pytest.mark.filterwarnings("ignore:PyTensor could not link to a BLAS")

UNIFORM = {"scale": "uniform", "smoothing": UNIFORM_SMOOTHING}
PAPERS_PRIOR = {**UNIFORM, "prior": "paper"}


def prepared(**settings):
    model = small_model(**settings)
    model._starting_fit = model.fit(starts=1)  # which is quicker than the default one
    posterior = model._starting_fit._posterior
    return model, posterior, posterior.unconstrain(posterior.start)


def point_of(pymc_model, free):
    point, start, free = {}, 0, free[in_pymcs_order(pymc_model)]
    for variable in pymc_model.value_vars:
        size = int(np.prod(variable.type.shape))
        point[variable.name] = free[start : start + size].reshape(variable.type.shape)
        start += size
    return point


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {**PAPERS_PRIOR, "monotone": ["Q01", "Q02"]},
        {"smoothing": "bayes", "monotone": ["Q01"]},
        {"family": "baseline", "monotone": ["Q01"]},
        {"family": "updated", "monotone": ["Q01"]},
        {"family": {"responses": "2pl"}},
        {"family": {"responses": "rasch"}},
        {**UNIFORM, "family": {"responses": "3pl"}, "monotone": ["Q01", "Q02"]},
        {"family": {"responses": "graded"}},
        {"data": read(frame_of()).only("times")},
        {"data": read(frame_of().assign(w=np.arange(300) % 3), weight="w").only("responses")},
        {"smoothing": "bayes", "scale": "uniform", "monotone": ["Q01"]},
        UNIFORM,
        {"data": read(frame_of(), category_scores={"Q02": [1, 0, 1]}), "monotone": ["Q02"]},
    ],
    ids=range(14),
)
def test_log_density_and_gradient(settings):
    """Against the sampler's density, the plain NumPy priors and likelihood, and against finite differences."""
    model, posterior, centre = prepared(**settings)
    density, rng, gaps = compile_density(model.to_pymc()), np.random.default_rng(0), []
    for _ in range(3):
        free, direction = centre + 0.01 * rng.normal(size=len(centre)), rng.normal(size=len(centre))
        (value, gradient), sampled = density(free), LogDensity.of(posterior)(free)
        assert sampled[0] == pytest.approx(value, rel=1e-10)
        np.testing.assert_allclose(sampled[1], gradient, atol=1e-9)
        assert gradient @ direction == pytest.approx(
            slope(lambda x: density(x)[0], free, direction, 1e-7), rel=2e-5
        )
        coefficients, logs = posterior.constrain(free), posterior.log_sds(free)
        log_prior = sum(posterior.other_variables(coefficients, logs)[1].values())
        jacobians = sum(block.log_jacobian for block in posterior.blocks(free) if block.prior.truncated)
        gaps.append(value - posterior.objective()(coefficients).loglik - log_prior - jacobians - logs.sum())
    np.testing.assert_allclose(gaps, 0, atol=1e-9)


@pytest.fixture(scope="module")
def penalized_density():
    """The PyMC log-density and gradient without Jacobians, less the weak proper prior."""
    model, posterior, centre = prepared(**PAPERS_PRIOR, monotone=["Q01"], basis=5)
    pymc_model = model.to_pymc()
    logp = pymc_model.logp(jacobian=False)
    for prior in posterior.priors:
        values = pymc_model.replace_rvs_by_values([pymc_model[prior.name]])[0].reshape(
            (-1, prior.family.size)
        )
        logp += ((values @ prior.gaussian.weak) * values).sum() / 2
    function = pymc_model.compile_fn([logp, *pytensor.grad(logp, pymc_model.value_vars)], mode="FAST_COMPILE")

    def density(free):
        value, *gradients = function(point_of(pymc_model, free))
        return float(value), np.concatenate(gradients, axis=None)

    return posterior, centre, density


def test_it_differs_from_the_penalized_loglik_by_a_constant(penalized_density):
    posterior, centre, density = penalized_density
    points = centre + 0.2 * np.random.default_rng(0).normal(size=(4, len(centre)))
    gaps = [density(free)[0] - posterior.objective()(posterior.constrain(free)).value for free in points]
    assert np.ptp(gaps) < 1e-7


@pytest.mark.parametrize("testlets", [None, {"T": ["Q01", "Q03"]}], ids=["items", "testlet"])
def test_on_the_normal_scale_the_penalty_is_the_prior(testlets):
    """Far enough from the estimate for many slopes to be nearly flat."""
    fit = small_model(read(frame_of(), testlets=testlets)).fit()
    density, objective = (
        at_chosen_smoothing(compile_density(fit.model.to_pymc()), fit._posterior),
        fit._posterior.objective(),
    )
    points = -fit._refit.start / 2 + 0.3 * np.random.default_rng(0).normal(size=(4, fit._structure.size))
    for point in points:
        (value, gradient), expected = density(point), objective(point)
        assert value == pytest.approx(expected.value, rel=1e-10)
        np.testing.assert_allclose(gradient, expected.gradient, atol=1e-9)


@pytest.mark.parametrize(
    "settings", [{}, {"dependent": "all", "smoothing": {"responses_partial_credit": "auto"}}]
)
def test_random_smoothing_gives_the_normal_density(settings):
    rng, posterior = np.random.default_rng(0), prepared(**settings)[1]
    assert any(prior.spectrum.tangled.size for prior in posterior.priors if prior.random)
    for prior in (prior for prior in posterior.priors if prior.random):
        logs = rng.normal(0, 2, len(prior.random))
        scaled = prior.at(logs)
        values, growth = scaled.draw(rng), (np.linalg.slogdet(g.block)[1] for g in (scaled, prior.gaussian))
        value, gradient = scaled.evaluate(values)
        value += len(values) * (next(growth) - next(growth)) / 2
        assert prior.evaluate(values, logs)[0] == pytest.approx(value, rel=1e-7)
        np.testing.assert_allclose(prior.evaluate(values, logs)[1], gradient, rtol=1e-5, atol=1e-5)


def test_prior_draws_on_the_normal_scale_rise(pml):
    structure, rng = pml._structure, np.random.default_rng(0)
    for _ in range(10):
        draw = pml._posterior.prior_draw(rng)[0]
        for factor in (0, 1):
            assert (np.diff(structure.moments(draw, factor, structure.grid[factor])[0]) > -1e-12).all()


def test_a_general_optimiser_reaches_the_em_solution(penalized_density):
    posterior, centre, density = penalized_density
    start = centre + 0.3 * np.random.default_rng(1).normal(size=len(centre))
    options = {"maxiter": 3000, "maxcor": 60, "ftol": 1e-13}
    found = minimize(
        lambda x: tuple(-part for part in density(x)), start, jac=True, method="L-BFGS-B", options=options
    )
    coefficients, objective = posterior.constrain(found.x), posterior.objective()
    assert objective(coefficients).value == pytest.approx(objective(posterior.start).value, abs=1e-4)
    np.testing.assert_allclose(coefficients, posterior.start, atol=0.03)


def test_whitening_with_random_weights_keeps_the_density():
    model, posterior, centre = prepared(smoothing="bayes", basis=4)
    density = compile_density(model.to_pymc())
    whitening, rng, gaps = whiten(PosteriorTarget(posterior), centre), np.random.default_rng(0), []
    whitened = whitening.density(density)
    for z in rng.normal(size=(3, len(centre))):
        jacobian = np.array([slope(whitening.to_free, z, row, 1e-2) for row in np.eye(len(z))])
        gaps.append(whitened(z)[0] - density(whitening.to_free(z))[0] - np.linalg.slogdet(jacobian)[1])
        direction = rng.normal(size=len(z))
        assert whitened(z)[1] @ direction == pytest.approx(
            slope(lambda x: whitened(x)[0], z, direction, 1e-2), rel=2e-3, abs=2e-2
        )
    assert np.ptp(gaps) < 0.01


def test_the_priors_are_real_random_variables():
    model, posterior, _ = prepared(**PAPERS_PRIOR, monotone=["Q01"])
    pymc_model = model.to_pymc()
    assert [potential.name for potential in pymc_model.potentials] == ["loglik"]
    assert pymc_model.coords["time_coefficients_item"] == ("Q02", "Q03", "Q04")
    names = [prior.name for prior in posterior.priors]
    assert [rv.name for rv in pymc_model.free_RVs] == names
    draws = dict(
        zip(names, pm.draw(pymc_model.free_RVs, 20, random_seed=0, mode="FAST_COMPILE"), strict=True)
    )
    assert (draws["time_coefficients_monotone"][..., 1:] >= 0).all()
    assert (draws["copula"] >= 0).all()
    np.testing.assert_allclose(
        draws["copula"].reshape(20, -1) @ posterior.structure.latent.equalities[0].T, 1
    )
    assert pm.logp(pymc_model["copula"], 2 * draws["copula"][0]).eval(mode="FAST_COMPILE") == -np.inf


def test_truncated_prior_draws_match_rejection_sampling():
    posterior, rng = (
        prepared(monotone=["Q01"], prior="paper", basis=4, smoothing=0.02)[1],
        np.random.default_rng(0),
    )
    for prior in (prior for prior in posterior.priors if prior.truncated):
        free = prior.family.neutral + rng.standard_normal((300_000, len(prior._root))) @ prior._root
        exact = free[(free[:, prior.family.nonnegative] >= 0).all(axis=1)]
        ours = np.array([prior.draw(rng, np.zeros(0))[0] for _ in range(300)])
        error = exact.std(axis=0) * np.sqrt(1 / len(ours) + 1 / len(exact))
        assert (np.abs(ours.mean(axis=0) - exact.mean(axis=0)) < 4 * error).all()
        np.testing.assert_allclose(ours.std(axis=0), exact.std(axis=0), rtol=0.25)  # 4 errors of 6%


def test_person_loglik_is_differentiable_in_a_users_model():
    model, posterior, centre = prepared()
    weights = np.random.default_rng(0).normal(size=300)
    with model.to_pymc(likelihood=False) as own:
        pm.Potential("mine", (weights * model.person_loglik(own)).sum())
    density, prior = compile_density(own), compile_density(model.to_pymc(likelihood=False))
    expected = posterior.sample.person_loglik(posterior.structure, posterior.constrain(centre)[None])[0]
    assert density(centre)[0] - prior(centre)[0] == pytest.approx(weights @ expected)
    direction = np.random.default_rng(1).normal(size=len(centre))
    assert density(centre)[1] @ direction == pytest.approx(
        slope(lambda x: density(x)[0], centre, direction), rel=1e-6
    )


def test_priors_can_be_replaced():
    model, _, centre = prepared(family="baseline")
    replaced = model.to_pymc(
        priors={"latent": lambda name, dims: pm.Normal(name, 2, 0.1, dims=dims, shape=1)}
    )
    gap = compile_density(replaced)(centre)[1] - compile_density(model.to_pymc())(centre)[1]
    np.testing.assert_allclose(
        gap, [0] * (len(centre) - 1) + [(2 - centre[-1]) / 0.01 + centre[-1]], atol=1e-8
    )
    with pytest.raises(bs.InputError, match="No prior is called 'xi'"):
        model.to_pymc(priors={"xi": None})


@pytest.mark.slow
@pytest.mark.parametrize("settings", [PAPERS_PRIOR, {}], ids=["paper", "default"])
def test_the_numba_backend_compiles_the_ops_and_agrees(settings):
    model, _, centre = prepared(data=read(frame_of().drop(columns=["y_Q02", "t_Q02"])), **settings)
    pymc_model = model.to_pymc()
    # Object mode warns, and warnings are errors here.
    function = pymc_model.compile_fn([pymc_model.logp(), pymc_model.dlogp()], mode="NUMBA")
    value, gradient = function(point_of(pymc_model, centre))
    expected = compile_density(pymc_model)(centre)
    assert value == pytest.approx(expected[0])
    np.testing.assert_allclose(gradient, expected[1][in_pymcs_order(pymc_model)], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("sampler", "varied"), [("pymc", True), ("nutpie", False)])
def test_plain_pm_sample_runs_and_comes_back_as_a_fit(sampler, varied):
    data = read(frame_of() if varied else bs.simulate(300, 4))
    model, *_ = prepared(data=data, **UNIFORM, basis=4, monotone=["Q01"] * varied)
    with ignoring(Warning):
        with model.to_pymc():
            idata = pm.sample(
                300, tune=300, chains=2, cores=1, random_seed=0, nuts_sampler=sampler, progressbar=False
            )
        theirs, ours = model.from_idata(idata), model.sample(300, chains=2)
    assert_feasible(theirs)
    draws = [fit.idata["posterior"]["eta2"].to_numpy() for fit in (theirs, ours)]
    ess = quiet_import("arviz_stats.base").array_stats.ess
    error = np.sqrt(sum(values.var() / ess(values, chain_axis=0, draw_axis=1) for values in draws))
    assert abs(draws[0].mean() - draws[1].mean()) < 4 * error


@pytest.mark.slow
def test_pm_sample_agrees_with_sample_in_every_mean_and_sd():
    """The default model, with pacing. PyMC's sampler needs fixed smoothing and the Laplace covariance to be quick.

    Of about 200 comparisons, one passes 4.5 Monte Carlo errors once in 700 runs. Those errors are about 0.03 posterior
    SDs, so a shift of a seventh of an SD would show, as would an SD that is a tenth off.
    """
    model = bs.Model(read(Truth(5, "normal", pacing=0.15).draw(300, np.random.default_rng(0))), basis=4)
    model = bs.Model(model.data, basis=4, smoothing=model.fit().smoothing)
    fit = model.fit()
    assert fit.pacing
    with ignoring(Warning), model.to_pymc() as pymc_model:
        laplace = fit.laplace(4000)._ensemble.draws[:, in_pymcs_order(pymc_model)]
        step = pm.NUTS(scaling=np.cov(laplace.T), is_cov=True)
        idata = pm.sample(1200, tune=150, step=step, chains=2, cores=1, random_seed=0, progressbar=False)
        fits = model.from_idata(idata), fit.sample(4000, chains=2)
    mcse, means, sds = quiet_import("arviz_stats.base").array_stats.mcse, [], []
    for each in fits:
        eta2 = each._ensemble.values(partial(association.eta2, fit._structure))[1]
        values = np.vstack([each._ensemble.draws.T, eta2]).reshape(-1, 2, len(eta2) // 2)
        means.append((values.mean(axis=(1, 2)), mcse(values, chain_axis=1, draw_axis=2, method="mean")))
        sds.append((values.std(axis=(1, 2)), mcse(values, chain_axis=1, draw_axis=2, method="sd")))
    for (theirs, their_error), (ours, our_error) in (means, sds):
        error = np.hypot(their_error, our_error)
        assert np.median(error / sds[0][0]) < 0.04
        assert (np.abs(theirs - ours) < 4.5 * error).all()
