"""Turning a request to stop into a flag, so that the driver can checkpoint first."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from bigconn.errors import FitInterrupted, Interrupted
from bigconn.resources import STOP_SIGNALS


@contextmanager
def stoppable() -> Iterator[Callable[[], bool]]:
    """Catch SIGINT, SIGTERM and SIGUSR1, and give a function that tells whether one came.

    The stop that they cause reaches the caller as `FitInterrupted`.
    """
    received: list[int] = []
    handlers = {}
    if threading.current_thread() is threading.main_thread():
        for number in STOP_SIGNALS:
            handlers[number] = signal.signal(number, lambda came, _: received.append(came))
    try:
        yield lambda: bool(received)
    except Interrupted:
        raise FitInterrupted(
            f"Stopped by {signal.Signals(received[-1]).name}. Run the same command again to resume."
        ) from None
    finally:
        for number, handler in handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
