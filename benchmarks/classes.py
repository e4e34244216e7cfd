"""A connectome for each cell class: how well it predicts, how near it is to a truth, its cost."""

from itertools import product
from typing import Any

import numpy as np
from brain import KINDS, kernel_prediction
from harness import Context, disk_bytes, sgemm_rate, watch
from models import FOLDS, mean_of
from scipy.cluster import hierarchy

from bigconn import Problem, fit, open_connectome, open_fit, open_problem, true_factors
from bigconn.models.request import keywords_of
from bigconn.results.measures import fit_squares, squares
from bigconn.selection.folds import best_of_each
from bigconn.store.sums import site_centres

WIDTHS = (1, 2, 3, 4, 6, 8, 13)
CLUSTERS = 43  # as many as the table's authors grouped the sites in


def cre_lines(context: Context) -> Problem:
    table, atlas = context.data / "tables/cre_lines.csv", context.data / "allen_cache"
    return open_problem(context.problem("cre-lines", "import", "--atlas", atlas, table))


def _kernel(problem: Problem, train: list[int], sigma: float, by_line: bool) -> np.ndarray:
    """Its prediction for every injection. A line that is wholly held out takes all the others'."""
    found = kernel_prediction(problem, train, sigma)
    lines = np.array(problem.injection_labels["line"])
    for line in set(lines[train]) if by_line else ():
        own = kernel_prediction(problem, [j for j in train if lines[j] == line], sigma)
        found[:, lines == line] = own[:, lines == line]
    return found


def _held_out(context: Context, problem: Problem, fold_of: np.ndarray) -> dict[str, Any]:
    scores: dict[Any, list[Any]] = {}
    chosen = []
    for fold in range(FOLDS):
        train, held = (np.flatnonzero(own).tolist() for own in (fold_of != fold, fold_of == fold))
        found = {}
        for name, options in (("pooled", {}), ("classes", {"classes": "line"})):
            result = fit(problem, context.fresh("fit"), injections=train, **options)
            found[name] = fit_squares(problem, result)
        chosen.append({k: v for k, v in keywords_of(result.settings).items() if k != "classes"})
        for by_line in (False, True):
            for sigma in WIDTHS:
                guess = _kernel(problem, train, sigma, by_line)
                found[by_line, sigma] = squares(problem, guess.__getitem__)
        for name, each in found.items():
            scores.setdefault(name, []).append({k: each.errors(held)[k] for k in KINDS})
    means = {name: mean_of(each) for name, each in scores.items()}

    def at_its_best(by_line: bool) -> dict[str, Any]:
        best = best_of_each([{"voxel_mse_rel": None} | means[by_line, s] for s in WIDTHS])
        return {name: best[name] for name in KINDS}

    return {
        **{name: means[name] for name in ("classes", "pooled")},
        "kernel_for_all_lines": at_its_best(False),
        "kernel_for_each_line": at_its_best(True),
        "chosen": chosen,
    }


def classes_cv(context: Context) -> dict[str, Any]:
    """Each fold is an automatic fit of the other four."""
    problem = cre_lines(context)
    tree = hierarchy.linkage(site_centres(problem, list(range(problem.k))), "average")
    clusters = hierarchy.fcluster(tree, CLUSTERS, "maxclust")
    shuffled = np.random.default_rng(0).permutation(problem.k)
    return {
        "rows_held_out": _held_out(context, problem, np.arange(problem.k) % FOLDS),
        "rows_at_random": _held_out(context, problem, shuffled % FOLDS),
        "clusters_held_out": _held_out(context, problem, clusters % FOLDS),
    }


def known_classes(context: Context) -> dict[str, Any]:
    """‖W − W_true‖ / ‖W_true‖ for each class. Every fit chooses its own settings."""
    found: dict[str, Any] = {}
    for truth, seed in product(("smooth", "lifelike"), range(4)):
        flags = ("--voxels", 3000, "--injections", 160, "--classes", 4, "--truth", truth)
        problem = open_problem(
            context.problem(f"classes-{truth}-{seed}", "synth", *flags, "--seed", seed)
        )
        joint = fit(problem, context.fresh("joint"), classes="line")
        pooled = open_connectome(fit(problem, context.fresh("pooled"), method="direct")).dense()
        for name, own in joint.classes.items():
            alone = fit(problem, context.fresh("alone"), method="direct", injections=own)
            U, V = true_factors(problem, name)
            fits = {
                "classes": open_connectome(open_fit(joint, name)).dense(),
                "pooled": pooled,
                "alone": open_connectome(alone).dense(),
            }
            found.setdefault(f"{truth}, seed {seed}", {})[name] = {"injections": len(own)} | {
                kind: float(np.linalg.norm(W - U @ V.T) / np.linalg.norm(U @ V.T))
                for kind, W in fits.items()
            }
    return found


def classes_cost(context: Context) -> dict[str, Any]:
    """Fourteen classes against one pooled fit: automatic, and with the smoothing given."""
    size = ("--atlas", context.data / "allen_cache", "--injections", 428, "--truth", "lifelike")
    by_voxel = context.problem("allen-428-classes", "synth", *size, "--classes", 14)
    found: dict[str, Any] = {"sgemm_gflops": sgemm_rate() / 1e9}
    given = ("--roots", "on", "--smoothing", "400um")
    for name, problem, flags in (
        ("by_region", cre_lines(context).path, ()),
        ("by_region_without_a_search", cre_lines(context).path, given),
        ("by_voxel", by_voxel, ()),
    ):
        runs = {}
        for each, more in (("pooled", ()), ("classes", ("--classes", "line"))):
            path = context.fresh("fit")
            seen = watch("fit", problem, path, "--memory-limit", "2GB", *flags, *more)
            runs[each] = {"seconds": seen.seconds, "bytes": disk_bytes(path)}
            runs[each]["peak_memory"] = seen.driver_peak
        ratios = {key: runs["classes"][key] / value for key, value in runs["pooled"].items()}
        found[name] = runs | {"ratios": ratios}
    return found
