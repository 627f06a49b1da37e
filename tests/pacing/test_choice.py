"""When a model gets pacing, and which dimension of the times it takes."""

import numpy as np
import pandas as pd
import pytest

import bayes_spfa as bs
from bayes_spfa._api.simulate import Truth
from bayes_spfa._parts import Pacing
from bayes_spfa._parts.pacing.choice import with_pacing
from bayes_spfa._parts.search.dimensions import booklet_contrasts
from bayes_spfa._parts.search.rough import RoughFit
from benchmarks.truths import Graded, PartialCredit, in_booklets
from tests.helpers import ignoring, read


def is_found(frame, **keys):
    with ignoring(bs.DataWarning):
        model = bs.Model(bs.read_data(frame, responses="y_*", times="t_*", **keys))
    return with_pacing(RoughFit.of(model._structure, model._sample), always=False).tilting is not None


@pytest.mark.parametrize("pacing", [0.0, 0.07])
def test_it_is_found_if_and_only_if_it_is_there(pacing):
    truths = (
        Truth(12, "inverted-u", pacing=pacing),
        Graded(20, "", pacing=pacing),
        PartialCredit(8, "", pacing=pacing),
    )
    rng = np.random.default_rng(0)
    frames = [truth.draw(size, rng) for truth in truths for size in (500, 1000)]
    frames.append(in_booklets(Truth(30, "normal", pacing=pacing).draw(1500, rng), 5))
    assert [is_found(frame) for frame in frames] == [bool(pacing)] * 7


def test_if_slowness_loses_the_mean_time_the_loadings_are_centred_in_every_booklet():
    """As in TIMSS's two subjects. The able take longer over one and hurry over the other, and few persons have both.

    Left to itself, pacing would be the speed, with loadings of 0.6 in one subject and −0.6 in the other.
    """
    frame, subject = bs.simulate(800, 16, relation="independent"), np.repeat([1, -1], 8)
    times = frame.filter(like="t_Q") * np.exp(0.6 * np.outer(frame["true_ability"], subject))
    skipped = np.resize([0, 0, *[1, -1] * 9], 800)
    model = bs.Model(read(frame.assign(**times.mask(skipped[:, None] == subject))), basis=5)
    structure = with_pacing(RoughFit.of(model._structure, model._sample), always=False)
    loadings = (structure.tilting.loadings.neutral * Pacing.of(structure).learnt.effect)[
        structure.sorted_times
    ]
    np.testing.assert_allclose(loadings.reshape(2, 8).mean(axis=1), 0, atol=0.06)


def test_scattered_gaps_are_not_taken_for_booklets():
    frame = Truth(30, "normal").draw(1000, np.random.default_rng(0), 0.6)
    assert not len(booklet_contrasts(bs.Model(read(frame))._sample))


def test_a_test_without_it_gives_what_it_did():
    data = read(bs.simulate(400, 6))
    auto, without = (bs.Model(data, basis=6, pacing=own).fit() for own in ("auto", False))
    assert not auto.pacing
    assert auto.coefficients.identical(without.coefficients)
    assert not [name for name in (*auto.scores(), *auto.items(), *auto.smoothing) if "pacing" in name]
    assert auto.variance_explained()["source"].tolist() == ["slowness", "times"]
    with pytest.raises(bs.InputError, match="has no pacing"):
        bs.plots.pacing(auto)


@pytest.mark.parametrize(
    "fault",
    [
        "a dependent pair",
        "a doubled time",
        "times that depend on answers",
        "times that fall",
        "DIF",
        "a time limit",
    ],
)
def test_other_faults_are_not_taken_for_it(fault):
    frame, rng, keys = bs.simulate(3000, 10), np.random.default_rng(1), {}
    if fault == "a dependent pair":
        frame[["t_Q01", "t_Q02"]] *= np.exp(0.25 * rng.normal(size=(3000, 1)))
    elif fault == "a doubled time":
        frame = frame[:800].assign(t_Q02=frame["t_Q01"][:800] * np.exp(0.01 * rng.normal(size=800)))
    elif fault == "times that depend on answers":
        frame[["t_Q01", "t_Q04"]] *= 1.5 ** frame[["y_Q01", "y_Q04"]].to_numpy(float)
    elif fault == "times that fall":
        frame[["t_Q01", "t_Q04", "t_Q07"]] /= np.exp(0.45 * frame[["true_slowness"]].to_numpy())
    elif fault == "DIF":
        frame["g"], keys = rng.integers(2, size=3000), {"group": "g"}
        frame[["t_Q01", "t_Q02", "t_Q03"]] *= 1.6 ** frame[["g"]].to_numpy()
    else:
        frame[frame.filter(like="t_Q").columns], keys = (
            frame.filter(like="t_Q").clip(upper=80),
            {"time_limit": 80},
        )
    assert not is_found(frame, **keys)


@pytest.mark.parametrize(
    "settings", [{"family": "baseline"}, {"family": "updated"}, {"scale": "uniform"}], ids=str
)
def test_the_papers_models_get_it_only_on_request(settings, paced_frame):
    data = read(paced_frame[:400])
    fits = [bs.Model(data, basis=5, **settings, **asked).fit(starts=1) for asked in ({}, {"pacing": True})]
    assert [fit.pacing for fit in fits] == [False, True]
    assert fits[1].loglik > fits[0].loglik + 50
    assert np.corrcoef(fits[1].scores()["pacing"], paced_frame["true_pacing"][:400])[0, 1] > 0.8


@pytest.mark.parametrize(("size", "set_aside"), [(0.3, True), (0.6, False)])
def test_a_larger_dimension_is_set_aside_unless_slowness_would_take_it(size, set_aside, paced_frame):
    frame, truth = paced_frame.copy(), Truth(10, "normal", pacing=0.07)
    other = np.linspace(-1, 1, 10)
    other -= truth.loadings * (other @ truth.loadings) / (truth.loadings @ truth.loadings)
    frame[frame.filter(like="t_Q").columns] *= np.exp(
        size * np.random.default_rng(2).normal(size=(1200, 1)) * other
    )
    with ignoring(bs.DataWarning):
        fit = bs.Model(read(frame), basis=7).fit()
    assert bool(len(Pacing.of(fit._structure).learnt.avoided)) == set_aside
    assert abs(np.corrcoef(fit.items()["pacing_loading"], truth.loadings if set_aside else other)[0, 1]) > 0.9
    assert np.corrcoef(fit.scores()["slowness"], np.log(frame.filter(like="t_Q")).mean(axis=1))[0, 1] > 0.93
    assert not set_aside or fit.eta2()["estimate"] == pytest.approx(truth.eta2, abs=0.06)


def test_its_own_smoothing_and_another_order_of_columns_give_the_fit_again(paced, paced_frame):
    again = bs.Model(read(paced_frame.iloc[:, ::-1]), basis=7, smoothing=paced.smoothing).fit()
    pd.testing.assert_frame_equal(again.scores(), paced.penalized.scores(), atol=1e-5)


@pytest.mark.parametrize(
    ("items", "value", "message"),
    [(6, "yes", 'must be "auto", True or False'), (6, 1, "not 1"), (3, True, "have 3")],
)
def test_bad_settings(items, value, message):
    with pytest.raises(bs.InputError, match=message):
        bs.Model(read(bs.simulate(100, items)), pacing=value)


def test_a_doubled_time_is_named(paced_frame):
    with ignoring(bs.DataWarning):
        data = read(paced_frame.assign(t_Q05=paced_frame["t_Q02"] + 0.5)[:300])
    with pytest.raises(bs.InputError, match="'Q02' and 'Q05' are nearly the same"):
        bs.Model(data, pacing=True).fit()
    with ignoring(bs.ConvergenceWarning):
        fits = [bs.Model(data, basis=4, pacing=own).fit(starts=1) for own in ("auto", False)]
    assert ["'Q02' and 'Q05' are nearly the same" in " ".join(fit.notes) for fit in fits] == [True, False]


@pytest.mark.parametrize("quadrature", ["auto", 24])
def test_the_smallest_basis_does_not_let_a_tilted_density_escape(quadrature):
    """With four points for a time's normaliser, the fit ran away to an η² of 0.9, or failed."""
    data = read(Truth(5, "normal", pacing=0.15).draw(300, np.random.default_rng(0)))
    small, usual = (bs.Model(data, basis=basis, quadrature=quadrature).fit() for basis in (4, 8))
    assert (small.pacing, small.converged) == (True, True)
    assert small.eta2()["estimate"] == pytest.approx(
        usual.eta2()["estimate"], abs=0.03
    )  # half its posterior SD
