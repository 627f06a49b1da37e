"""A user's program, written against the manual of release 0.1. It must run unchanged on every later release."""

import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import bayes_spfa as bs

frame = bs.simulate(250, 4, relation="inverted-u", seed=1)
frame.to_csv("test.csv", index=False)
data = bs.read_data("test.csv", id="id", responses="y_*", times="t_*")
assert (data.n_persons, data.time_items, data.weights) == (250, ("Q01", "Q02", "Q03", "Q04"), None)
assert {"kind", "item", "count", "message"} <= set(data.report)
assert {"responses", "times"} <= set(data.describe())

model = bs.Model(data, basis=5, monotone=None)
fit = model.fit(starts=2, seed=1, max_iterations=500, workers=1)
assert fit.converged
assert {"times", "responses", "copula"} <= set(fit.smoothing)
assert {"penalized_loglik", "starts", "eta2"} <= set(fit.optima)
assert {"time_coefficients", "response_coefficients", "copula"} <= set(fit.coefficients)
assert fit.aic > -2 * fit.loglik
assert bs.Model(data, **model.settings).settings == model.settings
assert bs.Model(data, basis=5, smoothing=fit.smoothing, monotone=["Q01"]).fit(starts=1).converged

posterior = fit.sample(20, chains=1, tune=20, workers=1)
idata = posterior.to_idata(predictive=2, prior=2)
assert set(idata["posterior"].data_vars) >= {
    *("time_coefficients", "response_coefficients", "copula", "copula_field"),
    *("eta2", "correlation", "response_curve", "time_curve", "ability_given_slowness"),
}
assert idata["posterior"]["copula_field"].dims == ("chain", "draw", "slowness_contrast", "ability_contrast")
assert idata["posterior"]["copula_field"].shape[2:] == (4, 4)
assert idata["posterior"]["copula_field"].std("draw").min() > 0
assert idata["log_likelihood"]["loglik"].shape == (1, 20, 250)
assert {"diverging", "energy", "lp", "tree_depth", "step_size"} <= set(idata["sample_stats"].data_vars)
for group in ("observed_data", "posterior_predictive", "prior_predictive"):
    assert {"time", "response", "total_score"} <= set(idata[group].data_vars)
assert {"time_coefficients", "response_coefficients", "copula", "loglik"} <= set(model.to_pymc().named_vars)

fits = {"laplace": fit.laplace(20), "bootstrap": fit.bootstrap(3, workers=1), "nuts": posterior}
assert {"eta2", "eta2_lower", "eta2_upper"} <= set(bs.compare_methods(fits))
assert {"estimate", "lower", "upper"} <= set(posterior.summary())
assert {"ability", "slowness_sd", "ability_responses_only"} <= set(posterior.scores(frame[:5]))
assert {"ability_1", "slowness_2"} <= set(fit.plausible_values(2, frame[:5], seed=3))
assert {"responses_p_value", "times_p_value"} <= set(fit.person_fit())
assert {"first", "second", "residual", "flagged"} <= set(posterior.residual_correlations())
assert {"residuals", "times", "item_fit"} <= set(posterior.checks(20))
for curves in (fit.response_curves(), fit.time_curves(given="ability"), fit.latent_density()):
    assert "estimate" in curves
bs.plots.latent_density(fits, ax=Figure())

command = [sys.executable, "-m", "bayes_spfa", "fit", "test.csv", "--out", "out", "--id", "id"]
command += ["--responses", "y_*", "--times", "t_*", "--basis", "5", "--monotone", "all", "--starts", "1"]
subprocess.run(
    [*command, "--method", "pml", "--no-report", "--workers", "1"], check=True, capture_output=True
)
assert {"converged", "eta2", "smoothing", "optima"} <= set(json.loads(Path("out/summary.json").read_bytes()))
assert (
    pd.read_csv("out/scores.csv")["ability"].corr(bs.load("out").scores()["ability"].reset_index(drop=True))
    > 0.999
)
