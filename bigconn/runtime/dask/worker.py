"""What bigconn does on a Dask worker: the tasks that it runs, and the calls that it answers."""

import functools
import hashlib
import os
import pickle
import signal
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from distributed import Worker, get_worker, secede
from distributed.utils import sync
from threadpoolctl import threadpool_info
from tornado.ioloop import PeriodicCallback

from bigconn._version import __version__
from bigconn.errors import BigconnError, ClusterError, InputError
from bigconn.resources import allow_open_files, keep_freed_memory, memory_allowed, return_memory
from bigconn.runtime.dask.pulse import Pulse
from bigconn.runtime.dask.seat import OPERATION, Outcome, Seat
from bigconn.runtime.runner import Host
from bigconn.runtime.scratch import find_scratch
from bigconn.solve.kernels import lacks_compiled_loops
from bigconn.store.folder import Folder

_IDLE_BERTHS = 16
_ORPHAN_CHECK_MS = 1000


@functools.cache
def build() -> str:
    """The version, and a hash of all the code: two checkouts can share a version."""
    package, digest = Path(__file__).parents[2], hashlib.sha256()
    files = [*package.rglob("*.py"), *package.rglob("*.c")]
    for name in sorted(file.relative_to(package).as_posix() for file in files):
        digest.update((package / name).read_bytes().replace(b"\r\n", b"\n"))
    return f"{__version__}+{digest.hexdigest()[:8]}"


def entry_point() -> Callable[[bytes, str], Outcome]:
    """A nested function travels by value: it runs, and can complain, where bigconn is absent."""

    def bigconn_task(payload: bytes, driver_build: str) -> Outcome:
        try:
            import bigconn

            found = f"has bigconn {bigconn.__version__}"
        except ImportError as error:
            found = f"cannot import bigconn ({error})"
        else:
            try:
                from bigconn.runtime.dask import worker
            except ImportError as error:
                found += f" ({error})"
            else:
                if worker.build() == driver_build:
                    return worker.run(payload)
                found = f"has bigconn {worker.build()}"
        import socket

        return "incompatible", f"The worker on {socket.gethostname()} {found}"

    return bigconn_task


def run(payload: bytes) -> Outcome:
    """Expected errors are returned, so that Dask does not print them as crashes."""
    try:
        return "done", pickle.loads(payload)()  # from the driver, over Dask's own channel
    except BigconnError as error:
        return "failed", error


@dataclass(frozen=True)
class Survey:
    host: Host
    #: Whether earlier work of this runner is still here, perhaps hung.
    occupied: bool
    warnings: list[str]


def survey(runner: str, landmarks: tuple[tuple[Folder, str], ...], scratch: str | None) -> Survey:
    """The first task on a worker. One that is paused, busy or hung does not get to it."""
    for folder, name in landmarks:
        if not folder.exists(name):
            raise ClusterError(
                f"The worker on {socket.gethostname()} does not see the driver's {folder}. Put the "
                "problem and the fit on storage that every host has at the same path, or on S3."
            )
    keep_freed_memory()
    allow_open_files()
    worker, warnings = get_worker(), []
    if lacks_compiled_loops():
        warnings.append(
            f"The bigconn on {socket.gethostname()} has no compiled loops, so its workers are "
            "slower and round differently. Install a C compiler there, and then bigconn again."
        )
    default = os.path.dirname(worker.local_directory)
    try:
        disk = find_scratch(scratch, default)
    except InputError as error:
        disk = find_scratch(None, default)
        warnings.append(str(error))
    threads = worker.state.nthreads
    limit = worker.memory_manager.memory_limit or memory_allowed()
    host = Host(worker.address, threads, _blas_threads(), limit, disk, remote=True)
    return Survey(host, _depot(worker).berth(runner).tasks > 0, warnings)


def watched(runner: str, task: Callable[[Any], Any], item: Any) -> Any:
    with _depot(get_worker()).berth(runner).working():
        return task(item)


def sit(runner: str, team: int, me: int) -> None:
    """Be a member of a team. This one task lasts as long as the team does.

    So the scheduler has nothing to do or to remember for an iteration, and still sees the worker
    as busy. If the driver dies, the scheduler cancels the task, and that frees the blocks.
    """
    worker = get_worker()
    depot, key = _depot(worker), worker.get_current_task()
    secede()  # other users of the cluster keep their turn
    berth = depot.berth(runner)

    async def take_seat() -> tuple[Seat | None, PeriodicCallback]:
        def close_if_cancelled() -> None:
            task = worker.state.tasks.get(key)
            if seat and (task is None or task.state == "cancelled"):
                seat.close()

        seat = depot.seat(runner, team)
        (check := PeriodicCallback(close_if_cancelled, _ORPHAN_CHECK_MS)).start()
        return seat, check

    with berth.working():
        seat, check = sync(worker.loop, take_seat)
        try:
            with berth.one_team:  # the last team's blocks must go first
                threads, enrol = worker.state.nthreads, berth.pulse.add_this_thread
                error = seat.serve(me, threads, threads * _blas_threads(), enrol) if seat else None
        finally:
            worker.loop.add_callback(check.stop)
            return_memory()
    if error:
        raise error


@dataclass
class _Berth:
    """One runner's affairs on this worker."""

    pulse: Pulse = field(default_factory=Pulse)
    one_team: threading.Lock = field(default_factory=threading.Lock)
    seat: Seat | None = None
    _threads: set[int] = field(default_factory=set)

    @property
    def tasks(self) -> int:
        return len(self._threads)

    @contextmanager
    def working(self) -> Iterator[None]:
        with _LOCK:
            self._threads.add(threading.get_ident())
            self.pulse.add_this_thread()
        try:
            yield
        finally:
            with _LOCK:
                self._threads.remove(threading.get_ident())
                if not self._threads:
                    self.pulse.clear()


class _Depot:
    """An extension of the worker, which Dask closes with it."""

    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self._berths: dict[str, _Berth] = {}
        worker.handlers[OPERATION] = self._handle

    def berth(self, runner: str) -> _Berth:
        with _LOCK:
            if runner not in self._berths:
                idle = [name for name, berth in self._berths.items() if not berth.tasks]
                for name in idle[:-_IDLE_BERTHS]:
                    del self._berths[name]
                self._berths[runner] = _Berth()
            return self._berths[runner]

    def seat(self, runner: str, team: int) -> Seat | None:
        """Messages may come before the task does. None if that team has been replaced."""
        berth = self.berth(runner)
        if berth.seat is None or berth.seat.team < team:
            if berth.seat:
                berth.seat.close()
            berth.seat = Seat(self._worker, runner, team)
        return berth.seat if berth.seat.team == team else None

    def close(self) -> None:
        for berth in list(self._berths.values()):
            if berth.seat:
                berth.seat.close()

    async def _handle(self, verb: str, runner: str, team: int = 0, **fields: Any) -> Any:
        if verb == "status":
            berth = self.berth(runner)
            return berth.pulse.read(), bool(berth.seat and berth.seat.waiting)
        if seat := self.seat(runner, team):
            if verb == "mail":
                seat.take_mail(**fields)
            elif verb == "close":
                seat.close()
            else:
                seat.take_order(**fields)
                if fields["me"] == 0:
                    return pickle.dumps(await seat.answer())
        return None


def _blas_threads() -> int:
    pools = threadpool_info()
    return max((each["num_threads"] for each in pools if each["user_api"] == "blas"), default=1)


_LOCK = threading.Lock()


def _depot(worker: Worker) -> _Depot:
    with _LOCK:
        if OPERATION not in worker.extensions:
            worker.extensions = worker.extensions | {OPERATION: _Depot(worker)}
        return worker.extensions[OPERATION]


def dask_setup(worker: Worker) -> None:
    """Dask's preload hook. A terminal signals the whole process group; the driver alone acts."""
    for name in ("SIGINT", "SIGTERM", "SIGUSR1"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
