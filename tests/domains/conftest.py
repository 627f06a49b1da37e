import numpy as np
import pytest

import bayes_spfa as bs
from tests.helpers import ignoring, read

DOMAINS = {"<b>$x_": "Q0[1-3]", "second": ["Q04", "Q05", "Q06"], "=third": "y_Q0[7-9]"}


def varied_data(**keys):
    """Simulated: three domains of awkward names, groups and a covariate. Some persons lack a domain."""
    frame, rng = bs.simulate(400, 9, pacing=True, domains=3), np.random.default_rng(1)
    frame["y_Q02"] += (frame["true_ability_A"] + rng.normal(size=400) > 0.5).astype(int)
    frame["g"] = np.digitize(frame["true_ability_A"] + 2 * rng.normal(size=400), [-1, 1])
    frame["x"] = frame["true_ability_B"] + 2 * rng.normal(size=400)
    frame.loc[:39, ["y_Q07", "y_Q08", "y_Q09"]] = None
    with ignoring(bs.DataWarning):
        return read(frame, domains=DOMAINS, group="g", covariates="x", **keys)


@pytest.fixture(scope="session")
def varied():
    """With all else that a model can have."""
    return bs.Model(varied_data(rapid=12), basis=5, pacing=True, dependent=["Q01"], free=["Q02"]).fit()
