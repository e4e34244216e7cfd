"""What runs on a Dask worker around each task."""

import functools
import hashlib
import pickle
import signal
import socket
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bigconn._version import __version__
from bigconn.errors import BigconnError, ClusterError
from bigconn.runtime.runner import keep_freed_memory
from bigconn.store.folder import Folder


@functools.cache
def build() -> str:
    """The version, and a hash of the code that tasks run: two checkouts can share a version."""
    package, digest = Path(__file__).parents[1], hashlib.sha256()
    for file in sorted([*package.glob("solve/*.py"), *package.glob("store/*.py")]):
        digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return f"{__version__}+{digest.hexdigest()[:8]}"


def entry_point() -> Callable[..., tuple[str, Any]]:
    """A nested function travels by value: it runs, and can complain, where bigconn is absent."""

    def bigconn_task(item: Any, payload: bytes, driver_build: str) -> tuple[str, Any]:
        try:
            from bigconn.runtime import worker
        except ImportError as error:
            found = f"cannot import bigconn ({error})"
        else:
            if worker.build() == driver_build:
                return worker.run(payload, item)
            found = f"has bigconn {worker.build()}"
        import socket

        return "incompatible", f"The worker on {socket.gethostname()} {found}"

    return bigconn_task


def key_cache_clearer() -> Callable[[], None]:
    """Dask caches its last 100,000 keys, some 50 MB, and ours never come twice.

    Nested, as above, because a scheduler need not have bigconn.
    """

    def forget_keys() -> None:
        from dask.utils import key_split

        getattr(key_split, "cache_clear", lambda: None)()

    return forget_keys


def run(payload: bytes, item: Any) -> tuple[str, Any]:
    """Expected errors are returned, so that Dask does not print them as crashes."""
    keep_freed_memory()
    key_cache_clearer()()
    landmarks, task = pickle.loads(payload)  # from the driver, over Dask's own channel
    try:
        _check_shared(landmarks)
        return "done", task(item)
    except BigconnError as error:
        return "failed", error


@functools.lru_cache(maxsize=16)
def _check_shared(landmarks: tuple[tuple[Folder, str], ...]) -> None:
    for folder, name in landmarks:
        if not folder.exists(name):
            raise ClusterError(
                f"The worker on {socket.gethostname()} does not see the driver's {folder}. Put the "
                "problem and the fit on storage that every host has at the same path, or on S3."
            )


def dask_setup(worker: Any) -> None:
    """Dask's preload hook. A terminal signals the whole process group; the driver alone acts."""
    for name in ("SIGINT", "SIGTERM", "SIGUSR1"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
