"""`plan`: what a fit will need, for a user to read."""

from dataclasses import replace
from typing import Unpack

from bigconn.fitting.keywords import FitKeywords, request_of
from bigconn.jobs.deployment import Deployment
from bigconn.jobs.lifecycle import workload_of
from bigconn.jobs.plan import Plan
from bigconn.models.request import estimator_for, for_a_new_fit, is_open
from bigconn.selection.forecast import first_estimator, forecast_search
from bigconn.store.folder import Folder, PathLike
from bigconn.store.problem import Problem, open_problem


def plan(
    problem: PathLike | Problem,
    *,
    workers: int | None = None,
    threads: int | None = None,
    memory_limit: int | str | None = None,
    block_rows: int | None = None,
    path: PathLike | None = None,
    scratch: PathLike | None = None,
    **settings: Unpack[FitKeywords],
) -> Plan:
    """The plan that `fit` makes from the same arguments, with a time for cores like this one.

    Parameters
    ----------
    problem : path or Problem
        The problem to fit.
    workers : int, optional
        Plan for so many Dask workers, and not for this process. They need not fit on this machine:
        each is taken to have a scratch disk like its.
    threads : int, optional
        Of this process (default: every core), or of each worker (default: 1).
    memory_limit : int or str, optional
        Of this process or of each worker, in bytes or as "8GB". By default they share out what
        this job may use.
    block_rows : int, optional
        The voxels in a block. By default the plan chooses.
    path : path, optional
        Where the fit would go, to check the free space there.
    scratch : path, optional
        A local folder for blocks that do not fit in memory. By default the temporary folder.
    model, method, rank, lam, smoothing, source_smoothing, local, dose_exponent, weight_exponent
        As in `fit`. If they leave settings open, the plan is for the automatic fit with its search.
    dose_curve, gains, roots, shapes, reach, divisions, border_weight, blend, classes, class_share
        As in `fit`.
    kind_share, neuron_noise, sigma, seed, levels, dtype, mask, injections, exclude_ids
        As in `fit`.

    Returns
    -------
    Plan

    Raises
    ------
    InputError
        If the fit cannot run in that memory, or on the disk that holds `path`.
    """
    problem = open_problem(problem)
    request = for_a_new_fit(problem, request_of(problem, settings))
    hosts = Deployment(workers, threads, memory_limit, scratch=scratch).imagined_hosts()
    folder = None if path is None else Folder.at(path)
    if not is_open(problem, request):
        estimator = estimator_for(problem, request)
        return workload_of(problem, estimator, block_rows).timed_plan(hosts, folder)
    workload = workload_of(problem, first_estimator(problem, request), block_rows)
    found = workload.timed_plan(hosts, folder)
    search = forecast_search(problem, request, hosts, patient=True)
    peak = max(found.peak_memory, search.peak_memory)
    return replace(
        found,
        peak_memory=peak,
        driver_memory=found.driver_memory if found.workers else peak,
        seconds=search.seconds + workload.seconds(hosts, patient=True),
        search_seconds=search.seconds,
    )
