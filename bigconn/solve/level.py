"""One level of the low-rank problem, and the sums of a factor over its blocks."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bigconn.blocks.partition import Partition
from bigconn.blocks.sides import LevelContext, Side
from bigconn.blocks.threads import Threads
from bigconn.blocks.workspace import Arrays, Generation
from bigconn.solve import grams, kernels
from bigconn.solve.kernels import Pull, SourceData, TargetData
from bigconn.solve.loops import typical
from bigconn.solve.method import Objective
from bigconn.solve.sketch import PROBES, probes


@dataclass(frozen=True)
class Sums:
    """A factor's sums over all blocks. Every process has them."""

    name: str  # of its packed Gram matrices in the workspace, which may be too large for memory
    matrix: np.ndarray  # (r, k): Vᵀ X, or Uᵀ R
    squares: np.ndarray  # (r,) squared column norms
    probed: np.ndarray  # (PROBES, r)
    loss: float = 0.0
    penalty: float = 0.0
    norm: float = 0.0  # of W


@dataclass(frozen=True)
class Terms:
    """The objective as one factor sees it; `bigconn.solve.step` has the symbols."""

    C: np.ndarray
    loss: Callable[[int], tuple[Pull, np.ndarray | float]]  # a block's pull, and its rows' reach
    ordinary: np.ndarray  # an ordinary row's 1, b₁ and b₂


class Level:
    def __init__(
        self, objective: Objective, index: int, partition: Partition, context: LevelContext
    ) -> None:
        self.index, self.context, self.k = index, context, objective.k
        self.rank, self.dtype = int(objective.settings.rank), objective.settings.dtype
        self.weight = objective.weight
        self._lanes = context.lanes if self.rank >= grams.LANES_RANK else Threads()
        #: For work within a block: the cores that wait for BLAS, where one thread takes the blocks.
        self.block_lanes = self._lanes if context.threads.count == 1 else Threads()
        source, target = objective.source(index), objective.problem.levels[index].target

        def injections(start: int, stop: int) -> Arrays:
            X = objective.injections(index, start, stop)
            touching = np.flatnonzero(X.any(axis=0))
            return {"columns": touching, "X": np.ascontiguousarray(X[:, touching], self.dtype)}

        def projections(start: int, stop: int) -> Arrays:
            Y, M = objective.projections(index, start, stop)
            return {"Y": np.ascontiguousarray(Y, self.dtype), "M": np.ascontiguousarray(M)}

        self.source = Side(context, partition.source, source, self.rank, self.dtype, injections)
        self.target = Side(context, partition.target, target, self.rank, self.dtype, projections)
        #: (k,) column sums of X
        self.injected = self.doses(lambda _: 1.0)
        #: The loss of W = 0
        self.energy = float(self.target.total(self._energy)[0][0])
        self._ordinary = [self._ordinary_row(side) for side in (self.source, self.target)]

    def doses(self, weights: Callable[[int], np.ndarray | float]) -> np.ndarray:
        """(k,) sums of X, with these weights on each block's rows."""

        def leaf(block: int) -> list[np.ndarray]:
            data, sums = self.source_data(block), np.zeros(self.k)
            sums[data.columns] = (weights(block) * data.X).sum(axis=0, dtype=np.float64)
            return [sums]

        return self.source.total(leaf)[0]

    def source_data(self, block: int) -> SourceData:
        return self.source.data(block, lambda arrays: SourceData(**arrays))

    def target_data(self, block: int) -> TargetData:
        def build(arrays: Arrays) -> TargetData:
            return TargetData(arrays["Y"], arrays["M"].astype(self.dtype, copy=False))

        return self.target.data(block, build)

    def measure_V(self, V: Generation) -> Sums:
        def leaf(block: int) -> list[np.ndarray]:
            F = self.source.pieces(V, block, far=False)
            data, Z = self.source_data(block), np.zeros((self.rank, self.k), self.dtype)
            Z[:, data.columns] = F[0].T @ data.X
            return [*self._shares(self.source, F, block), Z.ravel()]

        packed, probed, Z = self.source.total(leaf, self._sum_bytes)
        return self._sums(packed, probed, Z)

    def measure_U(self, U: Generation, V_sums: Sums, Z_ahead: np.ndarray) -> Sums:
        """With the objective, and Uᵀ R at the `Z_ahead` from which V's next step will start."""

        def leaf(block: int) -> list[np.ndarray]:
            F = self.target.pieces(U, block, far=False)
            data = self.target_data(block)
            loss, UR = kernels.loss_and_slope(F[0], data, V_sums.matrix, Z_ahead)
            return [*self._shares(self.target, F, block), UR.ravel(), np.array([loss])]

        packed, probed, UR, loss = self.target.total(leaf, self._sum_bytes)
        roughness, norm = grams.sizes(packed, self._packed(V_sums), self.rank, self._lanes)
        return self._sums(packed, probed, UR, float(loss[0]), self.weight * roughness, norm)

    def coefficients(self, other: Sums) -> np.ndarray:
        """The penalty's part of C."""
        return grams.coefficients(self._packed(other), self.rank, self.weight, self._lanes)

    def V_terms(self, U_sums: Sums) -> Terms:
        """With M as all ones, X Xᵀ is at most the diagonal of its row sums, which is the reach."""
        injected = self.injected.astype(self.dtype)

        def loss(block: int) -> tuple[Pull, np.ndarray]:
            data = self.source_data(block)
            return data.pull(U_sums.matrix), data.X @ injected[data.columns]

        return Terms(self.coefficients(U_sums), loss, self._ordinary[0])

    def U_terms(self, V_sums: Sums) -> Terms:
        """With M as all ones, the loss's curvature is Z Zᵀ in every row."""
        Z, C = V_sums.matrix, self.coefficients(V_sums)
        C[0] += Z @ Z.T
        return Terms(C, lambda block: (self.target_data(block).pull(Z), 0.0), self._ordinary[1])

    @property
    def _sum_bytes(self) -> int:
        return sum_entries(self.rank, self.k) * np.dtype(self.dtype).itemsize

    def _shares(self, side: Side, F: list[np.ndarray], block: int) -> list[np.ndarray]:
        """Only the finest level's stopping rule looks at a sketch, so the others' are zero."""
        probed = np.zeros((PROBES, self.rank), self.dtype)
        if not self.index:
            np.matmul(probes(side.span(block), side is self.target, self.dtype), F[0], out=probed)
        return [grams.share(F, side.stencil(block)), probed.ravel()]

    def _sums(
        self, packed: np.ndarray, probed: np.ndarray, matrix: np.ndarray, *sizes: float
    ) -> Sums:
        workspace, rank = self.context.workspace, self.rank
        workspace.put(name := workspace.new("sums"), "grams", {"packed": packed})
        squares = grams.squared_norms(packed, rank)
        return Sums(name, matrix.reshape(rank, -1), squares, probed.reshape(-1, rank), *sizes)

    def _packed(self, sums: Sums) -> np.ndarray:
        return self.context.workspace.get(sums.name, "grams")["packed"]

    def _energy(self, block: int) -> list[np.ndarray]:
        return [np.array([self.target_data(block).energy()])]

    def _ordinary_row(self, side: Side) -> np.ndarray:
        """Any positive values give a safe step. Typical ones give the longest."""
        weights = side.grid.weights
        first = side.grid.scale * typical(
            abs(weights.read_chunk(weights.n_chunks // 2)).sum(axis=1)
        )
        second = max(self.weight * first**2, 1e-9 * self.injected.max() ** 2)
        return np.array([1, first, second or 1], self.dtype)


def sum_entries(rank: int, k: int) -> int:
    """Numbers in a factor's sums."""
    return grams.packed_size(rank) + rank * (k + PROBES)
