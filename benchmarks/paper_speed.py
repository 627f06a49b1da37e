"""The speed of the paper's model, at given smoothing parameters."""

from __future__ import annotations

import json
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_spfa as bs
from bayes_spfa._bayes.density import LogDensity
from bayes_spfa._execution.parallel import using_threads
from benchmarks.common import best_seconds, paper_model
from benchmarks.timing import COLUMNS, Files, Row, Timer, on_half_a_million, simulated

SMOOTHING = {"times": 1e-4, "responses": 0.1, "copula": 1e-3}


def papers_model(files: Files) -> bs.Model:
    if files.data:
        return paper_model(files.data)
    return bs.Model(simulated(8606, 12), quadrature="paper", smoothing=SMOOTHING, monotone=["Q01"])


def pass_seconds(model: bs.Model, repeats: int) -> float:
    structure = model._structure
    neutral = np.concatenate([np.tile(family.neutral, len(family.names)) for family in structure.families])
    likelihood, tables = model._sample.likelihood(structure), structure.tables(neutral)
    return best_seconds(lambda: likelihood(tables), repeats)


def large_fit(path: Path) -> dict[str, float]:
    fit = bs.Model(bs.read_data(path, **COLUMNS), smoothing=1e-6, quadrature=48).fit(starts=1)
    fit.scores()
    return {
        "seconds": fit.seconds["fit"],
        "converged": fit.converged,
        "iterations": fit.optima["iterations"][0],
    }


class PaperModel:
    NAMES = ("kernel", "fit", "bootstrap", "nuts", "plain", "scale", "sparse", "scoring", "startup")

    def __init__(self, files: Files, timer: Timer) -> None:
        self.files, self.units = files, timer.units
        self.label = "the paper's final model" if files.data else "a simulated stand-in for the paper's model"

    @cached_property
    def pml(self) -> bs.Fit:
        return papers_model(self.files).fit()

    @cached_property
    def posterior(self) -> bs.Fit:
        return self.pml.sample(workers=2)

    @cached_property
    def gradients(self) -> dict[str, float]:
        """Seconds, best of many. The four take turns, so that a busy moment does not favour one."""
        posterior = self.pml._posterior
        free, tables = posterior.unconstrain(posterior.start), posterior.structure.tables(posterior.start)
        work = {}
        for name, threads in (("kernel", 1), ("two threads", 2)):
            work[name] = partial(posterior.sample.likelihood(posterior.structure, threads), tables)
        exact = LogDensity.of(posterior)
        work["double"] = partial(exact, free)
        work["single"] = partial(replace(exact, likelihood=exact.likelihood.in_single_precision()), free)
        with using_threads():
            rounds = [[best_seconds(call, 50) for call in work.values()] for _ in range(10)]
        return dict(zip(work, np.min(rounds, axis=0), strict=True))

    def kernel(self) -> Iterator[Row]:
        one, two, exact, quick = self.gradients.values()
        found = f"{self.units(one, 3)} ({one / two:.1f} × faster on two)"
        yield f"Likelihood and gradient, {self.label}, one thread", "≤ 0.06 units", found
        found = f"{exact / one:.2f} × ({quick / one:.2f} × in single precision, as sampled)"
        yield "The same as the log-posterior, priors and transforms included", "≤ 1.5 × the kernel", found

    def fit(self) -> Iterator[Row]:
        model = self.pml.model
        one = best_seconds(lambda: model.fit(starts=1, workers=1), 3)
        yield (
            "One start of that fit, one core",
            "≤ 25 units",
            f"{self.units(one, 1)} ({model.fit(starts=1).optima['iterations'][0]} iterations)",
        )
        yield "Its default four starts", "≤ 150 units", self.units(best_seconds(model.fit))

    def bootstrap(self) -> Iterator[Row]:
        yield (
            "100 bootstrap refits, 2 cores",
            "≤ 600 units",
            self.units(self.pml.bootstrap(100, workers=2).seconds["bootstrap"]),
        )

    def nuts(self) -> Iterator[Row]:
        facts = "R-hat {max_rhat:.4f}, least size {min_ess_bulk:,.0f}, {divergences} divergences".format(
            **self.posterior.sampler
        )
        yield (
            "NUTS to R-hat ≤ 1.01 and bulk size 400, 2 cores",
            "≤ 2,500 units",
            f"{self.units(self.posterior.seconds['nuts'])} ({facts})",
        )

    def plain(self) -> Iterator[Row]:
        from benchmarks.plain import plain_model

        model = plain_model(self.pml)
        function, point = model.compile_fn([model.logp(), model.dlogp()]), model.initial_point()
        ours = self.pml.model.to_pymc().compile_logp(mode="FAST_COMPILE")(point)
        np.testing.assert_allclose(function(point)[0], ours, rtol=1e-9)
        with using_threads():
            gradient = best_seconds(lambda: function(point), 30)
        ratios = gradient / self.gradients["double"], gradient / self.gradients["single"]
        yield (
            "Gradient against plain PyTensor operations",
            "≥ 5 ×",
            "{:.1f} × ({:.1f} × as sampled)".format(*ratios),
        )

    def scale(self) -> Iterator[Row]:
        sizes = (8606, 86_000, 500_000)
        costs = [pass_seconds(bs.Model(simulated(size, 12), scale="uniform"), 8) / size for size in sizes]
        found = " and ".join(f"{cost / costs[0]:.2f}" for cost in costs[1:])
        yield "Time per pass and person at 86,000 and 500,000, over that at 8,606", "about 1", found
        facts = on_half_a_million(12, 0.0, large_fit)
        found = f"{facts['peak']:.2f} GB; {self.units(facts['seconds'])} for {facts['iterations']} iterations"
        yield (
            "500,000 persons, 12 items: read a CSV file, fit one start, score",
            "under 2 GB",
            found + "; NOT CONVERGED" * (not facts["converged"]),
        )

    def sparse(self) -> Iterator[Row]:
        full, sparse, short = (
            pass_seconds(bs.Model(simulated(20_000, *shape), scale="uniform"), 10)
            for shape in ((200, 0), (200, 0.9), (20, 0))
        )
        found = (
            f"{sparse / full:.2f} of the complete table; {sparse / short:.1f} × a complete one of 20 items"
        )
        yield "A pass over 200 items with 90% missing", "follows the cells", found

    def scoring(self) -> Iterator[Row]:
        training = self.pml.data
        rows = np.arange(1_000_000) % training.n_persons
        new = bs.Data(
            pd.RangeIndex(len(rows)),
            training.responses.take(rows),
            training.times.take(rows),
            None,
            None,
            training.recipe,
        )
        yield (
            "Scoring a million persons, once read",
            "≤ 100 units",
            self.units(best_seconds(lambda: self.pml.scores(new), 2)),
        )

    def startup(self) -> Iterator[Row]:
        script = (
            "import json, sys, bayes_spfa as bs; from bayes_spfa._likelihood.kernel import sweep\n"
            "bs.Model(bs.read_data(bs.simulate(300, 5), responses='y_*', times='t_*')).fit()\n"
            "print(json.dumps(['pymc' in sys.modules, sum(sweep.dispatcher.stats.cache_misses.values())]))"
        )
        for _ in range(2):
            imported, compiled = json.loads(subprocess.check_output([sys.executable, "-c", script]))
        helping = best_seconds(
            lambda: subprocess.check_output([sys.executable, "-m", "bayes_spfa", "--help"]), 3
        )
        found = (
            f"{'PyMC' if imported else 'no PyMC'}, {compiled} compilations; `--help` {self.units(helping)}"
        )
        yield "A second penalized fit in a new process", "no PyMC, no compiling", found
