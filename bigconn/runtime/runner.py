"""What a job asks of a place to run. Nothing above this asks which kind it has."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

from bigconn.runtime.group import WorkerGroup
from bigconn.runtime.scratch import Scratch
from bigconn.runtime.shard import GroupSpec
from bigconn.store.folder import Folder

T = TypeVar("T")
R = TypeVar("R")


@dataclass(frozen=True)
class Host:
    """A process that can hold blocks."""

    name: str
    threads: int  # each takes a block at a time
    blas_threads: int
    memory_limit: int
    scratch: Scratch | None
    #: A worker of a cluster, as opposed to the driver's own process.
    remote: bool


class Runner(Protocol):
    @property
    def should_stop(self) -> Callable[[], bool]:
        """Tells whether the job has been asked to stop."""

    def expect(self, *shared_files: tuple[Folder, str]) -> None:
        """Use only hosts that can see each of these files."""

    def hosts(self, wait: bool) -> list[Host]:
        """Those that can work now. If there are none and it is to `wait`, it says why."""

    def group(self, hosts: Sequence[Host], spec: GroupSpec) -> WorkerGroup:
        """Have these hosts hold a fit's blocks, until the group is closed."""

    def map(self, task: Callable[[T], R], items: Sequence[T], done: Callable[[T], None]) -> list[R]:
        """Run tasks that need nothing of each other. One may run more than once.

        `done` is called once for each item, in this process and from any of its threads.
        """
