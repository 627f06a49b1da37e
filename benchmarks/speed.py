"""Speed and memory against their targets. Run it on an idle Linux machine.

    python -m benchmarks.speed [--data PISA.csv] [--canada CANADA.csv] [--only kernel,fit,…]

Times are in units: one float64 1000 × 1000 matrix product on one thread, measured in the same run. Without the
data files, simulated data of the same shapes stand in, and the rows say so.
"""

from __future__ import annotations

import argparse
import json
import os
import platform
import re
import shutil
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cached_property, partial
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pyarrow.csv

import bayes_spfa as bs
from bayes_spfa._parallel import using_threads
from bayes_spfa._simulate import Truth
from benchmarks.common import best_seconds, markdown, paper_model, unit_seconds

Row = tuple[str, str, str]
COLUMNS = {"responses": "y_*", "times": "t_*"}
WEIGHTS = {"times": 1e-4, "responses": 0.1, "copula": 1e-3}
SPFA_RECORDED_UNITS = 685 / 0.115
PLAIN_SAMPLING_SECONDS = 45
SPFA_SCRIPT = """
y <- log10(as.matrix(read.csv(commandArgs(TRUE)[1])[paste0("RT_", 1:12)]))
control <- list(lmbd = rep(0.5, 12), n_basis = 13, tol_em = 1e-3, n_thrd = 1)
seconds <- system.time(spfa::spfa(y, dimension = rep(0, 12), discrete = rep(FALSE, 12), control = control))
cat("\\n", seconds[["elapsed"]], "\\n")
"""


def simulated(persons: int, items: int, missing: float = 0.0) -> bs.Data:
    return bs.read_data(
        Truth(items, "inverted-u").draw(persons, np.random.default_rng(0), missing), **COLUMNS
    )


def write_simulated(path: Path, persons: int, items: int, missing: float) -> None:
    truth, rng = Truth(items, "inverted-u"), np.random.default_rng(0)
    with path.open("wb") as file:
        for first in range(0, persons, 20_000):
            part = pyarrow.Table.from_pandas(truth.draw(min(20_000, persons - first), rng, missing))
            pyarrow.csv.write_csv(part, file, pyarrow.csv.WriteOptions(include_header=first == 0))


def pass_seconds(model: bs.Model, repeats: int, threads: int = 1) -> float:
    structure = model._structure
    neutral = np.concatenate([np.tile(family.neutral, len(family.names)) for family in structure.families])
    likelihood, tables = model._sample.likelihood(structure, threads), structure.tables(neutral)
    return best_seconds(lambda: likelihood(tables), repeats)


def large_fit(path: Path, max_iterations: int) -> dict[str, float]:
    """In a process of its own, whose peak memory covers reading, fitting and scoring."""
    model = bs.Model(bs.read_data(path, **COLUMNS), smoothing=1e-6, quadrature=48)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bs.ConvergenceWarning)
        fit = model.fit(starts=1, max_iterations=max_iterations)
    fit.scores()
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    facts = {"seconds": fit.seconds["fit"], "peak": int(peak[1]) * 1024 / 1e9, "converged": fit.converged}
    return facts | {"iterations": fit.optima["iterations"][0], "pass": pass_seconds(model, 3, 2)}


class Benchmarks:
    NAMES = ("kernel", "fit", "canada", "bootstrap", "nuts", "plain", "scale", "sparse", "scoring", "startup")

    def __init__(self, data: Path | None, canada: Path | None) -> None:
        self.data, self.canada_path, self.unit = data, canada, unit_seconds()
        self.label = "the paper's final model" if data else "a simulated stand-in for the paper's model"

    @cached_property
    def pml(self) -> bs.Fit:
        if self.data:
            return paper_model(self.data).fit()
        return bs.Model(simulated(8606, 12), quadrature="paper", smoothing=WEIGHTS, monotone=["Q01"]).fit()

    @cached_property
    def posterior(self) -> bs.Fit:
        return self.pml.sample(workers=2)

    def units(self, seconds: float, digits: int = 0) -> str:
        return f"{seconds / self.unit:,.{digits}f} units"

    @cached_property
    def gradients(self) -> dict[str, float]:
        """Seconds, best of many. The four take turns, so that a busy moment does not favour one."""
        from bayes_spfa._bayes.density import compile_density
        from bayes_spfa._bayes.graph import build_model

        posterior = self.pml._posterior
        free, tables = posterior.unconstrain(posterior.start), posterior.structure.tables(posterior.start)
        work = {}
        for name, threads in (("kernel", 1), ("two threads", 2)):
            work[name] = partial(posterior.sample.likelihood(posterior.structure, threads), tables)
        for name, single in (("double", False), ("single", True)):
            work[name] = partial(compile_density(build_model(posterior, {}, True, single=single)), free)
        with using_threads():
            rounds = [[best_seconds(call, 50) for call in work.values()] for _ in range(10)]
        return dict(zip(work, np.min(rounds, axis=0), strict=True))

    def kernel(self) -> Iterator[Row]:
        one, two, exact, quick = self.gradients.values()
        found = f"{self.units(one, 3)} ({one / two:.1f} × faster on two)"
        yield f"Likelihood and gradient, {self.label}, one thread", "≤ 0.06 units", found
        found = f"{exact / one:.2f} × ({quick / one:.2f} × in single precision, as sampled)"
        yield "The same through the PyMC model, transforms included", "≤ 1.5 × the kernel", found

    def fit(self) -> Iterator[Row]:
        model = self.pml.model
        one = best_seconds(lambda: model.fit(starts=1, workers=1), 3)
        yield (
            "One start of that fit, one core",
            "≤ 25 units",
            f"{self.units(one, 1)} ({model._start().optima['iterations'][0]} iterations)",
        )
        yield "Its default four starts", "≤ 150 units", self.units(best_seconds(model.fit))

    def canada(self) -> Iterator[Row]:
        data = (
            bs.read_data(self.canada_path, times="RT_*")
            if self.canada_path
            else simulated(500, 12).only("times")
        )
        model = bs.Model(data, quadrature="paper", smoothing=1e-3)
        ours = best_seconds(lambda: model.fit(starts=1, workers=1), 5)
        theirs, source = SPFA_RECORDED_UNITS * self.unit, "recorded"
        if self.canada_path and shutil.which("Rscript"):
            done = subprocess.run(
                ["Rscript", "-e", SPFA_SCRIPT, str(self.canada_path)], capture_output=True, text=True
            )
            if done.returncode == 0:
                theirs, source = float(done.stdout.split()[-1]), "timed in this run"
        name = "PISA 2018 Canada" if self.canada_path else "a simulated stand-in for PISA 2018 Canada"
        result = (
            f"{theirs / ours:,.0f} × ({self.units(ours, 1)}; optimum {model._start().penalized_loglik:.3f})"
        )
        yield f"Times of {name}, against R spfa ({source})", "≥ 2,000 ×; optimum ≥ 5507.290", result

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
        from bayes_spfa._bayes.graph import pm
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

        # Default pm.sample needs hours, so time the start of its tuning, and grant it the best that could
        # follow: no further tuning, paths no longer than so far, and independent draws.
        steps: list[int] = []
        clock: list[float] = []

        def watch(draw: object, **others: object) -> None:
            steps.append(draw.stats[0]["tree_size"])
            clock.append(time.perf_counter())
            if clock[-1] - clock[0] > PLAIN_SAMPLING_SECONDS:
                raise KeyboardInterrupt

        options = {
            "chains": 1,
            "cores": 1,
            "nuts_sampler": "pymc",
            "progressbar": False,
            "discard_tuned_samples": False,
        }
        with model, warnings.catch_warnings(), using_threads():
            warnings.simplefilter("ignore")
            pm.sample(random_seed=0, callback=watch, compute_convergence_checks=False, **options)
        half = len(clock) // 2
        theirs = 2 * (len(clock) - 1 - half) / (clock[-1] - clock[half])
        ours = self.posterior.sampler["min_ess_bulk"] / self.posterior.seconds["nuts"]
        found = f"an estimated {ours / theirs:,.0f} × (its draws took {np.mean(steps[half:]):,.0f} gradients each)"
        yield "Effective draws a second against default `pm.sample` on those", "≥ 10 ×", found

    def scale(self) -> Iterator[Row]:
        sizes = (8606, 86_000, 500_000)
        costs = [pass_seconds(bs.Model(simulated(size, 12), scale="uniform"), 8) / size for size in sizes]
        found = " and ".join(f"{cost / costs[0]:.2f}" for cost in costs[1:])
        yield "Time per pass and person at 86,000 and 500,000, over that at 8,606", "about 1", found
        facts = self.half_a_million(12, 0.0, 2000)
        found = f"{facts['peak']:.2f} GB; {self.units(facts['seconds'])} for {facts['iterations']} iterations"
        yield (
            "500,000 persons, 12 items: read a CSV file, fit one start, score",
            "under 2 GB",
            found + "; NOT CONVERGED" * (not facts["converged"]),
        )
        facts = self.half_a_million(200, 0.9, 6)
        found = f"{facts['peak']:.2f} GB; a pass takes {self.units(facts['pass'], 1)} on 2 cores"
        yield "The same with 200 items, 90% missing, stopped after 6 iterations", "under 2 GB", found

    def half_a_million(self, items: int, missing: float, max_iterations: int) -> dict[str, float]:
        with TemporaryDirectory() as folder, ProcessPoolExecutor(1, get_context("spawn")) as pool:
            write_simulated(path := Path(folder) / "data.csv", 500_000, items, missing)
            return pool.submit(large_fit, path, max_iterations).result()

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


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--data", type=Path)
    parser.add_argument("--canada", type=Path)
    parser.add_argument(
        "--only", default=",".join(Benchmarks.NAMES), help="of: " + ", ".join(Benchmarks.NAMES)
    )
    options = parser.parse_args()
    if unknown := set(options.only.split(",")) - set(Benchmarks.NAMES):
        parser.error(f"no benchmark is called {min(unknown)!r}")
    benchmarks, rows = Benchmarks(options.data, options.canada), []
    for name in options.only.split(","):
        for row in getattr(benchmarks, name)():
            print(*row, sep="; ", file=sys.stderr)
            rows.append(row)
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}; "
        f"a unit is {benchmarks.unit:.4f} s\n"
    )
    print(markdown(pd.DataFrame(rows, columns=["Work", "Target", "Measured"])))


if __name__ == "__main__":
    main()
