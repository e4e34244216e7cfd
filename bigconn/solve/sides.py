"""One side of the problem at one level, cut into blocks: what every task is handed."""

import math
from dataclasses import dataclass

import numpy as np

from bigconn.solve.kernels import SourceData, TargetData
from bigconn.space.blocks import Stencil, stencil_arrays
from bigconn.store.chunks import ChunkedArray
from bigconn.store.problem import StoredGrid
from bigconn.store.workspace import Generation, Workspace


@dataclass(frozen=True)
class Side:
    workspace: Workspace
    name: str  # of the blocks' stencils in the workspace
    grid: StoredGrid
    data: ChunkedArray  # X or Y
    weights: ChunkedArray | None  # M; None on the source side
    injections: list[int] | None
    block_rows: int
    dtype: str
    strips: np.ndarray | None = None  # from `strip_table`, once the blocks are prepared

    @property
    def is_source(self) -> bool:
        return self.weights is None

    @property
    def blocks(self) -> int:
        return math.ceil(len(self.grid) / self.block_rows)

    def read(self, array: ChunkedArray, block: int) -> np.ndarray:
        """A block's rows of an array that is in this side's order."""
        return array.read(block * self.block_rows, (block + 1) * self.block_rows)

    def prepare(self, block: int) -> tuple[np.ndarray, np.ndarray]:
        """Store a block's stencil. Returns its strips, and column sums: of X, or of M ∘ Y²."""
        arrays = stencil_arrays(
            self.grid.padded_rows, len(self.grid), self.block_rows, block, self.dtype
        )
        if self.is_source:
            X = self._columns(self.data, block)
            columns = np.flatnonzero(X.any(axis=0))
            arrays |= {"columns": columns, "X": np.ascontiguousarray(X[:, columns])}
            sums = X.sum(axis=0, dtype=np.float64)
        else:
            data = self.target_data(block)
            sums = (data.M * data.Y**2).sum(axis=0, dtype=np.float64)
        self.workspace.put(self.name, str(block), arrays)
        return arrays["strips"], sums

    def stencil(self, block: int) -> Stencil:
        return self.workspace.cached(
            self.name,
            f"stencil {block}",
            lambda: Stencil.from_arrays(self.workspace.get(self.name, str(block))),
        )

    def source_data(self, block: int) -> SourceData:
        arrays = self.workspace.get(self.name, str(block))
        return SourceData(arrays["columns"], arrays["X"])

    def target_data(self, block: int) -> TargetData:
        def load() -> TargetData:
            assert self.weights is not None
            return TargetData(self._columns(self.data, block), self._columns(self.weights, block))

        return self.workspace.cached(self.name, f"data {block}", load)

    def pieces(self, factor: Generation, block: int, far: bool) -> list[np.ndarray]:
        """A block's rows of a factor, then its halo if it has one."""
        assert self.strips is not None
        near_parts, far_parts = [], []
        for _, close, distant, *place in self.strips[self.strips[:, 0] == block].tolist():
            writer, index, start = place
            strip = self.workspace.get_strip(factor, writer, index, start, close + distant)
            near_parts.append(strip[:close])
            far_parts += [strip[close:]] * far
        halo = [np.concatenate(near_parts + far_parts)] if near_parts else []
        return [self.workspace.get_block(factor, block), *halo]

    def write(self, factor: Generation, block: int, rows: np.ndarray) -> None:
        rows = np.ascontiguousarray(rows, self.dtype)
        self.workspace.put_block(factor, block, rows, self.stencil(block))

    def _columns(self, array: ChunkedArray, block: int) -> np.ndarray:
        rows = self.read(array, block)
        rows = rows if self.injections is None else rows[:, self.injections]
        return np.ascontiguousarray(rows, self.dtype)
