"""Sums over a problem's chunks: by region, and over each injection's site."""

import numpy as np
from scipy import sparse

from bigconn.store.problem import Problem, stored_problem
from bigconn.store.voxels import StoredVoxels


def stored_regions(problem: Problem, voxels: StoredVoxels) -> np.ndarray | None:
    """The region of each stored row, numbered from 0, with the hemispheres apart."""
    if voxels.labels is None:
        return None
    if voxels.are_regions:
        return np.arange(len(voxels))
    region = problem.atlas.regions(voxels.labels)[1]
    if (right := problem.atlas.on_right(voxels.coords)) is not None:
        region = 2 * region + right
    return np.unique(region, return_inverse=True)[1][voxels.order]


def region_sums(regions: np.ndarray, rows: slice, values: np.ndarray) -> np.ndarray:
    """Some rows' values (rows, k), summed over each of all the regions."""
    count = len(values)
    shape = (int(regions.max()) + 1, count)
    return sparse.csr_array((np.ones(count), (regions[rows], np.arange(count))), shape) @ values


def site_centres(problem: Problem, columns: list[int]) -> np.ndarray:
    """(injections, d) the centroids of these injections, in voxels."""
    stored = stored_problem(problem)
    return (stored.sites.T @ stored.positions)[columns] / stored.doses[columns, None]


def group_doses(problem: Problem, groups: np.ndarray) -> np.ndarray:
    """(groups, k) how much of each injection lies in each group of stored source rows."""
    members = sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))
    return (members @ stored_problem(problem).sites).toarray()
