"""Speed and memory against their targets. Run it on an idle Linux machine.

    python -m benchmarks.speed [--data PISA.csv] [--canada CANADA.csv] [--chess CHESS.csv] [--turkey TURKEY.csv]
                               [--licensure LICENSURE.csv] [--only demo,fits,…]

Times are in units: one float64 1000 × 1000 matrix product on one thread, measured before each benchmark. Without a data
file, simulated data of the same shape stand in, and the rows say so.
"""

from __future__ import annotations

import argparse
import os
import platform
import sys
import warnings
from pathlib import Path

import pandas as pd

import bayes_spfa as bs
from benchmarks.common import markdown
from benchmarks.default_speed import Defaults
from benchmarks.domain_speed import Domains
from benchmarks.own_code import OwnCode
from benchmarks.paper_speed import PaperModel
from benchmarks.peers import Peers
from benchmarks.timing import Files, Timer

GROUPS = (Defaults, PaperModel, Peers, Domains, OwnCode)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    for name in Files._fields:
        parser.add_argument(f"--{name}", type=Path)
    names = [name for group in GROUPS for name in group.NAMES]
    parser.add_argument("--only", default=",".join(names), help="of: " + ", ".join(names))
    options = parser.parse_args()
    if unknown := set(options.only.split(",")) - set(names):
        parser.error(f"no benchmark is called {min(unknown)!r}")
    warnings.simplefilter("ignore", bs.DataWarning)
    warnings.simplefilter("ignore", bs.ConvergenceWarning)  # the rows say so
    files, timer, rows = Files(*(getattr(options, name) for name in Files._fields)), Timer(), []
    owners = {name: group for group in (kind(files, timer) for kind in GROUPS) for name in group.NAMES}
    units = []
    for name in options.only.split(","):
        units.append(timer.measure())
        for row in getattr(owners[name], name)():
            print(*row, f"a unit is {timer.unit:.4f} s", sep="; ", file=sys.stderr, flush=True)
            rows.append(row)
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}; "
        f"a unit is {min(units):.4f} to {max(units):.4f} s\n"
    )
    print(markdown(pd.DataFrame(rows, columns=["Work", "Target", "Measured"])))


if __name__ == "__main__":
    main()
