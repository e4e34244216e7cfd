"""Settling a new fit's open settings, in a way that survives an interruption."""

import logging
from typing import Any

from bigconn.evaluate.folds import best_of_each, splits
from bigconn.evaluate.measures import MEASURES
from bigconn.evaluate.meter import Meter
from bigconn.evaluate.schedule import Schedule
from bigconn.evaluate.search import FOLDS, LEAST_INJECTIONS, Search, rival_curve
from bigconn.jobs.destination import TRIALS
from bigconn.jobs.job import Connect
from bigconn.models import RIVAL
from bigconn.models.base import Request
from bigconn.store.claim import CLAIMS
from bigconn.store.folder import Folder
from bigconn.store.problem import Problem
from bigconn.store.publish import borrowed

log = logging.getLogger(__name__)


def chosen(
    problem: Problem, request: Request, folder: Folder, connect: Connect, every: float | None
) -> tuple[Request, dict[str, Any]]:
    """The request with nothing left open, and what `Fit.choice` will say.

    Scores are kept in the fit's folder, which stays vacant: creating the fit clears them away.
    """
    injections = request.get("injections") or list(range(problem.k))
    search, is_rival = Search(problem, request, injections), request["model"] == RIVAL.name
    if len(injections) < LEAST_INJECTIONS:
        log.warning(
            "Choosing the settings takes %d injections or more, and there are %d. So this fit has "
            "the defaults, which may not suit these data.",
            LEAST_INJECTIONS,
            len(injections),
        )
        return _of_the_same_injections(search.default(), request), {"held_out": 0}
    folds, meter = splits(injections, FOLDS, ""), Meter()
    with borrowed(folder) as claim, connect() as runner:
        runner.expect((folder, f"{CLAIMS}/{claim.token}.json"), (Folder(problem.path), "zarr.json"))
        log.info("Choosing the settings by holding out each of the %d injections.", len(injections))
        schedule = Schedule(problem, folder / TRIALS, runner, every, meter)
        if not is_rival:
            meter.expect(search.usual_points * len(folds))
            choice, errors = search.run(schedule, folds, loud=True)
        curve = rival_curve(problem, request, schedule, folds)
    setting, of_rival = min(curve, key=lambda pair: pair[1]["voxel_mse_rel"] or 0)
    if is_rival:
        choice, errors = request | setting, of_rival
    facts: dict[str, Any] = {
        "held_out": len(injections),
        **{name: errors[name] for name in MEASURES},
    }
    facts[RIVAL.name] = setting | best_of_each([each for _, each in curve])
    return _of_the_same_injections(choice, request), facts


def _of_the_same_injections(choice: Request, request: Request) -> Request:
    return {k: v for k, v in choice.items() if k != "injections" or k in request}
