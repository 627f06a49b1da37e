"""A new family, added by the steps in ARCHITECTURE.md."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import bayes_spfa as bs
from bayes_spfa._bayes.density import LogDensity
from bayes_spfa._families import FAMILIES
from bayes_spfa._families.base import Items
from bayes_spfa._families.formula import CategoryFormula
from bayes_spfa._families.registry import register
from tests.helpers import ignoring, read

SHIFT = np.array([30.0, -20.0, 5.0])


@dataclass(frozen=True, eq=False)
class Quadratic(CategoryFormula, Items):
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


@dataclass(frozen=True, eq=False)
class Shifted(Quadratic):
    """The same model in coefficients that are larger by `SHIFT`, so that its prior's mean is not 0."""

    @property
    def prior_mean(self):
        return SHIFT

    @property
    def neutral(self):
        return SHIFT

    def formula(self, coefficients, grid):
        return super().formula(coefficients - SHIFT, grid)

    def mirrored(self, coefficients, axis):
        return super().mirrored(coefficients - SHIFT, axis) + SHIFT


@pytest.fixture
def registered():
    register("responses", "quadratic")(Quadratic)
    register("responses", "shifted")(Shifted)
    yield
    del FAMILIES["responses"]["quadratic"], FAMILIES["responses"]["shifted"]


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


@pytest.mark.usefixtures("registered")
def test_nothing_but_the_prior_knows_its_mean():
    """The smoothing is chosen alike, and the estimate, the posterior and the prior's draws just move along."""
    data, shift = read(bs.simulate(400, 6)).only("responses"), np.tile(SHIFT, 6)
    plain, shifted = (
        bs.Model(data, family={"responses": name}, smoothing={"responses": "bayes"}).fit(starts=1)._posterior
        for name in ("quadratic", "shifted")
    )
    assert shifted.smoothing == pytest.approx(plain.smoothing)
    np.testing.assert_allclose(shifted.start - shift, plain.start, atol=1e-6)
    free = plain.unconstrain(plain.start) + 0.1
    assert len(free) == len(shift) + 1
    moved = free + np.r_[shift, 0]
    for actual, expected in zip(LogDensity.of(shifted)(moved), LogDensity.of(plain)(free), strict=True):
        np.testing.assert_allclose(actual, expected, atol=1e-8)
    draws = [posterior.prior_draw(np.random.default_rng(0))[0] for posterior in (plain, shifted)]
    np.testing.assert_allclose(draws[1] - shift, draws[0], atol=1e-8)
