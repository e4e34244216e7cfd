"""A fit as a guest: on clusters that adapt, are shared, retire their workers or are uneven."""

import asyncio
import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace

import distributed
import faults
import numpy as np
import psutil
import pytest
from distributed import Client
from processes import Processes, await_progress, events, wait_until
from support import same_factors

import bigconn
from bigconn.executors import dask_internals
from bigconn.executors.dask import clients
from bigconn.executors.dask import group as dask_group
from bigconn.executors.dask.executor import DaskExecutor
from bigconn.executors.dask.link import Link
from bigconn.jobs.deployment import Deployment
from bigconn.jobs.iterative import arrange, balance, costs, supervisor
from bigconn.jobs.recovery import Recovery
from bigconn.store.chunks import ChunkedArray

OPTIONS = {"rank": 5, "lam": 2, "tol": 0, "max_iter": 20, "levels": 1, "block_rows": 40}
ENDLESS = OPTIONS | {"max_iter": 10**9}


@contextmanager
def local_cluster(**options):
    """Workers with nannies."""
    with (
        distributed.LocalCluster(
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            **{"threads_per_worker": 1, "memory_limit": "1GB"} | options,
        ) as workers,
        Client(workers, set_as_default=False) as client,
    ):
        yield workers, client


def fit_until(condition, problem, path, **options):
    """Stop as Ctrl-C would, once `condition` holds after an iteration."""
    deadline = time.monotonic() + 120

    def look(progress):
        assert time.monotonic() < deadline, "timed out"
        if condition(progress):
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(bigconn.FitInterrupted):
        bigconn.fit(problem, path, callback=look, **ENDLESS | options)
    return bigconn.open_fit(path)


def is_undisturbed(fit, problem, **options):
    options = OPTIONS | {"max_iter": fit.iteration} | options
    return same_factors(fit, bigconn.fit(problem, f"{fit.path}-undisturbed", **options))


def repeated(path):
    done = [event["iteration"] for event in events(path, "iteration")]
    return len(done) - len(set(done))


def causes(path, kind):
    return [event["cause"] for event in events(path, kind)]


def test_an_adaptive_cluster_grows_to_what_is_worth_having_and_then_shrinks(
    problem, tmp_path, monkeypatch, caplog
):
    for name in ("_A_MESSAGE", "_A_COMMAND"):  # so that each of two blocks is worth a worker
        monkeypatch.setattr(costs, name, 0)
    monkeypatch.setattr(arrange, "QUICK", 0)
    caplog.set_level("INFO", "bigconn")
    with local_cluster(n_workers=0) as (workers, _):
        workers.adapt(minimum=0, maximum=5, interval="100ms")
        # The cluster itself serves as `client=`.
        options = {"client": workers, "block_rows": 100, "worker_timeout": 60}

        def is_grown(_):
            return "on 2 Dask" in caplog.text and workers.scheduler.adaptive_target() == 2

        fit = fit_until(is_grown, problem, tmp_path / "f", **options)
        wait_until(lambda: not workers.scheduler.workers and not workers.scheduler.tasks)
    assert is_undisturbed(fit, problem, block_rows=100) and not causes(fit.path, "setback")


def test_a_scheduler_that_closes_when_idle_waits_with_the_fit(problem, cluster):
    def grow_impatient(dask_scheduler):
        """Once the fit has come, so that it does not matter how long that takes."""
        if dask_scheduler.tasks:
            dask_scheduler.idle_timeout = dask_scheduler.no_workers_timeout = 2
        return dask_scheduler.idle_timeout

    def add_a_late_worker():
        with Client(cluster.address, set_as_default=False) as client:
            wait_until(lambda: client.run_on_scheduler(grow_impatient))
        time.sleep(3)  # longer than those time-outs
        cluster.worker()

    with ThreadPoolExecutor(1) as pool:
        added = pool.submit(add_a_late_worker)
        fit = bigconn.fit(problem, cluster.folder / "f", scheduler=cluster.address, **OPTIONS)
        added.result()
    assert fit.iteration and cluster.head.wait(60) == 0  # and no longer


def test_the_users_own_tasks_neither_starve_a_fit_nor_make_a_worker_look_hung(
    problem, cluster, monkeypatch, caplog
):
    monkeypatch.setattr(dask_group, "_SHOW_SECONDS", 0)
    cluster.workers(2, preload="faults")
    with Client(cluster.address, set_as_default=False) as client:
        first, second = sorted(client.nthreads())
        held = [client.submit(time.sleep, 999, key=a, workers=[a]) for a in (first, second)]
        wait_until(
            lambda: all(client.run(lambda dask_worker: len(dask_worker.active_keys)).values())
        )

        def is_on_the_dashboard(_):
            metrics = client.scheduler_info()["workers"][first]["metrics"]
            return metrics.get("bigconn", "").startswith("f: level 0, iteration ")

        path, limits = cluster.folder / "f", {"task_timeout": 1, "worker_timeout": 20}
        fit = fit_until(is_on_the_dashboard, problem, path, client=client, **limits)
        assert is_undisturbed(fit, problem) and not causes(path, "setback")
        assert [task.status for task in held] == ["pending"] * 2
        shown = client.get_events("bigconn")[-1][1]
        assert shown["fit"] == str(path) and shown["iteration"] and shown["seconds_left"]

        # A trial goes ahead of a backlog, and moves on from a worker that stays busy.
        cluster.workers(1)
        (third,) = set(client.nthreads()) - {first, second}
        backlog = client.map(time.sleep, [0.2] * 300, pure=False, workers=[third])
        with Deployment(client=client, task_timeout=1).opened(lambda: False) as executor:
            assert executor.map(abs, [-1, -2, -3]) == [1, 2, 3]
        assert not all(task.done() for task in backlog) and "No answer" not in caplog.text


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """With these options its blocks take about 150 MB."""
    path = tmp_path_factory.mktemp("large") / "problem"
    options = {"rank": 64, "lam": 1e4, "dtype": "float64", "levels": 1, "block_rows": 1024}
    return bigconn.synth(path, voxels=20_000, injections=6), OPTIONS | options | {"max_iter": 2}


def fill_worker(client, size):
    """Until its process takes so many bytes, which may kill it."""
    (used,) = client.run(lambda: psutil.Process().memory_info().rss).values()
    client.run(faults.hog, int(size) - used, on_error="ignore")


def test_fits_share_a_workers_memory_and_leave_its_allocator_as_it_was(large, tmp_path, caplog):
    problem, options = large
    caplog.set_level("INFO", "bigconn")
    with local_cluster(n_workers=1, memory_limit="600MB", preload="faults") as (_, client):
        own, together = client.scatter([b"mine"])[0], threading.Barrier(3)
        # This leaves room for one fit in memory and two out of core, but never for two in memory.
        fill_worker(client, 150e6)

        def fit(name):
            def meet(progress):
                if progress.iteration == 1:
                    together.wait(120)

            return bigconn.fit(problem, tmp_path / name, client=client, callback=meet, **options)

        with ThreadPoolExecutor(3) as pool:
            fits = list(pool.map(fit, "abc"))
        assert own.result() == b"mine" and not any(causes(each.path, "setback") for each in fits)
        assert same_factors(fits[0], fits[1]) and same_factors(fits[0], fits[2])
        assert "in memory" in caplog.text and "out of core" in caplog.text

        def kept():
            before, arrays = psutil.Process().memory_info().rss, [np.ones(10**6) for _ in range(20)]
            del arrays[:-1]
            return psutil.Process().memory_info().rss - before

        assert client.submit(kept).result() < 30e6

        fill_worker(client, 0.76 * 600e6)
        with pytest.raises(bigconn.ClusterError, match="of any worker's memory, which is too"):
            bigconn.fit(problem, tmp_path / "d", client=client, worker_timeout=0.5, **options)


@pytest.mark.parametrize("fate", ["paused", "killed"])
def test_a_fit_goes_to_scratch_while_a_worker_is_short_of_memory(
    large, tmp_path, caplog, monkeypatch, fate
):
    (problem, options), path, struck = large, tmp_path / "f", []
    caplog.set_level("INFO", "bigconn")
    with local_cluster(n_workers=1, memory_limit="700MB", preload="faults") as (_, client):

        def squeeze(progress):
            if progress.iteration == 1 and not struck:
                struck.append(True)
                fill_worker(client, 700e6 * (0.84 if fate == "paused" else 1.1))
            if "out of core on scratch" in caplog.text and len(struck) == 1:
                struck.append(client.run(lambda: __import__("faults").hoard.clear()))
                monkeypatch.setattr(Recovery, "time_left", 0)  # so a checkpoint is due
                later = SimpleNamespace(monotonic=lambda: time.monotonic() + 3600)
                monkeypatch.setattr(supervisor, "time", later)
            return caplog.text.count("in memory on") == 2

        options = options | {"max_iter": 10**9, "scratch": tmp_path}  # the default may be memory
        fit_until(squeeze, problem, path, client=client, **options)
    cause, relief = causes(path, "setback") + causes(path, "hand-over")
    assert "have memory for the blocks again" in relief
    assert ("is short of memory" if fate == "paused" else "ran out of memory") in cause
    assert (repeated(path) == 0) == (fate == "paused")


def test_workers_that_retire_cost_no_iteration(problem, cluster):
    path, seen = cluster.folder / "f", set()
    cluster.workers(3)
    with Client(cluster.address, set_as_default=False) as client:
        first, second, _ = sorted(client.nthreads())

        def retire(progress):
            """The one that takes the driver's commands, and another; then a lifetime ends."""
            changes = causes(path, "hand-over")
            if (count := sum("joined" not in each for each in changes)) not in seen:
                seen.add(count)
                if count < 2:
                    client.retire_workers([(first, second)[count]])
                elif count == 2:
                    cluster.worker(DASK_DISTRIBUTED__WORKER__LIFETIME__DURATION="9s")
            return count == 3

        fit = fit_until(retire, problem, path, client=client)
    ends = [
        each.rpartition(" is ")[2] for each in causes(path, "hand-over") if "joined" not in each
    ]
    assert ends == ["closing.", "closing.", "near the end of its time."]
    assert not causes(path, "setback") and not repeated(path) and is_undisturbed(fit, problem)


def test_local_workers_outlast_a_pause(problem, tmp_path):
    """The pause here outlasts the fit's own time-out. Dask's, of minutes, must be off."""
    assert clients._LOCAL_CONFIG["distributed.scheduler.worker-ttl"] is None
    path, flags = tmp_path / "f", ["--rank=5", "--lambda=2", "--tol=0", "--max-iter=1000000"]
    with Processes(tmp_path) as processes:
        flags += ["--block-rows=40", "--workers=2", "--task-timeout=1"]
        driver = processes.bigconn("fit", problem.path, path, *flags)
        await_progress(path)
        os.killpg(driver.pid, signal.SIGSTOP)
        time.sleep(3)
        os.killpg(driver.pid, signal.SIGCONT)
        await_progress(path, 20)
        driver.terminate()
        assert driver.wait(60) == 75
    assert not causes(path, "setback") and not repeated(path)


def test_local_workers_do_not_complain_of_a_folder_that_is_gone(capfd, tmp_path):
    def leave_one():
        path, distributed.kept_until_exit = dask_internals.locked_folder(str(tmp_path))
        os.rmdir(path)

    with clients.local_client(1, 1, 10**9) as client:
        client.run(leave_one)
    assert "Failed to remove" not in capfd.readouterr().err


def test_blocks_follow_the_workers_speeds_and_the_factors_stay(problem, cluster, monkeypatch):
    monkeypatch.setattr(balance, "QUICK", 0)
    monkeypatch.setattr(costs, "_A_MESSAGE", 0)
    shares, group = [], DaskExecutor.group

    def noted(executor, hosts, spec):
        rows = {host.name: spec.partitions[0].rows_of(me) for me, host in enumerate(hosts)}
        shares.append(rows[slow] / sum(rows.values()))
        return group(executor, hosts, spec)

    def misleading(executor, hosts, measure=DaskExecutor.speeds):
        assert min(measure(executor, hosts)) > 0
        return [2.0 if host.name == slow else 1.0 for host in hosts]

    monkeypatch.setattr(DaskExecutor, "group", noted)
    monkeypatch.setattr(DaskExecutor, "speeds", misleading)
    cluster.workers(2, preload="faults")
    with Client(cluster.address, set_as_default=False) as client:
        slow, fast = sorted(client.nthreads())
        for address, seconds in ((slow, 0.012), (fast, 0.002)):
            client.run(faults.slow_down, seconds, workers=[address])
        path, options = cluster.folder / "f", {"client": client, "block_rows": 10}
        fit = fit_until(lambda _: len(shares) > 1, problem, path, **options)
    assert shares[0] == pytest.approx(2 / 3, abs=0.05) and 0.05 < shares[1] < 0.35
    assert not repeated(path) and is_undisturbed(fit, problem, block_rows=10)


def test_the_workers_check_a_checkpoint_as_they_load_it(problem, cluster, monkeypatch, caplog):
    path, read = cluster.folder / "f", set()
    for count in (5, 10):
        bigconn.fit(problem, path, **OPTIONS | {"max_iter": count})
    cluster.workers(1)
    fit = partial(bigconn.fit, problem, path, scheduler=cluster.address)
    note = lambda _, array, index: read.add(array.folder.url.rpartition("/")[2])  # noqa: E731
    faults.before(monkeypatch.setattr, ChunkedArray, "read_chunk", note)
    fit(**OPTIONS | {"max_iter": 15})
    assert "history" in read and not read & {"U", "V", "U_prev", "V_prev"}
    max(path.glob("checkpoints/*/V_prev/c.1.0")).write_bytes(b"altered")
    assert is_undisturbed(fit(**OPTIONS), problem) and "Falling back" in caplog.text


def test_what_cannot_serve_as_a_client_is_named(problem, cluster):
    fit = partial(bigconn.fit, problem, cluster.folder / "f", **OPTIONS)
    cluster.workers(1)

    async def asynchronously():
        async with Client(cluster.address, asynchronous=True, set_as_default=False) as client:
            with pytest.raises(bigconn.InputError, match="to_thread"):
                fit(client=client)
            return await asyncio.to_thread(fit, client=client)

    closed = Client(cluster.address, set_as_default=False)
    closed.close()
    with pytest.raises(bigconn.InputError, match="goes in client="):
        fit(scheduler=closed)
    for given, words in ((closed, "is closed"), (cluster.address, "goes in scheduler=")):
        with pytest.raises(bigconn.InputError, match=words):
            fit(client=given)
    assert asyncio.run(asynchronously()).iteration == 20


def test_a_task_given_up_while_it_is_fetched_leaves_the_users_client_working(monkeypatch):
    with local_cluster(n_workers=1) as (_, client):
        own, fetch, begun = client.scatter([b"mine"])[0], client._gather_remote, threading.Event()

        async def slowly(*args):
            begun.set()
            await asyncio.sleep(0.3)
            return await fetch(*args)

        monkeypatch.setattr(client, "_gather_remote", slowly)
        task = Link(client, lambda: False).task(next(iter(client.nthreads())), int)
        assert begun.wait(60) and task.cancel()
        assert own.result() == b"mine"
