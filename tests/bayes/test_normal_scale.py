"""The default prior for chosen weights."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtri

import bayes_spfa as bs
from bayes_spfa._analysis import association
from bayes_spfa._bayes import normal_scale
from bayes_spfa._bayes.compat import quiet_import
from bayes_spfa._splines import basis, centred_cumulator
from tests.helpers import WEIGHTS, frame_of, ignoring, read, small_model


@pytest.fixture(scope="module")
def chosen():
    return small_model(smoothing="auto", basis=13).fit(starts=1)._posterior


PLACES = (np.arange(200_000) + 0.5) / 200_000


def test_the_steps_make_a_rising_curve_that_nears_the_normal_score():
    agreements = [np.corrcoef(PLACES, ndtri(PLACES))[0, 1]]
    for size in range(4, 31):
        steps = normal_scale.normal_steps(size)
        assert steps.min() == 1
        np.testing.assert_allclose(steps, steps[::-1], rtol=1e-6)
        curve = basis(PLACES, size) @ (centred_cumulator(size) @ steps)
        agreements.append(np.corrcoef(curve, ndtri(PLACES))[0, 1])
    assert (np.diff(agreements[1::2]) > 0).all()  # an odd size adds a knot at 0.5, where Φ⁻¹ needs none
    assert min(agreements[1:]) > agreements[0]


def test_a_curve_that_is_straight_on_the_normal_scale_has_no_roughness(chosen):
    for prior in chosen.priors[:-1]:
        normal, uniform = (
            np.tile([0, *steps], prior.family.rows - 1)
            for steps in (normal_scale.normal_steps(13), np.ones(12))
        )
        assert abs(normal @ prior.penalty @ normal) < 1e-8 < uniform @ prior.penalty @ uniform
        # The weak prior judges its slope as the paper's judges that of a line.
        assert normal @ prior.weak @ normal == pytest.approx(uniform @ prior.family.weak_precision @ uniform)


def test_the_field_of_a_normal_copula_has_no_roughness(chosen):
    """Its log is the local dependence × the product of the cells' normal scores, plus row and column terms."""
    prior, cells = chosen.priors[-1], basis(PLACES, 13)
    scores = prior.map.constants[1] @ (ndtri(PLACES) @ cells / cells.sum(axis=0))
    field = np.kron(scores, scores) * prior.map.scales[0, 0]
    assert prior.rank == len(field) - 1
    assert abs(field @ prior.penalty @ field) < 1e-6
    assert field @ prior.weak @ field == pytest.approx(1 / 5**2, rel=1e-3)


def test_a_random_weight_has_the_right_normalising_constant(chosen):
    for prior in chosen.priors:
        zero = np.zeros((len(prior.family.names), len(prior.penalty)))
        exact = [np.linalg.slogdet(factor * prior.penalty + prior.weak)[1] / 2 for factor in (1, 30)]
        ours = prior.log_density(zero, 30.0) - prior.log_density(zero, 1.0)
        assert ours == pytest.approx(len(zero) * (exact[1] - exact[0]), rel=1e-6)


def test_every_prior_draw_is_a_copula(chosen):
    rng, prior = np.random.default_rng(0), chosen.priors[-1]
    copulas = np.array([prior.map.forward(prior.draw(rng))[0] for _ in range(200)])
    assert (copulas >= 0).all()
    np.testing.assert_allclose(copulas @ prior.family.equalities[0].T, 1)


def test_only_times_stiffen_and_only_with_few_persons_for_each(chosen):
    def bends(family, persons):
        kink = np.tile(np.eye(13)[6], family.rows - 1)
        return kink @ normal_scale.item_matrices(family, persons)[0] @ kink

    times, responses = (prior.family for prior in chosen.priors[:2])
    assert bends(times, 3000) == bends(times, 30) == pytest.approx(bends(times, 10) / 9)
    assert bends(responses, 3000) == bends(responses, 10)


def test_a_given_weight_keeps_the_papers_roughness():
    posterior = small_model(smoothing={"times": WEIGHTS["times"]}).fit(starts=1)._posterior
    assert posterior.chosen == ("responses", "copula")
    np.testing.assert_array_equal(posterior.priors[0].penalty, posterior.objective().penalties[0])


def test_a_posterior_is_judged_by_its_own_scale(posterior):
    """Tripled steps along ability crowd the persons into the middle of the scale."""
    steep = posterior._draws.coefficients.copy()
    for family, values in posterior._structure.split(steep):
        if family.part == "responses":
            values[..., np.arange(family.size) % family.basis_size > 0] *= 3
    bent = replace(posterior, _draws=replace(posterior._draws, coefficients=steep))
    assert not any("bend the scale" in note for note in bent.penalized.notes)
    assert any("At the posterior mean ability has" in note for note in bent.notes)


def test_workers_agree_on_the_recentred_chains():
    pml = small_model(read(frame_of(150)), smoothing="auto", basis=5).fit(starts=1)
    with ignoring(bs.ConvergenceWarning):
        one, two = (pml.sample(20, chains=2, tune=20, workers=workers) for workers in (1, 2))
    assert np.array_equal(one._ensemble.draws, two._ensemble.draws)


@pytest.mark.slow
def test_the_posterior_finds_a_sharp_dependence():
    """The mean error of three samples lies within four standard errors, which are the posterior's own."""
    errors, variances = [], []
    for seed in range(3):
        frame = bs.simulate(2000, 10, seed=seed)
        with ignoring(bs.ConvergenceWarning):
            fit = bs.Model(read(frame)).fit(starts=1).sample(150, chains=1, tune=50, target_accept=0.8)
        draws = [association.eta2(fit._structure, draw) for draw in fit._ensemble.draws]
        errors.append(np.mean(draws) - frame.attrs["eta2"])
        variances.append(np.var(draws))
    assert abs(np.sum(errors)) < 4 * np.sqrt(np.sum(variances))


@pytest.mark.slow
def test_a_long_test_with_few_persons_mixes(shared):
    with ignoring(bs.DataWarning, bs.ConvergenceWarning):
        missing = {"responses": [9], "times": [10000]}
        data = bs.read_data(shared / "data" / "chess.csv", responses="Y*", times="RT*", missing=missing)
        fit = bs.Model(data).sample(150, chains=2, tune=60, target_accept=0.8)
    sizes = quiet_import("arviz_stats.base").array_stats.ess(
        fit._draws.coefficients, chain_axis=0, draw_axis=1
    )
    # At this rate the default's greatest number of draws gives several times the 400 that it asks for.
    assert np.quantile(sizes, 0.005) > 0.1 * fit.n_draws
