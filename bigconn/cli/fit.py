"""`bigconn fit`."""

import argparse
import logging

from bigconn.cli import options
from bigconn.jobs.api import fit
from bigconn.jobs.display import progress_display

log = logging.getLogger(__name__)

EXIT_STALLED = 3


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("problem", metavar="PROBLEM")
    add("path", metavar="FIT", help="a new fit store, or one to resume")
    add("--rank", type=options.rank, required=True, metavar="R", help="a number, or `full`")
    add("--lambda", dest="lam", type=float, required=True, metavar="L", help="smoothing weight")
    add("--seed", type=int, metavar="S", help="chooses the random starting point (default 0)")
    add("--levels", type=int, metavar="N", help="1 for no coarse level (default: all that help)")
    add("--dtype", metavar="D", help="float32 (default) or float64")
    add("--no-mask", dest="mask", action="store_false", help="fit Y inside the injection sites too")
    add("--init", metavar="FIT", help="start from a fit of this problem, of this rank or lower")
    add("--block-rows", type=int, metavar="N", help="voxels in a block (default: the plan's)")
    add("--overwrite", action="store_true", help="delete the fit at FIT, and start afresh")
    options.add_stopping(parser).add_argument(
        "--max-time", type=float, metavar="SECONDS", help="for this run"
    )
    options.add_placement(parser)


def run(args: argparse.Namespace) -> int:
    with progress_display(args.max_iter) as show:
        result = fit(**options.keywords(args), callback=show)
    if result.evidence:
        log.info("%s", result.evidence)
    if result.objective is None:
        print(f"{result.stop_reason}: still at coarse level {result.level}; run again to go on")
    else:
        print(
            f"{result.stop_reason}: objective {result.objective:.7g} "
            f"after {result.iteration} iterations"
        )
    return EXIT_STALLED if result.stop_reason == "stalled" else 0
