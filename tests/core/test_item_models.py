"""The Rasch, 3PL, partial credit and graded families, against their textbook formulas. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp

import bayes_spfa as bs
from bayes_spfa._cli.options import settings
from tests.helpers import ignoring
from tests.item_models import graded, logistic, partial_credit, sat

STEPS = [[-1.0], [-0.4], [0.1], [0.7], [-0.8, 0.5], [-1.0, 0.1, 0.9]]
SLOPES = [1.3, 1.7, 1.5, 2.0, 0.9, 1.1]
NODES, MASSES = np.polynomial.hermite_e.hermegauss(61)


def curves_of(family, values, guessing=None):
    """From a flat vector: the steps of all items, their slopes, and the 3PL's guessing levels."""
    ends = np.cumsum([len(steps) for steps in STEPS])
    *steps, rest = np.split(np.asarray(values), ends)
    slopes = np.resize(rest[:1], 6) if family == "rasch" else rest[:6]
    if family != "3pl":
        return [
            (graded if family == "graded" else partial_credit)(*item)
            for item in zip(slopes, steps, strict=True)
        ]
    levels = np.full(4, guessing) if guessing else rest[6:]
    binary = [logistic(slopes[k], steps[k][0], levels[k]) for k in range(4)]
    return binary + [partial_credit(slopes[k], steps[k]) for k in (4, 5)]


def truth(family, guessing=None):
    slopes = [1.3] if family == "rasch" else SLOPES
    return np.r_[np.concatenate(STEPS), slopes, [0.2] * 4 * (family == "3pl" and not guessing)]


def frame_of(family, persons=1500, mean=0.0, sd=1.0, seed=0):
    return sat(curves_of(family, truth(family)), persons, seed, mean, sd)


def fitted(frame, family, **keys):
    return bs.Model(bs.read_data(frame, responses="y_*"), family={"responses": family}, **keys).fit(starts=1)


@pytest.mark.parametrize(
    ("family", "guessing"), [("rasch", None), ("gpcm", None), ("graded", None), ("3pl", 0.2), ("3pl", None)]
)
def test_the_estimate_is_that_of_plain_marginal_maximum_likelihood(family, guessing):
    frame = frame_of(family, 3000)
    patterns, counts = np.unique(frame.filter(like="y_"), axis=0, return_counts=True)

    def loss(values):
        curves = curves_of(family, values, guessing)
        logs = sum(
            np.log(curve(NODES) + 1e-300)[answers] for curve, answers in zip(curves, patterns.T, strict=True)
        )
        return -counts @ logsumexp(logs, b=MASSES / MASSES.sum(), axis=1) / 3000

    start = truth(family, guessing)
    bounds = [(0, 0.9) if k >= 15 else (None, None) for k in range(len(start))]
    plain = minimize(loss, start, bounds=bounds, options={"ftol": 1e-13, "gtol": 1e-7})
    fit = fitted(frame, family, guessing=guessing, quadrature=61)
    points = np.linspace(-2, 2, 9)
    ours = fit.response_curves(points)["estimate"].to_numpy()
    assert fit.converged
    assert fit.loglik == pytest.approx(-3000 * plain.fun, abs=0.002)
    for k, curve in enumerate(curves_of(family, plain.x, guessing)):
        np.testing.assert_allclose(ours[k, : len(STEPS[k]) + 1], curve(points), atol=0.001)
    table, slopes = fit.items(), np.resize(plain.x[9:15], 6)
    steps = np.split(plain.x[:9], np.cumsum([len(steps) for steps in STEPS])[:-1])
    np.testing.assert_allclose(table["discrimination"], slopes, atol=0.005)
    np.testing.assert_allclose(table["difficulty"], [item.mean() for item in steps], atol=0.003)
    free = len(start) - (plain.x[15:] == 0).sum()
    assert fit.degrees_of_freedom().sum() == pytest.approx(free, abs=0.02)
    assert (table["response_edf"] >= [len(steps) for steps in STEPS]).all()


def test_equal_totals_have_equal_rasch_scores():
    frame = frame_of("rasch", 400)
    by_total = (
        fitted(frame, "rasch").scores()["ability"].groupby(frame.filter(like="y_").sum(axis=1).to_numpy())
    )
    assert (by_total.max() - by_total.min()).max() < 1e-6


@pytest.mark.parametrize("family", ["rasch", "3pl", "gpcm", "graded"])
def test_items_go_by_their_scores_and_not_by_their_codes(family):
    frame = frame_of(family, 600)
    coded = frame.assign(y_Q02=1 - frame["y_Q02"], y_Q05=frame["y_Q05"].map({0: 1, 1: 2, 2: 0}))
    data = bs.read_data(coded, responses="y_*", category_scores={"y_Q02": [1, 0], "y_Q05": [2, 0, 1]})
    ours, theirs = bs.Model(data, family={"responses": family}).fit(starts=1), fitted(frame, family)
    columns = ["discrimination", "difficulty", "lower_asymptote"]
    pd.testing.assert_frame_equal(ours.items()[columns], theirs.items()[columns], atol=0.005)


@pytest.mark.parametrize(("family", "guessing"), [("rasch", None), ("3pl", 0.2)])
def test_every_method_gives_the_same_intervals_and_is_saved(family, guessing, tmp_path):
    """With some 150 effective draws, the ends of a 90% interval have an error of 5% of its width, and so the difference
    of two has 7%."""
    fit = fitted(frame_of(family, 1000), family, guessing=guessing)
    with ignoring(bs.ConvergenceWarning):
        others = fit.bootstrap(150), fit.sample(200, chains=1, tune=60)
    ends = ["difficulty_lower", "difficulty_upper"]
    expected = fit.laplace(400).items()[ends].to_numpy()
    for other in others:
        assert (abs(other.items()[ends].to_numpy() - expected) < 4 * 0.07 * np.diff(expected)).all()
    others[1].save(tmp_path)
    pd.testing.assert_frame_equal(bs.load(tmp_path).items(), others[1].items())


@pytest.mark.parametrize(
    ("family", "guessing"), [("rasch", None), ("3pl", 0.2), ("3pl", None), ("gpcm", None)]
)
def test_a_fit_anchors_the_next_and_hands_its_family_on(family, guessing, tmp_path):
    earlier = fitted(frame_of(family, 3000).drop(columns="y_Q02"), family, guessing=guessing)
    later = bs.read_data(frame_of(family, 3000, mean=0.5, sd=1.3, seed=1), responses="y_*")
    bs.Model(later, anchors=earlier).fit(starts=1).save(tmp_path)
    fit = bs.load(tmp_path)
    population, table = fit.population().iloc[0], fit.items().set_index("item")
    assert abs(population["mean"] - 0.5) < 3 * population["mean_se"] < 0.15
    assert abs(population["sd"] - 1.3) < 3 * population["sd_se"] < 0.2
    assert (set(table["response_family"]), fit.model.settings.get("guessing")) == ({family}, guessing)
    columns, before = ["discrimination", "difficulty", "lower_asymptote"], earlier.items().set_index("item")
    pd.testing.assert_frame_equal(table.loc[before.index, columns], before[columns], rtol=1e-9)
    third = bs.Model(later, anchors=fit, anchors_except=table.index[0]).fit(starts=1).items()
    if family == "rasch":
        np.testing.assert_allclose(
            [*table["discrimination"], *third["discrimination"]], before["discrimination"].iloc[0]
        )
    np.testing.assert_allclose(third[columns][1:], table[columns][1:], rtol=1e-9)


def test_rasch_items_keep_their_slope_in_groups_and_have_one_in_each_domain():
    frame = bs.simulate(600, 8, domains=2).assign(half=np.arange(600) % 2)
    data = bs.read_data(frame, responses="y_*", domains=frame.attrs["domains"], group="half")
    fit = bs.Model(data, family={"responses": "rasch"}, free=data.response_items[:1]).fit(starts=1)
    slopes = fit.items().round(9).groupby("domain")["discrimination"]
    assert (fit.converged, slopes.nunique().tolist(), slopes.first().nunique()) == (True, [1, 1], 2)


def test_the_command_line_takes_the_family_and_the_guessing_level(tmp_path):
    data, path = bs.read_data(frame_of("3pl", 300), responses="y_*"), tmp_path / "model.toml"
    path.write_text('[model]\nfamily = { responses = "3pl" }\nguessing = 0.25\n')
    for spec, flags in (path, {}), (None, {"family": "responses=3pl", "guessing": 0.25}):
        table = bs.Model(data, **settings(spec, flags)[1]).fit(starts=1).items()
        assert table["lower_asymptote"].tolist() == pytest.approx([0.25] * 4 + [0, 0])


@pytest.mark.parametrize(
    ("family", "guessing", "message"),
    [("2pl", 0.2, "Add family"), ("3pl", 4, "between 0 and 1"), ("3pl", "¼", "0.25")],
)
def test_a_guessing_level_that_cannot_apply_is_refused(family, guessing, message):
    with pytest.raises(bs.InputError, match=message):
        fitted(frame_of("3pl", 100), family, guessing=guessing)
