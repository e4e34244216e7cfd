"""What the benchmarks share: running a command while watching it, and the machine's GEMM rate."""

import argparse
import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from bigconn.resources import gemm_rate

BIGCONN = [sys.executable, "-m", "bigconn"]
_SECONDS_BETWEEN_PAUSES = 20


def machine() -> str:
    """The processor and its widest vectors, since one name covers several generations."""
    text = Path("/proc/cpuinfo").read_text()
    names = [line.split(":")[1].strip() for line in text.splitlines() if "model name" in line]
    widest = [name for flag, name in (("avx512f", "AVX-512"), ("avx2", "AVX2")) if flag in text]
    return " with ".join([names[0] if names else platform.machine(), *widest[:1]])


def sgemm_rate(cores: int = 2, timings: int = 7) -> float:
    """The median of some timings of a large product. A shared machine's rate drifts."""
    with threadpool_limits(cores, "blas"):
        return float(np.median([gemm_rate(size=2500, repeats=2) for _ in range(timings)]))


def bigconn(*words: object) -> str:
    done = subprocess.run([*BIGCONN, *map(str, words)], capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return done.stdout


def events(fit: Path, kind: str) -> list[dict[str, Any]]:
    """From a fit's progress log."""
    lines = (fit / "progress.jsonl").read_text().splitlines()
    return [event for event in map(json.loads, lines) if event["event"] == kind]


def iterations(fit: Path, level: int | None = 0) -> list[dict[str, Any]]:
    return [event for event in events(fit, "iteration") if level in (None, event["level"])]


def seconds_per_iteration(fit: Path) -> float:
    return float(np.median(np.diff([event["seconds"] for event in iterations(fit)])))


def to_goal(fit: Path, goal: float, began: float, rate: float) -> dict[str, float]:
    """What a fit took to reach an objective. `rate` is SGEMM's."""
    passed = next(event for event in iterations(fit) if event["objective"] <= goal)
    return {
        "sgemm_gflops": rate / 1e9,
        "seconds_to_goal": passed["time"] - began,
        "sgemm_tflop_to_goal": (passed["time"] - began) * rate / 1e12,
        "fine_iterations_to_goal": passed["iteration"],
    }


def high_water_mark(pid: int) -> int:
    """The kernel's record of a process's peak resident memory: no sample can miss a spike."""
    for line in Path(f"/proc/{pid}/status").read_text().splitlines():
        if line.startswith("VmHWM"):
            return int(line.split()[1]) * 1024
    return 0


def disk_bytes(folder: Path) -> int:
    total = 0
    with suppress(OSError):
        for file in folder.rglob("*"):
            with suppress(OSError):
                total += file.stat().st_size
    return total


@dataclass
class Watched:
    began: float
    seconds: float = 0.0
    lines: list[tuple[float, str]] = field(default_factory=list)  # printed, so long after launch
    driver_peak: int = 0  # the scheduler of a local cluster lives in this process too
    worker_peaks: dict[int, int] = field(default_factory=dict)
    helper_peak: int = 0  # multiprocessing's resource tracker
    disk_peaks: dict[Path, int] = field(default_factory=dict)
    #: When the command was stopped, when it went on, and SGEMM's rate in between.
    pauses: list[tuple[float, float, float]] = field(default_factory=list)

    @property
    def output(self) -> str:
        return "".join(line for _, line in self.lines)

    def note_memory(self, process: psutil.Process, is_driver: bool) -> None:
        peak, pid = high_water_mark(process.pid), process.pid
        if is_driver:
            self.driver_peak = max(self.driver_peak, peak)
        elif "spawn_main" in (command := " ".join(process.cmdline())):
            self.worker_peaks[pid] = max(self.worker_peaks.get(pid, 0), peak)
        elif "resource_tracker" in command:
            self.helper_peak = max(self.helper_peak, peak)

    def running(self, start: float, stop: float) -> float:
        """Seconds between two times, without the pauses."""
        paused = sum(max(0, min(stop, end) - max(start, begin)) for begin, end, _ in self.pauses)
        return stop - start - paused

    def rate(self, start: float, stop: float) -> float | None:
        """SGEMM's mean rate between two times, if it was timed often enough."""
        rates = [rate for begin, _, rate in self.pauses if start <= begin < stop]
        return float(np.mean(rates)) if len(rates) > 2 else None


def _sgemm_in_a_pause(processes: list[psutil.Process], cores: int) -> tuple[float, float, float]:
    began = time.time()
    with ExitStack() as stack:
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.suspend()
                stack.callback(_resume, process)
        rate = sgemm_rate(cores, timings=1)
    return began, time.time(), rate


def _resume(process: psutil.Process) -> None:
    with suppress(psutil.NoSuchProcess):
        process.resume()


def watch(
    *words: object,
    disks: tuple[Path, ...] = (),
    each_second: Callable[[int], None] | None = None,
    sgemm_cores: int = 0,
) -> Watched:
    """Run `bigconn`, and follow the memory of every process that it starts.

    With `sgemm_cores` those processes are paused now and then, for a timing of SGEMM.
    """
    with tempfile.NamedTemporaryFile("w") as output, open(output.name) as printed:
        seen = Watched(time.time())
        driver = psutil.Popen([*BIGCONN, *map(str, words)], stdout=output, stderr=output)
        ticks = 0
        processes: list[psutil.Process] = []
        while driver.poll() is None:
            if ticks < 40 or ticks % 4 == 0:  # looking for them takes time from the command
                with suppress(psutil.Error, OSError):
                    processes = [driver, *driver.children(recursive=True)]
            for process in processes:
                with suppress(psutil.Error, OSError):
                    seen.note_memory(process, process is driver)
            resumed = seen.pauses[-1][1] if seen.pauses else seen.began
            if sgemm_cores and time.time() - resumed > _SECONDS_BETWEEN_PAUSES:
                seen.pauses.append(_sgemm_in_a_pause(processes, sgemm_cores))
            for disk in disks if ticks % 12 == 0 else ():
                seen.disk_peaks[disk] = max(seen.disk_peaks.get(disk, 0), disk_bytes(disk))
            if each_second and ticks % 4 == 0:
                each_second(driver.pid)
            ticks += 1
            seen.lines += [(time.time() - seen.began, line) for line in printed]
            with suppress(psutil.Error, OSError):
                for _ in range(10):  # a short fit's peak comes in its last tenth of a second
                    with suppress(psutil.TimeoutExpired):
                        driver.wait(0.025)
                    seen.note_memory(driver, True)
        seen.seconds = seen.running(seen.began, time.time())
        seen.lines += [(seen.seconds, line) for line in printed]
    if driver.returncode:
        sys.exit(seen.output)
    return seen


@dataclass(frozen=True)
class Context:
    """What a case gets."""

    work: Path
    data: Path
    quick: bool
    figures: Path

    def fresh(self, name: str) -> Path:
        shutil.rmtree(self.work / name, ignore_errors=True)
        return self.work / name

    def problem(self, name: str, *words: object) -> Path:
        """A problem made by `bigconn WORDS PROBLEM`, kept for later cases."""
        if not (path := self.work / f"{name}.zarr").exists():
            bigconn(*words, path)
        return path

    def synthetic(self, voxels: int, injections: int) -> Path:
        flags = ("--voxels", voxels, "--injections", injections)
        return self.problem(f"synth-{voxels}-{injections}", "synth", *flags)

    def visual34(self) -> Path:
        folder = self.data / "visual_cortex"
        if (folder / "visual34.npz").exists():
            return self.problem("visual34", "import", folder / "visual34.npz")
        areas = ("--source-regions", "VISal,VISam,VISl,VISp,VISpl,VISpm")
        flags = ("--atlas", self.data / "allen_cache", *areas)
        return self.problem("visual34", "import", folder / "injections_ipsi_sdk_new.vti", *flags)

    def whole_brain(self) -> Path:
        flags = ("--source-regions", "Isocortex")
        return self.problem("whole-brain", "import", *flags, self.data / "whole_brain")

    def isocortex(self) -> Path:
        regions = ("--source-regions", "Isocortex", "--target-regions", "Isocortex")
        flags = (*regions, "--target-hemisphere", "ipsi")
        return self.problem("isocortex", "import", *flags, self.data / "whole_brain")


def run_cases(
    suite: str,
    cases: list[Callable[[Context], dict[str, Any]]],
    quick: list[Callable[[Context], dict[str, Any]]],
    draw: Callable[[dict[str, Any], Path], None] | None = None,
) -> None:
    """The command line of a suite."""
    root, names = Path(__file__).parents[1], {case.__name__: case for case in cases}
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    add = parser.add_argument
    add("cases", nargs="*", metavar="CASE", help=f"default: all of {', '.join(names)}")
    add("--quick", action="store_true", help="small sizes, no real data; leaves the docs alone")
    add("--data", type=Path, default=os.environ.get("BIGCONN_DATA", root.parent / "shared/data"))
    add("--work", type=Path, default="benchmark-work", help="for problems and fits")
    args = parser.parse_args()
    if unknown := set(args.cases) - set(names):
        parser.error(f"no case {', '.join(unknown)}; choose from {', '.join(names)}")
    args.work.mkdir(parents=True, exist_ok=True)
    figures = args.work if args.quick else root / "docs/images"
    results = (args.work if args.quick else root / "benchmarks/results") / f"{suite}.json"
    context = Context(args.work.resolve(), args.data.resolve(), args.quick, figures)
    for case in [names[name] for name in args.cases] or (quick if args.quick else cases):
        _record(results, case.__name__, case(context))
    if draw:
        draw(json.loads(results.read_text()), figures)


def _record(results: Path, name: str, values: dict[str, Any]) -> None:
    """Print a case's figures, and keep them in a JSON file with the processor that gave them."""
    known = json.loads(results.read_text()) if results.exists() else {}
    results.parent.mkdir(parents=True, exist_ok=True)
    values = json.loads(json.dumps(values), parse_float=lambda text: float(f"{float(text):.7g}"))
    machines = known.get("machines", {}) | {name: machine()}
    results.write_text(json.dumps(known | {"machines": machines, name: values}, indent=1) + "\n")
    brief = {key: value for key, value in values.items() if key != "series"}
    print(name, json.dumps(brief), flush=True)
