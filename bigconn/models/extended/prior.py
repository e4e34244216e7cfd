"""The spline as a Gaussian process over the source, with the covariance (Lx + κ)⁻².

Each division is a process of its own. It is solved on cells of a few voxels, which never cross a
border, and then spread smoothly over the voxels. docs/method.md has the formulas.
"""

import math
import threading
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from bigconn.models.anatomy import Groups
from bigconn.models.extended.borders import source_laplacian
from bigconn.models.extended.extension import Extension
from bigconn.store.problem import stored_problem
from bigconn.store.sums import stored_regions

# About so many cells cover all the sources. A sparse factorisation of more would be slow.
_CELLS = 40_000
# A small island's mean could otherwise take any value. Its variance is kept to this times the
# reach, which is about that of a voxel in open tissue.
_ISLAND_VARIANCE = 0.1


class Cells:
    """One division's voxels, pooled, and the process on them."""

    def __init__(self, prior: "Prior", division: int) -> None:
        stored = stored_problem(prior.problem)
        self.voxels = np.flatnonzero(prior.of_source == division)  # stored rows
        laplacian = prior.laplacian[self.voxels][:, self.voxels]
        places = stored.positions[self.voxels]
        side = math.ceil((prior.problem.nx / _CELLS) ** (1 / places.shape[1]))
        regions = stored_regions(prior.problem, prior.problem.source)
        keys = [*(places // side).T, *([] if regions is None else [regions[self.voxels]])]
        merge = _merged(laplacian, keys)
        self._mass = merge.sum(axis=0)
        self.places = merge.T @ places / self._mass[:, None]
        #: (voxels, cells): each voxel as a mean of the cells around it.
        self.spread = _smoothed(merge, laplacian, 2 * (side - 1))
        sites = (self.spread.T @ stored.sites[self.voxels]).tocsc()
        #: The problem's injections that touch the division, and their shares of each cell.
        self.touching = np.flatnonzero(sites.sum(axis=0))
        self._sites = sites[:, self.touching] / stored.doses[self.touching]
        coarse = merge.T @ laplacian @ merge / side
        island = csgraph.connected_components(coarse, directed=False)[1]
        size = np.bincount(island, self._mass)[island]
        kappa = np.maximum(prior.reach**-2, (_ISLAND_VARIANCE * prior.reach * size) ** -0.5)
        matrix = sparse.csc_array(coarse + sparse.diags_array(kappa * self._mass))
        self._solve = splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve

    def with_sites(self) -> np.ndarray:
        """(cells, touching) the covariance of each cell with each site's mean."""
        return self._solve(self._solve(self._sites.toarray()) * self._mass[:, None])

    def of_sites(self) -> "Block":
        half = self._solve(self._sites.toarray()) * np.sqrt(self._mass)[:, None]
        return Block(self.touching, half.T @ half, self._sites.sum(axis=0))


@dataclass(frozen=True)
class Block:
    """One division's part in the covariance of the sites' means."""

    touching: np.ndarray  # the problem's injections that it concerns
    covariance: np.ndarray
    shares: np.ndarray  # of each one's dose, in the division


class Prior:
    """It depends on the sites' places alone, so all folds and most settings share one."""

    _lock = threading.Lock()

    def __init__(self, groups: Groups, extension: Extension) -> None:
        self.problem, self.of_source = groups.problem, groups.of_source
        self.reach = extension.reach
        laplacian = source_laplacian(self.problem, self.of_source, extension.border_weight)
        self.laplacian = laplacian / (stored_problem(self.problem).edge or 1)
        self._blocks: dict[int, Block] = {}

    @classmethod
    def of(cls, groups: Groups, extension: Extension) -> "Prior":
        key = repr((extension.divisions, extension.border_weight, extension.reach))
        with cls._lock:
            known = stored_problem(groups.problem).derived
            if key not in known:
                known[key] = cls(groups, extension)
            return known[key]

    def block(self, division: int) -> Block:
        with self._lock:
            if division not in self._blocks:
                self._blocks[division] = Cells(self, division).of_sites()
            return self._blocks[division]


def _merged(laplacian: sparse.csr_array, keys: list[np.ndarray]) -> sparse.csr_array:
    """(voxels, cells) ones. A cell is a connected set of voxels that agree in every key."""
    head, tail = laplacian.nonzero()
    inside = np.logical_and.reduce([key[head] == key[tail] for key in keys])
    graph = sparse.csr_array((np.ones(inside.sum()), (head[inside], tail[inside])), laplacian.shape)
    cell = csgraph.connected_components(graph, directed=False)[1]
    return sparse.csr_array((np.ones(len(cell)), (np.arange(len(cell)), cell)))


def _smoothed(merge: sparse.csr_array, laplacian: sparse.csr_array, steps: int) -> sparse.csr_array:
    """Each step takes a mean of every voxel and its neighbours."""
    edges = (-laplacian).maximum(0) + sparse.eye_array(laplacian.shape[0])
    mean = sparse.diags_array(1 / edges.sum(axis=1)) @ edges
    for _ in range(steps):
        merge = mean @ merge
    return sparse.csr_array(merge)
