"""The whole brain by region: held-out experiments, and single neurons as an outside check."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from harness import Context, bigconn, sgemm_rate, watch
from models import FOLDS, chosen_settings, held_out_squares, mean_of, nested, split

from bigconn import Problem, fit, open_connectome, open_fit, open_problem
from bigconn.models.anatomy import Divisions, division_of
from bigconn.models.request import estimator_for
from bigconn.results.measures import Squares, squares
from bigconn.selection.folds import best_of_each

KINDS = ("regional_mse_rel", "per_unit_mse_rel", "overlap", "log_correlation")
WIDTHS = (1, 2, 3, 4, 5, 6, 8, 13)
#: Each turns one addition off.
OFF: dict[str, dict[str, Any]] = {
    "divisions": {"divisions": "none"},
    "borders": {"border_weight": 1},
    "roots": {"roots": False},
    "shapes": {"shapes": False},
    "dose_law": {"dose_exponent": 1, "dose_curve": False},
}
LEAST_AXON, LEAST_NEURONS = 2000, 50


def wild_type(context: Context) -> Problem:
    table, atlas = context.data / "tables/wild_type.csv", context.data / "allen_cache"
    return open_problem(context.problem("wild-type", "import", "--atlas", atlas, table))


def measured_sites_table(context: Context) -> pd.DataFrame:
    rows, sites = (
        pd.read_csv(context.data / f"tables/wild_type{e}.csv") for e in ("", "_injected")
    )
    return rows.merge(sites, "left", "id")


def with_measured_sites(context: Context) -> Problem:
    measured_sites_table(context).to_csv(table := context.work / "measured.csv", index=False)
    atlas = context.data / "allen_cache"
    return open_problem(context.problem("measured-sites", "import", "--atlas", atlas, table))


def kernel_prediction(problem: Problem, train: list[int], sigma: float) -> np.ndarray:
    """For every injection."""
    estimator = estimator_for(problem, {"model": "kernel", "sigma": sigma, "injections": train})
    predict = estimator.prediction(problem, estimator.calibrated(problem), range(problem.k))
    return predict(slice(0, problem.ny))


def _pooled(folds: list[Squares]) -> Squares:
    """Each injection as the fold that held it out predicted it."""
    own = np.arange(len(folds[0].doses)) % FOLDS
    voxel, totals = (
        sum(getattr(each, name) * (own == fold) for fold, each in enumerate(folds))
        for name in ("voxel", "totals")
    )
    return Squares(voxel, totals, folds[0].doses, folds[0].neurons)


def _kinds(errors: dict[str, Any]) -> dict[str, float]:
    return {name: errors[name] for name in KINDS}


def _held_out(context: Context, problem: Problem, off: dict[str, Any]) -> dict[str, Any]:
    results = nested(context, problem, "extended,kernel", "--sigma", *WIDTHS)
    chosen = [chosen_settings(each) for each in results["extended"]["folds"]]
    variants = {"extended": chosen}
    variants |= {f"without_{name}": [each | off[name] for each in chosen] for name in off}
    found = dict(zip(variants, held_out_squares(problem, list(variants.values())), strict=True))
    trains, held = zip(*(split(problem.k, fold) for fold in range(FOLDS)), strict=True)
    table = {
        name: mean_of([_kinds(s.errors(out)) for s, out in zip(folds, held, strict=True)])
        for name, folds in found.items()
    }
    divisions = problem.atlas.divisions
    homes = Divisions.of(problem, [item.id for item in divisions], None).homes
    guesses = ([kernel_prediction(problem, each, sigma) for each in trains] for sigma in WIDTHS)
    theirs = [_pooled([squares(problem, each.__getitem__) for each in folds]) for folds in guesses]
    ours, by_division = _pooled(found["extended"]), {}
    for index, item in enumerate(divisions):
        own = np.flatnonzero(homes == index).tolist()
        by_division[item.acronym] = {
            "injections": len(own),
            "extended": _kinds(ours.errors(own)),
            "kernel": _kinds(best_of_each([each.errors(own) for each in theirs])),
        }
    return {
        "nested": _kinds(results["extended"]),
        "kernel_at_its_best": _kinds(results["kernel"]["best"]),
        "chosen": chosen,
        **table,
        "by_division": by_division,
    }


def whole_brain_cv(context: Context) -> dict[str, Any]:
    return {
        "measured_sites": _held_out(context, with_measured_sites(context), OFF),
        "estimated_sites": _held_out(context, wild_type(context), {}),
    }


def neurons(context: Context, problem: Problem) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each one's source voxel, its axon in each of the table's regions, and its soma's region."""
    atlas, regions = problem.atlas, np.unique(problem.target.labels).tolist()
    column = {}
    for item in atlas.structures:
        if above := [regions.index(key) for key in item.path if key in regions]:
            column[item.acronym] = above[0]
    voxel = {tuple(place): index for index, place in enumerate(problem.source.coords.tolist())}
    somata, axons, homes = [], [], []
    for neuron in json.loads(
        (context.data / "tables/mouselight_neurons.json").read_text()
    ).values():
        place = np.array(neuron["soma"]["coord(um(10),PIR,corner)"]) * 10 // atlas.voxel_um
        place[2] = max(place[2], atlas.shape[2] - 1 - place[2])
        if (soma := voxel.get(tuple(place.astype(int).tolist()))) is None:
            continue
        axon = np.zeros(len(regions) + 1)  # the last takes what lies in none of them
        for acronym, length in neuron["axon"].items():
            axon[column.get(acronym, -1)] += length
        home = column.get(atlas.find(int(problem.source.labels[soma])).acronym, -1)
        axon[[home, -1]] = 0
        if home >= 0 and axon.sum() > LEAST_AXON:
            somata.append(soma), axons.append(axon), homes.append(home)
    return np.array(somata), np.array(axons), np.array(homes)


def _to_isocortex(problem: Problem, U: np.ndarray, V: np.ndarray, name: str) -> float:
    """As a share of a region's output beyond itself."""
    atlas, region, targets = problem.atlas, problem.atlas.find(name), problem.target.labels
    output = U @ V[atlas.within(problem.source.labels, region)].sum(axis=0, dtype=float)
    output[atlas.within(targets, region)] = 0
    return output[atlas.within(targets, atlas.find("Isocortex"))].sum() / output.sum()


def single_neurons(context: Context) -> dict[str, Any]:
    """The overlap of each MouseLight axon with W's column at its soma. It chooses nothing."""
    problem = with_measured_sites(context)
    somata, axons, homes = neurons(context, problem)
    region = np.unique(problem.target.labels, return_inverse=True)[1]
    divisions = problem.atlas.divisions
    division = division_of(problem.atlas, problem.source.labels[somata], [d.id for d in divisions])

    def overlaps(problem: Problem, **options: Any) -> dict[str, Any]:
        U, V = fit(problem, context.fresh("fit"), **options).factors()
        predicted = V[somata].astype(float) @ U.T @ np.eye(axons.shape[1])[region]
        predicted[np.arange(len(homes)), homes] = 0
        shares = [each / each.sum(axis=1, keepdims=True) for each in (predicted, axons)]
        each = np.minimum(*shares).sum(axis=1)
        found = {"all": each.mean()} | {name: each[own].mean() for name, own in groups.items()}
        return found | {"to_isocortex": {n: _to_isocortex(problem, U, V, n) for n in ("CP", "RT")}}

    groups = {item.acronym: division == index for index, item in enumerate(divisions)}
    groups = {name: own for name, own in groups.items() if own.sum() >= LEAST_NEURONS}
    return {
        "neurons": {"all": len(somata)} | {name: int(own.sum()) for name, own in groups.items()},
        "extended": overlaps(problem),
        "with_estimated_sites": overlaps(wild_type(context)),
        **{f"kernel_{sigma}": overlaps(problem, sigma=sigma) for sigma in (2, 5)},
    }


def automatic_by_region(context: Context) -> dict[str, Any]:
    """`bigconn fit PROBLEM FIT` on the table, from launch to exit."""
    problem, rate, found = Path(wild_type(context).path), sgemm_rate(), {}
    for name, flags in (("one_process", ()), ("two_workers", ("--workers", 2))):
        seen = watch("fit", problem, path := context.fresh(name), *flags)
        found[name] = {"seconds": seen.seconds, "peak_memory": seen.driver_peak}
    apart = json.loads(bigconn("compare", context.work / "one_process", path, "--json"))
    return found | {
        "sgemm_gflops": (rate + sgemm_rate()) / 2e9,
        "rank": open_connectome(path).rank,
        "choice": open_fit(path).choice,
        "distance_between_them": apart["relative_distance"],
    }
