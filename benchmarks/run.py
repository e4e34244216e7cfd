"""The speed and memory suite. It needs Linux, and the machine to itself."""

from pathlib import Path
from typing import Any

import automatic
import brain
import classes
import finish
import memory
import models
import neurons
import numpy as np
import overhead
import rehearsal
import reliability
import scale
import speed
from harness import run_cases
from matplotlib.figure import Figure


def draw(results: dict[str, Any], folder: Path) -> None:
    figure = Figure(figsize=(9, 6.4), layout="constrained")
    peaks, seconds, flat, levels = figure.subplots(2, 2).flat
    if runs := results.get("growth", {}).get("series"):
        voxels = [run["voxels"] / 1e3 for run in runs]
        for color, name, label in (
            ("C0", "peak_memory", "worker"),
            ("C1", "driver_memory", "driver"),
        ):
            peaks.plot(voxels, [run[name] / 1e6 for run in runs], f"{color}o-", label=label)
            planned = [run["plan"][name] / 1e6 for run in runs]
            peaks.plot(voxels, planned, f"{color}:", label=f"{label}, planned")
        name = "seconds_per_iteration"
        seconds.plot(voxels, [run[name] for run in runs], "o-", label="measured")
        seconds.plot(voxels, [run["plan"][name] for run in runs], "C0:", label="planned")
        peaks.set(title="Peak memory", xlabel="thousands of voxels", ylabel="MB", ylim=0)
        seconds.set(title="An iteration", xlabel="thousands of voxels", ylabel="seconds", ylim=0)
    if series := dict(results.get("long_run", {}).get("series", {})):
        iteration = series.pop("iteration")
        for name, values in series.items():
            flat.plot(iteration, np.divide(values, 1e6), label=name)
        flat.set(title="A long run", xlabel="iteration", ylabel="MB", ylim=0)
    if case := results.get("coarse_to_fine"):
        for name, points in case["series"].items():
            levels.plot(*np.transpose(points), label=name)
        span = (0.95 * case["objective"], 1.3 * case["objective"])
        levels.set(title="Isocortex, rank 64", xlabel="seconds", ylabel="objective", ylim=span)
    for axes in figure.axes:
        if axes.lines:
            below = {"loc": "lower center", "ncols": 2} if axes is peaks else {}
            axes.legend(frameon=False, fontsize="small", **below)
    figure.savefig(folder / "benchmarks.png", dpi=90)


if __name__ == "__main__":
    CASES = [
        speed.visual34,
        models.automatic,
        brain.automatic_by_region,
        automatic.allen_sized,
        neurons.neurons_at_scale,
        neurons.neurons_on_workers,
        memory.memory_limits,
        classes.classes_cost,
        reliability.whole_brain_answers,
        speed.compiled_loops,
        finish.real_brain,
        speed.coarse_to_fine,
        speed.chunk_reads,
        scale.whole_brain,
        scale.divisions,
        scale.growth,
        scale.two_workers,
        scale.rank_10000,
        scale.long_run,
        overhead.workers_whole_brain,
        overhead.workers_visual34,
        overhead.uneven_workers,
        overhead.slow_store,
        overhead.preemption,
        rehearsal.rehearsal,
        rehearsal.projection,
        scale.full_size_to_its_stop,
    ]
    run_cases("performance", CASES, [scale.growth, scale.long_run, rehearsal.projection], draw)
