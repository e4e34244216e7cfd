"""Cases about memory and size, on Dask workers."""

import json
import time
from dataclasses import asdict
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from harness import (
    Context,
    bigconn,
    disk_bytes,
    events,
    iterations,
    sgemm_rate,
    watch,
)

from bigconn import open_fit, open_problem, true_factors
from bigconn.executors.dask.clients import local_client
from bigconn.geometry.order import cell_rows
from bigconn.jobs.deployment import Deployment
from bigconn.jobs.iterative.planner import Planner
from bigconn.jobs.pace import solver_slowness
from bigconn.models.anatomy import Divisions, divisions_in
from bigconn.solver.shapes import shapes_in


def _fit(
    context: Context,
    problem: Path,
    sizing: tuple[object, ...],
    *flags: object,
    plan: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """Fit, and set what was measured beside the plan. Peaks above the plan's end the run."""
    sizing = (*sizing, "--lambda", 1e5)  # without it, the plan is also that of a search
    plan = plan or json.loads(bigconn("plan", problem, *sizing, "--json"))
    rate, fit = sgemm_rate(plan["workers"]), context.fresh("fit")
    scratch = context.fresh("scratch")
    words = ("fit", problem, fit, *sizing, "--scratch", scratch, *flags)
    seen = watch(*words, disks=(fit, scratch), sgemm_cores=plan["workers"])
    around, log = (rate + sgemm_rate(plan["workers"])) / 2, iterations(fit)
    times, count = [event["time"] for event in log], log[-1]["iteration"]
    overall = seen.rate(seen.began, time.time()) or around
    rate = seen.rate(times[0], times[-1]) or overall

    def saving(event: dict[str, Any]) -> float:
        return seen.running(event["time"] - event["seconds"], event["time"])

    # The first checkpoint comes after a minute, so it weighs on a short run as on no real one.
    saves = [e for e in events(fit, "checkpoint") if times[0] <= e["time"] < times[-1]]
    span = seen.running(times[0], times[-1])
    each = (span - sum(map(saving, saves))) / count
    found = {
        "seconds": seen.seconds,
        "outcome": seen.output.splitlines()[-1],
        "iterations_by_level": np.bincount(
            [e["level"] for e in iterations(fit, None) if e["iteration"]]
        ).tolist(),
        "objective": log[-1]["objective"],
        "evidence": str(open_fit(fit).evidence),
        "seconds_per_iteration": each,
        "iteration_seconds": [seen.running(*pair) for pair in pairwise(times)],
        "sgemm_tflop": seen.seconds * overall / 1e12,
        "sgemm_gflops": rate / 1e9,
        "sgemm_gflops_overall": overall / 1e9,
        "sgemm_gflops_around": around / 1e9,
        "efficiency": plan["flops"] / each / rate,
        "efficiency_with_checkpoints": plan["flops"] * count / span / rate,
        "peak_memory": max(seen.worker_peaks.values()),
        "driver_memory": seen.driver_peak,
        "helper_memory": seen.helper_peak,
        "disk": seen.disk_peaks[fit],
        "scratch": seen.disk_peaks[scratch] / plan["workers"],
        "checkpoint_seconds": saving(events(fit, "checkpoint")[-1]),
        "workers_restarted": len(seen.worker_peaks) - plan["workers"],
        "plan": plan,
    }
    for name in ("peak_memory", "driver_memory", "disk", "scratch"):
        if found[name] > plan[name]:
            raise SystemExit(f"{name} exceeded the plan: {json.dumps(found)}")
    return found


def _iterations(count: int) -> tuple[object, ...]:
    return ("--levels", 1, "--tol", 0, "--max-iter", count)


# Too small to hold any of `growth`'s problems.
_SMALL_WORKERS = ("--workers", 2, "--memory-limit", "500MB")
TWO_WORKERS = ("--workers", 2, "--memory-limit", "1GB")


def whole_brain(context: Context) -> dict[str, Any]:
    problem = context.fresh("whole-brain.zarr")
    seen = watch("import", context.data / "whole_brain", problem, "--source-regions", "Isocortex")
    found = _fit(context, problem, ("--rank", 128, *TWO_WORKERS))
    return {"import_seconds": seen.seconds, "import_memory": seen.driver_peak, **found}


def _full_size_problem(context: Context) -> Path:
    flags = ("--atlas", context.data / "allen_cache", "--injections", 428, "--truth", "lifelike")
    return context.problem("allen-428", "synth", *flags)


def divisions(context: Context) -> dict[str, Any]:
    """An iteration with the columns in divisions, and with the same number in one block.

    The first iteration has no momentum, and the first two make their scratch files. So the third
    and those after it are timed. Divisions run before and after, as the machine's speed drifts.
    """
    problem, sizing = _full_size_problem(context), ("--rank", 1000, *TWO_WORKERS)
    opened, hosts = open_problem(problem), Deployment(2, None, "1GB").imagined_hosts()
    groups = Divisions.of(opened, divisions_in(opened, {}), None)
    planner = Planner(opened, 1000, "float32", divisions=shapes_in(groups, groups.ranks(1000)))
    plan = asdict(planner.assign(hosts).plan)
    plan["seconds_per_iteration"] *= solver_slowness(hosts, patient=True)
    rarely = ("--checkpoint-every", 3600)
    # The local term, the gains and the dose law only change the data that the solver is given.
    model = ("--model", "extended", "--local", "off", "--gains", 0, "--dose-exponent", 1)
    in_divisions = partial(
        _fit, context, problem, sizing, *model, *rarely, *_iterations(7), plan=plan
    )
    runs = {
        "divided_before": in_divisions(),
        "dense": _fit(context, problem, sizing, *rarely, *_iterations(6)),
        "divided_after": in_divisions(),
    }
    for run in runs.values():
        run["steady_seconds"] = np.mean(run["iteration_seconds"][2:])
        run["steady_sgemm_tflop"] = run["steady_seconds"] * run["sgemm_gflops"] / 1e3
        run["plan_over_measured"] = run["plan"]["seconds_per_iteration"] / run["steady_seconds"]

    def ratio(name: str) -> float:
        before, dense, after = (run[name] for run in runs.values())
        return (before + after) / 2 / dense

    return {"ratio": ratio("steady_seconds"), "ratio_in_sgemm": ratio("steady_sgemm_tflop"), **runs}


def full_size_to_its_stop(context: Context) -> dict[str, Any]:
    """λ = 1e5 smooths this problem over about one voxel."""
    problem = _full_size_problem(context)
    found = _fit(context, problem, ("--rank", 1000, *TWO_WORKERS))
    fitted, true = open_fit(context.work / "fit").factors(), true_factors(problem)

    def inner(first: tuple[np.ndarray, ...], second: tuple[np.ndarray, ...]) -> float:
        return np.vdot(*((a.T @ b).astype(float) for a, b in zip(first, second, strict=True)))

    error = np.sqrt(1 + (inner(fitted, fitted) - 2 * inner(fitted, true)) / inner(true, true))
    return {"error_against_truth": error, **_of_the_truth(problem, *true), **found}


def _of_the_truth(problem: Path, U: np.ndarray, V: np.ndarray) -> dict[str, float]:
    """The true W's objective at λ = 1e5, and how much of that W the data do not show."""
    arrays = open_problem(problem).arrays()
    X, Y, observed = (arrays[name] for name in ("X", "Y", "observed"))

    def grams(F: np.ndarray, L: Any) -> list[np.ndarray]:
        LF = L @ (F := F.astype(float))
        return [F.T @ F, F.T @ LF, LF.T @ LF]

    pairs = zip((1, 2, 1), grams(U, arrays["Ly"]), grams(V, arrays["Lx"])[::-1], strict=True)
    penalty = 1e5 * X.shape[1] / len(X) * sum(count * np.vdot(A, B) for count, A, B in pairs)
    signal = U @ (V.T @ X)
    squares = signal**2
    return {
        "true_objective": np.sum(observed * (signal - Y) ** 2, dtype=float) + penalty,
        "source_never_injected": np.mean(~X.any(axis=1)),
        "signal_masked": squares[~observed].sum(dtype=float) / squares.sum(dtype=float),
    }


def growth(context: Context) -> dict[str, Any]:
    common = ("--rank", 32 if context.quick else 256, *_SMALL_WORKERS)
    # A k-d cell of the smallest problem and not of the largest, whose halos are worse for it.
    sizing = (*common, "--block-rows", 2816)
    sizes = [6000] if context.quick else [45_000, 90_000, 180_000, 450_000]
    runs = [
        {"voxels": n, **_fit(context, context.synthetic(n, 50), sizing, *_iterations(5))}
        for n in sizes
    ]
    names = ("peak_memory", "driver_memory", "seconds_per_iteration")
    found = {f"{name}_ratio": runs[-1][name] / runs[0][name] for name in names}
    # The largest again, in blocks that are cells of its own tree, as a plan's always are.
    cells = (*common, "--block-rows", cell_rows(sizes[-1], 4096))
    aligned = _fit(context, context.synthetic(sizes[-1], 50), cells, *_iterations(5))
    found |= {f"aligned_{name}_ratio": aligned[name] / runs[0][name] for name in names}
    return found | {"series": runs}


def two_workers(context: Context) -> dict[str, Any]:
    problem, sizing = context.synthetic(90_000, 50), ("--rank", 1000, "--memory-limit", "1GB")
    one, two = (
        _fit(context, problem, (*sizing, "--workers", n), *_iterations(2))["seconds_per_iteration"]
        for n in (1, 2)
    )
    return {"one_worker_seconds": one, "two_workers_seconds": two, "speedup": one / two}


def rank_10000(context: Context) -> dict[str, Any]:
    sizing = ("--rank", 10_000, "--workers", 2, "--memory-limit", "11GB")
    return {"voxels": 24_000} | _fit(
        context, context.synthetic(24_000, 50), sizing, *_iterations(1)
    )


def long_run(context: Context) -> dict[str, Any]:
    """On a cluster set up as `--workers` does it, but with the scheduler in this process."""
    problem, fit, samples = context.synthetic(4000, 20), context.fresh("fit"), []
    flags = ("--rank", 16, "--lambda", 10, "--block-rows", 1000, "--checkpoint-every", 5)
    with local_client(2, 1, 10**9) as client:
        cluster = client.cluster
        pids = {"scheduler": psutil.Process().pid}
        pids |= {f"worker {name}": nanny.pid for name, nanny in cluster.workers.items()}

        def sample(driver: int) -> None:
            processes = (pids | {"driver": driver}).items()
            try:
                memory = {name: psutil.Process(pid).memory_info().rss for name, pid in processes}
            except psutil.NoSuchProcess:
                return
            samples.append({"time": time.time(), "disk": disk_bytes(fit), **memory})

        length = _iterations(300 if context.quick else 8000)
        address = ("--scheduler", cluster.scheduler_address)
        watch("fit", problem, fit, *flags, *length, *address, each_second=sample)
    log = iterations(fit)
    samples = [each for each in samples if log[0]["time"] < each["time"] < log[-1]["time"]]
    series = {name: [each[name] for each in samples] for name in samples[0]}
    at = np.interp(series.pop("time"), [e["time"] for e in log], range(len(log))).round()
    quarter = max(len(at) // 4, 1)
    return {
        "iterations": log[-1]["iteration"],
        "last_quarter_over_second": {
            name: np.median(values[-quarter:]) / np.median(values[quarter : 2 * quarter])
            for name, values in series.items()
        },
        "series": {
            name: values[::2] for name, values in ({"iteration": at.tolist()} | series).items()
        },
    }
