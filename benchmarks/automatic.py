"""The automatic fit of a whole brain of the Allen atlas's size, from launch to exit."""

import re
from pathlib import Path
from typing import Any

from harness import Context, disk_bytes, sgemm_rate, watch

from bigconn import open_fit, open_problem, plan
from bigconn.models.request import keywords_of
from bigconn.results.measures import fit_squares

_LEFT = re.compile(r"about (\d+) (s|minutes|hours) left")
_SECONDS = {"s": 1, "minutes": 60, "hours": 3600}
# The first line of each stage that follows the search.
_STAGES = {"divisions": "Fitting division", "targets": "Fitting the targets"}


def allen_problem(context: Context, injections: int) -> Path:
    flags = ("--atlas", context.data / "allen_cache", "--injections", injections)
    return context.problem(f"allen-{injections}", "synth", *flags, "--truth", "lifelike")


def timed(context: Context, problem: Path, *more: object, limit: str = "8GB") -> dict[str, Any]:
    rate, planned, path = sgemm_rate(), plan(problem, memory_limit=limit), context.fresh("fit")
    seen = watch("fit", problem, path, "--memory-limit", limit, *more)
    rate, result = (rate + sgemm_rate()) / 2, open_fit(path)
    totals = [
        (when, (when + int(found[1]) * _SECONDS[found[2]]) / seen.seconds)
        for when, line in seen.lines
        if (found := _LEFT.search(line))
    ]
    search = seen.seconds - result.history["seconds"][-1]
    return {
        "seconds": seen.seconds,
        "sgemm_gflops": rate / 1e9,
        "sgemm_tflop": seen.seconds * rate / 1e12,
        "stop_reason": result.stop_reason,
        "peak_memory": seen.driver_peak,
        "bytes": disk_bytes(path),
        "plan": {name: getattr(planned, name) for name in ("seconds", "peak_memory", "disk")},
        "estimates_over_measured": [f(ratio for _, ratio in totals) for f in (min, max)],
        "search_ends": max(when for when, line in seen.lines if line.startswith("Chose")),
        "first_part_done": {
            name: min(when for when, line in seen.lines if line.startswith(words))
            for name, words in _STAGES.items()
        },
        "fit_seconds": seen.seconds - search,
        "chosen": keywords_of(result.settings) | {"rank": result.settings.rank},
    }


def _held_out(context: Context, problem: Path) -> dict[str, Any]:
    """A fit without every fifth injection, scored on those and on all the targets."""
    opened = open_problem(problem)
    held = list(range(0, opened.k, 5))
    ids = ",".join(opened.injections[column] for column in held)
    watch(
        "fit", problem, path := context.fresh("fit"), "--memory-limit", "8GB", "--exclude-ids", ids
    )
    return fit_squares(opened, open_fit(path)).errors(held)


def allen_sized(context: Context) -> dict[str, Any]:
    small, large = (timed(context, allen_problem(context, count)) for count in (428, 3000))
    return {
        "428": small | {"held_out": _held_out(context, allen_problem(context, 428))},
        "3000": large,
        "ratio": large["seconds"] / small["seconds"],
    }
