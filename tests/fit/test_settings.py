"""The settings are declared once, and a model's posterior does not depend on what was fitted before."""

import inspect

import numpy as np
import pytest

import bayes_spfa as bs
from bayes_spfa._cli.options import Job
from bayes_spfa._settings.spec import FitOptions, ModelSpec
from tests.helpers import ignoring, read, small_model


def keywords(call):
    parameters = inspect.signature(call).parameters.values()
    return {entry.name: entry.default for entry in parameters if entry.kind is entry.KEYWORD_ONLY}


def defaults(settings):
    return {name: declaration.default for name, declaration in settings.declared().items()}


def test_the_signatures_follow_the_schema():
    assert keywords(bs.Model) == defaults(ModelSpec)
    for call in (bs.Model.fit, bs.Model.drop_flagged_times):
        assert defaults(FitOptions).items() <= keywords(call).items()
    assert keywords(bs.Model.sample) == keywords(bs.Fit.sample)
    assert Job().chains == keywords(bs.Fit.sample)["chains"]


def test_none_is_a_settings_default(pml):
    assert bs.Model(pml.data, **dict.fromkeys(keywords(bs.Model))).settings == bs.Model(pml.data).settings


def draws_of(source):
    with ignoring(bs.ConvergenceWarning):
        return source.sample(10, chains=1, tune=20)._ensemble.draws


def cut_short(model):
    with pytest.warns(bs.ConvergenceWarning):
        return model.fit(starts=1, max_iterations=1)


def test_sample_starts_from_the_default_fit_whatever_ran_before():
    model = small_model(family="baseline")
    other = cut_short(model)
    expected = draws_of(small_model(family="baseline").fit())
    assert np.array_equal(draws_of(model), expected)
    assert not np.array_equal(draws_of(other), expected)
    start = model._start()
    cut_short(model)
    assert model._start() is start


def test_a_loaded_model_starts_from_its_saved_fit_whatever_runs_later(tmp_path):
    cut_short(small_model(family="baseline")).save(tmp_path)
    loaded = bs.load(tmp_path)
    assert loaded.model.fit().converged
    assert np.array_equal(draws_of(loaded.model), draws_of(loaded))


def test_only_a_reduced_model_starts_from_the_fit_that_dropped_times():
    frame = bs.simulate(500, 10, relation="normal")
    whole = bs.Model(read(frame), family="baseline")
    assert whole.drop_flagged_times(20, starts=1).model is whole
    assert sum(whole._start().optima["starts"]) == 4
    frame[["t_Q03", "t_Q04"]] *= np.random.default_rng(1).lognormal(0, 0.45, (500, 1))
    fit = bs.Model(read(frame), family="baseline", monotone="Q03:time, Q04:time").drop_flagged_times(
        20, starts=1
    )
    fit.model.fit()
    assert len(fit.dropped) == len(fit.model.settings["monotone"]) == 1
    assert fit.model._start().dropped.equals(fit.dropped)
