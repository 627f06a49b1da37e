"""Against R's LNIRT and spfa, on one core, both sides timed in the same run. Install them yourself."""

from __future__ import annotations

import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import bayes_spfa as bs
from bayes_spfa._bayes.compat import quiet_import
from benchmarks.common import best_seconds
from benchmarks.timing import Files, Row, Timer

_SPFA = """
y <- log10(as.matrix(read.csv(commandArgs(TRUE)[1])[paste0("RT_", 1:12)]))
control <- list(lmbd = rep(0.5, 12), n_basis = 13, tol_em = 1e-3, n_thrd = 1)
seconds <- system.time(spfa::spfa(y, dimension = rep(0, 12), discrete = rep(FALSE, 12), control = control))
cat("\\n", seconds[["elapsed"]], "\\n")
"""
_LNIRT = """
chess <- read.csv(commandArgs(TRUE)[1])
y <- as.matrix(chess[paste0("Y", 1:40)]); y[y == 9] <- NA
times <- as.matrix(chess[paste0("RT", 1:40)]); times[times == 10000] <- NA
seen <- rowSums(!is.na(y)) > 0
set.seed(1)
seconds <- system.time(fit <- LNIRT::LNIRT(RT = log(times[seen, ]), Y = y[seen, ], XG = 5000))
kept <- c("Item.Discrimination", "Item.Difficulty", "Time.Discrimination", "Time.Intensity",
          "Sigma2", "Cov.Person.Ability.Speed")
write.table(do.call(cbind, fit$MCMC.Samples[kept])[-(1:500), ], commandArgs(TRUE)[2],
            row.names = FALSE, col.names = FALSE)
cat("\\n", seconds[["elapsed"]], "\\n")
"""


def r_seconds(script: str, *files: Path | None) -> float | None:
    """The time that the script prints last, or None without R, the package or the file."""
    if not (shutil.which("Rscript") and all(files)):
        return None
    done = subprocess.run(["Rscript", "-e", script, *map(str, files)], capture_output=True, text=True)
    return None if done.returncode else float(done.stdout.split()[-1])


class Peers:
    NAMES = ("lnirt", "spfa")

    def __init__(self, files: Files, timer: Timer) -> None:
        self.files, self.units = files, timer.units

    def lnirt(self) -> Iterator[Row]:
        work = 'Effective draws a second on chess, `family="baseline"` against LNIRT'
        with TemporaryDirectory() as folder:
            if (seconds := r_seconds(_LNIRT, self.files.chess, draws := Path(folder) / "draws.txt")) is None:
                yield work, "", "not measured: it needs R, LNIRT and the chess file"
                return
            theirs = np.loadtxt(draws)[None]
        fit = bs.Model(self.files.read("chess")[1], family="baseline").sample(workers=1)
        ess = quiet_import("arviz_stats.base").array_stats.ess
        rates = [
            np.quantile(ess(values.transpose(2, 0, 1).copy(), chain_axis=1, draw_axis=2), [0, 0.5]) / spent
            for values, spent in ((fit._draws.coefficients, fit.seconds["fit"]), (theirs, seconds))
        ]
        least, median = (
            f"{ours / other:.1f} × ({ours:.1f} against {other:.1f})"
            for ours, other in zip(*rates, strict=True)
        )
        yield work, "≥ 8 × and ≥ 2 ×", f"{least} for the worst parameter, {median} for the median one"

    def spfa(self) -> Iterator[Row]:
        work, target = (
            "The paper's model of Canada's times, one start, against R spfa",
            "≥ 2,000 ×; optimum ≥ 5507.290",
        )
        if (theirs := r_seconds(_SPFA, self.files.canada)) is None:
            yield work, target, "not measured: it needs R, spfa and the Canada file"
            return
        model = bs.Model(bs.read_data(self.files.canada, times="RT_*"), quadrature="paper", smoothing=1e-3)
        ours = best_seconds(lambda: model.fit(starts=1, workers=1), 5)
        optimum = model.fit(starts=1).penalized_loglik
        yield work, target, f"{theirs / ours:,.0f} × ({self.units(ours, 1)}; optimum {optimum:.3f})"
