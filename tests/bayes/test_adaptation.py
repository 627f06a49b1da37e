"""The correction of the whitening by earlier draws."""

import numpy as np
import pytest
from scipy import special

import bayes_spfa as bs
from bayes_spfa._bayes import adaptation, nuts
from bayes_spfa._bayes.adaptation import Adaptation
from tests.bayes.test_orbits import SHAPE, assert_mean, awkward
from tests.helpers import ignoring


def test_a_normal_is_found_from_a_few_draws_that_miss_it(monkeypatch):
    monkeypatch.setattr(adaptation, "_PRIOR_DRAWS", 0)
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.standard_normal((200, 3)))[0]
    precision, mean = np.eye(200) + (axes * [24, -0.96, 3]) @ axes.T, rng.standard_normal(200)

    def density(z):
        return -(z - mean) @ precision @ (z - mean) / 2, precision @ (mean - z)

    positions = 2 + rng.standard_normal((12, 200))
    learnt = Adaptation.learn(positions, np.array([density(z)[1] for z in positions]))
    np.testing.assert_allclose(np.sort(1 + learnt.stretch), [0.2, 0.5, 5], rtol=1e-4)
    y = rng.standard_normal(200)
    value, gradient = learnt.density(density)(y)
    assert value == pytest.approx(-y @ y / 2, rel=1e-4)
    np.testing.assert_allclose(gradient, -y, atol=1e-3)
    np.testing.assert_allclose(learnt.from_whitened(learnt.to_whitened(y)), y, atol=1e-4)


def test_a_standard_normal_is_left_as_it_is():
    positions = np.random.default_rng(0).standard_normal((30, 50))
    learnt = Adaptation.learn(positions, -positions)
    assert not len(learnt.stretch)
    np.testing.assert_allclose(learnt.centre, 0, atol=1e-12)


def test_adapted_draws_are_right_and_report_whitened_gradients():
    rng, origin = np.random.default_rng(0), np.zeros(3)
    pilot = nuts._by_orbits(awkward, origin, nuts.Stretch((0,), origin, None, 50, 200, 0.7), rng)[1]
    learnt = Adaptation.learn(pilot["positions"], pilot["gradients"])
    assert len(learnt.stretch) >= 2
    z, facts = nuts._by_orbits(awkward, origin, nuts.Stretch((0,), origin, None, 50, 3000, 0.7, learnt), rng)
    assert_mean(z[:, 0], special.digamma(SHAPE))
    assert_mean(z[:, 2] ** 2, 4)
    np.testing.assert_allclose(facts["gradients"], [awkward(row)[1] for row in facts["positions"]], atol=1e-2)


@pytest.mark.slow
def test_a_real_file_with_skewed_ends_mixes(shared):
    with ignoring(bs.DataWarning, bs.ConvergenceWarning):
        data = bs.read_data(shared / "data" / "pisa2018_canada.csv", responses="y_*", times="RT_*")
        fit = bs.Model(data).sample(750)
    assert fit.sampler["min_ess_bulk"] >= 400
