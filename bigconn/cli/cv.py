"""`bigconn cv`."""

import argparse
import logging
import shlex
from typing import Any

from bigconn.checks import parsed_rank
from bigconn.cli import options
from bigconn.evaluate import cv
from bigconn.pictures.plots import cv_picture
from bigconn.store.folder import Folder
from bigconn.store.problem import open_problem

log = logging.getLogger(__name__)


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "default": argparse.SUPPRESS}
    add("problem", metavar="PROBLEM")
    add(
        "--models",
        type=_names,
        metavar="A,B",
        help=f"default {','.join(cv.USUAL_MODELS)}; or extended",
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
    add("--folds", type=int, default=5, metavar="K", help="default %(default)s")
    add("--inner-folds", type=int, default=5, metavar="K", help="default 5; 0 for no nesting")
    add("--seed", type=int, default=0, metavar="S")
    add("--dir", dest="directory", metavar="DIR", help="for scores (default PROBLEM-cv.zarr)")
    options.add_json(parser)
    options.add_stopping(parser)
    options.add_placement(parser)


def run(args: argparse.Namespace) -> None:
    results = cv.cross_validate(**options.keywords(args))
    folder = Folder.at(args.directory or cv.default_directory(open_problem(args.problem)))
    folder.write("cv.png", [cv_picture(results)])
    log.info("The plot is %s.", folder / "cv.png")
    if args.json:
        options.print_json(results)
        return
    _print_table(results)
    if storable := [result for result in results.values() if result["flags"]]:
        flags = min(storable, key=lambda result: result["voxel_mse_rel"])["flags"]
        print("The best by voxel is fitted by:")
        print(shlex.join(["bigconn", "fit", args.problem, "fit.zarr", *flags]))


def _names(text: str) -> list[str]:
    return [name.strip().lower() for name in text.split(",")]


def _print_table(results: dict[str, dict[str, Any]]) -> None:
    print("MSErel on held-out injections (on training injections), mean over folds")
    print(f"{'model':<10}{'voxel':<18}{'regional':<18}chosen")
    for model, result in results.items():
        cells = [
            "-" if result[name] is None else f"{result[name]:.1%} ({result['train_' + name]:.1%})"
            for name in ("voxel_mse_rel", "regional_mse_rel")
        ]
        chosen = []
        for name in ("rank", "lambda", "sigma", "smoothing"):
            values = [fold[name] for fold in result["folds"] if name in fold]
            words = [f"{v:g}" if isinstance(v, float) else str(v) for v in dict.fromkeys(values)]
            chosen += [f"{name} {' or '.join(words)}"] * bool(words)
        if len(result["candidates"]) != 1 and not result["nested"]:
            chosen.append("picked on these same folds")
        print(f"{model:<10}{cells[0]:<18}{cells[1]:<18}{', '.join(chosen)}".rstrip())
