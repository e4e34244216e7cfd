"""Turning columns into rows through a file, so that memory holds one of either at a time."""

import os
import tempfile
from collections.abc import Mapping
from contextlib import AbstractContextManager

import numpy as np

from bigconn.store.folder import Folder


class Spool(AbstractContextManager["Spool"]):
    """It has one record an experiment, all of one layout."""

    def __init__(self, beside: Folder | None = None) -> None:
        # Beside a store if possible: a node's temporary folder is often small, or is memory.
        local = beside.url if beside and beside.is_local else None
        self._file = tempfile.TemporaryFile(dir=local)  # noqa: SIM115
        self._records = 0
        self._record_bytes = 0
        self.layout: dict[str, tuple[int, int, np.dtype]] = {}  # offset, length, dtype

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def add(self, columns: Mapping[str, np.ndarray]) -> None:
        self._file.seek(0, os.SEEK_END)
        self._record_bytes = 0
        for name, column in columns.items():
            self.layout[name] = (self._record_bytes, len(column), column.dtype)
            self._record_bytes += self._file.write(column.tobytes())
        self._records += 1

    def rows(self, name: str, start: int, stop: int) -> np.ndarray:
        offset, _, dtype = self.layout[name]
        columns = np.empty((self._records, stop - start), dtype)
        for record, column in enumerate(columns):
            self._file.seek(record * self._record_bytes + offset + start * dtype.itemsize)
            column[:] = np.frombuffer(self._file.read(column.nbytes), dtype)
        return columns.T
