"""What the solver asks of a place to run tasks, and the in-process one."""

import ctypes
import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from typing import Protocol, TypeVar

from threadpoolctl import threadpool_limits

from bigconn.store.folder import Folder

T = TypeVar("T")
R = TypeVar("R")


class Interrupted(Exception):
    """A pass was given up because the fit was asked to stop."""


class Runner(Protocol):
    #: Tasks that can run at once.
    slots: int
    #: Polled during a pass; if it returns true the pass raises `Interrupted`.
    should_stop: Callable[[], bool]

    def map(self, task: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """Results in the order of the items. A task may be run more than once."""

    def check_workers(self, *landmarks: tuple[Folder, str]) -> None:
        """Raise unless tasks can run and can see each of these files."""


def never() -> bool:
    return False


class ThreadRunner:
    """Threads over blocks. That also spreads the sparse products, which BLAS threads do not."""

    def __init__(self, pool: ThreadPoolExecutor | None = None, slots: int = 1) -> None:
        self._pool, self.slots = pool, slots
        self.should_stop: Callable[[], bool] = never

    def check_workers(self, *landmarks: tuple[Folder, str]) -> None:
        """Threads see what the driver sees."""

    def map(self, task: Callable[[T], R], items: Sequence[T]) -> list[R]:
        queue = enumerate(items)
        results: dict[int, R] = {}

        def work() -> None:
            try:
                for index, item in queue:
                    if self.should_stop():
                        raise Interrupted
                    results[index] = task(item)
            finally:
                for _ in queue:  # after a failure, leave nothing for the other threads
                    pass

        count = min(self.slots, len(items)) - 1
        others = [self._pool.submit(work) for _ in range(count)] if self._pool else []
        try:
            work()
        finally:
            wait(others)
        for future in others:
            future.result()
        return [results[index] for index in range(len(items))]


@contextmanager
def thread_runner(threads: int) -> Iterator[ThreadRunner]:
    keep_freed_memory()
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(max(1, threads - 1)) as pool:
        yield ThreadRunner(pool, threads)


@functools.cache
def keep_freed_memory() -> None:
    """Have glibc reuse a block's temporaries, not hand them back and fault them in again."""
    trim_threshold, top_pad, mmap_threshold = -1, -2, -3
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(mmap_threshold, 16 * 2**20)
            mallopt(trim_threshold, 128 * 2**20)
            mallopt(top_pad, 64 * 2**20)
