import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_spfa as bs
from bayes_spfa._data.cells import CENSORED
from benchmarks.designs import under
from tests.helpers import frame_of, ignoring, read, small_model

LIMIT = 80.0
TIMES = [f"t_Q0{k}" for k in range(1, 5)]


@pytest.fixture
def capped():
    frame = frame_of()
    frame[TIMES] = frame[TIMES].clip(upper=LIMIT)
    return frame


def censored(data):
    return data.times.select(data.times.marked(CENSORED)).per_person


def test_the_likelihood_is_the_chance_of_exceeding_the_limit(capped):
    fit = small_model(read(capped, time_limit=LIMIT).only("times"), family="baseline").fit(starts=1)
    items, (nodes, weights) = fit.items(), np.polynomial.hermite_e.hermegauss(60)
    logs = np.log(capped[TIMES].to_numpy())[:, :, None]
    means = np.log(items[["typical_time"]].to_numpy()) + items[["time_discrimination"]].to_numpy() * nodes
    model = stats.norm(means, items[["time_residual_sd"]].to_numpy())
    spans = np.log(10) * np.array([[time.high - time.low] for time in fit.data.recipe.times])
    cells = np.where(logs >= np.log(LIMIT), model.logsf(logs), model.logpdf(logs) + np.log(spans))
    expected = np.log(np.exp(np.nansum(cells, axis=1)) @ weights / weights.sum()).sum()
    assert fit.loglik == pytest.approx(expected, abs=0.001)


def test_every_way_to_declare_time_outs_marks_the_same_cells(capped):
    out = capped[TIMES] == LIMIT
    flags = out.astype(int).rename(columns=lambda name: name.replace("t_", "over_"))
    answered = capped[TIMES].notna().to_numpy() | capped.filter(regex="^y_").isna().to_numpy()
    ways = [
        (capped, {"time_limit": LIMIT}),
        (capped, {"time_limit": {name[2:]: LIMIT for name in TIMES}}),
        (capped.join(flags), {"time_limit": "over_*"}),
        (capped.assign(**capped[TIMES].mask(out, -1)), {"time_limit": LIMIT, "timeouts": [-1]}),
        (capped.assign(**capped[TIMES] * 1000), {"time_limit": LIMIT, "time_unit": "ms"}),
    ]
    for frame, keys in ways:
        data = read(frame, **keys)
        assert censored(data).tolist() == out.sum(axis=1).tolist()
        np.testing.assert_allclose(data.to_frame().filter(like=":time").iloc[:, 0], capped["t_Q01"])
    empty = read(capped, time_limit=LIMIT, timeouts="empty")
    assert (censored(empty) >= (out | ~answered).sum(axis=1)).all()


def test_a_time_outs_response_stays_unless_it_is_set_missing(capped):
    kept, dropped = (read(capped, time_limit=LIMIT, timeout_response=how) for how in (None, "missing"))
    np.testing.assert_array_equal(kept.to_frame()["Q03:response"], capped["y_Q03"])
    expected = capped["y_Q03"].mask(capped["t_Q03"] == LIMIT)
    np.testing.assert_array_equal(dropped.to_frame()["Q03:response"], expected)
    assert dropped.report.query("kind == 'censored'")["message"].str.contains("set missing").all()


def test_times_far_beyond_the_limit_are_warned_of():
    with pytest.warns(bs.DataWarning, match="well beyond the limit of 80 s"):
        read(frame_of(), time_limit=LIMIT)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"time_limit": -3}, "time_limit"),
        ({"time_limit": {"Q99": 30}}, "Q99"),
        ({"timeouts": [-1]}, "time_limit"),
        ({"time_limit": LIMIT, "timeout_response": "zero"}, "timeout_response"),
        ({"time_limit": "true_ability"}, "true_ability"),
    ],
    ids=str,
)
def test_bad_limits_are_named(capped, keys, message):
    with pytest.raises(bs.InputError, match=message):
        read(capped, **keys)


def test_a_pile_at_an_undeclared_limit_is_pointed_out(capped):
    with pytest.warns(bs.DataWarning, match="time_limit"):
        read(capped)


def test_censoring_a_fifth_leaves_eta2_and_the_checks_as_they_were():
    """Over ten other samples the difference in η² had a root mean square of 0.006."""
    frame = bs.simulate(2000, 12)
    complete, fit = (under(design, frame).fit(starts=1) for design in ("complete", "censored"))
    assert fit.eta2()["estimate"] == pytest.approx(complete.eta2()["estimate"], abs=3 * 0.006)
    assert fit.laplace(200).checks()["times"]["flagged"].sum() <= 4  # of 108 at the level 0.01
    simulated, seen = fit.simulate(4000)["Q01:time"], fit.data.to_frame()["Q01:time"]
    assert simulated.max() == pytest.approx(seen.max())
    assert np.isclose(simulated, seen.max()).mean() == pytest.approx(0.2, abs=4 * 0.011)


def test_new_persons_are_censored_as_the_fitted_ones(capped):
    fit = small_model(read(capped, time_limit=LIMIT)).fit(starts=1)
    pd.testing.assert_frame_equal(fit.scores(capped[:20]), fit.scores()[:20])


@pytest.mark.slow
def test_chess_passes_its_checks_with_its_limit(shared):
    keys = {"responses": "Y*", "times": "RT*", "missing": {"responses": [9], "times": [10000]}}
    with ignoring(bs.DataWarning):
        data = bs.read_data(shared / "data" / "chess.csv", time_limit=30, **keys)
    assert censored(data).sum() == 792
    table = bs.Model(data).fit().laplace(200).checks()["times"]
    assert table.groupby("item")["flagged"].any().mean() <= 0.1


def test_heavy_censoring_with_the_smallest_basis(capped):
    data = read(capped[:150], time_limit=LIMIT)
    smallest, larger = (bs.Model(data, basis=size).fit(starts=1) for size in (4, 8))
    assert smallest.converged
    assert smallest.loglik < larger.loglik + 5
