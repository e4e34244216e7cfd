"""What bigconn does on a Dask worker: the tasks that it runs, and the calls that it answers."""

import asyncio
import functools
import hashlib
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
from threadpoolctl import threadpool_info

from bigconn import resources
from bigconn._version import __version__
from bigconn.errors import BigconnError, ClusterError, InputError
from bigconn.runtime.dask import internals
from bigconn.runtime.dask.clocks import ThreadClocks
from bigconn.runtime.dask.endpoint import Endpoint, Outcome
from bigconn.runtime.runner import Host
from bigconn.runtime.scratch import find_scratch
from bigconn.solve.kernels import lacks_compiled_loops
from bigconn.store.folder import Folder

_LOCK = threading.Lock()
_IDLE_DRIVERS = 16
_ORPHAN_CHECK_SECONDS = 1.0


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
class WorkerInfo:
    host: Host
    #: Whether earlier work of this runner is still here, perhaps hung.
    occupied: bool
    warnings: list[str]


def probe(
    runner: str, shared_files: tuple[tuple[Folder, str], ...], scratch: str | None
) -> WorkerInfo:
    """The first task on a worker. One that is paused, busy or hung does not get to it."""
    for folder, name in shared_files:
        if not folder.exists(name):
            raise ClusterError(
                f"The worker on {socket.gethostname()} does not see the driver's {folder}. Put the "
                "problem and the fit on storage that every host has at the same path, or on S3."
            )
    resources.keep_freed_memory()
    resources.allow_open_files()
    worker, warnings = get_worker(), []
    if lacks_compiled_loops():
        warnings.append(
            f"The bigconn on {socket.gethostname()} has no compiled loops, so its workers are "
            "slower and round differently. Install a C compiler there, and then bigconn again."
        )
    threads, limit, default = internals.capacity(worker)
    try:
        disk = find_scratch(scratch, default)
    except InputError as error:
        disk = find_scratch(None, default)
        warnings.append(str(error))
    limit = limit or resources.memory_allowed()
    host = Host(worker.address, threads, _blas_threads(), limit, disk, remote=True)
    return WorkerInfo(host, _extension(worker).driver(runner).tasks > 0, warnings)


def watched(runner: str, task: Callable[[Any], Any], item: Any) -> Any:
    with _extension(get_worker()).driver(runner).working():
        return task(item)


def serve(runner: str, group: int, me: int) -> None:
    """Hold a shard for a group. This one task lasts as long as the group does.

    So the scheduler has nothing to do or to remember for an iteration, and still sees the worker
    as busy. If the driver dies, the scheduler cancels the task, and that frees the blocks.
    """
    worker = get_worker()
    extension, key = _extension(worker), worker.get_current_task()
    secede()  # other users of the cluster keep their turn
    state, threads = extension.driver(runner), internals.capacity(worker)[0]

    async def close_if_cancelled(endpoint: Endpoint) -> None:
        while not internals.is_cancelled(worker, key):
            await asyncio.sleep(_ORPHAN_CHECK_SECONDS)
        endpoint.close()

    with state.working():
        if not (endpoint := extension.endpoint(runner, group)):
            return
        loop, cores = internals.event_loop(worker), threads * _blas_threads()
        check = asyncio.run_coroutine_threadsafe(close_if_cancelled(endpoint), loop)
        try:
            with state.one_group:  # the last group's blocks must go first
                error = endpoint.serve(me, threads, cores, state.clocks.add_this_thread)
        finally:
            check.cancel()
            resources.return_memory()
    if error:
        raise error


@dataclass
class _DriverState:
    """One runner's affairs on this worker."""

    clocks: ThreadClocks = field(default_factory=ThreadClocks)
    one_group: threading.Lock = field(default_factory=threading.Lock)
    endpoint: Endpoint | None = None
    _threads: set[int] = field(default_factory=set)

    @property
    def tasks(self) -> int:
        return len(self._threads)

    @contextmanager
    def working(self) -> Iterator[None]:
        with _LOCK:
            self._threads.add(threading.get_ident())
            self.clocks.add_this_thread()
        try:
            yield
        finally:
            with _LOCK:
                self._threads.remove(threading.get_ident())
                if not self._threads:
                    self.clocks.clear()


class _Extension:
    """An extension of the worker, which Dask closes with it."""

    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self._drivers: dict[str, _DriverState] = {}

    def driver(self, runner: str) -> _DriverState:
        with _LOCK:
            if runner not in self._drivers:
                idle = [name for name, state in self._drivers.items() if not state.tasks]
                for name in idle[:-_IDLE_DRIVERS]:
                    del self._drivers[name]
                self._drivers[runner] = _DriverState()
            return self._drivers[runner]

    def endpoint(self, runner: str, group: int) -> Endpoint | None:
        """Messages may come before the task does. None if that group has been replaced."""
        state = self.driver(runner)
        with _LOCK:
            if state.endpoint is None or state.endpoint.group < group:
                if state.endpoint:
                    state.endpoint.close()
                state.endpoint = Endpoint(self._worker, runner, group)
            return state.endpoint if state.endpoint.group == group else None

    def close(self) -> None:
        for state in list(self._drivers.values()):
            if state.endpoint:
                state.endpoint.close()

    async def handle(self, verb: str, runner: str, group: int = 0, **fields: Any) -> Any:
        if verb == "status":
            state = self.driver(runner)
            return state.clocks.read(), bool(state.endpoint and state.endpoint.waiting)
        if endpoint := self.endpoint(runner, group):
            if verb == "message":
                endpoint.take_message(**fields)
            elif verb == "close":
                endpoint.close()
            else:
                endpoint.take_command(**fields)
                if fields["me"] == 0:
                    return pickle.dumps(await endpoint.answer())
        return None


def _blas_threads() -> int:
    pools = threadpool_info()
    return max((each["num_threads"] for each in pools if each["user_api"] == "blas"), default=1)


def _extension(worker: Worker) -> _Extension:
    with _LOCK:
        return internals.extension(worker, _Extension)


def dask_setup(worker: Worker) -> None:
    """Dask's preload hook. A terminal signals the whole process group; the driver alone acts."""
    for number in resources.STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
