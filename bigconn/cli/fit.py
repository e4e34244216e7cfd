"""`bigconn fit`."""

import argparse
import shlex
from typing import Any

from bigconn.cli import options
from bigconn.fitting.api import fit
from bigconn.jobs.display import progress_display
from bigconn.models.request import as_flags, keywords_of
from bigconn.results.fit import Fit
from bigconn.selection.comparison import CAVEAT, HOW_TO_READ, comparison, verdict

EXIT_STALLED = 3

_ENDINGS = {
    "complete": "the connectome is fitted",
    "converged": "the connectome is fitted, and more iterations would hardly change it",
    "stalled": "the iterations gain no more, but this is not the best fit; do not use it",
    "max_iter": "the connectome may still change; run again with a higher --max-iter to go on",
    "max_time": "the connectome may still change; run again to go on",
}


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("problem", metavar="PROBLEM")
    add("path", metavar="FIT", help="a new fit store, or one to resume")
    add("--init", metavar="FIT", help="start from a fit of this problem, of this rank or lower")
    add("--block-rows", type=int, metavar="N", help="voxels in a block (default: the plan's)")
    add("--overwrite", action="store_true", help="start afresh, and then replace the fit at FIT")
    options.add_settings(parser)
    options.add_stopping(parser).add_argument(
        "--max-time", type=float, metavar="SECONDS", help="for this run; the same command goes on"
    )
    options.add_placement(parser)


def run(args: argparse.Namespace) -> int:
    with progress_display(args.max_iter) as show:
        result = fit(**options.keywords(args), callback=show)
    if result.objective is None:
        print(f"{result.stop_reason}: there is no connectome yet; run again to go on")
    else:
        count = f" ({result.iteration} iterations)" if result.iteration else ""
        print(f"{result.stop_reason}: {_ENDINGS[str(result.stop_reason)]}{count}")
    if result.choice and not result.choice.get("paused"):
        _print_choice(result, result.choice)
    return EXIT_STALLED if result.stop_reason == "stalled" else 0


def _print_choice(result: Fit, choice: dict[str, Any]) -> None:
    flags = shlex.join(as_flags(keywords_of(result.settings), result.atlas))
    if not choice["held_out"]:
        cause = "there was no time" if "unchosen" in choice else "the injections are too few"
        print(f"defaults, as {cause} to choose by: {flags}")
        return
    rows = comparison(result)
    beside = verdict(rows)
    sample = f", on {choice['targets']:,} of the targets" if "targets" in choice else ""
    print(
        f"Each of {choice['held_out']} injections was predicted by a draft fit without it{sample}:"
    )
    lines = [("", "this model", "kernel model"), *((r.measure, r.own, r.kernel) for r in rows)]
    width = max(24, *(len(row.measure) + 1 for row in rows))
    for measure, own, kernel in lines:
        print(f"  {measure:<{width}}{own:>11}" + (f"{kernel:>14}" if beside else ""))
    print(*filter(None, [HOW_TO_READ, CAVEAT, f"chosen: {flags}", beside]), sep="\n")
