import pytest

import bayes_spfa as bs
from tests.helpers import frame_of, ignoring, read, small_model


@pytest.fixture(scope="session")
def banded(pml):
    return pml.laplace(20)


@pytest.fixture(scope="session")
def tables(banded):
    return banded.checks(20)


@pytest.fixture(scope="session")
def baseline():
    return small_model(family="baseline").fit(starts=1)


@pytest.fixture(scope="session")
def validated():
    """On the paper's scale, with the risks of its cross-validation."""
    return small_model(smoothing="cv", basis=5, quadrature="paper").fit(starts=1).laplace(10)


@pytest.fixture(scope="session")
def unconverged():
    with ignoring(bs.ConvergenceWarning):
        return small_model().fit(max_iterations=1)


@pytest.fixture(scope="session")
def validated_unconverged():
    with ignoring(bs.ConvergenceWarning):
        return small_model(smoothing="cv", basis=5, quadrature="paper").fit(starts=1, max_iterations=1)


@pytest.fixture(scope="session")
def lone():
    """A fit of one factor, by what it has."""
    data = read(frame_of())
    return {kind: small_model(data.only(kind)).fit(starts=1).laplace(10) for kind in ("times", "responses")}


@pytest.fixture(scope="session")
def long_test():
    return bs.Model(read(bs.simulate(150, 50)), family="baseline", quadrature="paper").fit(starts=1)
