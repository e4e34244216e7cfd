"""What a job asks of a place to run. Nothing above this asks which kind it has."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from bigconn.runtime.member import Order
from bigconn.runtime.scratch import Scratch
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


class Courier(Protocol):
    """Takes orders to the members of one team."""

    #: After an error, the hosts to which it was traced.
    culprits: list[str]
    #: Seconds of work that make an order worth its journey.
    errand_seconds: float

    def deliver(self, order: Order, should_stop: Callable[[], bool]) -> Any:
        """The first member's answer. Raises `Interrupted` soon after `should_stop` is true."""


class Runner(Protocol):
    @property
    def should_stop(self) -> Callable[[], bool]:
        """Tells whether the job has been asked to stop."""

    def expect(self, *landmarks: tuple[Folder, str]) -> None:
        """Use only hosts that can see each of these files."""

    def hosts(self, wait: bool) -> list[Host]:
        """Those that can work now. If there are none and it is to `wait`, it says why."""

    def courier(self, hosts: Sequence[Host]) -> AbstractContextManager[Courier]:
        """Make these hosts a team's members. They give up their blocks when the context ends."""

    def map(self, task: Callable[[T], R], items: Sequence[T], done: Callable[[T], None]) -> list[R]:
        """Run tasks that need nothing of each other. One may run more than once.

        `done` is called once for each item, in this process and from any of its threads.
        """
