import os
import signal
import subprocess
import sys
import threading
import time
from functools import partial

import numpy as np
import pytest

import bayes_spfa as bs
from bayes_spfa._execution import parallel
from bayes_spfa._results import draws
from tests.helpers import ROOT, ignoring, small_model, small_uniform_model


@pytest.fixture
def eager(monkeypatch):
    monkeypatch.setattr(parallel, "_WORTH_SPAWNING", 0)


@pytest.fixture
def cluster(request):
    """A real scheduler and worker processes on loopback: by default two, with a thread each."""
    processes, threads = getattr(request, "param", (2, 1))
    distributed = pytest.importorskip("distributed")
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with (
        ignoring(Warning),
        distributed.LocalCluster(
            n_workers=processes, threads_per_worker=threads, env={"PYTHONPATH": str(ROOT)}, **options
        ) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield client


def test_workers_change_nothing(pml, fits, uniform_pml, eager):
    assert np.array_equal(pml.bootstrap(20, workers=2)._ensemble.draws, fits["bootstrap"]._ensemble.draws)
    in_workers = small_uniform_model(monotone=["Q01"]).fit(starts=2, workers=2)
    assert np.array_equal(in_workers._refit.start, uniform_pml._refit.start)


def test_tasks_in_workers_use_one_thread(eager):
    with parallel.Executor(2) as executor:
        assert parallel.available_threads() == 2
        found = executor.map(
            lambda *_: (os.getpid(), parallel.available_threads()), None, range(4), stage="", long=True
        )
    assert os.getpid() not in dict(found)
    assert {threads for _, threads in found} == {1}


@pytest.mark.slow
def test_a_cluster_gives_the_local_result(pml, fits, cluster):
    address = cluster.scheduler.address
    assert np.array_equal(
        pml.bootstrap(20, scheduler=address)._ensemble.draws, fits["bootstrap"]._ensemble.draws
    )
    with ignoring(bs.ConvergenceWarning):
        remote = pml.sample(150, chains=2, tune=60, scheduler=cluster)
    assert np.array_equal(remote._ensemble.draws, fits["nuts"]._ensemble.draws)
    here, there = (small_model(smoothing={"times": "cv"}).fit(starts=3, scheduler=s) for s in (None, cluster))
    assert here.risks.equals(there.risks)
    assert np.array_equal(here._refit.start, there._refit.start)


@pytest.mark.parametrize("cluster", [(1, 3)], indirect=True)
@pytest.mark.slow
def test_a_worker_with_several_threads_gives_the_local_result_and_is_left_as_it_was(pml, cluster):
    def settings():
        import pytensor

        return pytensor.config.cxx, [library["num_threads"] for library in parallel._blas().info()]

    def unlimited():
        """Dask starts its workers with one BLAS thread. This leaves two, with no thread in control of them."""
        thread = threading.Thread(target=partial(parallel._blas().limit, limits=2))
        thread.start()
        thread.join()

    cluster.run(unlimited)
    before = cluster.run(settings)
    for work in (partial(pml.bootstrap, 9), partial(pml.sample, 20, chains=3, tune=20)):
        with ignoring(bs.ConvergenceWarning):
            assert np.array_equal(work(scheduler=cluster)._ensemble.draws, work()._ensemble.draws)
    assert cluster.run(settings) == before


def test_the_blas_limit_holds_until_the_last_thread_leaves():
    def limits():
        return {library["num_threads"] for library in parallel._blas().select(user_api="blas").info()}

    inside, leave = threading.Event(), threading.Event()

    def other():
        with parallel.using_threads():
            inside.set()
            leave.wait()

    thread = threading.Thread(target=other)
    before = limits()
    with parallel.using_threads():
        thread.start()
        inside.wait()
    during = limits()
    leave.set()
    thread.join()
    assert (during, limits()) == ({1}, before)


def test_starts_in_threads_change_nothing():
    one, two = (small_model().fit(starts=2, workers=workers) for workers in (1, 2))
    assert np.array_equal(one._refit.start, two._refit.start)


def test_tasks_in_threads_stop_when_the_caller_does():
    running, stopped = threading.Event(), []

    def work(shared, task):
        if task:
            running.wait()
            raise KeyboardInterrupt
        running.set()
        try:
            for _ in range(6000):
                time.sleep(0.01)
                parallel.stop_if_interrupted()
        except KeyboardInterrupt:
            stopped.append(task)

    with pytest.raises(KeyboardInterrupt), parallel.Executor(2) as executor:
        executor.map(work, None, range(2), stage="", threads=True)
    assert stopped == [0]


@pytest.mark.slow
def test_data_is_sent_once_and_a_killed_worker_loses_nothing(cluster, tmp_path):
    sent, client_pid = [], os.getpid()

    class Counted:
        def __reduce__(self):
            sent.append(os.getpid())
            return dict, ({"offset": 100},)

    def work(shared, task):
        time.sleep(0.05)
        if task == 7 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").write_text(str(os.getpid()))
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return shared["offset"] + task

    counts = []
    for tasks in (2, 30):
        with parallel.Executor(scheduler=cluster) as executor:
            assert executor.map(work, Counted(), range(tasks), stage="") == list(range(100, 100 + tasks))
        counts.append(len(sent))
    assert int((tmp_path / "killed").read_text()) != client_pid
    assert counts[1] == 2 * counts[0]  # as often for 30 tasks and a loss as for 2


def test_a_killed_process_gives_advice_and_the_next_run_works():
    with parallel.Executor(2) as executor:
        with pytest.raises(bs.WorkerError, match="fewer workers than 2"):
            executor.map(lambda *_: os._exit(9), None, range(2), stage="", long=True)
        assert executor.map(lambda _, task: task, None, range(2), stage="", long=True) == [0, 1]


@pytest.mark.parametrize("cluster", [(0, 1)], indirect=True)
def test_a_cluster_without_workers_says_so_and_is_given_up(cluster, monkeypatch):
    monkeypatch.setattr(parallel, "_QUIET_SECONDS", 0.05)
    monkeypatch.setattr(parallel, "_PATIENT_SECONDS", 0.2)
    address = cluster.scheduler.address
    for scheduler in (cluster, address):
        with (
            parallel.Executor(scheduler=scheduler) as executor,
            pytest.warns(UserWarning, match="has no workers"),
            pytest.raises(bs.WorkerError, match=f"dask worker {address}"),
        ):
            executor.map(max, 0, range(2), stage="")


@pytest.mark.parametrize("cluster", [(1, 1)], indirect=True)
@pytest.mark.slow
def test_a_task_that_kills_every_worker_gives_advice(cluster):
    cluster.cluster.scheduler.allowed_failures = 0
    with (
        parallel.Executor(scheduler=cluster) as executor,
        pytest.raises(bs.WorkerError, match="more memory"),
    ):
        executor.map(lambda *_: os._exit(9), None, range(1), stage="")


def test_finished_replicates_are_reused(pml, fits, tmp_path, monkeypatch):
    real, calls = draws.replicate, []

    def interrupted(shared, number):
        calls.append(number)
        if len(calls) == 13:
            raise KeyboardInterrupt
        return real(shared, number)

    monkeypatch.setattr(draws, "replicate", interrupted)
    with pytest.raises(KeyboardInterrupt):
        pml.bootstrap(20, checkpoint=tmp_path)
    next(tmp_path.glob("*-3.npz")).write_bytes(b"PK\x03\x04 cut off")
    resumed = pml.bootstrap(20, checkpoint=tmp_path)
    assert calls[13:] == [3, *range(12, 20)]
    assert np.array_equal(resumed._ensemble.draws, fits["bootstrap"]._ensemble.draws)
    pml.bootstrap(2, seed=9, checkpoint=tmp_path)
    assert calls[-2:] == [0, 1]


def test_penalized_fits_import_no_pymc_and_compile_nothing_twice(pml):
    script = """
import sys, bayes_spfa as bs
assert "numpy" not in sys.modules
from tests.helpers import small_model
from bayes_spfa._likelihood.kernel import sweep
small_model().fit(starts=1).bootstrap(2).scores()
assert not {"pymc", "pytensor", "arviz", "nutpie", "matplotlib"} & set(sys.modules)
assert sweep.dispatcher.stats.cache_hits and not sweep.dispatcher.stats.cache_misses
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
