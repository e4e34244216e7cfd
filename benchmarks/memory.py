"""Fits under the lowest `--memory-limit` that they accept, and the peaks that they then reach."""

import csv
import re
import subprocess
from pathlib import Path
from typing import Any

import numpy as np
from automatic import allen_problem
from harness import BIGCONN, Context, watch
from neurons import neuron_problem

_SITE_COLUMNS = ("ap_um", "dv_um")


def _table(context: Context, name: str, copies: int = 1) -> Path:
    """With each row so many times, a little moved and with noise, at 200 µm."""
    path, flags = context.data / f"tables/{name}.csv", ["--atlas", context.data / "allen_cache"]
    if copies > 1:
        with open(path, newline="") as file:
            rows, rng = list(csv.DictReader(file)), np.random.default_rng(0)
        with open(path := context.work / f"{name}-{copies}.csv", "w", newline="") as file:
            (writer := csv.DictWriter(file, rows[0])).writeheader()
            for number, row in enumerate(rows * copies):
                moved = {key: float(row[key]) + 100 * rng.integers(-1, 2) for key in _SITE_COLUMNS}
                regions = (key for key in row if key.endswith(("_ipsi", "_contra")))
                noisy = {key: float(row[key]) * rng.lognormal(0, 0.2) for key in regions}
                writer.writerow(row | moved | noisy | {"id": number})
        flags += ["--resolution", 200]
    return context.problem(f"{name}-{copies}", "import", *flags, path)


def _at_its_least(context: Context, problem: Path, *flags: object) -> dict[str, Any]:
    """Each refusal names a limit, and a later step may need more than the one that refused."""
    limit = 20
    while True:
        words = ["plan", problem, *flags, "--memory-limit", f"{limit}MB"]
        refusal = subprocess.run([*BIGCONN, *map(str, words)], capture_output=True, text=True)
        if not refusal.returncode:
            break
        limit = int(re.findall(r"--memory-limit (\d+)MB", refusal.stderr)[0])
    peak = watch("fit", problem, context.fresh("fit"), *words[2:]).driver_peak
    return {"limit": limit * 10**6, "peak": peak, "ratio": limit * 10**6 / peak}


def memory_limits(context: Context) -> dict[str, Any]:
    large, visual34 = _table(context, "wild_type", 10), context.visual34()
    fits = {
        "table, automatic": [_table(context, "wild_type")],
        "table, classes": [_table(context, "cre_lines"), "--classes=line", "--smoothing=400um"],
        "3,730 rows, direct": [large, "--smoothing=400um"],
        "3,730 rows, kernel": [large, "--sigma=400um"],
        "2,910 rows in one division": [_table(context, "cre_lines", 10), "--smoothing=400um"],
        "visual34, direct": [visual34, "--method=direct"],
        "visual34, iterative": [visual34, "--rank=40", "--lambda=1e5"],
        "isocortex, automatic": [context.whole_brain()],
        "428 injections, automatic": [allen_problem(context, 428)],
        "10,000 neurons, automatic": [neuron_problem(context, 10_000)],
    }
    return {name: _at_its_least(context, *words) for name, words in fits.items()}
