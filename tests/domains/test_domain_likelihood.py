"""The terms of domains, against a plain sum over the whole grid and against differences."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp, softmax

import bayes_spfa as bs
from bayes_spfa._analysis.populations.moments import group_measures, measures_of
from bayes_spfa._bayes.density import LogDensity
from bayes_spfa._families import ABILITY, RESPONSES
from bayes_spfa._parts.background.covariates import backgrounds
from bayes_spfa._parts.background.priors import GroupPriors
from bayes_spfa._parts.domains.priors import DomainPriors
from bayes_spfa._pml.objective import Objective
from bayes_spfa._view.view import View
from tests.helpers import read, slope
from tests.interpreter import compile_density

pytestmark = pytest.mark.filterwarnings("ignore:PyTensor could not link to a BLAS")


def somewhere(model, spread=0.3):
    structure = model._structure
    neutral = np.concatenate([np.tile(family.neutral, len(family.names)) for family in structure.families])
    return structure, neutral + spread * np.random.default_rng(0).normal(size=len(neutral))


def surveyed(domains, **keys):
    frame = bs.simulate(200, 3 * domains, domains=domains)
    frame = frame.assign(g=np.arange(200) % 3, x=frame["true_slowness"], z=frame["true_ability"])
    frame.loc[:9, ["y_Q01", "y_Q02", "y_Q03"]] = None
    return read(frame, domains=frame.attrs["domains"], **keys)


@pytest.mark.parametrize("keys", [{}, {"group": "g", "covariates": "x"}])
def test_the_likelihood_is_the_integral_over_all_abilities(keys):
    model = bs.Model(surveyed(2, times=None, **keys), family="baseline", quadrature=29)
    (structure, coefficients), sample = somewhere(model), model._sample
    tables, nodes = structure.tables(coefficients), structure.grid[ABILITY].normal
    plain, priors = structure.with_one_factor(RESPONSES), DomainPriors(structure, tables)
    empty, plain_tables = (
        sample.without_cells().likelihood(plain),
        plain.tables(plain.carried_over(structure, coefficients)),
    )
    ability = empty.posteriors(plain_tables).margins[ABILITY] * np.exp(empty.loglik(plain_tables))[:, None]
    given = np.empty((2, 200, 29, 29))  # (domain, person, general node, own node)
    for group, own, covariates in backgrounds(structure, sample):
        intercept, line, sd = (each[group][:, None, None, None] for each in priors.lines[:3])
        shift = 0 if covariates is None else (covariates @ priors.effects).T[:, :, None, None]
        given[:, own] = softmax(
            -(((nodes - intercept - shift - line * nodes[:, None]) / sd) ** 2) / 2, axis=3
        )
    first, second = (
        np.log(prior) + (cells.matrix(len(tables.responses)) @ tables.responses)[:, None]
        for prior, factor in zip(given, structure.specific_factors, strict=True)
        for cells in [sample.measuring(factor).reading(structure, RESPONSES)]
    )
    joint = np.log(ability)[:, :, None, None] + first[:, :, :, None] + second[:, :, None]
    likelihood = sample.likelihood(structure)
    np.testing.assert_allclose(likelihood.loglik(tables), logsumexp(joint, axis=(1, 2, 3)), atol=1e-10)
    posterior, found = softmax(joint, axis=(1, 2, 3)), likelihood.posteriors(tables)
    for margin, others in zip(found.margins[ABILITY:], ((2, 3), (1, 3), (1, 2)), strict=True):
        np.testing.assert_allclose(margin, posterior.sum(axis=others), atol=1e-10)
    rng = np.random.default_rng(0)
    drawn = np.hstack([found.draw(rng.random((4, 200))) for _ in range(100)])[ABILITY:]
    chances = posterior[np.tile(np.arange(200), 100), *drawn]
    assert chances.mean() == pytest.approx(
        (posterior**2).sum() / 200, abs=4 * chances.std() / chances.size**0.5
    )


@pytest.mark.parametrize(
    ("domains", "family", "keys"),
    [
        (2, "baseline", {}),
        (2, "baseline", {"covariates": ["x", "z"], "times": None}),
        (
            3,
            {"times": "lognormal", "responses": "2pl", "latent": "mixture"},
            {"group": "g", "covariates": "x"},
        ),
    ],
)
@pytest.mark.parametrize("conditioned", [True, False])
def test_the_gradient_by_every_family(domains, family, keys, conditioned):
    model = bs.Model(surveyed(domains, **keys), family=family)
    structure, coefficients = somewhere(model)
    sample = replace(model._sample, conditioned=conditioned)
    objective = Objective.of(structure, sample, dict.fromkeys(structure.smoothing_names, 0.01))
    gradient, rng = objective(coefficients).gradient, np.random.default_rng(1)
    for place in structure.slices:
        direction = np.zeros(len(coefficients))
        direction[place] = rng.normal(size=place.stop - place.start)
        expected = slope(lambda point: objective(point).value, coefficients, direction)
        assert gradient @ direction == pytest.approx(expected, rel=1e-5, abs=1e-5)


def test_the_estimate_holds_the_domains_scale(varied):
    refit, rng = varied._refit, np.random.default_rng(0)
    objective, nodes = refit.objective(), refit.structure.grid[ABILITY].normal
    pooled = objective.under_multipliers(refit.structure.tables(refit.start)).pooled[3:]
    np.testing.assert_allclose(
        np.mean(pooled, axis=0) @ np.vander(nodes, 3) / objective.n, [1, 0, 1], atol=1e-6
    )
    multipliers = rng.normal(size=9) / 10
    expected = [
        slope(lambda own: objective.with_multipliers(tuple(own))(refit.start).value, multipliers, direction)
        for direction in np.eye(9)
    ]
    surplus = objective.with_multipliers(tuple(multipliers))(refit.start).surplus
    assert np.linalg.norm(surplus - expected) < 1e-5 * np.linalg.norm(expected)


def test_each_domain_has_a_variance_of_1_and_the_stated_moments_whatever_its_shifts():
    model = bs.Model(surveyed(3, group="g", covariates=["x", "z"]), family="baseline")
    (structure, coefficients), n = somewhere(model, 0.5), 60_000
    levels = structure.of_family(structure.of_parts["groups"], coefficients).reshape(3, -1)[:, 0]
    for _ in range(30):  # as at an estimate, the groups then have their shares
        levels -= GroupPriors(structure, structure.tables(coefficients)).log_mass
    sample, truth = View(structure, coefficients, model._sample).new_persons(n, np.random.default_rng(0))
    abilities, tolerance = truth[2:], 4 * n**-0.5
    np.testing.assert_allclose([abilities.mean(axis=1), abilities.std(axis=1) - 1], 0, atol=tolerance)
    priors = DomainPriors(structure, structure.tables(coefficients))
    assert np.abs(priors.effects).max() > 0.2
    np.testing.assert_allclose(np.corrcoef(abilities), priors.correlations, atol=tolerance)
    names = [measure.name for measure in measures_of(structure)]
    stated = dict(zip(names, group_measures(structure, coefficients).T, strict=True))
    means = [abilities[0, sample.groups == group].mean() for group in range(3)]
    np.testing.assert_allclose(stated["ability_A_mean"], means, atol=2 * tolerance)


def test_the_pymc_model_has_the_samplers_density(varied):
    posterior, rng = varied._posterior, np.random.default_rng(0)
    free = rng.normal(posterior.unconstrain(posterior.start), 0.02)
    model, density = varied.model.to_pymc(), LogDensity.of(posterior)
    assert {"domain_links", "domain_shifts"} <= set(model.named_vars)
    (value, gradient), (expected, expected_gradient) = compile_density(model)(free), density(free)
    assert value == pytest.approx(expected, rel=1e-10)
    np.testing.assert_allclose(gradient, expected_gradient, atol=1e-7)
    direction = rng.normal(size=len(free))
    # Where a node enters a person's window of pacing, the density jumps by about exp(−18). The step must dwarf that.
    numerical = slope(lambda x: density(x)[0], free, direction, step=1e-4)
    assert gradient @ direction == pytest.approx(numerical, rel=1e-4)
