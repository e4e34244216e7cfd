"""Planning the solver's iterations, and starting a driver from the last checkpoint."""

import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

from bigconn.errors import BigconnError, InputError, Interrupted
from bigconn.executors.base import Host
from bigconn.executors.shard import GroupSpec
from bigconn.flags import get_logger
from bigconn.jobs.controls import VERDICTS
from bigconn.jobs.destination import WORK
from bigconn.jobs.iterative.driver import Driver
from bigconn.jobs.iterative.planner import Assignment, Planner
from bigconn.jobs.iterative.supervisor import Supervisor
from bigconn.jobs.memory import digest_memory, preparing_memory, require_memory
from bigconn.jobs.pace import solver_slowness
from bigconn.jobs.plan import Plan
from bigconn.jobs.resuming import init_identity
from bigconn.jobs.workload import Run
from bigconn.models import terms_of
from bigconn.models.settings import Settings
from bigconn.models.spline.paper import Spline
from bigconn.results.fit import Fit, open_fit, stored_fit
from bigconn.solver.shapes import Shape, shapes_asked, shapes_of
from bigconn.solver.stopping import Trail, level_flops
from bigconn.store.checkpoints import Checkpoint, Checkpoints
from bigconn.store.folder import Folder
from bigconn.store.problem import Problem

log = get_logger(__name__)

_USUAL_ITERATIONS = 60  # of a whole fit, counted as if all were at the finest level


class SolverWorkload:
    def __init__(self, problem: Problem, estimator: Spline, block_rows: int | None = None) -> None:
        self._problem, self._estimator, self._block_rows = problem, estimator, block_rows
        self._driver = max(digest_memory(problem, estimator), preparing_memory(problem, estimator))
        self._planners: dict[tuple[Shape, ...], Planner] = {}

    def plan(self, hosts: Sequence[Host], folder: Folder | None = None) -> Plan:
        found = self._asked.assign(hosts).plan
        if not hosts[0].remote:
            require_memory(self._driver, hosts[0])
        if folder is not None:
            self._asked.check_disk(found, folder)
        return found

    def timed_plan(self, hosts: Sequence[Host], folder: Folder | None = None) -> Plan:
        if (found := self.plan(hosts, folder)).seconds_per_iteration is None:
            return found
        return replace(
            found,
            seconds_per_iteration=self.iteration_seconds(hosts, patient=True),
            workers_worth_having=self._asked.worth_having(hosts) if hosts[0].remote else None,
        )

    def seconds(self, hosts: Sequence[Host], patient: bool = False) -> float:
        return _USUAL_ITERATIONS * self.iteration_seconds(hosts, patient)

    def iteration_seconds(self, hosts: Sequence[Host], patient: bool = False) -> float:
        return (self.plan(hosts).seconds_per_iteration or 0.0) * solver_slowness(hosts, patient)

    def run(self, run: Run) -> None:
        folder, controls = run.folder, run.controls
        folder.remove(WORK)  # a killed run's
        checkpoint = Checkpoints(folder).recover(lambda state: not controls.leaves_alone(state))
        if checkpoint and controls.leaves_alone(checkpoint.state):
            log.log(run.log_level, "%s is finished already, and stays as it is.", folder)
        else:
            try:
                self._drive(run, checkpoint)
            finally:
                with suppress(BigconnError):
                    (folder / WORK).remove(run.job.claim.token)
        if (fit := Fit(folder)).stop_reason == "stalled":
            log.warning("%s", _stall(fit))
        if run.job.should_stop() and fit.stop_reason not in (*VERDICTS, "max_iter"):
            raise Interrupted

    def _drive(self, run: Run, checkpoint: Checkpoint | None) -> None:
        problem, folder, settings = self._problem, run.folder, run.settings
        if checkpoint is None and settings.init != init_identity(run.init):
            raise InputError(
                f"{folder} began with another --init, and has no checkpoint to go on from. Give "
                "the --init that it began with, or add --overwrite to fit afresh."
            )
        factors = None
        if run.init is not None and checkpoint is None:
            factors = stored_fit(open_fit(run.init)).solved()
        planner, data = self._planner(shapes_of(problem, settings)), stored_fit(Fit(folder))
        work = folder / WORK / run.job.claim.token

        def spec(chosen: Assignment) -> GroupSpec:
            if not run.reporter.has_reported:
                size = sum(a.nbytes for a in checkpoint.arrays.values()) if checkpoint else 0
                planner.check_disk(chosen.plan, folder, len(Checkpoints(folder).names()) * size)
            work.remove()  # what lost workers left would fill the disk
            return GroupSpec(
                Folder(problem.path),
                problem.identity,
                settings,
                factors,
                chosen.partitions,
                chosen.storage,
                work / uuid.uuid4().hex[:8],
                data.for_solver(),
            )

        rows = checkpoint.state.block_rows if checkpoint else None
        supervisor = Supervisor(run.job.executor, planner, rows, spec)
        Driver(run, supervisor, checkpoint, _trails(problem, settings)).run()

    @cached_property
    def _asked(self) -> Planner:
        """For the estimator, before any fit is stored."""
        return self._planner(shapes_asked(self._problem, self._estimator))

    def _planner(self, shapes: tuple[Shape, ...]) -> Planner:
        if shapes not in self._planners:
            rank, dtype = self._estimator.rank, self._estimator.dtype
            self._planners[shapes] = Planner(
                self._problem, rank, dtype, self._block_rows, shapes, self._driver
            )
        return self._planners[shapes]


def _stall(fit: Fit) -> str:
    assert fit.evidence and fit.evidence.flattening
    settings = fit.settings
    remedies = ["a lower --lambda"]
    if settings.dtype != "float64":
        remedies.append("--dtype float64")
    if settings.levels == 1 and settings.mask:
        remedies.append("more --levels")
    return (
        f"{fit.path} has stalled short of its optimum: its iterations gain no more, yet a flatter "
        f"W would lower the objective by {fit.evidence.flattening:.1%}. The penalty is too heavy "
        f"for the steps. Fit again in a new folder, with {' or '.join(remedies)}."
    )


def _trails(problem: Problem, settings: Settings) -> Callable[[int], Trail]:
    return partial(
        Trail,
        flops=level_flops(problem, settings),
        local_norm=local_norm(problem, settings),
        # W then reaches further from each site. Those slow shapes are cheap on coarse levels.
        thorough=terms_of(settings).alpha > 1,
    )


def local_norm(problem: Problem, settings: Settings) -> float:
    """‖K‖."""
    K = terms_of(settings).K(problem)
    return K.inner(K) ** 0.5 if K else 0.0
