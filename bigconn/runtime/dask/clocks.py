"""Telling slow work from hung work: a thread that is blocked uses no processor time at all."""

import threading
import time
from contextlib import suppress


class ThreadClocks:
    """The processor time of some threads. Where threads have no clocks, that of the process."""

    def __init__(self) -> None:
        self._clocks: dict[int, int] = {}

    def add_this_thread(self) -> None:
        if hasattr(time, "pthread_getcpuclockid"):
            self._clocks[threading.get_ident()] = time.pthread_getcpuclockid(threading.get_ident())

    def clear(self) -> None:
        self._clocks = {}

    def read(self) -> int:
        """A number that changes if, and only if, one of the threads has run."""
        if not hasattr(time, "pthread_getcpuclockid"):
            return time.process_time_ns()
        total = 0
        for clock in list(self._clocks.values()):
            with suppress(OSError):  # it has ended
                total += time.clock_gettime_ns(clock)
        return total
