"""Planning a closed form's tasks, and running those that are not done."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

from bigconn.errors import Interrupted
from bigconn.executors.base import Host
from bigconn.flags import get_logger
from bigconn.jobs.closed_form.tasks import Tasks
from bigconn.jobs.destination import WORK
from bigconn.jobs.job import OutOfTime
from bigconn.jobs.memory import digest_memory, require_memory, task_memory, with_process
from bigconn.jobs.pace import core_slowness
from bigconn.jobs.plan import Plan, check_disk
from bigconn.jobs.progress import TaskCounter
from bigconn.jobs.workload import Run
from bigconn.models.base import ClosedForm, Cost
from bigconn.store.checkpoints import Checkpoints
from bigconn.store.folder import Folder
from bigconn.store.problem import Problem, stored_problem
from bigconn.store.thinned import span_rows

log = get_logger(__name__)


class TaskWorkload:
    def __init__(self, problem: Problem, estimator: ClosedForm) -> None:
        self._problem, self._estimator = problem, estimator

    @cached_property
    def cost(self) -> Cost:
        return self._estimator.cost(self._problem)

    def plan(self, hosts: Sequence[Host], folder: Folder | None = None) -> Plan:
        problem, cost, host = self._problem, self.cost, hosts[0]
        digest = digest_memory(problem, self._estimator)
        one_task = with_process(0, host.remote) + cost.held + cost.working
        if not host.remote:
            require_memory(max(digest, one_task), host)
        if folder is not None:
            check_disk(cost.disk, folder, 0)
        tasks = task_memory(hosts, cost)
        driver = max(digest, one_task if host.remote else tasks.peak)
        workers = len(hosts) if host.remote else 0
        return Plan(
            mode="cluster" if host.remote else "disk",
            workers=workers,
            threads=tasks.at_once * host.blas_threads,
            memory_limit=host.memory_limit,
            source_block_rows=stored_problem(problem).levels[0].X.chunk_rows,
            target_block_rows=min(span_rows(problem), problem.ny),
            peak_memory=tasks.peak if host.remote else driver,
            driver_memory=driver,
            disk=cost.disk,
            holdings="fit's folder",
            workers_used=workers,
            method="direct",
            rank=getattr(self._estimator, "rank", len(self._estimator.columns(problem))),
        )

    def timed_plan(self, hosts: Sequence[Host], folder: Folder | None = None) -> Plan:
        return replace(self.plan(hosts, folder), seconds=self.seconds(hosts, patient=True))

    def seconds(self, hosts: Sequence[Host], patient: bool = False) -> float:
        return sum(self._stage_seconds(hosts, patient))

    def run(self, run: Run) -> None:
        found = run.job.persist(Checkpoints(run.folder).recover, is_timed=False)
        if found and not found.state.level:
            log.log(run.log_level, "%s is finished already, and stays as it is.", run.folder)
            run.folder.remove(WORK)
            return
        job, problem = run.job, self._problem
        tasks = Tasks(problem.path, problem.identity, run.settings, run.folder / WORK)
        try:
            job.persist(lambda: self._run_due(run, tasks))
        except OutOfTime:
            run.commit("max_time")
        except Interrupted:
            run.commit("interrupted")
            raise
        else:
            run.folder.remove(WORK)

    def _run_due(self, run: Run, tasks: Tasks) -> None:
        parts, total = tasks.parts_due(), tasks.parts + tasks.spans
        due = len(parts) + (tasks.spans if parts else len(tasks.spans_due()))
        run.reporter.log.write("start" if due == total else "resume")
        if due < total:
            log.info("Resuming: %d of the connectome's %d parts are done.", total - due, total)

        def run_stage(
            name: str, task: Callable[[int], None], items: list[int], count: int, index: int
        ) -> None:
            if items:
                hosts = run.job.executor.hosts(wait=True)
                own, *later = self._stage_seconds(hosts)[index:]
                counter = TaskCounter(run.reporter, name, own / count, sum(later))
                counter.expect(count, done=count - len(items))
                run.job.map(task, items, lambda _: counter.advance(), self._at_once(hosts))

        if self.cost.parts:  # the longest first, so that no worker is left waiting for it
            parts.sort(key=lambda index: -self.cost.parts[index])
        run_stage("divisions", tasks.learn, parts, tasks.parts, 0)
        run_stage("targets", tasks.solve, tasks.spans_due(), tasks.spans, 1)
        run.commit("complete", *tasks.result())

    def _at_once(self, hosts: Sequence[Host]) -> int:
        return task_memory(hosts, self.cost).at_once

    def _stage_seconds(self, hosts: Sequence[Host], patient: bool = False) -> list[float]:
        """For the divisions, and for the rows of the factors."""
        cost, tasks = self.cost, len(hosts) * self._at_once(hosts)
        stages = max([sum(cost.parts) / tasks, *cost.parts]), cost.rows / tasks
        return [seconds and seconds * core_slowness(patient) for seconds in stages]
