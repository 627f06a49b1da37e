"""What trimming, batches and persons of weight 0 must leave alone."""

import numpy as np
import pandas as pd
import pytest

import bayes_spfa as bs
from bayes_spfa._basics.splines import basis
from tests.helpers import frame_of, ignoring, read, small_model


def lognormal(persons=3000):
    rng = np.random.default_rng(0)
    slowness = rng.normal(size=(persons, 1))
    seconds = np.exp(3.5 + 0.3 * slowness + 0.5 * rng.normal(size=(persons, 6)))
    return pd.DataFrame(seconds).add_prefix("t_Q")


def test_the_same_answers_get_the_same_responses_only_score_at_any_speed():
    frame = bs.simulate(600, 6)
    fit = small_model(read(frame, trim=0.05), family="baseline").fit(starts=1)
    patterns = [frame[name].to_numpy() for name in frame.filter(like="y_")]
    with pytest.warns(bs.DataWarning, match="trim bounds"):
        anew = fit.scores(frame)
    for scores in (fit.scores(), anew):
        assert scores["ability_responses_only"].groupby(patterns).agg(np.ptp).max() < 1e-12
    assert len(fit.data.responses.value) == pytest.approx(0.9 * 3600, abs=12)
    assert (
        fit.precision().loc["responses_only", "mean"] < (1 / scores["ability_responses_only_sd"] ** 2).mean()
    )


def test_a_trimmed_lognormal_is_recovered_and_passes_its_checks():
    """The standard errors are about 0.01, so four are allowed. Ignoring the trimming gives 0.42 and 0.2."""
    fit = bs.Model(bs.read_data(lognormal(), times="t_*", trim=0.05), family="baseline").fit().laplace(200)
    items = fit.items()
    np.testing.assert_allclose(items["time_residual_sd"], 0.5, atol=4 * 0.01)
    np.testing.assert_allclose(items["time_discrimination"].mean(), 0.3, atol=4 * 0.01)
    assert fit.checks()["times"]["flagged"].sum() <= 2  # of 54, at the level 0.01


def test_splines_do_not_beat_a_true_lognormal_after_trimming():
    data = bs.read_data(lognormal(1500), times="t_*", trim=0.05)
    table = bs.compare({name: bs.Model(data, family=name).fit(starts=1) for name in ("baseline", "spline")})
    assert table.loc["baseline", "difference"] <= 2 * table.loc["baseline", "difference_se"]


def test_two_batches_share_no_random_numbers(pml):
    first, second = frame_of(600, seed=2)[:300], frame_of(600, seed=2)[300:]
    with ignoring(bs.DataWarning):
        errors = [
            pml.plausible_values(own, 1)["ability_1"].to_numpy() - pml.scores(own)["ability"].to_numpy()
            for own in (first, second)
        ]
    assert abs(np.corrcoef(*errors)[0, 1]) < 4 / np.sqrt(300)


def test_a_persons_plausible_values_do_not_depend_on_the_batch(pml):
    whole = pml.plausible_values(draws=3, seed=5)
    part = pml.plausible_values(frame_of()[40:10:-1], 3, seed=5)
    pd.testing.assert_frame_equal(part, whole.loc[part.index], check_index_type=False)
    assert (pml.plausible_values(draws=3, seed=6) != whole).all(axis=None)


def test_a_person_of_weight_0_changes_nothing():
    frame = frame_of().assign(w=1.0)
    odd = frame[:1].assign(id=999, w=0.0, y_Q01=2.0, t_Q02=0.5, t_Q03=5000.0)
    with ignoring(bs.DataWarning):
        plain, more = (read(own, weight="w", trim=0.02) for own in (frame, pd.concat([frame, odd])))
    assert (more.recipe.responses, more.recipe.times) == (plain.recipe.responses, plain.recipe.times)
    first, second = (small_model(own).fit(starts=1).scores() for own in (plain, more))
    np.testing.assert_allclose(second[:300], first, atol=1e-5)


def test_the_category_check_shows_labels():
    frame = frame_of()
    frame["y_Q02"] = frame["y_Q02"].map({0: 10, 1: 20, 2: 35})
    with ignoring(bs.DataWarning):
        table = small_model(read(frame)).fit(starts=1).checks(20)["categories"]
    assert table.query("item == 'Q02'")["category"].tolist() == [10, 20, 35]


def test_a_mean_far_outside_the_range_gives_no_unbounded_density():
    structure = small_model(read(frame_of(), trim=0.02), family="baseline")._structure
    family, values = structure.items[0], np.array([[-2.0, -1e4, 0.0]])
    at_the_shortest = family.table(values, structure.grid[0])[0].T @ basis(np.zeros(1), family.rows)[0]
    assert (at_the_shortest < np.log(1e4) + 4).all()  # the exact density there is the distance over σ²
