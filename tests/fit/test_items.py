import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayes_spfa as bs
from tests.helpers import frame_of, read, small_model

TRUTH = pd.DataFrame(
    {
        "difficulty": np.linspace(-1, 1, 8),
        "discrimination": np.tile([1.0, 1.8], 4),
        "typical_time": np.linspace(20, 90, 8),
        "time_discrimination": np.repeat([0.25, 0.4], 4),
        "time_residual_sd": np.tile([0.5, 0.3], 4),
    }
)


@pytest.fixture(scope="module")
def frame():
    rng, item = np.random.default_rng(0), TRUTH.to_dict("series")
    ability, slowness = rng.multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], 3000).T[:, :, None]
    b, a, seconds, slope, sd = (own.to_numpy() for own in item.values())
    right = rng.random((3000, 8)) < expit(a * (ability - b))
    times = seconds * np.exp(slope * slowness + sd * rng.normal(size=right.shape))
    return pd.DataFrame(1 * right).add_prefix("y_").join(pd.DataFrame(times).add_prefix("t_"))


@pytest.mark.parametrize("family", ["baseline", "spline"])
def test_the_usual_parameters_are_recovered(frame, family):
    table = bs.Model(read(frame, id=None), family=family).fit(starts=1).laplace(200).items()
    for name, truth in TRUTH.items():
        errors = (table[f"{name}_upper"] - table[f"{name}_lower"]) / 3.29
        assert ((table[name] - truth).abs() < 4 * errors).all()
        assert (errors < 0.12 * np.maximum(truth.abs(), 1)).all()
    assert (table[["response_rmsd", "time_rmsd"]] < 0.05).all(axis=None)
    if family == "baseline":
        assert (table["lower_asymptote"] == 0).all()
        np.testing.assert_allclose(table[["response_edf", "time_edf"]], [[2, 3]] * 8, atol=1e-6)


def test_a_wrong_curve_has_the_worst_fit():
    frame = bs.simulate(2000, 8)
    chance = np.where(frame["true_ability"] > 0.3, 0.95, 0.45)
    frame["y_Q04"] = 1 * (np.random.default_rng(0).random(2000) < chance)
    table = bs.Model(read(frame), family="baseline").fit().items().set_index("item")
    assert table["response_rmsd"].idxmax() == "Q04"


def test_what_an_item_lacks_is_nan():
    table = small_model(read(frame_of(), drop_times=["Q03"])).fit(starts=1).items().set_index("item")
    assert table["typical_time"].isna().tolist() == [False, False, True, False]
    assert table["difficulty"].notna().all()
    assert "difficulty_lower" not in table


def test_the_baseline_converges_with_a_person_at_the_end_of_the_grid(frame):
    frame = frame[:500].copy()
    frame.loc[0, frame.filter(like="t_").columns] = 0.3 + 0.1 * np.arange(8)
    assert bs.Model(read(frame, id=None), family="baseline").fit().converged
