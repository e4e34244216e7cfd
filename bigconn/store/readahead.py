"""Bringing files into the system's cache just before they are read, while the reader computes.

A pass over more blocks than the cache holds finds none of them there, and would wait for each.
"""

import os
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from bigconn.store.folder import Folder

#: A file's name within a folder, its first byte, and how many; None for all.
Extent = tuple[str, int, int | None]


class ReadAhead:
    """Its thread ends when it is let go. It does nothing for a URL, or on a system but Linux."""

    def __init__(self, folder: Folder) -> None:
        self._folder, self._thread = folder, ThreadPoolExecutor(1, "bigconn-read-ahead")

    def fetch(self, extents: Sequence[Extent]) -> None:
        """Returns at once. A fault is left for the real read to find.

        The cache may keep any part of a file and drop the rest, so all are fetched. That costs
        little for the parts that it has.
        """
        if self._folder.is_local and sys.platform == "linux":
            try:
                self._thread.submit(_fetch, self._folder.url, extents)
            except RuntimeError:  # the system has no thread to spare, so no more are asked for
                self._thread.shutdown(wait=False, cancel_futures=True)


def _fetch(folder: str, extents: Sequence[Extent]) -> None:
    """Sending a file nowhere copies nothing. `posix_fadvise` would cost more than it saves."""
    with open(os.devnull, "wb", buffering=0) as nowhere:
        for name, start, size in extents:
            with suppress(OSError), open(f"{folder}/{name}", "rb", buffering=0) as file:
                count = os.fstat(file.fileno()).st_size if size is None else size
                os.sendfile(nowhere.fileno(), file.fileno(), start, count)
