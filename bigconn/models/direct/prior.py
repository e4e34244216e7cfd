"""The spline as a Gaussian process over the source, with the covariance (Lx + κ)⁻².

Each division is a process of its own. It is solved on cells of a few voxels, which never cross a
border, and then spread smoothly over the voxels. docs/explanation/method.md has the formulas.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from bigconn.models.anatomy import Divisions
from bigconn.models.extension import Extension
from bigconn.models.terms.borders import source_laplacian
from bigconn.store.derived import derived
from bigconn.store.problem import Problem, stored_problem
from bigconn.store.sums import stored_regions
from bigconn.store.thinned import sample_size, whole

# About so many cells cover all the sources. A sparse factorisation of more would be slow.
_CELLS = 40_000
# A small island's mean could otherwise take any value. Its variance is kept to this times the
# reach, which is about that of a voxel in open tissue.
_ISLAND_VARIANCE = 0.1
_SHARPENINGS = 2
_SOLVED_AT_ONCE = 64
_MOST_PAIRS = 1.5e8  # of a cell and a neuron. Each takes a solve its time, and four bytes
_DRAFT_WORK = 1.1e11  # cells, times targets, times injections


class PooledCells:
    """One division's voxels, pooled into connected cells of up to `side` voxels a side."""

    def __init__(self, prior: "Prior", division: int, side: int) -> None:
        self.voxels = np.flatnonzero(prior.of_source == division)  # stored rows
        self.side, laplacian = side, _among(prior.laplacian, self.voxels)
        places = stored_problem(prior.problem).positions[self.voxels]
        regions = [] if prior.regions is None else [prior.regions[self.voxels]]
        #: (voxels, cells) ones.
        self.merge = _merged(laplacian, [*(places // side).T, *regions])
        self.mass = self.merge.sum(axis=0)
        self.places = self.merge.T @ places / self.mass[:, None]
        self.laplacian = self.merge.T.tocsr() @ (laplacian @ self.merge) / side
        self._of_voxels = prior.laplacian

    @cached_property
    def spread(self) -> sparse.csr_array:
        """(voxels, cells): each voxel as a mean of the cells around it."""
        return _smoothed(self.merge, _among(self._of_voxels, self.voxels), 2 * (self.side - 1))

    def operator(self, reach: float) -> sparse.csc_array:
        """A: the covariance of the cells is A⁻¹ times their masses times A⁻¹."""
        island = csgraph.connected_components(self.laplacian, directed=False)[1]
        size = np.bincount(island, self.mass)[island]
        kappa = np.maximum(reach**-2, (_ISLAND_VARIANCE * reach * size) ** -0.5)
        return sparse.csc_array(self.laplacian + sparse.diags_array(kappa * self.mass))

    def nearest_to(self, finer: "PooledCells", values: np.ndarray) -> np.ndarray:
        """The values of these cells that spread much as some `values` of finer ones do.

        Plain means would be blurred once more by the spreading.
        """
        if self.side == finer.side:
            return values
        mean = sparse.diags_array(1 / self.mass) @ self.merge.T
        wanted, blur = (mean @ finer.spread) @ values, mean @ self.spread
        found = wanted
        for _ in range(_SHARPENINGS):
            found = found + wanted - blur @ found
        return found.astype(values.dtype)


@dataclass(frozen=True)
class DivisionCovariance:
    """One division's part in the covariance of the sites' means."""

    touching: np.ndarray  # the problem's injections that it concerns
    covariance: np.ndarray
    shares: np.ndarray  # of each one's dose, in the division


class Prior:
    """It depends on the sites' places alone, so all folds and most settings share one.

    What depends on the reach is kept for the latest one only.
    """

    def __init__(self, groups: Divisions, extension: Extension) -> None:
        self.problem, self.of_source = whole(groups.problem), groups.of_source
        self.reach, self.name = extension.reach, self._name_of(extension)
        self.side, edge = cell_side(self.problem), stored_problem(self.problem).edge or 1

        def make() -> tuple[sparse.csr_array, np.ndarray | None]:
            laplacian = source_laplacian(self.problem, self.of_source, extension.border_weight)
            laplacian.data /= edge
            return laplacian, stored_regions(self.problem, self.problem.source)

        self.laplacian, self.regions = derived(self.problem, f"{self.name} voxels", make)

    @classmethod
    def of(cls, groups: Divisions, extension: Extension) -> "Prior":
        make = partial(cls, groups, extension)
        return derived(whole(groups.problem), cls._name_of(extension), make, extension.reach)

    def cells(self, division: int, side: int | None = None) -> PooledCells:
        make = partial(PooledCells, self, division, side := side or self.side)
        return derived(self.problem, f"{self.name} cells {division} {side}", make)

    def block(self, division: int) -> DivisionCovariance:
        return self._solved(division)[0]

    def with_sites(self, division: int, side: int | None = None) -> np.ndarray:
        """(cells, touching) the covariance of each cell with each site's mean."""
        finest, cells = self._solved(division)[1], self.cells(division, side)
        make = partial(cells.nearest_to, self.cells(division), finest)
        return derived(
            self.problem, f"{self.name} with sites {division} {cells.side}", make, self.reach
        )

    def shares(self, division: int, side: int | None = None) -> sparse.csc_array:
        """(cells, k) of each injection's dose."""
        stored, cells = stored_problem(self.problem), self.cells(division, side)

        def make() -> sparse.csc_array:
            return sparse.csc_array(cells.spread.T @ stored.sites[cells.voxels] / stored.doses)

        return derived(self.problem, f"{self.name} shares {division} {cells.side}", make)

    @staticmethod
    def _name_of(extension: Extension) -> str:
        return f"prior {extension.divisions} {extension.border_weight}"

    def _solved(self, division: int) -> tuple[DivisionCovariance, np.ndarray]:
        def make() -> tuple[DivisionCovariance, np.ndarray]:
            shares, solve = self.shares(division), solver(self.cells(division).operator(self.reach))
            sites = shares[:, touching := np.flatnonzero(shares.sum(axis=0))]
            mass, found = self.cells(division).mass[:, None], np.empty(sites.shape, "float32")
            among = np.empty((len(touching),) * 2)
            for own in (
                slice(i, i + _SOLVED_AT_ONCE) for i in range(0, len(touching), _SOLVED_AT_ONCE)
            ):
                found[:, own] = part = solve(solve(sites[:, own].toarray()) * mass)
                among[:, own] = sites.T @ part
            return DivisionCovariance(touching, (among + among.T) / 2, sites.sum(axis=0)), found

        return derived(self.problem, f"{self.name} block {division}", make, self.reach)


def solver(operator: sparse.csc_array) -> Callable[[np.ndarray], np.ndarray]:
    return splu(operator, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve


def cell_side(problem: Problem, cells: int | None = None) -> int:
    stored = stored_problem(problem)
    cells = cells or min(_CELLS, int(_MOST_PAIRS / max(1, stored.neurons.sum())))
    return math.ceil((problem.nx / cells) ** (1 / stored.positions.shape[1]))


def draft_side(problem: Problem) -> int:
    """Of the cells over which a draft sums each site."""
    stored = stored_problem(problem)
    share = problem.nx * sample_size(whole(problem)) * problem.k / _DRAFT_WORK
    coarser = math.ceil(share ** (1 / stored.positions.shape[1]))
    return max(cell_side(problem), 0 if stored.is_sparse else coarser)


def _among(laplacian: sparse.csr_array, voxels: np.ndarray) -> sparse.csr_array:
    return laplacian if len(voxels) == laplacian.shape[0] else laplacian[voxels][:, voxels]


def _merged(laplacian: sparse.csr_array, keys: list[np.ndarray]) -> sparse.csr_array:
    """(voxels, cells) ones. A cell is a connected set of voxels that agree in every key."""
    inside = np.ones(laplacian.nnz, bool)
    for key in keys:
        inside &= np.repeat(key, np.diff(laplacian.indptr)) == key[laplacian.indices]
    graph = sparse.csr_array(
        (inside, laplacian.indices, laplacian.indptr), laplacian.shape, copy=True
    )
    graph.eliminate_zeros()
    cell = csgraph.connected_components(graph, directed=False)[1]
    return sparse.csr_array((np.ones(len(cell)), cell, np.arange(len(cell) + 1, dtype=cell.dtype)))


def _smoothed(merge: sparse.csr_array, laplacian: sparse.csr_array, steps: int) -> sparse.csr_array:
    """Each step takes a mean of every voxel and its neighbours."""
    edges = (-laplacian).maximum(0) + sparse.eye_array(laplacian.shape[0])
    mean = sparse.diags_array(1 / edges.sum(axis=1)) @ edges
    for _ in range(steps):
        merge = mean @ merge
    return sparse.csr_array(merge)
