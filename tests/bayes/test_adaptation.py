"""The correction of the whitening by earlier draws."""

import numpy as np
import pytest
from scipy import special
from scipy.linalg import block_diag

import bayes_spfa as bs
from bayes_spfa._bayes import adaptation, orbits
from bayes_spfa._bayes.adaptation import adapted
from bayes_spfa._bayes.whitening import Whitening
from tests.bayes.test_orbits import SHAPE, assert_mean, awkward
from tests.helpers import ignoring


def unit(variables, size):
    return Whitening.unstretched(np.zeros(variables * size), [np.tile(np.eye(size), (variables, 1, 1))])


def assert_found(precision, start, draws, rng):
    """A normal, from draws that miss it."""
    mean = rng.standard_normal(len(precision))

    def density(x):
        return -(x - mean) @ precision @ (x - mean) / 2, precision @ (mean - x)

    positions = 2 + rng.standard_normal((draws, len(mean)))
    learnt = adapted(start, positions, np.array([density(x)[1] for x in positions]))
    z = rng.standard_normal(len(mean))
    value, gradient = learnt.density(density)(z)
    assert value == pytest.approx(-z @ z / 2, rel=1e-5)
    np.testing.assert_allclose(gradient, -z, atol=1e-4)
    np.testing.assert_allclose(learnt.coordinates(learnt.to_free(z)), z, atol=1e-4)
    return learnt


def test_a_few_directions_are_found_from_a_few_draws(monkeypatch):
    monkeypatch.setattr(adaptation, "_PRIOR_DRAWS", 0)
    monkeypatch.setattr(adaptation, "_by_variable", lambda whitening, z, g: whitening)
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.standard_normal((200, 3)))[0]
    learnt = assert_found(np.eye(200) + (axes * [24, -0.96, 3]) @ axes.T, unit(1, 200), 12, rng)
    np.testing.assert_allclose(np.sort(1 + learnt.stretch), [0.2, 0.5, 5], rtol=2e-5)


def test_the_covariances_of_many_variables_are_found_from_a_few_draws(monkeypatch):
    monkeypatch.setattr(adaptation, "_PRIOR_DRAWS", 0)
    rng = np.random.default_rng(0)
    roots = rng.standard_normal((40, 5, 8))
    assert not len(assert_found(block_diag(*roots @ roots.swapaxes(1, 2)), unit(40, 5), 12, rng).stretch)


def test_a_standard_normal_is_left_as_it_is():
    positions = np.random.default_rng(0).standard_normal((30, 50))
    learnt = adapted(unit(5, 10), positions, -positions)
    assert not len(learnt.stretch)
    np.testing.assert_allclose(learnt.root.batches[0], np.tile(np.eye(10), (5, 1, 1)), atol=1e-6)
    np.testing.assert_allclose(learnt.centre, 0, atol=1e-6)  # single precision


def test_adapted_draws_are_right_and_give_back_their_gradients():
    rng, origin = np.random.default_rng(0), np.zeros(3)
    pilot, facts = orbits.sample(awkward, origin, 0.25, 50, 200, 0.7, rng)
    learnt = adapted(unit(3, 1), pilot, facts["gradient"])
    assert (np.abs(np.log(learnt.root.batches[0])) > 0.08).sum() >= 2
    z, facts = orbits.sample(learnt.density(awkward), learnt.coordinates(origin), 0.25, 50, 3000, 0.7, rng)
    moves, gradients = learnt.unwhitened(z, facts["gradient"])
    x = learnt.centre + moves
    assert_mean(x[:, 0], special.digamma(SHAPE))
    assert_mean(x[:, 2] ** 2, 4)
    np.testing.assert_allclose(gradients, [awkward(row)[1] for row in x], atol=1e-4)


@pytest.mark.slow
def test_a_real_file_with_skewed_ends_mixes(shared):
    """At fixed smoothing, which leaves the whitening alone to answer for it."""
    with ignoring(bs.DataWarning, bs.ConvergenceWarning):
        data = bs.read_data(shared / "data" / "pisa2018_canada.csv", responses="y_*", times="RT_*")
        fit = bs.Model(data, smoothing=bs.Model(data).fit().smoothing).sample(750)
    assert fit.sampler["min_ess_bulk"] >= 400
