"""`fit`: from a user's arguments to a job."""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Unpack

from bigconn.checks import checked_limit
from bigconn.errors import InputError
from bigconn.fitting.caveats import warn_of_idle_flags, warn_of_no_data, warn_of_the_solver
from bigconn.fitting.keywords import FitKeywords, request_of
from bigconn.flags import get_logger
from bigconn.jobs.controls import FINISHED, checked_controls
from bigconn.jobs.deployment import TASK_TIMEOUT, WORKER_TIMEOUT, Deployment
from bigconn.jobs.destination import REPLACEMENTS, holds_a_fit
from bigconn.jobs.display import in_notebook, progress_display
from bigconn.jobs.job import Job, job_in
from bigconn.jobs.lifecycle import Facts, LifeCycle
from bigconn.jobs.progress import Callback
from bigconn.jobs.resuming import resumed_search
from bigconn.models.base import ClosedForm
from bigconn.models.classes import check_classes
from bigconn.models.options import Request
from bigconn.models.request import estimator_type, for_a_new_fit
from bigconn.models.smoothing import warn_of_lambda
from bigconn.results.fit import Fit
from bigconn.solver.stopping import DEFAULT_TOL
from bigconn.store.folder import Folder, PathLike
from bigconn.store.problem import Problem, open_problem

if TYPE_CHECKING:
    from distributed import Client

log = get_logger(__name__)


def fit(
    problem: PathLike | Problem,
    path: PathLike,
    *,
    init: PathLike | Fit | None = None,
    overwrite: bool = False,
    tol: float = DEFAULT_TOL,
    max_iter: int | None = None,
    max_time: float | None = None,
    checkpoint_every: float | None = None,
    workers: int | None = None,
    threads: int | None = None,
    memory_limit: int | str | None = None,
    scheduler: str | None = None,
    client: "Client | None" = None,
    block_rows: int | None = None,
    worker_timeout: float = WORKER_TIMEOUT,
    task_timeout: float = TASK_TIMEOUT,
    scratch: PathLike | None = None,
    callback: Callback | None = None,
    progress: bool | None = None,
    **settings: Unpack[FitKeywords],
) -> Fit:
    """Fit a connectome to a problem and store it at `path`, or resume the fit that is there.

    Without a `rank`, or without `lam` or `smoothing`, it first chooses every setting of the model
    that is not given, by the error on held-out injections. A length is a number of voxels, or text
    such as "150um". docs/explanation/models.md explains the models and their settings.

    Parameters
    ----------
    problem : path, fsspec URL or Problem
        The data.
    path : path or fsspec URL
        A new fit store, or one to resume. A resumed fit keeps the settings that it began with.
    rank : int or "full", optional
        The number of columns of U and V.
    lam : float, optional
        λ, the weight of the smoothing penalty. It depends on the data's units.
    smoothing : length, optional
        The same setting, as the length over which W is smoothed.
    model : {"extended", "spline", "kernel"}, optional
        By default the one whose settings are given, or else the extended model.
    source_smoothing : length, optional
        Extended model: a length for the source alone.
    local : length, sequence of lengths or "off", optional
        Extended model: the widths of the local term.
    dose_exponent : float, optional
        Extended model: the signal grows as the dose to this power.
    dose_curve : bool, optional
        Extended model: let the signal per unit fall off for small and for large doses, as far as
        the data show that. It is on unless `dose_exponent` is given.
    weight_exponent : float, optional
        Extended model: an injection counts as its dose to minus this power.
    gains : float, optional
        Extended model: how far to trust each injection's estimated uptake, from 0 to 1.
    method : {"iterative", "direct"}, optional
        Extended model: fit by the solver, or by the closed form.
    roots : bool or int, optional
        Direct method: smooth square roots, or with 3 or 4 the root of that degree.
    shapes : bool, optional
        Direct method: smooth a projection's shape and its strength apart.
    reach : float or str, optional
        Direct method: the length beyond which sources have only their division's mean in common.
    divisions : str or sequence of acronyms or ids, optional
        Extended and kernel models: the regions that share no data, or "none". By default the
        atlas's major divisions.
    border_weight : float, optional
        Extended model: how much to smooth across regions' borders, from 0 to 1.
    blend : float, optional
        Extended model: the kernel model's share of W.
    classes : str, path or mapping, optional
        Extended model: fit a connectome for each class. Give a label of the injections, such as
        "line"; a table that groups a label's values into classes; or each class's lines.
    class_share : float, optional
        Extended model: how much the classes have in common, from 0 to 1.
    kind_share : float, optional
        Direct method: how much tracer and neurons have in common, from 0 to 1.
    neuron_noise : float, optional
        Direct method: the variance of a neuron over that of a typical injection.
    sigma : length, optional
        Kernel model: the width of its Gaussian.
    tol : float
        Stop when about this share of the objective is left to gain. 0 never stops.
    max_iter : int, optional
        The most iterations at the finest level, over all runs.
    max_time : float, optional
        The most seconds for this run. The same call then goes on, with a search too.
    seed : int, optional
        Chooses the random start. By default 0.
    levels : int, optional
        The most levels, or 1 for no coarse one.
    dtype : {"float32", "float64"}, optional
        The arithmetic. By default float32.
    mask : bool
        Whether to leave out Y inside the injection sites.
    injections : sequence of int, optional
        The columns to fit. By default all.
    exclude_ids : str, list or path, optional
        The names of experiments to leave out. A file may list them.
    init : path, fsspec URL or Fit, optional
        Start from this fit of the same problem, of this rank or lower.
    checkpoint_every : float, optional
        Seconds between checkpoints. By default it follows from the time that one takes.
    workers : int, optional
        Start a local Dask cluster of so many processes.
    threads : int, optional
        Of this process, or of each worker.
    memory_limit : int or str, optional
        Of each worker, or without workers of this process, such as "4GB".
    scheduler : str, optional
        The address of an existing Dask cluster.
    client : distributed.Client or cluster, optional
        An existing Dask cluster, or a client of one.
    block_rows : int, optional
        The voxels in a block. By default the plan's.
    worker_timeout : float
        Seconds to wait when no worker can work.
    task_timeout : float
        Seconds that a worker may be silent or hung before the fit goes on without it.
    callback : callable, optional
        Called with a `Progress` after each iteration, and each task of a search or direct fit.
    scratch : path, optional
        A local disk for blocks that do not fit in memory.
    overwrite : bool
        Start afresh. The fit at `path` stays until the new one is complete.
    progress : bool, optional
        Whether to show a bar. By default only a notebook does.

    Returns
    -------
    Fit

    Raises
    ------
    FitInterrupted
        On SIGINT, SIGTERM or SIGUSR1, after writing a checkpoint.
    """
    problem, folder = open_problem(problem), Folder.at(path)
    request, controls = (
        request_of(problem, settings),
        checked_controls(tol, max_iter, checkpoint_every),
    )
    deployment = Deployment(
        workers, threads, memory_limit, scheduler, client, worker_timeout, task_timeout, scratch
    )
    if holds_a_fit(folder) and not overwrite and folder.exists(REPLACEMENTS):
        log.warning("%s also holds an unfinished replacement. --overwrite goes on with it.", folder)
    with ExitStack() as stack:
        callbacks = [callback] if callback else []
        if in_notebook() if progress is None else progress:
            callbacks.append(stack.enter_context(progress_display(max_iter, bar=True)))
        seconds = checked_limit(max_time, "--max-time")
        job = stack.enter_context(job_in(folder, problem, deployment, seconds))
        plain = LifeCycle(job, request, controls, init, block_rows, callbacks)
        choose, finish = partial(_chosen, plain, overwrite), partial(_finished, job)
        return replace(plain, choose=choose, finish=finish).run(folder, overwrite)


def _chosen(
    life_cycle: LifeCycle, afresh: bool, folder: Folder, request: Request
) -> tuple[Request, Facts]:
    """All the settings of a new fit."""
    job, controls, facts = life_cycle.job, life_cycle.controls, None
    problem = job.problem
    request = for_a_new_fit(
        problem, request if afresh else resumed_search(folder, problem, request)
    )
    kind = estimator_type(problem, request)
    if life_cycle.init is not None and (kind.is_open(request) or issubclass(kind, ClosedForm)):
        raise InputError(
            "--init starts an iterative fit whose settings are given. Drop it, or give a "
            "--rank and a --smoothing or --lambda."
        )
    warn_of_lambda(problem, request)
    check_classes(problem, request.get("classes"), request.get("injections"))
    if kind.is_open(request):
        from bigconn.selection.choose import choose_settings  # a given fit should start at once

        every = controls.checkpoint_every
        request, facts = choose_settings(job, folder, request, life_cycle.callbacks, every)
    if issubclass(estimator_type(problem, request), ClosedForm):
        warn_of_idle_flags(controls, life_cycle.block_rows)
    else:
        warn_of_the_solver(problem)
    return request, facts


def _finished(job: Job, result: Fit) -> None:
    """Add the digest to a fit that has stopped."""
    warn_of_no_data(result)
    if result.stop_reason in (*FINISHED, "stalled"):
        from bigconn.analysis.reliability.digest import keep_digest

        job.release()
        keep_digest(result, job.problem, job.signals)
