"""Cases about what a cluster costs: beside one process, with a slow store, and when pre-empted."""

import os
import signal
import subprocess
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import psutil
from daemons import Cluster, accepts, cluster, daemon, free_port, wait_until
from harness import BIGCONN, Context, bigconn, iterations, seconds_per_iteration

from bigconn import open_fit

_WORKERS = ("--workers", 2)
_SCRATCH = (*_WORKERS, "--memory-limit", "1GB")


def _steady(count: int) -> tuple[object, ...]:
    return ("--rank", 128, "--lambda", 6e3, "--levels", 1, "--tol", 0, "--max-iter", count)


def _ratios(runs: dict[str, list[float]], *pairs: tuple[str, str]) -> dict[str, Any]:
    """Runs alternate, and each is set against its neighbour in time, as the machine drifts."""
    ratios = {f"{a} over {b}": np.divide(runs[a], runs[b]).round(3).tolist() for a, b in pairs}
    medians = {name: np.median(values) for name, values in (runs | ratios).items()}
    return medians | {"each": ratios}


def workers_whole_brain(context: Context) -> dict[str, Any]:
    places = {"one process": (), "two workers": _WORKERS}
    runs: dict[str, list[float]] = {name: [] for name in places}
    for _ in range(7):
        for name, flags in places.items():
            bigconn("fit", context.whole_brain(), fit := context.fresh("fit"), *_steady(7), *flags)
            runs[name].append(seconds_per_iteration(fit))
    return _ratios(runs, ("two workers", "one process"))


def workers_visual34(context: Context) -> dict[str, Any]:
    places, problem = {"one process": (), "two workers": _WORKERS}, context.visual34()
    runs: dict[str, list[float]] = {name: [] for name in places}
    for _ in range(3):
        for name, flags in places.items():
            fit, began = context.fresh("fit"), time.time()
            bigconn("fit", problem, fit, "--rank", 160, "--lambda", 1e5, *flags)
            runs[name].append(time.time() - began)
    return _ratios(runs, ("two workers", "one process"))


@contextmanager
def _held_to(share: float, process: psutil.Process) -> Iterator[None]:
    """Let a process run for a share of every 20 ms, as a cgroup's quota does."""
    done = threading.Event()

    def throttle() -> None:
        while not done.wait(0.02 * share):
            process.suspend()
            time.sleep(0.02 * (1 - share))
            process.resume()

    (thread := threading.Thread(target=throttle)).start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def uneven_workers(context: Context) -> dict[str, Any]:
    """One of two workers has a quarter of a core. Their speeds are what each achieves alone."""

    def seconds(running: Cluster, count: int) -> float:
        flags = (*_steady(count), "--block-rows", 2048, "--scheduler", running.address)
        bigconn("fit", problem, fit := context.fresh("fit"), *flags)
        return float(np.median(np.diff([event["seconds"] for event in iterations(fit)])[-7:]))

    problem = context.synthetic(20_000 if context.quick else 65_536, 50)
    runs: dict[str, list[float]] = defaultdict(list)
    for _ in range(3):
        with cluster(1, context.fresh("scratch")) as running:
            runs["fast alone"].append(seconds(running, 14))
            with _held_to(0.25, running.workers[0]):
                runs["slow alone"].append(seconds(running, 3))
        with cluster(2, context.fresh("scratch")) as running, _held_to(0.25, running.workers[0]):
            runs["together"].append(seconds(running, 14))
        runs["summed speed"].append(1 / (1 / runs["fast alone"][-1] + 1 / runs["slow alone"][-1]))
    return _ratios(runs, ("together", "summed speed"))


def slow_store(context: Context) -> dict[str, Any]:
    """Problem and fit on an S3 server that adds 20 ms to a request. An iteration is the mean."""
    import s3fs

    port, log, problem = free_port(), context.work / "requests.log", context.whole_brain()
    variables = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ENDPOINT_URL_S3": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": "benchmark",
        "AWS_SECRET_ACCESS_KEY": "benchmark",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "no_proxy": "127.0.0.1",
    }
    runs: dict[str, list[float]] = {}
    requests: list[str] = []
    log.unlink(missing_ok=True)
    with mock.patch.dict(os.environ, variables), daemon("-m", "slow_s3", port, 0.02, log):
        wait_until(lambda: accepts(port))
        store = s3fs.S3FileSystem(skip_instance_cache=True, use_listings_cache=False)
        store.mkdir("bench")
        store.put(str(problem), "bench/problem", recursive=True)
        for _ in range(2):
            for holdings, flags in (("memory", _WORKERS), ("scratch", _SCRATCH)):
                for where, paths in (
                    ("local", (problem, context.fresh("fit"))),
                    ("S3", ("s3://bench/problem", "s3://bench/fit")),
                ):
                    bigconn("fit", *paths, *_steady(8), *flags, "--overwrite")
                    seconds = open_fit(paths[1]).history["seconds"]
                    runs.setdefault(f"{holdings}, {where}", []).append(np.diff(seconds).mean())
                store.get_file("bench/fit/progress.jsonl", context.work / "progress.jsonl")
                start, *_, stop = (event["time"] for event in iterations(context.work))
                lines = (line.split(maxsplit=1) for line in log.read_text().splitlines())
                requests += [what for when, what in lines if start < float(when) < stop - 0.1]
    housekeeping = (".beat", "progress.jsonl")
    return _ratios(runs, *((f"{h}, S3", f"{h}, local") for h in ("memory", "scratch"))) | {
        "requests_while_iterating": len(requests),
        "of_those_for_data_or_factors": sum(not each.endswith(housekeeping) for each in requests),
    }


def _preempted(context: Context, fate: str) -> dict[str, Any]:
    problem, fit = context.synthetic(20_000, 20), context.fresh("fit")
    with cluster(2, context.fresh("scratch")) as running:
        running.client.close()  # it would complain of a lost scheduler
        flags = ["--rank=64", "--lambda=10", "--levels=1", "--tol=0", "--checkpoint-every=2"]
        command = [*BIGCONN, "fit", problem, fit, *flags, "--scheduler", running.address]
        driver = subprocess.Popen(command, stderr=subprocess.DEVNULL)
        wait_until(lambda: _logged(fit, "checkpoint"))
        time.sleep(1)
        others = running.workers + [running.scheduler] * ("scheduler" in fate)
        began = time.time()
        driver.terminate()
        for process in others * (fate != "workers live"):
            process.send_signal(signal.SIGSTOP if "freeze" in fate else signal.SIGTERM)
        status, seconds = driver.wait(), time.time() - began
    log = iterations(fit)
    lost = log[-1]["seconds"] - log[open_fit(fit).iteration]["seconds"]
    return {"status": status, "seconds_to_exit": seconds, "seconds_lost": lost}


def _logged(fit: Path, event: str) -> bool:
    log = fit / "progress.jsonl"
    return log.exists() and f'"{event}"' in log.read_text()


def preemption(context: Context) -> dict[str, Any]:
    """SIGTERM to the driver a second after a checkpoint, and at once to the others."""
    fates = ["workers live", "workers die", "workers and scheduler die", "workers freeze"]
    return {fate: _preempted(context, fate) for fate in [*fates, "workers and scheduler freeze"]}
