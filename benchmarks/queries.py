"""Time, bytes read and peak memory of the queries on a fit, against plain reads of its factors.

    python benchmarks/queries.py FIT [--repeats N] [--region VISp]

Each measurement runs in a new process, which has imported bigconn and opened the fit before its
clock starts. The files are in the page cache, which is the hardest case for the ratios.
The report's page is then timed in Chromium, which needs Playwright.
"""

import argparse
import json
import logging
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

import bigconn
from bigconn.results.fit import stored_fit


def read(*arrays):
    """Every chunk in turn, checksummed and dropped: less work than holding the array."""
    for array in arrays:
        for _ in array.chunks():
            pass


def measure(case, path, region):
    logging.getLogger("bigconn").setLevel(logging.ERROR)
    open_connectome, export = bigconn.open_connectome, bigconn.export
    write_report = bigconn.write_report if case == "report" else None
    probe = bigconn.open_fit(path)
    voxel = probe.source.coords[len(probe.source) // 2]
    fit = bigconn.open_fit(path)  # with no table cached
    U, V = stored_fit(fit).factors()
    with tempfile.TemporaryDirectory() as scratch:
        work = {
            "read_U": lambda: read(U),
            "read_U_V": lambda: read(U, V),
            "anterograde": lambda: open_connectome(fit).anterograde(voxel=voxel),
            "table": lambda: open_connectome(fit).anterograde(region=region).by_region(),
            "retrograde": lambda: open_connectome(fit).retrograde(region=region).by_region(),
            "regional": lambda: open_connectome(fit).regional(),
            "export": lambda: export(fit, f"{scratch}/factors.npz"),
            "report": lambda: write_report(fit, f"{scratch}/report.html"),
        }[case]
        before, start = psutil.Process().io_counters().read_chars, time.perf_counter()
        work()
        seconds = time.perf_counter() - start
    return {
        "seconds": seconds,
        "bytes_read": psutil.Process().io_counters().read_chars - before,
        "peak_resident_bytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024,
    }


# From picking each seed of the menu until the frame after the one that shows its map.
_REDRAWS = """async () => {
    const [menu, times] = [document.getElementById("region"), []];
    const frame = () => new Promise(requestAnimationFrame);
    for (const option of [...menu.options].slice(1, 51)) {
        await frame();
        const start = performance.now();
        menu.value = option.value;
        menu.dispatchEvent(new Event("change"));
        await frame();
        await frame();
        times.push(performance.now() - start);
    }
    return times;
}"""


def page_figures(path):
    from playwright.sync_api import sync_playwright

    with tempfile.TemporaryDirectory() as scratch, sync_playwright() as playwright:
        file = Path(scratch, "report.html")
        bigconn.write_report(path, file)
        figures = {"bytes": file.stat().st_size}
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        for name, width in (("desktop", 1200), ("phone", 390)):
            page = browser.new_page(viewport={"width": width, "height": 900})
            start = time.perf_counter()
            page.goto(file.as_uri())
            page.wait_for_selector("#ranking table")
            opened, times = time.perf_counter() - start, page.evaluate(_REDRAWS)
            figures[name] = {
                "seconds_to_open": opened,
                "median_redraw_ms": statistics.median(times),
                "slowest_redraw_ms": max(times),
            }
            figures["reductions"] = page.inner_text("#reductions")
            page.close()
    return figures


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("fit")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--region", default="VISp", help="the seed of the table")
    parser.add_argument("--case", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.case:
        print(json.dumps(measure(args.case, args.fit, args.region)))
        return

    def once(case):
        command = [sys.executable, __file__, args.fit, "--region", args.region, "--case", case]
        return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)

    U, V = stored_fit(bigconn.open_fit(args.fit)).factors()
    read(U, V)
    cases = ("read_U", "anterograde", "table", "retrograde", "read_U_V", "regional")
    rounds = [{case: once(case) for case in cases} for _ in range(args.repeats)]
    results = {
        case: {key: statistics.median(each[case][key] for each in rounds) for key in first}
        for case, first in rounds[0].items()
    }
    results |= {"export": once("export"), "report": once("report"), "page": page_figures(args.fit)}
    for case, baseline in (("anterograde", "read_U"), ("regional", "read_U_V")):
        for key in ("seconds", "bytes_read"):
            results[case][f"{key}_over_{baseline}"] = results[case][key] / results[baseline][key]
    shapes = {"U": U.shape, "V": V.shape, "chunk_rows": U.chunk_rows, "repeats": args.repeats}
    print(json.dumps(shapes | results, indent=2))


if __name__ == "__main__":
    main()
