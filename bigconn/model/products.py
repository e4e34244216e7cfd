"""Products with one factor, each from at most one pass over its chunks."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bigconn.errors import DamagedStoreError
from bigconn.store.chunks import ChunkedArray
from bigconn.store.voxels import StoredVoxels

# One chunk is read while another is multiplied.
_READERS = 2


@dataclass(frozen=True)
class Factor:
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

    def group_sums(self, group: np.ndarray, count: int) -> np.ndarray:
        """(count, r) sums of the rows of F that share a value of `group` (n,)."""
        stored, total = group[self.voxels.order], np.zeros((count, self.array.shape[1]))
        for index in range(self.array.n_chunks):
            present, local = np.unique(
                stored[slice(*self.array.bounds(index))], return_inverse=True
            )
            members = sparse.csr_array((np.ones(len(local)), (local, np.arange(len(local)))))
            total[present] += members @ self.chunk(index)
        return total

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.array.dtype)
