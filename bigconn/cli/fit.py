"""`bigconn fit`."""

import argparse
import logging
from typing import Any

from bigconn.cli import options
from bigconn.fitting.api import fit
from bigconn.jobs.display import progress_display
from bigconn.store.fit import Fit
from bigconn.store.settings import MODELS, as_flags, as_named

log = logging.getLogger(__name__)

EXIT_STALLED = 3


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("problem", metavar="PROBLEM")
    add("path", metavar="FIT", help="a new fit store, or one to resume")
    add("--seed", type=int, metavar="S", help="chooses the random starting point (default 0)")
    add("--levels", type=int, metavar="N", help="1 for no coarse level (default: all that help)")
    add("--dtype", metavar="D", help="float32 (default) or float64")
    add("--no-mask", dest="mask", action="store_false", help="fit Y inside the injection sites too")
    add("--init", metavar="FIT", help="start from a fit of this problem, of this rank or lower")
    add("--block-rows", type=int, metavar="N", help="voxels in a block (default: the plan's)")
    add("--overwrite", action="store_true", help="delete the fit at FIT, and start afresh")
    text = "also keep K fits that each leave out a share of the injections"
    add("--replicates", type=int, metavar="K", help=text)
    _add_model(parser)
    options.add_stopping(parser).add_argument(
        "--max-time", type=float, metavar="SECONDS", help="for this run"
    )
    options.add_placement(parser)


def run(args: argparse.Namespace) -> int:
    with progress_display(args.max_iter) as show:
        result = fit(**options.keywords(args), callback=show)
    if result.evidence:
        log.info("%s", result.evidence)
    if result.stop_reason == "complete":
        print(f"complete: the kernel model of {result.settings.rank} injections")
    elif result.objective is None:
        print(f"{result.stop_reason}: still at coarse level {result.level}; run again to go on")
    else:
        print(
            f"{result.stop_reason}: objective {result.objective:.7g} "
            f"after {result.iteration} iterations"
        )
    if result.choice:
        _print_choice(result, result.choice)
    return EXIT_STALLED if result.stop_reason == "stalled" else 0


def _add_model(parser: argparse.ArgumentParser) -> None:
    title = "the model (without a rank and a smoothing, all that is not given is chosen)"
    add = parser.add_argument_group(title).add_argument
    text = "default: spline, the paper's, with --lambda or --smoothing alone; or else extended"
    add("--model", type=str.lower, choices=MODELS, help=text)
    add("--rank", type=options.rank, metavar="R", help="a number, or `full`")
    add("--smoothing", metavar="LENGTH", help="in voxels like 1.5, or like 150um")
    add("--lambda", dest="lam", type=float, metavar="L", help="the same, as the penalty's weight")
    add("--source-smoothing", metavar="LENGTH", help="extended: a length for the source alone")
    add("--local", metavar="LENGTHS", help="extended: the local term's widths, like 1,2,4; or off")
    add("--dose-exponent", type=float, metavar="P", help="extended: signal goes as doseᴾ; 1 is off")
    text = "extended: an injection counts as its dose to the power −Q; 0 is off"
    add("--weight-exponent", type=float, metavar="Q", help=text)
    text = "extended: how far to trust each injection's estimated uptake, from 0 (off) to 1"
    add("--gains", type=float, metavar="G", help=text)
    add("--sigma", metavar="LENGTH", help="kernel: the width of its Gaussian")


def _print_choice(result: Fit, choice: dict[str, Any]) -> None:
    named = as_named(result.settings)
    if named.get("smoothing") == 0:
        named |= {"smoothing": None, "source_smoothing": None, "lam": 0.0}
    flags = " ".join(as_flags(named, result.atlas))
    if not choice["held_out"]:
        print(f"defaults, as the injections are too few to choose by: {flags}")
        return
    print(f"chosen: {flags}")
    line = f"error on {choice['held_out']} held-out injections: {options.errors_in_words(choice)}"
    if result.settings.model != "kernel":
        line += f"; the kernel model's: {options.errors_in_words(choice['kernel'])}"
    print(line)
    log.info("The settings were chosen on those injections, which flatters them. See bigconn cv.")
