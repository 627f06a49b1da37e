"""Small models that many tests share."""

import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_spfa as bs

ROOT = Path(__file__).resolve().parents[1]
UNIFORM_SMOOTHING = {"times": 2e-3, "responses": 0.05, "copula": 2e-3}


def frame_of(persons=300, items=4, seed=1, relation="inverted-u"):
    """Simulated, with a three-category item and scattered missing values."""
    frame = bs.simulate(persons, items, relation=relation, seed=seed)
    rng = np.random.default_rng(seed)
    frame["y_Q02"] += (frame["true_ability"] + rng.normal(size=persons) > 0.5).astype(int)
    for column in frame.filter(regex="^[yt]_"):
        frame[column] = frame[column].astype(float).mask(rng.random(persons) < 0.08)
    return frame


def read(frame, **keys):
    return bs.read_data(frame, **{"id": "id", "responses": "y_*", "times": "t_*", **keys})


def lognormal_times(persons, items, residual_sd=0.4):
    """Simulated times alone, whose logs have a loading of 0.5."""
    rng = np.random.default_rng(0)
    logs = 3 + 0.5 * rng.normal(size=(persons, 1)) + rng.normal(size=(persons, items)) * residual_sd
    return bs.read_data(pd.DataFrame(np.exp(logs)).add_prefix("t_"), times="t_*")


def small_model(data=None, **settings):
    """The default model, on the normal scale, with a small basis."""
    return bs.Model(data or read(frame_of()), **{"basis": 6, **settings})


def small_uniform_model(data=None, **settings):
    """On the paper's uniform scale, with given smoothing. For tests of that scale's constraints and priors."""
    return small_model(data, **{"scale": "uniform", "smoothing": UNIFORM_SMOOTHING, **settings})


def surveyed():
    """Simulated, with a limit of 90 s, three groups of awkward names, and a numeric and a categorical covariate."""
    frame, rng = frame_of(400), np.random.default_rng(0)
    names = np.array(["=1+1", "<b>$x_", "é"])[
        np.digitize(frame["true_ability"] + 2 * rng.normal(size=400), [-1, 1])
    ]
    x = (0.5 * frame["true_ability"] + rng.normal(size=400)).mask(frame.index < 10)
    return frame.assign(
        **frame.filter(like="t_Q").clip(upper=90), g=names, x=x, c=rng.choice(list("abc"), 400)
    )


def everything(**settings):
    with ignoring(bs.DataWarning):
        data = read(surveyed(), time_limit=90, rapid=12, group="g", covariates=["x", "c"])
    return bs.Model(data, **{"basis": 5, "dependent": ["Q01", "Q02"], "free": ["Q02"], **settings})


def paper_model(shared, name="pisa2015", **changes):
    spec = bs.read_spec(ROOT / "models" / f"{name}.toml")
    data = bs.read_data(shared / "data" / "pisa2015_math.csv", **spec["data"])
    return bs.Model(data, **{**spec["model"], **changes})


def real_data(shared, name):
    scored = {
        kind: [f"{prefix}.{k}" for k in range(1, 171)]
        for kind, prefix in (("responses", "iraw"), ("times", "idur"))
    }
    file, keys = {
        "canada": ("pisa2018_canada.csv", {"responses": "y_*", "times": "RT_*"}),
        "chess": (
            "chess.csv",
            {"responses": "Y*", "times": "RT*", "missing": {"responses": [9], "times": [10000]}},
        ),
        "turkey": ("pisa2015_turkey_math.csv", {"preset": "pisa", "weight": "W_FSTUWT"}),
        "licensure": ("licensure.csv.gz", {"id": "id", **scored}),
    }[name]
    with ignoring(bs.DataWarning):
        return bs.read_data(shared / "data" / file, **keys)


@contextmanager
def ignoring(*categories):
    with warnings.catch_warnings():
        for category in categories:
            warnings.simplefilter("ignore", category)
        yield


def slope(function, point, direction, step=1e-6):
    return (function(point + step * direction) - function(point - step * direction)) / (2 * step)


def optimism_error(posterior):
    """The relative standard error of leave-one-out's effective number of parameters, by the persons and the draws.

    That number is about the sum of the persons' variances of the log-likelihood.
    """
    variances = posterior.idata["log_likelihood"]["loglik"].var(["chain", "draw"]).to_numpy()
    by_persons = variances.var() / variances.mean() ** 2 / len(variances)
    return np.sqrt(by_persons + 2 / (posterior.n_draws * variances.sum()))


def assert_feasible(fit):
    for family, values in fit._structure.split(fit._ensemble.draws):
        assert (values[..., family.nonnegative] >= 0).all()
        rows, targets = family.equalities
        assert np.abs(values @ rows.T - targets).max(initial=0) < 1e-7
