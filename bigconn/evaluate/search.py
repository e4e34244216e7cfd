"""Choosing the settings that a request leaves open, by the error on held-out injections.

The search starts at the defaults and takes one setting at a time. It steps along that setting's
ladder of values for as long as a step gains clearly. With a few dozen injections, a finer search
would mostly follow their noise.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from bigconn.evaluate.folds import Split, mean_errors, splits
from bigconn.evaluate.measures import Errors
from bigconn.evaluate.schedule import Schedule
from bigconn.evaluate.trials import Trial
from bigconn.jobs.request import Request
from bigconn.jobs.settings import DEFAULTS, SOURCE_RATIO, level_count, smoothing_of, with_defaults
from bigconn.solve.stopping import iteration_flops
from bigconn.space.lengths import default_in_voxels
from bigconn.store.problem import Problem, stored_problem
from bigconn.store.settings import as_flags

log = logging.getLogger(__name__)

SIGMAS = (1.0, 2.0, 3.0, 5.0, 8.0, 13.0)
DEFAULT_SIGMA = 3.0
#: With fewer, a fold would hold out one injection, and the choice would be chance.
LEAST_INJECTIONS = 10
FOLDS = 5
_ENOUGH_HELD_OUT = 40
# A step has to gain this share of the error, and this many standard errors.
_CLEAR_GAIN, _SURE_GAIN = 0.005, 2
_SMOOTHING_MICRONS = {"spline": 100.0, "extended": 50.0}
_FIRST_RANKS = (8, 64)
# A trial is a draft: its held-out error settles long before its objective does.
_DRAFT_TOL = 1e-2
_COARSE_ITERATIONS, _LEAST_ON_A_LEVEL = 40, 10  # the first are shared among the coarse levels
_FINE_FLOPS, _FINE_ITERATIONS = 4e10, (2, 5)

Point = dict[str, Any]  # a value for each open setting


@dataclass(frozen=True)
class Ladder:
    values: Sequence[Any]
    start: int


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
        named: Request,
        injections: list[int],
        ranks: Sequence[int | str] | None = None,
    ) -> None:
        """`ranks` are the ones to try, if the request has none."""
        self._problem = problem
        self._named = replace(named, injections=injections)
        self._ladders = {
            name: ladder
            for name, ladder in _ladders(problem, self._named, ranks).items()
            if getattr(named, name) is None and (name != "smoothing" or named.lam is None)
        }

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
                setting = as_flags({name: getattr(self._request(best), name)}, self._problem.atlas)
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
        return name != "rank" or schedule.allows(ladder.values[at], self._named.dtype or "float32")

    def _request(self, point: Point) -> Request:
        """A point has the source's smoothing as a multiple of the target's."""
        named = replace(self._named, **point)
        if "source_smoothing" in point:
            length = point["source_smoothing"] * (smoothing_of(self._problem, named) or 0)
            named = replace(named, source_smoothing=_round(length) or None)
        return with_defaults(self._problem, named)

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

    def _trial(self, named: Request, fold: Split) -> Trial:
        problem = self._problem
        rank = problem.nx if named.rank == "full" else int(named.rank or 1)
        affordable = _FINE_FLOPS / iteration_flops(problem.nx, problem.ny, rank, len(fold[0]))
        fine = int(np.clip(affordable, *_FINE_ITERATIONS))
        if not (coarse := level_count(problem, named) - 1):
            return named_trial(problem, named, fold, _DRAFT_TOL, _COARSE_ITERATIONS + fine)
        each = max(_COARSE_ITERATIONS // coarse, _LEAST_ON_A_LEVEL)
        return replace(named_trial(problem, named, fold, _DRAFT_TOL, fine), coarse_iter=each)


def named_trial(
    problem: Problem, named: Request, fold: Split, tol: float, max_iter: int | None
) -> Trial:
    assert named.model is not None
    fields, seed = asdict(replace(named, injections=None)), named.seed or 0
    return Trial(
        problem.identity, named.model, *fold, [0.0], named.rank, seed, tol, max_iter, fields
    )


def best_kernel(problem: Problem, schedule: Schedule, folds: list[Split]) -> tuple[float, Errors]:
    """The kernel model's best width, and its mean errors on these folds."""
    trials = [Trial(problem.identity, "kernel", *fold, list(SIGMAS)) for fold in folds]
    curve = [mean_errors(errors) for errors in zip(*schedule.scores(trials), strict=True)]
    return min(zip(SIGMAS, curve, strict=True), key=lambda pair: _voxel(pair[1]))


def _ladders(
    problem: Problem, named: Request, ranks: Sequence[int | str] | None
) -> dict[str, Ladder]:
    """In the order in which they are climbed."""
    assert named.model and named.injections
    microns = [_round(_SMOOTHING_MICRONS[named.model] * 1.5**i, 2) for i in range(-4, 12)]
    ladders = {"smoothing": Ladder([default_in_voxels(x, problem.atlas) for x in microns], 4)}
    if named.model == "extended":
        if named.lam != 0:
            ladders["source_smoothing"] = _around(SOURCE_RATIO, (1.0, 2.0, 3.0, 5.0, 8.0, 13.0))
        if widths := with_defaults(problem, replace(named, local=None)).local:
            wider = [*widths, 2 * widths[-1], 4 * widths[-1]]
            ladders["local"] = Ladder([[], wider[:2], widths, wider[:4], wider], 2)
        # With equal doses, neither exponent has any effect.
        varied = np.ptp(np.log(stored_problem(problem).doses[named.injections])) > 0.01
        for name, values, off in (
            ("dose_exponent", (0.4, 0.55, 0.7, 0.85, 1.0), 1.0),
            ("weight_exponent", (0.0, 0.5, 1.0, 1.5, 2.0), 0.0),
        ):
            ladders[name] = _around(DEFAULTS[name], values) if varied else Ladder([off], 0)
        ladders["gains"] = _around(DEFAULTS["gains"], (0.0, 0.5, 1.0))
    return ladders | {"rank": Ladder(ranks or _ranks(problem, len(named.injections)), 0)}


def _ranks(problem: Problem, k: int) -> list[int]:
    """From about the number of injections, doubling up to four times that."""
    first = int(np.clip(2 ** round(math.log2(k)), *_FIRST_RANKS))
    doubled = [first << step for step in range(12) if not step or first << step <= 4 * k]
    return sorted({min(rank, problem.nx, problem.ny) for rank in doubled})


def _around(default: float, values: Sequence[float]) -> Ladder:
    return Ladder(values, values.index(default))


def _round(value: float, digits: int = 6) -> float:
    return float(f"{value:.{digits}g}")


def _voxel(errors: Errors) -> float:
    assert errors["voxel_mse_rel"] is not None
    return errors["voxel_mse_rel"]
