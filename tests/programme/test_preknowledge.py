"""Suspected items, and residuals."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_spfa as bs
from benchmarks.programme import parametric_p_values
from tests.helpers import ignoring
from tests.programme.conftest import USUAL, sitting

COLUMNS = ["responses_p_value", "times_p_value", "p_value"]
SUSPECTED = np.arange(20) < 8

pytestmark = pytest.mark.filterwarnings("ignore::bayes_spfa.DataWarning")


def simulated(fit, persons):
    return fit.data.read_new(fit.simulate(persons, seed=1), responses="*:response", times="*:time", id=None)


def assert_level(table):
    for level in (0.01, 0.05):
        assert ((table[COLUMNS] <= level).mean() - level).abs().max() < 3.5 * np.sqrt(level / len(table))


def test_it_keeps_its_level(usual, paced):
    for fit in (usual, paced):
        assert_level(fit.preknowledge("Q01..Q06", simulated(fit, 8000)))


def test_it_keeps_its_level_across_domains():
    frame = bs.simulate(600, 12, domains=2)
    fit = bs.Model(
        bs.read_data(frame, responses="y_*", times="t_*", domains=frame.attrs["domains"]), basis=5
    ).fit()
    new = simulated(fit, 3000)
    assert_level(fit.preknowledge("Q04..Q09", new))
    assert fit.residuals(new).std().tolist() == pytest.approx([1] * 24, abs=0.06)


def test_at_the_same_level_it_has_the_parametric_statistics_power(usual):
    frames = [
        sitting(USUAL, 20_000, 1, gain=size * SUSPECTED, ratio=0.75 ** (size * SUSPECTED)) for size in (0, 1)
    ]
    ours = [usual.preknowledge("Q01..Q08", own) for own in frames]
    theirs = [parametric_p_values(usual, own, SUSPECTED) for own in frames]
    for name in COLUMNS:
        power, parametric = (
            (cheats[name] <= np.quantile(honest[name], 0.05)).mean() for honest, cheats in (ours, theirs)
        )
        assert power > parametric - 0.005, name
    assert np.exp(np.log(ours[1]["time_ratio"]).mean()) == pytest.approx(0.75, abs=0.01)
    assert ours[0]["extra_points"].mean() == pytest.approx(0, abs=0.05)
    assert (ours[0]["q_value"] <= 0.05).sum() < 3


def test_a_person_needs_both_sets_and_one_kind_will_do(usual):
    frame = sitting(USUAL, 4, 1).astype(float)
    frame.loc[0, frame.filter(regex="Q0[1-8]").columns] = np.nan
    frame.loc[1, frame.filter(regex="Q09|Q[12]").columns] = np.nan
    frame.loc[2, frame.filter(like="t_").columns] = np.nan
    table = usual.preknowledge("Q01..Q08", frame)
    assert table[COLUMNS].notna().sum(axis=1).tolist() == [0, 0, 2, 3]
    assert table["p_value"].iloc[2] == table["responses_p_value"].iloc[2]
    pd.testing.assert_frame_equal(
        usual.preknowledge("Q01..Q08", frame[3:])[COLUMNS].reset_index(drop=True),
        table[COLUMNS][3:].reset_index(drop=True),
    )
    assert "of 2 persons" in table.attrs["note"]
    assert "no proof" in table.attrs["note"]
    with pytest.raises(bs.InputError, match="leaves none"):
        usual.preknowledge("Q*")


def test_residuals_are_standardised(usual, paced):
    table = paced.residuals(simulated(paced, 3000))
    assert (table.mean().abs() < 0.07).all()
    assert (abs(table.std() - 1) < 0.06).all()
    assert stats.kstest(usual.residuals()["Q01:time"], "norm").pvalue > 0.01


def test_residuals_hold_where_times_are_all_but_impossible_at_the_outer_nodes():
    """There the "updated" family's curves bend far away. The SD of 2,400 standard residuals has an SE of 0.015."""
    data = bs.read_data(bs.simulate(400, 6), responses="y_*", times="t_*")
    residuals = bs.Model(data, family="updated").fit(starts=1).residuals().filter(like="time")
    assert residuals.to_numpy().std() == pytest.approx(1, abs=4 * 0.015)


def test_a_residual_is_against_the_other_cells(usual):
    """For a log-normal time it is the test of that item alone."""
    frame = sitting(USUAL, 50, 1).astype(float).assign(y_Q05=np.nan)
    with ignoring(bs.DataWarning):
        table = usual.residuals(frame)
    np.testing.assert_allclose(table["Q05:time"], usual.preknowledge("Q05", frame)["times_z"], atol=0.001)
    assert table["Q05:response"].isna().all()
