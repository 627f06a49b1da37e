"""A user's program, written against the manual of release 0.2. It must run unchanged on every later release."""

import numpy as np
from matplotlib.figure import Figure

import bayes_spfa as bs

frame, rng = bs.simulate(400, 5, seed=1), np.random.default_rng(0)
frame = frame.assign(
    school=rng.integers(40, size=400), sex=rng.choice(["f", "m"], 400), age=rng.normal(size=400)
)
frame["y_Q02"] += (frame["true_ability"] + rng.normal(size=400) > 0.5).astype(int)
columns = {"id": "id", "responses": "y_*", "times": "t_*"}

plain = bs.read_data(frame, **columns, testlets={"T": ["Q04", "Q05"]})
settings = {
    "basis": 5,
    "quadrature": "auto",
    "monotone": [],
    "smoothing": {"times": "auto", "responses": "auto", "copula": "auto"},
    "family": {"times": "spline", "responses": "spline", "latent": "copula"},
    "penalty": "software",
    "prior": "default",
    "scale": "auto",
}
assert set(settings) <= set(bs.Model(plain, **settings).settings)
weights = dict.fromkeys(["times", "times_shape", "times_tilt", "times_slope", "responses"], 0.01)
weights |= dict.fromkeys(["responses_slope", "responses_partial_credit", "copula", "copula_ability"], 0.01)
assert bs.Model(plain, basis=5, smoothing=weights).fit(starts=1).smoothing == weights

model = bs.Model(plain, basis=5)
fit = model.fit()
assert fit.scale == "normal"
assert isinstance(fit.shortcuts, list)
batches = {"time_coefficients", "response_coefficients", "response_coefficients_3", "response_coefficients_4"}
idata = fit.sample(20, chains=1, tune=20, workers=1).idata
assert batches | {"copula", "eta2"} <= set(idata["posterior"].data_vars)
assert batches | {"copula", "no_folds"} <= set(idata["log_prior"].data_vars)
assert batches | {"copula", "no_folds", "loglik"} <= set(model.to_pymc().named_vars)
assert "time_coefficients_monotone" in bs.Model(plain, basis=5, monotone="all").fit(starts=1).coefficients
assert {"item", "difficulty", "discrimination_lower", "typical_time", "time_edf"} <= set(fit.items())

data = bs.read_data(frame, **columns, group="sex", covariates=["age"], cluster="school", rapid=10)
fit = bs.Model(data, basis=5, dependent=["Q01"], free=["Q03"]).fit(starts=1).laplace(20)
assert {"group", "ability_mean", "ability_mean_se"} <= set(fit.groups())
assert {"variable", "group", "rmsd", "mean_difference", "p_value", "flagged"} <= set(fit.dif())
assert len(fit.regression()) >= 2
assert len(fit.dependence()) == 1
assert "effort" in fit.effort()
assert "ability_effort_moderated" in fit.scores(conditioned=True)
assert list(data.pool(fit.plausible_values(3).filter(like="ability")).index) == ["estimate", "se"]
bs.plots.dif(fit, ax=Figure())
fit.save("saved")
assert bs.load("saved").groups().equals(fit.groups())
