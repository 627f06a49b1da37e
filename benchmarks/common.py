"""What the studies share."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

import bayes_spfa as bs
from bayes_spfa._execution.checkpoint import Checkpoint, Result, fingerprint
from bayes_spfa._execution.parallel import Executor, using_threads

MODELS = Path(__file__).resolve().parents[1] / "models"
Task = TypeVar("Task")


def paper_model(path: Path, name: str = "pisa2015", **changes: Any) -> bs.Model:
    spec = bs.read_spec(MODELS / f"{name}.toml")
    return bs.Model(bs.read_data(path, **spec["data"]), **{**spec["model"], **changes})


def best_seconds(work: Callable[[], object], repeats: int = 1) -> float:
    durations = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        durations.append(time.perf_counter() - began)
    return min(durations)


def unit_seconds() -> float:
    """One unit: a float64 1000 × 1000 matrix product on one thread, best of five."""
    matrix = np.random.default_rng(0).random((1000, 1000))
    with using_threads():
        return best_seconds(lambda: matrix @ matrix, 5)


def code_fingerprint(seed: int, *study: Path) -> str:
    """Of the package's source and a study's own, so that a change to either outdates the study's checkpoints."""
    files = [*sorted(Path(bs.__file__).parent.rglob("*.py")), *study]
    return fingerprint(seed, *(file.read_bytes() for file in files))


def markdown(table: pd.DataFrame) -> str:
    rows = [list(table.columns), ["---"] * table.shape[1], *table.to_numpy().tolist()]
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in rows)


def study_parser(description: str | None, out: str, replicates: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--out", type=Path, default=Path(out), help="the folder of finished replicates")
    parser.add_argument("--replicates", type=int, default=replicates)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--scheduler", help="a Dask scheduler's address")
    return parser


def resumed_study(
    run: Callable[[int, Task], Result], tasks: Sequence[Task], options: argparse.Namespace, *study: Path
) -> dict[Task, Result]:
    """The results of the finished tasks, after running the rest unless only the table is asked for."""
    checkpoint = Checkpoint(options.out, code_fingerprint(options.seed, *study))
    if not options.table_only:
        with bs.show_progress(), Executor(options.workers, options.scheduler) as executor:
            executor.map(run, options.seed, tasks, stage="Replicates", checkpoint=checkpoint, long=True)
    return {task: result for task in tasks if (result := checkpoint.load(str(task)))}
