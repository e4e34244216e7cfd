"""Fits on Dask, and what happens when the cluster misbehaves."""

import gc
import ipaddress
import operator
import os
import shutil
import signal
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import pytest
from distributed import Client
from processes import Processes, await_progress, events, wait_until
from support import same_factors

import bigconn
from bigconn.runtime import layout
from bigconn.runtime.dask_runner import DaskRunner
from bigconn.solve import passes, stopping

OPTIONS = {"rank": 5, "lam": 2, "tol": 0, "max_iter": 50, "levels": 1, "block_rows": 40}
FLAGS = ["--rank=5", "--lambda=2", "--tol=0", "--max-iter=50", "--levels=1", "--block-rows=40"]


@pytest.fixture(scope="module")
def expected(problem, tmp_path_factory):
    return bigconn.fit(problem, tmp_path_factory.mktemp("cluster") / "fit", **OPTIONS)


@pytest.fixture
def cluster(tmp_path):
    with Processes(tmp_path) as processes:
        processes.head = processes.scheduler()
        yield processes


def start_fit(cluster, problem, *flags):
    path = cluster.folder / "fit"
    return path, cluster.bigconn(
        "fit", problem.path, path, *FLAGS, "--scheduler", cluster.address, *flags
    )


def ended(driver, status):
    assert driver.wait(200) == status, driver.output()
    assert "Traceback" not in driver.output(), driver.output()
    return driver.output()


def test_two_worker_processes_give_the_in_process_result(problem, expected, tmp_path):
    listening, environment = set(), dict(os.environ)

    def look(progress):
        if progress.iteration == 1:
            for process in [psutil.Process(), *psutil.Process().children(recursive=True)]:
                sockets = process.net_connections()
                listening.update((process.pid, s.laddr.ip) for s in sockets if s.status == "LISTEN")

    fit = bigconn.fit(problem, tmp_path / "f", workers=2, callback=look, **OPTIONS)
    assert fit.iteration == 50 and fit.objective == pytest.approx(expected.objective, rel=1e-5)
    assert same_factors(fit, expected)
    assert len({pid for pid, _ in listening}) == 3
    assert all(ipaddress.ip_address(address).is_loopback for _, address in listening)
    assert dict(os.environ) == environment


def test_a_client_runs_coarse_levels_and_sums_and_is_left_clean(problem, cluster, monkeypatch):
    monkeypatch.setattr(layout, "PANEL_BYTES", 400)
    monkeypatch.setattr(passes, "_DRIVER_SUM_BYTES", 0)
    monkeypatch.setattr(passes, "_DRIVER_WORK", 0)
    monkeypatch.setattr(stopping, "_WINDOW_RANGE", (5, 5))
    options = OPTIONS | {"levels": 2, "max_iter": 3, "rank": 3, "lam": 100}
    cluster.worker()
    with Client(cluster.address, set_as_default=False) as client:
        fit = bigconn.fit(problem, cluster.folder / "a", client=client, **options)
        spans = client.run_on_scheduler(
            lambda dask_scheduler: len(dask_scheduler.extensions["spans"].spans)
        )
        assert spans == 1
        gc.collect()
        wait_until(
            lambda: not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
        )
        assert (
            client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.task_prefixes)) == 1
        )
    assert same_factors(fit, bigconn.fit(problem, cluster.folder / "b", **options))


def test_large_tasks_are_not_mistaken_for_each_other(cluster):
    cluster.worker()
    with Client(cluster.address, set_as_default=False) as client:
        runner = DaskRunner(client, worker_timeout=100, task_timeout=100)
        for value in range(10):
            table = np.full(50_000, value)
            assert runner.map(partial(operator.getitem, table), [0, 1]) == [value, value]
        with pytest.raises(bigconn.ClusterError, match="IndexError"):
            runner.map(partial(operator.getitem, table), [10**6])


def test_workers_hang_leave_and_join(problem, expected, cluster):
    first, second = cluster.worker(), cluster.worker()
    wait_until(lambda: all("Registered to" in each.output() for each in (first, second)))
    path, driver = start_fit(cluster, problem, "--task-timeout", 1)
    await_progress(path)
    first.send_signal(signal.SIGSTOP)
    await_progress(path, 4)
    assert "running its tasks elsewhere" in driver.output()
    first.send_signal(signal.SIGCONT)  # its tasks now run late, and for the second time
    await_progress(path)
    with Client(cluster.address, set_as_default=False) as client:
        client.retire_workers(list(client.nthreads())[:1])
    await_progress(path)
    first.kill()
    second.kill()
    wait_until(lambda: "No workers; waiting" in driver.output())
    cluster.worker()
    ended(driver, 0)
    assert same_factors(bigconn.open_fit(path), expected)
    assert not list((path / "work").iterdir())


@pytest.mark.parametrize("lost", ["workers", "scheduler"])
def test_losing_the_cluster_loses_no_iteration(problem, expected, cluster, lost):
    worker = cluster.worker()
    wait_until(lambda: "Registered to" in worker.output())
    path, driver = start_fit(cluster, problem, "--worker-timeout", 1)
    await_progress(path, 4)
    (worker if lost == "workers" else cluster.head).kill()
    assert ("no workers for" if lost == "workers" else "scheduler is lost") in ended(driver, 1)
    assert bigconn.open_fit(path).iteration == events(path, "iteration")[-1]["iteration"]
    assert same_factors(bigconn.fit(problem, path, **OPTIONS), expected)


def test_a_signal_to_every_process_still_gives_a_checkpoint(problem, expected, tmp_path):
    with Processes(tmp_path) as processes:
        driver = processes.bigconn("fit", problem.path, tmp_path / "f", *FLAGS, "--workers", 2)
        await_progress(tmp_path / "f", 4)
        children = psutil.Process(driver.pid).children(recursive=True)
        os.killpg(driver.pid, signal.SIGTERM)
        assert "Stopped by SIGTERM" in ended(driver, 75)
        wait_until(lambda: not any(c.is_running() and c.status() != "zombie" for c in children))
    assert bigconn.open_fit(tmp_path / "f").stop_reason == "interrupted"
    assert same_factors(bigconn.fit(problem, tmp_path / "f", **OPTIONS), expected)


@pytest.mark.parametrize(
    ("file", "addition", "words"),
    [
        ("_version.py", "__version__ = '0.0.1'", "has bigconn 0.0.1"),
        ("__init__.py", "raise ImportError('absent')", "cannot import bigconn"),
        # Stands for a host on which the driver's paths are not mounted.
        ("runtime/runner.py", "Folder.exists = lambda *_: False", "does not see the driver's"),
    ],
)
def test_an_unfit_worker_is_named_early(problem, cluster, file, addition, words):
    copy = shutil.copytree(Path(bigconn.__file__).parent, cluster.folder / "other/bigconn")
    (copy / file).write_text((copy / file).read_text() + f"\n{addition}\n")
    cluster.worker(PYTHONPATH=str(copy.parent))
    path, driver = start_fit(cluster, problem)
    assert words in ended(driver, 1)
    assert not path.exists()
