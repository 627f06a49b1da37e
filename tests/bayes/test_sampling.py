from dataclasses import replace
from functools import partial
from unittest.mock import Mock

import numpy as np
import pytest

import bayes_spfa as bs
from bayes_spfa._api.compare import _leave_one_out
from bayes_spfa._bayes import diagnostics, sampling
from bayes_spfa._bayes.compat import group_of, quiet_import
from bayes_spfa._execution.parallel import Executor
from bayes_spfa._view.association import eta2
from tests.helpers import (
    UNIFORM_SMOOTHING,
    assert_feasible,
    frame_of,
    ignoring,
    lognormal_times,
    optimism_error,
    read,
    small_model,
)

az = quiet_import("arviz")


@pytest.mark.slow
@pytest.mark.parametrize("smoothing", [UNIFORM_SMOOTHING, "auto"], ids=["uniform", "normal"])
def test_default_sampling_needs_no_tuning(smoothing):
    fit = small_model(read(bs.simulate(500, 5)), basis=5, smoothing=smoothing).sample(seed=1)
    assert fit.converged
    assert fit.sampler["max_rhat"] <= 1.01
    assert fit.sampler["min_ess_bulk"] >= 400
    assert fit.sampler["divergences"] == 0
    assert_feasible(fit)


@pytest.mark.slow
def test_the_sampler_matches_importance_sampling():
    """A posterior near enough to normal for importance sampling to be an independent check."""
    model = small_model(read(bs.simulate(800, 4)).only("times"), family="baseline", monotone=["Q01"])
    with ignoring(bs.ConvergenceWarning):
        fit = model.sample(500, chains=2)
    draws, posterior, rng = fit._ensemble.draws, fit._posterior, np.random.default_rng(0)
    noise = rng.standard_normal((3000, draws.shape[1]))
    proposals = draws.mean(axis=0) + 1.15 * noise @ np.linalg.cholesky(np.cov(draws.T)).T
    logs = (
        posterior.sample.person_loglik(posterior.structure, proposals).sum(axis=1)
        + (noise**2).sum(axis=1) / 2
    )
    logs += sum(posterior.other_variables(proposals, np.zeros((3000, 0)))[1].values())
    weights = np.exp(logs - logs.max())
    mean = np.average(proposals, axis=0, weights=weights)
    sd = np.sqrt(np.average((proposals - mean) ** 2, axis=0, weights=weights))
    error = np.sqrt((weights**2).sum() / weights.sum() ** 2 + 1 / fit.sampler["min_ess_bulk"])
    assert (np.abs(draws.mean(axis=0) - mean) < 4 * error * sd).all()
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=4 * error)


def test_idata_is_complete_and_arviz_reads_it(posterior):
    idata = posterior.to_idata(predictive=10, prior=6)
    draws = group_of(idata, "posterior")
    assert draws["response_curve"].dims == ("chain", "draw", "item", "ability")
    assert list(draws["item"]) == ["Q01", "Q02", "Q03", "Q04"]
    assert float(draws["eta2"].mean()) == pytest.approx(posterior.eta2()["estimate"])
    assert "copula" in group_of(idata, "log_prior")
    loglik = group_of(idata, "log_likelihood")["loglik"]
    assert float(loglik[1, 7].sum()) == pytest.approx(
        posterior._posterior.objective()(posterior._draws.coefficients[1, 7]).loglik
    )
    observed = group_of(idata, "observed_data")
    assert observed.sizes["time_cell"] == frame_of().filter(like="t_Q").count().sum()
    for name, count in (("posterior_predictive", 10), ("prior_predictive", 6)):
        for variable, values in group_of(idata, name).items():
            assert values.size == count * observed[variable].size
            assert np.isfinite(values).all()
    with ignoring(Warning):
        assert len(az.summary(idata)) > posterior._structure.size
        loo = az.loo(idata)
        assert list(az.compare({"a": idata, "b": idata}).index) == ["a", "b"]
    ours = _leave_one_out(posterior)[1]
    assert ours["elpd_loo"] == pytest.approx(getattr(loo, "elpd", None) or loo["elpd_loo"], abs=0.05)


def test_on_the_uniform_scale_the_copulas_prior_is_that_of_its_field(uniform_fits):
    assert "copula_field" in group_of(uniform_fits["nuts"].idata, "log_prior")


def test_arviz_plots_and_prior_sensitivity(posterior):
    import matplotlib
    import matplotlib.pyplot as plt
    import xarray as xr

    matplotlib.use("agg")
    idata, stats = posterior.to_idata(predictive=True, prior=20, persons=True), quiet_import("arviz_stats")
    chosen, totals = {"var_names": ["eta2", "difficulty"]}, {"var_names": "total_score"}
    plots = [(az.plot_trace, chosen), (az.plot_rank, chosen), (az.plot_forest, chosen), (az.plot_energy, {})]
    if isinstance(idata, xr.DataTree):
        plots += [
            (az.plot_ppc_rootogram, totals),
            (az.plot_loo_pit, totals),
            (az.plot_prior_posterior, chosen),
        ]
        plots += [(az.plot_ppc_dist, {"var_names": "time", "num_samples": 6})]
    else:
        plots += [(az.plot_ppc, totals | {"num_pp_samples": 6}), (az.plot_loo_pit, {"y": "total_score"})]
        plots += [
            (az.plot_dist_comparison, chosen),
            (az.plot_ppc, {"var_names": "time", "num_pp_samples": 6}),
        ]
    with ignoring(Warning):
        tree = idata if isinstance(idata, xr.DataTree) else idata.to_datatree()
        sensitivity, shares = stats.psense_summary(tree, var_names=["eta2"]), stats.loo_pit(tree)
        for plot, options in plots:
            plot(idata, **options)
    assert len(plt.get_fignums()) == len(plots)
    plt.close("all")
    assert sensitivity.loc["eta2", "likelihood"] > 0
    for name in ("time", "response", "total_score"):  # uniform, as the model is about right
        assert (float(shares[name].mean()), float(shares[name].std())) == pytest.approx((0.5, 0.29), abs=0.04)


def test_tails_that_have_not_mixed_are_a_problem():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(4, 1000, 1))
    values[:, 100:140] = -3 - rng.random((4, 40, 1))  # one long visit to the lower tail
    values[:, 600:620] = -3 - rng.random((4, 20, 1))
    with Executor(1) as executor:
        summary = diagnostics.diagnose(values, {}, executor)
    assert summary["min_ess_tail"] < 200
    assert not diagnostics.has_mixed(summary | {"max_rhat": 1.0, "min_ess_bulk": 1000})
    assert any("tail effective size" in sentence for sentence in diagnostics.problems(summary))


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["default", "paper"])
def test_on_the_uniform_scale_smoothing_is_sampled_on_request_unless_constrained(prior):
    model = small_model(smoothing="bayes", scale="uniform", monotone=["Q01"], prior=prior, basis=5)
    with ignoring(bs.ConvergenceWarning):
        fit = model.sample(200, chains=2)
    sds = {name: values for name, values in fit._draws.variables.items() if name.startswith("smoothing")}
    assert set(sds) == {"smoothing_sd_times", "smoothing_sd_responses"}
    assert 0.05 < np.log(sds["smoothing_sd_times"]).std() < 1.2  # the hyperprior's SD is 1.28
    assert any("copula" in note and "fixed" in note for note in fit.notes)


def test_finished_chains_are_reused(pml, tmp_path, monkeypatch):
    real, calls = sampling.run_stretch, []
    sample = partial(pml.sample, 10, chains=2, tune=20, target_accept=0.8)
    with ignoring(bs.ConvergenceWarning):
        posterior = sample()
        monkeypatch.setattr(sampling, "run_stretch", lambda *arguments: calls.append(1) or real(*arguments))
        sample(checkpoint=tmp_path)
        first = len(calls)
        next(tmp_path.iterdir()).unlink()
        again = sample(checkpoint=tmp_path)
    assert len(calls) == first + 1
    assert np.array_equal(again._ensemble.draws, posterior._ensemble.draws)


def test_a_round_that_diverges_is_kept_and_the_next_takes_smaller_steps(monkeypatch):
    """Unsmoothed densities have spikes between the paper's 21 points, and a posterior too steep to follow."""
    monkeypatch.setattr(sampling, "run_stretch", run_stretch := Mock(wraps=sampling.run_stretch))
    monkeypatch.setattr(sampling, "_FIRST_ROUND", 5)
    model = bs.Model(lognormal_times(100, 3), quadrature="paper", smoothing=1e-9)
    with ignoring(bs.ConvergenceWarning):
        spiked = model.fit(starts=1, max_iterations=100)
        raised, fixed = (spiked.sample(10, chains=1, tune=20, target_accept=target) for target in (None, 0.8))
    stretches = [call.args[1] for call in run_stretch.call_args_list]
    assert [stretch.target_accept for stretch in stretches] == [0.72, 0.72, 0.9, 0.97] + [0.8] * 4
    assert stretches[3].step < stretches[2].step
    assert (raised.sampler["target_accept"], raised.n_draws) == (0.97, 10)
    for fit in (raised, fixed):
        diverging = fit._draws.statistics["diverging"][0]
        assert diverging[:5].any()
        assert any(f"{diverging.sum()} of 10 draws diverged" in text for text in fit.problems)


def test_the_notes_say_what_the_sampler_struggled_with(posterior):
    draws = posterior._draws
    assert not any("gradients" in note for note in posterior.notes)
    long = replace(draws, statistics=draws.statistics | {"n_steps": np.full((2, 150), 63)})
    assert any("A draw took 63 gradients" in note for note in replace(posterior, _draws=long).notes)


def diagnose(values, statistics):
    return diagnostics.diagnose(values, statistics, Executor(1))


def test_diagnostics_name_each_fault():
    values = np.random.default_rng(0).normal(size=(4, 1000, 3))
    assert diagnostics.problems(diagnose(values, {})) == []
    deep = diagnose(values, {"reached_max_treedepth": np.ones((4, 1000))})
    assert "tree depth" in diagnostics.problems(deep)[0]
    drifting = values + np.linspace(0, 3, 1000)[:, None]
    assert "R-hat" in diagnostics.problems(diagnose(drifting, {}))[0]
    values[[1, 3], :, 2] += 5
    assert "different modes: [0, 2] and [1, 3]" in diagnostics.problems(diagnose(values, {}))[0]


def test_more_draws_are_advised_and_taken_only_if_they_can_help():
    values = np.random.default_rng(0).normal(size=(4, 1000, 3))
    slow = diagnose(values + np.linspace(0, 1, 1000)[:, None], {})
    assert all(text.endswith("Take more draws.") for text in diagnostics.problems(slow))
    assert sampling._more_draws(slow) == 500
    values[0, 400:, 1] += 8  # one chain passes into another mode, and never returns
    stuck = diagnose(values, {})
    text = " ".join(diagnostics.problems(stuck))
    assert "laplace()" in text
    assert "Take more draws" not in text
    assert sampling._more_draws(stuck) == 0


def test_prior_predictive_needs_no_posterior(pml):
    idata = pml.model.prior_predictive(30)
    assert np.ptp(group_of(idata, "prior")["eta2"].to_numpy()) > 0.1
    assert group_of(idata, "prior_predictive")["response"].max() == 2


def test_compare_gives_loo_for_posteriors(posterior):
    with ignoring(bs.ConvergenceWarning):
        baseline = small_model(family="baseline").sample(150, chains=1, target_accept=0.8)
        table = bs.compare({"spline": posterior, "baseline": baseline})
    assert set(table["criterion"]) == {"loo"}
    np.testing.assert_allclose(table["risk"], -table["elpd_loo"] / 300)
    assert table.loc["baseline", "p_loo"] == pytest.approx(
        baseline._structure.size, rel=3 * optimism_error(baseline)
    )
    assert 0 < table["difference_se"].max() < table["se"].min()


def test_a_log_likelihood_too_large_for_memory_is_left_out_with_a_warning(posterior, monkeypatch):
    monkeypatch.setattr("bayes_spfa._results.idata.MOST_LOGLIK_BYTES", 1000)
    with pytest.warns(bs.DataWarning, match="300 persons under 300 draws"):
        idata = posterior.to_idata()
    assert "eta2" in group_of(idata, "posterior")
    with pytest.raises(KeyError):
        group_of(idata, "log_likelihood")


def test_a_posterior_is_judged_by_its_own_scale(posterior):
    """Far steeper curves along ability crowd the persons into the middle of the scale."""
    steep = posterior._draws.coefficients.copy()
    for family, values in posterior._structure.split(steep):
        if family.role == "responses":
            values[..., np.arange(family.size) % family.basis_size > 0] += 5
    bent = replace(posterior, _draws=replace(posterior._draws, coefficients=steep))
    assert not any("bend the scale" in note for note in bent.penalized.notes)
    assert any("At the posterior mean ability has" in note for note in bent.notes)


def test_workers_agree_on_the_default_models_chains():
    pml = small_model(read(frame_of(150)), basis=5).fit(starts=1)
    with ignoring(bs.ConvergenceWarning):
        one, two = (pml.sample(20, chains=2, tune=20, workers=workers) for workers in (1, 2))
    assert np.array_equal(one._ensemble.draws, two._ensemble.draws)


@pytest.mark.slow
def test_mode_laplace_and_posterior_find_a_sharp_dependence():
    """The mean error of three samples lies within four standard errors, which are the posterior's own.

    The methods can differ by nearly the 0.02 that is allowed, so the draws bring the Monte Carlo error below 0.001.
    """
    errors, variances = [], []
    for seed in range(3):
        frame = bs.simulate(2000, 10, seed=seed)
        pml = bs.Model(read(frame)).fit(starts=1)
        with ignoring(bs.ConvergenceWarning):
            fit = pml.sample(1200, chains=1, tune=50, target_accept=0.8)
        draws, approximate = (
            own._ensemble.values(partial(eta2, pml._structure))[1] for own in (fit, pml.laplace(2400))
        )
        assert np.ptp([draws.mean(), approximate.mean(), pml.eta2()["estimate"]]) < 0.02
        errors.append(np.mean(draws) - frame.attrs["eta2"])
        variances.append(np.var(draws))
    assert abs(np.sum(errors)) < 4 * np.sqrt(np.sum(variances))


@pytest.mark.slow
def test_a_long_test_with_few_persons_mixes(shared):
    with ignoring(bs.DataWarning, bs.ConvergenceWarning):
        missing = {"responses": [9], "times": [10000]}
        data = bs.read_data(shared / "data" / "chess.csv", responses="Y*", times="RT*", missing=missing)
        fit = bs.Model(data).sample(150, chains=2, tune=60, target_accept=0.8)
    sizes = quiet_import("arviz_stats.base").array_stats.ess(
        fit._draws.coefficients, chain_axis=0, draw_axis=1
    )
    # At this rate the default's greatest number of draws gives several times the 400 that it asks for.
    assert np.quantile(sizes, 0.005) > 0.1 * fit.n_draws
