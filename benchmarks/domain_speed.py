"""What domains cost: beside one ability on the same items, and beside R's mirt and TAM. Install those yourself."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import bayes_spfa as bs
from benchmarks.common import best_seconds
from benchmarks.peers import r_seconds
from benchmarks.timing import Files, Row, Timer

_PERSONS, _ITEMS = 2000, 36
_PEER = """
y <- as.matrix(read.csv(commandArgs(TRUE)[1]))
q <- outer(rep(1:3, each = ncol(y) / 3), 1:3, "==") * 1
colnames(q) <- c("A", "B", "C")
suppressMessages(library({package}))
seconds <- system.time(fit <- {fit})
r <- cov2cor({covariance})
write(r[lower.tri(r)], commandArgs(TRUE)[2])
cat("\\n", seconds[["elapsed"]], "\\n")
"""
#: Each fits the correlated 2PL with its own default quadrature and tolerance.
_PEERS = {
    "mirt": {
        "fit": "mirt(y, mirt.model(q, COV = 1 - diag(3)), verbose = FALSE)",
        "covariance": "coef(fit, simplify = TRUE)$cov",
    },
    "TAM": {"fit": "tam.mml.2pl(y, Q = q, verbose = FALSE)", "covariance": "fit$variance"},
}


class Domains:
    NAMES = ("domains", "mirt")

    def __init__(self, files: Files, timer: Timer) -> None:
        self.units = timer.units

    def domains(self) -> Iterator[Row]:
        for label, pacing, times, family in (
            ("the default model", False, "t_*", "spline"),
            ("the default model, with pacing", True, "t_*", "spline"),
            ('`family="baseline"`', False, "t_*", "baseline"),
            ("responses alone", False, None, "spline"),
        ):
            frame = bs.simulate(_PERSONS, _ITEMS, pacing=pacing, domains=6)
            one, six = (
                best_seconds(
                    bs.Model(
                        bs.read_data(frame, responses="y_*", times=times, domains=own), family=family
                    ).fit,
                    3,
                )
                for own in (None, frame.attrs["domains"])
            )
            work = f"Six domains over one, {_PERSONS:,} simulated persons × {_ITEMS} items: {label}"
            yield work, "≤ 2 ×", f"{six / one:.2f} × ({self.units(six)} against {self.units(one)})"

    def mirt(self) -> Iterator[Row]:
        """The peers have no times, so our fit is timed both without and with them."""
        frame = bs.simulate(_PERSONS, _ITEMS, relation="normal", domains=3)
        alone, joint = (
            bs.Model(
                bs.read_data(frame, responses="y_*", times=own, domains=frame.attrs["domains"]),
                family="baseline",
            )
            for own in (None, "t_*")
        )
        ours = [best_seconds(lambda model=model: model.fit(workers=1), 3) for model in (alone, joint)]
        for package, calls in _PEERS.items():
            work, target = f'Three domains, `family="baseline"` against {package}', "≥ 10 ×; within 0.02"
            with TemporaryDirectory() as folder:
                responses, found = Path(folder) / "responses.csv", Path(folder) / "correlations.txt"
                frame.filter(regex="^y_").to_csv(responses, index=False)
                if (theirs := r_seconds(_PEER.format(package=package, **calls), responses, found)) is None:
                    yield work, target, f"not measured: it needs R and {package}"
                    continue
                gap = np.abs(np.loadtxt(found) - alone.fit().domains()["estimate"]).max()
            speeds = f"{theirs / ours[0]:,.0f} × ({theirs / ours[1]:,.0f} × with our times)"
            yield work, target, f"{speeds}; the correlations differ by at most {gap:.3f}"
