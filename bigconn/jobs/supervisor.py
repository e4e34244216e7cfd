"""Forming worker groups from whatever hosts there are, and knowing when to form a new one."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace

from bigconn.errors import DamagedStoreError, HoldingsLost, HoldingsRefused, StorageError
from bigconn.jobs.arrange import BlockRows
from bigconn.jobs.plan import Assignment, Planner
from bigconn.resources import format_size
from bigconn.runtime.group import WorkerGroup
from bigconn.runtime.runner import Host, Runner
from bigconn.runtime.shard import GroupSpec

log = logging.getLogger(__name__)

_LOOK_SECONDS = 0.5
_STRIKES = 3
_EXCLUDED_SECONDS = 1800.0
_HOLDINGS = {
    "memory": "in memory",
    "scratch": "out of core on scratch",
    "fit's folder": "out of core in the fit's folder",
}


class Supervisor:
    def __init__(
        self,
        runner: Runner,
        planner: Planner,
        block_rows: BlockRows | None,
        spec: Callable[[Assignment], GroupSpec],
    ) -> None:
        """`block_rows` are a checkpoint's. `spec` may refuse an assignment."""
        self.block_rows = block_rows
        self.description = ""
        self._runner, self._planner, self._spec = runner, planner, spec
        self._hosts: list[Host] = []
        self._considered: set[str] = set()
        self._looked = 0.0
        self._strikes = Counter[str]()
        self._without_scratch: set[str] = set()
        self._excluded: dict[str, float] = {}  # until when

    @contextmanager
    def group(self) -> Iterator[WorkerGroup]:
        hosts = self._runner.hosts(wait=True)
        if not self._usable(hosts):
            self._excluded.clear()  # then the fault is not theirs alone
        hosts = self._usable(hosts)
        assignment = self._planner.assign(hosts, self.block_rows)
        if self.block_rows and self.block_rows != assignment.block_rows:
            log.info("The blocks have changed, so the last digits of the result may too.")
        spec, self.block_rows = self._spec(assignment), assignment.block_rows
        self._hosts, self._considered = assignment.hosts, {host.name for host in hosts}
        self.description = _described(assignment)
        with closing(self._runner.group(assignment.hosts, spec)) as group:
            try:
                yield group
            except (HoldingsLost, StorageError) as fault:
                if not isinstance(fault, DamagedStoreError) and self._blame(
                    group.failed_hosts, fault, assignment
                ):
                    raise HoldingsLost(f"{fault} Using the fit's folder instead.") from fault
                raise

    def could_grow(self) -> bool:
        """Whether hosts have joined that would be given blocks."""
        if time.monotonic() - self._looked < _LOOK_SECONDS:
            return False
        self._looked = time.monotonic()
        hosts = {host.name: host for host in self._usable(self._runner.hosts(wait=False))}
        if self._considered.issuperset(hosts):
            return False
        self._considered = set(hosts)
        offered = [*(host for host in self._hosts if host.name not in hosts), *hosts.values()]
        return len(self._planner.assign(offered, self.block_rows).hosts) > len(self._hosts)

    def forgive(self) -> None:
        """The fit has made lasting progress, so earlier faults were passing ones."""
        self._strikes.clear()

    def _usable(self, hosts: list[Host]) -> list[Host]:
        return [
            replace(host, scratch=None) if host.name in self._without_scratch else host
            for host in hosts
            if self._excluded.get(host.name, 0) < time.monotonic()
        ]

    def _blame(self, names: list[str], fault: Exception, assignment: Assignment) -> bool:
        """A host whose storage keeps failing loses its scratch disk (true), and then its place."""
        for host, storage in zip(assignment.hosts, assignment.storage, strict=True):
            if host.name in names:
                self._strikes[host.name] += _STRIKES if isinstance(fault, HoldingsRefused) else 1
                if self._strikes[host.name] >= _STRIKES:
                    del self._strikes[host.name]
                    if isinstance(fault, HoldingsLost) and storage.scratch:
                        self._without_scratch.add(host.name)
                        return True
                    self._excluded[host.name] = time.monotonic() + _EXCLUDED_SECONDS
        return False


def _described(assignment: Assignment) -> str:
    plan = assignment.plan
    where = f"{plan.workers_used} Dask worker(s)" if plan.workers else f"{plan.threads} thread(s)"
    text = (
        f"{_HOLDINGS[plan.holdings]} on {where}, within {format_size(plan.peak_memory)} a process"
    )
    idle = plan.workers - plan.workers_used
    return text + f"; {idle} more would not help, and stay idle" * bool(idle)
