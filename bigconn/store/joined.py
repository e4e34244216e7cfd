"""Arrays that are read through others: several side by side, or one with other rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from bigconn.store.chunks import ChunkedArray


@dataclass(frozen=True)
class Joined(ChunkedArray):
    """It is for reading only, and has the chunks of its first part."""

    parts: Sequence[ChunkedArray] = ()
    kept: np.ndarray | None = field(default=None, compare=False)  # the other rows read as zero

    @classmethod
    def of(cls, parts: Sequence[ChunkedArray], kept: np.ndarray | None = None) -> ChunkedArray:
        first = parts[0]
        if len(parts) == 1 and (kept is None or kept.all()):
            return first
        shape = (first.shape[0], sum(part.shape[1] for part in parts))
        checksums = tuple(each for part in parts for each in part.checksums or ())
        return cls(
            first.folder, shape, first.dtype, first.chunk_rows, False, checksums, parts, kept
        )

    def read_chunk(self, index: int) -> np.ndarray:
        start, stop = self.bounds(index)
        rows = np.concatenate([part.read(start, stop) for part in self.parts], axis=1)
        if self.kept is not None:
            rows[~self.kept[start:stop]] = 0
        return rows


@dataclass(frozen=True)
class Mapped(ChunkedArray):
    """It is for reading only."""

    read_rows: Callable[[int], np.ndarray] | None = field(default=None, compare=False)

    @classmethod
    def of(cls, array: ChunkedArray, change: Callable[[slice, np.ndarray], np.ndarray]) -> "Mapped":
        """`change` takes a run of rows and what `array` has there."""

        def read(index: int) -> np.ndarray:
            return change(slice(*array.bounds(index)), array.read_chunk(index))

        layout = array.shape, array.dtype, array.chunk_rows
        return cls(array.folder, *layout, False, array.checksums, read)

    def read_chunk(self, index: int) -> np.ndarray:
        assert self.read_rows is not None
        return self.read_rows(index)


def picked(array: ChunkedArray, rows: np.ndarray) -> Mapped:
    """These rows of an array, with zeros for each -1."""

    def read(index: int) -> np.ndarray:
        own = rows[index * array.chunk_rows :][: array.chunk_rows]
        found = np.zeros((len(own), *array.shape[1:]), array.dtype)
        found[own >= 0] = array.take(own[own >= 0])
        return found

    layout = (len(rows), *array.shape[1:]), array.dtype, array.chunk_rows
    return Mapped(array.folder, *layout, False, array.checksums, read)
