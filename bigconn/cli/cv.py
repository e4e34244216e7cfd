"""`bigconn cv`."""

import argparse
import logging
import shlex
from typing import Any

from bigconn.checks import parsed_rank
from bigconn.cli import options
from bigconn.fitting.exclude import kept_injections
from bigconn.jobs.display import progress_display
from bigconn.plotting.validation import cv_picture
from bigconn.results.measures import OF_NEURONS, measure_text, shown_measures
from bigconn.selection import cv
from bigconn.store.folder import Folder
from bigconn.store.problem import open_problem

log = logging.getLogger(__name__)

_WITH_TRAINING = {"voxel_mse_rel": "voxel", "regional_mse_rel": "regional"}
_HEADINGS = _WITH_TRAINING | {
    "per_unit_mse_rel": "per unit",
    "overlap": "overlap",
    "log_correlation": "log corr.",
}


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "default": argparse.SUPPRESS}
    add("problem", metavar="PROBLEM")
    add(
        "--models",
        type=_names,
        metavar="A,B",
        help=f"default {','.join(cv.USUAL_MODELS)}",
    )
    add("--rank", type=parsed_rank, metavar="R", help=f"default {cv.RANK}", **several)
    add(
        "--lambda",
        dest="lam",
        type=float,
        metavar="L",
        help="default: ten decades that suit the units",
        **several,
    )
    add("--sigma", type=float, metavar="S", help="kernel widths, default 1 … 13 voxels", **several)
    add("--exclude-ids", metavar="A,B|FILE", help="leave out these experiments")
    add("--classes", metavar="LABEL|FILE", help="as in fit, for the extended model")
    add("--folds", type=int, default=5, metavar="K", help="default %(default)s")
    add("--inner-folds", type=int, default=5, metavar="K", help="default 5; 0 for no nesting")
    add("--seed", type=int, default=0, metavar="S")
    add("--dir", dest="directory", metavar="DIR", help="for scores (default PROBLEM-cv.zarr)")
    options.add_json(parser)
    options.add_stopping(parser)
    options.add_placement(parser)


def run(args: argparse.Namespace) -> None:
    problem = open_problem(args.problem)
    kept = kept_injections(problem, args.exclude_ids)
    with progress_display(None) as show:
        keywords = options.keywords(args, "exclude_ids")
        results = cv.cross_validate(**keywords, injections=kept, callback=show)
    folder = Folder.at(args.directory or cv.default_directory(problem))
    folder.write("cv.png", [cv_picture(results)])
    log.info("The plot is %s.", folder / "cv.png")
    if args.json:
        options.print_json(results)
        return
    _print_table(results, of_regions := problem.target.are_regions)
    if of_neurons := [key for key in next(iter(results.values())) if key.startswith(OF_NEURONS)]:
        print("Those are the tracer's. A baseline is fitted to each kind alone. For the neurons:")
        _print_rows(
            {name: _renamed(each, of_neurons) for name, each in results.items()}, of_regions
        )
    if storable := [result for result in results.values() if result["flags"]]:
        flags = min(storable, key=lambda result: result["voxel_mse_rel"])["flags"]
        flags = [*flags, "--exclude-ids", args.exclude_ids] if args.exclude_ids else flags
        print(f"The best by {'region' if of_regions else 'voxel'} is fitted by:")
        print(shlex.join(["bigconn", "fit", args.problem, "fit.zarr", *flags]))


def _names(text: str) -> list[str]:
    return [name.strip().lower() for name in text.split(",")]


def _renamed(result: dict[str, Any], keys: list[str]) -> dict[str, Any]:
    """With the neurons' measures in place of the tracer's."""
    found = result | {key.removeprefix(OF_NEURONS): result[key] for key in keys if key in result}
    return found | ({"best": _renamed(best, keys)} if (best := result.get("best")) else {})


def _print_table(results: dict[str, dict[str, Any]], of_regions: bool) -> None:
    print("On held-out injections, mean over folds. In brackets, on training injections.")
    print("The first columns are errors (MSErel). For overlap and log correlation, 1 is perfect.")
    _print_rows(results, of_regions)


def _print_rows(results: dict[str, dict[str, Any]], of_regions: bool) -> None:
    shown = [shown_measures(result, of_regions) for result in results.values()]
    names = [name for name in _HEADINGS if any(name in each for each in shown)]

    def line(model: str, cells: list[str], last: str) -> None:
        widths = (16 if name in _WITH_TRAINING else 10 for name in names)
        print(f"{model:<10}{''.join(map(str.ljust, cells, widths))}{last}".rstrip())

    line("model", [_HEADINGS[name] for name in names], "chosen")
    for model, result in results.items():
        cells = [
            f"{measure_text(name, result[name])} ({measure_text(name, result['train_' + name])})"
            if name in _WITH_TRAINING
            else measure_text(name, result[name])
            for name in names
        ]
        chosen = []
        for name in ("rank", "lambda", "sigma", "smoothing"):
            values = [fold[name] for fold in result["folds"] if name in fold]
            words = [f"{v:g}" if isinstance(v, float) else str(v) for v in dict.fromkeys(values)]
            chosen += [f"{name} {' or '.join(words)}"] if words else []
        if len(result["candidates"]) != 1 and not result["nested"]:
            chosen.append("picked on these same folds")
        line(model, cells, ", ".join(chosen))
        if best := result["best"]:
            cells = [measure_text(name, best[name]) for name in names]
            line("", cells, "its best for each measure, picked on these same folds")
