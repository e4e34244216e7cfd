"""k-fold and nested cross-validation of bigconn's models and the baselines, on the same folds."""

import math
from collections.abc import Sequence
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any

from bigconn.checks import checked_count, checked_number, checked_rank
from bigconn.errors import InputError
from bigconn.flags import get_logger
from bigconn.geometry.lengths import default_in_voxels
from bigconn.io.classes import ClassesLike, read_classes
from bigconn.jobs.controls import checked_controls
from bigconn.jobs.deployment import TASK_TIMEOUT, WORKER_TIMEOUT, Deployment
from bigconn.jobs.job import job_in
from bigconn.jobs.progress import Callback, Reporter, TaskCounter
from bigconn.models import model_names, model_options
from bigconn.models.classes import CLASSES, check_classes
from bigconn.models.kernel import SIGMAS, Kernel
from bigconn.models.options import Request
from bigconn.models.regional import Regional
from bigconn.models.request import estimator_type, for_a_new_fit, is_open, requested
from bigconn.models.smoothing import unit_lambda
from bigconn.models.spline.paper import Spline
from bigconn.selection.folds import splits
from bigconn.selection.grid import GridSearch
from bigconn.selection.schedule import Schedule
from bigconn.selection.search import Search
from bigconn.selection.studies import Study
from bigconn.solver.stopping import DEFAULT_TOL
from bigconn.store.folder import Folder, PathLike
from bigconn.store.manifest import read_manifest, write_manifest
from bigconn.store.problem import NEURONS, Problem, open_problem
from bigconn.store.publish import published

if TYPE_CHECKING:
    from distributed import Client

log = get_logger(__name__)

USUAL_MODELS = ("extended", "spline", "regional", "kernel")
RANK = 40
LAMBDAS = tuple(10.0**power for power in range(3, 13))  # the paper's
_PAPERS_UNIT = 1e5  # the λ that smooths over 100 µm, in the data that the grid was made for


def cross_validate(
    problem: PathLike | Problem,
    *,
    models: Sequence[str] | None = None,
    rank: int | str | Sequence[int | str] | None = None,
    lam: float | Sequence[float] = LAMBDAS,
    sigma: float | Sequence[float] = SIGMAS,
    injections: Sequence[int] | None = None,
    classes: ClassesLike | None = None,
    folds: int = 5,
    inner_folds: int = 5,
    tol: float = DEFAULT_TOL,
    max_iter: int | None = None,
    seed: int = 0,
    directory: PathLike | None = None,
    checkpoint_every: float | None = None,
    workers: int | None = None,
    threads: int | None = None,
    memory_limit: int | str | None = None,
    scheduler: str | None = None,
    client: "Client | None" = None,
    worker_timeout: float = WORKER_TIMEOUT,
    task_timeout: float = TASK_TIMEOUT,
    scratch: PathLike | None = None,
    callback: Callback | None = None,
) -> dict[str, dict[str, Any]]:
    """Errors on held-out injections, by model: what `bigconn cv --json` prints.

    Parameters
    ----------
    problem : path, fsspec URL or Problem
        The data.
    models : sequence of str, optional
        Some of "extended", "spline", "regional" and "kernel".
    rank : int, "full" or a sequence of them, optional
        The ranks to try. By default the spline has 40, and the extended model chooses.
    lam : float or sequence of float
        The spline's values of λ. By default, ten decades that suit the data's units.
    sigma : float or sequence of float
        The kernel model's widths, in voxels.
    injections : sequence of int, optional
        The columns to use. By default all.
    classes : str, path or mapping, optional
        As in `fit`. The extended model then predicts each injection by its class.
    folds : int
        The i-th of them is held out in fold i mod `folds`. Where a label such as "brain" names the
        animals, each of those is held out whole.
    inner_folds : int
        Each fold picks its settings by so many folds of its own training injections. With 0, the
        best on the outer folds is reported, which flatters it.
    tol, max_iter, seed
        As in `fit`, for each fit.
    directory : path or fsspec URL, optional
        Where the scores are kept, so that the same call resumes. By default, beside the problem.
    checkpoint_every, workers, threads, memory_limit, scheduler, client
        As in `fit`.
    worker_timeout, task_timeout, scratch, callback
        As in `fit`.

    Returns
    -------
    dict
        For each model, its mean errors, each fold's, and the flags that fit it. With both kinds of
        experiment the errors are the tracer's, and those of the neurons begin with "neurons_".
    """
    problem = open_problem(problem)
    columns = requested(problem, True, injections=injections).get("injections", range(problem.k))
    outer = splits(list(columns), checked_count(folds, "--folds", 2), "--folds", problem)
    if checked_count(inner_folds, "--inner-folds", 0) == 1:
        raise InputError("--inner-folds is 1. Give 2 or more, or 0 for no nesting.")
    ranks = _listed(min(RANK, problem.nx, problem.ny) if rank is None else rank, "--rank")
    ranks = [checked_rank(each, problem.nx, problem.ny) for each in ranks]
    lambdas = _default_lambdas(problem) if lam is LAMBDAS else _grid(lam, "--lambda")
    if not (sigmas := _grid(sigma, "--sigma"))[0]:
        raise InputError("--sigma is 0. Give widths in voxels, above zero.")
    controls, models = checked_controls(tol, max_iter, checkpoint_every), _checked(models, problem)
    given: Request = {"seed": seed} if checked_count(seed, "--seed", 0) else {}
    if classes is not None:
        if not any(CLASSES.name in model_options(model) for model in models):
            raise InputError("--classes is for the extended model. Add it to --models.")
        given[CLASSES.name] = read_classes(problem, classes)
    check_classes(problem, given.get(CLASSES.name), None)

    def tuner(model: str) -> GridSearch | Search:
        request = {"model": model} | {k: v for k, v in given.items() if k in model_options(model)}
        if model == Spline.model:
            return GridSearch(problem, request, "lam", lambdas, ranks, controls)
        if model == Kernel.model:
            return GridSearch(problem, request, "sigma", sigmas)
        if not is_open(problem, request):
            return GridSearch(problem, request)
        rising = sorted(ranks, key=lambda each: math.inf if each == "full" else each)
        return Search(problem, request, [] if rank is None else rising, controls.checkpoint_every)

    studies = {model: Study(tuner(model), outer, inner_folds, controls) for model in models}
    fits = sum(study.fits for study in studies.values())
    deployment = Deployment(
        workers, threads, memory_limit, scheduler, client, worker_timeout, task_timeout, scratch
    )
    folder = Folder.at(default_directory(problem) if directory is None else directory)
    if folder.is_vacant():
        with published(folder) as new:
            write_manifest(new, "cross-validation", {})
    read_manifest(folder, "cross-validation")
    with job_in(folder, problem, deployment) as job:
        counter = TaskCounter(Reporter(folder, [callback] if callback else []), "search")
        counter.expect(fits)
        schedule = Schedule(job, folder, counter)
        first = [trial for study in studies.values() for trial in study.first_trials()]
        job.persist(lambda: schedule.scores(first))
        return {
            model: job.persist(partial(each.result, schedule)) for model, each in studies.items()
        }


def default_directory(problem: Problem) -> str:
    return problem.path.removesuffix(".zarr") + "-cv.zarr"


def _default_lambdas(problem: Problem) -> list[float]:
    """The paper's grid, moved by whole decades to suit the data's units and resolution."""
    usual = default_in_voxels(100, problem.atlas) ** 4 * unit_lambda(problem, None)
    shift = round(math.log10(usual / _PAPERS_UNIT))
    return [float(f"{value * 10.0**shift:.0e}") for value in LAMBDAS]


def _listed(values: Any, flag: str) -> list[Any]:
    listed = [values] if isinstance(values, Real | str) else list(dict.fromkeys(values))
    if not listed:
        raise InputError(f"{flag} is empty. Give at least one value.")
    return listed


def _grid(values: Any, flag: str) -> list[float]:
    return sorted(checked_number(value, flag) for value in _listed(values, flag))


def _checked(models: Sequence[str] | None, problem: Problem) -> list[str]:
    if models is None:
        # The paper's grid is one of smoothing over target voxels.
        is_usual = not problem.target.are_regions and NEURONS not in problem.kinds
        unsuited = set() if is_usual else {Spline.model}
        if problem.source.labels is None or problem.target.labels is None:
            log.warning("The voxels have no labels, so the regional model and errors are left out.")
            unsuited.add(Regional.model)
        return [model for model in USUAL_MODELS if model not in unsuited]
    for model in (listed := _listed(models, "--models")):
        if model not in model_names():
            raise InputError(f"--models names {model!r}. Choose from {', '.join(model_names())}.")
        estimator_type(problem, {"model": model}).check(problem, {})
        if model == Spline.model:
            for_a_new_fit(problem, {"model": model})
    return listed
