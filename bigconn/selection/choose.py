"""The search of an automatic fit, and what `Fit.choice` says of it."""

from collections.abc import Sequence
from typing import Any

from bigconn.flags import get_logger
from bigconn.jobs.destination import TRIALS
from bigconn.jobs.job import Job, OutOfTime
from bigconn.jobs.lifecycle import workload_of
from bigconn.jobs.progress import Callback, Reporter, TaskCounter, time_left
from bigconn.jobs.resuming import remember_search
from bigconn.models.base import ClosedForm
from bigconn.models.kernel import SIGMAS, Kernel
from bigconn.models.options import Request
from bigconn.models.request import as_flags, estimator_for
from bigconn.selection.folds import Split, best_of_each, mean_errors
from bigconn.selection.forecast import first_estimator, forecast_search
from bigconn.selection.grid import GridSearch
from bigconn.selection.schedule import Schedule
from bigconn.selection.search import LEAST_INJECTIONS, Search, folds_of
from bigconn.selection.tuner import Selection, Tuner
from bigconn.store.folder import Folder
from bigconn.store.thinned import sample_size

log = get_logger(__name__)


def choose_settings(
    job: Job,
    folder: Folder,
    request: Request,
    callbacks: Sequence[Callback],
    checkpoint_every: float | None,
) -> tuple[Request, dict[str, Any]]:
    """The request with nothing left open, and the facts of the choice.

    The scores are kept in the fit's folder. If time runs out, the facts say "paused".
    """
    problem, first = job.problem, first_estimator(job.problem, request)
    search = Search(problem, request, checkpoint_every=checkpoint_every)
    if len(injections := first.columns(problem)) < LEAST_INJECTIONS:
        log.warning(
            "Choosing the settings takes %d injections or more, and there are %d. So this fit has "
            "the defaults, which may not suit these data.",
            LEAST_INJECTIONS,
            len(injections),
        )
        return request | search.start(injections), {"held_out": 0}
    folds = folds_of(problem, injections)
    # The solver's drafts are scored on all the targets, and then so is the kernel model.
    is_sampled = isinstance(first.surrogate(problem), ClosedForm)
    of_kernel = {"model": Kernel.model} | {k: v for k, v in request.items() if k == "divisions"}
    kernel = GridSearch(problem, of_kernel, "sigma", SIGMAS, is_draft=is_sampled)
    tuners: list[Tuner] = [kernel] if isinstance(first, Kernel) else [search, kernel]
    schedule = _schedule(job, folder, request, folds, callbacks)
    schedule.counter.expect(sum(tuner.fits(folds) for tuner in tuners))
    chosen = next(tuners[0].selections(schedule, folds))

    def tune() -> dict[str, Any]:
        nonlocal chosen
        schedule.scores([trial for tuner in tuners for trial in tuner.first_trials(folds)])
        for selection in tuners[0].selections(schedule, folds):
            closed = set(chosen.unchosen) - set(selection.unchosen)
            if settled := {k: v for k, v in selection.settings.items() if k in closed}:
                log.info("Chose %s.", " ".join(as_flags(settled, problem.atlas)))
            chosen = selection
        *_, width = kernel.selections(schedule, folds)
        return width.settings | kernel.best_measures(schedule, folds)

    try:
        more: dict[str, Any] = {Kernel.model: job.persist(tune)}
    except OutOfTime:
        more = {Kernel.model: {}, "paused": True, "unchosen": list(chosen.unchosen)}
    if is_sampled and sample_size(problem) < problem.ny:
        more["targets"] = sample_size(problem)
    if not isinstance(estimator_for(problem, request | chosen.settings), ClosedForm):
        job.forget()  # the solver's plan leaves no room for what the drafts have worked out
    return request | chosen.settings, _measures(chosen, folds) | more


def _schedule(
    job: Job, folder: Folder, request: Request, folds: list[Split], callbacks: Sequence[Callback]
) -> Schedule:
    """It refuses a search for a fit that could not run, and says how long both will take."""
    problem, hosts = job.problem, job.own_hosts or job.executor.hosts(wait=True)
    workload = workload_of(problem, first_estimator(problem, request))
    workload.plan(hosts, folder)
    forecast, then = forecast_search(problem, request, hosts), workload.seconds(hosts)
    held_out, count = _held_out(folds), sum(map(len, folds[0]))
    log.info(
        "Choosing the settings by holding out %s of the %d injections, and then fitting%s.",
        "each" if held_out == count else held_out,
        count,
        time_left(forecast.seconds + then),
    )
    remember_search(folder, problem, request)
    counter = TaskCounter(Reporter(folder, callbacks), "search", forecast.draft_seconds, then)
    return Schedule(job, folder / TRIALS, counter)


def _measures(chosen: Selection, folds: list[Split]) -> dict[str, Any]:
    if not chosen.by_fold:
        return {"held_out": 0}
    return {"held_out": _held_out(folds)} | best_of_each([mean_errors(chosen.by_fold)])


def _held_out(folds: list[Split]) -> int:
    return sum(len(held_out) for _, held_out in folds)
