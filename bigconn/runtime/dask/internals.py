"""Every use of a part of Dask that is not in its documented API.

Workers must talk to each other, and the driver to them, without a task for each message. Dask can
do that, over its own connections and with its TLS, but does not promise how.
tests/test_dask_internals.py tries each function here, and so names what a new Dask has changed.
"""

import os
from collections.abc import Callable
from typing import Any, TypeVar

from distributed.core import send_recv
from distributed.diskutils import WorkSpace
from distributed.protocol import to_serialize as to_serialize

T = TypeVar("T")

_OPERATION = "bigconn"
#: What a nanny sets in its own process, besides `distributed.nanny.pre-spawn-environ`.
NANNY_VARIABLES = ("PYTHONHASHSEED", "__DASK_PARENT_PID")


def extension(worker: Any, make: Callable[[Any], T]) -> T:
    """The worker's one `make(worker)`. Its `handle` gets our messages, and Dask calls `close`."""
    if _OPERATION not in worker.extensions:
        # A new dict, as the event loop may be going through the old one.
        worker.extensions = worker.extensions | {_OPERATION: make(worker)}
        worker.handlers[_OPERATION] = worker.extensions[_OPERATION].handle
    return worker.extensions[_OPERATION]


async def send(worker: Any, address: str, message: dict[str, Any]) -> None:
    """From one worker to another's extension, with no reply."""
    comm = await worker.rpc.connect(address)
    try:
        await send_recv(comm, reply=False, op=_OPERATION, **message)
    finally:
        worker.rpc.reuse(address, comm)


async def call(client: Any, address: str, message: dict[str, Any]) -> Any:
    """A worker's extension's answer, through the scheduler; None if it cannot be reached."""
    message = {"op": _OPERATION, **message}
    answers = await client.scheduler.broadcast(msg=message, workers=[address], on_error="ignore")
    return answers.get(address)


async def workers(client: Any) -> tuple[set[str], set[str]]:
    """The workers that the scheduler knows, and those of them that are not paused or closing."""
    present = set(await client.scheduler.ncores())
    return present, present.intersection(await client.scheduler.ncores_running())


def event_loop(client_or_worker: Any) -> Any:
    return client_or_worker.loop.asyncio_loop


def is_connected(client: Any) -> bool:
    return client.status == "running"


def is_cancelled(worker: Any, key: Any) -> bool:
    """Dask cannot stop a task that runs. It only notes that nobody wants the result."""
    task = worker.state.tasks.get(key)
    return task is None or task.state == "cancelled"


def capacity(worker: Any) -> tuple[int, int | None, str]:
    """A worker's threads, its memory limit, and the folder that holds its local directory."""
    folder = os.path.dirname(worker.local_directory)
    return worker.state.nthreads, worker.memory_manager.memory_limit, folder


def locked_folder(parent: str) -> tuple[str, Callable[[], None]]:
    """A new folder, and its release. The next user of `parent` clears what a killed one left."""
    folder = WorkSpace(parent).new_work_dir(prefix="bigconn-")
    return folder.dir_path, folder.release
