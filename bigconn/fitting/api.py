"""`fit`: from a user's arguments to a job."""

import logging
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from bigconn.errors import InputError, Interrupted
from bigconn.fitting.replicates import check_replicates, replicate
from bigconn.jobs.checks import checked_count, checked_limit, checked_number
from bigconn.jobs.controls import VERDICTS, Controls
from bigconn.jobs.deployment import TASK_TIMEOUT, WORKER_TIMEOUT, Deployment
from bigconn.jobs.destination import TRIALS, delete_fit, holds_a_fit, refuse_strangers
from bigconn.jobs.display import in_notebook, progress_display
from bigconn.jobs.driver import Progress
from bigconn.jobs.job import Job
from bigconn.jobs.request import Request, requested
from bigconn.jobs.settings import smoothing_of, unit_lambda
from bigconn.jobs.signals import stoppable
from bigconn.solve.kernels import lacks_compiled_loops
from bigconn.solve.stopping import DEFAULT_TOL
from bigconn.space.lengths import Length, in_words, voxel_microns
from bigconn.store.fit import Fit
from bigconn.store.folder import Folder, PathLike
from bigconn.store.manifest import read_manifest
from bigconn.store.problem import Problem, open_problem

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger(__name__)

# The smoothing lengths that may suit tracing data: in µm, and in voxels of an unknown size.
_SENSIBLE_MICRONS, _SENSIBLE_VOXELS = (25.0, 400.0), (0.25, 4.0)


def fit(
    problem: PathLike | Problem,
    path: PathLike,
    *,
    rank: int | str | None = None,
    lam: float | None = None,
    smoothing: Length | None = None,
    model: str | None = None,
    source_smoothing: Length | None = None,
    local: Length | Sequence[Length] | None = None,
    dose_exponent: float | None = None,
    weight_exponent: float | None = None,
    gains: float | None = None,
    sigma: Length | None = None,
    replicates: int | None = None,
    tol: float = DEFAULT_TOL,
    max_iter: int | None = None,
    max_time: float | None = None,
    seed: int | None = None,
    levels: int | None = None,
    dtype: str | None = None,
    mask: bool = True,
    injections: Sequence[int] | None = None,
    init: PathLike | Fit | None = None,
    checkpoint_every: float | None = None,
    workers: int | None = None,
    threads: int | None = None,
    memory_limit: int | str | None = None,
    scheduler: str | None = None,
    client: "Client | None" = None,
    block_rows: int | None = None,
    worker_timeout: float = WORKER_TIMEOUT,
    task_timeout: float = TASK_TIMEOUT,
    callback: Callable[[Progress], None] | None = None,
    scratch: PathLike | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
) -> Fit:
    """Fit a connectome to a problem and store it at `path`, or resume the fit that is there.

    Without a `rank`, or without `lam` or `smoothing`, it first chooses every setting of the model
    that is not given, by the error on held-out injections. A length is a number of voxels, or
    text such as "150um".

    The arguments are those of `bigconn fit` (docs/commands.md), with `lam` for λ. Besides,
    `injections` picks the columns to fit, `client` is a Dask client to run on, and `callback` is
    called after each iteration. `progress` shows a bar, by default only in a notebook. On SIGINT,
    SIGTERM or SIGUSR1 it writes a checkpoint and raises `FitInterrupted`.
    """
    problem, began = open_problem(problem), time.monotonic()
    controls = Controls(
        checked_number(tol, "--tol"),
        None if max_iter is None else checked_count(max_iter, "--max-iter", least=0),
        checked_limit(max_time, "--max-time"),
        checked_limit(checkpoint_every, "--checkpoint-every"),
    )
    named = requested(
        problem,
        rank,
        lam,
        smoothing=smoothing,
        model=model,
        source_smoothing=source_smoothing,
        local=local,
        dose_exponent=dose_exponent,
        weight_exponent=weight_exponent,
        gains=gains,
        sigma=sigma,
        seed=seed,
        levels=levels,
        dtype=dtype,
        mask=mask,
        injections=injections,
    )
    deployment = Deployment(
        workers, threads, memory_limit, scheduler, client, worker_timeout, task_timeout, scratch
    )
    folder = Folder.at(path)
    occupied = holds_a_fit(folder)
    if new := overwrite or not occupied:
        named = replace(named, model=named.model or "extended")
        if init is not None and (named.is_open or named.model == "kernel"):
            raise InputError(
                "--init starts a fit whose settings are given. Drop it, or give a --rank and a "
                "--smoothing or --lambda."
            )
        _warn_of_lambda(problem, named)
    if replicates is not None:
        check_replicates(
            replicates, len(named.injections or range(problem.k)), None if new else folder
        )
    _warn_of_circumstances(problem)
    with stoppable() as signals, ExitStack() as stack:
        connect, hosts, choice = partial(deployment.opened, signals), deployment.own_hosts(), None
        is_kernel = (named.model if new else _stored_model(folder)) == "kernel"
        if new and occupied and (named.is_open or is_kernel):
            delete_fit(folder)
        # These two are imported late, as a fit with given settings should start at once.
        if new and named.is_open:
            from bigconn.fitting.choose import chosen

            named, choice = chosen(problem, named, folder, connect, controls.checkpoint_every)
        if new and folder.exists(TRIALS):  # a search can last days, and creating the fit clears all
            refuse_strangers(folder)
        callbacks = [callback] if callback else []
        if in_notebook() if progress is None else progress:
            callbacks.append(stack.enter_context(progress_display(max_iter, bar=True)))

        def run(job: Job) -> Fit:
            if is_kernel:
                from bigconn.fitting.kernel import fit_kernel

                return fit_kernel(job.problem, job.folder, job.named, job.choice, signals)
            if max_time is not None:
                left = max(0.0, max_time - (time.monotonic() - began))
                job = replace(job, controls=replace(controls, max_time=left))
            result = job.run(connect, hosts)
            if signals() and result.stop_reason not in (*VERDICTS, "max_iter"):
                raise Interrupted
            return result

        job = Job(problem, folder, named, controls, None, block_rows, callbacks)
        result = run(replace(job, init=init, overwrite=overwrite, choice=choice))
        if replicates is not None:
            replicate(
                result, problem, replicates, lambda to, of: run(replace(job, folder=to, named=of))
            )
        return result


def _stored_model(folder: Folder) -> str:
    return str(read_manifest(folder, "fit").fields["settings"].get("model", "spline"))


def _warn_of_lambda(problem: Problem, named: Request) -> None:
    """λ depends on the data's units and resolution, so one copied from elsewhere may be far off."""
    if not named.lam or not (length := smoothing_of(problem, named)):
        return
    size = voxel_microns(problem.atlas)
    least, most = (each / size for each in _SENSIBLE_MICRONS) if size else _SENSIBLE_VOXELS
    if not least <= length <= most:
        usual = (least * most) ** 0.5
        log.warning(
            "On these data --lambda %g smooths over %s, which is likely far too %s. A length of "
            "%s is --lambda %.2g. Give --smoothing instead, or neither to have it chosen.",
            named.lam,
            in_words(length, problem.atlas),
            "little" if length < least else "much",
            in_words(usual, problem.atlas),
            usual**4 * unit_lambda(problem, named.injections),
        )


def _warn_of_circumstances(problem: Problem) -> None:
    if unreached := problem.summary["unreached_source_voxels"]:
        log.warning(
            "No injection reaches the connected component of %d source voxel(s), so the data do "
            "not determine their projections.",
            unreached,
        )
    if lacks_compiled_loops():
        log.warning(
            "bigconn was installed without its compiled loops, so this fit will be slower. Install "
            "a C compiler (GCC or Clang), and then bigconn again."
        )
