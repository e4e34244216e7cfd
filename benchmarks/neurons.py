"""Single neurons: what they add to tracer, and how a fit of many grows and spreads."""

import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from automatic import timed
from brain import with_measured_sites
from harness import BIGCONN, Context, bigconn, disk_bytes, events, sgemm_rate, watch
from models import chosen_settings

from bigconn import Problem, cross_validate, open_fit, open_problem, plan
from bigconn.models.prediction import with_doses
from bigconn.models.request import estimator_for
from bigconn.results.fit import stored_fit
from bigconn.results.measures import MEASURES, OF_NEURONS, Squares, squares
from bigconn.store.problem import stored_problem

_LIMIT = "3GB"
_BANDS = (0.001, 0.01, 0.1)  # of a neuron's predicted share


def neuron_problem(context: Context, count: int) -> Path:
    flags = ("--atlas", context.data / "allen_cache", "--neurons", count)
    return context.problem(f"neurons-{count}", "synth", *flags)


def neurons_at_scale(context: Context) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for count in (1000, 10_000, 50_000):
        path = neuron_problem(context, count)
        found[str(count)] = {
            "nonzeros": stored_problem(open_problem(path)).axons.nnz,
            "problem_bytes": disk_bytes(path),
        }
        if count <= 10_000:
            found[str(count)] |= timed(context, path, limit=_LIMIT)
            found[str(count)]["held_out"] = open_fit(context.work / "fit").choice
    expected = plan(path, memory_limit="20GB")
    found[str(count)]["plan"] = {
        n: getattr(expected, n) for n in ("seconds", "peak_memory", "disk")
    }
    return found


def neurons_on_workers(context: Context) -> dict[str, Any]:
    problem, found, factors = neuron_problem(context, 10_000), {}, []

    def words(workers: int) -> list[object]:
        flags = ("--workers", workers, "--threads", 1, "--memory-limit", _LIMIT)
        return ["fit", problem, context.work / "fit", *flags]

    def note_factors() -> None:
        factors.append([each.checksums for each in stored_fit(open_fit(path)).solved()])

    for workers in (1, 2):
        rate, path = sgemm_rate(), context.fresh("fit")
        seen = watch(*words(workers))
        ends = {each["stage"]: each["time"] - seen.began for each in events(path, "task")}
        found[str(workers)] = {
            "seconds": seen.seconds,
            "sgemm_gflops": (rate + sgemm_rate()) / 2e9,
            "stages_end": ends,
            "worker_peak": max(seen.worker_peaks.values()),
            "driver_peak": seen.driver_peak,
        }
        note_factors()

    path = context.fresh("fit")
    driver = psutil.Popen([*BIGCONN, *map(str, words(2))])
    _await(path, "divisions", 3)
    next(p for p in driver.children() if "spawn_main" in " ".join(p.cmdline())).kill()
    _await(path, "targets", 100)
    for process in [driver, *driver.children(recursive=True)]:
        with suppress(psutil.NoSuchProcess):
            process.kill()
    driver.wait()
    found["resumed_seconds"] = watch(*words(2)).seconds
    note_factors()
    ratio = found["1"]["seconds"] / found["2"]["seconds"]
    return found | {"ratio": ratio, "identical": factors[0] == factors[1] == factors[2]}


def _await(fit: Path, stage: str, count: int) -> None:
    while True:
        time.sleep(0.5)
        with suppress(FileNotFoundError, ValueError):  # a line may be half written
            if sum(each["stage"] == stage for each in events(fit, "task")) >= count:
                return


def merged_cv(context: Context) -> dict[str, Any]:
    """The wild-type table and MouseLight, together and each alone, on the table's regions."""
    flags = ("--atlas", context.data / "allen_cache", context.data / "neurons/mouselight.zip")
    began = time.time()
    bigconn("import", *flags, neurons := context.fresh("mouselight.zarr"))
    seconds = time.time() - began
    bigconn("merge", with_measured_sites(context).path, neurons, context.fresh("merged.zarr"))
    problem = open_problem(context.work / "merged.zarr")

    def nested(columns: list[int] | None, *models: str) -> dict[str, Any]:
        folder = context.work / f"cv-{problem.identity[:12]}"
        return cross_validate(problem, models=models, injections=columns, directory=folder)

    def measures(errors: dict[str, Any], prefix: str = "") -> dict[str, float]:
        return {name: errors[prefix + name] for name in MEASURES}

    both = nested(None, "extended", "kernel")
    alone = {kind: nested(own, "extended")["extended"] for kind, own in problem.kinds.items()}
    folds, held = alone["neurons"]["folds"], problem.kinds["neurons"]
    usual = chosen_settings(alone["tracer"]["folds"][0])
    of_tracer = _squares(problem, usual, problem.kinds["tracer"], held)
    by_tracer = [of_tracer.errors(fold["held_out"]) for fold in folds]
    return {
        "import_seconds": seconds,
        "neurons": len(held),
        "held_out_neurons": {
            "merged": measures(both["extended"], OF_NEURONS),
            "neurons": measures(alone["neurons"]),
            "tracer": {
                n: np.mean([e[n] for e in by_tracer]) for n in ("overlap", "log_correlation")
            },
            "kernel_at_its_best": measures(both["kernel"]["best"], OF_NEURONS),
        },
        "held_out_tracer": {
            "merged": measures(both["extended"]),
            "tracer": measures(alone["tracer"]),
        },
        "measured_over_predicted": _by_band(problem, both["extended"]["folds"]),
        "chosen": [chosen_settings(fold) for fold in both["extended"]["folds"]],
    }


def _squares(
    problem: Problem, settings: dict[str, Any], train: list[int], held: list[int]
) -> Squares:
    estimator = estimator_for(problem, {"model": "extended", "injections": train} | settings)
    fitted = estimator.calibrated(problem)
    linear = estimator.draft(problem, fitted, held)
    return squares(problem, with_doses(problem, fitted, linear, held), held)


def _by_band(problem: Problem, folds: list[dict[str, Any]]) -> list[float]:
    """The held-out neurons' mean share of a target over the predicted one, by that one's size."""
    sums = np.zeros((2, len(_BANDS) + 1))
    for fold in folds:
        train = sorted(set(range(problem.k)) - set(fold["held_out"]))
        held = sorted(set(fold["held_out"]) & set(problem.kinds["neurons"]))
        totals = _squares(problem, chosen_settings(fold), train, held).totals[:, :, held]
        shares = (totals / totals.sum(axis=1, keepdims=True).clip(1e-9)).reshape(2, -1)
        sums += [np.bincount(np.digitize(shares[0], _BANDS), each) for each in shares]
    return (sums[1] / sums[0]).tolist()
