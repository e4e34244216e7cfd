"""Reproduces the paper's results, and writes the figures of docs/reference/validation.md."""

import json
import shutil
import time
from pathlib import Path
from typing import Any

import brain
import classes
import contrasts
import evidence
import models
import neurons
import numpy as np
import reliability
import totals
from bound import lower_bound
from harness import Context, bigconn, run_cases, watch
from matplotlib.figure import Figure
from scipy.io import loadmat
from scipy.optimize import minimize

from bigconn import Fit, fit, import_problem, open_fit, open_problem, toy_problem

ERRORS = [f"{part}{kind}_mse_rel" for part in ("", "train_") for kind in ("voxel", "regional")]


def _dense(result: Fit) -> np.ndarray:
    U, V = result.factors()
    return U.astype(float) @ V.astype(float).T


def _relative(W: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(W - truth) / np.linalg.norm(truth))


def _objective(arrays: dict[str, Any], lam: float, W: np.ndarray) -> tuple[float, np.ndarray]:
    """The objective and its gradient, densely and in float64."""
    X, Y, M, Lx, Ly = (arrays[name] for name in ("X", "Y", "observed", "Lx", "Ly"))
    weight, R, S = lam * X.shape[1] / len(X), M * (W @ X - Y), Ly @ W + W @ Lx
    return np.vdot(R, R) + weight * np.vdot(S, S), 2 * (R @ X.T + weight * (Ly @ S + S @ Lx))


def toy(context: Context) -> dict[str, Any]:
    if context.quick:
        problem, truth = toy_problem(context.fresh("toy"), points=40)
    else:
        source = context.data / "toy/test_matrices.mat"
        problem, truth = import_problem(source, context.fresh("toy")), loadmat(source)["W_true"]

    def solved(**options: Any) -> Fit:
        return fit(problem, context.fresh("fit"), **{"rank": "full", "lam": 100} | options)

    panels = {
        "truth": truth,
        "no mask": _dense(solved(mask=False)),
        "no smoothing": _dense(solved(lam=0)),
        "rank 20": _dense(solved(rank=20)),
    }
    arrays, full = problem.arrays(), _dense(solved(tol=1e-6, dtype="float64"))

    def flat(w: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _objective(arrays, 100, w.reshape(truth.shape))
        return value, gradient.ravel()

    options = {"maxiter": 15_000, "maxfun": 30_000, "ftol": 1e-14, "gtol": 1e-9, "maxcor": 5}
    bounds = [(0, None)] * truth.size
    theirs = minimize(flat, truth.ravel(), jac=True, bounds=bounds, options=options)

    figure = Figure(figsize=(12, 2.7), layout="constrained")
    for axes, (name, W) in zip(figure.subplots(1, 4), panels.items(), strict=True):
        figure.colorbar(axes.imshow(W, extent=(0, 1, 1, 0), vmin=0), shrink=0.8)
        injected = np.linspace(0, 1, len(truth))[arrays["X"].any(axis=1)]
        axes.plot(injected, np.full(len(injected), 0.98), "w|", markersize=4)
        error = "" if W is truth else f", {_relative(W, truth):.1%}"
        axes.set(title=name + error, xlabel="source", ylabel="target")
    figure.savefig(context.figures / "toy.png", dpi=90)
    return {
        "errors": {name: _relative(W, truth) for name, W in (panels | {"full": full}).items()},
        "objective": flat(full)[0],
        "lbfgsb_objective": theirs.fun,
        "lbfgsb_iterations": theirs.nit,
        "distance_from_lbfgsb": _relative(full.ravel(), theirs.x),
    }


def full_rank(context: Context) -> dict[str, Any]:
    problem, found = open_problem(context.visual34()), {}
    arrays = problem.arrays()
    fits = {
        "full": ("full",),
        "rank_160": (160,),
        "rank_160_long": (160, "--tol", 0, "--max-iter", 3000),
    }
    for name, flags in fits.items():
        path, began = context.fresh(name), time.time()
        bigconn("fit", problem.path, path, "--lambda", 1e5, "--rank", *flags)
        found[name] = {"seconds": time.time() - began, "iterations": open_fit(path).iteration}
        found[name]["objective"] = _objective(arrays, 1e5, _dense(open_fit(path)))[0]
        reference = () if name == "full" else (context.work / "full",)
        found[name] |= json.loads(bigconn("compare", path, *reference, "--json"))
        del found[name]["singular_values"]
    return found | {"lower_bound": lower_bound(arrays, 1e5)}


def _cv(context: Context, problem: Path, *flags: object) -> dict[str, Any]:
    words = ("cv", problem, "--dir", context.fresh("cv"), *flags)
    seen = watch(*words, "--workers", 2, "--memory-limit", "1GB")
    results = json.loads(bigconn(*words, "--json"))  # from the stored scores
    return {
        "seconds": seen.seconds,
        "peak_memory": max(seen.worker_peaks.values()),
        "driver_memory": seen.driver_peak,
        "workers_restarted": len(seen.worker_peaks) - 2,
        **{
            model: {name: result[name] for name in ERRORS}
            | {"chosen": [fold.get("lambda", fold.get("sigma")) for fold in result["folds"]]}
            for model, result in results.items()
        },
        "series": {model: result["candidates"] for model, result in results.items()},
    }


def table_1(context: Context) -> dict[str, Any]:
    found = _cv(context, context.visual34(), "--models", "spline,regional,kernel", "--rank", 40)
    shutil.copy(context.work / "cv/cv.png", context.figures / "cv.png")
    return found


def enough_rank(context: Context) -> dict[str, Any]:
    flags = ("--models", "spline", "--lambda", 1e5, "--inner-folds", 0)
    curve = _cv(context, context.visual34(), *flags, "--rank", 5, 10, 20, 40, 80, 160)["series"]
    return {str(each["rank"]): each["voxel_mse_rel"] for each in curve["spline"]}


if __name__ == "__main__":
    CASES = [
        toy,
        full_rank,
        table_1,
        enough_rank,
        models.extended_cv,
        models.units,
        models.isocortex_cv,
        models.target_borders,
        models.known_truth,
        brain.whole_brain_cv,
        brain.single_neurons,
        neurons.merged_cv,
        totals.held_out_totals,
        reliability.bad_experiments,
        reliability.ranges,
        evidence.intervals,
        evidence.support,
        reliability.advice,
        classes.classes_cv,
        classes.known_classes,
        contrasts.contrasts,
    ]
    run_cases("validation", CASES, [toy, models.known_truth])
