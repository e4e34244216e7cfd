"""Settling a new fit's open settings, in a way that survives an interruption."""

import logging
from dataclasses import replace
from typing import Any

from bigconn.evaluate.measures import Errors
from bigconn.evaluate.meter import Meter
from bigconn.evaluate.schedule import Schedule
from bigconn.evaluate.search import (
    DEFAULT_SIGMA,
    LEAST_INJECTIONS,
    Search,
    best_kernel,
    choosing_splits,
)
from bigconn.jobs.destination import TRIALS
from bigconn.jobs.job import Connect
from bigconn.jobs.request import Request
from bigconn.store.claim import CLAIMS
from bigconn.store.folder import Folder
from bigconn.store.problem import Problem
from bigconn.store.publish import borrowed

log = logging.getLogger(__name__)


def chosen(
    problem: Problem, named: Request, folder: Folder, connect: Connect, every: float | None
) -> tuple[Request, dict[str, Any]]:
    """The request with nothing left open, and what `Fit.choice` will say.

    Scores are kept in the fit's folder, which stays vacant: creating the fit clears them away.
    """
    injections = named.injections or list(range(problem.k))
    search = None if named.model == "kernel" else Search(problem, named, injections)
    if len(injections) < LEAST_INJECTIONS:
        log.warning(
            "Choosing the settings takes %d injections or more, and there are %d. So this fit has "
            "the defaults, which may not suit these data.",
            LEAST_INJECTIONS,
            len(injections),
        )
        default = search.default() if search else replace(named, sigma=DEFAULT_SIGMA)
        return replace(default, injections=named.injections), {"held_out": 0}
    folds, meter = choosing_splits(injections), Meter()
    held_out = sum(len(fold[1]) for fold in folds)
    with borrowed(folder) as claim, connect() as runner:
        runner.expect((folder, f"{CLAIMS}/{claim.token}.json"), (Folder(problem.path), "zarr.json"))
        log.info("Choosing the settings by the error on %d held-out injections.", held_out)
        schedule = Schedule(problem, folder / TRIALS, runner, every, meter)
        if search:
            meter.expect(search.usual_points * len(folds))
            choice, errors = search.run(schedule, folds, loud=True)
        sigma, of_kernel = best_kernel(problem, schedule, folds)
        if not search:
            choice, errors = replace(named, sigma=sigma), of_kernel
    facts: dict[str, Any] = {"held_out": held_out, **_held_out(errors)}
    facts |= {"kernel": {"sigma": sigma, **_held_out(of_kernel)}}
    return replace(choice, injections=named.injections), facts


def _held_out(errors: Errors) -> Errors:
    return {name: value for name, value in errors.items() if not name.startswith("train_")}
