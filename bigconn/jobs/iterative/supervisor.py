"""Forming worker groups from whatever hosts there are, and knowing when to form a new one."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace

from bigconn.errors import (
    ClusterError,
    DamagedStoreError,
    HoldingsLost,
    HoldingsRefused,
    InputError,
    Interrupted,
    Setback,
    StorageError,
)
from bigconn.executors.base import Executor, Host
from bigconn.executors.group import HandOver, MemoryLoss, MemoryPressure, WorkerGroup, WorkerLost
from bigconn.executors.shard import GroupSpec
from bigconn.flags import get_logger
from bigconn.jobs.iterative.arrange import BlockRows
from bigconn.jobs.iterative.balance import Balancer
from bigconn.jobs.iterative.planner import Assignment, Planner
from bigconn.jobs.memory import RESERVED, USABLE
from bigconn.resources import format_size
from bigconn.store.checkpoints import KEPT

log = get_logger(__name__)

_LOOK_SECONDS = 0.5
_STRIKES = 3
_UNEXPLAINED_LOSSES = 2
_EXCLUDED_SECONDS = 1800.0
_SAVING_BYTES_A_SECOND = 2e8  # assumed, until a checkpoint has been timed
_HOLDINGS = {
    "memory": "in memory",
    "scratch": "out of core on scratch",
    "fit's folder": "out of core in the fit's folder",
}


class Supervisor:
    def __init__(
        self,
        executor: Executor,
        planner: Planner,
        block_rows: BlockRows | None,
        spec: Callable[[Assignment], GroupSpec],
    ) -> None:
        """`block_rows` are a checkpoint's. `spec` may refuse an assignment."""
        self.block_rows = block_rows
        self.description = ""
        self._executor, self._planner, self._spec = executor, planner, spec
        self._balancer = Balancer(planner, executor.speeds)
        self._chosen: Assignment  # that of the newest group
        self._considered: set[str] = set()
        self._looked = 0.0
        self._strikes = Counter[str]()
        self._without_scratch: set[str] = set()
        self._excluded: dict[str, float] = {}  # until when
        self._short_of_memory = -math.inf  # until when
        self._is_cramped = False  # the newest group had less memory than its hosts' limits
        self._losses = 0  # of workers, for no known reason and with no progress since

    @contextmanager
    def group(self) -> Iterator[WorkerGroup]:
        assignment = self._balancer.shared(self._await_room())
        if self.block_rows and self.block_rows != assignment.block_rows:
            log.info("The blocks have changed, so the last digits of the result may too.")
        spec, self.block_rows = self._spec(assignment), assignment.block_rows
        self._chosen, self.description = assignment, _described(assignment)
        with closing(self._executor.group(assignment.hosts, spec)) as group:
            group.notice_seconds = 2 + assignment.plan.disk / (KEPT + 1) / _SAVING_BYTES_A_SECOND
            try:
                yield group
            except (MemoryLoss, MemoryPressure) as fault:
                self._short_of_memory = time.monotonic() + _EXCLUDED_SECONDS
                raise type(fault)(f"{fault} The blocks will be kept on a disk.") from fault
            except WorkerLost as fault:
                self._losses += 1
                if self._losses != _UNEXPLAINED_LOSSES:
                    raise
                # The system's own killer leaves no word.
                raise Setback(
                    f"{fault} It may have lacked memory, so the blocks will be kept on a disk."
                ) from fault
            except (HoldingsLost, StorageError) as fault:
                if not isinstance(fault, DamagedStoreError) and self._blame(
                    group.failed_hosts, fault, assignment
                ):
                    raise HoldingsLost(f"{fault} Using the fit's folder instead.") from fault
                raise

    def check_growth(self) -> None:
        """Raise `HandOver` if hosts have joined that would be given blocks."""
        if time.monotonic() - self._looked < _LOOK_SECONDS:
            return
        self._looked, own = time.monotonic(), self._chosen.hosts
        hosts = self._usable(self._executor.hosts(wait=False))
        if not self._considered.issuperset(host.name for host in hosts):
            self._considered = {host.name for host in hosts}
            offered = {host.name: host for host in [*map(_within_free_memory, hosts), *own]}
            grown = self._planner.assign(list(offered.values()), self.block_rows)
            if len(grown.hosts) > len(own):
                raise HandOver("More workers have joined.")

    def check_room(self) -> None:
        """Raise `HandOver` if blocks that other work had driven to a disk could be in memory."""
        chosen, executor = self._chosen, self._executor
        if (
            chosen.plan.holdings == "memory"
            or not self._is_cramped
            or not executor.hosts(wait=False)
        ):
            return
        own = {host.name: s.memory for host, s in zip(chosen.hosts, chosen.storage, strict=True)}
        hosts = [
            _within_free_memory(replace(host, free_memory=(host.free_memory or 0) + own[host.name]))
            for host in self._usable(executor.hosts(wait=True))
            if host.name in own
        ]
        with suppress(InputError):
            roomy = len(hosts) == len(own) and self._planner.assign(hosts, self.block_rows)
            speeds = chosen.partitions[0].target.speeds
            if roomy and speeds and len(roomy.hosts) == len(own):
                roomy = self._planner.by_speed(roomy, dict(zip(own, speeds, strict=True)))
            if roomy and roomy.plan.holdings == "memory" and roomy.block_rows == self.block_rows:
                raise HandOver("The workers have memory for the blocks again.")

    def check_balance(self, group: WorkerGroup, cost: float, left: float | None) -> None:
        """Raise `HandOver` if sharing the blocks out anew is worth `cost`; see `Balancer.gain`."""
        if gain := self._balancer.gain(self._chosen, group.busy_seconds, cost, left):
            raise HandOver(f"The workers differ in speed; new shares should save {gain:.0%}.")

    def forgive(self) -> None:
        """The fit has made lasting progress, so earlier faults were passing ones."""
        self._strikes.clear()
        self._losses = 0

    def _await_room(self) -> Assignment:
        """Plan with the memory that other work has left, and wait if that is too little."""
        executor, waited = self._executor, 0.0
        while True:
            hosts = executor.hosts(wait=True)
            if not self._usable(hosts):
                self._excluded.clear()  # then the fault is not theirs alone
            hosts = self._usable(hosts)
            self._considered = {host.name for host in hosts}
            # What else runs on a host should not change the blocks, and so the rounding.
            alone = self._planner.assign(hosts, self.block_rows or self._blocks_to_grow_into(hosts))
            if hosts[0].remote:
                worth = self._planner.worth_having(alone.hosts, alone.block_rows) or 1
                executor.request(worth * max(host.threads for host in alone.hosts))
            crowded = list(map(_within_free_memory, hosts))
            self._is_cramped = crowded != hosts or hosts[0].out_of_core
            if crowded == hosts:
                return alone
            with suppress(InputError):
                return self._planner.assign(crowded, alone.block_rows)
            free = format_size(max(0, *(host.free_memory or 0 for host in hosts)))
            cause = f"Other work leaves at most {free} of any worker's memory, which is too little"
            if waited >= executor.worker_timeout:
                raise ClusterError(
                    f"{cause}. Free some or add workers, and run the same command again; or raise "
                    "--worker-timeout."
                )
            if not waited:
                log.warning("%s; waiting up to %.0f s.", cause, executor.worker_timeout)
            if executor.should_stop():
                raise Interrupted
            time.sleep(_LOOK_SECONDS)
            waited += _LOOK_SECONDS

    def _blocks_to_grow_into(self, hosts: list[Host]) -> BlockRows | None:
        """A new fit on a cluster that adapts sizes its blocks for the workers that will come."""
        if self._executor.most_hosts <= len(hosts):
            return None
        count = int(min(self._executor.most_hosts, self._planner.worth_having(hosts) or 0))
        return self._planner.assign(hosts + hosts[:1] * (count - len(hosts))).block_rows

    def _usable(self, hosts: list[Host]) -> list[Host]:
        now = time.monotonic()
        out_of_core = now < self._short_of_memory or self._losses >= _UNEXPLAINED_LOSSES
        return [
            replace(
                host,
                scratch=None if host.name in self._without_scratch else host.scratch,
                out_of_core=out_of_core,
            )
            for host in hosts
            if self._excluded.get(host.name, 0) < now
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


def _within_free_memory(host: Host) -> Host:
    """As a host with a lower limit, if other work has taken part of what a plan would use."""
    if host.free_memory is None:
        return host
    limit = (max(0, host.free_memory) + RESERVED) / USABLE[host.remote]
    return replace(host, memory_limit=min(host.memory_limit, int(limit)))


def _described(assignment: Assignment) -> str:
    plan = assignment.plan
    where = f"{plan.workers_used} Dask worker(s)" if plan.workers else f"{plan.threads} thread(s)"
    text = (
        f"{_HOLDINGS[plan.holdings]} on {where}, within {format_size(plan.peak_memory)} a process"
    )
    if speeds := assignment.partitions[0].target.speeds:
        text += (
            f", with shares by speed (the slowest has {min(speeds) / max(speeds):.0%} of the best)"
        )
    idle = plan.workers - plan.workers_used
    return f"{text}; {idle} more would not help, and stay idle" if idle else text
