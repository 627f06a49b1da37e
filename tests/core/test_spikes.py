"""With the paper's 21 points and little smoothing, a density can put its mass between the points."""

import pytest

import bayes_spfa as bs


@pytest.fixture(scope="module")
def times():
    return bs.read_data(bs.simulate(400, 3), times="t_*")


def test_such_a_fit_does_not_count_as_converged(times):
    with pytest.warns(bs.ConvergenceWarning, match="spikes between the points"):
        fit = bs.Model(times, quadrature="paper", smoothing=1e-6).fit(starts=1)
    assert not fit.converged


def test_cross_validation_does_not_reward_it(times):
    fit = bs.Model(times, quadrature="paper", smoothing="cv").fit(starts=1)
    honest = bs.Model(times, smoothing=fit.smoothing).fit(starts=1)
    assert fit.converged
    assert fit.loglik == pytest.approx(honest.loglik, abs=0.25)
    assert fit.risks["risk"].iloc[-1] > fit.risks["risk"].iloc[0]
    assert not fit.risks["converged"].iloc[-1]
