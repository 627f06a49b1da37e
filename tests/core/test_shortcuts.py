"""Work that the default fit saves, and that it says so."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayes_spfa as bs
from bayes_spfa._api.simulate import Truth
from bayes_spfa._basics.quadrature import NORMAL_REACH, tapered_rule
from bayes_spfa._pml import subsample
from bayes_spfa._pml.em import maximise
from bayes_spfa._pml.objective import Objective
from tests.helpers import UNIFORM_SMOOTHING, read, small_model


def test_one_start_is_run_if_all_curves_rise_and_otherwise_four(pml):
    def starts(count=None, **settings):
        return small_model(**settings).fit(starts=count).optima["starts"].sum()

    normal = {"smoothing": pml.smoothing}
    assert starts(**normal) == 1
    assert (
        starts(4, **normal)
        == starts(**normal, monotone_except="Q01:time")
        == starts(smoothing=UNIFORM_SMOOTHING)
        == 4
    )


def test_a_large_sample_is_searched_on_a_part_and_fitted_whole(monkeypatch, tmp_path):
    data = read(bs.simulate(3000, 6))
    whole = small_model(data).fit()
    monkeypatch.setattr(subsample, "LEAST_PERSONS", 1000)
    monkeypatch.setattr(subsample, "LEAST_CELLS", 100)
    fit = small_model(data).fit()
    assert fit.shortcuts[0].startswith(
        "The smoothing was chosen, and the starts were tried, on a random 1,000"
    )
    assert fit.converged
    refit = fit._refit
    objective = Objective.of(refit.structure, whole.model._sample, refit.smoothing, refit.multipliers)
    assert maximise(objective, refit.start, tolerance=1e-5).iterations == 0
    assert (fit.scores() - whole.scores()).abs().mean().max() < 0.02  # a twentieth of a score's SD
    again = small_model(data, smoothing=fit.smoothing).fit()
    pd.testing.assert_frame_equal(again.scores(), fit.scores(), check_exact=True)
    fit.save(tmp_path)
    assert bs.load(tmp_path).shortcuts == fit.shortcuts


def test_a_subsample_grows_until_items_have_enough_persons(monkeypatch):
    """The median of 20 binomial counts around 200 has a standard error of 3.5."""
    monkeypatch.setattr(subsample, "LEAST_PERSONS", 100)
    sample = small_model(read(Truth(20, "normal").draw(4000, np.random.default_rng(0), 0.8)))._sample
    monkeypatch.setattr(subsample, "LEAST_CELLS", 200)
    assert np.median(np.bincount(subsample.subsample(sample).times.variable)) == pytest.approx(
        200, abs=3 * 3.5
    )
    monkeypatch.setattr(subsample, "LEAST_CELLS", 500)
    assert subsample.subsample(sample) is sample


def test_the_tapered_rule_resolves_a_posterior_at_the_end_of_the_range():
    """With equal spacing, 96 nodes would miss the mean of this one by 0.03."""
    rule = tapered_rule(96)
    mass = rule.masses * np.exp(55 * (rule.normal - NORMAL_REACH))
    assert mass @ rule.normal / mass.sum() == pytest.approx(NORMAL_REACH - 1 / 50, abs=0.002)
    assert rule.masses @ rule.square == pytest.approx(1, abs=1e-4)


def test_draws_are_saved_exactly_in_four_bytes_each(pml, tmp_path):
    fit = pml.laplace(2000)
    sizes = []
    for name, own in (("draws", fit), ("alone", pml)):
        own.save(tmp_path / name)
        sizes.append(next((tmp_path / name).glob("*.nc")).stat().st_size)
    assert (sizes[0] - sizes[1]) / fit._ensemble.draws.size < 4.2
    loaded = bs.load(tmp_path / "draws")._ensemble.draws
    assert loaded.dtype == float
    assert np.array_equal(loaded, fit._ensemble.draws)


def test_an_optimum_that_only_the_search_reached_is_named_so(pml):
    """As in a fit that release 0.2 saved."""
    best = pml._estimate.best
    optima = best, replace(best, value=best.value - 3), replace(best, value=best.value - 9)
    fit = replace(pml, _estimate=replace(pml._estimate, optima=optima, starts=(0, 3, 1)))
    assert fit.notes[-1].startswith(
        "The 4 starts, and a search from their optima, reached 3 different optima. The search reached the best"
    )
