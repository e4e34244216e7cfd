"""Arrays that are read through others: several side by side, or one with other rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from bigconn.store.chunks import ChunkedArray


@dataclass(frozen=True)
class ArrayView(ChunkedArray):
    """It is for reading only. It can be pickled if its `rows` can."""

    #: Gives a chunk, from its first row and its end.
    rows: Callable[[int, int], np.ndarray] = field(kw_only=True, compare=False)

    @classmethod
    def of(
        cls,
        parts: Sequence[ChunkedArray],
        shape: tuple[int, ...],
        rows: Callable[[int, int], np.ndarray],
    ) -> "ArrayView":
        """It has the chunks of the first of the `parts` that it reads, and the checksums of all."""
        first, checksums = parts[0], tuple(each for part in parts for each in part.checksums or ())
        return cls(first.folder, shape, first.dtype, first.chunk_rows, False, checksums, rows=rows)

    def read_chunk(self, index: int) -> np.ndarray:
        return self.rows(*self.bounds(index))


def joined(parts: Sequence[ChunkedArray], kept: np.ndarray | None = None) -> ChunkedArray:
    """Side by side. The rows that are not `kept` read as zero."""
    if len(parts) == 1 and (kept is None or kept.all()):
        return parts[0]
    shape = parts[0].shape[0], sum(part.shape[1] for part in parts)
    return ArrayView.of(parts, shape, partial(_side_by_side, parts, kept))


def mapped(array: ChunkedArray, change: Callable[[slice, np.ndarray], np.ndarray]) -> ArrayView:
    """`change` takes a run of rows and what `array` has there."""
    return ArrayView.of([array], array.shape, lambda *ends: change(slice(*ends), array.read(*ends)))


def picked(array: ChunkedArray, rows: np.ndarray) -> ArrayView:
    """These rows of an array, with zeros for each -1."""

    def read(start: int, stop: int) -> np.ndarray:
        own = rows[start:stop]
        found = np.zeros((len(own), *array.shape[1:]), array.dtype)
        found[own >= 0] = array.take(own[own >= 0])
        return found

    return ArrayView.of([array], (len(rows), *array.shape[1:]), read)


def _side_by_side(
    parts: Sequence[ChunkedArray], kept: np.ndarray | None, start: int, stop: int
) -> np.ndarray:
    rows = np.concatenate([part.read(start, stop) for part in parts], axis=1)
    if kept is not None:
        rows[~kept[start:stop]] = 0
    return rows
