"""Matrices of which a store keeps only the nonzeros, or nothing. They read as any other array."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from bigconn.store.chunks import ChunkedArray
from bigconn.store.folder import Folder

#: The arrays of a compressed sparse matrix, by SciPy's names.
PARTS = ("data", "indices", "indptr")


@dataclass(frozen=True)
class SparseRows(ChunkedArray):
    """It is for reading only. Its nonzeros are held in memory from their first use."""

    load: Callable[[], sparse.csr_array] = field(kw_only=True, compare=False)

    @classmethod
    def stored(
        cls, arrays: Mapping[str, ChunkedArray], name: str, shape: tuple[int, int], chunk_rows: int
    ) -> "SparseRows":
        parts = [arrays[f"{name}/{part}"] for part in PARTS]
        load = partial(_loaded, parts, shape)
        return cls(parts[0].folder.parent, shape, parts[0].dtype, chunk_rows, load=load)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        return self.load()

    def on_rows(self, rows: np.ndarray) -> "SparseRows":
        return replace(self, shape=(len(rows), self.shape[1]), load=lambda: self.matrix[rows])

    def read_chunk(self, index: int) -> np.ndarray:
        return self.read(*self.bounds(index))

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        return self.matrix[start:stop].toarray()

    def read_columns(self, rows: slice, columns: Sequence[int]) -> np.ndarray:
        return self.matrix[rows][:, list(columns)].toarray()

    def take(self, indices: np.ndarray) -> np.ndarray:
        return self.matrix[indices].toarray()


@dataclass(frozen=True)
class Ones(ChunkedArray):
    """The mask of data that have no gap."""

    @classmethod
    def like(cls, Y: ChunkedArray) -> "Ones":
        return cls(Folder(""), Y.shape, "uint8", Y.chunk_rows)

    def read_chunk(self, index: int) -> np.ndarray:
        return self.read(*self.bounds(index))

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        return np.ones((len(range(self.shape[0])[start:stop]), self.shape[1]), self.dtype)

    def read_columns(self, rows: slice, columns: Sequence[int]) -> np.ndarray:
        return np.ones((len(range(self.shape[0])[rows]), len(columns)), self.dtype)

    def take(self, indices: np.ndarray) -> np.ndarray:
        return np.ones((len(indices), self.shape[1]), self.dtype)


def nonzeros_of(dense: np.ndarray) -> sparse.csr_array:
    """SciPy's own conversion takes several times as long."""
    places = np.divmod(np.flatnonzero(dense != 0), dense.shape[1])
    return sparse.csr_array((dense[places], places), dense.shape)


def _loaded(parts: Sequence[ChunkedArray], shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array(tuple(part.read() for part in parts), shape, copy=True)
