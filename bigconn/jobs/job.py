"""One run of `fit` or `cv`: its claim on a folder, its executor, and what makes it stop."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import TypeVar

from bigconn.errors import CheckpointsLost, Interrupted, StorageError
from bigconn.executors.base import Executor, Host
from bigconn.executors.blas import one_blas_thread
from bigconn.jobs.deployment import Deployment
from bigconn.jobs.recovery import Recovery
from bigconn.jobs.signals import stoppable
from bigconn.store.claim import Claim
from bigconn.store.folder import Folder
from bigconn.store.problem import Problem, forget_shared, shared_problem, stored_problem
from bigconn.store.publish import held

T = TypeVar("T")
Stop = Callable[[], bool]
Connect = Callable[[Stop], AbstractContextManager[Executor]]


class OutOfTime(Exception):
    """`--max-time` has passed, and what was finished by then is stored."""


class Job:
    """It may make several fits in its folder: a search's trials, and the fit itself."""

    def __init__(
        self,
        problem: Problem,
        claim: Claim,
        connect: Connect,
        signals: Stop,
        own_hosts: list[Host] | None = None,
        deadline: float = math.inf,
    ) -> None:
        """`own_hosts` are known without connecting, so a refusal can come at once."""
        self.problem, self.claim, self.signals, self.own_hosts = problem, claim, signals, own_hosts
        self._connect, self._deadline = connect, deadline
        self._executor: Executor | None = None
        self._connection = ExitStack()
        self._is_timed = self._has_advanced = False

    @property
    def executor(self) -> Executor:
        """It starts at its first use, so a finished fit starts no workers."""
        if self._executor is None:
            self._executor = self._connection.enter_context(self._connect(self.should_stop))
            self._executor.expect(self.claim.file, (Folder(self.problem.path), "zarr.json"))
        return self._executor

    @property
    def fit_deadline(self) -> float:
        """When the solver is to end as `max_time`. A trial of a search is interrupted instead."""
        return math.inf if self._is_timed else self._deadline

    def should_stop(self) -> bool:
        is_late = self._is_timed and self._has_advanced and time.monotonic() > self._deadline
        return self.signals() or is_late

    def note_progress(self, *_: object) -> None:
        """However short its time, a run goes on until it has got somewhere."""
        self._has_advanced = True

    def persist(self, work: Callable[[], T], is_timed: bool = True) -> T:
        """Do work that stores what it finishes. After a passing fault, it is begun again."""
        recovery = Recovery(None, self.signals)
        while True:
            self._is_timed, before = is_timed, self._is_timed
            try:
                return work()
            except CheckpointsLost:
                raise
            except StorageError as fault:
                self.claim.check()
                recovery.survive(fault, "Going on from what is stored.")
            except Interrupted:
                if self.signals():
                    raise
                raise OutOfTime from None
            finally:
                self._is_timed = before

    def map(
        self, task: Callable[[T], object], items: Sequence[T], done: Callable[[T], None], most: int
    ) -> None:
        """Run tasks that store their results, at `most` so many at once in each process."""

        def finished(item: T) -> None:
            self.note_progress()
            done(item)

        self.executor.map(task, items, finished, most)

    def forget(self) -> None:
        """Give back the memory of all that has been worked out from the problem."""
        stored_problem(self.problem).derived.clear()

    def release(self) -> None:
        """Let the workers go too."""
        self.forget()
        self._executor = None
        self._connection.close()


@contextmanager
def job_in(
    folder: Folder, problem: Problem, deployment: Deployment, max_time: float | None = None
) -> Iterator[Job]:
    """Signals are caught meanwhile, and reach the caller as `FitInterrupted`."""
    deadline = math.inf if max_time is None else time.monotonic() + max_time
    hosts, problem = deployment.own_hosts(), shared_problem(problem.path, problem.identity)
    # Threads go over blocks and tasks, and one BLAS thread rounds the same way everywhere.
    with stoppable() as signals, held(folder) as claim, one_blas_thread():
        job = Job(problem, claim, deployment.opened, signals, hosts, deadline)
        try:
            yield job
        finally:
            job.release()
            forget_shared()
