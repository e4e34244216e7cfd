"""`fit`: from a user's arguments to a job."""

import logging
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING

from bigconn.errors import Interrupted
from bigconn.jobs.checks import checked_count, checked_limit, checked_number
from bigconn.jobs.controls import VERDICTS, Controls
from bigconn.jobs.display import in_notebook, progress_display
from bigconn.jobs.driver import Progress
from bigconn.jobs.job import Job
from bigconn.jobs.placement import TASK_TIMEOUT, WORKER_TIMEOUT, Placement
from bigconn.jobs.settings import requested
from bigconn.jobs.signals import stoppable
from bigconn.solve.kernels import lacks_compiled_loops
from bigconn.solve.stopping import DEFAULT_TOL
from bigconn.store.fit import Fit
from bigconn.store.folder import Folder, PathLike
from bigconn.store.problem import Problem, open_problem

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger(__name__)


def fit(
    problem: PathLike | Problem,
    path: PathLike,
    *,
    rank: int | str,
    lam: float,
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
    """Fit W ≈ U Vᵀ to a problem and store it at `path`, or resume the fit that is there.

    The arguments are those of `bigconn fit` (docs/commands.md), with `lam` for λ. Besides,
    `injections` picks the columns to fit, `client` is a Dask client to run on, and `callback` is
    called after each iteration. `progress` shows a bar, by default only in a notebook. On SIGINT,
    SIGTERM or SIGUSR1 it writes a checkpoint and raises `FitInterrupted`.
    """
    problem = open_problem(problem)
    controls = Controls(
        checked_number(tol, "--tol"),
        None if max_iter is None else checked_count(max_iter, "--max-iter", least=0),
        checked_limit(max_time, "--max-time"),
        checked_limit(checkpoint_every, "--checkpoint-every"),
    )
    named = requested(
        problem, rank, lam, seed=seed, levels=levels, dtype=dtype, mask=mask, injections=injections
    )
    placement = Placement(
        workers, threads, memory_limit, scheduler, client, worker_timeout, task_timeout, scratch
    )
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
    with stoppable() as signals, ExitStack() as stack:
        callbacks = [callback] if callback else []
        if in_notebook() if progress is None else progress:
            callbacks.append(stack.enter_context(progress_display(max_iter, bar=True)))
        job = Job(problem, Folder.at(path), named, controls, init, block_rows, callbacks, overwrite)
        result = job.run(lambda: placement.opened(signals), placement.own_hosts())
        if signals() and result.stop_reason not in (*VERDICTS, "max_iter"):
            raise Interrupted
        return result
