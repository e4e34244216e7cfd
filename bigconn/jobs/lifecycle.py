"""The life cycle of a stored fit, which is the same for every estimator."""

import logging
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from bigconn.errors import BigconnError, CheckpointsLost, InputError, Interrupted
from bigconn.flags import get_logger
from bigconn.jobs import destination, resuming
from bigconn.jobs.closed_form.workload import TaskWorkload
from bigconn.jobs.controls import FINISHED, Controls
from bigconn.jobs.iterative.workload import SolverWorkload
from bigconn.jobs.job import Job
from bigconn.jobs.progress import Callback, Reporter
from bigconn.jobs.workload import Run, Workload
from bigconn.models import estimator_of
from bigconn.models.base import ClosedForm, Estimator
from bigconn.models.options import Request
from bigconn.models.request import estimator_for
from bigconn.models.settings import Settings
from bigconn.models.spline.paper import Spline
from bigconn.results.fit import REPLICATES, Fit, FitLike, open_fit, write_fit
from bigconn.store.checkpoints import Checkpoints
from bigconn.store.folder import UNFINISHED, Folder
from bigconn.store.manifest import Manifest
from bigconn.store.problem import Problem

log = get_logger(__name__)

#: What `Fit.choice` says, if the settings were chosen.
Facts = Mapping[str, Any] | None


def workload_of(problem: Problem, estimator: Estimator, block_rows: int | None = None) -> Workload:
    if isinstance(estimator, ClosedForm):
        return TaskWorkload(problem, estimator)
    assert isinstance(estimator, Spline)
    return SolverWorkload(problem, estimator, block_rows)


@dataclass(frozen=True)
class LifeCycle:
    """Its arguments have been checked. It works in folders that its job has claimed."""

    job: Job
    request: Request
    controls: Controls
    init: FitLike | None = None  # it is opened only if there is no checkpoint to go on from
    block_rows: int | None = None
    callbacks: Sequence[Callback] = ()
    log_level: int = logging.INFO
    #: Settles what a new fit's request leaves open. It may keep its work in the folder.
    choose: Callable[[Folder, Request], tuple[Request, Facts]] = lambda _, request: (request, None)
    #: Adds whatever else belongs to a fit that has stopped.
    finish: Callable[[Fit], None] = lambda _: None

    def run(self, folder: Folder, overwrite: bool = False) -> Fit:
        """Make the fit, go on with it, or mend it. An old fit stays until a new one is complete."""
        data = resuming.data_fingerprint(self.job.problem)
        promoted = destination.finish_promotion(folder)
        if overwrite and destination.holds_a_fit(folder):
            name = destination.fingerprint(data, self.request, resuming.init_identity(self.init))
            if name != promoted:
                return self._replace(folder, name)
        try:
            return self._run_in(folder)[0]
        except CheckpointsLost:
            log.warning("%s has no whole checkpoint, so it is fitted again.", folder)
            lost = resuming.fit_manifest(folder)
            return self._replace(folder, destination.fingerprint(lost.fields["settings"]), lost)

    def _replace(self, folder: Folder, name: str, lost: Manifest | None = None) -> Fit:
        """`lost` is that of a fit to make again as it was."""
        beside = destination.replacement_in(folder, name)
        try:
            try:
                fit, is_whole = self._run_in(beside, lost)
            except CheckpointsLost:
                destination.vacate(beside)
                fit, is_whole = self._run_in(beside, lost)
        finally:
            destination.drop_if_empty(folder, name)
        if not is_whole:
            log.warning("%s keeps its old fit until the new one is complete.", folder)
            return fit
        if self.job.signals():  # it may have cut the digest short
            raise Interrupted
        self.job.claim.check()
        destination.promote(folder, name, kept=[REPLICATES] if lost else [])
        return Fit(folder)

    def _run_in(self, folder: Folder, lost: Manifest | None = None) -> tuple[Fit, bool]:
        """And whether it is complete."""
        manifest = resuming.fit_manifest(folder) if destination.holds_a_fit(folder) else None
        if manifest and not _is_paused(manifest.fields.get("choice")):
            self._resume(manifest)
        else:
            self._begin(folder, lost, is_vacant=manifest is None)
        if not _is_paused((fit := Fit(folder)).choice):
            folder.remove(destination.TRIALS)
        self.finish(fit)
        return fit, fit.stop_reason in FINISHED

    def _resume(self, manifest: Manifest) -> None:
        problem, folder, began = self.job.problem, manifest.folder, time.monotonic()
        settings = resuming.resumed_settings(manifest, problem, self.request)
        if fault := next(manifest.faults(), None):
            log.warning("%s. The fit's tables are made again.", fault.split(". ")[0])
            write_fit(folder, problem, settings, manifest.fields.get("choice"))
        workload = workload_of(problem, estimator_of(settings), self.block_rows)
        workload.run(self._run_of(folder, settings, began))

    def _begin(self, folder: Folder, lost: Manifest | None, is_vacant: bool) -> None:
        """Choose the settings, refuse what cannot run, store the fit's tables, and run it."""
        problem, run = self.job.problem, None
        if is_vacant:
            destination.clear_debris(folder)
        try:
            if lost:
                stored = resuming.resumed_settings(lost, problem, self.request)
                estimator, facts = estimator_of(stored), lost.fields.get("choice")
            else:
                request, facts = self.choose(folder, self.request)
                estimator = estimator_for(problem, request)
            began, workload = time.monotonic(), workload_of(problem, estimator, self.block_rows)
            if self.job.own_hosts:
                workload.plan(self.job.own_hosts, folder)
            settings = stored if lost else self._calibrated(estimator)
            self.job.persist(lambda: self._create(folder, settings, facts), is_timed=False)
            run = self._run_of(folder, settings, began)
            if _is_paused(facts):
                run.commit("max_time")
            else:
                workload.run(run)
        except BigconnError as error:
            self.job.claim.check()  # losing the claim explains any other failure
            is_refused = isinstance(error, InputError) or not (run and run.reporter.has_reported)
            if is_refused and not (folder.exists("zarr.json") and Checkpoints(folder).names()):
                destination.vacate(folder)  # it holds nothing, and would refuse mended settings
            raise

    def _calibrated(self, estimator: Estimator) -> Settings:
        if self.init is None:
            return estimator.calibrated(self.job.problem)
        assert isinstance(estimator, Spline)
        resuming.check_init(init := open_fit(self.init), self.job.problem, estimator.rank)
        settings = estimator.calibrated(self.job.problem, init.settings)
        return replace(settings, init=resuming.init_identity(init))

    def _create(self, folder: Folder, settings: Settings, facts: Facts) -> None:
        """The manifest comes last, and until then the folder is vacant."""
        destination.vacate(folder)
        Checkpoints(folder).write_index([])
        write_fit(folder, self.job.problem, settings, facts)
        folder.remove(UNFINISHED)

    def _run_of(self, folder: Folder, settings: Settings, began: float) -> Run:
        reporter = Reporter(folder, self.callbacks)
        return Run(
            self.job, folder, settings, self.controls, reporter, self.init, began, self.log_level
        )


def _is_paused(facts: Facts) -> bool:
    """Whether the fit only stands for a search that ran out of time."""
    return bool(facts and facts.get("paused"))
