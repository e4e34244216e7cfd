"""Where a running fit keeps its generations: in memory, or in Zarr chunks that workers share.

Everything has a name that is used once. Nothing is changed after it is written, so a task may run
twice; and only the driver makes folders, so a late task finds nowhere to write.
"""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from bigconn.space.blocks import Stencil
from bigconn.store.chunks import CHECKSUM_BYTES, ChunkedArray, read_sealed, sealed
from bigconn.store.folder import Folder

T = TypeVar("T")
Arrays = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Generation:
    """One value of one factor."""

    name: str
    shape: tuple[int, int]
    dtype: str
    block_rows: int


class MemoryWorkspace:
    def __init__(self) -> None:
        self._entries: dict[str, dict[Any, Any]] = {}

    def create(self, name: str, generation: Generation | None = None) -> None:
        self._entries[name] = {}

    def drop(self, name: str) -> None:
        del self._entries[name]

    def put(self, name: str, key: str, arrays: Arrays) -> None:
        self._entries[name][key] = arrays

    def get(self, name: str, key: str) -> Arrays:
        return self._entries[name][key]

    def cached(self, name: str, key: str, build: Callable[[], T]) -> T:
        entry = self._entries[name]
        if ("cached", key) not in entry:
            entry["cached", key] = build()
        return entry["cached", key]

    def put_block(self, factor: Generation, block: int, rows: np.ndarray, stencil: Stencil) -> None:
        self._entries[factor.name][block] = rows, rows[stencil.sent]

    def get_block(self, factor: Generation, block: int) -> np.ndarray:
        return self._entries[factor.name][block][0]

    def get_strip(
        self, factor: Generation, writer: int, index: int, start: int, rows: int
    ) -> np.ndarray:
        return self._entries[factor.name][writer][1][start : start + rows]


@dataclass(frozen=True)
class DiskWorkspace:
    """A generation is a Zarr array with a chunk a block, and beside each chunk its strips."""

    folder: Folder

    def create(self, name: str, generation: Generation | None = None) -> None:
        if generation is None:
            (self.folder / name).make()
        else:
            self._array(generation).create(durable=False)

    def drop(self, name: str) -> None:
        self.folder.remove(name)

    def put(self, name: str, key: str, arrays: Arrays) -> None:
        """Store named arrays as one checksummed file: a JSON header, then the data, aligned."""
        header = json.dumps([(k, a.dtype.name, a.shape) for k, a in arrays.items()]).encode()
        parts: list[np.ndarray] = [
            np.array([len(header)], np.int64),
            np.frombuffer(header, np.uint8),
        ]
        parts += arrays.values()
        record = np.zeros(sum(_aligned(part.nbytes) for part in parts), np.uint8)
        offset = 0
        for part in parts:
            np.ndarray(part.shape, part.dtype, record, offset)[...] = part
            offset += _aligned(part.nbytes)
        (self.folder / name).write(key, sealed(record))

    def get(self, name: str, key: str) -> Arrays:
        record = read_sealed(self.folder / name, key)
        length = int(record[:8].view(np.int64)[0])
        offset, arrays = 8 + _aligned(length), {}
        for field, dtype, shape in json.loads(record[8 : 8 + length].tobytes()):
            arrays[field] = np.frombuffer(record, dtype, math.prod(shape), offset).reshape(shape)
            offset += _aligned(arrays[field].nbytes)
        return arrays

    def cached(self, name: str, key: str, build: Callable[[], T]) -> T:
        """Keeps nothing: a worker's memory must not grow with the blocks that it has seen."""
        return build()

    def put_block(self, factor: Generation, block: int, rows: np.ndarray, stencil: Stencil) -> None:
        self._array(factor).write_chunk(block, rows, durable=False)
        if len(stencil.strips):
            ends = np.cumsum(stencil.strips[:, 1] + stencil.strips[:, 2])
            strips = np.split(rows[stencil.sent], ends[:-1])
            parts = [part for strip in strips for part in sealed(strip)]
            (self.folder / factor.name).write(f"strips.{block}", parts)

    def get_block(self, factor: Generation, block: int) -> np.ndarray:
        return self._array(factor).read_chunk(block)

    def get_strip(
        self, factor: Generation, writer: int, index: int, start: int, rows: int
    ) -> np.ndarray:
        row_bytes = factor.shape[1] * np.dtype(factor.dtype).itemsize
        offset, size = start * row_bytes + index * CHECKSUM_BYTES, rows * row_bytes + CHECKSUM_BYTES
        data = read_sealed(self.folder / factor.name, f"strips.{writer}", offset, size)
        return data.view(factor.dtype).reshape(rows, factor.shape[1])

    def _array(self, factor: Generation) -> ChunkedArray:
        return ChunkedArray(
            self.folder / factor.name, factor.shape, factor.dtype, factor.block_rows
        )


Workspace = MemoryWorkspace | DiskWorkspace


def _aligned(size: int) -> int:
    return -(-size // 8) * 8
