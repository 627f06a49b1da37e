"""A fixed scale."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy.optimize import minimize
from scipy.special import expit, softmax

import bayes_spfa as bs
from bayes_spfa._analysis.items.curves import category_chances
from bayes_spfa._bayes.density import LogDensity
from benchmarks.programme import read
from tests import helpers
from tests.helpers import everything, frame_of, ignoring, slope, small_model, small_uniform_model
from tests.interpreter import at_chosen_smoothing, compile_density
from tests.programme.conftest import PACED, USUAL, sitting

pytestmark = pytest.mark.filterwarnings("ignore:PyTensor could not link to a BLAS")


def assert_unmoved(fit, earlier, items):
    """The mean time of a dependent item mixes over the population's responses, so that does move."""
    timed = [name for name in items if name not in dict(fit._structure.dependent)]
    for curves, names in (("response_curves", items), ("time_curves", timed), ("time_densities", timed)):
        if fit.data.response_items if curves == "response_curves" else fit.data.time_items:
            ours, theirs = (getattr(own, curves)()["estimate"].sel(item=names) for own in (fit, earlier))
            xr.testing.assert_allclose(ours, theirs, rtol=1e-11, atol=1e-12)


@pytest.fixture(scope="module")
def shifted(paced):
    """Ten anchors and two new items, in a population that is 0.5 SD abler."""
    return bs.Model(read(sitting(PACED, 800, 1, 0.5), PACED.names[2:]), anchors=paced).fit()


def test_a_shift_is_recovered_through_ten_anchors():
    """The samples are so large that 0.05 is three standard errors."""
    earlier = bs.Model(read(sitting(USUAL, 15_000, 1), USUAL.names[:12]).only("responses")).fit()
    fit = bs.Model(
        read(sitting(USUAL, 15_000, 2, 0.5), USUAL.names[2:]).only("responses"), anchors=earlier
    ).fit()
    row = fit.population().iloc[0]
    assert (row["factor"], row["anchors"], row["mean_se"] < 0.05 / 3) == ("ability", 10, True)
    assert row[["mean", "sd"]].tolist() == pytest.approx([0.5, 1], abs=0.05)
    new_items = fit.laplace(200).items()[10:]
    sds = (new_items["difficulty_upper"] - new_items["difficulty_lower"]) / (2 * 1.645)
    reach = np.minimum(3 * np.hypot(sds, row["mean_link_se"]), 0.12)
    assert (abs(new_items["difficulty"] - USUAL.spread(-1.5, 1.5, 0.618)[12:]) < reach).all()


def test_the_anchors_do_not_move(shifted, paced):
    assert_unmoved(shifted, paced, names := PACED.names[2:12])
    ours, theirs = (own.items().set_index("item").loc[names] for own in (shifted, paced))
    columns = ["discrimination", "difficulty", "typical_time", "time_discrimination", "pacing_loading"]
    pd.testing.assert_frame_equal(ours[columns], theirs[columns], rtol=1e-10)
    assert (ours[["response_edf", "time_edf"]] == 0).all(axis=None)
    bands = shifted.laplace(20).response_curves()
    widths = (bands["upper"] - bands["lower"]).max(["category", "ability"])
    assert widths.sel(item=names).max() < 1e-12 < 0.01 < widths.sel(item=PACED.names[12:]).min()


def test_every_result_is_on_the_fixed_scale(shifted, paced):
    table = shifted.population().set_index("factor")
    assert (abs(table["mean"] - [0.5, -0.25, 0.35]) < 3 * table["mean_se"]).all()
    assert (abs(table["sd"] - 1) < 3 * table["sd_se"]).all()
    assert (table["mean_se"] ** 2 - table["mean_link_se"] ** 2 > 1 / 800).all()
    values, truths = shifted.plausible_values(draws=10), shifted.simulate(8000)
    for factor, (mean, sd) in table[["mean", "sd"]].iterrows():
        assert shifted.scores()[factor].mean() == pytest.approx(mean, abs=0.01)
        for own in (values.filter(like=factor).to_numpy(), truths[f"true_{factor}"]):
            assert (own.mean(), own.std()) == pytest.approx((mean, sd), abs=3 / np.sqrt(8000))
    points = np.linspace(-5, 5, 81)
    margin = shifted.latent_density(points)["estimate"].sum("slowness") / 64
    assert (margin.sum(), margin.to_numpy() @ points) == pytest.approx(
        (1, table["mean"]["ability"]), abs=0.001
    )
    assert shifted.correlation()["estimate"] == pytest.approx(
        truths["true_ability"].corr(truths["true_slowness"]), abs=3 / np.sqrt(8000)
    )
    assert paced.population()[["mean", "sd", "mean_se"]].to_numpy().tolist() == [[0, 1, 0]] * 3
    assert (shifted.notes, "Population: ability 0." in repr(shifted)) == ([], True)


def test_the_link_error_is_the_spread_over_the_earlier_fits_draws():
    """Plain maximum likelihood links one new sample to each of the very draws that the link error rests on.

    So there is no Monte Carlo error. The link error is a linear approximation, which on other samples was 4% off.
    """
    base, later = (
        read(frame, USUAL.names[:6]).only("responses")
        for frame in (sitting(USUAL, 2000, 0), sitting(USUAL, 1000, 99, 0.5))
    )
    earlier = bs.Model(base, family="baseline").fit(starts=1).laplace(200)
    patterns, counts = np.unique(later.responses.dense(), axis=0, return_counts=True)
    nodes, masses = np.polynomial.hermite_e.hermegauss(21)

    def loss(population, intercepts, slopes):
        logits = intercepts[:, None] + np.outer(slopes, population[0] + population[1] * nodes)
        logs = patterns @ logits - np.logaddexp(0, logits).sum(axis=0)
        return -counts @ np.log(np.exp(logs) @ masses) / counts.sum()

    draws = earlier.idata["posterior"]["response_coefficients"].to_numpy().reshape(200, 6, 2)
    populations = [minimize(loss, [0.5, 1], tuple(draw.T), bounds=[(0, 1), (0.5, 1.5)]).x for draw in draws]
    stated = bs.Model(later, anchors=earlier).fit(starts=1).population()[["mean_link_se", "sd_link_se"]]
    np.testing.assert_allclose(stated.iloc[0], np.std(populations, axis=0, ddof=1), rtol=0.08)


@pytest.mark.filterwarnings("ignore::bayes_spfa.DataWarning")  # so fast a population leaves the ranges
def test_refits_with_groups_and_pacing_stay_near_the_estimate(paced):
    """A group's shift of pacing must not take the information on pacing's mean out of the M-step."""
    frame = sitting(PACED, 300, 1, 2.0).assign(half=np.arange(300) % 2)
    fit = bs.Model(bs.read_data(frame, responses="y_*", times="t_*", group="half"), anchors=paced).fit()
    replicates = fit.bootstrap(6)
    assert (replicates.n_draws, replicates.population()["mean_se"].max() < 0.3) == (6, True)
    assert bs.plots.latent_density(fit, groups=False, ax=Figure()).get_ylim()[1] > 4.5
    assert fit.groups()["ability_mean"].tolist() == pytest.approx([2, 2], abs=0.4)


@pytest.mark.filterwarnings("ignore::bayes_spfa.ConvergenceWarning")
def test_a_posterior_anchors_by_its_mean_curves():
    """Those of its mean coefficients are several times as far off."""
    earlier = bs.load(helpers.ROOT / "tests" / "fit" / "format3" / "nuts")
    fit = bs.Model(earlier.data, anchors=earlier).fit()
    target = earlier.response_curves()["estimate"]
    of_mean = category_chances(earlier._structure, earlier._ensemble.point, target["ability"].to_numpy())
    gap = float(abs(fit.response_curves()["estimate"] - target).max())
    assert gap < min(0.02, float(abs(target - of_mean).max()) / 4)


def test_an_anchored_fit_anchors_the_next(shifted):
    """Its own new items carry its link error on."""
    fit = bs.Model(read(sitting(PACED, 500, 2, 1.0), PACED.names[9:]), anchors=shifted).fit()
    assert_unmoved(fit, shifted, PACED.names[9:])
    row = fit.population().iloc[0]
    assert abs(row["mean"] - 1) < 3 * row["mean_se"]
    assert row["mean_link_se"] > shifted.population()["mean_link_se"][0]


def test_drift_is_found_and_released(usual):
    drifts = np.arange(20) == 3
    data = read(
        sitting(USUAL, 2000, 3, 0.5, gain=0.7 * drifts, ratio=np.where(np.roll(drifts, 1), 0.7, 1)),
        USUAL.names[:10],
    )
    fit = bs.Model(data, anchors=usual).fit(starts=1)
    table = fit.drift().set_index("variable")
    assert list(table.index[table["flagged"]]) == ["Q05:time", "Q04:response"]
    assert table["mean_difference"]["Q05:time"] == pytest.approx(
        np.log(0.7), abs=3 * 0.013
    )  # of both samples
    assert table["mean_difference"]["Q04:response"] > 0.1
    assert "'Q05:time', 'Q04:response' have drifted" in repr(fit)
    freed = bs.Model(data, anchors=usual, anchors_except="Q05:time, Q04:response").fit(starts=1)
    assert (len(freed.drift()), freed.drift()["flagged"].any(), freed.notes) == (18, False, [])
    assert abs(freed.population()["mean"][0] - 0.5) < abs(fit.population()["mean"][0] - 0.5)


def test_a_saved_fit_anchors_and_needs_its_source_no_more(paced, shifted, tmp_path):
    paced.save(tmp_path / "earlier")
    data = read(sitting(PACED, 800, 1, 0.5), PACED.names[2:])
    model = bs.Model(data, anchors=tmp_path / "earlier")
    np.testing.assert_array_equal(model.data.times.value, shifted.data.times.value)
    assert "outside_anchor" in set(model.data.report["kind"])
    assert bs.Model(model.data, **model.settings).settings.keys() == model.settings.keys()
    shifted.save(tmp_path / "later")
    loaded = bs.load(tmp_path / "later")
    for table in ("population", "drift", "scores"):
        pd.testing.assert_frame_equal(getattr(loaded, table)(), getattr(shifted, table)(), check_exact=True)
    pd.testing.assert_frame_equal(loaded.scores(data), shifted.scores())


def test_the_pymc_model_and_the_sampler_have_the_same_density(shifted):
    start, objective, rng = shifted._refit.start, shifted._posterior.objective(), np.random.default_rng(0)
    point, direction = start + 0.05 * rng.normal(size=len(start)), rng.normal(size=len(start))
    expected = objective(point)
    for density in (compile_density(shifted.model.to_pymc()), LogDensity.of(shifted._posterior)):
        value, gradient = at_chosen_smoothing(density, shifted._posterior)(point)
        assert value == pytest.approx(expected.value, rel=1e-10)
        np.testing.assert_allclose(gradient, expected.gradient, atol=1e-9)
    assert expected.gradient @ direction == pytest.approx(
        slope(lambda x: objective(x).value, point, direction), rel=1e-6
    )


def test_every_method_gives_the_same_population(usual):
    """The standard errors are at most 0.07, and 60 replicates give them to within 9%."""
    fit = bs.Model(
        read(sitting(USUAL, 400, 4, 0.5), USUAL.names[:6]), anchors=usual, anchors_except="Q01"
    ).fit(starts=1)
    expected = fit.population()
    with ignoring(bs.ConvergenceWarning):
        others = fit.bootstrap(60), fit.sample(200, chains=1, tune=50)
    for other in others:
        np.testing.assert_allclose(
            other.population()[["mean", "sd"]], expected[["mean", "sd"]], atol=3 * 0.07 / np.sqrt(60)
        )
        np.testing.assert_allclose(other.population()["mean_se"], expected["mean_se"], rtol=0.25)
    assert others[1].idata["posterior"]["ability_population"].shape == (1, 200, 2)


@pytest.mark.parametrize(
    "model",
    [
        lambda: small_uniform_model(monotone=["Q01"]),
        lambda: small_model(helpers.read(frame_of(items=5), testlets={"T": ["Q03", "Q04"]})),
        lambda: small_model(
            helpers.read(frame_of(), trim=0.01), family={"times": "quintic", "responses": "4pl"}
        ),
        lambda: small_model(helpers.read(frame_of(items=5)).only("times"), pacing=True),
        everything,
    ],
    ids=["uniform scale", "testlet", "parametric, trimmed", "times alone", "limits, groups, dependence"],
)
def test_a_fit_anchors_its_own_data_where_it_is(model):
    with ignoring(bs.ConvergenceWarning):
        earlier = model().fit(starts=1)
    fit = bs.Model(earlier.data, anchors=earlier, free=earlier.model.settings.get("free")).fit(starts=1)
    assert_unmoved(
        fit, earlier, [name for name in earlier.data.time_items if name not in earlier._structure.free]
    )
    table = fit.population()
    assert fit.converged
    assert (abs(table["mean"]) < table["mean_se"]).all()
    assert (abs(table["sd"] - 1) < 2 * table["sd_se"]).all()
    assert not fit.drift()["flagged"].any()


def tables(fit):
    ours = fit.items()
    times = {
        "beta": np.log(ours["typical_time"]),
        "alpha": 1 / ours["time_residual_sd"],
        "phi": ours["time_discrimination"],
    }
    usual = pd.DataFrame({"a": ours["discrimination"], "b": ours["difficulty"], **times}).set_axis(
        ours["item"].tolist()
    )
    return ours, usual, fit.to_mirt().assign(**times)


@pytest.mark.parametrize("form", range(3), ids=["ours", "a and b", "mirt"])
def test_a_table_anchors_as_its_fit_does(usual, form, tmp_path):
    table, data = tables(usual)[form], read(sitting(USUAL, 500, 5, 0.5), USUAL.names[:8])
    table.to_csv(tmp_path / "bank.csv", index=form == 1)
    expected = bs.Model(data, anchors=usual).fit(starts=1).population()
    for source in (table, tmp_path / "bank.csv"):
        fit = bs.Model(data, anchors=source).fit(starts=1)
        columns = ["discrimination", "difficulty", "typical_time", "time_discrimination", "time_residual_sd"]
        pd.testing.assert_frame_equal(fit.items()[columns], usual.items()[columns][:8], rtol=1e-10)
        np.testing.assert_allclose(fit.population()[["mean", "sd"]], expected[["mean", "sd"]], atol=0.002)
        assert "count as exact" in fit.population().attrs["note"]


def test_a_table_of_responses_leaves_slowness_free_and_may_have_asymptotes(usual):
    table = usual.to_mirt()[:5].assign(g=0.1, u=0.95)
    fit = bs.Model(
        read(sitting(USUAL, 300, 5), USUAL.names[:6]), anchors=table, family={"responses": "spline"}, basis=5
    ).fit()
    assert fit.population()[["mean", "sd", "anchors"]].iloc[1].tolist() == [0, 1, 0]
    assert "No times are anchored" in repr(fit)
    pd.testing.assert_frame_equal(fit.to_mirt()[:5].iloc[:, 3:7], table.iloc[:, 3:7], rtol=1e-9)


def test_no_column_that_changes_a_curve_is_passed_over(usual, paced):
    data, table = read(sitting(USUAL, 300, 5), USUAL.names[:4]), tables(usual)[1].assign(c=0.2)
    assert bs.Model(data, anchors=table).fit(starts=1).items()["lower_asymptote"].tolist() == pytest.approx(
        [0.2] * 4
    )
    with pytest.warns(bs.DataWarning, match="without their lower_asymptote"):
        bs.Model(data, anchors=paced.items())
    with pytest.raises(bs.InputError, match="a1 and a2"):
        bs.Model(data, anchors=usual.to_mirt().assign(a2=0.5))


def test_an_anchor_is_also_found_by_its_column(usual):
    frame = sitting(USUAL, 300, 5)
    data, table = read(frame, USUAL.names[:4]), usual.to_mirt().drop(columns="item").set_index("column")
    assert list(bs.Model(data, anchors=table)._structure.anchored(1)) == USUAL.names[:4]
    data = bs.read_data(frame, responses="y_Q0*")
    assert list(bs.Model(data, anchors=usual)._structure.anchored(1)) == list("123456789")


def test_the_export_has_the_curves_in_mirts_terms(paced):
    fit, points = small_model(family="baseline").fit(starts=1), np.linspace(-2, 2, 5)
    table, chances = fit.to_mirt().set_index("item"), fit.response_curves(points)["estimate"]
    assert (table["itemtype"].tolist(), table["rmsd"].max() < 1e-9) == (
        ["2PL", "nominal", "2PL", "2PL"],
        True,
    )
    first, second = table.loc["Q01"], table.loc["Q02"]
    np.testing.assert_allclose(expit(first["a1"] * points + first["d"]), chances[0, 1], atol=1e-9)
    logits = [second[f"ak{k}"] * second["a1"] * points + second[f"d{k}"] for k in range(3)]
    np.testing.assert_allclose(softmax(logits, axis=0), chances[1], atol=1e-9)
    assert "nearest parametric" in paced.to_mirt().attrs["note"]


@pytest.mark.parametrize(
    ("change", "keys", "message"),
    [
        (
            lambda frame: frame.assign(y_Q02=frame["y_Q02"] + frame["y_Q03"]),
            {},
            "'Q02' has the categories 0, 1 .* but .* 0, 1, 2",
        ),
        (
            lambda frame: frame.assign(t_Q02=frame["t_Q02"] * 1000),
            {},
            "anchor 'Q02' lie outside .* time_unit",
        ),
        (
            None,
            {"anchors_except": ["Q01:response", "Q02", "Q03:response"]},
            r"Ability has 2 anchors \('Q04', 'Q05'\)",
        ),
        (None, {"anchors_except": "Q99"}, "anchors_except names 'Q99'"),
        (None, {"anchors": None, "anchors_except": "Q01"}, "Give anchors too"),
        (None, {"basis": 7}, "have basis 6, and the new ones must too"),
        (None, {"family": "baseline"}, "have family 'spline'"),
        (None, {"family": {"latent": "mixture"}}, "normal factors"),
        (None, {"pacing": False}, "calibrated with pacing"),
        (None, {"anchors": 3}, "not a int"),
        (None, {"anchors": "nowhere"}, "nowhere"),
        (None, {"anchors": pd.DataFrame({"a": [1], "b": [0]})}, "does not name its items"),
        (None, {"anchors": pd.DataFrame({"item": ["Q01"], "x": ["sums"]})}, "holds no item parameters"),
        (None, {"anchors": pd.DataFrame({"item": ["Q01"] * 2, "a": 1, "b": 0})}, "'Q01' has several rows"),
        (
            None,
            {"anchors": pd.DataFrame({"item": ["Q01"], "a": "high", "b": 0})},
            "the a of item 'Q01' is 'high'",
        ),
        (None, {"anchors": pd.DataFrame({"item": ["Q01"], "a": 1, "b": np.nan})}, "'Q01' has no b"),
        (
            None,
            {"anchors": pd.DataFrame({"item": ["Q01"], "beta": 4, "alpha": 0, "phi": 1})},
            "a positive number",
        ),
        (
            None,
            {"anchors": pd.DataFrame({"item": list("ABC"), "a": 1, "b": 0})},
            "Ability has 0 anchors.*'A'.*'Q01'",
        ),
    ],
    ids=range(18),
)
def test_what_cannot_anchor_is_refused(paced, change, keys, message):
    with ignoring(bs.DataWarning):
        data = read((change or pd.DataFrame)(sitting(PACED, 200, 1)), PACED.names[:5])
    with pytest.raises(bs.InputError, match=message):
        bs.Model(data, **{"anchors": paced, **keys})


def test_domains_are_anchored_one_at_a_time():
    frame = bs.simulate(400, 8, domains=2)
    data = bs.read_data(frame, responses="y_*", domains=frame.attrs["domains"])
    earlier, first = bs.Model(data, basis=5).fit(), list(data.domains["A"])
    fit = bs.Model(read(frame, first).only("responses"), anchors=earlier).fit()
    np.testing.assert_allclose(
        fit.response_curves()["estimate"], earlier.response_curves()["estimate"][:4], atol=1e-12
    )
    for own in (data, bs.read_data(frame, responses="y_*")):
        with pytest.raises(bs.InputError, match="one domain's items at a time"):
            bs.Model(own, anchors=earlier)


def test_a_limit_that_the_calibration_never_reached_is_reported(paced):
    frame = sitting(PACED, 200, 1)
    frame.loc[0, "t_Q01"] = 1e4
    with ignoring(bs.DataWarning):
        data = bs.read_data(frame, responses="y_*", times="t_*", time_limit={"Q01": 1e4})
    with pytest.warns(bs.DataWarning, match="calibrated without time-outs"):
        assert bs.Model(data, anchors=paced).data.recipe.times[0] == paced.data.recipe.times[0]
