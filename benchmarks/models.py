"""How well the automatic fit predicts, what each part of its model adds, and what it costs."""

import json
import shutil
from dataclasses import replace
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from harness import Context, bigconn, sgemm_rate, watch
from scipy import sparse
from threadpoolctl import threadpool_limits

from bigconn import (
    Fit,
    Problem,
    distance,
    fit,
    import_arrays,
    import_problem,
    open_connectome,
    open_fit,
    open_problem,
    true_factors,
)
from bigconn.geometry.laplacian import lattice_laplacian
from bigconn.models import model_options
from bigconn.models.anatomy import division_of
from bigconn.models.request import as_flags, keywords_of
from bigconn.results.measures import MEASURES, Squares, fit_squares

FOLDS = 5
CHECKING_SEEDS = range(101, 106)  # of random splits on which no default was chosen
OFF = {"local": "off", "dose_curve": False, "weight_exponent": 0, "border_weight": 1, "blend": 0}
Arrays = dict[str, Any]
Errors = dict[str, float]


def _visual34(context: Context) -> Arrays:
    """As the keywords of `import_arrays`, on the atlas so that voxels have a size."""
    problem = open_problem(context.visual34())
    tables = {
        f"{side}_{name}": getattr(getattr(problem, side), name)
        for side, name in product(("source", "target"), ("coords", "labels"))
    }
    arrays = {name: problem.arrays()[name] for name in "XY"} | tables
    np.savez(file := context.work / "visual34-arrays.npz", **arrays)
    placed = import_problem(file, context.fresh("placed"), atlas=context.data / "allen_cache")
    return arrays | {"atlas": placed.atlas}


def _at_200_microns(arrays: Arrays) -> Arrays:
    """Means over cells of eight voxels. A cell has the label of its first voxel."""
    cells, first, cell = np.unique(
        arrays["source_coords"] // 2, axis=0, return_index=True, return_inverse=True
    )
    pool = sparse.csr_array((1 / np.bincount(cell)[cell], (cell, np.arange(len(cell)))))
    shape = tuple((size + 1) // 2 for size in arrays["atlas"].shape)
    return {
        **{name: pool @ arrays[name] for name in "XY"},
        **dict.fromkeys(("source_coords", "target_coords"), cells),
        **dict.fromkeys(("source_labels", "target_labels"), arrays["source_labels"][first]),
        "atlas": replace(arrays["atlas"], shape=shape, voxel_um=(200.0,) * 3, affine=None),
    }


def _shuffled(arrays: Arrays, seed: int) -> Arrays:
    """Seed 0 keeps the injections in their order."""
    k = arrays["X"].shape[1]
    order = np.random.default_rng(seed).permutation(k) if seed else np.arange(k)
    return arrays | {name: arrays[name][:, order] for name in "XY"}


def split(k: int, fold: int) -> tuple[list[int], list[int]]:
    return [j for j in range(k) if j % FOLDS != fold], list(range(fold, k, FOLDS))


def mean_of(errors: list[Any]) -> Errors:
    return {name: float(np.mean([each[name] for each in errors])) for name in errors[0]}


def _kinds(errors: dict[str, Any]) -> Errors:
    return {name: errors[name] for name in MEASURES}


def nested(context: Context, problem: Problem, models: str, *more: object) -> dict[str, Any]:
    """Its scores are kept, so a case that was cut off resumes."""
    folder = context.work / f"cv-{problem.identity[:12]}"
    flags = ("--models", models, "--dir", folder, "--json", *more)
    return json.loads(bigconn("cv", problem.path, *flags))


def chosen_settings(fold: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in fold.items() if name in model_options("extended")}


def _held_out(path: str, fold: int, options: dict[str, Any]) -> Squares:
    problem = open_problem(path)
    with TemporaryDirectory() as folder, threadpool_limits(1):
        train = split(problem.k, fold)[0]
        result = fit(problem, Path(folder, "fit"), injections=train, threads=1, **options)
        return fit_squares(problem, result)


def held_out_squares(problem: Problem, variants: list[list[dict[str, Any]]]) -> list[list[Squares]]:
    """Each variant has the options of `fit` for each fold."""
    tasks = [(problem.path, *each) for variant in variants for each in enumerate(variant)]
    with get_context("spawn").Pool(2) as pool:
        found = pool.starmap(_held_out, tasks, chunksize=1)
    return [found[i : i + FOLDS] for i in range(0, len(found), FOLDS)]


def _by_fold(problem: Problem, variants: list[list[dict[str, Any]]]) -> list[Errors]:
    return [
        mean_of([each.errors(split(problem.k, fold)[1]) for fold, each in enumerate(folds)])
        for folds in held_out_squares(problem, variants)
    ]


def _flags(result: Fit) -> str:
    return " ".join(as_flags(keywords_of(result.settings), result.atlas))


def _without(part: str, chosen: dict[str, Any]) -> dict[str, Any]:
    between = (chosen["smoothing"] * chosen["source_smoothing"]) ** 0.5
    off = {"smoothing": between, "source_smoothing": between} if part == "source_smoothing" else {}
    return chosen | (off or {part: OFF[part]})


def extended_cv(context: Context) -> dict[str, Any]:
    arrays = _visual34(context)

    def scored(seed: int) -> tuple[Problem, dict[str, Any]]:
        problem = import_arrays(context.fresh("split"), **_shuffled(arrays, seed))
        return problem, nested(context, problem, "extended,kernel")

    problem, results = scored(0)
    chosen = [chosen_settings(each) for each in results["extended"]["folds"]]
    errors = {model: _kinds(result) for model, result in results.items()}
    errors["kernel_at_its_best"] = results["kernel"]["best"]
    parts = ("source_smoothing", *OFF)
    variants = {f"without_{p}": [_without(p, each) for each in chosen] for p in parts}
    errors |= zip(variants, _by_fold(problem, list(variants.values())), strict=True)
    others = [scored(seed)[1] for seed in CHECKING_SEEDS]
    by_split = {model: [_kinds(each[model]) for each in others] for model in results}
    return {
        "in_order": errors | {"chosen": chosen},
        "random_splits": {model: mean_of(each) for model, each in by_split.items()},
        "by_split": by_split,
    }


def units(context: Context) -> dict[str, Any]:
    arrays = _visual34(context)
    X, Y = arrays["X"], arrays["Y"]

    def predicted(x: float, y: float) -> np.ndarray:
        problem = import_arrays(context.fresh("scaled"), **arrays | {"X": x * X, "Y": y * Y})
        return open_connectome(fit(problem, context.fresh("fit"))).predict(x * X) / y

    given, scaled = predicted(1, 1), predicted(255, 0.001)
    coarse = import_arrays(context.fresh("coarse"), **_at_200_microns(arrays))
    results = nested(context, coarse, "extended,kernel")
    return {
        "rescaled": np.linalg.norm(scaled - given) / np.linalg.norm(given),
        "at_200_um": {model: _kinds(result) for model, result in results.items()},
    }


def known_truth(context: Context) -> dict[str, Any]:
    found = {}
    for voxels, k in [(300, 9)] if context.quick else [(5000, 40), (5000, 150)]:
        flags = ("--voxels", voxels, "--injections", k, "--truth", "lifelike")
        problem = context.problem(f"lifelike-{voxels}-{k}", "synth", *flags)
        U, V = true_factors(problem)
        truth, found[k] = U @ V.T, {}
        for model in ("extended", "spline", "kernel"):
            result = fit(problem, context.fresh("fit"), model=model)
            error = np.linalg.norm(open_connectome(result).dense() - truth) / np.linalg.norm(truth)
            found[k][model] = {"error": float(error), "flags": _flags(result)}
    return {f"{k}_injections": each for k, each in found.items()}


def isocortex_cv(context: Context) -> dict[str, Any]:
    """Right isocortex to the whole brain, with every choice made inside each of five folds."""
    problem = open_problem(context.whole_brain())
    results = nested(context, problem, "extended,kernel", "--sigma", 1, 2, 3, 5)
    return {
        **{model: _kinds(result) for model, result in results.items()},
        "kernel_at_its_best": results["kernel"]["best"],
        "by_fold": {m: [f["voxel_mse_rel"] for f in r["folds"]] for m, r in results.items()},
        "chosen": [chosen_settings(each) for each in results["extended"]["folds"]],
    }


def target_borders(context: Context) -> dict[str, Any]:
    """Whether the solver should stop smoothing the targets at borders, as it does the sources."""
    problem = open_problem(context.whole_brain())
    arrays, atlas, target = problem.arrays(), problem.atlas, problem.target
    tables = {
        f"{side}_{name}": getattr(getattr(problem, side), name)
        for side, name in product(("source", "target"), ("coords", "labels"))
    }
    data = {"X": arrays["X"], "Y": arrays["Y"], "missing": ~arrays["observed"], "atlas": atlas}
    held_out, found = list(range(0, problem.k, 3)), {}
    for name, labels in {
        "none": None,
        "divisions": division_of(atlas, target.labels, [item.id for item in atlas.divisions]),
        "regions": atlas.regions(target.labels)[1],
    }.items():
        Ly = lattice_laplacian(target.coords.astype(int), labels)
        cut = import_arrays(context.fresh("cut"), **data, **tables, Ly=Ly)
        train = [j for j in range(problem.k) if j not in held_out]
        options = {"model": "extended", "rank": 64, "smoothing": "50um", "injections": train}
        result = fit(cut, context.fresh("fit"), **options, dose_exponent=0.85, tol=1e-2)
        found[name] = fit_squares(cut, result).errors(held_out)
    return found


def _drift(context: Context, problem: Path, path: Path) -> dict[str, float]:
    """How far a fit is from what it becomes when it goes on."""
    shutil.copytree(path, further := context.fresh("further"))
    fit(problem, further, tol=0, max_iter=3 * open_fit(path).iteration)
    first, second = (open_connectome(each).regional().values() for each in (path, further))
    return {
        "W": distance(path, further),
        "without_local": distance(
            *(open_connectome(each, local=False) for each in (path, further))
        ),
        "regional": float(np.linalg.norm(first - second) / np.linalg.norm(second)),
    }


def automatic(context: Context) -> dict[str, Any]:
    """`bigconn fit PROBLEM FIT`, from launch to exit, within a memory limit."""
    found = {}
    for name, problem in (("visual34", context.visual34()), ("isocortex", context.whole_brain())):
        rate = sgemm_rate()
        seen = watch("fit", problem, path := context.fresh("fit"), "--memory-limit", "1GB")
        found[name] = {
            "seconds": seen.seconds,
            "peak_memory": seen.driver_peak,
            "sgemm_gflops": (rate + sgemm_rate()) / 2e9,
            "stop_reason": open_fit(path).stop_reason,
            "flags": _flags(open_fit(path)),
            "choice": open_fit(path).choice,
            "iterations": open_fit(path).iteration,
        }
        if open_fit(path).iteration:
            found[name]["after_3_times_the_iterations"] = _drift(context, problem, path)
    return found
