"""A new family, added by the steps in ARCHITECTURE.md."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import bayes_spfa as bs
from bayes_spfa._families import FAMILIES
from bayes_spfa._families.formula import ResponseFormula
from bayes_spfa._families.registry import register
from tests.helpers import ignoring, read


@dataclass(frozen=True, eq=False)
class Quadratic(ResponseFormula):
    """Right or wrong, with log-odds that are quadratic in ability and a penalty on the square."""

    SMOOTHING = ("responses_square",)

    @property
    def axes(self):
        return {"power": [0, 1, 2]}

    @property
    def penalties(self):
        return {"responses_square": np.diag([0.0, 0.0, 1.0])}

    @property
    def weak_precision(self):
        return np.diag([1.0, 1.0, 0.0]) / 25

    def formula(self, coefficients, grid):
        logits = coefficients @ np.vander(grid.normal, 3, increasing=True).T
        return np.stack([0 * logits, logits], axis=1) - np.log(1 + np.exp(logits))[:, None, :]

    def mirrored(self, coefficients, axis):
        return coefficients * [1, -1, 1] if axis == self.kind else coefficients


@pytest.fixture
def registered():
    register("responses", "quadratic")(Quadratic)
    yield
    del FAMILIES["responses"]["quadratic"]


@pytest.mark.usefixtures("registered")
def test_it_fits_samples_plots_and_saves(tmp_path):
    frame = bs.simulate(500, 6)
    fit = bs.Model(read(frame), basis=5, family={"responses": "quadratic"}).fit(starts=2)
    assert "responses_square" in fit.smoothing
    assert np.corrcoef(fit.scores()["ability"], frame["true_ability"])[0, 1] > 0.75
    with ignoring(bs.ConvergenceWarning):
        posterior = fit.sample(40, chains=1, tune=30)
    assert posterior.idata["posterior"]["response_coefficients"].shape == (1, 40, 6, 3)
    assert np.corrcoef(posterior.scores()["ability"], fit.scores()["ability"])[0, 1] > 0.98
    drawn = bs.plots.response_curves(posterior, ax=Figure())[0].lines[0].get_ydata()
    np.testing.assert_allclose(drawn, posterior.response_curves()["estimate"][0, 1])
    posterior.save(tmp_path)
    pd.testing.assert_frame_equal(bs.load(tmp_path).scores(), posterior.scores(), check_exact=True)
