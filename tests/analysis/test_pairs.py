"""Residual correlations without draws, and the note on pairs that are still dependent."""

import ast
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayes_spfa as bs
from bayes_spfa._analysis.checks.correlation_intervals import CorrelationErrors
from bayes_spfa._analysis.checks.implied import implied_correlations
from bayes_spfa._analysis.checks.residuals import clear_pairs
from bayes_spfa._analysis.populations.moments import group_masses
from bayes_spfa._data import Cells
from bayes_spfa._families import KINDS
from bayes_spfa._families.versions import Versions
from bayes_spfa._likelihood import Sample, Slots
from bayes_spfa._view.correlations import observed_correlations
from bayes_spfa._view.outcomes import Outcomes
from tests.helpers import everything, ignoring, read


def baseline(frame, **keys):
    with ignoring(bs.DataWarning):
        return bs.Model(read(frame, **keys), family="baseline").fit(starts=1)


def pairs_note(fit):
    return " ".join(note for note in fit.notes if "still dependent" in note)


def copied(frame, source, target, share, seed):
    """The frame, in which so many persons answer one item as they did another."""
    chosen = np.random.default_rng(seed).random(len(frame)) < share
    return frame.assign(**{f"y_{target}": frame[f"y_{target}"].mask(chosen, frame[f"y_{source}"])})


@pytest.mark.parametrize("design", ["plain", "weights", "clusters"])
def test_intervals_of_correlations_cover(design):
    """Each time has heavy tails, and shares a factor and its spread with one other. The 300 pairs are independent."""
    rng, persons, count, level = np.random.default_rng(0), 1200, 300, 0.9
    clusters = np.arange(persons) // (4 if design == "clusters" else 1)
    shape = clusters.max() + 1, count
    shared, spread = rng.normal(size=shape), np.exp(0.3 * rng.normal(size=shape))
    times = np.hstack([(spread * (shared + rng.normal(size=shape)))[clusters] for _ in range(2)])
    times[rng.random(times.shape) < 0.1] = np.nan
    weights = np.exp(0.7 * rng.normal(size=persons)) if design == "weights" else None
    sample = Sample.of(Cells.from_dense(times), Cells.from_dense(np.zeros((persons, 0))), weights)
    structure = bs.Model(read(bs.simulate(100, 3)).only("times"))._structure
    structure = replace(structure, time_names=tuple(map(str, range(2 * count))))
    pairs = np.arange(count), count + np.arange(count)
    observed = observed_correlations(structure, sample)[pairs]
    errors = CorrelationErrors.of(
        structure, replace(sample, clusters=clusters if design == "clusters" else None), pairs, observed
    )
    lower, upper = errors.interval(level)
    error = np.sqrt(level * (1 - level) / count)
    assert ((lower < 0.5) & (upper > 0.5)).mean() == pytest.approx(level, abs=3 * error)


def test_the_intervals_lie_between_the_bootstraps_and_laplaces():
    """The median is over 120 pairs, each of whose widths from 100 draws is off by about 9%.

    The bootstrap's are narrower because the fit follows the data; Laplace's add the fit's error to that of the data.
    """
    fit = baseline(bs.simulate(600, 8))
    bootstrap, plain, laplace = (
        each.residual_correlations().eval("upper - lower")
        for each in (fit.bootstrap(100), fit, fit.laplace(100))
    )
    error = 1.25 * 0.09 / np.sqrt(120)
    assert (bootstrap / plain).median() < 1 + 3 * error
    assert (laplace / plain).median() > 1 - 3 * error


def test_one_person_makes_no_flag():
    frame = bs.simulate(400, 6)
    frame.loc[0, ["t_Q01", "t_Q02"]] = 1e6
    frame[["y_Q03", "y_Q04"]] = 1
    frame.loc[1, ["y_Q03", "y_Q04"]] = 0
    fit = baseline(frame)
    table = fit.residual_correlations()
    assert table["residual"].max() > 0.5
    assert not table["flagged"].any()
    assert not pairs_note(fit)


def test_the_note_is_rare_among_many_pairs_of_few_persons():
    """Simulated booklets with 3,160 pairs, most of some 35 persons. Each sample has a chance of at most 1%, so more
    than 2 of 40 have one of under 0.01. Single flags are common here."""
    frame, rng = bs.simulate(300, 40), np.random.default_rng(0)
    for item in range(1, 41):
        frame.loc[rng.random(300) < 0.65, [f"y_Q{item:02}", f"t_Q{item:02}"]] = np.nan
    fit = baseline(frame)
    view = fit._ensemble.view
    assert sum(bool(clear_pairs(view.on(view.replicate(rng)))) for _ in range(40)) <= 2
    assert fit.residual_correlations()["flagged"].any()
    assert not pairs_note(fit)


def test_the_advice_of_the_note_removes_the_pairs():
    frame = copied(bs.simulate(2000, 12), "Q01", "Q02", 0.5, 1)
    for seed, items in enumerate((["Q02", "Q05"], ["Q07", "Q08"]), 2):  # seed 0 is that of the persons
        pause = np.exp(0.4 * np.random.default_rng(seed).normal(size=(2000, 1)))
        frame[[f"t_{item}" for item in items]] *= pause
    keys = {"testlets": {"last": ["Q11", "Q12"]}, "drop_times": ["Q10"]}
    fit = baseline(frame, **keys)
    note = pairs_note(fit)
    assert "'Q01:response' with 'Q02:response' (+0." in note
    assert note in repr(fit)
    flagged = fit.residual_correlations().query("flagged")
    assert {"Q01:response", "Q02:time", "Q07:time"} <= set(flagged["first"])
    advised = {key: ast.literal_eval(re.search(rf"{key}=(.*?) in read_data", note)[1]) for key in keys}
    assert advised["testlets"] == keys["testlets"] | {"Q01+Q02": ["Q01", "Q02"]}
    assert not pairs_note(baseline(frame, **advised))


def test_a_time_with_its_own_response_is_noted_until_it_is_modelled():
    frame = bs.simulate(1000, 8)
    frame["t_Q03"] *= 2.0 ** frame["y_Q03"].astype(float)
    fits = [bs.Model(read(frame), family="baseline", dependent=each).fit() for each in (None, "flagged")]
    assert re.search("'Q03:time' with 'Q03:response'.*dependent=\"flagged\"", pairs_note(fits[0]))
    assert not pairs_note(fits[1])


def test_a_second_ability_is_not_taken_for_a_testlet():
    first, second = bs.simulate(1500, 12, seed=1), bs.simulate(1500, 7, seed=2)
    frame = pd.concat([first, second.filter(like="y_").add_suffix("b")], axis=1)
    assert "domains" in pairs_note(baseline(frame, times=None))
    domains = {"a": [f"Q{k:02}" for k in range(1, 13)], "b": ["Q*b"]}
    assert not pairs_note(baseline(frame, times=None, domains=domains))


def plain_implied(structure, coefficients, limits):
    """Every variable's mean at every combination of the factors' nodes, group by group."""
    outcomes, times = Outcomes(structure, coefficients, limits), len(structure.time_names)
    time_slots, response_slots = (Slots.of(structure, kind) for kind in KINDS)
    means, products, total = 0, 0, 0
    for group, masses in enumerate(group_masses(structure, structure.tables(coefficients))):
        curves, exact = np.empty((2 * times, *masses.shape)), np.full((2 * times,) * 2, np.nan)
        for item in np.arange(times):
            response = times + item
            chances = outcomes.chances[response][
                response_slots.number(item, -1, group) - response_slots.first[item]
            ]
            versions = time_slots.number(item, np.arange(len(chances)), group) - time_slots.first[item]
            mean, square = (outcomes.expected(item, power)[versions].T for power in (np.asarray, np.square))
            scores = outcomes.recorded(response)
            curves[item], curves[response] = mean @ chances, scores @ chances
            exact[item, item] = np.sum(masses * (square @ chances))
            exact[response, response] = np.sum(masses * (scores**2 @ chances))
            exact[item, response] = exact[response, item] = np.sum(masses * ((mean * scores) @ chances))
        products += np.where(np.isnan(exact), np.einsum("jxa,kxa,xa->jk", curves, curves, masses), exact)
        means, total = means + (curves * masses).sum(axis=(1, 2)), total + masses.sum()
    covariances = products / total - np.outer(means, means) / total**2
    return covariances / np.sqrt(np.outer(covariances.diagonal(), covariances.diagonal()))


@pytest.mark.parametrize("pacing", [False, True])
def test_implied_correlations_are_the_plain_sums_over_all_nodes(pacing):
    """With groups, a free item, one of three categories, and versions that lie far apart."""
    fit = everything(pacing=pacing, dependent=["Q01", "Q02", "Q04"], family="baseline").fit(starts=1)
    structure, view = fit._structure, fit._ensemble.view
    coefficients, rng = fit._ensemble.point.copy(), np.random.default_rng(0)
    for family, values in structure.split(coefficients):
        if isinstance(family, Versions):
            values[:, family.base.size :] += 2 * rng.normal(size=values[:, family.base.size :].shape)
    implied = implied_correlations(view.at(coefficients))
    assert np.abs(implied - implied_correlations(view)).max() > 0.1
    np.testing.assert_allclose(implied, plain_implied(structure, coefficients, view.limits), atol=1e-10)
