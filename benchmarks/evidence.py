"""Whether intervals hold the mean, and whether support tells real pathways from false ones."""

import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from brain import LEAST_NEURONS, measured_sites_table, neurons, with_measured_sites
from harness import Context
from reliability import BANDS

from bigconn import Connectome, Problem, fit, import_problem, open_connectome
from bigconn.geometry.groups import VoxelGroups
from bigconn.models.anatomy import division_of
from bigconn.space.midline import areas_of
from bigconn.space.regions import side_of
from bigconn.space.voxels import space_of

_WAVES = 48
_PARTS_OF_SUB = "^SUB[dv]"  # the matrix sums these columns of the table
#: The deviations of the logarithms: of each experiment and each value, and of each region's own W.
_SYNTHETIC = ((0.3, 0.5), (0.6, 0.5), (0.6, 1.0), (0.6, 2.0))
_REACHED = 0.01  # of a region's reconstructed axon, for a target to count as reached


def _imported(context: Context, name: str, table: pd.DataFrame) -> Problem:
    table.to_csv(file := context.work / f"{name}.csv", index=False)
    return import_problem(
        file, context.fresh(name), atlas=context.data / "allen_cache", resolution=200
    )


def _by_band(shares: np.ndarray, inside: np.ndarray) -> list[float]:
    bands = np.searchsorted(BANDS, shares)
    return [float(inside[bands == each].mean()) for each in range(len(BANDS) + 1)]


def _sizes(problem: Problem) -> np.ndarray:
    return np.maximum(problem.target.sizes, 5.0)


def _known_connectome(sites: Problem, rough: float, rng: np.random.Generator) -> np.ndarray:
    """Its logarithm has a level for each division and each region, and waves of about 1 mm."""
    atlas, source, ny = sites.atlas, sites.source, sites.ny
    division = division_of(atlas, source.labels, [item.id for item in atlas.divisions])
    region, mm = atlas.regions(source.labels)[1], source.coords * atlas.voxel_um / 1000
    waves = np.cos(mm @ rng.normal(size=(3, _WAVES)) + rng.uniform(0, 2 * np.pi, _WAVES))
    logs = rng.normal(0, 0.7 * (2 / _WAVES) ** 0.5, (ny, _WAVES)) @ waves.T
    for groups, deviation in ((division, 2), (region, rough)):
        logs += rng.normal(0, deviation, (ny, groups.max() + 1))[:, groups]
    W = np.exp(logs) * _sizes(sites)[:, None]
    return W * rng.lognormal(0, 0.4, region.max() + 1)[region] / W.sum(axis=0) / 5


def _covered(connectome: Connectome, W: np.ndarray, sizes: np.ndarray) -> dict[str, Any]:
    matrix, source, target = connectome.regional(), connectome.source, connectome.target
    names, region = np.unique(source.regions, return_inverse=True)
    areas = areas_of(space_of(target).regions, space_of(target))
    by_region = [*VoxelGroups.of(region).sums(W.T), sizes]
    sums = pd.DataFrame(map(areas.totals, by_region), [*names, "even"])
    sums.columns = [
        f"{areas.structure(area).acronym}_{side_of(areas.hemisphere(area), 'right')}"
        for area in range(areas.count)
    ]
    rows = [row.structure.acronym for row in matrix.sources]
    sums = sums[[column.name for column in matrix.targets]]
    truth, even = sums.loc[rows].to_numpy(), sums.loc["even"].to_numpy() / sizes.sum()
    low, high = matrix.intervals()
    inside, shares = (low <= truth) & (truth <= high), truth / truth.sum(axis=1, keepdims=True)
    injected = np.array([row.status == "injected" for row in matrix.sources])
    return {
        "covered": inside.mean(),
        "by_band": _by_band(shares, inside),
        "injected_sources": inside[injected].mean(),
        "supported_under_half_even": (shares < even / 2)[matrix.support() == "supported"].mean(),
    }


def _halves(context: Context, problem: Problem, seed: int) -> dict[str, Any]:
    """How often two fits of disjoint halves differ by less than their intervals together allow."""
    order, found = np.random.default_rng(seed).permutation(problem.k), []
    for name, half in (("first", order[::2]), ("second", order[1::2])):
        result = fit(problem, context.fresh(name), injections=half.tolist(), smoothing="500um")
        found.append(open_connectome(result).regional())
    roots = [np.cbrt(each.values()) for each in found]
    widths = [np.cbrt(each.intervals()[1]) - own for each, own in zip(found, roots, strict=True)]
    agree, shares = (
        abs(roots[0] - roots[1]) <= np.hypot(*widths),
        sum(each.values() for each in found),
    )
    shares /= shares.sum(axis=1, keepdims=True)
    both = np.all([[row.status == "injected" for row in each.sources] for each in found], axis=0)
    return {
        "injected_in_both": agree[both].mean(),
        "by_band": _by_band(shares[both], agree[both]),
        "all_sources": agree[~np.isnan(shares)].mean(),
    }


def intervals(context: Context) -> dict[str, Any]:
    """The synthetic tables have the real one's measured sites, and a W that is known."""
    table, found = measured_sites_table(context), {}
    real = _imported(context, "real", table)
    X, columns = real.arrays()["X"], table.filter(regex="_(ipsi|contra)$").columns
    sizes = _sizes(real)
    for seed, (noise, rough) in enumerate(_SYNTHETIC):
        W = _known_connectome(real, rough, rng := np.random.default_rng(seed))
        of_value, of_experiment = (
            rng.lognormal(-(noise**2) / 2, noise, n) for n in ((len(W), real.k), real.k)
        )
        table[columns] = (W @ X * of_value * of_experiment).T * np.prod(real.atlas.voxel_um) / 1e9
        problem = _imported(context, "synthetic", table)
        found[f"noise {noise}, regions {rough}"] = {
            model: _covered(
                open_connectome(fit(problem, context.fresh("fit"), **options)), W, sizes
            )
            for model, options in (("direct", {}), ("kernel", {"sigma": "400um"}))
        }
        found[f"noise {noise}, regions {rough}"]["halves"] = _halves(context, problem, seed)
    return found | {"halves": [_halves(context, real, seed) for seed in range(3)]}


def support(context: Context) -> dict[str, Any]:
    """The list of pathways and MouseLight's axons are checks, and choose nothing."""
    problem = with_measured_sites(context)
    matrix = open_connectome(fit(problem, context.fresh("fit"))).regional()
    rows = [row.structure.acronym for row in matrix.sources]
    found = pd.DataFrame(matrix.support(), rows, [column.name for column in matrix.targets])
    listed = pd.read_csv(context.data / "tables/pathways.csv")
    listed["target"] = listed.target.str.replace(_PARTS_OF_SUB, "SUB", regex=True)
    listed["support"] = [found.loc[pair] for pair in zip(listed.source, listed.target, strict=True)]
    _, axons, homes = neurons(context, problem)
    names = np.array(
        [problem.atlas.find(key).acronym for key in np.unique(problem.target.labels).tolist()]
    )
    reached: dict[str, list[bool]] = {}
    for home, count in Counter(homes.tolist()).items():
        if count >= LEAST_NEURONS // 5 and names[home] in rows:
            shares = axons[homes == home].sum(axis=0) / axons[homes == home].sum()
            for target in np.flatnonzero(names != names[home]):
                name = re.sub(_PARTS_OF_SUB, "SUB", names[target])
                sides = {found.loc[names[home], f"{name}_{side}"] for side in ("ipsi", "contra")}
                best = next(each for each in ("supported", "uncertain", "absent") if each in sides)
                reached.setdefault(best, []).append(
                    (shares[target] > 0, shares[target] >= _REACHED)
                )
    return {
        "all_pairs": {
            k: v / found.size for k, v in Counter(found.to_numpy().ravel().tolist()).items()
        },
        "pathways": {
            exists: {
                word: [f"{a} to {b}" for a, b in zip(own.source, own.target, strict=True)]
                for word, own in group.groupby("support")
            }
            for exists, group in listed.groupby("exists")
        },
        "mouselight": {
            word: {"pairs": len(own)}
            | dict(zip(("any_axon", "reached"), np.mean(own, axis=0), strict=True))
            for word, own in reached.items()
        },
    }
