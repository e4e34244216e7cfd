"""Zarr v3 arrays chunked by rows, read and written one whole chunk at a time.

zarr-python writes their metadata, and any Zarr library opens them. The chunks are coded here
because the solver needs what zarr-python does not give: a missing chunk is an error, writes can be
synced, a chunk is matched against its manifest, and a read costs no copy.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import google_crc32c
import numpy as np

from bigconn.errors import DamagedStoreError
from bigconn.store.folder import Bytes, Folder
from bigconn.store.metadata import ZSTD_LEVEL, array_metadata, dimension_names

CHECKSUM_BYTES = 4


def sealed(array: np.ndarray) -> list[Bytes]:
    """An array's bytes followed by their CRC-32C, as Zarr's crc32c codec lays them out."""
    data = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    return [data, google_crc32c.value(data).to_bytes(CHECKSUM_BYTES, "little")]


def read_sealed(
    folder: Folder, name: str, start: int = 0, size: int | None = None, expected: int | None = None
) -> np.ndarray:
    """The bytes that `sealed` wrote, checked. `size` counts the checksum."""
    try:
        raw = folder.read(name, start, size)
    except FileNotFoundError:
        raise damaged(folder / name, "is missing") from None
    data, stored = raw[:-CHECKSUM_BYTES], int.from_bytes(raw[-CHECKSUM_BYTES:].tobytes(), "little")
    if len(raw) < (size or CHECKSUM_BYTES) or google_crc32c.value(data) != stored:
        raise damaged(folder / name, "is truncated or altered (its checksum fails)")
    if expected is not None and stored != expected:
        raise damaged(folder / name, "is not the chunk that its manifest lists")
    return data


def damaged(path: Folder, what: str) -> DamagedStoreError:
    return DamagedStoreError(
        f"{path} {what}. Restore it from a copy. Or else import a problem again, to a new path; "
        "and mend a fit by running its `bigconn fit` again."
    )


@dataclass(frozen=True)
class ChunkedArray:
    """One array of a store. `checksums` has an entry a chunk once the array is complete."""

    folder: Folder
    shape: tuple[int, ...]
    dtype: str
    chunk_rows: int
    compressed: bool = False
    checksums: tuple[int, ...] | None = None

    @classmethod
    def from_entry(cls, folder: Folder, entry: dict[str, Any]) -> "ChunkedArray":
        shape, checksums = tuple(entry["shape"]), tuple(entry["checksums"])
        return cls(
            folder, shape, entry["dtype"], entry["chunk_rows"], entry["compressed"], checksums
        )

    def entry(self) -> dict[str, Any]:
        """What a manifest records of this array."""
        fields = ("shape", "dtype", "chunk_rows", "compressed", "checksums")
        return {name: getattr(self, name) for name in fields}

    @property
    def n_chunks(self) -> int:
        return math.ceil(self.shape[0] / self.chunk_rows)

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize

    def bounds(self, index: int) -> tuple[int, int]:
        return index * self.chunk_rows, min((index + 1) * self.chunk_rows, self.shape[0])

    def create(self, durable: bool = True) -> "ChunkedArray":
        shape = tuple(map(int, self.shape))
        names = dimension_names(self.folder.url, len(shape))
        metadata = array_metadata(shape, self.dtype, int(self.chunk_rows), self.compressed, names)
        self.folder.make().write("zarr.json", [metadata], durable)
        return self

    def write_chunk(self, index: int, rows: np.ndarray, durable: bool = True) -> int:
        """Write one chunk and return its checksum. Unless `durable`, it is written in place."""
        chunk = np.ascontiguousarray(rows, self.dtype)
        if len(chunk) < self.chunk_rows:
            padding = np.zeros((self.chunk_rows - len(chunk), *self.shape[1:]), self.dtype)
            chunk = np.concatenate([chunk, padding])
        if self.compressed:
            chunk = np.frombuffer(_zstd().encode(chunk), np.uint8)
        parts = sealed(chunk)
        if durable:
            self.folder.write(self.key(index), parts, durable)
        else:
            self.folder.overwrite(self.key(index), parts)
        return int.from_bytes(bytes(parts[1]), "little")

    def filled(self, values: np.ndarray) -> "ChunkedArray":
        """Create the array and write all of it."""
        return self.made_of(lambda start, stop: values[start:stop])

    def made_of(self, rows: Callable[[int, int], np.ndarray]) -> "ChunkedArray":
        """Create the array, and write each chunk as `rows` gives it from its first row and end."""
        self.create()
        checksums = (self.write_chunk(i, rows(*self.bounds(i))) for i in range(self.n_chunks))
        return replace(self, checksums=tuple(checksums))

    def read_chunk(self, index: int) -> np.ndarray:
        """One chunk's rows. Treat them as read-only."""
        return self.read_matching(index, None if self.checksums is None else self.checksums[index])

    def read_matching(self, index: int, expected: int | None) -> np.ndarray:
        """`read_chunk`, for a caller that knows the checksum."""
        data = read_sealed(self.folder, self.key(index), expected=expected)
        if self.compressed:
            data = np.frombuffer(_zstd().decode(data), np.uint8)
        shape = (self.chunk_rows, *self.shape[1:])
        if len(data) != math.prod(shape) * np.dtype(self.dtype).itemsize:
            raise damaged(self.folder / self.key(index), "has the wrong length")
        start, stop = self.bounds(index)
        return data.view(self.dtype).reshape(shape)[: stop - start]

    def chunks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Every chunk in turn, with the rows that it covers."""
        for index in range(self.n_chunks):
            yield slice(*self.bounds(index)), self.read_chunk(index)

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Rows `start` to `stop`; by default all."""
        stop = self.shape[0] if stop is None else min(stop, self.shape[0])
        first, last = start // self.chunk_rows, (stop - 1) // self.chunk_rows
        if start < stop and first == last and self.bounds(first) == (start, stop):
            return self.read_chunk(first)
        rows = np.empty((stop - start, *self.shape[1:]), self.dtype)
        for index in range(first, last + 1):
            base, end = self.bounds(index)
            low, high = max(base, start), min(end, stop)
            rows[low - start : high - start] = self.read_chunk(index)[low - base : high - base]
        return rows

    def read_columns(self, rows: slice, columns: Sequence[int]) -> np.ndarray:
        """Treat them as read-only."""
        found = self.read(rows.start, rows.stop)
        return found if list(columns) == list(range(self.shape[1])) else found.take(columns, axis=1)

    def take(self, indices: np.ndarray) -> np.ndarray:
        """The given rows, reading each chunk that holds any of them once."""
        rows = np.empty((len(indices), *self.shape[1:]), self.dtype)
        owner = indices // self.chunk_rows
        for index in np.unique(owner).tolist():
            wanted = owner == index
            rows[wanted] = self.read_chunk(index)[indices[wanted] - index * self.chunk_rows]
        return rows

    def faults(self) -> Iterator[str]:
        """A message for each damaged chunk."""
        for index in range(self.n_chunks):
            try:
                self.read_chunk(index)
            except DamagedStoreError as error:
                yield str(error)

    def key(self, index: int) -> str:
        """The name of a chunk's file."""
        return f"c.{index}" + ".0" * (len(self.shape) - 1)


@dataclass(frozen=True)
class HeldArray(ChunkedArray):
    """One in memory, for reading only."""

    values: np.ndarray = field(kw_only=True, compare=False)

    @classmethod
    def of(cls, values: np.ndarray, chunk_rows: int) -> "HeldArray":
        return cls(Folder(""), values.shape, values.dtype.name, chunk_rows, values=values)

    def read_chunk(self, index: int) -> np.ndarray:
        return self.values[slice(*self.bounds(index))]

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        return self.values[start:stop]


def write_array(
    folder: Folder, values: np.ndarray, chunk_rows: int | None = None, compressed: bool = True
) -> ChunkedArray:
    """Store an array that is in memory, by default in one chunk."""
    rows = min(len(values), chunk_rows or len(values))
    return ChunkedArray(folder, values.shape, values.dtype.name, rows, compressed).filled(values)


def runs(count: int, size: int) -> Iterator[slice]:
    """So many rows, `size` at a time."""
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def _zstd() -> Any:
    from numcodecs.zstd import Zstd

    return Zstd(level=ZSTD_LEVEL)
