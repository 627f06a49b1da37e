"""The path of a newcomer: no setting given, on 2 cores."""

from __future__ import annotations

import os
import subprocess
import sys
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest import mock

import numpy as np

import bayes_spfa as bs
from bayes_spfa._api.simulate import USUAL_PACING
from bayes_spfa._basics.types import Tables
from bayes_spfa._cli.fitting import write_outputs
from bayes_spfa._likelihood import Likelihood
from benchmarks.common import best_seconds
from benchmarks.timing import COLUMNS, Files, Row, Timer, in_own_process, on_half_a_million, simulated


def counted_fit(data: bs.Data) -> tuple[bs.Fit, float]:
    """The default fit, and its time over that of its passes of the kernel, had they run alone on 2 cores."""
    counts: Counter[tuple[int, ...]] = Counter()
    examples, real = {}, Likelihood.evaluate

    def counting(likelihood: Likelihood, tables: Tables, *others: Any) -> Any:
        persons, precision = (
            sum(len(task.weights) for task in likelihood.tasks),
            likelihood.tasks[0].cells.cells.time_basis,
        )
        kind = persons, precision.itemsize, *map(len, tables.grid)
        counts[kind] += 1
        examples[kind] = partial(real, replace(likelihood, threads=1), tables)
        return real(likelihood, tables, *others)

    with mock.patch.object(Likelihood, "evaluate", counting):
        fit = bs.Model(data).fit(workers=2)
    kernel = sum(count * best_seconds(examples[kind], 3) for kind, count in counts.items()) / 2
    return fit, fit.seconds["fit"] / kernel


def large_default_fit(path: Path) -> dict[str, Any]:
    began = time.perf_counter()
    fit = bs.Model(bs.read_data(path, **COLUMNS)).fit(workers=2)
    fit.scores()
    return {"seconds": time.perf_counter() - began, "pacing": fit.pacing, "converged": fit.converged}


def sampled(folder: Path) -> dict[str, Any]:
    """The posterior of a saved fit, which is saved in turn."""
    warnings.simplefilter("ignore", bs.ConvergenceWarning)  # the row says so
    posterior = bs.load(folder).sample(workers=2)
    posterior.save(folder)
    return posterior.sampler | {
        "seconds": posterior.seconds["fit"],
        "gradients": np.mean(posterior._draws.statistics["n_steps"]),
        "eta2": posterior.eta2()["estimate"],
        "size": posterior._draws.coefficients.nbytes / 1e9,
        "converged": posterior.converged,
    }


def verdict(converged: bool) -> str:
    return "" if converged else "; NOT CONVERGED"


class Defaults:
    NAMES = (
        "demo",
        "fits",
        "posterior_canada",
        "posterior_chess",
        "posterior_data",
        "posterior_turkey",
        "posterior_licensure",
        "baseline",
        "cycle",
    )

    def __init__(self, files: Files, timer: Timer) -> None:
        self.files, self.units = files, timer.units
        self.fitted = cache(self._fitted)

    def _fitted(self, name: str) -> tuple[str, bs.Fit, float]:
        bs.Model(simulated(200, 5), pacing=True).fit()  # loads the compiled code
        label, data = self.files.read(name)
        return label, *counted_fit(data)

    def demo(self) -> Iterator[Row]:
        with TemporaryDirectory() as folder:
            caches = {
                "NUMBA_CACHE_DIR": f"{folder}/numba",
                "PYTENSOR_FLAGS": f"base_compiledir={folder}/pytensor",
            }
            out = Path(folder) / "demo"
            command = [sys.executable, "-m", "bayes_spfa", "demo", "--out", str(out), "--workers", "2"]
            run = partial(subprocess.run, command, env=os.environ | caches, check=True, capture_output=True)
            cold, warm = best_seconds(run), best_seconds(run)
            fit = bs.load(out)
            size = sum(file.stat().st_size for file in out.glob("*.nc"))
            fit.penalized.save(alone := Path(folder) / "alone")
            size -= sum(file.stat().st_size for file in alone.glob("*.nc"))
            outputs = best_seconds(lambda: write_outputs(bs.load(out), out, report=True, workers=2), 2)
        found = f"{self.units(warm)}; {self.units(cold)} cold{verdict(fit.converged)}"
        yield "`bayes-spfa demo`, report included", "≤ 800 units; ≤ 1,500 on a cold cache", found
        yield "Its scores, checks and report", "≤ 150 units", self.units(outputs)
        yield "One of its draws on disk", "≤ 6.5 kB", f"{size / fit.n_draws / 1000:.1f} kB"

    def fits(self) -> Iterator[Row]:
        targets = {
            "canada": "",
            "chess": "",
            "turkey": "≤ 400 units",
            "licensure": "≤ 800 units",
            "data": "≤ 150 units",
        }
        for name, target in targets.items():
            label, fit, multiple = self.fitted(name)
            yield f"Penalized fit of {label}", target, self._described(fit, multiple)
        yield (
            "Its Laplace draws and their η² interval",
            "≤ 40 units",
            self.units(best_seconds(lambda: fit.laplace().eta2())),
        )

    def _described(self, fit: bs.Fit, multiple: float) -> str:
        facts = f"{multiple:.1f} × its kernel passes"
        return f"{self.units(fit.seconds['fit'])} ({facts}){verdict(fit.converged)}"

    def _posterior(self, name: str, target: str) -> Iterator[Row]:
        label, fit, _ = self.fitted(name)
        yield f"Posterior of {label}, its penalized fit included", target, self._sampled(fit)

    def _sampled(self, fit: bs.Fit) -> str:
        """In a new process, as a newcomer's would be."""
        with TemporaryDirectory() as folder:
            fit.save(folder)
            facts = in_own_process(sampled, Path(folder))
        text = (
            "{chains} × {draws:,} draws of {gradients:.0f} gradients, R-hat {max_rhat:.3f}, least size "
            "{min_ess_bulk:,.0f}, {divergences} divergences, η² {eta2:.3f}; {size:.2f} GB of draws in {peak:.2f} GB, "
            "and {worker:.2f} GB a worker"
        )
        return f"{self.units(facts['seconds'])} ({text.format(**facts)}){verdict(facts['converged'])}"

    def posterior_canada(self) -> Iterator[Row]:
        return self._posterior("canada", "≤ 600 units")

    def posterior_chess(self) -> Iterator[Row]:
        return self._posterior("chess", "≤ 1,200 units")

    def posterior_data(self) -> Iterator[Row]:
        return self._posterior("data", "≤ 4,000 units")

    def posterior_turkey(self) -> Iterator[Row]:
        return self._posterior("turkey", "≤ 8,000 units")

    def posterior_licensure(self) -> Iterator[Row]:
        return self._posterior("licensure", "≤ 8,000 units; memory under twice the draws and 1 GB")

    def baseline(self) -> Iterator[Row]:
        for name in ("canada", "turkey"):
            label, data = self.files.read(name)
            found = self._sampled(bs.Model(data, family="baseline").fit(workers=2))
            yield f'Posterior of {label}, `family="baseline"`', "converges", found

    def cycle(self) -> Iterator[Row]:
        for pacing, target in ((0.0, "≤ 2,539 units, 1.8 GB"), (USUAL_PACING, "≤ 7,617 units, 3 GB")):
            facts = on_half_a_million(200, 0.9, large_default_fit, pacing)
            yield (
                "500,000 simulated persons × 200 items, 90% missing: read a CSV file, fit, score; "
                + ("with pacing" if facts["pacing"] else "without pacing"),
                target,
                f"{self.units(facts['seconds'])}, {facts['peak']:.2f} GB{verdict(facts['converged'])}",
            )
