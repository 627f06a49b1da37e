"""The plots show the fit's own numbers."""

import numpy as np
import pytest
from matplotlib.collections import PathCollection, PolyCollection
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import bayes_spfa as bs
from bayes_spfa.plots import _clouds
from tests.helpers import frame_of, ignoring, read, small_model


def drawn(ax, kind):
    return [each for each in ax.collections if isinstance(each, kind)]


def legend_of(ax):
    return [text.get_text() for text in ax.figure.legends[0].get_texts()]


def test_time_curves_in_seconds_and_rescaled(banded):
    curve = banded.time_curves().sel(item="Q03")
    (rescaled,) = bs.plots.time_curves(banded, items="Q03", scale="rescaled", ax=Figure())
    assert_allclose(rescaled.lines[0].get_ydata(), curve["estimate"])
    heights = drawn(rescaled, PolyCollection)[0].get_paths()[0].vertices[:, 1]
    assert_allclose([heights.min(), heights.max()], [curve["lower"].min(), curve["upper"].max()])
    (seconds,) = bs.plots.time_curves(banded, items="Q03", ax=Figure())
    observed = frame_of()["t_Q03"]
    assert_allclose(seconds.get_ylim(), [observed.min(), observed.max()])
    assert_allclose(
        seconds.lines[0].get_ydata(), observed.min() * (observed.max() / observed.min()) ** curve["estimate"]
    )
    assert len(drawn(seconds, ContourSet)) == 1


def test_time_curves_along_ability_without_bands_or_density(pml):
    (ax,) = bs.plots.time_curves(
        pml, items="Q01", factor="ability", scale="rescaled", density=False, ax=Figure()
    )
    assert_allclose(ax.lines[0].get_ydata(), pml.time_curves(factor="ability")["estimate"][0])
    assert ax.get_xlabel() == "Ability"
    assert not ax.collections
    assert legend_of(ax) == ["Mean log time"]


def test_response_curves_mark_each_category(banded):
    three, two = bs.plots.response_curves(banded, items=["Q02", "Q01"], level=0.8, ax=Figure())
    curves, observed = banded.response_curves()["estimate"], banded.observed_proportions()["proportion"]
    assert_allclose([line.get_ydata() for line in three.lines], curves.sel(item="Q02"))
    assert len({(line.get_color(), line.get_linestyle()) for line in three.lines}) == 3
    assert [text.get_text() for text in three.texts] == ["0", "1", "2"]
    assert_allclose([line.get_ydata() for line in two.lines], curves.sel(item="Q01", category=[1]))
    assert_allclose(drawn(two, PathCollection)[0].get_offsets()[:, 1], observed.sel(item="Q01", category=1))
    assert "80% pointwise band" in legend_of(two)


def test_an_overlay_draws_each_item_from_the_fits_that_have_it(pml, baseline):
    fewer = small_model(pml.data.without_times("Q02")).fit(starts=1)
    axes = bs.plots.time_curves({"fewer": fewer, "baseline": baseline}, ax=Figure())
    assert {ax.get_title(): len(ax.lines) for ax in axes} == {"Q01": 2, "Q03": 2, "Q04": 2, "Q02": 1}
    assert legend_of(axes[0])[:2] == ["fewer", "baseline"]
    first, second = bs.plots.response_curves({"a": pml, "b": baseline}, ax=Figure())[0].lines
    assert first.get_linestyle() != second.get_linestyle()


def test_latent_density_shows_the_regression_and_eta2(banded, baseline):
    ax = bs.plots.latent_density(banded, ax=Figure())
    assert_allclose(ax.lines[0].get_ydata(), banded.ability_given_slowness()["estimate"])
    assert ax.get_title() == "η² = {:.2f} [{:.2f}, {:.2f}]".format(*banded.eta2())
    overlay = bs.plots.latent_density({"a": banded, "b": baseline}, ax=Figure())
    assert legend_of(overlay)[1] == f"b: η² = {baseline.eta2()['estimate']:.2f}"


def test_contours_enclose_the_stated_shares_with_x_across():
    ax, grid = Figure().subplots(), np.linspace(-8, 8, 201)
    _clouds.contours(ax, grid, grid, np.exp(-((grid[:, None] / 2) ** 2 + grid**2) / 2))
    radii = np.sqrt(-2 * np.log(1 - np.array(_clouds.SHARES)))
    assert_allclose(
        [path.vertices.max(axis=0) for path in ax.collections[0].get_paths()],
        np.c_[2 * radii, radii],
        rtol=0.02,
    )


def test_the_trend_keeps_a_line_and_follows_the_weights():
    x = np.random.default_rng(0).normal(size=400)
    y, weights = np.where(np.arange(400) % 2, 2 * x + 1, -9.0), np.arange(400) % 2 * 1.0
    points, means = _clouds.trend(x, y, weights)
    assert_allclose(means, 2 * points + 1, atol=1e-10)


def test_scores_and_precisions(pml):
    scores = pml.scores()
    assert_allclose(bs.plots.scores(pml, ax=Figure()).lines[0].get_xydata(), scores[["slowness", "ability"]])
    left, right = bs.plots.precision(pml, ax=Figure())
    assert_allclose(left.lines[0].get_xydata(), scores[["ability_responses_only", "ability"]])
    assert_allclose(right.lines[0].get_xydata(), scores[["ability_responses_only_sd", "ability_sd"]] ** -2)
    (ax,) = bs.plots.times_by_ability(pml, items="Q04", ax=Figure())
    seconds = frame_of()["t_Q04"].to_numpy()
    assert_allclose(ax.lines[0].get_xydata(), np.c_[scores["ability"], seconds][~np.isnan(seconds)])


def test_persons_who_are_not_drawn_are_counted(monkeypatch):
    frame = frame_of()
    frame.loc[:2, frame.filter(regex="^[yt]_").columns] = np.nan
    with ignoring(bs.DataWarning):
        fit = small_model(read(frame), family="baseline").fit(starts=1)
    monkeypatch.setattr(_clouds, "MOST_POINTS", 100)
    ax = bs.plots.scores(fit, ax=Figure())
    assert len(ax.lines[0].get_xdata()) == 100
    note = " ".join(ax.figure.get_suptitle().split())
    assert "a random 100 of the persons" in note
    assert "not shown: 3." in note


def test_heat_maps_place_each_pair_and_mark_the_flagged():
    frame = frame_of(1000, 6, relation="normal")
    frame["t_Q03"] *= 1 + 0.6 * frame["y_Q01"]
    fit = small_model(read(frame), family="baseline").fit(starts=1).laplace(200)
    table = fit.residual_correlations().set_index(["first", "second"])
    times, _, mixed = bs.plots.residual_correlations(fit, ax=Figure())
    assert mixed.images[0].get_array()[2, 0] == table.loc[("Q03:time", "Q01:response"), "residual"]
    assert [0, 2] in mixed.lines[0].get_xydata().tolist()
    assert times.images[0].get_array()[3, 1] == table.loc[("Q02:time", "Q04:time"), "residual"]
    assert times.images[0].get_clim()[1] == -times.images[0].get_clim()[0] == table["residual"].abs().max()
    assert bs.plots.residual_correlations(fit, items=["Q03", "Q01"], ax=Figure())[2].images[
        0
    ].get_array().shape == (2, 2)


def test_a_penalized_heat_map_says_what_it_flags(pml):
    assert "wholly beyond ±0.1" in bs.plots.residual_correlations(pml, ax=Figure())[0].figure.get_suptitle()


def test_checks_draw_every_statistic_and_cross_the_flagged(banded, tables):
    marked = {name: table.assign(flagged=table.index == 1) for name, table in tables.items()}
    for ax, table in zip(bs.plots.checks(banded, marked, ax=Figure()), marked.values(), strict=True):
        counts = {line.get_marker(): np.isfinite(line.get_ydata()).sum() for line in ax.lines}
        assert (counts["o"], counts["x"]) == (len(table) - 1, 1)
    (ax,) = bs.plots.item_fit(banded, tables, items="Q02", ax=Figure())
    assert_allclose(ax.lines[1].get_ydata(), tables["item_fit"].query("item == 'Q02'")["observed"])


def test_information_of_the_test_is_that_of_its_items(banded):
    test, items = bs.plots.information(banded, items="Q03", factor="slowness", ax=Figure())
    assert_allclose(test.lines[0].get_ydata(), sum(line.get_ydata() for line in items.lines))
    assert [text.get_text() for text in items.get_legend().get_texts()] == ["Q03", "3 more"]


def test_risks_show_the_one_se_band_and_the_choice(validated):
    for ax in bs.plots.risks(validated, ax=Figure()):
        part = ax.get_title().lower()
        best = validated.risks.query("part == @part and minimum").iloc[0]
        assert ax.patches[0].get_y() == pytest.approx(best["risk"] - best["se"])
        assert ax.patches[0].get_height() == pytest.approx(2 * best["se"])
        assert_allclose(10 ** ax.lines[2].get_xdata(), [validated.smoothing[part]])


def test_compare_methods_shows_each_interval(fits):
    eta2, _, responses, times = bs.plots.compare_methods(fits, ax=Figure())
    assert [label.get_text() for label in eta2.get_yticklabels()] == list(fits)
    assert_allclose(
        [line.get_xdata() for line in eta2.lines[::2]],
        [fit.eta2().reindex(["lower", "upper"]) for fit in fits.values()],
    )
    assert len(responses.lines) == len(times.lines) == 3
    assert "without intervals: pml" in eta2.figure.get_suptitle()


def test_an_outlying_time_does_not_stretch_its_panel():
    frame = frame_of().copy()
    frame.loc[7, "t_Q01"] = 10_000
    frame.loc[10:19, "t_Q01"] = 0.5  # a long tail of short times leaves no more room above
    others = frame["t_Q01"].drop(7)
    with ignoring(bs.DataWarning):
        fit = small_model(read(frame)).fit(starts=1)
    (curves,) = bs.plots.time_curves(fit, items="Q01", ax=Figure())
    (dots,) = bs.plots.times_by_ability(fit, items="Q01", ax=Figure())
    for ax in (curves, dots):
        low, high = ax.get_ylim()
        assert low <= others.quantile(0.01) < others.max() * 0.999 < high < 2 * others.max()
    assert "not drawn: 1." in dots.figure.get_suptitle().replace("\n", " ")


def test_the_residual_plots_say_what_a_flag_takes(banded, tables):
    def note(axes):
        return axes[0].figure.get_suptitle().replace("\n", " ")

    assert "90% interval lies wholly beyond ±0.1" in note(bs.plots.residual_correlations(banded, ax=Figure()))
    assert "over 0.1 beyond its bar" in note(bs.plots.checks(banded, tables, ax=Figure()))
    only = {"times": tables["times"]}
    assert note(bs.plots.checks(banded, only, ax=Figure())) == "The statistics are flagged at p ≤ 0.01."
