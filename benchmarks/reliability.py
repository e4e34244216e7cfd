"""Whether bad experiments are found, ranges hold and advice pays, on data that were held out."""

import json
import time
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas
from harness import Context, watch
from models import FOLDS, split

from bigconn import (
    Connectome,
    Fit,
    Problem,
    advise,
    experiments,
    fit,
    import_arrays,
    import_problem,
    open_connectome,
    open_fit,
    open_problem,
)
from bigconn.analysis.reliability.digest import made_digest
from bigconn.results.measures import fit_squares
from bigconn.space.midline import areas_of
from bigconn.space.voxels import space_of
from bigconn.store.folder import Folder

VISAM, SEEDS, PAIRS = 394, 10, 5
#: The edges of the bands of strength, as shares of the predicted total.
BANDS = (1e-4, 1e-3, 1e-2)
DIRECT = {"method": "direct", "smoothing": "400um"}


def _table(context: Context, name: str, file: Path | None = None) -> Problem:
    """At 200 µm. `file` is a changed copy of the table."""
    path = context.fresh("changed") if file else context.work / f"{name}-200.zarr"
    if path.exists():
        return open_problem(path)
    source, atlas = file or context.data / f"tables/{name}.csv", context.data / "allen_cache"
    return import_problem(source, path, atlas=atlas, resolution=200)


def _swapped_in_visual_cortex(context: Context) -> dict[str, int]:
    """The only injection in VISam gets a distant one's projection. Its rank, worst first."""
    arrays = dict(np.load(context.data / "visual_cortex/visual34.npz"))
    X, Y, coords = arrays.pop("X"), arrays.pop("Y"), arrays["source_coords"]
    centres, bad = (
        X.T @ coords / X.sum(0)[:, None],
        X[arrays["source_labels"] == VISAM].sum(0).argmax(),
    )
    Y[:, bad] = Y[:, np.argmax(np.linalg.norm(centres - centres[bad], axis=1) * (X.sum(0) > 200))]
    ranks = {}
    for name, tables in (("without_labels", {"source_coords": coords}), ("with_labels", arrays)):
        problem = import_arrays(context.fresh("swapped"), X, Y, **tables)
        found = experiments(fit(problem, context.fresh("fit"), sigma=3))
        ranks[name] = 1 + [each.index for each in found].index(bad)
    return ranks


def bad_experiments(context: Context) -> dict[str, Any]:
    """Each seed exchanges the projections of a few pairs of experiments, drawn at random."""
    table = pandas.read_csv(context.data / "tables/wild_type.csv")
    regions, shares = table.filter(regex="_(ipsi|contra)$").columns, []
    for seed in range(SEEDS):
        chosen = np.random.default_rng(seed).choice(len(table), 2 * PAIRS, replace=False)
        changed = table.copy()
        changed.loc[chosen, regions] = table.loc[chosen[::-1], regions].to_numpy()
        changed.to_csv(file := context.work / "changed.csv", index=False)
        problem = _table(context, "wild_type", file)
        worst = [each.id for each in experiments(fit(problem, context.fresh("fit"), sigma=2))]
        shares.append(table["id"][chosen].astype(str).isin(worst[: len(worst) // 10]).mean())
    found = experiments(fit(_table(context, "wild_type"), context.fresh("fit"), sigma=2))
    ids = json.loads((context.data / "tables/knox_excluded.json").read_text())
    excluded = np.array([int(each.id) in ids for each in found])
    noted = np.array([bool(each.notes) for each in found])
    return {
        "rank_of_the_swap_in_visual34": _swapped_in_visual_cortex(context),
        "swaps_in_the_worst_tenth": np.mean(shares),
        "by_seed": shares,
        "knox": {
            "in_the_table": int(excluded.sum()),
            "in_the_worst_tenth": int(excluded[: len(found) // 10].sum()),
            "ranked_above_a_kept_one": np.cumsum(excluded)[~excluded].mean() / excluded.sum(),
            "with_a_note": int((excluded & noted).sum()),
            "kept_with_a_note": int((~excluded & noted).sum()),
        },
    }


@dataclass
class Trial:
    """Held-out experiments. A row is the value, its share, the two ends and what was measured."""

    rows: list[np.ndarray]

    def add(self, values: Any, low: Any, high: Any, measured: Any) -> None:
        self.rows.append(np.c_[values, values / (np.nansum(values) or 1), low, high, measured])

    def figures(self, quartiles: bool) -> dict[str, Any]:
        """With few regions no share is weak, so the bands are then quarters of the values."""
        rows = np.concatenate(self.rows)
        values, shares, low, high, measured = rows[~np.isnan(rows).any(axis=1)].T
        band = np.searchsorted(
            np.quantile(shares, [0.25, 0.5, 0.75]) if quartiles else BANDS, shares
        )
        inside = (low <= measured) & (measured <= high)
        bands = [band == each for each in range(4)]
        factors = np.array([low, high]) / np.where(values > 0, values, np.nan)
        return {
            "with_a_range": len(values) / len(rows),
            "covered": inside.mean(),
            "below": np.mean(measured < low),
            "above": np.mean(measured > high),
            "value_outside": np.mean((values < low) | (values > high)),
            "by_band": [inside[own].mean() for own in bands],
            "below_by_band": [np.mean((measured < low)[own]) for own in bands],
            "median_ends_over_value": [
                np.nanmedian(factors[:, own], axis=1).tolist() for own in bands
            ],
        }


def _try_ranges(
    connectome: Connectome, arrays: dict[str, Any], held: list[int], trials: dict[str, Trial]
) -> None:
    """By the table of each experiment's own site, and by its region's row of the matrix."""
    target, source, matrix = connectome.target, connectome.source, connectome.regional()
    areas = areas_of(space_of(target).regions, space_of(target))
    keys = {(areas.structure(n).acronym, areas.hemisphere(n)): n for n in areas.rows().tolist()}
    rows = {row.structure.acronym: index for index, row in enumerate(matrix.sources)}
    ends = matrix.values("source"), *matrix.ranges("source")
    other = {"ipsi": "right", "contra": "left", None: None}
    columns = [keys[each.structure.acronym, other[each.side]] for each in matrix.targets]
    names, region = np.unique(source.regions, return_inverse=True)
    for j in held:
        x, y = arrays["X"][:, j], arrays["Y"][:, j]
        seen = areas.totals(y * arrays["observed"][:, j])
        table = connectome.anterograde(weights=x).by_region().rows
        found = np.array([(row.total, row.low_90, row.high_90) for row in table]).T
        order = [keys[row.structure.acronym, row.hemisphere] for row in table]
        trials["site"].add(*found, seen[order])
        row = rows[names[np.bincount(region, x).argmax()]]
        trials["region"].add(*(x.sum() * each[row] for each in ends), seen[columns])


def _held_out_ranges(
    context: Context, problem: Problem, splits: int = 1, **options: Any
) -> dict[str, Any]:
    arrays = problem.arrays()
    trials = {name: Trial([]) for name in ("site", "region")}
    orders = [np.random.default_rng(seed).permutation(problem.k) for seed in range(1, splits)]
    for order, fold in product([np.arange(problem.k), *orders], range(FOLDS)):
        train, held = (sorted(order[each].tolist()) for each in split(problem.k, fold))
        result = fit(problem, context.fresh("fit"), injections=train, **options)
        for name in result.classes or [None]:
            lines = problem.injection_labels["line"] if name else None
            if own := [j for j in held if lines is None or lines[j] == name]:
                _try_ranges(open_connectome(open_fit(result, cell_class=name)), arrays, own, trials)
    return {name: trial.figures(not problem.target.are_regions) for name, trial in trials.items()}


def ranges(context: Context) -> dict[str, Any]:
    """Neither a fold's fit nor its calibration has seen the experiments that test it."""
    wild, visual = _table(context, "wild_type"), open_problem(context.visual34())
    fits = {
        "wild_type": (wild, DIRECT),
        "visual34": (visual, {"model": "extended", "rank": 32, "smoothing": 0.5, "tol": 0.01}),
        "visual34_direct": (visual, {"method": "direct", "smoothing": 4, "splits": 4}),
        "visual34_kernel": (visual, {"sigma": 3, "splits": 4}),
        "cre_lines_by_class": (_table(context, "cre_lines"), DIRECT | {"classes": "line"}),
    }
    return {name: _held_out_ranges(context, p, **options) for name, (p, options) in fits.items()}


def advice(context: Context) -> dict[str, Any]:
    """A fifth is held out. From 40 of the others, 40 more are advised, or drawn at random."""
    problem, found = _table(context, "wild_type"), []
    X = problem.arrays()["X"]

    def fitted(*parts: np.ndarray) -> Fit:
        injections = sorted(np.concatenate(parts).tolist())
        return fit(problem, context.fresh("fit"), injections=injections, **DIRECT)

    def overlap(result: Fit, held: np.ndarray) -> float:
        return fit_squares(problem, result).errors(held.tolist())["overlap"]

    for seed in range(SEEDS):
        order = np.random.default_rng(seed).permutation(problem.k)
        held, first, rest = np.split(order, [problem.k // 5, problem.k // 5 + 40])
        before = overlap(start := fitted(first), held)
        advised = rest[[site.candidate for site in advise(start, 40, candidates=X[:, rest]).sites]]
        found.append([before, *(overlap(fitted(first, x), held) for x in (advised, rest[:40]))])
    gains = np.array(found) @ [0, 1, -1]
    return dict(zip(("first", "advised", "random"), np.mean(found, axis=0), strict=True)) | {
        "gain": gains.mean(),
        "standard_error": gains.std(ddof=1) / SEEDS**0.5,
        "by_seed": gains.tolist(),
    }


def whole_brain_answers(context: Context) -> dict[str, Any]:
    """Each command from launch to exit, on the automatic fit of 428 injections at 100 µm."""
    flags = ("--atlas", context.data / "allen_cache", "--injections", 428, "--truth", "lifelike")
    problem = open_problem(context.problem("allen-428", "synth", *flags))
    result = fit(problem, context.work / "answers-fit")
    began = time.perf_counter()
    made_digest(result, open_problem(problem.path)).write(Folder(result.path))
    found: dict[str, Any] = {"seconds_for_the_digest": time.perf_counter() - began}
    for name, (command, *words) in {
        "table": ("predict", "--region", "VISp"),
        "retrograde_table": ("predict", "--region", "LGd", "--retrograde"),
        "regional": ("regional", context.work / "regions.csv", "--force"),
        "experiments": ("experiments",),
        "advise": ("advise", context.work / "unknown.png", "--count", 40, "--force"),
    }.items():
        runs = [watch(command, result.path, *words) for _ in range(3)]
        found[name] = {
            "seconds": float(np.median([run.seconds for run in runs])),
            "peak_memory": max(run.driver_peak for run in runs),
        }
    return found
