"""Running on a Dask cluster whose workers may die, hang, pause, leave or join."""

import logging
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import closing, contextmanager
from functools import partial
from itertools import count
from typing import Any, TypeVar

from bigconn.errors import Interrupted, LastingStorageError, Setback, StorageError, last_straw
from bigconn.runtime.dask import worker
from bigconn.runtime.dask.courier import DaskCourier
from bigconn.runtime.dask.link import Link
from bigconn.runtime.dask.roster import Roster
from bigconn.runtime.dask.watch import Watch
from bigconn.runtime.runner import Courier, Host
from bigconn.store.folder import Folder

log = logging.getLogger(__name__)
T = TypeVar("T")
R = TypeVar("R")

_MOST_TRIES = 6


class DaskRunner:
    def __init__(self, link: Link, roster: Roster) -> None:
        self.should_stop = link.should_stop
        self._link, self._roster = link, roster
        self._teams, self._stalls = count(1), 0

    def expect(self, *landmarks: tuple[Folder, str]) -> None:
        self._roster.landmarks = landmarks

    def hosts(self, wait: bool) -> list[Host]:
        return self._roster.await_ready() if wait else self._roster.ready()

    @contextmanager
    def courier(self, hosts: Sequence[Host]) -> Iterator[Courier]:
        names = [host.name for host in hosts]
        courier = DaskCourier(self._link, self._roster, next(self._teams), names, self._stalls)
        try:
            yield courier
        finally:
            self._stalls = courier.stalls
            courier.close()

    def map(
        self, task: Callable[[T], R], items: Sequence[T], done: Callable[[T], None] = lambda _: None
    ) -> list[R]:
        link, roster = self._link, self._roster
        due, tries = deque(range(len(items))), Counter[int]()
        running: dict[Future[Any], tuple[int, str]] = {}
        results: dict[int, R] = {}

        def again(index: int, fault: Exception) -> None:
            tries[index] += 1
            if isinstance(fault, LastingStorageError) or tries[index] == _MOST_TRIES:
                raise last_straw(fault)
            log.warning("%s The task will run again.", fault)
            due.appendleft(index)

        with closing(Watch(link, roster)) as watch:
            try:
                while len(results) < len(items):
                    load = Counter(name for _, name in running.values())
                    for host in roster.ready() if running else roster.await_ready():
                        for _ in range(min(len(due), host.threads - load[host.name])):
                            work = partial(worker.watched, link.token, task, items[due[0]])
                            running[link.task(host.name, work)] = due.popleft(), host.name
                    link.pause()
                    if self.should_stop():
                        raise Interrupted
                    hung = watch.hung({name for _, name in running.values()})
                    for future, (index, name) in list(running.items()):
                        try:
                            if future.done():
                                results[index] = link.outcome(future, name)
                                done(items[index])
                            elif name in hung or name not in roster.present:
                                roster.suspect(name)
                                raise Setback(f"No answer from {name}.")
                            else:
                                continue
                        except (Setback, StorageError) as fault:
                            future.cancel()
                            again(index, fault)
                        del running[future]
            finally:
                for future in running:
                    future.cancel()
        return [results[index] for index in range(len(items))]
