"""Extended PyMC models: their density, their draws, and what their fits know. All data are simulated."""

import inspect
import pickle
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy.special import logsumexp
from scipy.stats import norm

import bayes_spfa as bs
from bayes_spfa._bayes.compat import group_of, inference_data, quiet_import
from bayes_spfa._bayes.density import LogDensity
from bayes_spfa._pymc import pm
from bayes_spfa._pymc.inspection import Inspected
from bayes_spfa._pymc.starting import target_and_start
from bayes_spfa._view.view import View
from tests.helpers import ignoring, read, slope

az = quiet_import("arviz")
pytestmark = pytest.mark.filterwarnings("ignore:PyTensor could not link to a BLAS")

PERSONS, ITEMS, SLOPE = 300, 5, 0.8
FRAME = bs.simulate(PERSONS, ITEMS, relation="normal", seed=3).assign(w=np.arange(PERSONS) % 4)
NOISE = np.random.default_rng(0).normal(size=PERSONS)
OUTCOME = 2 + SLOPE * FRAME["true_ability"].to_numpy() + 0.6 * NOISE
SHORT = {"draws": 100, "chains": 2, "tune": 40}


def with_outcome(model, outcome=OUTCOME, factor="ability"):
    with model.to_pymc(likelihood=False) as extended:
        intercept, rise, sd = pm.Normal("intercept", 0, 5), pm.Normal("rise", 0, 2), pm.HalfNormal("sd", 2)
        terms = {factor: lambda z: pm.logp(pm.Normal.dist(intercept + rise * z, sd), outcome[:, None])}
        model.observe(model.person_loglik(extended, terms))
    return extended


def with_outsiders(model):
    with model.to_pymc(likelihood=False) as extended:
        share = pm.Beta("share", 1, 20)
        outside = pt.log(share) + ITEMS * np.log(0.5)
        loglik = pt.logaddexp(pt.log1p(-share) + model.person_loglik(extended), outside)
        pm.Deterministic("is_outside", pt.exp(outside - loglik), dims="person")
        model.observe(loglik)
    return extended


def with_prior(model):
    with model.to_pymc() as extended:
        pm.Normal("last_year", extended["difficulty"][0], 0.05, observed=1.0)
    return extended


def sampled(model, extended=None, **options):
    with ignoring(bs.ConvergenceWarning):
        return model.sample(model=extended, **SHORT | options)


def drawn(fit):
    return group_of(fit.idata, "posterior")


def pointwise(fit):
    return group_of(fit.idata, "log_likelihood")["loglik"].to_numpy()


@pytest.fixture(scope="module")
def model():
    return bs.Model(read(FRAME), basis=4)


@pytest.fixture(scope="module")
def extended_fits(model):
    makers = {"outcome": with_outcome, "outsiders": with_outsiders, "prior": with_prior}
    return {name: sampled(model, make(model)) for name, make in makers.items()}


@pytest.mark.parametrize("case", ["weights and groups", "pacing", "anchors", "domains"])
def test_a_term_joins_the_integral(model, case):
    """Against the persons' posteriors, and against finite differences."""
    six = bs.simulate(PERSONS, 6, pacing=True, seed=3)
    model = {
        "weights and groups": lambda: bs.Model(
            read(FRAME.assign(g=NOISE > 0), weight="w", group="g"), basis=4
        ),
        "pacing": lambda: bs.Model(read(six.assign(x=NOISE), covariates="x"), basis=4, pacing=True),
        "anchors": lambda: bs.Model(read(FRAME), anchors=model._start()),
        "domains": lambda: bs.Model(read(six, domains={"A": "Q01..Q03", "B": "Q04..Q06"}), basis=4),
    }[case]()
    fit, name = model._start(), "pacing" if case == "pacing" else "ability"
    target, free, _ = target_and_start(
        Inspected(with_outcome(model, factor=name), fit._posterior, fit._reported)
    )
    free = free + np.random.default_rng(1).normal(0, 0.02, len(free))
    structure = target.logp.marginals[0].structure  # with the nodes that the term needs
    (intercept, rise, log_sd), view = (
        free[target.places.added],
        View(structure, target.constrain(free), fit._posterior.sample),
    )
    axis = next(factor.axis for factor in structure.factors if factor.name == name)
    nodes = structure.node_points(view.coefficients, axis)
    terms = norm.logpdf(OUTCOME[:, None], intercept + rise * nodes, np.exp(log_sd))
    gain = model._sample.weights @ logsumexp(terms, b=view.posterior_margins()[axis], axis=1)
    priors = norm.logpdf([intercept, rise, np.exp(log_sd)], 0, [5, 2, 2]).sum() + np.log(2) + log_sd
    plain = LogDensity.of(replace(fit._posterior, structure=structure))(np.delete(free, target.places.added))[
        0
    ]
    value, gradient = target.density()(free)
    assert value == pytest.approx(plain + gain + priors, abs=1e-3)
    direction = np.random.default_rng(2).normal(size=len(free))
    assert gradient @ direction == pytest.approx(
        slope(lambda x: target.density()(x)[0], free, direction), rel=1e-5
    )


def test_the_planted_slope_and_the_prior_are_found(model, extended_fits):
    outcome, outsiders, prior = map(drawn, extended_fits.values())
    assert abs(outcome["rise"].mean() - SLOPE) < 3 * outcome["rise"].std() < 0.25
    assert (outsiders["share"].mean("draw") < 0.02).all()  # in every chain
    assert outsiders["is_outside"].dims == ("chain", "draw", "person")
    plain, first = drawn(model._start().laplace())["difficulty"][..., 0], prior["difficulty"][..., 0]
    expected = np.average([plain.mean(), 1.0], weights=[plain.var() ** -1, 0.05**-2])
    assert abs(first.mean() - expected) < 0.2 * abs(expected - plain.mean())
    assert first.std() < 0.06


def test_the_pointwise_likelihood_is_the_extensions(model, extended_fits):
    fit = extended_fits["outsiders"]
    share, plain = drawn(fit)["share"].to_numpy()[..., None], pointwise(fit.as_plain())
    expected = np.logaddexp(np.log1p(-share) + plain, np.log(share) + ITEMS * np.log(0.5))
    np.testing.assert_allclose(pointwise(fit), expected, atol=1e-9)
    np.testing.assert_allclose(fit.log_likelihood(), logsumexp(expected, (0, 1)) - np.log(fit.n_draws))
    fits = extended_fits | {"plain": sampled(model)}
    with ignoring(Warning):
        ours, theirs = bs.compare(fits), az.compare({name: fit.idata for name, fit in fits.items()})
        elpds = [az.loo(fits[name].idata, pointwise=True) for name in ours.index]
    assert list(ours.index) == list(theirs.index)
    np.testing.assert_allclose(
        ours["elpd_loo"], [getattr(e, "elpd", None) or e["elpd_loo"] for e in elpds], atol=0.1
    )
    assert "includes its terms" in ours.loc["outcome", "note"]
    with pytest.raises(bs.InputError, match="Cross-validation refits the plain model"):
        bs.compare(fits, criterion="cv")


def test_scores_take_account_of_a_term(extended_fits):
    fit = extended_fits["outcome"]
    scores, plain, means = fit.scores(), fit.as_plain().scores(), 0
    values = (
        drawn(fit)[["intercept", "rise", "sd"]].stack(sample=["chain", "draw"]).to_dataarray().to_numpy().T
    )
    for view, (intercept, rise, sd) in zip(fit._ensemble.views(), values, strict=True):
        nodes = fit._structure.grid[1].normal
        masses = view.posterior_margins()[1] * norm.pdf(OUTCOME[:, None], intercept + rise * nodes, sd)
        means += masses @ nodes / masses.sum(axis=1) / fit.n_draws
    assert np.std(scores["ability"] - means) < 0.01 < 0.2 < np.std(plain["ability"] - means)
    np.testing.assert_allclose(scores["ability_responses_only"], plain["ability_responses_only"])
    assert np.std(fit.plausible_values(draws=50).filter(like="ability").mean(axis=1) - means) < 0.1


#: Those that are right for any extension, as they need only the coefficients' draws; and those that need more.
OF_DRAWS = """ability_given_slowness as_plain converged correlation data dependence dependence_curves dropped effort
eta2 idata information items latent_density log_likelihood method mirt_responses n_draws notes pacing population
problems quadrature response_curves risks sampler scale score_table seconds seeds shortcuts smoothing summary
time_curves time_densities to_idata to_mirt variance_explained"""
OF_PERSONS = "plausible_values precision precision_by_quintile reliability scores"
OF_LIKELIHOOD = """checks classification classify observed_association observed_proportions person_fit preknowledge
residual_correlations residuals rushing simulate speededness testing_time"""
OF_PLAIN_MODEL = """aic bootstrap coefficients degrees_of_freedom dif dif_curves drift laplace loglik optima penalized
penalized_loglik report sample"""
OF_OTHER_DATA = (
    "contrasts domains group_curves groups item_regression predict_items regression save subscores"
)
ARGUMENTS = {
    "classify": 0.0,
    "classification": 0.0,
    "preknowledge": ["Q01"],
    "simulate": 5,
    "report": "never.html",
}


@pytest.mark.parametrize(
    ("name", "answered"),
    [("prior", [OF_PERSONS, OF_LIKELIHOOD]), ("outcome", [OF_PERSONS]), ("outsiders", [])],
)
def test_every_method_answers_for_the_extension_or_refuses(extended_fits, name, answered):
    """A new method must be put in one of the lists."""
    fit, lists = extended_fits[name], (OF_DRAWS, OF_PERSONS, OF_LIKELIHOOD, OF_PLAIN_MODEL)
    assert {key for key in dir(bs.Fit) if key[0] != "_"} == set(" ".join([*lists, OF_OTHER_DATA]).split())
    for method in " ".join(lists).split():
        try:
            if inspect.ismethod(attribute := getattr(fit, method)):
                attribute(*[ARGUMENTS[method]] if method in ARGUMENTS else [])
            is_refused = False
        except bs.InputError as error:
            is_refused = "knows only the plain model" in str(error)
        assert is_refused != (method in " ".join([OF_DRAWS, *answered]).split()), method
    assert "Extended: the model adds" in repr(fit)
    assert "response_edf" not in fit.items()
    assert "read here as the plain model's" in repr(fit.as_plain())
    if name != "prior":
        with pytest.raises(bs.InputError, match="of other persons knows only"):
            fit.scores(FRAME[:3])


def test_only_the_plain_likelihood_puts_observed_dots_on_the_curves(extended_fits):
    for name, fit in extended_fits.items():
        (axes,) = bs.plots.response_curves(fit, items=["Q01"], ax=Figure())
        labels = [text.get_text() for legend in axes.figure.legends for text in legend.texts]
        assert ("Observed" in labels) == (name == "prior")


def test_a_saved_fit_keeps_its_extension(extended_fits, tmp_path):
    for name, fit in extended_fits.items():
        fit.save(tmp_path / name)
        for copy in (bs.load(tmp_path / name), pickle.loads(pickle.dumps(fit))):
            for group in ("posterior", "log_likelihood", "log_prior"):
                xr.testing.assert_identical(group_of(copy.idata, group), group_of(fit.idata, group))
            assert repr(copy) == repr(fit)
            assert name == "outsiders" or copy.scores().equals(fit.scores())


def test_a_checkpoint_serves_only_its_own_model(model, tmp_path):
    options = {"draws": 10, "tune": 20, "chains": 1, "checkpoint": tmp_path}
    first = sampled(model, with_outcome(model), **options)
    files = set(tmp_path.iterdir())
    again = sampled(model, with_outcome(model), **options)
    assert set(tmp_path.iterdir()) == files
    assert np.array_equal(first._ensemble.draws, again._ensemble.draws)
    assert drawn(sampled(model, with_outcome(model, OUTCOME + 5), **options))["intercept"].mean() > 6


def test_a_sharp_term_gets_more_nodes():
    model = bs.Model(read(FRAME), family="baseline", quadrature=16)
    earlier = FRAME["true_ability"].to_numpy() + 0.15 * NOISE
    with model.to_pymc(likelihood=False) as extended:
        model.observe(
            model.person_loglik(extended, {"ability": lambda z: norm.logpdf(earlier[:, None], z, 0.15)})
        )
    fit = sampled(model, extended, draws=30)
    assert fit.quadrature["ability_nodes"] == 64
    assert fit.scores()["ability_sd"].between(0.13, 0.15).all()


@pytest.mark.slow
def test_priors_of_any_form_can_replace_the_packages():
    """One that keeps its shape, one with a bound, and a hierarchy that is not centred."""
    model = bs.Model(read(bs.simulate(PERSONS, 10)), family="baseline")

    def hierarchical(name, dims):
        mean, sd = pm.Normal("mean", [0, 1], 1), pm.HalfNormal("spread", [1, 0.5])
        pm.Deterministic(name, mean + sd * pm.Normal("raw", dims=dims), dims=dims)

    priors = {
        "time_coefficients": lambda name, dims: pm.Normal(name, 0, 5, dims=dims),
        "latent": lambda name, dims: pm.HalfNormal(name, 0.02, dims=dims),
        "response_coefficients": hierarchical,
    }
    fit = model.sample(model=model.to_pymc(priors=priors))
    assert fit.converged
    assert 0 < drawn(fit)["latent"].min() < drawn(fit)["latent"].max() < 0.2
    assert np.abs(fit.items()["difficulty"] - model.fit().items()["difficulty"]).max() < 0.3
    assert "replaces the prior of 'time_coefficients', 'response_coefficients', 'latent'" in repr(fit)


def test_what_cannot_be_sampled_is_refused(model):
    def refused(message, build, **options):
        with pytest.raises(bs.InputError, match=message), model.to_pymc(**options) as extended:
            model.sample(model=build(extended) and extended)

    def of_terms(**terms):
        return lambda extended: model.observe(model.person_loglik(extended, terms)) is not None

    refused("'coin' is discrete", lambda _: pm.Bernoulli("coin", 0.5) is not None)
    refused("has no likelihood", lambda _: True, likelihood=False)
    refused("count twice", of_terms())
    refused(
        "for each of the 300 persons", lambda e: model.observe(model.person_loglik(e).sum()), likelihood=False
    )
    refused("Did you mean 'ability'", of_terms(abilty=np.square), likelihood=False)
    refused("into a column", of_terms(ability=np.square), likelihood=False)
    refused("makes the variable 'b'", of_terms(ability=lambda z: pm.Normal("b") * z[None]), likelihood=False)
    with pytest.raises(bs.InputError, match=r"'loglik' is not finite.*missing values"):
        model.sample(model=with_outcome(model, np.where(NOISE > 2, np.nan, OUTCOME)))
    with pytest.raises(bs.InputError, match="other data or settings"):
        bs.Model(read(FRAME[:200]), basis=4).sample(model=model.to_pymc())
    with pytest.raises(bs.InputError, match="not a dict"):
        model.sample(model={})
    with pytest.raises(bs.InputError, match="inside the model"):
        model.observe(np.zeros(PERSONS))


def test_other_samplers_draws_are_labelled_and_their_extensions_found(model, extended_fits):
    fit = extended_fits["outsiders"]
    variables = (
        drawn(fit)[[*model.fit().coefficients, "smoothing_sd", "share"]]
        .drop_attrs()
        .assign_attrs(inference_library="pymc")
    )
    with pytest.warns(bs.ConvergenceWarning, match="variational"):
        approximate = model.from_idata(inference_data({"posterior": variables.drop_vars("share")}))
    assert repr(approximate).startswith("Draws from pymc, 200 draws: NOT CONVERGED")
    assert approximate.method == "external"
    assert len(approximate.scores()) == PERSONS
    with ignoring(bs.ConvergenceWarning):
        unknown = model.from_idata(inference_data({"posterior": variables}))
        known = model.from_idata(inference_data({"posterior": variables}), with_outsiders(model))
    np.testing.assert_allclose(pointwise(known), pointwise(fit))
    with pytest.warns(bs.DataWarning, match=r"not known.*may change the likelihood"):
        assert drawn(unknown)["share"].equals(drawn(fit)["share"])
    with pytest.raises(bs.InputError, match="observe"):
        bs.compare({"unknown": unknown, "known": known})


@pytest.mark.slow
def test_workers_change_no_draw(model):
    alone, shared = (sampled(model, with_outcome(model), draws=20, workers=workers) for workers in (1, 2))
    np.testing.assert_allclose(drawn(alone)["rise"], drawn(shared)["rise"])


@pytest.mark.slow
def test_a_prior_that_adds_no_variable_shows_in_the_samplers_log_density():
    model = bs.Model(read(FRAME), family="baseline", quadrature=24)
    options = {
        "tune": 5,
        "chains": 1,
        "random_seed": 0,
        "progressbar": False,
        "compute_convergence_checks": False,
    }
    for pymc_model, is_extended in ((model.to_pymc(), False), (with_prior(model), True)):
        with ignoring(Warning), pymc_model:
            idata = pm.sample(
                20, step=pm.NUTS(max_treedepth=2, early_max_treedepth=2, step_scale=0.01), **options
            )
            assert ("Extended" in repr(model.from_idata(idata))) == is_extended


def free_covariance(extended, fit):
    columns = []
    for rv in extended.free_RVs:
        values, transform = drawn(fit)[rv.name].to_numpy(), extended.rvs_to_transforms[rv]
        if transform:
            values = transform.forward(pt.as_tensor(values), *rv.owner.inputs).eval(mode="FAST_COMPILE")
        columns.append(values.reshape(fit.n_draws, -1))
    return np.cov(np.hstack(columns).T)


@pytest.mark.slow
@pytest.mark.parametrize("make", [with_outcome, with_outsiders])
def test_pm_sample_agrees_in_every_mean_and_sd(make):
    """Of about 60 comparisons each, one passes 4.5 Monte Carlo errors once in 2,500 runs. PyMC's sampler gets our
    covariance, or it would take far longer."""
    model = bs.Model(read(FRAME), family="baseline", quadrature=24)
    extended, options = make(model), {"chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}
    ours = model.sample(model=extended)
    with ignoring(Warning), extended:
        step = pm.NUTS(scaling=free_covariance(extended, ours), is_cov=True)
        idata = pm.sample(500, tune=100, step=step, **options)
        theirs = model.from_idata(idata)
    assert ours.converged
    assert repr(theirs).startswith("Posterior from pymc")
    assert "Extended" in repr(theirs)
    mcse = quiet_import("arviz_stats.base").array_stats.mcse
    for name in (rv.name for rv in extended.free_RVs):
        draws = [
            np.moveaxis(group[name].to_numpy(), (0, 1), (-2, -1))
            for group in (idata["posterior"], drawn(ours))
        ]
        for method, statistic in (("mean", np.mean), ("sd", np.std)):
            error = np.hypot(*(mcse(values, method=method) for values in draws))
            assert (
                np.abs(np.subtract(*(statistic(values, (-2, -1)) for values in draws))) < 4.5 * error
            ).all(), name
