"""Extended PyMC models, on simulated data: their time, and the coverage of an outcome's slope.

    python -m benchmarks.extensions time
    python -m benchmarks.extensions coverage --replicates 100

``time`` samples three extensions of the default model beside the plain one. It then samples the baseline with an
outcome beside the same model written by hand, with parameters for each person, under nutpie. Times include compiling
the model, but PyTensor's cache is warm from the second run on. ``coverage`` resumes when it is run again.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_spfa as bs
from bayes_spfa._bayes.compat import quiet_import
from bayes_spfa._execution.checkpoint import Checkpoint, Result
from bayes_spfa._execution.parallel import Executor
from bayes_spfa._pymc import pm
from benchmarks.common import code_fingerprint, markdown, study_parser

PERSONS, ITEMS, SLOPE = 2000, 12, 0.6
ITEM_PARAMETERS = ("difficulty", "discrimination", "typical_time", "time_discrimination", "time_residual_sd")


def read(frame: pd.DataFrame) -> bs.Data:
    return bs.read_data(frame, id="id", responses="y_*", times="t_*")


def outcome_of(frame: pd.DataFrame, seed: int = 0) -> np.ndarray:
    return SLOPE * frame["true_ability"].to_numpy() + np.random.default_rng([1, seed]).normal(
        0, 0.8, len(frame)
    )


def with_outcome(model: bs.Model, outcome: np.ndarray) -> Any:
    with model.to_pymc(likelihood=False) as extended:
        intercept, slope, sd = pm.Normal("intercept", 0, 2), pm.Normal("slope", 0, 2), pm.HalfNormal("sd", 2)
        terms = {
            "ability": lambda nodes: pm.logp(pm.Normal.dist(intercept + slope * nodes, sd), outcome[:, None])
        }
        model.observe(model.person_loglik(extended, terms))
    return extended


def with_outsiders(model: bs.Model) -> Any:
    with model.to_pymc(likelihood=False) as extended:
        share = pm.Beta("share", 1, 20)
        inside = pm.math.log(1 - share) + model.person_loglik(extended)
        model.observe(pm.math.logaddexp(inside, pm.math.log(share) + ITEMS * np.log(0.5)))
    return extended


def with_last_year(model: bs.Model, items: pd.DataFrame) -> Any:
    errors = (items["difficulty_upper"] - items["difficulty_lower"]) / 3.29
    with model.to_pymc() as extended:
        pm.Normal("last_year", extended["difficulty"], errors.to_numpy(), observed=items["difficulty"])
    return extended


def by_hand(frame: pd.DataFrame, outcome: np.ndarray) -> Any:
    """Van der Linden's (2007) model, not centred, with the same outcome."""
    answers, logs = frame.filter(like="y_").to_numpy(int), np.log(frame.filter(like="t_Q").to_numpy(float))
    with pm.Model() as model:
        correlation = pm.Uniform("correlation", -1, 1)
        ability, rest = pm.Normal("ability", shape=(PERSONS, 1)), pm.Normal("rest", shape=(PERSONS, 1))
        slowness = correlation * ability + pm.math.sqrt(1 - correlation**2) * rest
        difficulty, typical_time = (
            pm.Normal("difficulty", 0, 2, shape=ITEMS),
            pm.Normal("typical_time", 4, 2, shape=ITEMS),
        )
        discrimination = pm.LogNormal("discrimination", 0, 0.7, shape=ITEMS)
        rise, spread = (pm.LogNormal(name, -1, 0.7, shape=ITEMS) for name in ITEM_PARAMETERS[-2:])
        pm.Bernoulli("answers", logit_p=discrimination * (ability - difficulty), observed=answers)
        pm.Normal("logs", typical_time + rise * slowness, spread, observed=logs)
        intercept, slope, sd = pm.Normal("intercept", 0, 2), pm.Normal("slope", 0, 2), pm.HalfNormal("sd", 2)
        pm.Normal("outcome", intercept + slope * ability[:, 0], sd, observed=outcome)
    return model


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def slowest(posterior: Any) -> float:
    """The least bulk effective size of an item's parameter."""
    ess = partial(quiet_import("arviz_stats.base").array_stats.ess, chain_axis=0, draw_axis=1)
    return min(
        ess(posterior[name].to_numpy()[..., item]) for name in ITEM_PARAMETERS for item in range(ITEMS)
    )


def beside_the_plain_model() -> None:
    frame = bs.simulate(2 * PERSONS, ITEMS, pacing=True)
    model, earlier = bs.Model(read(frame[:PERSONS])), bs.Model(read(frame[PERSONS:])).fit().laplace().items()
    model.fit()
    makers: dict[str, Callable[[], Any]] = {
        "plain": lambda: None,
        "an outcome": partial(with_outcome, model, outcome_of(frame[:PERSONS])),
        "a class outside": partial(with_outsiders, model),
        "last year's difficulties": partial(with_last_year, model, earlier),
    }
    runs = {name: timed(lambda make=make: model.sample(model=make())) for name, make in makers.items()}
    rows = [
        {
            "Model": name,
            "Seconds": f"{seconds:.0f}",
            "Ratio": f"{seconds / runs['plain'][1]:.2f}",
            "Converged": fit.converged,
        }
        for name, (fit, seconds) in runs.items()
    ]
    print(markdown(pd.DataFrame(rows)), flush=True)


def beside_nutpie() -> None:
    frame = bs.simulate(PERSONS, ITEMS, relation="normal")
    model, outcome = bs.Model(read(frame), family="baseline"), outcome_of(frame)
    fit, seconds = timed(lambda: model.sample(model=with_outcome(model, outcome)))
    options = {
        "nuts_sampler": "nutpie",
        "tune": 400,
        "chains": 4,
        "cores": Executor().workers,
        "progressbar": False,
    }
    idata, their_seconds = timed(
        lambda: pm.sample(750, model=by_hand(frame, outcome), random_seed=0, **options)
    )
    rates = []
    for name, posterior, spent in (
        ("Ours", fit.idata["posterior"], seconds),
        ("By hand", idata["posterior"], their_seconds),
    ):
        rates.append(slowest(posterior) / spent)
        slope = f"{float(posterior['slope'].mean()):.3f} (SD {float(posterior['slope'].std()):.3f})"
        print(f"{name}: {spent:.0f} s, {rates[-1]:.1f} effective draws a second; the slope is {slope}")
    print(f"Ratio: {rates[0] / rates[1]:.1f}")


def replicate(_: None, number: int) -> Result:
    """Of 500 persons and 8 items, with two short chains."""
    frame = bs.simulate(500, 8, seed=number)
    model = bs.Model(read(frame))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = model.sample(250, model=with_outcome(model, outcome_of(frame, number)), chains=2, seed=number)
    slopes = fit._extension.arrays["posterior"]["slope"]
    return {"slope": np.r_[slopes.mean(), np.quantile(slopes, [0.05, 0.95])]}


def main() -> None:
    parser = study_parser(__doc__, "out/extensions", 100)
    parser.add_argument("study", choices=["time", "coverage"])
    options = parser.parse_args()
    if options.study == "time":
        beside_the_plain_model()
        beside_nutpie()
        return
    with bs.show_progress(), Executor(options.workers, options.scheduler) as executor:
        checkpoint = Checkpoint(options.out, code_fingerprint(0, Path(__file__)))
        results = executor.map(
            replicate, None, range(options.replicates), stage="Samples", checkpoint=checkpoint
        )
    means, lower, upper = np.transpose([result["slope"] for result in results])
    covered = np.mean((lower < SLOPE) & (upper > SLOPE))
    print(
        f"{len(means)} samples: the slope of {SLOPE} averages {means.mean():.3f}, and is covered in {covered:.0%}"
    )


if __name__ == "__main__":
    main()
