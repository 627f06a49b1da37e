import numpy as np
import pytest

import bayes_spfa as bs
from bayes_spfa._api.simulate import Truth
from benchmarks.programme import Usual, factors, read, taken

USUAL, PACED = Usual(20, "normal"), Truth(14, "inverted-u", pacing=0.08)


def sitting(truth, persons, seed, shift=0.0, **changes):
    rng = np.random.default_rng(seed)
    return taken(truth, factors(truth, persons, rng, shift), rng, **changes)


@pytest.fixture(scope="package")
def usual():
    """The 2PL and the log-normal model, fitted to data from them."""
    return bs.Model(read(sitting(USUAL, 3000, 0), USUAL.names), family="baseline").fit(starts=1)


@pytest.fixture(scope="package")
def paced():
    """The default model, on the first 12 items."""
    return bs.Model(read(sitting(PACED, 800, 0), PACED.names[:12]), basis=6).fit()
