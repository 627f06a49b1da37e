import numpy as np
import pytest

from bayes_spfa._basics.splines import integrals
from bayes_spfa._families.maps import Bounds, Margins
from tests.helpers import slope

SIZE = 6


def make(kind, seed):
    rng = np.random.default_rng(seed)
    scales = rng.uniform(0.1, 0.6, (1, SIZE**2))
    mapping = Margins(scales) if kind == "margins" else Bounds(scales * (rng.random(SIZE**2) < 0.7))
    return mapping, rng.normal(size=(1, mapping.free_size)), rng


def jacobian(mapping, free):
    return np.array(
        [slope(lambda x: mapping.forward(x)[0][0], free, row, 1e-4) for row in np.eye(free.size)]
    ).T


@pytest.mark.parametrize("kind", ["bounds", "margins"])
def test_log_jacobian_inverse_and_gradient(kind):
    mapping, free, rng = make(kind, 0)
    gaps = []
    for point in (free, 2 * free[:, ::-1].copy(), 0 * free):
        values, log_jacobian = mapping.forward(point)
        matrix = jacobian(mapping, point)
        gaps.append(log_jacobian - np.log(np.linalg.svd(matrix, compute_uv=False)).sum())
        np.testing.assert_allclose(mapping.inverse(values), point, atol=1e-8)
        np.testing.assert_allclose(
            mapping.slopes(values).T * mapping.inner_jacobian(values), matrix, atol=1e-6
        )
        by_values, direction = rng.normal(size=values.shape), rng.normal(size=point.shape)

        def loss(x, by_values=by_values):
            values, log_jacobian = mapping.forward(x)
            return np.vdot(by_values, values) + 0.7 * log_jacobian

        found = np.vdot(mapping.backward(values, by_values, 0.7), direction)
        assert found == pytest.approx(slope(loss, point, direction), rel=1e-6)
    assert np.ptp(gaps) < 1e-3  # equal up to a constant


@pytest.mark.parametrize("spread", [0.1, 3, 30])
@pytest.mark.parametrize("seed", range(5))
def test_margins_are_uniform_wherever_the_free_values_lie(seed, spread):
    mapping, free, _ = make("margins", seed)
    copula = mapping.forward(spread * free)[0].reshape(SIZE, SIZE)
    assert (copula >= 0).all()
    np.testing.assert_allclose([copula @ integrals(SIZE), integrals(SIZE) @ copula], 1, atol=1e-9)


def test_infinite_free_values_give_nan_and_no_error():
    mapping, free, _ = make("margins", 0)
    assert np.isnan(mapping.forward(free * np.inf)[1])
