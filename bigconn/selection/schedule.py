"""Running trials: side by side when a fit is small, and one after another when it is large."""

from collections.abc import Sequence
from functools import partial

from bigconn.errors import InputError
from bigconn.executors.base import Host
from bigconn.flags import get_logger
from bigconn.jobs.iterative.costs import Allocation
from bigconn.jobs.iterative.planner import Planner, allocation_of
from bigconn.jobs.job import Job
from bigconn.jobs.memory import USABLE, task_memory
from bigconn.jobs.plan import Plan
from bigconn.jobs.progress import TaskCounter
from bigconn.models.base import ClosedForm
from bigconn.models.spline.paper import Spline
from bigconn.results.measures import Errors
from bigconn.selection.trials import Trial
from bigconn.solver.blocks.threads import never
from bigconn.store.folder import Folder

log = get_logger(__name__)

# Up to here an iteration takes a core some tenths of a second. Spreading it would mostly add
# latency, and a trial lost to a kill costs minutes.
_SMALL_FLOPS = 2e10


class Schedule:
    def __init__(self, job: Job, folder: Folder, counter: TaskCounter) -> None:
        """The scores are kept in `folder`."""
        self.folder, self.counter, self._job = folder, counter, job
        self._counted: set[str] = set()
        self._has_resumed = False
        self._held = 0  # bytes that the trials so far have worked out, and still share

    def scores(self, trials: Sequence[Trial]) -> list[list[Errors]]:
        """Of each trial's estimators."""
        named = {trial.name: trial for trial in trials}
        due = [t for t in named.values() if len(t.stored(self.folder)) < len(t.estimators)]
        if earlier := named.keys() - self._counted - {trial.name for trial in due}:
            self.counter.expect(0, done=sum(named[name].fits for name in earlier))
            if not self._has_resumed:
                log.info("Some trials are done already, and are not run again.")
            self._has_resumed = True
        self._counted |= named.keys()
        if due:
            self._run(due)
        return [trial.stored(self.folder) for trial in trials]

    def allows(self, rank: int | str, dtype: str) -> bool:
        """Whether there is the memory for a fit of this rank."""
        return self._plan(self._job.executor.hosts(wait=True), rank, dtype) is not None

    def _run(self, due: list[Trial]) -> None:
        job, hosts = self._job, self._job.executor.hosts(wait=True)
        slot, most = _slot(allocation_of(hosts)), max(host.threads for host in hosts)
        for estimator in {type(t.estimators[0]): t.estimators[0] for t in due}.values():
            if isinstance(estimator, ClosedForm):
                drafts = task_memory(hosts, estimator.cost(job.problem).of_drafts(), self._held)
                self._held, most = drafts.held, min(most, drafts.at_once)
        large = {size for size in set(map(_size, due)) if size and not self._is_small(slot, *size)}
        if small := sorted((t for t in due if _size(t) not in large), key=lambda t: not t.iterates):
            # A worker cannot see this process's signals; there the driver just stops waiting.
            stop = never if hosts[0].remote else job.should_stop
            path, folder = job.problem.path, self.folder
            task = partial(Trial.run_alone, path=path, folder=folder, host=slot, should_stop=stop)
            job.map(task, small, lambda trial: self.counter.advance(trial.fits), most)
        for trial in due:
            if _size(trial) in large:
                trial.run(job, self.folder)
                self.counter.advance(trial.fits)

    def _is_small(self, slot: Host, rank: int | str, dtype: str) -> bool:
        plan = self._plan([slot], rank, dtype)
        return plan is not None and plan.mode == "memory" and plan.flops <= _SMALL_FLOPS

    def _plan(self, hosts: Sequence[Host], rank: int | str, dtype: str) -> Plan | None:
        try:
            return Planner(self._job.problem, rank, dtype).assign(hosts).plan
        except InputError:
            return None


def _size(trial: Trial) -> tuple[int | str, str] | None:
    first = trial.estimators[0]
    return (first.rank, first.dtype) if isinstance(first, Spline) else None


def _slot(allocation: Allocation) -> Host:
    """One task's share of a process, as a host of its own with the same headroom."""
    limit = int(allocation.budget / allocation.threads / USABLE[False])
    return Host("a task", 1, 1, limit, scratch=None, remote=False)
