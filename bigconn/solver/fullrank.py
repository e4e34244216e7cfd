"""The convex problem P1 over a dense W ≥ 0, by the same steps and levels, in one process.

With S = Ly W + W Lx the penalty is λ′ ‖S‖², and half its gradient is λ′ (Ly S + S Lx). S is linear
in W, so it is extrapolated along with W and computed once an iteration.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from scipy import sparse

from bigconn.solver import kernels
from bigconn.solver.blocks.threads import Threads
from bigconn.solver.examine import Products, entry_gains, loss_products
from bigconn.solver.method import Findings, Mixture, Objective, Reading
from bigconn.solver.sketch import Sketch, probes
from bigconn.solver.stopping import nesterov_beta
from bigconn.store.checkpoints import Checkpoint
from bigconn.store.chunks import ChunkedArray, runs, write_array
from bigconn.store.folder import Folder
from bigconn.store.problem import StoredGrid
from bigconn.store.voxels import StoredVoxels

_TILE_ENTRIES = 2**17
_CHUNK_ENTRIES = 2**21
# Shifting by this rounds what would become subnormal numbers to zero; they are slow.
_FLOOR = 1e-25


@dataclass(frozen=True)
class _Tile:
    rows: slice  # of W
    Ly: sparse.csr_array  # those rows of it


@dataclass(frozen=True)
class _Level:
    X: np.ndarray
    Y: np.ndarray
    M: np.ndarray
    Lx: sparse.csr_array
    Ly: sparse.csr_array
    tiles: list[_Tile]
    row_bounds: np.ndarray  # D = row_bounds @ column_bounds
    column_bounds: np.ndarray
    energy: float  # the loss of W = 0
    probes: tuple[np.ndarray, np.ndarray]  # of the source, and of the target

    def laplacian(self, W: np.ndarray, tile: _Tile) -> np.ndarray:
        result = tile.Ly @ W
        result += (self.Lx @ W[tile.rows].T).T
        return result

    def residual(self, W: np.ndarray, tile: _Tile) -> tuple[np.ndarray, float]:
        """R = M ∘ (W X − Y) on a tile's rows, and their loss."""
        R, Y, M = W[tile.rows] @ self.X, self.Y[tile.rows], self.M[tile.rows]
        return R, kernels.loops_for(R.dtype.name).residual(R, Y, M)


@dataclass(frozen=True)
class FullRankIterate:
    level: int
    grids: _Level
    W: np.ndarray
    W_prev: np.ndarray
    S: np.ndarray
    S_prev: np.ndarray
    reading: Reading
    momentum: int


class FullRank:
    def __init__(
        self, objective: Objective, threads: Threads, init: tuple[ChunkedArray, ChunkedArray] | None
    ) -> None:
        self._objective, self._threads, self._init = objective, threads, init
        self._levels, self._dtype = objective.problem.levels, objective.settings.dtype
        self._source = StoredVoxels(objective.problem.manifest.arrays, "source")
        self._weight = objective.weight

    def start(self, level: int) -> FullRankIterate:
        stored, dtype, grids = self._levels[level], self._dtype, self._level(level)
        W = np.zeros((len(stored.target), len(stored.source)), dtype)
        targets, sources = _root_mass(stored.target), _root_mass(stored.source)
        doses = sources.T @ grids.X
        if level and self._objective.length(doses) > 2**level:
            # Under so heavy a penalty W is nearly constant, and steps are too short to raise it.
            unit = targets * doses
            fitted = np.vdot(grids.M * unit, grids.Y) / (np.vdot(grids.M * unit, unit) or 1)
            np.multiply(max(fitted, 0) * targets, sources.T, out=W)
        elif self._init is not None:
            U, V = (
                (factor.take(grid.member.read()) * _root_mass(grid)).astype(dtype)
                for factor, grid in zip(self._init, (stored.target, stored.source), strict=True)
            )
            np.matmul(U, V.T, out=W)
        return self._measured(level, grids, W)

    def load(self, checkpoint: Checkpoint) -> FullRankIterate:
        level, grids = checkpoint.state.level, self._level(checkpoint.state.level)
        columns = self._source.order if level == 0 else np.arange(len(grids.X))
        now, before = (
            self._measured(level, grids, checkpoint.arrays[name].read().take(columns, axis=1))
            for name in ("U", "U_prev")
        )
        return replace(now, W_prev=before.W, S_prev=before.S, momentum=checkpoint.state.momentum)

    def save(self, iterate: FullRankIterate, folder: Folder) -> Mapping[str, ChunkedArray]:
        """As factors, for every reader's sake: in the user's order U is W and V is the identity."""
        nx = iterate.W.shape[1]
        columns = self._source.rows if iterate.level == 0 else np.arange(nx)
        rows = max(1, _CHUNK_ENTRIES // nx)
        arrays = {
            name: write_array(folder / name, W.take(columns, axis=1), rows, compressed=False)
            for name, W in (("U", iterate.W), ("U_prev", iterate.W_prev))
        }
        identity = np.zeros((nx, nx), iterate.W.dtype)
        identity[columns, np.arange(nx)] = 1
        return arrays | {"V": write_array(folder / "V", identity, rows)}

    def refine(self, iterate: FullRankIterate | None, level: int) -> FullRankIterate:
        assert iterate is not None  # there is one process
        fine, coarse = self._levels[level : level + 2]
        grids, W = self._level(level), iterate.W
        sides = (fine.source, coarse.source, grids.Lx), (fine.target, coarse.target, grids.Ly)
        for grid, below, laplacian in sides:
            parent = grid.parent.read()
            W = np.ascontiguousarray(W.T)[parent]
            W *= _root_mass(grid) / _root_mass(below)[parent]
            for weight in chain(*kernels.SWEEPS):
                W = kernels.jacobi_sweep(W, laplacian, laplacian.diagonal(), weight)
        return self._measured(level, grids, np.maximum(W, 0, out=W))

    def advance(self, old: FullRankIterate) -> FullRankIterate:
        grids, beta = old.grids, nesterov_beta(old.momentum)
        S, W = np.empty_like(old.S), np.empty_like(old.W)
        loops = kernels.loops_for(self._dtype)

        def extrapolate(tile: _Tile) -> None:
            loops.extrapolate(old.S[tile.rows], old.S_prev[tile.rows], beta, S[tile.rows])

        def step(tile: _Tile) -> None:
            loops.extrapolate(old.W[tile.rows], old.W_prev[tile.rows], beta, E := W[tile.rows])
            G = self._half_gradient(grids, W, S, tile)
            G /= grids.row_bounds[tile.rows] @ grids.column_bounds
            E -= G
            np.maximum(E, _FLOOR, out=E)
            E -= _FLOOR

        self._threads.map(extrapolate, grids.tiles)
        self._threads.map(step, grids.tiles)
        new = self._measured(old.level, grids, W, S)
        momentum = 0 if new.reading.objective > old.reading.objective else old.momentum + 1
        return replace(new, W_prev=old.W, S_prev=old.S, momentum=momentum)

    def examine(self, iterate: FullRankIterate) -> Findings:
        grids, W, S = iterate.grids, iterate.W, iterate.S
        means = W.mean(axis=0, dtype=float), W.mean(axis=1, dtype=float)
        targets, sources = map(np.ones, W.shape)
        # Each flat W is some a bᵀ, whose S is (Ly a) bᵀ + a (Lx b)ᵀ.
        flat = (targets, means[0]), (means[1], sources), (targets, sources)
        halves = [(np.stack([grids.Ly @ a, a], 1), np.stack([b, grids.Lx @ b])) for a, b in flat]

        def sums(tile: _Tile) -> tuple[float, np.ndarray, np.ndarray]:
            rows, G = tile.rows, self._half_gradient(grids, W, S, tile)
            gain = entry_gains(W[rows], G, grids.row_bounds[rows], grids.column_bounds)
            predictions = [W[rows] @ grids.X, *(np.outer(a[rows], b @ grids.X) for a, b in flat)]
            rough = np.stack([S[rows], *(a[rows] @ b for a, b in halves)]).reshape(4, -1)
            return gain, loss_products(grids.Y[rows], grids.M[rows], *predictions), rough @ rough.T

        by_tile = self._threads.map(sums, grids.tiles)
        gain, loss, rough = (np.sum(each, 0) for each in zip(*by_tile, strict=True))
        return Products(loss, self._weight * rough).findings(float(gain), means)

    def mixed(self, iterate: FullRankIterate, mixture: Mixture) -> FullRankIterate:
        W = iterate.W * float(mixture.own)
        W += mixture.added if mixture.over_targets else mixture.added[:, None]
        return self._measured(iterate.level, iterate.grids, W)

    def keep_only(self, iterate: FullRankIterate | None) -> None:
        """An iterate holds its own arrays."""

    def _half_gradient(
        self, grids: _Level, W: np.ndarray, S: np.ndarray, tile: _Tile
    ) -> np.ndarray:
        G = grids.laplacian(S, tile)
        G *= self._weight
        G += grids.residual(W, tile)[0] @ grids.X.T
        return G

    def _measured(
        self, level: int, grids: _Level, W: np.ndarray, spare: np.ndarray | None = None
    ) -> FullRankIterate:
        S = np.empty_like(W) if spare is None else spare

        def sums(tile: _Tile) -> tuple[float, float, np.ndarray]:
            rows, loss = tile.rows, grids.residual(W, tile)[1]
            S[rows] = grids.laplacian(W, tile)
            rough, size = (np.vecdot(A[rows], A[rows]).sum(dtype=np.float64) for A in (S, W))
            probed = grids.probes[1][:, rows] @ (W[rows] @ grids.probes[0].T)
            return loss + self._weight * float(rough), float(size), probed.ravel()

        objectives, sizes, probed = zip(*self._threads.map(sums, grids.tiles), strict=True)
        sketch = Sketch(np.sum(probed, axis=0, dtype=float), math.sqrt(math.fsum(sizes)))
        reading = Reading(math.fsum(objectives), grids.energy, sketch)
        return FullRankIterate(level, grids, W, W, S, S, reading, 0)

    def _level(self, level: int) -> _Level:
        stored, objective = self._levels[level], self._objective
        X, Y, M = (
            np.ascontiguousarray(array, self._dtype)
            for array in (objective.injections(level), *objective.projections(level))
        )
        grids = objective.source(level), stored.target
        Lx, Ly = (grid.laplacian().astype(self._dtype) for grid in grids)
        tiles = [_Tile(rows, Ly[rows]) for rows in runs(len(Y), max(32, _TILE_ENTRIES // len(X)))]
        column_bounds = self._weight * _bounds(Lx).T[::-1] * [[1], [2], [1]]
        column_bounds[0] += X @ X.sum(axis=0) + np.finfo(self._dtype).tiny
        return _Level(
            X,
            Y,
            M,
            Lx,
            Ly,
            tiles,
            _bounds(Ly),
            column_bounds.astype(self._dtype),
            kernels.loops_for(self._dtype).residual(np.zeros_like(Y), Y, M),
            (probes(range(len(X)), False, self._dtype), probes(range(len(Y)), True, self._dtype)),
        )


def _bounds(laplacian: sparse.csr_array) -> np.ndarray:
    """(n, 3): 1, |L| 1 and |L| |L| 1."""
    first = abs(laplacian).sum(axis=1)
    return np.column_stack([np.ones_like(first), first, abs(laplacian) @ first])


def _root_mass(grid: StoredGrid) -> np.ndarray:
    return np.sqrt(grid.mass.read())[:, None]
