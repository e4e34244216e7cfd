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
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

from bigconn import (
    Fit,
    Problem,
    distance,
    fit,
    import_arrays,
    import_problem,
    mse_rel,
    open_connectome,
    open_fit,
    open_problem,
    true_factors,
)
from bigconn.models import DEFAULT, MODELS
from bigconn.models.request import as_flags

PARTS = DEFAULT.implied_by
KINDS = ("voxel_mse_rel", "regional_mse_rel")
FOLDS = 5
FAR_MICRONS = 1500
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


def _per_unit(arrays: Arrays) -> Arrays:
    return arrays | {name: arrays[name] / arrays["X"].sum(axis=0) for name in "XY"}


def _shuffled(arrays: Arrays, seed: int) -> Arrays:
    """Seed 0 keeps the injections in their order."""
    k = arrays["X"].shape[1]
    order = np.random.default_rng(seed).permutation(k) if seed else np.arange(k)
    return arrays | {name: arrays[name][:, order] for name in "XY"}


def _split(k: int, fold: int) -> tuple[list[int], list[int]]:
    return [j for j in range(k) if j % FOLDS != fold], list(range(fold, k, FOLDS))


def _mean(errors: list[Any]) -> Errors:
    return {name: float(np.mean([each[name] for each in errors])) for name in errors[0]}


def _kinds(errors: dict[str, Any]) -> Errors:
    return {name: errors[name] for name in KINDS}


def _nested(context: Context, problem: Problem, models: str) -> dict[str, Any]:
    flags = ("--models", models, "--dir", context.fresh("cv"), "--workers", 2, "--json")
    return json.loads(bigconn("cv", problem.path, *flags))


def _held_out(path: str, fold: int, options: dict[str, Any]) -> Any:
    train, held_out = _split(open_problem(path).k, fold)
    with TemporaryDirectory() as folder, threadpool_limits(1):
        result = fit(path, Path(folder, "fit"), injections=train, threads=1, **options)
        return mse_rel(result, injections=held_out)


def _by_fold(problem: Problem, variants: list[list[dict[str, Any]]]) -> list[Errors]:
    """Each variant has the options of `fit` for each fold."""
    tasks = [(problem.path, *each) for variant in variants for each in enumerate(variant)]
    with get_context("spawn").Pool(2) as pool:
        found = pool.starmap(_held_out, tasks, chunksize=1)
    return [_mean(found[i : i + FOLDS]) for i in range(0, len(found), FOLDS)]


def _flags(result: Fit) -> str:
    return " ".join(as_flags(MODELS[result.settings.model].request(result.settings), result.atlas))


def _without(part: str, chosen: dict[str, Any]) -> dict[str, Any]:
    named = {name: chosen[name] for name in ("rank", "smoothing", *PARTS)}
    between = (named["smoothing"] * named["source_smoothing"]) ** 0.5
    off = {
        "source_smoothing": {"smoothing": between, "source_smoothing": between},
        "local": {"local": "off"},
        "dose_exponent": {"dose_exponent": 1},
        "weight_exponent": {"weight_exponent": 0},
        "gains": {"gains": 0},
    }
    for name in PARTS if part == "all" else [part]:
        named |= off[name]
    return named


def extended_cv(context: Context) -> dict[str, Any]:
    arrays, found = _visual34(context), []
    for seed in range(4):
        problem = import_arrays(context.fresh("split"), **_shuffled(arrays, seed))
        results = _nested(context, problem, "extended,kernel")
        folds, parts = results["extended"]["folds"], (*PARTS, "all")
        variants = {f"without_{part}": [_without(part, each) for each in folds] for part in parts}
        variants["with_gains"] = [each | {"gains": 0.5} for each in variants["without_gains"]]
        errors = {model: _kinds(result) for model, result in results.items()}
        errors |= zip(variants, _by_fold(problem, list(variants.values())), strict=True)
        chosen = [[each[name] for name in ("rank", "smoothing", *PARTS)] for each in folds]
        found.append((errors, chosen))
    first, *others = (errors for errors, _ in found)
    return {
        "in_order": first,
        "shuffled": {name: _mean([each[name] for each in others]) for name in first},
        "each_shuffle": [each["extended"] for each in others],
        "chosen": [chosen for _, chosen in found],
    }


def units(context: Context) -> dict[str, Any]:
    arrays = _visual34(context)
    X, Y = arrays["X"], arrays["Y"]

    def predicted(x: float, y: float) -> np.ndarray:
        problem = import_arrays(context.fresh("scaled"), **arrays | {"X": x * X, "Y": y * Y})
        return open_connectome(fit(problem, context.fresh("fit"))).predict(x * X) / y

    given, scaled = predicted(1, 1), predicted(255, 0.001)
    found: dict[str, Any] = {"rescaled": np.linalg.norm(scaled - given) / np.linalg.norm(given)}
    for name, changed in {
        "per_unit": _per_unit(arrays),
        "at_200_um": _at_200_microns(arrays),
    }.items():
        problem = import_arrays(context.fresh(name), **changed)
        automatic = _nested(context, problem, "extended")["extended"]
        chosen = [
            [each[key] for key in ("rank", "smoothing", *PARTS)] for each in automatic["folds"]
        ]
        found[name] = {"automatic": _kinds(automatic), "chosen": chosen, **_picked(problem)}
    return found


def _picked(problem: Problem) -> dict[str, Any]:
    """The best by voxel on the very folds that score it, from two rounds of every setting."""
    values: dict[str, list[Any]] = {
        "smoothing": ["25um", "50um", "100um", "200um"],
        "source_smoothing": ["75um", "150um", "300um", "600um"],
        "local": ["off", "100um,200um", "100um,200um,400um", "100um,200um,400um,800um"],
        "dose_exponent": [0.7, 0.85, 1],
        "weight_exponent": [0, 0.5, 1],
        "gains": [0, 0.25, 0.5, 0.75, 1],
        "rank": [32, 64],
    }
    best = {name: each[(len(each) - 1) // 2] for name, each in values.items()}
    known: dict[str, Errors] = {}
    for name in [*values, *values]:
        options = {repr(each): each for each in (best | {name: value} for value in values[name])}
        due = [key for key in options if key not in known]
        known |= zip(due, _by_fold(problem, [[options[key]] * FOLDS for key in due]), strict=True)
        best = options[min(options, key=lambda key: known[key]["voxel_mse_rel"])]
    return {"picked": known[repr(best)], "picked_settings": best, "tried": len(known)}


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
    """Right isocortex to the whole brain: five folds at given settings, and one automatic fit."""
    problem = open_problem(context.whole_brain())
    arrays, voxel = problem.arrays(), problem.atlas.voxel_um[0]

    def scored(held_out: list[int], **options: Any) -> Any:
        X, Y, observed = (arrays[name][:, held_out] for name in ("X", "Y", "observed"))
        centres = X.T @ problem.source.coords / X.sum(axis=0)[:, None]
        far = observed & (voxel * cdist(problem.target.coords, centres) > FAR_MICRONS)
        train = [j for j in range(problem.k) if j not in held_out]
        result = fit(problem, context.fresh("fit"), injections=train, **options)
        ours, theirs = open_connectome(result).predict(X)[far], Y[far].astype(float)
        beyond = 2 * np.sum((ours - theirs) ** 2) / (ours @ ours + theirs @ theirs)
        errors = mse_rel(result, injections=held_out) | {"far_mse_rel": float(beyond)}
        print(_flags(result), result.stop_reason, errors, flush=True)
        return errors

    def on(folds: list[list[int]], **options: Any) -> dict[str, Any]:
        errors = [scored(held_out, **options) for held_out in folds]
        by_fold = [each["voxel_mse_rel"] for each in errors]
        return {
            **_mean(errors),
            "by_fold": by_fold,
            "flags": _flags(open_fit(context.work / "fit")),
        }

    def kernel(folds: list[list[int]]) -> dict[str, Any]:
        """At the width that suits these very folds."""
        widths = (on(folds, sigma=sigma) for sigma in (1, 2, 3, 5))
        return min(widths, key=lambda each: each["voxel_mse_rel"])

    folds, third = [_split(problem.k, i)[1] for i in range(FOLDS)], [list(range(0, problem.k, 3))]
    return {
        "five_folds": {
            "kernel": kernel(folds),
            "extended": on(folds, model="extended", rank=64, smoothing="50um"),
            "spline": on(folds, rank=64, smoothing="100um"),
        },
        "a_third": {"kernel": kernel(third), "automatic": on(third)},
    }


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
            "after_3_times_the_iterations": _drift(context, problem, path),
        }
    return found
