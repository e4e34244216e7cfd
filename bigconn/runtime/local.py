"""Running in the driver's own process: a team of one, with threads."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from bigconn.blocks.crew import NoPost
from bigconn.blocks.threads import Threads, never
from bigconn.runtime.member import Member, Order
from bigconn.runtime.runner import Courier, Host
from bigconn.store.folder import Folder

T = TypeVar("T")
R = TypeVar("R")


@dataclass
class LocalRunner:
    host: Host
    should_stop: Callable[[], bool] = never

    def expect(self, *landmarks: tuple[Folder, str]) -> None:
        """Threads see what the driver sees."""

    def hosts(self, wait: bool) -> list[Host]:
        return [self.host]

    @contextmanager
    def courier(self, hosts: Sequence[Host]) -> Iterator[Courier]:
        courier = _OwnHand(self.host)
        with courier.member:
            yield courier

    def map(self, task: Callable[[T], R], items: Sequence[T], done: Callable[[T], None]) -> list[R]:
        def run(item: T) -> R:
            result = task(item)
            done(item)
            return result

        with ThreadPoolExecutor(max(1, self.host.threads - 1)) as pool:
            return Threads(pool, self.host.threads, self.should_stop).map(run, items)


class _OwnHand:
    errand_seconds = 0.0

    def __init__(self, host: Host) -> None:
        self.culprits = [host.name]
        self._should_stop: Callable[[], bool] = never
        self.member = Member(0, NoPost(), host.threads, host.threads, lambda: self._should_stop())

    def deliver(self, order: Order, should_stop: Callable[[], bool]) -> Any:
        self._should_stop = should_stop
        return self.member.execute(order)
