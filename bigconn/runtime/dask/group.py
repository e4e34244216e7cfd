"""The driver's side of a group of Dask workers. It speaks to the first, which tells the others."""

import pickle
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import closing, suppress
from functools import partial
from itertools import count
from typing import Any

from bigconn.errors import BigconnError, ClusterError, Interrupted, Setback
from bigconn.runtime.dask import worker
from bigconn.runtime.dask.link import Link, answer_of
from bigconn.runtime.dask.pool import WorkerPool
from bigconn.runtime.dask.watchdog import Watchdog
from bigconn.runtime.group import WorkerGroup
from bigconn.runtime.shard import Advance, Command, GroupSpec

_NUMBERS = count(1)  # a later group replaces an earlier one of the same driver
_LEAVING_SECONDS = 2.0
# When the first process stops answering, how long its reason may take to come by the other way.
_REASON_SECONDS = 2.0


class DaskGroup(WorkerGroup):
    batch_seconds = 0.2

    def __init__(self, link: Link, pool: WorkerPool, spec: GroupSpec) -> None:
        super().__init__(spec, link.should_stop)
        self._link, self._pool, self._addresses = link, pool, list(spec.hosts)
        self._number = next(_NUMBERS)
        self._ended: list[str] = []
        self._tasks: dict[str, Future[Any]] = {}

    def _execute(self, command: Command, should_stop: Callable[[], bool]) -> Any:
        link, addresses = self._link, self._addresses
        if command.spec:
            self._start_tasks()
        processes = self._spec.partitions[0 if command.spec else command.level].processes
        message = {"command": pickle.dumps(command), "processes": processes, "me": 0}
        request = link.call(addresses[0], "command", group=self._number, **message)
        refused = None
        with closing(Watchdog(link, self._pool)) as watchdog:
            try:
                while True:
                    link.pause()
                    done = request.done()
                    if (answer := answer_of(request)) and (outcome := pickle.loads(answer)):
                        if isinstance(command.action, Advance):
                            self._pool.stalls = 0
                        return link.unpacked(outcome)
                    self._check(watchdog, addresses[:processes])
                    if should_stop():
                        raise Interrupted
                    if done:
                        refused = refused or link.now()
                        if link.now() - refused > _REASON_SECONDS:
                            raise self._blamed(addresses[:1], "No answer from {}.")
            finally:
                request.cancel()

    def close(self) -> None:
        """Cancelling a worker's task would end it too, but only a moment later."""
        able = self._pool.present.intersection(self._tasks) - set(self.failed_hosts)
        with suppress(ClusterError):
            calls = [self._link.call(name, "close", group=self._number) for name in able]
            wait([self._tasks[name] for name in able], _LEAVING_SECONDS)
            for call in calls:
                call.cancel()
        for task in self._tasks.values():
            task.cancel()
        self._pool.recount()

    def _start_tasks(self) -> None:
        for me, name in enumerate(self._addresses):
            task = self._link.task(name, partial(worker.serve, self._link.token, self._number, me))
            task.add_done_callback(partial(lambda name, _: self._ended.append(name), name))
            self._tasks[name] = task

    def _check(self, watchdog: Watchdog, working: list[str]) -> None:
        pool = self._pool
        if self._ended:
            pool.recount()  # one that cannot reach another has most often outlived it
        pool.refresh()
        if not pool.present.issuperset(self._addresses):
            lost = [name for name in self._addresses if name not in pool.present]
            raise self._blamed(lost, "Lost the worker at {}.")
        for name in self._ended:
            try:
                self._link.outcome(self._tasks[name], name)
            except BigconnError:
                self.failed_hosts = [name]
                raise
            raise self._blamed([name], "The worker at {} left the fit.")
        if hung := watchdog.hung(working):
            for name in hung:
                pool.suspect(name)
            raise self._blamed(hung, "No answer from {}; running its tasks elsewhere.")
        if watchdog.all_still(1.5 * 2**self._pool.stalls * pool.timeout):
            self._pool.stalls += 1
            raise Setback("A message between the workers did not arrive.")

    def _blamed(self, names: list[str], message: str) -> Setback:
        self.failed_hosts = names
        more = f" and {len(names) - 3} more" * (len(names) > 3)
        return Setback(message.format(", ".join(names[:3]) + more))
