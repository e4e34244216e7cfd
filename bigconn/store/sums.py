"""Sums over a problem's chunks: by region, and over each injection's site."""

from collections.abc import Callable

import numpy as np

from bigconn.errors import Interrupted
from bigconn.geometry.groups import VoxelGroups
from bigconn.store.problem import Problem, stored_problem
from bigconn.store.voxels import StoredVoxels


def stored_regions(problem: Problem, voxels: StoredVoxels) -> np.ndarray | None:
    """The region of each stored row, numbered from 0, with the hemispheres apart."""
    if voxels.labels is None:
        return None
    if voxels.are_regions:
        return np.arange(len(voxels))
    regions = VoxelGroups.of(problem.atlas.regions(voxels.labels)[1])
    _, halves = regions.by_side(problem.atlas.on_right(voxels.coords)).occupied()
    return halves.index[voxels.order]


def site_centres(problem: Problem, columns: list[int]) -> np.ndarray:
    """(injections, d) the centroids of these injections, in voxels."""
    stored = stored_problem(problem)
    return (stored.sites.T @ stored.positions)[columns] / stored.doses[columns, None]


def group_doses(problem: Problem, groups: np.ndarray) -> np.ndarray:
    """(groups, k) how much of each injection lies in each group of stored source rows."""
    return VoxelGroups.of(groups).sums(stored_problem(problem).sites).toarray()


def target_sums(
    problem: Problem,
    parcels: VoxelGroups,
    sizes: np.ndarray | None = None,
    mask: bool = True,
    should_stop: Callable[[], bool] = bool,
) -> np.ndarray:
    """(4, parcels, k) the observed signal; that which the mask hides in the site; and the sizes of
    the targets that were observed, and of those that were imaged.

    Each stored target is in one of the `parcels`, and by default has a size of 1.
    """
    stored, sums = stored_problem(problem), np.zeros((4, parcels.count, problem.k), np.float32)
    sizes = np.ones(problem.ny) if sizes is None else sizes
    sums[2:] = parcels.sums(sizes)[:, None]
    if (axons := stored.axons) is not None:
        parcels.sums(axons).astype(np.float32).toarray(out=sums[0])
        return sums
    for rows, Y in stored.levels[0].Y.chunks():
        if should_stop():
            raise Interrupted
        valid = stored.valid.read(rows.start, rows.stop) > 0
        seen = stored.levels[0].M.read(rows.start, rows.stop) > 0 if mask else valid
        parcels[rows].add_sums(sums[0], Y * seen)
        # Few entries are unobserved, so those are taken one by one.
        row, column = np.divmod(np.flatnonzero(~seen), problem.k)
        imaged, place = valid[row, column], (parcels.index[rows][row], column)
        size = sizes[rows][row]
        for total, change in zip(
            sums[1:], (Y[row, column] * imaged, -size, -size * ~imaged), strict=True
        ):
            np.add.at(total, place, change.astype(np.float32))
    return sums
