"""Progress is logged. ``show_progress`` turns those records into bars."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager

logger = logging.getLogger("bayes_spfa")
logger.addHandler(logging.NullHandler())


def advance(stage: str, done: int, total: int) -> None:
    logger.info("%s: %d of %d", stage, done, total, extra={"progress": (stage, done, total)})


@contextmanager
def show_progress() -> Iterator[None]:
    """Draw progress bars, on standard error or in the notebook, for the work done inside the block."""
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn()
    bars = Progress(*columns, TimeElapsedColumn(), console=Console(stderr=True), redirect_stdout=False)
    tasks: dict[str, TaskID] = {}

    class Handler(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if hasattr(record, "progress"):
                stage, done, total = record.progress
                if stage not in tasks:
                    tasks[stage] = bars.add_task(stage)
                bars.update(tasks[stage], completed=done, total=total)

    handler, level = Handler(), logger.level
    logger.addHandler(handler)
    logger.setLevel(min(logger.getEffectiveLevel(), logging.INFO))
    try:
        with bars:
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
