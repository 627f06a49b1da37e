"""The one executor for starts, folds, replicates, chains and studies.

A task's result depends on its arguments alone: it seeds its own generator, and linear algebra runs on one
thread. So the number and kind of workers change nothing.
"""

from __future__ import annotations

import os
import queue
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager
from functools import cache
from typing import Any

from bayes_spfa._basics.arguments import whole
from bayes_spfa._basics.errors import InputError, WorkerError, warn_user
from bayes_spfa._execution.checkpoint import Checkpoint
from bayes_spfa._execution.progress import advance

#: Work of fewer seconds than this is done before new processes would have started.
_WORTH_SPAWNING = 5.0
_CONNECT_SECONDS = 15
#: A cluster without workers gets a warning after the first so many seconds, and is given up after the second.
_QUIET_SECONDS, _PATIENT_SECONDS = 5.0, 60.0
_RESUME = "The command line, or a call with a checkpoint, then does only the rest."

_local = threading.local()


def available_threads() -> int:
    """How many threads the likelihood may use here: all workers for a lone fit, one inside a worker."""
    return getattr(_local, "threads", None) or 1


def stop_if_interrupted() -> None:
    """An interrupt reaches the main thread alone, so a long task calls this now and then."""
    if (abandoned := getattr(_local, "abandoned", None)) and abandoned.is_set():
        raise KeyboardInterrupt


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  # SciPy brings its own BLAS, which must be loaded to be found
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _BlasLimit:
    """Most BLAS libraries have one limit for the whole process, which must hold until the last thread is done.

    threadpoolctl lets only the thread that set that limit restore it, so a thread of its own does both.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                held, self._release = threading.Event(), threading.Event()
                self._holder = threading.Thread(
                    target=self._hold, args=(_blas(), held, self._release), daemon=True
                )
                self._holder.start()
                held.wait()
            self._users += 1

    def __exit__(self, *problem: Any) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._release.set()
                self._holder.join()

    @staticmethod
    def _hold(controller: Any, held: threading.Event, release: threading.Event) -> None:
        try:
            with controller.limit(limits=1):
                held.set()
                release.wait()
        finally:
            held.set()


_one_blas_thread = _BlasLimit()


@contextmanager
def using_threads(threads: int = 1) -> Iterator[None]:
    """Give the likelihood so many threads, and BLAS one: its matrices are too small to share."""
    before, _local.threads = getattr(_local, "threads", None), threads
    try:
        with _one_blas_thread, _blas().limit(limits=1):  # the second for libraries with a limit per thread
            yield
    finally:
        _local.threads = before


class Executor:
    """Runs tasks in local processes, or on a Dask cluster. Use it as a context manager."""

    def __init__(self, workers: int | None = None, scheduler: Any = None) -> None:
        if workers is None:  # inside other work, as in a worker, it keeps to that work's share of the cores
            workers = getattr(_local, "threads", None) or _default_workers()
        self.workers = whole("workers", workers, 1)
        self._scheduler = scheduler
        self._client: Any = None
        self._sent: tuple[Any, Any] = (None, None)

    def __enter__(self) -> Executor:
        self._client = _connect(self._scheduler) if isinstance(self._scheduler, str) else self._scheduler
        if self._client is not None and not hasattr(self._client, "scatter"):
            raise InputError(
                f"scheduler must be an address or a dask.distributed.Client, not {self._client!r}."
            )
        self._threads = using_threads(self.workers)
        self._threads.__enter__()
        return self

    def __exit__(self, *problem: Any) -> None:
        self._threads.__exit__(None, None, None)
        self._sent = (None, None)
        if isinstance(self._scheduler, str):
            self._client.close()

    @property
    def is_remote(self) -> bool:
        return self._client is not None

    def together(self, *jobs: Callable[[], Any]) -> list[Any]:
        """The results of unlike jobs, run in local threads."""
        results = dict(self._in_threads(lambda _, job: job(), None, list(enumerate(jobs))))
        return [results[index] for index in range(len(jobs))]

    def map(
        self,
        function: Callable[[Any, Any], Any],
        shared: Any,
        tasks: Sequence[Any],
        *,
        stage: str,
        checkpoint: Checkpoint | None = None,
        long: bool = False,
        threads: bool = False,
    ) -> list[Any]:
        """``function(shared, task)`` for each task, in order.

        With a checkpoint, results are dictionaries of arrays and ``str(task)`` names their files. Unless the
        tasks are ``long``, the first runs here and its duration decides whether processes are worth starting.
        Tasks that spend their time in compiled code can run in local ``threads`` instead, which start at once.
        """
        stored = (checkpoint and checkpoint.load(str(task)) for task in tasks)
        results = {index: result for index, result in enumerate(stored) if result is not None}
        waiting = [(index, task) for index, task in enumerate(tasks) if index not in results]
        if tasks:
            advance(stage, len(results), len(tasks))
        if self.is_remote:
            finished = self._on_cluster(function, shared, waiting)
        elif threads:
            finished = self._in_threads(function, shared, waiting)
        else:
            finished = self._locally(function, shared, waiting, long)
        for index, result in finished:
            results[index] = result
            if checkpoint:
                checkpoint.save(str(tasks[index]), result)
            advance(stage, len(results), len(tasks))
        return [results[index] for index in range(len(tasks))]

    def _locally(self, function: Any, shared: Any, waiting: list[Any], long: bool) -> Iterator[Any]:
        while waiting and not (long and self.workers > 1 and len(waiting) > 1):
            (index, task), *waiting = waiting
            began = time.perf_counter()
            result = function(shared, task)
            long = (time.perf_counter() - began) * len(waiting) > _WORTH_SPAWNING
            yield index, result
        if waiting:
            from joblib import Parallel, delayed

            # Memory maps are off because read-only arrays would make Numba compile the kernel again.
            options = {"return_as": "generator_unordered", "max_nbytes": None, "batch_size": 1}
            pool = Parallel(min(self.workers, len(waiting)), **options)
            try:
                yield from pool(delayed(_in_worker)(function, shared, *entry) for entry in waiting)
            except futures.BrokenExecutor as error:
                raise WorkerError(
                    "A worker process was killed, most often because memory ran out. Run again with fewer workers "
                    f"than {pool.n_jobs} (--workers, or workers=). {_RESUME}"
                ) from error

    def _in_threads(self, function: Any, shared: Any, waiting: list[Any]) -> Iterator[Any]:
        count = min(self.workers, len(waiting))
        if count < 2:
            yield from ((index, function(shared, task)) for index, task in waiting)
            return
        abandoned = threading.Event()

        def run(task: Any) -> Any:
            _local.abandoned = abandoned
            with using_threads(self.workers // count):
                return function(shared, task)

        with futures.ThreadPoolExecutor(count, "bayes_spfa_task") as pool:
            try:
                indices = {pool.submit(run, task): index for index, task in waiting}
                for future in futures.as_completed(indices):
                    yield indices[future], future.result()
            finally:
                abandoned.set()
                pool.shutdown(cancel_futures=True)

    def _on_cluster(self, function: Any, shared: Any, waiting: list[Any]) -> Iterator[Any]:
        from distributed import KilledWorker

        if not waiting:
            return
        if shared is not None and self._sent[0] is not shared:
            # As a task of its own, the data reaches the scheduler once, and can be restored after any loss.
            # The closure hides it from Dask, which would otherwise walk through it looking for futures.
            self._sent = shared, self._client.submit(lambda: shared, pure=False)
        remote = None if shared is None else self._sent[1]
        submitted = [
            self._client.submit(_in_worker, function, remote, *entry, pure=False) for entry in waiting
        ]
        try:
            for future in _as_completed(self._client, submitted):
                yield future.result()
        except KilledWorker as error:
            raise WorkerError(
                "Dask's workers died each time they tried one task, most often because memory ran out. See their "
                f"logs, give each more memory or fewer threads, and run again. {_RESUME}"
            ) from error
        except (futures.CancelledError, ConnectionError) as error:
            raise WorkerError(
                f"The Dask scheduler was lost, or cancelled the work. Check that it is up, and run again. {_RESUME}"
            ) from error
        finally:
            if self._client.status == "running":
                self._client.cancel([future for future in submitted if not future.done()])


def _as_completed(client: Any, submitted: list[Any]) -> Iterator[Any]:
    """Dask itself waits for ever for a worker. Here only a cluster that has asked for some, as from a queue, may."""
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for future in submitted:
        future.add_done_callback(finished.put)
    left, unstaffed = len(submitted), 0.0
    advice = "Start some with: dask worker {}. Or leave out the scheduler, to use this machine's cores."
    while left:
        try:
            future = finished.get(timeout=_QUIET_SECONDS)
        except queue.Empty:
            unstaffed = 0.0 if client.nthreads() else unstaffed + _QUIET_SECONDS
            if unstaffed == _QUIET_SECONDS:
                message = f"The Dask cluster has no workers, so the work is waiting. {advice}"
                warn_user(message.format(client.scheduler.address), UserWarning)
            if unstaffed >= _PATIENT_SECONDS and not getattr(client.cluster, "plan", None):
                message = f"The Dask cluster has had no workers for {unstaffed:.0f} s. {advice} {_RESUME}"
                raise WorkerError(message.format(client.scheduler.address)) from None
        else:
            left, unstaffed = left - 1, 0.0
            yield future


def _in_worker(function: Any, shared: Any, index: int, task: Any) -> tuple[int, Any]:
    with using_threads(1):
        return index, function(shared, task)


def _default_workers() -> int:
    from joblib import cpu_count

    setting = os.environ.get("BAYES_SPFA_WORKERS", "")
    return whole("BAYES_SPFA_WORKERS", int(setting) if setting.isdecimal() else setting or cpu_count(), 1)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('A scheduler needs Dask. Install it with: pip install "dask[distributed]"') from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address!r} ({error}). Check the address.") from None
