"""A model with all of limits, dependent times, groups, free items and covariates, through every method and file."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import bayes_spfa as bs
from bayes_spfa._bayes.density import LogDensity
from bayes_spfa._cli import main
from tests.helpers import UNIFORM_SMOOTHING, everything, ignoring, read, slope, surveyed
from tests.interpreter import at_chosen_smoothing, compile_density

pytestmark = pytest.mark.filterwarnings("ignore:PyTensor could not link to a BLAS")
TABLES = (
    "scores",
    "groups",
    "contrasts",
    "regression",
    "dif",
    "dependence",
    "effort",
    "items",
    "plausible_values",
)


@pytest.fixture(scope="module")
def fit():
    return everything().fit()


@pytest.fixture(scope="module")
def drawn(fit):
    with ignoring(bs.ConvergenceWarning):
        posterior = fit.sample(100, chains=1, tune=40)
    return {"pml": fit, "laplace": fit.laplace(100), "bootstrap": fit.bootstrap(10), "nuts": posterior}


@pytest.mark.parametrize("settings", [{}, {"family": "baseline"}, {"smoothing": UNIFORM_SMOOTHING}], ids=str)
@pytest.mark.parametrize("pacing", [False, True])
def test_the_gradient(settings, pacing):
    refit, rng = everything(**settings, pacing=pacing).fit(starts=1)._refit, np.random.default_rng(0)
    objective = refit.objective()
    point = refit.start * (1 + 0.02 * rng.normal(size=len(refit.start)))
    for place in refit.structure.slices:
        direction = np.zeros(len(point))
        direction[place] = rng.normal(size=place.stop - place.start)
        expected = slope(lambda x: objective(x).value, point, direction, 1e-7)
        assert objective(point).gradient @ direction == pytest.approx(expected, rel=1e-4, abs=1e-3)


def test_the_pymc_model_is_the_penalized_likelihood(fit):
    density, objective = (
        at_chosen_smoothing(compile_density(fit.model.to_pymc()), fit._posterior),
        fit._posterior.objective(),
    )
    for point in fit._refit.start + 0.05 * np.random.default_rng(0).normal(size=(3, fit._structure.size)):
        (value, gradient), expected = density(point), objective(point)
        assert value == pytest.approx(expected.value, rel=1e-9)
        np.testing.assert_allclose(gradient, expected.gradient, atol=1e-9)
        sampled = at_chosen_smoothing(LogDensity.of(fit._posterior), fit._posterior)(point)
        assert sampled[0] == pytest.approx(value, rel=1e-9)
        np.testing.assert_allclose(sampled[1], gradient, atol=1e-9)


@pytest.mark.parametrize("method", ["laplace", "bootstrap", "nuts"])
def test_the_methods_agree(drawn, method):
    ours, theirs = drawn[method].regression(), drawn["pml"].regression()
    assert ((ours["estimate"] - theirs["estimate"]).abs() < theirs["se"]).all()
    assert (ours["se"] / theirs["se"]).between(1 / 3, 2).all()  # ten replicates give an SD to 24%
    ratios = drawn[method].dependence()
    assert ((ratios["lower"] < 1.1) & (ratios["upper"] > 0.9)).all()


@pytest.mark.parametrize("method", ["pml", "laplace", "bootstrap", "nuts"])
def test_it_is_saved_whole(drawn, method, tmp_path):
    drawn[method].save(tmp_path)
    loaded = bs.load(tmp_path)
    for name in TABLES:
        pd.testing.assert_frame_equal(
            getattr(loaded, name)(), getattr(drawn[method], name)(), check_exact=True
        )


def test_predictions_and_comparisons(drawn):
    idata = drawn["nuts"].to_idata(predictive=2, prior=2)
    assert idata["log_likelihood"]["loglik"].shape[-1] == 400
    assert set(drawn["pml"].simulate(200)["g"]) == set(surveyed()["g"])
    with ignoring(bs.DataWarning):
        plain = bs.Model(
            bs.read_data(surveyed(), responses="y_*", times="t_*", time_limit=90, rapid=12), basis=5
        )
    table = bs.compare({"everything": drawn["pml"], "plain": plain.fit(starts=1)})
    assert (
        0 < table.loc["plain", "difference"] < 0.5
    )  # the background tells something of ability, and no more


@pytest.mark.parametrize(
    ("name", "panels"), [("latent_density", 3), ("groups", 2), ("dif", 8), ("dependence", 2)]
)
def test_the_plots(drawn, name, panels):
    figure = Figure()
    axes = np.ravel(getattr(bs.plots, name)(drawn["nuts"], ax=figure))
    assert [ax.has_data() for ax in axes] == [True] * panels
    assert all("NOT CONVERGED" in [text.get_text() for text in ax.findobj(Text)] for ax in axes)
    figure.draw_without_rendering()  # a group's name is no formula


def test_a_groups_curve_ends_where_its_persons_do(drawn):
    fit = drawn["laplace"].penalized
    for group, ax in enumerate(bs.plots.latent_density(fit, ax=Figure())):
        grid, own = (line.get_xdata() for line in ax.lines)
        margin = fit.group_curves(grid)["density"].isel(group=group).sum("ability").to_numpy()
        margin = margin / margin.sum()
        # Each end leaves out as much as it can of a normal's share beyond 3 SDs.
        assert margin[grid < own[0]].sum() <= 0.00135 < margin[grid <= own[0]].sum()
        assert margin[grid > own[-1]].sum() <= 0.00135 < margin[grid >= own[-1]].sum()


def test_the_command_line(tmp_path):
    surveyed().to_csv(tmp_path / "data.csv", index=False)
    flags = "--responses y_* --times t_* --id id --basis 5 --starts 1 --method laplace --draws 30 --group g"
    flags += " --covariates x,c --time-limit 90 --rapid 12 --dependent Q01 --free Q02"
    with pytest.raises(SystemExit) as stop:
        main(["fit", str(tmp_path / "data.csv"), *flags.split(), "--out", str(out := tmp_path / "out")])
    assert stop.value.code == 0
    fit = bs.load(out)
    for name in ("groups", "contrasts", "regression", "dif", "dependence", "items"):
        written, table = pd.read_csv(out / f"{name}.csv"), getattr(fit, name)()
        assert list(written) == list(table)
        np.testing.assert_allclose(
            written.select_dtypes(float), table.select_dtypes(float), rtol=1e-10, atol=1e-12
        )
    assert "'=1+1" in set(pd.read_csv(out / "groups.csv")["group"])
    assert {"effort", "ability_effort_moderated"} <= set(pd.read_csv(out / "scores.csv"))
    assert json.loads((out / "summary.json").read_text())["converged"]
    report = (out / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;$x_" in report
    assert "<b>$x_" not in report


def test_single_precision_serves_a_strong_covariate():
    """Its tilts and the narrowed node masses each pass that precision's range."""
    frame = bs.simulate(600, 8)
    frame["x"] = frame["true_ability"] + 0.3 * np.random.default_rng(1).normal(size=600)
    fit = bs.Model(read(frame, covariates="x"), family="baseline").fit()
    likelihood, tables = fit.model._sample.likelihood(fit._structure), fit._structure.tables(fit._refit.start)
    assert np.abs(tables.further["slopes"]).max() > 5
    single = likelihood.in_single_precision()
    np.testing.assert_allclose(single.loglik(tables), likelihood.loglik(tables), rtol=0, atol=1e-4)
