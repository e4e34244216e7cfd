"""One run of one fit: its folder, claim and checkpoint, and the driver that goes on from them."""

import logging
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from bigconn.errors import BigconnError, InputError
from bigconn.jobs import settings as rules
from bigconn.jobs.controls import Controls
from bigconn.jobs.destination import delete_fit, holds_a_fit
from bigconn.jobs.driver import Course, Driver, Progress
from bigconn.jobs.localdata import local_norm, write_local
from bigconn.jobs.plan import Planner, Scheme
from bigconn.jobs.request import Request
from bigconn.jobs.staffing import Staffing
from bigconn.runtime.member import Brief
from bigconn.runtime.runner import Host, Runner
from bigconn.solve.stopping import Trail, level_flops
from bigconn.store.checkpoints import Checkpoints
from bigconn.store.claim import CLAIMS, Claim
from bigconn.store.fit import Fit, create_fit, open_fit, stored_fit
from bigconn.store.folder import Folder, PathLike
from bigconn.store.manifest import read_manifest
from bigconn.store.problem import Problem
from bigconn.store.publish import tidy, unpublish
from bigconn.store.settings import Settings

log = logging.getLogger(__name__)

Connect = Callable[[], AbstractContextManager[Runner]]


@dataclass(frozen=True)
class Job:
    """Its arguments have been checked."""

    problem: Problem
    folder: Folder
    named: Request
    controls: Controls
    init: PathLike | Fit | None = None
    block_rows: int | None = None
    callbacks: Sequence[Callable[[Progress], None]] = ()
    overwrite: bool = False
    log_level: int = logging.INFO
    choice: Mapping[str, Any] | None = None  # see `Fit.choice`

    def run(self, connect: Connect, hosts: list[Host] | None = None) -> Fit:
        """`hosts` are given if they are known before connecting, so a refusal comes at once."""
        began, folder = time.monotonic(), self.folder
        prepared, vacant, planner = folder.exists(), not holds_a_fit(folder), None
        if new := vacant or self.overwrite:
            settings = rules.new_settings(self.problem, self.named, self._init())
            planner = self._planner(settings)
            if hosts:
                planner.check_disk(planner.scheme(hosts).plan, folder)
            if not vacant:
                delete_fit(folder, self._init())
            local = partial(write_local, self.problem, settings)
            create_fit(folder, self.problem, settings, self.choice, local)
        settings = rules.resumed_settings(read_manifest(folder, "fit"), self.problem, self.named)
        run = _Run(self, settings, planner or self._planner(settings), began)
        withdrawn = False
        try:
            with Claim(folder) as claim:
                try:
                    run.to_its_stop(claim, connect, self._first_factors)
                except BigconnError as error:
                    claim.check()  # losing the claim explains any other failure
                    refused = isinstance(error, InputError) or not run.has_iterated
                    if new and refused and not Checkpoints(folder).names():
                        # It holds nothing, and would refuse the mended settings.
                        unpublish(folder)
                        withdrawn = True
                    raise
        finally:
            if withdrawn:
                tidy(folder, keep_folder=prepared)
        if (fit := Fit(folder)).stop_reason == "stalled":
            log.warning("%s", _stall(fit))
        return fit

    def _planner(self, settings: Settings) -> Planner:
        return Planner(self.problem, settings.rank, settings.dtype, self.block_rows)

    def _init(self) -> Fit | None:
        if self.init is None:
            return None
        init = open_fit(self.init)
        rules.check_init(init, self.problem, self.named.rank or Fit(self.folder).settings.rank)
        return init

    def _first_factors(self, settings: Settings) -> Fit | None:
        init = self._init()
        if settings.init != (None if init is None else rules.init_identity(init)):
            raise InputError(
                f"{self.folder} began with another --init, and has no checkpoint yet. Give the "
                "--init that it began with, or choose a new path."
            )
        return init


def _stall(fit: Fit) -> str:
    assert fit.evidence and fit.evidence.flattening
    settings = fit.settings
    remedies = ["a lower --lambda", *["--dtype float64"] * (settings.dtype != "float64")]
    remedies += ["more --levels"] * (settings.levels == 1 and settings.mask)
    return (
        f"{fit.path} has stalled short of its optimum: its iterations gain no more, yet a flatter "
        f"W would lower the objective by {fit.evidence.flattening:.1%}. The penalty is too heavy "
        f"for the steps. Fit again in a new folder, with {' or '.join(remedies)}."
    )


class _Run:
    """What happens while the claim is held."""

    def __init__(self, job: Job, settings: Settings, planner: Planner, began: float) -> None:
        self._job, self._settings, self._planner, self._began = job, settings, planner, began
        self._driver: Driver | None = None

    @property
    def has_iterated(self) -> bool:
        return bool(self._driver and self._driver.has_iterated)

    def _trails(self) -> Callable[[int], Trail]:
        problem, extension = self._job.problem, self._settings.extension
        return partial(
            Trail,
            flops=level_flops(problem, self._settings),
            local_norm=local_norm(problem, extension),
            # W then reaches further from each site. Those slow shapes are cheap on coarse levels.
            thorough=extension is not None and extension.alpha > 1,
        )

    def to_its_stop(
        self, claim: Claim, connect: Connect, first_factors: Callable[[Settings], Fit | None]
    ) -> None:
        job, folder, settings = self._job, self._job.folder, self._settings
        folder.remove("work")  # a killed run's
        checkpoint = Checkpoints(folder).recover()
        if checkpoint and job.controls.leaves_alone(checkpoint.state):
            log.log(job.log_level, "%s is finished already, and stays as it is.", folder)
            return
        init = None if checkpoint else first_factors(settings)
        factors = stored_fit(init).factors() if init else None
        local = stored_fit(Fit(folder)).local() if settings.extension else ()
        problem, work = Folder(job.problem.path), folder / "work" / claim.token

        def brief(scheme: Scheme) -> Brief:
            if not self.has_iterated:
                size = sum(a.nbytes for a in checkpoint.arrays.values()) if checkpoint else 0
                kept = len(Checkpoints(folder).names())
                self._planner.check_disk(scheme.plan, folder, kept * size)
            # What lost workers left would fill the disk.
            work.remove()
            own = work / uuid.uuid4().hex[:8]
            identity, layouts = job.problem.identity, scheme.layouts
            return Brief(problem, identity, settings, factors, layouts, scheme.keeping, own, local)

        try:
            with connect() as runner:
                runner.expect((folder, f"{CLAIMS}/{claim.token}.json"), (problem, "zarr.json"))
                rows = checkpoint.state.block_rows if checkpoint else None
                course = Course(
                    folder=folder,
                    claim=claim,
                    controls=job.controls,
                    new_trail=self._trails(),
                    coarsest=settings.levels - 1,
                    began=self._began,
                    should_stop=runner.should_stop,
                    callbacks=job.callbacks,
                    log_level=job.log_level,
                )
                self._driver = Driver(
                    course, Staffing(runner, self._planner, rows, brief), checkpoint
                )
                self._driver.run()
        finally:
            with suppress(BigconnError):
                work.remove()
