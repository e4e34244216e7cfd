"""Choosing the settings that a request leaves open, by the error on held-out injections.

The search starts at the defaults and takes one setting at a time. It steps along that setting's
ladder of values for as long as a step gains clearly. With a few dozen injections, a finer search
would mostly follow their noise.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bigconn.evaluate.folds import Split, mean_errors, splits
from bigconn.evaluate.measures import Errors
from bigconn.evaluate.schedule import Schedule
from bigconn.evaluate.trials import Trial
from bigconn.models import MODELS, RIVAL
from bigconn.models.base import Ladder, Request
from bigconn.models.request import as_flags
from bigconn.models.spline import level_count
from bigconn.solve.stopping import iteration_flops
from bigconn.store.problem import Problem

log = logging.getLogger(__name__)

#: With fewer, a fold would hold out one injection, and the choice would be chance.
LEAST_INJECTIONS = 10
FOLDS = 5
_ENOUGH_HELD_OUT = 40
# A step has to gain this share of the error, and this many standard errors.
_CLEAR_GAIN, _SURE_GAIN = 0.005, 2
# A trial is a draft: its held-out error settles long before its objective does.
_DRAFT_TOL = 1e-2
_COARSE_ITERATIONS, _LEAST_ON_A_LEVEL = 40, 10  # the first are shared among the coarse levels
_FINE_FLOPS, _FINE_ITERATIONS = 4e10, (2, 5)

Point = dict[str, Any]  # a value for each open setting


@dataclass(frozen=True)
class Outcome:
    """How well some settings predict."""

    errors: Errors  # the mean over the folds
    #: Each held-out injection's part in the score, which is the error by voxel plus that by region.
    #: Users read both maps and regional tables, and a setting can trade one for the other.
    shares: np.ndarray

    def clearly_beats(self, other: "Outcome") -> bool:
        gains = other.shares - self.shares
        noise = gains.std(ddof=1) / math.sqrt(len(gains))
        return bool(gains.mean() > max(_CLEAR_GAIN * other.shares.mean(), _SURE_GAIN * noise))


def choosing_splits(injections: list[int], folds: int = FOLDS, flag: str = "") -> list[Split]:
    """The first folds of a split, until they hold out enough injections to choose by."""
    every = splits(injections, folds, flag)
    return every[: math.ceil(_ENOUGH_HELD_OUT / len(every[0][1]))]


class Search:
    """It looks at `injections` alone, and only at what does not depend on the data's units."""

    def __init__(
        self,
        problem: Problem,
        request: Request,
        injections: list[int],
        ranks: Sequence[int | str] | None = None,
    ) -> None:
        """`ranks` are the ones to try, if the request has none."""
        self._problem, self._model = problem, MODELS[request["model"]]
        self._given: Request = request | {"injections": injections}
        ladders = self._model.ladders(problem, self._given)
        ladders |= {"rank": Ladder(ranks, 0)} if ranks and "rank" in ladders else {}
        self._ladders = {name: ladder for name, ladder in ladders.items() if name not in request}

    @property
    def usual_points(self) -> int:
        """How many settings it tries, if no step gains."""
        return 1 + sum(len(self._steps(ladder)) for ladder in self._ladders.values())

    def default(self) -> Request:
        return self._request(self._first())

    def run(self, schedule: Schedule, folds: list[Split], loud: bool) -> tuple[Request, Errors]:
        """The choice, and its mean errors on these folds. The meter expects the `usual_points`."""
        best = self._first()
        (outcome,) = self._outcomes(schedule, folds, [best])
        for name, ladder in self._ladders.items():
            at, steps = ladder.start, self._steps(ladder)
            while steps := [s for s in steps if self._can_run(schedule, name, ladder, at + s)]:
                if at != ladder.start:
                    schedule.meter.expect(len(folds))
                points = [best | {name: ladder.values[at + step]} for step in steps]
                found = self._outcomes(schedule, folds, points)
                better = [i for i, each in enumerate(found) if each.clearly_beats(outcome)]
                if not better:
                    break
                index = min(better, key=lambda i: found[i].shares.sum())
                best, outcome = points[index], found[index]
                at, steps = at + steps[index], [steps[index]]
            if loud:
                setting = as_flags({name: self._request(best)[name]}, self._problem.atlas)
                error = 100 * _voxel(outcome.errors)
                log.info("Chose %s: held-out error %.1f%% by voxel.", " ".join(setting), error)
        return self._request(best), outcome.errors

    def _first(self) -> Point:
        return {name: ladder.values[ladder.start] for name, ladder in self._ladders.items()}

    @staticmethod
    def _steps(ladder: Ladder) -> list[int]:
        return [step for step in (-1, 1) if 0 <= ladder.start + step < len(ladder.values)]

    def _can_run(self, schedule: Schedule, name: str, ladder: Ladder, at: int) -> bool:
        if not 0 <= at < len(ladder.values):
            return False
        return name != "rank" or schedule.allows(
            ladder.values[at], self._given.get("dtype", "float32")
        )

    def _request(self, point: Point) -> Request:
        return self._model.at_point(self._problem, self._given, point)

    def _outcomes(
        self, schedule: Schedule, folds: list[Split], points: list[Point]
    ) -> list[Outcome]:
        groups = [[self._trial(self._request(point), fold) for fold in folds] for point in points]
        schedule.scores([trial for group in groups for trial in group])
        return [
            Outcome(
                mean_errors([trial.stored(schedule.folder)[0] for trial in group]),
                np.concatenate([trial.shares(schedule.folder) for trial in group]),
            )
            for group in groups
        ]

    def _trial(self, request: Request, fold: Split) -> Trial:
        problem = self._problem
        if not self._model.iterates(problem, request):
            return trial_of(problem, request, fold, 0.0, None)
        rank = problem.nx if request["rank"] == "full" else request["rank"]
        affordable = _FINE_FLOPS / iteration_flops(problem.nx, problem.ny, rank, len(fold[0]))
        fine = int(np.clip(affordable, *_FINE_ITERATIONS))
        if not (coarse := level_count(problem, request) - 1):
            return trial_of(problem, request, fold, _DRAFT_TOL, _COARSE_ITERATIONS + fine)
        each = max(_COARSE_ITERATIONS // coarse, _LEAST_ON_A_LEVEL)
        return replace(trial_of(problem, request, fold, _DRAFT_TOL, fine), coarse_iter=each)


def trial_of(
    problem: Problem, request: Request, fold: Split, tol: float, max_iter: int | None
) -> Trial:
    given = {name: value for name, value in request.items() if name != "injections"}
    model, seed = MODELS[request["model"]], request.get("seed", 0)
    rank = request["rank"] if model.iterates(problem, request) else None
    return Trial(problem.identity, model.name, *fold, [0.0], rank, seed, tol, max_iter, given)


def best_rival(problem: Problem, schedule: Schedule, folds: list[Split]) -> tuple[Request, Errors]:
    """The rival's best setting, and its mean errors on these folds."""
    ((name, ladder),) = RIVAL.ladders(problem, {}).items()
    trials = [Trial(problem.identity, RIVAL.name, *fold, list(ladder.values)) for fold in folds]
    curve = [mean_errors(errors) for errors in zip(*schedule.scores(trials), strict=True)]
    value, errors = min(zip(ladder.values, curve, strict=True), key=lambda pair: _voxel(pair[1]))
    return {name: value}, errors


def _voxel(errors: Errors) -> float:
    assert errors["voxel_mse_rel"] is not None
    return errors["voxel_mse_rel"]
