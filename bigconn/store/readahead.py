"""Bringing files into the system's cache just before they are read, while the reader computes.

A pass over more blocks than the cache holds finds none of them there, and would wait for each.
"""

import os
import sys
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from bigconn.store.folder import Folder

#: A file's name within a folder, its first byte, and how many; None for all.
Extent = tuple[str, int, int | None]
_SAMPLES = 8


class ReadAhead:
    """Its thread ends when it is let go. It does nothing for a URL, or on a system but Linux."""

    def __init__(self, folder: Folder) -> None:
        self._folder, self._thread = folder, ThreadPoolExecutor(1, "bigconn-read-ahead")

    def fetch(self, name: str, rest: Iterable[Extent] = ()) -> None:
        """Returns at once. A fault is left for the real read to find.

        If the cache has the file `name`, it is taken to have the `rest` too.
        """
        folder = self._folder
        if folder.is_local and sys.platform == "linux" and not _is_cached((folder / name).url):
            self._thread.submit(_fetch, folder.url, [(name, 0, None), *rest])


def _is_cached(path: str) -> bool:
    """As far as a few samples show. A file system that cannot tell counts as having none."""
    with suppress(OSError, AttributeError), open(path, "rb", buffering=0) as file:
        size, byte = os.fstat(file.fileno()).st_size, [bytearray(1)]
        places = (size * (2 * i + 1) // (2 * _SAMPLES) for i in range(_SAMPLES))
        return all(os.preadv(file.fileno(), byte, place, os.RWF_NOWAIT) for place in places)
    return False


def _fetch(folder: str, extents: Iterable[Extent]) -> None:
    """Sending a file nowhere copies nothing. `posix_fadvise` would cost more than it saves."""
    with open(os.devnull, "wb", buffering=0) as nowhere:
        for name, start, size in extents:
            with suppress(OSError), open(f"{folder}/{name}", "rb", buffering=0) as file:
                count = os.fstat(file.fileno()).st_size if size is None else size
                os.sendfile(nowhere.fileno(), file.fileno(), start, count)
