"""How long an automatic fit's search will take, and whether there is the memory for it."""

from collections.abc import Sequence
from dataclasses import dataclass

from bigconn.executors.base import Host
from bigconn.jobs.iterative.workload import SolverWorkload
from bigconn.jobs.memory import task_memory
from bigconn.jobs.pace import core_slowness
from bigconn.models.base import ClosedForm, Estimator
from bigconn.models.kernel import Kernel
from bigconn.models.options import Request
from bigconn.models.request import estimator_for
from bigconn.models.spline.paper import Spline
from bigconn.selection.search import Search, folds_of
from bigconn.store.problem import Problem

# What searches have usually taken, on the benchmarks' data.
_FURTHER_FITS = 1.25  # over those of a search in which no step gains
_KERNEL_DRAFTS = 3  # for each fold
_DRAFT_ITERATIONS, _DRAFT_SECONDS = 12, 0.25


@dataclass(frozen=True)
class SearchForecast:
    """Times are for cores like this machine's."""

    draft_seconds: float  # for each of many that run side by side
    seconds: float
    peak_memory: int  # of a closed form's drafts, in each process


def first_estimator(problem: Problem, request: Request) -> Estimator:
    """The one from which the search for an open request starts."""
    injections = request.get("injections") or list(range(problem.k))
    return estimator_for(problem, request | Search(problem, request).start(injections))


def forecast_search(
    problem: Problem, request: Request, hosts: Sequence[Host], patient: bool = False
) -> SearchForecast:
    first, slowness = first_estimator(problem, request), core_slowness(patient)
    folds, setup, peak, left = folds_of(problem, first.columns(problem)), 0.0, 0, 0
    if not (fits := Search(problem, request).fits(folds)):
        return SearchForecast(0.0, 0.0, 0)
    if isinstance(drafted := first.surrogate(problem), ClosedForm):
        own = task_memory(hosts, cost := drafted.cost(problem).of_drafts())
        setup, draft = slowness * cost.setup, slowness * cost.draft / (own.at_once * len(hosts))
        peak, left = own.peak, own.held
    else:
        assert isinstance(drafted, Spline)
        iteration = SolverWorkload(problem, drafted).iteration_seconds(hosts, patient)
        draft = _DRAFT_ITERATIONS * iteration
        draft += slowness * _DRAFT_SECONDS / sum(host.threads for host in hosts)
    # The kernel model's drafts run beside what the others have left in memory.
    of_kernel = Kernel(sigma=1, injections=folds[0][0]).cost(problem).of_drafts()
    peak = max(peak, task_memory(hosts, of_kernel, left).peak)
    seconds = setup + (_FURTHER_FITS * fits + _KERNEL_DRAFTS * len(folds)) * draft
    return SearchForecast(draft, seconds, peak)
