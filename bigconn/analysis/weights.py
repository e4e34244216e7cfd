"""Products with W, each from at most one pass over the chunks of U and of V.

Every answer comes through `Weights`, so a new term of W is added here and nowhere else.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from bigconn.errors import DamagedStoreError
from bigconn.geometry.groups import VoxelGroups
from bigconn.geometry.local import LocalTerm
from bigconn.results.fit import Fit, stored_fit
from bigconn.store.chunks import ChunkedArray
from bigconn.store.voxels import StoredVoxels

if TYPE_CHECKING:
    import dask.array

_DASK_CHUNK_BYTES = 128 * 2**20
# One chunk is read while another is multiplied.
_READERS = 2
_BATCH_ROWS, _BATCH_BYTES = 4096, 64 * 2**20


@dataclass(frozen=True)
class StoredFactor:
    """U or V, called F here. Arguments and results are in the user's order."""

    array: ChunkedArray
    voxels: StoredVoxels

    def chunk(self, index: int) -> np.ndarray:
        try:
            return self.array.read_chunk(index)
        except DamagedStoreError as error:
            if self.array.folder.exists():
                raise
            raise DamagedStoreError(
                f"{self.array.folder} is gone. If the fit is running, a newer checkpoint has "
                "replaced it: ask again. If not, restore the fit from a copy."
            ) from error

    def rows(self, indices: np.ndarray) -> np.ndarray:
        """F[indices]."""
        return self.array.take(self.voxels.rows[indices])

    def times(self, right: np.ndarray) -> np.ndarray:
        """F @ right, for `right` of shape (r,) or (r, m)."""
        result = np.empty((len(self.voxels), *right.shape[1:]), np.result_type(right, self.dtype))

        def multiply(index: int) -> None:
            # For a vector, dot products keep BLAS from starting threads beside the readers.
            product = np.vecdot if right.ndim == 1 else np.matmul
            product(self.chunk(index), right, out=result[slice(*self.array.bounds(index))])

        with ThreadPoolExecutor(_READERS) as pool:
            list(pool.map(multiply, range(self.array.n_chunks)))
        return self.voxels.to_user(result)

    def transposed_times(self, weights: np.ndarray) -> np.ndarray:
        """Fᵀ @ weights, for shape (n,) or (n, m). Chunks where they are zero are not read."""
        stored = weights[self.voxels.order]
        total = np.zeros((self.array.shape[1], *weights.shape[1:]), np.result_type(weights, float))
        for index in range(self.array.n_chunks):
            part = stored[slice(*self.array.bounds(index))]
            used = np.flatnonzero(part.reshape(len(part), -1).any(axis=1))
            if len(used):
                total += self.chunk(index)[used].T.astype(float) @ part[used]
        return total

    def group_sums(self, groups: VoxelGroups, right: np.ndarray | None = None) -> np.ndarray:
        """For each group, the sum of its rows of F, or of F @ right."""
        width = (self.array if right is None else right).shape[1]
        stored, total = groups[self.voxels.order], np.zeros((groups.count, width))
        for index in range(self.array.n_chunks):
            numbers, own = stored[slice(*self.array.bounds(index))].occupied()
            if len(numbers):
                sums = own.sums(self.chunk(index))
                total[numbers] += sums if right is None else sums @ right
        return total

    def to_dask(self, population: str | None) -> "dask.array.Array":
        """Each block gathers its own rows, so that no task waits on a shuffle.

        All populations' factors are read from the same chunks, so only its key tells them apart.
        """
        import dask.array
        from dask.base import tokenize

        array, rows = self.array, self.voxels.rows
        size = max(1, _DASK_CHUNK_BYTES * len(rows) // array.nbytes)
        parts = [rows[start : start + size] for start in range(0, len(rows), size)]
        name = f"bigconn-factor-{tokenize(array.folder.url, array.checksums, size, population)}"
        graph = {(name, i, 0): (partial(array.take, part),) for i, part in enumerate(parts)}
        chunks = (tuple(map(len, parts)), array.shape[1:])
        return dask.array.Array(graph, name, chunks, meta=np.empty((0, 0), self.dtype))

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.array.dtype)


@dataclass(frozen=True)
class Weights:
    """W = U Vᵀ + K, target × source. Arguments and results are in the user's order."""

    U: StoredFactor
    V: StoredFactor
    K: LocalTerm | None = None

    @classmethod
    def of(cls, fit: Fit, local: bool = True) -> "Weights":
        (U, V), term = stored_fit(fit).factors(), stored_fit(fit).terms.local
        K = term(fit, False) if local and term else None
        return cls(StoredFactor(U, fit.target), StoredFactor(V, fit.source), K)

    @property
    def T(self) -> "Weights":
        return Weights(self.V, self.U, self.K and self.K.T)

    def times(self, x: np.ndarray, rounded: bool = False) -> np.ndarray:
        """W @ x. With `rounded` the product with U is in the fit's own precision, and quicker."""
        inner = self.V.transposed_times(x := np.asarray(x))
        result = self.U.times(inner.astype(self.U.dtype) if rounded else inner)
        if self.K:
            result += self.K.times(x)
        return result

    def block(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """W[rows][:, columns]. Beside the result, memory holds a bounded part of each factor."""
        result = np.empty((len(rows), len(columns)), self.U.dtype)
        for across in _batches(self.V, columns):
            right = self.V.rows(columns[across]).T
            for down in _batches(self.U, rows):
                result[np.ix_(down, across)] = self.U.rows(rows[down]) @ right
        if self.K:
            self.K.add_block(rows, columns, result)
        return result

    def group_sums(self, rows: VoxelGroups, columns: VoxelGroups) -> np.ndarray:
        """W summed over each pair of a group of rows and a group of columns."""
        sums = self.U.group_sums(rows) @ self.V.group_sums(columns).T
        return sums + self.K.group_sums(rows, columns) if self.K else sums


def _batches(factor: StoredFactor, indices: np.ndarray) -> list[np.ndarray]:
    """Positions in `indices`, in runs that lie together in the store and are of bounded size."""
    size = min(_BATCH_ROWS, max(1, _BATCH_BYTES * len(factor.voxels) // factor.array.nbytes))
    order = np.argsort(factor.voxels.rows[indices])
    return [order[start : start + size] for start in range(0, len(order), size)]
