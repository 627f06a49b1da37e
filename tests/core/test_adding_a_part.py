"""A new part, added in one file by the steps in ARCHITECTURE.md."""

import re
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayes_spfa as bs
from bayes_spfa import _parts
from bayes_spfa._families import ABILITY
from bayes_spfa._families.base import Further
from bayes_spfa._families.formula import CategoryFormula
from bayes_spfa._structure import Part
from tests.helpers import ROOT, ignoring, read, slope


@dataclass(frozen=True, eq=False)
class Skipping(Part, CategoryFormula, Further):
    """An item with a time and no response was skipped, with log-odds that are a line in ability."""

    NAME, HAS_COUNTS = "skipping", True

    @classmethod
    def for_data(cls, data, sample):
        skipped = answered_and_skipped(sample)[:, 1]
        return cls("skipping", "skipping", ("skipping",)) if skipped.any() else None

    def families(self, structure):
        return (self,)

    def extend(self, structure, cohort):
        cohort.terms.append(partial(skipping_term, answered_and_skipped(cohort.persons)))

    @property
    def axes(self):
        return {"skipping_term": ["intercept", "slope"]}

    @property
    def weak_precision(self):
        return np.eye(2) / 25

    def formula(self, coefficients, grid):
        logits = coefficients[:, :1] + coefficients[:, 1:] * grid[ABILITY].normal
        return -np.log(1 + np.exp(np.stack([logits, -logits], axis=1)))

    def mirrored(self, coefficients, axis):
        return coefficients * [1, -1] if axis == ABILITY else coefficients


def answered_and_skipped(persons):
    skipped = np.maximum(persons.times.per_person - persons.responses.per_person, 0)
    return np.column_stack([persons.responses.per_person, skipped])


def skipping_term(counts, inputs):
    inputs.add_offsets(ABILITY, counts @ inputs.further["skipping"][0])

    def back(by):
        by.further["skipping"] = (counts.T @ by.offsets[ABILITY])[None]

    return back


@pytest.fixture
def registered():
    _parts.register(Skipping)
    yield
    _parts.PARTS.remove(Skipping)


@pytest.fixture(scope="module")
def frame():
    """Simulated, with pacing and two groups. The log-odds of a skip are −1.5 less the ability."""
    frame, rng = bs.simulate(600, 8, pacing=True), np.random.default_rng(0)
    responses, chances = frame.filter(like="y_Q"), expit(-1.5 - frame[["true_ability"]].to_numpy())
    return frame.assign(**responses.mask(rng.random(responses.shape) < chances), g=rng.integers(2, size=600))


@pytest.mark.usefixtures("registered")
def test_it_is_fitted_sampled_scored_and_saved_beside_the_other_parts(frame, tmp_path):
    with ignoring(bs.DataWarning):
        fit = bs.Model(read(frame, group="g"), basis=5, pacing=True).fit()
    assert fit.converged
    assert "skipping" in repr(fit.model)
    objective, estimate = fit._refit.objective(), fit._refit.start
    point, direction = np.random.default_rng(1).normal(size=(2, len(estimate))) / 100 + [[1], [0]] * estimate
    expected = slope(lambda coefficients: objective(coefficients).value, point, direction, 1e-4)
    assert objective(point).gradient @ direction == pytest.approx(expected, rel=1e-4)
    with ignoring(bs.ConvergenceWarning):
        posterior = fit.sample(60, chains=1, tune=30)
    draws = posterior.idata["posterior"]["skipping"][0]
    assert (np.abs(draws.mean("draw") - [-1.5, -1]) < 3.5 * draws.std("draw")).all()
    assert (draws.std("draw") < 0.15).all()
    posterior.save(tmp_path)
    pd.testing.assert_frame_equal(bs.load(tmp_path).scores(), posterior.scores(), check_exact=True)
    _parts.PARTS.remove(Skipping)
    without = bs.Model(fit.data, basis=5, pacing=True).fit()
    _parts.PARTS.append(Skipping)
    errors = [
        (other.scores()["ability"].to_numpy() - frame["true_ability"]).std() for other in (fit, without)
    ]
    assert errors[0] < errors[1]


def test_the_architecture_quotes_this_file():
    quoted = re.findall(r"^    (.+)$", (ROOT / "ARCHITECTURE.md").read_text(encoding="utf-8"), re.M)
    source = iter(Path(__file__).read_text(encoding="utf-8").splitlines())
    assert quoted
    assert [line for line in quoted if line not in source] == []  # an iterator also holds them to their order
