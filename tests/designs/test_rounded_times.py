"""Times that stand for intervals: those of a coarse clock, and piles of equal ones. All data are simulated."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

import bayes_spfa as bs
from bayes_spfa._likelihood import Slots
from bayes_spfa._likelihood.slots import whole_table
from tests.helpers import ignoring, read, slope

PARAMETERS = ["typical_time", "time_discrimination", "time_residual_sd"]


def with_times(frame, change):
    return frame.assign(**change(frame.filter(like="t_Q")))


def quick(persons=600, items=6, **keys):
    """With a median of 2 s."""
    return with_times(bs.simulate(persons, items, **keys), lambda times: 2 * times / times.median())


def to_minutes(times):
    return 60 * (times / 60).round()


def time_parameters(fit, coefficients):
    """The same from any coefficients, (times, 3)."""
    rule, ranges = fit._structure.grid[0], np.array([(t.low, t.high - t.low) for t in fit.data.recipe.times])
    means, squares = fit._structure.moments(coefficients, 0, rule)
    spreads = means @ (rule.masses * rule.normal), np.sqrt((squares - means**2) @ rule.masses)
    typical = 10 ** (ranges[:, 0] + ranges[:, 1] * (means @ rule.masses))
    return np.column_stack([typical, *(np.log(10) * ranges[:, 1] * spreads)])


def kinds(data):
    return data.report.groupby("kind")["count"].sum().to_dict()


@pytest.fixture(scope="module")
def rounded():
    return bs.Model(read(with_times(quick(), np.round))).fit()


@pytest.mark.parametrize(
    ("frame", "clock"), [(quick(), np.round), (bs.simulate(600, 6), to_minutes)], ids=["seconds", "minutes"]
)
def test_rounded_times_give_the_estimates_of_the_exact_ones(frame, clock):
    exact, coarse = (bs.Model(read(each)).fit() for each in (frame, with_times(frame, clock)))
    assert coarse.converged
    assert kinds(coarse.data) == {"rounded_times": frame.filter(like="t_Q").size}
    # The variance of the difference from a more efficient estimate is below that of the estimate (Hausman, 1978).
    drawn = coarse.laplace(100)
    errors = np.std([time_parameters(coarse, draw) for draw in drawn._ensemble.draws], axis=0)
    assert (np.abs(coarse.items()[PARAMETERS] - exact.items()[PARAMETERS]) < 3 * errors).all(axis=None)
    assert drawn.eta2()["lower"] < exact.eta2()["estimate"] < drawn.eta2()["upper"]
    scores = coarse.scores()
    assert np.mean(((scores["slowness"] - exact.scores()["slowness"]) / scores["slowness_sd"]) ** 2) < 1


def test_the_wide_interval_of_one_second_does_not_shrink_the_spread():
    rng, persons, items = np.random.default_rng(0), 8000, 8
    frame = bs.simulate(persons, items)
    logs = 0.35 * frame[["true_slowness"]].to_numpy() + 0.4 * rng.normal(size=(persons, items))
    frame[[f"t_Q0{k + 1}" for k in range(items)]] = np.round(2 * np.exp(logs))
    found = bs.Model(read(frame).only("times")).fit().items()["time_residual_sd"].mean()
    # An SD's relative error is 1 / √(2 n), and the rounding leaves about half of the information.
    assert found == pytest.approx(0.4, rel=3 / np.sqrt(persons * items))


def exclusive_intervals(intervals, slot):
    """The rows, starts and ends of a slot's longest limit, and of its readings as far as they lie below that."""
    limits = len(intervals.structure.limits[intervals.variable[slot]])
    rows = np.arange(intervals.first[slot] + max(limits - 1, 0), intervals.first[slot + 1])
    starts, ends = intervals.starts[rows], intervals.ends[rows]
    if limits:
        starts[1:], ends[1:] = np.minimum(starts[1:], starts[0]), np.minimum(ends[1:], starts[0])
    return intervals.family_rows + rows, starts, ends


def test_a_log_normal_time_has_the_chance_of_its_interval():
    fit = bs.Model(read(with_times(quick(300, 4), np.round)).only("times"), family="baseline").fit()
    structure, (item, *_) = fit._structure, fit.items().itertuples()
    table = whole_table(structure, 0, structure.tables(fit._refit.start).times)
    rows, starts, ends = exclusive_intervals(Slots.of(structure, 0).intervals, 0)
    chances = np.exp(table[rows]) * (ends.clip(0, 1) - starts.clip(0, 1))[:, None]
    step, first, last = fit.data.recipe.times[0].clock
    edges = np.log(np.r_[1e-9, np.arange(first, last) + step / 2, 1e9])
    means = np.log(item.typical_time) + item.time_discrimination * structure.grid[0].normal
    expected = np.diff(norm.cdf(edges[:, None], means, item.time_residual_sd), axis=0)
    np.testing.assert_allclose(chances, expected, atol=1e-7)


def test_with_pacing_limits_and_dependence_the_chances_sum_to_one_and_the_gradient_is_right():
    frame = with_times(quick(300, 5, pacing=True), lambda times: times.round().clip(upper=4))
    data = read(frame, time_limit=4)
    fit = bs.Model(data, pacing=True, dependent=["Q02"]).fit()
    structure, point, layout = fit._structure, fit._refit.start, Slots.of(fit._structure, 0)
    paced = structure.tilting.tilted_tables(point, structure.tables(point).times)[2]
    table = whole_table(structure, 0, paced)
    for slot in range(len(layout.variable)):
        (tail, *rows), starts, ends = exclusive_intervals(layout.intervals, slot)
        total = np.exp(table[tail]) + (ends - starts)[1:] @ np.exp(table[rows])
        np.testing.assert_allclose(total @ structure.grid[0].masses, 1, atol=1e-5)
    objective, direction = fit._refit.objective(), np.random.default_rng(0).normal(size=len(point))
    start = point + 0.02 * direction
    by_differences = slope(lambda at: objective(at).value, start, direction, 1e-4)
    assert objective(start).gradient @ direction == pytest.approx(by_differences, rel=1e-6)


def test_simulated_times_are_rounded_like_the_real_ones(rounded):
    seen, drawn = (frame.filter(like=":time") for frame in (rounded.data.to_frame(), rounded.simulate(6000)))
    assert np.abs(drawn - drawn.round()).max(axis=None) < 1e-9
    for reading in range(5):
        shares = [np.isclose(frame, reading).mean() for frame in (seen, drawn)]
        # No more than if a person's times were all one.
        assert shares[1] == pytest.approx(shares[0], abs=3 * np.sqrt(shares[0] * 1.1 / len(seen)))


def test_the_checks_expect_rounded_times(rounded):
    times = rounded.residual_correlations().query(
        "first.str.endswith('time') and second.str.endswith('time')"
    )
    assert abs(times["residual"].mean()) < 1 / np.sqrt(600)
    flagged = (rounded.person_fit()["times_p_value"] <= 0.05).mean()
    assert flagged == pytest.approx(0.05, abs=3 * np.sqrt(0.05 * 0.95 / 600))


def test_new_persons_and_saved_fits_keep_the_clock(rounded, tmp_path):
    frame = with_times(quick(), np.round)
    rounded.save(tmp_path)
    loaded = bs.load(tmp_path)
    assert loaded.data.recipe == rounded.data.recipe
    np.testing.assert_allclose(loaded.scores(loaded.data.read_new(frame)), rounded.scores(), atol=1e-9)


def test_exact_anchors_serve_rounded_times():
    earlier, later = bs.Model(read(bs.simulate(600, 6, seed=1))).fit(), bs.simulate(600, 6, seed=2)
    with ignoring(bs.DataWarning):
        exact, coarse = (
            bs.Model(read(f), anchors=earlier).fit() for f in (later, with_times(later, to_minutes))
        )
    assert coarse.converged
    located = [fit._structure.location(fit._refit.start, 0) for fit in (exact, coarse)]
    np.testing.assert_allclose(*located, atol=2 / np.sqrt(600))


def test_zeros_are_times_only_where_the_others_explain_them():
    frame = with_times(bs.simulate(600, 4), to_minutes)
    assert (frame["t_Q04"] == 0).sum() > 60
    np.testing.assert_allclose(read(frame).to_frame()["Q04:time"], frame["t_Q04"])
    not_reached = frame.assign(y_Q04=frame["y_Q04"].mask(frame["t_Q04"].eq(0) & (frame.index < 300)))
    coded = with_times(quick(), np.round).assign(t_Q01=lambda f: f["t_Q01"].mask(f.index < 90, 0))
    fine = with_times(bs.simulate(600, 4), np.round).assign(t_Q01=lambda f: f["t_Q01"].mask(f.index < 3, 0))
    cases = (not_reached, not_reached["y_Q04"].isna().sum()), (coded, coded["t_Q01"].eq(0).sum()), (fine, 3)
    for case, missing in cases:
        with pytest.warns(bs.DataWarning, match="set missing"):
            assert kinds(read(case))["nonpositive_time"] == missing


@pytest.mark.parametrize(
    ("change", "unit", "step"),
    [
        (lambda times: (times / 60).round(), "min", 60),
        (lambda times: 1000 * (times / 30).round(), "ms", 1),
        (lambda times: np.floor(times / 30) + 0.5, "s", 1),
        (lambda times: np.log((times / 30).round().clip(lower=1)).round(5), "ln", 1),
        (np.round, "s", None),  # whole seconds at a median of a minute
    ],
)
def test_the_step_is_found_in_any_unit(change, unit, step):
    with ignoring(bs.DataWarning):
        data = read(with_times(bs.simulate(400, 3), change), time_unit=unit)
    assert [time.clock[0] if time.clock else None for time in data.recipe.times] == [step] * 3


@pytest.mark.parametrize("jitter", [0, 0.02])
def test_an_undeclared_limit_is_fitted_as_the_declared_one(jitter):
    frame = bs.simulate(600, 4)
    limit, delay = round(frame["t_Q03"].quantile(0.3)), jitter * np.random.default_rng(0).random(600)
    frame["t_Q03"] = frame["t_Q03"].mask(frame["t_Q03"] >= limit, limit + delay)
    with pytest.warns(bs.DataWarning, match="time_limit"):
        piled = bs.Model(read(frame)).fit()
    declared = bs.Model(read(frame, time_limit={"Q03": limit})).fit()
    assert piled.converged
    # A tenth of the scores' standard error.
    assert (piled.scores()["slowness"] - declared.scores()["slowness"]).std() < 0.04


@pytest.mark.parametrize("seconds", [5.0, 60.0, 900.0])
def test_most_of_an_items_times_at_one_value_leave_the_other_items_alone(seconds):
    frame = bs.simulate(600, 5)
    with pytest.warns(bs.DataWarning, match=f"at about {seconds:g} s"):
        data = read(frame.assign(t_Q03=frame["t_Q03"].mask(frame.index < 420, seconds)))
    fit, clean = bs.Model(data).fit(), bs.Model(read(frame)).fit()
    assert fit.converged
    ours, theirs = (each.items()[PARAMETERS].drop(index=2) for each in (fit, clean))
    np.testing.assert_allclose(ours, theirs, rtol=3 / np.sqrt(600))


@pytest.mark.parametrize("heavy", ["first", "quickest"])
def test_one_huge_weight_fits_and_is_doubted(heavy):
    frame = bs.simulate(251, 8).assign(w=1.0)
    frame.loc[0 if heavy == "first" else frame["true_slowness"].idxmin(), "w"] = 100
    fit = bs.Model(read(frame, weight="w")).fit()
    assert fit.converged
    assert any(f"count as only {350**2 / (100**2 + 250):.0f}" in note for note in fit.notes)


def test_a_likelihood_without_bound_is_never_taken_for_a_fit_and_the_advice_helps():
    """A pile is hidden from the model. Rounding decides whether its spike overflows, or outgrows the quadrature."""
    frame = bs.simulate(1000, 4)
    with ignoring(bs.DataWarning):
        data = read(frame.assign(t_Q03=frame["t_Q03"].clip(upper=frame["t_Q03"].quantile(0.3))))
    times = data.times.dense()
    times[:, 2] /= times[:, 2].max()
    recipe = replace(data.recipe, times=tuple(replace(time, piles=()) for time in data.recipe.times))
    hidden = replace(data, recipe=recipe, times=data.times.from_dense(times))
    advice = r'unlikely to help.*family="baseline"|too coarse even at its limit.*smooth any splines more'
    with pytest.raises((bs.InputError, bs.ConvergenceWarning), match=advice):  # a warning is an error here
        bs.Model(hidden).fit()
    assert bs.Model(hidden, family="baseline").fit().converged


def test_draws_from_an_estimate_that_is_not_finite_are_refused(rounded):
    best = replace(rounded._estimate.best, coefficients=rounded._refit.start * np.nan)
    broken = replace(rounded, _estimate=replace(rounded._estimate, optima=(best,)))
    for method in (broken.laplace, lambda: broken.bootstrap(2), broken.sample):
        with np.errstate(all="ignore"), pytest.raises(bs.InputError, match=r"broke down|refits converged"):
            method()
    with np.errstate(all="ignore"), pytest.raises(bs.InputError, match=r"unlikely to help.*Leave out times"):
        broken.laplace()
