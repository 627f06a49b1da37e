"""The sampler of the normal scale, on densities whose moments are known."""

from functools import partial

import numpy as np
import pytest
from scipy import special, stats

from bayes_spfa._bayes import orbits
from bayes_spfa._bayes.compat import quiet_import

SHAPE, STIFFNESS = 0.7, 900.0


def awkward(z, stiffness=STIFFNESS):
    """The log of a gamma variable, a normal one against a stiff hinge at 0, and a wide normal one."""
    pressed = stiffness * max(z[1], 0)
    value = SHAPE * z[0] - np.exp(z[0]) - (z[1] ** 2 + pressed * z[1] + z[2] ** 2 / 4) / 2
    return value, np.array([SHAPE - np.exp(z[0]), -z[1] - pressed, -z[2] / 4])


def assert_mean(values, expected):
    size = quiet_import("arviz_stats.base").array_stats.ess(values[None], method="mean")
    assert size > 200
    assert values.mean() == pytest.approx(expected, abs=4 * values.std() / np.sqrt(size))


@pytest.mark.parametrize("stiffness", [STIFFNESS, 10 * STIFFNESS])
def test_draws_are_right_where_steps_must_be_halved(stiffness):
    density = partial(awkward, stiffness=stiffness)
    z, facts = orbits.sample(density, np.zeros(3), 0.25, 100, 6000, 0.6, np.random.default_rng(0))
    assert (facts["n_steps"] >= 2 ** facts["tree_depth"]).mean() > 0.1
    assert not facts["diverging"].any()
    assert_mean(z[:, 0], special.digamma(SHAPE))
    assert_mean(1.0 * (z[:, 0] > 0.5), stats.gamma(SHAPE).sf(np.exp(0.5)))
    inside = (1 + stiffness) ** -0.5
    assert_mean(1.0 * (z[:, 1] > 0), inside / (1 + inside))
    assert_mean(z[:, 1] ** 2, (1 + inside**3) / (1 + inside))
    assert_mean(z[:, 2] ** 2, 4)


def test_a_standard_normal_is_followed_exactly_in_any_dimension():
    rng = np.random.default_rng(0)
    z, facts = orbits.sample(lambda z: (-z @ z / 2, -z), rng.standard_normal(5000), 0.25, 20, 100, 0.8, rng)
    np.testing.assert_allclose(facts["acceptance_rate"], 1)
    assert set(facts["n_steps"]) == {3}
    assert abs(np.mean(z[1:] * z[:-1])) < 0.3


def test_a_cliff_counts_as_a_divergence():
    def cut(z):
        return (-z @ z / 2 if z[0] < 0.5 else np.nan), -z

    z, facts = orbits.sample(cut, np.zeros(2), 0.25, 20, 200, 0.6, np.random.default_rng(0))
    assert facts["diverging"].any()
    assert z[:, 0].max() < 0.5
