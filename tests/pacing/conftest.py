import pytest

import bayes_spfa as bs
from tests.helpers import read


@pytest.fixture(scope="session")
def paced_frame():
    return bs.simulate(1200, 10, relation="normal", pacing=True, seed=1)


@pytest.fixture(scope="session")
def paced(paced_frame):
    return bs.Model(read(paced_frame), basis=7).fit().laplace(100)
