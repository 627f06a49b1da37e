"""The cheaper log-density on which the chains run."""

from dataclasses import replace

import numpy as np
import pytest

import bayes_spfa as bs
from bayes_spfa._bayes import shortcut
from bayes_spfa._bayes.density import LogDensity
from bayes_spfa._bayes.nuts import prepare
from bayes_spfa._bayes.posterior_target import PosteriorTarget
from tests.helpers import read, small_uniform_model


def fixed(fit):
    """Its posterior at the chosen smoothing, whose free vectors are the coefficients."""
    return replace(fit._posterior, random_smoothing=())


def chosen_for(fit):
    posterior = fixed(fit)
    return prepare(PosteriorTarget(posterior), posterior.unconstrain(posterior.start))[1]


def errors_of(found, fit):
    """At draws that had no part in choosing it."""
    exact = LogDensity.of(fixed(fit))
    quick = found.density(exact)
    return np.array([quick(draw)[0] - exact(draw)[0] for draw in fit.laplace(60, seed=5)._ensemble.draws])


@pytest.fixture(scope="module")
def long_test():
    return bs.Model(read(bs.simulate(500, 40, pacing=True)), basis=5).fit()


def test_it_is_coarser_and_stays_close(long_test):
    """An SD from 16 draws is below two thirds of the true one once in 30 times."""
    found, fine = chosen_for(long_test), long_test._structure.quadrature
    assert found.single
    assert (
        np.prod(found.quadrature.nodes) * found.quadrature.tilt_nodes < np.prod(fine.nodes) * fine.tilt_nodes
    )
    assert errors_of(found, long_test).std() < 1.5 * shortcut.MOST_ERROR


def test_the_coarsest_grid_would_not_do(long_test):
    """Probes at the centre see no error, and so accept every grid."""
    exact, centre = LogDensity.of(fixed(long_test)), long_test._refit.start
    coarsest = shortcut.shortcut_for(exact, centre, [centre, centre])
    assert errors_of(coarsest, long_test).std() > 1.5 * shortcut.MOST_ERROR


def test_it_is_exact_to_first_order_at_the_centre(long_test):
    exact, centre = LogDensity.of(fixed(long_test)), long_test._refit.start
    found = shortcut.shortcut_for(exact, centre, list(long_test.laplace(16)._ensemble.draws))
    for ours, theirs in zip(found.density(exact)(centre), exact(centre), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-8)
    assert np.abs(replace(found, slope=0 * centre).density(exact)(centre)[1] - exact(centre)[1]).max() > 1e-3


def test_where_nothing_is_close_enough_it_is_the_density_itself(pml):
    """The probes lie so far out that the tables pass the range of single precision."""
    exact, centre = LogDensity.of(fixed(pml)), pml._refit.start
    probes = centre + 50 * (pml.laplace(16)._ensemble.draws - centre)
    assert not errors_of(shortcut.shortcut_for(exact, centre, list(probes)), pml).any()


def test_the_papers_grid_is_kept():
    fit = small_uniform_model(quadrature="paper").fit(starts=1)
    assert chosen_for(fit).quadrature == fit._structure.quadrature
