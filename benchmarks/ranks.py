"""Simulation-based calibration of the sampler. Interrupt it at will: a rerun does only the rest.

    python -m benchmarks.ranks --out out/ranks --replicates 150

Coefficients are drawn from the prior of a small model with a monotone item and the copula, data from those
coefficients, and the posterior from the data. If the sampler is right, the true value's rank among the draws is
uniform. Each factor has a monotone variable, so no mirror image needs undoing. The free items can still run either way
together, and one chain does not pass between those modes, so it starts from the optimum nearest to the truth.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import chisquare

import bayes_spfa as bs
from bayes_spfa._analysis.items import curves
from bayes_spfa._bayes.nuts import Stretch, prepare, run_stretch
from bayes_spfa._bayes.orbits import FIRST_STEP
from bayes_spfa._bayes.posterior import Posterior
from bayes_spfa._bayes.posterior_target import PosteriorTarget
from bayes_spfa._execution.checkpoint import Checkpoint, Result
from bayes_spfa._execution.parallel import Executor
from bayes_spfa._families.priors import Prior
from bayes_spfa._pml.em import maximise
from bayes_spfa._view import association
from bayes_spfa._view.view import View
from benchmarks.common import code_fingerprint, markdown, study_parser

PERSONS, KEPT, THINNING, BINS = 60, 39, 5, 5
#: The default model's prior, and the two on the uniform scale.
PRIORS = ("normal scale", "uniform scale", "paper")
_TIGHTER = {"times": 25.0, "responses": 9.0}
QUANTITIES = (
    "η²",
    "correlation",
    "a copula coefficient",
    "monotone response at +1",
    "free response at −1",
    "monotone time at +1",
    "free time at −1",
    "log-likelihood",
)


class Tame(Posterior):
    """With narrower weak priors, so that simulated items resemble real ones, not step functions."""

    @cached_property
    def priors(self) -> tuple[Prior, ...]:
        def tightened(prior: Prior) -> Prior:
            rough = prior.gaussian.only(prior.family.roughness_names)
            weak = _TIGHTER.get(prior.family.role, 1.0) * (prior.gaussian.block - rough.block)
            return replace(prior, gaussian=replace(rough, weak=weak))

        return tuple(map(tightened, super().priors))


def small_posterior(prior: str) -> Posterior:
    data = bs.read_data(bs.simulate(PERSONS, 3), responses="y_*", times="t_*")
    smoothing = {"times": 0.05, "responses": 0.05, "copula": 0.005}
    if prior == "normal scale":
        smoothing = dict.fromkeys(
            ("times", "times_shape", "times_tilt", "responses", "copula", "copula_ability"), 0.2
        )
        smoothing |= {"times_slope": 0.01, "responses_slope": 0.01}
    settings = {"basis": 4, "quadrature": 24, "monotone": ["Q01"], "smoothing": smoothing}
    fitted = bs.Model(data, **settings).fit(starts=1)._posterior
    structure = fitted.structure.with_quadrature(time_points=24)
    return Tame(structure, fitted.sample, fitted.smoothing, fitted.start, prior == "paper", ())


def quantities(posterior: Posterior, coefficients: np.ndarray) -> list[float]:
    structure = posterior.structure
    times, responses = (curves.mean_curves(structure, coefficients, f, np.array([1.0, -1.0])) for f in (0, 1))
    return [
        association.eta2(structure, coefficients),
        association.measures(structure, coefficients)[1],
        coefficients[-6],
        *responses.diagonal(),
        *times.diagonal(),
        posterior.sample.person_loglik(structure, coefficients[None]).sum(),
    ]


def run(posterior: Posterior, number: int) -> Result:
    rng = np.random.default_rng([7, number])
    truth = posterior.prior_draw(rng)[0]
    posterior = replace(posterior, sample=View(posterior.structure, truth, posterior.sample).replicate(rng))
    start = maximise(posterior.objective(), truth, tolerance=1e-2).coefficients
    posterior = replace(posterior, start=start)
    target = PosteriorTarget(posterior)
    prepared = prepare(target, posterior.unconstrain(start))
    chain = run_stretch(target, Stretch((7, number), *prepared, None, FIRST_STEP, 60, KEPT * THINNING, 0.85))
    draws = np.array([quantities(posterior, row) for row in chain["values"][::THINNING].astype(float)])
    return {
        "ranks": (draws < quantities(posterior, truth)).sum(axis=0),
        "diverged": chain["diverging"].mean(),
    }


def main() -> None:
    parser = study_parser(__doc__, "out/ranks", 150)
    parser.add_argument("--priors", default=",".join(PRIORS))
    options = parser.parse_args()
    columns: dict[str, object] = {"Quantity": QUANTITIES}
    for prior in options.priors.split(","):
        with bs.show_progress(), Executor(options.workers, options.scheduler) as executor:
            tasks, checkpoint = (
                range(options.replicates),
                Checkpoint(options.out, f"{code_fingerprint(7, Path(__file__))}-{prior}"),
            )
            results = executor.map(run, small_posterior(prior), tasks, stage=prior, checkpoint=checkpoint)
        bins = np.array([result["ranks"] for result in results]) * BINS // (KEPT + 1)
        counts = [np.bincount(column, minlength=BINS) for column in bins.T]
        columns[prior] = [f"{' '.join(map(str, row))} (p {chisquare(row).pvalue:.2f})" for row in counts]
        print(
            f"{prior} prior: {np.mean([result['diverged'] for result in results]):.2%} of the draws diverged"
        )
    print(markdown(pd.DataFrame(columns)))


if __name__ == "__main__":
    from benchmarks import ranks  # so that workers can import Tame, which Python 3.11 cannot pickle by value

    ranks.main()
